"""Wald tests of a fit's terms, and a term as a percent change."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxph._data.notes import warn
from jaxph._errors import DataError, find_term, listing
from jaxph._inference.scales import upper_tail
from jaxph._inference.terms import natural_covariance

if TYPE_CHECKING:
    from jaxph._inference.fit import Fit


def wald_test(fit: "Fit", names: Sequence[str]) -> pd.Series:
    """`statistic, df, p_value`: a chi-square, or an F where intervals use Student's t."""
    form, estimates = fit._form, fit._estimates
    chosen: set[int] = set()
    known = [name for i in fit._shown for name in (form.sources[i], form.terms[i])]
    for name in (find_term(name, known) for name in names):
        chosen.update(i for i in fit._shown if name in (form.terms[i], form.sources[i]))
    which = np.array([i for i in sorted(chosen) if not estimates.basis["aliased"][0, i]], dtype=int)
    if not len(which):
        raise DataError("Name at least one term that is not aliased.")
    values, errors = fit._terms.values[0, which], fit._terms.errors[0, which]
    untestable = np.isnan(errors) | (np.array(form.scales)[which] != "identity")
    if untestable.any():
        named = listing(form.terms[i] for i in which[untestable])
        raise DataError(
            f"A Wald test of 0 does not apply to {named}: it has no standard error, or 0 is its "
            "limit. Compare two fits with anova."
        )
    correlation = natural_covariance(form, estimates, fit._terms, which) / np.outer(errors, errors)
    if np.linalg.eigvalsh(correlation)[0] < 1e-12:
        raise DataError(
            "The covariance of these terms is singular. Are there more terms than clusters?"
        )
    statistic = float(values / errors @ np.linalg.solve(correlation, values / errors))
    df = estimates.student_df
    statistic /= 1 if df is None else len(which)
    p_value = upper_tail(statistic, len(which), df)
    return pd.Series({"statistic": statistic, "df": len(which), "p_value": p_value})


def percent_change(fit: "Fit", term: str, level: float) -> pd.DataFrame:
    """100 (exp(b) - 1) for a term that enters the model once, on its own."""
    position = fit._position(term)
    if not fit._form.has_ratio[position] or fit._form.ratio_name in ("odds ratio", "L ratio"):
        raise DataError(f"exp({term}) is not a ratio of rates, so it gives no percent change.")
    if others := fit._form.terms_sharing_columns(position):
        raise DataError(
            f"{term!r} also acts through {listing(others)}, so its change is not one number. "
            "Give the rows at which to find it: annual_change(time, new)."
        )
    summary = fit.summary(level).loc[[fit._form.terms[position]]]
    if (np.abs(fit._form.null_entries(fit._estimates, position)) > 1e-6).any():
        warn(f"The result is NaN: the fitted rows cannot tell {term!r} from an aliased term.")
        summary = summary * np.nan
    change = 100 * np.expm1(summary[["estimate", "lower", "upper"]])
    change.insert(1, "std_error", 100 * summary["ratio"] * summary["std_error"])
    return change.assign(p_value=summary["p_value"])
