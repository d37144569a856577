"""A family, a transform and added terms as one survival distribution."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxph.laws._families import Family
from jaxph.laws._parameters import domains
from jaxph.laws._terms import Infant, Makeham
from jaxph.laws._transforms import Transform

# Stands in for time 0, where log L is infinite.
_INSTANT = 1e-30
# Below this log L a family is proportional to L, and its derivative would soon underflow.
_LINEAR_BELOW = -200.0


def with_slope(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """An element-by-element function and its derivative."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


class Law(eqx.Module):
    """The cumulative hazard family(L(t) exp(log_ratio)) + infant(t) + makeham(t).

    Times, `log_ratio` (the covariates' x'b) and parameters broadcast against each other. From the
    horizon H on, if the transform has one, survival is 0 and the hazard infinite.
    """

    family: Family
    transform: Transform
    infant: Infant | None = None
    makeham: Makeham | None = None

    @property
    def horizon(self) -> Array:
        """The age that nobody outlives: H, or infinity."""
        ages = [
            getattr(self.transform, name)
            for name, domain in domains(type(self.transform)).items()
            if domain.is_horizon
        ]
        return jnp.asarray(ages[0] if ages else jnp.inf)

    def cumulative_hazard(self, t: ArrayLike, log_ratio: ArrayLike = 0.0) -> Array:
        """The hazard summed from 0 to `t`."""
        t = jnp.asarray(t, dtype=float)
        outside = (t <= 0) | (t >= self.horizon)
        inner = self._inner(t)
        log_l = jnp.where(outside, 0.0, self.transform.log_l(inner) + log_ratio)
        total = self.family.cumulative_hazard(log_l) + self._added(inner)
        return jnp.where(outside, jnp.where(t <= 0, 0.0, jnp.inf), total)

    def survival(self, t: ArrayLike, log_ratio: ArrayLike = 0.0) -> Array:
        """The probability of outliving `t`."""
        return jnp.exp(-self.cumulative_hazard(t, log_ratio))

    def log_hazard(self, t: ArrayLike, log_ratio: ArrayLike = 0.0) -> Array:
        """The log of the hazard, finite even where the hazard underflows. At 0, its limit."""
        t = jnp.asarray(t, dtype=float)
        inner = self._inner(t)
        log_l, growth = with_slope(self.transform.log_l, inner)
        log_l = log_l + log_ratio
        floored = jnp.where(log_l < _LINEAR_BELOW, _LINEAR_BELOW, log_l)
        _, response = with_slope(self.family.cumulative_hazard, floored)
        tiny = jnp.finfo(growth.dtype).tiny
        value = jnp.log(response) + (log_l - floored) + jnp.log(jnp.maximum(growth, tiny))
        # Near 0, L is a power of t, and the hazard has a finite limit only if that power is 1.
        excess = growth * inner - 1
        singular = (t <= 0) & (jnp.abs(excess) > 1e-9)
        value = jnp.where(singular, jnp.where(excess > 0, -jnp.inf, jnp.inf), value)
        if self.infant is not None or self.makeham is not None:
            value = _log_plus(value, with_slope(self._added, inner)[1])
        return jnp.where(t >= self.horizon, jnp.inf, value)

    def hazard(self, t: ArrayLike, log_ratio: ArrayLike = 0.0) -> Array:
        """The force of mortality at `t`."""
        log_hazard = self.log_hazard(t, log_ratio)
        endless = log_hazard == jnp.inf
        return jnp.where(endless, jnp.inf, jnp.exp(jnp.where(endless, 0.0, log_hazard)))

    def _inner(self, t: Array) -> Array:
        """`t`, moved to where the transform is defined."""
        return jnp.where((t <= 0) | (t >= self.horizon), _INSTANT, t)

    def _added(self, t: Array) -> Array:
        terms = [term for term in (self.infant, self.makeham) if term is not None]
        return sum((term.cumulative_hazard(t) for term in terms), jnp.zeros_like(t))


def _log_plus(log_x: Array, y: Array) -> Array:
    """log(x + y), with the right derivatives at x = 0 and at y = 0."""
    endless = log_x == jnp.inf
    log_x = jnp.where(endless, 0.0, log_x)
    top = jax.lax.stop_gradient(jnp.maximum(jnp.maximum(log_x, jnp.log(y)), -700.0))
    return jnp.where(endless, jnp.inf, top + jnp.log(jnp.exp(log_x - top) + y * jnp.exp(-top)))
