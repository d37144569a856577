"""Predictions beside the columns of the rows that they are for."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxph._columns.frames import column, names_of
from jaxph._columns.table import new_table
from jaxph._errors import DataError

Keep = bool | str | Sequence[str]


def row_positions(n_results: int, n_rows: int) -> np.ndarray:
    """The new row behind each result. Every row has equally many, one row after another."""
    assert n_results % n_rows == 0
    return np.repeat(np.arange(n_rows), n_results // n_rows)


def carrying(
    found: pd.DataFrame, new: Any, keep: Keep, taken: Collection[str] = ()
) -> pd.DataFrame:
    """`found` with the columns `keep` of the `new` rows after `row`; all of them for True.

    One whose name is in use, there or among those `taken`, gets the suffix "_new".
    """
    if isinstance(keep, bool | np.bool_) and not keep:
        return found
    if "row" not in found:
        raise DataError("keep= names columns of the new rows. Give the rows, or leave it out.")
    rows = new_table(new).frame
    if not isinstance(keep, bool | np.bool_):
        rows = pd.DataFrame({n: column(rows, n).array for n in names_of(keep)}, rows.index)
    used, names = {*found, *taken}, []
    for name in rows.columns:
        free = name
        while free in used or (free != name and free in rows):
            free = f"{free}_new"
        names.append(free)
    own = rows.take(row_positions(len(found), len(rows))).set_axis(names, axis=1)
    return pd.concat([found["row"], own.set_axis(found.index), found.drop(columns="row")], axis=1)
