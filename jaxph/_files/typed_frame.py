"""A grid of text as a frame of numbers, dates, booleans and labels."""

from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pandas as pd
import pyarrow as pa

from jaxph._files.column import Column, examine
from jaxph._files.conventions import choose_decimals, choose_orders
from jaxph._files.grid import Grid
from jaxph._files.header import find_name, named_columns
from jaxph._files.options import Options, numbers_among
from jaxph._files.remarks import remarks_on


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
        return _with_known_mark(column) if j in grid.exact else column

    positions = named_columns(grid, notes)
    as_text = {*as_text, *(positions[find_name(name, positions)] for name in options.text)}
    with ThreadPoolExecutor(pa.cpu_count()) as pool:  # Arrow and NumPy release the interpreter.
        columns = list(pool.map(examined, positions, positions.values()))
    numbers = [column for column in columns if column.kind == "number"]
    dates = [column for column in columns if column.kind == "date"]
    chosen = choose_decimals(numbers, options.decimal, separator, notes)
    if codes := numbers_among(options.missing):
        columns = [
            column.without_numbers(codes, chosen[column.name]) if column.name in chosen else column
            for column in columns
        ]
    chosen |= choose_orders(dates, options.dates, notes)
    notes.extend(remarks_on(columns))
    values = {column.name: column.values(chosen.get(column.name)) for column in columns}
    frame = pd.DataFrame(values, copy=False)
    frame.index = pd.Index(grid.lines, copy=False)
    return frame


def _with_known_mark(column: Column) -> Column:
    """Stored numbers are the same whichever decimal mark the file's text has."""
    if column.kind != "number" or "." not in column.readings:
        return column
    return replace(column, readings=dict.fromkeys(".,", column.readings["."]))
