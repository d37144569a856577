"""Chi-square tests for trend in proportions and in rates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxph._columns.frames import column, refuse_rows
from jaxph._errors import DataError, check_choice
from jaxph._standardize.cells import note_left_out, read_by, read_counts, read_frame, read_numbers
from jaxph._standardize.homogeneity import SPARSE
from jaxph._standardize.intervals import divide
from jaxph._standardize.results import Flag, flag_lost, result_frame

_FOR_PROPORTIONS = ["pearson", "cochran_armitage", "departure", "mantel_haenszel", "cuzick"]
_FOR_RATES = ["unequal_rates", "score", "departure"]


class _Test(NamedTuple):
    """One test, with a value for each group."""

    statistic: np.ndarray
    df: np.ndarray
    slope: np.ndarray
    std_error: np.ndarray


class _Line(NamedTuple):
    """A weighted line through the means at each score, for each group."""

    levels: np.ndarray
    size: np.ndarray
    mean: np.ndarray
    slope: np.ndarray
    spread: np.ndarray  # The scores' sum of squares.
    residual: np.ndarray  # The means' sum of squares about the line.
    smallest: np.ndarray  # The least size at any score.
    effective: np.ndarray  # The size that the slope rests on: small if a few far scores set it.


def trend_test(
    data: Any,
    *,
    events: str,
    score: str,
    exposure: str | None = None,
    trials: str | None = None,
    method: str | None = None,
    by: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Test whether a proportion or a rate changes with a score.

    Args:
        data: A frame, or a dict of arrays. Rows with the same score are added together.
        events: The column of counts. Without `exposure` or `trials`, a row is one person and this
            is 0 or 1; for `method="cuzick"` it may then be any ordered outcome.
        score: A column of numbers or of ordered categories.
        exposure, trials: The column of person-time, for rates, or of trials, for proportions.
        method: One test, in place of all. Proportions have "pearson" (any difference),
            "cochran_armitage" (a linear trend), "departure" (from that line), "mantel_haenszel"
            and "cuzick". Rates have "unequal_rates", "score" (a trend) and "departure".
        by: The columns of groups to test apart.

    Returns:
        The `by` columns and `test, statistic, df, p_value, slope, std_error, note`. Each
        statistic is a chi-square. `slope` is the change in the proportion, rate or (for "cuzick")
        mean rank for a unit of score, with its standard error under no trend.

    Example:
        >>> doses = {"dose": [0, 1, 2], "ill": [10, 20, 30], "n": 100}
        >>> jp.trend_test(doses, events="ill", trials="n", score="dose").statistic.round(2).tolist()
        [12.5, 12.5, 0.0, 12.46, 12.46]
    """
    if exposure is not None and trials is not None:
        raise DataError("Give exposure for rates or trials for proportions, not both.")
    names = _FOR_PROPORTIONS if exposure is None else _FOR_RATES
    if method is not None:
        check_choice(f"With{'out' if exposure is None else ''} exposure, method", method, names)
        names = [method]
    ranked = method == "cuzick" and trials is None
    frame = read_frame(data)
    group, groups = read_by(frame, by)
    x = _read_ordered(frame, score)
    y, size = _read_outcome(frame, events, exposure, trials, ranked)
    missing = np.isnan(x) | np.isnan(y) | np.isnan(size) | (group < 0)
    empty = ~missing & (size == 0)
    size_name = trials if exposure is None else exposure
    used = [events, score, size_name, *groups]
    notes = note_left_out(frame, used, missing, empty, str(size_name))
    rows = ~missing & ~empty
    if not rows.any():
        raise DataError(" ".join(["No row can be used.", *notes]))
    lost = flag_lost(group[missing], len(groups))
    group, x, y, size = group[rows], x[rows], y[rows], size[rows]

    if ranked:
        y = pd.Series(y).groupby(group).rank().to_numpy()
    line = _fit_line(group, len(groups), x, y, size)
    if ranked:
        variance = divide(np.bincount(group, (y - line.mean[group]) ** 2, len(groups)), line.size)
        ties = pd.Series(y).groupby([group, y]).size().groupby(level=0).max()
        rarer = 1 - divide(ties.reindex(range(len(groups))).to_numpy(), line.size)
    else:
        variance = line.mean if exposure is not None else line.mean * (1 - line.mean)
        rarer = line.mean if exposure is not None else np.minimum(line.mean, 1 - line.mean)
    untestable = ~((variance > 0) & (line.levels > 1))
    tests = _tests(line, np.where(untestable, np.nan, variance), ranked)

    chosen = (np.stack(part, 1).ravel() for part in zip(*map(tests.get, names), strict=True))
    statistic, df, slope, std_error = chosen
    columns = {"test": np.tile(names, len(groups)), "statistic": statistic, "df": df}
    by_score = np.isin(names, ["pearson", "unequal_rates", "departure"])
    expected = np.where(by_score, line.smallest[:, None], line.effective[:, None]) * rarer[:, None]
    sparse = (expected < SPARSE) & ~untestable[:, None]
    columns["p_value"] = np.where(sparse.ravel(), np.nan, chdtrc(df, statistic))
    columns |= {"slope": slope, "std_error": std_error}
    needs = "A test needs two scores or more and an outcome that varies, so the result is NaN."
    advice = "A test that rests on such a count is no chi-square, and has no p-value. Merge scores."
    flags = [
        lost,
        Flag(untestable, "nothing to test", needs),
        Flag(sparse.any(axis=1), "an expected count under 1", advice),
    ]
    return result_frame(groups, columns, flags, notes, repeat=len(names))


def _read_outcome(
    frame: pd.DataFrame, events: str, exposure: str | None, trials: str | None, ranked: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's events, and its size: its exposure, its trials or 1."""
    size_name = trials if exposure is None else exposure
    y = _read_ordered(frame, events) if ranked else read_counts(frame, events)
    size = np.ones(len(frame)) if size_name is None else read_counts(frame, size_name)
    if exposure is not None:
        problem = f"{events!r} is positive but {exposure!r} is zero"
        refuse_rows(frame.index, (y > 0) & (size == 0), problem, "Correct the exposure.")
    elif trials is not None:
        remedy = "Trials count everyone, with and without the event. For person-time use exposure=."
        refuse_rows(frame.index, y > size, f"{events!r} exceeds {trials!r}", remedy)
    elif not ranked:
        remedy = (
            f"Recode a status, as in data[{events!r}] == 2. For counts give trials= or exposure=, "
            "and for an ordered outcome method='cuzick'."
        )
        refuse_rows(frame.index, (y > 0) & (y != 1), f"{events!r} is not 0 or 1", remedy)
    return y, size


def _read_ordered(frame: pd.DataFrame, name: str) -> np.ndarray:
    values = column(frame, name) if isinstance(name, str) else None
    if values is None or values.dtype.kind != "O":
        return read_numbers(frame, name)
    if getattr(values.dtype, "ordered", False) and values.cat.categories.dtype.kind not in "iuf":
        return np.where(values.isna(), np.nan, values.cat.codes)
    try:
        return read_numbers(frame, name)
    except DataError as error:
        raise DataError(f"{error} For labels, use an ordered categorical.") from error


def _fit_line(
    group: np.ndarray, n_groups: int, x: np.ndarray, y: np.ndarray, size: np.ndarray
) -> _Line:
    rank, scores = pd.factorize(x)
    level, pairs = pd.factorize(group.astype(np.int64) * len(scores) + rank)
    group, x = pairs // len(scores), scores[pairs % len(scores)]
    y, size = np.bincount(level, y), np.bincount(level, size)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, values, n_groups)

    whole, levels = total(size), np.bincount(group, minlength=n_groups)
    mean = divide(total(y), whole)
    x = x - divide(total(size * x), whole)[group]
    excess = y / size - mean[group]
    spread = np.where(levels > 1, total(size * x**2), np.nan)
    slope = divide(total(size * x * excess), spread)
    residual = total(size * (excess - slope[group] * x) ** 2)
    smallest = np.full(n_groups, np.inf)
    np.minimum.at(smallest, group, size)
    effective = divide(spread**2, total(size * x**4))
    return _Line(levels, whole, mean, slope, spread, residual, smallest, effective)


def _tests(line: _Line, variance: np.ndarray, ranked: bool) -> dict[str, _Test]:
    """Every test, given the variance of the outcome for a unit of size under no trend."""
    blank = np.full(len(variance), np.nan)

    def trend(variance: np.ndarray) -> _Test:
        error = np.sqrt(variance / line.spread)
        return _Test((line.slope / error) ** 2, np.ones_like(line.levels), line.slope, error)

    linear = trend(variance)
    # Conditioning on the margins replaces N by N - 1. On ranks that is Cuzick's test with its
    # correction for ties, and the two ranks of a binary outcome lie N / 2 apart.
    conditional = trend(variance * divide(line.size, line.size - 1))
    gap = 1.0 if ranked else line.size / 2
    cuzick = conditional._replace(slope=line.slope * gap, std_error=conditional.std_error * gap)
    bent = line.residual / variance
    overall = _Test(linear.statistic + bent, np.maximum(line.levels - 1, 0), blank, blank)
    testable = np.where(line.levels > 2, bent, np.nan)
    departure = _Test(testable, np.maximum(line.levels - 2, 0), blank, blank)
    return {
        "pearson": overall,
        "unequal_rates": overall,
        "cochran_armitage": linear,
        "score": linear,
        "departure": departure,
        "mantel_haenszel": conditional,
        "cuzick": cuzick,
    }
