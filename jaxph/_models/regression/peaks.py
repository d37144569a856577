"""Looking for a second, higher peak of a likelihood, in those fits of a batch that may have one."""

from dataclasses import replace

import numpy as np

from jaxph._records import map_arrays
from jaxph._solvers.maximize import Solver, maximize
from jaxph._solvers.newton import Newton
from jaxph._solvers.problem import Problem, Solution, Stop

# Enough to climb a second peak, and too few to follow a parameter all the way to its limit.
TRIAL = Newton(max_steps=12)


def higher_peak(
    problem: Problem, solver: Solver, found: Solution, start: np.ndarray, doubtful: np.ndarray
) -> Solution:
    """`found`, or for `doubtful` fits the maximum reached from `start` if that is higher."""
    problem = replace(problem, start=start, free=problem.free & doubtful[:, None], cold=False)
    trial = maximize(TRIAL, problem)
    higher = doubtful & ((trial.quadratic.value > with_rounding(found)) | is_lost(found))
    if not higher.any():
        return found
    onward = replace(problem, start=trial.theta, free=problem.free & higher[:, None])
    best = maximize(solver, onward)
    # Flat directions are judged by the scale at the first start.
    return chosen(higher, best._replace(first_scale=trial.first_scale), found)


def is_lost(found: Solution) -> np.ndarray:
    """Which searches wandered off, and were not just cut short."""
    return (found.stop == Stop.OUT_OF_STEPS) & (found.n_steps > TRIAL.max_steps)


def with_rounding(found: Solution) -> np.ndarray:
    """The log-likelihood that a better fit must pass."""
    return found.quadratic.value + 1e-9 + 1e-13 * found.quadratic.magnitude


def chosen(fits: np.ndarray, theirs: Solution, others: Solution) -> Solution:
    """`theirs` for `fits`, with zeros for any parameters that it lacks, and elsewhere `others`."""

    def part(own: np.ndarray, other: np.ndarray) -> np.ndarray:
        widths = [(0, wide - narrow) for wide, narrow in zip(other.shape, own.shape, strict=True)]
        return np.where(fits.reshape(-1, *[1] * (other.ndim - 1)), np.pad(own, widths), other)

    return map_arrays(part, theirs, others)
