"""Fitting one sample or many groups: both are batches, and go the same way."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from jaxph._inference.estimates import Estimates
from jaxph._inference.form import Form
from jaxph._inference.sample import Sample, Weighting
from jaxph._inference.sandwich import with_sandwich
from jaxph._solvers.blocks import run_blocks, split_evenly
from jaxph._solvers.problem import Solver
from jaxph._solvers.shapes import CHUNK, Arrays, padded_size, take_fits

# Padding by this many rows, call after call, costs more than compiling a closer size.
_PADDING_WORTH_A_PROGRAM = 100_000


def estimate(
    form: Form, rows: Arrays, basis: Arrays, solver: Solver, weighting: Weighting
) -> Estimates:
    """Fit a batch, with its statistics and the covariance asked for."""
    return described(form, rows, form.solve(rows, basis, solver), weighting)


def described(form: Form, rows: Arrays, estimates: Estimates, weighting: Weighting) -> Estimates:
    """A solved batch with its statistics and the covariance asked for."""
    with np.errstate(all="ignore"):  # A failed fit's numbers are never shown.
        weight = rows["weight"]
        n_rows = (weight > 0 if weighting.is_survey else weight).sum(axis=-1).astype(np.float64)
        found = {"n_rows": n_rows, **form.statistics(rows, estimates)}
        estimates = with_statistics(estimates, found, weighting)
        core = estimates.core
        if "dispersion" in found:
            core = core * found["dispersion"][:, None, None]
        if not weighting.is_sandwich:
            return replace(estimates, core=core)
        basis = {**estimates.basis, "model_core": core, "model_own": estimates.own}
        return replace(with_sandwich(form, rows, estimates, weighting), basis=basis)


def with_statistics(estimates: Estimates, found: Arrays, weighting: Weighting) -> Estimates:
    """`estimates` with the statistics `found`, and the counts and criteria that follow."""
    basis = estimates.basis
    counted = basis["present"] & ~basis["aliased"] & ~basis.get("fixed", np.False_)
    n_terms = counted.sum(axis=1)
    found = dict(found)
    found["n_params"] = n_terms + found.pop("n_extra", 0)
    cells = found.pop("n_cells", None)
    if cells is not None and weighting.is_survey:
        cells = found["n_rows"]
    if cells is not None:
        spent = n_terms if "dispersion" in found else found["n_params"]
        found["df_resid"] = np.maximum(cells - spent, 0)
    if found.pop("student", False):
        found["df_t"] = found["df_resid"]
    if "loglik" in found and not weighting.is_survey:
        size = found["n_rows"] if cells is None else cells
        found["aic"] = 2 * found["n_params"] - 2 * found["loglik"]
        found["bic"] = np.log(size) * found["n_params"] - 2 * found["loglik"]
    shape = (len(estimates),)
    return replace(estimates, statistics={n: np.broadcast_to(v, shape) for n, v in found.items()})


def fits_per_block(form: Form, rows: Arrays, n_rows: int) -> int:
    """As many fits as keep a block's arrays within some tens of megabytes."""
    width = sum(values.size // values.shape[-1] for values in rows.values())
    footprint = n_rows * (width + 8) + len(form.terms) * min(len(form.terms), width) * 4
    return int(np.clip(2**22 // footprint, 1, form.most_per_block))


def estimate_groups(
    form: Form,
    sample: Sample,
    basis: Arrays,
    solver: Solver,
    weighting: Weighting,
    *,
    executor: Executor | None,
    progress: bool | None,
) -> tuple[np.ndarray, Estimates]:
    """The groups that have rows, and their estimates in the same order."""
    assert sample.groups is not None
    order = np.argsort(sample.groups, kind="stable")
    counts = np.bincount(sample.groups)
    firsts = np.cumsum(counts) - counts
    example = form.unpacked(sample.take([0]).batch())
    plan = [
        (members[part], size)
        for size, members in _buckets(counts)
        for part in split_evenly(len(members), fits_per_block(form, example, size))
    ]

    def gather(members: np.ndarray, size: int) -> Arrays:
        slots = np.arange(size)
        real = slots < counts[members, None]
        which = order[firsts[members, None] + slots * real]
        rows = {n: np.moveaxis(v.take(which, axis=-1), -2, 0) for n, v in sample.rows.items()}
        rows["weight"] = rows["weight"] * real
        return rows

    def blocks() -> Iterator[tuple[Any, ...]]:
        for members, size in plan:
            yield form, gather(members, size), take_fits(basis, members), solver, weighting

    sizes = [len(members) for members, _ in plan]
    options: dict[str, Any] = {"executor": executor, "progress": progress}
    parts = run_blocks(_estimate_block, blocks(), sizes, label="Fitting groups", **options)
    return np.concatenate([members for members, _ in plan]), Estimates.join(parts)


def _estimate_block(form: Form, rows: Arrays, *others: Any) -> Estimates:
    return estimate(form, form.unpacked(rows), *others)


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
