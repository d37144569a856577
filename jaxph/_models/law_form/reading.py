"""An outcome as the rows that a law is fitted to.

They are "start", "end", "events", "size" and the covariates "x". The size is 1 for a record,
exposure / width in Counts, and at risk - withdrawn / 2 in a LifeTable. With periods there are also
"period" and "pooled", the total weight of the rows that share a row's age group and period.
"""

import numpy as np
import pandas as pd

from jaxph._data.expressions import Expression
from jaxph._data.levels import find_levels
from jaxph._data.outcomes import Outcome
from jaxph._data.table import Table
from jaxph._models.hazard_draws import rows_without_events
from jaxph._models.law_fitting.periods import FEWEST_PERIODS
from jaxph._models.law_form.stack import periods_of, place
from jaxph._solvers.shapes import Arrays

KINDS = {"Surv": "records", "Counts": "counts", "LifeTable": "life_table"}
# The relative error in a rate that is worth a note. Single years of human age stay below it.
_BIASED = 0.01


def read_outcome(outcome: Outcome, table: Table) -> Arrays:
    """The checked outcome, less the rows that say nothing about a law."""
    rows = outcome.read(table)
    rows["events"] = events = rows["events"][0]
    start, end = rows["start"], rows["end"]
    check_ages(table, start)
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
    with np.errstate(invalid="ignore"):
        return {**rows, "size": sizes(outcome.kind, rows)}


def read_new(outcome: Outcome, table: Table, last: float | None = None) -> Arrays:
    """New rows, which need no events. Records with no exit are followed until `last`."""
    rows = rows_without_events(outcome, table, 1, last)
    check_ages(table, rows["start"])
    problem = "A law cannot place an open age group or an endless follow-up, as"
    table.refuse(np.isinf(rows["end"]), problem, "Give each row an end.")
    return {**rows, "events": rows["events"][0], "size": sizes(outcome.kind, rows)}


def ages_only(outcome: Outcome) -> Outcome:
    """A table's outcome, as rows of unit exposure."""
    ages = {role: outcome.arguments[role] for role in ("start", "end")}
    return Outcome("Counts", {**ages, "exposure": Expression.parse("1")}, outcome.events)


def check_ages(table: Table, start: np.ndarray) -> None:
    table.refuse(start < 0, "A time is negative", "A law starts at time 0: move the origin.")


def sizes(kind: str, rows: Arrays) -> np.ndarray:
    """What multiplies a row's cumulative hazard, or in a life table its probability."""
    if kind == "Counts":
        return rows["exposure"] / (rows["end"] - rows["start"])
    if kind == "LifeTable":
        return rows["at_risk"] - rows["withdrawn"] / 2
    return np.ones_like(rows["end"])


def note_wide_groups(table: Table, rows: Arrays) -> None:
    """Note the age groups in which the hazard rises while the exposure falls, enough to matter.

    To take exposure as even errs by about (rise in log hazard) x (fall in log exposure) / 12.
    """
    groups = np.zeros(len(table), dtype=int) if table.groups is None else table.groups
    amounts = pd.DataFrame({name: rows["weight"] * rows[name] for name in ("events", "size")})
    cells = amounts.groupby([groups, rows["start"], rows["end"]], sort=False).sum()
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


def read_periods(table: Table, rows: Arrays, name: str) -> Arrays:
    """The arrays "period" and "pooled"."""
    period = find_levels(table[name])[0]
    groups = np.zeros(len(table), dtype=int) if table.groups is None else table.groups
    counts = pd.Series(period).groupby(groups).nunique()
    few = counts.reindex(range(table.account.n_groups), fill_value=0).to_numpy() < FEWEST_PERIODS
    table.refuse_groups(
        few,
        f"Q needs at least {FEWEST_PERIODS} periods, and {name!r} has fewer. Add periods, "
        "or leave period out.",
    )
    cells = pd.Series(rows["weight"]).groupby(
        [groups, period, rows["start"], rows["end"], *rows["x"]]
    )
    table.note(
        cells.transform("size").to_numpy() > 1,
        f"For Q, {{}} that share an age group and a value of {name!r} were pooled. To keep sexes "
        "or causes apart, fit by them.",
    )
    return {"period": period.astype(np.int32), "pooled": cells.transform("sum").to_numpy()}


def count_varying(table: Table, kind: str, rows: Arrays, n_params: np.ndarray) -> None:
    """Note the age groups that Q leaves out, and refuse data that leave no more than `n_params`."""
    groups = np.zeros(len(table), dtype=int) if table.groups is None else table.groups
    used, unused = np.zeros((2, table.account.n_groups))
    for group, members in pd.Series(groups).groupby(groups).indices.items():
        own = {name: values.take(members, axis=-1) for name, values in rows.items()}
        periods = periods_of(kind, own, place(kind, own))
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
