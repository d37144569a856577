"""Terms that add to the cumulative hazard of a law. Covariates leave them alone."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph.laws._parameters import Domain, Part, Scales, Values, positive, within
from jaxph.laws._series import log1p_ratio

_SMALL_SHARE = 1e-3


def _decline(law: Values, scales: Scales) -> np.ndarray:
    """The log of the factor by which the infant hazard falls by the last age."""
    return np.log1p(law["sigma2"] * law["lambda_"] * scales.last_age)


def _infant_total(law: Values, scales: Scales) -> np.ndarray:
    return _decline(law, scales) / law["sigma2"]


def _unit(scales: Scales) -> Array:
    return _SMALL_SHARE * scales.cumulative_hazard


def _first_hazard(x: Array, others: Values, _: Values, scales: Scales) -> Array:
    decline = others["sigma2"]
    return _unit(scales) * jnp.expm1(x) * jnp.expm1(decline) / (decline * scales.last_age)


# The data fix the term's total and its decline far better than they fix lambda and sigma2.
_BY_TOTAL = Domain(
    _first_hazard,
    lambda _, law, scales: np.log1p(_infant_total(law, scales) / _unit(scales)),
    (1e-7, 20.0),
    (0.0, math.inf),
    (2.5, 4.5),
)
_BY_DECLINE = Domain(
    lambda x, _, law, scales: jnp.expm1(x) / (law["lambda_"] * scales.last_age),
    lambda _, law, scales: _decline(law, scales),
    (1e-7, 200.0),
    (0.0, math.inf),
    # The starts below the bound are a constant hazard, which is often a second optimum.
    (-5.0, 13.0),
)


class Infant(Part):
    """A hazard that falls with age, to add to a `Law`. It `contains` no simpler term.

    Args:
        lambda_, sigma2: The hazard at time 0, and the variance of frailty that makes it fall.

    Example:
        >>> infant = jp.laws.Infant(lambda_=0.5, sigma2=20.0)
    """

    lambda_: Array = within(_BY_TOTAL)
    sigma2: Array = within(_BY_DECLINE)

    def cumulative_hazard(self, t: Array) -> Array:
        """The term's part of the cumulative hazard.

        Args:
            t: Times from 0.

        Returns:
            log(1 + sigma2 lambda t) / sigma2.

        Example:
            >>> round(float(jp.laws.Infant(lambda_=0.5, sigma2=2.0).cumulative_hazard(1.0)), 3)
            0.347
        """
        return self.lambda_ * t * log1p_ratio(self.sigma2 * self.lambda_ * t)


def _makeham_unit(scales: Scales) -> Array:
    return 0.02 * scales.cumulative_hazard / scales.last_age


class Makeham(Part):
    """A hazard that is the same at every age, to add to a `Law`. It `contains` no simpler term.

    Args:
        c: The hazard.

    Example:
        >>> makeham = jp.laws.Makeham(c=0.001)
    """

    c: Array = within(positive(_makeham_unit, least=0.0, most=1e8, starts=(0.0, 5.0)))

    def cumulative_hazard(self, t: Array) -> Array:
        """The term's part of the cumulative hazard.

        Args:
            t: Times from 0.

        Returns:
            c t.

        Example:
            >>> jp.laws.Makeham(c=0.25).cumulative_hazard(2.0)
            0.5
        """
        return self.c * t
