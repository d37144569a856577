"""Fitting a Cox model: its coordinates, its problem, and the search for its maximum."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxph import _limits
from jaxph._coded.matrix import CodedMatrix, Matrix
from jaxph._formulas.design import Design
from jaxph._formulas.moving import Moving, MovingDesign
from jaxph._formulas.outcomes import FollowUp
from jaxph._hazards.moving import mixing_of, whitening_in_time
from jaxph._inference.diagnose import TermMap, diagnose
from jaxph._inference.estimates import Coordinates, Estimates, Roles
from jaxph._inference.sample import Rows
from jaxph._inference.whiten import whitened
from jaxph._limits import check_limit
from jaxph._models.cox.likelihood import CodedPartial, MovingPartial, Partial, RiskRows, StepTable
from jaxph._models.cox.steps import Steps, locate
from jaxph._observed.exposure import cell_totals
from jaxph._records import as_batch, count_fits, take_rows
from jaxph._solvers.maximize import Solver, maximize
from jaxph._solvers.newton import Newton
from jaxph._solvers.problem import Problem, Solution, Stop
from jaxph._solvers.shapes import padded_size

_SUBSAMPLE_ROWS, _FEWEST_TO_SUBSAMPLE = 2**15, 2**18
# No data show a log hazard ratio this large, and the exponential overflows soon after.
_RUNAWAY = 300.0
_NUMBERS_IN_THE_CACHE = 2**20


class Traits(NamedTuple):
    """The covariates of a Cox model."""

    x: Matrix  # whose first column is 1
    stratum: np.ndarray
    counts: np.ndarray | None = None  # as in `RiskRows`
    moving: Moving | None = None
    undrawn: np.ndarray | None = None  # the fit's own weights, if clusters hold whole strata


class Seen(NamedTuple):
    levels: np.ndarray  # (fit, level) of the design


CoxRows = Rows[FollowUp, Traits]
# The scaling is the whitening (fit, column, column), with the constant.
CoxCoordinates = Coordinates[Seen, np.ndarray]


@dataclass(frozen=True)
class Estimator:
    design: Design
    moving: MovingDesign | None
    efron: bool
    late: bool  # whether the records have entries

    def steps(self, rows: CoxRows) -> Steps:
        start, end, events = rows.outcome[:3]
        return locate(start if self.late else None, end, events[:, 0] > 0, rows.covariates.stratum)

    def coordinates(self, rows: CoxRows, support: Seen) -> CoxCoordinates:
        """Terms that the strata alias are found by each fit."""
        present = self.design.present(support.levels)
        found, null = whitening_in_time(rows.covariates.x, rows.weight, present, self.moving)
        roles = Roles.of(present[:, 1:])._replace(aliased=(present & ~found.free)[:, 1:])
        return Coordinates(roles, found.transform[:, 1:, 1:], null[:, 1:], support, found.transform)

    def problem(self, rows: CoxRows, coordinates: CoxCoordinates) -> Problem[RiskRows, StepTable]:
        steps, scaling = self.steps(rows), coordinates.scaling
        x, counts, moving = rows.covariates.x, event_counts(rows), rows.covariates.moving
        event = rows.outcome.events[:, 0] > 0
        tied, tie = _ties(steps, event, rows.weight, counts) if self.efron else (None, None)
        data = RiskRows(rows.weight, x, event, steps.exit, steps.entry, tie, counts, moving)
        size = steps.time.shape[1] + (0 if tied is None else tied.shape[1])
        if size * x.shape[1] > _NUMBERS_IN_THE_CACHE and len(steps.exit) == 1 and moving is None:
            # In order of time, the rows add to sums that are already at hand.
            data = take_rows(data, steps.order[0, steps.order[0] < event.shape[1]])
        x = whitened(data.x, scaling)
        if isinstance(x, CodedMatrix):
            # With very many steps, the tables of packed factors outgrow the filled design.
            cells = size * sum(map(math.prod, x.cells.layout.packs))
            x = np.asarray(x) if x.size < min(cells, _limits.DESIGN_CELLS) else x
        remedy = "Round the times, as to days, or use fewer levels; a large factor can be strata=."
        check_limit(size * x.shape[1], _limits.STEPS_BY_COLUMNS, "Event times times terms", remedy)
        data, kernel = data._replace(x=x), Partial()
        shared = StepTable(np.eye(x.shape[1])[None, :, 1:], steps.joined, tied)
        if isinstance(x, CodedMatrix):
            kernel, data = CodedPartial(x.cells.layout), data._replace(x=as_batch(x.cells.codes))
            shared = shared._replace(map=x.mapping.T[None, :, 1:])
        elif self.moving is not None:
            kernel = MovingPartial(self.moving.movement)
            data, apart = data._replace(entry=step_before_first(steps)), np.zeros_like(steps.joined)
            mixing = mixing_of(scaling, kernel.movement)
            shared = shared._replace(joined=apart, time=steps.time, mixing=mixing)
        free = coordinates.roles.estimated
        return Problem(kernel, data, shared, np.zeros((1, free.shape[1])), free, cold=False)

    def solve(
        self,
        rows: CoxRows,
        coordinates: CoxCoordinates,
        solver: Solver,
        start: np.ndarray | None,
        terms_at: TermMap,
    ) -> Estimates[Seen]:
        if start is None and rows.weight.shape[1] >= _FEWEST_TO_SUBSAMPLE and count_fits(rows) == 1:
            start = self._rough(rows, coordinates)
        problem = self.problem(rows, coordinates)
        origin, order = problem.start, range(problem.start.shape[1])[::-1]
        found = maximize(solver, problem if start is None else replace(problem, start=start))
        found = _with_runaways(found, rows.covariates.x, coordinates)
        return diagnose(found, problem.free, origin, coordinates, terms_at, order)

    def _rough(self, rows: CoxRows, coordinates: CoxCoordinates) -> np.ndarray | None:
        """The maximum for a subsample, which takes small strata whole."""
        stratum = rows.covariates.stratum[0]
        small = stratum.max() > len(stratum) // 1000
        chosen = np.arange(0, len(stratum), stride := len(stratum) // _SUBSAMPLE_ROWS + 1)
        part = take_rows(rows, np.flatnonzero(stratum % stride == 0) if small else chosen)
        found = maximize(Newton(max_steps=12, tolerance=1e-4), self.problem(part, coordinates))
        usable = found.stop[0] == Stop.STATIONARY and np.abs(found.step).max(initial=0) < 0.01
        return found.theta + found.step if usable else None


def event_counts(rows: CoxRows) -> np.ndarray | None:
    """The events in a unit of each row's weight. A stratum drawn twice is two, and makes no tie."""
    counts, undrawn = rows.covariates.counts, rows.covariates.undrawn
    if undrawn is None:
        return counts
    return (1 if counts is None else counts) * undrawn / np.maximum(rows.weight, undrawn + 1e-300)


def step_before_first(steps: Steps) -> np.ndarray:
    """For each row, the step before the first in which it is at risk."""
    opening = np.arange(steps.time.shape[-1]) * ~np.roll(steps.joined, 1, axis=-1)
    first = np.take_along_axis(np.maximum.accumulate(opening, axis=-1), steps.exit, axis=-1)
    return np.maximum(first - 1, 0 if steps.entry is None else steps.entry)


def _ties(steps: Steps, event: np.ndarray, weight: np.ndarray, counts: Any) -> tuple[Any, Any]:
    """The steps with tied events, and each row's place among them; or None twice."""
    tied = steps.stratum >= 0
    if (weight * (1 if counts is None else counts)).max() <= 1 + 1e-9:
        # Padding repeats a row, but makes no tie.
        counted = event & (weight > 0) if len(event) == len(weight) > 1 else event
        tied &= cell_totals(steps.exit, counted, tied.shape[1]) > 1
    if not tied.any():
        return None, None
    places = np.cumsum(tied, axis=1, dtype=np.int32) * tied
    listed = np.zeros((len(tied), padded_size(int(places.max()) + 1)), dtype=np.int32)
    fit, step = np.nonzero(tied)
    listed[fit, places[tied]] = step
    return listed, np.take_along_axis(places, steps.exit, axis=1) * event


def _with_runaways(found: Solution, x: Matrix, coordinates: CoxCoordinates) -> Solution:
    """Where terms order the events perfectly, risks overflow before the likelihood is flat.

    Those terms are then infinite, and leave nothing for the others to explain.
    """
    for i in np.flatnonzero(found.stop == Stop.OUT_OF_STEPS).tolist():
        scaling = coordinates.scaling[i % len(coordinates.scaling)]
        coefficients, own = scaling[:, 1:] @ found.theta[i], x[i % len(x)]
        if np.abs(coefficients @ own).max() > _RUNAWAY:
            reach = np.abs(coefficients * np.ptp(np.asarray(own), axis=1))[1:]
            running = np.where(reach > 0.05 * reach.max(), coefficients[1:], 0.0)
            estimated = np.flatnonzero(scaling.diagonal()[1:])
            inner = scaling[1:, 1:][np.ix_(estimated, estimated)]
            found.theta[i, estimated] = np.linalg.solve(inner, running[estimated])
            found.quadratic.information[i] = 0.0
            found.stop[i], found.step[i], found.definite[i] = Stop.STATIONARY, 0.0, False
    return found
