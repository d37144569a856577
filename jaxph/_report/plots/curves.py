"""Fitted curves with their bands, over what was observed."""

from typing import Any

import pandas as pd

from jaxph._report.plots.canvas import axes, legend, plain, plain_log_ticks, style


def curves(
    fitted: pd.DataFrame,
    observed: pd.DataFrame | None,
    xlabel: str,
    ylabel: str,
    *,
    joined: str = "steps-post",
    log: bool = False,
    ax: Any = None,
) -> Any:
    """A line and a band for each `series` of `fitted` (`time, estimate, lower, upper`).

    `observed` has `series, time, estimate`, and is drawn as steps, as a "line" or as "points".
    """
    ax = axes(ax)
    lines, labels, colours = [], [], {}
    for i, (name, part) in enumerate(fitted.groupby("series", sort=False)):
        lines += ax.plot(part["time"], part["estimate"], linewidth=1.8, **style(i))
        colours[name] = style(i)["color"]
        band = {"color": colours[name], "alpha": 0.18, "linewidth": 0}
        drawable = (part["lower"] > 0) | (not log)
        ax.fill_between(part["time"], part["lower"], part["upper"], where=drawable, **band)
        labels.append(name or "fitted")
    if observed is not None and len(observed):
        look: dict[str, Any] = {"linewidth": 0.8, "drawstyle": "default"}
        if joined == "points":
            look = {"linestyle": "", "marker": "o", "markersize": 3.5, "fillstyle": "none"}
        elif joined != "line":
            look["drawstyle"] = joined
        for name, part in observed.groupby("series", sort=False):
            colour = colours.get(name, "0.25") if len(colours) > 1 else "0.25"
            ax.plot(part["time"], part["estimate"], color=colour, **look)
        lines += ax.plot([], [], color="0.25", **look)
        labels.append("observed")
    ax.set(xlabel=plain(xlabel), ylabel=plain(ylabel))
    if log:
        ax.set_yscale("log", nonpositive="mask")
        plain_log_ticks(ax.yaxis)
    else:
        ax.set_ylim(bottom=0)
    legend(ax, lines, labels)
    return ax
