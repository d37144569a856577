"""The model of a law of mortality, and how it reads its rows."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from jaxph._columns.levels import find_levels
from jaxph._columns.table import Table
from jaxph._errors import DataError, check_choice
from jaxph._formulas.design import Design
from jaxph._formulas.outcomes import FollowUp, Outcome, hazard_formula
from jaxph._hazards.spells import chained_if_read
from jaxph._inference.sample import Rows, Weighting
from jaxph._models.frailty.description import Frailty
from jaxph._models.parametric import choices, stack
from jaxph._models.parametric.estimation import Spanned
from jaxph._models.parametric.form import LawForm, check_ages, parametrization
from jaxph._models.parametric.frailty import FrailLaw, frailty_of
from jaxph._models.parametric.stack import FEWEST_PERIODS, ObservedRows, Periods, Traits
from jaxph._records import take_rows
from jaxph._results.model import Model, Reading
from jaxph._solvers.adam import Adam
from jaxph._solvers.maximize import Solver
from jaxph.laws import Family, Transform

# The relative error in a rate that is worth a note. Single years of human age stay below it.
_BIASED = 0.01


@dataclass(frozen=True)
class Parametric(Model):
    """A law of mortality: a `family` applied to a `transform` L of time, times exp(x'b).

    Args:
        formula: `Surv`, `Counts` or `LifeTable` with one cause, and any covariates after `~`.
        law: "gompertz", "makeham", "kannisto", "beard", "weibull", "loglogistic" or "lognormal",
            in place of the next two.
        family: "weibull", "logit", "bajen", "gamma", "hougaard", "probit", or a subclass of
            `laws.Family`.
        transform: 1 to 9, "gompertz", or a subclass of `laws.Transform`.
        infant, makeham: Whether to add a falling hazard, and a constant one.
        criterion: "likelihood", or "q" to minimise the Q statistic.
        period: A table's column of years, which Q needs.
        fixed: Terms held at given values, as {term: value}.
        start: One more starting point for the search, as {term: value}.
        within: How the exposure of `Counts` lies in an age group: "even", or "survivors" to let it
            fall with the law's survival, which suits wide groups.
        frailty: A `Frailty` that groups of rows share, or for a gamma one the groups' column.

    Example:
        >>> formula = "Counts(age, age + 1, deaths, person_years)"
        >>> gompertz = jp.Parametric(formula, law="gompertz").fit(denmark.query("age >= 60"))
        >>> gompertz.life_expectancy(ages=60).estimate.round(1).item()
        19.7
    """

    formula: str
    _: KW_ONLY
    law: str | None = None
    family: str | type[Family] = "weibull"
    transform: int | str | type[Transform] = 1
    infant: bool = False
    makeham: bool = False
    criterion: str = "likelihood"
    period: str | None = None
    fixed: Mapping[str, float] | None = field(default=None, hash=False)
    start: Mapping[str, float] | None = field(default=None, hash=False)
    within: str = "even"
    frailty: Frailty | str | None = None

    def __post_init__(self) -> None:
        check_choice("criterion", self.criterion, ("likelihood", "q"))
        check_choice("within", self.within, ("even", "survivors"))
        for name in ("infant", "makeham"):
            check_choice(name, getattr(self, name), (False, True))
        if self.law is not None:
            named = choices.arguments_of(self.law, self.family, self.transform, self.makeham)
            for name, value in named.items():
                object.__setattr__(self, name, value)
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
        object.__setattr__(self, "frailty", frailty_of(self))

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
        return FrailLaw.read(self, partial(read_law, self), table, weighting)


def read_law(model: Parametric, table: Table, weighting: Weighting) -> Reading:
    """What a `Parametric` model makes of its data."""
    (outcome, terms), period = hazard_formula(model.formula), model.period
    columns = [*outcome.needs, *terms.needs, *([] if period is None else [period])]
    weights = weighting.read(table, columns)
    weights, spans = table.compact((weights, _read_outcome(outcome, table)))
    table.refuse_groups(table.total(spans.events[0]) == 0, "There are no events to fit a law to.")
    given = {**(model.fixed or {}), **(model.start or {})}
    for name, slot in parametrization(model).slots.items():
        if slot.domain.is_horizon and name in given:
            problem = f"Nobody outlives {name} = {given[name]:g}, but ages reach it"
            table.refuse(spans.end >= given[name], problem, f"Raise {name}, or remove them.")
    weights, spans = table.compact((weights, spans))
    design, x, seen = Design.learn(terms, table)
    form = LawForm(model, design, chained_if_read(outcome, terms.columns, spans))
    rows = Rows(*weights, spans, Traits(x))
    if outcome.kind == "Counts" and model.within == "even":
        _note_wide_groups(table, rows)
    if period is not None:
        rows = rows._replace(covariates=_read_periods(table, rows, period))
        n_effects = design.present(seen)[:, 1:].sum(axis=1)
        n_params = len(form.law.slots) + n_effects - len(form.estimator.fixed)
        _count_varying(table, rows, n_params * (model.criterion == "q"))
    return Reading(form, rows, Spanned.of(seen, len(form.terms)))


def _read_outcome(outcome: Outcome, table: Table) -> FollowUp:
    """The checked outcome, less the rows that say nothing about a law."""
    spans = outcome.read(table)
    start, end, events = spans.start, spans.end, spans.events[0]
    check_ages(table, spans)
    if outcome.is_table:
        table.leave_out(np.isinf(end), "whose age group is open, which a law cannot place")
    else:
        table.refuse(
            (end == 0) & (events > 0),
            f"There is an event at time 0 of {outcome.arguments['exit'].text!r}",
            "A law's hazard there is 0 or infinite. Give them a small time, such as half a unit.",
        )
        table.leave_out((end == start) & (events == 0), "with no follow-up and no event")
        table.note(end == start, "Kept the event in {} whose exit equals the entry.")
    return spans


def _note_wide_groups(table: Table, rows: ObservedRows) -> None:
    """Note the age groups in which the hazard rises while the exposure falls, enough to matter.

    To take exposure as even errs by about (rise in log hazard) x (fall in log exposure) / 12.
    """
    amounts = rows.weight * np.array(stack.events_and_sizes(rows.outcome))
    keys = [table.row_groups, rows.outcome.start, rows.outcome.end]
    cells = pd.DataFrame(amounts.T, columns=["events", "size"]).groupby(keys, sort=False).sum()
    cells = cells[cells["events"] > 0]
    group, start, end = (cells.index.get_level_values(i).to_numpy() for i in range(3))
    events, size = cells.to_numpy().T

    def mean(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return (np.bincount(group, weight * values) / np.bincount(group, weight))[group]

    with np.errstate(all="ignore"):
        # Slopes are taken where it matters: at the ages with many deaths and a high hazard.
        weight, width = events * np.minimum(events / size, 4.0), end - start
        age = start + width / 2 - mean(start + width / 2, weight)
        spread = mean(age**2 + 1e-9 * width**2, weight)
        logs = np.log([events / size / width, size])
        rise, fall = (width * mean(age * (v - mean(v, weight)), weight) / spread for v in logs)
        error = np.abs(rise * fall) / 12
        wide = (error > _BIASED) & (mean(error, events) > _BIASED)
    table.account.add(
        "Exposure is taken as even within {} so wide that this biases the law. Use narrower "
        "groups, or within='survivors' if these are deaths from all causes.",
        (np.bincount(group, wide, table.account.n_groups), "age group"),
    )


def _read_periods(table: Table, rows: ObservedRows, name: str) -> Traits:
    """The covariates with their periods."""
    period = find_levels(table[name])[0]
    groups = table.row_groups
    counts = pd.Series(period).groupby(groups).nunique()
    few = counts.reindex(range(table.account.n_groups), fill_value=0).to_numpy() < FEWEST_PERIODS
    table.refuse_groups(
        few,
        f"Q needs at least {FEWEST_PERIODS} periods, and {name!r} has fewer. Add periods, "
        "or leave period out.",
    )
    keys = [groups, period, rows.outcome.start, rows.outcome.end, *rows.covariates.x]
    cells = pd.Series(rows.weight).groupby(keys)
    table.note(
        cells.transform("size").to_numpy() > 1,
        f"For Q, {{}} that share an age group and a value of {name!r} were pooled. To keep sexes "
        "or causes apart, fit by them.",
    )
    return Traits(
        rows.covariates.design, period.astype(np.int32), cells.transform("sum").to_numpy()
    )


def _count_varying(table: Table, rows: ObservedRows, n_params: np.ndarray) -> None:
    """Note the age groups that Q leaves out, and refuse data that leave no more than `n_params`."""
    groups = table.row_groups
    used, unused = np.zeros((2, table.account.n_groups))
    for group, members in pd.Series(groups).groupby(groups).indices.items():
        own = take_rows(rows, members)
        periods = Periods.of(own, stack.place(own))
        used[group] = np.count_nonzero(periods.moments()[1])
        unused[group] = periods.draws.any(axis=0).sum() - used[group]
    table.account.add(
        f"Q leaves out {{}} with the same value in every period, or fewer than {FEWEST_PERIODS}.",
        (unused, "age group"),
    )
    table.refuse_groups(
        (used <= n_params) & (n_params > 0),
        "Q needs more age groups that vary over the periods than the law has parameters. Use "
        "more ages, a simpler law, or criterion='likelihood'.",
    )
