"""A user's table as checked events and exposure by group and stratum."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxph._columns.frames import (
    group_codes,
    names_of,
    refuse_rows,
)
from jaxph._errors import DataError, counted, listing
from jaxph._limits import check_limit
from jaxph._populations.strata import (
    AgeRange,
    Strata,
    refuse_overlaps,
    split_strata,
    strata_columns,
    within_ages,
)
from jaxph._standardize.columns import note_left_out, read_by, read_counts, read_frame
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
    stratum = np.zeros(len(frame), dtype=np.int32)
    return _read(frame, events, exposure, by, [], stratum, 1, np.ones(len(frame), dtype=bool))


def read_cells(
    data: Any, events: str | None, exposure: str, by: Any, strata: Any, ages: AgeRange | None
) -> tuple[Cells, Strata, list[str]]:
    """The usable rows within `ages`, their distinct strata, and notes on unusable rows.

    Without `events`, every row has none.
    """
    frame = read_frame(data)
    names = list(names_of(strata))
    if not names:
        raise DataError("Name at least one column in strata. For crude rates, use rates().")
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
    spelt = split_strata(distinct.set_axis(frame.index[first[:-1]]), need_ages=ages is not None)
    inside = within_ages(spelt, ages)
    spelt = spelt.take(inside)
    identities = spelt.identities()
    same, _ = group_codes(identities, list(identities))
    found = spelt.take(np.unique(same, return_index=True)[1])
    refuse_overlaps(found, "The data")
    codes = np.full(len(distinct) + 1, -1, dtype=np.int32)
    codes[:-1][inside] = same
    wanted = np.append(inside, True)[spelling]
    cells, notes = _read(frame, events, exposure, by, names, codes[spelling], len(found), wanted)
    return cells, found, notes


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
    used = [name for name in (events, exposure, *groups, *strata) if name is not None]
    notes = note_left_out(frame, used, missing, empty, exposure)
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
