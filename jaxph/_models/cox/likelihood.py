"""The partial likelihood for the solver. A pass costs the rows plus the steps, not their product."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxph._coded.cells import Codes, Cross, Layout, Tables
from jaxph._formulas.in_time import Movement
from jaxph._formulas.moving import Moving
from jaxph._hazards.moving import Tile
from jaxph._models.cox.steps import StepTerms
from jaxph._solvers.kernel import Kernel, Quadratic, Sweep, weighted
from jaxph._solvers.shapes import CODED_CHUNK, Tensor
from jaxph.likelihoods.partial import running_sums

_STEPS_IN_A_TILE = 32


class RiskRows(NamedTuple):
    weight: Tensor
    x: Any  # (column, row), whitened, whose first column is 1; or `Codes`
    event: Tensor
    exit: Tensor  # as in `Steps`
    entry: Tensor | None
    ties: Tensor | None  # how many tied events a unit of weight counts as; None for 1
    moving: Moving | None


class Baseline(NamedTuple):
    """What the rows of a fit share."""

    map: Tensor  # (column, k): from theta to the coefficients
    joined: Tensor  # (step,)
    time: Tensor | None = None
    mixing: Tensor | None = None
    # From `prepare`: each step's weight of events and their count, and their sum of the design.
    sums: tuple[Array, ...] = ()


@dataclass(frozen=True)
class Partial(Kernel[RiskRows, Baseline]):
    """`efron` is false under Breslow's rule, and where no events are tied."""

    efron: bool

    may_eliminate = False

    def loglik(self, params: Array, rows: RiskRows, shared: Baseline) -> Array:
        raise TypeError("A partial likelihood is not a sum over rows.")

    def prepare(self, shared: Baseline, sweep: Sweep, tilt: Tensor | None = None) -> Baseline:
        def add(rows: RiskRows, totals: tuple[Array, Array]) -> tuple[Array, Array]:
            events = rows.weight * rows.event
            both = jnp.column_stack([events, events if rows.ties is None else events * rows.ties])
            return _add_at(totals[0], rows.exit, both), totals[1] + self._sum(events, rows)

        zeros = jnp.zeros((len(shared.joined), 2)), jnp.zeros(len(shared.map))
        by_step, moments = sweep(add, zeros)
        return shared._replace(sums=(*by_step.T, moments))

    def quadratic(self, theta: Array, shared: Baseline, sweep: Sweep) -> Quadratic:
        (events, count, moments), mapping = shared.sums, shared.map
        coefficients = mapping @ theta
        at_risk, tied = self._moments(coefficients, shared, sweep)
        steps = StepTerms.of(jnp, at_risk, events, tied, count)
        gross = self._gross_information(coefficients, steps, shared, sweep)
        linear, logs = moments @ coefficients, events * steps.log_risk
        gradient = (moments - events @ steps.mean) @ mapping
        information = mapping.T @ (gross - steps.between(events)) @ mapping
        magnitude = jnp.abs(linear) + jnp.abs(logs).sum()
        found = Quadratic.dense(linear - logs.sum(), gradient, information, magnitude)
        return found._replace(scale=jnp.abs(gross.diagonal()) @ mapping**2)

    def _moments(self, coefficients: Array, shared: Baseline, sweep: Sweep) -> tuple[Array, Any]:
        """The sums (step, column) of risk x design over those at risk, and those with the event."""
        count = len(shared.joined)
        totals = self._by_slot(coefficients, count * (1 + self.efron), sweep)
        leaving = totals[:count] + totals[count:] if self.efron else totals
        at_risk = running_sums(leaving, shared.joined[:, None] * 1.0)
        return at_risk, totals[count:] if self.efron else None

    def _slots(self, coefficients: Array, rows: RiskRows, size: int) -> list[tuple[Any, Array]]:
        """Where each risk is added. Under Efron's rule, that of an event goes in a second half."""
        risk, half = self._risks(coefficients, rows), jnp.int32(size // 2 * self.efron)
        entries = [] if rows.entry is None else [(rows.entry, -risk)]
        return [(rows.exit + half * rows.event, risk), *entries]

    def _by_slot(self, coefficients: Array, size: int, sweep: Sweep) -> Array:
        def add(rows: RiskRows, totals: Array) -> Array:
            x = lax.optimization_barrier(rows.x.T)
            for slot, risk in self._slots(coefficients, rows, size):
                totals = _add_at(totals, slot, lax.optimization_barrier(risk)[:, None] * x)
            return totals

        return sweep(add, jnp.zeros((size, len(coefficients))))

    def _gross_information(
        self, coefficients: Array, steps: StepTerms, shared: Baseline, sweep: Sweep
    ) -> Array:
        """The information if the baseline were known: the sum of expected events x design²."""
        earlier = jnp.roll(shared.joined, 1)[::-1, None] * 1.0
        cumulative = running_sums(steps.hazard[::-1, None], earlier)[::-1, 0]

        def expected(rows: RiskRows) -> Array:
            passed = _take(cumulative, rows.exit)
            passed -= 0.0 if rows.entry is None else _take(cumulative, rows.entry)
            passed -= rows.event * _take(steps.spared, rows.exit) if self.efron else 0.0
            return self._risks(coefficients, rows) * passed

        return self._squares(expected, sweep)

    def _squares(self, expected: Any, sweep: Sweep) -> Array:
        return sweep(lambda rows: (rows.x * expected(rows)) @ rows.x.T)

    def _risks(self, coefficients: Array, rows: RiskRows) -> Array:
        return weighted(jnp.exp(coefficients @ rows.x), rows.weight * (rows.exit > 0))

    def _sum(self, values: Array, rows: RiskRows) -> Array:
        return rows.x @ values


@dataclass(frozen=True)
class CodedPartial(Partial):
    """For a design whose factors stay as codes. Its sums are cross-tables."""

    layout: Layout

    chunk = CODED_CHUNK

    def _by_slot(self, coefficients: Array, size: int, sweep: Sweep) -> Array:
        cross = Cross(Layout(0, ((size,),)), self.layout)

        def add(rows: RiskRows, totals: Tables) -> Tables:
            for slot, risk in self._slots(coefficients, rows, size):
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

    def _sum(self, values: Array, rows: RiskRows) -> Array:
        cross, ones = Cross(Layout(1), self.layout), jnp.ones((1, len(values)))
        totals = cross.add(cross.zeros(jnp), ones, Codes(values[None]), rows.x)
        return cross.products(totals, jnp)[0, 0]


@dataclass(frozen=True)
class MovingPartial(Partial):
    """For terms in time(). Every row meets every step. An `entry` is the step before its first."""

    movement: Movement

    most_at_once = 4

    def _moments(self, coefficients: Array, shared: Baseline, sweep: Sweep) -> tuple[Array, Any]:
        count = len(shared.joined)

        def chunk(rows: RiskRows) -> tuple[Array, Any]:
            def sums(steps: Array) -> Array:
                tile, risks = self._tile(coefficients, rows, shared, steps)
                return tile.sums(risks)[0]

            at_risk = lax.map(sums, jnp.arange(count).reshape(-1, _STEPS_IN_A_TILE))
            at_risk, own = at_risk.reshape(count, -1), self._risks(coefficients, rows) * rows.event
            tied = _add_at(jnp.zeros_like(at_risk), rows.exit, (own * rows.x).T)
            return at_risk, tied if self.efron else None

        return sweep(chunk)

    def _gross_information(
        self, coefficients: Array, steps: StepTerms, shared: Baseline, sweep: Sweep
    ) -> Array:
        def chunk(rows: RiskRows) -> Array:
            def add(total: Array, own: Array) -> tuple[Array, None]:
                tile, risks = self._tile(coefficients, rows, shared, own)
                return total + tile.squares(risks * steps.hazard[own, None])[0], None

            spared = rows.event * _take(steps.spared, rows.exit) if self.efron else 0.0
            first = -(rows.x * (self._risks(coefficients, rows) * spared)) @ rows.x.T
            every = jnp.arange(len(shared.joined)).reshape(-1, _STEPS_IN_A_TILE)
            return lax.scan(add, first, every)[0]

        return sweep(chunk)

    def _tile(
        self, coefficients: Array, rows: RiskRows, shared: Any, steps: Array
    ) -> tuple[Tile, Array]:
        assert rows.moving is not None
        here = (steps[:, None] > rows.entry) & (steps[:, None] <= rows.exit) & (rows.weight > 0)
        tile = Tile.of(self.movement, rows.x, rows.moving, shared.mixing, shared.time[steps], here)
        return tile, jnp.where(
            here, jnp.exp(tile.predictors(coefficients[None])) * rows.weight, 0.0
        )


# Steps come from `locate`, which keeps them in range.
def _add_at(totals: Array, step: Tensor, values: Tensor) -> Array:
    return totals.at[step].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _take(values: Array, step: Tensor) -> Array:
    return values.at[step].get(mode="promise_in_bounds", wrap_negative_indices=False)
