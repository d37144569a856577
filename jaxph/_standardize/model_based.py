"""Standardisation by the multiplicative model of rates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import kl_div

from jaxph._columns.frames import names_of
from jaxph._errors import DataError, check_choice, check_level
from jaxph._limits import check_limit
from jaxph._populations.strata import AgeRange, Strata, name_key
from jaxph._standardize import homogeneity
from jaxph._standardize.cells import read_cells, refuse_shared_columns
from jaxph._standardize.intervals import WeightedSum, divide, limits
from jaxph._standardize.multiplicative import Factors, fit_factors
from jaxph._standardize.results import Flag, estimate_columns, result_frame
from jaxph._standardize.totals import (
    flag_absent_rows,
    group_totals,
    refuse_lost_exposure,
    stratum_totals,
)

MOST_STRATA = 2000
# The groups whose geometric mean of theta is 1.
_ANCHORS = {"hoem": slice(0), "first": slice(1), "last": slice(-1, None), "sum": slice(None)}


def standardize_model(
    data: Any,
    *,
    events: str,
    exposure: str,
    strata: str | Sequence[str],
    by: str | Sequence[str],
    constraint: str = "hoem",
    level: float = 0.95,
    ages: AgeRange | None = None,
    totals: Sequence[Any] | None = None,
    effects: str = "groups",
) -> pd.DataFrame:
    """Each group's theta in rate = theta[group] x U[stratum], by maximum likelihood.

    `constraint` fixes the scale. With "hoem", U gives the observed events on the pooled exposure
    and theta is the model's comparative mortality figure. With "first" or "last", that group's
    theta is 1. With "sum", the logs of theta sum to zero.

    Where events are not known by cell, `totals` is two tables: the `by` columns with `events`,
    and the `strata` columns with `events`. `data` then needs only the exposure.

    The result has the `by` columns and `events, exposure, estimate, std_error, lower, upper,
    note`. With events by cell, every row repeats the model's test of fit: `deviance, df_resid,
    homogeneity_p`. `effects="strata"` gives the same for the rates U, by stratum.
    """
    check_choice("constraint", constraint, _ANCHORS)
    check_choice("effects", effects, ["groups", "strata"])
    check_level(level)
    if not names_of(by):
        raise DataError("Name the columns of the groups to compare in by.")
    refuse_shared_columns(by, strata)
    by_cell = totals is None
    if not by_cell:
        refuse_lost_exposure(data, exposure, [*names_of(by), *names_of(strata)])
    rows, found, notes = read_cells(data, events if by_cell else None, exposure, by, strata, ages)
    check_limit(len(found), MOST_STRATA, "Strata", "Merge them, or swap by and strata.")
    count, time = rows.tables(rows.events, rows.exposure)
    if by_cell:
        by_group, by_stratum = count.sum(axis=1), count.sum(axis=0)
    else:
        by_group, by_stratum = _read_margins(totals, events, rows.groups, found, time)
    if not by_group.any():
        raise DataError(f"{events!r} is zero throughout, so there is nothing to compare.")

    theta, baseline = _estimate(time, by_group, by_stratum, constraint, rows.groups)
    if effects == "groups":
        keys, effect, margin = rows.groups, theta, time.sum(axis=1)
    else:
        keys, effect, margin = found.values, baseline, time.sum(axis=0)
    columns: dict[str, Any] = {"events": effect.events, "exposure": margin}
    lower, upper = limits(effect, "log", level)
    if effect is theta and constraint == "hoem":
        # Theta is a share of the events over a share of those expected. A share of 1 has no
        # standard error, so it takes the exact binomial limit.
        sole = (by_group == by_group.sum()) & (np.isfinite(theta.estimate).sum() > 1)
        lower[sole] *= ((1 - level) / 2) ** (1 / by_group.sum())
    columns |= estimate_columns(effect, (lower, upper))
    if by_cell:
        columns |= _test_of_fit(count, time, theta.estimate, baseline.estimate)
        if np.isnan(columns["homogeneity_p"]) and columns["df_resid"] > 0:
            notes.append(
                "Too many cells expect under one event to test the fit, so homogeneity_p is NaN. "
                "Merge strata or groups."
            )
        elif columns["homogeneity_p"] < 0.05:
            notes.append(
                f"The rates are not proportional (deviance {columns['deviance']:.1f} on "
                f"{columns['df_resid']} df, p = {columns['homogeneity_p']:.2g}). One ratio hides "
                "the differences, so look at the strata's own rates."
            )
    elif (absent := flag_absent_rows(rows, by, strata)).where.any():
        notes.append(absent.sentence(rows.groups))
    flag = Flag(np.isnan(effect.estimate), "no expected events", "The estimate is NaN.")
    return result_frame(keys, columns, [rows.lost[effects], flag], notes)


def _read_margins(
    totals: Any, events: str, groups: pd.DataFrame, strata: Strata, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    if not (isinstance(totals, list | tuple) and len(totals) == 2):
        raise DataError("totals must be two tables: the events by group, then by stratum.")
    by_group = group_totals(totals[0], events, groups)
    by_stratum = stratum_totals(totals[1], events, strata)
    if not np.isclose(by_group.sum(), by_stratum.sum(), rtol=1e-9, atol=0):
        raise DataError(
            f"{events!r} sums to {by_group.sum():,.12g} by group but {by_stratum.sum():,.12g} by "
            "stratum. Both tables must count the same events."
        )
    for keys, margin, reach in (
        (groups, by_group, time @ (by_stratum > 0)),
        (strata.values, by_stratum, (by_group > 0) @ time),
    ):
        if (impossible := (margin > 0) & (reach == 0)).any():
            raise DataError(
                f"The totals give events to {name_key(keys, int(impossible.argmax()))}, which has "
                "no exposure where the other totals have events. Correct one or the other."
            )
    return by_group, by_stratum * (by_group.sum() / (by_stratum.sum() or 1.0))


def _estimate(
    time: np.ndarray,
    by_group: np.ndarray,
    by_stratum: np.ndarray,
    constraint: str,
    groups: pd.DataFrame,
) -> tuple[WeightedSum, WeightedSum]:
    """Theta and U. A group or stratum without events has the estimate zero."""
    live_groups, live_strata = by_group > 0, by_stratum > 0
    anchors = np.zeros(len(groups), dtype=bool)
    anchors[_ANCHORS[constraint]] = True
    if (idle := anchors & ~live_groups).any():
        raise DataError(
            f"constraint={constraint!r} needs events in {name_key(groups, int(idle.argmax()))}, "
            "which has none. Use constraint='hoem'."
        )
    live_time = time[np.ix_(live_groups, live_strata)]
    fit = fit_factors(live_time, by_group[live_groups], by_stratum[live_strata])
    scale, *gradient = _scale(fit, anchors[live_groups], time.sum(axis=0)[live_strata])
    theta_error, baseline_error = fit.log_errors(*gradient)
    theta, baseline = fit.theta / scale, fit.baseline * scale
    return (
        _with_zeros(theta, theta_error, by_group, time[:, live_strata] @ baseline),
        _with_zeros(baseline, baseline_error, by_stratum, theta @ time[live_groups]),
    )


def _scale(
    fit: Factors, anchors: np.ndarray, pooled: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """What theta is divided by, and how its log moves with e and log U (see `Factors`)."""
    if anchors.any():
        weights = anchors / anchors.sum()
        return np.prod(fit.theta**weights), weights, weights @ fit.shares
    expected, observed = fit.baseline * pooled, fit.events.sum()
    return observed / expected.sum(), fit.events / observed, expected / expected.sum()


def _with_zeros(
    live: np.ndarray, log_error: np.ndarray, events: np.ndarray, expected: np.ndarray
) -> WeightedSum:
    unit = divide(1.0, expected)
    estimate, variance = unit * 0, unit * 0
    estimate[events > 0], variance[events > 0] = live, (live * log_error) ** 2
    return WeightedSum(estimate, variance, events, unit)


def _test_of_fit(
    count: np.ndarray, time: np.ndarray, theta: np.ndarray, baseline: np.ndarray
) -> dict[str, Any]:
    fitted = np.nan_to_num(np.outer(theta, baseline)) * time
    deviance = max(2 * kl_div(count, fitted).sum(), 0.0)
    pearson = divide((count - fitted) ** 2, fitted, 0.0).sum()
    exposed = fitted > 0  # A group or stratum without events fits exactly, and tests nothing.
    df = int(exposed.sum() - exposed.any(axis=1).sum() - exposed.any(axis=0).sum() + 1)
    # A cell that expects little adds to df but not to the statistics. Allow half their spread.
    sparse = np.maximum(1 - fitted[exposed], 0).sum() ** 2 > df / 2
    p_value = np.nan if sparse else float(homogeneity.p_value(deviance, pearson, df))
    return {"deviance": deviance, "df_resid": df, "homogeneity_p": p_value}
