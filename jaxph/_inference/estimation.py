"""Fitting one sample or many groups, with statistics and sandwiches. Both are batches."""

from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np

from jaxph._coded.matrix import FEWEST_CELLS_CODED, CodedMatrix
from jaxph._inference.abilities import Packs
from jaxph._inference.estimates import Estimates, Statistics
from jaxph._inference.form import Form
from jaxph._inference.sample import Rows, Sample, Weighting
from jaxph._inference.sandwich import sandwich
from jaxph._records import arrays_in, join_fits, map_arrays, take_fits, unshared
from jaxph._solvers.blocks import block_scale, run_blocks, split_evenly
from jaxph._solvers.maximize import Solver
from jaxph._solvers.shapes import CHUNK, padded_size

# Padding by this many rows, call after call, costs more than compiling a closer size.
_PADDING_WORTH_A_PROGRAM = 100_000


def estimate(
    form: Form, rows: Rows, support: Any, solver: Solver, weighting: Weighting
) -> Estimates:
    """Fit a batch, with its statistics and the covariance asked for."""
    estimates = form.solve(rows, form.coordinates(rows, support), solver)
    return described(form, rows, estimates, weighting)


@np.errstate(all="ignore")  # A failed fit's numbers are never shown.
def described(form: Form, rows: Rows, estimates: Estimates, weighting: Weighting) -> Estimates:
    """A solved batch with its statistics and the covariance asked for."""
    n_rows = (rows.weight > 0 if weighting.is_survey else rows.weight).sum(axis=-1, dtype=float)
    found = form.statistics(rows, estimates)._replace(n_rows=n_rows)
    found, covariance = with_criteria(found, estimates, weighting), estimates.covariance
    if found.dispersion is not None:
        covariance = covariance._replace(core=covariance.core * found.dispersion[:, None, None])
    if not weighting.is_sandwich or estimates.lacks_errors:
        return estimates._replace(statistics=found, covariance=covariance)
    robust, n_units = sandwich(form, rows, estimates, weighting)
    if found.df_t is not None and rows.cluster is not None:
        found = found._replace(df_t=n_units - 1.0)
    return estimates._replace(statistics=found, covariance=robust, model_based=covariance)


def with_criteria(found: Statistics, estimates: Estimates, weighting: Weighting) -> Statistics:
    """A form's statistics with the counts and information criteria that follow from them."""
    n_terms = estimates.roles.estimated.sum(axis=1)
    n_params = n_terms + (0 if found.n_extra is None else found.n_extra)
    found = found._replace(n_params=n_params)
    size = found.n_rows if found.n_cells is None or weighting.is_survey else found.n_cells
    assert size is not None
    if found.n_cells is not None:
        df = np.maximum(size - (n_params if found.dispersion is None else n_terms), 0)
        found = found._replace(df_resid=df, df_t=None if found.df_t is None else df)
    if found.loglik is not None and not weighting.is_survey:
        size = size if found.n_informative is None else found.n_informative
        aic, bic = (penalty * n_params - 2 * found.loglik for penalty in (2, np.log(size)))
        found = found._replace(aic=aic, bic=bic)
    return unshared(found, len(estimates.status))


def unpacked(form: Form, rows: Rows) -> Rows:
    """A batch of groups' rows as the form fits them."""
    return form.unpacked(rows) if isinstance(form, Packs) else rows


def fits_per_block(form: Form, n_rows: int, width: int = 0) -> int:
    """As many fits, of `width` numbers a row, as keep a block within some tens of megabytes."""
    footprint = n_rows * (width + 8) + len(form.terms) * min(len(form.terms), width) * 4
    return int(np.clip(2**22 // footprint, 1, form.most_per_block))


def estimate_groups(
    form: Form,
    sample: Sample,
    support: Any,
    solver: Solver,
    weighting: Weighting,
    executor: Executor | None,
    progress: bool | None,
) -> tuple[np.ndarray, Estimates]:
    """The groups that have rows, and their estimates in the same order."""
    assert sample.groups is not None
    order, counts = np.argsort(sample.groups, kind="stable"), np.bincount(sample.groups)
    firsts = np.cumsum(counts) - counts
    width = sum(values.size for values in arrays_in(unpacked(form, sample.take([0]).batch)))
    scale = block_scale(executor)
    plan = [
        (members[part], size)
        for size, members in _buckets(counts)
        for part in split_evenly(len(members), fits_per_block(form, size, width) * scale)
    ]

    def blocks() -> Iterator[tuple[Any, ...]]:
        for members, size in plan:
            rows = gathered(sample.rows, order, firsts[members], counts[members], size)
            yield form, rows, take_fits(support, members), solver, weighting

    sizes = [len(members) for members, _ in plan]
    parts = run_blocks(_estimate_block, blocks(), sizes, "Fitting groups", executor, progress)
    return np.concatenate([members for members, _ in plan]), join_fits(parts)


def gathered(
    rows: Rows, order: np.ndarray, firsts: np.ndarray, counts: np.ndarray, size: int
) -> Rows:
    """A batch of groups, each `counts` of the `order` from its first, padded to `size` rows."""
    slots = np.arange(size)
    real = slots < counts[:, None]
    which = order[firsts[:, None] + slots * real]

    def by_group(values: Any) -> Any:
        if isinstance(values, CodedMatrix):
            # A group that is large enough to have a block to itself keeps its codes.
            taken = values.take(which.ravel())
            if len(which) == 1 and taken.size >= FEWEST_CELLS_CODED:
                return taken[None]
            return np.asarray(taken).reshape(-1, *which.shape).swapaxes(0, 1)
        return np.moveaxis(values.take(which, axis=-1), -2, 0)

    batch = map_arrays(by_group, rows)
    return batch._replace(weight=batch.weight * real)


def _estimate_block(form: Form, rows: Rows, *others: Any) -> Estimates:
    return estimate(form, unpacked(form, rows), *others)


def _buckets(counts: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Padded sizes with their groups: a power of 4, or a closer size where that saves enough."""
    distinct, position = np.unique(counts, return_inverse=True)
    tight = np.array([padded_size(int(n), tight=True) if n else 0 for n in distinct])[position]
    bits = np.ceil(np.log2(np.maximum(tight, 1))).astype(np.int64)
    sizes = np.where(tight > 4 * CHUNK, 2**bits, np.maximum(2 * 4 ** (bits // 2), 128))
    for closer in (2**bits, tight):
        for size in np.unique(closer[tight > 0]).tolist():
            members = closer == size
            # Among uneven groups, a closer size is a program more, not another in place of one.
            worth = _PADDING_WORTH_A_PROGRAM * (1 if members[tight > 0].all() else 5)
            if size <= 4 * CHUNK and (sizes[members] - size).sum() >= worth:
                sizes[members] = size
    sizes[tight == 0] = 0
    return [(size, np.flatnonzero(sizes == size)) for size in np.unique(sizes[sizes > 0]).tolist()]
