"""Columns of text as numbers, with a decimal point or a decimal comma."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxph._files.grid import byte_at

_SPACES = " '\xa0\u2009\u202f\u2019"
_PROBE = 200


def _pattern(decimal: str, thousands: str) -> str:
    groups = [
        rf"[1-9]\d{{0,2}}([{thousands}]\d{{3}})+",
        rf"[1-9]\d{{0,2}}([{_SPACES}]\d{{3}})+",
        r"[1-9]\d?(,\d\d)+,\d{3}" if thousands == "," else r"\d+",  # Lakhs and crores.
    ]
    digits = rf"(\d+|{'|'.join(groups)})([{decimal}]\d*)?|[{decimal}]\d+"
    return rf"^[-+\x{{2212}}]?(({digits})([eE][-+]?\d+)?|(?i:inf|infinity))$"


_THOUSANDS = {".": ",", ",": "."}
_PATTERNS = {decimal: _pattern(decimal, thousands) for decimal, thousands in _THOUSANDS.items()}
ANY_NUMBER = "|".join(_PATTERNS.values())


def plain_numbers(text: pa.ChunkedArray) -> np.ndarray | None:
    """The numbers in a column that needs no cleaning at all, else None."""
    with suppress(pa.ArrowInvalid):
        numbers = _cast(text, pa.int64())
        buffers = (chunk.buffers()[2] or b"" for chunk in text.chunks)
        # Arrow takes 0x1F for an integer.
        if all(np.frombuffer(buffer, np.uint8).max(initial=0) <= ord("9") for buffer in buffers):
            return _writable(numbers)
    with suppress(pa.ArrowInvalid):
        numbers = _cast(text, pa.float64())
        if not pc.any(pc.is_nan(numbers)).as_py():
            return _writable(numbers)
    return None


def _cast(text: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
    text.slice(0, _PROBE).cast(kind)  # A cast is slow to fail on a long column.
    return text.cast(kind)


def _writable(numbers: pa.ChunkedArray) -> np.ndarray:
    return np.require(numbers.to_numpy(), requirements="W")


def number_readings(text: pa.Array, plain: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """The numbers under each decimal mark that fits every cell. `plain` saves repeating work."""
    if plain is not None and (plain.dtype.kind == "i" or not _has_point(text)):
        return dict.fromkeys(_PATTERNS, plain)
    readings = {}
    for decimal, pattern in _PATTERNS.items():
        if decimal == "." and plain is not None:
            readings[decimal] = plain
        elif all(_all_match(part, pattern) for part in (text.slice(0, _PROBE), text)):
            bare = pc.replace_substring_regex(text, f"[{_THOUSANDS[decimal]}{_SPACES}]", "")
            bare = pc.replace_substring(pc.replace_substring(bare, ",", "."), "\u2212", "-")
            readings[decimal] = np.array(bare.cast(pa.float64()))
    return readings


def _has_point(text: pa.Array) -> bool:
    parts = (text.slice(0, _PROBE), text)
    return any(pc.any(pc.match_substring(part, ".")).as_py() for part in parts)


def _all_match(text: pa.Array, pattern: str) -> bool:
    return pc.all(pc.match_substring_regex(text, pattern), min_count=0).as_py()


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
