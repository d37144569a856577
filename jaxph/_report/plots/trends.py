"""Estimates over time, with their confidence bands, or across other groups."""

import re
from collections.abc import Sequence
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from jaxph._columns.frames import as_frame, column
from jaxph._columns.values import as_numbers, plain_values
from jaxph._errors import DataError, counted, listing
from jaxph._limits import check_limit
from jaxph._report.labels import Labels, labelled, level_name, named, own_label, row_names
from jaxph._report.order import age_ranks, are_ages, in_age_order
from jaxph._report.plots.canvas import axes, plain, plain_log_ticks, remark
from jaxph._report.plots.estimates import forest
from jaxph._report.plots.series import MOST_LINES, Series

_VALUES = ["estimate", "lower", "upper"]
_MOST_TICKS = 8
_TIMES = re.compile(r"(?<![a-z])(?:age|year|period|cohort|quarter|month|week|day|time)s?(?![a-z])")


def plot_trend(
    rates: Any,
    time: str,
    *,
    by: str | Sequence[str] | None = None,
    ax: Any = None,
    labels: Labels = None,
) -> Any:
    """Draw `estimate` against `time`, with a band from `lower` to `upper`.

    Args:
        rates: A result of `rates` or of a `standardize_` function. A missing estimate leaves a gap.
        time: The column along the axis. Numbers and dates are drawn to scale, and other labels
            evenly: ages by age, and the rest in the order of the rows or of their categories.
        by: The columns that tell the lines apart. Many lines get a panel each, or a summary.
        ax: Matplotlib axes to draw on; by default those of a new figure.
        labels: Your own words for columns, levels and "estimate", as in `Fit.plot`.

    Returns:
        The axes, or the first of several panels.

    Example:
        >>> table = jp.rates(road, events="deaths", exposure="person_years", by=["sex", "year"])
        >>> len(jp.plot_trend(table, "year", by="sex").lines)
        2
    """
    names = [] if by is None else [by] if isinstance(by, str) else list(by)
    whole = as_frame(rates)
    rates = _checked(whole, time, names)
    lines = len(rates[names].drop_duplicates()) if names else 1
    check_limit(lines, MOST_LINES, "Lines in one figure", "Choose fewer groups.")
    with labelled(labels):
        return trend(rates, time, names, own_label("estimate") or _quantity(whole), ax)


def trend(
    table: pd.DataFrame, time: str, by: list[str], label: str, ax: Any, log: bool = False
) -> Any:
    """`plot_trend` for a table that has each of its keys once."""
    values = np.column_stack([as_numbers(table[name], name) for name in _VALUES])
    values[~np.isfinite(values) | (log & (values <= 0))] = np.nan
    keys = in_age_order(table[by].reset_index(drop=True).drop_duplicates()) if by else None
    line = np.zeros(len(table), dtype=int)
    if keys is not None:
        line = pd.MultiIndex.from_frame(keys).get_indexer(pd.MultiIndex.from_frame(table[by]))
    places, ticks = _places(table[time], line)
    series = Series(ax := axes(ax), [""] if keys is None else row_names(keys))
    if series.is_summary:
        series.summarise(line, places, values[:, 0])
    for number, (panel, look) in enumerate(series.places):
        rows = np.flatnonzero(line == number)
        rows = rows[np.argsort(places[rows])]
        series.lines.append(_draw(panel, places[rows], values[rows], look))
    if ticks:
        step = -(-len(ticks) // (_MOST_TICKS // (2 if series.has_panels else 1)))
        texts = [plain(level_name(time, tick)) for tick in ticks[::step]]
        ax.set_xticks(range(0, len(ticks), step), texts)
    elif places.dtype.kind == "f" and not (places % 1).any():
        ax.locator_params(axis="x", integer=True, nbins=3 if series.has_panels else _MOST_TICKS)
        ax.ticklabel_format(axis="x", useOffset=False)
    elif places.dtype.kind == "M":
        from matplotlib import dates

        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=2, maxticks=6))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    if log:
        for panel in series.panels:
            panel.axhline(1, color="0.6", linewidth=1, zorder=0)
        ax.set_yscale("log")
        plain_log_ticks(ax.yaxis)
    series.finish(named(time), label)
    if gaps := np.isnan(values[:, 0]).sum():
        remark(ax, f"Not drawn: {counted(gaps, 'estimate')} with no finite value.")
    return ax


def across_groups(
    table: pd.DataFrame,
    keys: list[str],
    label: str,
    ratios: bool,
    along: str | None = None,
    ax: Any = None,
) -> Any:
    """Estimates `along` one of the `keys`, by default a time or an age; or else side by side."""
    along = along or next((key for key in keys[::-1] if _is_time(table[key])), None)
    if along is not None:
        return trend(table, along, [key for key in keys if key != along], label, ax, ratios)
    return side_by_side(table, keys, label, ratios, ax)


def side_by_side(table: pd.DataFrame, keys: list[str], label: str, ratios: bool, ax: Any) -> Any:
    """A forest plot with the rows named by their `keys`."""
    table = in_age_order(table[[*keys, *_VALUES]])
    ax = forest(table[_VALUES].assign(term=row_names(table[keys])), plain(label, 90), ratios, ax)
    if not ratios:
        ax.ticklabel_format(axis="x", scilimits=(-2, 6))
    return ax


def _is_time(values: pd.Series) -> bool:
    """Whether to join a column's values by a line, as one would not the numbers of areas."""
    if len(distinct := values.unique()) < 3:
        return False
    if values.dtype.kind in "iuf":
        is_named = _TIMES.search(str(values.name).casefold())
        return bool(is_named) or bool(values.between(1700, 2200).all())
    is_date = values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype)
    words = distinct.tolist()
    return is_date or (are_ages(words) and not all(word.isdigit() for word in words))


def _checked(rates: pd.DataFrame, time: str, by: list[str]) -> pd.DataFrame:
    if rates.empty:
        raise DataError("rates must be a frame with rows, such as standardize_direct returns.")
    keys = [time, *by]
    if not all(isinstance(name, str) for name in keys) or len(set(keys)) < len(keys):
        raise DataError("Give time and by as the names of different columns.")
    rates = pd.DataFrame({name: column(rates, name) for name in [*keys, *_VALUES]})
    for bad, problem, remedy in (
        (rates[keys].isna().any(axis=1), "is missing", "Leave these rows out."),
        (rates.duplicated(keys), "repeats", "Name the columns that tell the lines apart in by."),
    ):
        if bad.any():
            rows = listing(rates.index[bad])
            raise DataError(f"{' with '.join(map(repr, keys))} {problem} in rows {rows}. {remedy}")
    return rates


def _places(time: pd.Series, line: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    """Where each row lies along the axis, and the labels if the axis needs them."""
    if time.dtype.kind in "iuf":
        return time.to_numpy(dtype=float), []
    if isinstance(time.dtype, pd.PeriodDtype):
        return time.dt.to_timestamp().to_numpy(), []
    if (moments := plain_values(time, str(time.name))).dtype.kind == "M":
        return np.asarray(moments), []
    categorical = isinstance(time.dtype, pd.CategoricalDtype)
    codes, labels = pd.factorize(time, sort=categorical)
    order = list(range(len(labels)))
    if not categorical:
        # The first line may skip a label, so the order has to agree with every line's rows.
        sorter: TopologicalSorter[int] = TopologicalSorter({code: [] for code in order})
        for _, own in pd.Series(codes).groupby(line):
            for earlier, later in pairwise(own.tolist()):
                sorter.add(later, earlier)
        with suppress(CycleError):
            order = list(sorter.static_order())
    order = [order[i] for i in np.argsort(age_ranks(list(labels[order])))]
    return np.argsort(order)[codes], list(labels[order])


def _draw(ax: Any, places: np.ndarray, values: np.ndarray, look: dict[str, str]) -> Any:
    estimate, lower, upper = values.T
    ax.fill_between(places, lower, upper, color=look["color"], alpha=0.2, linewidth=0)
    # A point without neighbours has neither line nor band, so it gets a mark and a bar.
    known = np.pad(~np.isnan(estimate), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    if alone.any():
        ax.vlines(places[alone], lower[alone], upper[alone], color=look["color"], alpha=0.5)
        look = look | {"marker": "o"}
    return ax.plot(places, estimate, markevery=alone.tolist(), markersize=4, **look)[0]


def _quantity(rates: pd.DataFrame) -> str:
    if "expected" in rates.columns:
        return "Observed / expected"
    return "Standardised rate" if "crude" in rates.columns else "Estimate"
