"""Finding and reading the columns that a user's log-likelihood needs."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxph import _limits
from jaxph._data.table import Table
from jaxph._errors import DataError, listing
from jaxph._inference.form import Form
from jaxph._inference.model import Model
from jaxph._limits import check_limit
from jaxph._models.custom.checks import check_on_rows
from jaxph._models.custom.form import COLUMN, CustomForm, CustomKernel
from jaxph._models.custom.pytree import Pytree
from jaxph._solvers.settings import own_settings
from jaxph._solvers.shapes import Arrays

# Not 1 or 2, so that a result of the wrong shape shows.
_TRIAL_ROWS = 7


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

    def _title(self) -> str:
        return f"Custom: {getattr(self.loglik, '__name__', type(self.loglik).__name__)}"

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

    def _columns(self, table: Table) -> Sequence[str]:
        return self._traced(table)[0]

    def _read(self, table: Table, rows: Arrays) -> tuple[Form, Arrays, Arrays]:
        (pytree, names, start), (columns, program) = Pytree.of(self.init), self._traced(table)
        constants = (np.asarray(value).tobytes() for value in program.consts)
        kernel = CustomKernel(self.loglik, pytree, hash((str(program), *constants)))
        form, rows = CustomForm(kernel, names, start), table.compact(rows)
        rows |= {COLUMN + name: _as_column(table[name]) for name in columns}
        check_on_rows(kernel, start, rows)
        present = np.ones((1, len(names)), dtype=bool)
        return form, rows, {"present": present, "aliased": ~present}
