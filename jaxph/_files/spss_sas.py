"""SPSS and SAS files, through pyreadstat."""

import io
from typing import Any

import pandas as pd

from jaxph._errors import DataError, counted, listing
from jaxph._files.cells import narrowed
from jaxph._files.options import Options
from jaxph._files.source import check_shape, format_of, optional_library, reporting_damage
from jaxph._files.stored_types import tidied, with_value_labels


def read_spss(content: bytes, options: Options, notes: list[str]) -> pd.DataFrame:
    """A .sav or .zsav file's table, with value labels where they cover a column."""
    read = optional_library("pyreadstat", "SPSS").read_sav
    frame, about = _table(read, "SPSS", content, options, notes, user_missing=True)
    labels = about.variable_value_labels
    for name, ranges in about.missing_ranges.items():
        values = frame[name]
        inside = (values.between(each["lo"], each["hi"]) for each in ranges)
        if (gaps := pd.concat(inside, axis=1).any(axis=1)).any():
            found = listing(
                repr(labels.get(name, {}).get(x, x)) for x in values[gaps].unique().tolist()
            )
            cells = counted(gaps.sum(), "cell")
            notes.append(f"Read as missing in {name!r}, as the file declares: {found} ({cells}).")
            frame[name] = values.mask(gaps)
    return with_value_labels(frame, labels, options.missing, notes)


def read_sas(content: bytes, options: Options, notes: list[str]) -> pd.DataFrame:
    """The table of a .sas7bdat or .xpt file."""
    library = optional_library("pyreadstat", "SAS")
    transport = format_of(content) == "SAS transport"
    # The library takes whatever follows the first header as rows, and stops where that does.
    if transport and len(content) % 80:
        raise DataError("This SAS file is damaged or cut short. Save or download it again.")
    if transport and content.count(b"HEADER RECORD*******MEMB") > 1:
        raise DataError("This SAS file holds several tables. Save the one that you need alone.")
    read = library.read_xport if transport else library.read_sas7bdat
    frame, _ = _table(read, "SAS", content, options, notes)
    return with_value_labels(frame, {}, options.missing, notes)


def _table(
    read: Any, kind: str, content: bytes, options: Options, notes: list[str], **settings: bool
) -> tuple[pd.DataFrame, Any]:
    """The frame, and what the file says about it."""
    with reporting_damage(kind):
        _, about = read(io.BytesIO(content), encoding=options.encoding, metadataonly=True)
        # The library makes room for as many rows as the file claims.
        check_shape(about.number_rows or 0, about.number_columns, stored=8 * len(content))
        frame, about = read(io.BytesIO(content), encoding=options.encoding, **settings)
    frame = tidied(frame, notes)
    for name in frame.select_dtypes("float"):  # Both programs store every number as a float.
        frame[name] = narrowed(frame[name].to_numpy())
    return frame, about
