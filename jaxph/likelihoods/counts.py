"""Log-likelihoods of counts, proportions and measurements, one value for each row."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike


def poisson_kernel(log_mean: ArrayLike, count: ArrayLike) -> Array:
    """The part of `poisson` that depends on the mean. A mean of 0 is allowed for a count of 0."""
    return jnp.where(count == 0, 0.0, log_mean) * count - jnp.exp(log_mean)


@jax.jit
def poisson(log_mean: ArrayLike, count: ArrayLike) -> Array:
    """log P(count) for a Poisson count, which may be fractional."""
    return poisson_kernel(log_mean, count) - gammaln(count + 1.0)


def negative_binomial_kernel(log_mean: ArrayLike, log_alpha: ArrayLike, count: ArrayLike) -> Array:
    """`negative_binomial` without its constant, -log(count!)."""
    alpha, mean = jnp.exp(log_alpha), jnp.exp(log_mean)
    return (
        _log_rising(count, alpha)
        + count * (jnp.where(count == 0, 0.0, log_mean) - jnp.log1p(alpha * mean))
        - mean * (1 + _log1p_ratio_less_one(alpha * mean))
    )


@jax.jit
def negative_binomial(log_mean: ArrayLike, log_alpha: ArrayLike, count: ArrayLike) -> Array:
    """log P(count) with variance mean + alpha mean^2. It is accurate down to alpha = 0."""
    return negative_binomial_kernel(log_mean, log_alpha, count) - gammaln(count + 1.0)


def zero_inflated_poisson_kernel(
    log_mean: ArrayLike, logit_zero: ArrayLike, count: ArrayLike
) -> Array:
    """`zero_inflated_poisson` without its constant, -log(count!)."""
    ordinary = poisson_kernel(log_mean, count)
    mixed = jnp.where(count == 0, jnp.logaddexp(logit_zero, -jnp.exp(log_mean)), ordinary)
    return mixed - jax.nn.softplus(logit_zero)


@jax.jit
def zero_inflated_poisson(log_mean: ArrayLike, logit_zero: ArrayLike, count: ArrayLike) -> Array:
    """log P(count) for a Poisson count that is replaced by 0 with log odds `logit_zero`."""
    return zero_inflated_poisson_kernel(log_mean, logit_zero, count) - gammaln(count + 1.0)


def binomial_kernel(logit: ArrayLike, successes: ArrayLike, trials: ArrayLike) -> Array:
    """`binomial` without the binomial coefficient."""
    failures = jnp.subtract(trials, successes)
    return -(jax.nn.softplus(jnp.negative(logit)) * successes + jax.nn.softplus(logit) * failures)


@jax.jit
def binomial(logit: ArrayLike, successes: ArrayLike, trials: ArrayLike = 1.0) -> Array:
    """log P(successes) in `trials` trials with log odds `logit`."""
    ways = gammaln(trials + 1.0) - gammaln(successes + 1.0) - gammaln(trials + 1.0 - successes)
    return binomial_kernel(logit, successes, trials) + ways


@jax.jit
def normal(mean: ArrayLike, sd: ArrayLike, value: ArrayLike) -> Array:
    """The log density of `value`."""
    return -0.5 * (jnp.subtract(value, mean) / sd) ** 2 - jnp.log(sd) - 0.5 * jnp.log(2 * jnp.pi)


def _log1p_ratio_less_one(x: Array) -> Array:
    """log(1 + x) / x - 1, by its series where the difference would cancel."""
    small = x < 1e-2
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, x)
    series = jnp.zeros_like(near)
    for power in range(8, 0, -1):
        series = near * ((-1) ** power / (power + 1) + series)
    return jnp.where(small, series, jnp.log1p(far) / far - 1)


def _log_rising(count: ArrayLike, alpha: Array) -> Array:
    """log[Gamma(count + r) / (Gamma(r) r^count)] with r = 1 / alpha.

    The gamma functions cancel for large r, so Stirling's series takes the difference. It is
    applied at r + 8, where it holds for any r, and the eight steps back are exact.
    """
    shifted = alpha / (1 + 8 * alpha)
    x = shifted * count
    steps = jnp.ones_like(x)
    for step in range(8):
        steps *= 1 + count * alpha / (1 + step * alpha)
    return (
        count * (_log1p_ratio_less_one(x) + jnp.log1p(8 * alpha))
        + (count - 0.5) * jnp.log1p(x)
        + _stirling_tail(shifted / (1 + x))
        - _stirling_tail(shifted)
        - jnp.log(steps)
    )


def _stirling_tail(inverse: Array) -> Array:
    total = jnp.zeros_like(inverse)
    for coefficient in (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        total = coefficient + total * inverse**2
    return total * inverse
