"""The cells under a header, as text that remembers its place in the file."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from jaxph._errors import DataError, listing
from jaxph._files.spellings import filled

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
        """All the cells of one row."""
        if (line := int(self.lines[position])) in self.misfits:
            return self.misfits[line]
        return [column[position].as_py() or "" for column in self.columns]

    def without(self, positions: Sequence[int] | np.ndarray) -> Self:
        """The grid less some rows."""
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


def byte_at(text: pa.Array | pa.ChunkedArray, place: int) -> np.ndarray:
    """Each cell's byte at `place`, or 0 if it is too short: a sieve before Arrow's slower tests."""
    parts = [np.zeros(0, np.uint8)]
    for chunk in getattr(text, "chunks", [text]):
        _, offsets, data = chunk.buffers()
        bounds = np.frombuffer(offsets, np.int32, len(chunk) + 1, 4 * chunk.offset)
        if len(rest := np.frombuffer(data or b"", np.uint8)[place:]):
            parts.append(rest.take(bounds[:-1], mode="clip") * (np.diff(bounds) > place))
        else:
            parts.append(np.zeros(len(chunk), np.uint8))
    return np.concatenate(parts)


def flags(mask: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """An Arrow mask in NumPy, false where it is null."""
    return np.array(mask.fill_null(False), dtype=bool)
