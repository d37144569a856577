"""Intervals between breaks, and where times fall in them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from jaxph import _limits
from jaxph._formulas.outcomes import TIME_TOLERANCE
from jaxph._limits import check_limit

_FEW_BREAKS = 48
_MANY_TIMES = 2_000


@dataclass(frozen=True)
class Timeline:
    """Rising `edges`, of which the last may be infinite. Times may have been moved by `reach`."""

    edges: np.ndarray
    reach: float = 0.0

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def widths(self) -> np.ndarray:
        """Each interval's width; 0 for an open one, which nobody passes."""
        return np.nan_to_num(np.diff(self.edges), posinf=0.0)

    @property
    def middles(self) -> np.ndarray:
        """What time() is in each interval: its midpoint, or the start of an open one."""
        return self.edges[:-1] + self.widths / 2

    @cached_property
    def slack(self) -> np.ndarray:
        """How near each edge a time must be to count as on it."""
        widths = np.diff(self.edges)
        nearest = np.minimum(np.append(widths, np.inf), np.append(np.inf, widths))
        sizes = np.maximum(np.abs(self.edges), np.nan_to_num(nearest, posinf=0.0))
        return TIME_TOLERANCE * (np.nan_to_num(sizes, posinf=0.0) + self.reach)

    @cached_property
    def labels(self) -> list[str]:
        """Each interval as text, with as few digits as tell the edges apart."""
        for digits in (6, 9, 12, 17):
            texts = [f"{edge + 0.0:.{digits}g}" for edge in self.edges.tolist()]
            if len(set(texts)) == len(texts) and not any("e+" in text for text in texts):
                break
        return [f"({a}, {b}{')' if b == 'inf' else ']'}" for a, b in pairwise(texts)]

    def ending(self, times: np.ndarray) -> np.ndarray:
        """The interval (a, b] of each time."""
        return _count_below((self.edges + self.slack)[1:-1], times)

    def starting(self, times: np.ndarray) -> np.ndarray:
        """The interval [a, b) of each time."""
        return _count_below((self.edges - self.slack)[1:-1], times)

    def straddled(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Which spans cross an edge."""
        return self.starting(start) < self.ending(end)

    def grown(self, earliest: float, latest: float) -> "Timeline":
        """The timeline that covers this one less any shift in the range, by its end widths."""
        if earliest == latest == 0:
            return self
        closed = self.widths[self.widths > 0]
        first, last = closed[[0, -1]] if len(closed) else (max(latest, 1.0), 1.0)
        before = np.ceil(max(latest, 0) / first - 1e-9)
        after = np.ceil(max(-earliest, 0) / last - 1e-9) if self.widths[-1] else 0
        remedy = "Use smaller shifts, or wider first and last intervals."
        check_limit(len(self) + before + after, _limits.INTERVALS, "Shifted intervals", remedy)
        left = self.edges[0] - first * np.arange(before, 0, -1)
        right = self.edges[-1] + last * np.arange(1, after + 1)
        return Timeline(np.concatenate([left, self.edges, right]), max(-earliest, latest))


def time_slack(times: Any) -> Any:
    """How near each of `times` another must be to count as the same; 0 for an infinite one."""
    return TIME_TOLERANCE * np.abs(np.nan_to_num(times, posinf=0, neginf=0))


def _count_below(thresholds: np.ndarray, times: np.ndarray) -> np.ndarray:
    if len(thresholds) > _FEW_BREAKS or np.size(times) < _MANY_TIMES:
        return np.searchsorted(thresholds, times).astype(np.int32)
    # Plain comparisons beat a binary search, whose branches a processor cannot foresee.
    count = np.zeros(times.shape, dtype=np.uint8)
    for threshold in thresholds:
        count += (times > threshold).view(np.uint8)
    return count.astype(np.int32)
