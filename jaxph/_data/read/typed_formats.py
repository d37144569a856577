"""Parquet and Stata files, which record the types of their columns."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxph._data.read.header import distinct_names
from jaxph._data.read.source import reporting_damage
from jaxph._errors import DataError, counted, listing


def read_parquet(content: bytes, missing: tuple[str, ...], notes: list[str]) -> pd.DataFrame:
    """A Parquet file's table, with any stored index as columns."""
    from pyarrow import parquet

    with reporting_damage("Parquet"):
        table = parquet.ParquetFile(pa.BufferReader(content)).read()
        table.validate(full=True)
        for j, field in enumerate(table.schema):
            if pa.types.is_decimal(field.type):
                # By way of text, which gives the nearest float.
                table = table.set_column(j, field.name, table[j].cast("string").cast("float64"))
        frame = table.to_pandas(date_as_object=False, types_mapper=_nullable_boolean)
        unnamed_numbers = frame.index.names == [None] and frame.index.dtype.kind in "iu"
        frame = frame.reset_index(drop=unnamed_numbers, allow_duplicates=True)
    return _tidied(frame, missing, notes)


def _nullable_boolean(kind: pa.DataType) -> pd.BooleanDtype | None:
    return pd.BooleanDtype() if kind == pa.bool_() else None


def read_stata(content: bytes, missing: tuple[str, ...], notes: list[str]) -> pd.DataFrame:
    """A Stata file's table, with value labels where they cover a column."""
    with reporting_damage("Stata"):
        frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
        with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
            has_labels = bool(reader.value_labels())
        numeric = list(frame.select_dtypes("number")) if has_labels else []
        labelled = _with_labels(content, numeric, notes)
    whole = [name for name in labelled if labelled[name].cat.categories.inferred_type == "string"]
    for name in whole:
        frame[name] = labelled[name]
    if whole:
        notes.append(f"Stata's value labels replace the codes in {listing(map(repr, whole))}.")
    for name in [name for name in labelled if name not in whole]:
        labels = [repr(each) for each in labelled[name].cat.categories if isinstance(each, str)]
        notes.append(
            f"{name!r} keeps its numbers, as only some have a label ({listing(labels)}). "
            "Name any that stand for no answer with missing (--missing)."
        )
    for name in frame.select_dtypes(["object", "string"]):
        frame[name] = frame[name].mask(frame[name] == "")  # Stata's missing text.
    return _tidied(frame, missing, notes)


def _with_labels(content: bytes, names: list[str], notes: list[str]) -> dict[str, pd.Series]:
    """Those of the columns `names` that have value labels."""
    if not names:
        return {}
    try:
        frame = pd.read_stata(io.BytesIO(content), columns=names)
    except ValueError:  # Some column gives two codes one label; halving finds which.
        if len(names) == 1:
            notes.append(f"{names[0]!r} keeps its numbers, as several share one label.")
            return {}
        half = len(names) // 2
        return _with_labels(content, names[:half], notes) | _with_labels(
            content, names[half:], notes
        )
    return {
        name: values
        for name, values in frame.select_dtypes("category").items()
        if any(isinstance(level, str) for level in values.cat.categories)
    }


def _tidied(frame: pd.DataFrame, missing: tuple[str, ...], notes: list[str]) -> pd.DataFrame:
    if frame.empty:
        raise DataError("The file has no rows of data.")
    frame.columns = distinct_names([str(name).strip() for name in frame.columns], notes)
    codes = pd.to_numeric(pd.Series(missing, dtype=object), errors="coerce").dropna()
    for name in frame.columns:
        values = frame[name]
        kind = values.dtype.kind
        if kind in "iuf" and isinstance(values.dtype, np.dtype) and values.dtype.itemsize < 8:
            # Narrow types overflow in a formula: an age of 90 squared does not fit in a byte.
            values = values.astype(np.float64 if kind == "f" else np.int64)
        elif kind == "b" and not values.hasnans:
            values = values.astype(bool)
        if missing and kind in "iufO":
            gaps = values.astype(str).isin(missing) if kind == "O" else values.isin(codes)
            if gaps.any():
                values = values.mask(gaps)
                notes.append(f"Read as missing in {name!r}: {counted(gaps.sum(), 'cell')}.")
        frame[name] = values
    return frame
