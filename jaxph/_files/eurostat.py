"""Eurostat's TSV files, which hold all their keys in the first column and flags beside values."""

import re
from dataclasses import replace

import pandas as pd
import pyarrow.compute as pc

from jaxph._errors import DataError, counted, listing
from jaxph._files.cells import PADDING, flags, trimmed
from jaxph._files.grid import Grid, Row
from jaxph._files.options import Options
from jaxph._files.stray_rows import keep_data_rows
from jaxph._files.typed_frame import typed_frame

_KEYS = re.compile(r"(\w+,)+\w+\\[\w ]+")
_FLAGGED = r"^(?P<value>:|-?[\d.,]+) (?P<flag>[a-z]{0,4}(?:@[A-Z])?)$"


def is_eurostat(header: Row) -> bool:
    return bool(_KEYS.fullmatch(trimmed(header.cells[0])))


def eurostat_frame(grid: Grid, options: Options, notes: list[str]) -> pd.DataFrame:
    """A column for each key, and bare numbers for each period."""
    grid = _split_keys(keep_data_rows(_strip_flags(grid, notes), options, notes), notes)
    # As in a comma-separated file, a point marks decimals unless a cell shows otherwise.
    missing = (*options.missing, ":", "confidential")
    return typed_frame(grid, replace(options, missing=missing), ",", notes)


def _strip_flags(grid: Grid, notes: list[str]) -> Grid:
    columns, found = grid.columns[:1], pd.Series(dtype=int)
    for column in grid.columns[1:]:
        column = pc.utf8_trim(column, PADDING)
        column = pc.replace_substring_regex(column, r"^: ([a-z]*c[a-z]*|[a-z]*@C)$", "confidential")
        marks = pc.struct_field(pc.extract_regex(column, _FLAGGED), "flag").drop_null()
        found = found.add(marks.to_pandas().value_counts(), fill_value=0)
        columns.append(pc.replace_substring_regex(column, _FLAGGED, r"\1"))
    if len(found):
        each = listing((f"{flag!r} ({counted(n, 'cell')})" for flag, n in found.items()), 12)
        notes.append(
            f"Set aside Eurostat's flags, and kept their values: {each}. Among them b is a break "
            "in the series, e an estimate, p provisional and u of low reliability."
        )
    return replace(grid, columns=columns)


def _split_keys(grid: Grid, notes: list[str]) -> Grid:
    first, *periods = grid.header.cells
    names = trimmed(first).partition("\\")[0].split(",")
    parts = pc.split_pattern(grid.columns[0].fill_null(""), ",")
    if (odd := flags(pc.not_equal(pc.list_value_length(parts), len(names)))).any():
        raise DataError(
            f"Line {grid.lines[odd.argmax()]} does not start with the {len(names)} keys that the "
            "header names. Download the file again."
        )
    notes.append(f"Split the first column into {listing(map(repr, names), 12)}.")
    keys = [pc.list_element(parts, j) for j in range(len(names))]
    header = Row(grid.header.line, [*names, *periods])
    return replace(grid, header=header, columns=[*keys, *grid.columns[1:]])
