"""Functions with a removable singularity, accurate in value and in two derivatives.

Each takes a Taylor series near the singularity, and feeds the branch that is not taken a harmless
argument, since a NaN there would reach the gradient.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxph._arguments import is_single

LOG_SOFTPLUS_AT_0 = math.log(math.log(2))
_EXPREL = [1 / math.factorial(n + 1) for n in range(8)]
_LOG1P_RATIO = [(-1) ** n / (n + 1) for n in range(9)]
_SOFTPLUS_RISE = [c / math.log(2) for c in (1 / 2, 1 / 8, 0, -1 / 192, 0, 1 / 2880)]
_SINH_RATIO = [1 / math.factorial(2 * n + 1) for n in range(4)]


class Thresholds(NamedTuple):
    """Where the formulas change, which depends on the digits and the range of the type."""

    near: float  # a series takes over below this
    log_huge: float  # its exponential is still finite
    sinh_cap: float
    instant: float  # stands in for time 0, where log L is infinite
    linear_below: float  # a log L below which a family is proportional to L, and would underflow
    rounding: float


_DOUBLE = Thresholds(0.01, 700.0, 300.0, 1e-30, -200.0, 1e-9)
_SINGLE = Thresholds(0.1, 85.0, 30.0, 1e-12, -40.0, 1e-5)


def thresholds(x: ArrayLike) -> Thresholds:
    return _SINGLE if is_single(x) else _DOUBLE


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


def _series(coefficients: Sequence[float], near: Array, x: Array) -> Array:
    return _polynomial(coefficients, jnp.where(near, x, 0.0))


def softplus(x: Array) -> Array:
    """log(1 + exp(x))."""
    positive = jnp.where(x > 0, x, 0.0)
    return positive + jnp.log1p(jnp.exp(x - 2 * positive))


def log_softplus(x: Array) -> Array:
    """log(log(1 + exp(x)))."""
    # Below -40 the function is x to the last digit, and its exponential soon underflows.
    below = jnp.where(x < -40, x + 40, 0.0)
    return below + jnp.log(softplus(jnp.where(x < -40, -40.0, x)))


def log_softplus_rise(x: Array) -> Array:
    """log_softplus(x) - log_softplus(0)."""
    near = jnp.abs(x) < thresholds(x).near
    small = jnp.where(near, x, 0.0)
    excess = small * _polynomial(_SOFTPLUS_RISE, small)
    series = excess * _polynomial(_LOG1P_RATIO, excess)
    return jnp.where(near, series, log_softplus(x) - LOG_SOFTPLUS_AT_0)


def exprel(x: Array) -> Array:
    """(exp(x) - 1) / x."""
    near = jnp.abs(x) < thresholds(x).near
    far = jnp.where(near, 1.0, x)
    return jnp.where(near, _series(_EXPREL, near, x), (jnp.exp(far) - 1) / far)


def log_grown(rate: ArrayLike, t: ArrayLike) -> Array:
    """log((exp(rate t) - 1) / rate), for t above 0 and a rate of any sign and size."""
    x = jnp.multiply(rate, t)
    near = jnp.abs(x) < thresholds(x).near
    far = (1 - jnp.exp(-jnp.abs(x))) / jnp.where(near, 1.0, jnp.abs(rate))
    rest = jnp.where(near, t * _series(_EXPREL, near, x), far)
    return jnp.where(x < thresholds(x).near, 0.0, x) + jnp.log(rest)


def sinh_ratio(x: Array) -> Array:
    """sinh(x) / x, held constant where it would overflow."""
    near = jnp.abs(x) < thresholds(x).near
    size = jnp.where(near, 1.0, jnp.minimum(jnp.abs(x), thresholds(x).sinh_cap))
    growth = jnp.exp(size)
    return jnp.where(near, _series(_SINH_RATIO, near, x * x), (growth - 1 / growth) / (2 * size))


def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x."""
    near = jnp.abs(x) < thresholds(x).near
    far = jnp.where(near, 1.0, x)
    return jnp.where(near, _series(_LOG1P_RATIO, near, x), jnp.log(1 + far) / far)


def damped(log_l: Array, rate: ArrayLike) -> Array:
    """log(1 + rate L) / rate from log L, for any rate from 0 and any size of L."""
    positive = jnp.where(jnp.greater(rate, 0), rate, 1.0)
    log_product = log_l + jnp.log(positive)
    limits = thresholds(log_product)
    near = (log_product < math.log(limits.near)) | jnp.equal(rate, 0)
    excess = jnp.where(log_product > 0, log_product, 0.0)
    # One exponential serves both branches: L near the limit, else min(rate L, 1 / (rate L)).
    # L is capped, since an infinite one times a rate of 0 would be NaN.
    power = jnp.exp(jnp.where(near, jnp.minimum(log_l, limits.log_huge), log_product - 2 * excess))
    # Only float32 overflows in the series where it is not taken.
    product = jnp.where(near, power * rate, 0.0) if limits is _SINGLE else power * rate
    series = power * _polynomial(_LOG1P_RATIO, product)
    return jnp.where(near, series, (excess + jnp.log(1 + power)) * (1 / positive))
