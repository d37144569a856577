"""The delta method for a user's function of the parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxph._errors import DataError, find_term
from jaxph._inference.scales import critical_value, two_sided_p
from jaxph._inference.terms import natural_covariance, term_values, vanishes
from jaxph._report.document import Displayed, Document
from jaxph._solvers.settings import own_settings

if TYPE_CHECKING:
    from jaxph._inference.fit import Fit


@dataclass(frozen=True, repr=False)
class Derived(Displayed):
    """What `Fit.delta` gives: floats, arrays or Series, as the function's result was shaped."""

    estimate: Any
    std_error: Any
    lower: Any
    upper: Any
    cov: pd.DataFrame
    _summary: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """A row for each number: `estimate, std_error, lower, upper, p_value`."""
        return self._summary.copy()

    def _document(self) -> Document:
        return Document("Delta method", tables={"": self._summary.reset_index()})


class Flattened:
    """A user's function, as a map from a dict of terms to one vector."""

    def __init__(self, fit: "Fit", fn: Callable[[Any], Any]) -> None:
        if not callable(fn):
            raise DataError("Give a function of the parameters, such as lambda p: p['age'] * 10.")
        self._fit, self._fn = fit, fn
        self.labels = pd.Index([])
        self.shape: tuple[int, ...] | None = None

    def __call__(self, terms: dict[str, Any]) -> Array:
        argument = self._fit._form.as_argument(terms)
        try:
            result = self._fn(argument)
        except KeyError as error:
            # The function gets a plain dict, which JAX can map over, so a spelling is added to it.
            name = error.args[0] if error.args else ""
            term = find_term(name, self._fit._index)
            if argument is not terms or name in terms:
                raise DataError(f"The function looked up {error} where there is none.") from error
            return self({**terms, name: terms[term]})
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise DataError("Write the function with jax.numpy, not NumPy or math.") from error
        if not isinstance(result, Mapping):
            array = jnp.asarray(result, dtype=float)
            self.shape, self.labels = array.shape, pd.RangeIndex(array.size, name="term")
            return array.ravel()
        parts = {name: jnp.asarray(value, dtype=float) for name, value in result.items()}
        names = [
            f"{name}[{i}]" if part.ndim else name
            for name, part in parts.items()
            for i in range(part.size)
        ]
        self.labels = pd.Index(names, name="term")
        return jnp.concatenate([part.ravel() for part in parts.values()])

    def shaped(self, vector: np.ndarray) -> Any:
        """`vector` in the shape of the function's result."""
        if self.shape is None:
            return pd.Series(vector, self.labels)
        return vector.reshape(self.shape) if self.shape else float(vector[0])


def delta_method(fit: "Fit", fn: Callable[[Any], Any], level: float) -> Derived:
    """`fn` at the estimates. A result that leans on a term with no standard error has none."""
    function, params = Flattened(fit, fn), fit.params
    df = fit._estimates.student_df
    reach = critical_value(level, df)

    def twice(values: list[Array]) -> tuple[Array, Array]:
        result = function(dict(zip(params.index, values, strict=True)))
        return result, result

    def at(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with own_settings():
            by_term, found = jax.jacrev(twice, has_aux=True)(list(values))
        return np.asarray(found), np.stack([np.asarray(part) for part in by_term], axis=1)

    value, slopes = at(params.to_numpy())
    if (endless := ~np.isfinite(params.to_numpy())).any():
        # At an infinite or aliased term, slopes do not show which results lean on it.
        slopes = at(np.where(endless, 0.5, params))[1]
    held = fit._estimates.basis.get("fixed", np.zeros((1, len(fit._form.terms)), dtype=bool))
    if not fit._form.searched:  # A term that was searched for is no constant, and has no error.
        slopes[:, held[0, fit._shown]] = 0
    used = (slopes != 0).any(axis=0)
    slopes = slopes[:, used]
    inner = natural_covariance(fit._form, fit._estimates, fit._terms, fit._shown[used])
    with np.errstate(all="ignore"):
        cov = slopes @ np.nan_to_num(inner) @ slopes.T
        void = (slopes[:, np.isnan(inner.diagonal())] != 0).any(axis=1) | ~np.isfinite(value)
        if (plain := fit._estimates.model_based) is not None:
            terms = term_values(fit._form, plain)
            inner = np.nan_to_num(natural_covariance(fit._form, plain, terms, fit._shown[used]))
            void |= vanishes(*(abs(c.diagonal()) ** 0.5 for c in (cov, slopes @ inner @ slopes.T)))
        cov[void], cov[:, void] = np.nan, np.nan
        error = np.sqrt(np.maximum(cov.diagonal(), 0))
        columns = {
            "estimate": value,
            "std_error": error,
            "lower": value - reach * error,
            "upper": value + reach * error,
        }
        summary = pd.DataFrame(
            {**columns, "p_value": two_sided_p(value / error, df)}, function.labels
        )
    shaped = {name: function.shaped(column) for name, column in columns.items()}
    return Derived(**shaped, cov=pd.DataFrame(cov, summary.index, summary.index), _summary=summary)
