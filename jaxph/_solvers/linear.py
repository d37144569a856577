"""Small positive-definite systems, solved in a way that is safe under `vmap`."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

# Batched LAPACK calls can deadlock on the CPU, so only large systems reach it, one at a time.
_LARGEST_BY_ELIMINATION = 64


def solve_definite(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """The solution, and whether `matrix` was positive definite, without which it is void."""
    size = len(vector)
    if size == 0:
        return vector, jnp.array(True)
    if size > _LARGEST_BY_ELIMINATION:
        solution = _by_cholesky(matrix, vector)
        return solution, jnp.isfinite(solution).all()

    def eliminate(j: Array, system: Array) -> Array:
        row = lax.dynamic_index_in_dim(system, j, 0, allow_negative_indices=False)
        column = lax.dynamic_index_in_dim(system, j, 1, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, j, 1, allow_negative_indices=False)
        row = row / jnp.where(pivot > 0, pivot, jnp.nan)
        return jnp.where(jnp.arange(size)[:, None] == j, row, system - column * row)

    solution = lax.fori_loop(0, size, eliminate, jnp.column_stack([matrix, vector]))[:, -1]
    return solution, jnp.isfinite(solution).all()


@sequential_vmap
def _by_cholesky(matrix: Array, vector: Array) -> Array:
    return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), vector)
