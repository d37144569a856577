"""The data's own groups as the standard or the reference, and ratios of rates to a reference."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtri

from jaxph._columns.frames import group_codes
from jaxph._columns.values import plain_key
from jaxph._errors import DataError, listing, suggestion
from jaxph._populations.standards import Match
from jaxph._populations.strata import Strata
from jaxph._standardize.cells import Cells
from jaxph._standardize.intervals import WeightedSum, divide, log_limits
from jaxph._standardize.results import Flag


def standard_groups(standard: Any, groups: pd.DataFrame) -> np.ndarray | None:
    """Which groups make up the standard, or None if it comes from outside the data."""
    if isinstance(standard, str):
        return np.ones(len(groups), dtype=bool) if standard == "pooled" else None
    if isinstance(standard, Mapping) and all(map(pd.api.types.is_scalar, standard.values())):
        return _select(groups, standard, "standard")
    return None


def internal_standard(cells: Cells, strata: Strata, members: np.ndarray) -> Match:
    """The summed exposure and the rates of the groups that are `members`."""
    own = members[cells.group]
    exposure = cells.by_stratum(cells.exposure * own)
    if not exposure.any():
        raise DataError("The group chosen as the standard has no exposure. Choose another.")
    notes = []
    if (absent := np.flatnonzero(exposure == 0)).size:
        names = listing(map(strata.name, absent.tolist()))
        notes.append(f"The standard has no exposure, so no weight and no rate, for {names}.")
    rate = divide(cells.by_stratum(cells.events * own), exposure)
    return Match(np.arange(len(strata)), exposure / exposure.sum(), rate, notes)


def reference_groups(reference: Any, groups: pd.DataFrame) -> np.ndarray:
    """Each group's reference, or -1. Columns that `reference` omits keep the group's own value."""
    if not isinstance(reference, Mapping):
        if groups.shape[1] != 1:
            raise DataError(
                "reference must be a dict such as {'sex': 'female'}, whose keys are columns in by. "
                "A bare value works when by names one column."
            )
        reference = {groups.columns[0]: reference}
    chosen = np.flatnonzero(_select(groups, reference, "reference"))
    block, blocks = group_codes(groups, [name for name in groups if name not in reference])
    of_block = np.full(len(blocks), -1)
    of_block[block[chosen]] = chosen
    return of_block[block]


def _select(groups: pd.DataFrame, choice: Mapping[str, Any], argument: str) -> np.ndarray:
    if not choice:
        raise DataError(f"{argument} is empty. Choose a group, as in {{'sex': 'female'}}.")
    chosen = np.ones(len(groups), dtype=bool)
    for name, value in choice.items():
        if name not in groups.columns:
            other_way = ", or give a table of strata" if argument == "standard" else ""
            raise DataError(
                f"{argument} chooses a group by {name!r}, which is not in by "
                f"({listing(map(repr, groups)) or 'empty'}). Add it there{other_way}."
            )
        if not pd.api.types.is_scalar(value):
            raise DataError(f"{argument} must give one value for {name!r}, not {value!r}.")
        equal = (groups[name] == plain_key(value)).to_numpy(dtype=bool, na_value=False)
        if not equal.any():
            hint = suggestion(value, groups[name].drop_duplicates(), "values")
            if groups[name].dtype.kind in "iuf" and isinstance(value, str):
                hint = "The column holds numbers, so give a number."
            raise DataError(f"No group has {name}={value!r} to serve as {argument}. {hint}")
        chosen &= equal
    if not chosen.any():
        raise DataError(f"No group has all of {dict(choice)!r}. Choose another {argument}.")
    return chosen


def rate_ratios(
    rate: WeightedSum, reference: np.ndarray, level: float
) -> tuple[dict[str, np.ndarray], Flag]:
    """Each rate over its reference's, with log limits, and a flag where there is none."""
    base = WeightedSum(*(np.append(values, np.nan)[reference] for values in rate))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = rate.estimate / base.estimate
        log_error = np.sqrt(rate.variance / rate.estimate**2 + base.variance / base.estimate**2)
        log_error[reference == np.arange(len(reference))] = 0.0
        lower, upper = log_limits(ratio, log_error, level)
        zero, infinite = ratio == 0, np.isinf(ratio)
        lower[zero], upper[zero] = 0.0, _upper_without_events(rate, base, zero, level)
        lower[infinite] = 1 / _upper_without_events(base, rate, infinite, level)
        upper[infinite] = np.inf
    unknown = np.isnan(ratio) & ~np.isnan(rate.estimate)
    advice = "The reference has no rate there, or neither side has events."
    columns = {"ratio": ratio, "ratio_lower": lower, "ratio_upper": upper}
    return columns, Flag(unknown, "no ratio", advice)


def _upper_without_events(
    top: WeightedSum, bottom: WeightedSum, where: np.ndarray, level: float
) -> np.ndarray:
    """The quantile of a ratio of two gamma variables; for crude rates, the exact limit."""
    estimate, variance = bottom.estimate[where], bottom.variance[where]
    return top.largest[where] / estimate * fdtri(2, 2 * estimate**2 / variance, (1 + level) / 2)
