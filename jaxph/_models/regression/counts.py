"""What the models of counts over an exposure share."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxph._data.expressions import Expression
from jaxph._data.outcomes import leave_out_unexposed
from jaxph._data.table import Table
from jaxph._inference.estimates import Estimates
from jaxph._inference.quantities import Quantity
from jaxph._inference.whiten import spans
from jaxph._models.poisson_cells import MANY_EVENTS, log_factorial
from jaxph._models.regression import derived_rates
from jaxph._models.regression.form import RegressionForm
from jaxph._solvers.newton import Newton
from jaxph._solvers.problem import Problem, Solution, Solver, Stop
from jaxph._solvers.shapes import Arrays

if TYPE_CHECKING:
    from jaxph._inference.fit import Fit

# Enough to climb a second peak, and too few to follow a parameter all the way to its limit.
TRIAL = Newton(max_steps=12)


def higher_peak(
    problem: Problem, solver: Solver, found: Solution, start: np.ndarray, doubtful: np.ndarray
) -> Solution:
    """`found`, or for `doubtful` fits the maximum reached from `start` if that is higher."""
    problem = replace(problem, start=start, free=problem.free & doubtful[:, None], cold=False)
    trial = TRIAL._solve(problem)
    higher = doubtful & ((trial.quadratic.value > with_rounding(found)) | is_lost(found))
    if not higher.any():
        return found
    best = solver._solve(replace(problem, start=trial.theta, free=problem.free & higher[:, None]))
    # Flat directions are judged by the scale at the first start.
    best = best._replace(first_scale=trial.first_scale)
    return jax.tree.map(partial(chosen, higher), best, found)


def is_lost(found: Solution) -> np.ndarray:
    """Which searches wandered off, and were not just cut short."""
    return (found.stop == Stop.OUT_OF_STEPS) & (found.n_steps > TRIAL.max_steps)


def with_rounding(found: Solution) -> np.ndarray:
    """The log-likelihood that a better fit must pass."""
    return found.quadratic.value + 1e-9 + 1e-13 * found.quadratic.magnitude


def chosen(fits: np.ndarray, theirs: np.ndarray, others: np.ndarray) -> np.ndarray:
    """A part of a solution: `theirs` for `fits`, with zeros for any parameters that it lacks."""
    widths = [(0, wide - narrow) for wide, narrow in zip(others.shape, theirs.shape, strict=True)]
    return np.where(fits.reshape(-1, *[1] * (others.ndim - 1)), np.pad(theirs, widths), others)


class CountForm(RegressionForm):
    """The first predictor is the log rate, and a row's size is its exposure."""

    kinds = {"rate": False, "count": True}  # noqa: RUF012

    @staticmethod
    def read_outcome(table: Table, y: Expression, sizes: np.ndarray, size: str | None) -> Any:
        counts = table.amounts(y.evaluate(table), y.text)
        leave_out_unexposed(table, sizes, counts, str(size))
        table.refuse_groups(table.total(counts) == 0, f"There are no events: {y.text!r} is all 0.")
        return counts

    def working(self, rows: Arrays, basis: Arrays) -> tuple[Arrays, dict[str, np.ndarray]]:
        y, exposure, weight = rows["y"], rows["size"], rows["weight"]
        weight = weight if len(weight) == len(y) else weight[:1]
        overall = (np.vecdot(weight, y) + 1e-9)[:, None] / np.vecdot(weight, exposure)[:, None]
        # Each row's rate, shrunk towards the overall one by the worth of half an event.
        rough = np.log((y + 0.5) / (exposure + 0.5 / overall))
        return {"y": y, "offset": np.log(exposure)}, dict.fromkeys(self.designs, rough)

    def log_constants(self, rows: Arrays) -> np.ndarray:
        return -log_factorial(rows["y"])

    def statistics(self, rows: Arrays, estimates: Estimates) -> Arrays:
        found = super().statistics(rows, estimates)
        found["events"] = np.vecdot(rows["weight"], rows["y"])
        found["tests_fit"] = found["events"] >= MANY_EVENTS * found["n_cells"]
        return found

    def reaches_sizes(self, rows: Arrays, inner: Arrays) -> bool:
        return spans(rows["x"], np.log(inner["size"] / rows["size"])[None])

    def rate_changes(self, fit: "Fit", table: Table, time: str) -> Quantity:
        """The percent change in the rate from `time` to `time` + 1."""
        return derived_rates.changes(self, fit._estimates, table, time)

    def standardized_rates(self, fit: "Fit", table: Table, **options: Any) -> Quantity:
        """Rates averaged over a standard population."""
        return derived_rates.standardized(self, fit._estimates, table, **options)
