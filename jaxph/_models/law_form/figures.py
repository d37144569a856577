"""The curves that laws draw, beside what was observed."""

from typing import Any

import numpy as np
import pandas as pd

from jaxph._data.table import Table
from jaxph._inference.fit import Fit
from jaxph._inference.quantities import with_intervals
from jaxph._models.hazard_figures import Figure, curve_figure, observed_curve, rows_to_plot
from jaxph._models.law_form.mortality import patterns
from jaxph._models.law_form.predictions import Laws
from jaxph._solvers.shapes import Arrays

_POINTS = 128
_MEMBERS = 32


def for_new_rows(laws: Laws, kind: str, new: Any) -> Figure:
    """A curve for each row of `new` and each cause."""
    frame = rows_to_plot(new).frame.reset_index(drop=True)
    fitted = _curves(laws, frame, kind, laws.span)
    used = dict.fromkeys(name for form in laws.forms for name in form.design.terms.columns)
    shown = [name for name in used if frame[name].nunique() > 1]
    names = [
        ": ".join(filter(None, [cause, ", ".join(f"{n} {frame[n][row]}" for n in shown)]))
        for row, cause in zip(fitted["row"], fitted["cause"].fillna("").map(str), strict=True)
    ]
    fitted = fitted.assign(series=names).drop_duplicates(["series", "time"])
    return _figure(laws, kind, fitted, None)


def beside_data(fit: Fit, kind: str) -> Figure:
    """A curve for each combination of covariates or, if they are many, the mean curve."""
    laws, sample = Laws({None: fit}), fit._rows("A plot of what was observed")
    fitted, observed = [], []
    for name, members in patterns(fit).items():
        part = sample.take(members)
        rows, span = part.rows, (part.rows["start"].min(), part.rows["end"].max())
        if (rows["x"] == rows["x"][:, :1]).all():
            curve = _curves(laws, part.frame.iloc[part.positions[:1]], kind, span)
        else:
            typical = Table(part.frame.iloc[part.positions[_typical(fit, rows)]])
            quantity = laws.mixture(typical, kind, _times(span, kind), span[0])
            curve = with_intervals(quantity, laws.estimates, 0.95)
        fitted.append(curve.assign(series=name))
        one_cause = {**rows, "events": rows["events"][None]}
        observed.append(observed_curve(one_cause, None, kind).assign(series=name))
    return _figure(laws, kind, pd.concat(fitted), pd.concat(observed))


def _figure(laws: Laws, kind: str, fitted: pd.DataFrame, observed: pd.DataFrame | None) -> Figure:
    first = laws.span[0]
    ylabel = kind + f" from {first:g}" * bool(first and kind != "hazard")
    return curve_figure(laws.forms[0].outcome, kind, ylabel, fitted, observed)


def _times(span: tuple[float, float], kind: str) -> np.ndarray:
    """A hazard is drawn half a step in from the ends, at which it may be infinite."""
    inset = (span[1] - span[0]) / _POINTS / 2 * (kind == "hazard")
    return np.linspace(span[0] + inset, span[1] - inset, _POINTS)


def _curves(laws: Laws, frame: pd.DataFrame, kind: str, span: tuple[float, float]) -> pd.DataFrame:
    quantity = laws.curves(Table(frame), kind, _times(span, kind), span[0])
    return with_intervals(quantity, laws.estimates, 0.95)


def _typical(fit: Fit, rows: Arrays) -> np.ndarray:
    """The rows at evenly spaced quantiles of x'b."""
    effects = fit._terms.values[0, len(fit._form.terms) - len(rows["x"]) :]
    order = np.argsort(np.nan_to_num(effects, posinf=1e6, neginf=-1e6) @ rows["x"])
    passed = np.cumsum((rows["weight"] * rows["size"])[order])
    return order[np.searchsorted(passed, (np.arange(_MEMBERS) + 0.5) / _MEMBERS * passed[-1])]
