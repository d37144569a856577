"""Pure JAX log-likelihoods, one value for each row, to `jit`, `grad` and `vmap` as you like.

An argument with a value for each row has the shape (rows,), or is one number for all. Further
axes broadcast as in NumPy, but a column (rows, 1) beside (rows,) is refused. Counts, events and
codes may have any numeric type. The functions compute in the precision of their arguments: call
them inside `with jax.enable_x64(True)` for float64.
"""

from jaxph.likelihoods.counts import (
    binomial,
    negative_binomial,
    normal,
    poisson,
    zero_inflated_poisson,
)
from jaxph.likelihoods.frailty import shared_frailty
from jaxph.likelihoods.laws import parametric
from jaxph.likelihoods.partial import cox
from jaxph.likelihoods.piecewise import competing_risks, piecewise_exponential

__all__ = [
    "binomial",
    "competing_risks",
    "cox",
    "negative_binomial",
    "normal",
    "parametric",
    "piecewise_exponential",
    "poisson",
    "shared_frailty",
    "zero_inflated_poisson",
]
