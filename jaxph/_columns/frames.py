"""Users' tables as pandas frames, and their columns as checked arrays."""

from collections.abc import Mapping, Sequence
from operator import length_hint
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxph._columns.notes import warn
from jaxph._columns.values import as_codes, as_series, from_arrow, plain_column, with_gaps
from jaxph._columns.values import as_numbers as as_numbers
from jaxph._columns.values import name_rows as name_rows
from jaxph._columns.values import refuse_rows as refuse_rows
from jaxph._errors import DataError, listing, suggestion


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame from a pandas, Polars or Arrow table, or from a dict of arrays."""
    if isinstance(data, pd.DataFrame):
        frame = data
    elif isinstance(data, Mapping):
        frame = _from_mapping(data)
    elif isinstance(data, pa.Table | pa.RecordBatch):
        frame = _from_arrow_table(data)
    elif hasattr(data, "get_columns"):
        frame = _from_mapping({values.name: values for values in data.get_columns()})
    else:
        frame = data.to_pandas() if hasattr(data, "to_pandas") else None
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            "The data must be a pandas frame, a Polars or Arrow table, or a dict of arrays, "
            f"not {type(data).__name__}. To read a file, use read_table(path)."
        )
    if awkward := [j for j, kind in enumerate(frame.dtypes) if _cannot_select_rows(kind)]:
        frame = frame.copy(deep=False)
        for j in awkward:
            frame.isetitem(j, plain_column(as_series(frame.iloc[:, j].values)).array)
    return frame


def _cannot_select_rows(kind: Any) -> bool:
    """Types that pandas can hold but not filter."""
    if isinstance(kind, pd.ArrowDtype):
        return any(word in str(kind) for word in ("_view", "run_end_encoded"))
    return isinstance(kind, np.dtype) and (not kind.isnative or kind == np.float16)


def _from_arrow_table(table: pa.Table | pa.RecordBatch) -> pd.DataFrame:
    """A table that came from pandas gets back its index and the order of its categories."""
    origin = table.schema.pandas_metadata or {}
    declared = [c["name"] for c in origin.get("columns", []) if c["pandas_type"] == "categorical"]
    names = table.column_names
    index = [name for name in origin.get("index_columns", []) if name in names]
    kept = [j for j, name in enumerate(names) if name not in index]
    frame = pd.DataFrame({j: from_arrow(table[j], names[j] in declared) for j in kept}, copy=False)
    frame.columns = [names[j] for j in kept]
    if origin and len(labels := table.select(index).to_pandas().index) == table.num_rows:
        frame.index = labels
    return frame


def _from_mapping(data: Mapping[str, Any]) -> pd.DataFrame:
    listed = {name: v for name, v in data.items() if pd.api.types.is_list_like(v)}
    try:
        if any(getattr(v, "ndim", 1) != 1 or isinstance(v, set) for v in listed.values()):
            raise ValueError("not flat")
        columns = {name: as_series(values) for name, values in listed.items()}
        labelled = {n: v for n, v in columns.items() if isinstance(data[n], pd.Series | dict)}
        columns |= _paired(labelled)
        index = columns[next(iter(labelled or columns))].index if columns else pd.RangeIndex(1)
        for name in data.keys() - listed.keys():
            one = data[name].reshape(1) if hasattr(data[name], "reshape") else [data[name]]
            columns[name] = as_series(one).repeat(len(index))
        for values in columns.values():
            values.index = index
        return pd.DataFrame({name: columns[name] for name in data}, copy=False)
    except ValueError as error:
        sizes = {n: getattr(v, "shape", None) or (length_hint(v),) for n, v in listed.items()}
        shapes = listing((f"{name!r} {size}" for name, size in sizes.items()), 12)
        raise DataError(f"Columns must be flat and equally long; they are {shapes}.") from error


def _paired(columns: dict[str, pd.Series]) -> dict[str, pd.Series]:
    """Series pair by position, unless one's labels hold all the others' and so can place them."""
    indexes = [values.index for values in columns.values()]
    longest = max(indexes, key=len, default=pd.Index([]))
    if all(index.equals(longest) for index in indexes):
        return columns
    by_label = all(index.is_unique and set(index) <= set(longest) for index in indexes)
    warn(
        f"The series {listing(map(repr, columns))} have different indexes, and are paired by "
        f"{'label' if by_label else 'position'}. Give a frame or arrays to pair them yourself."
    )
    if not by_label:
        return columns
    places = {name: values.index.get_indexer(longest) for name, values in columns.items()}
    return {
        name: with_gaps(columns[name].iloc[rows[rows >= 0]], rows < 0).set_axis(longest)
        for name, rows in places.items()
    }


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """One column in its plain type, or an error that suggests the nearest name."""
    if not len(frame.columns):
        raise DataError(f"There is no column {name!r}. Give rows that hold it.")
    if name not in frame.columns:
        raise DataError(f"There is no column {name!r}. {suggestion(name, frame, 'columns')}")
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise DataError(f"Several columns are called {name!r}. Rename all but one.")
    return plain_column(values)


def names_of(names: str | Sequence[str] | None) -> tuple[str, ...]:
    """The column names in an argument that takes none, one or a list."""
    if names is None:
        return ()
    found = tuple(names) if isinstance(names, list | tuple | pd.Index) else (names,)
    if not all(isinstance(name, str) for name in found):
        raise DataError("Give columns by name: one string, or a list of strings.")
    if len(set(found)) < len(found):
        raise DataError(f"A column is named twice in {list(found)}.")
    return tuple(map(str, found))


def group_codes(frame: pd.DataFrame, names: Sequence[str]) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's group (-1 where a key is missing) and a sorted frame of the groups' keys."""
    if not names:
        return np.zeros(len(frame), dtype=np.int32), pd.DataFrame(index=range(1))
    columns = {name: column(frame, name) for name in names}
    codes, levels = as_codes(columns[names[0]])
    count = len(levels)
    for name in names[1:]:
        inner, levels = as_codes(columns[name])
        known = (codes >= 0) & (inner >= 0)
        joint = codes[known].astype(np.int64) * len(levels) + inner[known]
        codes = np.full(len(frame), -1, dtype=np.int32)
        codes[known], pairs = pd.factorize(joint, sort=True)
        count = len(pairs)
    example = np.zeros(count + 1, dtype=np.intp)
    example[codes] = np.arange(len(frame))
    keys = {n: v.iloc[example[:count]].reset_index(drop=True) for n, v in columns.items()}
    return codes, pd.DataFrame({name: plain_column(key) for name, key in keys.items()})


def beside_keys(keys: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """`keys`, then `columns`. A key named like one of the columns gets the suffix "_by"."""
    renamed = {f"{n}_by" if n in columns else n: values.array for n, values in keys.items()}
    return pd.DataFrame({**renamed, **columns}, copy=False)
