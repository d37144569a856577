"""Any number of lines: a few together, more in a panel each, and very many as a summary."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxph._report.plots import canvas
from jaxph._report.plots.canvas import plain, style

MOST_TOGETHER, MOST_PANELS, MOST_LINES = 8, 36, 500


class Series:
    """Draw each on its axes in `places`, with its look, and add its line to `lines`; then `finish`.

    Panels share their scales with `ax`, the first. A summary has no places: call `summarise`.
    """

    def __init__(self, ax: Any, names: Sequence[str]) -> None:
        self.ax, self.names, count = ax, list(names), len(names)
        divisible = canvas.is_alone(ax) and not ax.has_data()
        self.has_panels = divisible and MOST_TOGETHER < count <= MOST_PANELS
        self.is_summary = not self.has_panels and count >= canvas.LONGEST_LEGEND
        self.panels = _panels(ax, self.names) if self.has_panels else [ax]
        self.places = [(panel, style(0)) for panel in self.panels]
        if not self.has_panels:
            self.places = [] if self.is_summary else [(ax, style(i)) for i in range(count)]
        self.lines: list[Any] = []

    def summarise(self, series: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        """Draw each series faintly, and the median and the spread of those that share an `x`."""
        points, count = pd.DataFrame({"series": series, "x": x, "y": y}), len(self.names)
        self.names, colour = [], style(0)["color"]
        if count <= MOST_LINES:
            look = {"color": "0.4", "linewidth": 0.6, "alpha": max(min(12 / count, 0.5), 0.1)}
            for _, own in points.sort_values("x").groupby("series"):
                line = self.ax.plot(own["x"], own["y"], marker="." if len(own) < 2 else "", **look)
            self.lines, self.names = line, [f"each of {count:,}"]
        at_each = points.dropna().groupby("x")["y"]
        shared = (at_each.size() >= count / 2) | (count > MOST_LINES)
        if shared.any():
            spread = at_each.quantile(np.array([0.05, 0.5, 0.95])).unstack()[shared]
            at, (low, middle, high) = spread.index.to_numpy(), spread.to_numpy().T
            self.lines += self.ax.plot(at, middle, color=colour, linewidth=2.2)
            self.lines.append(self.ax.fill_between(at, low, high, color=colour, alpha=0.2, lw=0))
            self.names += ["median", "middle 90%"]
        canvas.remark(self.ax, f"A summary of {count:,} series, whose intervals are not drawn.")

    def finish(self, xlabel: str, ylabel: str, others: Sequence[tuple[Any, str]] = ()) -> None:
        """Name the axes, the series, and any `others`: further marks with their meaning."""
        marks, meanings = [mark for mark, _ in others], [meaning for _, meaning in others]
        if not self.has_panels:
            self.ax.set(xlabel=plain(xlabel), ylabel=_wrapped(plain(ylabel, 90)))
            canvas.legend(self.ax, self.lines + marks, self.names + meanings)
            return
        columns = self.ax.get_gridspec().ncols
        for i, panel in enumerate(self.panels):
            lowest = i >= len(self.panels) - columns
            panel.tick_params(labelsize="small", labelbottom=lowest, labelleft=not i % columns)
            panel.set_xlabel(plain(xlabel, 30) * lowest, fontsize="small")
        self.ax.figure.supylabel(plain(ylabel, 90), fontsize="medium")
        if others:
            look = {"frameon": False, "fontsize": "small", "ncols": len(others) + 1}
            key = [self.lines[0], *marks], ["fitted", *meanings]
            self.ax.figure.legend(*key, loc="outside upper right", **look)


def _wrapped(text: str) -> str:
    """A label for the upright axis, on two lines if it is long."""
    cut = text.rfind(" ", 0, len(text) // 2 + 6)
    return text if len(text) <= 34 or cut < 0 else f"{text[:cut]}\n{text[cut + 1 :]}"


def _panels(ax: Any, names: list[str]) -> list[Any]:
    """`ax` divided into small multiples, of which it becomes the first."""
    columns = min(math.ceil(len(names) ** 0.5), 5)
    rows = -(-len(names) // columns)
    canvas.resize(ax, 9.5, 0.9 + 1.35 * rows)
    grid = ax.get_subplotspec().subgridspec(rows, columns)
    ax.set_subplotspec(grid[0])
    panels = [ax]
    panels += [ax.figure.add_subplot(grid[i], sharex=ax, sharey=ax) for i in range(1, len(names))]
    for panel, name in zip(panels, names, strict=True):
        panel.set_title(plain(name, 135 // columns), fontsize="small")
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(axis="y", color="0.92")
        panel.set_axisbelow(True)
    return panels
