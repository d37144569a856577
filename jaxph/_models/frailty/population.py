"""A subject's lifetime at a given frailty, or averaged over the population's.

The population is that at an `anchor` in time. After it the frail die first, so the hazard of the
survivors falls behind that of any one of them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._hazards.lifetimes import FOR_EVER, Cause, Lifetime, Smooth, Stepped
from jaxph._models.frailty.mixing import Mixing
from jaxph._solvers.shapes import Tensor

# A cumulative hazard past this counts as infinite, and its square is still finite.
_ENDLESS = 1e150
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Population:
    """The law of the frailty, as functions of the cumulative hazard at a frailty of 1."""

    mixing: Mixing = field(metadata={"static": True})
    squares: Array

    def cumulative(self, hazard: Array) -> Array:
        """Before the anchor, where `hazard` is negative, nobody has been selected."""
        before, endless = hazard < 0, hazard > _ENDLESS
        after = self.mixing.cumulative(self.squares, jnp.where(before | endless, 0.0, hazard))
        mean = jnp.exp(self.mixing.log_mean(self.squares))
        return jnp.where(endless, jnp.inf, after + jnp.where(before, hazard, 0.0) * mean)

    def frailty(self, hazard: Array) -> Array:
        """The survivors' mean."""
        return self.mixing.among_survivors(self.squares, jnp.clip(hazard, 0.0, _ENDLESS))

    def inverse(self, total: Array) -> Array:
        frozen, target = lax.stop_gradient((self, total))

        def halve(i: Array, low: Array) -> Array:
            middle = low + 2 * np.log(FOR_EVER) * 0.5 ** (i + 1)
            return jnp.where(frozen.cumulative(jnp.exp(middle)) < target, middle, low)

        hazard = jnp.exp(lax.fori_loop(0, 62, halve, jnp.full_like(total, -np.log(FOR_EVER))))
        gap = self.cumulative(hazard) - total
        # The value is the bisection's; the derivative is that of the implicit function.
        return hazard - (gap - lax.stop_gradient(gap)) / frozen.frailty(hazard)


class Scaled(NamedTuple):
    """A smooth hazard at one frailty."""

    cause: Cause
    frailty: Array

    def cumulative_hazard(self, t: Array) -> Array:
        return self.frailty * self.cause.cumulative_hazard(t)

    def hazard(self, t: Array) -> Array:
        return self.frailty * self.cause.hazard(t)

    @property
    def horizon(self) -> Tensor | float:
        return self.cause.horizon


class Averaged(NamedTuple):
    """A smooth hazard among the survivors of a population."""

    cause: Cause
    population: Population
    at_anchor: Array  # the cause's cumulative hazard

    def cumulative_hazard(self, t: Array) -> Array:
        return self.population.cumulative(self.cause.cumulative_hazard(t) - self.at_anchor)

    def hazard(self, t: Array) -> Array:
        passed = self.cause.cumulative_hazard(t) - self.at_anchor
        return self.population.frailty(passed) * self.cause.hazard(t)

    @property
    def horizon(self) -> Tensor | float:
        return self.cause.horizon


class _Constant(NamedTuple):
    rate: Array

    def cumulative_hazard(self, t: Array) -> Array:
        return self.rate * t

    def hazard(self, t: Array) -> Array:
        return self.rate + 0 * t

    @property
    def horizon(self) -> float:
        return np.inf


class AveragedSteps(NamedTuple):
    """The `Lifetime` of a population whose members have one cause, with hazards in `steps`."""

    steps: Stepped
    population: Population
    anchor: Tensor
    is_open: bool  # whether the last interval is; known when tracing

    def since(self, start: Tensor) -> "AveragedSteps":
        return self._replace(steps=self.steps.since(start))

    def only(self, kept: Tensor) -> "AveragedSteps":
        return self._replace(steps=self.steps.only(kept))

    def hazards(self, t: Tensor) -> Array:
        return self.population.frailty(self._passed(t)) * self.steps.hazards(t)

    def accrued(self, end: Tensor) -> Array:
        return self._after_start(self.steps.accrued(end))

    def incidences(self, end: Tensor) -> Array:
        return -jnp.expm1(-self.accrued(end))

    def time_lived(self, end: Tensor) -> Array:
        """By Gauss-Legendre in each closed interval. An open one may have a heavy tail."""
        steps, population, closed = self.steps, self.population, slice(-1 if self.is_open else None)
        bounds = jnp.clip(steps.edges, steps.start, jnp.clip(end, steps.start, FOR_EVER))
        widths, rates = jnp.diff(bounds), jnp.exp(self._known.log_hazards[0])
        passed = jax.vmap(self._passed)(bounds[:-1])
        # Times crowd towards the start of an interval, as far as survival falls fast there.
        pace = lax.stop_gradient(population.frailty(passed) * rates * widths + 1e-3)[closed]
        logs, unit = jnp.log1p(pace) * (_NODES[:, None] + 1) / 2, widths[closed] / pace
        parts = unit * jnp.exp(logs) * jnp.log1p(pace) * _WEIGHTS[:, None] / 2
        reached = passed[closed] + rates[closed] * unit * jnp.expm1(logs)
        totals = population.cumulative(jnp.append(reached, passed[np.array([0, -1])]))
        alive = jnp.exp(totals[-2] - totals)
        lived = parts.ravel() @ alive[:-2]
        if self.is_open:
            last = Smooth.of(Averaged(_Constant(rates[-1]), population, -passed[-1]))
            room = jnp.where(bounds[-1] < FOR_EVER, widths[-1], jnp.inf)
            lived += alive[-1] * last.summary(Smooth.time_lived, room)
        return jnp.where(jnp.isnan(steps.accrued(end)[0]), jnp.nan, lived)

    def wait(self, which: Tensor, share: Tensor, ever: Tensor, end: Tensor) -> Array:
        steps = self.steps
        gaps = jnp.isnan(steps.log_hazards) & ((steps.edges - steps.slack)[1:] > steps.start)
        known = jnp.where(jnp.cumsum(gaps, axis=1) > 0, -jnp.inf, self._known.log_hazards)
        steps = steps._replace(log_hazards=known)
        most = -jnp.expm1(-self._after_start(steps.accrued(end))[0])
        needed = self._needed(-jnp.log1p(-share * jnp.where(ever, most, 1.0)))
        # In these units the cumulative hazard that is needed is 1, whose survival cannot underflow.
        scaled = steps._replace(log_hazards=known - jnp.log(needed))
        return scaled.wait(which, -np.expm1(-1.0), jnp.array(False), end)

    def event_times(self, totals: Tensor) -> Array:
        return self.steps.event_times(self._needed(totals))

    def summary(self, statistic: Callable[["AveragedSteps", Any], Array], point: Any) -> Array:
        return statistic(self, point)

    @property
    def _known(self) -> Stepped:
        """An interval in which nobody was observed selects nobody."""
        logs = self.steps.log_hazards
        return self.steps._replace(log_hazards=jnp.where(jnp.isnan(logs), -jnp.inf, logs))

    def _passed(self, t: Tensor) -> Array:
        return self._known.since(self.anchor).accrued(t)[0]

    def _after_start(self, accrued: Array) -> Array:
        """The population's cumulative hazard from the start, given that at a frailty of 1."""
        totals = self.population.cumulative(self._passed(self.steps.start) + jnp.append(accrued, 0))
        return totals[:1] - totals[1]

    def _needed(self, total: Tensor) -> Array:
        """The inverse of `_after_start`."""
        passed = self._passed(self.steps.start)
        return self.population.inverse(self.population.cumulative(passed) + total) - passed


@dataclass(frozen=True)
class Frail:
    """A host's `lifetime` under frailty. Its traits and what it shares each gain a second part.

    These are the row's log frailty, and the anchor. `at` is "given", "mean" or "population".
    """

    lifetime: Callable[[Array, Any, Any], Lifetime]
    mixing: Mixing
    at: str
    is_open: bool

    def __call__(self, terms: Array, traits: tuple[Any, Array], shared: tuple[Any, Any]) -> Any:
        squares = jnp.exp(terms[-self.mixing.size :])
        life: Any = self.lifetime(terms[: -self.mixing.size], traits[0], shared[0])
        if self.at == "population":
            population, anchor = Population(self.mixing, squares), shared[1]
            if isinstance(life, Stepped):
                return AveragedSteps(life, population, anchor, self.is_open)
            (cause,) = life.causes
            return Smooth.of(Averaged(cause, population, cause.cumulative_hazard(anchor)))
        log_frailty = traits[1] if self.at == "given" else self.mixing.log_mean(squares)
        if isinstance(life, Stepped):
            return life._replace(log_hazards=life.log_hazards + log_frailty)
        return Smooth.of(Scaled(life.causes[0], jnp.exp(log_frailty)))
