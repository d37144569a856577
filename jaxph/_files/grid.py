"""The cells under a header with their lines, and the names of their columns."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from jaxph._errors import DataError, listing, suggestion
from jaxph._files.cells import filled, trimmed

_CELLS_AT_ONCE = 500_000
_MOST_MISFITS = 10_000


class Row(NamedTuple):
    """One record, with the number of the line on which it starts."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Grid:
    """Columns of text, null where empty.

    `misfits` has, by line, the rows of another width that are not blank. `exact` has the positions
    of columns whose numbers were stored as numbers, so that their decimal mark is known.
    `omitted` has the lines of blank rows that were never made.
    """

    header: Row
    columns: list[pa.ChunkedArray]
    lines: np.ndarray
    misfits: dict[int, list[str]] = field(default_factory=dict)
    exact: frozenset[int] = frozenset()
    omitted: np.ndarray = field(default_factory=lambda: np.arange(0))

    @classmethod
    def from_rows(cls, header: Row, rows: Iterable[Row], width: int) -> Self:
        """The grid of `rows`, most of which have `width` cells."""
        misfits: dict[int, list[str]] = {}
        chunks: list[list[pa.Array]] = [[] for _ in range(width)]
        lines = [np.arange(0)]
        rows = iter(rows)
        while batch := list(islice(rows, _CELLS_AT_ONCE // width)):
            misfits |= {line: c for line, c in batch if len(c) != width and filled(c)}
            if len(misfits) > _MOST_MISFITS:
                raise DataError(
                    f"Line {min(misfits)} and thousands of others do not have the table's "
                    f"{width} fields. Give every row as many separators as the header."
                )
            even = [c if len(c) == width else (c + [""] * width)[:width] for _, c in batch]
            for j, column in enumerate(chunks):
                column.append(pa.array([cells[j] or None for cells in even], pa.string()))
            lines.append(np.array([row.line for row in batch]))
        columns = [pa.chunked_array(column, pa.string()) for column in chunks]
        return cls(header, columns, np.concatenate(lines), misfits)

    def followed_by(self, rows: Iterable[Row]) -> Self:
        """The grid, which has no misfits, with more rows below it."""
        rest = self.from_rows(self.header, rows, len(self.columns))
        pairs = zip(self.columns, rest.columns, strict=True)
        columns = [pa.chunked_array([*upper.chunks, *lower.chunks]) for upper, lower in pairs]
        return replace(rest, columns=columns, lines=np.append(self.lines, rest.lines))

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, position: int) -> list[str]:
        if (line := int(self.lines[position])) in self.misfits:
            return self.misfits[line]
        return [column[position].as_py() or "" for column in self.columns]

    def without(self, positions: Sequence[int] | np.ndarray) -> Self:
        if not len(positions):
            return self
        keep = np.ones(len(self), dtype=bool)
        keep[positions] = False
        gone = set(np.intersect1d(self.lines[~keep], list(self.misfits)).tolist())
        count = len(self) - len(positions)
        at_end, mask = keep[:count].all(), pa.array(keep)  # Rows at the end go without a copy.
        return replace(
            self,
            columns=[c.slice(0, count) if at_end else c.filter(mask) for c in self.columns],
            lines=self.lines[:count] if at_end else self.lines[keep],
            misfits={line: cells for line, cells in self.misfits.items() if line not in gone},
        )


def name_lines(lines: Sequence[int] | np.ndarray) -> str:
    """Line numbers in words: "line 4", "lines 4-9", "lines 4, 9"."""
    if len(lines) > 1 and lines[-1] - lines[0] == len(lines) - 1:
        return f"lines {lines[0]}-{lines[-1]}"
    return f"line{'s' if len(lines) > 1 else ''} {listing(lines)}"


def named_columns(grid: Grid, notes: list[str]) -> dict[str, int]:
    """Each column's position, by a distinct name. Columns with no name or content are left out."""
    cells = grid.header.cells + [""] * len(grid.columns)
    names = {}
    for j, column in enumerate(grid.columns):
        if name := unicodedata.normalize("NFC", " ".join(trimmed(cells[j]).split())):
            names[j] = name
        elif filled(column.drop_null().unique().to_pylist()):
            names[j] = f"column_{j + 1}"
            notes.append(f"Column {j + 1} has no name and is called {names[j]!r}.")
    return dict(zip(distinct_names(list(names.values()), notes), names, strict=True))


def name_key(name: str) -> str:
    """What names share if they differ only in case, or in spaces, hyphens and underscores."""
    words = re.split(r"[\s_-]+", unicodedata.normalize("NFC", name).casefold())
    return " ".join(words).strip()


def find_name(wanted: str, names: Collection[str]) -> str:
    """The one of `names` that is `wanted`, or else the only one with the same `name_key`."""
    if wanted in names:
        return wanted
    alike = [name for name in names if name_key(name) == name_key(wanted)]
    if len(alike) > 1:
        raise DataError(f"{wanted!r} could be {' or '.join(map(repr, alike))}. Spell it exactly.")
    if not alike:
        raise DataError(f"There is no column {wanted!r}. {suggestion(wanted, names, 'columns')}")
    return alike[0]


def distinct_names(names: list[str], notes: list[str]) -> list[str]:
    """Number every repeated name, the first too, so that none is picked by accident."""
    result, taken = list(names), set(names)
    places = defaultdict(list)
    for j, name in enumerate(names):
        places[name].append(j)
    for name, positions in places.items():
        if len(positions) == 1:
            continue
        for number, j in enumerate(positions, 1):
            result[j] = f"{name}_{number}"
            while result[j] in taken:
                result[j] += "_"
            taken.add(result[j])
        now = listing(repr(result[j]) for j in positions)
        notes.append(f"{len(positions)} columns are called {name!r}. They are now {now}.")
    return result
