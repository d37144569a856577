"""Age labels as numeric bounds."""

import math
import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxph._columns.notes import warn
from jaxph._columns.values import as_series, plain_column, refuse_rows
from jaxph._errors import DataError

OLDEST_AGE = 200  # A larger number is a year or a code, such as 999 for "not stated".

_PER_YEAR = {"y": 1.0, "m": 12.0, "w": 365.25 / 7, "d": 365.25}
# Other languages' words, as statistics offices write them. Dutch "tot" may include its end or not.
_IN_ENGLISH = {
    "years": "jahren?|jahr|år|ans?|años?|anos?|ann[io]|jaar|vuotta|lata?|let",
    "and over": "und (?:mehr|älter)|oder älter|(?:et|ou) plus|[yo] m[aá]s|(?:e|ou) mais|e più|"
    "e oltre|og (?:der)?over|eller (?:eldre|äldre|mer|mere)|och äldre|(?:of|en) ouder",
    "under": "unter|moins d[e'\u2019]|menos de|menor(?:es)? de|meno di|jonger dan",
    "to": r"bis|(?<= )[aà](?= \d)",
    "from": r"^de(?= \d)",
}
_FOREIGN = {
    english: re.compile(rf"(?<![^\W\d])(?:{words})(?![^\W\d])")
    for english, words in _IN_ENGLISH.items()
}
_OPEN_CLASS = "Y_OPEN"
_UNIT = re.compile(r"(?<![a-z])(years?|yrs?|y|months?|mos?|weeks?|wks?|days?)(?![a-z])")
_FILLER = re.compile(r"(?<![a-z])(?:of age|aged|ages?|old|from)(?![a-z]):?")
# Unicode's hyphens, dashes and minus sign, and its "at least" and "at most".
_SYMBOLS = str.maketrans(
    dict.fromkeys([*range(0x2010, 0x2016), 0x2212], "-")
    | {0x2265: ">=", 0x2264: "<=", ord("&"): " and ", ord("_"): " "}
)

_NUMBER = r"([0-9]{1,3}(?:\.[0-9]+)?)"
_UNDER = r"(?:<|under|less than|younger than|below|lt)"
_SINGLE = re.compile(_NUMBER)
_RANGE = re.compile(rf"{_NUMBER} ?(?:--?|to|through|thru| ) ?{_NUMBER}")
_HALF_OPEN = re.compile(rf"{_NUMBER} ?(?:-|to|and) ?{_UNDER} ?{_NUMBER}")
_BRACKETS = re.compile(rf"\[ ?{_NUMBER} ?, ?(?:{_NUMBER}|inf) ?\)")
_BELOW = re.compile(rf"{_UNDER} ?{_NUMBER}")
_UP_TO = re.compile(rf"(?:<=|le) ?{_NUMBER}|{_NUMBER} (?:and|or) (?:under|younger|less|below)")
_OPEN = re.compile(
    rf"(?:>=|ge) ?{_NUMBER}|{_NUMBER} ?(?:\+|plus|over|(?:and|or) (?:over|older|above|more|up))"
)

LABEL_STYLES = "'5-9', '< 1', '85+' or a single age"


def age_bounds(labels: Iterable[Any]) -> pd.DataFrame:
    """The bounds in years of age labels.

    Args:
        labels: Completed years, so "5-9" is [5, 10) and 40 is [40, 41). Anything else raises
            `DataError`, as does "over 85", which some offices start at 85 and others at 86.
            Eurostat's "Y_OPEN" starts where the other labels end.

    Returns:
        A frame of `age_start` and the exclusive `age_end`. A series keeps its index.

    Example:
        >>> jp.age_bounds(["< 1", "5-9", "85+"]).age_end.tolist()
        [1.0, 10.0, inf]
    """
    values = _as_series(labels)
    try:
        codes, distinct = pd.factorize(values)
    except (TypeError, NotImplementedError) as error:
        raise DataError(f"Each age label must be text or a number: {LABEL_STYLES}.") from error
    unknown = (math.nan, math.nan)
    # The extra row is where the code of a missing label, -1, lands.
    bounds = np.array([*(parse_age_label(label) or unknown for label in distinct), unknown])
    _place_open_class(list(distinct), bounds)
    bounds = bounds[codes]
    bad = np.isnan(bounds[:, 0])
    if values.dtype == object:  # True and 1 share a code.
        bad |= np.array([not _is_text_or_number(label) for label in values], dtype=bool)
    if bad.any():
        holder = "The labels have" if values.name is None else f"{values.name!r} has"
        problem = f"{holder} values that are not ages, such as {values[bad].tolist()[0]!r},"
        remedy = f"Write ages as {LABEL_STYLES}, and leave out totals and unknown ages."
        refuse_rows(values.index, bad, problem, remedy)
    return pd.DataFrame(bounds, columns=["age_start", "age_end"], index=values.index)


def _place_open_class(labels: list[Any], bounds: np.ndarray) -> None:
    """Eurostat's open class is whatever lies above a table's other ages."""
    places = [
        i for i, label in enumerate(labels) if isinstance(label, str) and label == _OPEN_CLASS
    ]
    if places and len(ends := bounds[np.isfinite(bounds[:, 1]), 1]):
        bounds[places] = ends.max(), math.inf
        warn(
            f"{_OPEN_CLASS!r} is taken as {band_label(ends.max(), math.inf)}, above the other "
            "ages. That is wrong for any country or year whose other ages stop earlier or later."
        )


def parse_age_label(label: object) -> tuple[float, float] | None:
    """The start and exclusive end of one label in years, or None if it is not an age."""
    if isinstance(label, str):
        bounds = _from_text(label)
    elif isinstance(label, pd.Interval):
        bounds = _from_interval(label)
    elif isinstance(label, Real) and _is_text_or_number(label):
        age: Any = label
        bounds = _completed(float(age), float(age)) if 0 <= age <= OLDEST_AGE else None
    else:
        bounds = None
    if bounds is None:
        return None
    start, end = bounds
    plausible = 0 <= start < end and start <= OLDEST_AGE
    return bounds if plausible and (end <= OLDEST_AGE + 1 or end == math.inf) else None


def band_label(start: float, end: float) -> str:
    """A band as people write it: "5-9", "40", "85+"."""
    if end == math.inf:
        return f"{start:g}+"
    if start % 1 or end % 1:
        return f"[{start:g}, {end:g})"
    return f"{start:g}" if end == start + 1 else f"{start:g}-{end - 1:g}"


def _as_series(labels: Any) -> pd.Series:
    if isinstance(labels, str | Real | pd.Interval):
        labels = [labels]
    flat = isinstance(labels, Iterable) and getattr(labels, "ndim", 1) == 1
    if not flat or isinstance(labels, Mapping | bytes) or hasattr(labels, "columns"):
        raise DataError(f"Give age labels as a list or one column, not {type(labels).__name__}.")
    return plain_column(as_series(labels))


def _is_text_or_number(label: object) -> bool:
    usable = isinstance(label, str | Real | pd.Interval)
    return usable and not isinstance(label, bool | np.timedelta64)


def _completed(first: float, last: float) -> tuple[float, float] | None:
    """The band from one completed age through another. Fractions leave its end unknown."""
    return (first, last + 1) if first % 1 == 0 and last % 1 == 0 else None


def _from_interval(band: pd.Interval) -> tuple[float, float] | None:
    # (0, 5] means 1-5 on completed ages and 0-4 on exact ones, so only [0, 5) is taken.
    if band.closed == "left" and _is_text_or_number(band.left):
        return float(band.left), float(band.right)
    return None


def _from_text(label: str) -> tuple[float, float] | None:
    text = label.casefold().translate(_SYMBOLS).strip()
    text = re.sub(r"^\[([^,]*)\]$|^\(([^,]*)\)$", r"\1\2", text)
    text = re.sub(r"^y(\d+)t(\d+)$", r"\1-\2", text)  # SDMX's code.
    for english, words in _FOREIGN.items():
        text = words.sub(f" {english} ", text)
    text = _FILLER.sub(" ", text)
    units = {unit[0] for unit in _UNIT.findall(text)} or {"y"}
    bounds = _from_bare_text(" ".join(_UNIT.sub(" ", text).split()))
    if bounds is None or len(units) > 1:
        return None
    per_year = _PER_YEAR[units.pop()]
    return bounds[0] / per_year, bounds[1] / per_year


def _from_bare_text(text: str) -> tuple[float, float] | None:
    if _SINGLE.fullmatch(text):
        return _completed(float(text), float(text))
    if found := _RANGE.fullmatch(text):
        return _completed(float(found[1]), float(found[2]))
    if found := _OPEN.fullmatch(text):
        return float(found[1] or found[2]), math.inf
    if found := _BELOW.fullmatch(text):
        return 0.0, float(found[1])
    if found := _UP_TO.fullmatch(text):
        return _completed(0.0, float(found[1] or found[2]))
    if found := _HALF_OPEN.fullmatch(text) or _BRACKETS.fullmatch(text):
        return float(found[1]), float(found[2] or "inf")
    return None
