"""The delta method for a user's function of the terms, and a term as a percent change."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxph._columns.notes import warn
from jaxph._errors import DataError, find_term, listing
from jaxph._inference.abilities import HasBaseline, Predicts, WrapsCode
from jaxph._inference.fitted import Fitted, vanishes
from jaxph._inference.scales import critical_value, two_sided_p
from jaxph._report.document import Document
from jaxph._results.front import Displayed
from jaxph._solvers.settings import own_settings


@dataclass(frozen=True, repr=False)
class Derived(Displayed):
    """What `Fit.delta` gives.

    `estimate`, `std_error`, `lower` and `upper` are floats, arrays or Series, as the function's
    result was shaped. `cov` is the covariance of all its numbers.

    Example:
        >>> round(fit.delta(lambda p: 10 * p["age"]).std_error, 3)
        0.032
    """

    estimate: Any
    std_error: Any
    lower: Any
    upper: Any
    cov: pd.DataFrame
    _summary: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """The results as a frame.

        Returns:
            A row for each number: `estimate, std_error, lower, upper, p_value`.

        Example:
            >>> fit.delta(lambda p: {"decade": 10 * p["age"]}).summary().estimate.round(3).to_dict()
            {'decade': 0.567}
        """
        return self._summary.copy()

    def _document(self) -> Document:
        return Document("Delta method", tables={"": self._summary.reset_index()})


def as_argument(fitted: Fitted, terms: dict[str, Any]) -> Any:
    """The terms' values as a user's function receives them."""
    return fitted.form.as_argument(terms) if isinstance(fitted.form, WrapsCode) else terms


class Flattened:
    """A user's function, as a map from the values of the terms shown to one vector."""

    def __init__(self, fitted: Fitted, fn: Callable[[Any], Any]) -> None:
        if not callable(fn):
            raise DataError("Give a function of the parameters, such as lambda p: p['age'] * 10.")
        self._fitted, self._fn = fitted, fn
        self.labels = pd.Index([])
        self.shape: tuple[int, ...] | None = None

    def __call__(self, values: Any) -> Array:
        result = self._result(dict(zip(self._fitted.index, values, strict=True)))
        if not isinstance(result, Mapping):
            array = jnp.asarray(result, dtype=float)
            self.shape, self.labels = array.shape, pd.RangeIndex(array.size, name="term")
            return array.ravel()
        if not result:
            raise DataError("The function returned an empty dict.")
        parts = {name: jnp.asarray(value, dtype=float) for name, value in result.items()}
        names = [f"{n}[{i}]" if v.ndim else n for n, v in parts.items() for i in range(v.size)]
        self.labels = pd.Index(names, name="term")
        return jnp.concatenate([part.ravel() for part in parts.values()])

    def shaped(self, vector: np.ndarray) -> Any:
        """`vector` in the shape of the function's result."""
        if self.shape is None:
            return pd.Series(vector, self.labels)
        return vector.reshape(self.shape) if self.shape else float(vector[0])

    def _result(self, terms: dict[str, Any]) -> Any:
        argument = as_argument(self._fitted, terms)
        try:
            return self._fn(argument)
        except KeyError as error:
            # The function gets a plain dict, which JAX can map over, so a spelling is added to it.
            term = find_term(name := error.args[0] if error.args else "", self._fitted.index)
            if argument is not terms or name in terms:
                raise DataError(f"The function looked up {error} where there is none.") from error
            return self._result({**terms, name: terms[term]})
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise DataError("Write the function with jax.numpy, not NumPy or math.") from error


@np.errstate(all="ignore")
def delta_method(fitted: Fitted, fn: Callable[[Any], Any], level: float) -> Derived:
    """`fn` at the estimates. A result that leans on a term with no standard error has none."""
    function, params, df = Flattened(fitted, fn), fitted.params, fitted.estimates.student_df
    reach = critical_value(level, df)

    def at(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with own_settings():
            by_term, found = jax.jacrev(lambda v: (function(v),) * 2, has_aux=True)(list(values))
        return np.asarray(found), np.stack([np.asarray(part) for part in by_term], axis=1)

    value, slopes = at(params)
    if (endless := ~np.isfinite(params)).any():
        # At an infinite or aliased term, slopes do not show which results lean on it.
        slopes = at(np.where(endless, 0.5, params))[1]
    if not isinstance(fitted.form, HasBaseline):  # A shift is no constant, though it has no error.
        slopes[:, fitted.estimates.roles.fixed[0, fitted.shown]] = 0
    used = (slopes != 0).any(axis=0)
    slopes, inner = slopes[:, used], fitted.covariance(fitted.shown[used])
    cov = slopes @ np.nan_to_num(inner) @ slopes.T
    usual = slopes @ np.nan_to_num(fitted.covariance(fitted.shown[used], True)) @ slopes.T
    void = (slopes[:, np.isnan(inner.diagonal())] != 0).any(axis=1) | ~np.isfinite(value)
    void |= vanishes(*(np.abs(matrix.diagonal()) ** 0.5 for matrix in (cov, usual)))
    cov[void], cov[:, void] = np.nan, np.nan
    error = np.sqrt(np.maximum(cov.diagonal(), 0))
    columns = {"estimate": value, "std_error": error}
    columns |= {"lower": value - reach * error, "upper": value + reach * error}
    summary = pd.DataFrame({**columns, "p_value": two_sided_p(value / error, df)}, function.labels)
    shaped = {name: function.shaped(column) for name, column in columns.items()}
    return Derived(**shaped, cov=pd.DataFrame(cov, summary.index, summary.index), _summary=summary)


def percent_change(fitted: Fitted, term: str, level: float) -> pd.DataFrame:
    """100 (exp(b) - 1) for a term that enters the model once, on its own."""
    check_one_change(fitted, position := fitted.position(term))
    summary = fitted.summary(level).loc[[fitted.form.terms.names[position]]]
    if (np.abs(fitted.estimates.aliases[0, position]) > 1e-6).any():
        warn(f"The result is NaN: the fitted rows cannot tell {term!r} from an aliased term.")
        summary = summary * np.nan
    return pd.DataFrame(as_percent(summary))


def check_one_change(fitted: Fitted, position: int) -> None:
    terms, term = fitted.form.terms, fitted.form.terms.names[position]
    if not terms.is_ratio[position] or terms.ratio_name in ("odds ratio", "L ratio"):
        raise DataError(f"exp({term}) is not a ratio of rates, so it gives no percent change.")
    if others := fitted.able(Predicts, "Percent changes").terms_sharing_columns(position):
        raise DataError(
            f"{term!r} also acts through {listing(others)}, so its change is not one number. "
            "Give the rows at which to find it: annual_change(time, new)."
        )


@np.errstate(all="ignore")
def as_percent(summary: Any) -> dict[str, Any]:
    """The columns of a summary of log ratios, as those of percent changes."""
    estimate, lower, upper = (100 * np.expm1(summary[n]) for n in ("estimate", "lower", "upper"))
    columns = {"estimate": estimate, "std_error": 100 * summary["ratio"] * summary["std_error"]}
    return columns | {"lower": lower, "upper": upper, "p_value": summary["p_value"]}
