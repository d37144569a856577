"""Standard populations and standard rates, matched to the strata of the data."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

from jaxph._columns.frames import as_frame, as_numbers, column, refuse_rows
from jaxph._columns.notes import warn
from jaxph._errors import DataError, listing, suggestion
from jaxph._populations.pairing import check_all_used, note_skipped_ages, pair_strata
from jaxph._populations.strata import (
    BOUNDS,
    AgeRange,
    Strata,
    is_named_age,
    refuse_overlaps,
    split_strata,
    strata_columns,
    within_ages,
)

# The columns of events and exposure that may stand in for rate and weight.
Counts = tuple[str, str] | None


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
    ours_to, theirs_to = pair_strata(strata, theirs)
    if needs == "weight":
        assert weight is not None
        notes = check_all_used(strata, theirs, ours_to, theirs_to, weight > 0, ages)
    else:
        notes = note_skipped_ages(strata, theirs, theirs_to)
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
