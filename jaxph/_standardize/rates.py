"""Crude rates, directly standardised rates, and standardised mortality ratios."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxph._errors import DataError, check_choice, check_level
from jaxph._populations.standards import Match
from jaxph._populations.strata import AgeRange, Strata
from jaxph._standardize.bands import match_bands
from jaxph._standardize.cells import (
    Cells,
    flag_absent_rows,
    group_totals,
    read_cells,
    read_groups,
    refuse_shared_columns,
)
from jaxph._standardize.groups import (
    internal_standard,
    rate_ratios,
    reference_groups,
    standard_groups,
)
from jaxph._standardize.homogeneity import against_reference, against_standard
from jaxph._standardize.intervals import (
    Limits,
    WeightedSum,
    count_over,
    divide,
    limits,
    tiwari_limits,
)
from jaxph._standardize.results import Flag, check_per, estimate_columns, result_frame

SMALL_EXPOSURE = 30  # Berry and Harrison's rule of thumb, in person-years.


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
    """Events over exposure in each group.

    Args:
        data: A frame, or a dict of arrays.
        events, exposure, by: The columns of counts, of person-time, and of the groups.
        per: What the rates are multiplied by, such as 100_000.
        method, level: The limits, "exact" (Poisson), "log" or "normal", and their confidence.
        reference: Values such as `{"sex": "female"}`. Each rate is divided by that of the group
            which has them and is otherwise the same.

    Returns:
        The `by` columns and `events, exposure, estimate, std_error, lower, upper, note`.
        `reference` adds `ratio, ratio_lower, ratio_upper`.

    Example:
        >>> crude = jp.rates(road, events="deaths", exposure="person_years", by="sex", per=1e5)
        >>> crude.estimate.round(1).tolist()
        [7.5, 18.5]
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


def standardize_direct(
    data: Any,
    *,
    events: str,
    exposure: str,
    strata: str | Sequence[str],
    standard: Any,
    by: str | Sequence[str] | None = None,
    per: float = 1,
    method: str = "gamma",
    level: float = 0.95,
    ages: AgeRange | None = None,
    reference: Any = None,
) -> pd.DataFrame:
    """The rate that each group would have in a standard population.

    Args:
        data: A frame, or a dict of arrays.
        events, exposure, by: The columns of counts, of person-time, and of the groups.
        strata: The columns to standardise over. Age bands are matched by their bounds.
        standard: "who_2000", "segi_1960", "europe_1976", "europe_2013", "us_2000", "pooled",
            groups such as `{"year": 2000}`, or a table with the `strata` columns and `weight`.
        per: What the rates are multiplied by, such as 100_000.
        method, level: The limits and their confidence: "gamma" (Fay and Feuer), "tiwari",
            "dobson", "normal" or "factors" (Poisson limit factors under 100 events, then normal).
        ages: The only range to keep, such as "65+" or (15, 65).
        reference: The groups to divide by, such as `{"sex": "female"}`, as in `rates`.

    Returns:
        The `by` columns and `events, exposure, crude, estimate, std_error, lower, upper, note`.
        A standard with rates adds the comparative mortality figure: `cmf, cmf_std_error,
        cmf_lower, cmf_upper`. `reference` adds `ratio, ratio_lower, ratio_upper`. Either adds
        `homogeneity_p`, which tests for one rate ratio in all strata. A group without exposure in
        a stratum of the standard gets NaN.

    Example:
        >>> names = dict(events="deaths", exposure="person_years", strata="age_group", by="sex")
        >>> jp.standardize_direct(road, **names, standard="pooled").cmf.round(2).tolist()
        [0.57, 1.43]
    """
    check_choice("method", method, ["gamma", "tiwari", "dobson", "normal", "factors"])
    check_level(level)
    check_per(per)
    refuse_shared_columns(by, strata)
    rows, found, notes = read_cells(data, events, exposure, by, strata, ages, totals=None)
    members = standard_groups(standard, rows.groups)
    if members is None:
        match = match_bands(standard, found, rows.ends, "weight", ages, (events, exposure))
    else:
        match = internal_standard(rows, found, members)
    assert match.weight is not None

    merged = rows.recoded(match.common)
    count, time = merged.tables(merged.events, merged.exposure)
    total_count, total_time = count.sum(axis=1), time.sum(axis=1)
    weighted = match.weight > 0
    if not weighted.all():
        count, time = count[:, weighted], time[:, weighted]
    rate, bounds = _weighted_rate(count, time, match.weight[weighted], method, level)
    columns = {"events": total_count, "exposure": total_time}
    columns["crude"] = divide(total_count, total_time) * per
    columns |= estimate_columns(rate, bounds, per)
    flags = [rows.lost["groups"], *_exposure_flags(rows, found, match, time)]

    test = None
    if (standard_rate := match.crude_rate()) is not None:
        scale = 1 / standard_rate if standard_rate > 0 else np.nan
        columns |= estimate_columns(rate, limits(rate, "log", level), scale, "cmf")
        if np.isnan(scale):
            notes.append("The standard's own rate is zero or unknown, so the CMF is NaN.")
    if reference is not None:
        base = reference_groups(reference, rows.groups)
        ratios, flag = rate_ratios(rate, base, level)
        columns |= ratios
        flags.append(flag)
        test = against_reference(rows.groups, count, time, base)
    elif match.rate is not None:
        test = against_standard(merged.summed(), match.rate, members)
    if test is not None:
        columns["homogeneity_p"] = test.p_values
        flags += test.flags()
    return result_frame(rows.groups, columns, flags, notes + match.notes)


def _weighted_rate(
    count: np.ndarray, time: np.ndarray, weight: np.ndarray, method: str, level: float
) -> tuple[WeightedSum, Limits]:
    # NaN for an empty stratum spreads to everything that is said of its group.
    unit = divide(weight, time)
    parts = unit * count
    variance = np.einsum("gs,gs->g", parts, unit)
    rate = WeightedSum(parts.sum(axis=1), variance, count.sum(axis=1), unit.max(axis=1))
    if method == "tiwari":
        return rate, tiwari_limits(rate, unit.mean(axis=1), (unit**2).mean(axis=1), level)
    return rate, limits(rate, method, level)


def _exposure_flags(rows: Cells, strata: Strata, match: Match, time: np.ndarray) -> list[Flag]:
    assert match.weight is not None
    weighted = np.flatnonzero(match.weight)
    least = time.min(axis=1)

    def example(where: np.ndarray) -> str:
        common = weighted[time[where.argmax()].argmin()]
        name = strata.name(int(np.argmax(match.common == common)))
        return f"The first is the stratum with {name}"

    absent, small = least == 0, (least > 0) & (least < SMALL_EXPOSURE)
    remedy = "Merge strata, narrow ages=, or use standardize_indirect."
    unknown = f"{example(absent)}. Its rate is unknown, so the group's is NaN. {remedy}"
    unstable = f"{example(small)}. One event there can move the result far. {remedy}"
    flags = [
        Flag(absent, "no exposure in a stratum", unknown),
        Flag(small, f"exposure under {SMALL_EXPOSURE} in a stratum", unstable),
    ]
    if len(strata) > len(match.weight):
        (present,) = rows.tables(np.ones(len(rows.group)))
        gaps = (present[:, match.weight[match.common] > 0] == 0).any(axis=1) & ~absent
        advice = "The band's rate rests on the other ages in it. Add the rows if they exist."
        flags.append(Flag(gaps, "no row for some ages of a band", advice))
    return flags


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

    Args:
        data: A frame, or a dict of arrays.
        events, exposure, by: The columns of counts, of person-time, and of the groups.
        strata: The columns to standardise over. Age bands are matched by their bounds, and so
            are the periods and other scales of `tabulate`, whose `start` meets a standard's `year`.
        standard: "pooled" (the default), groups such as `{"year": 2000}`, or a table with the
            `strata` columns and `rate`, in events per unit of exposure.
        method, level: The limits, "exact", "byar" or "log", and their confidence.
        per: What the standardised rates are multiplied by, such as 100_000.
        ages: The only range to keep, such as "65+" or (15, 65).
        totals: Where events are not known by stratum, a table with the `by` columns and `events`.
            `data` then needs only the exposure.

    Returns:
        The `by` columns and `events, exposure, expected, estimate, std_error, lower, upper, note`,
        and without `totals`, `homogeneity_p`. If the standard's population (`weight`) is known,
        also the indirectly standardised rate: `rate, rate_std_error, rate_lower, rate_upper`.

    Example:
        >>> names = dict(events="deaths", exposure="person_years", strata="age_group", by="sex")
        >>> jp.standardize_indirect(road, **names).estimate.round(2).tolist()
        [0.58, 1.44]
    """
    check_choice("method", method, ["exact", "byar", "log"])
    check_level(level)
    check_per(per)
    by_cell = totals is None
    rows, found, notes = read_cells(data, events, exposure, by, strata, ages, totals)
    members = standard_groups("pooled" if standard is None else standard, rows.groups)
    if members is None:
        match = match_bands(standard, found, rows.ends, "rate", None, (events, exposure))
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
    at_standard = cells.exposure * match.rate[cells.stratum]
    expected = cells.by_group(np.where(cells.exposure > 0, at_standard, 0.0))
    ratio = count_over(count, expected)
    bounds = limits(ratio, method, level)
    columns = {"events": count, "exposure": cells.by_group(cells.exposure), "expected": expected}
    columns |= estimate_columns(ratio, bounds)
    if (standard_rate := match.crude_rate()) is not None:
        columns |= estimate_columns(ratio, bounds, standard_rate * per, "rate")
    too_few = (expected > 100 * np.maximum(count, 1)) & (members is None)
    check_unit = "Is the standard's rate in events per unit of exposure, not per 1,000 or 100,000?"
    no_rate = "The ratio is NaN. Merge strata, or choose another standard."
    flags = [
        rows.lost["groups"],
        Flag(expected == 0, "no expected events", "The ratio is NaN."),
        Flag(too_few, "over 100 times fewer events than expected", check_unit),
        Flag(np.isnan(expected), "exposure where the standard has no rate", no_rate),
    ]
    if by_cell:
        test = against_standard(cells, match.rate, members)
        columns["homogeneity_p"] = test.p_values
        flags += test.flags()
    else:
        flags.append(flag_absent_rows(rows, by, strata))
    return result_frame(cells.groups, columns, flags, notes + match.notes)
