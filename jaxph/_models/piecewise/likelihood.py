"""The piecewise likelihood with its baseline eliminated.

Given the coefficients, a cell's best hazard is its events over its risk-weighted exposure. So
Newton works on the coefficients alone, and strata and intervals cost almost nothing.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._coded.cells import Codes, Cross, Layout, Tables
from jaxph._observed.exposure import Located
from jaxph._solvers.kernel import Eliminated, Kernel, Quadratic, Sweep, add_at, take_at, weighted
from jaxph._solvers.shapes import CODED_CHUNK, Tensor
from jaxph.likelihoods.counts import poisson_kernel
from jaxph.likelihoods.piecewise import record_loglik

Shape = tuple[int, int, int]


class CellRows(NamedTuple):
    weight: Tensor
    x: Any  # (column, row), whitened; or `Codes`, whose columns are cells
    events: Tensor  # (cause, row)
    at: Located
    state: Any = None  # where the kernel has `origins`


class Baselines(NamedTuple):
    """What the rows of a fit share."""

    map: Tensor  # (cause, column, k): from theta to the coefficients
    offset: Tensor  # (cause,)
    widths: Tensor  # (interval,)
    # From `prepare`: the events (baseline, cell), their slope by theta, and their log exposure.
    sums: tuple[Array, ...] = ()


def predictors(theta: Array, rows: CellRows, shared: Baselines) -> Array:
    """The linear predictor (cause, row). A cause that the fit lacks has an offset of -inf."""
    return (shared.map @ theta) @ rows.x + shared.offset[:, None]


@dataclass(frozen=True)
class Eliminating(Kernel[CellRows, Baselines]):
    """For located records, or with `is_table` for rows whose exit time is all in one cell."""

    n_baselines: int
    n_strata: int
    is_table: bool
    # For transitions, the state that each cause leaves. Only rows in that state are at risk of it.
    origins: tuple[int, ...] = field(default=(), kw_only=True)

    needs_no_tuning = True

    def predictors(self, theta: Array, rows: CellRows, shared: Baselines) -> Array:
        return predictors(theta, rows, shared)

    def loglik(self, params: Array, rows: CellRows, shared: Baselines) -> Array:
        widths = shared.widths
        count = self.n_baselines * self.n_strata * len(widths)
        tables = params[:count].reshape(self.n_baselines, self.n_strata, -1)
        exit, *entry = rows.at.moments
        total = jnp.zeros(len(rows.weight))
        for cause, predictor in enumerate(self._log_risks(params[count:], rows, shared)):
            table, events = tables[cause % self.n_baselines], rows.events[cause]
            if self.is_table:
                log_mean = table.ravel()[exit[0]] + predictor + jnp.log(exit[1])
                total += poisson_kernel(jnp.maximum(log_mean, -1e300), events)
            else:
                total += record_loglik(table, jnp.asarray(widths), predictor, events, exit, *entry)
        return total

    def prepare(self, shared: Baselines, sweep: Sweep, tilt: Tensor | None = None) -> Baselines:
        n_causes, width, _ = shared.map.shape

        def add(rows: CellRows, totals: tuple[Array, ...]) -> tuple[Array, ...]:
            events = rows.events * rows.weight
            offsets = jnp.zeros(())
            if self.is_table:
                offsets = weighted(jnp.log(rows.at.exit_time), events.sum(axis=0)).sum()
            by_cell = self._count(totals[0], rows.at.exit_cell, events)
            return by_cell, totals[1] + self._sums(events, rows), totals[2] + offsets

        n_cells = self.n_strata * len(shared.widths)
        zeros = jnp.zeros((n_cells, n_causes)), jnp.zeros((n_causes, width)), jnp.zeros(())
        by_cell, moments, offsets = sweep(add, zeros)
        events = self._by_baseline(by_cell.T)
        events = events if tilt is None else events + tilt.reshape(events.shape)
        return shared._replace(sums=(events, jnp.einsum("cp,cpk->k", moments, shared.map), offsets))

    def quadratic(self, theta: Array, shared: Baselines, sweep: Sweep) -> Quadratic:
        (events, event_slope, offsets), mapping = shared.sums, shared.map
        moments = self._risk_moments(theta, shared, sweep)
        exposure = self._by_baseline(moments[..., 0])
        hazard = events / jnp.where(events == 0, 1.0, exposure)
        means = self._by_baseline(moments @ mapping) / exposure[..., None]
        means = jnp.where(exposure[..., None] > 0, means, 0.0).reshape(events.size, len(theta))
        counts, log_hazard = events.ravel(), jnp.log(hazard).ravel()

        gross, scale = self._gross_information(theta, hazard, shared, sweep)
        linear, logs = event_slope @ theta, weighted(log_hazard, counts)
        return Quadratic(
            value=linear + logs.sum() - counts.sum() + offsets,
            gradient=event_slope - counts @ means,
            information=gross - (means.T * counts) @ means,
            magnitude=jnp.abs(linear) + jnp.abs(logs).sum() + counts.sum(),
            scale=scale,
            eliminated=Eliminated(log_hazard, jnp.where(counts > 0, 1 / counts, 0.0), -means),
        )

    def _gross_information(
        self, theta: Array, hazard: Array, shared: Baselines, sweep: Sweep
    ) -> tuple[Array, Array]:
        """The information if the baseline were known, and its diagonal before cancellation."""
        squares = sweep(lambda rows: self._expected_squares(theta, hazard, rows, shared))
        gross = (shared.map.mT @ squares @ shared.map).sum(axis=0)
        return gross, jnp.abs(gross.diagonal())

    def _log_risks(self, theta: Array, rows: CellRows, shared: Baselines) -> Array:
        found = self.predictors(theta, rows, shared)
        if not self.origins:
            return found
        return jnp.where(jnp.array(self.origins)[:, None] == rows.state, found, -jnp.inf)

    def _risks(self, theta: Array, rows: CellRows, shared: Baselines) -> Array:
        return weighted(jnp.exp(self._log_risks(theta, rows, shared)), rows.weight)

    def _sums(self, values: Tensor, rows: CellRows) -> Array:
        return jnp.matmul(values, rows.x.T)

    def _count(self, totals: Array, cell: Tensor, events: Tensor) -> Array:
        return add_at(totals, cell, events.T)

    def _by_baseline(self, by_cause: Array) -> Array:
        return by_cause if self.n_baselines > 1 else by_cause.sum(axis=0, keepdims=True)

    def _risk_moments(self, theta: Array, shared: Baselines, sweep: Sweep) -> Array:
        """The sum of risk x exposure x design: (cause, cell, column)."""
        (n_causes, width, _), widths = shared.map.shape, shared.widths
        n_cells, n_kinds = self.n_strata * len(widths), 1 if self.is_table else 2
        totals = self._by_cell(theta, shared, sweep, (n_cells, n_kinds * n_causes, width))
        totals = totals.reshape(self.n_strata, len(widths), n_kinds, n_causes, width)
        moments = totals[:, :, 0]
        if not self.is_table:
            # Those who leave in a later interval are exposed for the whole of this one.
            leaving = jnp.pad(totals[:, 1:, 1], ((0, 0), (0, 1), (0, 0), (0, 0)))
            moments += lax.cumsum(leaving, 1, reverse=True) * widths[:, None, None]
        return moments.reshape(n_cells, n_causes, width).swapaxes(0, 1)

    def _by_cell(self, theta: Array, shared: Baselines, sweep: Sweep, shape: Shape) -> Array:
        """The sum of `_leaving` x design, with the given shape."""

        def add(rows: CellRows, totals: Array) -> Array:
            # Stored by row, the factors are read in order as their products are added.
            x = lax.optimization_barrier(rows.x.T)
            for cell, kinds in self._leaving(theta, rows, shared):
                values = lax.optimization_barrier(kinds.T)[:, :, None] * x[:, None]
                totals = add_at(totals, cell, values)
            return totals

        return sweep(add, jnp.zeros(shape))

    def _leaving(self, theta: Array, rows: CellRows, shared: Baselines) -> list[tuple[Any, Array]]:
        """Each moment's cell, with risk x time and then risk (kind and cause, row), signed."""
        risk, n_kinds = self._risks(theta, rows, shared), 1 if self.is_table else 2
        return [
            (cell, sign * jnp.concatenate([risk * time, risk][:n_kinds]))
            for (cell, time), sign in zip(rows.at.moments, (1.0, -1.0), strict=False)
        ]

    def _expected_squares(
        self, theta: Array, hazard: Array, rows: CellRows, shared: Baselines
    ) -> Array:
        """The sum of expected events x design x design: (cause, column, column)."""
        expected = self._risks(theta, rows, shared) * self._cumulative(hazard, rows, shared.widths)
        scaled = (expected[:, None] * rows.x).reshape(-1, len(rows.weight))
        return (scaled @ rows.x.T).reshape(len(expected), len(rows.x), -1)

    def _cumulative(self, hazard: Array, rows: CellRows, widths: Tensor) -> Array:
        """Each row's cumulative baseline hazard (baseline, row)."""
        partial = take_at(hazard, rows.at.exit_cell) * rows.at.exit_time
        if self.is_table:
            return partial
        steps = hazard.reshape(len(hazard), -1, len(widths)) * widths
        before = jnp.pad(lax.cumsum(steps, 2)[..., :-1], ((0, 0), (0, 0), (1, 0)))
        before = before.reshape(hazard.shape)
        passed = take_at(before, rows.at.exit_cell)
        for cell, time in rows.at.moments[1:]:
            passed, partial = passed - take_at(before, cell), partial - take_at(hazard, cell) * time
        return passed + partial


@dataclass(frozen=True)
class Coded(Eliminating):
    """For a design whose factors stay as codes. Its sums are cross-tables."""

    layout: Layout

    needs_no_tuning = False
    chunk = CODED_CHUNK

    def predictors(self, theta: Array, rows: CellRows, shared: Baselines) -> Array:
        return self.layout.combine(shared.map @ theta, rows.x) + shared.offset[:, None]

    def _sums(self, values: Tensor, rows: CellRows) -> Array:
        cross = Cross(Layout(len(values)), self.layout)
        totals = cross.add(cross.zeros(jnp), jnp.ones((1, values.shape[1])), Codes(values), rows.x)
        return cross.products(totals, jnp)[0]

    def _by_cell(self, theta: Array, shared: Baselines, sweep: Sweep, shape: Shape) -> Array:
        cross = Cross(Layout(0, ((shape[0],),)), self.layout, shape[1])

        def add(rows: CellRows, totals: Tables) -> Tables:
            for cell, kinds in self._leaving(theta, rows, shared):
                cells = Codes(jnp.zeros((0, len(cell))), (cell,), (None,))
                totals = cross.add(totals, kinds, cells, rows.x)
            return totals

        return cross.products(sweep(add, cross.zeros(jnp)), jnp).swapaxes(0, 1)

    def _gross_information(
        self, theta: Array, hazard: Array, shared: Baselines, sweep: Sweep
    ) -> tuple[Array, Array]:
        cross, mapping = Cross(self.layout, None, len(shared.map)), shared.map

        def add(rows: CellRows, totals: Tables) -> Tables:
            cumulative = self._cumulative(hazard, rows, shared.widths)
            return cross.add(totals, self._risks(theta, rows, shared) * cumulative, rows.x)

        squares = cross.products(sweep(add, cross.zeros(jnp)), jnp)
        scale = jnp.einsum("cqq,cqk->k", squares, mapping**2)
        return (mapping.mT @ squares @ mapping).sum(axis=0), scale


@dataclass(frozen=True)
class SharedRows(Eliminating):
    """For many fits that differ only in their weights or events, with few cells and columns.

    The products of exposure and design are then the same for all, and each sum over the rows is
    one matrix product for the whole batch.
    """

    shares_products = True

    def _count(self, totals: Array, cell: Tensor, events: Tensor) -> Array:
        return totals + (events @ (cell[:, None] == jnp.arange(len(totals))).astype(float)).T

    def _risk_moments(self, theta: Array, shared: Baselines, sweep: Sweep) -> Array:
        def chunk(rows: CellRows) -> Array:
            products = self._exposure(rows, shared)[:, None] * rows.x
            return jnp.einsum("cn,lpn->clp", self._risks(theta, rows, shared), products)

        return sweep(chunk)

    def _expected_squares(
        self, theta: Array, hazard: Array, rows: CellRows, shared: Baselines
    ) -> Array:
        expected = self._risks(theta, rows, shared) * (hazard @ self._exposure(rows, shared))
        return jnp.einsum("cn,pqn->cpq", expected, rows.x[:, None] * rows.x)

    def _exposure(self, rows: CellRows, shared: Baselines) -> Array:
        if not self.is_table:
            return exposure_in_cells(rows, shared.widths, self.n_strata)
        cell = jnp.arange(self.n_strata * len(shared.widths))[:, None]
        return jnp.where(cell == rows.at.exit_cell, rows.at.exit_time, 0.0)


@dataclass(frozen=True)
class Spread(Kernel[CellRows, Baselines]):
    """For a table whose shifted rows lie across several intervals.

    A row's rate is then the mean of the baseline over its span. The baseline no longer has a closed
    form, so theta is the log hazards, then the coefficients.
    """

    n_baselines: int
    n_strata: int

    most_at_once = 4

    def loglik(self, params: Array, rows: CellRows, shared: Baselines) -> Array:
        return poisson_kernel(self._log_means(params, rows, shared)[0], rows.events).sum(axis=0)

    def quadratic(self, theta: Array, shared: Baselines, sweep: Sweep) -> Quadratic:
        mapping = shared.map
        owner = np.eye(self.n_baselines)[np.arange(len(mapping)) % self.n_baselines]

        def chunk(rows: CellRows) -> tuple[Array, ...]:
            log_mean, shares = self._log_means(theta, rows, shared)
            mean = weighted(jnp.exp(log_mean), rows.weight)
            events = rows.events * rows.weight
            terms = weighted(poisson_kernel(log_mean, rows.events), rows.weight)
            x, excess = rows.x, events - mean
            by_cell = (shares * (owner.T @ excess)[:, None]).sum(axis=2).ravel()
            within = (shares * (owner.T @ events)[:, None]) @ shares.mT
            within = jnp.eye(self.n_baselines)[:, None, :, None] * within[:, :, None]
            within = within.reshape(len(by_cell), -1) - jnp.diag(by_cell)
            scaled = mean[:, None] * x
            mixed = jnp.einsum("cb,clk->blk", owner, (shares @ scaled.mT) @ mapping)
            mixed = mixed.reshape(len(by_cell), mapping.shape[2])
            between = (mapping.mT @ (scaled @ x.T) @ mapping).sum(axis=0)
            gradient = jnp.concatenate([by_cell, jnp.einsum("cp,cpk->k", excess @ x.T, mapping)])
            information = jnp.block([[within, mixed], [mixed.T, between]])
            return terms.sum(), gradient, information, jnp.abs(terms).sum()

        return Quadratic.dense(*sweep(chunk))

    def _log_means(self, params: Array, rows: CellRows, shared: Baselines) -> tuple[Array, Array]:
        """Each row's log mean (cause, row), and each cell's share of it (baseline, cell, row)."""
        times = exposure_in_cells(rows, shared.widths, self.n_strata)
        count = self.n_baselines * len(times)
        parts = jnp.exp(params[:count]).reshape(self.n_baselines, -1, 1) * times
        total = jnp.maximum(parts.sum(axis=1), 1e-300)
        log_mean = jnp.log(total) + jnp.log(jnp.asarray(rows.at.density))
        return log_mean + predictors(params[count:], rows, shared), parts / total[:, None]


def exposure_in_cells(rows: CellRows, widths: Tensor, n_strata: int) -> Array:
    """The time (cell, row) that located rows spend in every cell."""
    cell, last = jnp.arange(n_strata * len(widths))[:, None], rows.at.exit_cell
    first, spent = [*rows.at.moments, (last - last % len(widths), 0.0)][1]
    times = jnp.where(cell == last, rows.at.exit_time, jnp.tile(widths, n_strata)[:, None])
    times -= jnp.where(cell == first, spent, 0.0)
    return jnp.where((cell >= first) & (cell <= last), times, 0.0)
