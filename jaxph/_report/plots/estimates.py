"""Figures of parameter estimates: forest plots, losses, shift profiles and distributions."""

from typing import Any

import numpy as np
import pandas as pd

from jaxph._report.labels import level_name, named
from jaxph._report.plots import canvas
from jaxph._report.plots.canvas import axes, histogram, legend, plain, plain_log_ticks, style

MOST_ROWS = 40
_NAMED_AMONG_MANY = 15


def forest(table: pd.DataFrame, label: str, ratios: bool, ax: Any = None) -> Any:
    """Each `term` with its `estimate`, `lower` and `upper`; `ratios` go on a log scale.

    Too many to name are drawn close together, in order of size.
    """
    ax, names, remarks = axes(ax), table["term"].to_numpy(), []
    values = table[["estimate", "lower", "upper"]].to_numpy(dtype=float, na_value=np.nan).T
    drawable = np.isfinite(values) & ((values > 0) | (not ratios))
    if many := len(table) > MOST_ROWS:
        order = np.flatnonzero(drawable[0])[np.argsort(values[0, drawable[0]])]
        names, values, drawable = names[order], values[:, order], drawable[:, order]
        remarks.append(f"{len(order):,} estimates in order of size, a few of them named.")
        if rest := len(table) - len(order):
            remarks.append(f"Not drawn: {rest:,} with no finite value.")
    places, found, known = np.arange(len(names)), drawable[0], drawable[1] & drawable[2]
    colour, dense = style(0)["color"], {"color": "#A8CFE6", "linewidth": 0.8, "rasterized": True}
    ax.axvline(1 if ratios else 0, color="0.6", linewidth=1)
    ax.hlines(places[known], *values[1:, known], zorder=1, **(dense if many else {"color": colour}))
    ax.plot(values[0, found], places[found], "s", color=colour, markersize=1.5 if many else 5)
    lacks = np.where(found, " (no interval)", " (no finite estimate)")
    lacks[(found & known) | (found & (many or not known.any()))] = ""
    if (bare := (found & ~known).sum()) and (many or not known.any()):
        remarks.append(f"No interval for {bare:,}." if known.any() else "There are no intervals.")
    if many and len(places):
        places = np.unique(np.linspace(0, places[-1], _NAMED_AMONG_MANY).round().astype(int))
    texts = [plain(names[place]) + lacks[place] for place in places]
    canvas.resize(ax, 3.2 + 0.075 * max(map(len, texts), default=0), 1.4 + 0.25 * len(places))
    ax.set_yticks(places, texts)
    margin = 0.6 + 0.02 * len(names) * many
    ax.set(xlabel=label, ylim=(len(names) - 1 + margin, -margin))
    if ratios:
        ax.set_xscale("log")
        plain_log_ticks(ax.xaxis)
    for text in remarks:
        canvas.remark(ax, text)
    return ax


def losses(history: pd.DataFrame, ax: Any = None) -> Any:
    """The `loss` at each `step` of training, and any `held_out_loss`."""
    ax, names = axes(ax), {"loss": "training rows", "held_out_loss": "held-out rows"}
    lines, shown = [], [name for name in names if name in history]
    for i, name in enumerate(shown):
        known = history[np.isfinite(history[name])]
        lines += ax.plot(known["step"], known[name], linewidth=1.2, **style(i))
    ax.set(xlabel=plain(named("step")), ylabel=plain(named("loss")))
    legend(ax, lines, [names[name] for name in shown])
    return ax


def shift_profile(profile: pd.DataFrame, cutoff: float, ax: Any = None) -> Any:
    """Each shift's `deviance` from the best, and the `cutoff` that gives its interval."""
    ax = axes(ax)
    lines, labels = [], []
    for i, ((column, level), part) in enumerate(profile.groupby(["column", "level"], sort=False)):
        look = {"marker": "o" if len(part) < 50 else "", "markersize": 3, **style(i)}
        lines += ax.plot(part["shift"], part["deviance"], **look)
        labels.append(f"{named(column)}: {level_name(column, level)}")
    lines.append(ax.axhline(cutoff, color="0.4", linewidth=1, linestyle="--"))
    ax.set_yscale("symlog", linthresh=10)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set(xlabel="shift (positive is later)", ylabel="rise in deviance from the best fit")
    ax.set_ylim(bottom=-0.3)
    legend(ax, lines, [*labels, "95% limit"])
    return ax


def distribution(
    replicates: np.ndarray, estimate: float, limits: tuple[float, float], label: str, ax: Any = None
) -> Any:
    """A histogram of `replicates`, with the estimate and the `limits` marked."""
    finite = replicates[np.isfinite(replicates)]
    ax = axes(ax)
    lines = histogram(ax, finite, estimate, limits)
    hidden = len(replicates) - len(finite)
    rest = f" ({hidden:,} not finite)" if hidden else ""
    ax.set(xlabel=plain(label), ylabel=f"replicates{rest}")
    legend(ax, lines[:2], ["estimate", "95% interval"])
    return ax
