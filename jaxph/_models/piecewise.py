"""The piecewise-exponential model."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from jaxph._data.levels import Level
from jaxph._data.table import Table
from jaxph._errors import DataError
from jaxph._models.piecewise_form.effects import Effects
from jaxph._models.piecewise_form.model import Causes, PiecewiseModel
from jaxph._models.shifts import Shift
from jaxph._solvers.shapes import Arrays


@dataclass(frozen=True)
class PiecewiseExponential(PiecewiseModel):
    """A hazard that is constant between `breaks`, times exp(x'b).

    The left side of `formula` is `Surv(...)`, `Counts(...)` or `LifeTable(...)`. `breaks` are
    times, a number of intervals, or None to choose them. Each stratum has its own baseline.
    `shift` moves it in time, by fixed amounts, `{"column": {"level": 2}}`, or by a `Shift`.
    """

    formula: str
    _: KW_ONLY
    breaks: Sequence[float] | int | None = None
    strata: str | Sequence[str] | None = None
    shift: Shift | Mapping[str, Mapping[Any, float]] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self._outcome().events) > 1:
            raise DataError("For several causes use CompetingRisks, or add their columns with +.")

    def _read_outcome(self, table: Table) -> tuple[Arrays, Level, Causes]:
        return self._outcome().read(table), 0, None

    def _given_causes(self, causes: Sequence[Level] | None) -> tuple[Level, Causes]:
        if causes is not None:
            raise DataError("causes= is for CompetingRisks.")
        return 0, None

    def _effects(self, n_causes: int, width: int) -> Effects:
        return Effects(1, width)
