"""The 45 laws with the infant term in plain NumPy, in the coordinates that jaxph searches.

A peer that uses them gets the same well-scaled problem as jaxph, and can take the same starts.
"""

import math
from collections.abc import Callable

import numpy as np

LOG_LOG_2 = math.log(math.log(2))


def log_expm1(x):
    return x + np.log(-np.expm1(-x))


def log_softplus(x):
    return np.where(x < -40, x, np.log(np.logaddexp(0, x)))


def shape(transform: int, x: list[float], t: np.ndarray, last: float) -> np.ndarray:
    """log L, but for its intercept and slope."""
    if transform == 9:
        gamma = math.expm1(x[0]) / last
        log_share = log_expm1(gamma * t) - log_expm1(gamma * last) + math.log(-math.expm1(-x[1]))
        return np.where(log_share < -40, log_share, np.log(-np.log1p(-np.exp(log_share))))
    if transform in (2, 6, 7, 8):
        t, last = t / (-last / math.expm1(-x[-1]) - t), math.expm1(x[-1])
    if transform in (1, 2):
        return np.log(t)
    if transform in (3, 7):
        k = 0.3 * math.sqrt(math.expm1(x[0]))
        return np.sinh(k * np.log(t)) / k
    if transform in (4, 6):
        return log_softplus(math.expm1(x[0]) * np.log(t)) - LOG_LOG_2
    return log_expm1(math.expm1(x[0]) / last * t)


def family_and_inverse(family: str, x: list[float], height: float) -> tuple[Callable, Callable]:
    """The cumulative hazard as a function of log L, and its inverse."""
    if family == "bajen":
        return lambda z: np.expm1(np.exp(z)), lambda h: np.log(np.log1p(h))
    rho2 = {"weibull": 0.0, "logit": 1.0}[family] if not x else math.expm1(x[0]) / height
    if rho2 < 1e-12:
        return np.exp, np.log
    odds = 0.3 / (1 + rho2 * height) * math.expm1(x[1]) if family == "hougaard" else 0.0
    theta, rate = odds / (1 + odds), rho2 * (1 + odds)
    log_rate = math.log(rate)
    if theta < 1e-14:
        return (
            lambda z: np.logaddexp(0, z + log_rate) / rate,
            lambda h: log_expm1(rate * h) - log_rate,
        )
    return (
        lambda z: np.expm1(theta * np.logaddexp(0, z + log_rate)) / (theta * rate),
        lambda h: log_expm1(np.log1p(theta * rate * h) / theta) - log_rate,
    )


def probabilities(
    family: str, transform: int, anchors: np.ndarray, height: float, ends: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """The probabilities of death in age groups from 0 to each of `ends`, by coordinates."""
    ages, last = np.concatenate([anchors, ends]), float(ends[-1])
    n_family = {"gamma": 1, "hougaard": 2}.get(family, 0)

    def at(coordinates: np.ndarray) -> np.ndarray:
        level, *x, total, decline = coordinates.tolist()
        rise = 0.0 if transform == 9 else x.pop(0)
        split = len(x) - n_family
        curve = shape(transform, x[:split], ages, last)
        forward, inverse = family_and_inverse(family, x[split:], height)
        middle, old = inverse(np.exp([level - math.exp(rise), level]))
        slope = 1.0 if transform == 9 else (old - middle) / (curve[1] - curve[0])
        hazard = forward(old + slope * (curve[2:] - curve[1]))
        infant = 1e-3 * height * math.expm1(total) / decline
        hazard += infant * np.log1p(math.expm1(decline) / last * ends)
        hazard[1:] -= hazard[:-1].copy()
        return -np.expm1(-hazard)

    return at
