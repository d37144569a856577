"""A table's cells as text, with enough digits to publish."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

_SIGNIFICANT = 4
_DIGITS_OF_A_WIDTH = 2
_MOST_SIGNIFICANT = 10
_MOST_EXACT_DECIMALS = 4
# A column's numbers share their decimals unless that gives one of them more than this to spare.
_MOST_SPARE_DIGITS = 2
_FIXED_POINT = (1e-5, 1e12)


def cells(table: pd.DataFrame) -> list[list[str]]:
    """Each column as text.

    A number has at least four significant digits. An estimate and its limits have enough more
    to show two digits of the interval's width, so 1.00042 (1.00021, 1.00063) is not three 1s.
    """
    columns = [values for _, values in table.items()]
    patterns: dict[int, list[str]] = {}
    for places in intervals(columns):
        numbers = np.stack([_numbers(columns[j]) for j in places])
        with np.errstate(all="ignore"):
            joint = _patterns(numbers.ravel(), np.tile(numbers[-1] - numbers[-2], len(places)))
        patterns |= {j: joint[i * len(table) : (i + 1) * len(table)] for i, j in enumerate(places)}
    return [_column(values, patterns.get(j)) for j, values in enumerate(columns)]


def is_numeric(values: pd.Series) -> bool:
    """Whether a column is aligned on the right."""
    return values.dtype.kind in "iuf"


def intervals(columns: list[pd.Series]) -> Iterator[list[int]]:
    """For each interval, the positions of its estimate, if it has one, and of its limits."""
    places = {str(values.name): j for j, values in enumerate(columns) if values.dtype.kind == "f"}
    for name, lower in places.items():
        prefix = name.removesuffix("lower")
        if prefix != name and (upper := places.get(f"{prefix}upper")) is not None:
            estimate = places.get(prefix.rstrip("_") or "estimate", lower - 1)
            yield [estimate, lower, upper] if estimate in places.values() else [lower, upper]


def _numbers(values: pd.Series) -> np.ndarray:
    return values.to_numpy(dtype=np.float64, na_value=np.nan) + 0.0  # The sum has no -0.


def _column(values: pd.Series, patterns: list[str] | None) -> list[str]:
    if values.dtype.kind != "f":
        return ["" if pd.isna(v) else _label(v) for v in values]
    numbers = _numbers(values)
    if values.name in ("p_value", "homogeneity_p"):
        return ["" if p != p else "<0.0001" if p < 1e-4 else f"{p:.4f}" for p in numbers]
    pairs = zip(numbers.tolist(), patterns or _patterns(numbers, None), strict=True)
    return ["" if number != number else format(number, pattern) for number, pattern in pairs]


def _label(value: object) -> str:
    return str(value).removesuffix(" 00:00:00") if isinstance(value, pd.Timestamp) else str(value)


def _patterns(numbers: np.ndarray, widths: np.ndarray | None) -> list[str]:
    sized = np.isfinite(numbers) & (numbers != 0)
    sizes = np.abs(np.where(sized, numbers, 1))
    fixed = (sizes >= _FIXED_POINT[0]) & (sizes < _FIXED_POINT[1])
    if fixed.all():
        for places in range(_MOST_EXACT_DECIMALS + 1):
            if (np.round(sizes, places) == sizes).all():  # Counts, breaks and times, as given.
                return [f".{places}f"] * len(numbers)
    magnitudes = np.floor(np.log10(sizes)).astype(int)
    digits = np.full(len(numbers), _SIGNIFICANT)
    if widths is not None:
        known = np.isfinite(widths) & (widths > sizes * 10.0**-_MOST_SIGNIFICANT)
        gaps = magnitudes - np.floor(np.log10(np.where(known, widths, sizes))).astype(int)
        digits = np.clip(gaps + _DIGITS_OF_A_WIDTH, _SIGNIFICANT, _MOST_SIGNIFICANT)
    decimals = np.maximum(digits - 1 - magnitudes, 1)
    if fixed.all() and np.ptp(decimals[sized]) <= _MOST_SPARE_DIGITS:
        return [f".{decimals[sized].max()}f"] * len(numbers)
    decimals[~sized] = 0
    return [
        f".{places}f" if plain else f".{count - 1}e"
        for plain, places, count in zip(fixed, decimals, digits, strict=True)
    ]
