"""One sheet of an Excel workbook as a grid of text."""

import io
import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from datetime import datetime
from itertools import islice
from typing import Any

from openpyxl import load_workbook
from openpyxl.cell.read_only import EMPTY_CELL
from openpyxl.utils import range_boundaries

from jaxph._errors import DataError, counted, listing, suggestion
from jaxph._files.cells import is_figure
from jaxph._files.grid import ROWS_SEARCHED, Grid, Row, find_header, name_key
from jaxph._files.options import Options, option
from jaxph._files.source import check_shape, reporting_damage

_LAST_ROW = 2**20

# By row and column: text, or a fraction, whose text depends on the rest of its column.
Cells = dict[int, dict[int, str | float]]


def split_workbook(content: bytes, options: Options, notes: list[str]) -> Grid:
    """The grid of the chosen sheet, or of the only one that has content."""
    with reporting_damage("Excel"), closing(_open(content, values=True)) as book:
        sheet = _choose_sheet(book, options.sheet, notes)
        cells, unset = _read_cells(sheet)
        # A streamed sheet offers its merged cells and hidden rows only as XML.
        with sheet._get_source() as source:  # noqa: SLF001
            xml = source.read()
        if unset and re.search(rb"<(\w+:)?f[ >]", xml):
            _refuse_uncalculated(content, sheet.title, unset)
        _fill_merged(cells, xml, notes)
    if hidden := len(re.findall(rb'<(?:\w+:)?row [^>]*hidden="(?:1|true)"', xml)):
        notes.append(f"The table includes {counted(hidden, 'row')} hidden or filtered in Excel.")
    return _grid(cells, options, notes)


def _grid(cells: Cells, options: Options, notes: list[str]) -> Grid:
    used = sorted({column for row in cells.values() for column in row})
    last = max(cells, default=0)
    check_shape(last, len(used), stored=sum(map(len, cells.values())))
    typed = {
        column
        for row in cells.values()
        for column, value in row.items()
        if isinstance(value, str) and ("." in value or "," in value) and is_figure(value)
    }

    def text(line: int, column: int) -> str:
        value = cells.get(line, {}).get(column, "")
        if isinstance(value, str) or column not in typed:
            return str(value)
        # Among numbers typed as text, a fourth decimal keeps a true 1.234 from being thousands.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", str(value)).replace(".", options.decimal or ".")

    def rows(first: int) -> Iterator[Row]:
        return (Row(line, [text(line, j) for j in used]) for line in range(first, last + 1))

    head = list(islice(rows(1), ROWS_SEARCHED + (options.header or 0)))
    header = find_header(head, options.header, notes)
    kept = set(map(name_key, options.text))
    typed -= {j for j, name in zip(used, header.cells, strict=True) if name_key(name) in kept}
    exact = frozenset(j for j, column in enumerate(used) if column not in typed)
    return replace(Grid.from_rows(header, rows(header.line + 1), len(used)), exact=exact)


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
        if any(cell.value is not None for cell in _stored_cells(sheet))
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


def _stored_cells(sheet: Any) -> Iterator[Any]:
    """The cells that a sheet records. openpyxl pads the gaps between them, however large."""
    spanned = stored = 0
    for line, row in enumerate(sheet.iter_rows(), 1):
        if line > _LAST_ROW:
            raise ValueError("a row lies past the end of the sheet")
        cells = [cell for cell in row if cell is not EMPTY_CELL]
        spanned, stored = spanned + len(row), stored + len(cells)
        check_shape(spanned, 1, stored)
        yield from cells


def _read_cells(sheet: Any) -> tuple[Cells, set[tuple[int, int]]]:
    """The filled cells, and the places of those that are recorded without a value."""
    cells: Cells = {}
    unset = set()
    for cell in _stored_cells(sheet):
        if cell.value is not None:
            cells.setdefault(cell.row, {})[cell.column] = _content(cell)
        elif cell.data_type == "n":
            unset.add((cell.row, cell.column))
    return cells, unset


def _content(cell: Any) -> str | float:
    value = cell.value
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if value % 1 == 0 and abs(value) < 2**53:
        padded = re.fullmatch("0+", cell.number_format or "")
        return str(int(value)).zfill(len(padded[0]) if padded and value >= 0 else 0)
    return value


def _refuse_uncalculated(content: bytes, title: str, unset: set[tuple[int, int]]) -> None:
    with closing(_open(content, values=False)) as book:
        for cell in _stored_cells(book[title]):
            if cell.data_type == "f" and (cell.row, cell.column) in unset:
                raise DataError(
                    f"Cell {cell.coordinate} has a formula that was never calculated. "
                    "Open the workbook in a spreadsheet program and save it again."
                )


def _fill_merged(cells: Cells, xml: bytes, notes: list[str]) -> None:
    """Repeat a label down its merged rows. A number may be a count, which must not be repeated."""
    first_column = min((min(row) for row in cells.values()), default=1)
    last_line = max(cells, default=0)
    repeated, left = [], []
    for area in map(bytes.decode, re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', xml)):
        column, top, last_column, bottom = range_boundaries(area)
        text = cells.get(top, {}).get(column)
        if text is None or top == bottom or column != last_column:
            continue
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
