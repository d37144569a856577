"""What was observed, with no model: curves and life tables by group, and their summaries."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._columns.frames import as_frame, beside_keys
from jaxph._columns.notes import with_notes
from jaxph._columns.table import Table, as_times
from jaxph._errors import DataError, check_level, listing
from jaxph._formulas.outcomes import parse_outcome
from jaxph._formulas.terms import parse_terms, split_formula
from jaxph._inference.sample import Weighting
from jaxph._limits import check_limit
from jaxph._observed.aalen_johansen import observed_occupancy
from jaxph._observed.product_limit import Columns, Group, observed_curves
from jaxph._observed.reading import Observed, read_observed
from jaxph._observed.states import read_spells
from jaxph._observed.survival_times import Summary, quantiles, restricted_means
from jaxph._observed.timeline import time_slack
from jaxph._populations.strata import name_key
from jaxph._records import take_rows


class Cohort(NamedTuple):
    """The rows that reach `start`. Each row of `keys` has its `members`; None stands for all."""

    observed: Observed
    keys: pd.DataFrame
    members: list[np.ndarray | None]
    start: float | None
    survey: bool
    notes: list[str]

    def groups(self) -> Iterator[Group]:
        rows = self.observed.rows
        return (rows if which is None else take_rows(rows, which) for which in self.members)

    def curves(self, rows: Group, times: np.ndarray | None, level: float) -> Columns:
        causes = self.observed.causes
        return observed_curves(rows, causes, times, level, self.notes, self.survey, self.start)


def empirical(
    formula: str,
    data: Any,
    *,
    times: Any = None,
    quantile: Any = None,
    restricted_mean: Any = None,
    start: float | None = None,
    state: str | None = None,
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
        quantile: In place of the curves, the times by which these shares have had the event.
        restricted_mean: In place of the curves, the mean time without an event up to these times.
        start: Gives the curves of those who reach this time.
        state: For spells, the column of the state that each is spent in. The event is then the
            state that it ends in, and `kind` is the "occupancy" of each `state`.
        weights, survey_weights: The column of frequencies, or of the records' sampling weights,
            which give robust standard errors.
        censored: With several causes, the label for no event, if it is not 0 or "censored".
        level: The confidence of the limits.

    Returns:
        A long frame of `time, estimate, std_error, lower, upper`, in which `kind` is "survival"
        and, with several causes, "incidence" for each `cause`. A table's intervals also have their
        `start`, `exposure`, `hazard` and probability `q`. With `quantile` or `restricted_mean`,
        those are the kinds, each cause also has its "time_lost", and `p` holds the shares.

    Example:
        >>> jp.empirical("Surv(t, died)", {"t": [1, 2], "died": [1, 0]}).estimate.tolist()
        [0.5, 0.5]
        >>> jp.empirical("Surv(followup, death) ~ sex", mgus, quantile=0.5).estimate.tolist()
        [108.0, 88.0]
    """
    check_level(level)
    weighting = Weighting(weights, survey_weights)
    if state is not None:
        if quantile is not None or restricted_mean is not None:
            raise DataError(
                "state= gives no quantiles or restricted means. For the mean time in each state, "
                "fit MultiState and predict 'time_in_state'."
            )
        return _of_states(formula, data, state, weighting, censored, times, start, level)
    cohort = read_cohort(formula, data, weighting, censored, start)
    if quantile is None and restricted_mean is None:
        lengths, result = _curves(
            cohort, None if times is None else as_times(times, "times"), level
        )
    elif times is None:
        lengths, result = _survival_times(cohort, quantile, restricted_mean, level)
    else:
        raise DataError(
            "times= reads the curves, and quantile= and restricted_mean= take their place. Ask for "
            "them in two calls. A restricted mean takes its own times, as in restricted_mean=120."
        )
    keys = cohort.keys
    if len(keys.columns):
        keys = keys.iloc[np.repeat(np.arange(len(keys)), lengths)]
    return with_notes(beside_keys(keys, result), list(dict.fromkeys(cohort.notes)))


def read_cohort(formula: str, data: Any, weighting: Weighting, censored: Any, start: Any) -> Cohort:
    observed = read_observed(formula, data, weighting, censored)
    table, rows = observed[:2]
    notes = table.account.notes(0)
    if (name := weighting.survey_weights) is not None:
        if observed.outcome.is_table:
            raise DataError(
                "survey_weights needs the sampled records, Surv(...): a table does not show how "
                "their weights vary. If a row stands for several like it, use weights."
            )
        # So that the numbers at risk are in the user's scale.
        rows = rows._replace(weight=table.numbers(table[name], name))
    stratum, keys = observed.groups()
    check_limit(len(keys), _limits.CURVES, "Curves", "Group the columns' values first.")
    if start is not None:
        start, kept = _reaching(start, observed)
        rows = take_rows(rows, np.flatnonzero(kept))
        stratum = stratum[kept]
        if len(ended := np.setdiff1d(np.arange(len(keys)), stratum)):
            names = listing([f"({name_key(keys, group)})" for group in ended])
            notes.insert(0, f"Left out the groups that end before start={start:g}: {names}.")
        if (pd.Series(rows.outcome.start).groupby(stratum).min() > start + time_slack(start)).any():
            notes.append(
                f"A curve has nobody at risk just after start={start:g}. It assumes no events "
                "until its first entry."
            )
    groups = pd.Series(stratum).groupby(stratum).indices if len(keys) > 1 else {0: None}
    keys, members = keys.iloc[list(groups)], list(groups.values())
    return Cohort(observed._replace(rows=rows), keys, members, start, weighting.is_survey, notes)


def _curves(cohort: Cohort, times: np.ndarray | None, level: float) -> tuple[np.ndarray, Columns]:
    """How many rows of the result each group has, and its columns."""
    parts = [cohort.curves(rows, times, level) for rows in cohort.groups()]
    n_curves, lengths = len(parts[0]["time"]), np.array([part["time"].shape[1] for part in parts])
    result = {
        "kind": _labels(["survival"] + ["incidence"] * (n_curves - 1), lengths),
        "cause": _labels([None, *(cohort.observed.causes or ())], lengths),
    }
    for name in parts[0]:
        pieces = [part[name].ravel() for part in parts]
        result[name] = np.concatenate(pieces) if len(pieces) > 1 else pieces[0]
    return n_curves * lengths, result


def _survival_times(
    cohort: Cohort, quantile: Any, restricted_mean: Any, level: float
) -> tuple[np.ndarray, Columns]:
    """As `_curves`, for quantiles and restricted means."""
    if cohort.observed.outcome.is_table:
        raise DataError(
            "Quantiles and restricted means need records, Surv(...): a table does not show when "
            "its events fell. Fit PiecewiseExponential, which has quantiles and a life table."
        )
    shares = np.empty(0) if quantile is None else as_times(quantile, "quantile")
    if isinstance(quantile, bool) or not ((shares > 0) & (shares < 1)).all():
        raise DataError("A quantile is a share between 0 and 1, such as 0.5 for the median.")
    ends = np.empty(0) if restricted_mean is None else as_times(restricted_mean, "restricted_mean")
    first_entry = cohort.observed.rows.outcome.start.min()
    origin = min(first_entry, 0.0) if cohort.start is None else cohort.start
    if isinstance(restricted_mean, bool) or not ((ends > origin) & (ends < np.inf)).all():
        raise DataError(f"restricted_mean takes the times to stop at: finite and after {origin:g}.")
    found: list[Summary] = []
    causes, short, late = cohort.observed.causes or [], [], False
    for group, rows in enumerate(cohort.groups()):
        curves = cohort.curves(rows, None, level)
        found += quantiles(curves, causes, shares) if len(shares) else []
        if len(ends):
            means = list(restricted_means(rows, curves, causes, ends, origin, level, cohort.survey))
            found += means
            late |= cohort.start is None and rows.outcome.start.min() > origin
            if any(np.isnan(mean.estimate) for mean in means):
                key = name_key(cohort.keys, group)
                short.append(f"{curves['time'][0, -1]:g}{key and f' for {key}'}")
    if late:
        cohort.notes.append(
            f"The restricted mean counts from {origin:g}, and assumes no events before a curve's "
            "first entry. Give start= to count from a time at which some are at risk."
        )
    if short:
        cohort.notes.append(
            f"A restricted mean is NaN past the last exit, which is at {listing(short)}."
        )
    result = {name: [row[j] for row in found] for j, name in enumerate(Summary._fields)}
    labels = pd.Series(np.array(result["cause"], dtype=object))
    return np.full(len(cohort.keys), len(found) // len(cohort.keys)), {**result, "cause": labels}


def _of_states(
    formula: str,
    data: Any,
    state: str,
    weighting: Weighting,
    censored: Any,
    times: Any,
    start: Any,
    level: float,
) -> pd.DataFrame:
    left, right = split_formula(formula)
    table, outcome, terms = Table(as_frame(data)), parse_outcome(left), parse_terms(right)
    states, rows = read_spells(outcome, table, state, censored, weighting, terms.needs)
    observed = Observed(table, table.compact(rows), None, states.censored, outcome, terms)
    if outcome.is_table or weighting.is_survey:
        raise DataError(
            "With state=, empirical takes spells, Surv(...), and no survey weights. For these "
            "data, fit MultiState without covariates and predict 'occupancy'."
        )
    start = None if start is None else _reaching(start, observed)[0]
    groups, notes = observed.groups(), table.account.notes(0)
    return observed_occupancy(observed.rows, states, *groups, times, start, level, notes)


def _labels(labels: list[Any], lengths: np.ndarray) -> pd.Series:
    """For each group, each curve's label as often as its length. The type is inferred from few."""
    few = pd.Series(np.array(labels, dtype=object))
    if labels == [None]:  # An empty array of objects holds None.
        return pd.Series(np.empty(lengths.sum(), dtype=object), dtype=object, copy=False)
    if len(labels) == 1:
        return pd.Series(labels[0], pd.RangeIndex(lengths.sum()), few.dtype)
    codes = np.repeat(np.tile(np.arange(len(few)), len(lengths)), np.repeat(lengths, len(few)))
    return pd.Series(few.array.take(codes), dtype=few.dtype, copy=False)


def _reaching(start: Any, observed: Observed) -> tuple[float, np.ndarray]:
    """`start` as a number, and which rows reach it. An event at that very time counts, as in R."""
    time, *others = as_times(start, "start").tolist()
    if others or np.isinf(time):
        raise DataError("start must be one finite time.")
    rows = observed.rows
    kept = rows.outcome.end >= time - time_slack(time)
    if observed.outcome.is_table:
        kept = rows.outcome.end > time + time_slack(time)
        observed.table.refuse(
            kept & (rows.outcome.start < time - time_slack(time)),
            f"start={time:g} falls inside the interval",
            "A count cannot be split: start at one of the table's own bounds.",
        )
    if not kept.any():
        raise DataError(f"Every row ends before start={time:g}. Choose an earlier time.")
    return time, kept
