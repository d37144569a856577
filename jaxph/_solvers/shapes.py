"""Padding to a few shapes, so that compiled programs are reused."""

import math
from typing import Any

import numpy as np
from jax import Array

from jaxph._records import Record, map_arrays
from jaxph._solvers.settings import on_cpu

# An array that is made in NumPy, and read in a compiled program.
Tensor = np.ndarray | Array

# Rows in one step of a pass over large data: with their derivatives they stay in the cache.
CHUNK = 2048
# A card waits for the host after each step, so it takes fewer and longer ones.
_CHUNK_ON_A_CARD = 16 * CHUNK
# Rows of codes are narrow, and take many small operations, each of which has its overhead.
CODED_CHUNK = 16 * CHUNK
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


def chunk_size(n_padded: int) -> int:
    """The rows in one step of a pass over large data, on this thread's device."""
    return CHUNK if on_cpu() else max(math.gcd(n_padded, _CHUNK_ON_A_CARD), CHUNK)


def draws_at_once(size: int, n_replicates: int) -> int:
    """How many replicates of `size` random numbers to draw in one call."""
    if on_cpu():
        return int(np.clip(2**17 // size, 1, 64))
    return 1 << (min(max(2**23 // size, 1), 2 * n_replicates - 1).bit_length() - 1)


def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """Zeros that JAX can use in place on the CPU. Pages that stay untouched cost nothing."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, dtype=np.uint8)
    skip = -memory.ctypes.data % _ALIGNMENT
    return memory[skip : skip + size].view(dtype).reshape(shape)


def pad_rows(rows: Record, size: int) -> Record:
    """`rows` made `size` long. The new rows repeat the first, with a `weight` of 0."""
    reach = 4 * CHUNK if on_cpu() else _CHUNK_ON_A_CARD  # No pass reads further.

    def padded(values: np.ndarray, fill: bool = True) -> np.ndarray:
        if (count := values.shape[-1]) >= size:
            return values
        longer = aligned_zeros((*values.shape[:-1], size), values.dtype)
        longer[..., :count] = values
        longer[..., count : count + reach * fill] = values[..., :1]
        return longer

    record: Any = rows
    others = map_arrays(padded, record._replace(weight=None))
    return others._replace(weight=padded(record.weight, fill=False))
