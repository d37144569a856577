"""A user's own log-likelihood on the engine."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxph import _limits
from jaxph._data.table import Table
from jaxph._errors import DataError, listing
from jaxph._inference.estimates import Estimates
from jaxph._inference.form import Form
from jaxph._inference.model import Model
from jaxph._limits import check_limit
from jaxph._solvers.kernel import Kernel
from jaxph._solvers.problem import Problem
from jaxph._solvers.shapes import Arrays

_COLUMN = "column:"
# Not 1 or 2, so that a result of the wrong shape shows.
_TRIAL_ROWS = 7


@dataclass(frozen=True)
class Pytree:
    """Where each number of a vector goes in the user's parameters."""

    structure: Any
    shapes: tuple[tuple[int, ...] | None, ...]  # None for a leaf that is not a parameter
    others: tuple[Any, ...]

    @classmethod
    def of(cls, init: Any) -> tuple["Pytree", list[str], np.ndarray]:
        """The layout of `init`, a name for each parameter, and their values."""
        pairs, structure = jax.tree.flatten_with_path(init)
        # In a module, plain numbers are settings. Elsewhere `{"a": 0}` means a parameter.
        in_module = jax.tree.leaves(
            jax.tree.map(
                lambda part: jax.tree.map(lambda _: isinstance(part, eqx.Module), part),
                init,
                is_leaf=lambda part: isinstance(part, eqx.Module),
            )
        )
        shapes: list[tuple[int, ...] | None] = []
        others, names, values = [], [], []
        for (path, leaf), setting in zip(pairs, in_module, strict=True):
            numeric = eqx.is_array_like(leaf) and np.asarray(leaf).dtype.kind in "iuf"
            if not numeric or (setting and not eqx.is_inexact_array(leaf)):
                shapes.append(None)
                others.append(_Constant(leaf) if eqx.is_array(leaf) else leaf)
                continue
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
            shapes.append(np.shape(leaf))
            values.append(np.asarray(leaf, dtype=np.float64).ravel())
            names += [name + (str(list(i)) if i else "") for i in np.ndindex(np.shape(leaf))]
        if not names:
            raise DataError("init holds no numbers. Give starting values, such as {'rate': 0.1}.")
        return cls(structure, tuple(shapes), tuple(others)), names, np.concatenate(values)

    def build(self, vector: Any) -> Any:
        """The user's parameters with the values in `vector`."""
        leaves, others, first = [], iter(self.others), 0
        for shape in self.shapes:
            if shape is None:
                other = next(others)
                leaves.append(other.value if isinstance(other, _Constant) else other)
                continue
            size = int(np.prod(shape))
            leaves.append(vector[first : first + size].reshape(shape) if shape else vector[first])
            first += size
        return self.structure.unflatten(leaves)


@dataclass(frozen=True, eq=False)
class _Constant:
    """An array that is no parameter, made hashable."""

    value: Any


@dataclass(frozen=True)
class CustomKernel(Kernel):
    """The user's function, differentiated as a whole."""

    function: Callable[[Any, Mapping[str, Array]], Array]
    pytree: Pytree

    def loglik(self, params: Array, rows: Arrays, shared: Arrays) -> Array:
        columns = {n.removeprefix(_COLUMN): v for n, v in rows.items() if n.startswith(_COLUMN)}
        return self.function(self.pytree.build(params), columns)


class CustomForm(Form):
    """The coordinates are the user's parameters as they are."""

    unit_coordinates = False
    finds_aliases = False
    most_per_block = 256

    def __init__(self, kernel: CustomKernel, terms: list[str], start: np.ndarray) -> None:
        self.kernel, self.start, self.terms = kernel, start, terms
        self.sources = [term.partition("[")[0] for term in terms]
        self.scales, self.has_ratio = ["identity"] * len(terms), [False] * len(terms)

    def problem(self, rows: Arrays, basis: Arrays) -> tuple[Problem, Arrays]:
        used = {name: values for name, values in rows.items() if name != "cluster"}
        return Problem(self.kernel, used, self.start[None], basis["present"][:1], cold=False), basis

    def natural(
        self, eliminated: np.ndarray, theta: np.ndarray, basis: Arrays
    ) -> tuple[np.ndarray, np.ndarray]:
        size = len(self.terms)
        return theta, np.broadcast_to(np.eye(size), (len(theta), size, size))

    def statistics(self, rows: Arrays, estimates: Estimates) -> Arrays:
        return {"loglik": estimates.value}

    def as_argument(self, terms: dict[str, Any]) -> Any:
        values = list(terms.values())
        traced = any(isinstance(value, Array) for value in values)
        return self.kernel.pytree.build(jnp.stack(values) if traced else np.array(values))

    def notes(self, estimates: Estimates, unbounded: list[str]) -> list[str]:
        note = (
            f"The data do not determine {listing(unbounded, 10)}: the likelihood is flat there, "
            "or rises towards a limit. They have no standard errors."
        )
        return [note] * bool(unbounded)

    def contains(self, fit: Any, smaller: Any) -> str | None:
        raise DataError("jaxph cannot tell whether Custom models are nested. Compare their aic.")

    def _lacks(self, what: str) -> Any:
        raise DataError(f"{what} are not available for Custom. Use fit.delta or fit.pytree.")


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

    def _columns(self, table: Table) -> Sequence[str]:
        (pytree, _, start), probe = Pytree.of(self.init), _Probe(table)
        try:
            with jax.enable_x64(True):
                result = jax.eval_shape(lambda at: self.loglik(pytree.build(at), probe), start)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise DataError("Write loglik with jax.numpy, and with jnp.where for `if`.") from error
        if getattr(result, "shape", None) != (_TRIAL_ROWS,):
            raise DataError("loglik must return one value for each row. Do not sum them.")
        return list(probe.read)

    def _read(self, table: Table, rows: Arrays) -> tuple[Form, Arrays, Arrays]:
        pytree, names, start = Pytree.of(self.init)
        form = CustomForm(CustomKernel(self.loglik, pytree), names, start)
        rows = table.compact(rows)
        for name in self._columns(table):
            rows[_COLUMN + name] = _as_column(table[name])
        present = np.ones((1, len(names)), dtype=bool)
        return form, rows, {"present": present, "aliased": ~present}
