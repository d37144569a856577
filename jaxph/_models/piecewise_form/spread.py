"""The likelihood of a table whose shifted rows lie across several intervals.

A row's rate is then the mean of the baseline over its span. The baseline no longer has a closed
form, so it stays among the parameters: theta is the log hazards, then the coefficients.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._models.piecewise_form.cells import cover
from jaxph._models.piecewise_form.kernel import exposure_in_cells, predictors
from jaxph._models.piecewise_form.timeline import Timeline
from jaxph._solvers.kernel import Kernel, Quadratic, Sweep, weighted
from jaxph._solvers.shapes import Arrays
from jaxph.likelihoods.counts import poisson_kernel

_TINY = 1e-300


@dataclass(frozen=True)
class Spread(Kernel):
    """For rows from `cells.locate_table`."""

    n_baselines: int
    n_strata: int

    most_at_once = 4

    def loglik(self, params: Array, rows: Arrays, shared: Arrays) -> Array:
        return poisson_kernel(self._log_means(params, rows, shared)[0], rows["events"]).sum(axis=0)

    def quadratic(self, theta: Array, shared: Arrays, sweep: Sweep) -> Quadratic:
        mapping = shared["map"]
        owner = np.eye(self.n_baselines)[np.arange(len(mapping)) % self.n_baselines]

        def chunk(rows: Arrays) -> tuple[Array, ...]:
            log_mean, shares = self._log_means(theta, rows, shared)
            mean = weighted(jnp.exp(log_mean), rows["weight"])
            events = rows["events"] * rows["weight"]
            terms = weighted(poisson_kernel(log_mean, rows["events"]), rows["weight"])
            x, excess = rows["x"], events - mean
            by_cell = (shares * (owner.T @ excess)[:, None]).sum(axis=2).ravel()
            within = (shares * (owner.T @ events)[:, None]) @ shares.mT
            within = np.eye(self.n_baselines)[:, None, :, None] * within[:, :, None]
            within = within.reshape(len(by_cell), -1) - jnp.diag(by_cell)
            scaled = mean[:, None] * x
            mixed = jnp.einsum("cb,clk->blk", owner, (shares @ scaled.mT) @ mapping)
            mixed = mixed.reshape(len(by_cell), mapping.shape[2])
            between = (mapping.mT @ (scaled @ x.T) @ mapping).sum(axis=0)
            gradient = jnp.concatenate([by_cell, jnp.einsum("cp,cpk->k", excess @ x.T, mapping)])
            information = jnp.block([[within, mixed], [mixed.T, between]])
            return terms.sum(), gradient, information, jnp.abs(terms).sum()

        return Quadratic.dense(*sweep(chunk))

    def _log_means(self, params: Array, rows: Arrays, shared: Arrays) -> tuple[Array, Array]:
        """Each row's log mean (cause, row), and each cell's share of it (baseline, cell, row)."""
        times = exposure_in_cells(rows, shared["widths"], self.n_strata)
        count = self.n_baselines * len(times)
        parts = jnp.exp(params[:count]).reshape(self.n_baselines, -1, 1) * times
        total = jnp.maximum(parts.sum(axis=1), _TINY)
        log_mean = jnp.log(total) + jnp.log(rows["density"])
        return log_mean + predictors(params[count:], rows, shared), parts / total[:, None]


def crude_log_hazards(
    timeline: Timeline, located: Arrays, rows: Arrays, n_baselines: int, n_cells: int
) -> np.ndarray:
    """Starting values (fit, baseline x cell): -inf where no row with an event comes near."""
    weight, events = rows["weight"], rows["events"]
    exposure = np.maximum(cover(timeline, located, weight * rows["exposure"], n_cells), _TINY)
    if n_baselines == 1:
        events = events.mean(axis=1, keepdims=True)
    starts = []
    for counts in (events * weight[:, None]).swapaxes(0, 1):
        any_event = cover(timeline, located, counts > 0, n_cells) > 0
        rate = np.maximum(cover(timeline, located, counts, n_cells), _TINY) / exposure
        starts.append(np.where(any_event, np.log(np.maximum(rate, _TINY)), -np.inf))
    return np.hstack(starts)
