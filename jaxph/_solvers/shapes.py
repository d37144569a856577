"""Padding to a few shapes, so that compiled programs are reused.

Arrays in the engine have the fit as their first axis, of length 1 where all fits share them,
and the row as their last.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

Arrays = dict[str, Any]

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


def pad_rows(rows: Mapping[str, Any], size: int) -> Arrays:
    """`rows` made `size` long. The new rows repeat the first, with a weight of 0."""
    padded = dict(rows)
    for name, values in rows.items():
        count = values.shape[-1]
        if count < size:
            padded[name] = aligned_zeros((*values.shape[:-1], size), values.dtype)
            padded[name][..., :count] = values
            if name != "weight":
                padded[name][..., count : count + 4 * CHUNK] = values[..., :1]
    return padded


def count_fits(*collections: Mapping[str, Any]) -> int:
    """How many fits the arrays describe."""
    return max((len(values) for arrays in collections for values in arrays.values()), default=1)


def take_fits(arrays: Mapping[str, Any], which: Any) -> Arrays:
    """The arrays of the fits `which`, an index array or a slice. Shared arrays stay shared."""
    return {name: v if len(v) == 1 else v[which] for name, v in arrays.items()}
