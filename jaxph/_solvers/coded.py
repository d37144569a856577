"""The kernel of linear predictors whose factors stay as codes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._coded.cells import Codes, Cross, Layout
from jaxph._coded.matrix import CodedMatrix, Matrix
from jaxph._records import as_batch, one_fit
from jaxph._solvers.kernel import Kernel, LinearKernel, LinearRows, Quadratic, Sweep, weighted
from jaxph._solvers.problem import Problem
from jaxph._solvers.shapes import CODED_CHUNK, Tensor

_ONES = Layout(1)


@dataclass(frozen=True)
class CodedKernel(Kernel[LinearRows, Tensor]):
    """`linear`, for designs that are `Codes`. The fits share the map from theta to cells."""

    may_eliminate = False
    chunk = CODED_CHUNK

    linear: LinearKernel
    layouts: tuple[Layout, ...]

    def _sides(self, rows: LinearRows) -> list[tuple[Layout, Codes]]:
        scalars = [(_ONES, Codes(jnp.ones((1, len(rows.weight)))))] * self.linear.n_scalars
        return [*zip(self.layouts, rows.designs, strict=True), *scalars]

    def _predictors(self, by_cell: Array, rows: LinearRows) -> list[Array]:
        sides = self._sides(rows)
        each = jnp.split(by_cell, np.cumsum([layout.width for layout, _ in sides])[:-1])
        return [layout.combine(own, x) for own, (layout, x) in zip(each, sides, strict=True)]

    def _by_cell(self, theta: Array, mapping: Tensor) -> Array:
        # A scalar may be held at an infinite limit, which must not reach the cells.
        count = len(theta) - self.linear.n_scalars
        return jnp.concatenate([mapping[:, :count] @ theta[:count], theta[count:]])

    def loglik(self, params: Array, rows: LinearRows, shared: Tensor) -> Array:
        predictors = self._predictors(self._by_cell(params, shared), rows)
        return self.linear.function(*predictors, *rows.data)

    def slopes(self, _: object, rows: LinearRows, shared: Tensor, theta: Array) -> Array:
        """Each row's derivative (predictor, row) by each predictor. This is for `map_fits`."""
        predictors = self._predictors(self._by_cell(theta, shared), rows)
        return jnp.stack(self.linear.derivatives(predictors, rows)[1])

    def quadratic(self, theta: Array, shared: Tensor, sweep: Sweep) -> Quadratic:
        layouts = [*self.layouts, *[_ONES] * self.linear.n_scalars]
        firsts = [Cross(layout, _ONES) for layout in layouts]
        pairs = [(i, j) for i in range(len(layouts)) for j in range(i + 1)]
        seconds = [Cross(layouts[i], None if i == j else layouts[j]) for i, j in pairs]
        by_cell = self._by_cell(theta, shared)

        def add(rows: LinearRows, totals: Any) -> Any:
            sizes, sums, products = totals
            xs, weight = [x for _, x in self._sides(rows)], rows.weight
            terms, slopes, curves = self.linear.derivatives(self._predictors(by_cell, rows), rows)
            terms, ones = weighted(terms, weight), Codes(jnp.ones((1, len(weight))))
            sums = [
                cross.add(total, weighted(slope, weight)[None], x, ones)
                for cross, total, slope, x in zip(firsts, sums, slopes, xs, strict=True)
            ]
            products = [
                cross.add(total, weighted(-curves[i][j], weight)[None], xs[i], xs[j])
                for cross, total, (i, j) in zip(seconds, products, pairs, strict=True)
            ]
            return sizes + jnp.stack([terms.sum(), jnp.abs(terms).sum()]), sums, products

        zeros = [[cross.zeros(jnp) for cross in crosses] for crosses in (firsts, seconds)]
        (value, magnitude), sums, products = sweep(add, (jnp.zeros(2), *zeros))
        gradient = [c.products(total, jnp).ravel() for c, total in zip(firsts, sums, strict=True)]
        blocks: list[list[Any]] = [[None] * len(layouts) for _ in layouts]
        for cross, total, (i, j) in zip(seconds, products, pairs, strict=True):
            blocks[i][j] = cross.products(total, jnp)[0]
            blocks[j][i] = blocks[i][j].T
        scalars = jnp.eye(len(theta))[len(theta) - self.linear.n_scalars :]
        mapping, squares = jnp.vstack([shared, scalars]), jnp.block(blocks)
        information = mapping.T @ squares @ mapping
        found = Quadratic.dense(value, jnp.concatenate(gradient) @ mapping, information, magnitude)
        return found._replace(scale=jnp.abs(squares.diagonal()) @ mapping**2)


def coded_problem(
    linear: LinearKernel,
    weight: np.ndarray,
    designs: Sequence[Matrix],
    data: tuple[np.ndarray, ...],
    start: np.ndarray,
    free: np.ndarray,
) -> Problem[LinearRows, Tensor]:
    """The problem for whitened `designs` that all the fits share, some of which are coded."""
    from scipy.linalg import block_diag

    coded = [CodedMatrix.of(x, weight.shape[1]) for x in designs]
    mapping = block_diag(*(x.mapping.T for x in coded), np.zeros((0, linear.n_scalars)))
    rows = LinearRows(weight, as_batch(tuple(x.cells.codes for x in coded)), data)
    kernel = CodedKernel(linear, tuple(x.cells.layout for x in coded))
    return Problem(kernel, rows, mapping[None], start, free)


def with_linear(problem: Problem, linear: LinearKernel) -> Problem:
    """A problem of linear predictors, coded or not, under a kernel that lacks its last scalar."""
    free = problem.free[:, :-1]
    if not isinstance(problem.kernel, CodedKernel):
        return replace(problem, kernel=linear, free=free)
    kernel = replace(problem.kernel, linear=linear)
    return replace(problem, kernel=kernel, shared=problem.shared[..., :-1], free=free)


def only_predictor(problem: Problem, coefficients: np.ndarray) -> np.ndarray:
    """The values (fit, row) of a problem's one linear predictor, coded or not."""
    (x,) = problem.rows.designs
    if not isinstance(problem.kernel, CodedKernel):
        return (coefficients[:, None] @ x[..., : problem.n_rows])[:, 0]
    by_cell = coefficients @ problem.shared[0, :, : coefficients.shape[1]].T
    return problem.kernel.layouts[0].combine(by_cell, one_fit(x))
