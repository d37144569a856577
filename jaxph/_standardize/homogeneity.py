"""Tests that a group's rate ratio is the same in every stratum."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc, rel_entr

from jaxph._standardize.cells import Cells
from jaxph._standardize.intervals import divide
from jaxph._standardize.results import Flag

FALSE_ALARM = 0.01  # Shared among the groups, so that many groups do not raise one by chance.
SPARSE = 1 - 1e-9  # A cell that expects under one event, beyond rounding, follows no chi-square.
POOL = 5  # The events that a pool of such cells should expect.
_Side = tuple[np.ndarray, np.ndarray]  # One population's observed and fitted events by cell.


class Homogeneity(NamedTuple):
    """Each group's p-value, and whether it is NaN for want of events."""

    p_values: np.ndarray
    too_few: np.ndarray

    def flags(self) -> list[Flag]:
        tests = max(int(np.count_nonzero(~np.isnan(self.p_values))), 1)
        advice = "One ratio hides the differences, so look at the strata's own rates."
        return [
            Flag(self.p_values < FALSE_ALARM / tests, "rate ratios differ between strata", advice),
            Flag(self.too_few, "too few events to compare strata", "Only homogeneity_p is NaN."),
        ]


def against_standard(cells: Cells, rate: np.ndarray, members: np.ndarray | None) -> Homogeneity:
    """Summed cells against known rates by stratum, or against the other `members` of a pool."""
    if members is not None:
        own = members[cells.group]
        events, exposure = (
            cells.by_stratum(values * own)[cells.stratum] - values * own
            for values in (cells.events, cells.exposure)
        )
        return _against_counts(cells, events, exposure)
    expected = np.nan_to_num(cells.exposure * rate[cells.stratum])
    informative = expected > 0
    events = cells.events * informative
    ratio = divide(cells.by_group(events), cells.by_group(expected), 0.0)
    return _by_group(cells, [(events, ratio[cells.group] * expected)], informative, ratio > 0)


def against_reference(
    groups: pd.DataFrame, count: np.ndarray, time: np.ndarray, base: np.ndarray
) -> Homogeneity:
    """Each row of the tables (group, stratum) against the row `base` of the same tables."""
    group, stratum = np.indices(count.shape).reshape(2, -1)
    cells = Cells(groups, count.shape[1], group, stratum, count.ravel(), time.ravel())
    compared = (base >= 0) & (base != np.arange(len(base)))
    exposure = time[base] * compared[:, None]
    return _against_counts(cells, count[base].ravel(), exposure.ravel())


def _against_counts(cells: Cells, events: np.ndarray, exposure: np.ndarray) -> Homogeneity:
    """Summed cells against another population's counts, given for each cell."""
    informative = (cells.exposure > 0) & (exposure > 0) & (cells.events + events > 0)
    ours, theirs = cells.events * informative, events * informative
    testable = (cells.by_group(ours) > 0) & (cells.by_group(theirs) > 0)
    relative = divide(cells.exposure, exposure, 0.0)
    ratio = np.ones(len(cells.groups))
    # The first pass gives the Mantel-Haenszel ratio, and the fixed point is the maximum.
    for _ in range(100):
        share = 1 / (1 + ratio[cells.group] * relative)
        updated = divide(cells.by_group(ours * share), cells.by_group(theirs * relative * share))
        previous, ratio = ratio, np.where(testable, updated, 1.0)
        if np.allclose(ratio, previous, rtol=1e-7, atol=0):
            break
    odds = ratio[cells.group] * relative
    fitted = (ours + theirs) / (1 + odds)
    return _by_group(cells, [(ours, fitted * odds), (theirs, fitted)], informative, testable)


def p_value(deviance: ArrayLike, pearson: ArrayLike, df: ArrayLike) -> np.ndarray:
    """The larger p-value of the two statistics, which agree when counts are large.

    The deviance rejects too often when many cells expect a few events, and Pearson's statistic
    when one cell expects almost none.
    """
    statistic = np.maximum(np.minimum(deviance, pearson), 0.0)
    return chdtrc(np.where(np.greater(df, 0), df, np.nan), statistic)


def _by_group(
    cells: Cells, sides: list[_Side], informative: np.ndarray, testable: np.ndarray
) -> Homogeneity:
    informative = informative & testable[cells.group]
    least = np.min([fitted for _, fitted in sides], axis=0)
    pool = _pools(cells, least, informative & (least < SPARSE))
    deviance = pearson = np.zeros(len(cells.groups))
    for side in sides:
        observed, fitted = (np.bincount(pool, values, len(pool)) for values in side)
        deviance = deviance + 2 * cells.by_group(rel_entr(observed, fitted))
        pearson = pearson + cells.by_group(divide((observed - fitted) ** 2, fitted, 0.0))
    df = cells.by_group(informative & (pool == np.arange(len(pool)))) - 1
    too_few = (df == 0) & (cells.by_group(informative) > 1)
    return Homogeneity(p_value(deviance, pearson, df), too_few)


def _pools(cells: Cells, expected: np.ndarray, sparse: np.ndarray) -> np.ndarray:
    """The first cell of each cell's pool. A group's `sparse` cells form runs of like size.

    The runs follow the strata's order and the expected counts, never the departures from them.
    """
    rows = np.flatnonzero(sparse)
    rows = rows[np.lexsort((cells.stratum[rows], cells.group[rows]))]
    group, size = cells.group[rows], expected[rows]
    total = np.bincount(group, size, len(cells.groups))
    middle = np.cumsum(size) - size / 2 - (np.cumsum(total) - total)[group]
    runs = np.maximum(np.floor(total / POOL + 1e-9), 1)[group]
    run = np.clip(np.floor(middle / total[group] * runs + 1e-6), 0, runs - 1)
    opens = (np.diff(group, prepend=-1) != 0) | (np.diff(run, prepend=-1) != 0)
    pool = np.arange(len(expected))
    pool[rows] = rows[opens][np.cumsum(opens) - 1]
    return pool
