"""Predictions: JAX functions of the terms, with intervals by the delta method."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxph import _limits
from jaxph._columns.frames import name_rows
from jaxph._columns.notes import warn
from jaxph._inference.estimates import Estimates
from jaxph._inference.propagation import Evaluated, propagated
from jaxph._inference.scales import SCALES, critical_value, most_events
from jaxph._limits import check_limit
from jaxph._records import rows_first
from jaxph._solvers.compiling import Tuned
from jaxph._solvers.settings import own_settings

Point = TypeVar("Point")
Shared = TypeVar("Shared")

SMALL_BATCH, LARGE_BATCH = 64, 2048
_NUMBERS_AT_ONCE = 2**22
NO_SPREAD = "rows that are fitted exactly, or lie in one cluster, show a sandwich no spread"


class Output(NamedTuple):
    """One result of a quantity: the scale of its interval, and a monotone map applied after."""

    scale: str = "log"
    then: Callable[[np.ndarray], np.ndarray] = np.asarray
    steepness: Callable[[np.ndarray], np.ndarray] = np.ones_like  # the size of that map's slope


class Subsets(NamedTuple):
    """Where each point needs only some of the terms, as those of its own stratum."""

    terms: np.ndarray  # (subset, any)
    of_point: np.ndarray


@dataclass(frozen=True)
class Quantity(Generic[Point, Shared]):
    """Something to predict at several points.

    `function(terms, point, shared)` is hashable, and gives one number for each of `outputs`.
    `points` is a record with the point as first axis, and `labels` has a row for each.
    """

    function: Callable[[Array, Point, Shared], Array]
    points: Point
    shared: Shared
    labels: pd.DataFrame
    outputs: Mapping[str, Output]
    subsets: Subsets | None = None
    # Why the function may give NaN, and the points that have no result by definition.
    gap_note: str | None = None
    void: np.ndarray | None = None
    # About how many numbers a point takes, where that is more than its terms.
    work: int = 0

    def batches(self, n_terms: int) -> Iterator[tuple[np.ndarray, np.ndarray, Point]]:
        """The terms needed, the points' positions, and the points padded to a usual size."""
        if self.subsets is None:
            members, terms = {0: np.arange(len(self.labels))}, np.arange(n_terms)[None]
        else:
            terms, subset = self.subsets
            members = pd.Series(subset).groupby(subset).indices
        for key, positions in members.items():
            size = SMALL_BATCH if len(positions) <= 16 * SMALL_BATCH else LARGE_BATCH
            most = max(_NUMBERS_AT_ONCE // max(terms.shape[1], self.work, 1), 1)
            size = min(size, 1 << (most.bit_length() - 1))
            for first in range(0, len(positions), size):
                part = positions[first : first + size]
                padded = np.resize(part, size)
                yield terms[key], part, rows_first(self.points, padded)


def cross(**sizes: int) -> list[np.ndarray]:
    """The positions along each axis of every combination, the last axis varying fastest."""
    total = np.prod(list(sizes.values()), dtype=np.float64)
    check_limit(total, _limits.PREDICTIONS, "Predictions", "Ask for fewer rows or times at once.")
    return list(np.indices(tuple(sizes.values())).reshape(len(sizes), -1))


def prediction_labels(row: pd.Index, time: Any = np.nan, cause: Any = None) -> pd.DataFrame:
    """The first columns of every prediction."""
    rows = list(row) if row.nlevels > 1 else row
    return pd.DataFrame({"row": rows, "time": time, "cause": cause})


def with_intervals(
    quantity: Quantity, estimates: Estimates, level: float, *, errors: bool = False
) -> pd.DataFrame:
    """The labels, then each output with its limits: `lower`, or `<output>_lower` if several.

    With `errors`, the only output also has its `std_error`.
    """
    reach, frame = critical_value(level, estimates.student_df), quantity.labels.copy()
    found = evaluate(quantity, estimates)
    void = np.zeros(len(frame), dtype=bool) if quantity.void is None else quantity.void
    asked = ~void[:, None]
    if quantity.gap_note and (np.isnan(found.values) & asked).any():
        warn(quantity.gap_note)
    if len(aliased := np.flatnonzero((found.aliased & asked).any(axis=1))):
        rows = pd.Index(frame.get("row", frame.index)).take(aliased).unique()
        warn(
            f"The result for {name_rows(rows, np.ones(len(rows), dtype=bool))} is NaN: it depends "
            "on an aliased term, of which the fitted rows say nothing."
        )
    if found.unmeasured.any():
        warn(f"Some limits are NaN: {NO_SPREAD}.")
    for name, values in interval_columns(quantity, found, reach, level).items():
        frame[name] = np.where(void, np.nan, values)
    if errors:
        found = Evaluated(*(values[:, 0] for values in found))
        spread = _natural_errors(
            found, quantity.outputs["estimate"], frame.iloc[:, -3:].to_numpy().T
        )
        frame.insert(frame.shape[1] - 2, "std_error", spread)
    return frame


def interval_columns(
    quantity: Quantity, found: Evaluated, reach: Any, level: float
) -> dict[str, np.ndarray]:
    """Each output with its limits, by point after any axis for the fit."""
    columns: dict[str, np.ndarray] = {}
    for i, (name, output) in enumerate(quantity.outputs.items()):
        one = Evaluated(*(values[..., i] for values in found))
        three = np.where(one.aliased, np.nan, _limits_of(one, output, reach, level))
        prefix = "" if name == "estimate" else f"{name}_"
        columns[name], columns[f"{prefix}lower"], columns[f"{prefix}upper"] = three
    return columns


@np.errstate(all="ignore")
def _natural_errors(found: Evaluated, output: Output, columns: np.ndarray) -> np.ndarray:
    scale, (_, lower, upper) = SCALES[output.scale], columns
    slope = scale.slope(scale.to_line(found.values)) * output.steepness(found.values)
    errors = np.where(lower == upper, 0.0, found.errors * slope)
    return np.where(np.isnan(lower + upper) | (found.ends != 0), np.nan, errors)


@np.errstate(all="ignore")
def _limits_of(found: Evaluated, output: Output, reach: float, level: float) -> list[np.ndarray]:
    scale, value, end = SCALES[output.scale], found.values, found.ends
    line = scale.to_line(value)
    # A value on the edge of its scale, such as a hazard of 0, has no spread.
    spread = np.where(np.isinf(line), 0.0, reach * np.where(found.unmeasured, np.nan, found.errors))
    lower, upper = scale.from_line(line - spread), scale.from_line(line + spread)
    # These agree with the moves to first order, and stay in range.
    down, up = most_events(level) * found.down, most_events(level) * found.up
    room = 1 - value
    high = value + up if output.scale == "log" else value - room * np.expm1(-up / room)
    low = value * np.exp(-down / value)
    if output.scale == "identity":
        low, high = value - down, value + up
    lower = np.where((spread == 0) & (down != 0) & (value != 0), low, lower)
    upper = np.where((spread == 0) & (up != 0), high, upper)
    value = np.where(end == 0, value, scale.from_line(end))
    lower = np.where(end == 0, lower, np.where(end < 0, value, np.nan))
    upper = np.where(end == 0, upper, np.where(end > 0, value, np.nan))
    value, lower, upper = map(output.then, (value, lower, upper))
    falls = output.then(np.full(value.shape, 0.25)) > output.then(np.full(value.shape, 0.5))
    return [value, np.where(falls, upper, lower), np.where(falls, lower, upper)]


def evaluate(quantity: Quantity[Any, Any], estimates: Estimates[Any]) -> Evaluated:
    """A quantity at one fit's estimates, with all that its intervals need."""
    found = Evaluated.zeros(len(quantity.labels), len(quantity.outputs))
    scales = [output.scale for output in quantity.outputs.values()]

    def at(points: Any, count: int, terms: np.ndarray) -> list[np.ndarray]:
        with own_settings():
            arrays = values_and_slopes(quantity.function, terms[0], points, quantity.shared)
        return [np.asarray(array)[None, :count] for array in arrays]

    for subset, part, points in quantity.batches(estimates.values.shape[1]):
        function = partial(at, points, len(part))
        some = propagated(function, scales, estimates, np.zeros(1, dtype=int), subset[None])
        for whole, values in zip(found, some, strict=True):
            whole[part] = values[0]
    return found


def values_at(quantity: Quantity[Any, Any], terms: np.ndarray) -> np.ndarray:
    """The first output (replicate, point) at each row of `terms`."""
    values = np.empty((len(terms), len(quantity.labels)))
    for subset, part, points in quantity.batches(terms.shape[1]):
        for first in range(0, len(terms), SMALL_BATCH):
            chosen = np.arange(first, min(first + SMALL_BATCH, len(terms)))
            batch = terms[np.resize(chosen, SMALL_BATCH)][:, subset]
            with own_settings():
                found = _values(quantity.function, batch, points, quantity.shared)
            values[np.ix_(chosen, part)] = np.asarray(found)[: len(chosen), : len(part), 0]
    with np.errstate(all="ignore"):
        return next(iter(quantity.outputs.values())).then(values)


@partial(Tuned, n_static=1)
def values_and_slopes(function: Any, terms: Array, points: Any, shared: Any) -> tuple[Array, Array]:
    """Each point's outputs, and their gradients."""

    def twice(terms: Array, point: Any) -> tuple[Array, Array]:
        return (jnp.atleast_1d(function(terms, point, shared)),) * 2

    return jax.vmap(jax.jacrev(twice, has_aux=True), (None, 0))(terms, points)[::-1]


@partial(Tuned, n_static=1)
def _values(function: Any, terms: Array, points: Any, shared: Any) -> Array:
    def one(terms: Array, point: Any) -> Array:
        return jnp.atleast_1d(function(terms, point, shared))

    return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(terms, points)
