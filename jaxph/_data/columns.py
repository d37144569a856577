"""The one place that turns a user's column into numbers, dates or levels."""

from typing import Any

import numpy as np
import pandas as pd

from jaxph._data.frames import as_codes, as_numbers
from jaxph._errors import DataError

# A column in an expression: a NumPy array of numbers, booleans or dates, or a Categorical.
Values = Any

_PROBE_ROWS = 2_000


def plain_values(values: pd.Series, name: str) -> Values:
    kind = values.dtype.kind
    if kind == "M" and getattr(values.dtype, "tz", None):
        return values.dt.tz_convert(None).to_numpy()
    if kind in "mM" or (kind in "biuf" and isinstance(values.dtype, np.dtype)):
        return values.to_numpy()
    if kind in "biufc":
        return as_numbers(values, name) if values.hasnans or kind == "c" else values.to_numpy()
    if values.dtype == object and not isinstance(values.iloc[0] if len(values) else "", str):
        # Polars, Arrow and databases hand over gappy booleans, decimals and dates as objects.
        content = pd.api.types.infer_dtype(values)
        if content in ("boolean", "decimal", "floating", "integer", "mixed-integer-float", "empty"):
            return as_numbers(values, name)
        if content in ("date", "datetime"):
            return plain_values(pd.to_datetime(values), name)
    try:
        codes, levels = _codes(values)
    except TypeError as error:
        raise DataError(f"{name!r} must hold one plain value in each row.") from error
    ordered = getattr(values.dtype, "ordered", False)
    categories = pd.Index(levels, dtype=object, tupleize_cols=False)
    return pd.Categorical.from_codes(codes, categories, ordered=ordered, validate=False)


def _codes(values: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """`as_codes`. A long column of text mostly repeats a few objects: each is then read once."""
    if values.dtype != object or len(values) < 10 * _PROBE_ROWS:
        return as_codes(values)
    identities = np.frombuffer(values.to_numpy().tobytes(), dtype=np.intp)
    if len(pd.unique(identities[:_PROBE_ROWS])) > _PROBE_ROWS // 4:
        return as_codes(values)
    objects, distinct = pd.factorize(identities, size_hint=_PROBE_ROWS)
    example = np.empty(len(distinct), dtype=np.intp)
    example[objects] = np.arange(len(objects))
    codes, levels = as_codes(values.iloc[example])
    return codes[objects], levels
