"""Cox's partial likelihood."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxph._arguments import floats, row_shape
from jaxph._errors import DataError, check_choice

TIES = ("efron", "breslow")
_BLOCK = 128


def running_sums(values: Array, joined: Array, in_turn: bool = False) -> Array:
    """Sums of `values` (step, any) from each step to the end of its run.

    `joined` (step, 1) is 0 at a run's last step, and 1 elsewhere. No run is found by subtracting
    the later ones, which would lose its digits. A CPU is fastest with the steps `in_turn`.
    """

    def add(later: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        return (step[0] + step[1] * later,) * 2

    def plainly(values: Array, joined: Array) -> Array:
        return lax.scan(add, jnp.zeros_like(values[0]), (values, joined), reverse=True)[1]

    count = len(values)
    if in_turn or count <= 2 * _BLOCK:
        return plainly(values, joined)
    # The blocks go side by side, and each then gains the total of those after it.
    padded = (jnp.pad(v, ((0, -count % _BLOCK), (0, 0))) for v in (values, joined))
    values, joined = (v.reshape(-1, _BLOCK, v.shape[1]).swapaxes(0, 1) for v in padded)
    within = plainly(values, joined)
    reaches = plainly(jnp.zeros_like(joined).at[-1].set(joined[-1]), joined)
    later = jnp.pad(running_sums(within[0], reaches[0])[1:], ((0, 1), (0, 0)))
    return (within + reaches * later[None]).swapaxes(0, 1).reshape(-1, later.shape[1])[:count]


@partial(jax.jit, static_argnames="ties")
def cox(
    predictor: ArrayLike,
    exit: ArrayLike,
    event: ArrayLike,
    *,
    entry: ArrayLike | None = None,
    stratum: ArrayLike = 0,
    ties: str = "efron",
) -> Array:
    """The partial log-likelihood of records whose hazards are proportional to exp(predictor).

    Args:
        predictor, exit, event: The log hazard ratio, the end of follow-up, and 1 for an event.
        entry, stratum: A record is at risk after its entry, among those with its code. Like the
            three above, each is a number or (records,).
        ties: "efron" or "breslow", for events whose times are exactly equal.

    Returns:
        A value for each record, which is 0 without an event. It depends on all the records at
        risk, so it suits no minibatch, weight or sandwich.

    Example:
        >>> values = jp.likelihoods.cox(jnp.zeros(3), jnp.array([1, 2, 3]), jnp.array([1, 1, 0]))
        >>> round(float(jnp.exp(-values.sum())), 3)
        6.0
    """
    check_choice("ties", ties, TIES)
    named = {"predictor": predictor, "exit": exit, "event": event, "stratum": stratum}
    shape = row_shape(named | {"entry": 0 if entry is None else entry})
    if len(shape) != 1:
        raise DataError(f"The records must lie along one axis, not {shape}. Use vmap for more.")
    numbers = floats(predictor, event, exit, *([] if entry is None else [entry]))
    predictor, event, *moments = (jnp.broadcast_to(values, shape) for values in numbers)
    predictor -= lax.stop_gradient(predictor.max())
    risk, count = jnp.exp(predictor), len(moments) * shape[0]

    # An entry is an exit that takes the record out of the earlier risk sets again.
    times = jnp.concatenate(moments)
    codes = jnp.tile(jnp.broadcast_to(stratum, shape), len(moments))
    order = jnp.lexsort((times, codes))
    times, codes = times[order], codes[order]
    fresh = jnp.append(True, (times[1:] != times[:-1]) | (codes[1:] != codes[:-1]))
    sorted_step = jnp.cumsum(fresh) - 1
    step = jnp.zeros_like(sorted_step).at[order].set(sorted_step)
    by_step = partial(jax.ops.segment_sum, num_segments=count)
    ends_run = by_step(jnp.append(codes[1:] != codes[:-1], True).astype(risk.dtype), sorted_step)
    leaving = by_step(jnp.concatenate([risk, -risk][: len(moments)]), step)
    own = step[: shape[0]]
    at_risk = running_sums(leaving[:, None], 1 - ends_run[:, None])[own, 0]

    n_tied = by_step(event, own)
    if ties == "efron":
        before = jnp.cumsum((jnp.pad(event, (0, count - shape[0]))[order] > 0).astype(jnp.int32))
        rank = jnp.zeros_like(before).at[order].set(before - 1)[: shape[0]]
        first = jax.ops.segment_min(jnp.where(event > 0, rank, count), own, count)
        share = (rank - first[own]).astype(risk.dtype) / jnp.maximum(n_tied[own], 1)
        at_risk -= share * by_step(event * risk, own)[own]
    logs = by_step(event * jnp.log(jnp.where(event > 0, at_risk, 1)), own)
    values = event * (predictor - (logs / jnp.maximum(n_tied, 1))[own])
    impossible = (moments[0] < moments[-1]) | ((moments[0] == moments[-1]) & (event > 0))
    return values if entry is None else jnp.where(impossible, jnp.nan, values)
