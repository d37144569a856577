"""Resamples as weights on the rows. Replicate i of a seed is the same wherever it is drawn."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._inference.sample import Sample, Weighting
from jaxph._solvers.settings import own_settings, random_key
from jaxph._solvers.shapes import padded_size

# Past this many draws for each unit, one multinomial is cheaper than drawing them one by one.
_DRAWS_PER_UNIT = 16
_DRAWS_AT_ONCE = 2**17


@dataclass(frozen=True)
class Units:
    """What is resampled: rows or clusters. A unit stands for `repeats` identical ones."""

    of_row: np.ndarray | None  # each row's cluster; None where the units are the rows
    repeats: np.ndarray
    weight: np.ndarray  # a row's weight for each time that its unit is drawn

    @classmethod
    def of(cls, sample: Sample, weighting: Weighting, clustered: bool) -> "Units":
        """The rows of `sample`, or its clusters."""
        weight = sample.rows["weight"]
        if clustered:
            clusters, of_row = np.unique(sample.rows["cluster"], return_inverse=True)
            return cls(of_row, np.ones(len(clusters), dtype=np.int64), weight)
        repeats = weighting.repeats(weight, "A bootstrap by row")
        return cls(None, repeats, weight / repeats)

    def drawn(self, seed: int, replicates: np.ndarray) -> np.ndarray:
        """The rows' weights (replicate, row) in resamples with replacement."""
        total, size = int(self.repeats.sum()), padded_size(len(self.repeats))
        n_draws = padded_size(total, tight=True) if total <= _DRAWS_PER_UNIT * size else 0
        repeats = np.pad(self.repeats, (0, size - len(self.repeats)))
        owners = np.zeros(n_draws, dtype=np.int32)
        if n_draws:
            owners[:total] = np.repeat(np.arange(size), repeats)
        lanes = int(np.clip(_DRAWS_AT_ONCE // size, 1, 64))
        parts = []
        with own_settings():
            for first in range(0, len(replicates), lanes):
                block = np.resize(replicates[first : first + lanes], lanes)
                parts.append(np.asarray(draw_counts(seed, block, repeats, owners)))
        return self._weights(np.concatenate(parts)[: len(replicates), : len(self.repeats)])

    def less_one(self, units: np.ndarray) -> np.ndarray:
        """The rows' weights with one copy of each of `units` left out in turn."""
        return self._weights(self.repeats - (np.arange(len(self.repeats)) == units[:, None]))

    def _weights(self, counts: np.ndarray) -> np.ndarray:
        return (counts if self.of_row is None else counts[:, self.of_row]) * self.weight


@jax.jit
@partial(jax.vmap, in_axes=(None, 0, None, None))
def draw_counts(seed: Array, replicate: Array, repeats: Array, owners: Array) -> Array:
    """How often each unit is drawn. `owners` lists each unit as often as it is repeated."""
    key = random_key(seed, replicate)
    total = repeats.sum()
    if not len(owners):
        return jax.random.multinomial(key, total.astype(float), repeats / total)
    picks = (jax.random.uniform(key, owners.shape, jnp.float64) * total).astype(jnp.int32)
    real = (jnp.arange(len(owners)) < total).astype(jnp.int32)
    return jnp.zeros(len(repeats), jnp.int32).at[owners[picks]].add(real)
