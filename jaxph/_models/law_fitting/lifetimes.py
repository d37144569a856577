"""Quantiles and integrals of the time that is left at some age, under one law or several at once.

Differentiate them in forward mode: far in the tail a law overflows, and only there does `where`
keep the NaN out of the derivative.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph.laws import Law
from jaxph.laws._series import exprel

# Stands in for an infinite time, and for an infinite cumulative hazard.
FOR_EVER, _ENDLESS = 1e100, 1e30
# Past this cumulative hazard, survival underflows.
_NOBODY = 745.0
# Halvings of the log of a time: enough for every digit, and for the first two.
_EXACT, _ROUGH = 62, 16
# The log of the time left, over a typical one, at each node: dense near 0 and ever sparser beyond.
_STRETCH, _STEP = np.linspace(-6.6, 8.4, 1025, retstep=True)
_LOGS, _WIDTHS = 0.1 * np.sinh(_STRETCH), 0.1 * np.cosh(_STRETCH) * _STEP


class Lifetime(NamedTuple):
    """The time to the first of some causes, each with its law and log ratio, from `start` on."""

    causes: list[tuple[Law, Array]]
    start: Array

    def accrued(self, t: Array) -> Array:
        """Each cause's cumulative hazard (cause, ...) from the start to `t`."""
        t = jnp.minimum(t, FOR_EVER)
        # One evaluation serves both ages, since each takes long to compile.
        ages = jnp.append(t, self.start)
        totals = jnp.stack([law.cumulative_hazard(ages, ratio) for law, ratio in self.causes])
        gaps = totals[:, :-1] - totals[:, -1:]
        return jnp.where(gaps < 0, 0.0, gaps).reshape(len(gaps), *t.shape)

    def total(self, t: Array) -> Array:
        """The cumulative hazard of all causes from the start to `t`."""
        return self.accrued(t).sum(axis=0)

    @property
    def horizon(self) -> Array:
        return jnp.stack([law.horizon for law, _ in self.causes]).min(axis=0)

    def time_at(self, total: Array) -> Array:
        """The time at which the cumulative hazard reaches `total`, or NaN if it never does."""
        t, frozen = self.start + self.wait(total), lax.stop_gradient(self)
        hazard = sum(law.hazard(t, log_ratio) for law, log_ratio in frozen.causes)
        gap = (self.total(t) - total) / hazard
        # The value is the bisection's; the derivative is that of the implicit function.
        moving = t - (gap - lax.stop_gradient(gap))
        found = jnp.where(t >= self.horizon * (1 - 1e-12), self.horizon, moving)
        return jnp.where(t >= FOR_EVER / 2, jnp.nan, found)

    def time_lived(self, end: Array) -> Array:
        """The mean time lived from the start to `end`. It is infinite under a heavy tail."""
        spans, per_log = self._nodes(end)
        total = self.total(self.start + spans)
        density = jnp.where(total < _NOBODY, jnp.exp(-total) * per_log, 0.0)
        before, last = density[-2:]
        decay = jnp.log(before / last) / (_LOGS[-1] - _LOGS[-2])
        tail = jnp.where(last > 1e-30, jnp.where(decay > 1e-9, last / decay, jnp.inf), 0.0)
        return density[:-1] @ _WIDTHS[:-1] + last * _WIDTHS[-1] / 2 + tail

    def incidences(self, end: Array) -> Array:
        """Each cause's crude probability by `end`. With survival they sum to 1."""
        times = self.start + self._nodes(end)[0]
        accrued = self.accrued(jnp.concatenate([self.start[None], times[1:-1], end[None]]))
        accrued = jnp.where(accrued < _NOBODY, accrued, _ENDLESS)

        def summed(accrued: Array) -> Array:
            steps = jnp.diff(accrued, axis=1)
            return steps @ (jnp.exp(-accrued[:, :-1].sum(axis=0)) * exprel(-steps.sum(axis=0)))

        # Richardson's step removes the error of holding the causes' shares fixed between nodes.
        return jnp.maximum((4 * summed(accrued) - summed(accrued[:, ::2])) / 3, 0.0)

    def wait(self, total: Array, halvings: int = _EXACT) -> Array:
        """The time until the cumulative hazard reaches `total`, by bisection: no derivatives."""
        frozen, total = lax.stop_gradient((self, total))

        def halve(i: Array, low: Array) -> Array:
            middle = low + 2 * np.log(FOR_EVER) * 0.5 ** (i + 1)
            return jnp.where(frozen.total(frozen.start + jnp.exp(middle)) < total, middle, low)

        return jnp.exp(lax.fori_loop(0, halvings, halve, jnp.full_like(total, -np.log(FOR_EVER))))

    def _nodes(self, end: Array) -> tuple[Array, Array]:
        """Times since the start, which crowd towards both ends, and their derivatives by _LOGS."""
        room = jnp.minimum(end, self.horizon) - self.start
        some = room > 0
        room = jnp.where(some, room, 1.0)
        # Where half outlive the end, a time at which fewer have died is typical.
        waits = self.wait(np.log(2) * 0.1 ** jnp.arange(0.0, 12.0, 2.0), _ROUGH)
        typical = waits[jnp.argmax(waits < FOR_EVER / 2)]
        unbounded = lax.stop_gradient(jnp.minimum(typical, room)) * np.exp(_LOGS)
        share = 1 / (1 + unbounded * jnp.where(room < jnp.inf, 1 / room, 0.0))
        return some * unbounded * share, some * unbounded * share**2
