"""Standardised curves, and contrasts between curves, for any hazard model."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxph import _limits
from jaxph._columns.frames import as_frame, beside_keys, column, group_codes
from jaxph._columns.table import Table, new_table
from jaxph._errors import DataError, check_choice, listing, suggestion
from jaxph._hazards.curves import FAILING, SURVIVING
from jaxph._hazards.form import HazardForm
from jaxph._hazards.subjects import Span, Subjects
from jaxph._inference.abilities import Request
from jaxph._inference.fitted import Fitted
from jaxph._inference.predictions import Output, Quantity, Subsets
from jaxph._limits import check_limit
from jaxph._records import map_arrays, rows_first, runs
from jaxph._solvers.shapes import Tensor

_CONTRASTS = {"difference": "identity", "ratio": "log"}
_NUMBERS_AT_ONCE, _MOST_SETTINGS = 2**16, 200


class Standard(NamedTuple):
    """The arguments of `standardized`."""

    at: Mapping[str, Any] | None
    over: Any
    contrast: str | None


class _Population(NamedTuple):
    """Subjects in chunks (chunk, member), each of which needs one subset of the terms."""

    traits: Any
    shares: Tensor
    subset: Tensor  # (chunk,)


@dataclass(frozen=True)
class _Curve:
    """A subject's curve on its natural scale, from the terms of every subject."""

    function: Callable[[Array, Any, Any], Array]
    output: Output

    @property
    def is_cumulative(self) -> bool:
        """Whether `function` gives a cumulative hazard, of which the curve is a probability."""
        return self.output in (SURVIVING, FAILING)

    def __call__(self, terms: Array, traits: Any, span: Span, shared: Any) -> Array:
        """The value, and 1 less it. Each keeps its digits where the other is near 1."""
        value = self.function(terms, (traits, span), shared).reshape(())
        if not self.is_cumulative:
            return jnp.stack([value, 1 - value])
        both = jnp.stack([jnp.exp(-value), -jnp.expm1(-value)])
        return both if self.output == SURVIVING else both[::-1]

    def on_own_scale(self, both: Array) -> Array:
        """What `function` would give for a mean of those pairs."""
        if not self.is_cumulative:
            return both[0] if self.output.scale == "log" else jnp.minimum(both[0] / both.sum(), 1)
        alive, failed = both if self.output == SURVIVING else both[::-1]
        rare = failed < 0.5
        return -jnp.log1p(-jnp.where(rare, failed, 0.0)) - jnp.log(jnp.where(rare, 1.0, alive))


def _compared(pairs: list[Array], contrast: str) -> Array:
    one, other = (pair[0] for pair in pairs)
    return one / other if contrast == "ratio" else one - other


@dataclass(frozen=True)
class _Mean:
    curve: _Curve
    contrast: str | None

    def __call__(self, terms: Array, span: Span, shared: tuple[Any, ...]) -> Array:
        populations, subsets, inner = shared

        @jax.checkpoint
        def total(chunk: _Population) -> Array:
            own = terms[subsets[chunk.subset]]
            each = jax.vmap(lambda t: self.curve(own, t, span, inner), out_axes=1)(chunk.traits)
            return (each * chunk.shares).sum(axis=1)

        means = [lax.map(total, population).sum(axis=0) for population in populations]
        if self.contrast is None:
            return self.curve.on_own_scale(means[0])
        return _compared(means, self.contrast)


@dataclass(frozen=True)
class _Pair:
    curve: _Curve
    contrast: str

    def __call__(self, terms: Array, point: tuple[Any, ...], shared: tuple[Any, Any]) -> Array:
        (*sides, span), (subsets, inner) = point, shared
        values = [self.curve(terms[subsets[i]], traits, span, inner) for traits, i in sides]
        return _compared(values, self.contrast)


def standardized(fitted: Fitted, request: Request, how: Standard) -> list[Quantity]:
    """A quantity for each setting of `at`: the mean curve, or its contrast with the first."""
    form = fitted.able(HazardForm, "Standardised curves")
    if how.contrast is not None:
        check_choice("contrast", how.contrast, _CONTRASTS)
    settings = _settings(how.at, [*form.row_columns, *form.start_columns])
    if how.contrast is not None and len(settings) < 2:
        raise DataError("A contrast needs two or more settings in at=, the first as its reference.")
    if request.state is not None and any(name in settings for name in form.start_columns):
        raise DataError("Give the starting state in at= or as state=, not both.")
    over = None if how.over is None else as_frame(how.over)
    frames = [over] if over is not None else [fitted.sample.frame] if fitted.sample else []
    columns = _read_from(form, frames)
    rows, shares = _population(fitted, over, [name for name in columns if name not in settings])
    size = len(rows) * len(settings) * len(form.design.names)
    check_limit(
        size, _limits.DESIGN_CELLS, "Rows times settings times terms", "Give fewer in over=."
    )
    each = np.tile(np.arange(len(rows)), len(settings))
    fixed = settings.iloc[np.repeat(np.arange(len(settings)), len(rows))].reset_index(drop=True)
    frame = pd.concat([rows.iloc[each].reset_index(drop=True), fixed], axis=1)
    frame.index = rows.index[each]
    try:
        subjects, asked = _asked(fitted, Table(frame), 1, request)
    except DataError:  # One setting alone counts each faulty row once.
        _asked(fitted, Table(frame.iloc[: len(rows)]), 1, request)
        raise
    curve, (used, subsets, subset) = _curve(asked), _subsets(subjects, fitted, len(frame))
    members = np.arange(len(frame)).reshape(len(settings), -1)
    populations = [_chunks(subjects, own, shares, subset[own], subsets.shape[1]) for own in members]
    outputs = {"estimate": Output(_CONTRASTS[how.contrast]) if how.contrast else curve.output}
    labels, found = asked.labels.drop(columns="row"), []
    for i in range(bool(how.contrast), len(settings)):
        keys = beside_keys(settings.iloc[[i] * len(labels)], dict(labels.items()))
        sides = (populations[i], populations[0])[: 1 + bool(how.contrast)]
        parts = _Mean(curve, how.contrast), asked.points[1], (sides, subsets, subjects.shared)
        one = Subsets(used[None], np.zeros(len(keys), dtype=int))
        work = len(rows) * subsets.shape[1]
        found.append(Quantity(*parts, keys, outputs, one, asked.gap_note, asked.void, work))
    return found


def contrasted(fitted: Fitted, new: Any, reference: Any, request: Request, scale: str) -> Quantity:
    """Each new row's curve against that of its own reference row, or of the only one."""
    check_choice("scale", scale, _CONTRASTS)
    form = fitted.able(HazardForm, "Contrasts")
    given = [new_table(rows).frame for rows in (new, reference)]
    frames = [_columns(frame, _read_from(form, given)) for frame in given]
    count = len(frames[0])
    if len(frames[1]) not in (1, count):
        raise DataError(f"Give one reference row, or one for each of the {count:,} new rows.")
    table = Table(pd.concat(frames))
    subjects, asked = _asked(fitted, table, count, request)
    used, subsets, subset = _subsets(subjects, fitted, len(table))
    row = np.repeat(np.arange(count), len(asked.labels) // count)
    pairs = row, count + row % len(frames[1])
    sides = ((map_arrays(lambda v, i=i: v[i], subjects.traits), subset[i]) for i in pairs)
    parts = _Pair(_curve(asked), scale), (*sides, asked.points[1]), (subsets, subjects.shared)
    outputs, one = {"estimate": Output(_CONTRASTS[scale])}, Subsets(used[None], 0 * row)
    return Quantity(*parts, asked.labels, outputs, one, asked.gap_note, asked.void)


def _read_from(form: HazardForm, frames: list[pd.DataFrame]) -> list[str]:
    return [*form.row_columns, *(n for n in form.start_columns if any(n in f for f in frames))]


def _asked(fitted: Fitted, table: Table, count: int, request: Request) -> tuple[Subjects, Quantity]:
    """All the rows as subjects, and the curves of the first `count`."""
    form = fitted.able(HazardForm, "")
    for name, value in {"start": request.start, "frailty": request.frailty}.items():
        if isinstance(value, str) or np.size(value) > 1:
            raise DataError(f"Curves that are averaged or compared share one {name}=.")
    request = form.complete(request)
    subjects = form.followed(table, fitted.predicting, request)
    return subjects, form.over_time(subjects, Table(table.frame.iloc[:count]), request)


def _curve(asked: Quantity) -> _Curve:
    output = asked.outputs["estimate"]
    return _Curve(
        asked.function, output if output in (SURVIVING, FAILING) else Output(output.scale)
    )


def _subsets(subjects: Subjects, fitted: Fitted, count: int) -> tuple[np.ndarray, ...]:
    """The terms that any subject needs, each subset as places among them, and each row's subset."""
    every = np.arange(fitted.predicting.values.shape[1])[None]
    terms, subset = subjects.subsets or (every, np.zeros(count, dtype=int))
    used, places = np.unique(terms, return_inverse=True)
    return used, places.reshape(terms.shape), subset


def _chunks(
    subjects: Subjects, rows: np.ndarray, shares: np.ndarray, subset: np.ndarray, n_terms: int
) -> _Population:
    counts = np.bincount(subset)
    size = min(max(_NUMBERS_AT_ONCE // n_terms, 64), 2 * len(rows) // int(np.count_nonzero(counts)))
    size = 1 << (size.bit_length() - 1)
    order, n_chunks = np.argsort(subset, kind="stable"), -(-counts // size)
    owner, turn = runs(n_chunks)
    slots = turn[:, None] * size + np.arange(size)
    real = slots < counts[owner, None]
    chosen = order[(np.cumsum(counts) - counts)[owner, None] + slots * real]
    return _Population(rows_first(subjects.traits, rows[chosen]), shares[chosen] * real, owner)


def _check_read(name: str, columns: list[str]) -> None:
    if name not in columns:
        raise DataError(f"The model does not read {name!r}. {suggestion(name, columns, 'columns')}")


def _settings(at: Mapping[str, Any] | None, columns: list[str]) -> pd.DataFrame:
    """Every combination of the values in `at`."""
    if not isinstance(at, Mapping | None):
        raise DataError("at takes a dict of columns and their values, as in {'sex': ['f', 'm']}.")
    values = {name: list(v) if np.ndim(v) else [v] for name, v in (at or {}).items()}
    for name, own in values.items():
        _check_read(name, columns)
        if not own:
            raise DataError(f"at gives no value for {name!r}.")
    count = np.prod([len(own) for own in values.values()], dtype=float)
    check_limit(count, _MOST_SETTINGS, "Settings in at=", "Give fewer values.")
    return pd.DataFrame(list(itertools.product(*values.values())), columns=list(values))


def _population(fitted: Fitted, over: Any, columns: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """The distinct rows to average over, and the share of each."""
    if over is None and columns:
        sample = fitted.rows_for("Standardising without over=")
        weight = fitted.able(HazardForm, "").standard_weights(sample.rows)
        frame, weight = sample.frame.iloc[sample.positions[weight > 0]], weight[weight > 0]
    else:
        table = new_table(None if over is None else as_frame(over))
        frame, weight = table.frame, np.ones(len(table))
        name = fitted.weighting.weights or fitted.weighting.survey_weights
        if name is not None and name in frame.columns:
            weight = table.amounts(table[name], name)
        if not weight.any():
            raise DataError("The rows of over= all have a weight of 0.")
    frame = _columns(frame, columns)
    codes = group_codes(frame, columns)[0] if columns else np.zeros(len(frame), dtype=int)
    # A row with a missing value stands alone, for the formula to use or refuse.
    codes = np.where(codes < 0, len(codes) + np.arange(len(codes)), codes)
    _, first, place = np.unique(codes, return_index=True, return_inverse=True)
    return frame.iloc[first], np.bincount(place, weight) / weight.sum()


def _columns(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    return pd.DataFrame({name: column(frame, name).array for name in names}, frame.index)


def effect_of(fitted: Fitted, name: str, new: Any) -> tuple[Any, Any]:
    """Rows along the range of the numeric column `name`, and the reference at its median.

    The other columns are those of the one `new` row, or else typical of the fitted rows.
    """
    columns = fitted.able(HazardForm, "Plots of effects").row_columns
    _check_read(name, columns)
    sample = fitted.rows_for("A plot of an effect")
    table = Table(_columns(sample.frame.iloc[sample.positions], columns))
    if pd.api.types.infer_dtype(table.frame[name]) in ("string", "categorical"):
        raise DataError(f"{name!r} is not a number. For the ratios of levels use plot('forest').")
    values = table.numbers(table[name], name)
    typical = {other: _typical(table.frame[other]) for other in columns}
    if new is not None:
        if len(given := new_table(new).frame) > 1:
            raise DataError("A plot of an effect takes one new row, as its reference.")
        if not any(other in given for other in columns):
            raise DataError(f"The reference row has none of the columns {listing(columns)}.")
        typical |= {other: given[other].iloc[0] for other in given}
    reference = pd.DataFrame([typical])
    along = np.linspace(np.nanmin(values), np.nanmax(values), 64)
    return reference.iloc[[0] * 64].assign(**{name: along}).reset_index(drop=True), reference


def _typical(values: pd.Series) -> Any:
    if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
        return values.dropna().sort_values().iloc[values.count() // 2]
    return values.mode().iloc[0]
