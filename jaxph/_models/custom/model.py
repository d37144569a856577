"""A user's log-likelihood: its kernel, its form, and the columns that it reads."""

import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.experimental import checkify

from jaxph._columns.table import Table
from jaxph._errors import DataError, listing
from jaxph._inference.abilities import WrapsCode
from jaxph._inference.estimates import Coordinates, Estimates, Statistics
from jaxph._inference.fitted import Fitted
from jaxph._inference.form import TermList
from jaxph._inference.sample import Rows, Weighting
from jaxph._inference.training import TrainedForm, trained_on
from jaxph._models.custom.pytree import Pytree
from jaxph._records import arrays_in, one_fit, take_rows
from jaxph._results.model import Model, Reading
from jaxph._solvers.kernel import Kernel
from jaxph._solvers.problem import Problem
from jaxph._solvers.settings import own_settings

# Not 1 or 2, so that a result of the wrong shape shows.
_TRIAL_ROWS = 7
_SPREAD_ROWS = 31

# The covariates are the columns that the function reads, the outcome among them.
CustomRows = Rows[None, tuple[np.ndarray, ...]]


@dataclass(frozen=True)
class CustomKernel(Kernel[CustomRows, None]):
    """The user's function, differentiated as a whole."""

    may_eliminate = False

    function: Callable[[Any, Mapping[str, Array]], Array]
    pytree: Pytree
    columns: tuple[str, ...]
    # Changes with the variables that the function closes over, so that no stale program is reused.
    fingerprint: int
    # The function as it was traced for the fit, on a few rows. It does not survive pickling.
    program: Any = field(default=None, compare=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        fields = self.function, self.pytree, self.columns, self.fingerprint
        return _received, (_ticket(self), *fields)

    def loglik(self, params: Array, rows: CustomRows, shared: None) -> Array:
        columns = dict(zip(self.columns, rows.covariates, strict=True))
        # JAX 0.10 remembers the precision in which a live program holds a NumPy array. Ours hold
        # copies, so that the user's own arrays still work outside float64.
        trace = jax.make_jaxpr(lambda at, read: self.function(self.pytree.build(at), read))
        program = trace(params, columns)
        constants = [c if isinstance(c, Array) else np.array(c) for c in program.consts]
        return jax.core.eval_jaxpr(program.jaxpr, constants, params, *jax.tree.leaves(columns))[0]


@dataclass(frozen=True)
class _TracedKernel(CustomKernel):
    """The function as it was at the fit, whatever has since happened to the variables it reads."""

    def loglik(self, params: Array, rows: CustomRows, shared: None) -> Array:
        count, (jaxpr, constants) = len(rows.weight), self.program
        spare = (0, -count % _TRIAL_ROWS)
        blocks = [jnp.pad(v, spare, "edge").reshape(-1, _TRIAL_ROWS) for v in rows.covariates]
        values = jax.vmap(
            lambda block: jax.core.eval_jaxpr(jaxpr, constants, params, *block)[0],
            axis_size=-(-count // _TRIAL_ROWS),
        )(blocks)
        return values.ravel()[:count]


@lru_cache(maxsize=64)
def _ticket(kernel: CustomKernel) -> str:
    return uuid.uuid4().hex


@lru_cache(maxsize=64)
def _arrivals(ticket: str) -> dict[str, CustomKernel]:
    return {}


def _received(ticket: str, *fields: Any) -> CustomKernel:
    """The first copy that reached this worker. A script's function arrives anew with each block."""
    return _arrivals(ticket).setdefault("first", CustomKernel(*fields))


class CustomForm(TrainedForm[None, tuple[np.ndarray, ...]], WrapsCode):
    """The coordinates are the user's parameters as they are."""

    most_per_block = 256

    def __init__(self, kernel: CustomKernel, names: list[str], start: np.ndarray) -> None:
        self.kernel, self.start = kernel, start
        called = getattr(kernel.function, "__name__", type(kernel.function).__name__)
        self.title = f"Custom: {called}"
        sources = [name.partition("[")[0] for name in names]
        scales, ratios = ["identity"] * len(names), [False] * len(names)
        self.terms = TermList(names, sources, scales, ratios, n_always_shown=len(names))

    def problem(self, rows: CustomRows, coordinates: Coordinates[None, Any]) -> Problem:
        rows = trained_on(rows, coordinates.scaling)
        data, free = rows._replace(cluster=None), coordinates.roles.present[:1]
        return Problem(self.kernel, data, None, self.start[None], free, cold=False)

    def statistics(self, rows: CustomRows, estimates: Estimates[None]) -> Statistics:
        return Statistics(loglik=estimates.solved.value)

    def check_unchanged(self, fitted: Fitted) -> None:
        theta, value, coordinates = fitted.estimates.solved
        rows = one_fit(trained_on(fitted.rows_for("A new fit").batch, coordinates.scaling))
        with own_settings():
            now = rows.weight @ np.asarray(self.kernel.loglik(jnp.array(theta[0]), rows, None))
        if not np.isclose(now, value[0], rtol=1e-8, atol=1e-3):
            raise DataError(
                "The log-likelihood has changed since the fit: it reads a variable that now has "
                "another value, as after a loop. Bind the value, as with functools.partial."
            )

    def as_fitted(self, fitted: Fitted) -> "CustomForm":
        if self.kernel.program is None:
            self.check_unchanged(fitted)
            return self
        return CustomForm(_TracedKernel(**vars(self.kernel)), self.terms.names, self.start)

    def as_argument(self, terms: dict[str, Any]) -> Any:
        values = list(terms.values())
        traced = any(isinstance(value, Array) for value in values)
        return self.kernel.pytree.build(jnp.stack(values) if traced else np.array(values))

    def notes(self, estimates: Estimates, unbounded: Sequence[str]) -> list[str]:
        note = (
            f"The data do not determine {listing(unbounded, 10)}: the likelihood is flat there, "
            "or rises towards a limit. They have no standard errors."
        )
        return [note] * bool(unbounded)


class _Probe(Mapping[str, Array]):
    """Stands in for the columns, and records which of them the function reads."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self.read: dict[str, None] = {}

    def __getitem__(self, name: str) -> Array:
        values = self._table[name]
        if isinstance(values, pd.Categorical) or values.dtype.kind not in "biuf":
            raise DataError(
                f"{name!r} does not hold numbers. Code it first, as in "
                f"data.assign(flag=data[{name!r}] == ...) or with pandas.factorize."
            )
        self.read[name] = None
        return jnp.ones(_TRIAL_ROWS, _as_column(values[:0]).dtype)

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        raise DataError(f"Read a column as columns[{name!r}], not as an attribute.")

    def __iter__(self) -> Iterator[str]:
        return iter(self._table.frame.columns)

    def __contains__(self, name: object) -> bool:
        return name in self._table.frame.columns

    def __len__(self) -> int:
        return self._table.frame.shape[1]


def _as_column(values: np.ndarray) -> np.ndarray:
    """Integers stay so, to index with. Booleans count as 0 and 1."""
    return values.astype(np.float64 if values.dtype.kind == "f" else np.int64, copy=False)


@dataclass(frozen=True, eq=False)
class Custom(Model):
    """A model from a log-likelihood of your own, written in JAX.

    Args:
        loglik: `loglik(params, columns)` gives one value for each row, which may depend on that
            row alone. `columns` maps a name to a JAX array.
        init: The starting values, as any pytree. `params` has the same structure. Past 5,000
            numbers, it needs `solver=Adam(finish=False)`. With that solver, each bootstrap
            replicate is trained anew from `init`.

    Example:
        >>> model = jp.Custom(lambda p, c: -((c["age"] - p["mean"]) ** 2) / 2, {"mean": 0.0})
        >>> round(float(model.fit(mgus).params["mean"]), 1)
        70.4
    """

    loglik: Callable[[Any, Mapping[str, Array]], Array]
    init: Any

    def __post_init__(self) -> None:
        if not callable(self.loglik):
            raise DataError("loglik must be a function of (params, columns).")
        _, names, start = Pytree.of(self.init)
        if len(infinite := np.array(names)[~np.isfinite(start)]):
            raise DataError(f"init is not finite at {listing(infinite)}.")

    def _traced(self, table: Table) -> tuple[list[str], Any]:
        """The columns that the function reads, and the program that it makes of them."""
        (pytree, _, start), probe = Pytree.of(self.init), _Probe(table)
        trace = jax.make_jaxpr(lambda at: self.loglik(pytree.build(at), probe), return_shape=True)
        try:
            with own_settings():
                program, result = trace(start)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise DataError("Write loglik with jax.numpy, and with jnp.where for `if`.") from error
        if getattr(result, "shape", None) != (_TRIAL_ROWS,):
            raise DataError("loglik must return one value for each row. Do not sum them.")
        return list(probe.read), program

    def _read(self, table: Table, weighting: Weighting) -> Reading:
        weights = table.compact(weighting.read(table, self._traced(table)[0]))
        (pytree, names, start), (columns, program) = Pytree.of(self.init), self._traced(table)
        constants = (np.asarray(value).tobytes() for value in program.consts)
        kernel = CustomKernel(self.loglik, pytree, tuple(columns), hash((str(program), *constants)))
        rows = Rows(*weights, None, tuple(_as_column(table[name]) for name in columns))
        _check_on_rows(kernel, start, rows)
        kernel = replace(kernel, program=_program(kernel, start, rows))
        return Reading(CustomForm(kernel, names, start), rows, None)


def _program(kernel: CustomKernel, start: np.ndarray, rows: CustomRows) -> tuple[Any, list[Any]]:
    """The function's program for a few rows, and the constants that it reads."""
    few = take_rows(rows, np.zeros(_TRIAL_ROWS, dtype=int))
    with own_settings():
        traced = jax.make_jaxpr(
            lambda at, columns: kernel.loglik(at, few._replace(covariates=columns), None)
        )(start, few.covariates)
    return traced.jaxpr, traced.consts


def _check_on_rows(kernel: CustomKernel, start: np.ndarray, rows: CustomRows) -> None:
    """Try the function on a few rows, among them each column's extremes, for mistakes that
    would otherwise give wrong numbers in silence.
    """
    spread = np.linspace(0, len(rows.weight) - 1, _SPREAD_ROWS).astype(int)
    extremes = [find(values) for values in arrays_in(rows) for find in (np.argmin, np.argmax)]
    chosen = np.concatenate([extremes, spread])
    # Starting values of 0 would hide whatever they multiply.
    params = start + 1e-3 * np.where(start == 0, 1.0, start)

    def values_at(which: np.ndarray) -> np.ndarray:
        with own_settings():
            error, values = _checked(kernel, params, take_rows(rows, which))
        if message := error.get():
            raise DataError(
                f"loglik uses an index that is out of range, which JAX would ignore: {message} "
                "Codes start at 0."
            )
        return np.asarray(values)

    kept = np.arange(len(chosen)) % 3 == 1
    found, again = values_at(chosen), values_at(np.where(kept, chosen, chosen[0]))
    if not np.allclose(found[kept], again[kept], rtol=1e-6, atol=1e-9, equal_nan=True):
        raise DataError(
            "A row's log-likelihood must depend on that row alone, since rows are padded, "
            "reweighted and taken in chunks. Compute means, sums and lags as columns first."
        )


@partial(jax.jit, static_argnums=0)
def _checked(kernel: CustomKernel, params: Any, rows: CustomRows) -> Any:
    return checkify.checkify(kernel.loglik, errors=checkify.index_checks)(params, rows, None)
