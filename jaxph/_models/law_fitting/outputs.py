"""What laws predict at one point, as functions of their coordinates laid end to end.

A point has a "start", an "end", and the covariates "x0", "x1"... of each cause.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxph._models.law_fitting.coordinates import Coordinates
from jaxph._models.law_fitting.lifetimes import FOR_EVER, Lifetime
from jaxph._models.law_fitting.survivors import ages_within, rate_times_width
from jaxph._solvers.shapes import Arrays


@dataclass(frozen=True)
class AtPoint:
    """One of the functions below, for a `Quantity`. `shared` has each cause's arrays by number."""

    causes: tuple[Coordinates, ...]
    function: Callable[[Lifetime, Arrays], Array]

    def __call__(self, params: Array, point: Arrays, shared: Arrays) -> Array:
        laws, first = [], 0
        for i, cause in enumerate(self.causes):
            theta = params[first : first + len(cause.slots) + cause.n_covariates]
            laws.append(cause.at(theta, shared[str(i)], point[f"x{i}"]))
            first += len(theta)
        flat, unflatten = ravel_pytree(laws)

        def of_laws(values: Array, point: Arrays) -> Array:
            return self.function(Lifetime(unflatten(values), point["start"]), point)

        return _forward(of_laws)(flat, point)


def _forward(function: Callable[[Array, Arrays], Array]) -> Callable[[Array, Arrays], Array]:
    """`function`, with its derivatives by the first argument always found in forward mode."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def _(primals: tuple[Array, Arrays], tangents: tuple[Array, Arrays]) -> tuple[Array, Array]:
        slopes, value = jax.jacfwd(lambda *at: (function(*at),) * 2, has_aux=True)(*primals)
        # An infinite result has no slope, and must leave those of the others alone.
        return value, jnp.where(jnp.isfinite(value)[..., None], slopes, 0.0) @ tangents[0]

    return wrapped


def hazard(life: Lifetime, point: Arrays) -> Array:
    """The hazard at the end, summed over the causes "chosen"."""
    end = jnp.minimum(point["end"], FOR_EVER)
    return _chosen(jnp.stack([law.hazard(end, ratio) for law, ratio in life.causes]), point)


def cumulative_hazard(life: Lifetime, point: Arrays) -> Array:
    """The hazard of the causes "chosen", summed from the start to the end."""
    return _chosen(life.accrued(point["end"]), point)


def among_survivors(life: Lifetime, point: Arrays) -> Array:
    """The deaths per time lived between the start and the end, times that width."""
    return rate_times_width(life.total(ages_within(life.start, point["end"])))


def incidence(life: Lifetime, point: Arrays) -> Array:
    """The crude probability of the causes "chosen"."""
    return jnp.minimum(life.incidences(point["end"]) @ point["chosen"], 1.0)


def time_lived(life: Lifetime, point: Arrays) -> Array:
    """The mean time lived between the start and the end."""
    return life.time_lived(point["end"])


@dataclass(frozen=True)
class WithOnly:
    """The mean time lived under the causes that are `kept`, and its gain over that under all."""

    kept: tuple[bool, ...]

    def __call__(self, life: Lifetime, point: Arrays) -> Array:
        spared = life._replace(causes=list(compress(life.causes, self.kept)))
        longer = spared.time_lived(point["end"])
        return jnp.stack([longer, jnp.maximum(longer - life.time_lived(point["end"]), 0.0)])


def quantile(life: Lifetime, point: Arrays) -> Array:
    """The time by which the share "p" has died: of all, or of those who "ever" do."""
    ever = jnp.where(point["ever"], -jnp.expm1(-life.total(point["end"])), 1.0)
    return life.time_at(-jnp.log1p(-point["p"] * ever))


def mixed_cumulative_hazard(life: Lifetime, point: Arrays) -> Array:
    """That of a population whose members have the log ratios of the one law."""
    totals = _members(life, point)
    return jnp.maximum(jnp.log(len(totals)) - jax.nn.logsumexp(-totals), 0.0)


def mixed_hazard(life: Lifetime, point: Arrays) -> Array:
    """The mean hazard of that population's survivors."""
    law, log_ratios = life.causes[0]
    return jax.nn.softmax(-_members(life, point)) @ law.hazard(point["end"], log_ratios)


def _members(life: Lifetime, point: Arrays) -> Array:
    law, log_ratios = life.causes[0]
    totals = law.cumulative_hazard(jnp.stack([life.start, point["end"]])[:, None], log_ratios)
    return totals[1] - totals[0]


def life_table(life: Lifetime, point: Arrays) -> Array:
    """A life table's columns, with each probability as a cumulative hazard."""

    def both(start: Array, end: Array) -> tuple[Array, Array]:
        own = life._replace(start=start)
        return own.total(point["end"]), own.time_lived(end)

    starts, ends = jnp.stack([life.start, point["origin"]]), jnp.stack([jnp.inf, point["end"]])
    (step, so_far), (left, lived) = jax.vmap(both)(starts, ends)
    width = point["end"] - life.start
    mean_hazard = jnp.where(width < jnp.inf, step / width, 1 / left)
    return jnp.stack([mean_hazard, step, so_far, so_far, lived, left])


def _chosen(values: Array, point: Arrays) -> Array:
    return jnp.where(point["chosen"] > 0, values, 0.0).sum()
