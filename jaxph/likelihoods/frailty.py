"""What a shared frailty Z adds to a group's log-likelihood: log E[Z^D exp(-Z H)]."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxph._arguments import floats, rows
from jaxph._errors import DataError, check_choice, check_count
from jaxph.likelihoods.counts import _log1p_ratio_less_one, _log_rising

FAMILIES = ("gamma", "lognormal", "hougaard")
# The nodes of an integral over a normal effect.
POINTS = 48
# They reach to where the log of the integrand has fallen by this much.
_FALL = 30.0
_LOG_ZERO, _TINY = -1e30, 1e-30


def shared_frailty(
    events: ArrayLike,
    cumulative_hazard: ArrayLike,
    variance: ArrayLike,
    *,
    family: str = "gamma",
    theta: ArrayLike | None = None,
    most_events: int | None = None,
) -> Array:
    """The term of each group whose hazards are all multiplied by one unobserved Z.

    Add the log hazards at the events to have the marginal log-likelihood.

    Args:
        events, cumulative_hazard: Each group's sums, D and H.
        variance: That of Z, whose mean is 1; for "lognormal", that of log Z, whose mean is 0.
        family: "gamma", "lognormal" or "hougaard".
        theta: For "hougaard", one index from 0 (the gamma) to below 1.
        most_events: For "hougaard" under `jit` or `vmap`, a bound on `events`.

    Returns:
        log E[Z^D exp(-Z H)] for each group. For "hougaard" it is NaN unless D is a whole number
        within the bound.

    Example:
        >>> round(float(jp.likelihoods.shared_frailty(1, 1.0, 1.0)), 3)
        -1.386
    """
    check_choice("family", family, FAMILIES)
    if (theta is not None) != (family == "hougaard") or jnp.ndim(0 if theta is None else theta):
        raise DataError("theta is one number, which family='hougaard' needs and no other takes.")
    if family == "hougaard" and most_events is None:
        if isinstance(events, jax.core.Tracer):
            raise DataError("Under jit or vmap, give most_events: the most that a group has.")
        most_events = math.ceil(np.nanmax(np.asarray(events, dtype=float), initial=0))
    check_count("most_events", most := most_events or 0, 0)
    return _shared_frailty(events, cumulative_hazard, variance, theta, family, most)


@partial(jax.jit, static_argnums=(4, 5))
def _shared_frailty(
    events: Array, hazard: Array, variance: Array, theta: Array, family: str, most: int
) -> Array:
    given = rows(events=events, cumulative_hazard=hazard, variance=variance)
    if family != "hougaard":
        term = gamma_term if family == "gamma" else lognormal_term
        return term(*jnp.broadcast_arrays(*given))
    theta, *given = floats(theta, *given)
    events, hazard, variance = jnp.broadcast_arrays(*given)
    table, place = log_partitions(theta, events, most)
    found = hougaard_term(events, hazard, variance, theta, table[place])
    return jnp.where((events == jnp.round(events)) & (events <= most), found, jnp.nan)


def gamma_term(events: Array, hazard: Array, variance: Array) -> Array:
    rising = _log_rising(events, variance) - events * jnp.log1p(variance * hazard)
    return rising - _damped(hazard, variance)


def lognormal_term(events: Array, hazard: Array, variance: Array, points: int = POINTS) -> Array:
    # The square root has no derivative at 0.
    excess = (events - hazard) ** 2
    near = variance * (1 + jnp.minimum(excess + hazard, 1 / _TINY)) < 1e-9
    series = variance * jnp.where(near, excess - hazard, 0.0) / 2 - hazard
    logs = lognormal_nodes(events, hazard, jnp.sqrt(jnp.where(near, 1.0, variance)), points)[1]
    top = lax.stop_gradient(logs).max(axis=0)
    total = jnp.tensordot(jnp.ones(points, top.dtype), jnp.exp(logs - top[None]), 1)
    return jnp.where(near, series, top + jnp.log(total))


def lognormal_nodes(events: Array, hazard: Array, sd: Array, points: int) -> tuple[Array, Array]:
    """Nodes (node, ...) for log Z / sd, and the log of each one's part of the integral."""
    count, total, spread = lax.stop_gradient((events, hazard, sd))
    # At the peak, variance x Z x H is the w that solves w + log w = target.
    target = jnp.log(jnp.maximum(spread**2 * total, jnp.finfo(total.dtype).tiny))
    target += spread**2 * count

    def improved(_: Array, log_w: Array) -> Array:
        return log_w - (log_w + jnp.exp(log_w) - target) / (1 + jnp.exp(log_w))

    w = jnp.exp(lax.fori_loop(0, 5, improved, jnp.minimum(target, jnp.log(jnp.maximum(target, 1)))))
    log_peak = spread**2 * count - w
    expected = jnp.exp(jnp.log(total) + log_peak)
    peak = jnp.where(w > 1, log_peak / spread, spread * (count - expected))

    def fall(step: Array) -> tuple[Array, Array]:
        growth = jnp.expm1(spread * step)
        return expected * (growth - spread * step) + step**2 / 2, expected * spread * growth + step

    nodes, log_prior = normal_nodes(peak, 1 + w, fall, points)
    effect = (sd[None] if sd.ndim else sd) * nodes
    return nodes, log_prior + events[None] * effect - hazard[None] * jnp.exp(effect)


def normal_nodes(
    peak: Array, curvature: Array, fall: Callable[[Array], tuple[Array, Array]], points: int
) -> tuple[Array, Array]:
    """Even nodes across a log-concave integrand, and their log weights under a standard normal.

    `fall(step)` is how far its log lies below the peak, with the slope of that. Each side has its
    own reach: a group with few events has a skewed integrand, which Gauss-Hermite nodes miss.
    """

    def improved(_: Array, step: Array) -> Array:
        fallen, slope = fall(step)
        return step * jnp.exp(-jnp.log(fallen / _FALL) * fallen / (step * slope))

    normal = jnp.sqrt(2 * _FALL / curvature)
    low, high = lax.fori_loop(0, 4, improved, jnp.stack([-normal, normal]))
    width = (high - low) / (points - 1)
    places = jnp.arange(points, dtype=width.dtype).reshape(-1, *[1] * width.ndim)
    nodes = (peak + low)[None] + places * width[None]
    return nodes, jnp.log(width / math.sqrt(2 * math.pi))[None] - nodes**2 / 2


def hougaard_term(
    events: Array, hazard: Array, variance: Array, theta: Array, partitions: Array
) -> Array:
    """`partitions` are each group's row of `log_partitions`."""
    rate = variance / (1 - theta)
    log_rate, growth = jnp.log(rate + _TINY), jnp.log1p(rate * hazard)
    parts = jnp.arange(partitions.shape[-1], dtype=growth.dtype)
    parts = jnp.broadcast_to(parts, partitions.shape)
    logs = partitions + parts * (theta * growth)[..., None]
    logs += (events[..., None] - parts) * log_rate[..., None]
    moment = jax.nn.logsumexp(logs, axis=-1) - events * growth
    return moment - hougaard_cumulative(hazard, variance, theta)


def hougaard_cumulative(hazard: Array, variance: Array, theta: Array) -> Array:
    """-log E[exp(-Z H)]."""
    rate = variance / (1 - theta)
    gamma = _damped(hazard, rate)
    power = theta * rate * gamma
    small = power < 1e-3
    near, far = jnp.where(small, power, 0.0), jnp.where(small, 1.0, power)
    series = 1 + near / 2 * (1 + near / 3 * (1 + near / 4 * (1 + near / 5 * (1 + near / 6))))
    return gamma * jnp.where(small, series, jnp.expm1(far) / far)


def log_partitions(theta: Array, events: Array, most: int) -> tuple[Array, Array]:
    """A table of log c[D, j], j = 0 to `most`, and the row of it for each of `events`.

    The D-th derivative of the Laplace transform has a term for each number j of parts into which
    the events fall, and c[D + 1, j] = c[D, j - 1] + (D - j theta) c[D, j].
    """
    size = min(events.size, most + 1)
    wanted = jnp.unique(lax.stop_gradient(events), size=size, fill_value=jnp.inf)
    parts = jnp.arange(most + 1, dtype=theta.dtype)

    def step(carried: tuple[Array, Array], count: Array) -> tuple[tuple[Array, Array], None]:
        row, table = carried
        # A row that nobody wants is overwritten by the next.
        table = table.at[jnp.searchsorted(wanted, count, method="compare_all")].set(row)
        joins = (parts >= 1) & (parts <= count)
        joined = row + jnp.log(jnp.where(joins, count - parts * theta, 1.0))
        alone = jnp.pad(row[:-1], (1, 0), constant_values=_LOG_ZERO)
        return (jnp.where(joins, jnp.logaddexp(alone, joined), alone), table), None

    first = jnp.where(parts == 0, parts, _LOG_ZERO)
    table = lax.scan(step, (first, jnp.zeros((size + 1, most + 1), theta.dtype)), parts)[0][1]
    return table, jnp.searchsorted(wanted, events)


def _damped(hazard: Array, rate: Array) -> Array:
    """log(1 + rate H) / rate."""
    small = rate * hazard < 1e-2
    near = hazard * (1 + _log1p_ratio_less_one(jnp.where(small, rate * hazard, 0.0)))
    return jnp.where(small, near, jnp.log1p(rate * hazard) / jnp.where(small, 1.0, rate))
