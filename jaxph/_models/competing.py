"""Competing risks with piecewise-constant hazards."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from jaxph._data.levels import Level, plain_level
from jaxph._data.table import Table
from jaxph._errors import DataError, check_choice
from jaxph._models.piecewise_form.effects import Effects
from jaxph._models.piecewise_form.model import Causes, PiecewiseModel
from jaxph._models.shifts import Shift
from jaxph._solvers.shapes import Arrays


@dataclass(frozen=True)
class CompetingRisks(PiecewiseModel):
    """`PiecewiseExponential` with a hazard for each cause, over the same exposure.

    The event of `Surv` holds the causes' labels, with `censored` (by default 0 or "censored") for
    none; a table lists its causes' columns, as in `[marriage, cohabitation]`. The causes'
    `baseline` is "separate", "proportional" or "equal", and their `effects` "separate" or "shared".
    """

    formula: str
    _: KW_ONLY
    breaks: Sequence[float] | int | None = None
    strata: str | Sequence[str] | None = None
    shift: Shift | Mapping[str, Mapping[Any, float]] | None = field(default=None, hash=False)
    baseline: str = "separate"
    effects: str = "separate"
    censored: Level | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("baseline", self.baseline, ("separate", "proportional", "equal"))
        check_choice("effects", self.effects, ("separate", "shared"))
        if self.censored is not None:
            object.__setattr__(self, "censored", plain_level(self.censored))
            if self._outcome().is_table:
                raise DataError("censored= is for Surv. A table lists the columns of its causes.")

    def _title(self) -> str:
        return f"{super()._title()}, {self.baseline} baselines, {self.effects} effects"

    def _read_outcome(self, table: Table) -> tuple[Arrays, Level, Causes]:
        return self._outcome().read_causes(table, self.censored)

    def _given_causes(self, causes: Sequence[Level] | None) -> tuple[Level, Causes]:
        outcome = self._outcome()
        if outcome.is_table and causes is None:
            return 0, outcome.table_causes
        if outcome.is_table or not isinstance(causes, list | tuple) or len({*causes}) < 2:
            raise DataError("Give causes=, a list of labels, for Surv. A table lists its own.")
        labels = list(dict.fromkeys(map(plain_level, causes)))
        usual = "censored" if isinstance(labels[0], str) else 0
        return usual if self.censored is None else self.censored, labels

    def _effects(self, n_causes: int, width: int) -> Effects:
        return Effects(n_causes, width, self.baseline, self.effects == "shared")
