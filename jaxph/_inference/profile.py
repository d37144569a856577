"""Profile-likelihood intervals.

A term is pulled towards a target by a spring, or an eliminated one by a constant force. Either
way the maximum lies exactly on the profile, so no constrained solver is needed.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._errors import ConvergenceError, DataError
from jaxph._inference.abilities import Profiles, WrapsCode
from jaxph._inference.fitted import Fitted
from jaxph._inference.scales import SCALES, critical_value
from jaxph._solvers.kernel import Kernel, Quadratic, Sweep
from jaxph._solvers.maximize import maximize
from jaxph._solvers.newton import Newton
from jaxph._solvers.problem import Stop
from jaxph._solvers.shapes import Tensor

# How much stiffer the spring is than the likelihood.
_STIFFNESS = 100.0
_MOST_DOUBLINGS, _MOST_REFINEMENTS = 14, 60
# Where a profile starts for a coordinate that is held at an infinite limit.
_NEAR_LIMIT = -20.0


class Pull(NamedTuple):
    inner: Any  # what the fits of the inner kernel share
    direction: Tensor  # (k,): the term is its product with theta, plus any eliminated parameter
    held: Tensor  # (k, k): the stiffness of springs that hold aliased terms at 0
    strength: Tensor  # the force, the stiffness and the target
    tilt: Tensor | None = None  # (m,): the force on each eliminated parameter


@dataclass(frozen=True)
class Pulled(Kernel[Any, Pull]):
    """A kernel plus force x term - stiffness x (term - target)^2 / 2."""

    inner: Kernel[Any, Any]

    def loglik(self, params: Array, rows: Any, shared: Pull) -> Array:
        return self.inner.loglik(params, rows, shared.inner)

    def prepare(self, shared: Pull, sweep: Sweep, tilt: Tensor | None = None) -> Pull:
        return shared._replace(inner=self.inner.prepare(shared.inner, sweep, shared.tilt))

    def quadratic(self, theta: Array, shared: Pull, sweep: Sweep) -> Quadratic:
        (force, stiffness, target), along = shared.strength, jnp.asarray(shared.direction)
        finite = jnp.where(jnp.isfinite(theta), theta, 0.0)
        term, restoring = along @ finite, shared.held @ finite
        energy = stiffness * (term - target) ** 2 + finite @ restoring
        found = self.inner.quadratic(theta, shared.inner, sweep)
        curvature = stiffness * jnp.outer(along, along) + shared.held
        return found._replace(
            value=found.value + force * term - energy / 2,
            gradient=found.gradient + (force - stiffness * (term - target)) * along - restoring,
            information=found.information + curvature,
            scale=found.scale + curvature.diagonal(),
        )


def profile_interval(fitted: Fitted, term: int, level: float) -> tuple[float, float]:
    """Where twice the profile log-likelihood has fallen by the chi-square quantile."""
    if fitted.weighting.is_survey:
        raise DataError("A profile likelihood does not hold under survey weights. Use summary().")
    form, estimates = fitted.form, fitted.estimates
    # A search steps by the likelihood's own standard errors.
    covariance = estimates.model_based or estimates.covariance
    plain = replace(fitted, estimates=estimates._replace(covariance=covariance, model_based=None))
    limits = form.profile(plain, term, level) if isinstance(form, Profiles) else None
    if limits is None:
        check_estimated(fitted, term)
        if isinstance(form, WrapsCode):
            form.check_unchanged(fitted)
        reach, estimate = critical_value(level), fitted.reported.values[0, term]
        ends = [
            estimate if estimate == side * np.inf else _crossing(_Path(plain, term, side), reach)
            for side in (-1.0, 1.0)
        ]
        lower, upper = SCALES[form.terms.scales[term]].from_line(np.array(ends))
        limits = float(lower), float(upper)
    fitted.weighting.warn_if_ignored("A profile", "summary() and bootstrap() use them.")
    return limits


def check_estimated(fitted: Fitted, term: int) -> None:
    if not fitted.estimates.roles.estimated[0, term]:
        name = fitted.form.terms.names[term]
        raise DataError(f"{name!r} was not estimated: it is aliased or fixed.")


class _Path:
    """One side of a profile. A distance of 1 is about one standard error."""

    def __init__(self, fitted: Fitted, term: int, side: float) -> None:
        form, estimates, rows = fitted.form, fitted.estimates, fitted.rows_for("A profile").batch
        self.name, self.side, self._term = form.terms.names[term], side, term
        self._n_eliminated = estimates.covariance.own.shape[1]
        start, best, coordinates = estimates.solved
        problem = form.problem(rows, coordinates)
        direction, free = coordinates.transform[:, term], problem.free
        self._best, self._centre = float(best[0]), estimates.values[0, term]
        self._unit = fitted.reported.errors[0, term]
        if self._unit > 0 and form.unit_coordinates:
            # Others may leave their limits as this term moves, but not from so flat a start.
            start = np.where(free & (np.isinf(start) | estimates.flat.any()), problem.start, start)
        if not self._unit > 0:
            self._unit, stuck = np.linalg.norm(direction) or 1.0, (direction != 0) & np.isinf(start)
            start, free = np.where(stuck, _NEAR_LIMIT, start), free | stuck
            if term >= self._n_eliminated:
                self._centre = _linear(direction, start)
        # Aliased terms are held at 0, or they would give way to the pull at no cost.
        aliased = estimates.slopes[0, estimates.roles.aliased[0]]
        aliased = aliased / np.maximum(np.linalg.norm(aliased, axis=1, keepdims=True), 1e-300)
        pull = Pull(problem.shared, direction, (aliased.T @ aliased)[None], np.zeros((1, 3)))
        problem = replace(problem, start=start, free=free & np.isfinite(start), cold=False)
        self._problem = replace(problem, kernel=Pulled(problem.kernel), shared=pull)

    def __call__(self, distance: float) -> tuple[float, float] | None:
        """The term's value, and the root of the rise in deviance; None if the fit fails."""
        force, stiffness = 0.0, _STIFFNESS / self._unit**2
        target, pull = self._centre + self.side * distance * self._unit, self._problem.shared
        if self._term < self._n_eliminated:
            force, stiffness, target = self.side * distance / self._unit, 0.0, 0.0
            pull = pull._replace(tilt=force * (np.arange(self._n_eliminated) == self._term)[None])
        pull = pull._replace(strength=np.array([[force, stiffness, target]]))
        found = maximize(Newton(), replace(self._problem, shared=pull))
        value = _linear(pull.direction, found.theta)
        if self._term < self._n_eliminated:
            value += found.quadratic.eliminated.values[0, self._term]
        if found.stop[0] != Stop.STATIONARY or not np.isfinite(value):
            return None
        added = force * value - stiffness * (value - target) ** 2 / 2
        return value, np.sqrt(max(2 * (self._best - found.quadratic.value[0] + added), 0.0))


def _linear(direction: np.ndarray, theta: np.ndarray) -> float:
    return float(direction[direction != 0] @ theta[direction != 0])


def _crossing(path: _Path, reach: float) -> float:
    """The term's value where the path reaches `reach`, by false position with bisection."""
    inside, outside, distance = (0.0, 0.0), None, reach
    for _ in range(_MOST_DOUBLINGS + _MOST_REFINEMENTS):
        value, root = path(distance) or (np.nan, np.inf)
        if abs(root - reach) < 1e-8 or (outside and outside[0] - inside[0] < 1e-10 * distance):
            if np.isnan(value) or abs(root - reach) > 1e-3:
                break
            return value
        if root < reach:
            inside = distance, root
        else:
            outside = distance, root
        if outside is None:
            if distance > reach * 2**_MOST_DOUBLINGS:
                return path.side * np.inf
            distance *= 2 if root < reach / 2 else 1.05 * reach / root
            continue
        share = (reach - inside[1]) / (outside[1] - inside[1])
        near = abs(root - reach) < 0.2
        share = share if near and np.isfinite(outside[1]) else np.clip(share, 0.3, 0.7)
        distance = inside[0] + share * (outside[0] - inside[0])
    raise ConvergenceError(f"The profile of {path.name!r} could not be followed to its limit.")
