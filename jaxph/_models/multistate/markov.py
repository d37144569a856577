"""One subject's moves among states: the product of matrix exponentials, and its integral."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxph._hazards.lifetimes import FOR_EVER, Stepped
from jaxph._solvers.shapes import Tensor

# A span is halved until no state's hazard of exit sums to more than this in it. The exponential's
# series is then exact to rounding after so many terms.
_SMALL_HAZARD, _TERMS = 1 / 16, 10
_MOST_HALVINGS = 1000


class Graph(NamedTuple):
    """The transitions, as 0/1 matrices."""

    leaves: Tensor  # (transition, state)
    enters: Tensor  # (transition, state)
    leads_to: Tensor  # (state, state), in any number of transitions


class Chain(NamedTuple):
    """A subject who is in one state at the start, under the hazards of all transitions."""

    hazards: Stepped
    graph: Graph
    state: Tensor  # marks that state

    def since(self, start: Tensor) -> "Chain":
        return self._replace(hazards=self.hazards.since(start))

    def only(self, kept: Tensor) -> "Chain":
        return self._replace(hazards=self.hazards.only(kept))

    def summary(self, statistic: Callable[["Chain", Any], Array], point: Any) -> Array:
        return statistic(self, point)

    def walk(self, end: Tensor) -> tuple[Array, Array]:
        """The probability of each state at `end`, and the mean time spent in it until then.

        They are NaN for the states that depend on a hazard that is not known.
        """
        logs, edges, slack, start = self.hazards
        times = jnp.minimum(jnp.minimum(end, FOR_EVER), edges[1:]) - jnp.maximum(start, edges[:-1])
        rates = jnp.exp(jnp.where(jnp.isnan(logs), -jnp.inf, logs))
        gaps = (jnp.isnan(logs) & (times > slack.max())).astype(float).T @ self.graph.leaves

        @jax.checkpoint  # Or the derivatives of every interval's matrices would be kept.
        def cross(shares: Array, interval: tuple[Array, Array]) -> tuple[Array, Array]:
            moved, stayed = _passage(*interval, self.graph)
            return shares @ moved, shares @ stayed

        shares, spent = lax.scan(cross, jnp.asarray(self.state), (rates.T, jnp.maximum(times, 0.0)))
        unknown = ((gaps > 0) & (spent > 0)).any(axis=0).astype(float) @ self.graph.leads_to > 0
        total = spent.sum(axis=0)
        total = jnp.where(total > FOR_EVER**0.5, jnp.inf, total)
        shares = jnp.where(unknown, jnp.nan, shares / shares.sum())
        return shares, jnp.where(unknown, jnp.nan, total)


def _times(left: Array, right: Array) -> Array:
    """The product of small matrices, in a form that is fused with the operations around it."""
    return (left[:, :, None] * right[None]).sum(axis=1)


def _exponentials(rates: Array, time: Array, graph: Graph) -> Array:
    """exp(Q time) and its integral, by scaling and squaring, with no system to solve."""
    generator = (graph.leaves.T * rates) @ (graph.enters - graph.leaves)
    fastest = lax.stop_gradient(-generator.diagonal().min())
    halvings = jnp.nan_to_num(jnp.ceil(jnp.log2(fastest * time / _SMALL_HAZARD)))
    halvings = jnp.clip(halvings, 0, _MOST_HALVINGS)
    span, identity = time * 0.5**halvings, jnp.eye(len(generator))
    small = generator * span

    def horner(i: Array, mean: Array) -> Array:
        return identity + _times(small, mean) / (_TERMS - i)

    def doubled(_: Array, both: Array) -> Array:
        moved, stayed = both
        square = _times(moved, moved)
        # Rows that sum to 1 keep rounding errors from doubling too.
        square /= square.sum(axis=1, keepdims=True)
        return jnp.stack([square, stayed + _times(moved, stayed)])

    mean = lax.fori_loop(0, _TERMS - 1, horner, identity)
    both = jnp.stack([identity + _times(small, mean), span * mean])
    return lax.fori_loop(0, halvings.astype(int), doubled, both)


_passage = jax.custom_jvp(_exponentials)


@_passage.defjvp
def _(primals: tuple[Array, Array, Graph], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """A loop whose length varies can be differentiated only forwards."""
    slopes, value = jax.jacfwd(lambda *at: (_exponentials(*at),) * 2, has_aux=True)(*primals)
    return value, slopes @ tangents[0]
