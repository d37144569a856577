"""Figures for any table of estimates with their limits."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from jaxph._limits import check_limit

if TYPE_CHECKING:
    import pandas as pd

_MOST_CURVES = 100


def _labels(table: "pd.DataFrame", keys: Sequence[str]) -> list[str]:
    """Each row's values of `keys`, as one label."""
    rows = table[list(keys)].itertuples(index=False) if keys else [()] * len(table)
    return [", ".join(map(str, row)) for row in rows]


def draw_rows(
    table: "pd.DataFrame", keys: Sequence[str], label: str, ratios: bool, ax: Any
) -> None:
    """A forest plot of `estimate`, `lower` and `upper`, with the rows named by `keys`."""
    from jaxph._report.plots.canvas import plain
    from jaxph._report.plots.estimates import forest

    rows = table[["estimate", "lower", "upper"]].assign(term=_labels(table, keys))
    # A limit of 0 has no place on the log scale of ratios.
    ratios = ratios and not (rows["lower"] <= 0).any()
    forest(rows, plain(label), ratios, ax)
    if not ratios:
        ax.ticklabel_format(axis="x", scilimits=(-2, 6))


def draw_curves(table: "pd.DataFrame", keys: Sequence[str], label: str, ax: Any) -> None:
    """A curve along `time`, with its band, for each value of `keys`."""
    from jaxph._report.plots.curves import curves

    rows = table[["time", "estimate", "lower", "upper"]].assign(series=_labels(table, keys))
    check_limit(rows["series"].nunique(), _MOST_CURVES, "Curves in a figure", "Give fewer rows.")
    curves(rows.sort_values("time", kind="stable"), None, "time", label, ax=ax)
    for line in ax.lines:  # Only the marked points were computed.
        line.set(marker="o", markersize=3)
