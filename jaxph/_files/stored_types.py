"""Frames from formats that record the types of their columns."""

import pandas as pd

from jaxph._columns.values import able_to_miss, plain_column
from jaxph._errors import DataError, counted
from jaxph._files.header import distinct_names, find_name
from jaxph._files.options import numbers_among


def tidied(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """The frame with distinct names, and with plain types."""
    if frame.empty:
        raise DataError("The file has no rows of data.")
    frame.columns = distinct_names([str(name).strip() for name in frame.columns], notes)
    for name, values in frame.items():
        frame[name] = plain_column(values)
    return frame


def without_missing(
    frame: pd.DataFrame, missing: tuple[str, ...], notes: list[str]
) -> pd.DataFrame:
    """The frame with the user's own spellings of missing blanked."""
    codes = numbers_among(missing)
    for name, values in frame.items():
        if missing and (kind := values.dtype.kind) in "iufO":
            gaps = values.astype(str).isin(missing) if kind == "O" else values.isin(codes)
            if count := (gaps & values.notna()).sum():
                frame[name] = able_to_miss(values).mask(gaps)
                notes.append(f"Read as missing in {name!r}: {counted(count, 'cell')}.")
    return frame


def with_labels(frame: pd.DataFrame, names: tuple[str, ...]) -> pd.DataFrame:
    """The frame with the columns `names` as text. A whole number has no decimals."""
    for name in (find_name(name, frame.columns) for name in names):
        if (values := frame[name]).dtype.kind != "O":
            labels = values.astype(str)
            labels = labels.str.removesuffix(".0") if values.dtype.kind == "f" else labels
            frame[name] = labels.where(values.notna())
    return frame
