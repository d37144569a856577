"""Transforms: how L depends on time. Below, u = t / (H - t)."""

import abc
import dataclasses
import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph.laws._parameters import HORIZON, RATE, Domain, Part, parameter, positive, within
from jaxph.laws._series import (
    LOG_SOFTPLUS_AT_0,
    log_grown,
    log_softplus,
    log_softplus_rise,
    sinh_ratio,
    softplus,
)

# sinh(k x) / k is even in k, so it is k squared that leaves zero with a slope.
_EVEN_POWER = Domain(
    lambda x, *_: 0.3 * jnp.sqrt(jnp.expm1(x)),
    lambda k, *_: np.log1p((k / 0.3) ** 2),
    (1e-12, 8.0),
    (0.0, math.inf),
    (0.3, 4.5),
)
_POWER = positive(most=1e3, starts=(0.2, 10.0))
_SIGNED_RATE = Domain(
    lambda x, _, __, scales: 4 * jnp.sinh(x) / scales.last_age,
    lambda k, _, scales: np.arcsinh(k * scales.last_age / 4),
    (-12.0, 12.0),
    starts=(-1.0, 2.0),
)
RISING_RATE = dataclasses.replace(
    _SIGNED_RATE, bounds=(1e-8, 12.0), limits=(0.0, math.inf), starts=(0.3, 2.0)
)
# Searched as k u at the last age, which stays finite as H grows.
_RATE_IN_U = dataclasses.replace(
    RATE,
    value=lambda x, others, *_: jnp.expm1(x) / jnp.expm1(others["H"]),
    coordinate=lambda k, law, scales: np.log1p(k * scales.last_age / (law["H"] - scales.last_age)),
)


def _log_expm1(x: np.ndarray) -> np.ndarray:
    return x + np.log(-np.expm1(-x))


def _exhaustion_age(x: Array, gamma: Array, last_age: Array) -> Array:
    decay = gamma * last_age
    return softplus(decay + jnp.log(jnp.expm1(-decay) / jnp.expm1(-x))) / gamma


def _exhausted(age: np.ndarray, gamma: np.ndarray, last_age: np.ndarray) -> np.ndarray:
    return -np.log1p(-np.exp(_log_expm1(gamma * last_age) - _log_expm1(gamma * age)))


# Searched as L / Q at the last age: H itself matters only within a few 1 / gamma of that age.
_EXHAUSTION = dataclasses.replace(
    HORIZON,
    value=lambda x, _, law, scales: _exhaustion_age(x, law["gamma"], scales.last_age),
    coordinate=lambda age, law, scales: _exhausted(age, law["gamma"], scales.last_age),
)


class Transform(Part):
    """A function L that rises from 0 with time. Methods work element by element.

    A subclass declares its fields with `parameter`, and may have `contains`, as a `Family` may.

    Example:
        >>> class Linear(jp.laws.Transform):
        ...     alpha: jax.Array = jp.laws.parameter("intercept")
        ...     def log_l(self, t): return self.alpha + jnp.log(t)
    """

    @abc.abstractmethod
    def log_l(self, t: Array) -> Array:
        """The function that defines the transform.

        Args:
            t: Times above 0, and below the parameter of kind "horizon" if there is one.

        Returns:
            log L.

        Example:
            >>> round(float(jp.laws.TRANSFORMS[1](alpha=0.0, beta=2.0).log_l(2.0)), 3)
            1.386
        """


class _Linear(Transform):
    alpha: Array = parameter("intercept")
    beta: Array = parameter("slope")

    @abc.abstractmethod
    def _curve(self, t: Array) -> Array: ...

    def log_l(self, t: Array) -> Array:
        return (self.alpha + self.beta * level_of(type(self))) + self.beta * self._curve(t)


class Transform1(_Linear):
    """log L = alpha + beta log t."""

    def _curve(self, t: Array) -> Array:
        return jnp.log(t)


class Transform2(_Linear):
    """log L = alpha + beta log u."""

    H: Array = parameter("horizon")
    contains: ClassVar = {Transform1: {"H": math.inf}}

    def _curve(self, t: Array) -> Array:
        return jnp.log(t / (self.H - t))


class Transform3(_Linear):
    """log L = alpha + beta (t^k - t^-k) / 2k."""

    k: Array = within(_EVEN_POWER)
    contains: ClassVar = {Transform1: {"k": 0.0}}

    def _curve(self, t: Array) -> Array:
        log_t = jnp.log(t)
        return log_t * sinh_ratio(self.k * log_t)


class Transform4(_Linear):
    """log L = alpha + beta log log(1 + t^k)."""

    k: Array = within(_POWER)
    contains: ClassVar = {Transform1: {"k": 0.0}}

    def _curve(self, t: Array) -> Array:
        return log_softplus_rise(self.k * jnp.log(t))


class Transform5(_Linear):
    """log L = alpha + beta log(exp(k t) - 1)."""

    k: Array = parameter("rate")
    contains: ClassVar = {Transform1: {"k": 0.0}}

    def _curve(self, t: Array) -> Array:
        return jnp.log(self.k) + log_grown(self.k, t)


class Transform6(_Linear):
    """log L = alpha + beta log log(1 + u^k)."""

    k: Array = within(_POWER)
    H: Array = parameter("horizon")
    contains: ClassVar = {Transform2: {"k": 0.0}}

    def _curve(self, t: Array) -> Array:
        return log_softplus_rise(self.k * jnp.log(t / (self.H - t)))


class Transform7(_Linear):
    """log L = alpha + beta (u^k - u^-k) / 2k."""

    k: Array = within(_EVEN_POWER)
    H: Array = parameter("horizon")
    contains: ClassVar = {Transform2: {"k": 0.0}}

    def _curve(self, t: Array) -> Array:
        log_u = jnp.log(t / (self.H - t))
        return log_u * sinh_ratio(self.k * log_u)


class Transform8(_Linear):
    """log L = alpha + beta log(exp(k u) - 1)."""

    k: Array = within(_RATE_IN_U)
    H: Array = parameter("horizon")
    contains: ClassVar = {Transform2: {"k": 0.0}, Transform5: {"H": math.inf}}

    def _curve(self, t: Array) -> Array:
        return jnp.log(self.k) + log_grown(self.k, t / (self.H - t))


class Transform9(Transform):
    """L = -Q log(1 - (exp(gamma t) - 1) / (exp(gamma H) - 1))."""

    Q: Array = parameter("factor")
    gamma: Array = parameter("rate")
    H: Array = within(_EXHAUSTION)

    def log_l(self, t: Array) -> Array:
        # L / Q = log(1 + odds), with odds = (1 - exp(-gamma t)) / (exp(gamma (H - t)) - 1).
        log_odds = log_grown(-self.gamma, t) - log_grown(self.gamma, self.H - t)
        return jnp.log(self.Q) + log_softplus(log_odds)


class Gompertz(Transform):
    """L = exp(alpha) (exp(k t) - 1) / k, for k of any sign."""

    alpha: Array = parameter("intercept")
    k: Array = within(_SIGNED_RATE)

    def log_l(self, t: Array) -> Array:
        return self.alpha + log_grown(self.k, t)


def level_of(transform: type[Transform]) -> float:
    """A constant that the slope multiplies. The search leaves it out, to keep its digits."""
    return LOG_SOFTPLUS_AT_0 if issubclass(transform, Transform4 | Transform6) else 0.0


TRANSFORMS: Mapping[int | str, type[Transform]] = MappingProxyType(
    {
        1: Transform1,
        2: Transform2,
        3: Transform3,
        4: Transform4,
        5: Transform5,
        6: Transform6,
        7: Transform7,
        8: Transform8,
        9: Transform9,
        "gompertz": Gompertz,
    }
)
