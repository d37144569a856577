"""A user's table as checked events and exposure by group and stratum, or as totals of events."""

from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxph._columns.frames import as_frame, column, group_codes, names_of
from jaxph._columns.values import as_numbers, name_rows, refuse_rows
from jaxph._errors import DataError, counted, listing
from jaxph._limits import check_limit
from jaxph._populations.ages import parse_age_label
from jaxph._populations.strata import (
    AgeRange,
    Strata,
    is_named_age,
    locate,
    name_key,
    refuse_overlaps,
    split_strata,
    strata_columns,
    within_ages,
)
from jaxph._standardize.bands import Ends, read_ends, split_with_ends
from jaxph._standardize.results import Flag, flag_lost

MOST_CELLS = 50_000_000


@dataclass(frozen=True)
class Cells:
    """Events and exposure, with codes into `groups` and into `n_strata` strata."""

    groups: pd.DataFrame
    n_strata: int
    group: np.ndarray
    stratum: np.ndarray
    events: np.ndarray
    exposure: np.ndarray
    lost: dict[str, Flag] = field(default_factory=dict)  # Of the "groups" and "strata" as read.
    ends: Ends = field(default_factory=dict)

    def by_group(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.group, values, len(self.groups))

    def by_stratum(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.stratum, values, self.n_strata)

    def recoded(self, common: np.ndarray) -> "Cells":
        """The same rows, with stratum s renamed `common[s]`."""
        return replace(self, n_strata=int(common.max()) + 1, stratum=common[self.stratum])

    def summed(self) -> "Cells":
        """One row for each pair of group and stratum that occurs."""
        pairs = self._pairs()
        size = len(self.groups) * self.n_strata
        if size <= 4 * len(pairs):  # Counting is far quicker than hashing, where it fits.
            occurs = np.bincount(pairs, minlength=size) > 0
            which, pairs = (np.cumsum(occurs) - 1)[pairs], np.flatnonzero(occurs)
        else:
            which, pairs = pd.factorize(pairs)
        group, stratum = np.divmod(pairs, self.n_strata)
        events, exposure = np.bincount(which, self.events), np.bincount(which, self.exposure)
        return Cells(self.groups, self.n_strata, group, stratum, events, exposure)

    def tables(self, *columns: np.ndarray) -> list[np.ndarray]:
        """Each of `columns` summed into a table of groups by strata."""
        shape = len(self.groups), self.n_strata
        remedy = "Check that neither by nor strata names an identifier, or work in parts."
        check_limit(shape[0] * shape[1], MOST_CELLS, "Groups times strata", remedy)
        pairs = self._pairs()
        return [np.bincount(pairs, v, shape[0] * shape[1]).reshape(shape) for v in columns]

    def _pairs(self) -> np.ndarray:
        return self.group.astype(np.int64) * self.n_strata + self.stratum


def refuse_shared_columns(by: Any, strata: Any) -> None:
    if shared := [name for name in names_of(by) if name in names_of(strata)]:
        raise DataError(f"{shared[0]!r} is in both by and strata. Keep it in one.")


def read_groups(data: Any, events: str, exposure: str, by: Any) -> tuple[Cells, list[str]]:
    """The usable rows, all in one stratum, and notes on the others."""
    frame = read_frame(data)
    _check_name(events)
    stratum = np.zeros(len(frame), dtype=np.int32)
    return _read(frame, events, exposure, by, [], stratum, 1, np.ones(len(frame), dtype=bool))


def read_cells(
    data: Any, events: str, exposure: str, by: Any, strata: Any, ages: AgeRange | None, totals: Any
) -> tuple[Cells, Strata, list[str]]:
    """The usable rows within `ages`, their distinct strata, and notes on unusable rows.

    Where there are `totals`, the rows have no events.
    """
    _check_name(events)
    if totals is not None:
        _refuse_lost_exposure(data, exposure, [*names_of(by), *names_of(strata)])
    frame = read_frame(data)
    names = list(names_of(strata))
    if not names:
        raise DataError("Name at least one column in strata. For crude rates, use rates().")
    on_ends: list[str] = []
    ends = read_ends(frame, names, on_ends)
    values = strata_columns(frame, names)
    # A row with no exposure is left out, so its label, such as "Not Stated", need not be read.
    unexposed = np.isnan(read_counts(frame, exposure))
    if unexposed.any() and not unexposed.all():
        values = values.mask(np.broadcast_to(unexposed[:, None], values.shape))
    spelling, distinct = group_codes(values, list(values))
    if distinct.empty:
        raise DataError(f"Every row has a missing value in {listing(map(repr, names))}.")
    # Errors about a stratum should name the first row that has it.
    first = np.zeros(len(distinct) + 1, dtype=np.intp)
    first[spelling[::-1]] = np.arange(len(frame))[::-1]
    spelt = split_with_ends(distinct.set_axis(frame.index[first[:-1]]), ends, ages is not None)
    inside = within_ages(spelt, ages)
    spelt = spelt.take(inside)
    identities = spelt.identities()
    same, _ = group_codes(identities, list(identities))
    found = spelt.take(np.unique(same, return_index=True)[1])
    refuse_overlaps(found, "The data")
    codes = np.full(len(distinct) + 1, -1, dtype=np.int32)
    codes[:-1][inside] = same
    wanted = np.append(inside, True)[spelling]
    counts = events if totals is None else None
    cells, notes = _read(frame, counts, exposure, by, names, codes[spelling], len(found), wanted)
    return replace(cells, ends=ends), found, notes + on_ends


def _read(
    frame: pd.DataFrame,
    events: str | None,
    exposure: str,
    by: Any,
    strata: list[str],
    stratum: np.ndarray,
    n_strata: int,
    wanted: np.ndarray,
) -> tuple[Cells, list[str]]:
    count = np.zeros(len(frame)) if events is None else read_counts(frame, events)
    time = read_counts(frame, exposure)
    group, groups = read_by(frame, by)
    missing = wanted & (np.isnan(count) | np.isnan(time) | (group < 0) | (stratum < 0))
    usable = wanted & ~missing
    empty = usable & (time == 0)
    problem = f"{events!r} is positive but {exposure!r} is zero"
    remedy = "Correct the exposure, or merge these rows with their neighbours."
    refuse_rows(frame.index, empty & (count > 0), problem, remedy)
    notes = note_left_out(frame, [events, exposure, *groups, *strata], missing, empty, exposure)
    if lost := np.nansum(count[missing]):
        notes[0] += f" They hold {counted(lost, 'event')}."
    if not (usable & ~empty).any():
        raise DataError(" ".join(["No row can be used.", *notes]))
    # Empty rows stay: they add nothing, and they show that the stratum was not forgotten.
    rows = slice(None) if usable.all() else usable
    flags = {
        "groups": flag_lost(group[missing], len(groups)),
        "strata": flag_lost(stratum[missing], n_strata),
    }
    cells = Cells(groups, n_strata, group[rows], stratum[rows], count[rows], time[rows], flags)
    return cells, notes


def read_frame(data: Any) -> pd.DataFrame:
    frame = as_frame(data)
    if not len(frame):
        raise DataError("The data have no rows.")
    return frame


def _check_name(name: object) -> None:
    if not isinstance(name, str):
        raise DataError(f"Give a column by its name, not as {type(name).__name__}.")


def read_numbers(frame: pd.DataFrame, name: str) -> np.ndarray:
    """A finite column, with NaN where it is missing."""
    _check_name(name)
    values = as_numbers(column(frame, name), name)
    refuse_rows(frame.index, np.isinf(values), f"{name!r} is infinite", "Correct these values.")
    return values


def read_counts(frame: pd.DataFrame, name: str) -> np.ndarray:
    """A finite column that is never negative, with NaN where it is missing."""
    values = read_numbers(frame, name)
    remedy = "Correct these values, or make them missing if they are codes."
    refuse_rows(frame.index, values < 0, f"{name!r} is negative", remedy)
    return values


def note_left_out(
    frame: pd.DataFrame, used: list[str | None], missing: np.ndarray, empty: np.ndarray, size: str
) -> list[str]:
    """Notes on the rows with a missing value, and those where `size` is zero."""
    notes = []
    if missing.any():
        read = [name for name in dict.fromkeys(used) if name is not None]
        names = listing(repr(name) for name in read if frame[name][missing].isna().any())
        count, where = counted(missing.sum(), "row"), name_rows(frame.index, missing)
        notes.append(f"Left out {count} with a missing value in {names}: {where}.")
    if empty.any():
        count, where = counted(empty.sum(), "row"), name_rows(frame.index, empty)
        notes.append(f"Left out {count} where {size!r} is zero: {where}.")
    return notes


def read_by(frame: pd.DataFrame, by: Any) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's group (-1 if missing) and the sorted keys, with "5-9" before "10-14"."""
    group, groups = group_codes(frame, names_of(by))
    ranks = {name: rank for name in groups if (rank := _age_ranks(groups[name])) is not None}
    if not ranks:
        return group, groups
    place, _ = group_codes(groups.assign(**ranks), list(groups))
    return np.append(place, -1)[group], groups.iloc[place.argsort()].reset_index(drop=True)


def _age_ranks(labels: pd.Series) -> np.ndarray | None:
    if not is_named_age(labels.name) or labels.dtype.kind != "O" or hasattr(labels, "cat"):
        return None
    codes, distinct = pd.factorize(labels)
    bounds = [parse_age_label(label) or (np.inf, np.inf) for label in distinct]
    order = sorted(range(len(bounds)), key=lambda code: (bounds[code], str(distinct[code])))
    return np.argsort(order)[codes]


def group_totals(totals: Any, events: str, groups: pd.DataFrame) -> np.ndarray:
    """Each group's events, from a table with the groups' columns; a number serves one group."""
    table = as_frame({events: totals} if isinstance(totals, Real) else totals)
    _require(table, [*groups, events])
    return _sum_into(groups, table[list(groups)], table, events)


def stratum_totals(totals: Any, events: str, strata: Strata) -> np.ndarray:
    """Each stratum's events, from a table with the strata's columns."""
    table = as_frame(totals)
    _require(table, [*strata.values, events])
    values = strata_columns(table, list(strata.values))
    numeric = (
        kind.kind in "iuf"
        for side in (values, strata.values)
        for kind in side.drop(columns=list(strata.labels)).dtypes
    )
    if all(numeric):  # An age may start a band, whose end the totals need not repeat.
        return _sum_into(strata.values, values, table, events)
    ages = split_strata(values.drop(columns=list(strata.labels)), need_ages=True)
    values = Strata(values, values[list(strata.labels)], ages.bands).identities()
    return _sum_into(strata.identities(), values, table, events)


def _require(table: pd.DataFrame, names: list[str]) -> None:
    try:
        for name in names:
            column(table, name)
    except DataError as error:
        raise DataError(f"A table of totals needs the columns {names}. {error}") from error


def _sum_into(
    keys: pd.DataFrame, given: pd.DataFrame, table: pd.DataFrame, events: str
) -> np.ndarray:
    count = read_counts(table, events)
    refuse_rows(table.index, np.isnan(count), f"The totals lack {events!r}", "Fill it in.")
    position = locate(given, keys)
    problem = f"The totals have values of {list(keys)} that the data lack"
    refuse_rows(table.index, position < 0, problem, "Correct them, or leave them out.")
    if (absent := np.bincount(position, minlength=len(keys)) == 0).any():
        name = name_key(keys, int(absent.argmax())) or "the data"
        raise DataError(f"The totals have no row for {name}. Add one, with zero if that is so.")
    return np.bincount(position, count, len(keys))


def _refuse_lost_exposure(data: Any, exposure: str, keys: list[str]) -> None:
    """Totals still count the events of a row that is left out, so none may be."""
    frame = as_frame(data)
    values = strata_columns(frame, list(dict.fromkeys([exposure, *keys])))
    problem = f"One of {list(values)} is missing"
    remedy = "Fill it in: the totals count these rows' events, so their exposure must count too."
    refuse_rows(frame.index, values.isna().any(axis=1).to_numpy(), problem, remedy)


def flag_absent_rows(rows: Cells, by: Any, strata: Any) -> Flag:
    """Groups that lack a stratum, whose events their totals may count all the same."""
    present = np.bincount(rows.summed().group, minlength=len(rows.groups))
    # A column in both by and strata keeps each group out of most strata.
    full = present.max() if set(names_of(by)) & set(names_of(strata)) else rows.n_strata
    advice = "Its exposure is taken as zero. Add the row, with zero if that is so."
    return Flag(present < full, "no row for a stratum", advice)
