"""What simulation needs for any hazard model: censoring times, table counts, outcome columns."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxph._data.levels import Level
from jaxph._data.outcomes import Outcome, actuarial_exposure
from jaxph._data.table import Table
from jaxph._errors import DataError
from jaxph._solvers.shapes import Arrays

_CERTAIN = 1 - 1e-15


def censoring(rows: Arrays) -> Callable[[np.random.Generator], np.ndarray]:
    """A function that draws the time at which each record's follow-up would end.

    A censored record keeps its time. One with an event gets a later time from the Kaplan-Meier
    curve of censoring, or the last exit of all. `rows` have no axis for the fit.
    """
    start, end = rows["start"], rows["end"]
    had_event = rows["events"].any(axis=0)
    times, counts = np.unique(end[~had_event & (end > start)], return_counts=True)
    at_risk = np.searchsorted(np.sort(start), times) - np.searchsorted(np.sort(end), times, "right")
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
