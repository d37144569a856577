"""A parametric law as the engine sees it."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jax import Array

from jaxph._columns.table import Table
from jaxph._errors import DataError, find_term, listing
from jaxph._formulas.design import Design
from jaxph._formulas.outcomes import FollowUp, hazard_formula
from jaxph._hazards.form import HazardForm
from jaxph._hazards.lifetimes import Lifetime
from jaxph._hazards.subjects import Clock, Span, Statistic, Subjects
from jaxph._inference.abilities import Figure, Nesting, Nests, Profiles, QResampling, Saves, TestsQ
from jaxph._inference.counts import table_statistics
from jaxph._inference.estimates import Statistics
from jaxph._inference.fitted import Fitted
from jaxph._inference.form import TermList, unlike
from jaxph._limits import LAW_COVARIATES, check_limit
from jaxph._models.parametric import choices, limits, mortality
from jaxph._models.parametric.estimation import (
    SEARCHED_AT_ONCE,
    Estimator,
    LawCoordinates,
    LawEstimates,
    Spanned,
)
from jaxph._models.parametric.nesting import nesting
from jaxph._models.parametric.parametrization import Competing, Parametrization
from jaxph._models.parametric.profile import profile_interval
from jaxph._models.parametric.q_test import QTest, q_test
from jaxph._models.parametric.search.layout import Recipe
from jaxph._models.parametric.search.survivors import ages_within, rate_times_width
from jaxph._models.parametric.stack import ObservedRows, Scaling, Traits, events_and_sizes
from jaxph._solvers.maximize import Solver
from jaxph._solvers.problem import Problem
from jaxph.laws import FAMILIES

_Start = np.ndarray | None
_KINDS = {"Surv": "records", "Counts": "counts", "LifeTable": "life_table"}
# exp(b) is a ratio of hazards only where the cumulative hazard is L.
_RATIO_NAMES = {FAMILIES["weibull"]: "hazard ratio", FAMILIES["logit"]: "odds ratio"}


def parametrization(model: Any, n_covariates: int = 0) -> Parametrization:
    recipe = choices.recipe_of(model.family, model.transform)
    survivors = model.within == "survivors"
    return Parametrization(recipe, bool(model.infant), bool(model.makeham), n_covariates, survivors)


def options_of(model: Any, named: choices.NamedLaw | None = None) -> str:
    """What a title adds to the family and the transform, or to the law's name."""
    options = {
        ", infant term": model.infant,
        ", Makeham term": model.makeham and not (named and named.makeham),
        ", exposure by survival": model.within == "survivors",
        ", by minimum Q": model.criterion == "q",
    }
    return "".join(words for words, applies in options.items() if applies)


def _among_survivors(life: Lifetime, span: Span) -> Array:
    return rate_times_width(life.accrued(ages_within(span.start, span.end)).sum(axis=0))


class LawForm(HazardForm[Traits, Spanned, Scaling], Profiles, Nests, Saves, TestsQ):
    def __init__(
        self, model: Any, design: Design, chained: float = 0.0, beside: tuple[Recipe, ...] = ()
    ) -> None:
        self.outcome, self.design, self.chained = hazard_formula(model.formula)[0], design, chained
        count = len(design.names) - 1
        check_limit(count, LAW_COVARIATES, "Covariate columns in a law", "Use fewer levels.")
        self.period, self.law = model.period, parametrization(model, count)
        own = list(self.law.slots)
        names, sources = (own + unlike(each[1:], own) for each in (design.names, design.sources))
        fixed, start = _by_term("fixed", model.fixed, names), _by_term("start", model.start, names)
        criterion = "q" if model.criterion == "q" else _KINDS[self.outcome.kind]
        self.estimator = Estimator(self.law, design, names, criterion, fixed, start, beside)
        if not self.estimator.has_one_optimum:
            self.most_per_block = SEARCHED_AT_ONCE
        ratio_names = {} if model.infant or model.makeham else _RATIO_NAMES
        ratio_name = ratio_names.get(self.law.recipe.family, "L ratio")
        scales, is_ratio = self.estimator.scales, [name not in own for name in names]
        self.terms = TermList(names, sources, scales, is_ratio, ratio_name, n_always_shown=len(own))
        family, transform = self.labels = tuple(map(choices.label, self.law.recipe))
        named = choices.usual_name(self.law.recipe, self.law.makeham)
        self.name = named.title if named else f"{family} {transform}"
        law = f"{named.title} law" if named else f"family {family}, transform {transform}"
        self.title = f"{type(model).__name__}: {model.formula}, {law}{options_of(model, named)}"
        self.default_bootstrap = "row" if criterion in ("records", "q") else "parametric"

    def coordinates(self, rows: ObservedRows, support: Spanned) -> LawCoordinates:
        return self.estimator.coordinates(
            rows, support, to_search=not self.estimator.has_one_optimum
        )

    def problem(self, rows: ObservedRows, coordinates: LawCoordinates) -> Problem:
        return self.estimator.problem(rows, coordinates.scaling)

    def solve(
        self, rows: ObservedRows, coordinates: LawCoordinates, solver: Solver, start: _Start = None
    ) -> LawEstimates:
        return self.estimator.solve(rows, coordinates, solver, start)

    def statistics(self, rows: ObservedRows, estimates: LawEstimates) -> Statistics:
        if estimates.statistics.deviance is None:
            return estimates.statistics
        expected = self.expected_events(rows, estimates)
        cells = table_statistics(rows.weight, rows.outcome.events, expected, 0.0)
        return estimates.statistics._replace(pearson=cells.pearson, tests_fit=cells.tests_fit)

    def expected_events(self, rows: ObservedRows, estimates: LawEstimates) -> np.ndarray:
        increment = self.estimator.increments(rows, estimates.values)
        share = increment if rows.outcome.at_risk is None else -np.expm1(-increment)
        return (events_and_sizes(rows.outcome)[1] * share)[:, None]

    def notes(self, estimates: LawEstimates, unbounded: Sequence[str]) -> list[str]:
        support, late = estimates.support, Clock(*estimates.support.ages[0]).late_note
        sides, names = support.sides[0], np.array(self.terms.names)
        running = names[estimates.roles.limiting[0] & (sides == 0)].tolist()
        notes = limits.notes(self.law, sides, self.estimator.is_unbounded(support)[0], running)
        if not set(unbounded) <= set(self.law.slots):
            notes += super().notes(estimates, unbounded)
        elif unbounded:
            notes.append(
                f"The data do not determine {listing(unbounded, 10)}: other values fit as well as "
                "those shown. A simpler law, or fixed=, would settle them."
            )
        return notes + ([late] if late and not self.outcome.is_table else [])

    def covariates(self, table: Table, estimates: LawEstimates) -> Traits:
        return Traits(self.design.matrix(table, estimates.support.levels[0]))

    def subjects(self, covariates: Traits, estimates: LawEstimates) -> Subjects:
        clock = Clock(*estimates.support.ages[0])
        return Subjects(Competing((self.law,)), (covariates.x.T,), None, clock)

    def rate_times_width(self) -> Statistic:
        return _among_survivors if self.law.survivors else super().rate_times_width()

    def check_new(self, table: Table, spans: FollowUp) -> None:
        check_ages(table, spans)
        problem = "A law cannot place an open age group or an endless follow-up, as"
        table.refuse(np.isinf(spans.end), problem, "Give each row an end.")

    def profile(self, fitted: Fitted, term: int, level: float) -> tuple[float, float]:
        return profile_interval(self.estimator, fitted, term, level)

    def q_test(self, fitted: Fitted, how: QResampling) -> QTest:
        return q_test(self.estimator, fitted, how, self.period)

    def contains(self, fitted: Fitted, smaller: Fitted) -> Nesting:
        if not isinstance(smaller.form, LawForm):
            return None
        pairs = (self.estimator, fitted), (smaller.form.estimator, smaller)
        if any(estimator.is_unbounded(fit.estimates.support)[0] for estimator, fit in pairs):
            raise DataError(limits.UNBOUNDED)
        outer, inner = (fit.rows_for("anova").rows.covariates.x for fit in (fitted, smaller))
        return nesting(self.estimator, smaller.form.estimator, outer, inner)

    def figure_kinds(self, fitted: Fitted, for_new_rows: bool) -> list[str]:
        observed = self.outcome.is_table and fitted.sample is not None and not for_new_rows
        return ["mortality"] * observed + super().figure_kinds(fitted, for_new_rows)

    def figure(self, fitted: Fitted, kind: str, new: Any) -> Figure:
        if kind == "mortality":
            return mortality.figure([("", fitted)])
        return super().figure(fitted, kind, new)

    def state(self, fitted: Fitted) -> dict[str, Any]:
        return {"design": self.design.state(), "chained": self.chained}

    @classmethod
    def restored(cls, model: Any, state: dict[str, Any]) -> Self:
        design = Design.from_state(hazard_formula(model.formula)[1], state["design"])
        return cls(model, design, float(state["chained"]))

    def blank_support(self) -> Spanned:
        return Spanned.of(np.zeros((1, self.design.n_levels), dtype=bool), len(self.terms))

    def saved_arguments(self, arguments: dict[str, Any]) -> dict[str, Any]:
        if not all(map(choices.is_built_in, self.law.recipe)):
            raise DataError("This law holds your own code, which a saved fit never does.")
        return arguments | dict(zip(("family", "transform"), self.labels, strict=True))


def check_ages(table: Table, spans: FollowUp) -> None:
    table.refuse(spans.start < 0, "A time is negative", "A law starts at time 0: move the origin.")


def _by_term(argument: str, values: dict[str, float] | None, names: list[str]) -> dict[str, float]:
    """`values` by the terms' own spelling."""
    try:
        return {find_term(name, names): value for name, value in (values or {}).items()}
    except DataError as error:
        raise DataError(f"{argument} names what is not a term of this model. {error}") from error
