"""The marginal likelihood of any host: its log hazards at events, and a term for each group."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxph._coded.cells import Layout
from jaxph._coded.matrix import CodedMatrix, Matrix
from jaxph._models.frailty.groups import Groups
from jaxph._models.frailty.mixing import Mixing, second_order
from jaxph._records import as_batch
from jaxph._solvers.kernel import Kernel, Quadratic, Sweep, add_at, weighted
from jaxph._solvers.shapes import Tensor


class HostRows(NamedTuple):
    weight: Tensor  # within the group
    group: Tensor
    events: Tensor
    x: Any  # (column, row), whitened; or `Codes`
    at: Any  # where the host places a row in time


class Constants(NamedTuple):
    """What the rows of a fit share."""

    groups: Groups
    mapping: Any  # from the cells of `Codes` to the columns, or None
    own: Tensor  # the host's


class Derivatives(NamedTuple):
    """Those of some rows' weighted log hazards at events and cumulative hazards."""

    at_events: Array  # (row,), unweighted
    slopes: Array  # (k, row): of the unweighted cumulative hazards
    gradient: Array
    hessian: Array


def held(x: Matrix) -> tuple[Layout | None, Any, Any]:
    """A whitened design as a host's `layout`, its rows' `x` and their `mapping`."""
    if isinstance(x, CodedMatrix):
        return x.cells.layout, as_batch(x.cells.codes), x.mapping[None]
    return None, x, None


@dataclass(frozen=True)
class Host(ABC):
    """A model's hazards at a frailty of 1. Like a kernel, it holds no data."""

    layout: Layout | None

    @abstractmethod
    def terms(self, theta: Array, rows: HostRows, shared: Constants) -> tuple[Array, Array]:
        """Each row's events times its log hazard, and its cumulative hazard."""

    @abstractmethod
    def derivatives(
        self, theta: Array, rows: HostRows, shared: Constants, weights: Array
    ) -> Derivatives:
        """`weights` (2, row) are those of the two `terms`."""

    def predictor(self, effects: Array, rows: HostRows, shared: Constants) -> Array:
        if self.layout is None:
            return effects @ rows.x
        return self.layout.combine(effects @ shared.mapping, rows.x)

    def columns(self, rows: HostRows, shared: Constants) -> Array:
        """The design of these rows alone, filled."""
        return rows.x if self.layout is None else self.layout.combine(shared.mapping, rows.x)


@dataclass(frozen=True)
class LinearHost(Host):
    """It sees theta through a linear predictor, and through the scalars `shared.own @ theta`."""

    @abstractmethod
    def of_predictor(self, linear: Array, scalars: Array, rows: HostRows) -> tuple[Array, Array]:
        """The `terms`."""

    def terms(self, theta: Array, rows: HostRows, shared: Constants) -> tuple[Array, Array]:
        return self.of_predictor(self.predictor(theta, rows, shared), theta @ shared.own.T, rows)

    def derivatives(
        self, theta: Array, rows: HostRows, shared: Constants, weights: Array
    ) -> Derivatives:
        x, own = self.columns(rows, shared), shared.own
        linear, scalars = self.predictor(theta, rows, shared), own @ theta

        def moved(by: Array, *others: Array) -> tuple[Array, Array]:
            return self.of_predictor(linear + by, scalars + jnp.array(others), rows)

        values, slopes, curves = second_order(moved, 1 + len(own))
        slope, curve = (jnp.add(*map(weighted, each, weights)) for each in (slopes, curves))
        mixed = x @ curve[0, 1:].T @ own
        return Derivatives(
            values[0],
            x * slopes[1][0] + own.T @ slopes[1][1:],
            x @ slope[0] + slope[1:].sum(axis=1) @ own,
            (x * curve[0, 0]) @ x.T + mixed + mixed.T + own.T @ curve[1:, 1:].sum(axis=2) @ own,
        )


@dataclass(frozen=True)
class FrailtyKernel(Kernel[HostRows, Constants]):
    """Theta is the host's, then the roots of `Mixing`."""

    may_eliminate = False
    most_at_once = 16

    host: Host
    mixing: Mixing

    def loglik(self, params: Array, rows: HostRows, shared: Constants) -> Array:
        """`rows` must hold whole groups. Each row has an even share of its group's term."""
        (theta, roots), groups = self._split(params), shared.groups
        at_events, cumulative = self.host.terms(theta, rows, shared)
        cumulative = weighted(cumulative, rows.weight)
        hazard = add_at(jnp.zeros(len(groups.events)), rows.group, cumulative)
        values = self.mixing.values(roots, groups, hazard)
        unit = jnp.asarray(groups.outer)[rows.group] if self.mixing.nested else rows.group
        sizes = jnp.zeros(len(values)).at[unit].add(rows.weight)
        return at_events + (values / jnp.where(sizes > 0, sizes, 1.0))[unit]

    def quadratic(self, theta: Array, shared: Constants, sweep: Sweep) -> Quadratic:
        (theta, roots), groups = self._split(theta), shared.groups
        copies, size = jnp.asarray(groups.copies), len(theta)

        def add_hazards(rows: HostRows, totals: Array) -> Array:
            cumulative = self.host.terms(theta, rows, shared)[1]
            return add_at(totals, rows.group, weighted(cumulative, rows.weight))

        found = self.mixing.expansion(roots, groups, sweep(add_hazards, jnp.zeros(len(copies))))
        slopes, curves = weighted(found.slopes, copies), weighted(found.curves, copies)
        by_group = jnp.column_stack([copies, slopes[0]])

        def add_derivatives(rows: HostRows, totals: Any) -> Any:
            weights = by_group.at[rows.group].get(mode="promise_in_bounds").T * rows.weight
            own = self.host.derivatives(theta, rows, shared, weights)
            logs = weighted(own.at_events, weights[0])
            parts = logs.sum(), jnp.abs(logs).sum(), own.gradient, own.hessian
            by_row = lax.optimization_barrier(weighted(own.slopes, rows.weight).T)
            return jax.tree.map(jnp.add, totals[0], parts), add_at(totals[1], rows.group, by_row)

        zeros = tuple(map(jnp.zeros, [(), (), size, (size, size)])), jnp.zeros((len(copies), size))
        (value, magnitude, gradient, within), sums = sweep(add_derivatives, zeros)
        # Each group adds a matrix of rank one: the slope of its summed hazard, squared.
        between, mixed = sums.T @ (sums * curves[0, 0, :, None]), curves[0, 1:] @ sums
        hessian = jnp.block([[within + between, mixed.T], [mixed, curves[1:, 1:].sum(axis=2)]])
        if self.mixing.nested:
            hessian += _spread_of_scores(found.chances, found.departures, sums, groups)
        terms = weighted(found.values, groups.outer_copies if self.mixing.nested else copies)
        gradient = jnp.concatenate([gradient, slopes[1:].sum(axis=1)])
        whole = value + terms.sum(), gradient, -hessian, magnitude + jnp.abs(terms).sum()
        quadratic = Quadratic.dense(*whole)
        return quadratic._replace(scale=quadratic.scale.at[:size].max(jnp.abs(within.diagonal())))

    def _split(self, theta: Array) -> tuple[Array, Array]:
        return theta[: -self.mixing.size], theta[-self.mixing.size :]


@dataclass(frozen=True)
class BriefKernel(FrailtyKernel):
    """For few rows, whose fits take less time than a tuned compilation would."""

    needs_no_tuning = True


def _spread_of_scores(chances: Any, departures: Any, sums: Array, groups: Groups) -> Array:
    """The covariance of the outer groups' scores over their nodes, summed."""

    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        chance, departure = node
        inner = jnp.hstack([sums * departure[0, :, None], departure[1:].T])
        scores = jnp.zeros((len(chance), len(total))).at[groups.outer].add(inner)
        return total + weighted(scores.T, chance * groups.outer_copies) @ scores, None

    size = sums.shape[1] + departures.shape[1] - 1
    return lax.scan(add, jnp.zeros((size, size)), (chances, departures))[0]
