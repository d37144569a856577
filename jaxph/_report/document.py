"""A result laid out for reading, whatever it is then written as."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # The command line imports this file at its start.
    import pandas as pd

# What can steer a terminal, reverse the text around it, or not be encoded. Tabs and new lines stay.
_CONTROLS = re.compile(r"[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


@dataclass(frozen=True)
class Document:
    """A title, lines about the data, tables by title, lines of statistics, and notes.

    The first table is the main one. A report names the terms in its tables by `term_words`.
    """

    title: str
    facts: list[str] = field(default_factory=list)
    tables: dict[str, "pd.DataFrame"] = field(default_factory=dict)
    statistics: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    term_words: Callable[[str], str] = str

    @property
    def placed_notes(self) -> tuple[list[str], list[str]]:
        """The notes on lost rows, which are read before any table, and the others."""
        first = [note for note in self.notes if note.startswith("Left out")]
        return first, [note for note in self.notes if note not in first]


def shortened(table: "pd.DataFrame", most: int | None) -> tuple["pd.DataFrame", str]:
    """The first `most` rows, and a line that counts the others."""
    if most is None or len(table) <= most:
        return table, ""
    return table.iloc[:most], f"... and {len(table) - most:,} more rows"


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that no label can steer a terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def spelled_out(text: str) -> str:
    """`printable` for pages and files, which can show tabs, joiners and every kind of space."""
    return _CONTROLS.sub(lambda found: repr(found[0])[1:-1], text)
