"""Parquet and Stata files, which record the types of their columns."""

import io
from collections.abc import Sequence

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxph._columns.frames import as_frame
from jaxph._columns.values import able_to_miss, plain_column
from jaxph._errors import DataError, counted, listing
from jaxph._files.grid import distinct_names, find_name
from jaxph._files.options import numbers_among
from jaxph._files.source import check_bytes, check_shape, reporting_damage


def read_parquet(content: bytes, missing: tuple[str, ...], notes: list[str]) -> pd.DataFrame:
    """A Parquet file's table, with any stored index as columns."""
    with reporting_damage("Parquet"):
        frame = as_frame(_parquet_table(content))
        unnamed_numbers = frame.index.names == [None] and frame.index.dtype.kind in "iu"
        frame = frame.reset_index(drop=unnamed_numbers, allow_duplicates=True)
    return _without_missing(_tidied(frame, notes), missing, notes)


def _parquet_table(content: bytes) -> pa.Table:
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(content))
    groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
    check_shape(sum(group.num_rows for group in groups), file.metadata.num_columns)
    check_bytes(sum(group.total_byte_size for group in groups))
    # Repeated text is stored once, so it is measured before it is spread over the rows.
    texts = [j for j, column in enumerate(file.schema) if column.physical_type == "BYTE_ARRAY"]
    table = parquet.ParquetFile(pa.BufferReader(content), read_dictionary=texts).read()
    table.validate(full=True)
    check_bytes(sum(_text_bytes(chunk) for column in table.columns for chunk in column.chunks))
    for j, field in enumerate(file.schema_arrow):
        table = table.set_column(j, field.name, table[j].cast(field.type))
    return table


def _text_bytes(chunk: pa.Array) -> int:
    if not pa.types.is_dictionary(chunk.type):
        return 0
    return pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices), min_count=0).as_py()


def read_stata(content: bytes, missing: tuple[str, ...], notes: list[str]) -> pd.DataFrame:
    """A Stata file's table, with value labels where they cover a column."""
    with reporting_damage("Stata"):
        frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
        with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
            has_labels = bool(reader.value_labels())
        numeric = list(frame.select_dtypes("number")) if has_labels else []
        labelled = _with_labels(content, numeric, notes)
    for name in frame:
        if frame[name].dtype.kind == "O":
            frame[name] = frame[name].mask(frame[name] == "")  # Stata's missing text.
    frame = _without_missing(_tidied(frame, notes), missing, notes)
    # `missing` may name a code or its label.
    labelled = _without_missing(labelled.mask(frame[labelled.columns].isna()), missing, notes)
    replaced = []
    for name, values in labelled.items():
        values = values.cat.remove_unused_categories()
        labels = [repr(level) for level in values.cat.categories if isinstance(level, str)]
        if labels and len(labels) == len(values.cat.categories):
            frame[name] = values
            replaced.append(repr(name))
            continue
        frame[name] = frame[name].mask(values.isna())
        if labels:
            notes.append(
                f"{name!r} keeps its numbers, as only some have a label ({listing(labels)}). "
                "Name any that stand for no answer with missing (--missing)."
            )
    if replaced:
        notes.append(f"Stata's value labels replace the codes in {listing(replaced)}.")
    return frame


def _with_labels(content: bytes, names: list[str], notes: list[str]) -> pd.DataFrame:
    """Those of the columns `names` that have value labels."""
    if not names:
        return pd.DataFrame()
    try:
        return pd.read_stata(io.BytesIO(content), columns=names).select_dtypes("category")
    except ValueError:  # Some column gives two codes one label; halving finds which.
        if len(names) == 1:
            notes.append(f"{names[0]!r} keeps its numbers, as several share one label.")
            return pd.DataFrame()
        halves = names[: len(names) // 2], names[len(names) // 2 :]
        return pd.concat([_with_labels(content, half, notes) for half in halves], axis=1)


def _tidied(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """The frame with distinct names, and with plain types."""
    if frame.empty:
        raise DataError("The file has no rows of data.")
    frame.columns = distinct_names([str(name).strip() for name in frame.columns], notes)
    for name, values in frame.items():
        frame[name] = plain_column(values)
    return frame


def _without_missing(frame: pd.DataFrame, missing: Sequence[str], notes: list[str]) -> pd.DataFrame:
    """The frame with the user's own spellings of missing blanked."""
    codes = numbers_among(missing)
    for name, values in frame.items():
        if missing and (kind := values.dtype.kind) in "iufO":
            gaps = values.astype(str).isin(missing) if kind == "O" else values.isin(codes)
            if count := (gaps & values.notna()).sum():
                frame[name] = able_to_miss(values).mask(gaps)
                notes.append(f"Read as missing in {name!r}: {counted(count, 'cell')}.")
    return frame


def with_text(frame: pd.DataFrame, names: tuple[str, ...]) -> pd.DataFrame:
    """The frame with the columns `names` as text. A whole number has no decimals."""
    for name in (find_name(name, frame.columns) for name in names):
        if (values := frame[name]).dtype.kind != "O":
            labels = values.astype(str)
            labels = labels.str.removesuffix(".0") if values.dtype.kind == "f" else labels
            frame[name] = labels.where(values.notna())
    return frame
