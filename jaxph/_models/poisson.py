"""Poisson regression."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jax import Array

from jaxph._models.poisson_cells import poisson_deviances
from jaxph._models.regression.counts import CountForm
from jaxph._models.regression.form import Predictors
from jaxph._models.regression.model import Regression
from jaxph._solvers.kernel import LinearKernel
from jaxph._solvers.shapes import Arrays
from jaxph.likelihoods.counts import poisson_kernel

if TYPE_CHECKING:
    from jaxph._inference.fit import Fit


def _loglik(predictors: tuple[Array, ...], rows: Arrays) -> Array:
    return poisson_kernel(predictors[0] + rows["offset"], rows["y"])


class PoissonForm(CountForm):
    """Counts whose variance is their mean."""

    kernel = LinearKernel(_loglik, ("x",))

    def moments(self, rows: Arrays, predictors: Predictors) -> tuple[np.ndarray, np.ndarray]:
        mean = rows["size"] * np.exp(predictors[0])
        return mean, mean

    def deviances(self, rows: Arrays, predictors: Predictors, mean: np.ndarray) -> np.ndarray:
        return poisson_deviances(rows["y"], mean)

    def draw(self, rng: np.random.Generator, rows: Arrays, predictors: Predictors) -> np.ndarray:
        return rng.poisson(self.moments(rows, predictors)[0])

    def overdispersion_test(self, fit: "Fit") -> pd.Series:
        """The likelihood-ratio test against the negative binomial."""
        from jaxph._models.negative_binomial import overdispersion_test

        return overdispersion_test(self, fit)


@dataclass(frozen=True)
class Poisson(Regression):
    """Counts with mean `exposure` x exp(x'b). `exposure` names a column."""

    formula: str
    _: KW_ONLY
    exposure: str | None = None

    _form_type = PoissonForm
    _size_argument = "exposure"
