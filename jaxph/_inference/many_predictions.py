"""The predictions of many fits, in compiled calls that each serve many of them."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._inference.estimates import Estimates
from jaxph._inference.predictions import LARGE_BATCH, SMALL_BATCH, Quantity
from jaxph._inference.propagation import Evaluated, propagated
from jaxph._records import map_arrays, rows_first, runs
from jaxph._solvers.compiling import Tuned
from jaxph._solvers.settings import own_settings


class Task(NamedTuple):
    """A quantity, and the fits to evaluate it at."""

    quantity: Quantity[Any, Any]
    fits: np.ndarray


class _Piece(NamedTuple):
    """Some points of a task that read the same terms, and where their results go."""

    task: Task
    subset: np.ndarray
    points: np.ndarray
    results: Evaluated


def evaluate_many(tasks: Sequence[Task], estimates: Estimates[Any]) -> list[Evaluated]:
    """Each task's results (fit, point, output). Tasks with one function share their calls."""
    results, alike = [], defaultdict(list)
    for task in tasks:
        quantity = task.quantity
        results.append(Evaluated.zeros(len(task.fits), len(quantity.labels), len(quantity.outputs)))
        shared = (np.asarray(array).tobytes() for array in jax.tree.leaves(quantity.shared))
        program = quantity.function, *shared, *(each.scale for each in quantity.outputs.values())
        for subset, points, _ in quantity.batches(estimates.values.shape[1]):
            piece = _Piece(task, subset, points, results[-1])
            alike[program, len(subset), len(points)].append(piece)
    for pieces in alike.values():
        owners, members = runs(np.array([len(piece.task.fits) for piece in pieces]))
        width = len(pieces[0].points)
        is_small = width <= SMALL_BATCH and len(owners) * width <= 16 * SMALL_BATCH
        size = SMALL_BATCH if is_small else max(LARGE_BATCH, width)
        for first in range(0, len(owners), size // width):
            block = slice(first, first + size // width)
            used, starts = np.unique(owners[block], return_index=True)
            each = np.split(members[block], starts[1:])
            _evaluate_block([pieces[i] for i in used], each, estimates, size)
    return results


def _evaluate_block(
    pieces: list[_Piece], members: list[np.ndarray], estimates: Estimates[Any], size: int
) -> None:
    """Fill in each piece's results for some `members` of its fits, in a call of `size` points."""
    quantity, width = pieces[0].task.quantity, len(pieces[0].points)
    owner = np.repeat(np.arange(len(pieces)), [*map(len, members)])
    fits = np.concatenate([p.task.fits[own] for p, own in zip(pieces, members, strict=True)])
    fit, point = np.divmod(np.resize(np.arange(len(fits) * width), size), width)
    each = (rows_first(piece.task.quantity.points, piece.points) for piece in pieces)
    points = map_arrays(lambda *parts: np.stack(parts)[owner[fit], point], *each)

    def at(terms: np.ndarray) -> list[np.ndarray]:
        with own_settings():
            found = _at_own_terms(quantity.function, terms[fit], points, quantity.shared)
        arrays = (np.asarray(array)[: len(fits) * width] for array in found)
        return [array.reshape(len(fits), width, *array.shape[1:]) for array in arrays]

    subsets = np.stack([piece.subset for piece in pieces])[owner]
    scales = [output.scale for output in quantity.outputs.values()]
    found = propagated(at, scales, estimates, fits, subsets)
    for i, (piece, own) in enumerate(zip(pieces, members, strict=True)):
        for whole, part in zip(piece.results, found, strict=True):
            whole[own[:, None], piece.points] = part[owner == i]


@partial(Tuned, n_static=1)
def _at_own_terms(function: Any, terms: Array, points: Any, shared: Any) -> tuple[Array, Array]:
    """Each point's outputs and their gradients, at its own row of `terms`."""

    def twice(terms: Array, point: Any) -> tuple[Array, Array]:
        return (jnp.atleast_1d(function(terms, point, shared)),) * 2

    return jax.vmap(jax.jacrev(twice, has_aux=True))(terms, points)[::-1]
