"""The profile log-likelihood of each estimated shift, and the intervals that it gives."""

import math

import numpy as np
import pandas as pd

from jaxph._inference.scales import critical_value
from jaxph._models.piecewise.shifts.search import Search

_MOST_ROUNDS = 12
# A limit is found once its root deviance is this near the critical value.
_NEAR_ENOUGH = 0.005
# Where a coarse point is this far below the best, its exact height is of no interest.
_FAR_BELOW = 200.0


def critical_root(level: float, is_table: bool) -> float:
    """The root of the rise in deviance at which a shift is rejected.

    On records the likelihood jumps as events cross breaks, so a shift is a change point. Its
    deviance is then the larger of two chi-squares on 2 df, one from each side, not one on 1 df.
    """
    normal = critical_value(level)
    return normal if is_table else math.sqrt(-2 * math.log1p(-math.sqrt(level)))


def trace_profile(
    search: Search, estimate: np.ndarray, movable: np.ndarray, critical: float
) -> pd.DataFrame:
    """`place, shift, deviance`: each shift held at many values, with the others estimated again.

    The values are the coarse lattice, and more on each side where the root of the deviance
    passes `critical`.
    """
    lattice, best = search.lattice, search.lattice.points(estimate)
    top = search.values(np.zeros(1, dtype=int), best[None, None])[0, 0]
    # The last digit of the other shifts hardly moves the profile.
    strides = tuple(s for s in lattice.strides[1:] if s >= 10 or not lattice.fractional)
    traced: dict[int, dict[int, tuple[float, np.ndarray]]] = {
        j: {best[j]: (0.0, best)} for j in np.flatnonzero(movable).tolist()
    }

    def add(wanted: list[tuple[int, int]], anywhere: bool) -> None:
        place, held = np.array(wanted).T
        at = np.array([traced[j][min(traced[j], key=lambda v: abs(v - x))][1] for j, x in wanted])
        at[np.arange(len(at)), place] = held
        free = movable & (np.arange(len(movable)) != place[:, None])
        owners = np.zeros(len(at), dtype=int)
        if anywhere:
            at = search.refine(owners, at, free, lattice.strides[:1])
        near = search.values(owners, at[:, None])[:, 0] > top - _FAR_BELOW
        at[near] = search.refine(owners[near], at[near], free[near], strides)
        deviances = 2 * (top - search.values(owners, at[:, None])[:, 0])
        for (j, x), deviance, point in zip(wanted, deviances, at, strict=True):
            traced[j][x] = deviance, point

    if wanted := [(j, x) for j in traced for x in lattice.coarse.tolist() if x != best[j]]:
        add(wanted, True)
    for _ in range(_MOST_ROUNDS):
        if wanted := [(j, x) for j in traced for x in _next_points(traced[j], critical)]:
            add(wanted, False)
    rows = [(j, x, traced[j][x][0]) for j in traced for x in sorted(traced[j])]
    place, points, deviance = np.array(rows).reshape(-1, 3).T
    columns = {"place": place.astype(int), "shift": lattice.sizes(points), "deviance": deviance}
    return pd.DataFrame(columns)


def interval(
    shifts: np.ndarray, deviance: np.ndarray, critical: float, fractional: bool
) -> tuple[float, float]:
    """The outermost shifts that are not rejected; fractional ones are interpolated."""
    roots = np.sqrt(np.maximum(deviance, 0))
    lower, upper = (
        shifts[inner] + fractional * share * (shifts[outer] - shifts[inner])
        for inner, outer, share in _brackets(roots, critical)
    )
    return float(lower), float(upper)


def _brackets(roots: np.ndarray, critical: float) -> list[tuple[int, int, float]]:
    """On each side: the last point inside, the first outside, and where between the limit is."""
    inside = np.flatnonzero(roots <= critical)
    brackets = []
    for inner, outer in ((inside[0], inside[0] - 1), (inside[-1], inside[-1] + 1)):
        if 0 <= outer < len(roots):
            share = (critical - roots[inner]) / (roots[outer] - roots[inner])
            brackets.append((inner, outer, share))
        else:
            brackets.append((inner, inner, 0.0))
    return brackets


def _next_points(traced: dict[int, tuple[float, np.ndarray]], critical: float) -> list[int]:
    points = sorted(traced)
    roots = np.sqrt(np.maximum([traced[x][0] for x in points], 0))
    wanted = []
    for inner, outer, share in _brackets(roots, critical):
        gap = points[outer] - points[inner]
        if abs(gap) > 1 and np.abs(roots[[inner, outer]] - critical).min() > _NEAR_ENOUGH:
            steps = np.clip(round(np.clip(share, 0.1, 0.9) * abs(gap)), 1, abs(gap) - 1)
            wanted.append(int(points[inner] + np.sign(gap) * steps))
    return wanted
