"""How numbers, dates, missing values and totals are written in cells."""

import re
from contextlib import suppress
from datetime import UTC, datetime, time

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# Space of every kind, and the NULs and byte-order marks that exports leave behind.
PADDING = " \t\n\r\v\f\0\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"

# Missing in any column, in exactly this case: "Nan" is a province and "Na" is sodium.
ALWAYS_MISSING = frozenset(
    {"NA", "N/A", "n/a", "NaN", "nan", "NaT", "NULL", "null", "<NA>", "\\N", "."}
    | {"#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"}
)
# The rest are missing only among numbers, dates or booleans, in any case.
SUPPRESSED = frozenset(
    {"suppressed", "confidential", "x", "(x)", "[c]", "np", "n.p."}
    | {sign * count for sign in "*^~#†‡§¶" for count in (1, 2, 3)}
)
PERHAPS_ZERO = frozenset({"-", "--", "\u2013", "\u2014", "none"})
MISSING_AMONG_VALUES = frozenset(
    {spelling.lower() for spelling in ALWAYS_MISSING}
    | {"n.a.", "n.a", "-nan", "..", "...", "\u2026", ":", "?", "[x]", "[z]", "[u]"}
    | {"missing", "unknown", "unreliable", "not applicable", "not available", "not stated"}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}
    | SUPPRESSED
    | PERHAPS_ZERO
)

TOTALS = frozenset(
    {"total", "totals", "grand total", "subtotal", "sum", "insgesamt", "totaal"}
    | {"all ages", "all causes", "both sexes"}
)

_FIGURE = re.compile(r"[-+\u2212]?[.,]?\d[\d.,' \xa0\u202f]*([eE][-+]?\d+)?|\d+([-/])\d+\2\d+")

_MONTH_NAMES = "january february march april may june july august september october november"
_MONTHS = {
    spelling: number
    for number, name in enumerate([*_MONTH_NAMES.split(), "december"], 1)
    for spelling in (name, name[:3], name[:4])
}
_CLOCK = r"(?:[t :]+(?P<clock>\d\d?:\d\d[\d:.]*) ?(?P<half>[ap]m)? ?(?P<zone>z|utc|[-+][\d:]+)?)?"
_YEAR, _MONTH, _DAY = r"(?P<year>\d{4})", r"(?P<month>\d\d?)", r"(?P<day>\d\d?)"
_NAME = r"(?P<month>[a-z]{3,9})\.?"
_UNMISTAKABLE = [
    f"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}",
    f"{_DAY}[-/. ]*{_NAME}[-/, ]*{_YEAR}",
    f"{_NAME} {_DAY},? {_YEAR}",
]
_DATES = {
    order: [re.compile(form + _CLOCK, re.ASCII) for form in [*_UNMISTAKABLE, numeric]]
    for order, numeric in {
        "dmy": f"{_DAY}[-/.] ?{_MONTH}[-/.] ?{_YEAR}",
        "mdy": f"{_MONTH}[-/.] ?{_DAY}[-/.] ?{_YEAR}",
    }.items()
}
# Looser than the forms above, to recognise a column that was meant to hold dates.
ANY_DATE = r"^(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?[-/ ]?[A-Za-z]{3}[-/ ]?\d{2,4})($|[T :])"

_SPACES = " '\xa0\u2009\u202f\u2019"
_THOUSANDS = {".": ",", ",": "."}
_PROBE = 200


def trimmed(cell: str) -> str:
    return cell.strip(PADDING)


def is_figure(cell: str) -> bool:
    """Whether a cell looks like a number or a date, under any convention."""
    return bool(_FIGURE.fullmatch(trimmed(cell)))


def is_mark(cell: str) -> bool:
    """Whether a cell stands for a missing number, and is unlikely to be a column's name."""
    sign = cell in MISSING_AMONG_VALUES and cell != "#" and not any(map(str.isalpha, cell))
    return sign or cell in ALWAYS_MISSING or cell.lower() == "suppressed"


def filled(cells: list[str]) -> list[str]:
    """The cells of a row that hold something, trimmed."""
    return [text for cell in cells if (text := trimmed(cell))]


def is_wordy(cells: list[str]) -> bool:
    """Whether a row has no numbers or dates."""
    return not any(map(is_figure, cells))


def flags(mask: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """An Arrow mask in NumPy, false where it is null."""
    return np.array(mask.fill_null(False), dtype=bool)


def byte_at(text: pa.Array | pa.ChunkedArray, place: int) -> np.ndarray:
    """Each cell's byte at `place`, or 0 if it is too short: a sieve before Arrow's slower tests."""
    parts = [np.zeros(0, np.uint8)]
    for chunk in getattr(text, "chunks", [text]):
        _, offsets, data = chunk.buffers()
        bounds = np.frombuffer(offsets, np.int32, len(chunk) + 1, 4 * chunk.offset)
        if len(rest := np.frombuffer(data or b"", np.uint8)[place:]):
            parts.append(rest.take(bounds[:-1], mode="clip") * (np.diff(bounds) > place))
        else:
            parts.append(np.zeros(len(chunk), np.uint8))
    return np.concatenate(parts)


def date_readings(text: pa.Array) -> dict[str, np.ndarray]:
    """The dates under each order that fits every cell. Times with a zone become UTC."""
    first = text.drop_null()[0].as_py()
    orders = [order for order in _DATES if parse_date(first, order)]
    if not orders:
        return {}
    with suppress(pa.ArrowInvalid):
        return dict.fromkeys(_DATES, np.array(text.cast(pa.timestamp("us"))))
    cells, readings = text.to_pylist(), {}
    for order in orders:
        dates = [parse_date(cell, order) if cell else None for cell in cells]
        if dates.count(None) == text.null_count:
            readings[order] = np.array(dates, dtype="datetime64[us]")
    return readings


def parse_date(cell: str, order: str) -> datetime | None:
    """One date, with any time of day, or None if the cell is not a real date."""
    for form in _DATES[order]:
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


def _number_pattern(decimal: str, thousands: str) -> str:
    groups = [
        rf"[1-9]\d{{0,2}}([{thousands}]\d{{3}})+",
        rf"[1-9]\d{{0,2}}([{_SPACES}]\d{{3}})+",
        r"[1-9]\d?(,\d\d)+,\d{3}" if thousands == "," else r"\d+",  # Lakhs and crores.
    ]
    digits = rf"(\d+|{'|'.join(groups)})([{decimal}]\d*)?|[{decimal}]\d+"
    return rf"^[-+\x{{2212}}]?(({digits})([eE][-+]?\d+)?|(?i:inf|infinity))$"


_NUMBERS = {mark: _number_pattern(mark, thousands) for mark, thousands in _THOUSANDS.items()}


ANY_NUMBER = "|".join(_NUMBERS.values())


def plain_numbers(text: pa.ChunkedArray) -> np.ndarray | None:
    """The numbers in a column that needs no cleaning at all, else None."""
    with suppress(pa.ArrowInvalid):
        numbers = _cast(text, pa.int64())
        buffers = (chunk.buffers()[2] or b"" for chunk in text.chunks)
        # Arrow takes 0x1F for an integer.
        if all(np.frombuffer(buffer, np.uint8).max(initial=0) <= ord("9") for buffer in buffers):
            return np.require(numbers.to_numpy(), requirements="W")
    with suppress(pa.ArrowInvalid):
        numbers = _cast(text, pa.float64())
        if not pc.any(pc.is_nan(numbers)).as_py():
            return np.require(numbers.to_numpy(), requirements="W")
    return None


def _cast(text: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
    text.slice(0, _PROBE).cast(kind)  # A cast is slow to fail on a long column.
    return text.cast(kind)


def number_readings(text: pa.Array, plain: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """The numbers under each decimal mark that fits every cell. `plain` saves repeating work."""
    parts = (text.slice(0, _PROBE), text)
    points = (pc.any(pc.match_substring(part, ".")).as_py() for part in parts)
    if plain is not None and (plain.dtype.kind == "i" or not any(points)):
        return dict.fromkeys(_NUMBERS, plain)
    readings = {}
    for decimal, pattern in _NUMBERS.items():
        matches = (pc.match_substring_regex(part, pattern) for part in parts)
        if decimal == "." and plain is not None:
            readings[decimal] = plain
        elif all(pc.all(match, min_count=0).as_py() for match in matches):
            bare = pc.replace_substring_regex(text, f"[{_THOUSANDS[decimal]}{_SPACES}]", "")
            bare = pc.replace_substring(pc.replace_substring(bare, ",", "."), "\u2212", "-")
            readings[decimal] = np.array(bare.cast(pa.float64()))
    return readings


def code_among(text: pa.Array, numbers: np.ndarray) -> str | None:
    """A cell that would lose something as a number: a leading zero, or some of its digits."""
    padded = byte_at(text, 0) == ord("0")
    if padded.any():
        second = byte_at(text, 1)
        padded &= (second >= ord("0")) & (second <= ord("9"))
    bounded = numbers.min(initial=0) > -(2**53) and numbers.max(initial=0) < 2**53
    huge = np.False_ if bounded else (numbers >= 2**53) | (numbers <= -(2**53))
    for suspects, pattern in [(padded, r"^0\d"), (huge, r"^-?\d+$")]:
        if suspects.any():
            cells = text.filter(pa.array(suspects))
            if len(codes := cells.filter(pc.match_substring_regex(cells, pattern))):
                return codes[0].as_py()
    return None


def narrowed(numbers: np.ndarray) -> np.ndarray:
    """Whole numbers as integers, so that a year labels a level as 1990 however it was written."""
    if numbers.dtype.kind == "i":
        return numbers
    for part in (numbers[:_PROBE], numbers):
        if not ((np.abs(part) < 2**53) & (part == np.rint(part))).all():
            return numbers
    return numbers.astype(np.int64)
