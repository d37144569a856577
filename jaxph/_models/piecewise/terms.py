"""What a piecewise model learned from the data: its strata, its effects, and their terms."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._coded.matrix import Matrix
from jaxph._columns.levels import Level, find_levels, match_levels
from jaxph._columns.table import Table
from jaxph._errors import listing
from jaxph._formulas.design import Design
from jaxph._formulas.moving import Moving, MovingDesign
from jaxph._formulas.outcomes import FollowUp, Outcome
from jaxph._hazards.moving import pairs
from jaxph._inference.estimates import Coordinates, Estimates
from jaxph._inference.form import TermList
from jaxph._inference.sample import Rows
from jaxph._limits import check_limit
from jaxph._models.piecewise.shifts.plan import ShiftPlan, row_shifts
from jaxph._observed.exposure import Located, cover, locate_records, locate_table
from jaxph._observed.timeline import Timeline
from jaxph._records import as_batch, one_fit, take_rows


class Placed(NamedTuple):
    """The covariates of a piecewise model."""

    x: Matrix
    stratum: np.ndarray
    shifted: np.ndarray  # (shifted column, row): places among the shifts
    moving: Moving | None = None


class Covered(NamedTuple):
    """What each fit's rows have."""

    levels: np.ndarray  # (fit, level) of the design
    shifted: np.ndarray  # (fit, place among the shifts)
    active: np.ndarray  # (fit, cause): with events


PiecewiseRows = Rows[FollowUp, Placed]


@dataclass(frozen=True)
class Strata:
    """`members` (stratum, column) holds positions in each column's `levels`."""

    columns: list[str]
    levels: list[list[Level]]
    members: np.ndarray

    @classmethod
    def learn(cls, columns: Sequence[str], table: Table) -> tuple["Strata", np.ndarray]:
        """The strata, and each row's. Without columns there is one."""
        codes = np.zeros(len(table), dtype=np.int32)
        levels: list[list[Level]] = []
        members = np.zeros((1, 0), dtype=np.int64)
        for name in columns:
            inner, found = find_levels(table[name])
            if levels:
                codes, both = pd.factorize(codes.astype(np.int64) * len(found) + inner, sort=True)
            else:
                codes, both = inner, np.arange(len(found))
            members = np.column_stack([members[both // len(found)], both % len(found)])
            levels.append(found)
        return cls(list(columns), levels, members), codes.astype(np.int32, copy=False)

    def __len__(self) -> int:
        return len(self.members)

    @property
    def prefixes(self) -> list[str]:
        """What the names of each stratum's terms start with."""
        prefixes = [""] * len(self)
        for name, levels, codes in zip(self.columns, self.levels, self.members.T, strict=True):
            prefixes = [f"{p}{name}[{levels[i]}]:" for p, i in zip(prefixes, codes, strict=True)]
        return prefixes

    def keys(self, which: np.ndarray) -> pd.DataFrame:
        """The columns' values in the strata `which`."""
        columns = {
            name: pd.Series(levels).array.take(self.members[which, i])
            for i, (name, levels) in enumerate(zip(self.columns, self.levels, strict=True))
        }
        return pd.DataFrame(columns, index=pd.RangeIndex(len(which)))

    def match(self, table: Table, seen: np.ndarray) -> np.ndarray:
        """The stratum of each new row. One that was not `seen` is refused."""
        if not self.columns:
            return np.zeros(len(table), dtype=np.int32)
        table.refuse_missing(self.columns)
        codes = [
            match_levels(table, table[name], levels, name)
            for name, levels in zip(self.columns, self.levels, strict=True)
        ]
        known = pd.MultiIndex.from_arrays(list(self.members.T))
        found = known.get_indexer(pd.MultiIndex.from_arrays(codes)).astype(np.int32)
        problem = f"There is a new stratum of {listing(map(repr, self.columns))}"
        table.refuse((found < 0) | ~seen[found], problem, "The fit has no baseline for it.")
        return found


@dataclass(frozen=True)
class Effects:
    """How the causes share the coefficients of a design, whose first of `width` columns is 1."""

    n_causes: int
    width: int
    baseline: str = "separate"
    shared: bool = False

    @property
    def n_baselines(self) -> int:
        """How many baselines each stratum has."""
        return self.n_causes if self.baseline == "separate" else 1

    @property
    def differ_in_time(self) -> bool:
        """Whether a term in time alone would tell the causes apart, as their baseline does not."""
        return self.baseline != "separate" and not self.shared

    @cached_property
    def slots(self) -> np.ndarray:
        """Each term's cause (-1 for all) and column, as two rows."""
        slots, slopes = [], range(1, self.width)
        for cause in range(self.n_causes):
            if cause > 0 and self.baseline == "proportional":
                slots.append((cause, 0))
            slots += [(cause, j) for j in slopes if not self.shared]
        slots += [(-1, j) for j in slopes if self.shared]

        return np.array(slots, dtype=int).reshape(-1, 2).T

    def __len__(self) -> int:
        return self.slots.shape[1]

    def names(self, prefixes: Sequence[str], columns: Sequence[str]) -> list[str]:
        """The terms' names, from a prefix for each cause and a name for each column."""
        return [("" if c < 0 else prefixes[c]) + columns[j] for c, j in self.slots.T.tolist()]

    def select(self, columns: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Which terms (fit, term) belong to the `columns` and the `active` causes of each fit."""
        cause, column = self.slots
        is_reference = (column == 0) & (cause == active.argmax(axis=1)[:, None])
        return columns[:, column] & (active[:, cause] | (cause < 0)) & ~is_reference

    def alias_order(self) -> np.ndarray:
        """Later columns give way first, and the first cause's before the others'."""
        return np.lexsort((-self.slots[1], self.slots[0]))

    @cached_property
    def positions(self) -> np.ndarray:
        """The term behind each coefficient (cause, column). One past the last stands for 0."""
        positions = np.full((self.n_causes, self.width), len(self))
        for term, (cause, column) in enumerate(self.slots.T.tolist()):
            positions[slice(None) if cause < 0 else cause, column] = term
        return positions

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """The terms' `values` (fit, term, ...) by cause and column."""
        return np.insert(values, len(self), 0.0, axis=1)[:, self.positions]

    def map(self, transform: np.ndarray, active: np.ndarray) -> np.ndarray:
        """The whitened coefficients' derivatives by theta: (fit, cause, column, term)."""
        plain = self.coefficients(np.eye(len(self))[None])
        if self.baseline != "equal" or self.shared:
            return plain
        # Whitening centres the columns, which would give each cause a constant of its own.
        constants = (transform[:, None, :1] @ plain)[:, :, 0]
        tied = np.repeat(plain, len(transform), axis=0)
        tied[:, :, 0] = (of_reference(constants, active) - constants) / transform[:, :1, :1]
        return tied


def of_reference(values: np.ndarray, active: np.ndarray) -> np.ndarray:
    """`values` (fit, cause, any) for each fit's first cause that has events."""
    return np.take_along_axis(values, active.argmax(axis=1)[:, None, None], axis=1)


@dataclass(frozen=True)
class Structure:
    """The terms are the log hazards (baseline, stratum, interval), the effects, then the shifts.

    `own` has the breaks on the data's time scale. `causes` is None for a single kind of event.
    """

    outcome: Outcome
    design: Design
    strata: Strata
    plan: ShiftPlan
    own: Timeline
    effects: Effects
    causes: list[Level] | None
    censored: Level

    def __post_init__(self) -> None:
        remedy = "Use fewer strata or intervals; a column of IDs cannot be a stratum."
        check_limit(self.n_hazards, _limits.BASELINE_CELLS, "Baseline hazards", remedy)
        count = len(self.effects)
        check_limit(count, _limits.COEFFICIENTS, "Coefficients", "Use fewer terms or causes.")
        size = float(self.n_cells) * self.effects.n_causes * count
        check_limit(size, _limits.BASELINE_BY_COEFFICIENTS, "Hazards times coefficients", remedy)

    def check_groups(self, n_groups: int) -> None:
        """Refuse more groups than there is room to fit at once."""
        size = float(n_groups) * self.n_hazards * (len(self.effects) + 4)
        remedy = "Fit fewer groups at once, and keep the by columns out of the strata."
        check_limit(size, _limits.DESIGN_CELLS, "Groups times hazards times terms", remedy)

    @cached_property
    def timeline(self) -> Timeline:
        """The baseline's intervals: the breaks, grown to cover every shift."""
        return self.own.grown(*self.plan.extent)

    @cached_property
    def moving(self) -> MovingDesign | None:
        return MovingDesign.of(self.design)

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of the log hazards."""
        return self.effects.n_baselines, len(self.strata), len(self.timeline)

    @property
    def n_cells(self) -> int:
        return len(self.strata) * len(self.timeline)

    @property
    def n_hazards(self) -> int:
        return self.effects.n_baselines * self.n_cells

    @property
    def effect_terms(self) -> slice:
        return slice(self.n_hazards, self.n_hazards + len(self.effects))

    @property
    def shift_terms(self) -> slice:
        return slice(self.effect_terms.stop, self.effect_terms.stop + len(self.plan.terms))

    def term_list(self) -> TermList:
        prefixes = [""] if self.causes is None else [f"{cause}:" for cause in self.causes]
        own_baselines = prefixes if self.effects.baseline == "separate" else [""]
        strata, intervals, shifts = self.strata.prefixes, self.timeline.labels, self.plan.terms
        hazards = [f"{c}{s}baseline{i}" for c in own_baselines for s in strata for i in intervals]
        names = hazards + self.effects.names(prefixes, self.design.names) + shifts
        sources = self.effects.names([""] * len(prefixes), self.design.sources) + shifts
        ratios = [False] * len(hazards) + [True] * len(self.effects) + [False] * len(shifts)
        columns = names, ["baseline"] * len(hazards) + sources, ["identity"] * len(names), ratios
        return TermList(*columns, "hazard ratio", n_baseline=len(hazards))

    def term_moves(self, moves: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Moves of the coefficients (fit, cause, column, any), as moves of the terms.

        The baseline absorbs one constant, or one for each cause.
        """
        (cause, column), reference = self.effects.slots, of_reference(moves[:, :, 0], active)
        absorbed = moves[:, :, 0] if self.effects.baseline == "separate" else reference
        effects = moves[:, cause, column] - (column == 0)[:, None] * reference
        found = np.zeros((len(effects), self.shift_terms.stop, moves.shape[-1]))
        found[:, : self.n_hazards] = np.repeat(absorbed, self.n_cells, axis=1)
        found[:, self.effect_terms] = effects
        return found

    def shifts(self, estimates: Estimates[Any]) -> np.ndarray:
        """The shifts (fit, place), estimated or fixed."""
        return estimates.values[:, self.shift_terms] if self.plan.estimated else self.plan.fixed

    def movable(self, estimates: Estimates[Any] | Coordinates[Any, Any]) -> np.ndarray:
        """Which shifts (fit, place) are searched for."""
        return estimates.roles.present[:, self.shift_terms]

    def locate(self, rows: PiecewiseRows, shift: np.ndarray, late: bool = True) -> Located:
        """The rows on the baseline's time scale. Unless `late`, all start at its first edge."""
        start, end, stratum = rows.outcome.start, rows.outcome.end, rows.covariates.stratum
        floor = None
        if self.plan.levels:
            moved = row_shifts(shift, rows.covariates.shifted)
            start, end = start - moved, end - moved
            # An event at the very start belongs to the row's first interval, not the one before.
            floor = self.own.edges[0] + 1e-6 * (self.own.widths[0] or 1.0) - moved
        if rows.outcome.exposure is not None:
            return locate_table(self.timeline, stratum, start, end, rows.outcome.exposure)
        return locate_records(self.timeline, stratum, start if late else None, end, floor)

    def spells(self, rows: PiecewiseRows) -> Iterator[tuple[Any, PiecewiseRows]]:
        """One fit's batch in parts whose design stands still, each with the rows that it is of."""
        if self.moving is None or self.outcome.is_table:
            yield slice(None), rows
            return
        edges, (start, end) = self.timeline.edges, (rows.outcome.start[0], rows.outcome.end[0])
        last = self.timeline.ending(end)
        for row, step in pairs(np.minimum(self.timeline.starting(start), last), last):
            part, ends = take_rows(rows, row), step == last[row]
            placed, own = part.covariates, one_fit(part.covariates.moving)
            assert own is not None
            moved = self.moving.at(own, self.timeline.middles[step])
            np.asarray(placed.x)[0, list(self.moving.movement.positions)] = moved
            spans = np.maximum(start[row], edges[step]), np.where(ends, end[row], edges[step + 1])
            outcome = FollowUp(*as_batch(spans), part.outcome.events * ends)
            yield row, part._replace(outcome=outcome)

    def exposed(self, rows: PiecewiseRows, located: Located) -> np.ndarray:
        """Which cells (fit, cell) any row spends time in."""
        counted = (rows.weight > 0) & (rows.outcome.end > rows.outcome.start)
        return cover(self.timeline, located, counted, self.n_cells) > 0
