"""First-order optimisation through optax, with minibatches and a Newton finish."""

import pickle
from dataclasses import KW_ONLY, dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._errors import DataError, check_count
from jaxph._solvers.kernel import Kernel, sweep_over, weighted
from jaxph._solvers.newton import Newton, by_newton
from jaxph._solvers.problem import Problem, Solution, Stop, map_fits
from jaxph._solvers.settings import random_key

# Rows visited between returns to Python, where Ctrl-C is heard.
_ROWS_PER_CALL = 5_000_000


@dataclass(frozen=True)
class Adam:
    """A first-order solver: Adam, or any optax optimizer.

    Args:
        learning_rate, steps: The first rate, and the steps over which it decays to 0.
        batch_size, seed: The rows drawn for each step, by default all, and the seed of the draws.
        optimizer: An optax transformation to use in place of Adam.
        finish: Whether Newton then goes on to the exact maximum. Without it, a fit that is still
            short of a maximum has the status "stopped".

    Example:
        >>> jp.Poisson("deaths ~ sex").fit(road, solver=jp.Adam(steps=5, finish=False)).status
        'stopped'
    """

    learning_rate: float = 0.05
    _: KW_ONLY
    steps: int = 1000
    batch_size: int | None = None
    optimizer: Any = None
    finish: bool = True
    seed: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.learning_rate, int | float) or not self.learning_rate > 0:
            raise DataError("learning_rate must be positive. Give optax objects as optimizer=.")
        check_count("steps", self.steps, 1)
        check_count("batch_size", 1 if self.batch_size is None else self.batch_size, 1)
        check_count("seed", self.seed, 0)
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise DataError("optimizer must be an optax transformation, such as optax.adamw(0.01).")

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # An optax transformation is made of closures, which pickle refuses.

        return _received, (type(self), cloudpickle.dumps(vars(self)))


def by_adam(solver: Adam, problem: Problem) -> Solution:
    """Steps run in short calls, between which Ctrl-C is heard."""
    problem = replace(problem, rows=problem.padded_rows(), cold=False)
    optimizer = solver.optimizer or _decaying_adam(solver.learning_rate, solver.steps)
    static = (problem.kernel, optimizer, solver.batch_size)
    data = (problem.rows, problem.shared)
    state = map_fits(_begin, static, (*data, problem.start, problem.free))
    stride = max(_ROWS_PER_CALL // (solver.batch_size or problem.n_rows), 1)
    for first in range(0, solver.steps, stride):
        span = (first, min(first + stride, solver.steps), solver.seed)
        state = map_fits(adam_steps, static, (*data, state), span)
    skip = state.params.shape[1] - problem.start.shape[1]
    problem = replace(problem, start=state.params[:, skip:])
    if solver.finish:
        return by_newton(Newton(), problem)
    found = by_newton(Newton(max_steps=1, tolerance=1e-8), problem)
    arrived = (found.stop == Stop.STATIONARY) & found.definite
    stop = np.where(arrived | (found.stop == Stop.NOT_FINITE), found.stop, Stop.AS_ASKED)
    return found._replace(step=np.zeros_like(found.step), stop=stop)


@lru_cache(maxsize=64)
def _received(kind: type[Adam], arguments: bytes) -> Adam:
    """One solver for all of a worker's blocks, since a new optimizer would compile again."""
    return kind(**pickle.loads(arguments))


@lru_cache(maxsize=64)
def _decaying_adam(learning_rate: float, steps: int) -> Any:
    import optax

    return optax.adam(optax.cosine_decay_schedule(learning_rate, steps))


class _State(NamedTuple):
    params: Array  # any eliminated ones first
    free: Array
    memory: tuple[Array, ...]  # the leaves of the optimizer's state


def _begin(static: Any, _: Any, rows: Any, shared: Any, start: Array, free: Array) -> _State:
    kernel, optimizer, _ = static
    eliminated = jnp.zeros(0)
    if kernel.may_eliminate:
        sweep = sweep_over(rows, len(rows.weight))
        shared = kernel.prepare(shared, sweep)
        eliminated = kernel.quadratic(start, shared, sweep).eliminated.values
    params = jnp.concatenate([eliminated, start])
    free = jnp.concatenate([jnp.isfinite(eliminated), free])
    memory = optimizer.init(jnp.where(free, params, 0.0))
    return _State(params, free, tuple(jax.tree.leaves(memory)))


def adam_steps(static: Any, span: Any, rows: Any, shared: Any, state: _State) -> _State:
    """The optimizer's steps from `span[0]` to `span[1]`, on minus the mean log-likelihood."""
    kernel: Kernel
    kernel, optimizer, batch_size = static
    first, last, seed = span
    free = state.free
    n_rows = len(rows.weight) - jnp.argmax(rows.weight[::-1] > 0)
    per_row = 1 / rows.weight.sum()

    @jax.grad
    def gradient_on(params: Array, part: Any) -> Array:
        return -weighted(kernel.loglik(params, part, shared), part.weight).sum()

    def step(i: Array, carried: tuple[Array, Any]) -> tuple[Array, Any]:
        params, memory = carried
        if batch_size is None:
            gradient = sweep_over(rows, n_rows)(lambda part: gradient_on(params, part))
        else:
            drawn = jax.random.randint(random_key(seed, i), (batch_size,), 0, n_rows)
            part = jax.tree.map(lambda values: values[..., drawn], rows)
            gradient = gradient_on(params, part) * (n_rows / batch_size)
        gradient = jnp.where(free, gradient * per_row, 0.0)
        update, memory = optimizer.update(gradient, memory, jnp.where(free, params, 0.0))
        return params + jnp.where(free, update, 0.0), memory

    layout: Any = jax.tree.structure(jax.eval_shape(optimizer.init, state.params))
    carried = state.params, layout.unflatten(state.memory)
    params, memory = lax.fori_loop(first, last, step, carried)
    return _State(params, free, tuple(jax.tree.leaves(memory)))
