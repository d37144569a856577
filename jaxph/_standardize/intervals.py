"""Confidence limits for Poisson counts and for weighted sums of them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.special import gammainccinv, gammaincinv, ndtri

Limits = tuple[np.ndarray, np.ndarray]

FACTORS_BELOW = 100  # Berry and Harrison take the normal interval from this many events.
_SERIES_DEGREE = 32
_SERIES_TOLERANCE = 1e-13


class WeightedSum(NamedTuple):
    """The sum over strata of u x events, for each group. A crude rate has one u: 1 / exposure."""

    estimate: np.ndarray
    variance: np.ndarray
    events: np.ndarray
    largest: np.ndarray  # The largest u: the most that one more event could add.


def divide(top: np.ndarray | float, bottom: np.ndarray, otherwise: float = np.nan) -> np.ndarray:
    """`top / bottom` where `bottom` is positive."""
    result = np.full(np.broadcast_shapes(np.shape(top), np.shape(bottom)), otherwise)
    return np.divide(top, bottom, out=result, where=bottom > 0)


def count_over(events: np.ndarray, denominator: np.ndarray) -> WeightedSum:
    """A crude rate or an SMR; NaN where the denominator is zero."""
    unit = divide(1.0, denominator)
    return WeightedSum(events * unit, events * unit**2, events, unit)


def limits(total: WeightedSum, method: str, level: float) -> Limits:
    """The limits by a named method. Without events, every method gives the gamma limits."""
    tail = (1 - level) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        lower, upper = _METHODS[method](total, tail)
    none = total.estimate == 0
    upper = np.where(none, -np.log(tail) * total.largest, upper)
    return np.where(none, 0.0, np.maximum(lower, 0.0)), upper


def tiwari_limits(total: WeightedSum, mean: np.ndarray, square: np.ndarray, level: float) -> Limits:
    """Gamma limits that add the `mean` of u and its mean `square` in place of the largest u."""
    with np.errstate(divide="ignore", invalid="ignore"):
        lower, upper = _gamma_adding(total, mean, square, (1 - level) / 2)
    # Among hundreds of unequal strata this gamma is so skewed that its quantile collapses to 0.
    return np.where(total.estimate == 0, 0.0, lower), np.maximum(upper, total.estimate + mean)


def log_limits(estimate: np.ndarray, log_error: np.ndarray, level: float) -> Limits:
    """Limits from the standard error of the estimate's logarithm."""
    with np.errstate(over="ignore", invalid="ignore"):
        factor = np.exp(-ndtri((1 - level) / 2) * log_error)
        return estimate / factor, estimate * factor


def _poisson(events: np.ndarray, tail: float) -> Limits:
    return gamma_quantile(events, tail, upper=False), gamma_quantile(events + 1, tail, upper=True)


def _exact(total: WeightedSum, tail: float) -> Limits:
    lower, upper = _poisson(total.events, tail)
    return total.estimate * lower / total.events, total.estimate * upper / total.events


def _byar(total: WeightedSum, tail: float) -> Limits:
    def limit(count: np.ndarray, z: float) -> np.ndarray:
        return count * (1 - 1 / (9 * count) + z / (3 * np.sqrt(count))) ** 3 * total.largest

    return limit(total.events, ndtri(tail)), limit(total.events + 1, -ndtri(tail))


def _normal(total: WeightedSum, tail: float) -> Limits:
    margin = -ndtri(tail) * np.sqrt(total.variance)
    return total.estimate - margin, total.estimate + margin


def _log(total: WeightedSum, tail: float) -> Limits:
    return log_limits(total.estimate, np.sqrt(total.variance) / total.estimate, 1 - 2 * tail)


def _gamma(total: WeightedSum, tail: float) -> Limits:
    return _gamma_adding(total, total.largest, total.largest**2, tail)


def _gamma_adding(total: WeightedSum, mean: np.ndarray, square: np.ndarray, tail: float) -> Limits:
    scale = total.variance / total.estimate
    lower = scale * gamma_quantile(total.estimate / scale, tail, upper=False)
    scale = (total.variance + square) / (total.estimate + mean)
    return lower, scale * gamma_quantile((total.estimate + mean) / scale, tail, upper=True)


def _dobson(total: WeightedSum, tail: float) -> Limits:
    scale = np.sqrt(total.variance / total.events)
    lower, upper = (scale * (limit - total.events) for limit in _poisson(total.events, tail))
    return total.estimate + lower, total.estimate + upper


def _factors(total: WeightedSum, tail: float) -> Limits:
    lower, upper = np.where(total.events < FACTORS_BELOW, _exact(total, tail), _normal(total, tail))
    return lower, upper


_METHODS = {
    "exact": _exact,
    "byar": _byar,
    "normal": _normal,
    "log": _log,
    "gamma": _gamma,
    "dobson": _dobson,
    "factors": _factors,
}


def gamma_quantile(shape: np.ndarray, tail: float, *, upper: bool) -> np.ndarray:
    """The value with probability `tail` below it, or above it, at scale 1.

    These are half the work of standardising many groups. For shapes from 1 up, log(quantile /
    shape) is smooth in 1 / sqrt(shape), so a short series in it replaces a root search for each.
    """
    series = _series(float(tail), upper)
    if series is None:
        return _by_search(shape, tail, upper)
    quantile = shape * np.exp(series(1 / np.sqrt(np.maximum(shape, 1.0))))
    small = shape < 1
    quantile[small] = _by_search(shape[small], tail, upper)
    return quantile


def _by_search(shape: np.ndarray, tail: float, upper: bool) -> np.ndarray:
    return (gammainccinv if upper else gammaincinv)(shape, tail)


@lru_cache(maxsize=32)
def _series(tail: float, upper: bool) -> Chebyshev | None:
    """The series, or None if it misses SciPy's values between its nodes, as in far tails."""

    def exact(spread: np.ndarray) -> np.ndarray:
        return np.log(_by_search(spread**-2.0, tail, upper) * spread**2)

    series = Chebyshev.interpolate(exact, _SERIES_DEGREE, domain=[0, 1])
    checks = np.linspace(0.002, 1, 200)
    return series if np.abs(series(checks) - exact(checks)).max() < _SERIES_TOLERANCE else None
