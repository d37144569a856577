"""Percentile, basic and BCa intervals from replicates."""

import numpy as np

from jaxph._errors import check_level

METHODS = ("percentile", "basic", "bca")
Columns = dict[str, np.ndarray]


def intervals(
    estimate: np.ndarray,
    replicates: np.ndarray,
    level: float,
    method: str,
    acceleration: np.ndarray | None,
) -> Columns:
    """The columns of a summary, from `replicates` (replicate, quantity). NaNs are left out."""
    from scipy import special

    check_level(level)
    ordered = np.sort(replicates, axis=0)
    count = (~np.isnan(ordered)).sum(axis=0)
    shares = np.array([[1 - level], [1 + level]]) / 2 + np.zeros(len(estimate))
    with np.errstate(all="ignore"):
        if acceleration is not None:
            below = ((ordered < estimate).sum(axis=0) + (ordered <= estimate).sum(axis=0)) / 2
            bias = special.ndtri(below / count)
            z = bias + special.ndtri(shares)
            shares = special.ndtr(bias + z / (1 - acceleration * z))
        lower, upper = (_quantile(ordered, count, share) for share in shares)
        if method == "basic":
            lower, upper = 2 * estimate - upper, 2 * estimate - lower
        finite = np.isfinite(ordered)
        n_finite = finite.sum(axis=0)
        mean = np.where(finite, ordered, 0).sum(axis=0) / n_finite
        squares = (np.where(finite, ordered - mean, 0) ** 2).sum(axis=0)
        error = np.where(n_finite > 1, np.sqrt(squares / (n_finite - 1)), np.nan)
        columns = {"std_error": error, "lower": lower, "upper": upper, "bias": mean - estimate}
    known = ~np.isnan(estimate)
    return {"estimate": estimate, **{n: np.where(known, v, np.nan) for n, v in columns.items()}}


def acceleration(jackknife: np.ndarray, repeats: np.ndarray) -> np.ndarray:
    """Efron's acceleration, from leave-one-out values that each stand for `repeats` units."""
    weight = repeats[:, None] * np.isfinite(jackknife)
    values = np.where(weight > 0, jackknife, 0.0)
    with np.errstate(all="ignore"):
        influence = (weight * values).sum(axis=0) / weight.sum(axis=0) - values
        third, second = ((weight * influence**power).sum(axis=0) for power in (3, 2))
        return np.nan_to_num(third / (6 * second**1.5))


def _quantile(ordered: np.ndarray, count: np.ndarray, share: np.ndarray) -> np.ndarray:
    """NumPy's default quantile of each column, which here also holds beside infinite values."""
    place = np.nan_to_num(share) * np.maximum(count - 1, 0)
    columns = np.arange(ordered.shape[1])
    low, high = (ordered[side(place).astype(int), columns] for side in (np.floor, np.ceil))
    between = np.where(np.isinf(low), low, low + (place - np.floor(place)) * (high - low))
    return np.where(np.isnan(share), np.nan, np.where(low == high, low, between))
