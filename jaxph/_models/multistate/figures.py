"""The stacked occupancy of the states, beside what was observed."""

import numpy as np
import pandas as pd

from jaxph._errors import DataError
from jaxph._hazards.figures import Groups, evenly_among
from jaxph._hazards.subjects import Span, Subjects
from jaxph._inference.abilities import Figure
from jaxph._inference.estimates import Estimates
from jaxph._inference.predictions import cross
from jaxph._models.multistate.estimation import StateRows
from jaxph._models.multistate.occupancy import shares
from jaxph._observed.aalen_johansen import occupancy_curves, setting_out
from jaxph._observed.states import States

_MOST_PANELS, _MEMBERS, _POINTS, _OBSERVED_POINTS = 4, 128, 64, 512


def of_new_rows(
    subjects: Subjects, estimates: Estimates, groups: Groups, xlabel: str, names: list[str]
) -> Figure:
    """A panel for each of the `groups`, from the first break. `names` are those of the states."""
    from jaxph._report.plots.occupancy import panels

    if len(groups) > _MOST_PANELS:
        raise DataError(
            f"A plot of occupancy takes 1 to {_MOST_PANELS} new rows, not {len(groups)}."
        )
    times = _times(subjects, subjects.clock.first, subjects.clock.last)
    found = {name: _mean(subjects, estimates, names, row, times) for name, row in groups.items()}
    return lambda ax: panels(found, xlabel, ax)


def of_fitted_rows(
    subjects: Subjects,
    estimates: Estimates,
    states: States,
    rows: StateRows,
    xlabel: str,
    names: list[str],
) -> Figure:
    """The mean of those who set out, with the Aalen-Johansen estimate if the rows are spells."""
    from jaxph._report.plots.occupancy import stacked

    spans, spells = rows.outcome, rows._replace(covariates=rows.covariates.state)
    times, observed = _times(subjects, spans.start.min(), spans.end.max()), None
    if spans.exposure is None:
        weight = rows.weight * setting_out(spells)
        at = np.linspace(times[0], times[-1], _OBSERVED_POINTS)
        curves = occupancy_curves(spells, states, at, None, 0.95, [])["estimate"].to_numpy()
        observed = pd.DataFrame(curves.reshape(len(states), -1).T, at)
    else:
        sizes = spans.exposure if spans.at_risk is None else spans.at_risk
        weight = rows.weight * sizes * (spans.start <= times[0] + subjects.clock.slack)
    members = _typical(subjects, estimates, rows, weight, times)
    fitted = _mean(subjects, estimates, names, members, times)
    return lambda ax: stacked(fitted, observed, xlabel, ax)


def _typical(
    subjects: Subjects, estimates: Estimates, rows: StateRows, weight: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Rows at even steps of their `weight`, in order of state and of the chance to stay in it."""

    order = np.lexsort((rows.covariates.stratum, rows.covariates.state))
    members = evenly_among(order, weight[order], _MEMBERS * _POINTS)
    span, state = Span(times[0], np.median(times), *[subjects.kept()] * 2), rows.covariates.state
    found = subjects.values(shares, estimates.values[0], members, span)
    staying = found[np.arange(len(members)), state[members]]
    members = members[np.lexsort((staying, state[members]))]
    return evenly_among(members, np.ones(len(members)), _MEMBERS)


def _times(subjects: Subjects, start: float, end: float) -> np.ndarray:
    return np.linspace(start, subjects.clock.drawn_until(end), _POINTS)


def _mean(
    subjects: Subjects,
    estimates: Estimates,
    names: list[str],
    members: np.ndarray,
    times: np.ndarray,
) -> pd.DataFrame:
    """The members' mean occupancy, with a row for each time and a column for each state."""
    member, time = cross(member=len(members), time=len(times))
    span = Span(times[0], times[time], subjects.kept(), subjects.kept())
    found = subjects.values(shares, estimates.values[0], members[member], span)
    return pd.DataFrame(found.reshape(len(members), len(times), -1).mean(axis=0), times, names)
