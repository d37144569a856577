"""Profile intervals of a law's terms, by fixing each in turn, which keeps to the bounds."""

from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from jaxph._errors import ConvergenceError, DataError
from jaxph._inference.fit import Fit
from jaxph._inference.scales import SCALES, critical_value
from jaxph._models.law_form.solving import effort_of, improved, search_forms
from jaxph._models.law_form.stack import Stack
from jaxph._models.law_form.starts import with_effects

if TYPE_CHECKING:
    from jaxph._models.law_form.form import LawForm

# How far a log or a logit is followed before the interval is taken to reach its limit.
_FURTHEST = 32.0
_MOST_DOUBLINGS = 12
_NEAR_LIMIT = 20.0


def profile_interval(form: "LawForm", fit: Fit, term: int, level: float) -> tuple[float, float]:
    """Where twice the profile log-likelihood has fallen by the chi-square quantile."""
    from scipy.optimize import brentq

    name, estimates, scale = form.terms[term], fit._estimates, SCALES[form.scales[term]]
    if form.criterion == "q":
        raise DataError(
            "Q is not a likelihood, so it has no profile. Use summary() or bootstrap()."
        )
    if estimates.basis["aliased"][0, term] or estimates.basis["fixed"][0, term]:
        raise DataError(f"{name!r} was not estimated: it is aliased or fixed.")
    rows, effort, reach = (
        fit._rows("A profile").batch(),
        effort_of(fit._solver),
        critical_value(level),
    )
    slots = list(form.coordinates.slots.values())
    with np.errstate(all="ignore"):
        line = form.terms_at(estimates.theta, estimates.basis)[0]

    @cache
    def excess(at: float) -> float:
        held = replace(form, fixed={**form.fixed, name: float(scale.from_line(np.array(at)))})
        stack = Stack(form.kind, rows, held.completed(rows, {"seen": estimates.basis["seen"]}))
        near = with_effects(held, estimates.theta, line[:, len(slots) :], stack.basis)
        found = improved(held, stack, search_forms([held], stack, effort)[0], near, effort)
        rise = np.nan_to_num(found.lowest[0] + estimates.value[0], nan=1e6, posinf=1e6)
        return float(np.sqrt(2 * np.clip(rise, 0, 1e6)) - reach)

    centre = float(np.nan_to_num(line[0, term], neginf=-_NEAR_LIMIT, posinf=_NEAR_LIMIT))
    error = fit._terms.errors[0, term]
    unit = (
        error if error > 0 else np.linalg.norm(np.nan_to_num(fit._terms.jacobian[0, term])) or 1.0
    )
    linear = form.scales[term] == "identity"
    if linear and not error > 0:  # A term that runs off may be of any size.
        unit = max(unit, abs(centre) / 8)
    furthest = unit * 2.0**_MOST_DOUBLINGS if linear else _FURTHEST
    is_horizon = term < len(slots) and slots[term].domain.is_horizon
    floor = np.log(estimates.basis["last_age"][0]) + 1e-9 if is_horizon else -np.inf

    def limit(side: float) -> float:
        inside, distance = centre, reach * (unit if linear else min(unit, 1.0))
        while fit._terms.values[0, term] != side * np.inf:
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
