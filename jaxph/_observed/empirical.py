"""Kaplan-Meier and Aalen-Johansen curves, and the observed life table."""

from typing import Any

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._columns.frames import beside_keys
from jaxph._columns.notes import with_notes
from jaxph._columns.table import as_times
from jaxph._errors import DataError, check_level, listing
from jaxph._formulas.outcomes import TIME_TOLERANCE
from jaxph._inference.sample import Weighting
from jaxph._limits import check_limit
from jaxph._observed.product_limit import observed_curves
from jaxph._observed.reading import Observed, read_observed
from jaxph._populations.strata import name_key
from jaxph._records import take_rows


def empirical(
    formula: str,
    data: Any,
    *,
    times: Any = None,
    start: float | None = None,
    weights: str | None = None,
    survey_weights: str | None = None,
    censored: Any = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """What was observed, for each combination of the columns on the right of `formula`.

    A long frame: `kind` is "survival" and, with several causes, "incidence" for each `cause`.
    Records get a row for each exit time, or for `times`. A table gets one for the end of each
    interval, with its `start`, `exposure`, `hazard` and probability `q`.

    `start` gives the curves of those who reach that time. `weights` are frequencies;
    `survey_weights` are sampling weights of records, and give robust standard errors.
    """
    check_level(level)
    weighting = Weighting(weights, survey_weights)
    observed = read_observed(formula, data, weighting, censored)
    table, rows, causes = observed[:3]
    notes = table.account.notes(0)
    if survey_weights is not None:
        if observed.is_table:
            raise DataError(
                "survey_weights needs the sampled records, Surv(...): a table does not show how "
                "their weights vary. If a row stands for several like it, use weights."
            )
        # So that the numbers at risk are in the user's scale.
        rows = rows._replace(weight=table.numbers(table[survey_weights], survey_weights))
    stratum, keys = observed.groups()
    check_limit(len(keys), _limits.CURVES, "Curves", "Group the columns' values first.")
    chosen = None if times is None else as_times(times, "times")
    if start is not None:
        start, kept = _reaching(start, observed)
        rows = take_rows(rows, np.flatnonzero(kept))
        stratum = stratum[kept]
        if len(ended := np.setdiff1d(np.arange(len(keys)), stratum)):
            names = listing([f"({name_key(keys, group)})" for group in ended])
            notes.insert(0, f"Left out the groups that end before start={start:g}: {names}.")
        if (pd.Series(rows.outcome.start).groupby(stratum).min() > start + _slack(start)).any():
            notes.append(
                f"A curve has nobody at risk just after start={start:g}. It assumes no events "
                "until its first entry."
            )
    groups, parts = pd.Series(stratum).groupby(stratum).indices, []
    for members in groups.values():
        group = take_rows(rows, members)
        parts.append(
            observed_curves(
                group, causes, chosen, level, notes, survey=weighting.is_survey, start=start
            )
        )
    keys = keys.iloc[np.repeat(list(groups), [len(part["time"]) for part in parts])]
    result = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return with_notes(beside_keys(keys, result), list(dict.fromkeys(notes)))


def _slack(time: float) -> float:
    return TIME_TOLERANCE * abs(time)


def _reaching(start: Any, observed: Observed) -> tuple[float, np.ndarray]:
    """`start` as a number, and which rows reach it. An event at that very time counts, as in R."""
    time, *others = as_times(start, "start").tolist()
    if others or np.isinf(time):
        raise DataError("start must be one finite time.")
    rows = observed.rows
    kept = rows.outcome.end >= time - _slack(time)
    if observed.is_table:
        kept = rows.outcome.end > time + _slack(time)
        observed.table.refuse(
            kept & (rows.outcome.start < time - _slack(time)),
            f"start={time:g} falls inside the interval",
            "A count cannot be split: start at one of the table's own bounds.",
        )
    if not kept.any():
        raise DataError(f"Every row ends before start={time:g}. Choose an earlier time.")
    return time, kept
