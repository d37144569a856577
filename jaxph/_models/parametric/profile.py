"""Profile intervals of a law's terms, by fixing each in turn, which keeps to the bounds."""

from dataclasses import replace
from functools import cache

import numpy as np

from jaxph._errors import ConvergenceError, DataError
from jaxph._inference.fitted import Fitted
from jaxph._inference.profile import check_estimated
from jaxph._inference.scales import SCALES, critical_value
from jaxph._models.parametric.estimation import Estimator, effort_of, search_laws
from jaxph._models.parametric.stack import Stack

# How far a log or a logit is followed before the interval is taken to reach its limit.
_FURTHEST = 32.0
_MOST_DOUBLINGS = 12
_NEAR_LIMIT = 20.0


def profile_interval(
    estimator: Estimator, fitted: Fitted, term: int, level: float
) -> tuple[float, float]:
    """Where twice the profile log-likelihood has fallen by the chi-square quantile."""
    from scipy.optimize import brentq

    name, estimates, scale = estimator.names[term], fitted.estimates, SCALES[estimator.scales[term]]
    if estimator.criterion == "q":
        remedy = "Use summary() or bootstrap()."
        raise DataError(f"Q is not a likelihood, so it has no profile. {remedy}")
    check_estimated(fitted, term)
    rows = fitted.rows_for("A profile").batch
    effort, reach = effort_of(fitted.solver), critical_value(level)
    slots, line = list(estimator.law.slots.values()), estimates.values

    @cache
    def excess(at: float) -> float:
        value = float(scale.from_line(np.array(at)))
        held = replace(estimator, fixed={**estimator.fixed, name: value})
        scaling = held.coordinates(rows, estimates.support).scaling
        stack = Stack(rows, scaling)
        near = held.with_effects(estimates.solved.theta, line[:, len(slots) :], scaling)
        found = held.improved(stack, search_laws([held], stack, effort)[0], near, effort)
        rise = np.nan_to_num(found.lowest[0] + estimates.solved.value[0], nan=1e6, posinf=1e6)
        return float(np.sqrt(2 * np.clip(rise, 0, 1e6)) - reach)

    centre = float(np.nan_to_num(line[0, term], neginf=-_NEAR_LIMIT, posinf=_NEAR_LIMIT))
    unit, linear = fitted.reported.errors[0, term], estimator.scales[term] == "identity"
    if not unit > 0:
        slopes = estimates.slopes[0, term] * ~estimates.roles.limiting[0, term]
        unit = np.linalg.norm(slopes) or 1.0
        if linear:  # A term that runs off may be of any size.
            unit = max(unit, abs(centre) / 8)
    furthest = unit * 2.0**_MOST_DOUBLINGS if linear else _FURTHEST
    is_horizon = term < len(slots) and slots[term].domain.is_horizon
    floor = np.log(estimates.support.ages[0, 1]) + 1e-9 if is_horizon else -np.inf

    def limit(side: float) -> float:
        inside, distance = centre, reach * (unit if linear else min(unit, 1.0))
        while fitted.reported.values[0, term] != side * np.inf:
            trial = max(centre + side * min(distance, furthest), floor)
            if excess(trial) > 0:
                if excess(inside) > 0:
                    return inside
                root = brentq(excess, inside, trial, xtol=1e-8 * abs(trial - inside))
                if abs(excess(root)) > 1e-2:
                    raise ConvergenceError(f"The profile of {name!r} jumps, so it gives no limit.")
                return float(root)
            if trial == floor or distance >= furthest:
                break
            inside, distance = trial, 2 * distance
        return floor if side < 0 else np.inf

    lower, upper = scale.from_line(np.array([limit(-1.0), limit(1.0)]))
    return float(lower), float(upper)
