"""Standardisation by maximum likelihood for rate = theta[group] x U[stratum]."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import kl_div

from jaxph._columns.frames import names_of
from jaxph._errors import ConvergenceError, DataError, check_choice, check_level
from jaxph._limits import check_limit
from jaxph._populations.strata import AgeRange, Strata, name_key
from jaxph._standardize import homogeneity
from jaxph._standardize.cells import (
    flag_absent_rows,
    group_totals,
    read_cells,
    refuse_shared_columns,
    stratum_totals,
)
from jaxph._standardize.intervals import WeightedSum, divide, limits
from jaxph._standardize.results import Flag, estimate_columns, result_frame

MOST_STRATA = 2000
# The groups whose geometric mean of theta is 1.
_ANCHORS = {"hoem": slice(0), "first": slice(1), "last": slice(-1, None), "sum": slice(None)}
_MOST_STEPS = 200
_LONGEST_STEP = 3.0
_SINGULAR = 1e-11  # For the information scaled by the events, whose eigenvalues lie in [0, 1].


@dataclass(frozen=True)
class Factors:
    """A maximum, on an arbitrary scale.

    To first order, log theta[g] = e[g] - shares[g] @ log U, where e[g] has variance
    1 / events[g] and is independent of log U. So no matrix of groups by groups is needed.
    """

    theta: np.ndarray
    baseline: np.ndarray
    events: np.ndarray  # By group.
    shares: np.ndarray  # Each group's fitted events by stratum, as fractions.
    covariance: np.ndarray  # Of log U; right for contrasts only.

    def log_errors(self, on_groups: np.ndarray, on_strata: np.ndarray) -> list[np.ndarray]:
        """Standard errors of log theta - c and log U + c, for c = on_groups e - on_strata log U."""
        common = np.sum(on_groups**2 / self.events)
        of_groups = common + (1 - 2 * on_groups) / self.events
        of_groups += self._variances(self.shares - on_strata)
        of_strata = common + self._variances(np.eye(len(on_strata)) - on_strata)
        return [np.sqrt(np.maximum(variance, 0.0)) for variance in (of_groups, of_strata)]

    def _variances(self, contrasts: np.ndarray) -> np.ndarray:
        return np.einsum("ks,ks->k", contrasts @ self.covariance, contrasts)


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

    Args:
        data: A frame, or a dict of arrays.
        events, exposure, strata, by: The columns of counts, person-time, strata and groups.
        constraint: Fixes the scale. With "hoem", U gives the observed events on the pooled
            exposure and theta is the model's comparative mortality figure. With "first" or
            "last", that group's theta is 1. With "sum", the logs of theta sum to zero.
        level: The confidence of the limits.
        ages: The only range to keep, such as "65+" or (15, 65).
        totals: Where events are not known by cell, two tables: the `by` columns with `events`,
            and the `strata` columns with `events`. `data` then needs only the exposure.
        effects: "groups" for theta, or "strata" for the rates U.

    Returns:
        The `by` or `strata` columns and `events, exposure, estimate, std_error, lower, upper,
        note`. Without `totals`, each row has the test of fit: `deviance, df_resid, homogeneity_p`.

    Example:
        >>> names = dict(events="deaths", exposure="person_years", strata="age_group", by="sex")
        >>> jp.standardize_model(road, **names, constraint="first").estimate.round(2).tolist()
        [1.0, 2.5]
    """
    check_choice("constraint", constraint, _ANCHORS)
    check_choice("effects", effects, ["groups", "strata"])
    check_level(level)
    if not names_of(by):
        raise DataError("Name the columns of the groups to compare in by.")
    refuse_shared_columns(by, strata)
    by_cell = totals is None
    rows, found, notes = read_cells(data, events, exposure, by, strata, ages, totals)
    check_limit(len(found), MOST_STRATA, "Strata", "Merge them, or swap by and strata.")
    count, time = rows.tables(rows.events, rows.exposure)
    if by_cell:
        by_group, by_stratum = count.sum(axis=1), count.sum(axis=0)
    else:
        by_group, by_stratum = _read_margins(totals, events, rows.groups, found, time)
    if not by_group.any():
        raise DataError(f"{events!r} is zero throughout, so there is nothing to compare.")

    anchors = np.zeros(len(rows.groups), dtype=bool)
    anchors[_ANCHORS[constraint]] = True
    if (idle := anchors & (by_group == 0)).any():
        raise DataError(
            f"constraint={constraint!r} needs events in "
            f"{name_key(rows.groups, int(idle.argmax()))}, which has none. Use constraint='hoem'."
        )
    theta, baseline = _estimate(time, by_group, by_stratum, anchors)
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
    time: np.ndarray, by_group: np.ndarray, by_stratum: np.ndarray, anchors: np.ndarray
) -> tuple[WeightedSum, WeightedSum]:
    """Theta and U. A group or stratum without events has the estimate zero."""
    live_groups, live_strata = by_group > 0, by_stratum > 0
    live_time = time[np.ix_(live_groups, live_strata)]
    fit = _fit_factors(live_time, by_group[live_groups], by_stratum[live_strata])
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


def _fit_factors(exposure: np.ndarray, by_group: np.ndarray, by_stratum: np.ndarray) -> Factors:
    """Newton's method on log U, with theta profiled out. Both margins must be positive.

    Proportional fitting, the papers' method, reaches the same maximum, but it crawls when the
    groups have few ages in common.
    """
    baseline = by_stratum / exposure.sum(axis=0)
    root = np.sqrt(by_stratum)
    # The likelihood is flat in the scale of U. Curvature added along that line moves no contrast.
    along_scale = np.outer(root, root) / by_stratum.sum()
    for _ in range(_MOST_STEPS):
        expected = exposure @ baseline
        shares = exposure * baseline / expected[:, None]
        fitted = by_group @ shares
        information = np.diag(fitted) - shares.T @ (shares * by_group[:, None])
        values, vectors = np.linalg.eigh(information / np.outer(root, root) + along_scale)
        vectors /= root[:, None]
        covariance = vectors / np.maximum(values, _SINGULAR) @ vectors.T
        step = covariance @ (by_stratum - fitted)
        size = np.abs(step).max()
        if size < 1e-9:
            if values[0] < _SINGULAR:
                break
            return Factors(by_group / expected, baseline, by_group, shares, covariance)
        step *= min(1.0, _LONGEST_STEP / size)
        while np.abs(step).max() > 1e-4 and _gain(step, shares, by_group, by_stratum) < 0:
            step /= 2
        baseline = baseline * np.exp(step)
        if baseline.min() < 1e-100 * baseline.max():
            break
    raise ConvergenceError(
        "The effects of groups and strata cannot be told apart: some groups share no stratum "
        "with events with the others, or the totals cannot arise from these exposures. "
        "Merge strata, or leave those groups out."
    )


def _gain(
    step: np.ndarray, shares: np.ndarray, by_group: np.ndarray, by_stratum: np.ndarray
) -> float:
    return float(by_stratum @ step - by_group @ np.log1p(shares @ np.expm1(step)))
