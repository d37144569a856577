"""What a solver needs from a model: a log-likelihood, and its first two derivatives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxph._limits import count_cores
from jaxph._solvers.settings import on_cpu
from jaxph._solvers.shapes import CHUNK, Tensor, chunk_size

# A record of arrays whose last axis is the row. One of them is `weight`.
Data = TypeVar("Data")
# A record of the rest of a fit's data.
Shared = TypeVar("Shared")
# Sums a function of a chunk of rows over all the chunks.
Sweep = Callable[..., Any]

# Each tangent takes as much memory as the function itself, which for a network is much.
_TANGENTS_AT_ONCE = 64
# A loop of its own for each core takes longer to compile, which only this many rows repay.
_ROWS_PER_CORE, _MOST_LOOPS = 2**19, 16
_MOST_TOTALS_COPIED = 2**20


class Eliminated(NamedTuple):
    """Parameters whose best values, given the others, are known in closed form."""

    values: Array  # (m,)
    variance: Array  # (m,), with the other parameters held fixed
    loading: Array  # (m, k), the derivative of the values by the other parameters


class Quadratic(NamedTuple):
    """The weighted log-likelihood to second order about a point."""

    value: Array
    gradient: Array  # (k,)
    information: Array  # (k, k), minus the Hessian
    magnitude: Array  # the size of the terms summed in `value`, which sets its rounding error
    scale: Array  # (k,), the diagonal of `information` before any cancellation
    eliminated: Eliminated

    @classmethod
    def dense(cls, value: Array, gradient: Array, information: Array, magnitude: Array) -> Any:
        """The quadratic of a kernel that eliminates nothing."""
        nothing = Eliminated(jnp.zeros(0), jnp.zeros(0), jnp.zeros((0, len(gradient))))
        scale = jnp.abs(jnp.diagonal(information))
        return cls(value, gradient, information, magnitude, scale, nothing)


@dataclass(frozen=True)
class Kernel(ABC, Generic[Data, Shared]):
    """A log-likelihood for one fit. Equal kernels share compiled programs, so hold no data."""

    # False spares Adam the tracing of `quadratic`, where that never eliminates a parameter.
    may_eliminate: ClassVar[bool] = True
    # Whether few rows run as fast when it is compiled quickly, since matrix products do its work.
    needs_no_tuning: ClassVar[bool] = False
    # Whether arrays that the fits share stay shared inside, so that more fits suit the cache.
    shares_products: ClassVar[bool] = False
    # Fits that run together all wait for the slowest, which costs most where each is heavy.
    most_at_once: ClassVar[int] = 2**20
    # Whether a CPU should take a batch's fits in turn, as it must to compile a short loop whole.
    one_by_one: ClassVar[bool] = False
    # The rows in one step of a pass over large data.
    chunk: ClassVar[int] = CHUNK

    @abstractmethod
    def loglik(self, params: Array, rows: Data, shared: Shared) -> Array:
        """One unweighted value for each row. `params` are the eliminated ones, then the rest."""

    def prepare(self, shared: Shared, sweep: Sweep, tilt: Tensor | None = None) -> Shared:
        """`shared` with any sums over the rows that `quadratic` needs and no step changes.

        `tilt` adds its product with the eliminated parameters to the log-likelihood.
        """
        return shared

    def quadratic(self, theta: Array, shared: Shared, sweep: Sweep) -> Quadratic:
        """Derivatives by plain autodiff. Kernels with structure override this."""

        def chunk(rows: Any) -> tuple[Array, ...]:
            def total(params: Array) -> tuple[Array, Array]:
                terms = weighted(self.loglik(params, rows, shared), rows.weight)
                return terms.sum(), jnp.abs(terms).sum()

            def slope(params: Array) -> tuple[Array, tuple[Array, ...]]:
                (value, magnitude), gradient = jax.value_and_grad(total, has_aux=True)(params)
                return gradient, (value, gradient, magnitude)

            hessian, (value, gradient, magnitude) = by_each_parameter(slope, theta)
            return value, gradient, -hessian, magnitude

        return Quadratic.dense(*sweep(chunk))


class LinearRows(NamedTuple):
    weight: Tensor
    designs: tuple[Any, ...]  # (column, row), or codes, for each linear predictor
    data: tuple[Tensor, ...]


@dataclass(frozen=True)
class LinearKernel(Kernel[LinearRows, None]):
    """A log-likelihood that sees its parameters through a few linear predictors.

    `function(*predictors, *data)` gives one value a row. The last `n_scalars` predictors are
    single parameters. Only the predictors are differentiated; matrix products do the rest.
    """

    may_eliminate = False

    function: Callable[..., Array]
    n_scalars: int = 0
    # Whether to multiply the columns in pairs first, which pays where many fits share them.
    in_pairs: bool = False

    def _matrices(self, rows: LinearRows) -> list[Array]:
        ones = [jnp.ones((1, len(rows.weight)))] * self.n_scalars
        return [*map(jnp.asarray, rows.designs), *ones]

    def _predictors(self, theta: Array, matrices: list[Array]) -> list[Array]:
        predictors, first = [], 0
        for matrix in matrices:
            predictors.append(theta[first : first + len(matrix)] @ matrix)
            first += len(matrix)
        return predictors

    def _cross(self, left: Array, weight: Array, right: Array) -> Array:
        return (left[:, None] * right) @ weight if self.in_pairs else (left * weight) @ right.T

    def loglik(self, params: Array, rows: LinearRows, shared: None) -> Array:
        return self.function(*self._predictors(params, self._matrices(rows)), *rows.data)

    def derivatives(
        self, predictors: list[Array], rows: LinearRows
    ) -> tuple[Array, list[Array], list[list[Array]]]:
        """Each row's value, its slope by each predictor, and the lower triangle of its Hessian."""

        def along(i: int, function: Callable[..., Any]) -> Callable[..., Any]:
            # Rows are independent, so one tangent of ones differentiates them all.
            def both(*at: Array) -> Any:
                def moved(predictor: Array) -> Any:
                    return function(*at[:i], predictor, *at[i + 1 :])

                return jax.jvp(moved, (at[i],), (jnp.ones_like(rows.weight),))

            return both

        slopes, curves = [], []
        for i in range(len(predictors)):
            first = along(i, lambda *at: self.function(*at, *rows.data))
            found = [along(j, first)(*predictors) for j in range(i + 1)]
            terms, slope = found[-1][0]
            slopes.append(slope)
            curves.append([curve for _, (_, curve) in found])
        return terms, slopes, curves

    def quadratic(self, theta: Array, shared: None, sweep: Sweep) -> Quadratic:
        def chunk(rows: LinearRows) -> tuple[Array, ...]:
            matrices, weight = self._matrices(rows), rows.weight
            terms, slopes, curves = self.derivatives(self._predictors(theta, matrices), rows)
            blocks: list[list[Any]] = [[None] * len(matrices) for _ in matrices]
            for i, own in enumerate(curves):
                for j, curve in enumerate(own):
                    blocks[i][j] = self._cross(matrices[i], weighted(-curve, weight), matrices[j])
                    if j < i:
                        blocks[j][i] = blocks[i][j].T
            slopes = [x @ weighted(s, weight) for x, s in zip(matrices, slopes, strict=True)]
            terms = weighted(terms, weight)
            return terms.sum(), jnp.concatenate(slopes), jnp.block(blocks), jnp.abs(terms).sum()

        return Quadratic.dense(*sweep(chunk))


def by_each_parameter(function: Callable[[Array], tuple[Array, Any]], theta: Array) -> Any:
    """The derivatives (parameter, ...) of the first result of `function`, and its second result."""
    if len(theta) <= _TANGENTS_AT_ONCE:
        slopes, extra = jax.jacfwd(function, has_aux=True)(theta)
        return jnp.moveaxis(slopes, -1, 0), extra
    _, linear, extra = jax.linearize(function, theta, has_aux=True)
    return lax.map(linear, jnp.eye(len(theta)), batch_size=_TANGENTS_AT_ONCE), extra


def weighted(values: Tensor, weight: Tensor) -> Array:
    """`values` times `weight`; a row of weight 0 gives 0 even where its value overflows."""
    return jnp.where(weight == 0, 0.0, values * weight)


def add_at(totals: Array, places: Tensor, values: Tensor) -> Array:
    """`totals` with `values` added along the first axis. `places` must be in range."""
    return totals.at[places].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def take_at(values: Array, places: Tensor) -> Array:
    """`values` along the last axis. `places` must be in range."""
    return values.at[..., places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def sweep_over(
    rows: Any, n_rows: Array | int, stride: Array | int = 1, most_rows: int = CHUNK
) -> Sweep:
    """The sweep over the first `n_rows`, or over every `stride`-th chunk of them.

    With `into`, the function adds its chunk to a running total that starts as these zeros, which
    saves making a large total for every chunk.
    """
    size = max(chunk_size(len(rows.weight)), math.gcd(len(rows.weight), most_rows))
    # XLA shares the operations on a long chunk among the cores, but not those on a short one.
    n_loops = min(count_cores(), len(rows.weight) // _ROWS_PER_CORE, _MOST_LOOPS)
    n_loops = max(n_loops, 1) if on_cpu() and size == CHUNK else 1

    def chunk(i: Any) -> Any:
        first = i * stride * size
        part = partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=size, axis=-1)
        return jax.tree.map(partial(part, allow_negative_indices=False), rows)

    def sweep(function: Callable[..., Any], into: Any = None) -> Any:
        if len(rows.weight) <= 4 * CHUNK:
            return function(rows) if into is None else function(rows, into)
        traced = jax.jit(function)
        if into is None:
            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: traced(chunk(0))))
            return sweep(lambda part, total: jax.tree.map(jnp.add, total, traced(part)), zeros)
        count = (n_rows - 1) // (stride * size) + 1
        # Large totals cost more to copy than a second core gains.
        loops = n_loops if sum(v.size for v in jax.tree.leaves(into)) < _MOST_TOTALS_COPIED else 1
        totals = [
            lax.fori_loop(first, last, lambda i, total: traced(chunk(i), total), into)
            for first, last in pairwise(count * i // loops for i in range(loops + 1))
        ]
        return jax.tree.map(lambda *each: sum(each[1:], each[0]), *totals)

    return sweep
