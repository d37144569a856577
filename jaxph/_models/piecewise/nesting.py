"""Whether one piecewise model is nested in another, judged on the rows themselves.

Breaks, strata, shifts, covariates and the ties between causes can stand in for each other in too
many ways to list. So the smaller model gets arbitrary parameters, and the larger must be able to
reproduce its log hazard on every stretch of follow-up.
"""

from typing import NamedTuple

import numpy as np

from jaxph._coded.matrix import CodedMatrix
from jaxph._hazards.lifetimes import FOR_EVER
from jaxph._inference.estimates import Estimates
from jaxph._inference.whiten import whitening
from jaxph._models.piecewise.shifts.plan import Shift, multiples, row_shifts
from jaxph._models.piecewise.terms import Covered, PiecewiseRows, Structure
from jaxph._records import take_rows

_MOST_NUMBERS = 10_000_000


class Candidate(NamedTuple):
    """A fit's structure, its rows without the fit's axis, and its estimates."""

    structure: Structure
    rows: PiecewiseRows
    estimates: Estimates[Covered]
    at_risk: np.ndarray | None = None  # (cause, row), unless every row is at risk of every cause

    def take(self, which: np.ndarray) -> "Candidate":
        rows, at_risk = take_rows((self.rows, self.at_risk), which)
        return self._replace(rows=rows, at_risk=at_risk)

    @property
    def shifts(self) -> np.ndarray:
        return self.structure.shifts(self.estimates)

    @property
    def movable(self) -> np.ndarray:
        return self.structure.movable(self.estimates)


def is_nested(smaller: Candidate, larger: Candidate) -> bool:
    """Whether `larger` can give every hazard that `smaller` can."""
    chosen = _telling_rows(smaller, larger)
    smaller, larger = smaller.take(chosen), larger.take(chosen)
    shifts, search = [smaller.shifts], smaller.structure.plan.shift
    if isinstance(search, Shift):
        # The estimates may happen to be equal or 0, so the ends of the range are tried too.
        unit = search.step or np.ptp(search.within) / 997
        low, high = multiples(search, unit)
        turns = np.cumsum(smaller.movable, axis=1) - 1
        for points in (high - turns % (high - low), low + turns % (high - low)):
            shifts.append(points * unit * smaller.movable)
    for shift in shifts:
        moved = row_shifts(shift, smaller.rows.covariates.shifted[None])[0]
        if not any(_reproduces(smaller, moved, larger, own) for own in _matching(larger, moved)):
            return False
    return True


def _telling_rows(smaller: Candidate, larger: Candidate) -> np.ndarray:
    """All the rows, or a sample of them with examples of every stratum and extreme."""
    n_rows, effects = len(larger.rows.weight), larger.structure.effects
    pieces = len(smaller.structure.timeline) + len(larger.structure.timeline)
    most = max(_MOST_NUMBERS // (pieces * effects.n_causes * (len(effects) + 4)), 1000)
    if n_rows <= most:
        return np.arange(n_rows)
    chosen = [np.random.default_rng(0).choice(n_rows, most, replace=False)]
    if larger.at_risk is not None:
        chosen += [np.flatnonzero(own)[: most // len(larger.at_risk)] for own in larger.at_risk]
    for rows in (smaller.rows, larger.rows):
        x, stratum, shifted = rows.covariates[:3]
        if isinstance(x, CodedMatrix):
            x, packs, _ = x.cells.codes
            chosen += [np.unique(codes, return_index=True)[1] for codes in packs]
        for values in (x, np.vstack([rows.outcome.start, rows.outcome.end])):
            chosen += [values.argmin(axis=1), values.argmax(axis=1)]
        chosen += [np.unique(codes, return_index=True)[1] for codes in (stratum, *shifted)]
    return np.unique(np.concatenate(chosen))


def _matching(larger: Candidate, moved: np.ndarray) -> list[np.ndarray]:
    """The rows' shifts that are worth trying in `larger`, to match those that `moved` them."""
    places, search = larger.rows.covariates.shifted, larger.structure.plan.shift
    shifts = [larger.shifts]
    if isinstance(search, Shift):
        free = np.flatnonzero(larger.movable[0])
        applies = (places == free[:, None, None]).any(axis=1)
        sizes = np.linalg.lstsq(np.vstack([applies, np.ones(len(moved))]).T, moved)[0][:-1]
        sizes = np.round(sizes / search.step) * search.step if search.step else sizes
        shifts.append(np.zeros_like(shifts[0]))
        shifts[1][0, free] = np.clip(sizes, *search.within)
    return [row_shifts(shift, places[None])[0] for shift in shifts[::-1]]


def _reproduces(smaller: Candidate, moved: np.ndarray, larger: Candidate, own: np.ndarray) -> bool:
    pair, outer = ((smaller, moved), (larger, own)), larger.structure
    start, end = larger.rows.outcome.start, np.minimum(larger.rows.outcome.end, FOR_EVER)
    start = np.where(end == FOR_EVER, FOR_EVER / 2, start)
    cuts = np.hstack([c.structure.timeline.edges + shift[:, None] for c, shift in pair])
    cuts = np.sort(np.clip(cuts, start[:, None], end[:, None]), axis=1)
    row, piece = np.nonzero(np.diff(cuts) > 100 * outer.timeline.slack.max())
    middle = (cuts[row, piece] + cuts[row, piece + 1]) / 2
    inner_cells, inner = _log_hazard_parts(smaller, row, middle - moved[row])
    cells, slopes = _log_hazard_parts(larger, row, middle - own[row])

    rng = np.random.default_rng(0)
    target = rng.normal(size=smaller.structure.n_hazards)[inner_cells]
    if outer.outcome.is_table and not outer.timeline.straddled(start - own, end - own).any():
        # A table shows only each row's mean hazard, and the larger model has one for each row.
        count = outer.effects.n_causes
        whole = (np.arange(count)[:, None] * len(start) + row).ravel()
        share = np.tile(np.diff(cuts)[row, piece] / (end - start)[row], count)
        target = np.log(np.bincount(whole, share * np.exp(target))[whole])
    target += rng.normal(size=len(inner)) @ inner
    if larger.at_risk is not None:
        cells, slopes, target = (
            v[..., larger.at_risk[:, row].ravel()] for v in (cells, slopes, target)
        )
    counts = np.maximum(np.bincount(cells), 1)
    within = np.vstack([slopes, target])
    for values in within:
        values -= (np.bincount(cells, values) / counts)[cells]
    within[np.abs(within).max(axis=1) < 1e-7] = 0.0
    slopes, target = within[:-1], within[-1]
    if len(slopes):
        used, present = np.ones((1, len(target))), np.atleast_2d(slopes.any(axis=1))
        slopes = whitening(slopes[None], used, present).transform[0].T @ slopes
        target = target - np.linalg.lstsq(slopes.T, target)[0] @ slopes
    return bool(np.abs(target).max() < 1e-5)


def _log_hazard_parts(
    candidate: Candidate, row: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For every cause and stretch: its baseline term, and its slopes by the effects."""
    structure, rows, estimates, _ = candidate
    cell = rows.covariates.stratum[row] * len(structure.timeline) + structure.timeline.ending(time)
    baseline = np.arange(structure.effects.n_causes) % structure.effects.n_baselines
    coding = estimates.solved.coordinates.scaling.whitening
    mapping = structure.effects.map(coding, estimates.support.active)[0]
    slopes = (mapping.mT @ (coding[0].T @ rows.covariates.x))[..., row]
    if structure.moving is not None and (moving := take_rows(rows.covariates.moving, row)):
        times = structure.timeline.middles[structure.timeline.ending(time)]
        change = structure.moving.at(moving, times) - moving.held
        slopes += mapping.mT @ (coding[0, list(structure.moving.movement.positions)].T @ change)
    return (baseline[:, None] * structure.n_cells + cell).ravel(), np.hstack(list(slopes))
