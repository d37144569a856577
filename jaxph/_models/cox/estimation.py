"""Fitting a Cox model: its coordinates, its problem, and the search for its maximum."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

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
from jaxph._models.cox.likelihood import Baseline, CodedPartial, MovingPartial, Partial, RiskRows
from jaxph._models.cox.steps import Steps, locate
from jaxph._records import as_batch, count_fits, take_rows
from jaxph._solvers.maximize import Solver, maximize
from jaxph._solvers.newton import Newton
from jaxph._solvers.problem import Problem, Solution, Stop

_SUBSAMPLE_ROWS, _FEWEST_TO_SUBSAMPLE = 2**15, 2**18
# No data show a log hazard ratio this large, and the exponential overflows soon after.
_RUNAWAY = 300.0


class Traits(NamedTuple):
    """The covariates of a Cox model."""

    x: Matrix  # whose first column is 1
    stratum: np.ndarray
    ties: np.ndarray | None = None  # as in `RiskRows`
    moving: Moving | None = None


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

    def problem(self, rows: CoxRows, coordinates: CoxCoordinates) -> Problem[RiskRows, Baseline]:
        steps, (x, _, ties, moving), scaling = (
            self.steps(rows),
            rows.covariates,
            coordinates.scaling,
        )
        event = rows.outcome.events[:, 0] > 0
        efron = self.efron and _has_ties(steps, event, rows.weight, ties)
        x, size = whitened(x, scaling), steps.time.shape[1] * (1 + efron)
        if isinstance(x, CodedMatrix):
            # With very many steps, the tables of packed factors outgrow the filled design.
            cells = size * sum(map(math.prod, x.cells.layout.packs))
            x = np.asarray(x) if x.size < min(cells, _limits.DESIGN_CELLS) else x
        remedy = "Round the times, as to days, or use fewer levels; a large factor can be strata=."
        check_limit(size * x.shape[1], _limits.STEPS_BY_COLUMNS, "Event times times terms", remedy)
        data = RiskRows(rows.weight, x, event, steps.exit, steps.entry, ties, moving)
        shared, kernel = Baseline(np.eye(x.shape[1])[None, :, 1:], steps.joined), Partial(efron)
        if isinstance(x, CodedMatrix):
            kernel, data = (
                CodedPartial(efron, x.cells.layout),
                data._replace(x=as_batch(x.cells.codes)),
            )
            shared = shared._replace(map=x.mapping.T[None, :, 1:])
        elif self.moving is not None:
            kernel = MovingPartial(efron, self.moving.movement)
            data = data._replace(entry=step_before_first(steps))
            shared = shared._replace(time=steps.time, mixing=mixing_of(scaling, kernel.movement))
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


def step_before_first(steps: Steps) -> np.ndarray:
    """For each row, the step before the first in which it is at risk."""
    opening = np.arange(steps.time.shape[-1]) * ~np.roll(steps.joined, 1, axis=-1)
    first = np.take_along_axis(np.maximum.accumulate(opening, axis=-1), steps.exit, axis=-1)
    return np.maximum(first - 1, 0 if steps.entry is None else steps.entry)


def _has_ties(steps: Steps, event: np.ndarray, weight: np.ndarray, ties: np.ndarray | None) -> bool:
    if (weight * (1 if ties is None else ties)).max() > 1 + 1e-9:
        return True
    # Padding repeats a row, but makes no tie.
    counted = event & (weight > 0) if len(event) == len(weight) > 1 else event
    return bool((counted.sum(axis=1) > (steps.stratum >= 0).sum(axis=1)).any())


def _with_runaways(found: Solution, x: Matrix, coordinates: CoxCoordinates) -> Solution:
    """Where a term orders the events perfectly, risks overflow before the likelihood is flat."""
    for i in np.flatnonzero(found.stop == Stop.OUT_OF_STEPS).tolist():
        theta, scaling = found.theta[i], coordinates.scaling[i % len(coordinates.scaling)]
        if np.abs((scaling[:, 1:] @ theta) @ x[i % len(x)]).max() > _RUNAWAY:
            across = np.eye(len(theta)) - np.outer(theta, theta) / (theta @ theta)
            found.quadratic.information[i] = across @ found.quadratic.information[i] @ across
            found.stop[i], found.step[i], found.definite[i] = Stop.STATIONARY, 0.0, False
    return found
