"""Parametric laws of mortality."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from jaxph import _limits
from jaxph._data.design import Design
from jaxph._data.formula import Terms, parse_terms, split_formula
from jaxph._data.outcomes import Outcome, parse_outcome
from jaxph._data.table import Table
from jaxph._errors import DataError, check_choice
from jaxph._inference.form import Form
from jaxph._inference.model import Model
from jaxph._inference.sample import Sample, Weighting
from jaxph._limits import check_limit
from jaxph._models.law_fitting.coordinates import Coordinates
from jaxph._models.law_form import parts, reading
from jaxph._models.law_form.form import LawForm
from jaxph._solvers.adam import Adam
from jaxph._solvers.problem import Solver
from jaxph._solvers.shapes import Arrays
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
        outcome, slots = self._outcome(), self._coordinates(0).slots
        self._terms()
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
            values = parts.as_values(argument, getattr(self, argument))
            object.__setattr__(self, argument, values or None)
            for name in values.keys() & slots.keys():
                parts.check_range(argument, name, values[name], slots[name].domain)
        if both := set(self.fixed or ()) & set(self.start or ()):
            raise DataError(f"{min(both)!r} is in both fixed and start. Keep one.")

    def _outcome(self) -> Outcome:
        return parse_outcome(split_formula(self.formula)[0])

    def _terms(self) -> Terms:
        return parse_terms(split_formula(self.formula)[1]).with_intercept()

    def _coordinates(self, n_covariates: int) -> Coordinates:
        recipe = parts.recipe_of(self.family, self.transform)
        survivors = self.within == "survivors"
        return Coordinates(recipe, bool(self.infant), bool(self.makeham), n_covariates, survivors)

    def _title(self) -> str:
        family, transform = map(parts.label, self._coordinates(0).recipe)
        return f"{super()._title()}, family {family}, transform {transform}{self._options()}"

    def _options(self) -> str:
        added = ", infant term" * self.infant + ", Makeham term" * self.makeham
        added += ", exposure by survival" * (self.within == "survivors")
        return added + ", by minimum Q" * (self.criterion == "q")

    def _columns(self, table: Table) -> Sequence[Any]:
        period = [] if self.period is None else [self.period]
        return [*self._outcome().needs, *self._terms().needs, *period]

    def _solver(self, solver: Solver | None) -> Solver:
        if isinstance(solver, Adam) and not solver.finish:
            raise DataError("For a law, Adam only adds a start to the search. Keep finish=True.")
        return super()._solver(solver)

    def _sample(self, table: Table, weighting: Weighting) -> tuple[Form, Sample, Arrays]:
        if self.criterion == "q" and weighting.is_sandwich and weighting.cluster is None:
            raise DataError(
                "Q is not a sum over independent rows, so its robust errors need clusters. "
                f"Add cluster={self.period!r}."
            )
        return super()._sample(table, weighting)

    def _read(self, table: Table, rows: Arrays) -> tuple[Form, Arrays, Arrays]:
        rows = table.compact({**rows, **reading.read_outcome(self._outcome(), table)})
        table.refuse_groups(
            table.total(rows["events"]) == 0, "There are no events to fit a law to."
        )
        given = {**(self.fixed or {}), **(self.start or {})}
        for name, slot in self._coordinates(0).slots.items():
            if slot.domain.is_horizon and name in given:
                problem = f"Nobody outlives {name} = {given[name]:g}, but ages reach it"
                table.refuse(rows["end"] >= given[name], problem, f"Raise {name}, or remove them.")
        rows = table.compact(rows)
        design, x, seen = Design.learn(self._terms(), table)
        check_limit(
            len(x) - 1, _limits.LAW_COVARIATES, "Covariate columns in a law", "Use fewer levels."
        )
        rows["x"], form = x[1:], self._form(design)
        if form.kind == "counts" and self.within == "even":
            reading.note_wide_groups(table, rows)
        if self.period is not None:
            rows |= reading.read_periods(table, rows, self.period)
            n_params = design.present(seen)[:, 1:].sum(axis=1) + form.n_own - len(form.fixed)
            reading.count_varying(table, form.kind, rows, n_params * (self.criterion == "q"))
        return form, rows, {"seen": seen}

    def _form(self, design: Design) -> LawForm:
        outcome, coordinates = self._outcome(), self._coordinates(len(design.names) - 1)
        criterion = "q" if self.criterion == "q" else reading.KINDS[outcome.kind]
        form = LawForm(outcome, design, coordinates, criterion, self.fixed or {}, self.start or {})
        parts.check_names("fixed", form.fixed, form.terms)
        parts.check_names("start", form.start, form.terms)
        return form

    def _arguments(self) -> dict[str, Any]:
        if not parts.is_built_in(self._coordinates(0).recipe):
            raise DataError("This law holds your own code, which a saved fit never does.")
        family, transform = map(parts.label, self._coordinates(0).recipe)
        return {**super()._arguments(), "family": family, "transform": transform}

    def _restore(self, state: dict[str, Any]) -> LawForm:
        return self._form(Design.from_state(self._terms(), state))
