"""Strata as an age band and ordinary labels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from jaxph._columns.frames import as_numbers, column, group_codes, refuse_rows
from jaxph._columns.values import able_to_miss
from jaxph._errors import DataError, listing
from jaxph._populations.ages import LABEL_STYLES, age_bounds, band_label, parse_age_label

BOUNDS = ["age_start", "age_end"]
AgeRange = str | tuple[float | None, float | None]

_AGE_NAME = re.compile(r"(?<![a-z])age(?!n)", re.IGNORECASE)
_TOTAL = re.compile(r"\s*(total|all)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Strata:
    """Rows of `values`, split into `labels` and, if a column holds ages, `bands` (start, end)."""

    values: pd.DataFrame
    labels: pd.DataFrame
    bands: np.ndarray | None

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: np.ndarray) -> "Strata":
        bands = None if self.bands is None else self.bands[rows]
        return Strata(self.values.iloc[rows], self.labels.iloc[rows], bands)

    def identities(self) -> pd.DataFrame:
        """What makes two strata the same, however their ages are spelt."""
        if self.bands is None:
            return self.labels
        return self.labels.assign(age_start=self.bands[:, 0], age_end=self.bands[:, 1])

    def name(self, row: int) -> str:
        ages = [] if self.bands is None else [f"age {band_label(*self.bands[row])}"]
        return " and ".join(ages + ([name_key(self.labels, row)] if self.labels.shape[1] else []))


def name_key(keys: pd.DataFrame, row: int) -> str:
    """One row of keys as text: "sex='male' year=1990"."""
    return " ".join(f"{name}={keys[name].iloc[[row]].tolist()[0]!r}" for name in keys)


def locate(wanted: pd.DataFrame, among: pd.DataFrame) -> np.ndarray:
    """The position in `among`, whose rows are distinct, of each row of `wanted`; else -1."""
    if not among.shape[1]:
        return np.zeros(len(wanted), dtype=np.intp)
    known, keys = (
        zip(*(column(frame, name).tolist() for name in among), strict=True)
        for frame in (among, wanted)
    )
    positions = {key: row for row, key in enumerate(known)}
    return np.array([positions.get(key, -1) for key in keys], dtype=np.intp)


def strata_columns(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The named columns. `age_start` brings `age_end` along, infinite where it is empty."""
    columns = {name: able_to_miss(column(frame, name)) for name in names}
    if "age_start" in columns and "age_end" in frame.columns:
        end = as_numbers(column(frame, "age_end"), "age_end")
        columns["age_end"] = np.where(np.isnan(end), np.inf, end)
    return pd.DataFrame(columns, index=frame.index, copy=False)


def split_strata(values: pd.DataFrame, need_ages: bool = False) -> Strata:
    """Find the ages among the columns of `values`, which holds nothing missing."""
    if set(BOUNDS) <= set(values):
        return Strata(values, values.drop(columns=BOUNDS), _bands_from_bounds(values))
    name = _age_column(values, need_ages)
    if name is None:
        return Strata(values, values, None)
    return Strata(values, values.drop(columns=name), age_bounds(values[name]).to_numpy())


def is_named_age(name: object) -> bool:
    return bool(_AGE_NAME.search(str(name)))


def _bands_from_bounds(values: pd.DataFrame) -> np.ndarray:
    start, end = (as_numbers(values[name], name) for name in BOUNDS)
    remedy = "The end is exclusive: ages 5-9 run from 5 to 10. Leave it empty for an open band."
    refuse_rows(values.index, ~(start < end), "'age_end' is not above 'age_start'", remedy)
    return np.column_stack([start, end])


def _age_column(values: pd.DataFrame, needed: bool) -> str | None:
    distinct = {name: values[name].drop_duplicates().tolist() for name in values}
    readable = [name for name in values if all(map(parse_age_label, distinct[name]))]
    if named := [name for name in values if is_named_age(name)]:
        name = next((name for name in named if name in readable), named[0])
        # A row of totals would count everyone twice, so it must meet the parser's error.
        has_total = any(_TOTAL.match(str(label)) for label in distinct[name])
        return name if needed or has_total or name in readable else None
    # Bare numbers may be codes for anything, so they pass for ages only when ages are needed.
    banded = [name for name in readable if not all(str(v).isdigit() for v in distinct[name])]
    banded = [name for name in banded if values[name].dtype.kind not in "iuf"]
    if len(banded) == 1 or not needed:
        return banded[0] if len(banded) == 1 else None
    candidates = readable or list(values)
    if len(candidates) > 1:
        raise DataError(
            f"Cannot tell which of {listing(map(repr, values))} holds the ages. Call it 'age' and "
            f"write ages as {LABEL_STYLES}, or give the columns 'age_start' and 'age_end'."
        )
    return candidates[0]


def age_range(ages: AgeRange | None) -> tuple[float, float]:
    """The start and exclusive end of a range given as a label or a pair."""
    bounds = parse_age_label(ages) if isinstance(ages, str) else None
    if ages is None:
        bounds = 0.0, np.inf
    elif isinstance(ages, tuple | list) and len(ages) == 2:
        start, end = ages[0] or 0.0, np.inf if ages[1] is None else ages[1]
        if all(isinstance(age, Real) for age in (start, end)) and start < end:
            bounds = float(start), float(end)
    if bounds is None:
        raise DataError(
            f"ages must be a label such as '65+' or '15-64', or a start and an exclusive end "
            f"such as (15, 65), not {ages!r}."
        )
    return bounds


def within_ages(strata: Strata, ages: AgeRange | None) -> np.ndarray:
    """Which strata lie in a range of ages. The range may not cut through one."""
    if ages is None or strata.bands is None:
        return np.ones(len(strata), dtype=bool)
    first, last = age_range(ages)
    start, end = strata.bands.T
    inside = (start >= first) & (end <= last)
    if (cut := ~inside & (end > first) & (start < last)).any():
        raise DataError(
            f"ages={ages!r} cuts through the band {band_label(*strata.bands[cut.argmax()])}. "
            "Start and end the range where the data's bands do."
        )
    if not inside.any():
        span = band_label(start.min(), end.max())
        raise DataError(f"No row lies in ages={ages!r}. The data cover ages {span}.")
    return inside


def refuse_overlaps(strata: Strata, holder: str) -> None:
    """Refuse strata that repeat, or age bands that share an age."""
    label, _ = group_codes(strata.labels, list(strata.labels))
    bands = np.tile([0.0, 1.0], (len(strata), 1)) if strata.bands is None else strata.bands
    order = np.lexsort((bands[:, 0], label))
    before, after = order[:-1], order[1:]
    clash = (label[before] == label[after]) & (bands[after, 0] < bands[before, 1])
    if not clash.any():
        return
    one, other = strata.name(before[clash.argmax()]), strata.name(after[clash.argmax()])
    if one == other:
        raise DataError(
            f"{holder} has {one} more than once. Keep one row for each stratum, or add the "
            "column that tells them apart to strata."
        )
    raise DataError(
        f"{holder} has overlapping bands: {one}; {other}. Leave out subtotals, and merge bands "
        "so that every group has the same ones."
    )
