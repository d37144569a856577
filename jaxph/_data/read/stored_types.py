"""Frames from formats that record the types of their columns."""

import numpy as np
import pandas as pd

from jaxph._data.read.header import distinct_names, find_name
from jaxph._data.read.options import numbers_among
from jaxph._errors import DataError, counted


def tidied(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """The frame with distinct names, and with the types that a text file would give."""
    if frame.empty:
        raise DataError("The file has no rows of data.")
    frame.columns = distinct_names([str(name).strip() for name in frame.columns], notes)
    for name, values in frame.items():
        kind = values.dtype.kind
        if kind in "iuf" and isinstance(values.dtype, np.dtype) and values.dtype.itemsize < 8:
            # Narrow types overflow in a formula: an age of 90 squared does not fit in a byte.
            frame[name] = values.astype(np.float64 if kind == "f" else np.int64)
        elif kind == "b" and not values.hasnans:
            frame[name] = values.astype(bool)
    return frame


def without_missing(
    frame: pd.DataFrame, missing: tuple[str, ...], notes: list[str]
) -> pd.DataFrame:
    """The frame with the user's own spellings of missing blanked."""
    codes = numbers_among(missing)
    # Stata stores 99.9 in single precision by default.
    codes += [float(np.float32(code)) for code in codes if abs(code) < 1e38 and code % 1]
    for name, values in frame.items():
        if missing and (kind := values.dtype.kind) in "iufO":
            gaps = values.astype(str).isin(missing) if kind == "O" else values.isin(codes)
            if count := (gaps & values.notna()).sum():
                frame[name] = values.mask(gaps)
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
