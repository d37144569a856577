"""What a fit shows: its notes, its printed tables and its figures."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxph._errors import DataError, check_choice, counted, listing
from jaxph._inference.abilities import Figure, HasBaseline, HasFrailties, Plots
from jaxph._inference.estimates import Status
from jaxph._inference.fitted import RATIO_COLUMNS, Fitted
from jaxph._inference.hypotheses import WIDER_INTERVALS, dispersion_notes
from jaxph._inference.predictions import NO_SPREAD
from jaxph._inference.scales import upper_tail
from jaxph._inference.training import held_out_notes, why_no_errors
from jaxph._report.document import Document


def fit_notes(fitted: Fitted) -> list[str]:
    terms, roles = np.array(fitted.form.terms.names, dtype=object), fitted.estimates.roles
    notes = list(fitted.data_notes)
    if len(aliased := terms[roles.aliased[0] & roles.present[0]]):
        notes.append(
            f"Aliased, so NaN and not counted as parameters: {listing(aliased, 10)}. "
            "Each is constant, or follows from other terms or the strata."
        )
    notes += held_out_notes(fitted)
    if fitted.estimates.lacks_errors:
        notes.append(why_no_errors(fitted.form))
    elif fitted.estimates.status[0] == Status.STOPPED:
        notes.append("Adam stopped short of a maximum, so standard errors are not reliable.")
    notes += fitted.form.notes(fitted.estimates, terms[fitted.reported.unbounded[0]].tolist())
    if len(unmeasured := terms[fitted.reported.unmeasured[0]]):
        notes.append(f"There is no standard error for {listing(unmeasured, 10)}: {NO_SPREAD}.")
    if not fitted.weighting.is_sandwich:
        notes += dispersion_notes(fitted, WIDER_INTERVALS)
    return notes


def fit_document(fitted: Fitted, level: float = 0.95) -> Document:
    found, status = fitted.statistics, fitted.status
    nouns = {"n_rows": "row", "events": "event", "n_params": "parameter"}
    sizes = [counted(round(found[name], 2), noun) for name, noun in nouns.items() if name in found]
    errors = "no" if fitted.estimates.lacks_errors else fitted.weighting.describe()
    facts = [f"{', '.join(sizes)}; {status}; {errors} standard errors"]
    parts = facts * ("n_rows" in found), _tables(fitted, level), _statistics(fitted)
    return Document(fitted.form.title, *parts, fit_notes(fitted))


def _tables(fitted: Fitted, level: float) -> dict[str, pd.DataFrame]:
    form, summary, tables = fitted.form, fitted.summary(level), {}
    is_ratio = np.array(form.terms.is_ratio, dtype=bool)[fitted.shown]
    limits, name = f"with {level * 100:g}% intervals", form.terms.ratio_name
    is_frailty = np.isin(fitted.shown, form.frailty_terms if isinstance(form, HasFrailties) else [])
    if is_ratio.any():
        names = {**RATIO_COLUMNS, "ratio": name.replace(" ", "_"), "estimate": "log_ratio"}
        ratios = summary.loc[is_ratio, [*names, "std_error", "p_value"]].rename(columns=names)
        title = f"{name.capitalize()}s{' at equal frailty' * bool(is_frailty.any())}, {limits}"
        tables[title] = ratios.reset_index()
    if is_frailty.any():
        variances = summary.loc[is_frailty, ["estimate", "lower", "upper", "std_error"]]
        tables[f"The frailty's variance, {limits}"] = variances.reset_index()
        limits = f"at a frailty of 1, {limits}"
    if isinstance(form, HasBaseline):
        baseline = form.baseline(fitted, level).drop(columns="std_error")
        title = f"Baseline hazards{' where all covariates are 0' * bool(is_ratio.any())}, {limits}"
        tables |= shift_tables(fitted, level)
        return tables | {title: baseline.rename(columns={"estimate": "hazard"})}
    if (rest := ~is_ratio & ~is_frailty).any():
        others = summary.loc[rest, ["estimate", "lower", "upper", "std_error", "p_value"]]
        others = others.drop(columns="p_value") if others["p_value"].isna().all() else others
        tables[f"{'Other terms' if tables else 'Estimates'}, {limits}"] = others.reset_index()
    return tables


def shift_tables(fitted: Fitted, level: float) -> dict[str, pd.DataFrame]:
    """A fit's shifts under their heading, if it has any."""
    form, weighting = fitted.form, fitted.weighting
    if not isinstance(form, HasBaseline) or (shifts := form.shifts(fitted, level)) is None:
        return {}
    if not fitted.estimates.roles.fixed.any():
        return {"Fixed shifts (positive is later)": shifts.drop(columns=["lower", "upper"])}
    caveat = " (model-based, not robust or clustered)" * weighting.is_sandwich
    caveat = " (none under survey weights: use bootstrap)" if weighting.is_survey else caveat
    return {f"Shifts (positive is later), with {level * 100:g}% profile intervals{caveat}": shifts}


def _statistics(fitted: Fitted) -> list[str]:
    found, weighting = fitted.statistics, fitted.weighting
    likelihood = "Pseudo-log-likelihood" if weighting.is_survey else "Log-likelihood"
    names = {"loglik": likelihood, "aic": "AIC", "bic": "BIC", "q": "Q"}
    known = {name: value for name, value in found.items() if not np.isnan(value)}
    criteria = [f"{text} {known[name]:.3f}" for name, text in names.items() if name in known]
    lines = [", ".join(criteria)]
    df = known.get("df_resid", 0)
    if "df_t" in found:
        spread = np.sqrt(found["deviance"] / df) if df > 0 else np.nan
        r_squared = found.get("r_squared", np.nan)
        lines.append(f"Residual SD {spread:.5g} on {df:,.10g} df, R-squared {r_squared:.4f}")
    elif "deviance" in known:
        line = f"Deviance {max(known['deviance'], 0):.3f} on {df:,.10g} df"
        if df > 0 and known.get("tests_fit") and not weighting.is_survey:
            p = upper_tail(known["deviance"], df)
            caveat = ", ignoring robust and clustered errors" * weighting.is_sandwich
            line += f" (p < 0.0001{caveat})" if p < 1e-4 else f" (p = {p:.4f}{caveat})"
        lines.append(line + (f", Pearson {known['pearson']:.3f}" if "pearson" in known else ""))
    return lines


def fit_figures(fitted: Fitted) -> dict[str, tuple[str, Figure]]:
    """Each kind that needs no new rows, with its heading."""
    kinds = fitted.form.figure_kinds(fitted, False) if isinstance(fitted.form, Plots) else []
    kinds = kinds + ["forest"] * bool(len(_effects(fitted)[0]))
    return {k: (k.replace("_", " ").capitalize(), partial(plot, fitted, k, None)) for k in kinds}


def plot(fitted: Fitted, kind: str | None, new: Any, ax: Any) -> Any:
    """Draw one kind of figure, by default the model's first."""
    from jaxph._report.plots.estimates import forest

    form = fitted.form
    for_new = form.figure_kinds(fitted, True) if isinstance(form, Plots) else []
    if not (kinds := list(fit_figures(fitted)) if new is None else for_new):
        raise DataError(f"This fit has nothing to plot{' for new rows' * (new is not None)}.")
    if (kind := kind or kinds[0]) in for_new and kind not in kinds and fitted.sample is None:
        raise DataError(f"A fit without its rows needs new= to plot {kind!r}.")
    check_choice("kind", kind, dict.fromkeys(kinds + for_new))
    if isinstance(form, Plots) and kind != "forest":
        return form.figure(fitted, kind, new)(ax)
    table, ratios = _effects(fitted)
    label = f"{form.terms.ratio_name if ratios else 'estimate'}, with 95% interval"
    return forest(table, label, ratios, ax)


def _effects(fitted: Fitted) -> tuple[pd.DataFrame, bool]:
    """The terms worth a forest plot, and whether they are ratios."""
    summary = fitted.summary().reset_index()
    if (is_ratio := np.array(fitted.form.terms.is_ratio, dtype=bool)[fitted.shown]).any():
        return summary.loc[is_ratio, ["term", *RATIO_COLUMNS]].rename(columns=RATIO_COLUMNS), True
    return summary[(summary["term"] != "Intercept") & (not isinstance(fitted.form, Plots))], False
