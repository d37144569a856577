"""Reading the rows that a law is fitted to."""

from typing import Any

import numpy as np
import pandas as pd

from jaxph._columns.levels import find_levels
from jaxph._columns.table import Table
from jaxph._formulas.design import Design
from jaxph._formulas.outcomes import FollowUp, Outcome, hazard_formula
from jaxph._hazards.spells import chained_if_read
from jaxph._inference.sample import Rows, Weighting
from jaxph._models.parametric.estimation import Spanned
from jaxph._models.parametric.form import LawForm, check_ages, parametrization
from jaxph._models.parametric.periods import FEWEST_PERIODS
from jaxph._models.parametric.stack import ObservedRows, Traits, events_and_sizes, periods_of, place
from jaxph._records import take_rows
from jaxph._results.model import Reading

# The relative error in a rate that is worth a note. Single years of human age stay below it.
_BIASED = 0.01


def read_law(model: Any, table: Table, weighting: Weighting) -> Reading:
    """What a `Parametric` model makes of its data."""
    (outcome, terms), period = hazard_formula(model.formula), model.period
    weights = weighting.read(
        table, [*outcome.needs, *terms.needs, *([] if period is None else [period])]
    )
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
    rows = Rows(*weights, spans, Traits(x[1:]))
    if outcome.kind == "Counts" and model.within == "even":
        _note_wide_groups(table, rows)
    if period is not None:
        rows = rows._replace(covariates=_read_periods(table, rows, period))
        n_params = (
            design.present(seen)[:, 1:].sum(axis=1)
            + len(form.law.slots)
            - len(form.estimator.fixed)
        )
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
    groups = table.row_groups
    amounts = pd.DataFrame(
        (rows.weight * np.array(events_and_sizes(rows.outcome))).T, columns=["events", "size"]
    )
    cells = amounts.groupby([groups, rows.outcome.start, rows.outcome.end], sort=False).sum()
    cells = cells[cells["events"] > 0]
    group, start, end = (cells.index.get_level_values(i).to_numpy() for i in range(3))
    events, size = cells.to_numpy().T

    def mean(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return (np.bincount(group, weight * values) / np.bincount(group, weight))[group]

    with np.errstate(all="ignore"):
        # Slopes are taken where it matters: at the ages with many deaths and a high hazard.
        weight, width = events * np.minimum(events / size, 4.0), end - start
        age = start + width / 2 - mean(start + width / 2, weight)
        rise, fall = (
            width
            * mean(age * (v - mean(v, weight)), weight)
            / mean(age**2 + 1e-9 * width**2, weight)
            for v in np.log([events / size / width, size])
        )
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
    cells = pd.Series(rows.weight).groupby(
        [groups, period, rows.outcome.start, rows.outcome.end, *rows.covariates.x]
    )
    table.note(
        cells.transform("size").to_numpy() > 1,
        f"For Q, {{}} that share an age group and a value of {name!r} were pooled. To keep sexes "
        "or causes apart, fit by them.",
    )
    return Traits(rows.covariates.x, period.astype(np.int32), cells.transform("sum").to_numpy())


def _count_varying(table: Table, rows: ObservedRows, n_params: np.ndarray) -> None:
    """Note the age groups that Q leaves out, and refuse data that leave no more than `n_params`."""
    groups = table.row_groups
    used, unused = np.zeros((2, table.account.n_groups))
    for group, members in pd.Series(groups).groupby(groups).indices.items():
        own = take_rows(rows, members)
        periods = periods_of(own, place(own))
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
