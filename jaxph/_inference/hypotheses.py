"""Wald and likelihood-ratio tests, and the check for overdispersion."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxph._columns.notes import with_notes
from jaxph._errors import DataError, find_term, listing
from jaxph._inference.abilities import Nests
from jaxph._inference.estimates import Estimates
from jaxph._inference.fitted import Fitted
from jaxph._inference.scales import upper_tail
from jaxph._records import arrays_in

# At this dispersion, 95% intervals cover 89%.
_PLAIN_DISPERSION, _PLAIN_P = 1.5, 1e-4
WIDER_INTERVALS = "Use robust=True, cluster= or, for a regression of counts, NegativeBinomial."


def wald_test(fitted: Fitted, names: Sequence[str]) -> pd.Series:
    """`statistic, df, p_value`: a chi-square, or an F where intervals use Student's t."""
    terms, estimates = fitted.form.terms, fitted.estimates
    known = [name for i in fitted.shown for name in (terms.sources[i], terms.names[i])]
    named = {find_term(name, known) for name in names}
    chosen = (i for i in fitted.shown if named & {terms.names[i], terms.sources[i]})
    which = np.array([i for i in chosen if not estimates.roles.aliased[0, i]], dtype=int)
    if not len(which):
        raise DataError("Name at least one term that is not aliased.")
    values, errors = fitted.reported.values[0, which], fitted.reported.errors[0, which]
    if (untestable := np.isnan(errors) | (np.array(terms.scales)[which] != "identity")).any():
        raise DataError(
            f"A Wald test of 0 does not apply to {listing(np.take(terms.names, which[untestable]))}"
            ": it has no standard error, or 0 is its limit. Compare two fits with anova."
        )
    correlation = fitted.covariance(which) / np.outer(errors, errors)
    if np.linalg.eigvalsh(correlation)[0] < 1e-12:
        raise DataError(
            "The covariance of these terms is singular. Are there more terms than clusters?"
        )
    statistic = float(values / errors @ np.linalg.solve(correlation, values / errors))
    statistic /= 1 if estimates.student_df is None else len(which)
    p_value = upper_tail(statistic, len(which), estimates.student_df)
    return pd.Series({"statistic": statistic, "df": len(which), "p_value": p_value})


def analysis_of_deviance(fits: Sequence[Fitted]) -> pd.DataFrame:
    """Each fit, with its test against the one before it."""
    if any(fit.weighting.is_survey for fit in fits):
        raise DataError(
            "Likelihood-ratio tests do not hold under survey weights. Use fit.wald_test(terms)."
        )
    if any("loglik" not in fit.statistics for fit in fits):
        raise DataError("anova needs fits made by maximum likelihood.")
    largest = max(fits, key=lambda fit: fit.statistics["n_params"])
    tests = [_ratio_test(*pair, i, largest) for i, pair in enumerate(itertools.pairwise(fits))]
    names = ("n_params", "loglik", "aic", "df_resid", "deviance")
    table = pd.DataFrame({name: [fit.statistic(name) for fit in fits] for name in names})
    table = table.astype(dict.fromkeys(["loglik", "aic", "deviance"], float))
    table.insert(0, "model", [fit.form.title for fit in fits])
    table[["statistic", "df", "p_value"]] = [(np.nan,) * 3, *tests]
    notes = ["These tests ignore robust and clustered errors. fit.wald_test(terms) uses them."]
    return with_notes(table, notes * any(fit.weighting.is_sandwich for fit in fits))


def _ratio_test(first: Fitted, second: Fitted, place: int, largest: Fitted) -> tuple[float, ...]:
    smaller, larger = sorted((first, second), key=lambda fit: fit.statistics["n_params"])
    pair = f"Fits {place + 1} and {place + 2}"
    if not isinstance(larger.form, Nests):
        model = larger.form.title.partition(":")[0]
        raise DataError(f"jaxph cannot tell whether {model} models are nested. Compare their aic.")
    one, other = (fit.rows_for("anova").rows for fit in (first, second))
    # A frailty wraps the covariates of its host.
    if len({type(getattr(rows.covariates, "host", rows.covariates)) for rows in (one, other)}) > 1:
        raise DataError(f"{pair} are different kinds of model, so they are not nested.")
    compared = zip(*(arrays_in((rows.weight, rows.outcome)) for rows in (one, other)), strict=False)
    if not all(np.array_equal(*arrays) for arrays in compared):
        raise DataError(
            f"{pair} were made on different rows, outcomes or weights ({len(one.weight):,} and "
            f"{len(other.weight):,} rows), so their likelihoods cannot be compared. Drop rows with "
            "missing values first, and keep the same first and last break."
        )
    if (nesting := larger.form.contains(larger, smaller)) is None:
        raise DataError(f"{pair} are not nested. Compare their aic instead.")
    inner, outer, full = smaller.statistics, larger.statistics, largest.statistics
    df = int(outer["n_params"] - inner["n_params"])
    statistic = max(2 * (outer["loglik"] - inner["loglik"]), 0.0)
    if df == 0:
        return statistic, 0, np.nan
    if "df_t" in outer:
        if not (full["df_resid"] and full["deviance"]):
            return np.nan, df, np.nan
        ratio = (inner["deviance"] - outer["deviance"]) / df / (full["deviance"] / full["df_resid"])
        return ratio, df, upper_tail(ratio, df, full["df_resid"])
    tail = boundary_p_value if nesting == "boundary" else upper_tail
    return statistic, df, tail(statistic, df)


def boundary_p_value(statistic: float, df: int) -> float:
    """Where one parameter is tested on its limit: an even mixture of df - 1 and df chi-squares."""
    if statistic < 1e-9:
        return 1.0
    return (upper_tail(statistic, df) + (upper_tail(statistic, df - 1) if df > 1 else 0.0)) / 2


def overdispersed(estimates: Estimates) -> np.ndarray:
    """Which fits have outcomes that plainly vary more than their model allows."""
    found = estimates.statistics
    if found.tests_fit is None or found.pearson is None or found.deviance is None:
        return np.zeros(len(estimates.status), dtype=bool)
    assert found.df_resid is not None and found.n_params is not None
    # Small expected counts inflate Pearson's statistic, and middling ones the deviance. Neither
    # says anything of 0/1 records, or of cells that average under one event.
    statistic, df = np.minimum(found.pearson, found.deviance), found.df_resid
    plain = (statistic > _PLAIN_DISPERSION * df) & (df > 0) & ~estimates.failed
    if found.events is not None:
        plain &= found.events > df + found.n_params
    if not plain.any():
        return plain
    from scipy import special

    return plain & (special.chdtrc(df, statistic) < _PLAIN_P)


def dispersion_notes(fitted: Fitted, remedy: str) -> list[str]:
    """The note on one fit's model-based intervals, if it is overdispersed."""
    if not overdispersed(fitted.estimates)[0]:
        return []
    ratio = fitted.statistics["pearson"] / fitted.statistics["df_resid"]
    return [
        f"The data are overdispersed, or the model fits badly: Pearson's statistic is {ratio:,.1f} "
        f"times its df, so these intervals are too narrow. {remedy}"
    ]
