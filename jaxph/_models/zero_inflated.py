"""Zero-inflated Poisson regression."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxph._data.expressions import Expression
from jaxph._data.formula import Terms, parse_terms
from jaxph._data.table import Table
from jaxph._errors import DataError, listing
from jaxph._inference.diagnose import diagnose
from jaxph._inference.estimates import Estimates
from jaxph._models.poisson import PoissonForm
from jaxph._models.poisson_cells import poisson_deviances
from jaxph._models.regression.counts import TRIAL, CountForm, higher_peak
from jaxph._models.regression.form import Predictors
from jaxph._models.regression.model import Regression
from jaxph._solvers.kernel import LinearKernel
from jaxph._solvers.problem import Solver
from jaxph._solvers.shapes import Arrays
from jaxph.likelihoods.counts import zero_inflated_poisson_kernel

if TYPE_CHECKING:
    from jaxph._inference.fit import Fit

# With fewer positive counts than this for each term, a second peak is common.
_FEW = 5


def _loglik(predictors: tuple[Array, ...], rows: Arrays) -> Array:
    return zero_inflated_poisson_kernel(predictors[0] + rows["offset"], predictors[1], rows["y"])


def _log_rate(params: Array, point: Arrays, shared: Arrays) -> Array:
    return point["x"] @ params - jax.nn.softplus(point["inflation"] @ params)


class ZeroInflatedForm(CountForm):
    """The second predictor is the log odds that a row is a structural zero."""

    kernel = LinearKernel(_loglik, ("x", "inflation"))
    scaled_mean = _log_rate

    @staticmethod
    def read_outcome(table: Table, y: Expression, sizes: np.ndarray, size: str | None) -> Any:
        counts = CountForm.read_outcome(table, y, sizes, size)
        remedy = "A zero-inflated model needs whole counts; Poisson takes fractions."
        table.refuse(counts != np.round(counts), f"{y.text!r} is fractional", remedy)
        return counts

    def working(self, rows: Arrays, basis: Arrays) -> tuple[Arrays, dict[str, np.ndarray]]:
        arrays, rough = super().working(rows, basis)
        zero, rate = rows["y"] == 0, rough["x"]
        # A zero may be structural, so it starts at the typical rate of the other rows.
        used = rows["weight"] > 0 if len(rows["weight"]) == len(zero) else np.ones_like(zero)
        typical = (rate * (used & ~zero)).sum(axis=1) / np.maximum((used & ~zero).sum(axis=1), 1)
        share = zero.mean(axis=1, keepdims=True, where=used) / 2
        share = np.clip(share, 0.02, 0.35) + np.zeros_like(rate)
        rough = {
            "x": np.where(zero, typical[:, None], rate),
            "inflation": np.log(share / (1 - share)),
        }
        return arrays, rough

    def maximum(
        self, rows: Arrays, basis: Arrays, solver: Solver, start: np.ndarray | None
    ) -> Estimates:
        """A fit on a limit, or to few counts, is compared with those from other starts."""
        problem, basis = self.problem(rows, basis)
        first = problem if start is None else replace(problem, start=start, cold=False)
        found, basis = solver._solve(first), {**basis, "origin": first.start}
        estimates = diagnose(self, found, problem.free, basis)
        zeros = (rows["y"] == 0).any(axis=1)
        few = np.vecdot(rows["weight"], rows["y"] > 0) < _FEW * len(self.terms)
        span, best = self.spans["inflation"], found
        # The rough log odds are negative, so these multiples make every zero structural, or none.
        for multiple, doubtful in ((-20, few | estimates.flat.any(axis=(1, 2))), (1e6, few)):
            if (doubtful := doubtful & zeros).any():
                at = np.broadcast_to(problem.start, found.theta.shape).copy()
                free, rough = problem.free & doubtful[:, None], at[:, span].copy()
                at[:, span], free[:, span] = multiple * rough, False
                at = TRIAL._solve(replace(problem, start=at, free=free, cold=False)).theta.copy()
                at[:, span] = rough
                best = higher_peak(problem, solver, best, at, doubtful)
        return estimates if best is found else diagnose(self, best, problem.free, basis)

    def moments(self, rows: Arrays, predictors: Predictors) -> tuple[np.ndarray, np.ndarray]:
        ordinary = rows["size"] * np.exp(predictors[0])
        mean = ordinary * np.exp(-np.logaddexp(0, predictors[1]))
        return mean, mean * (1 + ordinary - mean)

    def deviances(self, rows: Arrays, predictors: Predictors, mean: np.ndarray) -> np.ndarray:
        ordinary, logit = rows["size"] * np.exp(predictors[0]), predictors[1]
        zero = -2 * np.logaddexp(logit, -ordinary)
        mixed = np.where(rows["y"] == 0, zero, poisson_deviances(rows["y"], ordinary))
        return mixed + 2 * np.logaddexp(0, logit)

    def statistics(self, rows: Arrays, estimates: Estimates) -> Arrays:
        return {**super().statistics(rows, estimates), "tests_fit": False}

    def draw(self, rng: np.random.Generator, rows: Arrays, predictors: Predictors) -> np.ndarray:
        counts = rng.poisson(rows["size"] * np.exp(predictors[0]))
        return counts * (rng.logistic(size=counts.shape) > predictors[1])

    def notes(self, estimates: Estimates, unbounded: list[str]) -> list[str]:
        inflation = [term for term in self.terms[self.spans["inflation"]] if term in unbounded]
        note = (
            f"No finite estimate exists for {listing(inflation, 10)}: all the rows, or some of "
            "them, have no more zeros than a Poisson model gives, or have only zeros."
        )
        others = [term for term in unbounded if term not in inflation]
        return [note] * bool(inflation) + super().notes(estimates, others)

    def contains(self, fit: "Fit", smaller: "Fit") -> str | None:
        if not isinstance(smaller._form, PoissonForm):
            return super().contains(fit, smaller)
        # With no inflation its covariates' effects are undefined, and the test has no known law.
        constant = self.designs["inflation"].names == ["Intercept"]
        return "boundary" if constant and smaller._form.contains(fit, smaller) else None


@dataclass(frozen=True)
class ZeroInflatedPoisson(Regression):
    """Poisson counts, some replaced by 0 with log odds given by the terms `inflation`."""

    formula: str
    _: KW_ONLY
    exposure: str | None = None
    inflation: str = "1"

    _form_type = ZeroInflatedForm
    _size_argument = "exposure"

    def _terms(self) -> dict[str, Terms]:
        if not isinstance(self.inflation, str):
            raise DataError("inflation takes the right side of a formula, such as 'age + sex'.")
        return {**super()._terms(), "inflation": parse_terms(self.inflation.strip().lstrip("~"))}

    def _title(self) -> str:
        return f"{super()._title()}, inflation {self.inflation}"
