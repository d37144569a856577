"""A crude cumulative hazard, from which the search takes its anchors and its first curve."""

from typing import NamedTuple

import numpy as np

_ANCHOR_SHARES = (0.25, 0.8)
# With an infant term, the law proper is anchored beyond this share of the span of ages.
_CHILDHOOD = 0.1


class Crude(NamedTuple):
    """A middle and an old age, and the cumulative hazard that the data suggest at each."""

    ages: np.ndarray
    cumulative_hazards: np.ndarray
    last_age: np.float64


def crude_curve(
    start: np.ndarray, end: np.ndarray, events: np.ndarray, size: np.ndarray, infant: bool
) -> Crude:
    """The Nelson-Aalen curve, without covariates, at two quantiles of the ages at death."""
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
    return Crude(anchors, heights + _before_entry(first, anchors, heights), last)


def _before_entry(first: float, anchors: np.ndarray, heights: np.ndarray) -> float:
    """The hazard accumulated before the first age observed, if it rose as a power of age."""
    if first == 0:
        return 0.0
    bounds = np.array([first, *anchors])
    middles = (bounds[1:] + bounds[:-1]) / 2
    rates = np.diff([0, *heights]) / np.maximum(np.diff(bounds), 1e-9 * first)
    power = np.clip(1 + np.log(rates[1] / rates[0]) / np.log(middles[1] / middles[0]), 0.5, 30)
    return rates[0] * middles[0] / power * (first / middles[0]) ** power
