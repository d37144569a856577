"""Parquet files."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from jaxph._columns.frames import as_frame
from jaxph._files.sizes import check_bytes, check_shape
from jaxph._files.source import reporting_damage
from jaxph._files.stored_types import tidied, without_missing


def read_parquet(content: bytes, missing: tuple[str, ...], notes: list[str]) -> pd.DataFrame:
    """A Parquet file's table, with any stored index as columns."""
    with reporting_damage("Parquet"):
        frame = as_frame(_table(content))
        unnamed_numbers = frame.index.names == [None] and frame.index.dtype.kind in "iu"
        frame = frame.reset_index(drop=unnamed_numbers, allow_duplicates=True)
    return without_missing(tidied(frame, notes), missing, notes)


def _table(content: bytes) -> pa.Table:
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
