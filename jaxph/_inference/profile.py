"""Profile-likelihood intervals.

A term is pulled towards a target by a spring, or an eliminated one by a constant force. Either
way the maximum lies exactly on the profile, so no constrained solver is needed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._errors import ConvergenceError, DataError
from jaxph._inference.cautions import warn_if_ignored
from jaxph._inference.scales import SCALES, critical_value
from jaxph._solvers.kernel import Kernel, Quadratic, Sweep
from jaxph._solvers.newton import Newton
from jaxph._solvers.problem import Stop
from jaxph._solvers.shapes import Arrays

if TYPE_CHECKING:
    from jaxph._inference.fit import Fit

# How much stiffer the spring is than the likelihood.
_STIFFNESS = 100.0
_MOST_DOUBLINGS = 14
_MOST_REFINEMENTS = 60


@dataclass(frozen=True)
class Pulled(Kernel):
    """A kernel plus force x term - stiffness x (term - target)^2 / 2."""

    inner: Kernel
    coordinate: Callable[[Any, Arrays], Any] | None

    def loglik(self, params: Array, rows: Arrays, shared: Arrays) -> Array:
        return self.inner.loglik(params, rows, shared)

    def prepare(self, shared: Arrays, sweep: Sweep) -> Arrays:
        return self.inner.prepare(shared, sweep)

    def quadratic(self, theta: Array, shared: Arrays, sweep: Sweep) -> Quadratic:
        force, stiffness, target = shared["pull"]

        def pull(at: Array) -> Array:
            finite = jnp.where(jnp.isfinite(at), at, 0.0)
            term = self.coordinate(at, shared) if self.coordinate else shared["direction"] @ finite
            springs = stiffness * (term - target) ** 2 + finite @ shared["held"] @ finite
            return force * term - springs / 2

        found = self.inner.quadratic(theta, shared, sweep)
        curvature = jax.hessian(pull)(theta)
        return found._replace(
            value=found.value + pull(theta),
            gradient=found.gradient + jax.grad(pull)(theta),
            information=found.information - curvature,
            scale=found.scale + abs(curvature.diagonal()),
        )


def profile_interval(fit: "Fit", term: int, level: float) -> tuple[float, float]:
    """Where twice the profile log-likelihood has fallen by the chi-square quantile."""
    if fit._weighting.is_survey:
        raise DataError("A profile likelihood does not hold under survey weights. Use summary().")
    limits = fit._form.own_profile(fit, term, level) or _searched(fit, term, level)
    warn_if_ignored(fit._weighting, "A profile", "summary() uses them.")
    return limits


def _searched(fit: "Fit", term: int, level: float) -> tuple[float, float]:
    # The search steps by the likelihood's own standard errors.
    fit = fit._with(fit._estimates.model_based or fit._estimates)
    form, estimates, name = fit._form, fit._estimates, fit._form.terms[term]
    basis = estimates.basis
    if basis["aliased"][0, term] or ("fixed" in basis and basis["fixed"][0, term]):
        raise DataError(f"{name!r} was not estimated: it is aliased or fixed.")
    form.check_refit(fit._rows("A profile").batch(), estimates)
    reach, estimate = critical_value(level), fit._terms.values[0, term]
    limits = []
    for side in (-1.0, 1.0):
        path = _Path(fit, term, side)
        limits.append(estimate if estimate == side * np.inf else _crossing(path, reach))
    lower, upper = SCALES[form.scales[term]].from_line(np.array(limits))
    return float(lower), float(upper)


class _Path:
    """One side of a profile. A distance of 1 is about one standard error."""

    def __init__(self, fit: "Fit", term: int, side: float) -> None:
        self.name, self.side = fit._form.terms[term], side
        self._form, self._term, estimates = fit._form, term, fit._estimates
        self._basis, self._best = estimates.basis, float(estimates.value[0])
        self._n_eliminated = estimates.eliminated.shape[1]
        problem = fit._form.problem(fit._rows("A profile").batch(), estimates.basis)[0]
        with np.errstate(all="ignore"):
            values, slopes = fit._form.natural(estimates.eliminated, estimates.theta, self._basis)
        self._centre, self._direction = values[0, term], slopes[:, term]
        self._unit = fit._terms.errors[0, term]
        start = estimates.theta
        if self._unit > 0 and fit._form.unit_coordinates:
            # Others may leave their limits as this term moves, but not from so flat a start.
            afresh = problem.free & (np.isinf(start) | estimates.flat.any())
            start = np.where(afresh, problem.start, start)
        if not self._unit > 0:
            self._unit = np.linalg.norm(self._direction) or 1.0
            moves = self._direction != 0
            start = np.where(moves & np.isinf(start), fit._form.near_limit, start)
            if term >= self._n_eliminated:
                self._centre = fit._form.natural(estimates.eliminated, start, self._basis)[0][
                    0, term
                ]
            problem = replace(problem, free=problem.free | (moves & np.isinf(estimates.theta)))
        # Aliased terms are held at 0, or they would give way to the pull at no cost.
        aliased = fit._terms.jacobian[0, self._basis["aliased"][0]]
        aliased = aliased / np.maximum(np.linalg.norm(aliased, axis=1, keepdims=True), 1e-300)
        self._problem = replace(
            problem,
            kernel=Pulled(problem.kernel, fit._form.coordinate(term)),
            shared={
                **problem.shared,
                "direction": self._direction,
                "held": (aliased.T @ aliased)[None],
            },
            start=start,
            free=problem.free & np.isfinite(start),
            cold=False,
        )

    def __call__(self, distance: float) -> tuple[float, float] | None:
        """The term's value, and the root of the rise in deviance; None if the fit fails."""
        force = stiffness = 0.0
        target = self._centre + self.side * distance * self._unit
        shared = dict(self._problem.shared)
        if self._term < self._n_eliminated:
            force, target = self.side * distance / self._unit, 0.0
            shared["tilt"] = force * (np.arange(self._n_eliminated) == self._term)[None]
        else:
            stiffness = _STIFFNESS / self._unit**2
        shared["pull"] = np.array([[force, stiffness, target]])
        found = Newton()._solve(replace(self._problem, shared=shared))
        if found.stop[0] != Stop.STATIONARY:
            return None
        with np.errstate(all="ignore"):
            eliminated = found.quadratic.eliminated.values
            value = self._form.natural(eliminated, found.theta, self._basis)[0][0, self._term]
        if not np.isfinite(value):
            return None
        pull = force * value - stiffness * (value - target) ** 2 / 2
        return value, np.sqrt(max(2 * (self._best - found.quadratic.value[0] + pull), 0.0))


def _crossing(path: _Path, reach: float) -> float:
    """The term's value where the path reaches `reach`, by false position with bisection."""
    inside, outside, distance = (0.0, 0.0), None, reach
    for _ in range(_MOST_DOUBLINGS + _MOST_REFINEMENTS):
        value, root = path(distance) or (np.nan, np.inf)
        if abs(root - reach) < 1e-8 or (outside and outside[0] - inside[0] < 1e-10 * distance):
            if np.isnan(value) or abs(root - reach) > 1e-3:
                break
            return value
        moved_inside = root < reach
        inside, outside = (
            ((distance, root), outside) if moved_inside else (inside, (distance, root))
        )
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
