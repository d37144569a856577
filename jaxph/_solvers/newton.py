"""Newton's method with Levenberg-Marquardt damping, wholly inside `jit` and `vmap`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._errors import DataError, check_count
from jaxph._solvers.kernel import Kernel, Quadratic, sweep_over
from jaxph._solvers.linear import solve_definite
from jaxph._solvers.problem import Problem, Solution, Stop, map_fits
from jaxph._solvers.shapes import chunk_size

# The least damping. It keeps a step finite along a direction that the data leave flat.
_RIDGE = 1e-13
_SUBSAMPLE_CHUNKS = 24
# A subsample that takes longer than this is separated, and would give a wild start.
_SUBSAMPLE_STEPS = 12
# More parameters than this leave some without events in a subsample.
_MOST_FOR_A_SUBSAMPLE = 1_000
# Up to this many rows times parameters, a fit takes far less time than its compilation.
_BRIEF_CELLS = 50_000
_ROWS_WORTH_TUNING = 2**17


@dataclass(frozen=True, kw_only=True)
class Newton:
    """The default solver: damped Newton steps on the exact Hessian.

    Args:
        max_steps: The evaluations after which a fit fails.
        tolerance: It stops when a full step would gain less than this in twice the log-likelihood,
            or less than rounding error.

    Example:
        >>> jp.Poisson("deaths ~ sex").fit(road, solver=jp.Newton(max_steps=1000)).status
        'converged'
    """

    max_steps: int = 200
    tolerance: float = 1e-13

    def __post_init__(self) -> None:
        check_count("max_steps", self.max_steps, 1)
        if not (isinstance(self.tolerance, float) and 0 < self.tolerance <= 1e-4):
            raise DataError(f"tolerance must be above 0 and at most 1e-4, not {self.tolerance!r}.")


def by_newton(solver: Newton, problem: Problem) -> Solution:
    """Large data with a rough start are fitted first on a subsample."""
    rows = problem.padded_rows()
    small = rows.weight.size * problem.start.size <= _BRIEF_CELLS
    brief = problem.kernel.needs_no_tuning and problem.n_rows < _ROWS_WORTH_TUNING
    brief |= small and problem.n_fits == 1

    def run(start: np.ndarray, stride: int, max_steps: int) -> Solution:
        settings = Settings(problem.n_rows, stride, int(max_steps), float(solver.tolerance))
        arrays = (rows, problem.shared, start, problem.free)
        return map_fits(newton, problem.kernel, arrays, settings, brief=brief)

    chunk = chunk_size(rows.weight.shape[-1])
    start, stride = problem.start, problem.n_rows // (_SUBSAMPLE_CHUNKS * chunk)
    if problem.cold and stride >= 4 and start.shape[1] <= _MOST_FOR_A_SUBSAMPLE:
        rough = run(start, stride, _SUBSAMPLE_STEPS)
        start = np.where((rough.stop == Stop.STATIONARY)[:, None], rough.theta, start)
    return run(start, 1, solver.max_steps)


class Settings(NamedTuple):
    """Arguments of `newton` that change without a new compilation."""

    n_rows: Any
    stride: Any
    max_steps: Any
    tolerance: Any


class _State(NamedTuple):
    solution: Solution
    scale: Array
    damping: Array
    gain: Array  # the gradient times the step: twice the gain of a full step


def newton(
    kernel: Kernel, settings: Settings, rows: Any, shared: Any, start: Array, free: Array
) -> Solution:
    """Maximise one fit's log-likelihood. Each turn of the loop makes one pass over the rows."""
    sweep = sweep_over(rows, settings.n_rows, settings.stride, kernel.chunk)
    shared = kernel.prepare(shared, sweep)

    @jax.jit
    def evaluate(theta: Array) -> Quadratic:
        found = kernel.quadratic(theta, shared, sweep)
        return found._replace(
            gradient=jnp.where(free, found.gradient, 0.0),
            information=jnp.where(free[:, None] & free, found.information, 0.0),
            scale=jnp.where(free, found.scale, 0.0),
        )

    def turn(state: _State) -> _State:
        old = state.solution
        first = old.n_steps == 0
        trial = evaluate(old.theta + old.step)
        finite = jnp.isfinite(trial.value + trial.gradient.sum() + trial.information.sum())
        first_scale = jnp.where(first, trial.scale, old.first_scale)
        unit = jnp.clip(first_scale.max(initial=0.0), 1e-100, 1.0)
        rise = trial.value - old.quadratic.value
        unmeasurable = 1e-9 * unit + 1e-13 * old.quadratic.magnitude
        accepted = first | (finite & (rise >= -unmeasurable))
        here = jax.tree.map(lambda new, kept: jnp.where(accepted, new, kept), trial, old.quadratic)
        # A scale that may only fall slowly still damps a direction whose curvature passes 0.
        scale = jnp.where(accepted, jnp.maximum(here.scale, state.scale / 4), state.scale)
        scale = jnp.where(scale > 0, scale, unit)

        eased = state.damping * jnp.where(rise > 0.3 * state.gain, 0.03, 1.0)
        eased = jnp.where(state.gain < 1e3 * unmeasurable, 0.0, eased)
        # This damping cuts the refused step to about a quarter, or a thirtieth if it overflowed.
        along_step = state.gain / (state.scale * old.step**2).sum()
        raised = jnp.where(finite, 3.0, 30.0) * along_step
        asked = jnp.fmax(jnp.where(accepted, eased, raised), _RIDGE)
        step, damping = _damped_step(here, scale, asked)
        gain = here.gradient @ step

        negligible = (
            (gain < settings.tolerance * unit)
            | ((gain < 1e-7 * unit) & (jnp.abs(step).max(initial=0.0) < 3e-8) & (damping < 1e-9))
            | ((gain < 1e-12 * here.magnitude) & (gain > 0.6 * state.gain) & ~first)
        )
        stop = jnp.where(old.n_steps + 1 >= settings.max_steps, Stop.OUT_OF_STEPS, Stop.RUNNING)
        stop = jnp.where(accepted & (asked <= _RIDGE) & negligible, Stop.STATIONARY, stop)
        solution = Solution(
            theta=jnp.where(accepted, old.theta + old.step, old.theta),
            step=step,
            quadratic=here,
            first_information=jnp.where(first, trial.information, old.first_information),
            first_scale=first_scale,
            definite=damping <= _RIDGE,
            stop=jnp.where(first & ~finite, Stop.NOT_FINITE, stop).astype(jnp.int32),
            n_steps=old.n_steps + 1,
        )
        return _State(solution, scale, damping, gain)

    blank = jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), jax.eval_shape(evaluate, start))
    zero, count = blank.gradient, np.int32(0)
    solution = Solution(start, zero, blank, blank.information, zero, np.False_, count, count)
    state = _State(solution, zero, blank.value, blank.value)
    return lax.while_loop(lambda s: s.solution.stop == Stop.RUNNING, turn, state).solution


def _damped_step(here: Quadratic, scale: Array, damping: Array) -> tuple[Array, Array]:
    """The step, with the damping raised until the system is positive definite."""

    def attempt(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        damping = state[0]
        damped = here.information + np.eye(len(scale)) * (damping * scale)
        step, definite = solve_definite(damped, here.gradient)
        return damping * jnp.where(damping < 1e-4, 100.0, 5.0), damping, step, definite

    state = (damping, damping, jnp.zeros_like(scale), jnp.array(False))
    _, used, step, definite = lax.while_loop(lambda s: ~s[3] & (s[1] < 1e30), attempt, state)
    return jnp.where(definite, step, jnp.nan), used
