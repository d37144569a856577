"""A stack of data sets, made ready for any law to be fitted to each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxph._models.parametric.search.points import (
    AGE,
    ANCHORS,
    COVARIATES,
    LEAD,
    MANY_POINTS,
    RESPONSE,
    WEIGHT,
    Points,
    chunk_shape,
    fill_sheet,
)
from jaxph._solvers.shapes import aligned_zeros

_ANCHOR_SHARES = (0.25, 0.8)
# With an infant term, the law proper is anchored beyond this share of the span of ages.
_CHILDHOOD = 0.1


class Gauges(NamedTuple):
    """What the coordinates of each data set are measured against."""

    anchors: np.ndarray  # (sets, 2): a middle and an old age
    heights: np.ndarray  # (sets, 2): the crude cumulative hazard at each
    last_age: np.ndarray  # (sets,)
    origin: np.ndarray  # (sets, covariates): the coding of covariates that are all zero
    held_effects: np.ndarray  # (sets, covariates): the coordinate if fixed or aliased, else NaN

    @property
    def scales(self) -> np.ndarray:
        return np.stack([self.last_age, self.heights[:, 1]], axis=1)

    def take(self, which: Any) -> "Gauges":
        return Gauges(*(values[which] for values in self))


def crude_curve(
    start: np.ndarray, end: np.ndarray, events: np.ndarray, size: np.ndarray, *, infant: bool
) -> tuple[np.ndarray, np.ndarray, float]:
    """Two quantiles of the ages at death, the Nelson-Aalen curve there, and the last age."""
    first, last = start.min(), end.max()
    ages, position = np.unique(end, return_inverse=True)
    events = np.bincount(position, events)
    entered = np.bincount(np.searchsorted(ages, start, side="right"), size, len(ages) + 1)
    left = np.bincount(position, size)
    at_risk = np.maximum(np.cumsum(entered[:-1] - left) + left, left)
    steps = np.divide(events, at_risk, out=np.zeros(len(ages)), where=at_risk > 0)
    if infant and events[ages > _CHILDHOOD * last].sum() > 0:
        events, steps = (np.where(ages > _CHILDHOOD * last, v, 0.0) for v in (events, steps))
    ages, shares, curve = (
        np.concatenate([[origin], values])
        for origin, values in ((first, ages), (0, np.cumsum(events)), (0, np.cumsum(steps)))
    )
    anchors = np.interp(_ANCHOR_SHARES, shares / shares[-1], ages)
    anchors[0] = min(anchors[0], anchors[1] - 0.1 * (anchors[1] - first))
    heights = np.maximum(np.interp(anchors, ages, curve), 1e-3 * curve[-1])
    heights[0] = min(heights[0], 0.95 * heights[1])
    return anchors, heights + _before_entry(first, anchors, heights), last


def _before_entry(first: float, anchors: np.ndarray, heights: np.ndarray) -> float:
    """The hazard accumulated before the first age observed, if it rose as a power of age."""
    if first == 0:
        return 0.0
    bounds = np.array([first, *anchors])
    middles = (bounds[1:] + bounds[:-1]) / 2
    rates = np.diff([0, *heights]) / np.maximum(np.diff(bounds), 1e-9 * first)
    power = np.clip(1 + np.log(rates[1] / rates[0]) / np.log(middles[1] / middles[0]), 0.5, 30)
    return rates[0] * middles[0] / power * (first / middles[0]) ** power


@dataclass(frozen=True)
class Series:
    """`sheets` has one sheet for each data set, of which `n_points` at most are filled."""

    criterion: str
    sheets: np.ndarray
    n_points: int
    gauges: Gauges

    @classmethod
    def of(
        cls,
        criterion: str,
        points: Sequence[Points],
        observed: Sequence[tuple[np.ndarray, np.ndarray]],
        gauges: Gauges,
    ) -> "Series":
        """The stack with the given response and weight at each set's points."""
        n_points = max(len(own.ages) for own in points)
        chunks, length = chunk_shape(n_points)
        lines = COVARIATES + len(points[0].covariates)
        sheets = aligned_zeros((len(points), chunks, lines, LEAD + length))
        for sheet, own, anchors, data in zip(sheets, points, gauges.anchors, observed, strict=True):
            fill_sheet(sheet, own, anchors, *data)
        return cls(criterion, sheets, n_points, gauges)

    def __len__(self) -> int:
        return len(self.sheets)

    def take(self, which: Any) -> "Series":
        return replace(self, sheets=self.sheets[which], gauges=self.gauges.take(which))

    def with_data(self, response: np.ndarray, weight: np.ndarray) -> "Series":
        """The points of the first set, with each row of `response` and `weight` as a set."""
        stack = self.take(np.zeros(len(response), dtype=int))
        chunks, length = stack.sheets.shape[1], stack.sheets.shape[3] - LEAD
        for line, values in ((RESPONSE, response), (WEIGHT, weight)):
            padded = np.pad(values, [(0, 0), (0, chunks * length - values.shape[1])])
            stack.sheets[:, :, line, LEAD:] = padded.reshape(-1, chunks, length)
        return stack

    @property
    def is_large(self) -> bool:
        """Whether it pays to try the many starts on `sample` instead."""
        return self.criterion == "records" and self.n_points > MANY_POINTS

    @cached_property
    def sample(self) -> "Series":
        """Few enough of each set's records to search quickly, with about the same optimum."""
        chunks, length = chunk_shape(MANY_POINTS // 4)
        sheets = aligned_zeros((len(self), chunks, self.sheets.shape[2], LEAD + length))
        for sheet, whole in zip(sheets, self.sheets, strict=True):
            drawn = _thinned(np.hstack(list(whole[..., LEAD:])), chunks * length)
            points = Points(drawn[AGE], drawn[COVARIATES:], 0 * drawn[AGE], *np.empty((2, 0)))
            fill_sheet(sheet, points, whole[0, AGE, :ANCHORS], drawn[RESPONSE], drawn[WEIGHT])
        return replace(self, sheets=sheets, n_points=chunks * length)


def _thinned(lines: np.ndarray, most: int) -> np.ndarray:
    """A systematic sample of points, half of it by events, each standing for 1 / its chance."""
    events, weight = lines[RESPONSE], np.abs(lines[WEIGHT])
    chance = np.minimum((most - 2) / 2 * (events / events.sum() + weight / weight.sum()), 1.0)
    order = np.lexsort([lines[AGE], np.sign(lines[WEIGHT]), events > 0])
    chosen = order[np.diff(np.floor(np.cumsum(chance[order]) + 0.5), prepend=0) > 0]
    drawn = lines[:, chosen]
    drawn[[RESPONSE, WEIGHT]] /= chance[chosen]
    return drawn
