"""Padding to a few shapes, so that compiled programs are reused."""

import math
from typing import Any

import numpy as np
from jax import Array

from jaxph._records import Record, map_arrays

# An array that is made in NumPy, and read in a compiled program.
Tensor = np.ndarray | Array

# Rows in one step of a pass over large data: with their derivatives they stay in the cache.
CHUNK = 2048
_ALIGNMENT = 64


def padded_size(n_rows: int, *, tight: bool = False) -> int:
    """The size that `n_rows` are padded to. `tight` wastes less, in more sizes."""
    if n_rows > 4 * CHUNK:
        step = max(2 ** (n_rows.bit_length() - 2), CHUNK)
    elif tight:
        step = 8 if n_rows < 128 else 2 ** (n_rows.bit_length() - 3)
    else:
        return max(1 << (n_rows - 1).bit_length(), 32)
    return -(-n_rows // step) * step


def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """Zeros that JAX can use in place on the CPU. Pages that stay untouched cost nothing."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, dtype=np.uint8)
    skip = -memory.ctypes.data % _ALIGNMENT
    return memory[skip : skip + size].view(dtype).reshape(shape)


def pad_rows(rows: Record, size: int) -> Record:
    """`rows` made `size` long. The new rows repeat the first, with a `weight` of 0."""

    def padded(values: np.ndarray, fill: bool = True) -> np.ndarray:
        if (count := values.shape[-1]) >= size:
            return values
        longer = aligned_zeros((*values.shape[:-1], size), values.dtype)
        longer[..., :count] = values
        longer[..., count : count + 4 * CHUNK * fill] = values[..., :1]
        return longer

    record: Any = rows
    others = map_arrays(padded, record._replace(weight=None))
    return others._replace(weight=padded(record.weight, fill=False))
