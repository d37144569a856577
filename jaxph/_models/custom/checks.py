"""Mistakes in a user's log-likelihood that would otherwise give wrong numbers in silence."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax.experimental import checkify

from jaxph._errors import DataError
from jaxph._models.custom.form import CustomKernel
from jaxph._solvers.settings import own_settings
from jaxph._solvers.shapes import Arrays

_SPREAD_ROWS = 31


def check_on_rows(kernel: CustomKernel, start: np.ndarray, rows: Arrays) -> None:
    """Try the function on a few rows, among them those with each column's extremes."""
    spread = np.linspace(0, len(rows["weight"]) - 1, _SPREAD_ROWS).astype(int)
    extremes = [find(values) for values in rows.values() for find in (np.argmin, np.argmax)]
    chosen = np.concatenate([extremes, spread])
    # Starting values of 0 would hide whatever they multiply.
    params = start + 1e-3 * np.where(start == 0, 1.0, start)

    def values_at(which: np.ndarray) -> np.ndarray:
        with own_settings():
            error, values = _checked(kernel, params, {n: v[which] for n, v in rows.items()})
        if message := error.get():
            raise DataError(
                f"loglik uses an index that is out of range, which JAX would ignore: {message} "
                "Codes start at 0."
            )
        return np.asarray(values)

    kept = np.arange(len(chosen)) % 3 == 1
    found, again = values_at(chosen), values_at(np.where(kept, chosen, chosen[0]))
    if not np.allclose(found[kept], again[kept], rtol=1e-6, atol=1e-9, equal_nan=True):
        raise DataError(
            "A row's log-likelihood must depend on that row alone, since rows are padded, "
            "reweighted and taken in chunks. Compute means, sums and lags as columns first."
        )


@partial(jax.jit, static_argnums=0)
def _checked(kernel: CustomKernel, params: Any, rows: Arrays) -> Any:
    return checkify.checkify(kernel.loglik, errors=checkify.index_checks)(params, rows, {})
