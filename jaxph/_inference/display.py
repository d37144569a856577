"""What a fit shows: its printed tables and its figures."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxph._errors import DataError, check_choice, counted
from jaxph._inference.scales import upper_tail
from jaxph._report.document import Document

if TYPE_CHECKING:
    from jaxph._inference.fit import Fit


def document(fit: "Fit", level: float) -> Document:
    """The fit as a reader should see it."""
    tables = fit._form.tables(fit, level)
    if tables is None:
        tables = term_tables(fit, fit.summary(level), level)
    found = {name: float(values[0]) for name, values in fit._estimates.statistics.items()}
    nouns = {"n_rows": "row", "events": "event", "n_params": "parameter"}
    sizes = [counted(round(found[name], 2), noun) for name, noun in nouns.items() if name in found]
    errors = f"{fit._weighting.describe()} standard errors"
    facts = [f"{', '.join(sizes)}; {fit.status}; {errors}"] if "n_rows" in found else []
    return Document(fit.model._title(), facts, tables, _statistics(fit, found), fit.notes)


def term_tables(fit: "Fit", summary: pd.DataFrame, level: float) -> dict[str, pd.DataFrame]:
    """Rows of a summary as a table of ratios and a table of the other terms."""
    has_ratio = dict(zip(fit._form.terms, fit._form.has_ratio, strict=True))
    is_ratio = np.array([has_ratio[term] for term in summary.index], dtype=bool)
    limits, name, tables = f"with {level * 100:g}% intervals", fit._form.ratio_name, {}
    if is_ratio.any():
        names = {"ratio": name.replace(" ", "_"), "ratio_lower": "lower", "ratio_upper": "upper"}
        ratios = summary.loc[is_ratio, [*names, "estimate", "std_error", "p_value"]]
        ratios = ratios.rename(columns={**names, "estimate": "log_ratio"})
        tables[f"{name.capitalize()}s, {limits}"] = ratios.reset_index()
    if not is_ratio.all():
        others = summary.loc[~is_ratio, ["estimate", "lower", "upper", "std_error", "p_value"]]
        others = others.drop(columns="p_value") if others["p_value"].isna().all() else others
        tables[f"{'Other terms' if tables else 'Estimates'}, {limits}"] = others.reset_index()
    return tables


def _statistics(fit: "Fit", found: dict[str, float]) -> list[str]:
    likelihood = "Pseudo-log-likelihood" if fit._weighting.is_survey else "Log-likelihood"
    names = {"loglik": likelihood, "aic": "AIC", "bic": "BIC", "q": "Q"}
    known = {name: value for name, value in found.items() if not np.isnan(value)}
    lines = [
        ", ".join(f"{text} {known[name]:.3f}" for name, text in names.items() if name in known)
    ]
    df = known.get("df_resid", 0)
    if "df_t" in found:
        spread = np.sqrt(found["deviance"] / df) if df > 0 else np.nan
        r_squared = found.get("r_squared", np.nan)
        lines.append(f"Residual SD {spread:.5g} on {df:,.10g} df, R-squared {r_squared:.4f}")
    elif "deviance" in known:
        line = f"Deviance {max(known['deviance'], 0):.3f} on {df:,.10g} df"
        if df > 0 and known.get("tests_fit") and not fit._weighting.is_survey:
            p = upper_tail(known["deviance"], df)
            caveat = ", ignoring robust and clustered errors" * fit._weighting.is_sandwich
            line += f" (p < 0.0001{caveat})" if p < 1e-4 else f" (p = {p:.4f}{caveat})"
        lines.append(line + (f", Pearson {known['pearson']:.3f}" if "pearson" in known else ""))
    return lines


def figure_kinds(fit: "Fit") -> list[str]:
    """The kinds that `plot` can draw with no new rows."""
    return fit._form.figures(fit) + ["forest"] * bool(len(_effects(fit)[0]))


def plot(fit: "Fit", kind: str | None, ax: Any, new: Any) -> Any:
    """Draw one kind of figure, by default the model's first."""
    kinds = figure_kinds(fit) if new is None else fit._form.figure_kinds_for_new(fit)
    if not kinds:
        raise DataError(
            "This fit has nothing to plot" + (" for new rows." if new is not None else ".")
        )
    kind = kind or kinds[0]
    if kind in fit._form.figure_kinds_for_new(fit) and kind not in kinds:
        raise DataError(f"A fit without its rows needs new= to plot {kind!r}.")
    check_choice("kind", kind, kinds)
    if kind != "forest":
        draw, arguments = fit._form.figure(fit, kind, new)
        return draw(**arguments, ax=ax)
    from jaxph._report.plots.estimates import forest

    table, ratios = _effects(fit)
    label = f"{fit._form.ratio_name if ratios else 'estimate'}, with 95% interval"
    return forest(table, label, ratios, ax)


def _effects(fit: "Fit") -> tuple[pd.DataFrame, bool]:
    """The terms worth a forest plot, and whether they are ratios."""
    summary = fit.summary().reset_index()
    is_ratio = np.array(fit._form.has_ratio, dtype=bool)[fit._shown]
    if is_ratio.any():
        names = {
            "term": "term",
            "ratio": "estimate",
            "ratio_lower": "lower",
            "ratio_upper": "upper",
        }
        return summary.loc[is_ratio, list(names)].rename(columns=names), True
    wanted = not fit._form.figure_kinds_for_new(fit)
    return summary[(summary["term"] != "Intercept") & wanted], False
