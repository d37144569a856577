"""The model of a law of mortality."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field

from jaxph._columns.table import Table
from jaxph._errors import DataError, check_choice
from jaxph._formulas.outcomes import hazard_formula
from jaxph._inference.sample import Weighting
from jaxph._models.parametric import choices
from jaxph._models.parametric.form import parametrization
from jaxph._models.parametric.reading import read_law
from jaxph._results.model import Model, Reading
from jaxph._solvers.adam import Adam
from jaxph._solvers.maximize import Solver
from jaxph.laws import Family, Transform


@dataclass(frozen=True)
class Parametric(Model):
    """A law of mortality: a `family` applied to a `transform` L of time, times exp(x'b).

    Families are "weibull", "logit", "bajen", "gamma" and "hougaard"; transforms are 1 to 9 and
    "gompertz"; either may be your own class from `jaxph.laws`. `infant` adds a falling hazard and
    `makeham` a constant one. `period` names the column of years, which gives the Q statistic;
    `criterion="q"` minimises it. `fixed` holds terms at given values, and `start` adds one
    starting point to those that the search finds for itself. `within="survivors"` lets the
    exposure of `Counts` fall with the law's survival within each age group, which suits wide ones.
    """

    formula: str
    _: KW_ONLY
    family: str | type[Family] = "weibull"
    transform: int | str | type[Transform] = 1
    infant: bool = False
    makeham: bool = False
    criterion: str = "likelihood"
    period: str | None = None
    fixed: Mapping[str, float] | None = field(default=None, hash=False)
    start: Mapping[str, float] | None = field(default=None, hash=False)
    within: str = "even"

    def __post_init__(self) -> None:
        check_choice("criterion", self.criterion, ("likelihood", "q"))
        check_choice("within", self.within, ("even", "survivors"))
        for name in ("infant", "makeham"):
            check_choice(name, getattr(self, name), (False, True))
        outcome, slots = hazard_formula(self.formula)[0], parametrization(self).slots
        if len(outcome.events) > 1:
            raise DataError(
                "A law describes one cause. Fit one to each, and join them with combine_causes."
            )
        if self.period is not None and not (isinstance(self.period, str) and outcome.is_table):
            raise DataError("period takes the name of a column, with Counts or LifeTable.")
        if self.within == "survivors" and outcome.kind != "Counts":
            raise DataError(
                f"within='survivors' spreads the exposure of Counts. {outcome.kind} is exact "
                "without it: leave it out."
            )
        if self.criterion == "q" and self.period is None:
            raise DataError("criterion='q' compares periods. Name their column, as period='year'.")
        for argument in ("fixed", "start"):
            values = choices.as_values(argument, getattr(self, argument))
            object.__setattr__(self, argument, values or None)
            for name in values.keys() & slots.keys():
                choices.check_range(argument, name, values[name], slots[name].domain)
        if both := set(self.fixed or ()) & set(self.start or ()):
            raise DataError(f"{min(both)!r} is in both fixed and start. Keep one.")

    def _solver(self, solver: Solver | None) -> Solver:
        if isinstance(solver, Adam) and not solver.finish:
            raise DataError("For a law, Adam only adds a start to the search. Keep finish=True.")
        return super()._solver(solver)

    def _read(self, table: Table, weighting: Weighting) -> Reading:
        if self.criterion == "q" and weighting.is_sandwich and weighting.cluster is None:
            raise DataError(
                "Q is not a sum over independent rows, so its robust errors need clusters. "
                f"Add cluster={self.period!r}."
            )
        return read_law(self, table, weighting)
