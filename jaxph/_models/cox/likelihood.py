"""The partial likelihood for the solver. A pass costs the rows plus the steps."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._coded.cells import Codes, Cross, Layout, Tables
from jaxph._formulas.in_time import Movement
from jaxph._formulas.moving import Moving
from jaxph._hazards.moving import Tile
from jaxph._models.cox.steps import StepTerms
from jaxph._solvers.kernel import Kernel, Quadratic, Sweep, add_at, take_at, weighted
from jaxph._solvers.settings import on_cpu
from jaxph._solvers.shapes import CHUNK, CODED_CHUNK, Tensor
from jaxph.likelihoods.partial import running_sums

_STEPS_IN_A_TILE, _STEPS_IN_THE_CACHE = 32, 1024


class RiskRows(NamedTuple):
    weight: Tensor
    x: Any  # (column, row), whitened, whose first column is 1; or `Codes`
    event: Tensor
    exit: Tensor  # as in `Steps`
    entry: Tensor | None
    tie: Tensor | None  # the place of a tied event's step among `StepTable.tied`, and else 0
    counts: Tensor | None  # how many tied events a unit of weight counts as; None for 1
    moving: Moving | None


class StepTable(NamedTuple):
    """What the rows of a fit share."""

    map: Tensor  # (column, k): from theta to the coefficients
    joined: Tensor  # (step,)
    tied: Tensor | None  # the steps that need Efron's rule, after a 0; None if there are none
    time: Tensor | None = None
    mixing: Tensor | None = None
    # From `prepare`: each slot's weight of events and their count, and their sum of the design.
    sums: tuple[Array, ...] = ()


@dataclass(frozen=True)
class Partial(Kernel[RiskRows, StepTable]):
    """Sums are kept in slots: one for each step, then one for the events of each tied step."""

    may_eliminate = False
    one_by_one = True

    def loglik(self, params: Array, rows: RiskRows, shared: StepTable) -> Array:
        raise TypeError("A partial likelihood is not a sum over rows.")

    def prepare(self, shared: StepTable, sweep: Sweep, tilt: Tensor | None = None) -> StepTable:
        def add(rows: RiskRows, totals: tuple[Array, Array]) -> tuple[Array, Array]:
            events = rows.weight * rows.event
            counts = events if rows.counts is None else events * rows.counts
            by_slot = add_at(totals[0], _slot(rows, shared), jnp.column_stack([events, counts]))
            return by_slot, totals[1] + self._sum(events, rows)

        by_slot, moments = sweep(
            add, (jnp.zeros((_n_slots(shared), 2)), jnp.zeros(len(shared.map)))
        )
        return shared._replace(sums=(*by_slot.T, moments))

    def quadratic(self, theta: Array, shared: StepTable, sweep: Sweep) -> Quadratic:
        (events, counts, moments), mapping, count = shared.sums, shared.map, len(shared.joined)
        coefficients, spared = jnp.matmul(mapping, theta), None
        totals = self._moments(coefficients, shared, sweep)
        sums, hazard, at_risk = _walk(totals, shared)
        if shared.tied is not None:
            own = at_risk, events[count:], totals[count:], counts[count:]
            tied = StepTerms.of(jnp, *own)
            sums = _Sums(*map(jnp.add, sums, _Sums.of(tied, events[count:])))
            hazard, spared = add_at(hazard, shared.tied, tied.hazard), tied.spared
        gross = self._gross_information(coefficients, hazard, spared, shared, sweep)
        linear, gradient = moments @ coefficients, (moments - sums.means) @ mapping
        information = mapping.T @ (gross - sums.between) @ mapping
        magnitude = jnp.abs(linear) + sums.magnitude
        found = Quadratic.dense(linear - sums.logs, gradient, information, magnitude)
        return found._replace(scale=jnp.abs(gross.diagonal()) @ mapping**2)

    def _moments(self, coefficients: Array, shared: StepTable, sweep: Sweep) -> Array:
        """The sums (slot, column) of risk x design over those who leave, less those who enter."""
        totals = self._by_slot(coefficients, shared, sweep)
        if shared.tied is None:
            return totals
        return add_at(totals, shared.tied, totals[len(shared.joined) :])

    def _slots(
        self, coefficients: Array, rows: RiskRows, shared: StepTable
    ) -> list[tuple[Any, Array]]:
        risk = self._risks(coefficients, rows)
        return [(_slot(rows, shared), risk), *([] if rows.entry is None else [(rows.entry, -risk)])]

    def _by_slot(self, coefficients: Array, shared: StepTable, sweep: Sweep) -> Array:
        def add(rows: RiskRows, totals: Array) -> Array:
            x = lax.optimization_barrier(rows.x.T)
            for slot, risk in self._slots(coefficients, rows, shared):
                totals = add_at(totals, slot, lax.optimization_barrier(risk)[:, None] * x)
            return totals

        return sweep(add, jnp.zeros((_n_slots(shared), len(coefficients))))

    def _gross_information(
        self, coefficients: Array, hazard: Array, spared: Any, shared: StepTable, sweep: Sweep
    ) -> Array:
        """The information if the baseline were known: the sum of expected events x design²."""
        earlier = jnp.roll(shared.joined, 1)[::-1, None] * 1.0
        cumulative = running_sums(hazard[::-1, None], earlier, on_cpu())[::-1, 0]

        def expected(rows: RiskRows) -> Array:
            passed = take_at(cumulative, rows.exit)
            passed -= 0.0 if rows.entry is None else take_at(cumulative, rows.entry)
            passed -= 0.0 if rows.tie is None else take_at(spared, rows.tie)
            return self._risks(coefficients, rows) * passed

        return self._squares(expected, sweep)

    def _squares(self, expected: Any, sweep: Sweep) -> Array:
        return sweep(lambda rows: (rows.x * expected(rows)) @ rows.x.T)

    def _risks(self, coefficients: Array, rows: RiskRows) -> Array:
        return weighted(jnp.exp(coefficients @ rows.x), rows.weight * (rows.exit > 0))

    def _sum(self, values: Tensor, rows: RiskRows) -> Array:
        return rows.x @ values


@dataclass(frozen=True)
class CodedPartial(Partial):
    """For a design whose factors stay as codes. Its sums are cross-tables."""

    layout: Layout

    chunk = CODED_CHUNK

    def _by_slot(self, coefficients: Array, shared: StepTable, sweep: Sweep) -> Array:
        cross = Cross(Layout(0, ((_n_slots(shared),),)), self.layout)

        def add(rows: RiskRows, totals: Tables) -> Tables:
            for slot, risk in self._slots(coefficients, rows, shared):
                slots = Codes(jnp.zeros((0, len(slot))), (slot,), (None,))
                totals = cross.add(totals, risk[None], slots, rows.x)
            return totals

        return cross.products(sweep(add, cross.zeros(jnp)), jnp)[0]

    def _squares(self, expected: Any, sweep: Sweep) -> Array:
        cross = Cross(self.layout)

        def add(rows: RiskRows, totals: Tables) -> Tables:
            return cross.add(totals, expected(rows)[None], rows.x)

        return cross.products(sweep(add, cross.zeros(jnp)), jnp)[0]

    def _risks(self, coefficients: Array, rows: RiskRows) -> Array:
        risks = jnp.exp(self.layout.combine(coefficients, rows.x))
        return weighted(risks, rows.weight * (rows.exit > 0))

    def _sum(self, values: Tensor, rows: RiskRows) -> Array:
        cross, ones = Cross(Layout(1), self.layout), jnp.ones((1, len(values)))
        totals = cross.add(cross.zeros(jnp), ones, Codes(values[None]), rows.x)
        return cross.products(totals, jnp)[0, 0]


@dataclass(frozen=True)
class MovingPartial(Partial):
    """For terms in time(). Every row meets every step, so no step is `joined` to the next.

    A row's `entry` is the step before its first.
    """

    movement: Movement

    most_at_once = 4

    def _moments(self, coefficients: Array, shared: StepTable, sweep: Sweep) -> Array:
        count = len(shared.joined)

        def chunk(rows: RiskRows) -> Array:
            def sums(steps: Array) -> Array:
                tile, risks = self._tile(coefficients, rows, shared, steps)
                return tile.sums(risks)[0]

            at_risk = lax.map(sums, jnp.arange(count).reshape(-1, _STEPS_IN_A_TILE))
            at_risk = jnp.pad(at_risk.reshape(count, -1), ((0, _n_slots(shared) - count), (0, 0)))
            if rows.tie is None:
                return at_risk
            own = self._risks(coefficients, rows) * (rows.tie > 0)
            return add_at(at_risk, count + rows.tie, (own * rows.x).T)

        return sweep(chunk)

    def _gross_information(
        self, coefficients: Array, hazard: Array, spared: Any, shared: StepTable, sweep: Sweep
    ) -> Array:
        def chunk(rows: RiskRows) -> Array:
            def add(total: Array, own: Array) -> tuple[Array, None]:
                tile, risks = self._tile(coefficients, rows, shared, own)
                return total + tile.squares(risks * hazard[own, None])[0], None

            less = 0.0 if rows.tie is None else take_at(spared, rows.tie)
            first = -(rows.x * (self._risks(coefficients, rows) * less)) @ rows.x.T
            every = jnp.arange(len(shared.joined)).reshape(-1, _STEPS_IN_A_TILE)
            return lax.scan(add, first, every)[0]

        return sweep(chunk)

    def _tile(
        self, coefficients: Array, rows: RiskRows, shared: Any, steps: Array
    ) -> tuple[Tile, Array]:
        assert rows.moving is not None and rows.entry is not None
        here = (steps[:, None] > rows.entry) & (steps[:, None] <= rows.exit) & (rows.weight > 0)
        tile = Tile.of(self.movement, rows.x, rows.moving, shared.mixing, shared.time[steps], here)
        risks = jnp.exp(tile.predictors(coefficients[None])) * rows.weight
        return tile, jnp.where(here, risks, 0.0)


class _Sums(NamedTuple):
    """Over the events of some steps."""

    logs: Array
    magnitude: Array
    means: Array
    between: Array

    @classmethod
    def of(cls, terms: StepTerms, events: Array) -> "_Sums":
        logs = events * terms.log_risk
        return cls(logs.sum(), jnp.abs(logs).sum(), events @ terms.mean, terms.between(events))


def _walk(leaving: Array, shared: StepTable) -> tuple[_Sums, Array, Array]:
    """From the last step to the first: the sums and jumps of untied events, and tied risk sets."""
    count, width = len(shared.joined), leaving.shape[1]
    size = math.gcd(count, _STEPS_IN_THE_CACHE) if on_cpu() and count > CHUNK else count
    tied = jnp.zeros(0, dtype=jnp.int32) if shared.tied is None else jnp.asarray(shared.tied)
    firsts, window = np.arange(0, count, size), min(size, len(tied))
    # The tied steps of a block lie together in their list, after the 0 that opens it.
    per_block = jnp.zeros(len(firsts), dtype=int).at[tied // size].add(tied > 0)
    places = jnp.minimum(1 + jnp.cumsum(per_block) - per_block, len(tied) - window)

    def block(carried: tuple[Array, _Sums, Array], at: tuple[Any, Array]) -> tuple[Any, Array]:
        (later, sums, of_tied), (first, place) = carried, at
        own = (leaving, shared.joined, shared.sums[0])
        values, joined, events = (lax.dynamic_slice_in_dim(v, first, size) for v in own)
        values = values.at[-1].add(joined[-1] * later)
        at_risk = running_sums(values, joined[:, None] * 1.0, on_cpu())
        terms = StepTerms.of(jnp, at_risk, events)
        terms = terms._replace(mean=lax.optimization_barrier(terms.mean))
        sums = _Sums(*map(jnp.add, sums, _Sums.of(terms, events)))
        steps, known = (lax.dynamic_slice_in_dim(v, place, window) for v in (tied, of_tied))
        inside = (steps >= first) & (steps < first + size)
        found = jnp.where(inside[:, None], at_risk[jnp.clip(steps - first, 0, size - 1)], known)
        of_tied = lax.dynamic_update_slice_in_dim(of_tied, found, place, 0)
        return (at_risk[0], sums, of_tied), terms.hazard

    zero = jnp.zeros(width)
    nothing = _Sums(zero[0], zero[0], zero, jnp.outer(zero, zero))
    start = zero, nothing, jnp.zeros((len(tied), width))
    (_, sums, of_tied), hazard = lax.scan(block, start, (firsts, places), reverse=True)
    return sums, hazard.ravel(), of_tied


def _n_slots(shared: StepTable) -> int:
    return len(shared.joined) + (0 if shared.tied is None else len(shared.tied))


def _slot(rows: RiskRows, shared: StepTable) -> Tensor:
    if rows.tie is None:
        return rows.exit
    return jnp.where(rows.tie > 0, len(shared.joined) + rows.tie, rows.exit)
