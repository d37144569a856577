"""Documents as HTML: a fragment for notebooks, or one self-contained page."""

import base64
import io
from collections.abc import Callable, Mapping
from html import escape
from typing import Any

import pandas as pd

from jaxph._report.digits import cells, is_numeric
from jaxph._report.document import Document, shortened
from jaxph._version import __version__

_MOST_ROWS_ON_A_PAGE = 5_000
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1f24; max-width: 56rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.35rem; } h2 { font-size: 1.05rem; margin: 1.8rem 0 .4rem; }
p { margin: .3rem 0; } .table { overflow-x: auto; margin-bottom: 1rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap;
        border-top: 2px solid; border-bottom: 2px solid; }
th, td { padding: .2rem .7rem; } th { border-bottom: 1px solid; }
tbody tr:nth-child(even) { background: #f4f6f8; }
.note { border-left: 4px solid #e69f00; background: #fff8e8; padding: .4rem .8rem; }
img { max-width: 100%; width: 44rem; } footer { margin-top: 2rem; color: #59636e; }
"""


def as_fragment(document: Document, most_rows: int = 60, rank: int = 3) -> str:
    """The document under a heading of `rank`, with each table cut short after `most_rows`."""
    parts = [_tag(f"h{rank}", document.title), *(_tag("p", fact) for fact in document.facts)]
    first, last = (
        [_tag("p", f"Note: {note}", ' class="note"') for note in notes]
        for notes in document.placed_notes
    )
    parts += first
    for title, table in document.tables.items():
        shown, rest = shortened(table, most_rows)
        parts += [_tag(f"h{rank + 1}", title), _table(shown), _tag("p", rest)]
    parts += [_tag("p", line) for line in document.statistics]
    parts += last
    # These classes keep a notebook from reading a dollar sign in a label as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def as_page(document: Document, figures: Mapping[str, Callable[[Any], Any]]) -> bytes:
    """A page that needs no other file. Each of `figures`, by title, draws on the axes given."""
    images = "".join(_tag("h2", title) + _image(title, draw) for title, draw in figures.items())
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{_tag('title', document.title)}<style>{_STYLE}</style></head>\n"
        f"<body>{as_fragment(document, _MOST_ROWS_ON_A_PAGE, 1)}{images}"
        f"<footer>Made with jaxph {__version__}</footer></body></html>\n"
    ).encode(errors="replace")


def as_image(draw: Callable[[Any], Any], format: str = "png") -> bytes:
    """What `draw` puts on new axes, as a file's bytes. It needs no screen and no pyplot."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.2), layout="constrained")
    ax = figure.add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    draw(ax)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=format, dpi=150)
    return buffer.getvalue()


def _image(title: str, draw: Callable[[Any], Any]) -> str:
    data = base64.b64encode(as_image(draw)).decode()
    return f'<img alt="{escape(title)}" src="data:image/png;base64,{data}">'


def _tag(name: str, text: str, attributes: str = "") -> str:
    return f"<{name}{attributes}>{escape(text)}</{name}>" if text else ""


def _table(table: pd.DataFrame) -> str:
    head, columns = [], []
    for (name, values), texts in zip(table.items(), cells(table), strict=True):
        side = f' style="text-align:{"right" if is_numeric(values) else "left"}"'
        head.append(f"<th{side}>{escape(str(name))}</th>")
        columns.append([f"<td{side}>{escape(text)}</td>" for text in texts])
    body = "".join(f"<tr>{''.join(row)}</tr>\n" for row in zip(*columns, strict=True))
    return (
        f'<div class="table"><table><thead><tr>{"".join(head)}</tr></thead>'
        f"<tbody>{body}</tbody></table></div>"
    )
