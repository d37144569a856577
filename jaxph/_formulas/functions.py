"""The functions that a formula may call. Nothing else can be reached from one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._columns.table import Values
from jaxph._limits import check_limit


@dataclass(frozen=True)
class Categories:
    """What `C(...)` gives: values to be treated as levels."""

    values: Values
    contrasts: Any = None
    levels: Sequence[Any] | None = None


@dataclass(frozen=True)
class Formulaic:
    """One of formulaic's transforms. They are slow to import, so that waits for a call."""

    name: str

    def __call__(self, /, *arguments: Any, **options: Any) -> Any:
        from formulaic import transforms

        return attrgetter(self.name)(transforms)(*arguments, **options)


def as_floats(values: Values) -> Any:
    """Numbers as float64, so that no integer can overflow. Dates stay as they are."""
    if isinstance(values, pd.Categorical):
        text = next((level for level in values.categories if isinstance(level, str)), None)
        if text is not None:
            raise TypeError(f"it computes with text, such as {text!r}")
        return np.asarray(values, dtype=np.float64)
    if isinstance(values, str | list):
        raise TypeError(f"it computes with {values!r}, which is not a number")
    array = np.asanyarray(values)  # Times keep their zone.
    return array if array.dtype.kind in "mM" else array.astype(np.float64, copy=False)


def _numeric(function: np.ufunc | Callable[..., Any], arity: int) -> Callable[..., Any]:
    def call(*arguments: Values) -> Any:
        # One more argument would be NumPy's `out`, and overwrite the user's column.
        if len(arguments) != arity:
            raise TypeError(f"{function.__name__} takes {arity} argument(s)")
        return function(*map(as_floats, arguments))

    return call


def _where(test: Values, *branches: Values) -> Any:
    """NumPy's `where`. A branch that is None has no values, and takes the other's type."""
    if len(branches) != 2:
        raise TypeError("where takes 3 arguments")
    known = [as_floats(branch) for branch in branches if branch is not None]
    blank = known[0] if known and known[0].dtype.kind in "mM" else np.nan
    return np.where(as_floats(test), *(blank if b is None else as_floats(b) for b in branches))


def _in_unit(days: float, origin: float, values: Values) -> Any:
    values = np.asarray(values)
    if values.dtype.kind == "M":
        return origin + (values - np.datetime64("1970-01-01")) / np.timedelta64(1, "D") / days
    if values.dtype.kind != "m":
        raise TypeError("it needs a date, or the difference of two dates")
    return values / np.timedelta64(1, "D") / days


def _own_time(times: np.ndarray | None) -> np.ndarray:
    if times is None:
        raise TypeError("time() is for the terms of Cox, PiecewiseExponential and CompetingRisks")
    return times


def _basis(function: Callable[..., Any], size: str, limit: int) -> Callable[..., Any]:
    def call(values: Values, /, *arguments: Any, _state: dict[str, Any], **options: Any) -> Any:
        for option in (*arguments, *(options.get(key) for key in (size, "degree", "knots"))):
            if isinstance(option, list | int | float):
                count = len(option) if isinstance(option, list) else option
                check_limit(count, limit, "Columns in a basis", "Ask for fewer.")
        return function(values, *arguments, _state=_state, **options)

    return call


def _b_spline(values: Values, df: Any = None, knots: Any = None, *rest: Any, **named: Any) -> Any:
    # Formulaic sorts the knots of its other splines only.
    return Formulaic("basis_spline")(
        values, df, None if knots is None else sorted(knots), *rest, **named
    )


_UNARY = ("abs", "ceil", "cos", "exp", "expm1", "floor", "log", "log10", "log1p", "log2")
ELEMENTWISE = {
    **{name: _numeric(getattr(np, name), 1) for name in (*_UNARY, "round", "sin", "sqrt")},
    **{name: _numeric(getattr(np, name), 2) for name in ("maximum", "minimum", "power")},
    "clip": _numeric(np.clip, 3),
    "where": _where,
}

# These learn from the data they first see (knots, a mean), and keep it for predictions.
STATEFUL: dict[str, Callable[..., Any]] = {
    "bs": _basis(_b_spline, "df", _limits.SPLINE_COLUMNS),
    "cc": _basis(Formulaic("cyclic_cubic_spline"), "df", _limits.SPLINE_COLUMNS),
    "cr": _basis(Formulaic("natural_cubic_spline"), "df", _limits.SPLINE_COLUMNS),
    "poly": _basis(Formulaic("poly"), "degree", _limits.POLYNOMIAL_DEGREE),
    "center": lambda values, _state: Formulaic("center")(values, _state=_state),
    "scale": lambda values, _state: Formulaic("scale")(values, _state=_state),
}

TIME_UNITS = {
    "days": partial(_in_unit, 1.0, 0.0),
    "weeks": partial(_in_unit, 7.0, 0.0),
    "months": partial(_in_unit, 365.25 / 12, 0.0),
    "years": partial(_in_unit, 365.25, 1970.0),
}

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **ELEMENTWISE,
    **{f"np.{name}": function for name, function in ELEMENTWISE.items()},
    **STATEFUL,
    "I": lambda values: values,
    "C": Categories,
    "present": np.logical_not,  # Of the rows in which its argument is missing.
    "time": _own_time,
    "Treatment": lambda reference: Formulaic("contrasts.TreatmentContrasts")(reference),
    "contr.treatment": Formulaic("contrasts.TreatmentContrasts"),
    "contr.SAS": Formulaic("contrasts.SASContrasts"),
    "contr.sum": Formulaic("contrasts.SumContrasts"),
    "contr.helmert": Formulaic("contrasts.HelmertContrasts"),
    "contr.diff": Formulaic("contrasts.DiffContrasts"),
    "contr.poly": Formulaic("contrasts.PolyContrasts"),
    "date": lambda text: np.datetime64(str(text)),
    **TIME_UNITS,
}

CONSTANTS: dict[str, Any] = {
    "np.pi": np.pi,
    "np.inf": np.inf,
    **{name: value for name, value in FUNCTIONS.items() if name.startswith("contr.")},
}
