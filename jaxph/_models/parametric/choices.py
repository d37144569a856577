"""The law, family, transform and parameter values that a user names, checked."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxph._errors import DataError, check_choice, listing
from jaxph._models.parametric.search.layout import Recipe
from jaxph._solvers.settings import own_settings
from jaxph.laws import FAMILIES, TRANSFORMS, Family, Transform
from jaxph.laws._families import Kannisto
from jaxph.laws._parameters import Domain, domains


class NamedLaw(NamedTuple):
    """What a law's usual name stands for, and how it is printed."""

    title: str
    family: str
    transform: int | str
    makeham: bool = False


LAWS = {
    "gompertz": NamedLaw("Gompertz", "weibull", "gompertz"),
    "makeham": NamedLaw("Gompertz-Makeham", "weibull", "gompertz", makeham=True),
    "kannisto": NamedLaw("Kannisto", "kannisto", "gompertz"),
    "beard": NamedLaw("Beard", "gamma", "gompertz"),
    "weibull": NamedLaw("Weibull", "weibull", 1),
    "loglogistic": NamedLaw("loglogistic", "logit", 1),
    "lognormal": NamedLaw("lognormal", "probit", 1),
}
# Kannisto's is no family apart from its transform, so `jaxph.laws` does not offer it.
_FAMILIES: dict[str, type] = {**FAMILIES, "kannisto": Kannisto}


def arguments_of(law: Any, family: Any, transform: Any, makeham: bool) -> dict[str, Any]:
    """The other arguments that `law` stands for. Those given must be the defaults, or agree."""
    check_choice("law", law, LAWS)
    own = LAWS[law]
    if family not in ("weibull", own.family) or transform not in (1, "1", own.transform):
        raise DataError(
            f"law={law!r} is the family {own.family!r} on transform {own.transform!r}. Give "
            "either the law, or a family and a transform."
        )
    return {"family": own.family, "transform": own.transform, "makeham": makeham or own.makeham}


def usual_name(recipe: Recipe, makeham: bool) -> NamedLaw | None:
    """The named law that this is, but perhaps for a Makeham term."""
    same = (law for law in LAWS.values() if recipe_of(law.family, law.transform) == recipe)
    return [None, *(law for law in same if law.makeham <= makeham)][-1]


def recipe_of(family: Any, transform: Any) -> Recipe:
    """The recipe for a name or a class of each."""
    if isinstance(transform, str) and transform.isdecimal():
        transform = int(transform)
    family = _part("family", family, _FAMILIES, Family)
    transform = _part("transform", transform, TRANSFORMS, Transform)
    if family is Kannisto and transform is not TRANSFORMS["gompertz"]:
        raise DataError("Kannisto's law has the Gompertz transform only: give law='kannisto'.")
    return Recipe(family, transform)


def label(part: type) -> Any:
    """The name by which users know a family or a transform."""
    known: dict[Any, Any] = {**_FAMILIES, **TRANSFORMS}  # type: ignore[dict-item]
    return next((name for name, built_in in known.items() if built_in is part), part.__name__)


def is_built_in(part: type) -> bool:
    return part in (*_FAMILIES.values(), *TRANSFORMS.values())


def _part(noun: str, given: Any, known: Mapping[Any, type], base: type) -> Any:
    if isinstance(given, type) and issubclass(given, base):
        if given not in known.values():
            _check_own(given)
        return given
    if isinstance(given, str | int | np.integer) and not isinstance(given, bool) and given in known:
        return known[given]
    if noun == "family" and given == "gompertz":
        raise DataError("The Gompertz law is a transform of time: give transform='gompertz'.")
    if isinstance(given, str) and given in LAWS:
        raise DataError(
            f"{given!r} is a law, not a {noun}: give law={given!r}, or list it in laws=."
        )
    raise DataError(
        f"{noun} must be one of {listing(map(repr, known), 20)}, or a subclass of "
        f"jaxph.laws.{base.__name__} (the class itself), not {given!r}."
    )


def _check_own(part: Any) -> None:
    """The search relies on the declared kinds, so a wrong one would give a wrong curve."""
    name, roles = part.__name__, {field: d.role for field, d in domains(part).items()}
    if part.__abstractmethods__:
        raise DataError(f"{name} must define {listing(sorted(part.__abstractmethods__))}.")
    kinds = list(roles.values())
    if issubclass(part, Family):
        if set(kinds) - {"shape"} or any(d.is_horizon for d in domains(part).values()):
            raise DataError(
                f"{name} is a family: only a transform has an intercept, a factor, a slope "
                "or a horizon."
            )
        return
    if kinds.count("intercept") + kinds.count("factor") != 1 or kinds.count("slope") > 1:
        raise DataError(
            f"{name} needs exactly one parameter of kind 'intercept' or 'factor', and at most "
            "one of kind 'slope'."
        )
    shapes = {field: 3.0 if d.is_horizon else 0.4 for field, d in domains(part).items()}

    def log_l(intercept: float, slope: float) -> np.ndarray:
        linear = {"intercept": intercept, "factor": math.exp(intercept), "slope": slope}
        values = {field: linear.get(role, shapes[field]) for field, role in roles.items()}
        with own_settings():
            return np.asarray(part(**values).log_l(jax.numpy.array([0.3, 1.1, 2.0])))

    plain, slope = log_l(0.0, 1.0), 1.7 if "slope" in kinds else 1.0
    if not (np.diff(plain) > 0).all():
        raise DataError(f"The log_l of {name} must rise with time, but gives {plain.tolist()}.")
    if not np.allclose(log_l(0.6, slope), 0.6 + slope * plain, rtol=1e-9, atol=1e-9):
        raise DataError(
            f"The log_l of {name} must be its intercept (or the log of its factor) plus its slope "
            "times the rest. Declare any other parameter as 'real', 'positive' or 'rate'."
        )


def as_values(argument: str, values: Any) -> dict[str, float]:
    """A dict from terms to finite numbers."""
    if values is None:
        return {}
    if not hasattr(values, "items"):
        raise DataError(f"{argument} must be a dict of terms, such as {{'beta': 1.0}}.")
    for name, value in values.items():
        if not (isinstance(name, str) and isinstance(value, Real) and math.isfinite(value)):
            raise DataError(f"{argument} must give a finite number for {name!r}, not {value!r}.")
    return {name: float(value) for name, value in values.items()}


def check_range(argument: str, name: str, value: float, domain: Domain) -> None:
    """Refuse a value that a parameter cannot take."""
    low, high = (0.0, math.inf) if domain.is_horizon else domain.limits
    closed = domain.bounds[0] == low == 0
    if not (low < value < high or (closed and value == 0)):
        span = ("0 or more" if closed else "above 0") + (" and below 1" if high == 1 else "")
        raise DataError(f"{argument} gives {name} = {value:g}, but {name} must be {span}.")
