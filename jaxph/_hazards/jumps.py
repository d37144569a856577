"""The lifetime of a subject whose cumulative hazard rises only in jumps, as in a Cox model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxph._formulas.outcomes import TIME_TOLERANCE
from jaxph._solvers.shapes import Tensor

_MOST_WINDOWS = 50


@dataclass(frozen=True)
class Jumps:
    """One cause, whose survival is exp(-cumulative hazard). Nothing is known past `last`.

    A hazard is the baseline's mean over a window, times the subject's risk. The windows run from
    the `opening` of its follow-up, and share its `count` jumps equally.
    """

    baseline: Array
    times: Array
    log_risk: Callable[[Tensor], Array]  # at some times, or one number for all
    count: Array
    opening: Array
    first: Tensor
    last: Array
    start: Tensor

    def since(self, start: Tensor) -> "Jumps":
        return replace(self, start=start)

    def only(self, kept: Tensor) -> "Jumps":
        return self

    def hazards(self, t: Tensor) -> Array:
        n, i = jnp.clip(jnp.sqrt(self.count) // 2, 1, _MOST_WINDOWS), jnp.arange(1, _MOST_WINDOWS)
        inner = self.times.take(i * self.count // n.astype(int) - 1, mode="clip")
        passed = inner < t - _slack(t)
        low = jnp.where((i < n) & passed, inner, self.opening).max()
        high = jnp.where((i < n) & ~passed, inner, self.last).min()
        total = jnp.where(self._between(low, high), self.baseline, 0.0).sum()
        rate = total / (high - low) * jnp.exp(self.log_risk(t[None]))
        return self._if_known(t, jnp.where(t + _slack(t) < self.opening, jnp.nan, rate).reshape(1))

    def accrued(self, end: Tensor) -> Array:
        if (log_risk := self.log_risk(self.times)).ndim:
            return self._if_known(end, self._jumps(end).sum()[None])
        # The sum is then the same for all the subjects of a batch.
        total = jnp.where(self._between(self.start, end), self.baseline, 0.0).sum()
        return self._if_known(end, (total * jnp.exp(log_risk))[None])

    def incidences(self, end: Tensor) -> Array:
        return -jnp.expm1(-self.accrued(end))

    def time_lived(self, end: Tensor) -> Array:
        bounds = jnp.concatenate(
            [self.start[None], jnp.clip(self.times, self.start, end), end[None]]
        )
        alive = jnp.exp(-jnp.pad(jnp.cumsum(self._jumps(end)), (1, 0)))
        return self._if_known(end, alive @ jnp.diff(bounds))

    def wait(self, which: Tensor, share: Tensor, ever: Tensor, end: Tensor) -> Array:
        passed = jnp.cumsum(self._jumps(end))
        total = -jnp.log1p(-share * jnp.where(ever, -jnp.expm1(-passed[-1]), 1.0))
        reached = (passed >= total * (1 - 1e-14)) & (total > 0)
        i = jnp.argmax(reached)
        # The value is a jump's time. It moves as it would if the hazard were smooth.
        gap = (passed[i] - total) / lax.stop_gradient(self.hazards(self.times[i])[0])
        wait = self.times[i] - self.start - (gap - lax.stop_gradient(gap))
        return jnp.where(reached[i], wait, jnp.nan)

    def event_times(self, totals: Tensor) -> Array:
        reached = jnp.cumsum(self._jumps(self.last)) >= totals[0]
        # Just before the jump, so that it comes before a censoring at the same time.
        time = jnp.where(reached, self.times, jnp.inf).min()
        return jnp.nextafter(time, -jnp.inf)[None]

    def summary(self, statistic: Callable[["Jumps", Any], Array], point: Any) -> Array:
        return statistic(self, point)

    def _between(self, low: Tensor, high: Tensor) -> Array:
        """The jumps in (low, high]. One at the very first time belongs to what follows it."""
        after = (self.times > low + _slack(low)) | (low <= self.first)
        return after & (self.times <= high + _slack(high)) & (self.baseline > 0)

    def _jumps(self, end: Tensor) -> Array:
        inside = self._between(self.start, end)
        return self.baseline * jnp.exp(jnp.where(inside, self.log_risk(self.times), -jnp.inf))

    def _if_known(self, end: Tensor, values: Array) -> Array:
        return jnp.where(end > self.last + _slack(self.last), jnp.nan, values)


def _slack(time: Tensor) -> Array:
    return TIME_TOLERANCE * jnp.abs(time)
