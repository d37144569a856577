"""A fit made again on resamples. Replicate i of a seed is the same wherever it is drawn."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._inference.abilities import Simulates, WrapsCode
from jaxph._inference.estimates import Coordinates, Estimates
from jaxph._inference.estimation import fits_per_block
from jaxph._inference.fitted import Fitted, reported_terms
from jaxph._inference.form import Form
from jaxph._inference.sample import Rows, Weighting
from jaxph._inference.scales import from_line
from jaxph._inference.variates import DeviceVariates
from jaxph._records import as_batch, join_fits, map_arrays
from jaxph._solvers.blocks import block_scale, run_blocks
from jaxph._solvers.maximize import Solver
from jaxph._solvers.settings import on_cpu, own_settings, random_key
from jaxph._solvers.shapes import draws_at_once, padded_size

# Past this many draws for each unit, one multinomial is cheaper than drawing them one by one.
_DRAWS_PER_UNIT = 16
_MOST_PER_BLOCK = 256

# (one fit's rows, the numbers of some replicates) -> a batch of those replicates. It must pickle.
Scheme = Callable[[Rows, np.ndarray], Rows]
_Solving = tuple[Coordinates, Solver, np.ndarray | None]  # what `Form.solve` takes after the rows


class Refits(NamedTuple):
    """Arrays with the replicate as first axis."""

    terms: np.ndarray  # as they are reported, on the natural scale; NaN in a failed replicate
    values: np.ndarray  # as predictions take them
    failed: np.ndarray


@dataclass(frozen=True)
class Units:
    """What is resampled: rows or clusters. A unit stands for `repeats` identical ones."""

    of_row: np.ndarray | None  # each row's cluster; None where the units are the rows
    repeats: np.ndarray
    weight: np.ndarray  # a row's weight for each time that its unit is drawn

    @classmethod
    def of(cls, rows: Rows, weighting: Weighting, clustered: bool) -> "Units":
        if clustered and rows.cluster is not None:
            clusters, of_row = np.unique(rows.cluster, return_inverse=True)
            return cls(of_row, np.ones(len(clusters), dtype=np.int64), rows.weight)
        repeats = weighting.repeats(rows.weight, "A bootstrap by row")
        return cls(None, repeats, rows.weight / repeats)

    def drawn(self, seed: int, rows: Rows, replicates: np.ndarray) -> Rows:
        """Resamples with replacement."""
        total, size = int(self.repeats.sum()), padded_size(len(self.repeats))
        n_draws = padded_size(total, tight=True) if total <= _DRAWS_PER_UNIT * size else 0
        repeats = np.pad(self.repeats, (0, size - len(self.repeats)))
        owners = np.zeros(n_draws, dtype=np.int32)
        if n_draws:
            owners[:total] = np.repeat(np.arange(size), repeats)
        lanes = draws_at_once(max(size, 0 if on_cpu() else n_draws), len(replicates))
        n_rows, parts = len(self.weight), []
        padding = 0, padded_size(n_rows) - n_rows
        by_row = map_arrays(lambda values: np.pad(values, padding), (self.of_row, self.weight))
        with own_settings():
            units = jax.device_put((repeats, owners, *by_row))
            for first in range(0, len(replicates), lanes):
                block = np.resize(replicates[first : first + lanes], lanes)
                weights = np.asarray(draw_weights(seed, block, *units))
                parts.append(weights[: len(replicates) - first, :n_rows])
        return as_batch(rows)._replace(weight=np.concatenate(parts))

    def less_one(self, rows: Rows, units: np.ndarray) -> Rows:
        """The samples that lack one copy of each of `units` in turn."""
        counts = self.repeats - (np.arange(len(self.repeats)) == units[:, None])
        return as_batch(rows)._replace(weight=_weights(counts, self.of_row, self.weight))


def _weights(counts: Any, of_row: Any, weight: Any) -> Any:
    return (counts if of_row is None else counts[:, of_row]) * weight


@jax.jit
def draw_weights(
    seed: Array, replicates: Array, repeats: Array, owners: Array, of_row: Any, weight: Array
) -> Array:
    """Each replicate's weight for each row."""
    return _weights(_counts(seed, replicates, repeats, owners), of_row, weight)


@partial(jax.vmap, in_axes=(None, 0, None, None))
def _counts(seed: Array, replicate: Array, repeats: Array, owners: Array) -> Array:
    """How often each unit is drawn. `owners` lists each unit as often as it is repeated."""
    key, total = random_key(seed, replicate), repeats.sum()
    if not len(owners):
        return jax.random.multinomial(key, total.astype(float), repeats / total)
    picks = (jax.random.uniform(key, owners.shape, jnp.float64) * total).astype(jnp.int32)
    real = (jnp.arange(len(owners)) < total).astype(jnp.int32)
    return jnp.zeros(len(repeats), jnp.int32).at[owners[picks]].add(real)


def simulated(
    form: Simulates, estimates: Estimates, seed: int, rows: Rows, replicates: np.ndarray
) -> Rows:
    """Parametric replicates. They share every array that the draws leave alone."""
    return form.simulator(rows, estimates)(DeviceVariates(seed, replicates))


def refit(
    fitted: Fitted,
    rows: Rows,
    scheme: Scheme,
    replicates: np.ndarray,
    label: str,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Refits:
    """Fit each of the `replicates` that `scheme` makes of `rows`."""
    form, parent = fitted.form, fitted.estimates.solved
    if isinstance(form, WrapsCode):
        form.check_unchanged(fitted)
    size = 1 << (min(fits_per_block(form, len(rows.weight)), _MOST_PER_BLOCK).bit_length() - 1)
    size *= block_scale(executor)
    parts = [replicates[first : first + size] for first in range(0, len(replicates), size)]
    needed = np.isfinite(fitted.reported.values[0])
    needed[: form.terms.n_baseline] = False
    # A parent on a limit is a poor start: the likelihood is too flat there to lead back.
    warm = not fitted.estimates.flat.any() and np.isfinite(parent.theta).all()
    solving = parent.coordinates, fitted.solver, parent.theta if warm else None
    blocks = ((form, solving, needed, scheme, rows, part) for part in parts)
    sizes = [len(part) for part in parts]
    return join_fits(run_blocks(_refit_block, blocks, sizes, label, executor, progress))


def _refit_block(
    form: Form, solving: _Solving, needed: np.ndarray, scheme: Scheme, rows: Rows, part: np.ndarray
) -> Refits:
    estimates = form.solve(scheme(rows, part), *solving)
    values = reported_terms(form.terms, estimates).values
    # A resample that lost a level cannot give the terms that the fit has.
    failed = estimates.failed | (np.isnan(values) & needed).any(axis=1)
    terms = np.where(failed[:, None], np.nan, from_line(form.terms.scales, values))
    return Refits(terms, estimates.values, failed)
