"""The time to the first of some causes, as JAX functions of one subject's hazards.

A model gives its hazards in steps, whose integrals are exact, or as smooth cumulative hazards,
whose integrals are numerical. `Jumps` is a third kind. Predictions see only their `Lifetime`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxph._solvers.shapes import Tensor

# Stands in for an infinite time, where infinity would give NaN.
FOR_EVER = 1e100
# Past this cumulative hazard survival underflows, and the second stands for infinity.
_NOBODY, _ENDLESS = 745.0, 1e30
# Halvings of the log of a time: enough for every digit, and for the first two.
_EXACT, _ROUGH = 62, 16
# The log of the time left, over a typical one, at each node: dense near 0 and ever sparser beyond.
_STRETCH, _STEP = np.linspace(-6.6, 8.4, 1025, retstep=True)
_LOGS, _WIDTHS = 0.1 * np.sinh(_STRETCH), 0.1 * np.cosh(_STRETCH) * _STEP


class Lifetime(Protocol):
    """What is in store for a subject who is alive at some start. Vectors are by cause."""

    def since(self, start: Tensor) -> Self:
        """The same subject, alive at `start`."""

    def only(self, kept: Tensor) -> Self:
        """The same subject, with only the causes `kept` in force."""

    def hazards(self, t: Tensor) -> Array:
        """The hazards at `t`."""

    def accrued(self, end: Tensor) -> Array:
        """The cumulative hazards from the start to `end`."""

    def incidences(self, end: Tensor) -> Array:
        """The crude probabilities by `end`. With survival they sum to 1."""

    def time_lived(self, end: Tensor) -> Array:
        """The mean time lived up to `end`."""

    def wait(self, which: Tensor, share: Tensor, ever: Tensor, end: Tensor) -> Array:
        """The time until the incidence of the causes `which` is `share`; NaN if not by `end`.

        With `ever`, the share is of the incidence at `end`.
        """

    def event_times(self, totals: Tensor) -> Array:
        """When each cause's cumulative hazard reaches its total. This has no derivatives."""

    def summary(self, statistic: Callable[[Self, Any], Array], point: Any) -> Array:
        """`statistic(self, point)`, in a way that is safe to differentiate."""


class Stepped(NamedTuple):
    """Hazards that are constant on each interval (a, b] between `edges`.

    A log hazard of NaN is unknown, as are the results that need it.
    """

    log_hazards: Tensor  # (cause, interval)
    edges: Tensor
    slack: Tensor  # how near each edge a time must be to count as on it
    start: Tensor

    def since(self, start: Tensor) -> "Stepped":
        return self._replace(start=start)

    def only(self, kept: Tensor) -> "Stepped":
        return self._replace(log_hazards=jnp.where(kept[:, None], self.log_hazards, -jnp.inf))

    def hazards(self, t: Tensor) -> Array:
        ending = ((self.edges + self.slack)[1:-1] < t).sum()
        interval = jnp.maximum(ending, ((self.edges - self.slack)[1:-1] < self.start).sum())
        return jnp.where(self._gaps[interval], jnp.nan, self._rates[:, interval])

    def accrued(self, end: Tensor) -> Array:
        return self._if_known(end, self._rates @ self._times(end))

    def incidences(self, end: Tensor) -> Array:
        return self._if_known(end, self._rates @ self._walk(end)[1])

    def time_lived(self, end: Tensor) -> Array:
        return self._if_known(end, self._walk(end)[1].sum())

    def wait(self, which: Tensor, share: Tensor, ever: Tensor, end: Tensor) -> Array:
        end = jnp.minimum(end, self._first_gap)
        (alive, lived), own, total = self._walk(end), which @ self._rates, self._rates.sum(axis=0)
        gained = own * lived
        target = share * jnp.where(ever, gained.sum(), 1.0)
        reached = (jnp.cumsum(gained) >= target * (1 - 1e-14)) & (target > 0)
        i = jnp.argmax(reached)
        rest = (target - _before(gained)[i]) * total[i] / (alive[i] * own[i])
        time = _before(self._times(end))[i] - jnp.log1p(-rest) / total[i]
        return jnp.where(reached[i], time, jnp.nan)

    def event_times(self, totals: Tensor) -> Array:
        left = totals[:, None] - jax.vmap(_before)(self._rates * self._times(FOR_EVER))
        times = jnp.maximum(self.edges[:-1], self.start) + left / self._rates
        last = jnp.arange(len(self.edges) - 1) == len(self.edges) - 2
        inside = (left > 0) & (last | (times <= self.edges[1:]))
        return jnp.where(inside, times, jnp.inf).min(axis=1)

    def summary(self, statistic: Callable[["Stepped", Any], Array], point: Any) -> Array:
        return statistic(self, point)

    @property
    def _gaps(self) -> Array:
        return jnp.isnan(self.log_hazards).any(axis=0)

    @property
    def _rates(self) -> Array:
        return jnp.exp(jnp.where(jnp.isnan(self.log_hazards), -jnp.inf, self.log_hazards))

    @property
    def _first_gap(self) -> Array:
        ahead = self._gaps & ((self.edges - self.slack)[1:] > self.start)
        return jnp.maximum(jnp.where(ahead, self.edges[:-1], jnp.inf).min(), self.start)

    def _if_known(self, end: Tensor, values: Array) -> Array:
        return jnp.where(end - self.slack.max() > self._first_gap, jnp.nan, values)

    def _times(self, end: Tensor | float) -> Array:
        """The time in each interval."""
        last = jnp.minimum(jnp.minimum(end, FOR_EVER), self.edges[1:])
        return jnp.maximum(last - jnp.maximum(self.start, self.edges[:-1]), 0.0)

    def _walk(self, end: Tensor) -> tuple[Array, Array]:
        """The share who reach each interval, and the mean time spent in it by all who set out."""
        total, time = self._rates.sum(axis=0), self._times(end)
        alive = jnp.exp(-_before(total * time))
        return alive, alive * time * _mean_survival(total * time)


class Cause(Protocol):
    """One subject's smooth hazard of one cause. It is a pytree of numbers."""

    def cumulative_hazard(self, t: Array) -> Array:
        """The hazard summed from 0, element by element."""

    def hazard(self, t: Array) -> Array:
        """The hazard, element by element."""

    @property
    def horizon(self) -> Tensor | float:
        """The time that nobody outlives, or infinity."""


class Smooth(NamedTuple):
    """Hazards that are given by their cumulative functions."""

    causes: tuple[Cause, ...]
    start: Tensor
    kept: Tensor

    @classmethod
    def of(cls, *causes: Cause) -> "Smooth":
        return cls(causes, jnp.zeros(()), jnp.ones(len(causes)))

    def since(self, start: Tensor) -> "Smooth":
        return self._replace(start=start)

    def only(self, kept: Tensor) -> "Smooth":
        return self._replace(kept=self.kept * kept)

    def hazards(self, t: Tensor) -> Array:
        rates = jnp.stack([cause.hazard(jnp.minimum(t, FOR_EVER)) for cause in self.causes])
        return jnp.where(self.kept > 0, rates, 0.0)

    def accrued(self, end: Tensor) -> Array:
        """`end` may have any shape, which follows the cause's axis."""
        # One evaluation serves both times, since each takes long to compile.
        times = jnp.append(jnp.minimum(end, FOR_EVER), self.start)
        totals = jnp.stack([cause.cumulative_hazard(times) for cause in self.causes])
        gaps = totals[:, :-1] - totals[:, -1:]
        gaps = jnp.where((gaps < 0) | (self.kept[:, None] == 0), 0.0, gaps)
        return gaps.reshape(len(gaps), *jnp.shape(end))

    def incidences(self, end: Tensor) -> Array:
        times = self.start + self._nodes(end)[0]
        accrued = self.accrued(jnp.concatenate([self.start[None], times[1:-1], end[None]]))
        accrued = jnp.where(accrued < _NOBODY, accrued, _ENDLESS)

        def summed(accrued: Array) -> Array:
            steps, alive = jnp.diff(accrued, axis=1), jnp.exp(-accrued[:, :-1].sum(axis=0))
            return steps @ (alive * _mean_survival(jnp.maximum(steps.sum(axis=0), 0.0)))

        # Richardson's step removes the error of holding the causes' shares fixed between nodes.
        return jnp.maximum((4 * summed(accrued) - summed(accrued[:, ::2])) / 3, 0.0)

    def time_lived(self, end: Tensor) -> Array:
        """It is infinite under a heavy tail."""
        spans, per_log = self._nodes(end)
        total = self.accrued(self.start + spans).sum(axis=0)
        density = jnp.where(total < _NOBODY, jnp.exp(-total) * per_log, 0.0)
        before, last = density[-2:]
        decay = jnp.log(before / last) / (_LOGS[-1] - _LOGS[-2])
        tail = jnp.where(last > 1e-30, jnp.where(decay > 1e-9, last / decay, jnp.inf), 0.0)
        return density[:-1] @ _WIDTHS[:-1] + last * _WIDTHS[-1] / 2 + tail

    def wait(self, which: Tensor, share: Tensor, ever: Tensor, end: Tensor) -> Array:
        """The causes asked about must be all those in force."""
        total = -jnp.log1p(-share * jnp.where(ever, -jnp.expm1(-self.accrued(end).sum()), 1.0))
        wait = self.bisected(total)
        t = self.start + wait
        gap = (self.accrued(t).sum() - total) / lax.stop_gradient(self).hazards(t).sum()
        # The value is the bisection's; the derivative is that of the implicit function.
        moving = wait - (gap - lax.stop_gradient(gap))
        found = jnp.where(t >= self._horizon * (1 - 1e-12), self._horizon - self.start, moving)
        return jnp.where(t >= FOR_EVER / 2, jnp.nan, found)

    def event_times(self, totals: Tensor) -> Array:
        alone = [Smooth.of(cause).since(self.start) for cause in self.causes]
        return jnp.stack(list(map(Smooth.bisected, alone, totals))) + self.start

    def summary(self, statistic: Callable[["Smooth", Any], Array], point: Any) -> Array:
        """Far in the tail a hazard overflows. Only in forward mode does `where` keep that out."""
        flat, unflatten = ravel_pytree(self.causes)

        def plain(values: Array, others: Any) -> Array:
            return statistic(Smooth(unflatten(values), *others[1:]), others[0])

        forward = jax.custom_jvp(plain)

        @forward.defjvp
        def _(primals: tuple[Array, Any], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
            slopes, value = jax.jacfwd(lambda *at: (plain(*at),) * 2, has_aux=True)(*primals)
            # An infinite result has no slope, and must leave those of the others alone.
            return value, jnp.where(jnp.isfinite(value)[..., None], slopes, 0.0) @ tangents[0]

        return forward(flat, (point, self.start, self.kept))

    @property
    def _horizon(self) -> Array:
        return jnp.where(self.kept > 0, jnp.array([c.horizon for c in self.causes]), jnp.inf).min()

    def bisected(self, total: Array, halvings: int = _EXACT) -> Array:
        """The time until the cumulative hazard reaches `total`, without derivatives."""
        frozen, total = lax.stop_gradient((self, total))

        def halve(i: Array, low: Array) -> Array:
            middle = low + 2 * np.log(FOR_EVER) * 0.5 ** (i + 1)
            short = frozen.accrued(frozen.start + jnp.exp(middle)).sum(axis=0) < total
            return jnp.where(short, middle, low)

        return jnp.exp(lax.fori_loop(0, halvings, halve, jnp.full_like(total, -np.log(FOR_EVER))))

    def _nodes(self, end: Tensor) -> tuple[Array, Array]:
        """Times since the start, which crowd towards both ends, and their derivatives by _LOGS."""
        room = jnp.minimum(end, self._horizon) - self.start
        some = room > 0
        room = jnp.where(some, room, 1.0)
        # Where half outlive the end, a time at which fewer have died is typical.
        waits = self.bisected(np.log(2) * 0.1 ** jnp.arange(0.0, 12.0, 2.0), _ROUGH)
        typical = waits[jnp.argmax(waits < FOR_EVER / 2)]
        unbounded = lax.stop_gradient(jnp.minimum(typical, room)) * np.exp(_LOGS)
        share = 1 / (1 + unbounded * jnp.where(room < jnp.inf, 1 / room, 0.0))
        return some * unbounded * share, some * unbounded * share**2


def _before(values: Array) -> Array:
    return jnp.pad(jnp.cumsum(values[:-1]), (1, 0))


def _mean_survival(passed: Array) -> Array:
    """(1 - exp(-x)) / x: the mean survival over a span whose constant hazard sums to x."""
    small = passed < 1e-4
    tiny, plain = jnp.where(small, passed, 0.0), jnp.where(small, 1.0, passed)
    series = 1 - tiny / 2 * (1 - tiny / 3 * (1 - tiny / 4))
    return jnp.where(small, series, -jnp.expm1(-plain) / plain)
