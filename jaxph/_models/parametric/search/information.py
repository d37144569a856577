"""The observed information at an optimum, and the verdict on whether it is one."""

from typing import NamedTuple

import numpy as np

from jaxph._models.parametric.search.descent import descend
from jaxph._models.parametric.search.layout import HEIGHT, RISE
from jaxph._models.parametric.search.scoring import UNDEFINED, Effort, Ends
from jaxph._models.parametric.search.series import Series
from jaxph._models.parametric.search.space import Space
from jaxph._solvers.problem import Stop

STAY = Effort(tolerance=0.0, max_steps=0, damping=1.0)
# Curvature below this is no information: a standard error of 300, where 20 spans the range.
FLAT = 1e-5
# The fall in the loss that a Newton step from an optimum may still promise: a step of about a
# hundredth of a standard error, or what the loss's rounding hides.
_STATIONARY, _ROUNDING = 5e-5, 1e-9
# A Newton step this long is worth following, however little it promises: it may lead to infinity.
_LONG_STEP = 0.02
# So is a flat direction, unless the loss changes along it by less than this share.
_LEVEL = 1e-10
# A loss that falls this steeply where the curve is at its steepest or farthest has no minimum.
_RUNAWAY = 0.01


class Verdict(NamedTuple):
    """For each set. `information` is zero along directions that are held or do not curve up."""

    information: np.ndarray
    step: np.ndarray  # what is left of the way to the optimum
    downhill: np.ndarray  # a step off a saddle, or one that scoring fell short of, or zeros
    stop: np.ndarray


def examine(space: Space, series: Series, at: Ends) -> Verdict:
    """Difference the autodiff gradient: compiling second derivatives would triple the first fit.

    The differences run along the axes of the expected information, each over a thousandth of its
    standard error, so that a long ridge is measured as accurately as the directions across it.
    """
    defined = at.outcome != UNDEFINED
    inside = space.inside(at.x) & defined[:, None]
    pairs, eye = inside[:, :, None] & inside[:, None, :], np.eye(inside.shape[1])
    # A negative curvature keeps the held coordinates' axes apart from the others, and first.
    size = 1 + np.abs(np.where(pairs, at.curvature, 0.0)).max(axis=(1, 2))[:, None, None]
    expected, axes = np.linalg.eigh(np.where(pairs, at.curvature, -size * eye * ~inside[:, None]))
    active = expected > -size[:, 0] / 2
    axes = axes * inside[:, :, None] * active[:, None, :]
    expected = np.where(active, np.maximum(expected, FLAT), 1.0)

    observed = _differenced(space, series, at, axes, expected)
    measured = np.isfinite(observed).all(axis=(1, 2))
    observed[~measured] = 0.0
    unit = np.sqrt(np.maximum(expected, np.abs(np.einsum("sii->si", observed))))
    relative, turn = np.linalg.eigh(observed / unit[:, :, None] / unit[:, None, :])
    directions = (axes / unit[:, None, :]) @ turn
    slopes = np.einsum("sp,spq->sq", np.where(inside, at.gradient, 0.0), directions)
    lengths = np.maximum(np.linalg.norm(directions, axis=1), 1e-100)
    flat = (FLAT + _ROUNDING * np.abs(at.loss))[:, None]
    curved = relative / lengths**2 > flat

    # Along a flat direction, the promise is that of a short step.
    newton = np.where(curved, -slopes / np.where(curved, relative, 1.0), 0.0)
    promise = np.where(curved, -slopes * newton / 2, np.abs(slopes) / lengths / 100).sum(axis=1)
    stationary = measured & (promise <= _STATIONARY + _ROUNDING * np.abs(at.loss))
    sides = space.sides(at.x)[:, [HEIGHT, RISE]]
    sides[:, RISE] = sides[:, RISE] > 0
    stationary &= (sides * at.gradient[:, [HEIGHT, RISE]] > -_RUNAWAY).all(axis=1)
    stop = np.select([~defined, stationary], [Stop.NOT_FINITE, Stop.STATIONARY], Stop.OUT_OF_STEPS)

    # A long step would follow a curved ridge off its crest.
    step = np.einsum("spq,sq->sp", directions, newton)
    trusted = stationary & (np.abs(step).max(axis=1) < 1e-4)
    trusted &= (space.inside(at.x + step) | ~inside).all(axis=1)
    falls = (relative / lengths**2 < -flat)[:, :1]
    onward = step * (~stationary | (np.abs(step).max(axis=1) > _LONG_STEP))[:, None]
    sloping = ~curved & (np.abs(slopes) / lengths > _LEVEL * (1 + np.abs(at.loss))[:, None])
    onward -= np.einsum("spq,sq->sp", directions, sloping * np.sign(slopes) / lengths / 2)
    downhill = np.where(falls, directions[..., 0] * np.minimum(1, 0.5 / lengths[:, :1]), onward)
    root = (axes * unit[:, None, :]) @ turn * np.sqrt(np.where(curved, relative, 0.0))[:, None]
    return Verdict(root @ root.mT, trusted[:, None] * step, downhill, stop)


def _differenced(
    space: Space, series: Series, at: Ends, axes: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """The Hessian in the basis of `axes`, whose zero columns are skipped."""
    observed = np.zeros_like(axes)
    sets, which = np.nonzero(axes.any(axis=1))
    if not len(sets):
        return observed
    lower, upper = space.bounds
    along = axes[sets, :, which]
    room = np.minimum(at.x - lower, upper - at.x)[sets]
    room = np.divide(
        room, np.abs(along), out=np.full_like(room, np.inf), where=np.abs(along) > 1e-9
    )
    reach = np.minimum(1e-3 / np.sqrt(expected[sets, which]), 1e-4)
    reach = np.minimum(reach, room.min(axis=1) / 2)[:, None]
    starts = np.concatenate([at.x[sets] + along * reach, at.x[sets] - along * reach])
    ahead, behind = np.split(descend(space, series, starts, np.tile(sets, 2), STAY).gradient, 2)
    with np.errstate(invalid="ignore"):
        observed[sets, which] = (ahead - behind) / (2 * reach)
        observed = observed @ axes
    # Of each pair of entries, the one differenced along the flatter axis has less rounding error.
    return np.triu(observed) + np.triu(observed, 1).mT
