"""The piecewise likelihood of records whose design moves with time, which are never split."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxph._formulas.in_time import Movement
from jaxph._formulas.moving import Moving
from jaxph._hazards.moving import Tile
from jaxph._models.piecewise.likelihood import Eliminating
from jaxph._observed.exposure import Located
from jaxph._solvers.kernel import Sweep, weighted
from jaxph._solvers.shapes import Tensor


class MovingRows(NamedTuple):
    """`CellRows`, whose design is that of each record's last interval."""

    weight: Tensor
    x: Tensor
    events: Tensor
    at: Located
    moving: Moving


class MovingBaselines(NamedTuple):
    """`Baselines`, with what time() is in each interval."""

    map: Tensor
    offset: Tensor
    widths: Tensor
    times: Tensor
    mixing: Tensor
    sums: tuple[Array, ...] = ()


@dataclass(frozen=True)
class InTime(Eliminating):
    movement: Movement

    needs_no_tuning = False
    most_at_once = 16

    def loglik(self, params: Array, rows: Any, shared: Any) -> Array:
        count = self.n_baselines * self.n_strata * len(shared.widths)
        logs, theta = params[:count].reshape(self.n_baselines, -1), params[count:]
        at_exit = logs[:, rows.at.exit_cell] + self.predictors(theta, rows, shared)
        risks = self._tile(theta, rows, shared)[1]
        expected = risks * self._by_interval(jnp.exp(logs), rows, shared)
        return weighted(at_exit, rows.events).sum(axis=0) - expected.sum(axis=(0, 1))

    def _risk_moments(self, theta: Array, shared: Any, sweep: Sweep) -> Array:
        (n_causes, width, _), count = shared.map.shape, len(shared.widths)

        def add(rows: MovingRows, totals: Array) -> Array:
            tile, risks = self._tile(theta, rows, shared)
            if self.n_strata == 1:
                return totals + tile.sums(risks * rows.weight).swapaxes(0, 1)
            return totals.at[rows.at.exit_cell // count].add(tile.by_row(risks * rows.weight))

        totals = sweep(add, jnp.zeros((self.n_strata, count, n_causes, width)))
        return totals.reshape(-1, n_causes, width).swapaxes(0, 1)

    def _expected_squares(self, theta: Array, hazard: Array, rows: Any, shared: Any) -> Array:
        tile, risks = self._tile(theta, rows, shared)
        return tile.squares(risks * rows.weight * self._by_interval(hazard, rows, shared))

    def _by_interval(self, hazard: Array, rows: MovingRows, shared: MovingBaselines) -> Array:
        """The hazards (baseline, interval, row) of each row's stratum."""
        table = hazard.reshape(self.n_baselines, self.n_strata, -1).mT
        return table if self.n_strata == 1 else table[..., rows.at.exit_cell // len(shared.widths)]

    def _tile(self, theta: Array, rows: MovingRows, shared: MovingBaselines) -> tuple[Tile, Array]:
        """The design in every interval, and risk x exposure (cause, interval, row)."""
        step, times = jnp.arange(len(shared.widths), dtype=jnp.int32)[:, None], jnp.zeros(())
        for (cell, time), sign in zip(rows.at.moments, (1, -1), strict=False):
            own = cell % len(shared.widths)
            times += sign * jnp.where(step < own, shared.widths[:, None], (step == own) * time)
        here = (times > 0) & (rows.weight > 0)
        tile = Tile.of(self.movement, rows.x, rows.moving, shared.mixing, shared.times, here)
        risks = jnp.exp(
            tile.predictors(jnp.matmul(shared.map, theta)) + shared.offset[:, None, None]
        )
        return tile, jnp.where(here, risks * times, 0.0)
