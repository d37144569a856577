"""Rates over time, with their confidence bands."""

from collections.abc import Sequence
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from jaxph._columns.frames import as_frame, column
from jaxph._columns.values import as_numbers, plain_values
from jaxph._errors import DataError, listing
from jaxph._limits import check_limit
from jaxph._report.plots.canvas import axes, legend, plain, style

_VALUES = ["estimate", "lower", "upper"]
_MOST_LINES = 500
_MOST_TICKS = 8


def plot_trend(
    rates: Any, time: str, *, by: str | Sequence[str] | None = None, ax: Any = None
) -> Any:
    """Draw `estimate` against `time`, with a band from `lower` to `upper`.

    Args:
        rates: A result of `rates` or of a `standardize_` function. A missing estimate leaves a gap.
        time: The column along the axis. Numbers and dates are drawn to scale, and other labels
            evenly, in the order of the rows or of their categories.
        by: The columns that tell the lines apart.
        ax: Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> table = jp.rates(road, events="deaths", exposure="person_years", by=["sex", "year"])
        >>> len(jp.plot_trend(table, "year", by="sex").lines)
        2
    """
    names = [] if by is None else [by] if isinstance(by, str) else list(by)
    whole = as_frame(rates)
    rates = _checked(whole, time, names)
    values = np.column_stack([as_numbers(rates[name], name) for name in _VALUES])
    line = np.zeros(len(rates), dtype=int)
    if names:
        line = rates.groupby(names, sort=False, observed=True).ngroup().to_numpy()
    check_limit(line.max() + 1, _MOST_LINES, "Lines in one figure", "Choose fewer groups.")
    places, ticks = _places(rates[time], line)

    ax = axes(ax)
    handles, labels = [], []
    for number in range(line.max() + 1):
        rows = np.flatnonzero(line == number)
        rows = rows[np.argsort(places[rows])]
        handles.append(_draw(ax, places[rows], values[rows], style(number)))
        labels.append(", ".join(str(rates[name].iloc[rows[0]]) for name in names))
    if ticks:
        step = -(-len(ticks) // _MOST_TICKS)
        ax.set_xticks(range(0, len(ticks), step), [plain(tick) for tick in ticks[::step]])
    elif places.dtype.kind == "f" and not (places % 1).any():
        ax.locator_params(axis="x", integer=True)
        ax.ticklabel_format(axis="x", useOffset=False)
    ax.set(xlabel=plain(time), ylabel=_quantity(whole))
    legend(ax, handles, labels)
    return ax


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
    if (dates := plain_values(time, str(time.name))).dtype.kind == "M":
        return np.asarray(dates), []
    categorical = isinstance(time.dtype, pd.CategoricalDtype)
    codes, labels = pd.factorize(time, sort=categorical)
    order = list(range(len(labels)))
    if not categorical:
        # The first line may skip a label, so the order has to agree with every line's rows.
        sorter: TopologicalSorter[int] = TopologicalSorter({code: [] for code in order})
        for number in np.unique(line):
            for earlier, later in pairwise(codes[line == number].tolist()):
                sorter.add(later, earlier)
        with suppress(CycleError):
            order = list(sorter.static_order())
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
