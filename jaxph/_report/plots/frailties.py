"""The frailties of groups, in order."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxph._report.labels import level_name, named
from jaxph._report.plots.canvas import axes, plain, plain_log_ticks, style

_MOST_NAMED, _MOST_DRAWN = 40, 400


def ranked(table: pd.DataFrame, keys: Sequence[str], ax: Any = None) -> Any:
    """Each group's `estimate`, `lower` and `upper`. Of very many, evenly spaced ranks are drawn."""
    ranks = np.unique(np.linspace(0, len(table) - 1, _MOST_DRAWN).round().astype(int))
    shown, ax, colour = table.sort_values("estimate").iloc[ranks], axes(ax), style(0)["color"]
    few = len(table) <= _MOST_NAMED
    ax.axhline(1, color="0.6", linewidth=1)
    ax.vlines(ranks + 1, shown["lower"], shown["upper"], color=colour, alpha=1 if few else 0.3)
    ax.plot(ranks + 1, shown["estimate"], "o", color=colour, markersize=4 if few else 2)
    if few:
        groups = shown[list(keys)].itertuples(index=False)
        names = [", ".join(map(level_name, keys, group)) for group in groups]
        ax.set_xticks(ranks + 1, list(map(plain, names)), rotation=90)
    some = f" ({len(shown)} of {len(table):,} shown)" * (len(shown) < len(table))
    ax.set_xlabel(f"{plain(named(keys[-1]))}, by rank{some}")
    ax.set_ylabel(f"{plain(named('frailty'))}, with 95% interval")
    ax.set_yscale("log")
    plain_log_ticks(ax.yaxis)
    return ax
