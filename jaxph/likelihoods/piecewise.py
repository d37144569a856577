"""Log-likelihoods of piecewise-constant hazards, one value for each record."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxph._arguments import floats, row_shape
from jaxph._errors import DataError


class _Unstratified(int):
    """The code 0, where the caller gave no stratum."""


_UNSTRATIFIED = _Unstratified()


def record_loglik(
    log_hazard: Array,
    widths: Array,
    predictor: ArrayLike,
    event: ArrayLike,
    exit: tuple[Array, Array],
    entry: tuple[Array, Array] | None = None,
) -> Array:
    """d log h(exit) - H(exit) + H(entry), from times that are already located.

    `log_hazard` is stratum by interval. A located time is its cell, counted through that
    array, and the time spent in that cell. The last width is not used, so it may be infinite.
    """
    hazard = jnp.exp(log_hazard)
    passed = jnp.cumsum(hazard[:, :-1] * widths[None, :-1], axis=1)
    before = jnp.pad(passed, ((0, 0), (1, 0))).ravel()

    def cumulative(cell: Array, time: Array) -> Array:
        return before[cell] + hazard.ravel()[cell] * time

    exposure = cumulative(*exit) - (0.0 if entry is None else cumulative(*entry))
    at_exit = jnp.where(event == 0, 0.0, log_hazard.ravel()[exit[0]] + predictor)
    return event * at_exit - jnp.exp(predictor) * exposure


@partial(jax.jit, static_argnames="per_row")
def piecewise_exponential(
    log_hazard: ArrayLike,
    breaks: ArrayLike,
    exit: ArrayLike,
    event: ArrayLike,
    *,
    predictor: ArrayLike = 0.0,
    entry: ArrayLike | None = None,
    stratum: ArrayLike = _UNSTRATIFIED,
    per_row: bool = False,
) -> Array:
    """The log-likelihood of records under the hazard exp(log_hazard + predictor).

    Args:
        log_hazard: A value for each interval (a, b]; -inf is a hazard of 0. Its shape is
            (intervals,), or (strata, intervals), or with `per_row` (records, intervals).
        breaks: (intervals + 1,), and the last may be infinite. Follow-up outside them is cut off.
        exit, event, entry: When follow-up ends, 1 for an event then, and when it starts (0).
        predictor, stratum: The log hazard ratio, and a code from 0. Like the three above, each is
            a number or (records,).
        per_row: Whether each record has its own row of `log_hazard`.

    Returns:
        A value for each record. A code out of range, an exit before the entry and breaks that
        fall give NaN.

    Example:
        >>> log_hazard, breaks = jnp.log(jnp.array([0.5, 1.0])), jnp.array([0.0, 2.0, 4.0])
        >>> round(float(jp.likelihoods.piecewise_exponential(log_hazard, breaks, 3.0, 1)), 3)
        -2.0
    """
    return _one_cause(log_hazard, breaks, exit, event, predictor, entry, stratum, per_row)


@partial(jax.jit, static_argnames="per_row")
def competing_risks(
    log_hazard: ArrayLike,
    breaks: ArrayLike,
    exit: ArrayLike,
    cause: ArrayLike,
    *,
    predictor: ArrayLike = 0.0,
    entry: ArrayLike | None = None,
    stratum: ArrayLike = _UNSTRATIFIED,
    per_row: bool = False,
) -> Array:
    """`piecewise_exponential` summed over causes.

    Args:
        log_hazard: It has the cause as a further, first axis.
        cause: 0 for no event, then 1, 2 and so on. Another value gives NaN.
        predictor: (causes, records), (causes, 1) or, if the causes share it, (records,).
        breaks, exit, entry, stratum, per_row: As in `piecewise_exponential`.

    Returns:
        A value for each record.

    Example:
        >>> log_hazard, breaks = jnp.log(jnp.array([[0.5], [1.0]])), jnp.array([0.0, 4.0])
        >>> round(float(jp.likelihoods.competing_risks(log_hazard, breaks, 3.0, cause=2)), 3)
        -4.5
    """
    tables, predictors = jnp.atleast_1d(jnp.asarray(log_hazard)), jnp.asarray(predictor)
    causes, known = _codes(cause, len(tables) + 1)
    shape = (len(tables), *causes.shape)
    fits = all(n in (1, m) for n, m in zip(predictors.shape[::-1], shape[::-1], strict=False))
    ambiguous = 0 < predictors.ndim < len(shape) and len(predictors) == len(tables) > 1
    if ambiguous or not fits or predictors.ndim > len(shape):
        raise DataError(
            f"predictor has the shape {predictors.shape}. With {len(tables)} causes, as log_hazard "
            f"has on its first axis, give {shape}: the cause first. Either axis may have length 1."
        )

    def one(table: Array, effect: Array, label: Array) -> Array:
        return _one_cause(table, breaks, exit, causes == label, effect, entry, stratum, per_row)

    each = jax.vmap(one)(tables, jnp.broadcast_to(predictors, shape), jnp.arange(len(tables)) + 1)
    return jnp.where(known, each.sum(axis=0), jnp.nan)


def _codes(values: ArrayLike, count: int) -> tuple[Array, Array]:
    """Codes in a type too wide to overflow, and which are whole numbers from 0 below `count`."""
    given = jnp.asarray(values)
    codes = given.astype(int)
    return codes, (codes >= 0) & (codes < count) & (codes.astype(given.dtype) == given)


def _one_cause(
    log_hazard: ArrayLike,
    breaks: ArrayLike,
    exit: ArrayLike,
    event: ArrayLike,
    predictor: ArrayLike,
    entry: ArrayLike | None,
    stratum: ArrayLike,
    per_row: bool,
) -> Array:
    table, bounds, end, event, predictor, start = floats(
        log_hazard, breaks, exit, event, predictor, 0.0 if entry is None else entry
    )
    table, stratified = jnp.atleast_1d(table), stratum is not _UNSTRATIFIED
    codes = jnp.asarray(stratum if stratified else 0)
    named = {"exit": end, "event": event, "predictor": predictor, "entry": start, "stratum": codes}
    shape, (*leading, n_intervals) = row_shape(named), table.shape
    n_strata = math.prod(leading)
    if bounds.shape != (n_intervals + 1,):
        raise DataError(
            f"{n_intervals} intervals need {n_intervals + 1} breaks, not the shape {bounds.shape}. "
            "The interval is the last axis of log_hazard."
        )
    if per_row:
        if stratified or tuple(leading) != shape:
            raise DataError(
                f"per_row=True takes no stratum, and a cause's log_hazard of the shape "
                f"{(*shape, n_intervals)}. It has {table.shape}."
            )
        codes = jnp.arange(n_strata).reshape(shape)
    elif len(leading) > 1 or (n_strata > 1 and not stratified):
        raise DataError(
            f"A cause's log_hazard has the shape {table.shape}. Give stratum= with (strata, "
            "intervals), or per_row=True with (records, intervals)."
        )
    codes, known = _codes(codes, n_strata)
    end, event, predictor, start, codes, known = (
        jnp.broadcast_to(v, shape) if v.ndim else v
        for v in (end, event, predictor, start, codes, known)
    )

    def locate(times: Array) -> tuple[Array, Array]:
        inside = jnp.clip(times, bounds[0], bounds[-1])
        interval = jnp.maximum(jnp.searchsorted(bounds, inside) - 1, 0)
        return codes * n_intervals + interval.astype(int), inside - bounds[interval]

    table, widths = table.reshape(n_strata, n_intervals), jnp.diff(bounds)
    seen = ((end > bounds[0]) | (start == bounds[0])) & (end <= bounds[-1])
    counted = event * seen.astype(event.dtype)
    loglik = record_loglik(table, widths, predictor, counted, locate(end), locate(start))
    return jnp.where(known & (end >= start) & (widths >= 0).all(), loglik, jnp.nan)
