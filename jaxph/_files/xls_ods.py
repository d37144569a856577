"""One sheet of an old Excel (xls) or OpenDocument (ods) workbook, through python-calamine."""

import io
import zipfile
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any
from xml.parsers import expat

from jaxph._errors import DataError
from jaxph._files.sheets import Area, Cells, cell_content, choose_sheet, fill_merged, tell_hidden
from jaxph._files.source import check_shape, optional_library, reporting_damage


@dataclass
class _Layout:
    """What calamine does not tell of a sheet in an ods file."""

    merged: list[Area] = field(default_factory=list)
    hidden_rows: int = 0
    last_row: int = 0
    last_column: int = 0
    stored: int = 0


def read_xls_or_ods(content: bytes, kind: str, wanted: str | None, notes: list[str]) -> Cells:
    """The cells of the `wanted` sheet, or of the only one that has content."""
    calamine = optional_library("python-calamine", f".{kind}")
    with reporting_damage(f".{kind}"):
        if kind == "xls" and "EncryptedPackage".encode("utf-16-le") in content:
            raise DataError("This workbook has a password. Save a copy without one.")
        layouts = _ods_layouts(content) if kind == "ods" else {}
        # Calamine fills in every sheet's whole rectangle, and ends the process if it cannot.
        sheets = layouts.values()
        cells_spanned = sum(sheet.last_row * sheet.last_column for sheet in sheets)
        check_shape(cells_spanned, 1, stored=sum(sheet.stored for sheet in sheets))
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        visible = {
            s.name: s.visible == calamine.SheetVisibleEnum.Visible for s in book.sheets_metadata
        }
        title = choose_sheet(visible, lambda t: book.get_sheet_by_name(t).height > 0, wanted, notes)
        sheet = book.get_sheet_by_name(title)
        cells = _filled_cells(sheet)
    layout = layouts.get(title, _Layout())
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        layout.merged.append((left + 1, top + 1, right + 1, bottom + 1))
    fill_merged(cells, layout.merged, notes)
    tell_hidden(layout.hidden_rows, notes)
    return cells


def _filled_cells(sheet: Any) -> Cells:
    top, left = sheet.start or (0, 0)
    return {
        line: {j: cell_content(value) for j, value in enumerate(row, left + 1) if value != ""}
        for line, row in enumerate(sheet.to_python(), top + 1)
        if row.count("") < len(row)
    }


def _ods_layouts(content: bytes) -> dict[str, _Layout]:
    layouts: dict[str, _Layout] = defaultdict(_Layout)
    sheet, row, rows, column = _Layout(), 1, 0, 1

    def start(tag: str, given: dict[str, str]) -> None:
        nonlocal sheet, row, rows, column
        if tag == "table:table":
            sheet, row, rows = layouts[given.get("table:name", "")], 1, 0
        elif tag == "table:table-row":
            row, rows, column = row + rows, int(given.get("table:number-rows-repeated", 1)), 1
            sheet.hidden_rows += rows * (given.get("table:visibility", "visible") != "visible")
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            left, column = column, column + int(given.get("table:number-columns-repeated", 1))
            if any(key.startswith("office:") or key == "table:formula" for key in given):
                sheet.last_row, sheet.stored = row + rows - 1, sheet.stored + 1
                sheet.last_column = max(sheet.last_column, column - 1)
            if (height := int(given.get("table:number-rows-spanned", 1))) > 1:
                right = left + int(given.get("table:number-columns-spanned", 1)) - 1
                sheet.merged.append((left, row, right, row + height - 1))

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    with zipfile.ZipFile(io.BytesIO(content)) as archive, archive.open("content.xml") as xml:
        parser.ParseFile(xml)
    return layouts
