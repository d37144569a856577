"""Damped Fisher scoring within bounds, for a queue of problems that share a few lanes.

A lane whose problem ends takes the next at once, so that none waits for a slower one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

RUNNING, SETTLED, EXHAUSTED, UNDEFINED = range(4)
# A coordinate this near a bound is on it, but for rounding.
ON_BOUND = 1e-13
_LONGEST_STEP = 3.0


class Expansion(NamedTuple):
    """The loss near a point in each lane."""

    loss: Any
    gradient: Any
    curvature: Any


class Jobs(NamedTuple):
    """Each problem's start and bounds. Only the first `n_real` are solved."""

    starts: Any
    lower: Any
    upper: Any
    n_real: Any


class Effort(NamedTuple):
    """When to stop. `tolerance` and the first `damping` are shares of 1 + |loss|."""

    tolerance: float
    max_steps: int
    damping: float


class Ends(NamedTuple):
    """Where each problem ended. They travel packed in one matrix, which compiles much faster."""

    loss: Any
    x: Any
    gradient: Any
    curvature: Any
    steps: Any
    outcome: Any

    @classmethod
    def unpack(cls, packed: Array | np.ndarray, size: int) -> "Ends":
        """The fields of a packed matrix, for `size` coordinates."""
        x, gradient = packed[:, 1 : 1 + size], packed[:, 1 + size : 1 + 2 * size]
        curvature = packed[:, 1 + 2 * size : 1 + (2 + size) * size].reshape(-1, size, size)
        return cls(packed[:, 0], x, gradient, curvature, packed[:, -2], packed[:, -1])

    def take(self, chosen: Any) -> "Ends":
        return Ends(*(field[chosen] for field in self))


class _Lanes(NamedTuple):
    job: Array
    steps: Array
    best: Array
    trial: Array
    promised: Array
    damping: Array
    caution: Array


def minimise(
    expand: Callable[[Array, Array], Expansion], jobs: Jobs, effort: Effort, width: int
) -> Array:
    """Minimise from each start, `width` at a time. Returns packed `Ends`.

    `expand` takes each lane's coordinates and the number of its problem.
    """
    starts, count = jobs.starts, jobs.n_real
    capacity, size = starts.shape

    def advance(state: tuple[_Lanes, Array, Array]) -> tuple[_Lanes, Array, Array]:
        lanes, waiting, ends = state
        own = jnp.minimum(lanes.job, count - 1)
        tried, lower, upper = expand(lanes.trial, own), pick(jobs.lower, own), pick(jobs.upper, own)
        first = lanes.steps == 0
        usable = jnp.isfinite(tried.loss + jnp.sum(tried.curvature, axis=(1, 2)))
        gain = jnp.where(usable, lanes.best[:, 0] - tried.loss, -jnp.inf)
        accept = first | (gain > 0)
        fields = (tried.loss, lanes.trial, tried.gradient, tried.curvature)
        packed = jnp.concatenate([field.reshape(width, -1) for field in fields], axis=1)
        best = jnp.where(accept[:, None], packed, lanes.best)
        at = Ends.unpack(best, size)

        # Nielsen's rule: damp less the better the last step kept its promise.
        kept = gain / lanes.promised
        factor = jnp.where(accept, jnp.maximum(1 / 8, 1 - (2 * kept - 1) ** 3), lanes.caution)
        damping = jnp.where(first, effort.damping, jnp.maximum(lanes.damping * factor, 1e-13))
        scale = 1 + jnp.abs(at.loss)
        step, promised = _step(at, damping * scale, lower, upper)

        # A small promise counts only if the damping that makes it small is slight, or needed.
        needed = (damping <= 1e-6) | (~first & (kept < 0.75))
        settled = needed & (jnp.abs(promised) <= effort.tolerance * scale)
        outcome = jnp.where(lanes.steps >= effort.max_steps, EXHAUSTED, RUNNING)
        outcome = jnp.where(first & ~usable, UNDEFINED, jnp.where(settled, SETTLED, outcome))
        done = (outcome != RUNNING) & (lanes.job < count)
        record = jnp.concatenate([best, lanes.steps[:, None], outcome[:, None]], axis=1)
        # A gather, since a scatter is a slow loop on the CPU.
        lane = jnp.where(jnp.arange(capacity)[:, None] == lanes.job, jnp.arange(width), -1).max(1)
        ends = jnp.where(lane[:, None] < 0, ends, pick(record, jnp.maximum(lane, 0)))

        job = jnp.where(done, waiting + jnp.cumsum(done) - 1, lanes.job)
        trial = jnp.clip(at.x + step, lower, upper)
        trial = jnp.where(done[:, None], pick(starts, jnp.minimum(job, count - 1)), trial)
        steps = jnp.where(done, 0, lanes.steps + 1)
        caution = jnp.where(accept, 3.0, 2 * lanes.caution)
        lanes = _Lanes(job, steps, best, trial, jnp.maximum(promised, 1e-300), damping, caution)
        return lanes, waiting + done.sum(), ends

    length, ones = 1 + (2 + size) * size, jnp.ones(width)
    firsts, best = jnp.arange(width), jnp.zeros((width, length))
    lanes = _Lanes(firsts, 0 * firsts, best, starts[:width], ones, ones, ones)
    state = (lanes, jnp.asarray(width), jnp.zeros((capacity, length + 2)))
    return lax.while_loop(lambda state: jnp.any(state[0].job < count), advance, state)[2]


def pick(values: Array, positions: Array) -> Array:
    """`values[positions]`, for positions known to be in range."""
    return values.at[positions].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _step(at: Ends, damping: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The damped step and the fall in the loss that it promises.

    Coordinates that the step would carry past a bound stop on it, and the rest are solved again.
    Lanes are the last axis here, so that the tiny matrices fill vector registers.
    """
    gradient, curvature = at.gradient.T, at.curvature.transpose(1, 2, 0)
    below, above = (lower - at.x).T, (upper - at.x).T
    eye = jnp.eye(len(gradient))[..., None]

    def attempt(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        pinned, step = state
        matrix = jnp.where(pinned[:, None], eye, curvature + damping * eye)
        step = _eliminate(matrix, jnp.where(pinned, step, -gradient))
        step *= jnp.minimum(1, _LONGEST_STEP / jnp.max(jnp.abs(step), axis=0))
        return pinned | (step < below) | (step > above), jnp.clip(step, below, above)

    pinned = ((below > -ON_BOUND) & (gradient >= 0)) | ((above < ON_BOUND) & (gradient <= 0))
    _, step = lax.fori_loop(0, 2, attempt, (pinned, jnp.zeros_like(gradient)))
    return step.T, -jnp.sum((gradient + jnp.sum(curvature * step, axis=1) / 2) * step, axis=0)


def _eliminate(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan elimination: LAPACK can deadlock on batches, and this lowers for any device."""
    size = len(right)

    def pivot(k: Array, system: Array) -> Array:
        row = lax.dynamic_slice_in_dim(system, k, 1, axis=0)
        row = row / lax.dynamic_slice_in_dim(row, k, 1, axis=1)
        column = lax.dynamic_slice_in_dim(system, k, 1, axis=1)
        return jnp.where(jnp.arange(size)[:, None, None] == k, row, system - column * row)

    system = jnp.concatenate([matrix, right[:, None]], axis=1)
    return lax.fori_loop(np.uint32(0), np.uint32(size), pivot, system)[:, size]
