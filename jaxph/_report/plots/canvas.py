"""What all figures share: their axes, colours, legends and remarks, and labels that stay text."""

import textwrap
from collections.abc import Sequence
from typing import Any

from jaxph._report.document import spelled_out

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
_LONGEST_LABEL = 60
LONGEST_LEGEND = 16
_LETTERS_PER_INCH = 15


def axes(ax: Any, height: float = 4.2) -> Any:
    """`ax`, or the axes of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    elif is_alone(ax) and not ax.has_data():  # Remarks outlive the clearing of their axes.
        for text in ax.figure.findobj(lambda artist: artist.get_gid() == "remarks"):
            text.set_text("")
    return ax


def style(series: int) -> dict[str, str]:
    """The colour and dashes of the `series`-th line."""
    turn, place = divmod(series, len(_COLOURS))
    return {"color": _COLOURS[place], "linestyle": _DASHES[turn % len(_DASHES)]}


def is_alone(ax: Any) -> bool:
    """Whether `ax` has its figure to itself, which may then be resized or divided."""
    return ax.figure.axes == [ax] and _spans_figure(ax)


def _spans_figure(ax: Any) -> bool:
    """Whether `ax`, with any small multiples beside it, is all that the figure holds."""
    place = ax.get_subplotspec()
    whole = place is not None and place.get_topmost_subplotspec().get_geometry()[:2] == (1, 1)
    return whole and hasattr(ax.figure, "set_size_inches")


def resize(ax: Any, least_width: float, height: float) -> None:
    """Give a figure that holds only `ax` the room that its content needs."""
    if is_alone(ax):
        ax.figure.set_size_inches(max(least_width, ax.figure.get_figwidth()), height)
        if ax.figure.get_layout_engine() is None:
            ax.figure.set_layout_engine("constrained")


def plain(label: object, longest: int = _LONGEST_LABEL) -> str:
    """A user's label as matplotlib must be given it to draw no mathtext."""
    text = spelled_out(str(label)).replace("\n", " ").replace("\t", " ")
    if len(text) > longest:  # Labels that begin alike often differ at their ends.
        text = f"{text[: longest * 2 // 3]}…{text[1 - longest // 3 :]}"
    return text.replace("$", r"\$")


def remark(ax: Any, text: str) -> None:
    """Add a sentence to the figure's caption, such as on what it leaves out."""
    figure, below = ax.figure, _spans_figure(ax)
    width = max(int((figure if below else ax).bbox.width / figure.dpi * _LETTERS_PER_INCH), 20)
    earlier = figure.get_supxlabel() if below else ax.get_title("left")
    earlier, text = earlier.replace("\n", " "), plain(text, 400)
    whole = earlier if text in earlier else f"{earlier} {text}".strip()
    wrapped = textwrap.fill(whole, width, break_on_hyphens=False, break_long_words=False)
    look = {"fontsize": "small", "color": "0.3"}
    if below:
        figure.supxlabel(wrapped, x=0.01, ha="left", gid="remarks", **look)
    else:
        ax.set_title(wrapped, loc="left", **look)
    if below and figure.get_layout_engine() is None:
        figure.set_layout_engine("constrained")


def legend(ax: Any, handles: list[Any], labels: Sequence[object]) -> None:
    """A legend beside the data, unless there is nothing to tell apart or too much."""
    if len(handles) > LONGEST_LEGEND:
        remark(ax, f"The {len(handles):,} lines are too many to name.")
    if not 1 < len(handles) <= LONGEST_LEGEND:
        return
    # matplotlib leaves out a label that starts with an underscore.
    texts = [" " + text if text[:1] == "_" else text for text in map(plain, labels)]
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    box = ax.legend(handles, texts, frameon=False, fontsize="small", **place)
    figure, (width, height) = ax.figure, box.get_window_extent().size / ax.figure.dpi
    if is_alone(ax):
        resize(ax, width + 3.8, max(figure.get_figheight(), height + 1))
    elif ax.get_subplotspec() is not None and figure.get_layout_engine() is None:
        # Nothing else will make room, so the legend takes a part of the axes' own.
        left, bottom, room, tall = ax.get_subplotspec().get_position(figure).bounds
        share = width * figure.dpi / figure.bbox.width
        ax.set_position([left, bottom, max(room - share, room / 2), tall])
        ax.set_in_layout(True)


def plain_log_ticks(axis: Any) -> None:
    """Label a log axis with ordinary numbers, enough of them to read it by."""
    from matplotlib import ticker

    low, high = sorted(axis.get_view_interval())
    wide = ticker.LogLocator(subs=(1, 2, 5) if high / low < 1000 else (1,))
    narrow = ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=3)
    axis.set_major_locator(narrow if high / low < 8 else wide)
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


def histogram(ax: Any, values: Any, estimate: float, limits: Sequence[float]) -> list[Any]:
    """Draw a histogram, and return the lines that mark the `estimate` and its `limits`."""
    bins = int(min(max(len(values) ** 0.5, 5), 60))
    ax.hist(values, bins=bins, color=style(5)["color"], edgecolor="white", linewidth=0.4)
    lines = [ax.axvline(estimate, color="black")]
    return lines + [ax.axvline(limit, color=style(1)["color"], linestyle="--") for limit in limits]
