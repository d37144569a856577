"""Telling when records are spells of persons, and when a term moves with the outcome's time."""

import ast
from collections.abc import Iterable

import numpy as np

from jaxph._formulas.outcomes import TIME_TOLERANCE, FollowUp, Outcome

# Rounded times match by chance, so only this share of `chained` entries suggests spells.
MOSTLY_CHAINED = 0.5


def chained(records: FollowUp) -> float:
    """The share of late entries that could each continue a spell with no event."""
    if not (late := records.start > records.start.min()).any():
        return 0.0
    times, entries = np.unique(records.start[late], return_counts=True)
    exits, slack = np.sort(records.end[~records.events.any(axis=0)]), TIME_TOLERANCE * np.abs(times)
    ending = np.searchsorted(exits, times + slack, "right") - np.searchsorted(exits, times - slack)
    return float(np.minimum(entries, ending).sum() / late.sum())


def chained_if_read(outcome: Outcome, columns: Iterable[str], records: FollowUp) -> float:
    """`chained`, where it matters: if `columns` tell the records' entry."""
    matters = not outcome.is_table and terms_in_time(outcome, columns, True)
    return chained(records) if matters else 0.0


def terms_in_time(outcome: Outcome, columns: Iterable[str], split: bool) -> list[str]:
    """Those of `columns` that tell the time of the outcome.

    A record's entry is a fixed trait, unless records are `split` into spells. A column that is
    subtracted, such as a date of birth, is an origin.
    """
    read, bounds, found = set(columns), {}, set[str]()
    for role in ("start", "end") if outcome.is_table else ("entry", "exit"):
        if (bound := outcome.arguments.get(role)) is not None:
            parts = (part for part in ast.walk(bound.node) if isinstance(part, ast.BinOp))
            origins = [n for p in parts if isinstance(p.op, ast.Sub) for n in ast.walk(p.right)]
            bounds[role] = set(bound.columns) - {n.id for n in origins if isinstance(n, ast.Name)}
    for role, names in bounds.items():
        own = names.difference(*(bounds[other] for other in bounds if other != role)) or names
        if outcome.is_table or (own <= read and (split or role == "exit")):
            found |= own & read
    return sorted(found)
