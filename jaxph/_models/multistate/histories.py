"""Whole histories drawn from a multistate fit, one spell of everybody at a time."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._columns.frames import group_codes, names_of
from jaxph._columns.notes import warn
from jaxph._columns.table import Table
from jaxph._errors import DataError, counted
from jaxph._formulas.outcomes import FollowUp, Outcome
from jaxph._inference.estimates import Estimates
from jaxph._inference.fitted import Fitted
from jaxph._limits import check_limit
from jaxph._models.multistate.estimation import InState
from jaxph._models.piecewise.terms import Covered, Structure
from jaxph._observed.states import States, faults_in_histories, in_order

_MOST_SPELLS = 10_000
_ENDLESS = "Some histories never end. Give each row an exit."


class Drawn(NamedTuple):
    """Spells, in order of person and time."""

    person: np.ndarray
    start: np.ndarray
    end: np.ndarray
    state: np.ndarray
    transition: np.ndarray  # -1 for none


class _Baselines:
    """The hazards (transition, stratum, interval), and their sums up to each interval's start."""

    def __init__(self, structure: Structure, logs: np.ndarray) -> None:
        self.timeline, edges = structure.timeline, structure.timeline.edges
        self.rates = np.exp(np.where(np.isnan(logs), -np.inf, logs))
        steps = (self.rates * self.timeline.widths)[..., :-1]
        self.before = np.pad(np.cumsum(steps, axis=2), ((0, 0), (0, 0), (1, 0)))
        gaps = np.where(np.isnan(logs), edges[:-1], np.inf)
        self.next_gap = np.minimum.accumulate(gaps[..., ::-1], axis=2)[..., ::-1]

    def reaching(
        self, transition: int, stratum: np.ndarray, start: np.ndarray, total: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """When the hazard since `start` sums to `total`, and when it ceases to be known."""
        rates, before, edges = self.rates[transition], self.before[transition], self.timeline.edges
        step, count = self.timeline.starting(start), len(self.timeline)
        gap = np.maximum(self.next_gap[transition, stratum, step], start)
        total = total + before[stratum, step] + rates[stratum, step] * (start - edges[step])
        for power in range(count.bit_length(), -1, -1):
            later = np.minimum(step + 2**power, count - 1)
            step = np.where(before[stratum, later] < total, later, step)
        time = edges[step] + (total - before[stratum, step]) / rates[stratum, step]
        return np.fmax(np.nan_to_num(time, nan=np.inf, posinf=np.inf), start), gap


@np.errstate(all="ignore")
def draw_histories(
    structure: Structure,
    states: States,
    estimates: Estimates[Covered],
    persons: InState,
    spans: FollowUp,
    generator: np.random.Generator,
) -> Drawn:
    """Each person is followed over their span, or until a state that is never left."""
    values, active = estimates.values, np.flatnonzero(estimates.support.active[0])
    linear = structure.effects.coefficients(values[:, structure.effect_terms])[0] @ persons.x
    typical, logs = linear[:, :1], values[0, : structure.n_hazards].reshape(structure.shape)
    baselines, risk = _Baselines(structure, logs + typical[..., None]), np.exp(linear - typical)
    goes_on = np.isin(np.arange(len(states)), states.origins[active])
    trapped = ~(states.leads_to & ~goes_on).any(axis=1)
    if (trapped[persons.state] & np.isinf(spans.end)).any():
        raise DataError(_ENDLESS)
    who, start, state = np.arange(len(spans.start)), spans.start, persons.state
    parts, n_spells, n_cut = list[Drawn](), 0, 0
    while len(who):
        n_spells += len(who)
        check_limit(n_spells, _limits.REPEATED_ROWS, "Spells to simulate", "Give fewer rows.")
        check_limit(len(parts) + 1, _MOST_SPELLS, "Spells in a history", "Give earlier exits.")
        end, known, move = spans.end[who], np.full(len(who), np.inf), np.full(len(who), -1)
        for transition in active.tolist():
            own = np.flatnonzero(state == states.origins[transition])
            total = generator.exponential(size=len(own)) / risk[transition, who[own]]
            time, gap = baselines.reaching(transition, persons.stratum[who[own]], start[own], total)
            move[own[time < end[own]]] = transition
            end[own], known[own] = np.minimum(end[own], time), np.minimum(known[own], gap)
        cut = known < end
        end, move, n_cut = np.minimum(end, known), np.where(cut, -1, move), n_cut + cut.sum()
        if np.isinf(end).any():
            raise DataError(_ENDLESS)
        parts.append(Drawn(who, start, end, state, move))
        more = (move >= 0) & goes_on[states.destinations[move]]
        who, start, state = who[more], end[more], states.destinations[move[more]]
    if n_cut:
        warn(
            f"Censored {counted(n_cut, 'spell')} early, on reaching an interval in which nobody of "
            "that stratum was observed in that state."
        )
    drawn = Drawn(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.argsort(drawn.person, kind="stable")
    return Drawn(*(values[order] for values in drawn))


def fitted_persons(
    fitted: Fitted, states: States, person: str | None, columns: list[str]
) -> tuple[Table, FollowUp] | None:
    """Each person's first row and whole follow-up, with the events of their last spell.

    None unless `person` or the clusters tell persons apart, in whom the `columns` stay the same.
    """
    sample, weighting = fitted.rows_for("Simulating without new rows"), fitted.weighting
    frame, rows = sample.frame.iloc[sample.positions], sample.rows
    if (who := rows.cluster if person is None else group_codes(frame, [person])[0]) is None:
        return None
    spells = rows._replace(covariates=rows.covariates.state)
    order, is_first = in_order(who, rows.outcome)
    traits = group_codes(frame, list(dict.fromkeys([*columns, *names_of(weighting.weights)])))[0]
    varies = (np.diff(traits[order]) != 0) & ~is_first[1:]
    if varies.any() or faults_in_histories(states, spells, who)[0].any():
        return None
    first, last = order[is_first], order[np.roll(is_first, -1)]
    if weighting.weights is not None:
        repeats = weighting.repeats(rows.weight[first], "Simulation")
        check_limit(repeats.sum(), _limits.REPEATED_ROWS, "Rows to simulate", "Tabulate first.")
        first, last = np.repeat(first, repeats), np.repeat(last, repeats)
    frame, spans = frame.iloc[first], rows.outcome
    if weighting.weights is not None:  # The copies of a row are so many persons.
        numbered = {str(person or weighting.cluster): np.arange(len(first)) + 1}
        frame = frame.assign(**numbered, **{weighting.weights: 1}).reset_index(drop=True)
    return Table(frame), FollowUp(spans.start[first], spans.end[last], spans.events[:, last])


def as_spells(
    drawn: Drawn, persons: pd.DataFrame, outcome: Outcome, states: States, column: str
) -> pd.DataFrame:
    """Each person's row once for each of their spells, with its times and states."""
    parts = outcome.arguments.get("entry"), outcome.arguments["exit"], outcome.events[0]
    names = [part and part.column for part in parts]
    if None in names:  # To replace some alone would pair drawn times with real events.
        names = ["simulated_entry", "simulated_exit", "simulated_event"]
    ends = [*(states.labels[i] for i in states.destinations), states.censored]
    values = drawn.start, drawn.end, pd.Series(ends).array.take(drawn.transition)
    spells = persons.iloc[drawn.person].copy()
    spells[column] = pd.Series(states.labels).array.take(drawn.state)
    for name, own in zip(names, values, strict=True):
        spells[name] = own
    return spells
