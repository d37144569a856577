"""The search for the best parameters of one law or of many, on a stack of data sets.

Every law starts from an even spread of points and from the fits of the laws it contains. Steps
never raise the loss, so a larger law never fits worse than one inside it.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxph._models.parametric.search.descent import descend
from jaxph._models.parametric.search.information import Verdict, examine
from jaxph._models.parametric.search.layout import Layout, Recipe, with_simpler
from jaxph._models.parametric.search.scoring import EXHAUSTED, SETTLED, UNDEFINED, Effort, Ends
from jaxph._models.parametric.search.series import Series
from jaxph._models.parametric.search.space import Space
from jaxph._solvers.problem import Stop

ROUGH = Effort(tolerance=1e-7, max_steps=100, damping=0.1)
FINE = Effort(tolerance=1e-13, max_steps=2000, damping=1e-5)
# Losses closer than this share are a tie, which the simpler law wins.
_TIE = 1e-10
_HAIR = 1e-4
_MOST_ESCAPES = 6
_ESCAPE_LENGTHS = np.array([0, 1, -1, 4, 16])
# A coordinate with a standard error above this may be on its way to a limit.
_LOOSE = 30.0
# The shares of the way back from a limit to the centre at which the interior is tried.
_RETREATS = (0.3, 0.7)


class Found(NamedTuple):
    """The best point of each set, and the starts that were tried.

    `lowest` is the loss at that point, or at the limit that the point stands for.
    """

    space: Space
    best: Ends
    verdict: Verdict
    lowest: np.ndarray
    starts: list[np.ndarray]

    def overwrite(self, sets: np.ndarray, part: "Found", which: Any = slice(None)) -> None:
        """Put `part`, or those of its sets `which`, in the place of some of the sets."""
        ours, theirs = ((*each.best, *each.verdict, each.lowest) for each in (self, part))
        for field, values in zip(ours, theirs, strict=True):
            field[sets] = values[which]


def search(
    layout: Layout,
    recipes: list[Recipe],
    series: Series,
    fixed: Mapping[str, float],
    effort: Effort = FINE,
) -> dict[Recipe, Found]:
    """The optimum of each recipe. Those inside them are fitted on the way."""
    found: dict[Recipe, Found] = {}
    best: dict[Recipe, Ends] = {}
    for recipe in with_simpler(recipes):
        space = Space(layout, recipe, series.gauges, fixed)
        nested = [space.embedded(inner, best[inner].x, at) for inner, at in recipe.simpler()]
        starts = [*nested, *space.spread()]
        if series.is_large:
            rough = best_from(space, series.sample, starts, effort)
            rough = _best_of_large(space, series, [*nested, rough.x, space.centre], effort)
        else:
            rough = best_from(space, series, starts, effort)
        if series.is_large and recipe not in recipes:
            best[recipe] = polish(space, series, rough, effort)
            continue
        own = settle(space, series, rough, effort)
        if series.is_large:  # The starts in the interior saw only a sample.
            own = or_interior(space, series, own, effort)
        for inner in (found[inner] for inner, _ in recipe.simpler() if inner in found):
            # A bound stops a hair short of the simpler law that lies on the limit.
            same = np.isclose(own.lowest, inner.lowest, rtol=_HAIR, atol=_HAIR)
            same &= (own.lowest > inner.lowest) & (not fixed)
            own = own._replace(lowest=np.where(same, inner.lowest, own.lowest))
        best[recipe], found[recipe] = own.best, own._replace(starts=starts)
    return {recipe: found[recipe] for recipe in recipes}


def settle(space: Space, series: Series, rough: Ends, effort: Effort) -> Found:
    """Follow `rough` to an optimum, with Newton steps where scoring stalls or finds a saddle."""
    best = polish(space, series, rough, effort)
    verdict = examine(space, series, best)
    for _ in range(_MOST_ESCAPES):
        sets = np.flatnonzero(verdict.downhill.any(axis=1) | (verdict.stop == Stop.OUT_OF_STEPS))
        if not len(sets) or effort.max_steps < ROUGH.max_steps:
            break
        part, data = space.take(sets), series.take(sets)
        moves = verdict.downhill[sets] * _ESCAPE_LENGTHS[:, None, None]
        starts = list(np.clip(best.x[sets] + moves, *part.bounds))
        further = polish(part, data, best_from(part, data, starts, effort), effort)
        gain = best.loss[sets] - further.loss
        _overwrite(best, sets, further)
        _overwrite(verdict, sets, examine(part, data, further))
        if (gain <= _TIE * (1 + np.abs(further.loss))).all():
            break
    return Found(space, best, verdict, best.loss, [])


def or_interior(space: Space, series: Series, found: Found, effort: Effort) -> Found:
    """`found`, or where it lies on a limit, a better optimum from starts further in.

    The loss has a slope at a limit that is a simpler law, so a descent leaves that by itself.
    """
    x, beyond = found.best.x, space.sides(found.best.x) != 0
    for _, at in space.recipe.simpler():
        for name, value in at.items():
            position, _, _, domain = space.slots[name]
            if value in domain.limits:
                beyond[:, position] &= x[:, position] != domain.bounds[domain.limits.index(value)]
    sets = np.flatnonzero(beyond.any(axis=1))
    if not len(sets):
        return found
    part, data, x = space.take(sets), series.take(sets), x[sets]
    starts = [x + share * (part.centre - x) for share in _RETREATS]
    rough = best_from(part, data, starts, effort)
    gain = found.lowest[sets] - rough.loss
    better = np.flatnonzero((gain > _HAIR) & (rough.outcome != UNDEFINED))
    if len(better):
        further = settle(part.take(better), data.take(better), rough.take(better), effort)
        reached = np.flatnonzero(further.verdict.stop == Stop.STATIONARY)
        found.overwrite(sets[better[reached]], further, reached)
    return found


def _overwrite(whole: Ends | Verdict, sets: np.ndarray, part: Ends | Verdict) -> None:
    for field, values in zip(whole, part, strict=True):
        field[sets] = values


def best_from(space: Space, series: Series, starts: Sequence[np.ndarray], effort: Effort) -> Ends:
    """The lowest end of a rough descent from each start. The first wins a tie."""
    sets = np.tile(np.arange(len(series)), len(starts))
    rough = ROUGH._replace(max_steps=min(ROUGH.max_steps, effort.max_steps))
    ends = descend(space, series, np.concatenate(starts), sets, rough)
    return _winners(ends, sets, np.zeros(len(sets)))


def _best_of_large(space: Space, series: Series, starts: list[np.ndarray], effort: Effort) -> Ends:
    """Follow only the lowest of the starts, as each step is slow."""
    lowest = best_from(space, series, starts, effort._replace(max_steps=0))
    return best_from(space, series, [lowest.x], effort)


def _winners(ends: Ends, sets: np.ndarray, preference: np.ndarray) -> Ends:
    """For each set, the most preferred of the ends that tie for the lowest loss."""
    losses = np.where(ends.outcome == UNDEFINED, np.inf, ends.loss)
    lowest = np.full(sets.max() + 1, np.inf)
    np.minimum.at(lowest, sets, losses)
    tied = losses <= (lowest + _TIE * (1 + np.abs(lowest)))[sets]
    order = np.lexsort([-preference, ~tied, sets])
    return ends.take(order[np.searchsorted(sets[order], np.arange(len(lowest)))])


def polish(space: Space, series: Series, rough: Ends, effort: Effort) -> Ends:
    """Follow `rough` to its end, and on to any limit at which the loss is no higher.

    Towards some limits the loss levels off, so that a descent stops short of the bound.
    """
    loose, position = np.nonzero(_loose(space, rough))
    starts = [rough.x]
    for bound in space.bounds:
        starts.append(rough.x[loose])
        limit = bound[loose, position]
        finite = np.isfinite(limit)
        starts[-1][np.flatnonzero(finite), position[finite]] = limit[finite]
    sets = np.concatenate([np.arange(len(series)), loose, loose])
    brief = effort._replace(max_steps=min(ROUGH.max_steps, effort.max_steps))
    ends = descend(space, series, np.concatenate(starts), sets, brief)
    sides = space.sides(ends.x, sets)
    best = _winners(ends, sets, 3 * (sides < 0).sum(axis=1) + 2 * (sides > 0).sum(axis=1))
    slow = np.flatnonzero(best.outcome == EXHAUSTED)
    if len(slow):
        _overwrite(best, slow, descend(space, series, best.x[slow], slow, effort))
    sides = space.sides(best.x)
    return best._replace(x=np.select([sides < 0, sides > 0], space.bounds, best.x))


def _loose(space: Space, at: Ends) -> np.ndarray:
    """The shape coordinates, not yet on a bound, that the data barely determine."""
    inside = space.inside(at.x) & (at.outcome != UNDEFINED)[:, None]
    curvature = np.where(inside[:, :, None] & inside[:, None, :], at.curvature, 0.0)
    values, vectors = np.linalg.eigh(curvature + ~inside[:, None] * np.eye(inside.shape[1]))
    variances = np.einsum("spq,sq->sp", vectors**2, 1 / np.maximum(values, 1e-12))
    shapes = np.isin(np.arange(inside.shape[1]), [slot.position for slot in space.shapes])
    return inside & shapes & ((variances > _LOOSE**2) | (at.outcome != SETTLED)[:, None])
