"""Outcomes drawn from any hazard model: event times, censoring, spells and a table's counts."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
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
from jaxph._inference.variates import Variates
from jaxph._records import as_batch
from jaxph._solvers.settings import own_settings
from jaxph._solvers.shapes import Tensor, draws_at_once, padded_size

_CERTAIN = 1 - 1e-15
# Inverting a smooth hazard is about as much work as inverting one with this many steps.
_STEPS_IN_A_SMOOTH_HAZARD = 32


class Censoring(NamedTuple):
    """The curve of censoring and each record's place on it, padded to one size."""

    cumulative: Tensor  # its cumulative hazard
    times: Tensor  # at which that rises, then the last exit of all
    passed: Tensor  # the cumulative hazard that each record has outlived
    had_event: Tensor
    exit: Tensor


def table_draws(rows: Rows[FollowUp, Any], expected: np.ndarray) -> Draw:
    """Events (cause, row) with the means `expected`: Poisson, or multinomial in a life table."""
    table, batch = rows.outcome, as_batch(rows)

    def with_events(events: np.ndarray) -> FollowUp:
        return batch.outcome._replace(events=events)

    if table.at_risk is None or table.withdrawn is None:
        return lambda random: batch._replace(outcome=with_events(random.counts(expected)))
    trials = np.floor(table.at_risk - table.withdrawn + 1e-9)
    shares = expected / np.maximum(np.maximum(trials, expected.sum(axis=0)), 1e-300)

    def draw(random: Variates) -> Rows[FollowUp, Any]:
        events = random.multinomial(trials, shares * _CERTAIN)
        return batch._replace(outcome=with_events(events).with_actuarial_exposure())

    return draw


def record_draws(rows: Rows[FollowUp, Any], subjects: Subjects, terms: np.ndarray) -> Draw:
    """Each cause gets a time by inverting its cumulative hazard, and the first one wins.

    Where the records are spells of persons whose event does not recur, the spells after a person's
    first drawn event drop out.
    """
    records, histories = rows.outcome, _histories(rows)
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
    censoring, batch = _censoring(records, inner), as_batch(rows)

    def draw(random: Variates) -> Rows[FollowUp, Any]:
        # A seed gives what it always gave, which fixes the order of the draws.
        waits = random.exponential(inner.shape) if subjects.clock.breaks is None else None
        totals = random.exponential(records.events.shape)
        waits = random.exponential(inner.shape) if waits is None else waits
        end, events = _outcomes(subjects, terms, records.start, censoring, totals, waits)
        if np.isinf(end).any():
            raise DataError("The last hazard is 0, so some records never end. Give each an exit.")
        weight = batch.weight
        if inner.any():
            ended, reached = np.any(events[..., order], axis=1), np.empty(end.shape, dtype=bool)
            before = np.cumsum(ended, axis=1) - ended
            reached[:, order] = before == before[:, first]
            weight, events = weight * reached, events & reached[:, None]
        outcome = batch.outcome._replace(end=end, events=events * 1.0)
        return batch._replace(weight=weight, outcome=outcome)

    return draw


def _outcomes(
    subjects: Subjects,
    terms: np.ndarray,
    start: np.ndarray,
    censoring: Censoring,
    totals: np.ndarray,
    waits: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The exits and events that exponential `totals` (replicate, cause, row) and `waits` give."""
    (count, n_causes, n_rows), size = totals.shape, len(censoring.exit)
    kept, breaks, parts = subjects.kept(), subjects.clock.breaks, []
    work = size * n_causes * (_STEPS_IN_A_SMOOTH_HAZARD if breaks is None else len(breaks))
    lanes = 1 if count == 1 else 1 << (draws_at_once(work // 4, count).bit_length() - 1)
    totals = np.pad(totals, [(0, -count % lanes), (0, 0), (0, 0)], constant_values=1.0)
    waits = np.pad(waits, [(0, -count % lanes), (0, size - n_rows)])
    for first in range(0, count, lanes):
        span = Span(start, np.inf, kept, kept, totals[first : first + lanes].transpose(2, 0, 1))
        times = subjects.values(_event_times, terms, np.arange(n_rows), span)
        times = np.pad(times, [(0, size - n_rows), (0, 0), (0, 0)])
        with own_settings():
            found = first_events(times, waits[first : first + lanes], censoring)
        parts.append([np.asarray(values)[: count - first, ..., :n_rows] for values in found])
    end, events = map(np.concatenate, zip(*parts, strict=True))
    return end, events


def _event_times(life: Lifetime, span: Span) -> Array:
    return jax.vmap(life.event_times)(span.extra)


@jax.jit
@partial(jax.vmap, in_axes=(1, 0, None))
def first_events(times: Array, waits: Array, censoring: Censoring) -> tuple[Array, Array]:
    """Each record's exit and events (cause, row), from the `times` (row, cause) of its causes."""
    later = jnp.searchsorted(censoring.cumulative, censoring.passed + waits)
    limit = jnp.where(censoring.had_event, censoring.times[later], censoring.exit)
    end = jnp.minimum(times.min(axis=1), limit)
    return end, (jnp.arange(times.shape[1])[:, None] == times.argmin(axis=1)) & (end < limit)


def censoring_times(records: FollowUp, waits: np.ndarray) -> np.ndarray:
    """The ends of follow-up that exponential `waits` give records that are whole persons."""
    curve, count = _censoring(records, np.zeros(len(waits), dtype=bool)), len(waits)
    later = np.searchsorted(curve.cumulative, curve.passed[:count] + waits)
    return np.where(curve.had_event[:count], curve.times[later], records.end)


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


def _censoring(records: FollowUp, inner: np.ndarray) -> Censoring:
    """When each record's follow-up would end.

    A censored record keeps its time. One with an event gets a later time from the Kaplan-Meier
    curve of censoring, or the last exit of all. The end of an `inner` spell censors nobody.
    """
    start, end, had_event = records.start, records.end, records.events.any(axis=0)
    times, counts = np.unique(end[~had_event & ~inner & (end > start)], return_counts=True)
    gone = np.sort(np.where(inner & (end > start), np.nextafter(end, np.inf), end))
    at_risk = np.searchsorted(np.sort(start), times) - np.searchsorted(gone, times, "right")
    leaving = np.minimum(counts / (at_risk + counts), _CERTAIN)
    cumulative = np.concatenate([[0.0], np.cumsum(-np.log1p(-leaving))])
    passed, size = cumulative[np.searchsorted(times, end)], padded_size(len(end))
    return Censoring(
        np.pad(cumulative[1:], (0, size - len(times)), constant_values=np.inf),
        np.pad(times, (0, size + 1 - len(times)), constant_values=end.max()),
        *(np.pad(values, (0, size - len(end))) for values in (passed, had_event, end)),
    )
