"""Quantiles of the gamma distribution for many shapes at one probability.

They are half the work of standardising many groups. For shapes from 1 up, log(quantile / shape)
is a smooth function of 1 / sqrt(shape), so a short series in it replaces a root search for each.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.special import gammainccinv, gammaincinv

_DEGREE = 32
_TOLERANCE = 1e-13


def gamma_quantile(shape: np.ndarray, tail: float, *, upper: bool) -> np.ndarray:
    """The value with probability `tail` below it, or above it, at scale 1."""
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

    series = Chebyshev.interpolate(exact, _DEGREE, domain=[0, 1])
    checks = np.linspace(0.002, 1, 200)
    return series if np.abs(series(checks) - exact(checks)).max() < _TOLERANCE else None
