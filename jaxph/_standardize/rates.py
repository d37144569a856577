"""Crude and stratum-specific rates."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxph._errors import check_choice, check_level
from jaxph._standardize.cells import read_groups
from jaxph._standardize.groups import reference_groups
from jaxph._standardize.intervals import count_over, limits
from jaxph._standardize.ratios import rate_ratios
from jaxph._standardize.results import Flag, check_per, estimate_columns, result_frame


def rates(
    data: Any,
    *,
    events: str,
    exposure: str,
    by: str | Sequence[str] | None = None,
    per: float = 1,
    method: str = "exact",
    level: float = 0.95,
    reference: Any = None,
) -> pd.DataFrame:
    """Events over exposure in each group, times `per`.

    `method` is "exact" (Poisson), "log" or "normal". The result has the `by` columns and
    `events, exposure, estimate, std_error, lower, upper, note`.

    `reference`, such as `{"sex": "female"}`, adds `ratio, ratio_lower, ratio_upper`: each rate
    over that of the group which has those values and is otherwise the same.
    """
    check_choice("method", method, ["exact", "log", "normal"])
    check_level(level)
    check_per(per)
    cells, notes = read_groups(data, events, exposure, by)
    count, time = cells.by_group(cells.events), cells.by_group(cells.exposure)
    rate = count_over(count, time)
    columns = {"events": count, "exposure": time}
    columns |= estimate_columns(rate, limits(rate, method, level), per)
    flags = [cells.lost["groups"], Flag(time == 0, "no exposure", "The rate is NaN.")]
    if reference is not None:
        ratios, flag = rate_ratios(rate, reference_groups(reference, cells.groups), level)
        columns |= ratios
        flags.append(flag)
    return result_frame(cells.groups, columns, flags, notes)
