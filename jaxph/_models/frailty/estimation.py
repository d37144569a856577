"""From the fit without frailty to that with it, and the profile of a frailty's parameter."""

from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from jaxph._errors import ConvergenceError
from jaxph._inference.estimates import Coordinates
from jaxph._inference.scales import critical_value
from jaxph._models.frailty.groups import Groups
from jaxph._models.frailty.mixing import Mixing
from jaxph._records import map_arrays
from jaxph._solvers.maximize import maximize
from jaxph._solvers.newton import Newton
from jaxph._solvers.problem import Problem, Solution, Stop

# A root below this is 0, which Newton's method nears with three times the digits in each step.
_ZERO = 1e-6
# A start at 0 would stay there, since the likelihood is even.
NEAR_ZERO = 0.02
# The root at which a profile is taken to have no upper limit.
_FURTHEST = 100.0


class Placement(NamedTuple):
    """A host's coordinates under frailty, in which nothing is eliminated. Arrays are by fit."""

    host: Coordinates[Any, Any]  # in which it is fitted without frailty
    transform: np.ndarray  # (fit, term, k)
    origin: np.ndarray  # a moderate start, from which a run to infinity is measured
    plain: np.ndarray  # the fit without frailty
    free: np.ndarray


@np.errstate(all="ignore")
def rough_roots(mixing: Mixing, groups: Groups, hazard: np.ndarray) -> np.ndarray:
    """By moments (fit, root), but well away from 0, so that a higher peak is not missed."""
    events, copies = np.asarray(groups.events), np.maximum(groups.copies, 0)
    excess = np.vecdot(copies, (events - hazard) ** 2 - events) / np.vecdot(copies, hazard**2)
    least = np.vecdot(copies, 1 / (4 + events)) / copies.sum(axis=1)
    variance = np.fmin(np.fmax(excess, least), 4)
    variance = np.log1p(variance) if mixing.family == "lognormal" else variance
    squares = [variance / 2] * 2 if mixing.nested else [variance, 0.5 + 0 * variance]
    return np.sqrt(np.column_stack(squares[: mixing.size]))


def highest(
    problem: Problem, solver: Newton, beside_plain: np.ndarray, plain_value: np.ndarray
) -> Solution:
    """The maximum from the problem's start or, where that is lower, from beside the plain fit."""

    def lower(found: Solution) -> np.ndarray:
        slack = 1e-6 + 1e-11 * found.quadratic.magnitude
        return ~(found.quadratic.value >= plain_value - slack)

    found = maximize(solver, problem)
    if (again := lower(found) | (found.stop != Stop.STATIONARY)).any():
        free = problem.free & again[:, None]
        second = maximize(solver, replace(problem, start=beside_plain, free=free))
        # A search that got higher without arriving shows that the second is no maximum.
        again &= ~(second.quadratic.value < found.quadratic.value - 1e-6)
        second = second._replace(first_scale=found.first_scale)
        found = map_arrays(lambda a, b: np.where(again, a.T, b.T).T, second, found)
    short = lower(found) & (found.stop == Stop.STATIONARY)
    return found._replace(stop=np.where(short, Stop.OUT_OF_STEPS, found.stop))


def at_zero(mixing: Mixing, found: Solution) -> np.ndarray:
    """Which roots (fit, root) are on their limit. Without a variance, so is Hougaard's index."""
    zero = np.abs(found.theta + found.step)[:, -mixing.size :] < _ZERO
    return zero | (zero[:, :1] & (mixing.family == "hougaard"))


def root_interval(
    problem: Problem, place: int, root: float, best: float, level: float
) -> tuple[float, float]:
    """The profile interval of theta at `place`, which is highest at `root`."""
    from scipy.optimize import brentq

    reach, held = critical_value(level), np.arange(problem.start.shape[1]) == place

    @cache
    def excess(at: float) -> float:
        start, free = np.where(held, at, problem.start), problem.free & ~held
        found = maximize(Newton(), replace(problem, start=start, free=free))
        if found.stop[0] != Stop.STATIONARY:
            raise ConvergenceError("The frailty's profile could not be followed to its limit.")
        return float(np.sqrt(max(2 * (best - found.quadratic.value[0]), 0.0)) - reach)

    lower = brentq(excess, 0.0, root, xtol=1e-8 * root) if root and excess(0.0) > 0 else 0.0
    inside, outside = root, max(1.5 * root, 0.1)
    while excess(outside) < 0:
        if outside > _FURTHEST:
            return lower, np.inf
        inside, outside = outside, 2 * outside
    return lower, brentq(excess, inside, outside, xtol=1e-9 * outside)
