"""Log-likelihoods of piecewise-constant hazards, one value for each record."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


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
    passed = jnp.cumsum(hazard[:, :-1] * widths[:-1], axis=1)
    before = jnp.pad(passed, ((0, 0), (1, 0))).ravel()

    def cumulative(cell: Array, time: Array) -> Array:
        return before[cell] + hazard.ravel()[cell] * time

    exposure = cumulative(*exit) - (0.0 if entry is None else cumulative(*entry))
    at_exit = jnp.where(event == 0, 0.0, log_hazard.ravel()[exit[0]] + predictor)
    return event * at_exit - jnp.exp(predictor) * exposure


@jax.jit
def piecewise_exponential(
    log_hazard: ArrayLike,
    breaks: ArrayLike,
    exit: ArrayLike,
    event: ArrayLike,
    *,
    predictor: ArrayLike = 0.0,
    entry: ArrayLike | None = None,
    stratum: ArrayLike = 0,
) -> Array:
    """The log-likelihood of each record under the hazard exp(log_hazard + predictor).

    `log_hazard` has one value for each interval (a, b] between `breaks`, or one row of them for
    each `stratum` code; -inf is a hazard of 0. The last break may be infinite. Follow-up
    starts at `entry`, or at 0, and what lies outside the breaks is cut off. A stratum code
    out of range gives NaN.
    """
    table, bounds = jnp.atleast_2d(jnp.asarray(log_hazard)), jnp.asarray(breaks)
    n_strata, n_intervals = table.shape
    if bounds.shape != (n_intervals + 1,):
        raise ValueError(f"{n_intervals} intervals need {n_intervals + 1} breaks.")
    codes, end = jnp.asarray(stratum), jnp.asarray(exit)

    def locate(times: ArrayLike) -> tuple[Array, Array]:
        inside = jnp.clip(jnp.asarray(times), bounds[0], bounds[-1])
        interval = jnp.maximum(jnp.searchsorted(bounds, inside) - 1, 0)
        return codes * n_intervals + interval, inside - bounds[interval]

    start = jnp.asarray(0.0 if entry is None else entry)
    counted = event * (((end > bounds[0]) | (start == bounds[0])) & (end <= bounds[-1]))
    loglik = record_loglik(table, jnp.diff(bounds), predictor, counted, locate(end), locate(start))
    return jnp.where((codes >= 0) & (codes < n_strata), loglik, jnp.nan)


@jax.jit
def competing_risks(
    log_hazard: ArrayLike,
    breaks: ArrayLike,
    exit: ArrayLike,
    cause: ArrayLike,
    *,
    predictor: ArrayLike = 0.0,
    entry: ArrayLike | None = None,
    stratum: ArrayLike = 0,
) -> Array:
    """`piecewise_exponential` summed over causes.

    `log_hazard` and `predictor` have the cause as their first axis. `cause` is 0 for no
    event, then 1, 2 and so on; another value gives NaN.
    """
    tables, causes = jnp.asarray(log_hazard), jnp.asarray(cause)
    predictors = jnp.broadcast_to(jnp.asarray(predictor), (len(tables), *causes.shape))

    def one(table: Array, effect: Array, label: Array) -> Array:
        event = causes == label
        return piecewise_exponential(
            table, breaks, exit, event, predictor=effect, entry=entry, stratum=stratum
        )

    total = jax.vmap(one)(tables, predictors, jnp.arange(1, len(tables) + 1)).sum(axis=0)
    return jnp.where((causes >= 0) & (causes <= len(tables)), total, jnp.nan)
