"""The levels of factors, strata and causes, as plain values that JSON can hold."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxph._columns.table import Table
from jaxph._columns.values import Values, as_codes, as_series
from jaxph._errors import listing

Level = str | int | float | bool


def plain_level(level: object) -> Level:
    """A number, boolean or string as it is; anything else, such as an interval, as its text."""
    level = level.item() if isinstance(level, np.number | np.bool_ | np.str_) else level
    return level if isinstance(level, str | int | float | bool) else str(level)


def find_levels(values: Values) -> tuple[np.ndarray, list[Level]]:
    """Codes, and the levels that occur, in order."""
    codes, levels = coded(values)
    return codes, [plain_level(level) for level in levels]


def coded(values: Values) -> tuple[np.ndarray, Any]:
    """The same with the levels as they are, which saves time where they are many and unread."""
    if isinstance(values, pd.Categorical):
        codes, levels = values.codes, values.categories.tolist()
        occurs = np.zeros(len(levels) + 1, dtype=bool)
        occurs[codes.astype(np.intp)] = True
        if not occurs[:-1].all():
            codes = np.append(np.cumsum(occurs[:-1]) - 1, -1)[codes]
            levels = [level for level, found in zip(levels, occurs, strict=False) if found]
    else:
        codes, levels = as_codes(as_series(np.atleast_1d(np.asarray(values))))
    return codes, levels


def match_levels(
    table: Table, values: Values, levels: Sequence[Level], name: str, seen: np.ndarray | None = None
) -> np.ndarray:
    """The position of each value among `levels`. Refuses others, and levels that are not `seen`."""
    codes, found = find_levels(values)
    known = {level: i for i, level in enumerate(levels) if seen is None or seen[i]}
    # A fit saved earlier may have the level 0.10000000149 for a 0.1 in single precision.
    single = [
        x for x in known if isinstance(x, float) and abs(x) < 1e38 and float(np.float32(x)) == x
    ]
    places = {float(str(np.float32(level))): known[level] for level in single} | known
    matched = np.array([*(places.get(level, -1) for level in found), -1], dtype=np.int32)[codes]
    new = listing(repr(level) for level in found if level not in places) or "(missing)"
    remedy = f"The model knows {listing(map(repr, known), 12)}."
    table.refuse(matched < 0, f"{name!r} has the new level {new}", remedy)
    return matched
