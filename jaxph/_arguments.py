"""Arguments brought to one type and rank, so that JAX has nothing left to promote."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._errors import DataError


def floats(*values: Any) -> list[Array]:
    """`values` in the widest floating-point type among them, and in float32 at least."""
    arrays = [jnp.asarray(value) for value in values]
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.promote_types(jnp.result_type(*arrays, float), jnp.float32)
    return [array.astype(dtype) for array in arrays]


def common_shape(named: Mapping[str, Any]) -> tuple[int, ...]:
    """The shape that the arrays broadcast to."""
    try:
        return np.broadcast_shapes(*map(jnp.shape, named.values()))
    except ValueError:
        raise DataError(f"These shapes do not broadcast: {_shapes(named)}.") from None


def row_shape(named: Mapping[str, Any]) -> tuple[int, ...]:
    """`common_shape`, unless a column (n, 1) would pair each of n rows with all the others."""
    shape, shapes = common_shape(named), [jnp.shape(value) for value in named.values()]
    if shape not in shapes and shape[-1:] in shapes and (shape[-1], 1) in (s[-2:] for s in shapes):
        raise DataError(
            f"These shapes would pair every row with every other: {_shapes(named)}. Drop the "
            "column's last axis with [..., 0], or if you mean all pairs, give the row as [None, :]."
        )
    return shape


def with_rank(array: Array, rank: int) -> Array:
    """`array` with leading axes of length 1. A scalar needs none."""
    return jnp.expand_dims(array, range(rank - array.ndim)) if 0 < array.ndim < rank else array


def rows(**named: Any) -> list[Array]:
    """Arguments that have a value for each row, as floats of one type and rank."""
    arrays = floats(*named.values())
    rank = len(row_shape(dict(zip(named, arrays, strict=True))))
    return [with_rank(array, rank) for array in arrays]


def is_single(value: Any) -> bool:
    """Whether JAX computes with `value` in less than float64."""
    return jnp.result_type(value) != jnp.float64


def _shapes(named: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} {jnp.shape(v)}" for name, v in named.items() if jnp.shape(v))
