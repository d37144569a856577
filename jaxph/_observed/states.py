"""Spells in states: their transitions, and whether each person's spells make one history."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._columns.frames import name_rows
from jaxph._columns.levels import Level, find_levels
from jaxph._columns.table import Need, Table
from jaxph._errors import DataError, listing, suggestion
from jaxph._formulas.expressions import Expression
from jaxph._formulas.outcomes import (
    NO_EVENT,
    TIME_TOLERANCE,
    FollowUp,
    Outcome,
    refuse_losing_the_censored,
)
from jaxph._inference.sample import Rows, Weighting
from jaxph._limits import check_limit

# The events are by transition, and the covariates are each row's state.
Spells = Rows[FollowUp, np.ndarray]


@dataclass(frozen=True)
class States:
    """The states, those that spells are spent in first, and the two ends of each transition."""

    labels: list[Level]
    origins: np.ndarray
    destinations: np.ndarray
    censored: Level

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def transitions(self) -> list[Level]:
        ends = zip(self.origins, self.destinations, strict=True)
        return [f"{self.labels[a]}>{self.labels[b]}" for a, b in ends]

    @cached_property
    def leads_to(self) -> np.ndarray:
        """Whether a state (first axis) is another, or leads to it in any number of transitions."""
        reached = np.eye(len(self), dtype=bool)
        reached[self.origins, self.destinations] = True
        for _ in range(len(self).bit_length()):
            reached = reached @ reached
        return reached

    def places(self, labels: Iterable[Any]) -> np.ndarray:
        """Where `labels` are among the states, or -1. The number 1 and the text "1" are one."""
        known = {str(label): i for i, label in enumerate(self.labels)}
        return np.array([known.get(str(_whole(label)), -1) for label in labels], dtype=np.int32)

    def at_risk(self, state: np.ndarray) -> np.ndarray:
        """Which transitions (..., transition, row) leave each row's `state`."""
        return self.origins[:, None] == state[..., None, :]

    def ended_in(self, spells: Spells) -> np.ndarray:
        """The state after each spell, which is its own if it is censored."""
        steps = (self.destinations - self.origins) @ spells.outcome.events
        return spells.covariates + steps.astype(np.int32)


def read_spells(
    outcome: Outcome,
    table: Table,
    column: str,
    censored: Level | None,
    weighting: Weighting,
    needs: Iterable[Need],
) -> tuple[States, Spells]:
    """The checked rows, spent in the states of `column`, and the transitions that occur."""
    if not isinstance(column, str):
        raise DataError("state takes the name of the column that holds each spell's state.")
    weights = weighting.read(table, [*outcome.needs, column, *needs])
    state, spent = _levels(table[column], column)
    if outcome.is_table:
        rows, ends = outcome.read(table), table_destinations(outcome, spent)
        none: Sequence[Level] = ()
    else:
        rows = replace(outcome, events=(Expression.parse("0"),)).read(table)
        values = outcome.events[0].evaluate(table)
        values = values if np.ndim(values) else np.full(len(table), values)
        end, ends = _levels(values, outcome.events[0].text)
        none = _no_transition(outcome, table, spent, ends, state, end, censored)
    named = {str(label): label for label in spent}
    named |= {str(x): x for x in ends if x not in none and str(x) not in named}
    labels, place = list(named.values()), {name: i for i, name in enumerate(named)}
    target = np.array([-1 if x in none else place[str(x)] for x in ends], dtype=np.int32)
    if outcome.is_table:
        counts = (np.arange(len(labels))[:, None] == target) @ np.where(table.used, rows.events, 0)
        counts[state, np.arange(len(table))] = 0
        to, row = np.nonzero(counts)
        origins, destinations = _ends(state[row] * len(labels) + to, len(labels))
        rows = rows._replace(events=counts[destinations] * (origins[:, None] == state))
        with np.errstate(invalid="ignore"):
            rows = rows if rows.at_risk is None else rows.with_actuarial_exposure()
    else:
        to = target[end]
        pair = np.where((to < 0) | (to == state) | ~table.used, -1, state * len(labels) + to)
        origins, destinations = _ends(pair, len(labels))
        events = pair == (origins * len(labels) + destinations).astype(np.int32)[:, None]
        rows = rows._replace(events=events.astype(np.float64))
        refuse_losing_the_censored(table, outcome.events[0], rows.events, none)
    usual = "censored" if isinstance(labels[0], str) or 0 in labels else 0
    unmoved = [*(x for x in ends if x in none), usual if censored is None else censored]
    states = States(labels, origins, destinations, unmoved[0])
    if len(set(states.transitions)) < len(origins):
        raise DataError("Two transitions would have one name. Rename the states that hold '>'.")
    _note_stray_labels(table, states, len(spent), column)
    return states, Rows(*weights, rows, state)


def table_destinations(outcome: Outcome, states: Sequence[Level]) -> list[Level]:
    """The state that each column of events leads to. `tabulate` calls that of state 2 events_2."""
    known, labels = {str(state) for state in states}, list[Level]()
    for name in map(str, outcome.table_causes):
        bare = name if name in known else name.removeprefix("events_")
        numbered = not isinstance(states[0], str) and bare.isdecimal()
        labels.append(int(bare) if numbered else bare if bare in known else name)
    return labels


def _ends(pairs: np.ndarray, n_states: int) -> tuple[np.ndarray, np.ndarray]:
    """The origins and destinations that occur, from origin x n_states + destination, or -1."""
    distinct = np.flatnonzero(np.bincount(pairs + 1)[1:])
    check_limit(len(distinct), _limits.CAUSES, "Transitions", "Merge some states.")
    return np.divmod(distinct, n_states)


def _whole(label: Any) -> Any:
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _levels(values: Any, name: str) -> tuple[np.ndarray, list[Level]]:
    codes, labels = find_levels(values)
    check_limit(len(labels), _limits.CAUSES, f"States in {name!r}", "Merge the rare ones.")
    distinct = {str(label): label for label in map(_whole, labels)}
    places = [list(distinct).index(str(_whole(label))) for label in labels]
    return np.array(places, dtype=np.int32)[codes], list(distinct.values())


def _no_transition(
    outcome: Outcome,
    table: Table,
    spent: list[Level],
    ends: list[Level],
    state: np.ndarray,
    end: np.ndarray,
    censored: Level | None,
) -> Sequence[Level]:
    """The labels that mean a censored spell."""
    name = outcome.events[0].text
    if censored is not None:
        if censored not in (*NO_EVENT, *ends):
            offer = suggestion(censored, ends, "labels")
            raise DataError(f"censored={censored!r} is not a label in {name!r}. {offer}")
        return (censored,)
    if not (zeros := [i for i, label in enumerate(spent) if label in (0, "0")]):
        return NO_EVENT
    to_zero = np.array([label in (0, "0") for label in ends])[end]
    if "censored" not in ends and (to_zero & ~np.isin(state, zeros) & table.used).any():
        raise DataError(
            f"0 is a state, so a 0 in {name!r} may be a transition to it, or none. Give "
            "censored=0 if it means no transition, and otherwise censored='censored'."
        )
    return ("censored",)


def _note_stray_labels(table: Table, states: States, n_spent: int, column: str) -> None:
    """A state that is spelt in two ways would pass for two, one of which is never left."""
    spent = {str(label).strip().casefold() for label in states.labels[:n_spent]}
    others = states.labels[n_spent:]
    stray = [label for label in others if str(label).strip().casefold() in spent]
    if n_spent > 1 and not (states.destinations < n_spent).any():
        stray = others
    if stray:
        table.account.add(
            f"No row has the {column!r} {listing(map(repr, stray))}, so whoever gets there stays. "
            f"If one of {listing(map(repr, states.labels[:n_spent]))} is meant, spell it alike."
        )


def in_order(person: np.ndarray, spans: FollowUp) -> tuple[np.ndarray, np.ndarray]:
    """The spells in order of person and time, and which of these are a person's first."""
    later, step = np.diff(spans.start), np.diff(person)
    rising = (step > 0) | ((step == 0) & (later > 0))
    order = np.arange(len(person)) if rising.all() else np.lexsort((spans.end, spans.start, person))
    return order, np.append(True, np.diff(person[order]) != 0)


def faults_in_histories(
    states: States, spells: Spells, person: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The spells that overlap, that disagree where they meet, and that follow a final state."""
    order, first = in_order(person, spells.outcome)
    before, after = order[:-1][~first[1:]], order[1:][~first[1:]]
    left, reached = spells.outcome.end[before], states.ended_in(spells)[before]
    gap, slack = spells.outcome.start[after] - left, TIME_TOLERANCE * np.abs(left)
    elsewhere = spells.covariates[after] != reached
    is_final = np.bincount(spells.covariates, minlength=len(states))[reached] == 0
    pairs = gap < -slack, (np.abs(gap) <= slack) & elsewhere, (gap > slack) & is_final
    found = np.zeros((3, len(person)), dtype=bool)
    for rows, bad in zip(found, pairs, strict=True):
        rows[before[bad]] = rows[after[bad]] = True
    return found[0], found[1], found[2]


def check_histories(
    table: Table, states: States, spells: Spells, column: str, surely_persons: bool
) -> None:
    """Refuse persons' spells that make no history. Note those of clusters that may be persons."""
    person = pd.factorize(table[column])[0] if surely_persons else spells.cluster
    assert person is not None
    if table.groups is not None:
        person = pd.factorize(table.groups * (np.int64(person.max()) + 1) + person)[0]
    overlap, disagree, resumed = faults_in_histories(states, spells, person)
    if not surely_persons and 2 * len(pd.unique(person[overlap])) > len(pd.unique(person)):
        return
    problems = {
        f"Spells of one {column!r} overlap": overlap,
        f"A spell does not begin in the state in which the same {column!r} was left": disagree,
    }
    if surely_persons:
        for problem, rows in problems.items():
            table.refuse(rows, problem, "Correct their times or states.")
        problems = {}
    problems[f"The same {column!r} has a spell after a state that is never left"] = resumed
    for problem, rows in problems.items():
        if rows.any():
            where = "{}" if table.groups is not None else name_rows(table.index, rows)
            remedy = "Check them." if surely_persons else "If it names persons, check them."
            table.note(rows, f"{problem} in {where}. {remedy}")
