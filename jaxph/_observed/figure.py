"""The figure of Kaplan-Meier or Aalen-Johansen curves, with the numbers at risk."""

from typing import Any

import numpy as np

from jaxph._columns.notes import warn
from jaxph._columns.table import as_times
from jaxph._errors import DataError, check_level
from jaxph._inference.sample import Weighting
from jaxph._limits import check_limit
from jaxph._observed.product_limit import Columns, Group
from jaxph._observed.summaries import read_cohort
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
) -> Any:
    """Draw Kaplan-Meier curves, or each cause's incidence, above the numbers at risk.

    Args:
        formula: `Surv(...)`, and on the right the columns of the groups.
        data: A frame, or a dict of arrays.
        times: Where the axis has its ticks and numbers at risk. It ends at the last.
        start, weights, survey_weights, censored, level: As in `empirical`.
        ax: Matplotlib axes to draw on; by default those of a new figure.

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

    curves, at_risk = [], []
    for group, rows in enumerate(cohort.groups()):
        key = [_label(name, keys[name].iloc[group]) for name in keys]
        columns = cohort.curves(rows, None, level)
        begins = rows.outcome.start.min() if cohort.start is None else cohort.start
        for k, cause in enumerate(causes or [None], start=bool(causes)):
            label = ", ".join(key + [str(cause)] * bool(causes))
            curves.append(_steps(label, rows, columns, k, begins))
        counts = cohort.curves(rows, ticks, level)["at_risk"][0]
        at_risk.append(
            (", ".join(key), np.where(ticks < (cohort.start or -np.inf), np.nan, counts))
        )
    for note in dict.fromkeys(cohort.notes):
        warn(note)
    labels = outcome.arguments["exit"].text, "Cumulative incidence" if causes else "Survival"
    return step_curves(curves, ticks, at_risk, (first, last), labels, ax)


def _label(name: str, value: Any) -> str:
    """A word stands alone, but a number needs its column's name."""
    return value if isinstance(value, str) else f"{name}={value}"


def _steps(label: str, rows: Group, columns: Columns, k: int, begins: float) -> Steps:
    curve, lower, upper = (np.append(k == 0, columns[n][k]) for n in ("estimate", "lower", "upper"))
    censored = np.unique(rows.outcome.end[~rows.outcome.events.any(axis=0)])
    return Steps(label, np.append(begins, columns["time"][k]), curve, lower, upper, censored)
