"""The kinds of parameter, and the coordinate in which the search moves each.

A coordinate is of order one whatever the unit of time. It is linear near a limit that leaves a
simpler law, so that the search reaches the limit in a few steps and can tell whether to leave it,
and logarithmic far from it.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxph._errors import DataError, check_choice

Values = Mapping[str, Any]


class Scales(NamedTuple):
    """The sizes in a data set that make coordinates free of units."""

    last_age: Any
    cumulative_hazard: Any


@dataclasses.dataclass(frozen=True)
class Domain:
    """The range of a parameter, and the maps between it and its coordinate.

    Attributes:
        value: (own coordinate, the part's coordinates, its earlier parameters, scales) -> value.
        coordinate: (value, the part's parameters, scales) -> coordinate, in NumPy.
        bounds: The coordinates that stand for the limits.
        limits: The parameter's values at those limits. NaN stands for the last age.
        starts: The range of coordinates over which starting values are spread.
        role: Names the parameters that the search derives from the height and rise of the curve.
    """

    value: Callable[[Any, Values, Values, Scales], Any] = lambda x, *_: x
    coordinate: Callable[[Any, Values, Scales], Any] = lambda value, *_: value
    bounds: tuple[float, float] = (-math.inf, math.inf)
    limits: tuple[float, float] = (-math.inf, math.inf)
    starts: tuple[float, float] = (-1.0, 1.0)
    role: str = "shape"

    @property
    def is_horizon(self) -> bool:
        """Whether the parameter is an age beyond the data."""
        return math.isnan(self.limits[1])


def positive(
    unit: Callable[[Scales], Any] = lambda scales: 1.0,
    *,
    least: float = 1e-6,
    most: float = 1e4,
    starts: tuple[float, float] = (0.1, 5.0),
) -> Domain:
    """A parameter above zero. `least`, `most` and `starts` are multiples of `unit`."""
    return Domain(
        lambda x, _, __, scales: unit(scales) * jnp.expm1(x),
        lambda value, _, scales: np.log1p(value / unit(scales)),
        (math.log1p(least), math.log1p(most)),
        (0.0, math.inf),
        (math.log1p(starts[0]), math.log1p(starts[1])),
    )


def share(odds: Any) -> Any:
    """The number between 0 and 1 that has these odds."""
    return odds / (1 + odds)


_FRACTION = Domain(
    lambda x, *_: share(0.1 * jnp.expm1(x)),
    lambda value, *_: np.log1p(10 * value / (1 - value)),
    (1e-5, 16.0),
    (0.0, 1.0),
    (0.3, 4.5),
)
RATE = positive(lambda scales: 1 / scales.last_age, least=1e-8, most=1e6, starts=(1.0, 30.0))
HORIZON = Domain(
    lambda x, _, __, scales: -scales.last_age / jnp.expm1(-x),
    lambda value, _, scales: -np.log1p(-scales.last_age / value),
    (1e-8, 14.0),
    (math.inf, math.nan),
    (0.2, 2.5),
)
_KINDS = {
    "intercept": Domain(role="intercept"),
    "factor": Domain(limits=(0.0, math.inf), role="factor"),
    "slope": Domain(limits=(0.0, math.inf), role="slope"),
    "real": Domain(),
    "positive": positive(),
    "fraction": _FRACTION,
    "rate": RATE,
    "horizon": HORIZON,
}


def parameter(kind: str) -> Any:
    """Declare a field of a `Family` or a `Transform` as a parameter to estimate.

    Args:
        kind: "real", "positive", "fraction" (between 0 and 1), "rate" (positive, per unit of
            time) or "horizon" (an age beyond the data). A transform also has one "intercept",
            which is added to log L, or one "factor", which multiplies L; and it may have one
            "slope", which is positive and multiplies the rest of log L.

    Returns:
        The field.

    Example:
        >>> class Frailty(jp.laws.Family):
        ...     variance: jax.Array = jp.laws.parameter("positive")
    """
    check_choice("kind", kind, _KINDS)
    return within(_KINDS[kind])


def within(domain: Domain) -> Any:
    """Declare a field as a parameter with a domain of its own."""
    return eqx.field(metadata={"domain": domain})


class Part(eqx.Module):
    """A piece of a law, whose fields are its parameters.

    Attributes:
        contains: The simpler parts that this one contains, each with the values of the added
            parameters that give it. The search starts from their fits.
    """

    contains: ClassVar[Mapping[type, Mapping[str, float]]] = {}


def domains(part: type[Part]) -> dict[str, Domain]:
    """The domain of each of a part's fields."""
    for field in dataclasses.fields(part):
        if "domain" not in field.metadata:
            raise DataError(
                f"The field {field.name!r} of {part.__name__} is not declared as a parameter. "
                f"Write, for instance, {field.name}: Array = jaxph.laws.parameter('positive')."
            )
    return {field.name: field.metadata["domain"] for field in dataclasses.fields(part)}
