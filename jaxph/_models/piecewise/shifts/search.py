"""The search for the best shifts on a lattice, for many fits at once.

The likelihood has kinks or jumps in a shift, so derivatives do not help. A small lattice is
searched in full. A larger one is climbed by long and short moves, at ever finer strides.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxph._models.piecewise.shifts.plan import Shift, multiples

_FULL_GRID = 1_000
_MOST_PAIRED = 12
# Less than any gain that matters and more than rounding error: ties go to the smaller shifts.
_TIE = 1e-6

# From the fits that own some candidates, and their shifts, to each profile log-likelihood or -inf.
Loglik = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Lattice:
    """Shifts are `unit` times a whole number from `low` to `high`."""

    unit: float
    low: int
    high: int
    strides: tuple[int, ...]
    fractional: bool

    @classmethod
    def of(cls, shift: Shift, count: int, is_table: bool) -> "Lattice":
        """The lattice for `count` shifts. A table's smooth profile is worth one more digit."""
        span = shift.within[1] - shift.within[0]
        power = 10.0 ** math.floor(math.log10(span / _FULL_GRID))
        unit = next(power * digit for digit in (1, 2, 5, 10) if span / (power * digit) < _FULL_GRID)
        unit = shift.step or (unit / 10 if is_table else unit)
        low, high = multiples(shift, unit)
        size, most = high - low + 1, 100 if count == 1 else 21
        if size <= 41 or size**count <= _FULL_GRID:
            return cls(unit, low, high, (1,), shift.step is None)
        strides = [digit * 10**power for power in range(6) for digit in (1, 2, 5)]
        coarse = next(stride for stride in strides if size / stride <= most)
        finer = [s for s in strides[::-1] if s < coarse and not str(s).startswith("2")]
        return cls(unit, low, high, (coarse, *finer), shift.step is None)

    @property
    def coarse(self) -> np.ndarray:
        """The points at the first stride, with both ends."""
        stride = self.strides[0]
        inner = np.arange(-(-self.low // stride) * stride, self.high + 1, stride)
        return np.unique(np.concatenate([inner, [self.low, self.high]]))

    def sizes(self, points: np.ndarray) -> np.ndarray:
        """The shifts at `points`."""
        return np.round(points * float(self.unit), 11 - math.floor(math.log10(self.unit)))

    def points(self, sizes: np.ndarray) -> np.ndarray:
        """The inverse of `sizes`."""
        return np.round(sizes / self.unit).astype(np.int64)

    def at_end(self, sizes: np.ndarray) -> np.ndarray:
        """Which shifts lie on the edge of the range."""
        return np.isin(self.points(sizes), [self.low, self.high])


class Search:
    """Searchers that each belong to a fit, and move some of its shifts, each of a `column`."""

    def __init__(self, loglik: Loglik, lattice: Lattice, column: np.ndarray) -> None:
        self._loglik, self.lattice, self._column = loglik, lattice, column
        self._known: dict[bytes, float] = {}

    def values(self, owners: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The log-likelihood at `points` (searcher, candidate, shift). None is fitted twice."""
        labels = np.broadcast_to(owners[:, None, None], (*points.shape[:2], 1))
        rows = np.concatenate([labels, points], axis=2).reshape(-1, points.shape[2] + 1)
        rows = np.ascontiguousarray(rows, dtype=np.int64)
        keys = rows.view(f"V{rows.strides[0]}").ravel().tolist()
        new = {key: i for i, key in enumerate(keys) if key not in self._known}
        if new:
            chosen = rows[list(new.values())]
            found = self._loglik(chosen[:, 0], self.lattice.sizes(chosen[:, 1:]))
            self._known.update(zip(new, found.tolist(), strict=True))
        return np.reshape([self._known[key] for key in keys], points.shape[:2])

    def best(self, owners: np.ndarray, at: np.ndarray, movable: np.ndarray) -> np.ndarray:
        """The best point (searcher, shift) that each searcher finds from anywhere."""
        lattice, free = self.lattice, np.flatnonzero(movable.any(axis=0))
        if not len(free):
            return at
        at = np.where(movable, np.clip(at, lattice.low, lattice.high), at)
        if float(len(lattice.coarse)) ** len(free) <= _FULL_GRID:
            grid = np.zeros((len(lattice.coarse) ** len(free), at.shape[1]), dtype=np.int64)
            grid[:, free] = list(itertools.product(lattice.coarse, repeat=len(free)))
            at = self._choose(owners, np.where(movable[:, None], grid, at[:, None]))
        else:
            at = self._climb(owners, at, movable, lattice.strides[0], len(lattice.coarse))
        return self.refine(owners, at, movable, lattice.strides[1:])

    def refine(
        self, owners: np.ndarray, at: np.ndarray, movable: np.ndarray, strides: tuple[int, ...]
    ) -> np.ndarray:
        """The best point near `at`, by short moves at each of `strides` in turn."""
        if not movable.any():
            return at
        for stride in strides:
            at = self._climb(owners, at, movable, stride, 3)
        return at

    def _climb(
        self, owners: np.ndarray, at: np.ndarray, movable: np.ndarray, stride: int, reach: int
    ) -> np.ndarray:
        lines, others = (stride * moves for moves in self._moves(movable.sum(axis=0) > 0, reach))
        at, active = at.copy(), np.arange(len(at))
        while len(active):
            here, whose = at[active], owners[active]
            along = [self._choose(whose, self._moved(here, movable[active], m)) for m in lines]
            # Shifts seldom interact much, so the best of every line together is a good guess.
            together = here + sum(point - here for point in along)
            nearby = self._moved(here, movable[active], others)
            candidates = np.hstack([np.stack([here, together, *along], 1), nearby])
            at[active] = self._choose(whose, candidates)
            active = active[(at[active] != here).any(axis=1)]
        return at

    def _moves(self, free: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
        """Moves of each shift alone; then of a whole column's, and of each pair by one."""
        single = np.eye(len(free), dtype=np.int64)[free]
        lengths = np.arange(-reach, reach + 1)[:, None]
        others = [lengths * (free & (self._column == i)) for i in np.unique(self._column)]
        if len(single) <= _MOST_PAIRED:
            for a, b in itertools.combinations(single, 2):
                others.append(np.array([a + b, a - b, b - a, -a - b]))
        return lengths * single[:, None], np.concatenate(others)

    def _moved(self, at: np.ndarray, movable: np.ndarray, moves: np.ndarray) -> np.ndarray:
        inside = np.clip(at[:, None] + moves, self.lattice.low, self.lattice.high)
        return np.where(movable[:, None], inside, at[:, None])

    def _choose(self, owners: np.ndarray, points: np.ndarray) -> np.ndarray:
        distance = np.abs(points).sum(axis=2) / (self.lattice.high - self.lattice.low)
        scores = self.values(owners, points) - _TIE * distance
        return points[np.arange(len(points)), scores.argmax(axis=1)]
