"""Likelihood-ratio tests between nested fits."""

import itertools

import numpy as np
import pandas as pd

from jaxph._data.notes import with_notes
from jaxph._errors import DataError
from jaxph._inference.fit import Fit
from jaxph._inference.form import Form
from jaxph._inference.scales import upper_tail


def anova(*fits: Fit) -> pd.DataFrame:
    """The analysis of deviance: each fit is tested against the one before it.

    Neighbours must be nested, in either order, and fitted to the same rows. The `statistic` is
    twice the gain in log-likelihood, or F for least squares with an unknown variance.
    """
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise DataError("anova takes two or more fits: anova(smaller, larger).")
    if any(fit._weighting.is_survey for fit in fits):
        raise DataError(
            "Likelihood-ratio tests do not hold under survey weights. Use fit.wald_test(terms)."
        )
    if any(fit.loglik is None for fit in fits):
        raise DataError("anova needs fits made by maximum likelihood.")
    largest = max(fits, key=lambda fit: fit.n_params)
    tests = [_test(*pair, i, largest) for i, pair in enumerate(itertools.pairwise(fits))]
    names = ("n_params", "loglik", "aic", "df_resid", "deviance")
    table = pd.DataFrame({name: [getattr(fit, name) for fit in fits] for name in names})
    table = table.astype(dict.fromkeys(["loglik", "aic", "deviance"], float))
    table.insert(0, "model", [fit.model._title() for fit in fits])
    table[["statistic", "df", "p_value"]] = [(np.nan,) * 3, *tests]
    notes = ["These tests ignore robust and clustered errors. fit.wald_test(terms) uses them."]
    return with_notes(table, notes if any(fit._weighting.is_sandwich for fit in fits) else [])


def _test(first: Fit, second: Fit, place: int, largest: Fit) -> tuple[float, float, float]:
    smaller, larger = sorted((first, second), key=lambda fit: fit.n_params)
    pair = f"Fits {place + 1} and {place + 2}"
    if _family(first) is not _family(second):
        raise DataError(f"{pair} are different kinds of model, so they are not nested.")
    samples = [fit._rows("anova") for fit in (first, second)]
    shared = set(samples[0].rows) & set(samples[1].rows)
    outcomes = shared & {"weight", *first._form.outcome_arrays}
    if not all(np.array_equal(*(sample.rows[name] for sample in samples)) for name in outcomes):
        sizes = f"{len(samples[0]):,} and {len(samples[1]):,} rows"
        raise DataError(
            f"{pair} were made on different rows, outcomes or weights ({sizes}), so their "
            "likelihoods cannot be compared. Drop rows with missing values first, and keep the "
            "same first and last break."
        )
    nesting = larger._form.contains(larger, smaller)
    if nesting is None:
        raise DataError(f"{pair} are not nested. Compare their aic instead.")
    df = larger.n_params - smaller.n_params
    statistic = max(2 * (larger.loglik - smaller.loglik), 0.0)
    if df == 0:
        return statistic, 0, np.nan
    if "df_t" in larger._estimates.statistics:
        if not (largest.df_resid and largest.deviance):
            return np.nan, df, np.nan
        ratio = (smaller.deviance - larger.deviance) / df / (largest.deviance / largest.df_resid)
        return ratio, df, upper_tail(ratio, df, largest.df_resid)
    if nesting == "boundary":
        return statistic, df, boundary_p_value(statistic, df)
    return statistic, df, upper_tail(statistic, df)


def _family(fit: Fit) -> type:
    """The kind of form just below `Form`: regression, piecewise or law."""
    kinds = type(fit._form).__mro__
    return kinds[kinds.index(Form) - 1]


def boundary_p_value(statistic: float, df: int) -> float:
    """Where one parameter is tested on its limit: an even mixture of df - 1 and df chi-squares."""
    if statistic < 1e-9:
        return 1.0
    return (upper_tail(statistic, df) + (upper_tail(statistic, df - 1) if df > 1 else 0.0)) / 2
