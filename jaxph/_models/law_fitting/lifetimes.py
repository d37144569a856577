"""Quantiles and integrals of the time that is left at some age, under one law or several at once.

All of them can be differentiated in reverse mode, however far into the tail they reach.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph.laws import Law
from jaxph.laws._series import exprel

# Stands in for an infinite time, and for an infinite cumulative hazard.
_FOR_EVER, _ENDLESS = 1e100, 1e30
# Past this cumulative hazard, survival underflows.
_NOBODY = 745.0
# The log of the time left, over a typical one, at each node: dense near 0 and ever sparser beyond.
_STRETCH, _STEP = np.linspace(-6.6, 8.4, 1025, retstep=True)
_LOGS, _WIDTHS = 0.1 * np.sinh(_STRETCH), 0.1 * np.cosh(_STRETCH) * _STEP


class Lifetime(NamedTuple):
    """The time to the first of some causes, each with its law and log ratio, from `start` on."""

    causes: list[tuple[Law, Array]]
    start: Array

    def accrued(self, t: Array) -> Array:
        """Each cause's cumulative hazard (cause, ...) from the start to `t`."""
        t, parts = jnp.minimum(t, _FOR_EVER), []
        for law, log_ratio in self.causes:
            before = law.cumulative_hazard(self.start, log_ratio)
            alive = lax.stop_gradient(law.cumulative_hazard(t, log_ratio) - before) < _NOBODY
            reached = law.cumulative_hazard(jnp.where(alive, t, self.start), log_ratio)
            parts.append(jnp.where(alive, jnp.maximum(reached - before, 0.0), _ENDLESS))
        return jnp.stack(parts)

    def total(self, t: Array) -> Array:
        """The cumulative hazard of all causes from the start to `t`."""
        return self.accrued(t).sum(axis=0)

    @property
    def horizon(self) -> Array:
        return jnp.stack([law.horizon for law, _ in self.causes]).min(axis=0)

    def time_at(self, total: Array) -> Array:
        """The time at which the cumulative hazard reaches `total`, or NaN if it never does."""
        found = self.start + self._wait(total)
        never, last = found >= _FOR_EVER / 2, found >= self.horizon * (1 - 1e-12)
        t = lax.stop_gradient(jnp.where(never | last, self.start + self._wait(total / 1e6), found))
        hazard = lax.stop_gradient(sum(law.hazard(t, log_ratio) for law, log_ratio in self.causes))
        gap = (self.total(t) - total) / jnp.where(hazard > 0, hazard, 1.0)
        # The value is the bisection's; the derivative is that of the implicit function.
        moving = t - (gap - lax.stop_gradient(gap))
        return jnp.where(never, jnp.nan, jnp.where(last, self.horizon, moving))

    def time_lived(self, end: Array) -> Array:
        """The mean time lived from the start to `end`. It is infinite under a heavy tail."""
        spans, per_log = self._nodes(end)
        density = jnp.exp(-self.total(self.start + spans)) * per_log
        before, last = lax.stop_gradient(density[-2:])
        decay = jnp.log(before / last) / (_LOGS[-1] - _LOGS[-2])
        tail = jnp.where(last > 0, jnp.where(decay > 1e-9, last / decay, jnp.inf), 0.0)
        return density[:-1] @ _WIDTHS[:-1] + last * _WIDTHS[-1] / 2 + tail

    def incidences(self, end: Array) -> Array:
        """Each cause's crude probability by `end`. With survival they sum to 1."""
        times = self.start + self._nodes(end)[0]
        accrued = self.accrued(jnp.concatenate([self.start[None], times[1:-1], end[None]]))

        def summed(accrued: Array) -> Array:
            steps = jnp.diff(accrued, axis=1)
            return steps @ (jnp.exp(-accrued[:, :-1].sum(axis=0)) * exprel(-steps.sum(axis=0)))

        # Richardson's step removes the error of holding the causes' shares fixed between nodes.
        return jnp.maximum((4 * summed(accrued) - summed(accrued[:, ::2])) / 3, 0.0)

    def _wait(self, total: Array) -> Array:
        frozen, total = lax.stop_gradient((self, total))

        def halve(i: Array, low: Array) -> Array:
            middle = low + 2 * np.log(_FOR_EVER) * 0.5 ** (i + 1)
            return jnp.where(frozen.total(frozen.start + jnp.exp(middle)) < total, middle, low)

        return jnp.exp(lax.fori_loop(0, 62, halve, jnp.full_like(total, -np.log(_FOR_EVER))))

    def _nodes(self, end: Array) -> tuple[Array, Array]:
        """Times since the start, which crowd towards both ends, and their derivatives by _LOGS."""
        room = jnp.minimum(end, self.horizon) - self.start
        some = room > 0
        room = jnp.where(some, room, 1.0)
        far = lax.stop_gradient(self.total(self.start + room))
        typical = self._wait(jnp.minimum(far / 2, np.log(2)))
        typical = lax.stop_gradient(
            jnp.where(far > 0.1, typical, jnp.where(room < jnp.inf, room, 1.0))
        )
        unbounded = typical * np.exp(_LOGS)
        share = 1 / (1 + unbounded * (1 / room))
        return some * unbounded * share, some * unbounded * share**2
