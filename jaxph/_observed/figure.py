"""The figure of Kaplan-Meier or Aalen-Johansen curves, with the numbers at risk."""

from typing import Any

import numpy as np

from jaxph._columns.notes import warn
from jaxph._columns.table import as_times
from jaxph._errors import DataError, check_level
from jaxph._inference.sample import Weighting
from jaxph._limits import check_limit
from jaxph._observed.product_limit import Columns, Group
from jaxph._observed.summaries import Cohort, read_cohort
from jaxph._report.labels import (
    Labels,
    expression_words,
    labelled,
    level_name,
    own_label,
    row_names,
    time_words,
)
from jaxph._report.order import in_age_order
from jaxph._report.plots.steps import MOST_CURVES, MOST_TICKS, Steps, round_times, step_curves


def plot_empirical(
    formula: str,
    data: Any,
    *,
    times: Any = None,
    start: float | None = None,
    weights: str | None = None,
    survey_weights: str | None = None,
    censored: Any = None,
    level: float = 0.95,
    ax: Any = None,
    labels: Labels = None,
) -> Any:
    """Draw Kaplan-Meier curves, or each cause's incidence, above the numbers at risk.

    Args:
        formula: `Surv(...)`, and on the right the columns of the groups.
        data: A frame, or a dict of arrays.
        times: Where the axis has its ticks and numbers at risk. It ends at the last.
        start, weights, survey_weights, censored, level: As in `empirical`.
        ax: Matplotlib axes to draw on; by default those of a new figure.
        labels: Your own words for columns, levels and axes, as in `Fit.plot`.

    Returns:
        The axes.

    Example:
        >>> ax = jp.plot_empirical("Surv(followup, death) ~ sex", mgus, times=[0, 120, 240])
        >>> [text.get_text() for text in ax.texts][:5]
        ['Number at risk', 'female', '631', '223', '34']
    """
    check_level(level)
    cohort = read_cohort(formula, data, Weighting(weights, survey_weights), censored, start)
    outcome, causes, keys = cohort.observed.outcome, cohort.observed.causes, cohort.keys
    if outcome.is_table:
        raise DataError(
            "The figure takes records, Surv(...). Fit PiecewiseExponential to a table: its plot "
            "shows what was observed."
        )
    count = len(keys) * len(causes or [None])
    check_limit(count, MOST_CURVES, "Curves in a figure", "Draw fewer groups or causes at a time.")
    records = cohort.observed.rows.outcome
    first, last = records.start.min() if cohort.start is None else cohort.start, records.end.max()
    ticks = round_times(first, last) if times is None else np.unique(as_times(times, "times"))
    if times is not None:
        if not np.isfinite(ticks).all() or ticks[-1] <= first:
            raise DataError(f"times must be finite, and reach past the curves' start at {first:g}.")
        check_limit(len(ticks), MOST_TICKS, "Times on a figure's axis", "Give fewer.")
        first, last = min(first, ticks[0]), ticks[-1]

    order = in_age_order(keys.reset_index(drop=True)).index
    cohort = cohort._replace(keys=keys.iloc[order], members=[cohort.members[i] for i in order])
    with labelled(labels):
        names, axis_words = _group_names(cohort), _axis_words(cohort)
        cause_names = [level_name(outcome.events[0].text, cause) for cause in causes or ()]
    curves, at_risk = [], []
    for name, rows in zip(names, cohort.groups(), strict=True):
        columns = cohort.curves(rows, None, level)
        begins = rows.outcome.start.min() if cohort.start is None else cohort.start
        for k, cause in enumerate(cause_names or [""], start=bool(causes)):
            label = ", ".join(filter(None, [name, cause]))
            curves.append(_steps(label, rows, columns, k, begins))
        counts = cohort.curves(rows, ticks, level)["at_risk"][0]
        at_risk.append((name, np.where(ticks < (cohort.start or -np.inf), np.nan, counts)))
    for note in dict.fromkeys(cohort.notes):
        warn(note)
    return step_curves(curves, ticks, at_risk, (first, last), axis_words, ax)


def _group_names(cohort: Cohort) -> list[str]:
    factors = cohort.observed.terms.factors
    words = {factor.text: expression_words(factor) for factor in factors if not factor.column}
    with labelled(words):
        return row_names(cohort.keys)


def _axis_words(cohort: Cohort) -> tuple[str, str]:
    observed = cohort.observed
    kind, words = ("incidence", "cumulative incidence") if observed.causes else ("survival",) * 2
    return time_words(observed.outcome.arguments["exit"]), own_label(kind) or words


def _steps(label: str, rows: Group, columns: Columns, k: int, begins: float) -> Steps:
    curve, lower, upper = (np.append(k == 0, columns[n][k]) for n in ("estimate", "lower", "upper"))
    censored = np.unique(rows.outcome.end[~rows.outcome.events.any(axis=0)])
    return Steps(label, np.append(begins, columns["time"][k]), curve, lower, upper, censored)
