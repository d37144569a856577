"""A batch of maximisation problems, and the running of a compiled function over it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxph._solvers.blocks import check_interrupt
from jaxph._solvers.compiling import FirstCall, Tuned
from jaxph._solvers.kernel import Kernel
from jaxph._solvers.settings import own_settings
from jaxph._solvers.shapes import Arrays, count_fits, pad_rows, padded_size, take_fits


class Stop(IntEnum):
    """Why a solver stopped."""

    RUNNING = 0
    STATIONARY = 1
    OUT_OF_STEPS = 2
    NOT_FINITE = 3
    AS_ASKED = 4


class Solution(NamedTuple):
    """Where a solver stopped. The maximum is at `theta + step`."""

    theta: Any
    step: Any
    quadratic: Any  # a Quadratic: of JAX arrays inside a program, and of NumPy arrays after it
    first_information: Any
    first_scale: Any
    definite: Any
    stop: Any
    n_steps: Any


@dataclass(frozen=True)
class Problem:
    """Fits of one kernel. Every array has the fit, or 1, as its first axis.

    `rows` hold "weight" and have the row as their last axis; `shared` is the rest of the data.
    Parameters that are not `free` stay at their `start`.
    """

    kernel: Kernel
    rows: Arrays
    start: np.ndarray
    free: np.ndarray
    shared: Arrays = field(default_factory=dict)
    # Whether `start` is rough, so that large data are worth a first fit to a subsample.
    cold: bool = True

    @property
    def n_fits(self) -> int:
        """The number of fits."""
        return count_fits(self.rows, self.shared, {"start": self.start, "free": self.free})

    @property
    def n_rows(self) -> int:
        """The number of rows before the solver's own padding."""
        return int(self.rows["weight"].shape[-1])

    def padded_rows(self) -> Arrays:
        """The rows at a size that programs are compiled for."""
        longest = max(values.shape[-1] for values in self.rows.values())
        return pad_rows(self.rows, max(longest, padded_size(self.n_rows, tight=self.n_fits > 1)))


class Solver(ABC):
    """A way to maximise a log-likelihood."""

    @abstractmethod
    def _solve(self, problem: Problem) -> Solution:
        """NumPy arrays with the fit as their first axis."""


def map_fits(
    function: Callable[..., Any],
    static: Hashable,
    arrays: tuple[Arrays, ...],
    settings: Any = (),
    *,
    brief: bool = False,
) -> Any:
    """`function(static, settings, *arrays)` for each fit, compiled, as stacked NumPy arrays.

    Fits go through `vmap` a fixed number at a time, so one program serves any number of them.
    The first of `arrays` holds the rows. `brief` work is compiled quickly rather than well.
    """
    n_fits = count_fits(*arrays)
    lanes = 1 if n_fits == 1 else _lanes(arrays, static if isinstance(static, Kernel) else Kernel)
    shapes = tuple((name, v.shape[1:], len(v) > 1) for a in arrays for name, v in a.items())
    program = quickly_compiled if brief else compiled
    parts = []
    with own_settings():
        if n_fits > lanes:
            arrays = tuple(
                {name: jax.device_put(v) if len(v) == 1 else v for name, v in a.items()}
                for a in arrays
            )
        for first in range(0, n_fits, lanes):
            check_interrupt()
            which: Any = slice(first, first + lanes)
            if first + lanes > n_fits:
                which = np.minimum(np.arange(first, first + lanes), n_fits - 1)
            block = tuple(take_fits(a, which) for a in arrays)
            with FirstCall((function, static, lanes, shapes)):
                result = program(function, static, settings, block)
            parts.append(jax.tree.map(np.asarray, result))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:n_fits], *parts)


def _over_fits(
    function: Callable[..., Any], static: Hashable, settings: Any, arrays: tuple[Arrays, ...]
) -> Any:
    axes = jax.tree.map(lambda values: None if len(values) == 1 else 0, arrays)
    squeezed = jax.tree.map(lambda values: values[0] if len(values) == 1 else values, arrays)
    one = partial(function, static, settings)
    if count_fits(*arrays) == 1:
        return jax.tree.map(lambda result: result[None], one(*squeezed))
    return jax.vmap(one, in_axes=axes)(*squeezed)


# The one program through which every kernel runs.
compiled = jax.jit(_over_fits, static_argnums=(0, 1))
quickly_compiled = Tuned(_over_fits, 2)


def _lanes(arrays: tuple[Arrays, ...], kernel: Kernel | type[Kernel]) -> int:
    """How many fits to run at once: on a CPU, about as many as stay in the cache."""
    fewest = 2 if kernel.shares_products else 1
    largest = max(v.size // len(v) for a in arrays for v in a.values() if len(v) >= fewest)
    room = 2**17 if jax.default_backend() == "cpu" else 2**23
    lanes = min(2 ** (max(room // max(largest, 1), 1).bit_length() - 1), room >> 10)
    # With very many small fits, the cost of each call counts for more than the cache.
    return min(
        4 * lanes if count_fits(*arrays) >= max(8 * lanes, 512) else lanes, kernel.most_at_once
    )
