"""What the figures of all hazard models share: their axes, and what was observed."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxph._data.outcomes import Outcome
from jaxph._data.table import Table, new_table
from jaxph._errors import DataError
from jaxph._models.piecewise_form.cells import cell_totals, exposure_by_cell, locate_records
from jaxph._models.piecewise_form.timeline import Timeline
from jaxph._models.product_limit import observed_curves
from jaxph._solvers.shapes import Arrays

_MOST_NEW_ROWS = 50
_MOST_STEPS = 2_000

Figure = tuple[Callable[..., Any], Arrays]


def rows_to_plot(new: Any) -> Table:
    """New rows, if they are few enough for a curve each."""
    table = new_table(new)
    if len(table) > _MOST_NEW_ROWS:
        raise DataError(f"A plot takes 1 to {_MOST_NEW_ROWS} new rows, not {len(table):,}.")
    return table


def curve_figure(
    outcome: Outcome, kind: str, ylabel: str, fitted: pd.DataFrame, observed: pd.DataFrame | None
) -> Figure:
    """The function that draws these curves, and its arguments."""
    from jaxph._report.plots.curves import curves

    return curves, {
        "fitted": fitted,
        "observed": observed,
        "xlabel": outcome.arguments["start" if outcome.is_table else "exit"].text,
        "ylabel": ylabel.replace("incidence", "cumulative incidence").replace("_", " "),
        "joined": "points" if kind == "hazard" or outcome.is_table else "steps-post",
        "log": kind == "hazard",
    }


def observed_curve(rows: Arrays, causes: Sequence[Any] | None, kind: str) -> pd.DataFrame:
    """The product-limit curve, or for the "hazard", events over exposure in each interval."""
    if kind == "hazard" and "exposure" not in rows:
        rows = _binned(rows)
    try:
        curve = pd.DataFrame(observed_curves(rows, causes, None, 0.95, []))
    except DataError:  # Intervals that overlap make no one curve.
        return pd.DataFrame({"time": [], "cause": [], "estimate": []})
    curve = curve[(curve["kind"] == "survival") == (kind == "survival" or not causes)]
    if kind == "hazard":
        curve = curve.assign(time=(curve["start"] + curve["time"]) / 2, estimate=curve["hazard"])
    elif kind == "incidence" and not causes:
        curve = curve.assign(estimate=1 - curve["estimate"])
    return curve[np.isfinite(curve["time"])].iloc[:: len(curve) // _MOST_STEPS + 1]


def _binned(rows: Arrays) -> Arrays:
    """Records as a table whose intervals hold about equally many events."""
    times = rows["end"][rows["events"].any(axis=0)]
    count = int(np.clip(len(times) // 30, 1, 40))
    inner = np.quantile(times, np.arange(1, count) / count, method="lower") if count > 1 else []
    bins = Timeline(np.unique([rows["start"].min(), *inner, rows["end"].max()]))
    located = locate_records(bins, 0, rows["start"][None], rows["end"][None])
    exposure = exposure_by_cell(bins, located, rows["weight"][None], len(bins))[0]
    events = cell_totals(located["exit_cell"], rows["events"] * rows["weight"], len(bins))
    table = {"start": bins.edges[:-1], "end": bins.edges[1:], "events": events}
    table |= {"exposure": exposure, "weight": np.ones(len(bins))}
    return {name: values[..., exposure > 0] for name, values in table.items()}
