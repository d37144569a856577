"""First-order optimisation through optax, with minibatches and a Newton finish."""

import pickle
from dataclasses import KW_ONLY, dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._errors import DataError, check_count
from jaxph._records import unshared
from jaxph._solvers.kernel import Kernel, sweep_over, weighted
from jaxph._solvers.newton import Newton, by_newton
from jaxph._solvers.problem import Problem, Solution, Stop, map_fits
from jaxph._solvers.settings import random_key

# Rows visited between returns to Python, where Ctrl-C is heard.
_ROWS_PER_CALL = 5_000_000
_STEPS_RECORDED = 1024


@dataclass(frozen=True)
class Adam:
    """A first-order solver: Adam, or any optax optimizer.

    Args:
        learning_rate, steps: The first rate, and the steps over which it decays to 0.
        batch_size, seed: The rows drawn for each step, by default all, and the seed of the draws.
        optimizer: An optax transformation to use in place of Adam.
        finish: Whether Newton then goes on to the exact maximum. Without it, a fit that is still
            short of a maximum has the status "stopped". A `Custom` model then computes no Hessian
            until errors or the status are read, and may have any number of parameters. Each of
            its bootstrap replicates is trained anew from `init`, not from the estimates.
        held_out: The share of the rows, or of the clusters, that a `Custom` fit sets aside by
            `seed`. The step with the least loss on them is kept. It needs `finish=False`.
        patience: The steps without a lower held-out loss after which to stop; by default all run.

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
    held_out: float | None = None
    patience: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.learning_rate, int | float) or not self.learning_rate > 0:
            raise DataError("learning_rate must be positive. Give optax objects as optimizer=.")
        check_count("steps", self.steps, 1)
        check_count("batch_size", 1 if self.batch_size is None else self.batch_size, 1)
        check_count("seed", self.seed, 0)
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise DataError("optimizer must be an optax transformation, such as optax.adamw(0.01).")
        check_count("patience", 1 if self.patience is None else self.patience, 1)
        if self.held_out is None:
            if self.patience is not None:
                raise DataError("patience needs rows to judge by, such as held_out=0.2.")
        elif not (isinstance(self.held_out, float) and 0 < self.held_out < 1):
            raise DataError(f"held_out must be a share between 0 and 1, not {self.held_out!r}.")
        elif self.finish:
            raise DataError("held_out needs finish=False, since Newton would leave the best step.")

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # An optax transformation is made of closures, which pickle refuses.

        return _received, (type(self), cloudpickle.dumps(vars(self)))


class Descent(NamedTuple):
    """Where Adam's steps led."""

    theta: np.ndarray  # (fit, k); NaN if the held-out loss was never finite
    # (fit, 2, step): the loss and the held-out loss after 0, 1, ... steps, if they were asked for
    losses: np.ndarray


def by_adam(solver: Adam, problem: Problem) -> Solution:
    """Adam's steps, and the derivatives where they end."""
    problem = replace(problem, start=descend(solver, problem).theta, cold=False)
    return by_newton(Newton(), problem) if solver.finish else where_stopped(problem)


def where_stopped(problem: Problem) -> Solution:
    """The derivatives at `problem.start`, and whether that is a maximum."""
    found = by_newton(Newton(max_steps=1, tolerance=1e-8), problem)
    arrived = (found.stop == Stop.STATIONARY) & found.definite
    stop = np.where(arrived | (found.stop == Stop.NOT_FINITE), found.stop, Stop.AS_ASKED)
    return found._replace(step=np.zeros_like(found.step), stop=stop)


def descend(
    solver: Adam, problem: Problem, held_out: Problem | None = None, *, record: bool = False
) -> Descent:
    """Steps run in short calls, between which Ctrl-C is heard. `held_out` chooses among them."""
    optimizer = solver.optimizer or _decaying_adam(solver.learning_rate, solver.steps)
    static = (problem.kernel, optimizer, solver.batch_size, record)
    rows, batch_size = problem.padded_rows(), solver.batch_size or problem.n_rows
    state = map_fits(_begin, static, (rows, problem.shared, problem.start, problem.free))
    data = (rows, held_out and held_out.padded_rows(), problem.shared)
    # Checks this far apart visit no more rows than the steps between them.
    every = 1 if held_out is None else -(-held_out.n_rows // batch_size)
    end = solver.steps + 1
    patience = int(solver.patience or end)
    stride = min(max(_ROWS_PER_CALL // batch_size, 1), patience, _STEPS_RECORDED if record else end)
    if held_out is not None:
        unjudged = np.array([np.inf]), np.array([0]), np.array([end])
        state = state._replace(best=_Best(state.params * np.nan, *unjudged))
        state = unshared(state, problem.n_fits)
    losses = []
    for first in range(0, end, stride):
        span = _Span(first, min(first + stride, end), solver.steps, every, patience, solver.seed)
        state, part = map_fits(adam_steps, static, (*data, state), span)
        losses.append(part[..., : span.last - first])
        if state.best is not None and (state.best.ended < end).all():
            break
    params = state.params
    if state.best is not None:
        params, end = state.best.params, state.best.ended.max()
    skip = params.shape[1] - problem.start.shape[1]
    return Descent(params[:, skip:], np.concatenate(losses, axis=-1)[..., :end])


def loglik_at_start(problem: Problem) -> np.ndarray:
    """Each fit's log-likelihood, for a kernel that eliminates nothing."""
    return map_fits(_loglik, problem.kernel, (problem.padded_rows(), problem.shared, problem.start))


@lru_cache(maxsize=64)
def _received(kind: type[Adam], arguments: bytes) -> Adam:
    """One solver for all of a worker's blocks, since a new optimizer would compile again."""
    return kind(**pickle.loads(arguments))


@lru_cache(maxsize=64)
def _decaying_adam(learning_rate: float, steps: int) -> Any:
    import optax

    return optax.adam(optax.cosine_decay_schedule(learning_rate, steps))


class _Span(NamedTuple):
    """One call's steps, and the settings that change without a new compilation."""

    first: Any
    last: Any
    steps: Any
    every: Any
    patience: Any
    seed: Any


class _Best(NamedTuple):
    """The step with the least held-out loss so far."""

    params: Any
    loss: Any
    step: Any
    ended: Any  # the first step that no longer counts


class _State(NamedTuple):
    params: Any  # any eliminated ones first
    free: Array
    memory: tuple[Array, ...]  # the leaves of the optimizer's state
    best: _Best | None = None


def _begin(static: Any, _: Any, rows: Any, shared: Any, start: Array, free: Array) -> _State:
    kernel, optimizer = static[:2]
    eliminated = jnp.zeros(0)
    if kernel.may_eliminate:
        sweep = sweep_over(rows, len(rows.weight))
        shared = kernel.prepare(shared, sweep)
        eliminated = kernel.quadratic(start, shared, sweep).eliminated.values
    params = jnp.concatenate([eliminated, start])
    free = jnp.concatenate([jnp.isfinite(eliminated), free])
    memory = optimizer.init(jnp.where(free, params, 0.0))
    return _State(params, free, tuple(jax.tree.leaves(memory)))


def _n_rows(rows: Any) -> Array:
    return len(rows.weight) - jnp.argmax(rows.weight[::-1] > 0)


def _total(kernel: Kernel, shared: Any, params: Array, rows: Any) -> Array:
    return weighted(kernel.loglik(params, rows, shared), rows.weight).sum()


def _loglik(kernel: Kernel, _: Any, rows: Any, shared: Any, params: Array) -> Array:
    return sweep_over(rows, _n_rows(rows))(partial(_total, kernel, shared, params))


def adam_steps(
    static: Any, span: _Span, rows: Any, held_out: Any, shared: Any, state: _State
) -> tuple[_State, Array]:
    """The optimizer's steps on minus the mean log-likelihood, and the losses before each."""
    kernel, optimizer, batch_size, record = static
    free, n_rows, per_row = state.free, _n_rows(rows), 1 / rows.weight.sum()
    slope_on = jax.value_and_grad(partial(_total, kernel, shared))

    def held_out_loss(params: Array) -> Array:
        return -_loglik(kernel, None, held_out, shared, params) / held_out.weight.sum()

    def judge(i: Array, params: Array, best: _Best) -> tuple[Array, _Best]:
        due = (i % span.every == 0) | (i == span.steps)
        loss = lax.cond(due, held_out_loss, lambda _: jnp.full((), jnp.nan), params)
        better = (loss < best.loss) & (i < best.ended)
        best = jax.tree.map(partial(jnp.where, better), _Best(params, loss, i, best.ended), best)
        tired = due & (i - best.step >= span.patience)
        return loss, best._replace(ended=jnp.where(tired, best.ended.clip(max=i + 1), best.ended))

    def step(i: Array, carried: tuple[Any, ...]) -> tuple[Any, ...]:
        params, memory, best, losses = carried
        if batch_size is None:
            value, gradient = sweep_over(rows, n_rows)(lambda part: slope_on(params, part))
        else:
            drawn = jax.random.randint(random_key(span.seed, i), (batch_size,), 0, n_rows)
            part = jax.tree.map(lambda values: values[..., drawn], rows)
            value, gradient = (v * (n_rows / batch_size) for v in slope_on(params, part))
        checked, best = (jnp.nan, None) if best is None else judge(i, params, best)
        if record:
            losses = losses.at[:, i - span.first].set(jnp.array([-value * per_row, checked]))
        gradient = jnp.where(free, -gradient * per_row, 0.0)
        update, memory = optimizer.update(gradient, memory, jnp.where(free, params, 0.0))
        # The last turn only measures where the steps ended.
        return params + jnp.where(free & (i < span.steps), update, 0.0), memory, best, losses

    layout: Any = jax.tree.structure(jax.eval_shape(optimizer.init, state.params))
    losses = jnp.zeros((2, _STEPS_RECORDED * record))
    carried = state.params, layout.unflatten(state.memory), state.best, losses
    params, memory, best, losses = lax.fori_loop(span.first, span.last, step, carried)
    return _State(params, free, tuple(jax.tree.leaves(memory)), best), losses
