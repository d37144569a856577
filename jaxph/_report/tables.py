"""Result tables as CSV, JSON or xlsx, at full precision and with labels that stay text."""

import csv
import io
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from jaxph._errors import DataError, check_choice
from jaxph._limits import check_limit
from jaxph._report.document import spelled_out

Value = bool | int | float | str | datetime | None

# Where the list separator is a semicolon, a spreadsheet also starts a cell after one.
_FORMULA_START = re.compile(r'(?:^|(?<=[;\t\r\n]))(?=[ "\t\r\n]{0,99}[-=+@])')
_SIGNED_NUMBER = re.compile(r"[-+][0-9]+(\.[0-9]+)?")
# XML cannot hold these characters. Excel reads _x0001_ as one, so such text is escaped too.
_NEEDS_XML_ESCAPE = re.compile(r"[\0-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_NOT_IN_SHEET_NAME = re.compile(r"[][:*?/\\'\0-\x1f\ud800-\udfff\ufffe\uffff]")
_USE_CSV = "Write CSV or JSON instead of xlsx."


def render_tables(tables: Mapping[str, pd.DataFrame], notes: Sequence[str], format: str) -> bytes:
    """The content of a file with `tables`, by title and without their index.

    CSV holds the first table alone, with control characters spelled out. JSON is
    `{"tables": {title: [row, ...]}, "notes": [...]}`, with null for missing and the strings
    "Infinity" and "-Infinity". A workbook has a sheet for each table and one for any notes.
    """
    check_choice("format", format, ["csv", "json", "xlsx"])
    if format == "csv":
        return _csv(next(iter(tables.values())))
    return _json(tables, notes) if format == "json" else _xlsx(tables, notes)


def _header_and_rows(table: pd.DataFrame) -> Iterator[list[Value]]:
    yield [str(name) for name in table.columns]
    for row in table.itertuples(index=False, name=None):
        yield [_plain(value) for value in row]


def _plain(value: Any) -> Value:
    if isinstance(value, np.bool_ | np.integer | np.floating):
        value = value.item()
    if pd.isna(value) is True:
        return None
    return value if isinstance(value, int | float | str | datetime) else str(value)


def _iso(moment: datetime) -> str:
    return moment.isoformat().removesuffix("T00:00:00")


def _csv(table: pd.DataFrame) -> bytes:
    text = io.StringIO()
    rows = ([_csv_cell(value) for value in row] for row in _header_and_rows(table))
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode(errors="backslashreplace")


def _csv_cell(value: Value) -> Value:
    if isinstance(value, str) and not _SIGNED_NUMBER.fullmatch(value):
        # Before Python 3.13 the writer leaves a lone carriage return unquoted.
        return _FORMULA_START.sub("'", spelled_out(re.sub(r"\r\n?", "\n", value)))
    return _iso(value) if isinstance(value, datetime) else value


def _json(tables: Mapping[str, pd.DataFrame], notes: Sequence[str]) -> bytes:
    records = {}
    for title, table in tables.items():
        rows = _header_and_rows(table)
        names = next(rows)
        if repeated := [name for name in names if names.count(name) > 1]:
            raise DataError(
                f"JSON cannot hold two columns called {repeated[0]!r}. Rename the one in your "
                "data, or write CSV or xlsx."
            )
        records[title] = [dict(zip(names, map(_json_value, row), strict=True)) for row in rows]
    text = json.dumps({"tables": records, "notes": list(notes)}, indent=2, allow_nan=False)
    return f"{text}\n".encode()


def _json_value(value: Value) -> Value:
    if isinstance(value, float) and math.isinf(value):
        return "Infinity" if value > 0 else "-Infinity"
    return _iso(value) if isinstance(value, datetime) else value


def _xlsx(tables: Mapping[str, pd.DataFrame], notes: Sequence[str]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.styles import Font

    sheets = list(tables.items())
    if notes:
        sheets.append(("Notes", pd.DataFrame({"note": list(notes)})))
    book = Workbook()
    book.remove(book.active)
    for title, table in sheets:
        check_limit(len(table), 2**20 - 1, f"Rows in the sheet {title!r}", _USE_CSV)
        check_limit(table.shape[1], 2**14, f"Columns in the sheet {title!r}", _USE_CSV)
        sheet = book.create_sheet(_sheet_name(title, book.sheetnames))
        for i, row in enumerate(_header_and_rows(table), 1):
            for j, value in enumerate(row, 1):
                _fill(sheet.cell(i, j), value)
        for cells in sheet.iter_cols(max_row=100):
            cells[0].font = Font(bold=True)
            longest = max(len(str(cell.value)) for cell in cells)
            sheet.column_dimensions[cells[0].column_letter].width = min(longest + 3, 100)
        sheet.freeze_panes = "A2"
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _sheet_name(title: str, taken: Sequence[str]) -> str:
    """Excel wants at most 31 characters, distinct whatever their case."""
    stem = " ".join(_NOT_IN_SHEET_NAME.sub(" ", title).split()) or "Table"
    name, number = stem[:31], 1
    while name.lower() in {"history", *map(str.lower, taken)}:
        number += 1
        name = f"{stem[:26]} {number}"
    return name


def _fill(cell: Any, value: Value) -> None:
    if isinstance(value, float) and math.isinf(value):
        value = str(value)
    elif isinstance(value, datetime) and (value.tzinfo or value.year <= 1900):
        value = _iso(value)  # Excel has no time zones, and no sound dates before March 1900.
    elif type(value) is int and abs(value) >= 10**15:
        value = str(value)  # An identifier, of which Excel would keep 15 digits.
    if isinstance(value, str):
        text = _NEEDS_XML_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", value)
        check_limit(len(text), 2**15 - 1, "Characters in one cell", _USE_CSV)
        cell.value, cell.data_type = text, "s"  # Else "=1" is a formula and "#N/A" an error.
    elif isinstance(value, float):
        cell.value, cell.data_type = repr(value), "n"  # openpyxl would round to 16 digits.
    else:
        cell.value = value
