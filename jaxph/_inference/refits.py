"""A fit made again on many resamples, in blocks."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxph._inference.batch import fits_per_block
from jaxph._inference.estimates import Estimates
from jaxph._inference.form import Form
from jaxph._inference.sample import Sample
from jaxph._inference.scales import on_scales
from jaxph._inference.terms import term_values
from jaxph._solvers.blocks import run_blocks
from jaxph._solvers.problem import Solver
from jaxph._solvers.shapes import Arrays

if TYPE_CHECKING:
    from jaxph._inference.fit import Fit

_MOST_PER_BLOCK = 256


class Refits(NamedTuple):
    """Arrays with the replicate as first axis."""

    terms: np.ndarray  # on the natural scale; NaN in a failed replicate
    params: np.ndarray  # in the solver's coordinates
    failed: np.ndarray
    searched: Arrays  # the parts of the basis that each replicate finds for itself


@dataclass(frozen=True)
class Simulated:
    """Draws the outcomes of parametric replicates."""

    form: Form
    rows: Arrays
    estimates: Estimates
    seed: int

    def __call__(self, replicates: np.ndarray) -> Arrays:
        draw = self.form.simulator(self.rows, self.estimates)
        drawn = [draw(np.random.default_rng([self.seed, int(i)])) for i in replicates]
        return {name: np.stack([one[name] for one in drawn]) for name in drawn[0]}


@dataclass(frozen=True)
class Reweighted:
    """Gives replicates their weights."""

    weights: Callable[[np.ndarray], np.ndarray]

    def __call__(self, replicates: np.ndarray) -> Arrays:
        return {"weight": self.weights(replicates)}


def refit(
    fit: "Fit",
    sample: Sample,
    vary: Callable[[np.ndarray], Arrays],
    replicates: np.ndarray,
    *,
    label: str,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Refits:
    """Fit `sample` with the arrays that `vary` gives for each of `replicates`."""
    fit._form.check_refit(sample.batch(), fit._estimates)
    estimates = replace(fit._estimates.model_based or fit._estimates, memo={}, sandwich={})
    most = min(fits_per_block(fit._form, {}, len(sample)), _MOST_PER_BLOCK)
    size = 1 << (most.bit_length() - 1)
    parts = [replicates[first : first + size] for first in range(0, len(replicates), size)]
    known = np.isfinite(fit._terms.values[0]) & fit._form.needed_in_replicates()
    shared = (fit._form, sample.batch(), estimates, fit._solver, known, vary)
    found = run_blocks(
        _refit_block,
        ((*shared, part) for part in parts),
        [len(part) for part in parts],
        label=label,
        executor=executor,
        progress=progress,
    )
    terms, params, failed = (np.concatenate([part[i] for part in found]) for i in range(3))
    searched = {n: np.concatenate([part.searched[n] for part in found]) for n in found[0].searched}
    return Refits(terms, params, failed, searched)


def _refit_block(
    form: Form,
    rows: Arrays,
    parent: Estimates,
    solver: Solver,
    known: np.ndarray,
    vary: Callable[[np.ndarray], Arrays],
    replicates: np.ndarray,
) -> Refits:
    # A parent on a limit is a poor start: the likelihood is too flat there to lead back.
    warm = not parent.flat.any() and np.isfinite(parent.theta).all()
    rows = {**rows, **vary(replicates)}
    estimates = form.solve(rows, parent.basis, solver, parent.theta if warm else None)
    values = term_values(form, estimates).values
    # A resample that lost a level cannot give the terms that the fit has.
    failed = estimates.failed | (np.isnan(values) & known).any(axis=1)
    terms = np.where(failed[:, None], np.nan, on_scales("from_line", form.scales, values))
    return Refits(terms, estimates.params, failed, {n: estimates.basis[n] for n in form.searched})
