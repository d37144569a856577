"""Documents as HTML: a fragment for notebooks, or one self-contained page."""

import base64
import io
from collections.abc import Callable, Mapping
from typing import Any

from jaxph._report.document import Document, shortened
from jaxph._report.html_tables import as_html, page_table, plain_table
from jaxph._report.order import in_age_order
from jaxph._version import __version__

Draw = Callable[[Any], Any]

_MOST_ROWS_ON_A_PAGE, _NOTES_UNFOLDED = 5_000, 6
# In inches: a figure alone, one of a pair, and the page that they are scaled to.
_ALONE, _PAIRED, _PAGE = (7.0, 4.2), (5.0, 3.4), 10.3
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1f24; max-width: 60rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.35rem; line-height: 1.3; } p { margin: .3rem 0; }
h2 { font-size: 1.05rem; margin: 1.5rem 0 .4rem; break-after: avoid; }
.note { border-left: 4px solid #e69f00; background: #fff8e8; padding: .4rem .8rem; }
.figures { display: flex; flex-wrap: wrap; column-gap: 2%; }
figure { margin: 0; min-width: min(100%, 20rem); break-inside: avoid; } img { width: 100%; }
.table { overflow-x: auto; margin-bottom: .8rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .84rem;
        border-top: 2px solid; border-bottom: 2px solid; }
th, td { padding: .15em .6em; } td { vertical-align: top; } tr { break-inside: avoid; }
th { border-bottom: 1px solid; vertical-align: bottom; line-height: 1.25; overflow-wrap: normal; }
td.number { white-space: nowrap; } tbody tr:nth-child(even) { background: #f4f6f8; }
summary { color: #0b5cad; cursor: pointer; margin-bottom: .3rem; break-after: avoid; }
details:not([open]) ~ .table .rest, details[open] summary span { display: none; }
footer { margin-top: 2rem; color: #59636e; }
@page { margin: 15mm; }
@media print {
  html { font-size: 11.5px; } body { font-size: 1rem; margin: 0; padding: 0; max-width: none; }
  .table { overflow: visible; break-inside: avoid; } .fold .table { break-inside: auto; }
  img { max-height: 24cm; object-fit: contain; }
  .short details { display: none; } .short details:not([open]) ~ .table .rest { display: revert; }
}
"""


def as_fragment(document: Document, most_rows: int = 60) -> str:
    """The document as it prints, with each table cut short after `most_rows`."""
    first, last = map(_notes, document.placed_notes)
    parts = [_tag("h3", document.title), *(_tag("p", fact) for fact in document.facts), *first]
    for title, table in document.tables.items():
        shown, rest = shortened(in_age_order(table), most_rows)
        parts += [_tag("h4", title), plain_table(shown), _tag("p", rest)]
    parts += [*(_tag("p", line) for line in document.statistics), *last]
    # These classes keep a notebook from reading a dollar sign in a label as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def as_page(document: Document, figures: Mapping[str, Draw]) -> bytes:
    """A page that needs no other file: notes, figures, the main table, and then the rest.

    Each of `figures`, by title, draws on the axes given.
    """
    notes = _notes([note for placed in document.placed_notes for note in placed])
    if len(more := notes[_NOTES_UNFOLDED:]) > 1:
        summary = f"<summary>{len(more):,} more notes</summary>"
        notes[_NOTES_UNFOLDED:] = [f"<details>{summary}{''.join(more)}</details>"]
    size, tables = _PAIRED if len(figures) > 1 else _ALONE, []
    images = "".join(_figure(title, draw, size) for title, draw in figures.items())
    for title, table in document.tables.items():
        shown, rest = shortened(in_age_order(table), _MOST_ROWS_ON_A_PAGE)
        rest = rest and f"{rest}, which a page cannot hold. CSV, JSON and xlsx files have them all."
        tables.append(_tag("h2", title) + page_table(shown, document.term_words) + _tag("p", rest))
    parts = [_tag("h1", document.title), *(_tag("p", fact) for fact in document.facts), *notes]
    parts += [f'<div class="figures">{images}</div>', *tables[:1]]
    parts += [*(_tag("p", line) for line in document.statistics), *tables[1:]]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{_tag('title', document.title)}<style>{_STYLE}</style></head>\n"
        f"<body>{''.join(parts)}<footer>Made with jaxph {__version__}</footer></body></html>\n"
    ).encode()


def as_image(draw: Draw, format: str = "png") -> bytes:
    """What `draw` puts on new axes, as a file's bytes. It needs no screen and no pyplot."""
    return _drawn(draw, _ALONE, format)[0]


def _drawn(draw: Draw, size: tuple[float, float], format: str) -> tuple[bytes, float]:
    """The image, and the width in inches that it grew to."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    ax = figure.add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    draw(ax)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=format, dpi=150)
    return buffer.getvalue(), figure.get_figwidth()


def _figure(title: str, draw: Draw, size: tuple[float, float]) -> str:
    image, inches = _drawn(draw, size, "png")
    # A figure that a long legend has widened a little still makes a pair.
    share = min(inches, _PAGE) / _PAGE if inches > 1.2 * _PAIRED[0] else _PAIRED[0] / _PAGE
    source = f"data:image/png;base64,{base64.b64encode(image).decode()}"
    content = f'{_tag("h2", title)}<img alt="{as_html(title)}" src="{source}">'
    return f'<figure style="width:{share:.1%}">{content}</figure>'


def _notes(notes: list[str]) -> list[str]:
    return [_tag("p", f"Note: {note}", ' class="note"') for note in notes]


def _tag(name: str, text: str, attributes: str = "") -> str:
    return f"<{name}{attributes}>{as_html(text)}</{name}>" if text else ""
