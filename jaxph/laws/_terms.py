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
    """log(1 + sigma2 lambda t) / sigma2: a hazard that starts at lambda and falls."""

    lambda_: Array = within(_BY_TOTAL)
    sigma2: Array = within(_BY_DECLINE)

    def cumulative_hazard(self, t: Array) -> Array:
        """The term at times from 0."""
        return self.lambda_ * t * log1p_ratio(self.sigma2 * self.lambda_ * t)


class Makeham(Part):
    """c t: a hazard that is the same at every age."""

    c: Array = within(
        positive(
            lambda scales: 0.02 * scales.cumulative_hazard / scales.last_age,
            least=0.0,
            most=1e8,
            starts=(0.0, 5.0),
        )
    )

    def cumulative_hazard(self, t: Array) -> Array:
        """The term at times from 0."""
        return self.c * t
