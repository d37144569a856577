"""The likelihood of very many spells, each of which does the work of its own state's exits only."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._models.piecewise.likelihood import Baselines, CellRows, Eliminating, Shape
from jaxph._solvers.kernel import Sweep, weighted

# A product over this many rows stays in the cache, and on one core.
_ROWS_IN_A_PRODUCT = 256


@dataclass(frozen=True)
class ByExit(Eliminating):
    """Risks are by exit: a transition's place among those that leave its state.

    Each state has cells of its own, as a stratum does, so that the states can share the exits.
    """

    @property
    def _exits(self) -> np.ndarray:
        return np.array([self.origins[:i].count(state) for i, state in enumerate(self.origins)])

    @property
    def _sizes(self) -> tuple[int, int]:
        """The most exits that a state has, and the states."""
        return int(self._exits.max()) + 1, max(self.origins) + 1

    def _risks(self, theta: Array, rows: CellRows, shared: Baselines) -> Array:
        found = self._log_risks(theta, rows, shared)
        exits = (np.flatnonzero(self._exits == i) for i in range(self._sizes[0]))
        by_exit = jnp.stack([reduce(jnp.maximum, [found[c] for c in causes]) for causes in exits])
        return weighted(jnp.exp(by_exit), rows.weight)

    def _in_own_cells(self, rows: CellRows, shared: Baselines) -> CellRows:
        at, n_cells = rows.at, self.n_strata * len(shared.widths)
        first: Any = jnp.minimum(rows.state, max(self.origins)) * n_cells
        entry = None if at.entry_cell is None else at.entry_cell + first
        return rows._replace(at=at._replace(exit_cell=at.exit_cell + first, entry_cell=entry))

    def _leaving(self, theta: Array, rows: CellRows, shared: Baselines) -> list[tuple[Any, Array]]:
        return super()._leaving(theta, self._in_own_cells(rows, shared), shared)

    def _by_cell(self, theta: Array, shared: Baselines, sweep: Sweep, shape: Shape) -> Array:
        (n_cells, _, width), (n_exits, n_states) = shape, self._sizes
        own = n_states * n_cells, shape[1] // len(self.origins) * n_exits, width
        totals = super()._by_cell(theta, shared, sweep, own)
        totals = totals.reshape(n_states, n_cells, -1, n_exits, width)
        return jnp.moveaxis(totals[np.array(self.origins), :, :, self._exits], 0, 2).reshape(shape)

    def _expected_squares(
        self, theta: Array, hazard: Array, rows: CellRows, shared: Baselines
    ) -> Array:
        origins, exits = np.array(self.origins), self._exits
        hazard = jnp.zeros((*self._sizes, hazard.shape[1])).at[exits, origins].set(hazard)
        rows = self._in_own_cells(rows, shared)
        cumulative = self._cumulative(hazard.reshape(len(hazard), -1), rows, shared.widths)
        expected = lax.optimization_barrier(self._risks(theta, rows, shared) * cumulative)
        expected = jnp.where(origins[:, None] == rows.state, expected[exits], 0.0)
        size, width = math.gcd(len(rows.weight), _ROWS_IN_A_PRODUCT), len(rows.x)

        def add(i: Array, total: Array) -> Array:
            mean, x = (lax.dynamic_slice_in_dim(v, i * size, size, 1) for v in (expected, rows.x))
            return total + (mean[:, None] * x).reshape(-1, size) @ x.T

        total = jnp.zeros((len(origins) * width, width))
        return lax.fori_loop(0, len(rows.weight) // size, add, total).reshape(-1, width, width)
