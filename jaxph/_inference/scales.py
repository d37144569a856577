"""The scales on which Wald intervals are formed."""

from collections.abc import Callable, Sequence
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxph._errors import check_level

Map = Callable[[np.ndarray], np.ndarray]


class Scale(NamedTuple):
    """A rising map to the whole line, its inverse, and the derivative of that inverse."""

    to_line: Map
    from_line: Map
    slope: Map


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


@np.errstate(all="ignore")
def _by_term(part: Callable[[Scale], Map], scales: Sequence[str], values: np.ndarray) -> np.ndarray:
    names, result = np.asarray(scales), np.empty_like(values, dtype=np.float64)
    for name in set(scales):
        result[..., names == name] = part(SCALES[name])(values[..., names == name])
    return result


# Each takes the name of a scale for every entry of the last axis, and then the values.
from_line = partial(_by_term, lambda scale: scale.from_line)
slope_at = partial(_by_term, lambda scale: scale.slope)


def most_events(level: float) -> float:
    """The exact upper limit of a Poisson mean where no event was seen."""
    return -float(np.log((1 - level) / 2))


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
