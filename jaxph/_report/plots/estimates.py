"""Figures of parameter estimates: forest plots, shift profiles and bootstrap distributions."""

from typing import Any

import numpy as np
import pandas as pd

from jaxph._report.plots.canvas import axes, histogram, legend, plain, plain_log_ticks, style

_MOST_TERMS = 40


def forest(table: pd.DataFrame, label: str, ratios: bool, ax: Any = None) -> Any:
    """Each `term` with its `estimate`, `lower` and `upper`; `ratios` go on a log scale."""
    shown = table.iloc[:_MOST_TERMS]
    ax = axes(ax)
    if len(ax.figure.axes) == 1:
        ax.figure.set_figheight(1.3 + 0.3 * len(shown))
    places = np.arange(len(shown))
    known = np.isfinite(shown["lower"] + shown["upper"]).to_numpy()
    colour = style(0)["color"]
    ax.axvline(1 if ratios else 0, color="0.6", linewidth=1)
    ax.hlines(places[known], shown["lower"][known], shown["upper"][known], color=colour)
    ax.plot(shown["estimate"][known], places[known], "s", color=colour, markersize=5)
    for place in places[~known]:
        ax.text(0.01, place, "no interval", transform=ax.get_yaxis_transform(), va="center")
    ax.set_yticks(places, [plain(term) for term in shown["term"]])
    ax.set_ylim(len(shown) - 0.4, -0.6)
    rest = f" (first {len(shown)} of {len(table)} terms)" if len(table) > len(shown) else ""
    ax.set_xlabel(label + rest)
    if ratios:
        ax.set_xscale("log")
        plain_log_ticks(ax.xaxis)
    return ax


def shift_profile(profile: pd.DataFrame, cutoff: float, ax: Any = None) -> Any:
    """Each shift's `deviance` from the best, and the `cutoff` that gives its interval."""
    ax = axes(ax)
    lines, labels = [], []
    for i, ((column, level), part) in enumerate(profile.groupby(["column", "level"], sort=False)):
        look = {"marker": "o" if len(part) < 50 else "", "markersize": 3, **style(i)}
        lines += ax.plot(part["shift"], part["deviance"], **look)
        labels.append(f"{column}: {level}")
    lines.append(ax.axhline(cutoff, color="0.4", linewidth=1, linestyle="--"))
    ax.set_yscale("symlog", linthresh=10)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set(xlabel="shift (positive is later)", ylabel="rise in deviance from the best fit")
    ax.set_ylim(bottom=-0.3)
    legend(ax, lines, [*labels, "95% limit"], outside=len(labels) > 2)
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
