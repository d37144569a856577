"""Directly standardised rates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxph._errors import check_choice, check_level
from jaxph._populations.standards import Match, match_standard
from jaxph._populations.strata import AgeRange, Strata
from jaxph._standardize import homogeneity
from jaxph._standardize.cells import Cells, read_cells, refuse_shared_columns
from jaxph._standardize.groups import internal_standard, reference_groups, standard_groups
from jaxph._standardize.intervals import Limits, WeightedSum, divide, limits, tiwari_limits
from jaxph._standardize.ratios import rate_ratios
from jaxph._standardize.results import Flag, check_per, estimate_columns, result_frame

SMALL_EXPOSURE = 30  # Berry and Harrison's rule of thumb, in person-years.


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
    """The rate that each group would have in a standard population, times `per`.

    `standard` is "who_2000", "segi_1960", "europe_1976", "europe_2013", "us_2000", "pooled",
    groups such as `{"year": 2000}`, or a table with the `strata` columns and `weight`. Age bands
    are matched by their bounds. `ages`, such as "65+" or (15, 65), keeps that range alone.
    `method` is "gamma" (Fay and Feuer), "tiwari", "dobson", "normal" or "factors" (Poisson limit
    factors under 100 events, then normal).

    The result has the `by` columns and `events, exposure, crude, estimate, std_error, lower,
    upper, note`. A standard with rates adds the comparative mortality figure: `cmf,
    cmf_std_error, cmf_lower, cmf_upper`. `reference`, such as `{"sex": "female"}`, adds `ratio,
    ratio_lower, ratio_upper`. Either adds `homogeneity_p`, which tests for one rate ratio in all
    strata. A group without exposure in a stratum of the standard gets NaN.
    """
    check_choice("method", method, ["gamma", "tiwari", "dobson", "normal", "factors"])
    check_level(level)
    check_per(per)
    refuse_shared_columns(by, strata)
    rows, found, notes = read_cells(data, events, exposure, by, strata, ages)
    members = standard_groups(standard, rows.groups)
    if members is None:
        match = match_standard(standard, found, "weight", ages=ages, counts=(events, exposure))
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
        test = _against_reference(rows.groups, count, time, base)
    elif members is not None:
        test = homogeneity.against_groups(merged.summed(), members)
    elif match.rate is not None:
        test = homogeneity.against_rates(merged.summed(), match.rate)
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
        return (
            f"The first is the stratum with {strata.name(int(np.argmax(match.common == common)))}"
        )

    absent, small = least == 0, (least > 0) & (least < SMALL_EXPOSURE)
    remedy = "Merge strata, narrow ages=, or use standardize_indirect."
    flags = [
        Flag(
            absent,
            "no exposure in a stratum",
            f"{example(absent)}. Its rate is unknown, so the group's is NaN. {remedy}",
        ),
        Flag(
            small,
            f"exposure under {SMALL_EXPOSURE} in a stratum",
            f"{example(small)}. One event there can move the result far. {remedy}",
        ),
    ]
    if len(strata) > len(match.weight):
        (present,) = rows.tables(np.ones(len(rows.group)))
        gaps = (present[:, match.weight[match.common] > 0] == 0).any(axis=1) & ~absent
        advice = "The band's rate rests on the other ages in it. Add the rows if they exist."
        flags.append(Flag(gaps, "no row for some ages of a band", advice))
    return flags


def _against_reference(
    groups: pd.DataFrame, count: np.ndarray, time: np.ndarray, base: np.ndarray
) -> homogeneity.Homogeneity:
    group, stratum = np.indices(count.shape).reshape(2, -1)
    cells = Cells(groups, count.shape[1], group, stratum, count.ravel(), time.ravel())
    compared = (base >= 0) & (base != np.arange(len(base)))
    exposure = time[base] * compared[:, None]
    return homogeneity.against_counts(cells, count[base].ravel(), exposure.ravel())
