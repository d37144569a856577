"""Figures for laws of mortality: a law beside its data, many laws at once, and the Q test."""

from typing import Any

import numpy as np
import pandas as pd

from jaxph._report.plots.canvas import axes, histogram, legend, plain, style


def mortality(rates: pd.DataFrame, xlabel: str, ax: Any = None) -> Any:
    """Each `series` by `age`: `observed` points, a `fitted` line, and `lowest` to `highest`."""
    ax = axes(ax)
    handles, labels = [], []
    points = {"linestyle": "", "marker": "o", "markersize": 3, "markeredgewidth": 0.7}
    # A rate of 0 has no place on a log scale: its point is left out, and its band runs to the foot.
    floor = rates.loc[rates["observed"] > 0, "observed"].min() / 3
    for i, (name, part) in enumerate(rates.groupby("series", sort=False)):
        colour = style(i)["color"]
        if "lowest" in part:
            low, high = part["lowest"].clip(lower=floor), part["highest"].clip(lower=floor)
            ax.fill_between(part["age"], low, high, color=colour, alpha=0.18, linewidth=0)
        ax.plot(part["age"], part["observed"], color=colour, fillstyle="none", **points)
        handles += ax.plot(part["age"], part["fitted"], linewidth=1.6, **style(i))
        labels.append(name or "fitted")
    handles += ax.plot([], [], color="0.25", fillstyle="none", **points)
    labels.append("observed")
    if "lowest" in rates:
        handles.append(ax.fill_between([], [], [], color="0.25", alpha=0.18, linewidth=0))
        labels.append("range over periods")
    ax.set_yscale("log", nonpositive="mask")
    ax.set_ylim(bottom=floor)
    ax.set(xlabel=plain(xlabel), ylabel="death rate")
    legend(ax, handles, labels)
    return ax


def heat_map(
    scores: pd.DataFrame, score: str, title: str, ax: Any = None, *, together: bool = False
) -> Any:
    """Each cell's `score`, darker the nearer to the lowest of its column, or of all `together`."""
    from matplotlib.colors import LogNorm, SymLogNorm

    ax = axes(ax)
    values = scores.to_numpy(dtype=np.float64)
    least = scores.min().to_numpy(dtype=np.float64)
    least = np.full(len(least), scores.min().min()) if together else least
    with np.errstate(all="ignore"):
        excess = values / least if score == "q" else values - least
    worst = excess[np.isfinite(excess)].max(initial=2.0)
    if score == "q":
        shown, pattern, meaning = values, ".3g", "Q over the lowest"
        norm: Any = LogNorm(1, min(worst, 10), clip=True)
    else:
        shown, pattern, meaning = excess, ",.0f", "AIC above the lowest"
        norm = SymLogNorm(2, vmin=0, vmax=worst, clip=True)
    image = ax.imshow(excess, cmap="Blues_r", norm=norm, aspect="auto")
    for (row, column), value in np.ndenumerate(shown):
        known = np.isfinite(excess[row, column])
        dark = known and norm(excess[row, column]) < 0.4
        best = known and values[row, column] == least[column]
        text = format(value, pattern) if np.isfinite(value) else "failed"
        look = {"color": "white" if dark else "black", "fontweight": "bold" if best else "normal"}
        ax.text(column, row, text, ha="center", va="center", fontsize="small", **look)
    crowded = sum(len(str(name)) for name in scores.columns) > 50
    tilt = {"rotation": 30, "ha": "right"} if crowded else {}
    ax.set_xticks(range(values.shape[1]), [plain(name) for name in scores.columns], **tilt)
    ax.set_yticks(range(len(values)), [plain(name) for name in scores.index])
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    heading = "Q" if score == "q" else meaning
    ax.set(ylabel="transform", title=plain(f"{heading}: {title}" if title else heading))
    bar = ax.figure.colorbar(image, ax=ax, label=meaning, format="%g")
    if score == "q":
        bar.set_ticks([tick for tick in (1, 1.5, 2, 3, 5, 10) if tick <= norm.vmax])
        bar.minorticks_off()
    return ax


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
