"""Users' tables as pandas frames, and their columns as checked arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxph._errors import DataError, listing, suggestion


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame from a pandas, Polars or Arrow table, or from a dict of arrays."""
    if isinstance(data, pd.DataFrame):
        frame = data
    elif isinstance(data, Mapping):
        frame = _from_mapping(data)
    elif hasattr(data, "to_pandas"):
        frame = data.to_pandas()
    else:
        frame = None
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            "The data must be a pandas frame, a Polars or Arrow table, or a dict of arrays, "
            f"not {type(data).__name__}. To read a file, use read_table(path)."
        )
    return frame


def _from_mapping(data: Mapping[str, Any]) -> pd.DataFrame:
    columns = {
        name: np.asarray(values) if hasattr(values, "__dlpack__") else values
        for name, values in data.items()
    }
    try:
        scalars = bool(columns) and all(np.ndim(values) == 0 for values in columns.values())
        return pd.DataFrame(columns, index=[0] if scalars else None)
    except ValueError as error:
        shapes = listing((f"{name!r} {np.shape(v)}" for name, v in columns.items()), 12)
        raise DataError(f"Columns must be flat and equally long; they are {shapes}.") from error


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """One column, or an error that suggests the nearest name."""
    if not len(frame.columns):
        raise DataError(f"There is no column {name!r}. Give rows that hold it.")
    if name not in frame.columns:
        raise DataError(f"There is no column {name!r}. {suggestion(name, frame, 'columns')}")
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise DataError(f"Several columns are called {name!r}. Rename all but one.")
    return values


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


def name_rows(index: pd.Index, bad: np.ndarray) -> str:
    """The labels of the rows where `bad` holds: "row 4", "rows 4, 9 and 12 more"."""
    positions = np.flatnonzero(bad)
    rest = f" and {len(positions) - 5:,} more" if len(positions) > 5 else ""
    return f"row{'s' if len(positions) > 1 else ''} {listing(index[positions[:5]])}{rest}"


def refuse_rows(index: pd.Index, bad: np.ndarray, problem: str, remedy: str) -> None:
    """Raise "<problem> in rows ... <remedy>" if `bad` holds anywhere."""
    if bad.any():
        raise DataError(f"{problem} in {name_rows(index, bad)}. {remedy}")


def as_numbers(values: pd.Series, name: str) -> np.ndarray:
    """A column as float64, with NaN where it is missing."""
    if values.dtype.kind in "mM":
        raise DataError(
            f"{name!r} holds dates or durations. Turn them into numbers in a stated unit, "
            "as in years(end - start) or days(end - start)."
        )
    if values.dtype.kind == "c":
        raise DataError(f"{name!r} holds complex numbers. Give real ones.")
    if values.dtype.kind not in "biuf":
        numbers = pd.to_numeric(values.astype(object), errors="coerce")
        bad = (numbers.isna() & values.notna()).to_numpy()
        if bad.any():
            problem = f"{name!r} must hold numbers but has {values[bad].iloc[0]!r}"
            refuse_rows(values.index, bad, problem, "Correct these values or make them missing.")
        values = numbers
    if isinstance(values.dtype, np.dtype):
        return values.to_numpy(dtype=np.float64)
    return values.to_numpy(dtype=np.float64, na_value=np.nan)


def as_codes(values: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Codes (-1 where missing) and the levels that occur: sorted, or in a categorical's order."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "i" and len(values):
        numbers = values.to_numpy()
        least, span = numbers.min(), int(numbers.max()) - int(numbers.min())
        if span < len(numbers):  # A table of the whole range is several times faster than hashing.
            offsets, occurs = numbers.astype(np.intp, copy=False) - least, np.zeros(span + 1, bool)
            occurs[offsets] = True
            ranks = np.cumsum(occurs, dtype=np.int32) - 1
            return ranks[offsets], (np.flatnonzero(occurs) + least).tolist()
    codes, uniques = pd.factorize(values)
    try:
        order = np.asarray(uniques.argsort())
    except TypeError:
        order = np.argsort([str(level) for level in uniques])
    rank = np.full(len(order) + 1, -1, dtype=np.int32)
    rank[order] = np.arange(len(order))
    return rank[codes], uniques.take(order).tolist()


def group_codes(frame: pd.DataFrame, names: Sequence[str]) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's group (-1 where a key is missing) and a sorted frame of the groups' keys."""
    if not names:
        return np.zeros(len(frame), dtype=np.int32), pd.DataFrame(index=range(1))
    codes, levels = as_codes(column(frame, names[0]))
    count = len(levels)
    for name in names[1:]:
        inner, levels = as_codes(column(frame, name))
        known = (codes >= 0) & (inner >= 0)
        joint = codes[known].astype(np.int64) * len(levels) + inner[known]
        codes = np.full(len(frame), -1, dtype=np.int32)
        codes[known], pairs = pd.factorize(joint, sort=True)
        count = len(pairs)
    example = np.zeros(count + 1, dtype=np.intp)
    example[codes] = np.arange(len(frame))
    return codes, frame[list(names)].iloc[example[:count]].reset_index(drop=True)


def beside_keys(keys: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """`keys`, then `columns`. A key named like one of the columns gets the suffix "_by"."""
    renamed = {f"{n}_by" if n in columns else n: values.array for n, values in keys.items()}
    return pd.DataFrame({**renamed, **columns}, copy=False)
