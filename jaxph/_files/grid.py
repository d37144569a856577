"""The row of column names, found below any title, and the cells under it with their lines."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, pairwise
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from jaxph._errors import DataError, listing, suggestion
from jaxph._files.cells import filled, is_figure, is_wordy, trimmed
from jaxph._files.options import option, quoted

_CELLS_AT_ONCE = 500_000
_MOST_MISFITS = 10_000

ROWS_SEARCHED = 300


class Row(NamedTuple):
    """One record, with the number of the line on which it starts."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Grid:
    """Columns of text, null where empty.

    `misfits` has, by line, the rows of another width that are not blank. `exact` has the positions
    of columns whose numbers were stored as numbers, so that their decimal mark is known.
    """

    header: Row
    columns: list[pa.ChunkedArray]
    lines: np.ndarray
    misfits: dict[int, list[str]] = field(default_factory=dict)
    exact: frozenset[int] = frozenset()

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
        return replace(
            self,
            columns=[column.filter(pa.array(keep)) for column in self.columns],
            lines=self.lines[keep],
            misfits={line: cells for line, cells in self.misfits.items() if line not in gone},
        )


def name_lines(lines: Sequence[int] | np.ndarray) -> str:
    """Line numbers in words: "line 4", "lines 4-9", "lines 4, 9"."""
    if len(lines) > 1 and lines[-1] - lines[0] == len(lines) - 1:
        return f"lines {lines[0]}-{lines[-1]}"
    return f"line{'s' if len(lines) > 1 else ''} {listing(lines)}"


def find_header(rows: Sequence[Row], line: int | None, notes: list[str]) -> Row:
    """The header among a file's first rows: the one on `line`, if the user gave one."""
    rows = [row for row in rows if filled(row.cells)]
    if not rows:
        raise DataError("The file is empty.")
    if line is None:
        position = _likeliest_header(rows)
        _refuse_data_as_header(rows[position], rows[position + 1 :])
    elif line in (lines := [row.line for row in rows]):
        position = lines.index(line)
    else:
        raise DataError(f"header is {line}, but no row with column names starts on that line.")
    if position:
        title = quoted(", ".join(filled(rows[0].cells)))
        notes.append(
            f"Skipped {name_lines([row.line for row in rows[:position]])} ({title}) above the "
            f"header, which is on line {rows[position].line}."
        )
    return rows[position]


def _likeliest_header(rows: Sequence[Row]) -> int:
    counts = [len(filled(row.cells)) for row in rows]
    with_figures = [n for n, row in zip(counts, rows, strict=True) if not is_wordy(row.cells)]
    typical = commonest_width(with_figures or counts)
    position = next(i for i, count in enumerate(counts) if 2 * count > typical)
    # Details such as "Exported,2024-05-01" can be half as wide as a narrow table.
    narrow = next(i for i, count in enumerate(counts) if i >= position and count >= typical)
    if narrow <= 20 and is_wordy(rows[narrow].cells) and max(counts[: narrow or 1]) <= 2:
        position = narrow
    while position + 2 < len(rows) and _is_above_header(rows, position):
        position += 1
    return position


def _is_above_header(rows: Sequence[Row], position: int) -> bool:
    row, below = rows[position], rows[position + 1]
    cells, cells_below = filled(row.cells), filled(below.cells)
    if cells[0].endswith(":") and len(cells) <= 2:
        return any(is_wordy(later.cells) for later in rows[position + 1 : position + 20])
    if not is_wordy(below.cells) or len(cells_below) < len(cells):
        return False
    if all(is_wordy(later.cells) for later in rows[position + 2 : position + 20]):
        return False  # In a table of words alone, nothing tells a header from its data.
    if any(set(cells_below) & set(filled(later.cells)) for later in rows[position + 2 :]):
        return False  # Its words recur, so the row below is data.
    spaced = [any(cell.startswith(" ") for cell in each.cells[1:]) for each in (row, below)]
    return (
        len(cells_below) > len(cells)
        or len(set(cells)) < len(cells) == len(set(cells_below))
        or below.line > row.line + 1
        or cells[0].startswith("#")
        or spaced == [True, False]
    )


def commonest_width(widths: Sequence[int]) -> int:
    """The width of the rows that between them hold the most cells."""
    counts = Counter(widths)
    return max(counts, key=lambda width: (counts[width] > 1, counts[width] * width))


def _refuse_data_as_header(header: Row, below: Sequence[Row]) -> None:
    cells = filled(header.cells)
    figures = [cell for cell in cells if is_figure(cell)]
    if not figures:
        return
    # Wide tables name their columns by rising years or ages.
    whole = [int(cell) for cell in figures if cell.isdecimal() and len(cell) <= 4]
    rising = len(whole) == len(figures) and all(a < b for a, b in pairwise(whole))
    periods = rising and (1500 < whole[0] <= whole[-1] < 2300 or (whole[-1] < 131 and whole[2:]))
    words = set(cells) - set(figures)
    recurs = any(words & set(filled(row.cells)) for row in below)
    if not periods or recurs or is_figure(header.cells[0]):
        raise DataError(
            f"Line {header.line} ({quoted(', '.join(cells))}) looks like data, not a header. Add "
            f"a row of column names, or give their line, as in {option('header', header.line)}."
        )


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
