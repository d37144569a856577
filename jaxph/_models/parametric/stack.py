"""A batch of a law's rows as the stack of data sets that the search takes."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxph._formulas.outcomes import FollowUp
from jaxph._inference.sample import Rows
from jaxph._inference.whiten import null_vectors, whitening
from jaxph._models.parametric.search.points import Points, place_groups, place_records
from jaxph._models.parametric.search.series import Gauges, Series, crude_curve
from jaxph._records import count_fits, one_fit, unshared

FEWEST_PERIODS = 4


class Traits(NamedTuple):
    """The covariates of a law."""

    design: np.ndarray  # (column, row), with the intercept first
    period: np.ndarray | None = None
    pooled: np.ndarray | None = None  # the weight of the rows that share an age group and period

    @property
    def x(self) -> np.ndarray:
        """The design without its intercept."""
        return self.design[..., 1:, :]


class Scaling(NamedTuple):
    """What the search measures each fit's coordinates against. All laws share it."""

    gauges: Gauges
    coding: np.ndarray  # as in `Anchoring`
    aliased: np.ndarray  # (fit, column)
    null: np.ndarray  # (fit, 1 + column, any)


ObservedRows = Rows[FollowUp, Traits]
Moments = tuple[np.ndarray, np.ndarray]
# The anchors, the heights and the last age, as in `Gauges`.
Curves = tuple[np.ndarray, np.ndarray, np.ndarray]


def events_and_sizes(outcome: FollowUp) -> tuple[np.ndarray, np.ndarray]:
    """Each row's events, and what multiplies its cumulative hazard or, in a life table, its q."""
    events = outcome.events[..., 0, :]
    if outcome.at_risk is not None:
        return events, outcome.entrants
    if outcome.exposure is None:
        return events, np.ones_like(outcome.end)
    return events, outcome.exposure / (outcome.end - outcome.start)


def place(rows: ObservedRows) -> Points:
    """The points of one fit's rows."""
    function = place_records if rows.outcome.exposure is None else place_groups
    return function(rows.outcome.start, rows.outcome.end, rows.covariates.x)


class Periods(NamedTuple):
    """The data of the Q statistic, as (period, point)."""

    probability: np.ndarray  # of death, as observed
    draws: np.ndarray  # how often it counts: 0 where there is none, else 1 unless resampled

    @classmethod
    def of(cls, rows: ObservedRows, points: Points) -> "Periods":
        """Pool one fit's rows by age group and period."""
        period, pooled = map(np.asarray, rows.covariates[1:])
        _, period = np.unique(period, return_inverse=True)
        shape = (period.max() + 1, len(points.ages))
        cell = period * shape[1] + points.of_end
        events, size, draws = (
            np.bincount(cell, rows.weight * amount, shape[0] * shape[1]).reshape(shape)
            for amount in (*events_and_sizes(rows.outcome), 1 / pooled)
        )
        ratio = events / np.where(size > 0, size, 1.0)
        return cls(-np.expm1(-ratio) if rows.outcome.at_risk is None else ratio, np.round(draws, 9))

    def moments(self) -> Moments:
        """The mean over periods, and its weight in Q. Leading axes are kept.

        The weight is Y / s2 times (Y - 3) / (Y - 1), so that Q is the weighted sum of squares over
        N - n. It is 0 for a group that does not vary or has too few periods.
        """
        total = self.draws.sum(axis=-2)
        mean = np.einsum("...ij,...ij->...j", self.probability, self.draws) / np.maximum(total, 1)
        spread = self.probability - mean[..., None, :]
        squares = np.einsum("...ij,...ij,...ij->...j", spread, spread, self.draws)
        # Equal values leave rounding error, not zero.
        usable = (total >= FEWEST_PERIODS) & (squares > (1e-13 * mean) ** 2)
        return mean, np.where(usable, total * (total - 3) / np.where(usable, squares, 1.0), 0.0)


def mean_and_deviation(values: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Roughly, for each fit."""
    total, first = weight.sum(axis=1), weight * values
    mean = first.sum(axis=1) / total
    return mean, np.sqrt(np.maximum(np.vecdot(first, values) / total - mean**2, 0.0))


def crude_curves(rows: ObservedRows, infant: bool) -> Curves:
    crudes = []
    for own in (one_fit(rows, i) for i in range(count_fits(rows))):
        (events, size), weight = events_and_sizes(own.outcome), own.weight
        columns = own.outcome.start, own.outcome.end, weight * events, weight * size
        crudes.append(crude_curve(*(values[weight > 0] for values in columns), infant=infant))
    anchors, heights, last_age = map(np.array, zip(*crudes, strict=True))
    return anchors, heights, last_age


@np.errstate(all="ignore")
def anchors_alone(rows: ObservedRows) -> Curves:
    """About the anchors of the records' crude curves, with no sorting and so no heights."""
    spans, used = rows.outcome, rows.weight > 0
    first = np.where(used, spans.start, np.inf).min(axis=1)
    last = np.where(used, spans.end, 0.0).max(axis=1)
    mean, deviation = mean_and_deviation(np.log(spans.end), rows.weight * spans.events[:, 0])
    old = np.fmin(np.exp(mean + 0.8 * deviation), last)
    middle = np.fmin(np.exp(mean - 0.6 * deviation), old - 0.1 * (old - first))
    return np.column_stack([middle, old]), np.full((len(old), 2), np.nan), last


def measured(
    rows: ObservedRows, present: np.ndarray, curves: Curves, held: Mapping[int, float]
) -> Scaling:
    """`held` are the fixed coefficients, by column."""
    x, count, used = rows.covariates.x, count_fits(rows), rows.weight > 0
    width = x.shape[1]
    searched = np.broadcast_to(present, (count, width)) & ~np.isin(np.arange(width), list(held))
    free, null = searched, np.zeros((count, 1 + width, 0))
    coding = np.zeros((count, 1 + width, width))
    if width:
        design, wanted = rows.covariates.design, np.insert(searched, 0, True, axis=1)
        found = whitening(design, rows.weight, wanted)
        coding, free = found.transform[..., 1:].copy(), found.free[:, 1:]
        null = null_vectors(design, rows.weight, wanted, found)
    effects = np.where(free, np.nan, 0.0)
    for column, value in held.items():
        coding[:, 0, column] = -(x[:, column] * used).sum(axis=1) / used.sum(axis=1)
        coding[:, 1 + column, column], effects[:, column] = 1.0, value
    gauges = Gauges(*curves, coding[:, 0], effects)
    return Scaling(gauges, coding, searched & ~free, null)


class Stack:
    """The fits of a batch, with the data for each criterion made when it is first needed."""

    def __init__(self, rows: ObservedRows, scaling: Scaling) -> None:
        self.rows, self.fits = rows, [one_fit(rows, i) for i in range(count_fits(rows))]
        self.gauges = unshared(scaling.gauges, len(self.fits))
        placed_by = rows.outcome.start, rows.outcome.end, rows.covariates.x, scaling.coding
        # Points are found before the coding, whose rounding could tell equal rows apart.
        self.points = []
        for i, own in enumerate(self.fits[: count_fits(placed_by)]):
            points, coding = place(own), one_fit(scaling.coding, i)
            coded = coding[1:].T @ points.covariates + coding[0, :, None]
            self.points.append(points._replace(covariates=coded))
        self.points *= len(self.fits) // len(self.points)
        self._series: dict[str, Series] = {}

    def series(self, criterion: str) -> Series:
        if criterion not in self._series:
            observed = self.moments if criterion == "q" else self._totals
            self._series[criterion] = Series.of(criterion, self.points, observed, self.gauges)
        return self._series[criterion]

    @cached_property
    def periods(self) -> list[Periods]:
        return list(map(Periods.of, self.fits, self.points))

    @cached_property
    def moments(self) -> list[Moments]:
        return [periods.moments() for periods in self.periods]

    @cached_property
    def n_varying(self) -> np.ndarray:
        """The age groups that count in Q."""
        return np.array([np.count_nonzero(weight) for _, weight in self.moments])

    @cached_property
    def saturated(self) -> tuple[np.ndarray, np.ndarray]:
        """A table's log-likelihood if each row were fitted exactly, and if each point were."""
        from scipy.special import gammaln, xlogy

        (events, size), weight = events_and_sizes(self.rows.outcome), self.rows.weight
        rest = -(weight * (events + gammaln(events + 1))).sum(axis=1)
        pooled = [xlogy(d, d / np.where(n > 0, n, 1.0)).sum() for d, n in self._totals]
        by_row = (weight * xlogy(events, events)).sum(axis=1)
        return by_row + rest, pooled + (weight * xlogy(events, size)).sum(axis=1) + rest

    def q_rows(self) -> tuple[np.ndarray, ...]:
        """What gives each row its share of Q's gradient, its effect on the weights included."""
        found = []
        for own, points, periods in zip(self.fits, self.points, self.periods, strict=True):
            mean, weight = periods.moments()
            total, spread = np.maximum(periods.draws.sum(axis=0), 1), periods.probability - mean
            squares = (periods.draws * spread**2).sum(axis=0)
            precision = weight * (2 / total - spread**2 / np.where(weight > 0, squares, 1.0))
            period, pooled = map(np.asarray, own.covariates[1:])
            cell = np.unique(period, return_inverse=True)[1], points.of_end
            pull = weight * spread / total
            found.append([mean[points.of_end], precision[cell] / pooled, pull[cell] / pooled])
        return tuple(np.swapaxes(found, 0, 1))

    @cached_property
    def _totals(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [
            points.totals(*(own.weight * v for v in events_and_sizes(own.outcome)))
            for own, points in zip(self.fits, self.points, strict=True)
        ]
