"""Figures of one term of a fit."""

from typing import Any

import numpy as np

from jaxph._errors import DataError, check_choice, find_term
from jaxph._hazards.comparisons import contrasted, effect_of
from jaxph._hazards.form import HazardForm
from jaxph._inference.abilities import HasRiskSets, Request
from jaxph._inference.fitted import Fitted
from jaxph._inference.predictions import with_intervals
from jaxph._report.labels import named, time_words


def plot_term(fitted: Fitted, kind: str | None, term: str | None, new: Any, ax: Any) -> Any:
    """A term's Schoenfeld residuals, or the hazard ratio along a column."""
    from jaxph._report.plots.effects import plot_curves

    check_choice("kind", kind or "effect", ("effect", "schoenfeld"))
    if term is None:
        raise DataError("Name the column whose effect to draw, as in plot('effect', term='age').")
    if kind == "schoenfeld":
        terms = fitted.form.terms
        name = find_term(term, [*terms.names, *terms.sources])
        chosen = [i for i in fitted.shown if name in (terms.names[i], terms.sources[i])]
        return fitted.able(HasRiskSets, "Schoenfeld plots").schoenfeld_figure(fitted, chosen)(ax)
    rows, reference = effect_of(fitted, term, new)
    # Where hazards are not proportional the ratio depends on the time, so the label gives it.
    sample, form = fitted.rows_for(""), fitted.able(HazardForm, "")
    outcome, strata = sample.rows.outcome, [n for n in form.placing_columns if n != term]
    ended = outcome.events.any(axis=0) & np.isfinite(outcome.end)
    # The reference's stratum may not be followed at the others' times.
    alike = sample.frame[strata].iloc[sample.positions].to_numpy() == reference[strata].to_numpy()
    ends = outcome.end[own if (own := ended & alike.all(axis=1)).any() else ended]
    time = float(np.median(ends if len(ends) else outcome.start))
    quantity = contrasted(fitted, rows, reference, Request("hazard", time), "ratio")
    table = with_intervals(quantity, fitted.predicting, 0.95)
    table = table.drop(columns=["row", "time"]).assign(along=rows[term].to_numpy()[table["row"]])
    role = "end" if form.outcome.is_table else "exit"
    at = f"{time_words(form.outcome.arguments[role])} {time:.4g}"
    label = f"hazard ratio to {named(term)} {reference[term].iloc[0]:.4g}, at {at}"
    return plot_curves(table.rename(columns={"along": term}), x=term, label=label, log=True, ax=ax)
