"""Outcomes drawn from any hazard model: event times, censoring, spells and a table's counts."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from jaxph._columns.notes import warn
from jaxph._errors import DataError
from jaxph._formulas.outcomes import TIME_TOLERANCE, FollowUp
from jaxph._hazards.lifetimes import Lifetime
from jaxph._hazards.spells import MOSTLY_CHAINED, chained
from jaxph._hazards.subjects import Span, Subjects
from jaxph._inference.abilities import Draw
from jaxph._inference.sample import Rows

_CERTAIN = 1 - 1e-15


def table_draws(rows: Rows[FollowUp, Any], expected: np.ndarray) -> Draw:
    """Events (cause, row) with the means `expected`: Poisson, or multinomial in a life table."""
    table = rows.outcome
    if table.at_risk is None or table.withdrawn is None:
        return lambda rng: rows._replace(outcome=table._replace(events=rng.poisson(expected) * 1.0))
    trials = np.floor(table.at_risk - table.withdrawn + 1e-9)
    shares = expected / np.maximum(np.maximum(trials, expected.sum(axis=0)), 1e-300)
    with_none = np.vstack([shares * _CERTAIN, np.zeros(len(trials))]).T

    def draw(rng: np.random.Generator) -> Rows[FollowUp, Any]:
        events = rng.multinomial(trials.astype(np.int64), with_none).T[:-1] * 1.0
        return rows._replace(outcome=table._replace(events=events).with_actuarial_exposure())

    return draw


def _event_times(life: Lifetime, span: Span) -> Array:
    return life.event_times(span.extra)


def record_draws(rows: Rows[FollowUp, Any], subjects: Subjects, terms: np.ndarray) -> Draw:
    """Each cause gets a time by inverting its cumulative hazard, and the first one wins.

    Where the records are spells of persons whose event does not recur, the spells after a person's
    first drawn event drop out.
    """
    records, kept, histories = rows.outcome, subjects.kept(), _histories(rows)
    inner = np.zeros(len(rows.weight), dtype=bool)
    if histories is not None:
        order, last = histories
        first = np.maximum.accumulate(np.arange(len(last)) * np.roll(last, 1))
        inner[order] = ~last
        inner &= ~records.events[:, inner].any()
    elif chained(records) >= MOSTLY_CHAINED:
        warn(
            "Many records begin where others end. If they are spells of one person, each is drawn "
            "apart, so a person can have the event twice. Name the person in cluster= when fitting."
        )
    follow_up, each = _censoring(records, inner), np.arange(len(inner))

    def draw(rng: np.random.Generator) -> Rows[FollowUp, Any]:
        # A seed gives what it always gave, which fixes the order of the draws.
        limit = follow_up(rng) if subjects.clock.breaks is None else None
        span = Span(records.start, np.inf, kept, kept, rng.exponential(size=records.events.shape).T)
        times = subjects.values(_event_times, terms, each, span).T
        limit = follow_up(rng) if limit is None else limit
        if np.isinf(end := np.minimum(times.min(axis=0), limit)).any():
            raise DataError("The last hazard is 0, so some records never end. Give each an exit.")
        events = (np.arange(len(times))[:, None] == times.argmin(axis=0)) & (end < limit)
        weight = rows.weight
        if inner.any():
            ended, reached = events.any(axis=0)[order], np.empty(len(order), dtype=bool)
            before = np.cumsum(ended) - ended
            reached[order] = before == before[first]
            weight, events = weight * reached, events & reached
        return rows._replace(weight=weight, outcome=records._replace(end=end, events=events * 1.0))

    return draw


def _histories(rows: Rows[FollowUp, Any]) -> tuple[np.ndarray, np.ndarray] | None:
    """The records in order of person and time, and which of these are a person's last.

    None unless the clusters are persons, which they are if no two of their spells overlap.
    """
    if rows.cluster is None:
        return None
    spells = pd.DataFrame({"who": rows.cluster})
    spells = spells.assign(start=rows.outcome.start, end=rows.outcome.end)
    # Rows repeated for their frequency are as many persons.
    spells.insert(1, "copy", spells.groupby(list(spells)).cumcount())
    order = np.lexsort(spells.to_numpy().T[::-1])
    cluster, copy, start, end = spells.to_numpy()[order].T
    last = np.append((np.diff(cluster) != 0) | (np.diff(copy) != 0), True)
    overlap = start[1:] < end[:-1] - TIME_TOLERANCE * np.abs(end[:-1])
    return None if (overlap & ~last[:-1]).any() else (order, last)


def _censoring(records: FollowUp, inner: np.ndarray) -> Callable[[np.random.Generator], np.ndarray]:
    """A function that draws the time at which each record's follow-up would end.

    A censored record keeps its time. One with an event gets a later time from the Kaplan-Meier
    curve of censoring, or the last exit of all. The end of an `inner` spell censors nobody.
    """
    start, end, had_event = records.start, records.end, records.events.any(axis=0)
    times, counts = np.unique(end[~had_event & ~inner & (end > start)], return_counts=True)
    gone = np.sort(np.where(inner & (end > start), np.nextafter(end, np.inf), end))
    at_risk = np.searchsorted(np.sort(start), times) - np.searchsorted(gone, times, "right")
    leaving = np.minimum(counts / (at_risk + counts), _CERTAIN)
    cumulative = np.concatenate([[0.0], np.cumsum(-np.log1p(-leaving))])
    passed, choices = cumulative[np.searchsorted(times, end)], np.append(times, end.max())

    def draw(rng: np.random.Generator) -> np.ndarray:
        later = np.searchsorted(cumulative[1:], passed + rng.exponential(size=len(end)))
        return np.where(had_event, choices[later], end)

    return draw
