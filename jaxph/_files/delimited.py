"""Delimited text, split into a header and a grid of cells."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from jaxph._errors import DataError
from jaxph._files.cells import filled, is_figure, is_wordy
from jaxph._files.grid import ROWS_SEARCHED, Grid, Row, commonest_width, find_header
from jaxph._files.source import check_shape

_SEPARATORS = "\t;|,"  # In order of preference: a comma is the likeliest to be part of a cell.
_NO_SEPARATOR = "\x1f"
_EXCEL_HINT = re.compile(rb'"?sep=([\t -!#-~])"?[ \t,;]*(?=\n)', re.IGNORECASE)


def split_text(content: bytes, header_line: int | None, notes: list[str]) -> tuple[Grid, str]:
    """The grid in UTF-8 text, and its separator."""
    searched = ROWS_SEARCHED + (header_line or 0)
    if hint := _EXCEL_HINT.match(content):
        content, separator = content[hint.end() :], hint[1].decode()
    else:
        separator = _find_separator(content, header_line or 1)
    head = list(islice(_rows(content, separator), searched))
    header = find_header(head, header_line, notes)
    below = [row for row in head if row.line > header.line]
    width = _width(header, below)
    line_count = _count_lines(content)
    check_shape(line_count, width, stored=len(content))
    lines = np.arange(below[0].line if below else line_count + 1, line_count + 1)
    grid = _split_regular(content, separator, header, lines, width) if len(lines) else None
    if grid is None:
        rows = (row for row in _rows(content, separator, notes) if row.line > header.line)
        grid = Grid.from_rows(header, rows, width)
    return grid, separator


def _count_lines(content: bytes) -> int:
    """Four times as fast as `bytes.count`, by comparing blocks that fit the cache."""
    codes = np.frombuffer(content, np.uint8)
    ends = sum(np.count_nonzero(codes[i : i + 2**18] == 10) for i in range(0, len(codes), 2**18))
    return int(ends) + (not content.endswith(b"\n"))


def _width(header: Row, below: list[Row]) -> int:
    """The header's width, give or take a separator at the end of every row."""
    named = max(j for j, cell in enumerate(header.cells, 1) if filled([cell]))
    rows = [row.cells for row in below if len(row.cells) >= named and filled(row.cells)]
    rows = [cells for cells in rows if not is_wordy(cells)] or rows
    if not rows:
        return len(header.cells)
    width = commonest_width([len(cells) for cells in rows])
    overflow = any(filled(cells[len(header.cells) :]) for cells in rows if len(cells) == width)
    return len(header.cells) if overflow else width


def _find_separator(content: bytes, first_line: int) -> str:
    def sample(separator: str) -> list[list[str]]:
        rows: list[list[str]] = []
        with suppress(DataError):  # Quotes can look broken under the wrong separator.
            below = (row for row in _rows(content, separator) if row.line >= first_line)
            rows.extend(cells for _, cells in islice(below, ROWS_SEARCHED) if filled(cells))
        return rows

    lines = sample(_NO_SEPARATOR)
    if lines[1:] and re.fullmatch(r"[^\t;|, ]+", lines[0][0]) and not filled(lines[0][1:]):
        one_number = re.compile(r"[-+]?[\d.]+(,\d+)?")
        if all(one_number.fullmatch(cells[0].strip()) for cells in lines[1:]):
            return _NO_SEPARATOR
    scores = {separator: _score(sample(separator)) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if scores[best][0]:
        return best
    spaced = _score(rows := sample(" "))
    aligned = len({len(cells) for cells in rows[-20:] if not is_wordy(cells)}) == 1
    if aligned and spaced[0] and spaced[1]:
        return " "
    return best if any(scores[best]) else _NO_SEPARATOR


def _score(rows: list[list[str]]) -> tuple[bool, int, int]:
    """The right separator splits a header of words, and leaves numbers whole in their cells."""
    widths = [len(cells) for cells in rows if len(cells) > 1]
    if not widths or (len(widths) == 1 and len(rows[0]) == 1):
        return False, 0, 0
    width = commonest_width(widths)
    table = [cells for cells in rows if len(cells) == width]
    above = [cells for cells in rows[: rows.index(table[0]) + 1] if abs(len(cells) - width) < 2]
    headed = any(
        len(cells) > 1 and is_wordy(re.split(f"[{_SEPARATORS}]", "\t".join(cells)))
        for cells in above
    )
    return headed, sum(is_figure(cell) for cells in table for cell in cells[:50]), len(table)


def _rows(content: bytes, separator: str, notes: list[str] | None = None) -> Iterator[Row]:
    """Every record, by the standard library's parser, which allows rows of any width."""
    record: list[str] = []

    def lines() -> Iterator[str]:
        # The extra line is swallowed, and so noticed, if a quote is left open.
        for line in chain(map(bytes.decode, io.BytesIO(content)), ["\n"]):
            record.append(line)
            yield line.strip() + "\n" if separator == " " else line

    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if len(record) > 1:
                list(csv.reader(record, delimiter=separator, skipinitialspace=True, strict=True))
                hides_rows = any(cell.count(separator) >= len(cells) - 1 for cell in cells)
                if notes is not None and hides_rows:
                    notes.append(f"Quotes join lines {start}-{reader.line_num} into one row.")
            yield Row(start, cells)
            start = reader.line_num + 1
            record.clear()
    except csv.Error as error:
        raise DataError(
            f'Line {start} opens a quote (") that is not properly closed, or has a cell of over '
            f"{csv.field_size_limit():,} characters. Correct that line."
        ) from error


def _split_regular(
    content: bytes, separator: str, header: Row, lines: np.ndarray, width: int
) -> Grid | None:
    """The grid by Arrow's fast parser, if each of `lines` is one row of the same width."""
    has_quotes = b'"' in content
    if separator == " " or (has_quotes and f'{separator} "'.encode() in content):
        return None
    stream = io.BytesIO(content)
    start = sum(len(line) for line in islice(stream, lines[0] - 1))
    names = [str(j) for j in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(content).slice(start)),
            arrow_csv.ReadOptions(column_names=names, block_size=2**21),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != len(lines) or (has_quotes and content.count(b'"', start) % 2):
        return None
    return Grid(header, table.columns, lines)
