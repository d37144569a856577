"""An age group's rate where exposure falls with survival: (S(a) - S(b)) / the integral of S."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._solvers.shapes import Tensor

# Gauss-Legendre in the root of the time since a. Nodes crowd there, where a law may be singular
# and where, under a high hazard, all the exposure lies.
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_SHARES = np.concatenate([[0.0], ((_ROOTS + 1) / 2) ** 2, [1.0]])
_WIDTHS = _WEIGHTS * (_ROOTS + 1) / 2


def ages_within(start: Tensor, end: Tensor) -> Array:
    """Each group's start, its nodes and its end, along a new last axis."""
    return jnp.multiply(start[..., None], 1 - _SHARES) + end[..., None] * _SHARES


def rate_times_width(totals: Array) -> Array:
    """From the cumulative hazard at `ages_within`. Under a constant hazard it is the increment."""
    since = totals[..., 1:] - totals[..., :1]
    return -jnp.expm1(-since[..., -1]) / (jnp.exp(-since[..., :-1]) * _WIDTHS).sum(axis=-1)
