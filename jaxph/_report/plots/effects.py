"""Figures of effects: how they change with time, and curves from a table of predictions."""

from typing import Any

import numpy as np
import pandas as pd

from jaxph._columns.frames import as_frame
from jaxph._errors import DataError
from jaxph._report.labels import Labels, labelled, named, own_label, row_names
from jaxph._report.plots.canvas import axes, plain, plain_log_ticks, remark, resize, style
from jaxph._report.plots.curves import curves

_MOST_PANELS, _MOST_POINTS = 12, 2_000
_NUMBERS = ("estimate", "std_error", "lower", "upper", "bias")


def schoenfeld(
    effects: pd.DataFrame, weight: Any, places: Any, times: Any, label: str, ax: Any = None
) -> Any:
    """Each event's estimate of the `effects`, at its `places` along the axis, with a smooth."""
    count, ax = effects.shape[1], axes(ax)
    shown, panels = min(count, _MOST_PANELS), [ax]
    if shown > 1 and ax.get_subplotspec() is None:
        raise DataError("These axes cannot be divided. Choose one term with term=.")
    if shown > 1:
        grid = ax.get_subplotspec().subgridspec(-(-shown // 2), 2)
        resize(ax, 7, 0.4 + 2.4 * grid.nrows)
        ax.set_subplotspec(grid[0])
        panels += [ax.figure.add_subplot(grid[i]) for i in range(1, shown)]
    stride, order = len(places) // _MOST_POINTS + 1, np.argsort(places)
    remark(ax, "Each point is an event's estimate. The dotted line is the fitted effect.")
    if count > shown:
        remark(ax, f"Only the first {shown} of {count} terms are drawn; choose with term=.")
    if stride > 1:
        remark(ax, f"One event in {stride} is drawn, and the smooth uses all.")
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
    table: Any,
    *,
    x: str = "time",
    label: str = "estimate",
    log: bool = False,
    ax: Any = None,
    labels: Labels = None,
) -> Any:
    """Draw what `predict`, `standardized` or `contrast` gave, with its bands.

    Args:
        table: A frame with `estimate, lower, upper`. Its other columns tell the curves apart.
        x, label: The column along the bottom, and the words up the side.
        log, ax: Whether the scale is logarithmic, as suits ratios, and matplotlib axes to draw on.
        labels: Your own words for columns and levels, as in `Fit.plot`.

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
    with labelled(labels):
        names, across = row_names(table[keys], with_columns=True), named(x)
        label = own_label(label) or label
    drawn = table[["estimate", "lower", "upper"]].assign(time=table[x], series=names)
    ax = curves(drawn.sort_values("time", kind="stable"), None, across, label, log=log, ax=ax)
    if log:
        ax.axhline(1, color="0.6", linewidth=1, zorder=0)
        plain_log_ticks(ax.yaxis)
    elif drawn["lower"].min() < 0:
        ax.autoscale(axis="y")
        ax.axhline(0, color="0.6", linewidth=1, zorder=0)
    return ax
