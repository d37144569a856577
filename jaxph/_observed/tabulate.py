"""Records as a table of events and exposure."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._columns.frames import beside_keys
from jaxph._columns.notes import with_notes
from jaxph._errors import DataError
from jaxph._inference.sample import Weighting
from jaxph._limits import check_limit
from jaxph._observed.breaks import checked_breaks, choose_breaks, cut_to_breaks
from jaxph._observed.exposure import cell_totals, exposure_by_cell, locate_records
from jaxph._observed.reading import read_observed


def tabulate(
    formula: str,
    data: Any,
    *,
    breaks: Sequence[float] | int,
    completed: bool = False,
    weights: str | None = None,
    censored: Any = None,
) -> pd.DataFrame:
    """`start, end, events, exposure` for each interval and each combination of the columns named.

    The formula is `Surv(...) ~ columns`. Several causes get a column each, in place of `events`.
    With `completed`, exits are in completed units: one at 4 is taken to be at 4.5, in [4, 5).
    """
    observed = read_observed(formula, data, Weighting(weights), censored)
    table, rows, causes, _, is_table = observed
    if is_table:
        raise DataError("tabulate takes records, Surv(...). These rows are a table already.")
    if completed:
        problem = "With completed=True an exit is a whole number of units, but it is not"
        table.refuse(rows.outcome.end % 1 != 0, problem, "Round them down, or leave out completed.")
        rows = rows._replace(outcome=rows.outcome._replace(end=rows.outcome.end + 0.5))
    own = choose_breaks(checked_breaks(breaks), table, rows)
    rows = table.compact(cut_to_breaks(own, table, rows))
    stratum, keys = observed.groups()
    n_cells, weight = len(keys) * len(own), rows.weight[None]
    check_limit(n_cells, _limits.PREDICTIONS, "Cells in the table", "Group the columns' values.")
    located = locate_records(own, stratum[None], rows.outcome.start[None], rows.outcome.end[None])
    events = cell_totals(located.exit_cell, rows.outcome.events * weight, n_cells)
    exposure = exposure_by_cell(
        own, located, weight * (rows.outcome.end > rows.outcome.start), n_cells
    )[0]
    cell = np.flatnonzero((exposure > 0) | events.any(axis=0))
    if (instant := cell[exposure[cell] <= 0]).size:
        if len(instant) == len(cell):
            raise DataError("There is no follow-up: every exit equals its entry.")
        # Models refuse events without exposure. This much is lost in the total's rounding.
        exposure[instant] = np.finfo(float).eps * exposure[cell].mean()
        table.account.add(
            "In {} of the table, every record exits as it enters. The events are kept with an "
            "exposure next to 0, so a rate for those rows alone means nothing.",
            (np.array([len(instant)]), "row"),
        )
    counts = events[:, cell].astype(int) if (events % 1 == 0).all() else events[:, cell]
    names = ["events"] if causes is None else [_cause_column(cause) for cause in causes]
    result = {
        "start": own.edges[cell % len(own)],
        "end": own.edges[cell % len(own) + 1],
        **dict(zip(names, counts, strict=True)),
        "exposure": exposure[cell],
    }
    return with_notes(beside_keys(keys.iloc[cell // len(own)], result), table.account.notes(0))


def _cause_column(cause: object) -> str:
    usable = isinstance(cause, str) and cause not in ("start", "end", "exposure")
    return str(cause) if usable else f"events_{cause}"
