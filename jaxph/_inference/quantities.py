"""Predictions: functions of the parameters, with intervals by the delta method."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxph import _limits
from jaxph._data.columns import plain_floats
from jaxph._data.table import Table
from jaxph._errors import DataError
from jaxph._inference.estimates import Estimates
from jaxph._inference.scales import SCALES, critical_value
from jaxph._inference.terms import covariance_of, limits
from jaxph._limits import check_limit
from jaxph._solvers.compiling import Tuned
from jaxph._solvers.settings import own_settings
from jaxph._solvers.shapes import Arrays

_SMALL_BATCH, _LARGE_BATCH = 64, 2048


@dataclass(frozen=True)
class Output:
    """One result of a quantity: the scale of its interval, and a monotone map applied after."""

    scale: str = "log"
    then: Callable[[np.ndarray], np.ndarray] | None = None


@dataclass(frozen=True)
class Quantity:
    """Something to predict at several points.

    `function(params, point, shared)` is a hashable JAX function that gives one number for each
    of `outputs`. `points` are arrays with the point as first axis, and `labels` has a row for
    each. Where a point needs only some parameters, `subsets[subset]` lists them.
    """

    function: Callable[[Array, Arrays, Arrays], Array]
    points: Arrays
    labels: pd.DataFrame
    outputs: Mapping[str, Output]
    shared: Arrays = field(default_factory=dict)
    subsets: np.ndarray | None = None
    subset: np.ndarray | None = None
    # Points (by outputs, or for all) at which the data say nothing.
    unknown: np.ndarray | None = None
    # How far (point, output) one expected event in an interval that had none could move a value:
    # down, then up. It gives a width to intervals that would have none.
    one_event: tuple[np.ndarray, np.ndarray] | None = None

    def at(self, params: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Batch by batch: the parameters needed, the points' positions, values and slopes."""
        for subset, part, points in self.batches(len(params)):
            with own_settings():
                found = values_and_slopes(self.function, params[subset], points, self.shared)
            yield subset, part, *(np.asarray(array)[: len(part)] for array in found)

    def batches(self, n_params: int) -> Iterator[tuple[np.ndarray, np.ndarray, Arrays]]:
        """The parameters needed, the points' positions, and the points padded to a usual size."""
        if self.subsets is None or self.subset is None:
            members = {0: np.arange(len(self.labels))}
            subsets = np.arange(n_params)[None]
        else:
            members, subsets = pd.Series(self.subset).groupby(self.subset).indices, self.subsets
        for key, positions in members.items():
            size = _SMALL_BATCH if len(positions) <= 16 * _SMALL_BATCH else _LARGE_BATCH
            for first in range(0, len(positions), size):
                part = positions[first : first + size]
                padded = np.resize(part, size)
                yield subsets[key], part, {name: v[padded] for name, v in self.points.items()}


def cross(**sizes: int) -> dict[str, np.ndarray]:
    """The positions along each axis of every combination, the last axis varying fastest."""
    total = np.prod(list(sizes.values()), dtype=np.float64)
    check_limit(total, _limits.PREDICTIONS, "Predictions", "Ask for fewer rows or times at once.")
    return dict(zip(sizes, np.indices(tuple(sizes.values())).reshape(len(sizes), -1), strict=True))


def as_times(values: Any, name: str) -> np.ndarray:
    """An argument that takes one number or several, as a flat array."""
    try:
        numbers = plain_floats(values).ravel()
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be a number or a list of numbers.") from error
    if not len(numbers) or np.isnan(numbers).any():
        raise DataError(f"{name} must hold at least one number, and no missing value.")
    return numbers


def row_starts(start: Any, table: Table) -> np.ndarray:
    """Each row's start, from one time, a time for each row, or the name of a column."""
    if isinstance(start, str):
        table.refuse_missing([start])
        start = table.numbers(table[start], start)
    starts = as_times(start, "start")
    if len(starts) not in (1, len(table)) or np.isinf(starts).any():
        raise DataError(
            f"start takes one time, one for each of the {len(table):,} new rows, or the "
            "name of a column. Each time must be finite."
        )
    return np.broadcast_to(starts, len(table))


def prediction_labels(row: Any, time: Any = np.nan, cause: Any = None) -> pd.DataFrame:
    """The first columns of every prediction."""
    return pd.DataFrame(
        {"row": list(row) if row.nlevels > 1 else row, "time": time, "cause": cause}
    )


def most_events(level: float) -> float:
    """The exact upper limit of a Poisson mean where no event was seen."""
    return -float(np.log((1 - level) / 2))


def with_intervals(quantity: Quantity, estimates: Estimates, level: float) -> pd.DataFrame:
    """The labels, then each output with its limits: `lower`, or `<output>_lower` if several."""
    df = estimates.student_df
    reach = critical_value(level, df)
    values, errors, ends = evaluate(quantity, estimates)
    frame = quantity.labels.copy()
    for i, (name, output) in enumerate(quantity.outputs.items()):
        scale, value = SCALES[output.scale], values[:, i]
        with np.errstate(all="ignore"):
            line = scale.to_line(value)
            # A value on the edge of its scale, such as a hazard of 0, has no spread.
            spread = np.where(np.isinf(line), 0.0, reach * errors[:, i])
            lower, upper = scale.from_line(line - spread), scale.from_line(line + spread)
            if quantity.one_event is not None:
                down, up = (most_events(level) * move[:, i] for move in quantity.one_event)
                # These agree with the moves to first order, and stay in range.
                low = value * np.exp(-down / value)
                high = value - (1 - value) * np.expm1(-up / (1 - value))
                high = value + up if output.scale == "log" else high
                lower = np.where((spread == 0) & (down != 0) & (value != 0), low, lower)
                upper = np.where((spread == 0) & (up != 0), high, upper)
            end = ends[:, i]
            value = np.where(end == 0, value, scale.from_line(end))
            lower = np.where(end == 0, lower, np.where(end < 0, value, np.nan))
            upper = np.where(end == 0, upper, np.where(end > 0, value, np.nan))
            if output.then is not None:
                value, lower, upper = map(output.then, (value, lower, upper))
                falls = output.then(np.full(len(value), 0.25)) > output.then(
                    np.full(len(value), 0.5)
                )
                lower, upper = np.where(falls, upper, lower), np.where(falls, lower, upper)
        prefix = "" if name == "estimate" else f"{name}_"
        frame[name], frame[f"{prefix}lower"], frame[f"{prefix}upper"] = value, lower, upper
    return frame


def evaluate(quantity: Quantity, estimates: Estimates) -> tuple[np.ndarray, ...]:
    """For one fit, arrays (point, output): values, standard errors on each output's scale, ends.

    An end is 0 for an ordinary value. Otherwise it is where separation takes the value on its
    scale: ±inf, or NaN.
    """
    params, size = estimates.params[0], estimates.theta.shape[1]
    follows = np.concatenate([estimates.loading[0], np.eye(size)])
    values, errors, ends = np.zeros((3, len(quantity.labels), len(quantity.outputs)))
    scales = [SCALES[output.scale] for output in quantity.outputs.values()]
    last, covariance = None, np.empty(0)
    for subset, part, value, slopes in quantity.at(params):
        if last is None or not np.array_equal(subset, last):
            last, covariance = subset, covariance_of(estimates, follows, subset)
        with np.errstate(all="ignore"):
            stretch = [s.slope(s.to_line(value[:, i])) for i, s in enumerate(scales)]
            slopes = slopes / np.stack(stretch, axis=1)[..., None]
            values[part] = value
            errors[part] = np.sqrt(np.maximum(((slopes @ covariance) * slopes).sum(axis=-1), 0))
            if estimates.flat.any():
                slopes = np.nan_to_num(slopes, posinf=0, neginf=0) @ follows[subset]
                loose, limit = limits(slopes, estimates.flat[0], estimates.drift[0], 1e-3)
                ends[part] = np.where(loose, limit, 0.0)
    if quantity.unknown is not None:
        values[quantity.unknown], ends[quantity.unknown] = np.nan, 0.0
    return values, errors, ends


def replicate_values(quantity: Quantity, params: np.ndarray) -> np.ndarray:
    """The first output (replicate, point) at each row of `params`."""
    values = np.empty((len(params), len(quantity.labels)))
    for subset, part, points in quantity.batches(params.shape[1]):
        for first in range(0, len(params), _SMALL_BATCH):
            chosen = np.arange(first, min(first + _SMALL_BATCH, len(params)))
            batch = params[np.resize(chosen, _SMALL_BATCH)][:, subset]
            with own_settings():
                found = _values(quantity.function, batch, points, quantity.shared)
            values[np.ix_(chosen, part)] = np.asarray(found)[: len(chosen), : len(part), 0]
    if quantity.unknown is not None:
        values[:, quantity.unknown.reshape(len(quantity.labels), -1)[:, 0]] = np.nan
    then = next(iter(quantity.outputs.values())).then
    return values if then is None else then(values)


@partial(Tuned, n_static=1)
def values_and_slopes(function: Any, params: Array, points: Arrays, shared: Arrays) -> Any:
    """Each point's outputs, and their gradients."""

    def twice(params: Array, point: Arrays) -> tuple[Array, Array]:
        value = jnp.atleast_1d(function(params, point, shared))
        return value, value

    return jax.vmap(jax.jacrev(twice, has_aux=True), (None, 0))(params, points)[::-1]


@partial(Tuned, n_static=1)
def _values(function: Any, params: Array, points: Arrays, shared: Arrays) -> Array:
    def one(params: Array, point: Arrays) -> Array:
        return jnp.atleast_1d(function(params, point, shared))

    return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(params, points)
