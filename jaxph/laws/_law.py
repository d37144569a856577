"""A family, a transform and added terms as one survival distribution."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxph._arguments import common_shape, with_rank
from jaxph.laws._families import Family, Probit
from jaxph.laws._parameters import domains
from jaxph.laws._series import thresholds
from jaxph.laws._terms import Infant, Makeham
from jaxph.laws._transforms import Transform


def with_slope(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """An element-by-element function and its derivative."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


class Law(eqx.Module):
    """The cumulative hazard family(L(t) exp(log_ratio)) + infant(t) + makeham(t).

    Times, `log_ratio` (the covariates' x'b) and parameters broadcast against each other, and the
    result has that shape: times (m,) and ratios (n, 1) give n curves. From the `horizon` on, if
    the transform has one, survival is 0 and the hazard infinite.

    Args:
        family, transform: Instances of a `Family` and of a `Transform`, which gives L.
        infant, makeham: The added terms, if any.

    Example:
        >>> gompertz = jp.laws.TRANSFORMS["gompertz"](alpha=-10.0, k=0.1)
        >>> float(jp.laws.Law(jp.laws.FAMILIES["gamma"](rho2=0.2), gompertz).horizon)
        inf
    """

    family: Family
    transform: Transform
    infant: Infant | None = None
    makeham: Makeham | None = None

    @property
    def horizon(self) -> Array:
        """The age that nobody outlives: H, or infinity."""
        for name, domain in domains(type(self.transform)).items():
            if domain.is_horizon:
                return jnp.asarray(getattr(self.transform, name))
        return jnp.asarray(jnp.inf)

    def cumulative_hazard(self, t: ArrayLike, log_ratio: ArrayLike = 0.0) -> Array:
        """The hazard summed from 0.

        Args:
            t, log_ratio: Times, and the covariates' x'b.

        Returns:
            Its value at each time; 0 up to time 0.

        Example:
            >>> rising = jp.laws.Law(jp.laws.FAMILIES["weibull"](), jp.laws.TRANSFORMS[1](0.0, 2.0))
            >>> round(float(rising.cumulative_hazard(0.5)), 3)
            0.25
        """
        law, t, log_ratio = self._aligned(t, log_ratio)
        outside = (t <= 0) | (t >= law.horizon)
        inner = _inner(law, t)
        log_l = jnp.where(outside, 0.0, law.transform.log_l(inner) + log_ratio)
        total = law.family.cumulative_hazard(log_l) + _added(law, inner)
        return jnp.where(outside, jnp.where(t <= 0, 0.0, jnp.inf), total)

    def survival(self, t: ArrayLike, log_ratio: ArrayLike = 0.0) -> Array:
        """The probability of outliving a time.

        Args:
            t, log_ratio: Times, and the covariates' x'b.

        Returns:
            exp(-cumulative_hazard) at each time.

        Example:
            >>> rising = jp.laws.Law(jp.laws.FAMILIES["weibull"](), jp.laws.TRANSFORMS[1](0.0, 2.0))
            >>> round(float(rising.survival(0.5)), 3)
            0.779
        """
        return jnp.exp(-self.cumulative_hazard(t, log_ratio))

    def log_hazard(self, t: ArrayLike, log_ratio: ArrayLike = 0.0) -> Array:
        """The log of the hazard, finite even where the hazard underflows.

        Args:
            t, log_ratio: Times, and the covariates' x'b.

        Returns:
            Its value at each time; at 0, its limit.

        Example:
            >>> rising = jp.laws.Law(jp.laws.FAMILIES["weibull"](), jp.laws.TRANSFORMS[1](0.0, 2.0))
            >>> round(float(rising.log_hazard(2.0)), 3)
            1.386
        """
        law, t, log_ratio = self._aligned(t, log_ratio)
        inner, limits = _inner(law, t), thresholds(t)
        log_l, growth = with_slope(law.transform.log_l, inner)
        tiny = jnp.finfo(growth.dtype).tiny
        value = _log_slope(law.family, log_l + log_ratio) + jnp.log(jnp.maximum(growth, tiny))
        # Near 0, L is a power of t, and the hazard has a finite limit only if that power is 1.
        excess = 1.0 if isinstance(law.family, Probit) else growth * inner - 1
        singular = (t <= 0) & (jnp.abs(excess) > limits.rounding)
        value = jnp.where(singular, jnp.where(excess > 0, -jnp.inf, jnp.inf), value)
        if self.infant is not None or self.makeham is not None:
            value = _log_plus(value, with_slope(partial(_added, law), inner)[1])
        return jnp.where(t >= law.horizon, jnp.inf, value)

    def hazard(self, t: ArrayLike, log_ratio: ArrayLike = 0.0) -> Array:
        """The force of mortality.

        Args:
            t, log_ratio: Times, and the covariates' x'b.

        Returns:
            Its value at each time; at 0, its limit.

        Example:
            >>> rising = jp.laws.Law(jp.laws.FAMILIES["weibull"](), jp.laws.TRANSFORMS[1](0.0, 2.0))
            >>> round(float(rising.hazard(2.0)), 3)
            4.0
        """
        log_hazard = self.log_hazard(t, log_ratio)
        endless = log_hazard == jnp.inf
        return jnp.where(endless, jnp.inf, jnp.exp(jnp.where(endless, 0.0, log_hazard)))

    def _aligned(self, t: ArrayLike, log_ratio: ArrayLike) -> tuple["Law", Array, Array]:
        """The law and its arguments in one type and rank, so that JAX has nothing to promote."""
        t, log_ratio = jnp.asarray(t, dtype=float), jnp.asarray(log_ratio, dtype=float)
        named = {jax.tree_util.keystr(at)[1:]: v for at, v in jax.tree.leaves_with_path(self)}
        rank = len(common_shape({"t": t, "log_ratio": log_ratio, **named}))

        def align(value: Any) -> Any:
            numeric = eqx.is_array_like(value)
            return with_rank(jnp.asarray(value, dtype=float), rank) if numeric else value

        return jax.tree.map(align, (self, t, log_ratio))


def _log_slope(family: Family, log_l: Array) -> Array:
    """The log of the cumulative hazard's derivative by log L, even where that underflows."""
    if isinstance(family, Probit):
        return family.log_slope(log_l)
    floor = thresholds(log_l).linear_below
    floored = jnp.where(log_l < floor, floor, log_l)
    return jnp.log(with_slope(family.cumulative_hazard, floored)[1]) + (log_l - floored)


def _log_plus(log_x: Array, y: Array) -> Array:
    """log(x + y), with the right derivatives at x = 0 and at y = 0."""
    endless = log_x == jnp.inf
    log_x = jnp.where(endless, 0.0, log_x)
    top = jnp.maximum(jnp.maximum(log_x, jnp.log(y)), -thresholds(y).log_huge)
    top = jax.lax.stop_gradient(top)
    return jnp.where(endless, jnp.inf, top + jnp.log(jnp.exp(log_x - top) + y * jnp.exp(-top)))


def _inner(law: Law, t: Array) -> Array:
    """`t`, moved to where the transform is defined."""
    return jnp.where((t <= 0) | (t >= law.horizon), thresholds(t).instant, t)


def _added(law: Law, t: Array) -> Array:
    terms = [term for term in (law.infant, law.makeham) if term is not None]
    return sum((term.cumulative_hazard(t) for term in terms), jnp.zeros_like(t))
