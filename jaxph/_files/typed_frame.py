"""A grid of text as a typed frame. Its own cells settle the decimal mark and order of dates."""

from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxph._errors import DataError, listing
from jaxph._files.column import Column, examine, remarks_on
from jaxph._files.grid import Grid, find_name, named_columns
from jaxph._files.options import Options, numbers_among, option
from jaxph._files.totals import Labels, remarks_on_totals

_MARKS = {".": "point", ",": "comma"}
_ORDERS = {"dmy": "day first", "mdy": "month first"}


def typed_frame(
    grid: Grid,
    options: Options,
    separator: str | None,
    notes: list[str],
    as_text: Collection[int] = (),
) -> pd.DataFrame:
    """The frame of a grid's rows, indexed by line.

    The columns at the positions `as_text`, and those in `options.text`, are not interpreted.
    """

    def examined(name: str, j: int) -> Column:
        column = examine(name, grid.columns[j], grid.lines, options.missing, j in as_text)
        if j in grid.exact and column.kind == "number" and "." in column.readings:
            # Stored numbers are the same whichever decimal mark the file's text has.
            return replace(column, readings=dict.fromkeys(".,", column.readings["."]))
        return column

    positions = named_columns(grid, notes)
    as_text = {*as_text, *(positions[find_name(name, positions)] for name in options.text)}
    with ThreadPoolExecutor(pa.cpu_count()) as pool:  # Arrow and NumPy release the interpreter.
        columns = list(pool.map(examined, positions, positions.values()))
    numbers = [column for column in columns if column.kind == "number"]
    dates = [column for column in columns if column.kind == "date"]
    chosen = _choose_decimals(numbers, options.decimal, separator, notes)
    if codes := numbers_among(options.missing):
        columns = [
            column.without_numbers(codes, chosen[column.name]) if column.name in chosen else column
            for column in columns
        ]
    chosen |= _choose_orders(dates, options.dates, notes)
    notes.extend(remarks_on(columns))
    values = {column.name: column.values(chosen.get(column.name)) for column in columns}
    frame = pd.DataFrame(values, copy=False)
    frame.index = pd.Index(grid.lines, copy=False)
    texts = (column for column in columns if column.kind in ("text", "code"))
    labels = {c.name: Labels(c.codes, c.text) for c in texts if c.codes is not None}
    notes.extend(remarks_on_totals(frame, labels, "line"))
    return frame


def _choose_decimals(
    columns: list[Column], given: str | None, separator: str | None, notes: list[str]
) -> dict[str, str]:
    """The decimal mark of each column of numbers. A workbook has no `separator`."""
    shown = _shown(columns)
    chosen = {}
    for column in columns:
        if given or len(column.readings) == 1 or not _differences(column).any():
            if mark := _fitting(column, given, "decimal", notes):
                chosen[column.name] = mark
            continue
        has_comma = column.matching(",").any()
        if separator == "," and not has_comma and "," not in shown:
            chosen[column.name] = "."
        elif len(shown) == 1 and (shown == {"."} or separator != ","):
            chosen[column.name] = next(iter(shown))
            if shown == {"."} and not has_comma:
                notes.append(
                    f"In {column.name!r}, {column.example(_differences(column))} was read with a "
                    f"decimal point, like other columns. If it marks thousands, give "
                    f"{option('decimal', ',')}."
                )
        else:
            raise DataError(
                f"In {column.name!r}, {column.example(_differences(column))} is ambiguous: the "
                f"{_MARKS[',' if has_comma else '.']} may mark decimals or thousands. Give the "
                f"file's decimal mark: {option('decimal', '.')} or {option('decimal', ',')}."
            )
    if not given:
        _tell_marks(columns, chosen, notes)
    return chosen


def _choose_orders(columns: list[Column], given: str | None, notes: list[str]) -> dict[str, str]:
    """The order of day and month in each column of dates."""
    shown = _shown(columns)
    chosen = {}
    for column in columns:
        open_question = len(column.readings) == 2 and _differences(column).any()
        if open_question and not given and len(shown) != 1:
            raise DataError(
                f"In {column.name!r}, the date {column.example(_differences(column))} is "
                f"ambiguous: the day or the month may come first. Give {option('dates', 'dmy')} "
                f"or {option('dates', 'mdy')}."
            )
        order = given or (next(iter(shown)) if open_question else None)
        if order := _fitting(column, order, "dates", notes):
            chosen[column.name] = order
            if not given and (open_question or len(column.readings) == 1):
                notes.append(f"The dates in {column.name!r} were read {_ORDERS[order]}.")
            if column.matching(r"(?i):\d\d(\.\d+)? ?([-+][\d:]+)$").any():
                notes.append(f"The times in {column.name!r} were converted to UTC.")
    return chosen


def _shown(columns: list[Column]) -> set[str]:
    """The conventions that some column proves, by fitting no other."""
    return {next(iter(column.readings)) for column in columns if len(column.readings) == 1}


def _differences(column: Column) -> np.ndarray:
    first, second = column.readings.values()
    if first is second:
        return np.zeros(len(first), dtype=bool)
    return (first != second) & ~np.isnan(first)


def _fitting(column: Column, wanted: str | None, keyword: str, notes: list[str]) -> str | None:
    if wanted is None or wanted in column.readings:
        return wanted or next(iter(column.readings))
    notes.append(f"{column.name!r} is kept as text, as it does not fit {option(keyword, wanted)}.")
    return None


def _tell_marks(columns: list[Column], chosen: dict[str, str], notes: list[str]) -> None:
    commas, thousands = [], []
    for column in columns:
        # Only a column that needed cleaning has codes, and only such a one can hold a comma.
        if chosen[column.name] == ",":
            commas.append(repr(column.name))
        elif column.codes is not None and column.matching(",").any():
            thousands.append(repr(column.name))
    if commas:
        notes.append(f"In {listing(commas)}, a comma marks decimals and a point thousands.")
    if thousands:
        notes.append(f"In {listing(thousands)}, a comma marks thousands.")
