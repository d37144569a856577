"""Bootstrap tests of a law's Q statistic."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from jaxph._errors import (
    ConvergenceError,
    DataError,
    check_choice,
    check_count,
    check_level,
    counted,
)
from jaxph._inference.abilities import QResampling
from jaxph._inference.estimates import FAILURES
from jaxph._inference.fitted import Fitted
from jaxph._limits import REPLICATES, check_limit
from jaxph._models.parametric.estimation import Estimator, q_of
from jaxph._models.parametric.search.descent import descend
from jaxph._models.parametric.search.scoring import SETTLED, Effort
from jaxph._models.parametric.search.series import Series
from jaxph._models.parametric.search.space import Space
from jaxph._models.parametric.stack import Moments, Periods, Stack
from jaxph._report.document import Document
from jaxph._results.front import Displayed
from jaxph._solvers.blocks import run_blocks

# A block's draws depend on the seed and on its place only, so this size is part of the result.
_BLOCK = 128
# Q needs no more digits than this, and a resample's optimum is near the fit's.
REFIT = Effort(tolerance=1e-7, max_steps=1000, damping=1e-4)
# A replicate that repeats the data is a tie, whatever the rounding.
_TIE = 1e-6

# (periods, centre, generator, whether whole periods are drawn) -> a block of resamples
Scheme = Callable[[Periods, np.ndarray, Generator, bool], Periods]


@dataclass(frozen=True, repr=False, eq=False)
class QTest(Displayed):
    """A test of a law, from `Fit.q_test`. The law is rejected where `statistic` exceeds `bound`.

    `statistic` is the law's least Q, and `replicates` has that of each resample. The `failed` ones
    are NaN, and count in neither `bound` nor `p_value`. `notes` are what the reader should know.

    Example:
        >>> test = law.q_test(99, seed=1)
        >>> len(test.replicates), test.failed
        (99, 0)
    """

    statistic: float
    bound: float
    p_value: float
    replicates: np.ndarray
    failed: int
    notes: list[str]
    _title: str
    _method: str
    _level: float

    def plot(self, ax: Any = None) -> Any:
        """Draw the replicates, with the bound and the statistic marked.

        Args:
            ax: The Matplotlib axes to draw on; new ones by default.

        Returns:
            The axes.

        Example:
            >>> ax = law.q_test(99, seed=1).plot()
        """
        from jaxph._report.plots.laws import null_distribution

        return null_distribution(self.replicates, self.statistic, self.bound, self._level, ax)

    def _document(self) -> Document:
        line = f"Q {self.statistic:.3f}, {self._level * 100:g}% bound {self.bound:.3f}"
        statistics = [f"{line}, p = {self.p_value:.4f}"]
        return Document(self._title, [self._method], statistics=statistics, notes=self.notes)


def with_replacement(periods: Periods, centre: np.ndarray, rng: Generator, whole: bool) -> Periods:
    """Draw each age group's periods with replacement, moved so that their mean is `centre`."""
    values, present = periods.probability + (centre - periods.moments()[0]), periods.draws > 0
    n_periods, n_points = values.shape
    if whole:
        picks = rng.integers(n_periods, size=(_BLOCK, n_periods))
        return Periods(values[picks], periods.draws[picks])
    counts = present.sum(axis=0)
    packed = np.take_along_axis(values, np.argsort(~present, axis=0, kind="stable"), axis=0)
    picks = (rng.random((_BLOCK, n_periods, n_points)) * counts).astype(np.intp)
    real = (np.arange(n_periods)[:, None] < counts).astype(np.float64)
    return Periods(packed[picks, np.arange(n_points)], real)


def reflected(periods: Periods, centre: np.ndarray, rng: Generator, whole: bool) -> Periods:
    """Keep or reverse, at random, each value's departure from `centre`: a wild bootstrap.

    A few periods drawn with replacement often have a tiny variance, so that Q comes out far too
    large and a test built on it almost never rejects. Reflection has no such bias.
    """
    n_periods, n_points = periods.probability.shape
    kept = rng.integers(2, size=(_BLOCK, n_periods, 1 if whole else n_points), dtype=bool)
    values = np.where(kept, periods.probability, 2 * centre - periods.probability)
    return Periods(values, periods.draws)


@dataclass(frozen=True)
class Null:
    """The world in which the law holds. Its probabilities are `centre`."""

    periods: Periods
    centre: np.ndarray
    n_params: int
    space: Space
    series: Series
    start: np.ndarray | None  # None where resamples are not fitted

    def resamples(self, scheme: Scheme, whole: bool, seed: int, block: int) -> Moments:
        """The means and weights (replicate, point) of one block."""
        drawn = scheme(self.periods, self.centre, np.random.default_rng([seed, block]), whole)
        mean, weight = drawn.moments()
        return mean, weight * (self.periods.moments()[1] > 0)

    def replicates(self, scheme: Scheme, whole: bool, seed: int, block: int, n: int) -> np.ndarray:
        """Q in the first `n` resamples of one block; NaN where there is none."""
        mean, weight = (part[:n] for part in self.resamples(scheme, whole, seed, block))
        if self.start is None:
            squares = (weight * (mean - self.centre) ** 2).sum(axis=1)
        else:
            sets, series = np.arange(n), self.series.with_data(mean, weight)
            ends = descend(self.space.take(0 * sets), series, self.start[0 * sets], sets, REFIT)
            squares = np.where(ends.outcome == SETTLED, 2 * ends.loss, np.nan)
        return q_of(squares, np.count_nonzero(weight, axis=1) - self.n_params)


def null_of(estimator: Estimator, fitted: Fitted, refit: bool) -> tuple[Null, float]:
    """The world in which the law of least Q holds, and that Q."""
    rows, estimates = fitted.rows_for("The Q test").batch, fitted.estimates
    if np.isnan(fitted.statistics["q"]):
        raise DataError("The Q test needs more age groups that vary than parameters.")
    if estimator.criterion != "q":
        estimator = replace(estimator, criterion="q")
        estimates = estimator.solve(rows, estimates.solved.coordinates, fitted.solver)
        if estimates.failed[0]:
            raise ConvergenceError(FAILURES[estimates.status[0]])
    (theta, value, coordinates), n_params = estimates.solved, int(fitted.statistics["n_params"])
    stack = Stack(rows, coordinates.scaling)
    space, centre = estimator.space(stack.gauges), stack.moments[0][0].copy()
    if refit:
        centre[stack.points[0].of_end] = -np.expm1(-estimator.increments(rows, estimates.values)[0])
    start = estimator.placed(space, theta) if refit else None
    null = Null(stack.periods[0], centre, n_params, space, stack.series("q"), start)
    return null, float(-2 * value[0] / (stack.n_varying[0] - n_params))


def bound_and_p(statistic: float, replicates: np.ndarray, level: float) -> tuple[float, float]:
    """The bound that a statistic exceeds just when its p-value is 1 - `level` or less."""
    found = np.sort(replicates[~np.isnan(replicates)])
    rank = int(np.ceil(level * (len(found) + 1) - 1e-9))
    bound = found[rank - 1] if rank <= len(found) else np.inf
    return float(bound), float((1 + (found >= statistic * (1 - _TIE)).sum()) / (1 + len(found)))


def q_test(estimator: Estimator, fitted: Fitted, how: QResampling, period: str | None) -> QTest:
    """Compare the least Q of the law with its values in resamples for which the law holds."""
    n, seed, refit, resample, wild, level, executor, progress = how
    check_count("n", n, 2)
    check_count("seed", seed, 0)
    check_limit(n, REPLICATES, "Replicates", "Ask for fewer.")
    check_choice("refit", refit, (True, False))
    check_choice("resample", resample, ("ages", "periods"))
    check_choice("wild", wild, (True, False))
    if wild and not refit:
        raise DataError("wild=True reflects the data about the fitted law, so it needs refit=True.")
    check_level(level)
    if period is None:
        raise DataError("The Q test compares periods. Name their column: Parametric(..., period=).")
    null, statistic = null_of(estimator, fitted, refit)
    scheme, whole = reflected if wild else with_replacement, resample == "periods"
    sizes = [min(_BLOCK, int(n) - first) for first in range(0, n, _BLOCK)]
    blocks = ((null, scheme, whole, int(seed), block, size) for block, size in enumerate(sizes))
    each = run_blocks(Null.replicates, blocks, sizes, "Q test", executor, progress)
    replicates = np.concatenate(each)
    failed = int(np.isnan(replicates).sum())
    if failed == n:
        raise ConvergenceError("Every replicate failed. Are there too few age groups or periods?")
    bound, p_value = bound_and_p(statistic, replicates, level)

    n_periods, weighting = len(null.periods.draws), fitted.weighting
    by_cluster = whole and weighting.cluster == period
    ignores = weighting.is_sandwich and not by_cluster
    notes = {
        f"{counted(failed, 'replicate')} found no optimum, or had too few age groups that vary, "
        "and went into neither the bound nor the p-value.": failed,
        "The law was fitted again by minimum Q, so the statistic is below the fit's own Q.": (
            estimator.criterion != "q"
        ),
        "There are too few replicates to place the bound. Ask for more.": bound == np.inf,
        f"With {n_periods} whole periods the p-value cannot be expected below "
        f"{2.0 ** (1 - n_periods):.3g}.": wild and whole and 2.0 ** (1 - n_periods) > 1 - level,
        "Drawn with replacement, this test rejects a true law far less often than its level says, "
        "and may pass a wrong one. wild=True, with refitting, keeps the level.": not wild,
        f"This test resamples {resample}, and ignores robust errors, clusters and the design of a "
        "survey. Where the ages of a period move together, use resample='periods'.": ignores,
    }
    manner = ("with refitting" if refit else "by the shortcut") + (", wild" if wild else "")
    method = f"Q test {manner}: {counted(n, 'replicate')} by {resample[:-1]}, seed {seed}"
    kept = [note for note, applies in notes.items() if applies]
    title = fitted.form.title
    return QTest(statistic, bound, p_value, replicates, failed, kept, title, method, level)
