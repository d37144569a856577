"""The curves that laws draw, beside what was observed."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxph._data.table import Table
from jaxph._errors import DataError
from jaxph._inference.fit import Fit, _new_rows
from jaxph._inference.quantities import with_intervals
from jaxph._models.law_form.mortality import patterns
from jaxph._models.law_form.predictions import Laws
from jaxph._models.piecewise_form.figures import _binned
from jaxph._models.product_limit import observed_curves
from jaxph._solvers.shapes import Arrays

_MOST_NEW_ROWS = 50
_POINTS = 128
_MEMBERS = 32
_MOST_STEPS = 2_000

Figure = tuple[Callable[..., Any], Arrays]


def for_new_rows(laws: Laws, kind: str, new: Any) -> Figure:
    """A curve for each row of `new` and each cause."""
    table = _new_rows(new)
    if len(table) > _MOST_NEW_ROWS:
        raise DataError(f"A plot takes 1 to {_MOST_NEW_ROWS} new rows, not {len(table):,}.")
    frame = table.frame.reset_index(drop=True)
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
        observed.append(_observed(rows, kind).assign(series=name))
    return _figure(laws, kind, pd.concat(fitted), pd.concat(observed))


def _figure(laws: Laws, kind: str, fitted: pd.DataFrame, observed: pd.DataFrame | None) -> Figure:
    from jaxph._report.plots.curves import curves

    outcome, first = laws.forms[0].outcome, laws.span[0]
    ylabel = kind.replace("inc", "cumulative inc").replace("_", " ")
    return curves, {
        "fitted": fitted,
        "observed": observed,
        "xlabel": outcome.arguments["start" if outcome.is_table else "exit"].text,
        "ylabel": ylabel + f" from {first:g}" * bool(first and kind != "hazard"),
        "joined": "points" if kind == "hazard" or outcome.is_table else "steps-post",
        "log": kind == "hazard",
    }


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


def _observed(rows: Arrays, kind: str) -> pd.DataFrame:
    """The product-limit curve, or events over exposure in each interval."""
    rows = {**rows, "events": rows["events"][None]}
    if kind == "hazard" and "exposure" not in rows:
        rows = _binned(rows)
    try:
        curve = pd.DataFrame(observed_curves(rows, None, None, 0.95, []))
    except DataError:  # Age groups that overlap make no one curve.
        return pd.DataFrame({"time": [], "estimate": []})
    if kind == "hazard":
        curve = curve.assign(time=(curve["start"] + curve["time"]) / 2, estimate=curve["hazard"])
    elif kind == "incidence":
        curve = curve.assign(estimate=1 - curve["estimate"])
    return curve.iloc[:: len(curve) // _MOST_STEPS + 1]
