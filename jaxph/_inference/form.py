"""The core of every model: its terms, its likelihood and its statistics."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic

import numpy as np

from jaxph._errors import listing
from jaxph._inference.diagnose import diagnose
from jaxph._inference.estimates import Coordinates, Estimates, Scaling, Statistics, Support
from jaxph._inference.sample import Covariates, Response, Rows, Sample
from jaxph._solvers.maximize import Solver, maximize
from jaxph._solvers.problem import Problem


@dataclass(frozen=True)
class TermList:
    """What a model estimates."""

    names: list[str]
    sources: list[str]  # the part of the formula that each comes from, such as a factor
    scales: list[str]  # on which each is held, and its interval formed
    is_ratio: list[bool]  # whether exp(term) is a ratio
    ratio_name: str = "rate ratio"
    # The first terms, which a resample may lack without failing.
    n_baseline: int = 0
    # The first terms, which show the value found, not NaN, where the data do not determine them.
    n_always_shown: int = 0

    def __len__(self) -> int:
        return len(self.names)


class Form(ABC, Generic[Response, Covariates, Support, Scaling]):
    """A model together with what it learned from the data: levels, knots, breaks, causes.

    It holds no rows and no estimates, and works on batches of fits. What it can do beyond being
    fitted, it declares by also deriving from the classes in `abilities`.
    """

    title: str
    terms: TermList
    default_bootstrap = "row"
    # Fits in one block. A form whose fits are slow lowers it, so that the cores share the work.
    most_per_block = 1024
    # Whether a step of 1 in each coordinate is a moderate change, whatever the data's units.
    unit_coordinates: ClassVar[bool] = True
    # Whether predictions need terms that the fit leaves out, and finds again from its rows.
    completes_estimates: ClassVar[bool] = False
    # Whether groups' predictions differ only in their terms and in the masks of their support.
    predicts_in_batches: ClassVar[bool] = True

    @abstractmethod
    def coordinates(
        self, rows: Rows[Response, Covariates], support: Support
    ) -> Coordinates[Support, Scaling]:
        """Coordinates that suit these rows."""

    @abstractmethod
    def problem(
        self, rows: Rows[Response, Covariates], coordinates: Coordinates[Support, Scaling]
    ) -> Problem[Any, Any]:
        """The likelihood to maximise, its data and its starting values."""

    @abstractmethod
    def statistics(
        self, rows: Rows[Response, Covariates], estimates: Estimates[Support]
    ) -> Statistics:
        """The log-likelihood with its constants, and whatever else the model has."""

    def terms_at(
        self, theta: np.ndarray, coordinates: Coordinates[Support, Scaling]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The terms and their derivatives by `theta`, to which eliminated parameters are added."""
        transform, finite = coordinates.transform, np.isfinite(theta)
        values = (transform @ np.where(finite, theta, 0.0)[..., None])[..., 0]
        if not finite.all():
            values[((transform != 0) & (theta == -np.inf)[:, None]).any(axis=2)] = -np.inf
        return values, transform

    def solve(
        self,
        rows: Rows[Response, Covariates],
        coordinates: Coordinates[Support, Scaling],
        solver: Solver,
        start: np.ndarray | None = None,
    ) -> Estimates[Support]:
        """Fit a batch, from `start` if it is given. A form that searches overrides this."""
        problem = self.problem(rows, coordinates)
        if start is not None:
            problem = replace(problem, start=start, cold=False)
        origin = problem.start if self.unit_coordinates else None
        return diagnose(maximize(solver, problem), problem.free, origin, coordinates, self.terms_at)

    def for_predictions(self, estimates: Estimates[Support], sample: Sample | None) -> Estimates:
        """One fit's estimates with the terms that it left out, where it `completes_estimates`."""
        return estimates

    def values_for_predictions(
        self, values: np.ndarray, rows: Rows[Response, Covariates], parent: Estimates
    ) -> np.ndarray:
        """Likewise the `values` of a refit to `rows`, laid out as those of its `parent`."""
        return values

    def notes(self, estimates: Estimates[Support], unbounded: Sequence[str]) -> list[str]:
        """Notes on one fit, in which the `unbounded` terms are infinite or undetermined."""
        note = (
            f"No finite estimate exists for {listing(unbounded, 10)}: a level, or a combination "
            "of columns, has no events or separates the outcomes. The other estimates hold."
        )
        return [note] * bool(unbounded)


def unlike(names: Sequence[str], reserved: Sequence[str]) -> list[str]:
    """`names`, with backticks around any that a model's own parameter has."""
    return [f"`{name}`" if name in reserved else name for name in names]
