"""A formula and a frame as checked follow-up, with its causes and groups."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxph._columns.frames import as_frame, group_codes
from jaxph._columns.levels import Level, find_levels
from jaxph._columns.table import Need, Table
from jaxph._formulas.functions import Categories
from jaxph._formulas.outcomes import (
    NO_EVENT,
    FollowUp,
    Outcome,
    labelled_codes,
    parse_outcome,
    read_status,
)
from jaxph._formulas.terms import Terms, parse_terms, split_formula
from jaxph._inference.sample import Rows, Weighting


class Observed(NamedTuple):
    """`causes` is None for a single kind of event."""

    table: Table
    rows: Rows[FollowUp, Any]
    causes: list[Level] | None
    no_event: Level
    outcome: Outcome
    terms: Terms

    def groups(self) -> tuple[np.ndarray, pd.DataFrame]:
        """Each current row's group, and their keys: the values of the columns and expressions."""
        table, keys = self.table, {}
        for factor in self.terms.factors:
            values = None if factor.column else factor.evaluate(table)
            if isinstance(values, Categories) and any(map(table.gaps, factor.columns)):
                values = values.values
            if isinstance(values, np.ndarray | pd.Categorical) and values.shape == (len(table),):
                table.refuse(pd.isna(values), f"{factor.text!r} has no value", "Remove them.")
                keys[factor.text] = values
            else:  # A column, or a coding or spline of one.
                table.refuse_missing(factor.columns)
                keys |= {name: table.frame[name].array[table.positions] for name in factor.columns}
        return group_codes(pd.DataFrame(keys, index=range(len(table))), list(keys))


def read_observed(
    formula: str, data: Any, weighting: Weighting, censored: Any, needs: Iterable[Need] = ()
) -> Observed:
    """The checked rows that have all that `formula` reads, and any further `needs`."""
    left, right = split_formula(formula)
    outcome, terms = parse_outcome(left), parse_terms(right)
    table = Table(as_frame(data))
    weights, causes = weighting.read(table, [*outcome.needs, *terms.needs, *needs]), None
    several = len(outcome.events) > 1
    no_event: Level = 0
    if not outcome.is_table:
        events = outcome.events[0].evaluate(table)
        if isinstance(events, np.ndarray) and events.dtype.kind in "biuf" and _binary(events):
            labels: list[Any] = [0, 1]
        else:
            labels = find_levels(events)[1] if np.ndim(events) else [events]
        binary = {0, 1, *labelled_codes(table, outcome.events[0])}
        several = censored is not None or not set(labels) <= binary
        if several and censored is None and len(labels) == 2 and not set(labels) & set(NO_EVENT):
            read_status(table, outcome.events[0], "if both are causes, give censored=0")
    if several:
        spans, no_event, causes = outcome.read_causes(table, censored)
        if not causes:
            spans, causes = spans._replace(events=np.zeros((1, len(table)))), None
    else:
        spans = outcome.read(table)
    rows = table.compact(Rows(*weights, spans, None))
    return Observed(table, rows, causes, no_event, outcome, terms)


def _binary(values: np.ndarray) -> bool:
    return bool(((values == 0) | (values == 1)).all())
