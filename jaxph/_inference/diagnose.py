"""From where a solver stopped to estimates: a maximum, a limit, aliased terms, or a failure."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jaxph._inference.estimates import Estimates, Status
from jaxph._solvers.problem import Solution, Stop
from jaxph._solvers.shapes import Arrays

if TYPE_CHECKING:
    from jaxph._inference.form import Form

# A direction is flat if a step of 1 along it holds the information of a millionth of an event,
# or if its curvature is lost in the rounding of the others.
_FLAT_ABSOLUTE = 1e-6
_FLAT_RELATIVE = 1e-11


def diagnose(form: "Form", solution: Solution, free: np.ndarray, basis: Arrays) -> Estimates:
    """Invert the information where it is definite, and find the flat directions elsewhere."""
    found, (count, size) = solution.quadratic, solution.theta.shape
    status = np.select(
        [solution.stop == stop for stop in (Stop.STATIONARY, Stop.AS_ASKED, Stop.NOT_FINITE)],
        [Status.CONVERGED, Status.STOPPED, Status.NOT_FINITE],
        Status.OUT_OF_STEPS,
    )
    usable = status <= Status.STOPPED
    step = np.where(usable[:, None], solution.step, 0.0)
    theta = solution.theta + step
    loading = np.where(usable[:, None, None], found.eliminated.loading, 0.0)
    free = np.broadcast_to(free, theta.shape) & usable[:, None]

    sizes = np.ones_like(theta) if form.unit_coordinates else np.clip(np.abs(theta), 1.0, 1e100)
    unit = np.clip(np.nan_to_num(solution.first_scale).max(axis=1, initial=0), 1e-100, 1)[:, None]
    floor = np.maximum(_FLAT_ABSOLUTE * unit / sizes**2, _FLAT_RELATIVE * found.scale)
    per_floor = np.where(free, floor, np.inf) ** -0.5
    scaled = _in_floors(found.information, per_floor)
    try:
        inverse = np.linalg.inv(scaled)
        variances = np.einsum("fii->fi", inverse)
        regular = solution.definite & (variances > 0).all(axis=1) & (variances.sum(axis=1) < 1)
    except np.linalg.LinAlgError:
        inverse, regular = np.zeros_like(scaled), np.zeros(count, dtype=bool)

    flat, drift = np.zeros((count, size, size)), np.zeros_like(theta)
    n_flat = np.zeros(count, dtype=int)
    odd = np.flatnonzero(usable & ~regular)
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
            travel = theta - basis["origin"] if "origin" in basis else _still_moving(step, sizes)
            in_floors = np.where(free, travel * np.sqrt(floor), 0.0)[odd, :, None]
        drift[odd] = (directions @ (directions.mT @ in_floors))[..., 0] * per_floor[odd]
        directions = directions * per_floor[odd, :, None]
        lengths = np.linalg.norm(directions / sizes[odd, :, None], axis=1, keepdims=True)
        flat[odd] = directions / np.where(lengths > 0, lengths, 1)

    basis = {name: np.broadcast_to(v, (count, *v.shape[1:])) for name, v in basis.items()}
    estimates = Estimates(
        theta=theta,
        eliminated=found.eliminated.values + (loading @ step[..., None])[..., 0],
        core=inverse * per_floor[:, :, None] * per_floor[:, None, :],
        loading=loading,
        own=found.eliminated.variance,
        flat=flat,
        drift=drift,
        value=found.value,
        status=status,
        n_steps=solution.n_steps,
        basis=basis,
    )
    if form.finds_aliases and n_flat.any():
        estimates = replace(estimates, basis={**basis, "aliased": basis["aliased"].copy()})
        for i in np.flatnonzero(n_flat).tolist():
            both = solution.first_information[i] + found.information[i]
            curvatures, directions = np.linalg.eigh(_in_floors(both[None], per_floor[[i]])[0])
            always_flat = directions[:, np.abs(curvatures) <= 1] * per_floor[i, :, None]
            if always_flat.size:
                n_flat[i] -= _drop_aliased(form, estimates, i, always_flat)
        estimates.flat[n_flat <= 0], estimates.drift[n_flat <= 0] = 0.0, 0.0
    on_limit = (n_flat > 0) | form.on_limit(estimates)
    status[on_limit & (status == Status.CONVERGED)] = Status.BOUNDARY
    return estimates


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


def _drop_aliased(form: "Form", estimates: Estimates, i: int, directions: np.ndarray) -> int:
    """Move fit `i` along `directions`, which change nothing, until as many terms are 0."""
    one = estimates.take([i])
    values, jacobian = (part[0] for part in form.natural(one.eliminated, one.theta, one.basis))
    jacobian = np.array(jacobian)
    jacobian[: one.loading.shape[1]] += one.loading[0]
    directions = np.linalg.qr(directions)[0]
    chosen: list[int] = []
    left = directions
    for term in form.alias_order():
        moved = jacobian[term] @ left
        if np.linalg.norm(moved) > 1e-7 * np.linalg.norm(jacobian[term]):
            chosen.append(term)
            left = left - np.outer(left @ moved, moved) / (moved @ moved)
    if not chosen:
        return 0
    undo = directions @ np.linalg.pinv(jacobian[chosen] @ directions)
    project = np.eye(len(undo)) - undo @ jacobian[chosen]
    move = -undo @ values[chosen]
    estimates.theta[i] += move
    estimates.eliminated[i] += estimates.loading[i] @ move
    estimates.core[i] = project @ estimates.core[i] @ project.T
    estimates.flat[i] = project @ estimates.flat[i]
    estimates.drift[i] = project @ estimates.drift[i]
    estimates.basis["aliased"][i, chosen] = True
    return len(chosen)
