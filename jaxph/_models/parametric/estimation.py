"""Fitting one law: from the rows to the search, and from its ends to terms and statistics."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxph._formulas.design import Design
from jaxph._inference.diagnose import diagnose
from jaxph._inference.estimates import Coordinates, Estimates, Roles, Statistics, Status
from jaxph._inference.scales import SCALES, from_line
from jaxph._models.parametric import direct, limits
from jaxph._models.parametric.parametrization import Anchoring, LawKernel, LawRows, Parametrization
from jaxph._models.parametric.search import starts
from jaxph._models.parametric.search.descent import descend
from jaxph._models.parametric.search.information import FLAT, STAY
from jaxph._models.parametric.search.layout import HEIGHT, RISE, Recipe
from jaxph._models.parametric.search.scoring import Effort
from jaxph._models.parametric.search.series import Gauges
from jaxph._models.parametric.search.space import Space
from jaxph._models.parametric.search.starts import FINE, Found
from jaxph._models.parametric.stack import (
    ObservedRows,
    Scaling,
    Stack,
    anchors_alone,
    crude_curves,
    events_and_sizes,
    measured,
)
from jaxph._records import join_fits, take_fits, unshared
from jaxph._solvers.adam import Adam
from jaxph._solvers.kernel import Eliminated, Quadratic
from jaxph._solvers.maximize import Solver, maximize
from jaxph._solvers.newton import Newton
from jaxph._solvers.problem import Problem, Solution, Stop, map_fits
from jaxph._solvers.shapes import pad_rows, padded_size
from jaxph.laws._parameters import Scales

# A step of scoring costs about a tenth of one of Newton's method, and a long ridge takes many.
_STEPS_PER_NEWTON_STEP = 10
SEARCHED_AT_ONCE = 64
# Newton's end is kept only if it lies well within the search's bounds on the height and the rise.
_WELL_WITHIN = (30.0, 5.0)


class Spanned(NamedTuple):
    """What each fit's rows cover, and the limits that it reached."""

    levels: np.ndarray  # (fit, level)
    ages: np.ndarray  # (fit, 2): the first and the last
    last_dies: np.ndarray  # (fit,): whether a record has its event at the last age
    sides: np.ndarray  # (fit, term): -1 or 1 where its coordinate lies on a bound

    @classmethod
    def of(cls, levels: np.ndarray, n_terms: int) -> "Spanned":
        """Before the rows are measured."""
        return cls(levels, np.zeros((1, 2)), np.zeros(1, bool), np.zeros((1, n_terms), int))


LawCoordinates = Coordinates[Spanned, Scaling]
LawEstimates = Estimates[Spanned]
Start = np.ndarray | None
# The engine's diagnosis, still in the search's coordinates, and their expected information.
Diagnosis = tuple[LawEstimates, np.ndarray]


def effort_of(solver: Solver) -> Effort:
    if not isinstance(solver, Newton):
        return FINE
    steps = _STEPS_PER_NEWTON_STEP * int(solver.max_steps)
    return FINE._replace(tolerance=float(solver.tolerance), max_steps=steps)


@dataclass(frozen=True, eq=False)
class Estimator:
    """The terms are the law's own parameters, then the design's columns after its intercept.

    `criterion` is "q", or else the kind of rows: "records", "counts" or "life_table".
    """

    law: Parametrization
    design: Design
    names: list[str]
    criterion: str
    fixed: Mapping[str, float]
    start: Mapping[str, float]
    # The laws that this one was compared with. Refits then reuse the program compiled for them.
    beside: tuple[Recipe, ...] = ()

    @cached_property
    def scales(self) -> list[str]:
        return self.law.scales + ["identity"] * self.law.n_covariates

    @cached_property
    def n_own(self) -> int:
        return len(self.law.slots)

    @cached_property
    def positions(self) -> list[int]:
        """Where the search holds each term's coordinate."""
        return self.law.layout_with(self.beside).positions(self.law.recipe)

    @cached_property
    def has_one_optimum(self) -> bool:
        return direct.has_one_optimum(self.law, self.criterion, self.fixed)

    def space(self, gauges: Gauges) -> Space:
        return Space(self.law.layout_with(self.beside), self.law.recipe, gauges, self.fixed)

    def coordinates(
        self,
        rows: ObservedRows,
        support: Spanned,
        scaling: Scaling | None = None,
        *,
        to_search: bool = True,
    ) -> LawCoordinates:
        """`scaling` is that of another law, for the same rows and covariates.

        Unless they are `to_search` in, they lack the crude heights, which only a search needs.
        """
        present, effects = self.design.present(support.levels)[:, 1:], self.names[self.n_own :]
        held = {i: self.fixed[term] for i, term in enumerate(effects) if term in self.fixed}
        if scaling is None:
            curves = crude_curves(rows, self.law.infant) if to_search else anchors_alone(rows)
            scaling = measured(rows, present, curves, held)
        spans, used, last = rows.outcome, rows.weight > 0, scaling.gauges.last_age
        ages = np.column_stack([np.where(used, spans.start, np.inf).min(axis=1), last])
        dies = (used & (spans.end == last[:, None]) & (spans.events[:, 0] > 0)).any(axis=1)
        support = Spanned.of(support.levels, len(self.names))._replace(ages=ages, last_dies=dies)
        return self.coordinates_of(support, scaling)

    def coordinates_of(self, support: Spanned, scaling: Scaling) -> LawCoordinates:
        own, present = [(0, 0), (self.n_own, 0)], self.design.present(support.levels)[:, 1:]
        fixed = np.array([[term in self.fixed for term in self.names]])
        present, aliased = np.pad(present, own, constant_values=True), np.pad(scaling.aliased, own)
        roles = Roles(present, aliased, fixed, limiting=np.zeros_like(fixed))
        aliases = np.pad(scaling.null[:, 1:], [*own, (0, 0)])
        aliases[:, self.positions.index(HEIGHT)] = scaling.null[:, 0]
        return Coordinates(roles, np.zeros((1, len(self.names), 0)), aliases, support, scaling)

    def anchoring(self, scaling: Scaling) -> Anchoring:
        space = self.space(scaling.gauges)
        by_term = (values[:, self.positions] for values in (space.frame.fixed, *space.bounds))
        return Anchoring(scaling.gauges.anchors, space.frame.scales, scaling.coding, *by_term)

    def terms_at(self, theta: np.ndarray, scaling: Scaling) -> tuple[np.ndarray, np.ndarray]:
        return self._map(Parametrization.terms_and_slopes, theta, self.anchoring(scaling))

    def problem(self, rows: ObservedRows, scaling: Scaling) -> Problem:
        q = Stack(rows, scaling).q_rows() if self.criterion == "q" else ()
        spans, x, anchoring = rows.outcome, rows.covariates.x, self.anchoring(scaling)
        data = LawRows(rows.weight, spans.start, spans.end, x, *events_and_sizes(spans), q)
        start = self.space(scaling.gauges).centre[:, self.positions]
        return Problem(LawKernel(self.law, self.criterion), data, anchoring, start, anchoring.free)

    def increments(self, rows: ObservedRows, terms: np.ndarray) -> np.ndarray:
        """Each row's fitted rate times its width (fit, row)."""
        count = rows.weight.shape[1]
        data = LawRows(rows.weight, rows.outcome.start, rows.outcome.end, rows.covariates.x)
        padded = pad_rows(data, padded_size(count))
        return self._map(Parametrization.increments, padded, terms)[:, :count]

    def solve(
        self, rows: ObservedRows, coordinates: LawCoordinates, solver: Solver, start: Start = None
    ) -> LawEstimates:
        """By Newton's method where that reaches the law's one optimum, and else by the search."""
        if not (self.has_one_optimum and isinstance(solver, Newton)):
            return self._searched(rows, coordinates, solver, start)
        estimates, reached = self._by_newton(rows, coordinates, solver, start)
        if reached.all():
            return estimates
        parts, lost = [estimates.take(reached)], np.flatnonzero(~reached)
        for some in np.split(lost, range(SEARCHED_AT_ONCE, len(lost), SEARCHED_AT_ONCE)):
            own_rows, own_coordinates, own_start = take_fits((rows, coordinates, start), some)
            searched = self._searched(own_rows, own_coordinates, solver, own_start)
            parts.append(unshared(searched, len(some)))
        return join_fits(parts).take(np.argsort(np.append(np.flatnonzero(reached), lost)))

    @np.errstate(all="ignore")  # The numbers of a fit that Newton's method lost are not kept.
    def _by_newton(
        self, rows: ObservedRows, coordinates: LawCoordinates, solver: Newton, start: Start
    ) -> tuple[LawEstimates, np.ndarray]:
        """The estimates, and which of them are at a maximum that is clearly regular."""
        scaling, own = coordinates.scaling, self.positions[: self.n_own]
        # Which of the height, the rise and the effects each term is. The others are fixed.
        moves = np.zeros((len(self.names), 2 + self.law.n_covariates))
        moves[: self.n_own, :2] = np.equal.outer(own, [HEIGHT, RISE])
        moves[self.n_own :, 2:] = np.eye(self.law.n_covariates)
        near = None if start is None else start @ moves
        found = direct.by_newton(self.law, self.fixed, rows, scaling, solver, near)
        height, rise = found.theta[:, HEIGHT], found.theta[:, RISE]
        reached = (np.abs(found.theta[:, :2]) < _WELL_WITHIN).all(axis=1)
        if np.isnan(scaling.gauges.heights).any():
            heights = np.exp(np.column_stack([height - np.exp(rise), height]))
            gauges = scaling.gauges._replace(heights=np.where(reached[:, None], heights, [0.5, 1]))
            coordinates = coordinates._replace(scaling=scaling._replace(gauges=gauges))
        support = coordinates.support._replace(sides=np.zeros((1, len(moves)), int))
        coordinates = coordinates._replace(support=support)  # A refit's parent may be on a limit.
        anchoring = self.anchoring(coordinates.scaling)
        free, identity = anchoring.free, np.eye(len(moves))[None]
        information = moves @ found.quadratic.information @ moves.T
        theta = np.where(free, found.theta @ moves.T, anchoring.lower)
        scale, zero = np.einsum("fii->fi", information), np.zeros_like(theta)
        quadratic = found.quadratic._replace(information=information, scale=scale)
        stop = np.where(reached, found.stop, Stop.OUT_OF_STEPS)
        found = found._replace(theta=theta, step=zero, quadratic=quadratic, stop=stop)
        estimates = diagnose(found, free, zero, coordinates, lambda x, _: (x, identity))
        values, slopes = self._map(Parametrization.terms_and_slopes, theta, anchoring)
        estimates = estimates._replace(
            values=values, slopes=np.nan_to_num(slopes, posinf=0, neginf=0)
        )
        # The search judges what is flat, so a direction must curve far more than it would ask.
        variance = np.einsum("fii->f", estimates.covariance.core)
        reached = variance * (100 * FLAT + 1e-8 * np.abs(quadratic.value)) < 1
        if start is None:
            events = np.vecdot(rows.weight, rows.outcome.events[:, 0])
            estimates = estimates._replace(statistics=Statistics(quadratic.value, events=events))
        return estimates, reached & (estimates.status == Status.CONVERGED)

    def _searched(
        self, rows: ObservedRows, coordinates: LawCoordinates, solver: Solver, start: Start
    ) -> LawEstimates:
        if np.isnan(coordinates.scaling.gauges.heights).any():
            coordinates = self.coordinates(rows, coordinates.support)
        scaling, effort = coordinates.scaling, effort_of(solver)
        stack = Stack(rows, scaling)
        if start is not None:
            return self.by_term(*self.diagnosed(self._refitted(stack, start, effort), coordinates))
        found = search_laws([self], stack, effort)[0]
        if self.start or isinstance(solver, Adam):
            problem = self.problem(rows, scaling)
            theta = problem.start
            if self.start:
                theta = self._given_start(found.best.x[:, self.positions], scaling)
            if isinstance(solver, Adam):
                theta = maximize(replace(solver, finish=False), replace(problem, start=theta)).theta
            found = self.improved(stack, found, theta, effort)
        estimates = self.by_term(*self.diagnosed(found, coordinates))
        return estimates._replace(statistics=self.criteria(stack, found, estimates.roles))

    def improved(self, stack: Stack, found: Found, theta: np.ndarray, effort: Effort) -> Found:
        """`found`, or what the start `theta` leads to if that is lower."""
        space, series = found.space, stack.series(self.criterion)
        rough = starts.best_from(space, series, [found.best.x, self.placed(space, theta)], effort)
        further = starts.settle(space, series, rough, effort)
        return further._replace(lowest=np.fmin(further.lowest, found.lowest))

    def placed(self, space: Space, theta: np.ndarray) -> np.ndarray:
        """Coordinates by term, in the places that the space gives them."""
        x = space.centre.copy()
        x[:, self.positions] = theta
        return np.clip(x, *space.bounds)

    def diagnosed(self, found: Found, coordinates: LawCoordinates) -> Diagnosis:
        space, at = found.space, self.positions
        solution, sides = _as_solution(found, at), space.sides(found.best.x)[:, at]
        coordinates = coordinates._replace(support=coordinates.support._replace(sides=sides))
        # Only a covariate's effect can run to infinity: the other coordinates are bounded.
        origin = solution.theta * (np.arange(len(at)) < self.n_own)
        free, identity = space.inside(found.best.x)[:, at], np.eye(len(at))[None]
        estimates = diagnose(solution, free, origin, coordinates, lambda x, _: (x, identity))
        return estimates.on_limit(np.any(sides, axis=1)), found.best.curvature[:, at][..., at]

    def by_term(self, estimates: LawEstimates, curvature: np.ndarray) -> LawEstimates:
        """What `diagnosed` gave, as terms. This compiles, so a comparison leaves it until asked."""
        theta, _, coordinates = estimates.solved
        values, slopes = self.terms_at(theta, coordinates.scaling)
        slopes, sides = np.nan_to_num(slopes, posinf=0, neginf=0), estimates.support.sides
        free = (sides == 0) & self.anchoring(coordinates.scaling).free
        running = limits.running_off(theta, sides, free, curvature, values, slopes, self.scales)
        running |= self.is_unbounded(estimates.support)[:, None]
        roles = estimates.roles._replace(limiting=(sides != 0) | (free & running))
        return estimates._replace(values=values, slopes=slopes, roles=roles)

    def is_unbounded(self, support: Spanned) -> np.ndarray:
        """Which fits end where the likelihood of records rises for ever."""
        horizon = [slot.domain.is_horizon for slot in self.law.slots.values()]
        at_last_age = ((support.sides[:, : self.n_own] > 0) & horizon).any(axis=1)
        return at_last_age & support.last_dies & (self.criterion == "records")

    def criteria(self, stack: Stack, found: Found, roles: Roles) -> Statistics:
        """The statistics that need no fitted values."""
        rows = stack.rows
        known = Statistics(events=(rows.weight * rows.outcome.events[:, 0]).sum(axis=1))
        if self.criterion == "records":
            known = known._replace(loglik=-found.lowest)
        elif self.criterion != "q":
            by_row, by_point = stack.saturated
            loglik, n_cells = by_point - found.lowest, rows.weight.sum(axis=1)
            known = known._replace(loglik=loglik, deviance=2 * (by_row - loglik), n_cells=n_cells)
        if rows.covariates.period is None:
            return known
        df = stack.n_varying - roles.estimated.sum(axis=1)
        if self.criterion != "q":
            ends = descend(found.space, stack.series("q"), found.best.x, np.arange(len(df)), STAY)
            return known._replace(q=q_of(2 * ends.loss, df))
        q = q_of(2 * found.lowest, df)
        # Weights estimated from Y periods raise the variance by (Y - 3) / (Y - 5).
        periods = np.array([max(own.draws.sum(axis=0).max(), 6) for own in stack.periods])
        dispersion = q * (periods - 3) / (periods - 5)
        return known._replace(q=q, n_cells=stack.n_varying, dispersion=dispersion)

    def with_effects(self, theta: np.ndarray, effects: np.ndarray, scaling: Scaling) -> np.ndarray:
        """`theta`, with the coordinates that make `effects` the covariates' coefficients."""
        slopes = self.terms_at(theta, scaling)[1][:, self.n_own :, self.n_own :]
        return np.hstack([theta[:, : self.n_own], _solved(slopes, effects)])

    def _map(self, method: Callable[..., Any], *arrays: Any) -> Any:
        return map_fits(method, self.law, arrays, brief=True)

    def _refitted(self, stack: Stack, theta: np.ndarray, effort: Effort) -> Found:
        """The optima near `theta` or, where none is reached, those of the whole search."""
        space, series = self.space(stack.gauges), stack.series(self.criterion)
        rough = starts.best_from(space, series, [self.placed(space, theta)], effort)
        found = starts.settle(space, series, rough, effort)
        found = starts.or_interior(space, series, found, effort)
        if len(lost := np.flatnonzero(found.verdict.stop != Stop.STATIONARY)):
            recipe = space.recipe
            again = starts.search(space.layout, [recipe], series.take(lost), self.fixed, effort)
            found.overwrite(lost, again[recipe])
        return found

    @np.errstate(all="ignore")
    def _given_start(self, theta: np.ndarray, scaling: Scaling) -> np.ndarray:
        """The coordinates of the law at `theta`, with the terms of `start` in place of its own."""
        line = self.terms_at(theta, scaling)[0]
        for name, value in self.start.items():
            term = self.names.index(name)
            line[:, term] = SCALES[self.scales[term]].to_line(np.array(value))
        values, effects = from_line(self.scales, line), line[:, self.n_own :]
        coded, centred = _solved(scaling.coding[:, 1:], effects), line.copy()
        centred[:, self.positions.index(HEIGHT)] -= (scaling.coding[:, 0] * coded).sum(axis=1)
        anchored = self._map(Parametrization.height_and_rise, centred, scaling.gauges.anchors)
        slots, scales = self.law.slots.values(), Scales(*scaling.gauges.scales.T)
        start = theta.copy()
        for i, slot in enumerate(slots):
            if slot.position in (HEIGHT, RISE):
                start[:, i] = anchored[:, slot.position]
                continue
            part = {own.field: values[:, j] for j, own in enumerate(slots) if own.part is slot.part}
            start[:, i] = slot.domain.coordinate(values[:, i], part, scales)
        return self.with_effects(np.where(np.isnan(start), theta, start), effects, scaling)


def search_laws(laws: Sequence[Estimator], stack: Stack, effort: Effort) -> list[Found]:
    """The optimum of each of some laws that are `beside` each other."""
    first, found = laws[0], {}
    # Named laws may differ in their Makeham term, and so in their layout.
    places = [(each.law.layout_with(each.beside), each.law.recipe) for each in laws]
    for layout in dict(places):
        recipes = [recipe for own, recipe in places if own == layout]
        series = stack.series(first.criterion)
        found[layout] = starts.search(layout, recipes, series, first.fixed, effort)
    return [found[layout][recipe] for layout, recipe in places]


def q_of(squares: np.ndarray, df: np.ndarray) -> np.ndarray:
    return np.where(df > 0, squares / np.maximum(df, 1), np.nan)


def _as_solution(found: Found, at: list[int]) -> Solution:
    """The coordinates `at` of the search's ends, as a solver would report them."""
    best, verdict = found.best, found.verdict
    theta, gradient, step = best.x[:, at], -best.gradient[:, at], verdict.step[:, at]
    information = verdict.information[:, at][..., at]
    scale = np.einsum("fii->fi", information)
    empty: Any = np.zeros((len(theta), 0, len(at)))
    nothing = Eliminated(empty[..., 0], empty[..., 0], empty)
    quadratic = Quadratic._make([-found.lowest, gradient, information, best.loss, scale, nothing])
    ending = np.ones(len(theta), bool), verdict.stop, best.steps.astype(np.int32)
    return Solution(theta, step, quadratic, information, np.ones_like(scale), *ending)


def _solved(transform: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    unused = (np.einsum("fii->fi", transform) == 0)[:, None] * np.eye(transform.shape[1])
    return np.linalg.solve(transform + unused, coefficients[..., None])[..., 0]
