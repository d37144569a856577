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
from jaxph._files.grid import Grid, Row
from jaxph._files.header import ROWS_SEARCHED, commonest_width, find_header
from jaxph._files.options import Options, option
from jaxph._files.source import check_shape
from jaxph._files.stray_rows import LONGEST_FOOTER

_SEPARATORS = "\t;|,"  # In order of preference: a comma is the likeliest to be part of a cell.
_NO_SEPARATOR = "\x1f"
_WIDE_GAP = "  "
_EXCEL_HINT = re.compile(rb'"?sep=([\t -!#-~])"?[ \t,;]*(?=\n)', re.IGNORECASE)
_QUOTED_CELL = re.compile(rb'(?<![^\t;|, ])"(?:[^"]|"")*+"(?![^\t;|, ])')


def split_text(content: bytes, options: Options, notes: list[str]) -> tuple[Grid, str]:
    """The grid in UTF-8 text, and its separator."""
    content = _with_doubled_quotes(content)
    if hint := _EXCEL_HINT.match(content):
        content, separator = content[hint.end() :], hint[1].decode()
    else:
        separator = _find_separator(content, options)
    if separator == _WIDE_GAP:
        content, separator = _gaps_as_tabs(content), "\t"
    head = list(islice(_rows(content, separator), ROWS_SEARCHED + (options.header or 0)))
    header = find_header(head, options, notes)
    below = [row for row in head if row.line > header.line]
    if not options.names:
        header = _with_row_names(content, header, below, notes)
    if separator == _NO_SEPARATOR:
        _tell_unsplit(header, below, notes)
    width = _width(header, below)
    line_count = _count_lines(content)
    check_shape(line_count, width, stored=len(content))
    # The fast parser takes rows of one width, so any footnotes are split apart from them.
    end, footer_lines = _regular_end(content, separator, width)
    first_footer = line_count + 1 - footer_lines
    lines = np.arange(below[0].line if below else first_footer, first_footer)
    grid = _split_regular(content, end, separator, header, lines, width) if len(lines) else None
    if grid is None:
        rows = (row for row in _rows(content, separator, notes) if row.line > header.line)
        return Grid.from_rows(header, rows, width), separator
    if footer_lines:
        grid = grid.followed_by(_rows(content[end:], separator, notes, first_footer))
    return grid, separator


def _with_doubled_quotes(content: bytes) -> bytes:
    """R writes a quote within quotes as \\". A line is read so if only that closes its quotes."""

    def doubled(found: re.Match[bytes]) -> bytes:
        forms = found[0], found[0].replace(b'\\"', b'""')
        return next((form for form in forms if b'"' not in _QUOTED_CELL.sub(b"", form)), found[0])

    escapes = b"\\" in content and b'\\"' in content
    return re.sub(rb'(?m)^.*\\".*', doubled, content) if escapes else content


def _gaps_as_tabs(content: bytes) -> bytes:
    lines = content.replace("\xa0".encode(), b" ").split(b"\n")
    return b"\n".join(re.sub(rb"  +", b"\t", line.strip()) for line in lines)


def _with_row_names(content: bytes, header: Row, below: list[Row], notes: list[str]) -> Row:
    """The header, with a blank before it where R has begun each row with the row's name."""
    rows = [row for row in below if len(filled(row.cells)) > 1]
    if not rows or any(len(row.cells) != len(header.cells) + 1 for row in rows):
        return header
    if not any(filled(row.cells[-1:]) for row in rows):
        return header  # A separator ends each row.
    lines = list(islice(io.BytesIO(content), rows[0].line))
    top, first = lines[header.line - 1].strip(), lines[-1].strip()
    # R quotes the names of columns and rows, and never a number.
    like_r = len(_QUOTED_CELL.findall(top)) == len(header.cells) and first.startswith(b'"')
    like_r &= is_wordy(rows[0].cells[1:]) or len(_QUOTED_CELL.findall(first)) < len(rows[0].cells)
    if like_r and len({row.cells[0] for row in rows}) == len(rows):
        notes.append("The header has one name too few, so each row starts with R's name for it.")
        return Row(header.line, ["", *header.cells])
    raise DataError(
        f"Line {rows[0].line} has {len(header.cells) + 1} fields, like the rows below it, where "
        f"the header on line {header.line} has {len(header.cells)}. A cell that holds the "
        "separator needs quotes. If a column has no name, as R's row names have none, list all "
        f"the columns with names (--names) and give {option('header', header.line)}."
    )


def _tell_unsplit(header: Row, below: list[Row], notes: list[str]) -> None:
    """Say why what looks like several columns is one."""
    names = len(header.cells[0].split())
    rows = [" ".join(row.cells).split() for row in below if filled(row.cells)]
    if names > 1 and 2 * sum(len(row) >= names and not is_wordy(row) for row in rows) > len(rows):
        notes.append(
            "The file was read as one column, as single spaces split its rows unevenly. If it "
            "has more, put two spaces, a tab or a comma between them."
        )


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


def _find_separator(content: bytes, options: Options) -> str:
    def sample(separator: str, text: bytes = content) -> list[list[str]]:
        rows: list[list[str]] = []
        with suppress(DataError):  # Quotes can look broken under the wrong separator.
            below = (row for row in _rows(text, separator) if row.line >= (options.header or 1))
            rows.extend(cells for _, cells in islice(below, ROWS_SEARCHED) if filled(cells))
        return rows

    def score(rows: list[list[str]]) -> tuple[bool, int, int]:
        headed, *rest = _score(rows)
        if options.names and rows:  # The names show the width, as a header would.
            width = commonest_width([len(cells) for cells in rows])
            headed = width == len(options.names) > 1
        return headed, rest[0], rest[1]

    def is_even(rows: list[list[str]]) -> bool:
        return len({len(cells) for cells in rows[-20:] if not is_wordy(cells)}) == 1

    lines = sample(_NO_SEPARATOR)
    if lines[1:] and re.fullmatch(r"[^\t;|, ]+", lines[0][0]) and not filled(lines[0][1:]):
        one_number = re.compile(r"[-+]?[\d.]+(,\d+)?")
        if all(one_number.fullmatch(cells[0].strip()) for cells in lines[1:]):
            return _NO_SEPARATOR
    scores = {separator: score(sample(separator)) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    headed, figures, rows_split = scores[best]
    if headed and (figures or 2 * rows_split >= len(lines)):  # Else it splits only a title.
        return best
    spaced = score(rows := sample(" "))
    padded = any(cell.isspace() for cells in rows for cell in cells)
    if is_even(rows) and spaced[0] and spaced[1] and not padded:
        return " "
    # Aligned columns whose labels hold single spaces.
    head = b"".join(islice(io.BytesIO(content), ROWS_SEARCHED + (options.header or 0)))
    gapped = score(sample("\t", _gaps_as_tabs(head)))
    if gapped[0] and gapped[1]:
        return _WIDE_GAP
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


def _rows(
    content: bytes, separator: str, notes: list[str] | None = None, first: int = 1
) -> Iterator[Row]:
    """Every record, by the standard library's parser, which allows rows of any width."""
    record: list[str] = []

    def lines() -> Iterator[str]:
        # The extra line is swallowed, and so noticed, if a quote is left open.
        for line in chain(map(bytes.decode, io.BytesIO(content)), ["\n"]):
            record.append(line)
            yield line.strip() + "\n" if separator == " " else line

    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
    start = first
    try:
        for cells in reader:
            if len(record) > 1:
                list(csv.reader(record, delimiter=separator, skipinitialspace=True, strict=True))
                hides_rows = any(cell.count(separator) >= len(cells) - 1 for cell in cells)
                if notes is not None and hides_rows:
                    notes.append(
                        f"Quotes join lines {start}-{start + len(record) - 1} into one row."
                    )
            yield Row(start, cells)
            start = first + reader.line_num
            record.clear()
    except csv.Error as error:
        raise DataError(
            f'Line {start} opens a quote (") that is not properly closed, or has a cell of over '
            f"{csv.field_size_limit():,} characters. Correct that line."
        ) from error


def _regular_end(content: bytes, separator: str, width: int) -> tuple[int, int]:
    """Where the first of the last lines with another width starts, and the lines from there on."""
    start = end = len(content)
    count = 0
    for seen in range(1, LONGEST_FOOTER):
        if not start:
            break
        stop, start = start, content.rfind(b"\n", 0, start - 1) + 1
        line = _QUOTED_CELL.sub(b"", content[start:stop].rstrip(b"\n"))
        if line.count(separator.encode()) != width - 1:
            end, count = start, seen
    return end, count


def _split_regular(
    content: bytes, end: int, separator: str, header: Row, lines: np.ndarray, width: int
) -> Grid | None:
    """The grid by Arrow's fast parser, if each of `lines`, up to `end`, is a row of `width`."""
    has_quotes = b'"' in content
    if separator == " " or (has_quotes and content.find(f'{separator} "'.encode(), 0, end) >= 0):
        return None
    stream = io.BytesIO(content)
    start = sum(len(line) for line in islice(stream, lines[0] - 1))
    names = [str(j) for j in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(content).slice(start, end - start)),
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
    if len(table) != len(lines) or (has_quotes and content.count(b'"', start, end) % 2):
        return None
    return Grid(header, table.columns, lines)
