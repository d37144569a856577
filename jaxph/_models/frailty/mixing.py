"""The law of the frailty: each group's term of the likelihood, and its derivatives.

The law's parameters are the squares of a solver's `roots`: the variances, and the odds of any
index. The likelihood is even in each root, so a limit at 0 is an ordinary maximum.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxph._models.frailty.groups import Groups
from jaxph._solvers.shapes import Tensor
from jaxph.likelihoods import frailty as terms

# The groups times nodes in one step, which then stay in the cache.
_AT_ONCE = 2**11
_MOST_STEPS = 60
# Each pair of shifts is traced apart, which skips the zeros. For more, that compiles too slowly.
_MOST_BY_PAIRS = 2


class Expansion(NamedTuple):
    """Derivatives by a group's cumulative hazard and then the roots, with the group as last axis.

    Those of nested groups are means over the nodes of their outer group.
    """

    values: Array  # by outer group, if they are nested
    slopes: Array
    curves: Array
    chances: Array | None = None  # (node, outer group)
    departures: Array | None = None  # (node, ...): of the slopes from their means


def second_order(function: Callable[..., Any], size: int) -> tuple[Any, Any, Any]:
    """A function of `size` shifts at 0, then its slopes (size, ...) and its curves."""
    zeros = [jnp.zeros(())] * size

    def along(i: int, inner: Callable[..., Any]) -> Callable[..., Any]:
        def both(*at: Array) -> Any:
            return jax.jvp(lambda by: inner(*at[:i], by, *at[i + 1 :]), (at[i],), (jnp.ones(()),))

        return both

    def along_each(inner: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *at: jax.vmap(lambda *by: jax.jvp(inner, at, by), out_axes=(None, 0))(
            *jnp.eye(size)
        )

    def stacked(parts: list[Any]) -> Any:
        return jax.tree.map(lambda *each: jnp.stack(each), *parts)

    if size > _MOST_BY_PAIRS:
        (value, slopes), (_, curves) = along_each(along_each(function))(*zeros)
        return value, slopes, curves
    pairs = [[along(j, along(i, function))(*zeros) for j in range(i + 1)] for i in range(size)]
    curves = [[pairs[max(i, j)][min(i, j)][1][1] for j in range(size)] for i in range(size)]
    slopes = stacked([own[0][0][1] for own in pairs])
    return pairs[0][0][0][0], slopes, stacked(list(map(stacked, curves)))


@dataclass(frozen=True)
class Mixing:
    family: str
    nested: bool = False
    points: int = terms.POINTS
    most_events: int = 0  # for Hougaard's

    @property
    def size(self) -> int:
        """The number of parameters."""
        return 1 + (self.nested or self.family == "hougaard")

    def variance_and_index(self, squares: Any) -> tuple[Any, Any]:
        """Those of a row's whole frailty. The gamma's index is 0."""
        if self.family == "hougaard":
            return squares[0], squares[1] / (1 + squares[1])
        return squares.sum(), 0 * squares[0]

    def log_mean(self, squares: Array) -> Array:
        return squares.sum() * (0.5 if self.family == "lognormal" else 0.0)

    def cumulative(self, squares: Array, hazard: Array) -> Array:
        """The population's cumulative hazard, where that at a frailty of 1 is `hazard`."""
        variance, index = self.variance_and_index(squares)
        if self.family != "lognormal":
            return terms.hougaard_cumulative(hazard, variance, index)
        # The integral has no digits left for a tiny hazard.
        small = hazard * jnp.exp(1.5 * variance) < 1e-4
        mean = jnp.where(small, hazard, 0.0) * jnp.exp(variance / 2)
        whole = -terms.lognormal_term(jnp.zeros_like(hazard), hazard, variance, self.points)
        return jnp.where(small, mean * (1 - mean * jnp.expm1(variance) / 2), whole)

    def among_survivors(self, squares: Array, hazard: Array) -> Array:
        """The mean frailty of those who outlived `hazard`."""
        variance, index = self.variance_and_index(squares)
        if self.family != "lognormal":
            return jnp.exp((index - 1) * jnp.log1p(variance / (1 - index) * hazard))
        # Weighting a lognormal law by Z multiplies Z by exp(variance).
        both = self.cumulative(squares, jnp.stack([hazard, hazard * jnp.exp(variance)]))
        return jnp.exp(variance / 2 + both[0] - both[1])

    def values(self, roots: Array, groups: Groups, hazard: Array) -> Array:
        """The term of each group, or of each outer one."""
        if self.nested:
            return jax.nn.logsumexp(self.outer_nodes(roots, groups, hazard)[1], axis=0)
        term, data = self._term(roots, jnp.asarray(groups.events))
        return self._in_steps(lambda total, *own: term(total, roots, *own), hazard, *data)

    def expansion(self, roots: Array, groups: Groups, hazard: Array) -> Expansion:
        def expanded(term: Callable[..., Array], *data: Tensor) -> tuple[Array, Array, Array]:
            def part(total: Array, *own: Array) -> tuple[Array, Array, Array]:
                def moved(by: Array, *others: Array) -> Array:
                    return term(total + by, [*map(jnp.add, roots, others)], *own)

                return second_order(moved, size)

            return self._in_steps(part, hazard, *data)

        size = 1 + self.size
        if not self.nested:
            term, data = self._term(roots, jnp.asarray(groups.events))
            return Expansion(*expanded(term, *data))
        nodes, logs = self.outer_nodes(roots, groups, hazard)
        chances = jax.nn.softmax(logs, axis=0)

        def add(total: Array, at: tuple[Array, Array]) -> tuple[Array, Array]:
            node, chance = (values[groups.outer] for values in at)
            _, slopes, curves = expanded(self.given_outer, groups.events, node)
            return total + chance * curves, slopes

        curves, by_node = lax.scan(add, jnp.zeros((size, size, len(hazard))), (nodes, chances))
        slopes = (chances[:, None, groups.outer] * by_node).sum(axis=0)
        return Expansion(jax.nn.logsumexp(logs, axis=0), slopes, curves, chances, by_node - slopes)

    def given_outer(self, hazard: Array, roots: Any, events: Array, node: Array) -> Array:
        """An inner group's term, where the log of its outer frailty is `node` times the root."""
        effect = roots[0] * node
        inner = terms.lognormal_term(events, hazard * jnp.exp(effect), roots[1] ** 2, self.points)
        return events * effect + inner

    def outer_nodes(self, roots: Array, groups: Groups, hazard: Array) -> tuple[Array, Array]:
        """The nodes (node, outer group), and the log of each one's part of the integral."""

        def inner(nodes: Array, roots: Array, hazard: Array) -> Array:
            def part(total: Array, *own: Array) -> Array:
                return self.given_outer(total, roots, *own)

            each = self._in_steps(part, hazard, groups.events, nodes[groups.outer])
            return jnp.zeros_like(nodes).at[groups.outer].add(each)

        frozen = lax.stop_gradient((roots, hazard))

        @jax.jit
        def joint(at: Array) -> tuple[Array, Array, Array]:
            value, slope, curve = second_order(lambda by: inner(at + by, *frozen), 1)
            return value - at**2 / 2, slope[0] - at, 1 - jnp.minimum(curve[0, 0], 0.0)

        def climb(state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, at, step, *_ = state
            height, slope, curvature = joint(at + step)
            furthest = 2 / jnp.abs(frozen[0][0])
            onward = jnp.clip(slope / curvature, -furthest, furthest)
            return count + 1, at + step, onward, height, curvature

        def is_far(state: tuple[Array, ...]) -> Array:
            count, _, step, _, curvature = state
            return (count == 0) | ((count < _MOST_STEPS) & (step**2 * curvature > 1e-2).any())

        zeros = jnp.zeros(len(groups.outer_copies))
        _, peak, _, top, curvature = lax.while_loop(is_far, climb, (jnp.array(0), *[zeros] * 4))

        def fall(steps: Array) -> tuple[Array, Array]:
            heights, slopes, _ = lax.map(joint, peak + steps)
            return top - heights, -slopes

        nodes, log_prior = terms.normal_nodes(peak, curvature, fall, self.points)
        return nodes, log_prior + lax.map(lambda node: inner(node, roots, hazard), nodes)

    def _term(self, roots: Array, events: Array) -> tuple[Callable[..., Array], tuple[Array, ...]]:
        """The term as a function of (hazard, roots, *data) near `roots`, and the groups' data."""
        if self.family == "gamma":
            return lambda total, at, count: terms.gamma_term(count, total, at[0] ** 2), (events,)
        if self.family == "lognormal":
            return (
                lambda total, at, count: terms.lognormal_term(count, total, at[0] ** 2, self.points)
            ), (events,)
        # The recursion depends on the index alone, so it runs once for all groups and directions.
        events, centre = jnp.round(events), lax.stop_gradient(self.variance_and_index(roots**2)[1])
        (table, place), (slopes, _), (curves, _) = second_order(
            lambda by: self._partitions(centre + by, events), 1
        )

        def term(total: Array, at: Any, count: Array, row: Array) -> Array:
            variance, index = self.variance_and_index([root**2 for root in at])
            moved = (index - centre) * (slopes[0, row] + (index - centre) / 2 * curves[0, 0, row])
            return terms.hougaard_term(count, total, variance, index, table[row] + moved)

        return term, (events, place.astype(int))

    def _partitions(self, index: Array, events: Array) -> tuple[Array, Array]:
        table, place = terms.log_partitions(index, events, self.most_events)
        return table, place.astype(float)  # Integers have no tangents to stack.

    def _in_steps(self, function: Callable[..., Any], *arrays: Tensor) -> Any:
        """`function` of some groups at a time. Its results have the group as last axis."""
        width = {"gamma": 1, "lognormal": self.points}.get(self.family, self.most_events + 1)
        size = math.gcd(len(arrays[0]), 1 << (_AT_ONCE // width).bit_length())
        if size == len(arrays[0]):
            return function(*arrays)
        found = lax.map(lambda part: function(*part), [v.reshape(-1, size) for v in arrays])
        return jax.tree.map(lambda v: jnp.moveaxis(v, 0, -2).reshape(*v.shape[1:-1], -1), found)
