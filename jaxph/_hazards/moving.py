"""Sums over rows and times, for a design that moves with time. One tile is in memory at once."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._coded.matrix import Matrix
from jaxph._formulas.in_time import Movement
from jaxph._formulas.moving import Moving, MovingDesign
from jaxph._inference.orthonormal import Whitening
from jaxph._inference.whiten import null_vectors, whitening
from jaxph._records import runs
from jaxph._solvers.shapes import Tensor

_PAIRS_AT_ONCE = 2**19
# Up to this many columns, a loop that XLA fuses beats a matrix product.
_FEW_COLUMNS = 3


def whitening_in_time(
    x: Matrix, weight: np.ndarray, present: np.ndarray, design: MovingDesign | None
) -> tuple[Whitening, np.ndarray]:
    """The whitening and the null vectors of `x`. Columns that stand still mix in none that move.

    One time for each row cannot show that a moving column is aliased, so that is left to the fit.
    """
    if design is None:
        found = whitening(x, weight, present)
        return found, null_vectors(x, weight, present, found)
    moves = np.isin(np.arange(x.shape[1]), design.movement.positions)
    order = np.argsort(moves, kind="stable")
    back, x = np.argsort(order), x if (np.diff(order) == 1).all() else x[:, order]
    found = whitening(x, weight, present[:, order])
    unsure = (present & moves)[:, order] & ~found.free
    null = null_vectors(x, weight, present[:, order] & ~unsure, found)
    transform = found.transform
    if unsure.any():
        sizes = np.abs(np.asarray(x)).max(axis=-1)
        transform = transform + np.eye(len(order)) * (unsure / np.where(sizes, sizes, 1))[:, None]
    return Whitening(transform[:, back][:, :, back], (found.free | unsure)[:, back]), null[:, back]


def mixing_of(transform: np.ndarray, movement: Movement) -> np.ndarray:
    """The part (fit, moving column, moving column) of a whitening that time acts through."""
    positions = list(movement.positions)
    return transform[:, positions][:, :, positions]


class Tile(NamedTuple):
    """Some rows at some times, in whitened columns."""

    still: Array  # (column, row), with 0 for the moving ones
    moving: Array  # (moving column, time, row)
    places: np.ndarray  # (moving column, column): 1 where each belongs

    @classmethod
    def of(
        cls, movement: Movement, x: Any, rows: Moving, mixing: Tensor, times: Tensor, here: Array
    ) -> "Tile":
        """Where a row is not `here` (time, row), its terms may have no value, and are not used."""
        x, places = jnp.asarray(x), np.eye(len(x))[list(movement.positions)]
        # The barrier stops XLA from computing a function of time alone again for every row.
        values = lax.optimization_barrier(movement.values(jnp, rows.inputs, times[:, None]))
        change = jnp.where(here, rows.scale[:, None] * values - rows.held[:, None], 0.0)
        moving = x[np.array(movement.positions), None] + _mixed(mixing.T, change)
        return cls(x * (1 - places.sum(axis=0))[:, None], moving, places)

    def predictors(self, coefficients: Array) -> Array:
        """The linear predictors (cause, time, row)."""
        own = _mixed(coefficients @ self.places.T, self.moving)
        return (coefficients @ self.still)[:, None] + own

    def sums(self, values: Array) -> Array:
        """The sum over rows of `values` (cause, time, row) x design: (cause, time, column)."""
        own = (values[:, None] * self.moving).sum(axis=-1)
        return values @ self.still.T + own.mT @ self.places

    def by_row(self, values: Array) -> Array:
        """The same before it is summed: (row, time, cause, column)."""
        design = self.still.T[:, None] + self.moving.T @ self.places
        return values.T[..., None] * design[:, :, None]

    def squares(self, values: Array) -> Array:
        """The sum over rows and times of `values` x design x design: (cause, column, column)."""
        scaled, count = values[:, None] * self.moving, len(self.places)
        left = jnp.concatenate([values.sum(axis=1)[:, None] * self.still, scaled.sum(axis=2)], 1)
        still, mixed = jnp.split(left @ self.still.T, [len(self.still)], axis=1)
        if count <= _FEW_COLUMNS:
            own = (scaled[:, :, None] * self.moving).sum(axis=(-2, -1))
        else:
            own = scaled.reshape(len(values), count, -1) @ self.moving.reshape(count, -1).T
        mixed = self.places.T @ mixed
        return still + mixed + mixed.mT + self.places.T @ own @ self.places


def _mixed(matrix: Tensor, columns: Array) -> Array:
    if len(columns) > _FEW_COLUMNS:
        return jnp.tensordot(matrix, columns, 1)
    parts = [matrix[:, j, None, None] * column for j, column in enumerate(columns)]
    return sum(parts[1:], parts[0])


def log_risks(
    movement: Movement, coefficients: Array, x: Tensor, moving: Moving, times: Tensor
) -> Array:
    """One subject's linear predictors (cause, time), NaN where a term has no value."""
    values = moving.scale[:, None] * movement.values(jnp, moving.inputs, times)
    known = jnp.isfinite(values).all(axis=0)
    change = jnp.where(known, values - moving.held[:, None], 0.0)
    found = (coefficients @ x)[:, None] + coefficients[:, np.array(movement.positions)] @ change
    return jnp.where(known, found, jnp.nan)


def pairs(first: np.ndarray, last: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Every row with each of its steps from `first` to `last`, some rows at a time."""
    counts = np.maximum(last - first + 1, 0)
    cuts = np.flatnonzero(np.diff(np.cumsum(counts) // _PAIRS_AT_ONCE)) + 1
    for rows in np.split(np.arange(len(counts)), cuts):
        run, passed = runs(counts[rows])
        yield rows[run], first[rows][run] + passed
