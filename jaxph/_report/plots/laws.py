"""Figures for laws of mortality: a law beside its data, many laws at once, and the Q test."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxph._report.plots.canvas import axes, histogram, legend, plain, style

# More series than there are colours get a panel each.
_MOST_OVERLAID, _PANELS_ACROSS = 7, 4
_POINTS = {"linestyle": "", "marker": "o", "markeredgewidth": 0.7, "fillstyle": "none"}
_BAND = {"alpha": 0.18, "linewidth": 0}


def mortality(series: Sequence[pd.DataFrame], xlabel: str, title: str, ax: Any = None) -> Any:
    """Each `series` by `age`: `observed` points, a `fitted` line, and `lowest` to `highest`."""
    ax, rates = axes(ax), pd.concat(series)
    # A rate of 0 has no place on a log scale: its point is left out, and its band runs to the foot.
    floor = rates.loc[rates["observed"] > 0, "observed"].min() / 3
    if len(series) > _MOST_OVERLAID:
        return _panels(series, floor, xlabel, title, ax)
    handles = [_rates(ax, part, floor, style(i), 3) for i, part in enumerate(series)]
    labels = [part["series"].iloc[0] or "fitted" for part in series]
    handles += ax.plot([], [], color="0.25", markersize=3, **_POINTS)
    labels.append("observed")
    if "lowest" in rates:
        handles.append(ax.fill_between([], [], [], color="0.25", **_BAND))
        labels.append("range over periods")
    ax.set_ylim(bottom=floor)
    ax.set(xlabel=plain(xlabel), ylabel="death rate", title=title)
    legend(ax, handles, labels)
    return ax


def _rates(ax: Any, part: pd.DataFrame, floor: float, look: dict[str, str], size: float) -> Any:
    if "lowest" in part:
        low, high = part["lowest"].clip(lower=floor), part["highest"].clip(lower=floor)
        ax.fill_between(part["age"], low, high, color=look["color"], **_BAND)
    ax.plot(part["age"], part["observed"], color=look["color"], markersize=size, **_POINTS)
    line = ax.plot(part["age"], part["fitted"], linewidth=1.6, **look)[0]
    ax.set_yscale("log", nonpositive="mask")
    return line


def _panels(series: Sequence[pd.DataFrame], floor: float, xlabel: str, title: str, ax: Any) -> Any:
    """Small multiples on common scales, in the space of `ax`."""
    down, panels = -(-len(series) // _PANELS_ACROSS), list[Any]()
    _fit_height(ax, 1.0 + 1.5 * down)
    for i, part in enumerate(series):
        row, column = divmod(i, _PANELS_ACROSS)
        box = column / _PANELS_ACROSS, 1 - (row + 1) / down, 0.92 / _PANELS_ACROSS, 0.72 / down
        shared = {"sharex": panels[0], "sharey": panels[0]} if panels else {}
        panels.append(panel := ax.inset_axes(box, **shared))
        _rates(panel, part, floor, style(0), 2).set(color=style(1)["color"], linewidth=1.1)
        name, _, law = part["series"].iloc[0].rpartition(": ")
        panel.set_title(f"{plain(name, 26)}\n{plain(law, 26)}", fontsize="x-small", pad=2)
        panel.spines[["top", "right"]].set_visible(False)
        panel.minorticks_off()
        lowest = i + _PANELS_ACROSS >= len(series)
        panel.tick_params(labelsize="x-small", labelleft=not column, labelbottom=lowest)
        panel.tick_params(axis="y", which="minor", labelleft=False)
    panels[0].set_ylim(bottom=floor)
    ax.spines[:].set_visible(False)
    ax.set(xticks=[], yticks=[])
    ax.set_xlabel(plain(xlabel), labelpad=18)
    ax.set_ylabel("death rate", labelpad=32)
    key = "Points are observed and lines fitted"
    key += "; bands are the range over periods" * ("lowest" in series[0])
    ax.set_title(f"{key}\n{title}".strip(), fontsize="medium")
    return ax


def misfit(series: Sequence[pd.DataFrame], xlabel: str, title: str, ax: Any = None) -> Any:
    """The `observed` rates of very many `series` over the `fitted`: their spread at each `age`."""
    ax, rates, colour = axes(ax), pd.concat(series, ignore_index=True), style(0)["color"]
    ratios = (rates["observed"] / rates["fitted"]).groupby(rates["age"])
    ages, handles = ratios.median().index, ax.plot(ratios.median(), color=colour)
    for share, alpha in ((0.25, 0.35), (0.05, 0.15)):
        low, high = ratios.quantile(share), ratios.quantile(1 - share)
        handles.append(ax.fill_between(ages, low, high, color=colour, alpha=alpha, linewidth=0))
    ax.axhline(1, color="0.4", linewidth=1, linestyle="--")
    ax.set(xlabel=plain(xlabel), ylabel="observed over fitted death rate")
    heading = f"How {len(series):,} series depart from their best laws"
    ax.set_title(f"{heading}\n{title}".strip(), fontsize="medium")
    legend(ax, handles, ["median", "half of the series", "90% of the series"])
    return ax


def heat_map(
    scores: pd.DataFrame,
    score: str,
    title: str,
    ax: Any = None,
    *,
    together: bool = False,
    names: np.ndarray | None = None,
) -> Any:
    """Each cell's `score` over its name, darker the nearer to the lowest of its row, or of all."""
    from matplotlib.colors import LogNorm, SymLogNorm

    values = scores.to_numpy(dtype=np.float64)
    least = np.fmin.reduce(values, axis=None if together else 1, keepdims=True)
    with np.errstate(all="ignore"):
        excess = values / least if score == "q" else values - least
    worst = excess[np.isfinite(excess)].max(initial=2.0)
    if score == "q":
        shown, pattern, meaning = values, ".3g", "Q over the lowest"
        norm: Any = LogNorm(1, min(worst, 10), clip=True)
    else:
        shown, pattern, meaning = excess, ",.0f", "AIC above the lowest"
        norm = SymLogNorm(2, vmin=0, vmax=worst, clip=True)
    texts = scores.astype(object)
    for cell, value in np.ndenumerate(shown):
        name = "" if names is None else f"\n{plain(names[cell])}"
        texts.iloc[cell] = format(value, pattern) + name if np.isfinite(value) else "failed"
    ax = axes(ax)
    image = _cells(ax, excess, texts, values == least, "Blues_r", norm)
    heading = "Q" if score == "q" else meaning
    ax.set_title(plain(f"{heading}: {title}" if title else heading), fontsize="medium")
    if not together and names is not None:
        ax.set_xlabel("transform")
    bar = ax.figure.colorbar(image, ax=ax, label=meaning, format="%g", fraction=0.04, pad=0.02)
    if score == "q":
        bar.set_ticks([tick for tick in (1, 1.5, 2, 3, 5, 10) if tick <= norm.vmax])
        bar.minorticks_off()
    return ax


def wins_map(wins: pd.DataFrame, title: str, ax: Any = None) -> Any:
    """The number of series that each law fits best, darker the more."""
    from matplotlib.colors import Normalize

    ax, counts = axes(ax), wins.to_numpy()
    most = max(counts.max(), 1)
    _cells(ax, counts, wins.map("{:,}".format), counts == most, "Blues", Normalize(0, most))
    ax.set_title(title, fontsize="medium")
    return ax


def _cells(
    ax: Any, shades: np.ndarray, texts: pd.DataFrame, bold: np.ndarray, colours: str, norm: Any
) -> Any:
    _fit_height(ax, max(1.4 + 0.38 * len(texts), 2.6))
    image = ax.imshow(shades, cmap=colours, norm=norm, aspect="auto")
    fills = image.to_rgba(np.ma.masked_invalid(shades))
    size = "small" if texts.shape[1] <= 7 else 6.5
    for (row, column), text in np.ndenumerate(texts.to_numpy()):
        dark = np.isfinite(shades[row, column]) and fills[row, column, 1] < 0.6
        look = {"color": "white" if dark else "black", "fontsize": size}
        look["fontweight"] = "bold" if bold[row, column] else "normal"
        ax.text(column, row, text, ha="center", va="center", **look)
    crowded = sum(len(str(name)) for name in texts.columns) > 45
    tilt = {"rotation": 30, "ha": "right"} if crowded else {}
    ax.set_xticks(range(texts.shape[1]), [plain(name) for name in texts.columns], **tilt)
    ax.set_yticks(range(len(texts)), [plain(name) for name in texts.index], fontsize="small")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.set_ylabel(plain(texts.index.name))
    return image


def _fit_height(ax: Any, inches: float) -> None:
    if len(ax.figure.axes) == 1:
        ax.figure.set_figheight(inches)


def null_distribution(
    replicates: np.ndarray, statistic: float, bound: float, level: float, ax: Any = None
) -> Any:
    """A histogram of the `replicates` of Q, with the `statistic` and the `bound` marked."""
    ax = axes(ax)
    found = replicates[np.isfinite(replicates)]
    # The tail can be very long, and would squeeze the rest into one bar.
    shown = found[found <= 2 * np.quantile(found, 0.95)]
    lines = histogram(ax, shown, statistic, [bound] if np.isfinite(bound) else [])
    hidden = len(found) - len(shown)
    ax.set(xlabel="Q", ylabel="replicates" + f" ({hidden:,} lie further right)" * bool(hidden))
    legend(ax, lines, ["statistic", f"{level * 100:g}% bound"][: len(lines)])
    return ax
