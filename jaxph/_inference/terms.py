"""Estimates as users read them: by term, on the natural scale, with limits made exact."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxph._inference.estimates import Estimates
from jaxph._inference.scales import critical_value, on_scales, two_sided_p

if TYPE_CHECKING:
    from jaxph._inference.form import Form


class Terms(NamedTuple):
    """Arrays (fit, term) on each term's interval scale."""

    values: np.ndarray  # infinite on a limit; NaN where aliased, undetermined or absent
    errors: np.ndarray
    jacobian: np.ndarray  # (fit, term, k), with the eliminated parameters following theta
    unbounded: np.ndarray
    unmeasured: np.ndarray  # where a sandwich gives an error of 0, which is shown as NaN


def vanishes(spread: Any, model_based: Any) -> Any:
    """Where a sandwich's spread is only rounding error, as for rows that are fitted exactly."""
    return (spread < 1e-5 * model_based) | (np.isnan(model_based) & ~np.isnan(spread))


def term_values(form: "Form", estimates: Estimates) -> Terms:
    """The terms of every fit."""
    basis, m = estimates.basis, estimates.eliminated.shape[1]
    with np.errstate(all="ignore"):
        values, jacobian = form.natural(estimates.eliminated, estimates.theta, basis)
        if m:
            jacobian = np.array(jacobian)
            jacobian[:, :m] += estimates.loading
        variance = np.einsum("ftk,ftk->ft", jacobian @ estimates.core, jacobian)
        unbounded = np.zeros(values.shape, dtype=bool)
        values = np.array(values)
        odd = np.flatnonzero(estimates.flat.any(axis=(1, 2)))
        if len(odd):
            slopes = jacobian[odd]
            noise = 1e-6 * np.sqrt(np.abs(variance[odd])) + 1e-8 * np.linalg.norm(slopes, axis=2)
            loose, limit = limits(slopes, estimates.flat[odd], estimates.drift[odd], noise)
            unbounded[odd] = loose & np.isfinite(values[odd])
            limit = np.where(np.isnan(limit) & form.keeps_undetermined(), values[odd], limit)
            values[odd] = np.where(unbounded[odd], limit, values[odd])
        variance[:, :m] += estimates.own
        if estimates.sandwich:
            variance[:, :m] += 2 * (estimates.sandwich["cross"] * jacobian[:, :m]).sum(axis=2)
        void = basis["aliased"] | ~basis["present"] | estimates.failed[:, None]
        values[void] = np.nan
        known = np.isfinite(values) & ~unbounded & ~basis.get("fixed", np.False_)
        errors = np.where(known, np.sqrt(np.maximum(variance, 0)), np.nan)
        unmeasured = np.zeros_like(known)
        if (plain := estimates.model_based) is not None:
            variance = np.einsum("ftk,ftk->ft", jacobian @ plain.core, jacobian)
            variance[:, :m] += plain.own
            unmeasured = vanishes(errors, np.sqrt(np.maximum(variance, 0)))
            errors[unmeasured] = np.nan
    return Terms(values, errors, jacobian, unbounded & ~void, unmeasured)


def limits(
    slopes: np.ndarray, flat: np.ndarray, drift: np.ndarray, noise: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Which quantities move along a flat direction, and where they end: ±inf, or NaN."""
    moves = np.linalg.norm(slopes @ flat, axis=-1)
    travel = (slopes @ drift[..., None])[..., 0]
    length = np.linalg.norm(drift, axis=-1)[..., None]
    decided = (np.abs(travel) > 1e-3 * moves * length) & (np.abs(travel) > 0.1)
    return moves > np.nan_to_num(noise), np.where(decided, np.copysign(np.inf, travel), np.nan)


def summary_columns(form: "Form", estimates: Estimates, level: float) -> dict[str, np.ndarray]:
    """The columns of a summary, each (fit, term)."""
    values, errors = term_values(form, estimates)[:2]
    df = estimates.statistics["df_t"][:, None] if "df_t" in estimates.statistics else None
    with np.errstate(all="ignore"):
        reach = critical_value(level, df) * errors
        # A parameter that must be positive cannot be tested against 0 by its standard error.
        tested = np.where(np.array(form.scales) == "identity", values / errors, np.nan)
        columns = {
            "estimate": on_scales("from_line", form.scales, values),
            "std_error": errors * on_scales("slope", form.scales, values),
            "lower": on_scales("from_line", form.scales, values - reach),
            "upper": on_scales("from_line", form.scales, values + reach),
            "p_value": two_sided_p(tested, df),
        }
    return with_ratios(columns, form.has_ratio)


def with_ratios(columns: dict[str, np.ndarray], has_ratio: Any) -> dict[str, np.ndarray]:
    """`columns` with exp of the estimate and its limits, for the terms where that is a ratio."""
    if not any(has_ratio):
        return columns
    names = {"ratio": "estimate", "ratio_lower": "lower", "ratio_upper": "upper"}
    with np.errstate(over="ignore"):
        ratios = {n: np.where(has_ratio, np.exp(columns[c]), np.nan) for n, c in names.items()}
    return {**columns, **ratios}


def covariance_of(estimates: Estimates, jacobian: np.ndarray, which: np.ndarray) -> np.ndarray:
    """The covariance, in one fit, of the terms or parameters `which`, given all their slopes."""
    m = estimates.eliminated.shape[1]
    slopes, own = jacobian[which], np.flatnonzero(which < m)
    covariance = slopes @ estimates.core[0] @ slopes.T
    covariance[own, own] += estimates.own[0, which[own]]
    if estimates.sandwich:
        mixed = estimates.sandwich["cross"][0, which[own]] @ slopes.T
        covariance[own] += mixed
        covariance[:, own] += mixed.T
        pairs = estimates.sandwich["own_pairs"][0][which[own]][:, which[own]].toarray()
        covariance[np.ix_(own, own)] += pairs + pairs.T
    return covariance


def natural_covariance(
    form: "Form", estimates: Estimates, terms: Terms, which: np.ndarray
) -> np.ndarray:
    """The covariance of one fit's terms `which` on their natural scale; NaN where there is none."""
    slopes = on_scales("slope", form.scales, terms.values[0])[which]
    slopes = np.where(np.isnan(terms.errors[0, which]), np.nan, slopes)
    return covariance_of(estimates, terms.jacobian[0], which) * np.outer(slopes, slopes)


def unlike(names: Sequence[str], reserved: Sequence[str]) -> list[str]:
    """`names`, with backticks around any that a model's own parameter has."""
    return [f"`{name}`" if name in reserved else name for name in names]
