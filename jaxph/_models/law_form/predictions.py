"""Predictions from one fitted law, or from the laws of several causes together."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxph._data.notes import warn
from jaxph._data.table import Table
from jaxph._errors import DataError, check_choice
from jaxph._inference.estimates import Estimates
from jaxph._inference.quantities import (
    Output,
    Quantity,
    as_times,
    cross,
    prediction_labels,
    row_starts,
    with_intervals,
)
from jaxph._models.hazard_draws import refuse_terms_in_time
from jaxph._models.law_fitting import outputs
from jaxph._solvers.shapes import Arrays

if TYPE_CHECKING:
    from jaxph._inference.fit import Fit

_MOST_DEFAULT_STEPS = 24


def from_zero(first: float) -> str:
    """The note on a law whose data begin at the age `first`."""
    return (
        "Survival, incidence and quantiles count from age 0 by default, but nobody was observed "
        f"before {first:g}, so they extrapolate the law. For those alive at an age in the data, "
        "give it as start=."
    )


def probability(cumulative_hazard: np.ndarray) -> np.ndarray:
    return -np.expm1(-cumulative_hazard)


_SURVIVING, _FAILING = Output("log", lambda total: np.exp(-total)), Output("log", probability)
_CURVES = {
    "survival": (outputs.cumulative_hazard, _SURVIVING),
    "hazard": (outputs.hazard, Output()),
    "cumulative_hazard": (outputs.cumulative_hazard, Output()),
    "incidence": (outputs.incidence, Output("cloglog")),
    "net": (outputs.cumulative_hazard, _FAILING),
}
CURVES = tuple(_CURVES)


class Laws:
    """Independent fits by cause. A lone law's cause is None."""

    def __init__(self, fits: Mapping[Any, "Fit"]) -> None:
        self.causes, self._fits = list(fits), list(fits.values())
        self.forms: list[Any] = [fit._form for fit in self._fits]

    @cached_property
    def estimates(self) -> Estimates:
        """The fits' coordinates end to end, as those of one fit."""
        each = [fit._estimates for fit in self._fits]
        if len(each) == 1:
            return each[0]
        from scipy.linalg import block_diag

        theta = np.hstack([own.theta for own in each])
        return replace(
            each[0],
            theta=theta,
            drift=np.hstack([own.drift for own in each]),
            core=block_diag(*(own.core[0] for own in each))[None],
            flat=block_diag(*(own.flat[0] for own in each))[None],
            loading=np.zeros((1, 0, theta.shape[1])),
        )

    @property
    def span(self) -> tuple[float, float]:
        """The ages that the data of every cause cover."""
        bases = [fit._estimates.basis for fit in self._fits]
        return max(b["first_age"][0] for b in bases), min(b["last_age"][0] for b in bases)

    def curves(self, table: Table, kind: str, times: np.ndarray | None, start: Any) -> Quantity:
        """Survival from all causes, or another of CURVES for each cause."""
        check_choice("kind", kind, CURVES)
        starts = self._starts(0.0 if start is None and kind == "hazard" else start, table)
        if times is None:
            times = self._round_ages(max(starts.min(), self.span[0]))
        if (
            _ages(times, "times").min() < starts[0]
            and np.size(start) == 1
            and not isinstance(start, str)
        ):
            raise DataError(f"times must not come before start={starts[0]:g}.")
        together, count = kind == "survival", len(self.causes)
        causes = pd.Index([None] if together else self.causes, dtype=object, tupleize_cols=False)
        chosen = np.ones((1, count)) if together else np.eye(count)
        at = cross(row=len(table), time=len(times), cause=len(causes))
        function, output = _CURVES["net" if kind == "incidence" and count == 1 else kind]
        ends = times[at["time"]]
        labels = prediction_labels(table.index[at["row"]], ends, causes[at["cause"]].to_numpy())
        points = {"start": starts[at["row"]], "end": ends, "chosen": chosen[at["cause"]]}
        found = self.quantity(function, table, at["row"], points, labels, {"estimate": output})
        return replace(found, unknown=found.unknown | (ends < points["start"]))

    def mixture(self, members: Table, kind: str, times: np.ndarray, start: float) -> Quantity:
        """A lone law's curve for a population of the rows `members`, in equal shares at `start`."""
        function = outputs.mixed_hazard if kind == "hazard" else outputs.mixed_cumulative_hazard
        output = {"estimate": _CURVES["net" if kind == "incidence" else kind][1]}
        rows = np.broadcast_to(np.arange(len(members)), (len(times), len(members)))
        points, labels = {"start": start, "end": times}, pd.DataFrame({"time": times})
        return self.quantity(function, members, rows, points, labels, output)

    def quantiles(self, table: Table, p: np.ndarray, ever: bool, start: Any) -> Quantity:
        """The ages by which the shares `p` of those alive at `start` have died."""
        starts = self._starts(start, table)
        at = cross(row=len(table), p=len(p))
        shares = p[at["p"]]
        labels = prediction_labels(table.index[at["row"]], shares).rename(columns={"time": "p"})
        points = {"start": starts[at["row"]], "end": np.inf, "p": shares, "ever": ever}
        output = {"estimate": Output()}
        return self.quantity(outputs.quantile, table, at["row"], points, labels, output)

    def cells(self, table: Table, kind: str, rows: Arrays) -> Quantity:
        """The "rate" or the "count" of events in each of `rows`, between its own ages."""
        widths = rows["end"] - rows["start"]

        def result(increment: np.ndarray) -> np.ndarray:
            if kind == "rate":
                return increment / widths
            return self.forms[0].events_from(rows["size"], increment)

        points = {"start": rows["start"], "end": rows["end"], "chosen": np.ones((1, 1))}
        labels, each = prediction_labels(table.index, rows["end"]), np.arange(len(table))
        columns = {"estimate": Output("log", result)}
        survivors = self.forms[0].coordinates.survivors
        function = outputs.among_survivors if survivors else outputs.cumulative_hazard
        return self.quantity(function, table, each, points, labels, columns, own_ages=True)

    def life_table(self, table: Table, times: Any) -> Quantity:
        """A row for each row of `table` and each interval, for those alive at the first time."""
        times = self._round_ages(self.span[0]) if times is None else _ages(times, "times")
        if len(times) < 2 or not (times[1:] > times[:-1]).all():
            raise DataError("times must be two or more rising numbers: the intervals' bounds.")
        at = cross(row=len(table), interval=len(times) - 1)
        bounds = {"start": times[at["interval"]], "end": times[at["interval"] + 1]}
        labels = prediction_labels(table.index[at["row"]]).drop(columns="time").assign(**bounds)
        columns = {
            "hazard": Output(),
            "q": _FAILING,
            "survival": _SURVIVING,
            "incidence": _FAILING,
            "restricted_mean": Output(),
            "life_expectancy": Output(),
        }
        points = {**bounds, "origin": times[0]}
        return self.quantity(outputs.life_table, table, at["row"], points, labels, columns)

    def life_expectancy(
        self, table: Table, ages: Any, level: float, kept: tuple[bool, ...] | None = None
    ) -> pd.DataFrame:
        """The mean time left at `ages`, and the gain in it if only some causes are `kept`."""
        ages = _ages(self.span[0] if ages is None else ages, "ages")
        if np.isinf(ages).any():
            raise DataError("ages must be finite.")
        at = cross(row=len(table), age=len(ages))
        points = {"start": ages[at["age"]], "end": np.inf}
        labels = prediction_labels(table.index[at["row"]])[["row"]].assign(age=points["start"])
        function = outputs.time_lived if kept is None else outputs.WithOnly(kept)
        columns = dict.fromkeys(["estimate"] if kept is None else ["estimate", "gain"], Output())
        quantity = self.quantity(function, table, at["row"], points, labels, columns)
        return with_intervals(quantity, self.estimates, level)

    def quantity(
        self,
        function: Callable[..., Any],
        table: Table,
        rows: np.ndarray,
        points: Arrays,
        labels: pd.DataFrame,
        columns: Mapping[str, Output],
        own_ages: bool = False,
    ) -> Quantity:
        """`function` at `points`, each with the covariates of its `rows` of `table`.

        Unless the points keep to the rows' `own_ages`, no term may change with age.
        """
        points = {n: np.broadcast_to(v, (len(rows), *np.shape(v)[1:])) for n, v in points.items()}
        shared, unknown = {}, np.zeros(len(rows), dtype=bool)
        for i, (form, fit) in enumerate(zip(self.forms, self._fits, strict=True)):
            if not own_ages:
                refuse_terms_in_time(form.outcome, form.design)
            x = np.moveaxis(form.covariates(table, fit._estimates)[:, rows], 0, 1)
            aliased = np.isnan(x).any(axis=tuple(range(1, x.ndim)))
            # A cause's own hazard needs no other cause.
            alone = function in (outputs.hazard, outputs.cumulative_hazard)
            unknown |= aliased & (points["chosen"][:, i] > 0) if alone else aliased
            points[f"x{i}"] = np.nan_to_num(x)
            shared[str(i)] = {n: v[0] for n, v in form.shared(fit._estimates.basis).items()}
        at_point = outputs.AtPoint(tuple(form.coordinates for form in self.forms), function)
        return Quantity(at_point, points, labels, columns, shared, unknown=unknown)

    def _starts(self, start: Any, table: Table) -> np.ndarray:
        if start is None and self.span[0] > 0:
            warn(from_zero(self.span[0]))
        return _ages(row_starts(0.0 if start is None else start, table), "start")

    def _round_ages(self, first: float) -> np.ndarray:
        """`first`, then round ages up to the last in the data."""
        last = self.span[1]
        if first >= last:
            raise DataError(f"The data end at {last:g}. Give the times to predict at.")
        least = (last - first) / _MOST_DEFAULT_STEPS
        steps = 10.0 ** np.floor(np.log10(least)) * np.array([1, 2, 5, 10])
        step = steps[steps >= least][0]
        counts = np.arange(np.floor(first / step + 1e-9) + 1, last / step + 1e-9)
        return np.array([first, *(float(f"{age:.12g}") for age in step * counts)])


def _ages(values: Any, name: str) -> np.ndarray:
    ages = as_times(values, name)
    if (ages < 0).any():
        raise DataError(f"{name} must not be negative: a law starts at time 0.")
    return ages
