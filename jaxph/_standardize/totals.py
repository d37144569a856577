"""Events that are known only as totals by group or by stratum."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxph._columns.frames import as_frame, column, names_of, refuse_rows
from jaxph._errors import DataError
from jaxph._populations.strata import Strata, locate, name_key, split_strata, strata_columns
from jaxph._standardize.cells import Cells
from jaxph._standardize.columns import read_counts
from jaxph._standardize.results import Flag


def group_totals(totals: Any, events: str, groups: pd.DataFrame) -> np.ndarray:
    """Each group's events, from a table with the groups' columns; a number serves one group."""
    table = as_frame({events: totals} if isinstance(totals, Real) else totals)
    _require(table, [*groups, events])
    return _sum_into(groups, table[list(groups)], table, events)


def stratum_totals(totals: Any, events: str, strata: Strata) -> np.ndarray:
    """Each stratum's events, from a table with the strata's columns."""
    table = as_frame(totals)
    _require(table, [*strata.values, events])
    values = strata_columns(table, list(strata.values))
    if strata.bands is not None:
        ages = split_strata(values.drop(columns=list(strata.labels)), need_ages=True)
        values = Strata(values, values[list(strata.labels)], ages.bands).identities()
    return _sum_into(strata.identities(), values, table, events)


def _require(table: pd.DataFrame, names: list[str]) -> None:
    try:
        for name in names:
            column(table, name)
    except DataError as error:
        raise DataError(f"A table of totals needs the columns {names}. {error}") from error


def _sum_into(
    keys: pd.DataFrame, given: pd.DataFrame, table: pd.DataFrame, events: str
) -> np.ndarray:
    count = read_counts(table, events)
    refuse_rows(table.index, np.isnan(count), f"The totals lack {events!r}", "Fill it in.")
    position = locate(given, keys)
    problem = f"The totals have values of {list(keys)} that the data lack"
    refuse_rows(table.index, position < 0, problem, "Correct them, or leave them out.")
    if (absent := np.bincount(position, minlength=len(keys)) == 0).any():
        name = name_key(keys, int(absent.argmax())) or "the data"
        raise DataError(f"The totals have no row for {name}. Add one, with zero if that is so.")
    return np.bincount(position, count, len(keys))


def refuse_lost_exposure(data: Any, exposure: str, keys: list[str]) -> None:
    """Totals still count the events of a row that is left out, so none may be."""
    frame = as_frame(data)
    values = strata_columns(frame, list(dict.fromkeys([exposure, *keys])))
    problem = f"One of {list(values)} is missing"
    remedy = "Fill it in: the totals count these rows' events, so their exposure must count too."
    refuse_rows(frame.index, values.isna().any(axis=1).to_numpy(), problem, remedy)


def flag_absent_rows(rows: Cells, by: Any, strata: Any) -> Flag:
    """Groups that lack a stratum, whose events their totals may count all the same."""
    present = np.bincount(rows.summed().group, minlength=len(rows.groups))
    # A column in both by and strata keeps each group out of most strata.
    full = present.max() if set(names_of(by)) & set(names_of(strata)) else rows.n_strata
    advice = "Its exposure is taken as zero. Add the row, with zero if that is so."
    return Flag(present < full, "no row for a stratum", advice)
