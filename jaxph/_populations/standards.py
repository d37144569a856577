"""Standard populations and rates, matched to the strata of the data, ages by their bounds."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

from jaxph._columns.frames import as_frame, as_numbers, column, group_codes, refuse_rows
from jaxph._columns.notes import warn
from jaxph._errors import DataError, listing, suggestion
from jaxph._populations.ages import band_label
from jaxph._populations.strata import (
    BOUNDS,
    AgeRange,
    Strata,
    age_range,
    is_named_age,
    locate,
    refuse_overlaps,
    split_strata,
    strata_columns,
    within_ages,
)

# The columns of events and exposure that may stand in for rate and weight.
Counts = tuple[str, str] | None
# For the rows of the data and of the standard, its first row in their common stratum, or -1.
_Pairs = tuple[np.ndarray, np.ndarray]
_BAND_ADVICE = (
    "Each band must hold whole bands of the other side or lie within one. A bare number is a "
    "single age, so write wider bands as '5-9' or '85+', or give 'age_start' and 'age_end'."
)


@dataclass(frozen=True)
class Match:
    """The strata that data and standard have in common, each as coarse as the coarser side."""

    common: np.ndarray  # For each stratum of the data, the common stratum that holds it.
    weight: np.ndarray | None  # By common stratum, summing to one.
    rate: np.ndarray | None
    notes: list[str]

    def crude_rate(self) -> float | None:
        """The standard's own rate over the strata in use, if it has both weights and rates."""
        if self.weight is None or self.rate is None:
            return None
        weighted = self.weight > 0
        return float(self.weight[weighted] @ self.rate[weighted])


def standard_weights(
    standard: Any, cells: pd.DataFrame, *, ages: AgeRange | None = None
) -> np.ndarray:
    """A weight for each row of `cells`, the distinct strata. The weights sum to one.

    `standard` is a built-in name, or a table with the columns of `cells` and `weight`. A finer
    standard is merged. One that spans more ages than the cells is cut to them, with a warning
    unless `ages` asks for that range. Cells outside `ages` get weight zero.
    """
    values = strata_columns(cells, list(cells))
    missing = values.isna().any(axis=1).to_numpy()
    refuse_rows(values.index, missing, "A stratum is missing", "Leave these rows out.")
    strata = split_strata(values, need_ages=ages is not None)
    inside = within_ages(strata, ages)
    strata = strata.take(inside)
    refuse_overlaps(strata, "The data")
    match = match_standard(standard, strata, "weight", ages=ages)
    assert match.weight is not None
    if (shared := np.bincount(match.common)[match.common] > 1).any():
        raise DataError(
            f"The standard has no weight for {strata.name(int(shared.argmax()))} alone: its bands "
            "are wider. Group the ages as the standard does, or give a standard as fine as they."
        )
    for note in match.notes:
        warn(note)
    weights = np.zeros(len(cells))
    weights[inside] = match.weight[match.common]
    return weights


def match_standard(
    standard: Any, strata: Strata, needs: str, ages: AgeRange | None = None, counts: Counts = None
) -> Match:
    """Match a standard that `needs` a "weight" or a "rate" to distinct, disjoint strata.

    Weights must all be used; rates may be left over.
    """
    table = _look_up(standard, needs)
    weight, rate = _weight_and_rate(table, needs, counts)
    if strata.bands is None and "age_start" in table and not set(strata.labels) <= set(table):
        strata = split_strata(strata.values, need_ages=True)
    theirs = _strata_of_standard(table, strata, isinstance(standard, str))
    ours_to, theirs_to = _pair_strata(strata, theirs)
    if needs == "weight":
        assert weight is not None
        notes = _check_all_used(strata, theirs, (ours_to, theirs_to), weight > 0, ages)
    else:
        notes = _note_skipped_ages(strata, theirs, theirs_to)
    used = theirs_to >= 0
    firsts, common = np.unique(ours_to, return_inverse=True)
    merged = np.searchsorted(firsts, theirs_to[used])
    if weight is None:
        if len(merged) > len(firsts):
            wide = np.bincount(merged)[common] > 1
            raise DataError(
                f"The standard has several rates within {strata.name(int(wide.argmax()))}. Add a "
                "column 'weight', its population, so that they can be merged."
            )
        return Match(common, None, None if rate is None else rate[firsts], notes)
    total = np.bincount(merged, weight[used])
    if not total.any():
        raise DataError("The standard's weights are zero in every stratum of the data.")
    if rate is not None:
        # A rate that is merged with no other needs no weight, even a zero one.
        alone = np.where(np.bincount(merged) == 1, rate[firsts], np.nan)
        events = np.bincount(merged, np.where(weight > 0, weight * rate, 0)[used])
        rate = np.divide(events, total, out=alone, where=total > 0)
    return Match(common, total / total.sum(), rate, notes)


@cache
def _built_in() -> dict[str, pd.DataFrame]:
    with (files("jaxph") / "datasets" / "standard_populations.csv").open("rb") as file:
        return dict(list(pd.read_csv(file).groupby("standard")))


def _look_up(standard: Any, needs: str) -> pd.DataFrame:
    if isinstance(standard, str):
        if standard == "pooled":
            raise DataError("'pooled' needs the data's exposure. Give it as a table with 'weight'.")
        if standard not in _built_in():
            hint = suggestion(standard, [*_built_in(), "pooled"], "standards")
            raise DataError(f"There is no standard {standard!r}. {hint}")
        if needs == "rate":
            raise DataError(
                f"{standard!r} is a population and has no rates. Give a table with a column "
                "'rate', or 'pooled', or use standardize_direct."
            )
        return _built_in()[standard]
    try:
        return as_frame(standard)
    except DataError as error:
        raise DataError(
            f"standard must be a name, a group such as {{'year': 2000}}, or a table with the "
            f"strata columns and {needs!r}. {error}"
        ) from error


def _weight_and_rate(
    table: pd.DataFrame, needs: str, counts: Counts
) -> tuple[np.ndarray | None, np.ndarray | None]:
    def read(name: str) -> np.ndarray | None:
        if name not in table.columns:
            return None
        values = as_numbers(column(table, name), name)
        problem = f"The standard's {name!r} is missing, negative or infinite"
        refuse_rows(table.index, ~np.isfinite(values) | (values < 0), problem, "Correct it.")
        return values

    weight, rate = read("weight"), read("rate")
    if counts is not None and (weight is None or rate is None):
        exposure = read(counts[1])
        weight = exposure if weight is None else weight
        if rate is None and exposure is not None and (events := read(counts[0])) is not None:
            problem = f"The standard has {counts[0]!r} but no {counts[1]!r}"
            refuse_rows(table.index, (events > 0) & (exposure == 0), problem, "Correct it.")
            rate = np.divide(events, exposure, out=np.full_like(events, np.nan), where=exposure > 0)
    if (weight if needs == "weight" else rate) is None:
        columns = listing(map(repr, table), 12)
        raise DataError(f"The standard needs a column {needs!r}. It has {columns}.")
    return weight, rate


def _strata_of_standard(table: pd.DataFrame, ours: Strata, built_in: bool) -> Strata:
    labels = list(ours.labels)
    if absent := [name for name in labels if name not in table.columns]:
        holder = "A built-in standard has ages alone, and" if built_in else "The standard has"
        raise DataError(
            f"{holder} no column {absent[0]!r}. Move it from strata to by, or give a standard "
            "with that column."
        )
    values = strata_columns(table, labels)
    theirs = Strata(values, values, None)
    if ours.bands is not None:
        ages = strata_columns(table, _age_columns_of_standard(table, ours))
        theirs = Strata(values, values, split_strata(ages, need_ages=True).bands)
    missing = values.isna().any(axis=1).to_numpy()
    refuse_rows(table.index, missing, "The standard has a missing stratum", "Fill it in.")
    refuse_overlaps(theirs, "The standard")
    return theirs


def _age_columns_of_standard(table: pd.DataFrame, ours: Strata) -> list[str]:
    if set(BOUNDS) <= set(table):
        return BOUNDS
    same = [name for name in ours.values if name in table.columns and name not in BOUNDS]
    named = [name for name in table if is_named_age(name)]
    if found := [name for name in same + named if name not in ours.labels]:
        return found[:1]
    raise DataError(
        "The standard needs ages: a column of labels named as in the data, or 'age_start' and "
        f"'age_end'. It has {listing(map(repr, table), 12)}."
    )


def _pair_strata(ours: Strata, theirs: Strata) -> _Pairs:
    their_label, labels = group_codes(theirs.labels, list(theirs.labels))
    our_label = locate(ours.labels, labels)
    order = np.argsort(their_label, kind="stable")
    if theirs.bands is not None:
        order = np.lexsort((theirs.bands[:, 0], their_label))
    rows_of_label = np.split(order, np.cumsum(np.bincount(their_label))[:-1])
    ours_to, theirs_to = np.full(len(ours), -1), np.full(len(theirs), -1)
    for row, label in enumerate(our_label):
        met = rows_of_label[label] if label >= 0 else order[:0]
        if ours.bands is not None and theirs.bands is not None:
            start, end = ours.bands[row]
            met = met[(theirs.bands[met, 0] < end) & (theirs.bands[met, 1] > start)]
            if len(met) and not _nested(ours.bands[row], theirs.bands[met]):
                bands = listing(band_label(*band) for band in theirs.bands[met])
                raise DataError(
                    f"The data's {ours.name(row)} does not fit the standard's {bands}. "
                    + _BAND_ADVICE
                )
        if not len(met):
            known = listing(theirs.name(other) for other in range(min(len(theirs), 3)))
            raise DataError(
                f"The standard has no stratum for {ours.name(row)}; it begins with {known}. "
                "Add the stratum, or leave its rows out (ages= does so for a range of ages)."
            )
        ours_to[row] = theirs_to[met] = met[0]
    return ours_to, theirs_to


def _nested(band: np.ndarray, met: np.ndarray) -> bool:
    inside = len(met) == 1 and met[0, 0] <= band[0] and band[1] <= met[0, 1]
    return inside or _tiles(met, *band)


def _tiles(bands: np.ndarray, start: float, end: float) -> bool:
    """Whether disjoint bands cover [start, end) exactly."""
    starts, ends = np.sort(bands, axis=0).T
    return bool(starts[0] == start and ends[-1] == end and (starts[1:] == ends[:-1]).all())


def _check_all_used(
    ours: Strata, theirs: Strata, pairs: _Pairs, weighted: np.ndarray, ages: AgeRange | None
) -> list[str]:
    """Refuse a weight without data, except at the youngest and oldest ages, which get notes."""
    ours_to, theirs_to = pairs
    notes: list[str] = []
    unused = weighted & (theirs_to < 0)
    if ours.bands is not None and theirs.bands is not None:
        start, end = theirs.bands.T
        first, last = age_range(ages)
        if (cut := (theirs_to >= 0) & ((start < first) | (end > last))).any():
            raise DataError(
                f"ages={ages!r} cuts through the standard's {theirs.name(int(cut.argmax()))}. "
                "Start and end the range where the standard's bands do."
            )
        notes = _check_bands_filled(ours.bands, theirs, ours_to)
        youngest, oldest = ours.bands.min(), ours.bands.max()
        beyond = (end <= youngest) | (start >= oldest)
        if (unused & beyond & (end > first) & (start < last)).any():
            span = band_label(youngest, oldest)
            notes.append(
                f"The data cover ages {span} only, so the standard is cut to those ages and the "
                f"rates hold for them alone. Give ages={span!r} if that is meant."
            )
        unused &= ~beyond
    if unused.any():
        lacking = listing(map(theirs.name, np.flatnonzero(unused).tolist()))
        raise DataError(
            f"The data lack the standard's {lacking}. "
            "Add those rows, with zero events if there were none, or take them out of the standard."
        )
    return notes


def _note_skipped_ages(ours: Strata, theirs: Strata, theirs_to: np.ndarray) -> list[str]:
    """A note if single ages such as 0, 10, 20 pass over rates, for they may stand for bands."""
    if ours.bands is None or theirs.bands is None:
        return []
    single = np.unique(ours.bands[ours.bands[:, 1] - ours.bands[:, 0] == 1, 0])
    if len(single) < 3 or np.median(np.diff(single)) <= 1:
        return []
    between = (theirs.bands[:, 0] > single[0]) & (theirs.bands[:, 0] < single[-1])
    if np.isin(theirs.bands[between, 0], theirs.bands[theirs_to >= 0, 0]).all():
        return []
    return [
        f"Ages {listing(f'{age:g}' for age in single)} are taken as single years, so the "
        "standard's rates between them are not used. If they start bands, write them as '5-9'."
    ]


def _check_bands_filled(bands: np.ndarray, theirs: Strata, ours_to: np.ndarray) -> list[str]:
    """Data finer than the standard must fill its bands, though an open one may end early."""
    assert theirs.bands is not None
    notes = set()
    for row in np.unique(ours_to):
        (start, end), parts = theirs.bands[row], bands[ours_to == row]
        if parts.max() >= end and _tiles(parts, start, parts.max()):
            continue
        if end < np.inf or not _tiles(parts, start, bands.max()):
            held = listing(band_label(*part) for part in np.sort(parts, axis=0))
            raise DataError(
                f"The data fill only part of the standard's {theirs.name(row)}: they have {held}. "
                + _BAND_ADVICE
            )
        notes.add(
            f"The data have no open age band, so the rate at ages {band_label(start, bands.max())} "
            f"takes the standard's weight for {band_label(start, end)}."
        )
    return sorted(notes)
