"""Figures of effects: how they change with time, and curves from a table of predictions."""

from typing import Any

import numpy as np
import pandas as pd

from jaxph._columns.frames import as_frame
from jaxph._errors import DataError
from jaxph._report.plots.canvas import axes, plain, plain_log_ticks, style
from jaxph._report.plots.curves import curves

_MOST_PANELS, _MOST_POINTS, _MOST_CURVES = 12, 2_000, 50
_NUMBERS = ("estimate", "std_error", "lower", "upper", "bias")


def schoenfeld(
    effects: pd.DataFrame, weight: Any, places: Any, times: Any, label: str, ax: Any = None
) -> Any:
    """Each event's estimate of the `effects`, at its `places` along the axis, with a smooth."""
    from matplotlib import pyplot

    count = effects.shape[1]
    shown = min(count, _MOST_PANELS)
    if ax is None:
        columns = min(shown, 2 if shown < 5 else 3)
        rows = -(-shown // columns)
        size = max(3.6 * columns, 7), max(2.6 * rows, 4.2)
        pyplot.figure(figsize=size, layout="constrained")
        panels = [pyplot.subplot(rows, columns, i + 1) for i in range(shown)]
    elif shown == 1:
        panels = [ax]
    else:
        grid = ax.get_subplotspec().subgridspec(-(-shown // 2), 2)
        panels = [ax.figure.add_subplot(grid[i]) for i in range(shown)]
        ax.figure.set_figheight(max(2.2 * grid.nrows, ax.figure.get_figheight()))
        ax.set_axis_off()
    stride, order = len(places) // _MOST_POINTS + 1, np.argsort(places)
    left_out = [f"The first {shown} of {count} terms; choose with term="] * (count > shown)
    left_out += [f"One event in {stride} is drawn; the smooth uses all"] * (stride > 1)
    if title := ". ".join(left_out):
        panels[0].figure.suptitle(title, fontsize="small")
    ticks = order[np.searchsorted(places[order], np.linspace(places.min(), places.max(), 5))]
    for panel, (name, values) in zip(panels, effects.items(), strict=False):
        at, middle, reach = _smooth(places, values.to_numpy(), weight)
        panel.plot(places[::stride], values[::stride], ".", color="0.6", markersize=3)
        panel.axhline(
            np.average(values, weights=weight), color="black", linewidth=0.8, linestyle=":"
        )
        panel.plot(at, middle, linewidth=1.8, **style(0))
        panel.fill_between(at, middle - reach, middle + reach, color=style(0)["color"], alpha=0.18)
        panel.set_xticks(places[ticks], [f"{time:.4g}" for time in times[ticks]])
        panel.set(xlabel=plain(label), ylabel="log hazard ratio", title=plain(name))
        panel.spines[["top", "right"]].set_visible(False)
    return panels[0]


def _smooth(places: np.ndarray, values: np.ndarray, weight: np.ndarray) -> tuple[Any, Any, Any]:
    """A cubic by least squares, and the reach of its 95% band."""
    at, degree = np.linspace(places.min(), places.max(), 100), min(len(np.unique(places)) - 1, 3)
    x, new = (np.polynomial.legendre.legvander(2 * v - 1, degree) for v in (places, at))
    inverse = np.linalg.pinv((x.T * weight) @ x)
    coefficients = inverse @ x.T @ (weight * values)
    variance = weight @ (values - x @ coefficients) ** 2 / max(weight.sum() - degree - 1, 1)
    return at, new @ coefficients, 1.96 * np.sqrt(variance * np.vecdot(new @ inverse, new))


def plot_curves(
    table: Any, *, x: str = "time", label: str = "estimate", log: bool = False, ax: Any = None
) -> Any:
    """Draw what `predict`, `standardized` or `contrast` gave, with its bands.

    Args:
        table: A frame with `estimate, lower, upper`. Its other columns tell the curves apart.
        x, label: The column along the bottom, and the words up the side.
        log, ax: Whether the scale is logarithmic, as suits ratios, and matplotlib axes to draw on.

    Returns:
        The axes.

    Example:
        >>> adjusted = fit.standardized("survival", at={"age": [60, 80]}, times=[0, 60, 120])
        >>> jp.plot_curves(adjusted, label="survival").figure.savefig("adjusted.png")
    """
    table = as_frame(table)
    if absent := [name for name in (x, "estimate", "lower", "upper") if name not in table]:
        raise DataError(f"The table has no column {absent[0]!r} to draw.")
    keys = [n for n in table if n not in (x, *_NUMBERS) and table[n].nunique() > 1]
    keys = [
        name for name in keys if name != "row" or table.duplicated([x, *{*keys} - {"row"}]).any()
    ]
    names = [[f"{name} {value}".removeprefix("cause ") for value in table[name]] for name in keys]
    series = [", ".join(parts) for parts in zip(*names, strict=True)] or ""
    drawn = table[["estimate", "lower", "upper"]].assign(time=table[x], series=series)
    if (count := drawn["series"].nunique()) > _MOST_CURVES:
        raise DataError(f"A plot takes up to {_MOST_CURVES} curves, not {count:,}.")
    ax = curves(drawn.sort_values("time", kind="stable"), None, x, label, log=log, ax=axes(ax))
    if log:
        ax.axhline(1, color="0.6", linewidth=1, zorder=0)
        plain_log_ticks(ax.yaxis)
    elif drawn["lower"].min() < 0:
        ax.autoscale(axis="y")
        ax.axhline(0, color="0.6", linewidth=1, zorder=0)
    return ax
