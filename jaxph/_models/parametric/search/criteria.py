"""What the search minimises, with its gradient and a positive approximation of its Hessian."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxph._models.parametric.search.curve import Choice, Curve, Frame, curve
from jaxph._models.parametric.search.layout import Layout
from jaxph._models.parametric.search.points import AGE, COVARIATES, LEAD, LINKED, RESPONSE, WEIGHT
from jaxph._models.parametric.search.scoring import Expansion
from jaxph._models.parametric.search.survivors import ages_within, rate_times_width

TABLE_CRITERIA = ("q", "counts", "life_table")


def expansion(
    layout: Layout, criterion: Array | None, choice: Choice, frame: Frame, chunk: Array, x: Array
) -> Expansion:
    """Expand the loss of each lane's chunk of a sheet about its `x`.

    `criterion` is a position in TABLE_CRITERIA, or None for records. The loss is half the weighted
    sum of squares for "q", half the deviance of other tables, and minus the log-likelihood of
    records.
    """
    law = partial(curve, layout, choice, frame, hazard=criterion is None)
    if criterion is None:
        evaluate: Any = partial(law, chunk[:, AGE], chunk[:, COVARIATES:])
    else:
        evaluate = partial(_among_survivors if layout.survivors else _increments, law, chunk)

    def along(direction: Array) -> tuple[Any, Any]:
        return jax.jvp(evaluate, (x,), (jnp.broadcast_to(direction, x.shape),))

    values, slopes = jax.vmap(along, out_axes=(None, 1))(jnp.eye(layout.size))
    if criterion is None:
        loss, gradient, root = _records(values, slopes, chunk[..., LEAD:])
    else:
        loss, gradient, root = _groups(criterion, values, slopes, chunk[..., LEAD:])
    return Expansion(loss.sum(axis=-1), gradient, jnp.einsum("lpn,lqn->lpq", root, root))


def _records(values: Curve, slopes: Curve, data: Array) -> tuple[Array, Array, Array]:
    """The curvature is the sum over events of the squared gradient of the log hazard."""
    events, weight = data[:, RESPONSE], data[:, WEIGHT]
    assert values.hazard is not None and slopes.hazard is not None
    hazard = jnp.where(events > 0, values.hazard[:, LEAD:], 1.0)
    root = slopes.hazard[..., LEAD:] * (jnp.sqrt(events) / hazard)[:, None]
    gradient = _times(slopes.cumulative_hazard[..., LEAD:], weight) - _times(root, jnp.sqrt(events))
    return weight * values.cumulative_hazard[:, LEAD:] - events * jnp.log(hazard), gradient, root


def _increments(law: Callable[..., Curve], chunk: Array, x: Array) -> Array:
    """The cumulative hazard over each age group."""
    total = law(chunk[:, AGE], chunk[:, COVARIATES:], x).cumulative_hazard
    return total[:, LEAD:] - chunk[:, LINKED, LEAD:] * total[:, LEAD - 1 : -1]


def _among_survivors(law: Callable[..., Curve], chunk: Array, x: Array) -> Array:
    """Each age group's rate times its width."""
    groups = chunk[..., LEAD:]
    ages = ages_within(groups[:, LINKED] * chunk[:, AGE, LEAD - 1 : -1], groups[:, AGE])
    # A curve is not defined at age 0.
    inner = jnp.where(ages > 0, ages, ages[..., -1:]).reshape(len(ages), -1)
    lines = jnp.repeat(groups, ages.shape[-1], axis=-1).at[:, AGE].set(inner)
    lines = jnp.concatenate([chunk[..., :LEAD], lines], axis=-1)
    totals = law(lines[:, AGE], lines[:, COVARIATES:], x).cumulative_hazard[:, LEAD:]
    used = (ages > 0) & (groups[:, WEIGHT, :, None] > 0)
    return rate_times_width(jnp.where(used, totals.reshape(ages.shape), 0.0))


def _groups(
    criterion: Array, increment: Array, slopes: Array, data: Array
) -> tuple[Array, Array, Array]:
    """The curvature is the expected information."""
    response, weight = data[:, RESPONSE], data[:, WEIGHT]
    increment = jnp.where(weight > 0, increment, 1.0)
    branches: list[Any] = [_squares, partial(_deviance, False), partial(_deviance, True)]
    loss, residual, scale = lax.switch(criterion, branches, increment, response, weight)
    root = slopes * scale[:, None]
    return loss, _times(root, residual), root


def _squares(increment: Array, mean: Array, weight: Array) -> tuple[Array, Array, Array]:
    """The loss, the standardised residual, and its derivative by the increment."""
    probability, precision = -jnp.expm1(-increment), jnp.sqrt(weight)
    residual = precision * (probability - mean)
    return residual**2 / 2, residual, precision * (1 - probability)


def _deviance(
    bounded: bool, increment: Array, events: Array, size: Array
) -> tuple[Array, Array, Array]:
    share = -jnp.expm1(-increment) if bounded else increment
    mean = size * share
    per_sd = lax.rsqrt(jnp.maximum(mean, 1e-100))
    loss = mean - events + events * jnp.log(jnp.where(events > 0, events / mean, 1.0))
    return loss, (mean - events) * per_sd, size * per_sd * (1 - share if bounded else 1)


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.einsum("lpn,ln->lp", matrices, vectors)
