"""The curves of any hazard model, beside what was observed."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxph._columns.frames import group_codes
from jaxph._columns.table import Table, new_table
from jaxph._errors import DataError, DataWarning
from jaxph._formulas.outcomes import FollowUp, Outcome
from jaxph._hazards.at_risk import among_those_at_risk
from jaxph._hazards.curves import cumulative_hazard, curve_of, hazard, incidence
from jaxph._hazards.lifetimes import Lifetime
from jaxph._hazards.subjects import OfSubject, Span, Statistic, Subjects
from jaxph._inference.abilities import Figure
from jaxph._inference.estimates import Estimates
from jaxph._inference.fitted import Fitted
from jaxph._inference.predictions import cross, with_intervals
from jaxph._inference.sample import Rows
from jaxph._observed.exposure import cell_totals, exposure_by_cell, locate_records
from jaxph._observed.product_limit import observed_curves
from jaxph._observed.timeline import Timeline
from jaxph._records import rows_first, take_rows
from jaxph._report.labels import level_name, own_label, row_names, time_words
from jaxph._report.order import in_age_order

_MOST_NEW_ROWS, _MOST_GROUPS, _MOST_STEPS = 50, 8, 2_000
# As many as get a panel each.
_MOST_CURVES = 36
# A group's curve is the mean of those of its members, who are chosen among some candidates.
_MEMBERS, _CANDIDATES = 128, 2048
_POINTS = 128
_MEAN = "Fitted: the mean over the rows' covariates."
_SURVIVORS = "Fitted: the mean hazard of the survivors."
_AT_RISK = "Fitted: from the mean hazard of the rows at risk at each time."
_OVERLAPPING = "No observed curve is drawn where the rows' intervals overlap."

Groups = Mapping[str, np.ndarray]  # the rows behind each curve, by its name


def new_rows(new: Any, columns: Sequence[str]) -> tuple[Table, Groups]:
    """New rows, each named by those of the `columns` that vary."""
    table = new_table(new)
    if len(table) > _MOST_NEW_ROWS:
        raise DataError(f"A plot takes 1 to {_MOST_NEW_ROWS} new rows, not {len(table):,}.")
    shown = [name for name in dict.fromkeys(columns) if len(pd.unique(table[name])) > 1]
    labels = row_names(table.frame[shown], with_columns=True)
    first = np.flatnonzero(~table.frame[shown].duplicated()) if shown else [0]
    return table, distinct([(labels[row], np.array([row])) for row in first])


def covariate_patterns(fitted: Fitted, columns: Sequence[str]) -> dict[str, np.ndarray]:
    """The fitted rows of each combination of `columns` or, if these are many, all together."""
    sample = fitted.rows_for("A plot of what was observed")
    codes, keys = group_codes(sample.frame.iloc[sample.positions], columns)
    if len(keys) >= _MOST_GROUPS or (codes < 0).any():
        return {"": np.arange(len(sample))}
    keys = in_age_order(keys)
    pairs = zip(row_names(keys, with_columns=True), keys.index, strict=True)
    return distinct([(name, np.flatnonzero(codes == i)) for name, i in pairs])


def distinct(groups: list[tuple[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """The groups by name. A user's labels may give two the same."""
    found: dict[str, np.ndarray] = {}
    for name, members in groups:
        found[f"{name} ({len(found) + 1})" if name in found else name] = members
    return found


def evenly_among(members: np.ndarray, weight: np.ndarray, count: int) -> np.ndarray:
    """`count` of the `members`, at even steps of their summed `weight`."""
    steps = (np.arange(count) + 0.5) / count * weight.sum()
    return members[np.searchsorted(np.cumsum(weight), steps)]


def time_axis(outcome: Outcome) -> str:
    """The words along the bottom of a figure of curves."""
    return time_words(outcome.arguments["start" if outcome.is_table else "exit"])


def curves(
    subjects: Subjects,
    estimates: Estimates,
    outcome: Outcome,
    kind: str,
    groups: Groups,
    rows: Rows[FollowUp, Any] | None = None,
) -> Figure:
    """The mean curve of each group, beside what was observed if the subjects are fitted `rows`."""
    from jaxph._report.plots import canvas
    from jaxph._report.plots import curves as plots

    lines = 1 if kind == "survival" else subjects.kept().sum()
    most = len(groups) if rows is None else max(_MOST_CURVES // lines, 1)
    largest = sorted(groups, key=lambda name: -len(groups[name]))[:most]
    fitted, observed, remarks = [], [], list[str]()
    for name in (name for name in groups if name in largest):
        members, population = groups[name], subjects
        own = None if rows is None else take_rows(rows, members)
        times = _times(subjects, members[0], None if own is None else own.outcome, kind)
        if own is not None:
            observed.append(_named(_observed(own, subjects.causes, kind), name))
            remarks += [_OVERLAPPING] * observed[-1].empty
            typical = _typical(subjects, estimates, members, own, times)
            if len(typical) > 1 and np.ptp(own.outcome.start) > 0:
                population = among_those_at_risk(subjects, estimates, members, own, times, kind)
                typical = np.zeros(1, dtype=int)
                remarks.append(_AT_RISK)
            remarks += [_SURVIVORS if kind == "hazard" else _MEAN] * (len(typical) > 1)
            members = typical
        fitted.append(_named(_mean_curve(population, estimates, kind, members, times), name))
    if len(groups) > len(largest):
        remarks.append(f"Only the {len(largest)} largest of {len(groups):,} groups are drawn.")
    label = own_label(kind) or kind.replace("incidence", "cumulative incidence").replace("_", " ")
    label += f" from {subjects.clock.first:g}" * bool(subjects.clock.late_note and kind != "hazard")

    def draw(ax: Any) -> Any:
        ax = plots.curves(
            pd.concat(fitted),
            pd.concat(observed) if observed else None,
            time_axis(outcome),
            label,
            points=kind == "hazard" or outcome.is_table,
            log=kind == "hazard",
            ax=ax,
        )
        for text in dict.fromkeys(remarks):
            canvas.remark(ax, text)
        return ax

    return draw


def _named(curve: pd.DataFrame, group: str) -> pd.DataFrame:
    causes = curve["cause"].astype(object).where(curve["cause"].notna(), "")
    words = {cause: level_name("cause", cause) for cause in causes.unique()}
    names = {cause: ", ".join(filter(None, [text, group])) for cause, text in words.items()}
    return curve.assign(series=causes.map(names))


def _times(subjects: Subjects, row: int, observed: FollowUp | None, kind: str) -> np.ndarray:
    """The start of a curve, and then the times at which it is drawn."""
    clock, steps = subjects.clock, subjects.steps(row) if subjects.steps else np.zeros(0)
    start, end = max([clock.first, *steps[:1]]), clock.last
    if observed is not None:
        start, end = observed.start.min(), observed.end.max()
    end = clock.drawn_until(end)
    # A smooth hazard may be infinite at either end.
    inset = (end - start) / _POINTS / 2 * (kind == "hazard" and not len(steps))
    steps = steps[(steps > start) & (steps < end)]
    just_after = steps + (end - start) * 1e-5 + 10 * clock.slack
    times = np.concatenate([np.linspace(start + inset, end - inset, _POINTS), steps, just_after])
    return np.append(start, np.unique(times))


def _typical(
    subjects: Subjects, estimates: Estimates, members: np.ndarray, rows: Rows, times: np.ndarray
) -> np.ndarray:
    """The members at evenly spaced quantiles of risk; one, if all are alike."""

    weight = rows.weight * (1.0 if rows.outcome.exposure is None else rows.outcome.exposure)
    if len(members) > _CANDIDATES:
        members, weight = evenly_among(members, weight, _CANDIDATES), np.ones(_CANDIDATES)
    span = Span(times[0], np.median(times), subjects.kept(), subjects.kept())
    risks = subjects.values(cumulative_hazard, estimates.values[0], members, span)
    if np.ptp(risks) == 0:
        return members[:1]
    order = np.argsort(risks)
    return evenly_among(members[order], weight[order], _MEMBERS)


@dataclass(frozen=True)
class _Mixture:
    """A statistic of a population whose members, the first of `shared`, set out in equal shares."""

    lifetime: Callable[[Array, Any, Any], Lifetime]
    statistic: Statistic

    def __call__(self, terms: Array, point: tuple[Any, Span], shared: tuple[Any, Any]) -> Array:
        def each(statistic: Statistic, span: Span) -> Array:
            function = OfSubject(self.lifetime, statistic)
            return jax.vmap(lambda traits: function(terms, (traits, span), shared[1]))(shared[0])

        own = each(self.statistic, span := point[1])
        if self.statistic is incidence:
            return own.mean()
        if self.statistic is hazard:
            return jax.nn.softmax(-each(cumulative_hazard, span._replace(which=span.kept))) @ own
        return jnp.maximum(jnp.log(len(own)) - jax.nn.logsumexp(-own), 0.0)


def _mean_curve(
    subjects: Subjects, estimates: Estimates, kind: str, members: np.ndarray, times: np.ndarray
) -> pd.DataFrame:
    kept = subjects.kept()
    statistic, output = curve_of(kind, kept)
    which, causes = subjects.masks(kept, kind != "survival")
    cause, time = cross(cause=len(which), time=len(times) - 1)
    span = Span(times[0], times[1:][time], kept, which[cause])
    labels = pd.DataFrame({"time": span.end, "cause": causes[cause]})
    row = np.repeat(members[:1], len(time))
    quantity: Any = subjects.quantity(statistic, row, span, labels, {"estimate": output})
    if len(members) > 1:
        shared = rows_first(subjects.traits, members), subjects.shared
        quantity = replace(quantity, function=_Mixture(subjects.lifetime, statistic), shared=shared)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # A gap shows itself.
        return with_intervals(quantity, estimates, 0.95)


def _observed(rows: Rows[FollowUp, Any], labels: Sequence[Any], kind: str) -> pd.DataFrame:
    """The product-limit curve, or for the "hazard", events over exposure in each interval."""
    causes = None if labels[0] is None else labels
    is_binned = kind == "hazard" and rows.outcome.exposure is None
    rows = _binned(rows) if is_binned else rows
    try:
        columns = observed_curves(rows, causes, None, 0.95, [])
    except DataError:  # Intervals that overlap make no one curve.
        return pd.DataFrame({"time": [], "cause": [], "estimate": []})
    # Survival comes first, and then the incidence of each cause.
    wanted = {0: None} if kind == "survival" or not causes else dict(enumerate(causes, 1))
    curve = pd.concat(
        pd.DataFrame({name: values[i] for name, values in columns.items()}).assign(cause=cause)
        for i, cause in wanted.items()
    )
    if kind == "hazard":
        curve = curve.assign(time=(curve["start"] + curve["time"]) / 2, estimate=curve["hazard"])
        if is_binned:  # Few events make a point, so it needs its 95% limits to be judged by.
            factor = np.exp(1.96 / np.sqrt(curve["events"].clip(lower=1)))
            curve = curve.assign(least=curve["hazard"] / factor, most=curve["hazard"] * factor)
    elif kind == "incidence" and not causes:
        curve = curve.assign(estimate=1 - curve["estimate"])
    return curve[np.isfinite(curve["time"])].iloc[:: len(curve) // _MOST_STEPS + 1]


def _binned(rows: Rows[FollowUp, Any]) -> Rows[FollowUp, None]:
    """Records as a table whose intervals hold about equally many events."""
    start, end, events = rows.outcome.start, rows.outcome.end, rows.outcome.events
    times = end[events.any(axis=0)]
    count = int(np.clip(len(times) // 30, 1, 40))
    inner = np.quantile(times, np.arange(1, count) / count, method="lower") if count > 1 else []
    bins = Timeline(np.unique([start.min(), *inner, end.max()]))
    located = locate_records(bins, 0, start[None], end[None])
    exposure = exposure_by_cell(bins, located, rows.weight[None], len(bins))[0]
    events = cell_totals(located.exit_cell, events * rows.weight, len(bins))
    table = FollowUp(bins.edges[:-1], bins.edges[1:], events, exposure)
    return take_rows(Rows(np.ones(len(bins)), None, table, None), np.flatnonzero(exposure > 0))
