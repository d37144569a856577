"""Survival, hazards, incidence, quantiles, life tables and life expectancy, for any subjects."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxph._columns.notes import warn
from jaxph._columns.table import Table, as_times
from jaxph._errors import DataError, check_choice
from jaxph._hazards.lifetimes import FOR_EVER, Lifetime
from jaxph._hazards.subjects import Span, Statistic, Subjects
from jaxph._inference.abilities import Request
from jaxph._inference.predictions import Output, Quantity, cross, prediction_labels


def _unbounded(value: np.ndarray) -> np.ndarray:
    return np.where(value > FOR_EVER**0.5, np.inf, value)


def _surviving(cumulative: np.ndarray) -> np.ndarray:
    return np.exp(-cumulative)


# These take a cumulative hazard, which cannot round to 0 or 1 and so lose its spread.
SURVIVING = Output("log", _surviving, _surviving)
FAILING = Output("log", lambda cumulative: -np.expm1(-cumulative), _surviving)
_PROBABILITY = Output("cloglog")
_NO_LAST_HAZARD = (
    "Some life expectancies are NaN: the open last interval has no events, or an interval on the "
    "way had nobody of that stratum. Join intervals, or ask for a later age."
)


def _asked(values: Array, span: Span) -> Array:
    return jnp.where(span.which > 0, values, 0.0).sum()


def hazard(life: Lifetime, span: Span) -> Array:
    return _asked(life.hazards(span.end), span)


def cumulative_hazard(life: Lifetime, span: Span) -> Array:
    return _asked(life.accrued(span.end), span)


def incidence(life: Lifetime, span: Span) -> Array:
    return jnp.minimum(_asked(life.incidences(span.end), span), 1.0)


def _wait(life: Lifetime, span: Span) -> Array:
    return life.wait(span.which, span.extra[0], span.extra[1], span.end)


def _time_lived(life: Lifetime, span: Span) -> Array:
    return life.time_lived(span.end)


def _time_left(life: Lifetime, span: Span) -> Array:
    """It is unknown, rather than infinite, where the last step has no events."""
    return jnp.where(life.hazards(span.end).sum() > 0, life.time_lived(span.end), jnp.nan)


def _time_gained(life: Lifetime, span: Span) -> Array:
    """The mean time lived under the causes asked about, and its gain over that under all."""
    longer = life.only(span.which).time_lived(span.end)
    return jnp.stack([longer, jnp.maximum(longer - life.time_lived(span.end), 0.0)])


class Summary(NamedTuple):
    """A statistic, with the scale of its interval."""

    statistic: Statistic
    output: Output


CURVES = {
    "survival": Summary(cumulative_hazard, SURVIVING),
    "hazard": Summary(hazard, Output()),
    "cumulative_hazard": Summary(cumulative_hazard, Output("log", _unbounded)),
    "incidence": Summary(incidence, _PROBABILITY),
    "net": Summary(cumulative_hazard, FAILING),
    "restricted_mean": Summary(_time_lived, Output("log", _unbounded)),
}


def curve_of(kind: str, kept: np.ndarray) -> Summary:
    """One of CURVES. A lone cause's incidence is its net probability, which needs no integral."""
    check_choice("kind", kind, CURVES)
    return CURVES["net" if kind == "incidence" and kept.sum() == 1 else kind]


def _starts(subjects: Subjects, table: Table, start: Any, warns: bool = True) -> np.ndarray:
    """Each row's start, from one time, a time for each row, or the name of a column."""
    clock = subjects.clock
    if start is None and warns and clock.late_note:
        warn(clock.late_note)
    if isinstance(start, str):
        table.refuse_missing([start])
        start = table.numbers(table[start], start)
    starts = as_times(clock.origin if start is None else start, "start")
    if len(starts) not in (1, len(table)) or np.isinf(starts).any():
        raise DataError(
            f"start takes one time, one for each of the {len(table):,} new rows, or the "
            "name of a column. Each time must be finite."
        )
    return np.broadcast_to(clock.checked(starts, "start"), len(table))


def curves(subjects: Subjects, table: Table, request: Request) -> Quantity:
    """One of CURVES, by row, then time, then cause. Survival is from all causes together."""
    clock, kind, kept = subjects.clock, str(request.kind), subjects.kept(request.without)
    statistic, output = curve_of(kind, kept)
    starts = _starts(subjects, table, request.start, kind != "hazard")
    if request.times is None:
        times = clock.usual_times(starts.min())
        times = times if kind == "hazard" or len(times) < 2 else times[times < np.inf]
    else:
        times = clock.checked(as_times(request.times, "times"))
    which, causes = subjects.masks(kept, kind not in ("survival", "restricted_mean"))
    row, time, cause = cross(row=len(table), time=len(times), cause=len(which))
    early = times[time] < starts[row] - clock.slack
    if early.any() and np.size(request.start) == 1 and not isinstance(request.start, str):
        raise DataError(f"times must not come before start={starts[0]:.10g}.")
    span = Span(clock.origin if kind == "hazard" else starts[row], times[time], kept, which[cause])
    labels = prediction_labels(table.index[row], times[time], causes[cause])
    if kind == "restricted_mean":
        output = Output("log", lambda mean: np.minimum(_unbounded(mean), span.end - span.start))
    quantity = subjects.quantity(statistic, row, span, labels, {"estimate": output})
    return replace(quantity, void=early)


def quantiles(
    subjects: Subjects, table: Table, p: np.ndarray, kind: str, ever: bool, start: Any
) -> Quantity:
    """The times at which a cause's crude or net probability, or that of any cause, reaches `p`."""
    check_choice("kind", kind, ("incidence", "net", "survival"))
    clock, kept = subjects.clock, subjects.kept()
    which, causes = subjects.masks(kept, kind != "survival")
    row, share, cause = cross(row=len(table), share=len(p), cause=len(which))
    first, extra = _starts(subjects, table, start)[row], (p[share], np.full(len(row), ever))
    span = Span(first, clock.limit, which[cause] if kind == "net" else kept, which[cause], extra)
    labels = prediction_labels(table.index[row], p[share], causes[cause])
    labels = labels.rename(columns={"time": "p"})
    # Past the last break a limit is not reached, unless the share is of those who end by then.
    beyond, latest = clock.limit if ever else np.nan, clock.limit + clock.slack
    output = Output("log", lambda wait: np.where(first + wait > latest, beyond, first + wait))
    found = subjects.quantity(_wait, row, span, labels, {"estimate": output})
    return replace(found, gap_note=None)


@dataclass(frozen=True)
class _LifeTableRow:
    """The columns `names`. A span's extra is the table's first time."""

    names: tuple[str, ...]
    crude: bool  # whether probabilities are of one cause among several, or cumulative hazards

    def __call__(self, life: Lifetime, span: Span) -> Array:
        whole, width = life.since(span.extra), jnp.minimum(span.end, FOR_EVER) - span.start
        step, so_far = cumulative_hazard(life, span), cumulative_hazard(whole, span)
        values = {"hazard": step / width, "q_net": step, "net": so_far}
        values["survival"] = whole.accrued(span.end).sum()
        values["q"] = incidence(life, span) if self.crude else step
        values["incidence"] = incidence(whole, span) if self.crude else so_far
        if "life_expectancy" in self.names:
            starts, ends = jnp.stack([span.extra, span.start]), jnp.stack([span.end, jnp.inf])
            lived, left = jax.vmap(lambda a, b: life.since(a).time_lived(b))(starts, ends)
            values["hazard"] = jnp.where(span.end < jnp.inf, step / width, 1 / left)
            values |= {"restricted_mean": lived, "life_expectancy": left}
        else:
            values["restricted_mean"] = whole.time_lived(span.end)
        return jnp.stack([values[name] for name in self.names])


def life_table(subjects: Subjects, table: Table, times: Any, without: Any) -> Quantity:
    """A row for each subject and interval, for those alive at the first of `times`.

    Between breaks it is by cause. Hazards that go on for ever give the life expectancy instead.
    """
    clock, kept = subjects.clock, subjects.kept(without)
    bounds = clock.usual_times(-np.inf) if times is None else as_times(times, "times")
    if len(bounds) < 2 or not (bounds[1:] > bounds[:-1]).all():
        raise DataError("A life table needs two or more rising times: the intervals' bounds.")
    by_cause = clock.breaks is not None and subjects.causes[0] is not None
    which, causes = subjects.masks(kept, by_cause)
    row, cause, step = cross(row=len(table), cause=len(which), step=len(bounds) - 1)
    start, end = clock.checked(bounds)[step], bounds[step + 1]
    crude = _PROBABILITY if by_cause else FAILING
    net = FAILING if by_cause else None
    bounded = Output("log", lambda mean: np.minimum(_unbounded(mean), end - bounds[0]))
    columns = {"hazard": Output(), "q": crude, "q_net": net, "survival": SURVIVING}
    columns |= {"incidence": crude, "net": net, "restricted_mean": bounded}
    columns["life_expectancy"] = Output() if clock.breaks is None else None
    outputs = {name: output for name, output in columns.items() if output}
    span = Span(start, end, kept, which[cause], np.full(len(row), bounds[0]))
    labels = prediction_labels(table.index[row], cause=causes[cause]).drop(columns="time")
    statistic = _LifeTableRow(tuple(outputs), by_cause)
    return subjects.quantity(statistic, row, span, labels.assign(start=start, end=end), outputs)


def life_expectancy(subjects: Subjects, table: Table, ages: Any, without: Any = None) -> Quantity:
    """The mean time left at `ages`, and the gain in it `without` some causes."""
    if (clock := subjects.clock).limit < np.inf:
        raise DataError(
            f"Life expectancy needs the hazard for ever, and this fit ends at {clock.last:.10g}. "
            "Give a piecewise model an infinite last break, or its table an open last age group. "
            "The restricted_mean of life_table is the time lived up to the end."
        )
    ages = clock.checked(as_times(clock.first if ages is None else ages, "ages"), "ages")
    if np.isinf(ages).any():
        raise DataError("ages must be finite.")
    row, age = cross(row=len(table), age=len(ages))
    span = Span(ages[age], np.inf, subjects.kept(), subjects.kept(without))
    labels = pd.DataFrame({"row": prediction_labels(table.index[row])["row"], "age": ages[age]})
    if clock.breaks is not None:
        found = subjects.quantity(_time_left, row, span, labels, {"estimate": Output()})
        return replace(found, gap_note=_NO_LAST_HAZARD)
    if without is None:
        return subjects.quantity(_time_lived, row, span, labels, {"estimate": Output()})
    outputs = {"estimate": Output(), "gain": Output()}
    return subjects.quantity(_time_gained, row, span, labels, outputs)
