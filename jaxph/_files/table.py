"""Reading a table from a file of any supported kind."""

import os
from collections.abc import Sequence

import pandas as pd

from jaxph._columns.notes import with_notes
from jaxph._files.delimited import split_text
from jaxph._files.encoding import as_utf8
from jaxph._files.eurostat import eurostat_frame, is_eurostat
from jaxph._files.hmd import hmd_title, read_hmd_text
from jaxph._files.options import Options, as_spellings
from jaxph._files.parquet_stata import read_parquet, read_stata
from jaxph._files.sheets import sheet_grid
from jaxph._files.source import FilePath, format_of, naming, read_bytes, unpacked
from jaxph._files.spss_sas import read_sas, read_spss
from jaxph._files.stored_types import with_text
from jaxph._files.stray_rows import keep_data_rows
from jaxph._files.totals import labels_of, remarks_on_totals
from jaxph._files.typed_frame import typed_frame
from jaxph._files.wonder import is_wonder, read_wonder
from jaxph._files.xls_ods import read_xls_or_ods


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    sheet: str | None = None,
    header: int | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    text: str | Sequence[str] | None = None,
    names: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read a table from text, a workbook, or a Parquet, Stata, SPSS or SAS file, compressed or not.

    Whatever is skipped or interpreted is told in a `DataWarning` and kept in
    `frame.attrs["notes"]`. A file that could be read in two ways raises a `DataError` that
    names the option to give. SPSS, SAS, xls and ods files need the extra `jaxph[files]`.

    Args:
        path: A local file. Its content tells the format, not its name.
        encoding: The code page of text without a byte-order mark, such as "cp1250".
        decimal: The decimal mark, "." or ",". The other is taken to mark thousands.
        dates: "dmy" or "mdy", for dates such as 01/02/2024.
        sheet: The name of a workbook's sheet.
        header: The line that has the column names, counted from 1.
        missing: More values that stand for missing, such as -99 or ["<5", "refused"].
        text: Columns to keep as they are written, such as the codes 410.1 and 410.10.
        names: The column names of a file that has none. With `header`, they replace that line's.

    Returns:
        A frame of numbers, dates, booleans and labels, with its rows counted from 0.

    Example:
        >>> road.to_csv("road.csv", sep=";", index=False)
        >>> jp.read_table("road.csv")["deaths"].head(2).tolist()
        [1054, 958]
    """
    lists = map(as_spellings, (missing, text, names))
    frame = read_numbered(path, Options(encoding, decimal, dates, sheet, header, *lists))
    frame.index = pd.RangeIndex(len(frame))
    return frame


def read_numbered(path: FilePath, options: Options) -> pd.DataFrame:
    """`read_table`, indexed by the line of a text file or a sheet, and otherwise from 1."""
    content = read_bytes(path)
    notes: list[str] = []
    with naming(path):
        frame = _read(unpacked(content), options, notes)
    return with_notes(frame, notes)


def numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its rows counted from 1."""
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def _read(content: bytes, options: Options, notes: list[str]) -> pd.DataFrame:
    kind = format_of(content)
    if kind in ("xlsx", "xls", "ods"):
        return _read_sheet(content, kind, options, notes)
    options.refuse(f"a {kind}", "sheet")
    if kind == "text":
        return _read_text(as_utf8(content, options.encoding, notes), options, notes)
    options.refuse(f"a {kind}", "header", "names")
    read = {"Parquet": read_parquet, "Stata": read_stata, "SPSS": read_spss}.get(kind, read_sas)
    frame = numbered(with_text(read(content, options, notes), options.text))
    notes.extend(remarks_on_totals(frame, labels_of(frame), "row"))
    return frame


def _read_sheet(content: bytes, kind: str, options: Options, notes: list[str]) -> pd.DataFrame:
    if kind == "xlsx":
        from jaxph._files.excel import read_xlsx

        cells = read_xlsx(content, options.sheet, notes)
    else:
        cells = read_xls_or_ods(content, kind, options.sheet, notes)
    grid = keep_data_rows(sheet_grid(cells, options, notes), options, notes)
    return typed_frame(grid, options, None, notes)


def _read_text(content: bytes, options: Options, notes: list[str]) -> pd.DataFrame:
    if title := hmd_title(content):
        options.refuse("an HMD", "header", "missing", "text", "names")
        return numbered(read_hmd_text(content, title, notes))
    if is_wonder(content):
        return read_wonder(content, options, notes)
    grid, separator = split_text(content, options, notes)
    if is_eurostat(grid.header):
        return eurostat_frame(grid, options, notes)
    return typed_frame(keep_data_rows(grid, options, notes), options, separator, notes)
