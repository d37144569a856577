"""Families: how the cumulative hazard depends on L."""

import abc
import dataclasses
import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr, ndtri

from jaxph.laws._parameters import Domain, Part, Scales, Values, positive, share, within
from jaxph.laws._series import damped, exprel, log1p_ratio, log_grown, softplus

# Frailty bends the curve once rho2 times the cumulative hazard nears one.
_VARIANCE = positive(
    lambda scales: 1 / scales.cumulative_hazard, least=0.0, most=1e6, starts=(0.5, 1000.0)
)


def _odds_unit(law: Values, scales: Scales) -> Array:
    return 0.3 / (1 + law["rho2"] * scales.cumulative_hazard)


# With much frailty the data fix the product of theta and rho2, so that is what is searched.
_INDEX = Domain(
    lambda x, _, law, scales: share(_odds_unit(law, scales) * jnp.expm1(x)),
    lambda theta, law, scales: np.log1p(theta / (1 - theta) / _odds_unit(law, scales)),
    (0.0, 20.0),
    (0.0, 1.0),
    (0.0, 8.0),
)


class Family(Part):
    """A cumulative hazard that rises from 0 with L. Methods work element by element.

    A subclass declares its fields with `parameter`. Its `contains` may map simpler families to the
    values of the added parameters that give them, so that the search starts from their fits.

    Example:
        >>> class InverseGaussian(jp.laws.Family):
        ...     def cumulative_hazard(self, log_l):
        ...         return jnp.sqrt(1 + 2 * jnp.exp(log_l)) - 1
    """

    @abc.abstractmethod
    def cumulative_hazard(self, log_l: Array) -> Array:
        """The function that defines the family.

        Args:
            log_l: log L.

        Returns:
            The cumulative hazard.

        Example:
            >>> round(float(jp.laws.FAMILIES["logit"]().cumulative_hazard(0.0)), 3)
            0.693
        """

    def inverse(self, cumulative_hazard: Array) -> Array:
        """Steers the search. Any rising function will do, and the true inverse is fastest.

        Args:
            cumulative_hazard: Values above 0.

        Returns:
            The log L that gives each.

        Example:
            >>> round(float(jp.laws.FAMILIES["weibull"]().inverse(2.0)), 3)
            0.693
        """
        return jnp.log(cumulative_hazard)


class Weibull(Family):
    """L."""

    def cumulative_hazard(self, log_l: Array) -> Array:
        return jnp.exp(log_l)


class Logit(Family):
    """log(1 + L)."""

    def cumulative_hazard(self, log_l: Array) -> Array:
        return softplus(log_l)

    def inverse(self, cumulative_hazard: Array) -> Array:
        return cumulative_hazard + jnp.log(-jnp.expm1(-cumulative_hazard))


class Bajen(Family):
    """exp(L) - 1."""

    def cumulative_hazard(self, log_l: Array) -> Array:
        return jnp.expm1(jnp.exp(log_l))

    def inverse(self, cumulative_hazard: Array) -> Array:
        return jnp.log(jnp.log1p(cumulative_hazard))


class Gamma(Family):
    """log(1 + rho2 L) / rho2: gamma frailty of variance rho2."""

    rho2: Array = within(_VARIANCE)
    contains: ClassVar = {Weibull: {"rho2": 0.0}, Logit: {"rho2": 1.0}}

    def cumulative_hazard(self, log_l: Array) -> Array:
        return damped(log_l, self.rho2)

    def inverse(self, cumulative_hazard: Array) -> Array:
        return log_grown(self.rho2, cumulative_hazard)


class Hougaard(Family):
    """((1 + r L)^theta - 1) / (theta r) with r = rho2 / (1 - theta): power-variance frailty."""

    # A second optimum often lies at a very large variance.
    rho2: Array = within(dataclasses.replace(_VARIANCE, starts=(0.5, 12.0)))
    theta: Array = within(_INDEX)
    contains: ClassVar = {Gamma: {"theta": 0.0}}

    def cumulative_hazard(self, log_l: Array) -> Array:
        rate = self.rho2 / (1 - self.theta)
        gamma = damped(log_l, rate)
        return gamma * exprel(self.theta * rate * gamma)

    def inverse(self, cumulative_hazard: Array) -> Array:
        rate = self.rho2 / (1 - self.theta)
        gamma = cumulative_hazard * log1p_ratio(self.theta * rate * cumulative_hazard)
        return log_grown(rate, gamma)


class Kannisto(Gamma):
    """The gamma family with rho2 tied to the Gompertz transform's k, so the hazard tends to 1."""

    rho2: Array = within(Domain())
    contains: ClassVar = {}


class Probit(Family):
    """-log(1 - Phi(log L)). Unlike the others, it falls to 0 faster than any power of L."""

    def cumulative_hazard(self, log_l: Array) -> Array:
        early = log_l < 0
        dead = ndtr(jnp.where(early, log_l, 0.0))
        late = log_ndtr(-jnp.where(early, 0.0, log_l), series_order=7)
        return -jnp.where(early, jnp.log1p(-dead), late)

    def inverse(self, cumulative_hazard: Array) -> Array:
        early = cumulative_hazard < math.log(2)
        tail = jnp.where(early, -jnp.expm1(-cumulative_hazard), jnp.exp(-cumulative_hazard))
        return jnp.where(early, 1.0, -1.0) * ndtri(tail)

    def log_slope(self, log_l: Array) -> Array:
        """The log of the cumulative hazard's derivative by log L."""
        return self.cumulative_hazard(log_l) - (log_l**2 + math.log(2 * math.pi)) / 2


FAMILIES: Mapping[str, type[Family]] = MappingProxyType(
    {
        "weibull": Weibull,
        "logit": Logit,
        "bajen": Bajen,
        "gamma": Gamma,
        "hougaard": Hougaard,
        "probit": Probit,
    }
)
