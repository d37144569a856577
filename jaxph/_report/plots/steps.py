"""Observed curves as steps with their bands, above a table of the numbers at risk."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxph._report.plots.canvas import axes, legend, plain, style

MOST_CURVES = 16
MOST_TICKS = 16
_MOST_STEPS = 4_000  # More than the axis has pixels.
_MOST_MARKS = 100
_ROW_POINTS = 13


class Steps(NamedTuple):
    """A curve that holds each value until the next time, and the times of censoring."""

    label: str
    time: np.ndarray
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    censored: np.ndarray


def round_times(first: float, last: float) -> np.ndarray:
    """A few round times in a range."""
    from matplotlib.ticker import MaxNLocator

    ticks = np.asarray(MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(first, last))
    return ticks[(ticks >= first) & (ticks <= last)] if last > first else np.array([first])


def step_curves(
    curves: Sequence[Steps],
    ticks: np.ndarray,
    at_risk: Sequence[tuple[str, np.ndarray]],
    span: tuple[float, float],
    labels: tuple[str, str],
    ax: Any = None,
) -> Any:
    """`at_risk` has each group's label and numbers at `ticks`. A group's curves are adjacent."""
    if ax is None or len(ax.figure.axes) == 1:
        ax = axes(ax)
        ax.figure.set_figheight(max(ax.figure.get_figheight(), 4.4 + 0.18 * len(at_risk)))
    each = len(curves) // len(at_risk)
    # With groups and causes, a colour is a group and the dashes are a cause.
    crossed = 1 < each <= 4 and 1 < len(at_risk) <= 7
    looks = [style(i // each + 7 * (i % each) if crossed else i) for i in range(len(curves))]
    alpha = 0.16 if len(curves) < 5 else 0.08
    lines = [_draw(ax, c, span, look, alpha) for c, look in zip(curves, looks, strict=True)]
    margin = 0.04 * (span[1] - span[0] or 1.0)
    ax.set_xticks(ticks, [f"{tick:.10g}" for tick in ticks])
    ax.set(xlim=(span[0] - margin, span[1] + margin), ylim=(0, 1.02))
    ax.set(xlabel=plain(labels[0]), ylabel=plain(labels[1]))
    legend(ax, lines, [curve.label for curve in curves])

    def write(text: str, row: int, x: float | None = None, shift: float = 0, **look: Any) -> None:
        place = "axes fraction" if x is None else ("data", "axes fraction")
        offset = (shift, -44 - _ROW_POINTS * row)
        look |= {"fontsize": "small", "va": "center", "annotation_clip": x is not None}
        ax.annotate(text, (x or 0.0, 0.0), offset, place, "offset points", **look)

    write("Number at risk", 0, fontweight="bold")
    widest = max(len(_count(counts[0])) for _, counts in at_risk)
    for group, (label, counts) in enumerate(at_risk):
        colour = looks[group * each]["color"] if crossed or each == 1 < len(at_risk) else "black"
        write(plain(label), group + 1, shift=-2.5 * widest, ha="right", color=colour)
        for tick, count in zip(ticks, counts, strict=True):
            write(_count(count), group + 1, tick, ha="center")
    return ax


def _count(weight: float) -> str:
    if np.isnan(weight):
        return ""
    return f"{weight:,.0f}" if weight >= 10 or weight < 1e-9 else f"{weight:.2g}"


def _draw(ax: Any, curve: Steps, span: tuple[float, float], look: Any, alpha: float) -> Any:
    time = curve.time
    shown = np.arange(max(int(time.searchsorted(span[1], "right")), 1))
    if len(shown) > _MOST_STEPS:
        grid = np.linspace(time[0], time[shown[-1]], _MOST_STEPS)
        shown = np.union1d(0, time.searchsorted(grid, "right") - 1)
    x = np.append(time[shown], np.clip(span[1], time[shown[-1]], time[-1]))
    shown = np.append(shown, shown[-1])
    band = {"color": look["color"], "alpha": alpha, "linewidth": 0}
    ax.fill_between(x, curve.lower[shown], curve.upper[shown], step="post", **band)
    if len(marks := curve.censored[curve.censored <= span[1]]) <= _MOST_MARKS:
        heights = curve.estimate[time.searchsorted(marks, "right") - 1]
        ax.scatter(marks, heights, 25, marker="|", color=look["color"], linewidths=0.9)
    return ax.plot(x, curve.estimate[shown], drawstyle="steps-post", linewidth=1.6, **look)[0]
