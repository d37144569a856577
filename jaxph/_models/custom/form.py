"""A user's log-likelihood as a kernel, and what its fits can do."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._errors import DataError, listing
from jaxph._inference.abilities import WrapsCode
from jaxph._inference.estimates import Coordinates, Estimates, Roles, Statistics
from jaxph._inference.fitted import Fitted
from jaxph._inference.form import Form, TermList
from jaxph._inference.sample import Rows
from jaxph._models.custom.pytree import Pytree
from jaxph._solvers.kernel import Kernel
from jaxph._solvers.problem import Problem
from jaxph._solvers.settings import own_settings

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

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (
            _ticket(self),
            self.function,
            self.pytree,
            self.columns,
            self.fingerprint,
        )

    def loglik(self, params: Array, rows: CustomRows, shared: None) -> Array:
        columns = dict(zip(self.columns, rows.covariates, strict=True))
        # JAX 0.10 remembers the precision in which a live program holds a NumPy array. Ours hold
        # copies, so that the user's own arrays still work outside float64.
        program = jax.make_jaxpr(lambda p, c: self.function(self.pytree.build(p), c))(
            params, columns
        )
        constants = [c if isinstance(c, Array) else np.array(c) for c in program.consts]
        return jax.core.eval_jaxpr(program.jaxpr, constants, params, *jax.tree.leaves(columns))[0]


@lru_cache(maxsize=64)
def _ticket(kernel: CustomKernel) -> str:
    return uuid.uuid4().hex


@lru_cache(maxsize=64)
def _arrivals(ticket: str) -> dict[str, CustomKernel]:
    return {}


def _received(ticket: str, *fields: Any) -> CustomKernel:
    """The first copy that reached this worker. A script's function arrives anew with each block."""
    return _arrivals(ticket).setdefault("first", CustomKernel(*fields))


class CustomForm(Form[None, tuple[np.ndarray, ...], None, None], WrapsCode):
    """The coordinates are the user's parameters as they are."""

    unit_coordinates = False
    most_per_block = 256

    def __init__(self, kernel: CustomKernel, names: list[str], start: np.ndarray) -> None:
        self.kernel, self.start, count = kernel, start, len(names)
        self.title = (
            f"Custom: {getattr(kernel.function, '__name__', type(kernel.function).__name__)}"
        )
        sources = [name.partition("[")[0] for name in names]
        self.terms = TermList(
            names, sources, ["identity"] * count, [False] * count, n_always_shown=count
        )

    def coordinates(self, rows: CustomRows, support: None) -> Coordinates[None, None]:
        transform = np.eye(len(self.terms))[None]
        return Coordinates(
            Roles.of(np.any(transform, axis=1)), transform, transform[..., :0], None, None
        )

    def problem(self, rows: CustomRows, coordinates: Coordinates[None, None]) -> Problem:
        free = coordinates.roles.present[:1]
        return Problem(
            self.kernel, rows._replace(cluster=None), None, self.start[None], free, cold=False
        )

    def statistics(self, rows: CustomRows, estimates: Estimates[None]) -> Statistics:
        return Statistics(loglik=estimates.solved.value)

    def check_unchanged(self, fitted: Fitted) -> None:
        rows, (theta, value, _) = fitted.rows_for("A new fit").rows, fitted.estimates.solved
        with own_settings():
            now = rows.weight @ np.asarray(self.kernel.loglik(jnp.array(theta[0]), rows, None))
        if not np.isclose(now, value[0], rtol=1e-8, atol=1e-3):
            raise DataError(
                "The log-likelihood has changed since the fit: it reads a variable that now has "
                "another value, as after a loop. Bind the value, as with functools.partial."
            )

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
