"""The rows on their way into a model, and the account of those left out."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxph._columns.frames import as_frame, as_numbers, column, name_rows
from jaxph._columns.values import Values, plain_floats, plain_values, rows_of
from jaxph._errors import DataError, counted, listing
from jaxph._records import Record, take_rows

# For each column that has any, the rows in which its value is needed and missing.
Gaps = dict[str, np.ndarray]
# What a row must have a value for: a column's name, or an expression's `gaps`.
Need = str | Callable[["Table"], Gaps]


def joined_gaps(parts: Iterable[Gaps]) -> Gaps:
    gaps: Gaps = {}
    for part in parts:
        gaps |= {name: rows | gaps[name] if name in gaps else rows for name, rows in part.items()}
    return gaps


def any_gap(gaps: Gaps, n_rows: int) -> np.ndarray:
    return np.any([np.zeros(n_rows, dtype=bool), *gaps.values()], axis=0)


class Lost(NamedTuple):
    """The rows left out for a missing value: their places in the frame, groups and columns."""

    positions: np.ndarray
    groups: np.ndarray
    gaps: Gaps


@dataclass
class Account:
    """What happened to each group's rows. A single fit is one group."""

    n_groups: int
    failures: dict[int, str] = field(default_factory=dict)
    _tallies: list[tuple[str, list[tuple[np.ndarray, str]]]] = field(default_factory=list)

    def add(self, text: str, *amounts: tuple[np.ndarray, str]) -> None:
        """Note `text`, each {} filled with a group's amount and its noun, where one is not 0."""
        self._tallies.append((text, list(amounts)))

    def notes(self, group: int | None) -> list[str]:
        """The notes on one group, or on all together. Those on lost rows come first."""
        notes = []
        for text, amounts in self._tallies:
            totals = [(a.sum() if group is None else a[group], noun) for a, noun in amounts]
            if not totals or any(total for total, _ in totals):
                for total, noun in totals:
                    text = text.replace("{}", counted(float(total), noun), 1)
                notes.append(text)
        return sorted(dict.fromkeys(notes), key=lambda note: not note.startswith("Left out"))


class Table:
    """A frame being read. With groups, a bad row fails its group; without, it raises."""

    def __init__(
        self,
        frame: pd.DataFrame,
        groups: np.ndarray | None = None,
        n_groups: int = 1,
        times: np.ndarray | None = None,
    ) -> None:
        self.times = times  # what time() is in each row
        self.frame = frame
        self.groups = groups
        self.account = Account(n_groups)
        self.positions = np.arange(len(frame))
        self.used = np.ones(len(frame), dtype=bool)
        self.lost: Lost | None = None
        self._columns: dict[str, Values] = {}
        self._gaps: dict[str, Gaps] = {}

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def index(self) -> pd.Index:
        """The labels of the current rows."""
        whole = len(self) == len(self.frame)
        return self.frame.index if whole else self.frame.index[self.positions]

    @property
    def row_groups(self) -> np.ndarray:
        """Each current row's group, which is 0 in a single fit."""
        return np.zeros(len(self), dtype=int) if self.groups is None else self.groups

    def __getitem__(self, name: str) -> Values:
        if name not in self._columns:
            values = plain_values(column(self.frame, name), name)
            whole = len(self) == len(values)
            self._columns[name] = values if whole else rows_of(values, self.positions)
        return self._columns[name]

    def gaps(self, need: Need) -> Gaps:
        if not isinstance(need, str):
            return need(self)
        if need not in self._gaps:
            self._gaps[need] = {need: rows} if (rows := pd.isna(self[need])).any() else {}
        return self._gaps[need]

    def numbers(self, values: Values, name: str) -> np.ndarray:
        """`values` as float64, one for each row."""
        if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
            return values.astype(np.float64, copy=False)
        if isinstance(values, int | float | np.number | np.bool_):
            return np.full(len(self), float(values))
        if np.shape(values) != (len(self),):
            raise DataError(f"{name!r} must give one number for each row.")
        return as_numbers(pd.Series(values, index=self.index).where(self.used), name)

    def amounts(self, values: Values, name: str) -> np.ndarray:
        """`values` as numbers that are checked to be finite and not negative."""
        numbers = self.numbers(values, name)
        self.refuse(~((numbers >= 0) & (numbers < np.inf)), f"{name!r} is negative or not finite")
        return numbers

    def total(self, values: np.ndarray) -> np.ndarray:
        """Each group's sum of `values` over the rows still in use."""
        if not self.used.all():
            values = np.where(self.used, values, 0)
        if self.groups is None:
            return np.array([values.sum()], dtype=np.float64)
        slots = np.maximum(self.groups, 0, dtype=np.intp)
        return np.bincount(slots, values, self.account.n_groups)

    def note(self, rows: np.ndarray, text: str) -> None:
        """Note `text`, with {} for the number of `rows`, if there are any."""
        if rows.any():
            self.account.add(text, (self.total(rows), "row"))

    def leave_out(self, rows: np.ndarray, reason: str) -> None:
        """Drop `rows`, and count them in a note."""
        self.note(rows, f"Left out {{}} {reason}.")
        self.used &= ~rows

    def leave_out_missing(self, needs: Iterable[Need]) -> None:
        found = joined_gaps(map(self.gaps, needs))
        if gaps := {name: gap for name, rows in found.items() if (gap := rows & self.used).any()}:
            rows = any_gap(gaps, len(self))
            groups = self.row_groups[rows]
            self.lost = Lost(self.positions[rows], groups, {n: g[rows] for n, g in gaps.items()})
            self.leave_out(rows, f"with a missing value in {listing(map(repr, gaps))}")

    def refuse_missing(self, needs: Iterable[Need]) -> None:
        for name, rows in joined_gaps(map(self.gaps, needs)).items():
            self.refuse(rows, f"{name!r} is missing", "Fill in or remove them.")

    def refuse(
        self, rows: np.ndarray, problem: str, remedy: str = "Correct or remove them."
    ) -> None:
        """Refuse the data, or just the groups concerned, if any of `rows` is in use."""
        if not rows.any() or not (rows := rows & self.used).any():
            return
        if self.groups is None:
            raise DataError(f"{problem} in {name_rows(self.index, rows)}. {remedy}")
        labels, groups = self.index[rows], self.groups[rows]
        for group, members in pd.Series(groups).groupby(groups).indices.items():
            where = name_rows(labels[members], np.ones(len(members), dtype=bool))
            self.account.failures.setdefault(int(group), f"{problem} in {where}. {remedy}")
        self.used &= ~np.isin(self.groups, groups)

    def refuse_groups(self, groups: np.ndarray, reason: str) -> None:
        """Refuse the data, or just the groups where `groups` holds."""
        if not groups.any():
            return
        if self.groups is None:
            raise DataError(" ".join([reason, *self.account.notes(0)]))
        for group in np.flatnonzero(groups):
            self.account.failures.setdefault(int(group), reason)
        self.used &= ~groups[self.groups]

    def compact(self, arrays: Record) -> Record:
        """Forget the rows left out, here and in a record of `arrays`."""
        if self.used.all():
            return arrays
        self.refuse_groups(self.total(self.used) == 0, "No rows are left to fit.")
        if not self.used.any():
            raise DataError(f"No group can be fitted. {next(iter(self.account.failures.values()))}")
        keep = np.flatnonzero(self.used)
        self.positions, self.used = self.positions[keep], self.used[keep]
        self.groups = None if self.groups is None else self.groups[keep]
        self._columns = {name: rows_of(values, keep) for name, values in self._columns.items()}
        self._gaps = {}
        return take_rows(arrays, keep)


def new_table(new: Any) -> Table:
    """The rows to predict for. A model without covariates needs none."""
    if isinstance(new, str):
        raise DataError(f"Give the rows first, or name the argument: kind={new!r}.")
    if isinstance(new, int | float):
        raise DataError(f"Give the rows first, or name the argument, as in p={new} or times={new}.")
    frame = pd.DataFrame(index=range(1)) if new is None else new
    frame = as_frame(frame.to_frame().T.infer_objects() if isinstance(new, pd.Series) else frame)
    if not len(frame.index):
        raise DataError("The new data have no rows.")
    return Table(frame)


def as_times(values: Any, name: str) -> np.ndarray:
    """An argument that takes one number or several, as a flat array."""
    try:
        numbers = plain_floats(values).ravel()
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be a number or a list of numbers.") from error
    if not len(numbers) or np.isnan(numbers).any():
        raise DataError(f"{name} must hold at least one number, and no missing value.")
    return numbers
