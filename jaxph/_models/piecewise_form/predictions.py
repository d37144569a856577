"""Curves, quantiles and life tables, on each row's own time scale."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxph._data.notes import warn
from jaxph._data.table import Table
from jaxph._errors import DataError, check_choice
from jaxph._inference.quantities import Output, Quantity, cross, prediction_labels, row_starts
from jaxph._models.hazard_draws import rows_without_events
from jaxph._models.piecewise_form import curves
from jaxph._models.piecewise_form.subjects import Subjects, exposed_cells
from jaxph._models.piecewise_form.timeline import FAR
from jaxph._solvers.shapes import Arrays

KINDS = ("survival", "hazard", "cumulative_hazard", "incidence", "net", "rate", "count")


def _unbounded(value: np.ndarray) -> np.ndarray:
    return np.where(value > FAR**0.5, np.inf, value)


_SURVIVING = Output("log", lambda cumulative: np.exp(-cumulative))
_FAILING = Output("log", lambda cumulative: -np.expm1(-cumulative))
_PROBABILITY = Output("cloglog")
_CURVES = {
    "survival": (curves.cumulative_hazard, _SURVIVING),
    "hazard": (curves.hazard, Output()),
    "cumulative_hazard": (curves.cumulative_hazard, Output("log", _unbounded)),
    "incidence": (curves.incidence, _PROBABILITY),
    "net": (curves.cumulative_hazard, _FAILING),
}
_LIFE_TABLE = {
    "hazard": Output(),
    "q": _PROBABILITY,
    "q_net": _FAILING,
    "survival": _SURVIVING,
    "incidence": _PROBABILITY,
    "net": _FAILING,
}


def predict(
    subjects: Subjects, table: Table, kind: str, times: Any, start: Any, without: Any
) -> Quantity:
    """One kind of prediction, by row, then time, then cause."""
    check_choice("kind", kind, KINDS)
    layout, kept = subjects.layout, subjects.kept(without)
    if kind == "count" or (kind == "rate" and times is None and layout.outcome.is_table):
        if times is not None or start is not None:
            raise DataError(f"A {kind} is over each row's own interval. Leave out times and start.")
        return _over_own_spans(subjects, table, kind, kept)
    begins = _begins(subjects, table, start)
    if times is None:
        times = layout.own.edges[layout.own.edges > begins.min()]
        times = times if kind in ("hazard", "rate") or len(times) < 2 else times[times < np.inf]
    subjects.check_times(times)
    kind = (
        "hazard" if kind == "rate" else "net" if kind == "incidence" and kept.sum() == 1 else kind
    )
    which, causes = subjects.masks(kept, kind != "survival")
    row, time, cause = cross(row=len(table), time=len(times), cause=len(which)).values()
    begin = begins[row]
    early = times[time] < begin - layout.own.slack.max()
    if early.any() and np.size(start) == 1 and not isinstance(start, str):
        raise DataError(f"times must not come before start={begin[0]:.10g}.")
    points = _span(subjects, row, begin, times[time], kept, which[cause])
    points["interval"] = subjects.interval(row, times[time])
    if kind == "hazard":
        known = exposed_cells(layout, subjects.basis)
        unknown = ~known[subjects.stratum[row], points["interval"]]
    else:
        unknown = subjects.unknown(row, begin, times[time])
    labels = prediction_labels(table.index[row], times[time], causes[cause])
    function, output = _CURVES[kind]
    found = subjects.quantity(function, row, points, labels, {"estimate": output}, unknown & ~early)
    return replace(found, unknown=np.where(early[:, None], True, np.asarray(found.unknown)))


def _begins(subjects: Subjects, table: Table, start: Any) -> np.ndarray:
    """The time from which each row is followed."""
    subjects.check_fixed()
    begins = row_starts(subjects.layout.own.edges[0] if start is None else start, table)
    subjects.check_times(begins)
    return begins


def _span(
    subjects: Subjects, row: np.ndarray, start: Any, end: Any, kept: np.ndarray, which: np.ndarray
) -> Arrays:
    return {
        "start": subjects.on_baseline(row, start),
        "end": subjects.on_baseline(row, end),
        "kept": np.broadcast_to(kept, which.shape).astype(float),
        "which": which,
    }


def _over_own_spans(subjects: Subjects, table: Table, kind: str, kept: np.ndarray) -> Quantity:
    """The mean rate, or the expected events, in the interval that each row's columns give."""
    outcome = subjects.layout.outcome
    if kind == "rate":
        bounds = {role: outcome.arguments[role] for role in ("start", "end")}
        outcome = replace(outcome, kind="Counts", arguments=bounds)
    spans = rows_without_events(outcome, table, 1, None)
    subjects.check_times(np.concatenate([spans["start"], spans["end"]]))
    which, causes = subjects.masks(kept, True)
    row, cause = cross(row=len(table), cause=len(which)).values()
    start, end = spans["start"][row], spans["end"][row]
    points = _span(subjects, row, start, end, kept, which[cause])
    function, output = curves.mean_hazard, Output()
    if not outcome.is_table:
        function = curves.cumulative_hazard
    elif "exposure" in spans:
        output = Output("log", lambda rate: rate * spans["exposure"][row])
    elif "at_risk" in spans:
        size = (spans["at_risk"] - spans["withdrawn"] / 2)[row]
        function = curves.actuarial_share
        output = Output("log", lambda share: np.minimum(share, 1) * size)
    labels = prediction_labels(table.index[row], end, causes[cause])
    unknown = subjects.unknown(row, start, end)
    return subjects.quantity(function, row, points, labels, {"estimate": output}, unknown)


def quantiles(
    subjects: Subjects, table: Table, p: np.ndarray, kind: str, ever: bool, start: Any
) -> Quantity:
    """The times at which a cause's crude or net probability, or that of any cause, reaches `p`."""
    check_choice("kind", kind, ("incidence", "net", "survival"))
    begins, last = _begins(subjects, table, start), subjects.layout.own.edges[-1]
    kept = subjects.kept(None)
    which, causes = subjects.masks(kept, kind != "survival")
    row, share, cause = cross(row=len(table), share=len(p), cause=len(which)).values()
    first = begins[row]
    points = _span(subjects, row, first, last, kept, which[cause])
    if subjects.unknown(row, first, np.full(len(row), last)).any():
        warn(
            "Some rows have an interval in which nobody of their stratum was observed. Their "
            "quantiles take its start as the end. If it is the first, give a later start=."
        )
    points["end"] = np.minimum(points["end"], subjects.horizon(row, first))
    points |= {"p": p[share], "ever": np.full(len(row), ever)}
    if kind == "net":
        points["kept"] = points["which"]
    labels = prediction_labels(table.index[row], p[share], causes[cause])
    # Past the last break a limit is not reached, unless the share is of those who end by then.
    beyond, latest = last if ever else np.nan, last + subjects.layout.own.slack[-1]
    outputs = {"estimate": Output("log", lambda t: np.where(first + t > latest, beyond, first + t))}
    labels = labels.rename(columns={"time": "p"})
    return subjects.quantity(curves.time_to_share, row, points, labels, outputs)


def life_table(subjects: Subjects, table: Table, times: Any, without: Any) -> Quantity:
    """A row for each subject, cause and interval. Survival counts from the first of `times`."""
    layout, kept = subjects.layout, subjects.kept(without)
    bounds = layout.own.edges if times is None else times
    if len(bounds) < 2 or not (np.diff(bounds) > 0).all():
        raise DataError("A life table needs two or more rising times.")
    subjects.check_fixed()
    subjects.check_times(bounds)
    which, causes = subjects.masks(kept, True)
    row, cause, step = cross(row=len(table), cause=len(which), step=len(bounds) - 1).values()
    start, end = bounds[step], bounds[step + 1]
    points = _span(subjects, row, start, end, kept, which[cause])
    points["origin"] = subjects.on_baseline(row, bounds[0])
    outputs = {n: v for n, v in _LIFE_TABLE.items() if layout.causes or not n.endswith("net")}
    span = end - bounds[0]
    outputs["restricted_mean"] = Output("log", lambda mean: np.minimum(_unbounded(mean), span))
    names = tuple(outputs)
    in_step, so_far = subjects.unknown(row, start, end), subjects.unknown(row, bounds[0], end)
    unknown = np.column_stack([in_step if name[0] in "hq" else so_far for name in names])
    labels = prediction_labels(table.index[row], cause=causes[cause]).drop(columns="time")
    labels = labels.assign(start=start, end=end)
    return subjects.quantity(curves.LifeTableRow(names), row, points, labels, outputs, unknown)
