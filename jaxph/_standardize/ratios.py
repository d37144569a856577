"""Ratios of rates to that of a reference group."""

import numpy as np
from scipy.special import fdtri

from jaxph._standardize.intervals import WeightedSum, log_limits
from jaxph._standardize.results import Flag


def rate_ratios(
    rate: WeightedSum, reference: np.ndarray, level: float
) -> tuple[dict[str, np.ndarray], Flag]:
    """Each rate over its reference's, with log limits, and a flag where there is none."""
    base = WeightedSum(*(np.append(values, np.nan)[reference] for values in rate))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = rate.estimate / base.estimate
        log_error = np.sqrt(rate.variance / rate.estimate**2 + base.variance / base.estimate**2)
        log_error[reference == np.arange(len(reference))] = 0.0
        lower, upper = log_limits(ratio, log_error, level)
        zero, infinite = ratio == 0, np.isinf(ratio)
        lower[zero], upper[zero] = 0.0, _upper_without_events(rate, base, zero, level)
        lower[infinite] = 1 / _upper_without_events(base, rate, infinite, level)
        upper[infinite] = np.inf
    unknown = np.isnan(ratio) & ~np.isnan(rate.estimate)
    advice = "The reference has no rate there, or neither side has events."
    columns = {"ratio": ratio, "ratio_lower": lower, "ratio_upper": upper}
    return columns, Flag(unknown, "no ratio", advice)


def _upper_without_events(
    top: WeightedSum, bottom: WeightedSum, where: np.ndarray, level: float
) -> np.ndarray:
    """The quantile of a ratio of two gamma variables; for crude rates, the exact limit."""
    estimate, variance = bottom.estimate[where], bottom.variance[where]
    return top.largest[where] / estimate * fdtri(2, 2 * estimate**2 / variance, (1 + level) / 2)
