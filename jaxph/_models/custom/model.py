"""Finding and reading the columns that a user's log-likelihood needs."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.experimental import checkify

from jaxph import _limits
from jaxph._columns.table import Table
from jaxph._errors import DataError, listing
from jaxph._inference.sample import Rows, Weighting
from jaxph._limits import check_limit
from jaxph._models.custom.form import CustomForm, CustomKernel, CustomRows
from jaxph._models.custom.pytree import Pytree
from jaxph._records import arrays_in, take_rows
from jaxph._results.model import Model, Reading
from jaxph._solvers.settings import own_settings

# Not 1 or 2, so that a result of the wrong shape shows.
_TRIAL_ROWS = 7
_SPREAD_ROWS = 31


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
    """`loglik(params, columns)` gives one value for each row; `init` is any pytree of parameters.

    `columns` maps a name to a JAX array. A row's value may depend on that row alone.
    """

    loglik: Callable[[Any, Mapping[str, Array]], Array]
    init: Any

    def __post_init__(self) -> None:
        if not callable(self.loglik):
            raise DataError("loglik must be a function of (params, columns).")
        _, names, start = Pytree.of(self.init)
        check_limit(len(names), _limits.CUSTOM_PARAMETERS, "Parameters", "Use a smaller model.")
        if not np.isfinite(start).all():
            raise DataError(
                f"init is not finite at {listing(np.array(names)[~np.isfinite(start)])}."
            )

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
        return Reading(CustomForm(kernel, names, start), rows, None)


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
