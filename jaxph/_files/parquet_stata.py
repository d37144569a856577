"""Parquet and Stata files, which record the types of their columns."""

import io

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxph._columns.frames import as_frame
from jaxph._files.options import Options
from jaxph._files.source import check_bytes, check_shape, reporting_damage
from jaxph._files.stored_types import tidied, with_value_labels, without_missing


def read_parquet(content: bytes, options: Options, notes: list[str]) -> pd.DataFrame:
    """A Parquet file's table, with any stored index as columns."""
    with reporting_damage("Parquet"):
        frame = as_frame(_parquet_table(content))
        unnamed_numbers = frame.index.names == [None] and frame.index.dtype.kind in "iu"
        frame = frame.reset_index(drop=unnamed_numbers, allow_duplicates=True)
    return without_missing(tidied(frame, notes), options.missing, notes)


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


def read_stata(content: bytes, options: Options, notes: list[str]) -> pd.DataFrame:
    """A Stata file's table, with value labels where they cover a column."""
    with reporting_damage("Stata"):
        frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
        with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
            has_labels = bool(reader.value_labels())
        numeric = list(frame.select_dtypes("number")) if has_labels else []
        labelled = _with_labels(content, numeric, notes)
    frame, labels = tidied(frame, notes), {}
    for name, values in labelled.items():
        first = values.dropna().drop_duplicates()
        pairs = zip(frame.loc[first.index, name], first, strict=True)
        labels[name] = {code: label for code, label in pairs if isinstance(label, str)}
    return with_value_labels(frame, labels, options.missing, notes)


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
