"""Log-likelihoods of counts, proportions and measurements, one value for each row."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jaxph._arguments import is_single, rows

# From here on Stirling's series is exact to rounding.
_LARGE = 8.0


def poisson_kernel(log_mean: ArrayLike, count: ArrayLike) -> Array:
    """The part of `poisson` that depends on the mean. A mean of 0 is allowed for a count of 0."""
    return jnp.where(count == 0, 0.0, log_mean) * count - jnp.exp(log_mean)


@jax.jit
def poisson(log_mean: ArrayLike, count: ArrayLike) -> Array:
    """The Poisson log-likelihood.

    Args:
        log_mean, count: The log of the mean, and the count, which may be fractional.

    Returns:
        log P(count) for each row.

    Example:
        >>> round(float(jp.likelihoods.poisson(0.0, 2)), 3)
        -1.693
    """
    log_mean, count = rows(log_mean=log_mean, count=count)
    plain = poisson_kernel(log_mean, count) - gammaln(count + 1.0)
    if not is_single(count):
        return plain
    # Terms of the size of count log(count) leave float32 no digits, so they are cancelled by hand.
    large = jnp.maximum(count, _LARGE)
    about_peak = -large * _exp_past_linear(log_mean - jnp.log(large)) - _factorial_rest(large)
    return jnp.where(count > _LARGE, about_peak, plain)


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
    """The negative binomial log-likelihood, accurate down to alpha = 0.

    Args:
        log_mean, log_alpha: The logs of mean and alpha. The variance is mean + alpha mean^2.
        count: What was observed.

    Returns:
        log P(count) for each row.

    Example:
        >>> round(float(jp.likelihoods.negative_binomial(0.0, 0.0, 2)), 3)
        -2.079
    """
    log_mean, log_alpha, count = rows(log_mean=log_mean, log_alpha=log_alpha, count=count)
    if not is_single(count):
        return negative_binomial_kernel(log_mean, log_alpha, count) - gammaln(count + 1.0)
    # A Poisson term at the mean given the count, and terms that vanish with alpha.
    log_alpha = jnp.maximum(log_alpha, -40.0)
    size, spread = jnp.exp(-log_alpha), jnp.log1p(jnp.exp(log_alpha) * count)
    pull = spread - jax.nn.softplus(log_alpha + log_mean)
    rest = _factorial_rest(size + count) - _factorial_rest(size) - spread
    return poisson(log_mean + pull, count) - size * _exp_past_linear(pull) + rest


def zero_inflated_poisson_kernel(
    log_mean: ArrayLike, logit_zero: ArrayLike, count: ArrayLike
) -> Array:
    """`zero_inflated_poisson` without its constant, -log(count!)."""
    ordinary = poisson_kernel(log_mean, count)
    mixed = jnp.where(count == 0, jnp.logaddexp(logit_zero, -jnp.exp(log_mean)), ordinary)
    return mixed - jax.nn.softplus(logit_zero)


@jax.jit
def zero_inflated_poisson(log_mean: ArrayLike, logit_zero: ArrayLike, count: ArrayLike) -> Array:
    """The log-likelihood of a Poisson count that may be replaced by 0.

    Args:
        log_mean, logit_zero: The log of the Poisson mean, and the log odds of the replacement.
        count: What was observed.

    Returns:
        log P(count) for each row.

    Example:
        >>> round(float(jp.likelihoods.zero_inflated_poisson(0.0, 0.0, 2)), 3)
        -2.386
    """
    log_mean, logit_zero, count = rows(log_mean=log_mean, logit_zero=logit_zero, count=count)
    positive = poisson(log_mean, count) - jax.nn.softplus(logit_zero)
    return jnp.where(count == 0, zero_inflated_poisson_kernel(log_mean, logit_zero, 0.0), positive)


def binomial_kernel(logit: ArrayLike, successes: ArrayLike, trials: ArrayLike) -> Array:
    """`binomial` without the binomial coefficient."""
    failures = jnp.subtract(trials, successes)
    return -(jax.nn.softplus(jnp.negative(logit)) * successes + jax.nn.softplus(logit) * failures)


@jax.jit
def binomial(logit: ArrayLike, successes: ArrayLike, trials: ArrayLike = 1.0) -> Array:
    """The binomial log-likelihood.

    Args:
        logit, successes, trials: The log odds of a success, and the two counts.

    Returns:
        log P(successes) for each row.

    Example:
        >>> round(float(jp.likelihoods.binomial(0.0, 1, trials=2)), 3)
        -0.693
    """
    logit, successes, trials = rows(logit=logit, successes=successes, trials=trials)
    ways = gammaln(trials + 1.0) - gammaln(successes + 1.0) - gammaln(trials + 1.0 - successes)
    plain = binomial_kernel(logit, successes, trials) + ways
    if not is_single(trials):
        return plain
    # Two Poisson counts, given their sum.
    log_trials = jnp.log(jnp.maximum(trials, _LARGE))
    both = poisson(log_trials - jax.nn.softplus(-logit), successes)
    both += poisson(log_trials - jax.nn.softplus(logit), trials - successes)
    return jnp.where(trials > _LARGE, both - poisson(log_trials, trials), plain)


@jax.jit
def normal(mean: ArrayLike, sd: ArrayLike, value: ArrayLike) -> Array:
    """The normal log-likelihood.

    Args:
        mean, sd, value: The mean, the standard deviation, and what was observed.

    Returns:
        The log density for each row.

    Example:
        >>> round(float(jp.likelihoods.normal(0.0, 1.0, 1.0)), 3)
        -1.419
    """
    mean, sd, value = rows(mean=mean, sd=sd, value=value)
    return -0.5 * ((value - mean) / sd) ** 2 - jnp.log(sd) - 0.5 * jnp.log(2 * jnp.pi)


def _exp_past_linear(x: Array) -> Array:
    """exp(x) - 1 - x, to float32's precision."""
    small = jnp.abs(x) < 0.3
    near, series = jnp.where(small, x, 0.0), jnp.ones_like(x)
    for power in range(8, 2, -1):
        series = 1 + series * near / power
    return jnp.where(small, series * near**2 / 2, jnp.exp(x) - 1 - x)


def _factorial_rest(x: Array) -> Array:
    """log(x!) - x log(x) + x, for x above 0."""
    large = x > _LARGE
    low, high = jnp.where(large, 1.0, x), jnp.where(large, x, _LARGE)
    series = 0.5 * jnp.log(2 * jnp.pi * high) + _stirling_tail(1 / high)
    return jnp.where(large, series, gammaln(low + 1) - low * jnp.log(low) + low)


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
