"""Columns of text as dates, with the day or the month first."""

import re
from contextlib import suppress
from datetime import UTC, datetime, time

import numpy as np
import pyarrow as pa

_MONTH_NAMES = "january february march april may june july august september october november"
_MONTHS = {
    spelling: number
    for number, name in enumerate([*_MONTH_NAMES.split(), "december"], 1)
    for spelling in (name, name[:3], name[:4])
}
_CLOCK = r"(?:[t ]+(?P<clock>\d\d?:\d\d[\d:.]*) ?(?P<half>[ap]m)? ?(?P<zone>z|utc|[-+][\d:]+)?)?"
_YEAR, _MONTH, _DAY = r"(?P<year>\d{4})", r"(?P<month>\d\d?)", r"(?P<day>\d\d?)"
_NAME = r"(?P<month>[a-z]{3,9})\.?"
_UNMISTAKABLE = [
    f"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}",
    f"{_DAY}[-/. ]*{_NAME}[-/, ]*{_YEAR}",
    f"{_NAME} {_DAY},? {_YEAR}",
]
_FORMS = {
    order: [re.compile(form + _CLOCK, re.ASCII) for form in [*_UNMISTAKABLE, numeric]]
    for order, numeric in {
        "dmy": f"{_DAY}[-/.] ?{_MONTH}[-/.] ?{_YEAR}",
        "mdy": f"{_MONTH}[-/.] ?{_DAY}[-/.] ?{_YEAR}",
    }.items()
}
# Looser than the forms above, to recognise a column that was meant to hold dates.
ANY_DATE = r"^(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?[-/ ]?[A-Za-z]{3}[-/ ]?\d{2,4})($|[T ])"


def date_readings(text: pa.Array) -> dict[str, np.ndarray]:
    """The dates under each order that fits every cell. Times with a zone become UTC."""
    first = text.drop_null()[0].as_py()
    orders = [order for order in _FORMS if parse_date(first, order)]
    if not orders:
        return {}
    with suppress(pa.ArrowInvalid):
        return dict.fromkeys(_FORMS, np.array(text.cast(pa.timestamp("us"))))
    cells, readings = text.to_pylist(), {}
    for order in orders:
        dates = [parse_date(cell, order) if cell else None for cell in cells]
        if dates.count(None) == text.null_count:
            readings[order] = np.array(dates, dtype="datetime64[us]")
    return readings


def parse_date(cell: str, order: str) -> datetime | None:
    """One date, with any time of day, or None if the cell is not a real date."""
    for form in _FORMS[order]:
        if found := form.fullmatch(cell.lower()):
            with suppress(ValueError, OverflowError):
                month = _MONTHS.get(found["month"]) or int(found["month"])
                day = datetime(int(found["year"]), month, int(found["day"]))
                moment = datetime.combine(day, _time_of_day(found))
                return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    return None


def _time_of_day(found: re.Match[str]) -> time:
    if not found["clock"]:
        return time()
    hour, _, rest = found["clock"].partition(":")
    hours = int(hour) % 12 + 12 * (found["half"] == "pm") if found["half"] else int(hour)
    zone = "Z" if found["zone"] in ("z", "utc") else found["zone"] or ""
    return time.fromisoformat(f"{hours:02}:{rest}{zone}")
