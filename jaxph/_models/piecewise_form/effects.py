"""How the causes share their coefficients, and the solver's coordinates for them.

The design has the constant as its first column and is whitened. Each cause's coefficients on it
are `map[cause] @ theta`; the baseline absorbs one constant, or one for each cause.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Effects:
    """The terms beside the baseline, for `width` columns of the design."""

    n_causes: int
    width: int
    baseline: str = "separate"
    shared: bool = False

    @property
    def n_baselines(self) -> int:
        """How many baselines each stratum has."""
        return self.n_causes if self.baseline == "separate" else 1

    @cached_property
    def slots(self) -> np.ndarray:
        """Each term's cause (-1 for all) and column, as two rows."""
        slots = []
        for cause in range(self.n_causes):
            slots += [(cause, 0)] * (cause > 0 and self.baseline == "proportional")
            slots += [] if self.shared else [(cause, j) for j in range(1, self.width)]
        slots += [(-1, j) for j in range(1, self.width)] if self.shared else []
        return np.array(slots, dtype=int).reshape(-1, 2).T

    def __len__(self) -> int:
        return self.slots.shape[1]

    def names(self, prefixes: Sequence[str], columns: Sequence[str]) -> list[str]:
        """The terms' names, from a prefix for each cause and a name for each column."""
        return [("" if c < 0 else prefixes[c]) + columns[j] for c, j in self.slots.T.tolist()]

    def select(self, columns: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Which terms (fit, term) belong to the `columns` and the `active` causes of each fit."""
        cause, column = self.slots
        is_reference = (column == 0) & (cause == active.argmax(axis=1)[:, None])
        return columns[:, column] & (active[:, cause] | (cause < 0)) & ~is_reference

    def alias_order(self) -> np.ndarray:
        """Later columns give way first, and the first cause's before the others'."""
        return np.lexsort((-self.slots[1], self.slots[0]))

    def map(self, transform: np.ndarray, active: np.ndarray) -> np.ndarray:
        """The whitened coefficients' derivatives by theta: (fit, cause, column, term)."""
        cause, column = self.slots
        mine = (cause == np.arange(self.n_causes)[:, None]) | (cause < 0)
        plain = (mine[:, None] & (column == np.arange(self.width)[:, None]))[None].astype(float)
        if self.baseline != "equal" or self.shared:
            return plain
        # Whitening centres the columns, which would give each cause a constant of its own.
        constants = (transform[:, None, :1] @ plain)[:, :, 0]
        tied = np.repeat(plain, len(transform), axis=0)
        tied[:, :, 0] = (_of_reference(constants, active) - constants) / transform[:, :1, :1]
        return tied

    def slopes(self, transform: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives by theta of the constant that each baseline absorbs, and of the terms."""
        raw = transform[:, None] @ self.map(transform, active)
        cause, column = self.slots
        reference = _of_reference(raw[:, :, 0], active)
        absorbed = raw[:, :, 0] if self.baseline == "separate" else reference
        return absorbed, raw[:, cause, column] - (column == 0)[:, None] * reference


def _of_reference(values: np.ndarray, active: np.ndarray) -> np.ndarray:
    """`values` (fit, cause, term) for each fit's first cause that has events."""
    return np.take_along_axis(values, active.argmax(axis=1)[:, None, None], axis=1)
