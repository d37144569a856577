"""A user's log-likelihood as a kernel, and what its fits can do."""

import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._errors import DataError, listing
from jaxph._inference.estimates import Estimates
from jaxph._inference.form import Form
from jaxph._models.custom.pytree import Pytree
from jaxph._solvers.kernel import Kernel
from jaxph._solvers.problem import Problem
from jaxph._solvers.settings import own_settings
from jaxph._solvers.shapes import Arrays

# Keeps a user's column apart from the engine's own arrays, such as "weight".
COLUMN = "column:"


@dataclass(frozen=True)
class CustomKernel(Kernel):
    """The user's function, differentiated as a whole."""

    may_eliminate = False

    function: Callable[[Any, Mapping[str, Array]], Array]
    pytree: Pytree
    # Changes with the variables that the function closes over, so that no stale program is reused.
    fingerprint: int

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (_ticket(self), self.function, self.pytree, self.fingerprint)

    def loglik(self, params: Array, rows: Arrays, shared: Arrays) -> Array:
        columns = {n.removeprefix(COLUMN): v for n, v in rows.items() if n.startswith(COLUMN)}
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

    def check_refit(self, rows: Arrays, estimates: Estimates) -> None:
        one = {name: values[0] for name, values in rows.items()}
        with own_settings():
            now = one["weight"] @ np.asarray(
                self.kernel.loglik(jnp.array(estimates.theta[0]), one, {})
            )
        if not np.isclose(now, estimates.value[0], rtol=1e-8, atol=1e-3):
            raise DataError(
                "The log-likelihood has changed since the fit: it reads a variable that now has "
                "another value, as after a loop. Bind the value, as with functools.partial."
            )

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
