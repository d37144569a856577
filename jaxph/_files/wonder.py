"""Exports from CDC WONDER."""

import re
from dataclasses import replace
from itertools import chain, repeat

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from jaxph._errors import counted, listing
from jaxph._files.cells import flags, trimmed
from jaxph._files.delimited import split_text
from jaxph._files.grid import Grid
from jaxph._files.options import Options
from jaxph._files.stray_rows import keep_data_rows
from jaxph._files.typed_frame import typed_frame
from jaxph._populations.ages import parse_age_label

_HEADER = re.compile(rb'\s*("?Notes"?[\t,])?"?([^"\t,\n]+)"?[\t,]"?\2 Code"?[\t,]')
_FOOTER = re.compile(rb'\n"?---"?[\t,]*\n"?Dataset: ')
_AGE_COLUMN = re.compile(r"(\w+-Year |Infant )?Ages?( Groups?)?")
_HIDDEN_ROWS = {
    "suppressed counts": rb"(?i)Show Suppressed: False|suppressed \w+ are hidden",
    "zero counts": rb"(?i)Show Zero Values: False|zero \w+ are hidden",
}


def is_wonder(content: bytes) -> bool:
    """Whether text has the footer of an export, or at least its header."""
    header = _HEADER.match(content[:1000])
    return bool(header and header[1]) or bool(_FOOTER.search(content[-100_000:]))


def read_wonder(content: bytes, options: Options, notes: list[str]) -> pd.DataFrame:
    """The rows of an export, less its totals, with bounds for its age groups."""
    end = footer.start() + 1 if (footer := _FOOTER.search(content)) else len(content)
    grid, separator = split_text(content[:end], options, notes)
    grid = keep_data_rows(_drop_totals(grid, notes), options, notes)
    grid = _strip_marks(grid, notes)
    names = [trimmed(cell) for cell in grid.header.cells]
    codes = [j for j, name in enumerate(names) if name.endswith(" Code") and name != "Year Code"]
    frame = typed_frame(grid, options, separator, notes, codes)
    if "Notes" in frame and frame["Notes"].isna().all():
        del frame["Notes"]
    _add_age_bounds(frame, notes)
    _tell_unfinished(frame, notes)
    if not footer:
        notes.append("This CDC WONDER export lacks its closing notes, so it may be cut short.")
        return frame
    notes.append("Skipped the query and caveats that CDC WONDER prints below the table.")
    for kind, pattern in _HIDDEN_ROWS.items():
        if re.search(pattern, content[end:]):
            notes.append(
                f"The query hid rows with {kind}. Their deaths and population are in no sum or "
                "fit; export again with such rows shown to see which they are."
            )
    return frame


def _drop_totals(grid: Grid, notes: list[str]) -> Grid:
    if trimmed(grid.header.cells[0]) != "Notes":
        return grid
    totals = np.flatnonzero(flags(pc.equal(grid.columns[0], "Total")))
    if len(totals):
        notes.append(f"Left out {counted(len(totals), 'row')} of totals, which repeat the others.")
    return grid.without(totals)


def _strip_marks(grid: Grid, notes: list[str]) -> Grid:
    """Bare numbers from "12.3 (Unreliable)" and "4.5%"."""
    columns = []
    for name, column in zip(chain(grid.header.cells, repeat("")), grid.columns, strict=False):
        if count := flags(pc.ends_with(column, " (Unreliable)")).sum():
            values = counted(count, "value")
            notes.append(f"WONDER calls {values} of {name!r} unreliable; all kept.")
        columns.append(pc.replace_substring_regex(column, r"^([\d.]+)( \(Unreliable\)|%)$", r"\1"))
    return replace(grid, columns=columns)


def _tell_unfinished(frame: pd.DataFrame, notes: list[str]) -> None:
    labels = [
        str(label)
        for name in frame.select_dtypes(exclude="number")
        for label in frame[name].unique()
    ]
    if partial := [repr(label) for label in labels if re.search(r"\(.*\bpartial\)", label)]:
        notes.append(
            f"The deaths of {listing(partial)} are partial, while a population is that of a whole "
            "year, so the rates are too low. Leave these rows out, or scale their exposure."
        )
    if provisional := [repr(label) for label in labels if label.endswith("(provisional)")]:
        notes.append(f"The deaths of {listing(provisional)} may still rise.")


def _add_age_bounds(frame: pd.DataFrame, notes: list[str]) -> None:
    # The labels are used, not the codes: the code for "< 1 year" is 1.
    names = [name for name in frame.columns if _AGE_COLUMN.fullmatch(name)]
    if not names or {"age_start", "age_end"} & set(frame.columns):
        return
    unknown = (np.nan, np.nan)
    bounds = []
    for name in names:
        codes, labels = pd.factorize(frame[name])
        bounds.append(np.array([*(parse_age_label(a) or unknown for a in labels), unknown])[codes])
    # Grouped by two age columns, a row covers the ages that they share.
    frame["age_start"] = np.fmax.reduce(bounds)[:, 0]
    frame["age_end"] = np.fmin.reduce(bounds)[:, 1]
    if (ageless := frame["age_start"].isna()).any():
        found = listing(map(repr, frame.loc[ageless, names[0]].unique()))
        rows = counted(ageless.sum(), "row")
        notes.append(f"age_start and age_end are missing in {rows}: {found}.")
