"""Poisson arithmetic on fitted cells, in NumPy."""

import math

import numpy as np

from jaxph._errors import check_choice
from jaxph._inference.estimates import Statistics

# With fewer events than this in the mean cell, a deviance is too far from a chi-square to test.
MANY_EVENTS = 5.0
_FEW_CELLS = 2_000


def log_factorial(count: np.ndarray) -> np.ndarray:
    """log(count!), for fractional counts too."""
    if count.size <= _FEW_CELLS:  # Importing SciPy would take longer than a small fit.
        values = [math.lgamma(value) for value in (count + 1).ravel().tolist()]
        return np.reshape(values, count.shape)
    from scipy.special import gammaln

    if count.max() < count.size / 4 and ((whole := count.astype(np.intp)) == count).all():
        return gammaln(np.arange(1.0, whole.max() + 2))[whole]
    return gammaln(count + 1)


def log_ratio_times(count: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """count log(count / mean), which is 0 for a count of 0."""
    return count * np.log(np.divide(count, mean, out=np.ones(np.shape(mean)), where=count > 0))


def poisson_deviances(count: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return 2 * (log_ratio_times(count, mean) - (count - mean))


def poisson_residuals(count: np.ndarray, mean: np.ndarray, kind: str) -> np.ndarray:
    """Each cell's residual. Those of records are the same, with the cumulative hazard as mean."""
    check_choice("kind", kind, ("deviance", "pearson", "martingale", "response"))
    excess = count - mean
    if kind == "pearson":
        return np.where(excess == 0, 0.0, excess / np.sqrt(mean))
    if kind == "deviance":
        return np.sign(excess) * np.sqrt(np.maximum(poisson_deviances(count, mean), 0))
    return excess


def table_statistics(
    weight: np.ndarray, events: np.ndarray, mean: np.ndarray, kernel_loglik: np.ndarray | float
) -> Statistics:
    """Those of Poisson `events` (fit, cause, row)."""

    def total(values: np.ndarray) -> np.ndarray:
        return np.vecdot(weight, np.where(weight[:, None] > 0, values, 0.0).sum(axis=1))

    n_cells = weight.sum(axis=1) * events.shape[1]
    return Statistics(
        loglik=kernel_loglik - total(log_factorial(events)),
        deviance=total(poisson_deviances(events, mean)),
        pearson=total(np.where(events > 0, (events - mean) ** 2 / mean, mean)),
        events=total(events),
        n_cells=n_cells,
        tests_fit=total(events) >= MANY_EVENTS * n_cells,
    )
