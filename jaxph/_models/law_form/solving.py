"""From the search's ends to the engine's estimates and statistics."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxph._inference.diagnose import diagnose
from jaxph._inference.estimates import Estimates
from jaxph._models.law_fitting.descent import descend
from jaxph._models.law_fitting.information import STAY
from jaxph._models.law_fitting.scoring import Effort
from jaxph._models.law_fitting.search import FINE, Found, best_from, or_interior, search, settle
from jaxph._models.law_fitting.space import Space
from jaxph._models.law_form.limits import ridges
from jaxph._models.law_form.stack import Stack
from jaxph._solvers.kernel import Eliminated, Quadratic
from jaxph._solvers.newton import Newton
from jaxph._solvers.problem import Solution, Solver, Stop
from jaxph._solvers.shapes import Arrays

if TYPE_CHECKING:
    from jaxph._models.law_form.form import LawForm

# A step of scoring costs about a tenth of one of Newton's method, and a long ridge takes many.
_STEPS_PER_NEWTON_STEP = 10


def effort_of(solver: Solver) -> Effort:
    if not isinstance(solver, Newton):
        return FINE
    steps = _STEPS_PER_NEWTON_STEP * int(solver.max_steps)
    return FINE._replace(tolerance=float(solver.tolerance), max_steps=steps)


def search_forms(forms: Sequence["LawForm"], stack: Stack, effort: Effort) -> list[Found]:
    """The optimum of each of some forms that share a layout."""
    first, recipes = forms[0], [form.coordinates.recipe for form in forms]
    found = search(first.layout, recipes, stack.series(first.criterion), first.fixed, effort)
    return [found[recipe] for recipe in recipes]


def improved(
    form: "LawForm", stack: Stack, found: Found, theta: np.ndarray, effort: Effort
) -> Found:
    """`found`, or what the start `theta` leads to if that is lower."""
    space, series = found.space, stack.series(form.criterion)
    rough = best_from(space, series, [found.best.x, placed(space, theta)], effort)
    further = settle(space, series, rough, effort)
    return further._replace(lowest=np.fmin(further.lowest, found.lowest))


def refitted(form: "LawForm", stack: Stack, theta: np.ndarray, effort: Effort) -> Found:
    """The optima near `theta`. Should one not be reached from there, the whole search is made."""
    space, series = form.space(stack.gauges), stack.series(form.criterion)
    found = settle(space, series, best_from(space, series, [placed(space, theta)], effort), effort)
    found = or_interior(space, series, found, effort)
    lost = np.flatnonzero(found.verdict.stop != Stop.STATIONARY)
    if len(lost):
        again = search(space.layout, [space.recipe], series.take(lost), form.fixed, effort)
        found.overwrite(lost, again[space.recipe])
    return found


def placed(space: Space, theta: np.ndarray) -> np.ndarray:
    """Coordinates by term, in the places that the space gives them."""
    x = space.centre.copy()
    x[:, space.layout.positions(space.recipe)] = theta
    return np.clip(x, *space.bounds)


def as_estimates(form: "LawForm", found: Found, basis: Arrays) -> Estimates:
    """The engine's diagnosis of what was found."""
    space, best, verdict = found.space, found.best, found.verdict
    positions = space.layout.positions(space.recipe)
    theta = best.x[:, positions]
    information: Any = verdict.information[:, positions][..., positions]
    scale, (count, size) = np.einsum("fii->fi", information), theta.shape
    nothing: list[Any] = [np.zeros(shape) for shape in ((count, 0), (count, 0), (count, 0, size))]
    value: Any = -found.lowest
    gradient = -best.gradient[:, positions]
    quadratic = Quadratic(value, gradient, information, best.loss, scale, Eliminated(*nothing))
    solution = Solution(
        theta=theta,
        step=verdict.step[:, positions],
        quadratic=quadratic,
        first_information=information,
        first_scale=np.ones_like(scale),
        definite=np.ones(count, dtype=bool),
        stop=verdict.stop,
        n_steps=best.steps.astype(np.int32),
    )
    # Only a covariate's effect can run to infinity: the other coordinates are bounded.
    origin = theta * (np.arange(size) < form.n_own)
    side, free = space.sides(best.x)[:, positions], space.inside(best.x)[:, positions]
    steps = ridges(theta, side, free, best.curvature[:, positions][..., positions])
    return diagnose(form, solution, free, {**basis, "origin": origin, "ridges": steps})


def with_criteria(form: "LawForm", stack: Stack, found: Found, estimates: Estimates) -> Estimates:
    """`estimates` with, as its memo, the statistics that need no fitted values."""
    rows, basis = stack.rows, estimates.basis
    n_params = (basis["present"] & ~basis["aliased"] & ~basis["fixed"]).sum(axis=1)
    memo = {"events": (rows["weight"] * rows["events"]).sum(axis=1)}
    if form.criterion == "records":
        memo["loglik"] = -found.lowest
    elif form.criterion != "q":
        by_row, by_point = stack.saturated
        memo["loglik"] = by_point - found.lowest
        memo["deviance"] = 2 * (by_row - memo["loglik"])
        memo["n_cells"] = rows["weight"].sum(axis=1)
    if "period" in rows:
        squares = 2 * found.lowest
        if form.criterion != "q":
            sets = np.arange(len(estimates))
            squares = 2 * descend(found.space, stack.series("q"), found.best.x, sets, STAY).loss
        df = stack.n_varying - n_params
        memo["q"] = np.where(df > 0, squares / np.maximum(df, 1), np.nan)
    if form.criterion == "q":
        # Weights estimated from Y periods raise the variance by (Y - 3) / (Y - 5).
        periods = np.array([max(own.draws.sum(axis=0).max(), 6) for own in stack.periods])
        memo["n_cells"] = stack.n_varying
        memo["dispersion"] = memo["q"] * (periods - 3) / (periods - 5)
    return replace(estimates, memo=memo)
