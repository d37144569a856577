"""Standardised mortality ratios and indirectly standardised rates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxph._columns.frames import names_of
from jaxph._errors import DataError, check_choice, check_level
from jaxph._populations.standards import match_standard
from jaxph._populations.strata import AgeRange
from jaxph._standardize import homogeneity
from jaxph._standardize.cells import read_cells
from jaxph._standardize.groups import internal_standard, standard_groups
from jaxph._standardize.intervals import count_over, limits
from jaxph._standardize.results import Flag, check_per, estimate_columns, result_frame
from jaxph._standardize.totals import flag_absent_rows, group_totals, refuse_lost_exposure


def standardize_indirect(
    data: Any,
    *,
    events: str,
    exposure: str,
    strata: str | Sequence[str],
    standard: Any = None,
    by: str | Sequence[str] | None = None,
    method: str = "exact",
    per: float = 1,
    level: float = 0.95,
    ages: AgeRange | None = None,
    totals: Any = None,
) -> pd.DataFrame:
    """Each group's events over those expected at a standard's rates: the SMR.

    `standard` is "pooled" (the default), groups such as `{"year": 2000}`, or a table with the
    `strata` columns and `rate`, in events per unit of exposure. `method` is "exact", "byar" or
    "log". `ages`, such as "65+", keeps that range alone. Where events are not known by stratum,
    `totals` is a table with the `by` columns and `events`, and `data` needs only the exposure.

    The result has the `by` columns and `events, exposure, expected, estimate, std_error, lower,
    upper, homogeneity_p, note`. If the standard's population (`weight`) is known, it also has
    the indirectly standardised rate times `per`: `rate, rate_std_error, rate_lower, rate_upper`.
    """
    check_choice("method", method, ["exact", "byar", "log"])
    check_level(level)
    check_per(per)
    by_cell = totals is None
    if not by_cell:
        refuse_lost_exposure(data, exposure, [*names_of(by), *names_of(strata)])
    rows, found, notes = read_cells(data, events if by_cell else None, exposure, by, strata, ages)
    members = standard_groups("pooled" if standard is None else standard, rows.groups)
    if members is None:
        match = match_standard(standard, found, "rate", counts=(events, exposure))
    elif by_cell:
        match = internal_standard(rows, found, members)
    else:
        raise DataError(
            "Totals by group give no rates by stratum. Give a standard with a column 'rate', "
            "or use standardize_model with totals by group and by stratum."
        )
    assert match.rate is not None

    cells = rows.recoded(match.common).summed()
    count = cells.by_group(cells.events) if by_cell else group_totals(totals, events, cells.groups)
    expected = cells.by_group(
        np.where(cells.exposure > 0, cells.exposure * match.rate[cells.stratum], 0.0)
    )
    ratio = count_over(count, expected)
    bounds = limits(ratio, method, level)
    columns = {"events": count, "exposure": cells.by_group(cells.exposure), "expected": expected}
    columns |= estimate_columns(ratio, bounds)
    if (standard_rate := match.crude_rate()) is not None:
        columns |= estimate_columns(ratio, bounds, standard_rate * per, "rate")
    flags = [
        rows.lost["groups"],
        Flag(expected == 0, "no expected events", "The ratio is NaN."),
        Flag(
            (expected > 100 * np.maximum(count, 1)) & (members is None),
            "over 100 times fewer events than expected",
            "Is the standard's rate in events per unit of exposure, not per 1,000 or 100,000?",
        ),
        Flag(
            np.isnan(expected),
            "exposure where the standard has no rate",
            "The ratio is NaN. Merge strata, or choose another standard.",
        ),
    ]
    if by_cell:
        if members is None:
            test = homogeneity.against_rates(cells, match.rate)
        else:
            test = homogeneity.against_groups(cells, members)
        columns["homogeneity_p"] = test.p_values
        flags += test.flags()
    else:
        flags.append(flag_absent_rows(rows, by, strata))
    return result_frame(cells.groups, columns, flags, notes + match.notes)
