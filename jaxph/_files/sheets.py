"""What workbooks of every format share: the choice of a sheet, and its cells as a grid of text."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from datetime import datetime
from itertools import islice

import numpy as np

from jaxph._errors import DataError, counted, listing, suggestion
from jaxph._files.cells import is_figure
from jaxph._files.grid import Grid, Row, name_key
from jaxph._files.header import ROWS_SEARCHED, find_header
from jaxph._files.options import Options, option, quoted
from jaxph._files.source import check_shape

_FAR_ROWS = 1_000
_MOST_STRAYS = 10

# By row and column, from 1: text, or a fraction, whose text depends on the rest of its column.
Cells = dict[int, dict[int, str | float]]
# Merged cells, by their left column, top row, right column and bottom row.
Area = tuple[int, int, int, int]


def choose_sheet(
    visible: dict[str, bool],
    has_content: Callable[[str], bool],
    wanted: str | None,
    notes: list[str],
) -> str:
    """The title of the `wanted` sheet, or of the only one that has content."""
    if wanted is not None:
        for title in visible:
            if title.strip().casefold() == str(wanted).strip().casefold():
                return title
        raise DataError(f"There is no sheet {wanted!r}. {suggestion(wanted, visible, 'sheets')}")
    used = list(filter(has_content, visible))
    shown = [title for title in used if visible[title]] or used
    if not shown:
        raise DataError("The workbook is empty.")
    if len(shown) > 1:
        raise DataError(
            f"The workbook has several sheets: {listing(map(repr, shown), 12)}. "
            f"Choose one, as in {option('sheet', shown[0])}."
        )
    if len(used) > 1:
        notes.append(f"Read the sheet {shown[0]!r}; the others are hidden.")
    return shown[0]


def cell_content(value: object) -> str | float:
    """A stored value as `Cells` holds it."""
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    return str(int(value)) if value % 1 == 0 and abs(value) < 2**53 else value


def tell_hidden(count: int, notes: list[str]) -> None:
    if count:
        notes.append(f"The table includes {counted(count, 'row')} hidden or filtered in the sheet.")


def fill_merged(cells: Cells, areas: Iterable[Area], notes: list[str]) -> None:
    """Repeat a label down its merged rows. A number may be a count, which must not be repeated."""
    first_column = min((min(row) for row in cells.values()), default=1)
    last_line = max(cells, default=0)
    repeated, left = [], []
    for column, top, last_column, bottom in areas:
        text = cells.get(top, {}).get(column)
        if text is None or top == bottom or column != last_column:
            continue
        area = f"{_address(top, column)}:{_address(bottom, column)}"
        if column != first_column and re.fullmatch(r"[-\d.,e]+", str(text)):
            left.append(area)
            continue
        repeated.append(area)
        for line in range(top + 1, min(bottom, last_line) + 1):
            if line in cells:
                cells[line][column] = text
    if repeated:
        notes.append(f"The labels in merged cells ({listing(repeated)}) apply to all their rows.")
    if left:
        notes.append(f"The numbers in merged cells ({listing(left)}) are in their first row only.")


def _address(line: int, column: int) -> str:
    from openpyxl.utils import get_column_letter

    return f"{get_column_letter(column)}{line}"


def sheet_grid(cells: Cells, options: Options, notes: list[str]) -> Grid:
    """The grid under a sheet's header. Its cost is that of the rows that hold something."""
    lines = _without_strays(cells, sorted(cells), notes)
    used = sorted({column for line in lines for column in cells[line]})
    check_shape(len(lines), len(used), stored=sum(map(len, cells.values())))
    typed = {
        column
        for line in lines
        for column, value in cells[line].items()
        if isinstance(value, str) and ("." in value or "," in value) and is_figure(value)
    }

    def text(line: int, column: int) -> str:
        value = cells[line].get(column, "")
        if isinstance(value, str) or column not in typed:
            return str(value)
        # Among numbers typed as text, a fourth decimal keeps a true 1.234 from being thousands.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", str(value)).replace(".", options.decimal or ".")

    def rows(after: int) -> Iterator[Row]:
        return (Row(line, [text(line, j) for j in used]) for line in lines if line > after)

    header = find_header(
        list(islice(rows(0), ROWS_SEARCHED + (options.header or 0))), options, notes
    )
    kept = set(map(name_key, options.text))
    typed -= {j for j, name in zip(used, header.cells, strict=False) if name_key(name) in kept}
    exact = frozenset(j for j, column in enumerate(used) if column not in typed)
    grid = Grid.from_rows(header, rows(header.line), len(used))
    blank = np.setdiff1d(np.arange(header.line + 1, lines[-1]), grid.lines, assume_unique=True)
    return replace(grid, exact=exact, omitted=blank)


def _without_strays(cells: Cells, lines: list[int], notes: list[str]) -> list[int]:
    """The lines less those of a few lone cells far below the table."""
    end = len(lines)
    for i in range(len(lines) - 1, max(len(lines) - 1 - _MOST_STRAYS, 1), -1):
        if len(cells[lines[i]]) > 1:
            break
        if lines[i] - lines[i - 1] > _FAR_ROWS:
            end = i
    if strays := [(line, *cell) for line in lines[end:] for cell in cells[line].items()]:
        found = listing(f"{_address(i, j)} ({quoted(str(value))})" for i, j, value in strays)
        notes.append(f"Skipped {counted(len(strays), 'cell')} far below the table: {found}.")
    return lines[:end]
