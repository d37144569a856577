"""Every way to store a list of values, with None for a missing one, and to hold the columns."""

from datetime import datetime, time
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa


def masked(dtype, filler):
    def store(values):
        filled = [filler if value is None else value for value in values]
        return np.ma.array(np.array(filled, dtype), mask=[value is None for value in values])

    return store


def arrow(*kinds, prepare=lambda value: value):
    def store(kind):
        return lambda values: pa.array(each(prepare, values)).cast(kind)

    return {f"Arrow {kind}": store(kind) for kind in kinds}


def polars(*kinds):
    return {f"Polars {kind}": lambda v, kind=kind: pl.Series(v, dtype=kind) for kind in kinds}


def pandas(*kinds):
    return {f"pandas {kind}": lambda v, kind=kind: pd.array(v, dtype=kind) for kind in kinds}


def each(function, values):
    return [None if value is None else function(value) for value in values]


def decimal(value):
    return Decimal(str(value))


def midnight(day):
    return datetime.combine(day, time())


def in_chunks(values):
    """Each half has a dictionary of its own, in the order of its rows."""
    halves = values[: len(values) // 2], values[len(values) // 2 :]
    return pa.chunked_array([pa.array(half, pa.string()).dictionary_encode() for half in halves])


ANY = {"list": list, "tuple": tuple, "objects": lambda v: np.array(v, object)}
STORES = {
    "decimal": {
        **ANY,
        **{f"NumPy {t}": lambda v, t=t: np.array(v, t) for t in ("f2", "f4", "f8", ">f4")},
        **{f"masked {t}": masked(t, -999) for t in ("f4", "f8")},
        **{f"sparse {t}": lambda v, t=t: pd.arrays.SparseArray(np.array(v, t)) for t in "fd"},
        **pandas("Float32", "Float64"),
        **arrow(pa.float32(), pa.float64()),
        **arrow(pa.decimal128(9, 3), pa.decimal256(50, 3), prepare=decimal),
        **polars(pl.Float32, pl.Float64),
        "Arrow float16": lambda v: pa.array(np.array(v, "f2"), from_pandas=True),
        "Arrow NaN": lambda v: pa.array(np.array(v, "f4")),
        "Polars Decimal": lambda v: pl.Series(each(decimal, v), dtype=pl.Decimal(9, 3)),
        "Decimals": lambda v: each(decimal, v),
        "float32 objects": lambda v: each(np.float32, v),
    },
    "count": {
        **ANY,
        **{f"masked {t}": masked(t, 99) for t in ("i1", "u1", ">i4", "u8", "f4")},
        **pandas("Int8", "UInt16", "Int64", "UInt64", "Float32"),
        **arrow(pa.int8(), pa.uint32(), pa.int64(), pa.decimal128(22, 0)),
        **polars(pl.UInt8, pl.Int64, pl.Int128),
        "sparse": lambda v: pd.arrays.SparseArray(np.array(v, float), fill_value=0),
        "Arrow runs": lambda v: pa.compute.run_end_encode(pa.array(v, pa.int32())),
    },
    "identifier": {
        **ANY,
        **{f"masked {t}": masked(t, 0) for t in ("i8", "u8")},
        **pandas("Int64", "UInt64"),
        **arrow(pa.int64(), pa.uint64(), pa.decimal128(22, 0), pa.decimal128(38, 10)),
        **polars(pl.Int64, pl.UInt64, pl.Int128, pl.Decimal(20, 0)),
        "among NaN": lambda v: [np.nan if value is None else value for value in v],
        "Decimals": lambda v: each(Decimal, v),
        "categorical": lambda v: pd.Categorical(pd.array(v, "Int64")),
        "Arrow dictionary": lambda v: pa.array(v).dictionary_encode(),
    },
    "flag": {
        **ANY,
        "masked": masked(bool, True),
        **pandas("boolean", "Int8"),
        **arrow(pa.bool_()),
        **polars(pl.Boolean),
    },
    "label": {
        **ANY,
        **{f"masked {t}": masked(t, "?") for t in "UST"},
        **pandas("string[python]", "string[pyarrow]", "category"),
        **arrow(pa.string(), pa.large_string(), pa.string_view(), pa.binary()),
        **polars(pl.String, pl.Categorical, pl.Enum(["a", "b", "unused", "c"]), pl.Object),
        "unused": lambda v: pd.Categorical(v, ["unused", "a", "b", "c"]),
        "ordered": lambda v: pd.Categorical(v, ["unused", "a", "b", "c"], ordered=True),
        "Arrow dictionary": lambda v: pa.array(v).dictionary_encode(),
        "Arrow null in dictionary": lambda v: pa.array(v).dictionary_encode("encode"),
        "Arrow dictionaries": in_chunks,
        "sparse": lambda v: pd.arrays.SparseArray(np.array(v, object)),
    },
    "date": {
        **ANY,
        **{f"NumPy {u}": lambda v, u=u: np.array(v, f"M8[{u}]") for u in ("D", "s", "ns")},
        "masked": masked("M8[D]", "1900-01-01"),
        **arrow(pa.date32(), pa.date64(), pa.timestamp("s"), pa.timestamp("ns")),
        **polars(pl.Date, pl.Datetime("ms")),
        "datetimes": lambda v: each(midnight, v),
        "zoned": lambda v: pd.to_datetime(v).tz_localize("Asia/Tokyo").array,
        "zoned objects": lambda v: list(pd.to_datetime(v).tz_localize("Asia/Tokyo")),
        "Polars zoned": lambda v: pl.Series(each(midnight, v)).dt.replace_time_zone("Asia/Tokyo"),
    },
    "duration": {
        **ANY,
        **{f"NumPy {u}": lambda v, u=u: np.array(v, f"m8[{u}]") for u in ("D", "ns")},
        **arrow(pa.duration("s"), pa.duration("ns")),
        **polars(pl.Duration("ms")),
    },
}


def as_pandas(values):
    if isinstance(values, pl.Series):
        foreign = values.dtype in (pl.Object, pl.Int128)
        values = values.to_list() if foreign else values.to_arrow()
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return pd.Series(pd.arrays.ArrowExtensionArray(values))
    if isinstance(values, list | tuple | np.ma.MaskedArray):
        items = values.tolist() if np.ma.isMaskedArray(values) else values
        single = getattr(values, "dtype", None) == np.float32
        return pd.Series(values) if single else pd.Series(items, dtype=object)
    return pd.Series(values)


def frame(index):
    def hold(columns):
        data = pd.DataFrame({name: as_pandas(values) for name, values in columns.items()})
        return data.set_axis(index(len(data)))

    return hold


HOLDERS = {
    "dict": dict,
    "frame": frame(pd.RangeIndex),
    "repeated index": frame(lambda n: ["same"] * n),
    "MultiIndex": frame(lambda n: pd.MultiIndex.from_arrays([[0] * n, np.arange(n)[::-1] // 2])),
    "Arrow": pa.table,
    "Polars": pl.DataFrame,
}


def stores_for(holder, kind):
    """The names of the ways in which `holder` can store values of `kind`."""
    own = holder in ("Arrow", "Polars")
    return [name for name in STORES[kind] if not own or name.startswith(holder)]
