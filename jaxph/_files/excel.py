"""One sheet of an xlsx workbook. openpyxl streams it, and shows its formats and formulas."""

import io
import re
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from openpyxl import load_workbook
from openpyxl.cell.read_only import EMPTY_CELL
from openpyxl.utils import range_boundaries

from jaxph._errors import DataError
from jaxph._files.sheets import Cells, cell_content, choose_sheet, fill_merged, tell_hidden
from jaxph._files.source import check_shape, reporting_damage

_LAST_ROW = 2**20


def read_xlsx(content: bytes, wanted: str | None, notes: list[str]) -> Cells:
    """The cells of the `wanted` sheet, or of the only one that has content."""
    with reporting_damage("Excel"), closing(_open(content, values=True)) as book:

        def has_content(title: str) -> bool:
            return any(cell.value is not None for cell in _stored_cells(book[title]))

        visible = {sheet.title: sheet.sheet_state == "visible" for sheet in book.worksheets}
        sheet = book[choose_sheet(visible, has_content, wanted, notes)]
        cells, unset = _read_cells(sheet)
        # A streamed sheet offers its merged cells and hidden rows only as XML.
        with sheet._get_source() as source:  # noqa: SLF001
            xml = source.read()
        if unset and re.search(rb"<(\w+:)?f[ >]", xml):
            _refuse_uncalculated(content, sheet.title, unset)
        merged = re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', xml)
        fill_merged(cells, (range_boundaries(area.decode()) for area in merged), notes)
    tell_hidden(len(re.findall(rb'<(?:\w+:)?row [^>]*hidden="(?:1|true)"', xml)), notes)
    return cells


def _open(content: bytes, values: bool) -> Any:
    book = load_workbook(io.BytesIO(content), read_only=True, data_only=values, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs record too small a size, which would lose rows.
    return book


def _stored_cells(sheet: Any) -> Iterator[Any]:
    """The cells that a sheet records. openpyxl pads the gaps between them, however large."""
    spanned = stored = 0
    for line, row in enumerate(sheet.iter_rows(), 1):
        if line > _LAST_ROW:
            raise ValueError("a row lies past the end of the sheet")
        if row:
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
    content = cell_content(cell.value)
    if cell.data_type == "n" and isinstance(content, str) and content.isdigit():
        padded = re.fullmatch("0+", cell.number_format or "")
        return content.zfill(len(padded[0]) if padded else 0)
    return content


def _refuse_uncalculated(content: bytes, title: str, unset: set[tuple[int, int]]) -> None:
    with closing(_open(content, values=False)) as book:
        for cell in _stored_cells(book[title]):
            if cell.data_type == "f" and (cell.row, cell.column) in unset:
                raise DataError(
                    f"Cell {cell.coordinate} has a formula that was never calculated. "
                    "Open the workbook in a spreadsheet program and save it again."
                )
