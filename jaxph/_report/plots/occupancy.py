"""The shares in each state, stacked over time."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxph._report.plots.canvas import axes, legend, plain, style

_HATCHES = ("", "//", "..", "xx")
_COLOURS, _GAP = 7, 0.05


def stacked(
    fitted: pd.DataFrame, observed: pd.DataFrame | None, xlabel: str, ax: Any, named: bool = True
) -> Any:
    """A band for each column of `fitted`, whose index is time. `observed` gives lines alike."""
    ax, tops = axes(ax), fitted.cumsum(axis=1, skipna=False)
    handles, labels = [], list(fitted.columns)[::-1]
    for i in reversed(range(len(labels))):
        look = {"facecolor": style(i)["color"], "hatch": _HATCHES[i // _COLOURS % len(_HATCHES)]}
        bottom = tops.iloc[:, i - 1] if i else 0
        handles.append(ax.fill_between(fitted.index, bottom, tops.iloc[:, i], alpha=0.6, **look))
    if observed is not None:
        bounds = observed.cumsum(axis=1).to_numpy()[:, :-1]
        handles += ax.plot(observed.index, bounds, "k", linewidth=0.8, drawstyle="steps-post")[:1]
        labels.append("observed")
    ax.set(xlabel=plain(xlabel), ylabel="share in each state", ylim=(0, 1))
    ax.set_xlim(fitted.index[0], fitted.index[-1])
    legend(ax, handles if named else [], labels)
    return ax


def panels(fitted: Mapping[str, pd.DataFrame], xlabel: str, ax: Any) -> Any:
    """One stack, or several side by side under their names."""
    if len(fitted) == 1:
        return stacked(next(iter(fitted.values())), None, xlabel, ax)
    ax, width = axes(ax), (1 + _GAP) / len(fitted)
    ax.set_axis_off()
    for i, (name, shares) in enumerate(fitted.items()):
        panel = ax.inset_axes((i * width, 0, width - _GAP, 1))
        stacked(shares, None, xlabel, panel, named=i == len(fitted) - 1)
        panel.set_title(plain(name), fontsize="small")
        if i:
            panel.set(ylabel="", yticklabels=[])
    return ax
