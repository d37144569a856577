"""The argument `shift`, and the levels that it applies to."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._columns.frames import names_of
from jaxph._columns.levels import Level, find_levels, match_levels, plain_level
from jaxph._columns.table import Table
from jaxph._errors import DataError, suggestion
from jaxph._limits import check_limit


@dataclass(frozen=True)
class Shift:
    """Estimate how much later each level's hazard comes, by maximum profile likelihood.

    Positive means later, and the shifts of several columns add up. A fit has them as `shifts`.

    Args:
        columns: One or several. The first level of each is the reference, with a shift of 0.
        step: Each shift is a multiple of this, or any number if it is None.
        within: The least and greatest shift to try.

    Example:
        >>> table = "LifeTable(age, age + 1, marriage + cohabitation, at_risk, withdrawn)"
        >>> model = jp.PiecewiseExponential(f"{table} ~ education", shift=jp.Shift("education"))
        >>> model.fit(jp.datasets.load("first_union_simulated")).shifts.estimate.tolist()
        [-2.0, -2.0]
    """

    columns: str | Sequence[str]
    _: KW_ONLY
    step: float | None = 1
    within: tuple[float, float] = (-4, 4)

    def __post_init__(self) -> None:
        object.__setattr__(self, "columns", names_of(self.columns))
        if not self.columns:
            raise DataError("Shift needs at least one column.")
        pair = isinstance(self.within, list | tuple) and len(self.within) == 2
        if not (pair and all(map(is_finite, self.within)) and self.within[0] < self.within[1]):
            raise DataError(f"within must be two rising numbers, as (-4, 4), not {self.within!r}.")
        object.__setattr__(self, "within", tuple(self.within))
        if self.step is None:
            return
        if not (is_finite(self.step) and self.step > 0):
            raise DataError(f"step must be a positive number or None, not {self.step!r}.")
        count = (self.within[1] - self.within[0]) / self.step + 1
        remedy = "Use a larger step, a narrower range or step=None."
        check_limit(count, _limits.SHIFT_CANDIDATES, "Candidates for each shift", remedy)
        low, high = multiples(self, self.step)
        if high <= low:
            raise DataError(f"within={self.within} must hold two multiples of step={self.step}.")


def multiples(shift: Shift, unit: float) -> tuple[int, int]:
    """The least and greatest multiples of `unit` in a shift's range."""
    return math.ceil(shift.within[0] / unit - 1e-9), math.floor(shift.within[1] / unit + 1e-9)


def is_finite(value: object) -> bool:
    """Whether an argument is one finite number."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


Shifts = Shift | dict[str, dict[Level, float]] | None


def checked_shift(shift: Any) -> Shifts:
    """The argument `shift`, as a copy that the caller cannot change."""
    if shift is None or isinstance(shift, Shift):
        return shift
    valid = isinstance(shift, Mapping) and all(
        isinstance(name, str) and isinstance(sizes, Mapping) and all(map(is_finite, sizes.values()))
        for name, sizes in shift.items()
    )
    if not valid:
        raise DataError(
            "shift must be Shift(columns) to estimate shifts, or give each a finite size, as in "
            '{"education": {"higher": 2}}.'
        )
    return {
        name: {plain_level(level): float(size) for level, size in sizes.items()}
        for name, sizes in shift.items()
    } or None


def shift_columns(shift: Shifts) -> list[str]:
    """The columns that `shift` reads."""
    return list(shift.columns if isinstance(shift, Shift) else shift or ())


@dataclass(frozen=True)
class ShiftPlan:
    """Every level of every column has a place in one vector of shifts."""

    shift: Shifts
    levels: list[list[Level]]

    @classmethod
    def learn(cls, shift: Shifts, table: Table) -> tuple["ShiftPlan", np.ndarray]:
        """The plan, and the rows' places (column, row) in the vector."""
        found = [find_levels(table[name]) for name in shift_columns(shift)]
        plan = cls(shift, [levels for _, levels in found])
        check_limit(len(plan.column), _limits.LEVELS, "Levels to shift", "Group them first.")
        if plan.estimated:
            count = len(plan.column) - len(found)
            check_limit(count, _limits.SHIFTS, "Shifts to estimate", "Group the levels first.")
        return plan, plan._places([codes for codes, _ in found], len(table))

    @property
    def estimated(self) -> bool:
        return isinstance(self.shift, Shift)

    @cached_property
    def column(self) -> np.ndarray:
        """The column that each place belongs to."""
        return np.repeat(np.arange(len(self.levels)), [len(levels) for levels in self.levels])

    @cached_property
    def keys(self) -> pd.DataFrame:
        """The `column` and `level` of each place."""
        names = np.array(shift_columns(self.shift), dtype=object)[self.column]
        levels = pd.Series([level for levels in self.levels for level in levels], dtype=object)
        return pd.DataFrame({"column": names, "level": levels})

    @cached_property
    def terms(self) -> list[str]:
        """The names of estimated shifts."""
        pairs = zip(shift_columns(self.shift), self.levels, strict=True)
        names = [f"shift:{name}[{level}]" for name, levels in pairs for level in levels]
        return names if self.estimated else []

    @cached_property
    def given(self) -> np.ndarray:
        """The fixed shifts; NaN for a level that is not named."""
        sizes = np.full(len(self.column), np.nan)
        by_column = self.shift if isinstance(self.shift, dict) else {}
        for i, (name, named) in enumerate(by_column.items()):
            levels = self.levels[i]
            for level, size in named.items():
                found = [j for j, known in enumerate(levels) if _same_level(known, level)]
                if not found:
                    offer = suggestion(level, levels, "levels")
                    raise DataError(f"{name!r} has no level {level!r} to shift. {offer}")
                sizes[np.searchsorted(self.column, i) + found[0]] = size
        return sizes

    @property
    def fixed(self) -> np.ndarray:
        """The fixed shifts as a batch of one fit, with 0 for a level that is not named."""
        return np.nan_to_num(self.given)[None]

    @property
    def extent(self) -> tuple[float, float]:
        """The least and greatest total shift that a row can have."""
        if isinstance(self.shift, Shift):
            low, high = np.multiply(self.shift.within, len(self.levels))
            return min(low, 0.0), max(high, 0.0)
        by_column = [self.fixed[0, self.column == i] for i in range(len(self.levels))]
        return sum(map(np.min, by_column), 0.0), sum(map(np.max, by_column), 0.0)

    def seen(self, places: np.ndarray, table: Table) -> np.ndarray:
        """The levels (group, place) that each group has."""
        seen = np.full((table.account.n_groups, len(self.column)), table.groups is None)
        if table.groups is not None:
            seen[table.groups, places] = True
        return seen

    def movable(self, seen: np.ndarray) -> np.ndarray:
        """Which of the `terms` each fit estimates: those of the levels `seen`, but the first."""
        movable = seen.copy()
        for i in range(len(self.levels)):
            movable[np.arange(len(seen)), (seen & (self.column == i)).argmax(axis=1)] = False
        return movable[:, : len(self.terms)]

    def match(self, table: Table, seen: np.ndarray) -> np.ndarray:
        """The places of new rows."""
        names = shift_columns(self.shift)
        table.refuse_missing(names)
        codes = [
            match_levels(table, table[name], self.levels[i], name, seen[self.column == i])
            for i, name in enumerate(names)
        ]
        return self._places(codes, len(table))

    def _places(self, codes: list[np.ndarray], n_rows: int) -> np.ndarray:
        firsts = np.searchsorted(self.column, np.arange(len(codes)))
        return (np.reshape(codes, (len(codes), n_rows)) + firsts[:, None]).astype(np.int32)


def row_shifts(shift: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Each row's total shift (fit, row), from `shift` (fit, place) and (fit, column, row)."""
    if len(places) == 1:
        return shift[:, places[0]].sum(axis=1)
    return np.take_along_axis(shift[:, None], places, axis=2).sum(axis=1)


def _same_level(known: Level, named: Level) -> bool:
    """A command line can name a number or a boolean only by its text."""
    if known == named or isinstance(known, str) == isinstance(named, str):
        return known == named
    text, value = (known, named) if isinstance(known, str) else (named, known)
    return str(text).casefold() in (str(value).casefold(), format(value, "g"))
