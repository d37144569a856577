"""What any hazard model needs to follow rows through time, in predictions and in draws."""

import ast
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxph._data.design import Design
from jaxph._data.levels import Level
from jaxph._data.notes import warn
from jaxph._data.outcomes import TIME_TOLERANCE, Outcome, actuarial_exposure
from jaxph._data.table import Table
from jaxph._errors import DataError, listing
from jaxph._solvers.shapes import Arrays

_CERTAIN = 1 - 1e-15
# Rounded times match by chance, so only this share of `chained` entries suggests spells.
_MOSTLY = 0.5

Draw = Callable[[np.random.Generator], Arrays]


def chained(rows: Arrays) -> float:
    """The share of records' late entries that could each continue a spell with no event."""
    start, end = rows["start"], rows["end"]
    if not (late := start > start.min()).any():
        return 0.0
    times, entries = np.unique(start[late], return_counts=True)
    exits, slack = np.sort(end[~rows["events"].any(axis=0)]), TIME_TOLERANCE * np.abs(times)
    ending = np.searchsorted(exits, times + slack, "right") - np.searchsorted(exits, times - slack)
    return float(np.minimum(entries, ending).sum() / late.sum())


def terms_in_time(
    outcome: Outcome, design: Design, others: Sequence[str] = (), split: bool = False
) -> list[str]:
    """The columns, among those of the terms and `others`, that tell the time of the outcome.

    A record's entry is a fixed trait, unless records are `split` into spells. A column that is
    subtracted, such as a date of birth, is an origin.
    """
    read, bounds, found = {*design.terms.columns, *others}, {}, set[str]()
    for role in ("start", "end") if outcome.is_table else ("entry", "exit"):
        if (bound := outcome.arguments.get(role)) is not None:
            parts = (part for part in ast.walk(bound.node) if isinstance(part, ast.BinOp))
            origins = [n for p in parts if isinstance(p.op, ast.Sub) for n in ast.walk(p.right)]
            bounds[role] = set(bound.columns) - {n.id for n in origins if isinstance(n, ast.Name)}
    for role, columns in bounds.items():
        own = columns.difference(*(bounds[r] for r in bounds if r != role)) or columns
        if outcome.is_table or (own <= read and (split or role == "exit")):
            found |= own & read
    return sorted(found)


def refuse_terms_in_time(
    outcome: Outcome, design: Design, others: Sequence[str] = (), chained: float = 0.0
) -> None:
    """Refuse to follow a row through time while a term that moves with time stands still."""
    names = terms_in_time(outcome, design, others, chained == 1)
    if not (found := names or terms_in_time(outcome, design, others, chained >= _MOSTLY)):
        return
    message = (
        f"The model reads {listing(map(repr, found))}, which also gives the outcome's times, and "
        "this result holds it still as time passes. Give a row for each interval and predict "
        "'rate' or 'count'; survival is exp(-sum of rate x width). If the term is fixed for a "
        "person, fit it from a column of its own."
    )
    if names:
        raise DataError(message)
    warn(message)


def _histories(rows: Arrays) -> tuple[np.ndarray, np.ndarray] | None:
    """The records in order of person and time, and which of these are a person's last.

    None unless the clusters are persons, which they are if no two of their spells overlap.
    """
    if "cluster" not in rows:
        return None
    spells = pd.DataFrame({name: rows[name] for name in ("cluster", "start", "end")})
    # Rows repeated for their frequency are as many persons.
    spells.insert(1, "copy", spells.groupby(list(spells)).cumcount())
    order = np.lexsort(spells.to_numpy().T[::-1])
    cluster, copy, start, end = spells.to_numpy()[order].T
    last = np.append((np.diff(cluster) != 0) | (np.diff(copy) != 0), True)
    overlap = start[1:] < end[:-1] - TIME_TOLERANCE * np.abs(end[:-1])
    return None if (overlap & ~last[:-1]).any() else (order, last)


def _inner_spells(rows: Arrays) -> np.ndarray:
    """Which records a later spell of the same person follows; none if events recur."""
    inner = np.zeros(len(rows["end"]), dtype=bool)
    if (found := _histories(rows)) is not None:
        inner[found[0]] = ~found[1]
    return inner & ~rows["events"][:, inner].any()


def dying_once(rows: Arrays, draw: Draw) -> Draw:
    """`draw`, with "weight" 0 and no event in the spells after a person's first drawn event.

    `rows` are records with no axis for the fit. Events that recur in them are left to recur.
    """
    found = _histories(rows)
    if found is None and chained(rows) >= _MOSTLY:
        warn(
            "Many records begin where others end. If they are spells of one person, each is drawn "
            "apart, so a person can have the event twice. Name the person in cluster= when fitting."
        )
    if found is None or not _inner_spells(rows).any():
        return draw
    order, last = found
    first = np.maximum.accumulate(np.arange(len(last)) * np.roll(last, 1))

    def once(rng: np.random.Generator) -> Arrays:
        drawn, reached = draw(rng), np.empty(len(order), dtype=bool)
        ended = np.atleast_2d(drawn["events"])[:, order].sum(axis=0)
        before = np.cumsum(ended) - ended
        reached[order] = before == before[first]
        return {**drawn, "events": drawn["events"] * reached, "weight": rows["weight"] * reached}

    return once


def censoring(rows: Arrays) -> Callable[[np.random.Generator], np.ndarray]:
    """A function that draws the time at which each record's follow-up would end.

    A censored record keeps its time. One with an event gets a later time from the Kaplan-Meier
    curve of censoring, or the last exit of all. The end of an inner spell censors nobody.
    `rows` have no axis for the fit.
    """
    start, end = rows["start"], rows["end"]
    had_event, inner = rows["events"].any(axis=0), _inner_spells(rows)
    times, counts = np.unique(end[~had_event & ~inner & (end > start)], return_counts=True)
    gone = np.sort(np.where(inner & (end > start), np.nextafter(end, np.inf), end))
    at_risk = np.searchsorted(np.sort(start), times) - np.searchsorted(gone, times, "right")
    leaving = np.minimum(counts / (at_risk + counts), _CERTAIN)
    cumulative = np.concatenate([[0.0], np.cumsum(-np.log1p(-leaving))])
    passed = cumulative[np.searchsorted(times, end)]
    choices = np.append(times, end.max())

    def draw(rng: np.random.Generator) -> np.ndarray:
        later = np.searchsorted(cumulative[1:], passed + rng.exponential(size=len(end)))
        return np.where(had_event, choices[later], end)

    return draw


def draw_table(rng: np.random.Generator, rows: Arrays, expected: np.ndarray) -> Arrays:
    """Events (cause, row) with the means `expected`: Poisson, or multinomial in a life table."""
    if "at_risk" not in rows:
        return {"events": rng.poisson(expected).astype(np.float64)}
    trials = np.floor(rows["at_risk"] - rows["withdrawn"] + 1e-9)
    shares = expected / np.maximum(np.maximum(trials, expected.sum(axis=0)), 1e-300)
    with_none = np.vstack([shares * _CERTAIN, np.zeros(len(trials))]).T
    events = rng.multinomial(trials.astype(np.int64), with_none).T[:-1].astype(np.float64)
    return {"events": events, "exposure": actuarial_exposure({**rows, "events": events})}


def rows_without_events(
    outcome: Outcome, table: Table, n_causes: int, last: float | None
) -> Arrays:
    """The outcome's arrays for new rows. Records with no exit are followed until `last`."""
    rows = {"start": np.zeros(len(table)), "end": np.full(len(table), last or 0.0)}
    for role, expression in outcome.arguments.items():
        absent = [name for name in expression.columns if name not in table.frame.columns]
        if absent and role == "exit" and last is not None:
            continue
        if absent:
            raise DataError(f"The new rows need the column {absent[0]!r}, for their {role}.")
        name = {"entry": "start", "exit": "end"}.get(role, role)
        table.refuse_missing([] if role == "end" else [expression.gaps])
        values = expression.evaluate(table)
        read = table.numbers if name in ("start", "end") else table.amounts
        rows[name] = read(values, expression.text)
    if outcome.is_table:
        rows["end"] = np.where(np.isnan(rows["end"]), np.inf, rows["end"])
    if outcome.kind == "LifeTable":
        rows.setdefault("withdrawn", np.zeros(len(table)))
        problem = "More are withdrawn than are at risk"
        table.refuse(rows["withdrawn"] > rows["at_risk"], problem, "Correct them.")
    ordered = rows["end"] > rows["start"] if outcome.is_table else rows["end"] >= rows["start"]
    problem = "A time is missing, or the end comes before the start,"
    table.refuse(~ordered | ~np.isfinite(rows["start"]), problem, "Correct or remove them.")
    return {**rows, "events": np.zeros((n_causes, len(table)))}


def outcome_columns(
    outcome: Outcome, rows: Arrays, labels: Sequence[Level] = (0, 1)
) -> dict[str, Any]:
    """The frame's columns for drawn `rows`. `labels` are for no event, then for each cause."""
    events = rows["events"].astype(np.int64)
    if outcome.is_table:
        suffixes = [f"_{i + 1}" for i in range(len(events))] if len(events) > 1 else [""]
        return {
            expression.column or f"simulated_events{suffix}": counts
            for expression, suffix, counts in zip(outcome.events, suffixes, events, strict=True)
        }
    mixed = len({type(label) for label in labels}) > 1
    codes = np.arange(1, len(events) + 1) @ events
    names = outcome.arguments["exit"].column, outcome.events[0].column
    if None in names:  # To replace one alone would pair drawn times with real events.
        names = "simulated_exit", "simulated_event"
    drawn = rows["end"], np.array(labels, dtype=object if mixed else None)[codes]
    return dict(zip(map(str, names), drawn, strict=True))
