"""What was observed, with no model: curves, life tables, and tables of events and exposure."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._columns.frames import as_frame, beside_keys, group_codes
from jaxph._columns.levels import Level, find_levels
from jaxph._columns.notes import with_notes
from jaxph._columns.table import Table, as_times
from jaxph._errors import DataError, check_level, listing
from jaxph._formulas.functions import Categories
from jaxph._formulas.outcomes import (
    NO_EVENT,
    TIME_TOLERANCE,
    FollowUp,
    labelled_codes,
    parse_outcome,
    read_status,
)
from jaxph._formulas.terms import Terms, parse_terms, split_formula
from jaxph._inference.sample import Rows, Weighting
from jaxph._limits import check_limit
from jaxph._observed.breaks import checked_breaks, choose_breaks, cut_to_breaks
from jaxph._observed.exposure import cell_totals, exposure_by_cell, locate_records
from jaxph._observed.product_limit import observed_curves
from jaxph._populations.strata import name_key
from jaxph._records import take_rows


class Observed(NamedTuple):
    """`causes` is None for a single kind of event."""

    table: Table
    rows: Rows[FollowUp, Any]
    causes: list[Level] | None
    terms: Terms
    is_table: bool

    def groups(self) -> tuple[np.ndarray, pd.DataFrame]:
        """Each current row's group, and their keys: the values of the columns and expressions."""
        table, keys = self.table, {}
        for factor in self.terms.factors:
            values = None if factor.column else factor.evaluate(table)
            if isinstance(values, Categories) and any(map(table.gaps, factor.columns)):
                values = values.values
            if isinstance(values, np.ndarray | pd.Categorical) and values.shape == (len(table),):
                table.refuse(pd.isna(values), f"{factor.text!r} has no value", "Remove them.")
                keys[factor.text] = values
            else:  # A column, or a coding or spline of one.
                table.refuse_missing(factor.columns)
                keys |= {name: table.frame[name].array[table.positions] for name in factor.columns}
        return group_codes(pd.DataFrame(keys, index=range(len(table))), list(keys))


def _read(formula: str, data: Any, weighting: Weighting, censored: Any) -> Observed:
    """The checked rows, and the right side of `formula`."""
    left, right = split_formula(formula)
    outcome, terms = parse_outcome(left), parse_terms(right)
    table = Table(as_frame(data))
    weights, causes = weighting.read(table, [*outcome.needs, *terms.needs]), None
    several = len(outcome.events) > 1
    if not outcome.is_table:
        events = outcome.events[0].evaluate(table)
        if isinstance(events, np.ndarray) and events.dtype.kind in "biuf" and _binary(events):
            labels: list[Any] = [0, 1]
        else:
            labels = find_levels(events)[1] if np.ndim(events) else [events]
        binary = {0, 1, *labelled_codes(table, outcome.events[0])}
        several = censored is not None or not set(labels) <= binary
        if several and censored is None and len(labels) == 2 and not set(labels) & set(NO_EVENT):
            read_status(table, outcome.events[0], "if both are causes, give censored=0")
    if several:
        spans, _, causes = outcome.read_causes(table, censored)
        if not causes:
            spans, causes = spans._replace(events=np.zeros((1, len(table)))), None
    else:
        spans = outcome.read(table)
    rows = table.compact(Rows(*weights, spans, None))
    return Observed(table, rows, causes, terms, outcome.is_table)


def _binary(values: np.ndarray) -> bool:
    return bool(((values == 0) | (values == 1)).all())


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
    """Kaplan-Meier and Aalen-Johansen curves, or the observed life table.

    Args:
        formula: `Surv`, `Counts` or `LifeTable`, and on the right the columns of the groups.
        data: A frame, or a dict of arrays.
        times: When to read the curves; by default at each exit, or at each interval's end.
        start: Gives the curves of those who reach this time.
        weights, survey_weights: The column of frequencies, or of the records' sampling weights,
            which give robust standard errors.
        censored: With several causes, the label for no event, if it is not 0 or "censored".
        level: The confidence of the limits.

    Returns:
        A long frame of `time, estimate, std_error, lower, upper`, in which `kind` is "survival"
        and, with several causes, "incidence" for each `cause`. A table's intervals also have their
        `start`, `exposure`, `hazard` and probability `q`.

    Example:
        >>> jp.empirical("Surv(t, died)", {"t": [1, 2], "died": [1, 0]}).estimate.tolist()
        [0.5, 0.5]
    """
    check_level(level)
    weighting = Weighting(weights, survey_weights)
    observed = _read(formula, data, weighting, censored)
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
    groups = pd.Series(stratum).groupby(stratum).indices if len(keys) > 1 else {0: None}
    survey = weighting.is_survey
    members = (rows if which is None else take_rows(rows, which) for which in groups.values())
    parts = [observed_curves(each, causes, chosen, level, notes, survey, start) for each in members]
    n_curves, lengths = len(parts[0]["time"]), np.array([part["time"].shape[1] for part in parts])
    if len(keys.columns):
        keys = keys.iloc[np.repeat(list(groups), n_curves * lengths)]
    result = {
        "kind": _labels(["survival"] + ["incidence"] * (n_curves - 1), lengths),
        "cause": _labels([None, *(causes or ())], lengths),
    }
    for name in parts[0]:
        pieces = [part[name].ravel() for part in parts]
        result[name] = np.concatenate(pieces) if len(pieces) > 1 else pieces[0]
    return with_notes(beside_keys(keys, result), list(dict.fromkeys(notes)))


def _labels(labels: list[Any], lengths: np.ndarray) -> pd.Series:
    """For each group, each curve's label as often as its length. The type is inferred from few."""
    few = pd.Series(np.array(labels, dtype=object))
    if labels == [None]:  # An empty array of objects holds None.
        return pd.Series(np.empty(lengths.sum(), dtype=object), dtype=object, copy=False)
    if len(labels) == 1:
        return pd.Series(labels[0], pd.RangeIndex(lengths.sum()), few.dtype)
    codes = np.repeat(np.tile(np.arange(len(few)), len(lengths)), np.repeat(lengths, len(few)))
    return pd.Series(few.array.take(codes), dtype=few.dtype, copy=False)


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


def tabulate(
    formula: str,
    data: Any,
    *,
    breaks: Sequence[float] | int,
    completed: bool = False,
    weights: str | None = None,
    censored: Any = None,
) -> pd.DataFrame:
    """Records as a table of events and exposure.

    Args:
        formula: `Surv(...)`, and on the right the columns of the groups.
        data: A frame, or a dict of arrays.
        breaks: The bounds of the intervals, or how many to cut at quantiles of the event times.
        completed: Whether exits are in completed units: one at 4 is then at 4.5, in [4, 5).
        weights: The column of frequencies.
        censored: With several causes, the label for no event, if it is not 0 or "censored".

    Returns:
        The groups' columns and `start, end, events, exposure`. Several causes get a column each,
        in place of `events`.

    Example:
        >>> records = {"t": [2, 7], "died": [1, 0]}
        >>> jp.tabulate("Surv(t, died)", records, breaks=[0, 5, 10]).exposure.tolist()
        [7.0, 2.0]
    """
    observed = _read(formula, data, Weighting(weights), censored)
    table, rows, causes, _, is_table = observed
    if is_table:
        raise DataError("tabulate takes records, Surv(...). These rows are a table already.")
    if completed:
        problem = "With completed=True an exit is a whole number of units, but it is not"
        table.refuse(rows.outcome.end % 1 != 0, problem, "Round them down, or leave out completed.")
        rows = rows._replace(outcome=rows.outcome._replace(end=rows.outcome.end + 0.5))
    own = choose_breaks(checked_breaks(breaks), table, rows)
    rows = table.compact(cut_to_breaks(own, table, rows))
    stratum, keys = observed.groups()
    n_cells, weight = len(keys) * len(own), rows.weight[None]
    check_limit(n_cells, _limits.PREDICTIONS, "Cells in the table", "Group the columns' values.")
    located = locate_records(own, stratum[None], rows.outcome.start[None], rows.outcome.end[None])
    events = cell_totals(located.exit_cell, rows.outcome.events * weight, n_cells)
    followed = rows.outcome.end > rows.outcome.start
    exposure = exposure_by_cell(own, located, weight * followed, n_cells)[0]
    cell = np.flatnonzero((exposure > 0) | events.any(axis=0))
    if (instant := cell[exposure[cell] <= 0]).size:
        if len(instant) == len(cell):
            raise DataError("There is no follow-up: every exit equals its entry.")
        # Models refuse events without exposure. This much is lost in the total's rounding.
        exposure[instant] = np.finfo(float).eps * exposure[cell].mean()
        table.account.add(
            "In {} of the table, every record exits as it enters. The events are kept with an "
            "exposure next to 0, so a rate for those rows alone means nothing.",
            (np.array([len(instant)]), "row"),
        )
    counts = events[:, cell].astype(int) if (events % 1 == 0).all() else events[:, cell]
    names = ["events"] if causes is None else [_cause_column(cause) for cause in causes]
    result = {
        "start": own.edges[cell % len(own)],
        "end": own.edges[cell % len(own) + 1],
        **dict(zip(names, counts, strict=True)),
        "exposure": exposure[cell],
    }
    return with_notes(beside_keys(keys.iloc[cell // len(own)], result), table.account.notes(0))


def _cause_column(cause: object) -> str:
    usable = isinstance(cause, str) and cause not in ("start", "end", "exposure")
    return str(cause) if usable else f"events_{cause}"
