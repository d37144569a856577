"""Fitted curves with their bands, over what was observed."""

from typing import Any

import pandas as pd

from jaxph._errors import counted
from jaxph._report.plots.canvas import axes, plain_log_ticks, remark
from jaxph._report.plots.series import Series


def curves(
    fitted: pd.DataFrame,
    observed: pd.DataFrame | None,
    xlabel: str,
    ylabel: str,
    *,
    points: bool = False,
    log: bool = False,
    ax: Any = None,
) -> Any:
    """A line and a band for each `series` of `fitted` (`time, estimate, lower, upper`).

    `observed` has `series, time, estimate`, and is drawn as steps or as `points`.
    Points get a bar where there is a `least` and a `most`.
    """
    ax, (codes, names) = axes(ax), pd.factorize(fitted["series"])
    series, others, remarks = Series(ax, [name or "fitted" for name in names]), [], []
    if series.is_summary:
        series.summarise(codes, fitted["time"].to_numpy(), fitted["estimate"].to_numpy())
    for i, (panel, look) in enumerate(series.places):
        part = fitted[codes == i]
        series.lines += panel.plot(part["time"], part["estimate"], linewidth=1.8, **look)
        band = {"color": look["color"], "alpha": 0.18, "linewidth": 0}
        drawable = (part["lower"] > 0) | (not log)
        panel.fill_between(part["time"], part["lower"], part["upper"], where=drawable, **band)
    if observed is not None and len(observed) and series.is_summary:
        remarks.append("What was observed is not drawn.")
    elif observed is not None and len(observed):
        others.append((_draw_observed(series, names, observed, points), "observed"))
        if zeros := log and (observed["estimate"] == 0).sum():
            remarks.append(f"Not on the log scale: {counted(zeros, 'observed rate')} of 0.")
    if log and (fitted["estimate"] == 0).any():
        remarks.append("A line has a gap where it is 0.")
    if empty := (~fitted["estimate"].notna().groupby(codes).any()).sum():
        remarks.append(f"Not drawn: {counted(empty, 'curve')} with no estimate.")
    if log:
        ax.set_yscale("log", nonpositive="mask")
        plain_log_ticks(ax.yaxis)
    else:
        ax.set_ylim(bottom=None if (fitted["estimate"] < 0).any() else 0)
    series.finish(xlabel, ylabel, others)
    for text in remarks:
        remark(ax, text)
    return ax


def _draw_observed(series: Series, names: pd.Index, observed: pd.DataFrame, points: bool) -> Any:
    """Draw it with each fitted series of the same name, and return a mark for the legend."""
    look: dict[str, Any] = {"linewidth": 0.8, "drawstyle": "steps-post"}
    if points:
        look = {"linestyle": "", "marker": "o", "markersize": 3.5, "fillstyle": "none"}
    places = dict(zip(names, series.places, strict=True))
    for name, part in observed.groupby("series", sort=False):
        panel, own = places.get(name, (series.ax, {"color": "0.25"}))
        colour = own["color"] if len(names) > 1 and not series.has_panels else "0.25"
        panel.plot(part["time"], part["estimate"], color=colour, **look)
        if points and "least" in part:
            panel.vlines(part["time"], part["least"], part["most"], color=colour, lw=0.6, alpha=0.6)
    return series.ax.plot([], [], color="0.25", **look)[0]
