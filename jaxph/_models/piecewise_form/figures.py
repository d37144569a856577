"""The curves that a piecewise fit draws, beside what was observed."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxph._data.table import Table
from jaxph._errors import DataWarning
from jaxph._inference.fit import Fit
from jaxph._inference.quantities import Output, cross, with_intervals
from jaxph._models.hazard_figures import Figure, curve_figure, observed_curve, rows_to_plot
from jaxph._models.piecewise_form import curves
from jaxph._models.piecewise_form.layout import Layout
from jaxph._models.piecewise_form.shift_results import critical_root
from jaxph._models.piecewise_form.subjects import Subjects, exposed_cells, new_rows
from jaxph._solvers.shapes import Arrays

KINDS = ["survival", "hazard", "incidence"]

_MOST_GROUPS = 8
_MEMBERS = 128
_POINTS = 80


def figure(layout: Layout, fit: Fit, kind: str, new: Any) -> Figure:
    """A curve for each row of `new`, or the mean curve of each fitted stratum and shift."""
    from jaxph._report.plots.estimates import shift_profile

    if kind == "shifts":
        cutoff = critical_root(layout, 0.95) ** 2
        return shift_profile, {"profile": fit.shift_profile(), "cutoff": cutoff}
    basis, rows, ylabel = fit._estimates.basis, None, kind
    if new is None and fit._sample is not None:
        rows = fit._sample.rows
        subjects = Subjects.of(layout, fit._estimates, rows)
        groups, count = _fitted_groups(subjects)
        if kind == "hazard" and layout.design.terms.columns:
            ylabel = "mean hazard of the survivors"
        ylabel += f" ({len(groups)} largest of {count} groups)" * (count > len(groups))
    else:
        table = rows_to_plot(new)
        subjects = Subjects.of(layout, fit._estimates, new_rows(layout, basis, table))
        groups = _new_groups(layout, table)
    subjects.check_fixed()
    fitted, observed = [], []
    for name, members in groups:
        part = None if rows is None else {n: v[..., members] for n, v in rows.items()}
        fitted.append(_named(_mean_curve(subjects, fit, kind, members, part), name))
        if part is not None:
            observed.append(_named(observed_curve(part, layout.causes, kind), name))
    beside = pd.concat(observed) if observed else None
    return curve_figure(layout.outcome, kind, ylabel, pd.concat(fitted), beside)


def _fitted_groups(subjects: Subjects) -> tuple[list[tuple[str, np.ndarray]], int]:
    layout = subjects.layout
    keys = pd.DataFrame({"stratum": subjects.stratum, "shift": subjects.shift.round(9)})
    found = keys.groupby(["stratum", "shift"]).indices
    largest = sorted(sorted(found, key=lambda key: -len(found[key]))[:_MOST_GROUPS])
    groups = []
    for stratum, shift in largest:
        parts = [*map(str, layout.strata.keys(np.array([stratum])).iloc[0])]
        parts += [f"shift {shift + 0.0:+g}"] * bool(layout.plan.levels)
        groups.append((", ".join(parts), found[stratum, shift]))
    return groups, len(found)


def _new_groups(layout: Layout, table: Table) -> list[tuple[str, np.ndarray]]:
    used = [*layout.design.terms.columns, *layout.placing_columns]
    shown = [name for name in dict.fromkeys(used) if table.frame[name].nunique() > 1]
    labels = [", ".join(f"{n} {table.frame[n].iloc[i]}" for n in shown) for i in range(len(table))]
    return [(label, np.array([labels.index(label)])) for label in dict.fromkeys(labels)]


def _named(curve: pd.DataFrame, group: str) -> pd.DataFrame:
    causes = curve["cause"].astype(object).where(curve["cause"].notna(), "")
    names = {cause: ": ".join(filter(None, [str(cause), group])) for cause in causes.unique()}
    return curve.assign(series=causes.map(names))


def _mean_curve(
    subjects: Subjects, fit: Fit, kind: str, members: np.ndarray, rows: Arrays | None
) -> pd.DataFrame:
    """The curve of the mixture of `members`, from the time at which the first was observed."""
    layout, first = subjects.layout, members[:1]
    timeline, own = layout.timeline, layout.own.edges
    edges = timeline.edges + subjects.shift[first]
    known = exposed_cells(layout, subjects.basis)[subjects.stratum[first[0]]]
    start, end = max(own[0], edges[known.argmax()]), own[-1]
    if rows is not None:
        start, end = rows["start"].min(), rows["end"].max()
    if np.isinf(end):
        end = own[-2] + (layout.own.widths[-2] if len(own) > 2 else 1.0)
    edges = edges[(edges > start) & (edges < end)]
    just_after = edges + (end - start) * 1e-5 + 10 * timeline.slack.max()
    times = np.unique(np.concatenate([np.linspace(start, end, _POINTS), edges, just_after]))

    weight = np.ones(1) if rows is None else rows["weight"] * rows.get("exposure", 1.0)
    order = np.argsort(subjects.x[members] @ _mean_effects(subjects, fit))
    passed = np.cumsum(weight[order]) / weight.sum()
    typical = members[order[np.searchsorted(passed, (np.arange(_MEMBERS) + 0.5) / _MEMBERS)]]
    kept = subjects.kept(None)
    which, causes = subjects.masks(kept, kind != "survival")
    cause, time = cross(cause=len(which), time=len(times)).values()
    row = np.repeat(first, len(time))
    points = {
        "x": np.broadcast_to(subjects.x[typical], (len(row), *subjects.x[typical].shape)),
        "start": subjects.on_baseline(row, start),
        "end": subjects.on_baseline(row, times[time]),
        "interval": subjects.interval(row, times[time]),
        "kept": np.broadcast_to(kept, which[cause].shape).astype(float),
        "which": which[cause],
    }
    labels = pd.DataFrame({"time": times[time], "cause": causes[cause]})
    outputs = {"hazard": Output(), "survival": Output("cloglog", lambda failed: 1 - failed)}
    output = {"estimate": outputs.get(kind, Output("cloglog"))}
    unknown = subjects.unknown(row, start, times[time])
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # A gap shows itself.
        quantity = subjects.quantity(curves.Averaged(kind), row, points, labels, output, unknown)
    return with_intervals(quantity, fit._estimates, 0.95)


def _mean_effects(subjects: Subjects, fit: Fit) -> np.ndarray:
    layout, basis = subjects.layout, subjects.basis
    mapping = layout.effects.map(basis["transform"], basis["active"])[0]
    return mapping.mean(axis=0) @ fit._estimates.params[0, layout.n_hazards :]
