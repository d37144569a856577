"""The one place that turns a user's column into numbers, dates or levels.

`as_series` takes a column out of its container, `plain_column` undoes its storage type, and
`as_numbers`, `as_codes` and `plain_values` give the arrays that the models use.
"""

from contextlib import suppress
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxph._columns.zones import ZonedTimes
from jaxph._errors import DataError, listing

# A column in an expression: a NumPy array of numbers, booleans or dates, or a Categorical.
# Integers that fit neither int64, as some are missing, nor float64 are Python's, among NaN.
Values = Any

_WHOLE_IN_FLOAT = 2**53
_PROBE_ROWS = 2_000
_CACHED_ROWS = 16_384
_POWERS_OF_TEN = np.array([float(10**power) for power in range(60)])


def name_rows(index: pd.Index, bad: np.ndarray) -> str:
    """The labels of the rows where `bad` holds: "row 4", "rows 4, 9 and 12 more"."""
    positions = np.flatnonzero(bad)
    rest = f" and {len(positions) - 5:,} more" if len(positions) > 5 else ""
    return f"row{'s' if len(positions) > 1 else ''} {listing(index[positions[:5]])}{rest}"


def refuse_rows(index: pd.Index, bad: np.ndarray, problem: str, remedy: str) -> None:
    """Raise "<problem> in rows ... <remedy>" if `bad` holds anywhere."""
    if bad.any():
        raise DataError(f"{problem} in {name_rows(index, bad)}. {remedy}")


def as_series(values: Any) -> pd.Series:
    """A flat column of any library as a series, with nothing lost."""
    if hasattr(values, "to_arrow"):  # Polars, three of whose types Arrow lacks.
        foreign = str(values.dtype) in ("Object", "Int128", "UInt128")
        values = values.to_list() if foreign else values.to_arrow()
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return from_arrow(values)
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray | dict):
        return pd.Series(values)
    if np.ma.isMaskedArray(values):
        return with_gaps(as_series(values.compressed()), np.ma.getmaskarray(values))
    if not hasattr(values, "__array__"):
        return plain_column(pd.Series(np.fromiter(values, object), dtype=object))
    array = np.asarray(values)
    if array.dtype.name == "bfloat16":
        array = _typed_decimals(array)
    elif array.dtype.kind in "OST":
        return pd.Series(array.astype(object, copy=False), dtype=object, copy=False)
    elif not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder())
    return pd.Series(array, copy=False)


def from_arrow(values: pa.Array | pa.ChunkedArray, declared: bool = False) -> pd.Series:
    """An Arrow column. A dictionary's order counts only if it is ordered or was `declared`."""
    kind = values.type
    if pa.types.is_dictionary(kind):
        whole = values if isinstance(values, pa.Array) else values.combine_chunks()
        labels = plain_column(from_arrow(whole.dictionary))
        codes, levels = pd.factorize(labels, sort=not (kind.ordered or declared))
        codes = np.append(codes, -1)[whole.indices.cast("int64").fill_null(-1).to_numpy()]
        result = pd.Series(pd.Categorical.from_codes(codes, levels, kind.ordered))
        is_text = labels.dtype.kind == "O" and not (kind.ordered or declared)
        return result.astype(labels.dtype) if is_text else result
    if pa.types.is_run_end_encoded(kind):
        return from_arrow(pc.run_end_decode(values))
    if pa.types.is_decimal(kind):
        with suppress(pa.ArrowInvalid):
            # Text gives the nearest float, which a direct cast does not.
            numbers = from_arrow(values.cast("string").cast("float64" if kind.scale else "int64"))
            if not kind.scale or not _is_long(numbers):
                return numbers
    if pa.types.is_integer(kind) and values.null_count:
        return with_gaps(values.drop_null().to_pandas(), np.asarray(values.is_null()))
    return values.to_pandas(date_as_object=False)


def plain_column(values: pd.Series) -> pd.Series:
    """A series in the one type that its values call for.

    That is float64; int64 or bool, nullable if some are missing; dates or durations of NumPy,
    with any zone; a categorical of such values; or labels.
    """
    kind = values.dtype
    if isinstance(kind, pd.ArrowDtype):
        stored = values.array.__arrow_array__()
        if stored.type in (pa.string(), pa.large_string()):
            return values.astype(pd.StringDtype("pyarrow"))
        plain = plain_column(from_arrow(stored))
    elif isinstance(kind, pd.CategoricalDtype):
        labels = pd.Series(kind.categories)
        if (levels := plain_column(labels)) is labels:
            return values
        codes, levels = pd.factorize(levels)
        codes = np.append(codes, -1)[values.array.codes]
        plain = pd.Series(pd.Categorical.from_codes(codes, levels, kind.ordered))
    elif isinstance(kind, pd.SparseDtype):
        gaps = np.asarray(values.isna())
        plain = with_gaps(pd.Series(np.asarray(values.array[~gaps], kind.subtype)), gaps)
    elif kind.kind in "biuf" and not isinstance(kind, np.dtype):
        if kind.kind != "f" and values.hasnans:
            return values if kind.kind == "b" or kind.itemsize == 8 else values.astype("Int64")
        missing = {"na_value": np.nan} if kind.kind == "f" else {}
        plain = plain_column(pd.Series(values.to_numpy(kind.numpy_dtype, **missing), copy=False))
    elif kind.kind == "f" and kind.itemsize < 8:
        plain = pd.Series(_typed_decimals(values.to_numpy()), copy=False)
    elif kind.kind in "iuf":
        wide = np.float64 if kind.kind == "f" else np.int64
        too_long = kind == np.uint64 and values.max() >= 2**63
        return values if kind == wide or too_long else values.astype(wide)
    else:
        try:
            plain = _from_objects(values.to_numpy()) if _may_be_typed(values) else None
        except (ArithmeticError, ValueError):  # Beyond NumPy's range, or bytes that are not text.
            plain = None
        if plain is None:
            return values
    plain.index, plain.name = values.index, values.name
    return plain


def plain_key(value: Any) -> Any:
    """One value as `plain_column` would hold it, to look up among a column's."""
    return as_series([value]).tolist()[0] if pd.api.types.is_scalar(value) else value


def plain_floats(values: Any) -> np.ndarray:
    """An argument such as `times` as float64, to meet a column's values where they are equal."""
    array = np.asarray(values)
    if array.dtype.kind == "f" and array.itemsize < 8:
        return _typed_decimals(array.ravel()).reshape(array.shape)
    return np.asarray(values, dtype=np.float64)


def _from_objects(values: np.ndarray) -> pd.Series | None:
    """Objects that are all numbers, booleans, dates, durations or bytes, as such."""
    gaps = pd.isna(values)
    known = values[~gaps]
    types = set(map(type, known))

    def all_are(*kinds: type) -> bool:
        return all(issubclass(found, kinds) for found in types)

    if not types:
        return pd.Series(np.full(len(values), np.nan))
    if all_are(bool, np.bool_):
        return with_gaps(pd.Series(known.astype(bool)), gaps)
    if all_are(timedelta, np.timedelta64):
        return with_gaps(pd.Series(pd.to_timedelta(known)), gaps)
    if all_are(int, float, Decimal, np.integer, np.floating) and bool not in types:
        return with_gaps(_from_numbers(known, types), gaps)
    if all_are(date, np.datetime64):
        zones = {getattr(value, "tzinfo", None) for value in known}
        if zones == {None}:  # Nanoseconds would not reach 9999-12-31, a common open end.
            return with_gaps(pd.Series(known.astype("datetime64[us]")), gaps)
        if None not in zones and len(set(map(str, zones))) == 1:
            return with_gaps(pd.Series(pd.to_datetime(known)), gaps)
    if all_are(bytes):
        return with_gaps(pd.Series([value.decode() for value in known]), gaps)
    return None


def _from_numbers(known: np.ndarray, types: set[type]) -> pd.Series:
    """Floats, or integers where all are written as such or a float would lose their digits."""
    if types & {np.float16, np.float32}:
        as_typed = [float(str(v)) if isinstance(v, np.floating) else v for v in known]
        known = np.array(as_typed, object)
    if not all(issubclass(found, int | np.integer) for found in types):
        numbers = pd.Series(known.astype(np.float64))
        bare = types <= {int, Decimal} and not any("." in str(value) for value in known)
        exact = not all(issubclass(found, float) for found in types)
        may_be_whole = (bare or (exact and _is_long(numbers))) and np.isfinite(numbers).all()
        if not (may_be_whole and all(value == int(value) for value in known)):
            return numbers
    if types != {int}:
        known = np.array([int(value) for value in known], object)
    return pd.Series(known, dtype=object).infer_objects()


def with_gaps(known: pd.Series, gaps: np.ndarray) -> pd.Series:
    """The `known` values in the rows that are not `gaps`. Integers stay integers."""
    known = known if known.dtype == object else plain_column(known)
    if not gaps.any():
        return known
    array = (known.convert_dtypes() if known.dtype.kind in "biu" else known).array
    array = array.take(np.where(gaps, -1, np.cumsum(~gaps) - 1), allow_fill=True)
    return pd.Series(array, dtype=object if known.dtype == object else None)


def _is_long(numbers: pd.Series) -> bool:
    """Whether a float could not tell one of these from the next integer."""
    return bool(((numbers >= _WHOLE_IN_FLOAT) | (numbers <= -_WHOLE_IN_FLOAT)).any())


def able_to_miss(values: pd.Series) -> pd.Series:
    """A plain column that loses no digits when some rows are masked."""
    return values.convert_dtypes() if values.dtype.kind in "iu" and _is_long(values) else values


def _typed_decimals(narrow: np.ndarray) -> np.ndarray:
    """Each narrow float as the shortest decimal that rounds to it: 0.1, not 0.10000000149."""
    wide = narrow.astype(np.float64)
    for first in range(0, len(wide), _CACHED_ROWS):
        part = wide[first : first + _CACHED_ROWS]
        rows = np.flatnonzero(np.isfinite(part) & (part != 0))
        stored = part[rows]
        # Single precision keeps every decimal of six digits, so fewer need not be tried.
        places = (5 if narrow.itemsize == 4 else 0) - np.floor(np.log10(abs(stored))).astype(int)
        while len(rows):
            up, down = (_POWERS_OF_TEN[np.maximum(p, 0)] for p in (places, -places))
            decimal = np.rint(stored * up / down) * down / up
            part[rows] = decimal
            with np.errstate(over="ignore"):
                left = np.flatnonzero(decimal.astype(narrow.dtype) != stored)
            rows, stored, places = rows[left], stored[left], places[left] + 1
    return wide


def as_numbers(values: pd.Series, name: str) -> np.ndarray:
    """A column as float64, with NaN where it is missing."""
    values = plain_column(values)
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
    values = plain_column(values)
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, levels = values.array.codes, values.array.categories
        occurs = np.zeros(len(levels) + 1, bool)  # The last stands for a missing value.
        occurs[codes.astype(np.intp)] = True
        if occurs[:-1].all():
            return codes.astype(np.int32), levels.tolist()
    if values.dtype == np.int64 and len(values):
        numbers = values.to_numpy()
        least, span = numbers.min(), int(numbers.max()) - int(numbers.min())
        if span < len(numbers):  # A table of the whole range is several times faster than hashing.
            offsets, occurs = numbers - least, np.zeros(span + 1, bool)
            occurs[offsets] = True
            ranks = np.cumsum(occurs, dtype=np.int32) - 1
            return ranks[offsets], (np.flatnonzero(occurs) + least).tolist()
    if values.dtype == object and len(values) >= 10 * _PROBE_ROWS:
        # A long column of text mostly repeats a few objects: each is then read once.
        identities = np.frombuffer(values.to_numpy().tobytes(), dtype=np.intp)
        if len(pd.unique(identities[:_PROBE_ROWS])) <= _PROBE_ROWS // 4:
            objects, distinct = pd.factorize(identities, size_hint=_PROBE_ROWS)
            example = np.empty(len(distinct), dtype=np.intp)
            example[objects] = np.arange(len(objects))
            codes, levels = _sorted_codes(values.iloc[example])
            return codes[objects], levels
    return _sorted_codes(values)


def _sorted_codes(values: pd.Series) -> tuple[np.ndarray, list[Any]]:
    try:
        codes, uniques = pd.factorize(values)
    except TypeError as error:
        raise DataError(f"{values.name!r} must hold one plain value in each row.") from error
    try:
        order = np.asarray(uniques.argsort())
    except TypeError:
        order = np.argsort([str(level) for level in uniques])
    rank = np.full(len(order) + 1, -1, dtype=np.int32)
    rank[order] = np.arange(len(order))
    return rank[codes], uniques.take(order).tolist()


def plain_values(values: pd.Series, name: str) -> Values:
    """A column as a formula sees it. An ordered categorical keeps the labels that no row has."""
    values = plain_column(values)
    kind = values.dtype.kind
    if kind in "bimuf" and isinstance(values.dtype, np.dtype):
        return values.to_numpy()
    if kind == "M" and values.dt.tz is None:
        return _microseconds(values)
    if kind == "M":
        return ZonedTimes.of(*map(_microseconds, (values.dt.tz_localize(None), values)))
    content = pd.api.types.infer_dtype(values) if _may_be_typed(values) else ""
    if content == "integer" or (kind in "iu" and _is_long(values)):
        return values.astype(object).where(values.notna(), np.nan).to_numpy()
    if kind in "biuc":
        return as_numbers(values, name)
    if content == "datetime":  # With several offsets, as summer and winter have.
        if any(time.tzinfo is None for time in values.dropna()):
            raise DataError(f"Only some times in {name!r} have a zone. Give one to all or none.")
        clocks = [t.replace(tzinfo=None) if isinstance(t, datetime) else None for t in values]
        instants = pd.to_datetime(values, utc=True)
        return ZonedTimes.of(*map(_microseconds, (as_series(clocks), instants)))
    ordered = getattr(values.dtype, "ordered", False)
    if ordered:
        codes, levels = values.array.codes, values.array.categories.tolist()
    else:
        codes, levels = as_codes(values)
    categories = pd.Index(levels, dtype=object, tupleize_cols=False)
    return pd.Categorical.from_codes(codes, categories, ordered=ordered, validate=False)


def rows_of(values: Values, rows: np.ndarray) -> Values:
    """Some rows of `plain_values`. Long integers return to int64 once none is missing."""
    values = values[rows]
    return plain_values(as_series(values), "") if values.dtype == object else values


def _may_be_typed(values: pd.Series) -> bool:
    """Whether these are objects other than text. The first rows mostly tell."""
    first = values.to_numpy()[:100] if values.dtype == object else [""]
    return not any(isinstance(value, str) for value in first)


def _microseconds(times: pd.Series) -> np.ndarray:
    """One unit for all dates, or a far one would overflow when it meets a finer unit."""
    times = times if times.dt.tz is None else times.dt.tz_convert(None)
    return times.to_numpy().astype("datetime64[us]", copy=False)
