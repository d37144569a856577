"""The compiled program that descends from many starts, for any law of a layout."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._models.parametric.search.criteria import TABLE_CRITERIA, expansion
from jaxph._models.parametric.search.curve import Choice, Frame
from jaxph._models.parametric.search.layout import Layout
from jaxph._models.parametric.search.points import LEAD
from jaxph._models.parametric.search.scoring import Effort, Ends, Expansion, Jobs, minimise, pick
from jaxph._models.parametric.search.series import Series
from jaxph._models.parametric.search.space import Space
from jaxph._solvers.blocks import check_interrupt
from jaxph._solvers.compiling import QUICK, FirstCall, Tuned
from jaxph._solvers.settings import own_settings

# The program is some hundreds of tiny loops. These options keep XLA from sharing loops of
# microseconds between threads. They change no result beyond rounding.
_CPU_OPTIONS = {
    **QUICK,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}
_LANES = 8
_MOST_JOBS = 64
_VALUES_PER_CALL = 2**18


def descend(
    space: Space, series: Series, starts: np.ndarray, sets: np.ndarray, effort: Effort
) -> Ends:
    """Minimise from each of `starts`, on the data set that `sets` gives for it."""
    layout, frame = space.layout, space.frame
    # One matrix is quicker to pass and to compile than six.
    setup = np.hstack([*space.bounds, frame.fixed, frame.scales, frame.origin])
    setup = np.hstack([starts, setup[sets]])
    capacity = min(_VALUES_PER_CALL // series.sheets[0].size, _MOST_JOBS)
    capacity = capacity if capacity >= _LANES and series.sheets.shape[1] == 1 else 1
    criterion = None if series.criterion == "records" else TABLE_CRITERIA.index(series.criterion)
    n_chunks = -(-series.n_points // (series.sheets.shape[-1] - LEAD))
    signature = (layout, criterion is None, series.sheets.shape[1:])
    parts = []
    with own_settings():
        for first in range(0, len(sets), capacity):
            check_interrupt()
            count = min(capacity, len(sets) - first)
            jobs = first + np.minimum(np.arange(capacity), count - 1)
            sheets = series.sheets[sets[jobs]] if capacity > 1 else series.sheets[sets[first], None]
            with FirstCall(signature):
                ends = compiled(
                    layout, criterion, space.choice, sheets, n_chunks, setup[jobs], count, effort
                )
            parts.append(np.asarray(ends)[:count])
    return Ends.unpack(np.concatenate(parts), layout.size)


def program(
    layout: Layout,
    criterion: Array | None,
    choice: Choice,
    sheets: Array,
    n_chunks: Array,
    setup: Array,
    count: Array,
    effort: Effort,
) -> Array:
    """The packed ends of the first `count` jobs."""
    size, width = layout.size, min(len(setup), _LANES)
    starts, lower, upper, fixed, scales, origin = jnp.split(
        setup, [size, 2 * size, 3 * size, 4 * size, 4 * size + 2], axis=1
    )

    def expand(x: Array, job: Array) -> Expansion:
        frame = Frame(pick(scales, job), pick(origin, job), pick(fixed, job))
        if sheets.shape[1] == 1:
            return expansion(layout, criterion, choice, frame, pick(sheets[:, 0], job), x)

        def add(i: Array, total: Expansion) -> Expansion:
            chunk = lax.dynamic_index_in_dim(sheets, i, axis=1, keepdims=False)
            own = expansion(layout, criterion, choice, frame, chunk, x)
            return jax.tree.map(jnp.add, total, own)

        nothing = Expansion(jnp.zeros(1), jnp.zeros((1, size)), jnp.zeros((1, size, size)))
        return lax.fori_loop(0, n_chunks, add, nothing)

    return minimise(expand, Jobs(starts, lower, upper, count), effort, width)


compiled = Tuned(program, 1, _CPU_OPTIONS)
