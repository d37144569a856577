"""Kaplan-Meier and Aalen-Johansen curves, and the observed life table."""

from typing import Any

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._data.frames import beside_keys
from jaxph._data.notes import with_notes
from jaxph._errors import check_level
from jaxph._inference.quantities import as_times
from jaxph._inference.sample import Weighting
from jaxph._limits import check_limit
from jaxph._models.observed import read_observed
from jaxph._models.product_limit import observed_curves


def empirical(
    formula: str,
    data: Any,
    *,
    times: Any = None,
    weights: str | None = None,
    censored: Any = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """What was observed, for each combination of the columns on the right of `formula`.

    A long frame: `kind` is "survival" and, with several causes, "incidence" for each `cause`.
    Records get a row for each exit time, or for `times`. A table gets one for the end of each
    interval, with its `start`, `exposure`, `hazard` and probability `q`.
    """
    check_level(level)
    observed = read_observed(formula, data, Weighting(weights), censored)
    table, rows, causes = observed[:3]
    stratum, keys = observed.groups()
    check_limit(len(keys), _limits.CURVES, "Curves", "Group the columns' values first.")
    chosen = None if times is None else as_times(times, "times")
    parts, notes = [], table.account.notes(0)
    for members in pd.Series(stratum).groupby(stratum).indices.values():
        group = {name: values[..., members] for name, values in rows.items()}
        parts.append(observed_curves(group, causes, chosen, level, notes))
    keys = keys.iloc[np.repeat(np.arange(len(parts)), [len(part["time"]) for part in parts])]
    result = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return with_notes(beside_keys(keys, result), list(dict.fromkeys(notes)))
