"""Documents as plain text."""

import textwrap
import unicodedata

import pandas as pd

from jaxph._report.digits import cells, is_numeric
from jaxph._report.document import Document, printable, shortened
from jaxph._report.order import in_age_order

_NOTES = textwrap.TextWrapper(100, "Note: ", "  ", break_on_hyphens=False)


def as_text(document: Document, most_rows: int | None = 60) -> str:
    """The document, with each table cut short after `most_rows`."""
    first, last = (
        [line for note in notes for line in _NOTES.wrap(printable(note))]
        for notes in document.placed_notes
    )
    blocks = [[document.title, *document.facts, *first]]
    for title, table in document.tables.items():
        shown, rest = shortened(in_age_order(table), most_rows)
        blocks.append([title, *_table_lines(shown), rest])
    blocks += [document.statistics, last]
    texts = ("\n".join(printable(line) for line in block if line) for block in blocks)
    return "\n\n".join(text for text in texts if text)


def _table_lines(table: pd.DataFrame) -> list[str]:
    columns = []
    for (name, values), shown in zip(table.items(), cells(table), strict=True):
        texts = [printable(text) for text in (str(name), *shown)]
        widths = [_width(text) for text in texts]
        widest, right = max(widths), is_numeric(values)
        gaps = (" " * (widest - width) for width in widths)
        columns.append([g + t if right else t + g for g, t in zip(gaps, texts, strict=True)])
    return ["  ".join(parts).rstrip() for parts in zip(*columns, strict=True)]


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    shown = (char for char in text if not unicodedata.combining(char))
    return sum(2 if unicodedata.east_asian_width(char) in "WF" else 1 for char in shown)
