"""Fitting a piecewise model: its coordinates, its problem at given shifts, its fitted events."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from jaxph._coded.matrix import CodedMatrix, Matrix
from jaxph._formulas.moving import MovingDesign
from jaxph._hazards.moving import mixing_of, whitening_in_time
from jaxph._inference.abilities import RowScores
from jaxph._inference.diagnose import TermMap, diagnose
from jaxph._inference.estimates import Coordinates, Estimates, Roles, Status
from jaxph._inference.whiten import unpadded, whitened
from jaxph._models.piecewise.likelihood import (
    Baselines,
    CellRows,
    Coded,
    Eliminating,
    SharedRows,
    Spread,
)
from jaxph._models.piecewise.moving import InTime, MovingBaselines, MovingRows
from jaxph._models.piecewise.shifts.plan import Shift
from jaxph._models.piecewise.shifts.search import Lattice, Search
from jaxph._models.piecewise.terms import Covered, PiecewiseRows, Structure, of_reference
from jaxph._observed import exposure as cells
from jaxph._observed.exposure import Located
from jaxph._records import as_batch, count_fits, one_fit, take_fits
from jaxph._solvers.blocks import run_blocks
from jaxph._solvers.maximize import Solver, maximize
from jaxph._solvers.newton import Newton
from jaxph._solvers.problem import Problem, Stop

_SCREENING = Newton(tolerance=1e-7)
_ROWS_PER_BLOCK = 2**17
_FEW_PRODUCTS = 256

Start = np.ndarray | None  # (fit, k), where an earlier fit gives one


class Scaling(NamedTuple):
    whitening: np.ndarray  # (fit, column, column)
    free: np.ndarray  # (fit, effect)
    active: np.ndarray  # (fit, cause)
    shift: np.ndarray  # (fit, place)


@dataclass(frozen=True)
class Estimator:
    """The flags say what the data need, so that plain data pay for none of it."""

    structure: Structure
    late: bool = True  # some record starts after the baseline's first edge
    spread: bool = False  # some shifted row of a table lies across a break
    instants: bool = False  # some event has no time before it

    @property
    def lattice(self) -> Lattice:
        """The values that estimated shifts can take."""
        plan, is_table = self.structure.plan, self.structure.outcome.is_table
        assert isinstance(plan.shift, Shift)
        return Lattice.of(plan.shift, len(plan.column) - len(plan.levels), is_table)

    @property
    def _moving(self) -> MovingDesign | None:
        """A table's rows each lie in one interval, so only records see their design move."""
        return None if self.structure.outcome.is_table else self.structure.moving

    def coordinates(self, rows: PiecewiseRows, support: Covered) -> Coordinates[Covered, Scaling]:
        """Terms that the strata alias, and the hazards that a fit has, are found by each fit."""
        structure, effects, x = self.structure, self.structure.effects, rows.covariates.x
        columns = structure.design.present(support.levels)
        found, null = whitening_in_time(x, rows.weight, columns, self._moving)
        free, own = (effects.select(mask, support.active) for mask in (found.free, columns))
        present = np.ones((len(own), structure.shift_terms.stop), dtype=bool)
        present[:, structure.effect_terms] = own
        present[:, structure.shift_terms] = structure.plan.movable(support.shifted)
        aliased, fixed = np.zeros_like(present), np.zeros_like(present[:1])
        aliased[:, structure.effect_terms] = own & ~free
        fixed[:, structure.shift_terms] = True
        roles = Roles.of(present)._replace(aliased=aliased, fixed=fixed)
        transform = self.transform(found.transform, support.active)
        aliases = self.aliases(null, support.active)
        scaling = Scaling(found.transform, free, support.active, structure.plan.fixed)
        return Coordinates(roles, transform, aliases, support, scaling)

    def aliases(self, null: np.ndarray, active: np.ndarray) -> np.ndarray:
        """The design's `null` vectors as moves of the terms, for each cause that can move alone."""
        effects = self.structure.effects
        apart = not effects.shared and effects.baseline != "equal"
        causes = np.eye(effects.n_causes) if apart else np.ones((1, effects.n_causes))
        shape = len(null), *effects.positions.shape, len(causes) * null.shape[2]
        moves = np.einsum("dc,fpj->fcpdj", causes, null).reshape(shape)
        return self.structure.term_moves(moves, active)

    def transform(self, coding: np.ndarray, active: np.ndarray) -> np.ndarray:
        """The terms' derivatives by theta, where the design is whitened by `coding`."""
        structure = self.structure
        moves = coding[:, None] @ structure.effects.map(coding, active)
        transform = structure.term_moves(moves, active)
        if self.spread:
            hazards = np.eye(transform.shape[1], structure.n_hazards)
            return np.concatenate([np.tile(hazards, (len(transform), 1, 1)), transform], axis=2)
        return transform

    def whitened(self, rows: PiecewiseRows, scaling: Scaling) -> PiecewiseRows:
        x = whitened(rows.covariates.x, scaling.whitening)
        x = np.asarray(x) if self.spread else x
        return rows._replace(covariates=rows.covariates._replace(x=x))

    def problem(self, rows: PiecewiseRows, scaling: Scaling, start: Start = None) -> Problem:
        """The problem for `whitened` rows, at the shifts in `scaling`."""
        structure, effects, free = self.structure, self.structure.effects, scaling.free
        located, exposure = structure.locate(rows, scaling.shift, self.late), rows.outcome.exposure
        x = rows.covariates.x
        data = CellRows(rows.weight, x, rows.outcome.events, located)
        offset = np.where(scaling.active, 0.0, -np.inf)
        shared = Baselines(self._mapping(x, scaling), offset, structure.timeline.widths[None])
        shape = effects.n_baselines, len(structure.strata)
        if self.spread:
            crude = self._crude_log_hazards(rows, located)
            free = np.broadcast_to(free, (len(crude), len(effects)))
            free = np.hstack([np.isfinite(crude), free])
            first = np.pad(crude, ((0, 0), (0, len(effects))))
            return Problem(Spread(*shape), data, shared, first, free, cold=False)
        if exposure is not None:
            data = data._replace(at=Located(located.exit_cell, exposure))
        few = effects.width * (structure.n_cells + effects.width) <= _FEW_PRODUCTS
        alike = count_fits(data) > 1 and count_fits((data.at, data.x)) == 1
        kernel = (SharedRows if few and alike else Eliminating)(*shape, exposure is not None)
        if isinstance(x, CodedMatrix):
            kernel = Coded(*shape, exposure is not None, x.cells.layout)
            data = data._replace(x=as_batch(x.cells.codes))
        first = np.zeros((1, len(effects))) if start is None else start
        problem = Problem(kernel, data, shared, first, free, cold=start is None)
        if self._moving is None or rows.covariates.moving is None:
            return problem
        movement, times = self._moving.movement, structure.timeline.middles[None]
        moving = MovingRows(*data[:4], rows.covariates.moving)
        in_time = MovingBaselines(*shared[:3], times, mixing_of(scaling.whitening, movement))
        return Problem(InTime(*shape, False, movement), moving, in_time, first, free, start is None)

    def search(self, rows: PiecewiseRows, scaling: Scaling, start: Start) -> Search:
        """The search over the shifts of `whitened` rows."""
        loglik = partial(self._profile_logliks, rows, scaling, start)
        return Search(loglik, self.lattice, self.structure.plan.column)

    def solve(
        self,
        rows: PiecewiseRows,
        coordinates: Coordinates[Covered, Scaling],
        solver: Solver,
        start: Start,
        terms_at: TermMap,
    ) -> Estimates[Covered]:
        structure, m, scaling = self.structure, self.structure.n_hazards, coordinates.scaling
        white, count = self.whitened(rows, scaling), count_fits(rows)
        on_edge = np.zeros(count, dtype=bool)
        if structure.plan.estimated:
            movable = structure.movable(coordinates)
            movable = np.broadcast_to(movable, (count, movable.shape[1]))
            best = self.search(white, scaling, start).best(np.arange(count), 0 * movable, movable)
            scaling = scaling._replace(shift=self.lattice.sizes(best))
            on_edge = (movable & self.lattice.at_end(scaling.shift)).any(axis=1)
        problem = self.problem(white, scaling, start)
        found, coordinates = maximize(solver, problem), coordinates._replace(scaling=scaling)
        order = (m + structure.effects.alias_order()).tolist()
        estimates = diagnose(found, problem.free, problem.start, coordinates, terms_at, order)
        estimates.values[:, structure.shift_terms] = scaling.shift[:, : len(structure.plan.terms)]
        stranded = self._stranded(rows, scaling.shift).any(axis=1)
        status = np.where(stranded, Status.NOT_FINITE, estimates.status)
        estimates = self._with_exposure(rows, estimates)._replace(status=status).on_limit(on_edge)
        empty = (estimates.values[:, :m] == -np.inf) & estimates.roles.present[:, :m]
        one_event = np.full((count, m), np.nan)
        if start is None and len(some := np.flatnonzero(empty.any(axis=1) & ~estimates.failed)):
            one_event[some] = self._one_event(take_fits(rows, some), estimates.take(some))
        return estimates._replace(one_event=one_event).on_limit(empty.any(axis=1))

    def expected_events(self, rows: PiecewiseRows, estimates: Estimates[Covered]) -> np.ndarray:
        """The hazard over each row's exposure: (fit, cause, row)."""
        found = np.zeros((len(estimates.status), *rows.outcome.events.shape[1:]))
        for fits, row, part, own in self._parts(rows, estimates):
            hazard, risk, _, located = self.fitted(part, own)
            expected = risk * cells.cumulative_baseline(hazard, self.structure.timeline, located)
            if self._moving is None:
                return expected
            np.add.at(found[fits].T, row, expected.T)
        return found

    def _parts(
        self, rows: PiecewiseRows, estimates: Estimates[Covered]
    ) -> Iterator[tuple[slice, Any, PiecewiseRows, Estimates[Covered]]]:
        """The batch in parts whose design stands still: their fits, rows, data and estimates."""
        if self._moving is None:
            yield slice(None), slice(None), rows, estimates
            return
        for fit in (slice(i, i + 1) for i in range(len(estimates.status))):
            for row, part in self.structure.spells(take_fits(rows, fit)):
                yield fit, row, part, estimates.take(fit)

    def scores(self, rows: PiecewiseRows, estimates: Estimates[Covered]) -> Iterator[RowScores]:
        """Each fit's scores through the whitened design, and for its eliminated baseline."""
        if self._moving is None:
            yield from self._scores(rows, estimates)
            return
        from scipy import sparse

        for _, parts in groupby(self._parts(rows, estimates), key=lambda part: part[0]):
            direct, eliminated = [], []
            for _, row, part, own in parts:
                (found,) = self._scores(part, own)
                by_row = sparse.csc_array(
                    (np.ones(len(row)), row - row[0], np.arange(len(row) + 1))
                )
                direct.append(by_row @ found.direct)
                eliminated.append(by_row @ (found.eliminated @ found.by_term))
            each = sparse.eye_array(self.structure.n_hazards)
            yield RowScores(
                np.vstack(direct), found.by_theta, sparse.vstack(eliminated, "csr"), each
            )

    def _scores(self, rows: PiecewiseRows, estimates: Estimates[Covered]) -> Iterator[RowScores]:
        structure, events = self.structure, rows.outcome.events
        hazard, risk, _, located = self.fitted(rows, estimates)
        excess = events - risk * cells.cumulative_baseline(hazard, structure.timeline, located)
        scaling = estimates.solved.coordinates.scaling
        x = rows.covariates.x
        if isinstance(x, CodedMatrix):
            x = unpadded(whitened(x, scaling.whitening), excess.shape[-1])
        else:  # Stored by row, as the scores are.
            x = (x.mT @ scaling.whitening).mT
        mapping = self._mapping(x, scaling)
        if structure.effects.n_baselines == 1:
            events, risk = events.sum(axis=1, keepdims=True), risk.sum(axis=1, keepdims=True)
        for i in range(len(risk)):
            by_cause = one_fit(mapping, i)
            by_theta = by_cause.reshape(len(by_cause) * by_cause.shape[1], -1)
            fitted = one_fit((located, hazard, events, risk), i)
            baseline = cells.baseline_scores(structure.timeline, *fitted)
            yield RowScores(_times_each(one_fit(x, i), excess[i]), by_theta, *baseline)

    def _mapping(self, x: Matrix, scaling: Scaling) -> np.ndarray:
        """From theta to the coefficients (fit, cause, any) of the columns or cells of `x`."""
        mapping = self.structure.effects.map(scaling.whitening, scaling.active)
        return x.mapping.T @ mapping if isinstance(x, CodedMatrix) else mapping

    @np.errstate(all="ignore")
    def fitted(
        self, rows: PiecewiseRows, estimates: Estimates[Covered]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, Located]:
        """The hazards (fit, baseline, cell) of a typical row, the rows' risks (fit, cause, row)
        relative to it, its own log risk, and where the rows lie.
        """
        structure, active, values = self.structure, estimates.support.active, estimates.values
        linear = structure.effects.coefficients(values[:, structure.effect_terms])
        linear = linear @ rows.covariates.x
        typical = linear[..., :1].copy()
        typical = typical if structure.effects.n_baselines > 1 else of_reference(typical, active)
        logs = values[:, : structure.n_hazards].reshape(len(values), -1, structure.n_cells)
        hazard = np.exp(np.where(np.isnan(logs), -np.inf, logs) + typical)
        risk = np.exp(linear - np.where(active[..., None], typical, np.inf))
        return hazard, risk, typical, structure.locate(rows, structure.shifts(estimates), self.late)

    @np.errstate(all="ignore")
    def _one_event(self, rows: PiecewiseRows, estimates: Estimates[Covered]) -> np.ndarray:
        """The log hazard (fit, baseline term) that would give one event in each cell."""
        logs = np.full((len(estimates.status), self.structure.n_hazards), -np.inf)
        for fits, _, part, own in self._parts(rows, estimates):
            logs[fits] = np.logaddexp(logs[fits], self._log_exposures(part, own))
        return -logs

    def _log_exposures(self, rows: PiecewiseRows, estimates: Estimates[Covered]) -> np.ndarray:
        """The log of each baseline term's exposure, weighted by risk."""
        structure, (_, risk, typical, located) = self.structure, self.fitted(rows, estimates)
        weight = rows.weight if located.density is None else rows.weight * located.density
        risk = risk * weight[:, None]
        risks = risk.swapaxes(0, 1) if structure.effects.n_baselines > 1 else [risk.sum(axis=1)]
        by_cell = partial(cells.exposure_by_cell, structure.timeline, located)
        exposure = [by_cell(each, structure.n_cells) for each in risks]
        logs = np.log(np.maximum(np.stack(exposure, axis=1), 1e-30))
        return (logs + typical).reshape(len(logs), -1)

    def _with_exposure(
        self, rows: PiecewiseRows, estimates: Estimates[Covered]
    ) -> Estimates[Covered]:
        """Only the cells that are exposed have hazards, and only for causes that have events."""
        structure, m = self.structure, self.structure.n_hazards
        logs, present = estimates.values[:, :m], estimates.roles.present.copy()
        if len(unsure := np.flatnonzero((logs == -np.inf).any(axis=1))):
            part = rows._replace(covariates=rows.covariates._replace(x=rows.covariates.x[:1]))
            part, shift = take_fits((part, structure.shifts(estimates)), unsure)
            exposed = structure.exposed(part, structure.locate(part, shift, self.late))
            present[unsure, :m] = np.tile(exposed, structure.effects.n_baselines)
            logs[~present[:, :m]] = np.nan
        if structure.effects.baseline == "separate":
            present[:, :m] &= np.repeat(estimates.support.active, structure.n_cells, axis=1)
        return estimates._replace(roles=estimates.roles._replace(present=present))

    def _stranded(self, rows: PiecewiseRows, shift: np.ndarray) -> np.ndarray:
        """Which cells (fit, cell) have events but no exposure, so that no hazard is too high."""
        if not self.instants:
            return np.zeros((1, 1), dtype=bool)
        located = self.structure.locate(rows, shift, self.late)
        events = rows.outcome.events.sum(axis=1) * rows.weight
        has_events = cells.cell_totals(located.exit_cell, events, self.structure.n_cells) > 0
        return has_events & ~self.structure.exposed(rows, located)

    def _profile_logliks(
        self,
        rows: PiecewiseRows,
        scaling: Scaling,
        start: Start,
        owners: np.ndarray,
        shifts: np.ndarray,
    ) -> np.ndarray:
        """The maximum for each fit in `owners` at its `shifts`, or -inf where there is none."""
        most = _ROWS_PER_BLOCK // max(rows.weight.shape[1], self.structure.n_hazards)
        most = min(most, 8 if self.spread else 64 if len(owners) < 1024 else 256)
        size = 1 << (max(most, 1).bit_length() - 1)
        parts = [slice(first, first + size) for first in range(0, len(owners), size)]
        blocks = ((*take_fits((rows, scaling), owners[i]), shifts[i], start) for i in parts)
        sizes = [len(owners[part]) for part in parts]
        return np.concatenate(run_blocks(self._maxima, blocks, sizes, "Trying shifts"))

    def _maxima(
        self, rows: PiecewiseRows, scaling: Scaling, shift: np.ndarray, start: Start
    ) -> np.ndarray:
        found = maximize(_SCREENING, self.problem(rows, scaling._replace(shift=shift), start))
        valid = (found.stop == Stop.STATIONARY) & ~self._stranded(rows, shift).any(axis=1)
        return np.where(valid, found.quadratic.value, -np.inf)

    def _crude_log_hazards(self, rows: PiecewiseRows, located: Located) -> np.ndarray:
        """Starting values (fit, baseline term): -inf where no row with an event comes near."""
        structure, events = self.structure, rows.outcome.events
        total = partial(cells.cover, structure.timeline, located, n_cells=structure.n_cells)
        exposure = total(rows.weight * np.asarray(rows.outcome.exposure))
        if structure.effects.n_baselines == 1:
            events = events.mean(axis=1, keepdims=True)
        starts = []
        for counts in (events * rows.weight[:, None]).swapaxes(0, 1):
            rate = np.maximum(total(counts), 1e-300) / np.maximum(exposure, 1e-300)
            log_rate = np.log(np.maximum(rate, 1e-300))
            starts.append(np.where(total(counts > 0) > 0, log_rate, -np.inf))
        return np.hstack(starts)


def _times_each(x: Matrix, factors: np.ndarray) -> Any:
    """The matrices (row, column) whose rows are multiplied by each of `factors`, side by side."""
    from scipy import sparse

    if isinstance(x, CodedMatrix):
        return sparse.hstack([x.cells.times(each).sparse() for each in factors], format="csr")
    return np.multiply(factors.T[:, :, None], x.T[:, None], order="C").reshape(x.shape[1], -1)
