"""One sheet of an Excel workbook as a grid of text."""

import io
import re
from contextlib import closing
from datetime import datetime, timedelta
from typing import Any

from openpyxl import load_workbook
from openpyxl.utils import range_boundaries

from jaxph._data.read.grid import Grid, Row
from jaxph._data.read.header import ROWS_SEARCHED, find_header
from jaxph._data.read.options import Options, option
from jaxph._data.read.source import reporting_damage
from jaxph._errors import DataError, counted, listing, suggestion

MOST_CELLS = 50_000_000


def split_workbook(content: bytes, options: Options, notes: list[str]) -> Grid:
    """The grid of the chosen sheet, or of the only one that has content."""
    with reporting_damage("Excel"), closing(_open(content, values=True)) as book:
        sheet = _choose_sheet(book, options.sheet, notes)
        cells, unset = _read_cells(sheet, options.decimal or ".")
        # A streamed sheet offers its merged cells and hidden rows only as XML.
        with sheet._get_source() as source:
            xml = source.read()
        if unset and re.search(rb"<(\w+:)?f[ >]", xml):
            _refuse_uncalculated(content, sheet.title, unset)
        _fill_merged(cells, xml, notes)
    if hidden := len(re.findall(rb'<(?:\w+:)?row [^>]*hidden="(?:1|true)"', xml)):
        notes.append(f"The table includes {counted(hidden, 'row')} hidden or filtered in Excel.")
    used = sorted({column for row in cells.values() for column in row})
    if len(used) * max(cells, default=0) > MOST_CELLS:
        raise DataError(f"The sheet spans more than {MOST_CELLS:,} cells. Save it as CSV.")
    rows = [
        Row(line, [cells.get(line, {}).get(column, "") for column in used])
        for line in range(1, max(cells, default=0) + 1)
    ]
    header = find_header(rows[: ROWS_SEARCHED + (options.header or 0)], options.header, notes)
    return Grid.from_rows(header, rows[header.line :], len(used))


def _open(content: bytes, values: bool) -> Any:
    book = load_workbook(io.BytesIO(content), read_only=True, data_only=values, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs record too small a size, which would lose rows.
    return book


def _choose_sheet(book: Any, wanted: str | None, notes: list[str]) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if wanted is not None:
        for title, sheet in sheets.items():
            if title.strip().casefold() == str(wanted).strip().casefold():
                return sheet
        raise DataError(f"There is no sheet {wanted!r}. {suggestion(wanted, sheets, 'sheets')}")
    used = [
        title
        for title, sheet in sheets.items()
        if any(value is not None for row in sheet.values for value in row)
    ]
    visible = [title for title in used if sheets[title].sheet_state == "visible"] or used
    if not visible:
        raise DataError("The workbook is empty.")
    if len(visible) > 1:
        raise DataError(
            f"The workbook has several sheets: {listing(map(repr, visible), 12)}. "
            f"Choose one, as in {option('sheet', visible[0])}."
        )
    if len(used) > 1:
        notes.append(f"Read the sheet {visible[0]!r}; the others are hidden.")
    return sheets[visible[0]]


def _read_cells(sheet: Any, decimal: str) -> tuple[dict[int, dict[int, str]], set[tuple[int, int]]]:
    """The text by row and column, and the places of cells that are present but have no value."""
    cells: dict[int, dict[int, str]] = {}
    unset = set()
    for row in sheet.iter_rows():
        for cell in row:
            if cell.value is not None:
                cells.setdefault(cell.row, {})[cell.column] = _as_text(cell, decimal)
            elif cell.data_type == "n" and hasattr(cell, "row"):
                unset.add((cell.row, cell.column))
    return cells, unset


def _as_text(cell: Any, decimal: str) -> str:
    value = cell.value
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, bool | timedelta) or not isinstance(value, int | float):
        return str(value)
    if value % 1 == 0 and abs(value) < 2**53:
        padded = re.fullmatch("0+", cell.number_format or "")
        return str(int(value)).zfill(len(padded[0]) if padded and value >= 0 else 0)
    # A fourth decimal keeps a true 1.234 from being taken for thousands.
    return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value)).replace(".", decimal)


def _refuse_uncalculated(content: bytes, title: str, unset: set[tuple[int, int]]) -> None:
    with closing(_open(content, values=False)) as book:
        for row in book[title].iter_rows():
            for cell in row:
                if cell.data_type == "f" and (cell.row, cell.column) in unset:
                    raise DataError(
                        f"Cell {cell.coordinate} has a formula that was never calculated. "
                        "Open the workbook in a spreadsheet program and save it again."
                    )


def _fill_merged(cells: dict[int, dict[int, str]], xml: bytes, notes: list[str]) -> None:
    """Repeat a label down its merged rows. A number may be a count, which must not be repeated."""
    first_column = min((min(row) for row in cells.values()), default=1)
    repeated, left = [], []
    for area in map(bytes.decode, re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', xml)):
        column, top, last_column, bottom = range_boundaries(area)
        text = cells.get(top, {}).get(column)
        if text is None or top == bottom or column != last_column:
            continue
        if column != first_column and re.fullmatch(r"[-\d.,e]+", text):
            left.append(area)
            continue
        repeated.append(area)
        for line in range(top + 1, min(bottom, 2**20) + 1):
            if line in cells:
                cells[line][column] = text
    if repeated:
        notes.append(f"The labels in merged cells ({listing(repeated)}) apply to all their rows.")
    if left:
        notes.append(f"The numbers in merged cells ({listing(left)}) are in their first row only.")
