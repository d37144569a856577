"""What a fit shows: its notes, its printed tables and its figures."""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxph._errors import DataError, check_choice, counted, listing
from jaxph._inference.abilities import Figure, HasBaseline, HasFrailties, HasTransitions, Plots
from jaxph._inference.estimates import Status
from jaxph._inference.fitted import RATIO_COLUMNS, Fitted
from jaxph._inference.form import Form
from jaxph._inference.hypotheses import WIDER_INTERVALS, dispersion_notes
from jaxph._inference.predictions import NO_SPREAD
from jaxph._inference.scales import upper_tail
from jaxph._inference.training import held_out_notes, loss_history, why_no_errors
from jaxph._report.document import Document
from jaxph._report.labels import named
from jaxph._report.terms import TermNames

_VARIANCE, _OTHERS = "The frailty's variance", "Other terms"
_BASES = "Coefficients of splines and polynomials"


def term_names(form: Form, absent: Collection[int] = ()) -> TermNames:
    """The form's terms for readers. A regression has several designs, and `Custom` none."""
    own = getattr(form, "host", form)  # A frailty's designs are its host's.
    designs = [own.design] if hasattr(own, "design") else getattr(own, "designs", {}).values()
    transitions = form.transition_words if isinstance(form, HasTransitions) else dict
    return TermNames(form.terms.names, form.terms.sources, list(designs), absent, transitions)


def own_term_names(fitted: Fitted) -> TermNames:
    return term_names(fitted.form, set(np.flatnonzero(~fitted.estimates.roles.present[0]).tolist()))


def shown_as_ratios(form: Form, names: TermNames) -> np.ndarray:
    """The terms whose exp compares two rows. That of a spline's coefficient compares none."""
    return np.array(form.terms.is_ratio, dtype=bool) & ~names.is_basis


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
    names = own_term_names(fitted)
    parts = facts * ("n_rows" in found), _tables(fitted, names, level), _statistics(fitted)
    return Document(fitted.form.title, *parts, fit_notes(fitted), names.words)


def _tables(fitted: Fitted, names: TermNames, level: float) -> dict[str, pd.DataFrame]:
    form, terms, summary = fitted.form, fitted.shown, fitted.summary(level).reset_index()
    rows = np.argsort(names.ranks[terms])
    if not isinstance(form, HasBaseline):
        return term_tables(form, names, summary.iloc[rows], terms[rows], level)
    rows = rows[terms[rows] >= form.terms.n_baseline]
    rows = rows[[not form.terms.sources[term].startswith("shift:") for term in terms[rows]]]
    tables = term_tables(form, names, summary.iloc[rows], terms[rows], level)
    where = " where all covariates are 0" * any(form.terms.is_ratio[term] for term in terms[rows])
    where += ", at a frailty of 1" * isinstance(form, HasFrailties)
    baseline = form.baseline(fitted, level).drop(columns="std_error")
    title = f"Baseline hazards{where}, with {level * 100:g}% intervals"
    tables |= shift_tables(fitted, level)
    if isinstance(form, HasTransitions) and "transition" not in baseline:
        baseline = baseline.rename(columns={"cause": "transition"})
    return tables | {title: baseline.rename(columns={"estimate": "hazard"})}


def term_tables(
    form: Form, names: TermNames, summary: pd.DataFrame, terms: np.ndarray, level: float
) -> dict[str, pd.DataFrame]:
    """The rows of a summary, which are of `terms`, as ratios, other terms and coefficients."""
    keys, tables = list(summary.columns[: summary.columns.get_loc("term") + 1]), {}
    is_ratio, is_basis = shown_as_ratios(form, names)[terms], names.is_basis[terms]
    limits, name = f", with {level * 100:g}% intervals", form.terms.ratio_name
    is_frailty = np.isin(terms, form.frailty_terms if isinstance(form, HasFrailties) else [])
    if is_ratio.any():
        shown = {**RATIO_COLUMNS, "ratio": name.replace(" ", "_"), "estimate": "log_ratio"}
        ratios = summary.loc[is_ratio, [*keys, *shown, "std_error", "p_value"]]
        title = f"{name[0].upper()}{name[1:]}s{' at equal frailty' * bool(is_frailty.any())}"
        tables[title + limits] = ratios.rename(columns=shown)
    others = ~is_ratio & ~is_basis & ~is_frailty
    for title, rows in {_VARIANCE: is_frailty, _OTHERS: others, _BASES: is_basis}.items():
        if rows.any():
            numbers = summary.loc[rows, ["estimate", "lower", "upper", "std_error", "p_value"]]
            empty = [name for name in numbers.columns[1:] if numbers[name].isna().all()]
            title = title if tables or title != _OTHERS else "Estimates"
            title += " at a frailty of 1" * bool(rows is others and is_frailty.any())
            title += limits * ("lower" not in empty)
            tables[title] = summary.loc[rows, keys].join(numbers.drop(columns=empty))
    return tables


def readable(fitted: Fitted, summary: pd.DataFrame) -> pd.DataFrame:
    """A frame by the fit's terms, in the readers' order and with no ratio for a spline."""
    names, summary = own_term_names(fitted), summary.reset_index()
    summary.loc[names.is_basis[fitted.shown], summary.columns.isin(RATIO_COLUMNS)] = np.nan
    return summary.iloc[np.argsort(names.ranks[fitted.shown])]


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
    """Each kind that needs no new rows, with its heading. The default is the first."""
    kinds = fitted.form.figure_kinds(fitted, False) if isinstance(fitted.form, Plots) else []
    terms = effects(fitted.form, own_term_names(fitted), fitted.shown)[0]
    kinds = sorted(kinds + ["forest"] * bool(len(terms)), key=lambda kind: kind == "schoenfeld")
    if loss_history(fitted) is not None:
        # The weights of a network have no intervals, and its training says more than they do.
        measured = np.isfinite(fitted.reported.errors[0, terms]).sum() > len(terms) / 2
        kinds = [*kinds, "loss"] if measured else ["loss", *kinds]
    titles = {"forest": "Estimates", "loss": "Training", "schoenfeld": "Schoenfeld residuals"}
    return {
        kind: (titles.get(kind, named(kind).capitalize()), partial(plot, fitted, kind, None))
        for kind in kinds
    }


def plot(fitted: Fitted, kind: str | None, new: Any, ax: Any) -> Any:
    """Draw one kind of figure, by default the model's first."""
    from jaxph._report.plots.estimates import losses

    form = fitted.form
    for_new = form.figure_kinds(fitted, True) if isinstance(form, Plots) else []
    if not (kinds := list(fit_figures(fitted)) if new is None else for_new):
        raise DataError(f"This fit has nothing to plot{' for new rows' * (new is not None)}.")
    if (kind := kind or kinds[0]) in for_new and kind not in kinds and fitted.sample is None:
        raise DataError(f"A fit without its rows needs new= to plot {kind!r}.")
    check_choice("kind", kind, dict.fromkeys(kinds + for_new))
    if kind == "loss":
        return losses(loss_history(fitted), ax)
    if isinstance(form, Plots) and kind != "forest":
        return form.figure(fitted, kind, new)(ax)
    return _forest(fitted, ax)


def effects(form: Form, names: TermNames, among: np.ndarray) -> tuple[np.ndarray, bool]:
    """Those terms `among` some that are worth a figure, in order, and whether they are ratios."""
    among = among[np.argsort(names.ranks[among])]
    if len(ratios := among[shown_as_ratios(form, names)[among]]):
        return ratios, True
    plain = [form.terms.names[term] != "Intercept" for term in among]
    others = among[np.array(plain, dtype=bool) & ~names.is_basis[among]]
    others = others[:0] if isinstance(form, Plots) else others
    return others if len(others) else among[names.is_basis[among]], False


def _forest(fitted: Fitted, ax: Any) -> Any:
    from jaxph._report.plots.canvas import plain, remark
    from jaxph._report.plots.estimates import forest

    form, names = fitted.form, own_term_names(fitted)
    terms, ratios = effects(form, names, fitted.shown)
    table = fitted.summary().iloc[np.searchsorted(fitted.shown, terms)]
    table = table[list(RATIO_COLUMNS)].rename(columns=RATIO_COLUMNS) if ratios else table
    label = named(form.terms.ratio_name if ratios else "estimate")
    label += ", with 95% interval" * bool(table["lower"].notna().any())
    ax = forest(table.assign(term=[*map(names.words, table.index)]), plain(label), ratios, ax)
    if bases := np.setdiff1d(fitted.shown[names.is_basis[fitted.shown]], terms).size:
        remark(ax, f"Not drawn: {counted(bases, 'coefficient')} of splines or polynomials.")
    return ax
