"""Predictions in closed form, as JAX functions of one stratum's log hazards and the effects.

A point has the whitened design "x"; "start" and "end" on the baseline's time scale; and two masks
over the causes: those "kept" in force, and "which" of them are asked about.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxph._solvers.shapes import Arrays


class _Walk(NamedTuple):
    """A value for each interval, over its part between two times."""

    total: Array  # the hazard of the causes kept
    own: Array  # the hazard of the causes asked about
    time: Array
    alive: Array  # the share who reach the part
    lived: Array  # the mean time spent in it, by all who set out


def _log_risks(params: Array, x: Array, shared: Arrays) -> Array:
    return shared["map"] @ params[len(params) - shared["map"].shape[2] :] @ x


def _before(values: Array) -> Array:
    return jnp.pad(jnp.cumsum(values[:-1]), (1, 0))


def _walk(params: Array, point: Arrays, shared: Arrays, start: Array, end: Array) -> _Walk:
    edges = shared["edges"]
    baseline = params[: len(params) - shared["map"].shape[2]].reshape(-1, len(edges) - 1)
    hazards = jnp.exp(baseline + _log_risks(params, point["x"], shared)[:, None])
    total, own = point["kept"] @ hazards, point["which"] @ hazards
    time = jnp.maximum(jnp.minimum(end, edges[1:]) - jnp.maximum(start, edges[:-1]), 0.0)
    passed = total * time
    alive, small = jnp.exp(-_before(passed)), passed < 1e-4
    tiny, plain = jnp.where(small, passed, 0.0), jnp.where(small, 1.0, total)
    series = time * (1 - tiny / 2 * (1 - tiny / 3 * (1 - tiny / 4)))
    lived = jnp.where(small, series, -jnp.expm1(-passed) / plain)
    return _Walk(total, own, time, alive, alive * lived)


def hazard(params: Array, point: Arrays, shared: Arrays) -> Array:
    """The hazard in the point's "interval"."""
    return _walk(params, point, shared, point["start"], point["end"]).own[point["interval"]]


def mean_hazard(params: Array, point: Arrays, shared: Arrays) -> Array:
    """The mean hazard from start to end."""
    walk = _walk(params, point, shared, point["start"], point["end"])
    return walk.own @ walk.time / walk.time.sum()


def cumulative_hazard(params: Array, point: Arrays, shared: Arrays) -> Array:
    """The hazard summed from start to end."""
    walk = _walk(params, point, shared, point["start"], point["end"])
    return walk.own @ walk.time


def actuarial_share(params: Array, point: Arrays, shared: Arrays) -> Array:
    """The share of a life table's entrants whose events, over their exposure, give the hazard."""
    walk = _walk(params, point, shared, point["start"], point["end"])
    return (
        walk.own @ walk.time / jnp.maximum(1 + walk.total @ walk.time / 2, walk.total @ walk.time)
    )


def incidence(params: Array, point: Arrays, shared: Arrays) -> Array:
    """The crude probability of the cause by the end, for those alive at the start."""
    walk = _walk(params, point, shared, point["start"], point["end"])
    return jnp.minimum(walk.own @ walk.lived, 1.0)


def time_to_share(params: Array, point: Arrays, shared: Arrays) -> Array:
    """The time from the start until the incidence is "p", or with "ever" that share of its last."""
    walk = _walk(params, point, shared, point["start"], point["end"])
    gained = walk.own * walk.lived
    target = point["p"] * jnp.where(point["ever"], gained.sum(), 1.0)
    reached = (jnp.cumsum(gained) >= target * (1 - 1e-14)) & (target > 0)
    i = jnp.argmax(reached)
    share = (target - _before(gained)[i]) * walk.total[i] / (walk.alive[i] * walk.own[i])
    return jnp.where(reached[i], _before(walk.time)[i] - jnp.log1p(-share) / walk.total[i], jnp.nan)


@dataclass(frozen=True)
class LifeTableRow:
    """The columns `names`. Survival and the net probabilities come as cumulative hazards."""

    names: tuple[str, ...]

    def __call__(self, params: Array, point: Arrays, shared: Arrays) -> Array:
        step = _walk(params, point, shared, point["start"], point["end"])
        whole = _walk(params, point, shared, point["origin"], point["end"])
        values = {
            "hazard": step.own @ step.time / step.time.sum(),
            "q": jnp.minimum(step.own @ step.lived, 1.0),
            "q_net": step.own @ step.time,
            "survival": whole.total @ whole.time,
            "incidence": jnp.minimum(whole.own @ whole.lived, 1.0),
            "net": whole.own @ whole.time,
            "restricted_mean": whole.lived.sum(),
        }
        return jnp.stack([values[name] for name in self.names])


@dataclass(frozen=True)
class Averaged:
    """A kind of curve for a mixture: "x" has a row for each of its members."""

    kind: str

    def __call__(self, params: Array, point: Arrays, shared: Arrays) -> Array:
        def member(x: Array) -> Array:
            walk = _walk(params, {**point, "x": x}, shared, point["start"], point["end"])
            alive = jnp.exp(-walk.total @ walk.time)
            failed = walk.total @ walk.lived
            at_end = alive * walk.own[point["interval"]]
            return jnp.stack([alive, failed, walk.own @ walk.lived, at_end])

        alive, failed, own, at_end = jax.vmap(member)(point["x"]).mean(axis=0)
        if self.kind == "hazard":
            return at_end / alive
        return jnp.minimum(own if self.kind == "incidence" else failed, 1.0)


def risk_ratio(params: Array, point: Arrays, shared: Arrays) -> Array:
    """The summed risks of "which" causes at "x", over those of "versus" at "reference"."""
    above = point["which"] @ jnp.exp(_log_risks(params, point["x"], shared))
    return above / (point["versus"] @ jnp.exp(_log_risks(params, point["reference"], shared)))
