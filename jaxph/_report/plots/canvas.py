"""What all figures share: their axes, their colours, and labels that stay text."""

from collections.abc import Sequence
from typing import Any

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
_LONGEST_LABEL = 60
_LONGEST_LEGEND = 16


def axes(ax: Any, height: float = 4.2) -> Any:
    """`ax`, or the axes of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def style(series: int) -> dict[str, str]:
    """The colour and dashes of the `series`-th line."""
    turn, place = divmod(series, len(_COLOURS))
    return {"color": _COLOURS[place], "linestyle": _DASHES[turn % len(_DASHES)]}


def plain(label: object) -> str:
    """A user's label as matplotlib must be given it to draw no mathtext."""
    text = "".join(char if char.isprintable() else " " for char in str(label))
    text = text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"
    return text.replace("$", r"\$")


def legend(ax: Any, handles: list[Any], labels: Sequence[object], outside: bool = False) -> None:
    """A legend, unless there is nothing to tell apart or too much."""
    if 1 < len(handles) <= _LONGEST_LEGEND:
        # matplotlib leaves out a label that starts with an underscore.
        texts = [" " + text if text[:1] == "_" else text for text in map(plain, labels)]
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if outside else {}
        ax.legend(handles, texts, frameon=False, fontsize="small", **place)


def plain_log_ticks(axis: Any) -> None:
    """Label a log axis with ordinary numbers, enough of them to read it by."""
    from matplotlib import ticker

    low, high = sorted(axis.get_view_interval())
    wide = ticker.LogLocator(subs=(1, 2, 5) if high / low < 1000 else (1,))
    axis.set_major_locator(ticker.MaxNLocator(7) if high / low < 8 else wide)
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


def histogram(ax: Any, values: Any, estimate: float, limits: Sequence[float]) -> list[Any]:
    """Draw a histogram, and return the lines that mark the `estimate` and its `limits`."""
    bins = int(min(max(len(values) ** 0.5, 5), 60))
    ax.hist(values, bins=bins, color=style(5)["color"], edgecolor="white", linewidth=0.4)
    lines = [ax.axvline(estimate, color="black")]
    return lines + [ax.axvline(limit, color=style(1)["color"], linestyle="--") for limit in limits]
