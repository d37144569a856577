"""Score tests that effects do not change with time (Grambsch and Therneau, 1994)."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jaxph._errors import DataError, check_choice
from jaxph._formulas.outcomes import FollowUp
from jaxph._inference.scales import upper_tail
from jaxph._observed.timeline import time_slack

# A direction that keeps less than this share of its information is already modelled.
_ALIASED = 1e-9


def transformed(
    transform: str, times: np.ndarray, rows: FollowUp, weight: np.ndarray
) -> np.ndarray:
    """`times` on the scale against which effects are tested."""
    check_choice("transform", transform, ("km", "rank", "identity", "log"))
    if transform == "log" and (times <= 0).any():
        raise DataError("transform='log' needs times above 0. Use 'km' or 'rank'.")
    if transform in ("identity", "log"):
        return times if transform == "identity" else np.log(times)
    ends, place = np.unique(rows.end, return_inverse=True)
    below = np.searchsorted(ends, times - time_slack(times))
    until = np.searchsorted(ends, times + time_slack(times), "right")
    left = np.append(0.0, np.cumsum(np.bincount(place, weight)))
    if transform == "rank":
        return (left[below] + left[until] + 1) / 2
    entered = np.cumsum(np.bincount(np.searchsorted(ends, rows.start, "right"), weight, len(ends)))
    events = np.bincount(place, weight * rows.events.sum(axis=0))
    at_risk = np.maximum(entered[: len(ends)] - left[:-1], np.maximum(events, 1e-300))
    return 1 - np.append(1.0, np.cumprod(1 - events / at_risk))[below]


def score_test(gradient: np.ndarray, variance: np.ndarray) -> tuple[float, int, float]:
    """The statistic, df and p-value of a `gradient` in units of its gross standard deviation."""
    sizes, directions = np.linalg.eigh(variance)
    kept = sizes > _ALIASED
    statistic = float(((gradient @ directions[:, kept]) ** 2 / sizes[kept]).sum())
    df = int(kept.sum())
    return (statistic, df, upper_tail(statistic, df)) if df else (np.nan, 0, np.nan)


def score_tests(
    gradient: np.ndarray, information: Callable[[int], np.ndarray], sources: Sequence[str]
) -> pd.DataFrame:
    """A test for each of the `sources` of the coefficients, and one for all.

    `gradient` is by their changes with time. `information(power)` weights each time by that power
    of its transform.
    """
    if not len(sources):
        raise DataError("The model has no effect whose proportionality could be tested.")
    plain, mixed, own = (information(power) for power in range(3))
    scale, units = plain.diagonal() ** -0.5, np.maximum(own.diagonal(), 1e-300) ** -0.5
    mixed = mixed * np.outer(scale, units)
    explained = mixed.T @ np.linalg.pinv(plain * np.outer(scale, scale), 1e-13, True) @ mixed
    left, gradient = own * np.outer(units, units) - explained, gradient * units

    def test(chosen: np.ndarray) -> tuple[float, int, float]:
        return score_test(gradient[chosen], left[np.ix_(chosen, chosen)])

    names = list(dict.fromkeys(sources))
    tests = [test(np.flatnonzero(np.array(sources) == name)) for name in names]
    index = pd.Index([*names, "global"], name="term")
    return pd.DataFrame(
        [*tests, test(np.arange(len(sources)))], index, ["statistic", "df", "p_value"]
    )
