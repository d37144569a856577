"""Checked columns of counts and of groups, and notes on the rows that cannot be used."""

from typing import Any

import numpy as np
import pandas as pd

from jaxph._columns.frames import (
    as_frame,
    as_numbers,
    column,
    group_codes,
    name_rows,
    names_of,
    refuse_rows,
)
from jaxph._errors import DataError, counted, listing
from jaxph._populations.ages import parse_age_label
from jaxph._populations.strata import is_named_age


def read_frame(data: Any) -> pd.DataFrame:
    frame = as_frame(data)
    if not len(frame):
        raise DataError("The data have no rows.")
    return frame


def read_numbers(frame: pd.DataFrame, name: str) -> np.ndarray:
    """A finite column, with NaN where it is missing."""
    if not isinstance(name, str):
        raise DataError(f"Give a column by its name, not as {type(name).__name__}.")
    values = as_numbers(column(frame, name), name)
    refuse_rows(frame.index, np.isinf(values), f"{name!r} is infinite", "Correct these values.")
    return values


def read_counts(frame: pd.DataFrame, name: str) -> np.ndarray:
    """A finite column that is never negative, with NaN where it is missing."""
    values = read_numbers(frame, name)
    remedy = "Correct these values, or make them missing if they are codes."
    refuse_rows(frame.index, values < 0, f"{name!r} is negative", remedy)
    return values


def note_left_out(
    frame: pd.DataFrame, used: list[str], missing: np.ndarray, empty: np.ndarray, size: str
) -> list[str]:
    """Notes on the rows with a missing value, and those where `size` is zero."""
    notes = []
    if missing.any():
        names = [repr(n) for n in dict.fromkeys(used) if frame[n][missing].isna().any()]
        notes.append(
            f"Left out {counted(missing.sum(), 'row')} with a missing value in {listing(names)}: "
            f"{name_rows(frame.index, missing)}."
        )
    if empty.any():
        notes.append(
            f"Left out {counted(empty.sum(), 'row')} where {size!r} is zero: "
            f"{name_rows(frame.index, empty)}."
        )
    return notes


def read_by(frame: pd.DataFrame, by: Any) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's group (-1 if missing) and the sorted keys, with "5-9" before "10-14"."""
    group, groups = group_codes(frame, names_of(by))
    ranks = {name: rank for name in groups if (rank := _age_ranks(groups[name])) is not None}
    if not ranks:
        return group, groups
    place, _ = group_codes(groups.assign(**ranks), list(groups))
    return np.append(place, -1)[group], groups.iloc[place.argsort()].reset_index(drop=True)


def _age_ranks(labels: pd.Series) -> np.ndarray | None:
    if not is_named_age(labels.name) or labels.dtype.kind != "O" or hasattr(labels, "cat"):
        return None
    codes, distinct = pd.factorize(labels)
    bounds = [parse_age_label(label) or (np.inf, np.inf) for label in distinct]
    order = sorted(range(len(bounds)), key=lambda code: (bounds[code], str(distinct[code])))
    return np.argsort(order)[codes]
