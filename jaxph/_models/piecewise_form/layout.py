"""What a piecewise model learned from the data, and the order of its terms."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxph import _limits
from jaxph._data.design import Design
from jaxph._data.levels import Level
from jaxph._data.outcomes import Outcome
from jaxph._limits import check_limit
from jaxph._models.piecewise_form.cells import cover, locate_records, locate_table
from jaxph._models.piecewise_form.effects import Effects
from jaxph._models.piecewise_form.strata import Strata
from jaxph._models.piecewise_form.timeline import Timeline
from jaxph._models.shifting.plan import ShiftPlan, row_shifts, shift_columns
from jaxph._solvers.shapes import Arrays


@dataclass(frozen=True)
class Layout:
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
    # The share of records that continue another, where a term reads their entry.
    chained: float = 0.0

    def __post_init__(self) -> None:
        remedy = "Use fewer strata or intervals; a column of IDs cannot be a stratum."
        check_limit(self.n_hazards, _limits.BASELINE_CELLS, "Baseline hazards", remedy)
        count = len(self.effects)
        check_limit(count, _limits.COEFFICIENTS, "Coefficients", "Use fewer terms or causes.")
        size = float(self.n_cells) * self.effects.n_causes * count
        check_limit(size, _limits.BASELINE_BY_COEFFICIENTS, "Hazards times coefficients", remedy)

    @cached_property
    def timeline(self) -> Timeline:
        """The baseline's intervals: the breaks, grown to cover every shift."""
        return self.own.grown(*self.plan.extent)

    @property
    def n_cells(self) -> int:
        """The strata times the baseline's intervals."""
        return len(self.strata) * len(self.timeline)

    @property
    def n_hazards(self) -> int:
        """The number of baseline terms."""
        return self.effects.n_baselines * self.n_cells

    @property
    def effect_terms(self) -> slice:
        """Where the effects are among the terms."""
        return slice(self.n_hazards, self.n_hazards + len(self.effects))

    @property
    def cause_labels(self) -> list[Any]:
        """The causes as results show them."""
        return [None] if self.causes is None else self.causes

    @property
    def placing_columns(self) -> list[str]:
        """The columns that choose a row's baseline or move it."""
        return [*self.strata.columns, *shift_columns(self.plan.shift)]

    def names(self) -> tuple[list[str], list[str]]:
        """Each term's name, and the name of its source in the formula."""
        prefixes = [""] if self.causes is None else [f"{cause}:" for cause in self.causes]
        own_baselines = prefixes if self.effects.baseline == "separate" else [""]
        strata, intervals = self.strata.prefixes, self.timeline.labels
        hazards = [f"{c}{s}baseline{i}" for c in own_baselines for s in strata for i in intervals]
        terms = self.effects.names(prefixes, self.design.names)
        sources = self.effects.names([""] * len(prefixes), self.design.sources)
        shifts = self.plan.terms
        return hazards + terms + shifts, ["baseline"] * len(hazards) + sources + shifts

    def locate(self, rows: Arrays, shift: np.ndarray, late: bool = True) -> Arrays:
        """The rows on the baseline's time scale. Unless `late`, all start at its first edge."""
        start, end, floor = rows["start"], rows["end"], None
        if self.plan.levels:
            moved = row_shifts(shift, rows["shifted"])
            start, end = start - moved, end - moved
            # An event at the very start belongs to the row's first interval, not the one before.
            floor = self.own.edges[0] + 1e-6 * (self.own.widths[0] or 1.0) - moved
        if self.outcome.is_table:
            return locate_table(self.timeline, rows["stratum"], start, end, rows["exposure"])
        return locate_records(self.timeline, rows["stratum"], start if late else None, end, floor)

    def exposed(self, rows: Arrays, located: Arrays) -> np.ndarray:
        """Which cells (fit, cell) any row spends time in."""
        counted = (rows["weight"] > 0) & (rows["end"] > rows["start"])
        return cover(self.timeline, located, counted, self.n_cells) > 0

    def hazards_present(self, exposed: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Which baseline terms (fit, term) are parameters: those exposed, of an active cause."""
        active = active if self.effects.baseline == "separate" else active[:, :1] | True
        return (active[:, :, None] & exposed[:, None]).reshape(-1, self.n_hazards)

    def state(self) -> dict[str, Any]:
        """What is saved."""
        return {
            "design": self.design.state(),
            "strata": asdict(self.strata),
            "shift_levels": self.plan.levels,
            "breaks": self.own.edges,
            "causes": self.causes,
            "censored": self.censored,
            "chained": self.chained,
        }
