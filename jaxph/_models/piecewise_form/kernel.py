"""The piecewise likelihood with its baseline eliminated.

Given the coefficients, a cell's best hazard is its events over its risk-weighted exposure. So
Newton works on the coefficients alone, and strata and intervals cost almost nothing.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from jaxph._solvers.kernel import Eliminated, Kernel, Quadratic, Sweep, weighted
from jaxph._solvers.shapes import Arrays
from jaxph.likelihoods.counts import poisson_kernel
from jaxph.likelihoods.piecewise import record_loglik


def predictors(theta: Array, rows: Arrays, shared: Arrays) -> Array:
    """The linear predictor (cause, row). A cause that the fit lacks has an offset of -inf."""
    return (shared["map"] @ theta) @ rows["x"] + shared["offset"][:, None]


@dataclass(frozen=True)
class Eliminating(Kernel):
    """For located records, or with `is_table` for rows whose "exit_time" is all in one cell."""

    n_baselines: int
    n_strata: int
    is_table: bool

    needs_no_tuning = True

    def loglik(self, params: Array, rows: Arrays, shared: Arrays) -> Array:
        widths = shared["widths"]
        count = self.n_baselines * self.n_strata * len(widths)
        tables = params[:count].reshape(self.n_baselines, self.n_strata, -1)
        exit = rows["exit_cell"], rows["exit_time"]
        entry = (rows["entry_cell"], rows["entry_time"]) if "entry_cell" in rows else None
        total = jnp.zeros(len(rows["weight"]))
        for cause, predictor in enumerate(predictors(params[count:], rows, shared)):
            table, events = tables[cause % self.n_baselines], rows["events"][cause]
            if self.is_table:
                log_mean = table.ravel()[exit[0]] + predictor + jnp.log(exit[1])
                total += poisson_kernel(jnp.maximum(log_mean, -1e300), events)
            else:
                total += record_loglik(table, widths, predictor, events, exit, entry)
        return total

    def prepare(self, shared: Arrays, sweep: Sweep) -> Arrays:
        n_causes, width, _ = shared["map"].shape

        def add(rows: Arrays, totals: tuple[Array, ...]) -> tuple[Array, ...]:
            events = rows["events"] * rows["weight"]
            offsets = jnp.zeros(())
            if self.is_table:
                offsets = weighted(jnp.log(rows["exit_time"]), events.sum(axis=0)).sum()
            by_cell = self._count(totals[0], rows["exit_cell"], events)
            return by_cell, totals[1] + events @ rows["x"].T, totals[2] + offsets

        n_cells = self.n_strata * len(shared["widths"])
        zeros = jnp.zeros((n_cells, n_causes)), jnp.zeros((n_causes, width)), jnp.zeros(())
        by_cell, moments, offsets = sweep(add, zeros)
        events = self._by_baseline(by_cell.T)
        return {
            **shared,
            "events": events + shared["tilt"].reshape(events.shape) if "tilt" in shared else events,
            "event_slope": jnp.einsum("cp,cpk->k", moments, shared["map"]),
            "offsets": offsets,
        }

    def quadratic(self, theta: Array, shared: Arrays, sweep: Sweep) -> Quadratic:
        events, mapping = shared["events"], shared["map"]
        moments = self._risk_moments(theta, shared, sweep)
        exposure = jnp.where(events == 0, 1.0, self._by_baseline(moments[..., 0]))
        hazard = events / exposure
        means = self._by_baseline(moments @ mapping) / exposure[..., None]
        means = jnp.where(events[..., None] == 0, 0.0, means).reshape(events.size, len(theta))
        counts, log_hazard = events.ravel(), jnp.log(hazard).ravel()

        squares = sweep(lambda rows: self._expected_squares(theta, hazard, rows, shared))
        gross = (mapping.mT @ squares @ mapping).sum(axis=0)
        linear, logs = shared["event_slope"] @ theta, weighted(log_hazard, counts)
        return Quadratic(
            value=linear + logs.sum() - counts.sum() + shared["offsets"],
            gradient=shared["event_slope"] - counts @ means,
            information=gross - (means.T * counts) @ means,
            magnitude=jnp.abs(linear) + jnp.abs(logs).sum() + counts.sum(),
            scale=jnp.abs(gross.diagonal()),
            eliminated=Eliminated(log_hazard, jnp.where(counts > 0, 1 / counts, 0.0), -means),
        )

    def _count(self, totals: Array, cell: Array, events: Array) -> Array:
        return _add_at(totals, cell, events.T)

    def _by_baseline(self, by_cause: Array) -> Array:
        return by_cause if self.n_baselines > 1 else by_cause.sum(axis=0, keepdims=True)

    def _risk_moments(self, theta: Array, shared: Arrays, sweep: Sweep) -> Array:
        """The sum of risk x exposure x design: (cause, cell, column)."""
        n_causes, width, _ = shared["map"].shape
        widths = shared["widths"]
        n_cells, n_kinds = self.n_strata * len(widths), 1 if self.is_table else 2

        def add(rows: Arrays, totals: Array) -> Array:
            risk = _risks(theta, rows, shared)
            # Stored by row, the factors are read in order as their products are added.
            x = lax.optimization_barrier(rows["x"].T)
            for moment, sign in (("exit", 1.0), ("entry", -1.0)):
                if f"{moment}_cell" in rows:
                    kinds = sign * jnp.concatenate([risk * rows[f"{moment}_time"], risk][:n_kinds])
                    values = lax.optimization_barrier(kinds.T)[:, :, None] * x[:, None]
                    totals = _add_at(totals, rows[f"{moment}_cell"], values)
            return totals

        totals = sweep(add, jnp.zeros((n_cells, n_kinds * n_causes, width)))
        totals = totals.reshape(self.n_strata, len(widths), n_kinds, n_causes, width)
        moments = totals[:, :, 0]
        if not self.is_table:
            # Those who leave in a later interval are exposed for the whole of this one.
            leaving = jnp.pad(totals[:, 1:, 1], ((0, 0), (0, 1), (0, 0), (0, 0)))
            moments += lax.cumsum(leaving, 1, reverse=True) * widths[:, None, None]
        return moments.reshape(n_cells, n_causes, width).swapaxes(0, 1)

    def _expected_squares(self, theta: Array, hazard: Array, rows: Arrays, shared: Arrays) -> Array:
        """The sum of expected events x design x design: (cause, column, column)."""
        expected = _risks(theta, rows, shared) * self._cumulative(hazard, rows, shared["widths"])
        scaled = (expected[:, None] * rows["x"]).reshape(-1, len(rows["weight"]))
        return (scaled @ rows["x"].T).reshape(len(expected), len(rows["x"]), -1)

    def _cumulative(self, hazard: Array, rows: Arrays, widths: Array) -> Array:
        """Each row's cumulative baseline hazard (baseline, row)."""
        partial = _take(hazard, rows["exit_cell"]) * rows["exit_time"]
        if self.is_table:
            return partial
        steps = hazard.reshape(self.n_baselines, self.n_strata, -1) * widths
        before = jnp.pad(lax.cumsum(steps, 2)[..., :-1], ((0, 0), (0, 0), (1, 0)))
        before = before.reshape(hazard.shape)
        passed = _take(before, rows["exit_cell"])
        if "entry_cell" in rows:
            passed -= _take(before, rows["entry_cell"])
            partial -= _take(hazard, rows["entry_cell"]) * rows["entry_time"]
        return passed + partial


@dataclass(frozen=True)
class SharedRows(Eliminating):
    """For many fits that differ only in their weights or events, with few cells and columns.

    The products of exposure and design are then the same for all, and each sum over the rows is
    one matrix product for the whole batch.
    """

    shares_products = True

    def _count(self, totals: Array, cell: Array, events: Array) -> Array:
        return totals + (events @ (cell[:, None] == jnp.arange(len(totals))).astype(float)).T

    def _risk_moments(self, theta: Array, shared: Arrays, sweep: Sweep) -> Array:
        def chunk(rows: Arrays) -> Array:
            products = self._exposure(rows, shared)[:, None] * rows["x"]
            return jnp.einsum("cn,lpn->clp", _risks(theta, rows, shared), products)

        return sweep(chunk)

    def _expected_squares(self, theta: Array, hazard: Array, rows: Arrays, shared: Arrays) -> Array:
        expected = _risks(theta, rows, shared) * (hazard @ self._exposure(rows, shared))
        return jnp.einsum("cn,pqn->cpq", expected, rows["x"][:, None] * rows["x"])

    def _exposure(self, rows: Arrays, shared: Arrays) -> Array:
        if not self.is_table:
            return exposure_in_cells(rows, shared["widths"], self.n_strata)
        cell = jnp.arange(self.n_strata * len(shared["widths"]))[:, None]
        return jnp.where(cell == rows["exit_cell"], rows["exit_time"], 0.0)


def exposure_in_cells(rows: Arrays, widths: Array, n_strata: int) -> Array:
    """The time (cell, row) that located rows spend in every cell."""
    cell, last = jnp.arange(n_strata * len(widths))[:, None], rows["exit_cell"]
    first = rows.get("entry_cell", last - last % len(widths))
    times = jnp.where(cell == last, rows["exit_time"], jnp.tile(widths, n_strata)[:, None])
    times -= jnp.where(cell == first, rows.get("entry_time", 0.0), 0.0)
    return jnp.where((cell >= first) & (cell <= last), times, 0.0)


def _risks(theta: Array, rows: Arrays, shared: Arrays) -> Array:
    return weighted(jnp.exp(predictors(theta, rows, shared)), rows["weight"])


# Cells come from `cells.locate_records`, which keeps them in range.
def _add_at(totals: Array, cell: Array, values: Array) -> Array:
    return totals.at[cell].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _take(values: Array, cell: Array) -> Array:
    return values.at[:, cell].get(mode="promise_in_bounds", wrap_negative_indices=False)
