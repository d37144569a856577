"""The scales on which Wald intervals are formed."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxph._errors import check_level


class Scale(NamedTuple):
    """A rising map to the whole line, its inverse, and the derivative of that inverse."""

    to_line: Callable[[np.ndarray], np.ndarray]
    from_line: Callable[[np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray], np.ndarray]


def _expit(z: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-z))


SCALES = {
    "identity": Scale(np.asarray, np.asarray, np.ones_like),
    "log": Scale(np.log, np.exp, np.exp),
    "logit": Scale(lambda p: np.log(p) - np.log1p(-p), _expit, lambda z: _expit(z) * _expit(-z)),
    "cloglog": Scale(
        lambda p: np.log(-np.log1p(-p)),
        lambda z: -np.expm1(-np.exp(z)),
        lambda z: np.exp(z - np.exp(z)),
    ),
}


def on_scales(method: str, scales: Any, values: np.ndarray) -> np.ndarray:
    """Apply one of a `Scale`'s maps, with a scale named for each entry of the last axis."""
    names, result = np.asarray(scales), np.empty_like(values, dtype=np.float64)
    with np.errstate(all="ignore"):
        for name in set(scales):
            result[..., names == name] = getattr(SCALES[name], method)(values[..., names == name])
    return result


def critical_value(level: float, df: Any = None) -> Any:
    """The two-sided normal quantile, or Student's where `df` is given."""
    check_level(level)
    if df is None:
        return NormalDist().inv_cdf((1 + level) / 2)
    from scipy import special

    return special.stdtrit(df, (1 + level) / 2)


def two_sided_p(statistic: np.ndarray, df: Any = None) -> np.ndarray:
    """The p-value of a z statistic, or of a t statistic where `df` is given."""
    from scipy import special

    tail = -np.abs(statistic)
    return 2 * (special.ndtr(tail) if df is None else special.stdtr(df, tail))


def upper_tail(statistic: float, df: float, denominator_df: float | None = None) -> float:
    """The p-value of a chi-square statistic, or of an F statistic with `denominator_df`."""
    from scipy import special

    if denominator_df is None:
        return float(special.chdtrc(df, max(statistic, 0.0)))
    return float(special.fdtrc(df, denominator_df, max(statistic, 0.0)))
