"""A batch of maximisation problems, and the running of a compiled function over it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from itertools import compress
from typing import Any, Generic, NamedTuple

import jax
import numpy as np

from jaxph._records import arrays_in, count_fits
from jaxph._solvers.blocks import check_interrupt
from jaxph._solvers.compiling import FirstCall, Tuned
from jaxph._solvers.kernel import Data, Kernel, Shared
from jaxph._solvers.settings import on_cpu, own_settings
from jaxph._solvers.shapes import pad_rows, padded_size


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
class Problem(Generic[Data, Shared]):
    """A batch of fits of one kernel. Parameters that are not `free` stay at their `start`."""

    kernel: Kernel[Data, Shared]
    rows: Data
    shared: Shared
    start: np.ndarray  # (fit, k)
    free: np.ndarray  # (fit, k)
    # Whether `start` is rough, so that large data are worth a first fit to a subsample.
    cold: bool = True

    @property
    def n_fits(self) -> int:
        return count_fits((self.rows, self.shared, self.start, self.free))

    @property
    def n_rows(self) -> int:
        """The number of rows before the solver's own padding."""
        return int(self.rows.weight.shape[-1])  # type: ignore[attr-defined]

    def padded_rows(self) -> Data:
        """The rows at a size that programs are compiled for."""
        longest = max(values.shape[-1] for values in arrays_in(self.rows))
        return pad_rows(self.rows, max(longest, padded_size(self.n_rows, tight=self.n_fits > 1)))


def map_fits(
    function: Callable[..., Any],
    static: Hashable,
    arrays: tuple[Any, ...],
    settings: Any = (),
    *,
    brief: bool = False,
) -> Any:
    """`function(static, settings, *arrays)` for each fit, compiled, as stacked NumPy arrays.

    Fits go through `vmap` a fixed number at a time, so one program serves any number of them.
    `arrays` are records or single arrays. `brief` work is compiled quickly rather than well.
    """
    n_fits = count_fits(arrays)
    lanes = 1 if n_fits == 1 else _lanes(arrays, static if isinstance(static, Kernel) else Kernel)
    shapes = tuple((v.shape[1:], len(v) > 1) for v in arrays_in(arrays))
    program = quickly_compiled if brief else compiled
    parts = []
    with own_settings():
        # Flat lists spare each call a walk through the records.
        given, layout = jax.tree.flatten(arrays)
        shared = [len(values) == 1 for values in given]
        if n_fits > lanes:
            placed = iter(jax.device_put(list(compress(given, shared))))
            given = [next(placed) if len(values) == 1 else values for values in given]
        for first in range(0, n_fits, lanes):
            check_interrupt()
            which: Any = slice(first, first + lanes)
            if first + lanes > n_fits:
                which = np.minimum(np.arange(first, first + lanes), n_fits - 1)
            block = [v if whole else v[which] for v, whole in zip(given, shared, strict=True)]
            with FirstCall((function, static, lanes, shapes)):
                result = program(function, static, settings, jax.tree.unflatten(layout, block))
            found, result_layout = jax.tree.flatten(result)
            parts.append(list(map(np.asarray, found)))
    joined = [np.concatenate(part)[:n_fits] for part in zip(*parts, strict=True)]
    return jax.tree.unflatten(result_layout, joined)


def _over_fits(
    function: Callable[..., Any], static: Hashable, settings: Any, arrays: tuple[Any, ...]
) -> Any:
    axes = jax.tree.map(lambda values: None if len(values) == 1 else 0, arrays)
    squeezed = jax.tree.map(lambda values: values[0] if len(values) == 1 else values, arrays)
    one = partial(function, static, settings)
    if count_fits(arrays) == 1:
        return jax.tree.map(lambda result: result[None], one(*squeezed))
    if isinstance(static, Kernel) and static.one_by_one and on_cpu():

        def fit(i: Any) -> Any:
            return one(*jax.tree.map(lambda v: v[0 if len(v) == 1 else i], arrays))

        return jax.lax.map(fit, np.arange(count_fits(arrays)))
    return jax.vmap(one, in_axes=axes)(*squeezed)


# The one program through which every kernel runs.
compiled = jax.jit(_over_fits, static_argnums=(0, 1))
quickly_compiled = Tuned(_over_fits, 2)


def _lanes(arrays: tuple[Any, ...], kernel: Kernel | type[Kernel]) -> int:
    """How many fits to run at once.

    A CPU takes about as many as stay in its cache, however few are asked for, so that one program
    serves all. A card takes far more, but never twice as many as are asked for.
    """
    n_fits = count_fits(arrays)
    fewest = 2 if kernel.shares_products else 1
    largest = max(v.size // len(v) for v in arrays_in(arrays) if len(v) >= fewest)
    room = 2**17 if on_cpu() else 2**23
    lanes = min(2 ** (max(room // max(largest, 1), 1).bit_length() - 1), room >> 10)
    if not on_cpu():
        return min(lanes, 1 << (n_fits - 1).bit_length(), kernel.most_at_once)
    # With very many small fits, the cost of each call counts for more than the cache.
    very_many = n_fits >= max(8 * lanes, 512)
    return min(4 * lanes if very_many else lanes, kernel.most_at_once)
