"""From where a solver stopped to estimates: a maximum, a limit, aliased terms, or a failure."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxph._inference.estimates import Coordinates, Covariance, Estimates, Maximum, Status, Support
from jaxph._records import unshared
from jaxph._solvers.problem import Solution, Stop

# A direction is flat if a step of 1 along it holds the information of a millionth of an event,
# or if its curvature is lost in the rounding of the others.
_FLAT_ABSOLUTE = 1e-6
_FLAT_RELATIVE = 1e-11
# LAPACK is slower only for many small matrices.
_MOST_SWEPT, _FEWEST_SWEPT = 12, 128

# (theta, coordinates) -> the terms (fit, term), and their derivatives by theta
TermMap = Callable[[np.ndarray, Coordinates[Any, Any]], tuple[np.ndarray, np.ndarray]]


def diagnose(
    solution: Solution,
    free: np.ndarray,
    origin: np.ndarray | None,
    coordinates: Coordinates[Support, Any],
    terms_at: TermMap,
    alias_order: Sequence[int] = (),
) -> Estimates[Support]:
    """Invert the information where it is definite, and find the flat directions elsewhere.

    A run to infinity is measured from `origin`, which is None where the coordinates may have any
    size. A direction that was flat from the start aliases the first of `alias_order` that it moves.
    """
    found, (count, size) = solution.quadratic, solution.theta.shape
    status = np.select(
        [solution.stop == stop for stop in (Stop.STATIONARY, Stop.AS_ASKED, Stop.NOT_FINITE)],
        [Status.CONVERGED, Status.STOPPED, Status.NOT_FINITE],
        Status.OUT_OF_STEPS,
    )
    usable = status <= Status.STOPPED
    step = np.where(usable[:, None], solution.step, 0.0)
    theta = solution.theta + step
    free = np.broadcast_to(free, theta.shape) & usable[:, None]

    sizes = np.clip(np.abs(theta), 1.0, 1e100) if origin is None else np.ones_like(theta)
    unit = np.clip(np.nan_to_num(solution.first_scale).max(axis=1, initial=0), 1e-100, 1)[:, None]
    floor = np.maximum(_FLAT_ABSOLUTE * unit / sizes**2, _FLAT_RELATIVE * found.scale)
    per_floor = np.where(free, floor, np.inf) ** -0.5
    scaled = _in_floors(found.information, per_floor)
    try:
        inverse = _inverses(scaled)
        variances = np.einsum("fii->fi", inverse)
        regular = solution.definite & (variances > 0).all(axis=1) & (variances.sum(axis=1) < 1)
    except np.linalg.LinAlgError:
        inverse, regular = np.zeros_like(scaled), np.zeros(count, dtype=bool)

    odd = np.flatnonzero(usable & ~regular)
    flat, drift = np.zeros((count, size, size * bool(len(odd)))), np.zeros_like(theta)
    n_flat = np.zeros(count, dtype=int)
    if len(odd):
        curvatures, directions = np.linalg.eigh(scaled[odd])
        level = np.abs(curvatures) <= 1
        kept = directions * np.where(level, 0.0, 1 / np.where(level, 1, curvatures))[:, None]
        inverse[odd] = kept @ directions.mT
        saddles = odd[(curvatures < -1).any(axis=1)]
        inverse[saddles] = np.nan
        status[saddles[status[saddles] == Status.CONVERGED]] = Status.INDEFINITE
        n_flat[odd] = level.sum(axis=1)
        directions = directions * level[:, None]
        with np.errstate(invalid="ignore"):  # A coordinate that is held may be infinite.
            travel = _still_moving(step, sizes) if origin is None else theta - origin
            in_floors = np.where(free, travel * np.sqrt(floor), 0.0)[odd, :, None]
        drift[odd] = (directions @ (directions.mT @ in_floors))[..., 0] * per_floor[odd]
        directions = directions * per_floor[odd, :, None]
        lengths = np.linalg.norm(directions / sizes[odd, :, None], axis=1, keepdims=True)
        flat[odd] = directions / np.where(lengths > 0, lengths, 1)

    with np.errstate(all="ignore"):
        values, slopes = terms_at(theta, coordinates)
    if m := found.eliminated.values.shape[1]:
        loading = np.where(usable[:, None, None], found.eliminated.loading, 0.0)
        values[:, :m] += found.eliminated.values + (loading @ step[..., None])[..., 0]
        slopes = np.array(unshared(slopes, count))
        slopes[:, :m] += loading
    core = inverse * per_floor[:, :, None] * per_floor[:, None, :]
    roles, _, aliases, support, _ = coordinates
    covariance = Covariance(core, found.eliminated.variance)
    estimates = Estimates(values, slopes, covariance, flat, drift, aliases, roles, status, support)
    maximum = Maximum(theta, found.value, coordinates)
    estimates = unshared(estimates._replace(maximum=maximum), count)
    if len(alias_order) and n_flat.any():
        aliased, more = estimates.roles.aliased.copy(), np.zeros((*values.shape, n_flat.max()))
        for i in np.flatnonzero(n_flat).tolist():
            both = solution.first_information[i] + found.information[i]
            curvatures, directions = np.linalg.eigh(_in_floors(both[None], per_floor[[i]])[0])
            always_flat = directions[:, np.abs(curvatures) <= 1] * per_floor[i, :, None]
            chosen, moves = _drop_aliased(estimates, i, always_flat, alias_order)
            aliased[i, chosen], more[i, :, : len(chosen)] = True, moves[:, : more.shape[2]]
            n_flat[i] -= len(chosen)
        flat[n_flat <= 0], drift[n_flat <= 0] = 0.0, 0.0
        aliases = np.concatenate([estimates.aliases, more], axis=2)
        roles = estimates.roles._replace(aliased=aliased)
        estimates = estimates._replace(roles=roles, aliases=aliases)
    return estimates.on_limit(n_flat > 0)


@np.errstate(all="ignore")
def _inverses(matrices: np.ndarray) -> np.ndarray:
    """Those of symmetric matrices. One that is not positive definite may give NaN."""
    count, size, _ = matrices.shape
    if size > _MOST_SWEPT or count < _FEWEST_SWEPT:
        return np.linalg.inv(matrices)
    # With the fit as the last axis, each step of Gauss-Jordan is one operation over all fits.
    swept = matrices.transpose(1, 2, 0).copy()
    for j in range(size):
        per_pivot = np.where(swept[j, j] > 0, 1 / swept[j, j], np.nan)
        row, column = swept[j] * per_pivot, swept[:, j].copy()
        swept -= column[:, None] * row
        swept[j], swept[:, j], swept[j, j] = row, -column * per_pivot, per_pivot
    return np.ascontiguousarray(swept.transpose(2, 0, 1))


def _in_floors(information: np.ndarray, per_floor: np.ndarray) -> np.ndarray:
    """The information in units of the floor; a parameter that is held counts as well known."""
    held = per_floor == 0
    information = np.where(held[:, :, None] | held[:, None, :], 0.0, information)
    scaled = information * per_floor[:, :, None] * per_floor[:, None, :]
    np.einsum("fii->fi", scaled)[held] = 1 / _FLAT_ABSOLUTE
    return scaled


def _still_moving(step: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The last step, where it is still large though it gains nothing."""
    return step * (np.abs(step / sizes).max(axis=1, initial=0, keepdims=True) > 1e-3)


def _drop_aliased(
    estimates: Estimates[Any], i: int, directions: np.ndarray, order: Sequence[int]
) -> tuple[list[int], np.ndarray]:
    """Move fit `i`, in place, along `directions` that change nothing until as many terms are 0.

    Returns those terms, and the directions by term.
    """
    slopes, directions = estimates.slopes[i], np.linalg.qr(directions)[0]
    chosen: list[int] = []
    left = directions
    for term in order:
        moved = slopes[term] @ left
        if np.linalg.norm(moved) > 1e-7 * np.linalg.norm(slopes[term]):
            chosen.append(term)
            left = left - np.outer(left @ moved, moved) / (moved @ moved)
    undo = directions @ np.linalg.pinv(slopes[chosen] @ directions)
    project, move = np.eye(len(undo)) - undo @ slopes[chosen], -undo @ estimates.values[i, chosen]
    estimates.solved.theta[i] += move
    estimates.values[i] += slopes @ move
    estimates.covariance.core[i] = project @ estimates.covariance.core[i] @ project.T
    estimates.flat[i] = project @ estimates.flat[i]
    estimates.drift[i] = project @ estimates.drift[i]
    return chosen, slopes @ undo / np.linalg.norm(undo, axis=0)
