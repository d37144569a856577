"""Random numbers for a batch of replicates. Every result has the replicate as a new first axis.

A model states its outcome once, in these terms. `Fit.simulate` then draws it with NumPy, and a
bootstrap on the device.
"""

import threading
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.random import Generator

from jaxph._solvers.kernel import take_at
from jaxph._solvers.settings import own_settings, random_key
from jaxph._solvers.shapes import aligned_zeros, draws_at_once, padded_size

# A table leaves out less than exp(-_TAIL) on each side, which no float64 uniform can resolve.
_TAIL = 37.0
# Searching a table is faster than NumPy's draws while it stays in the cache, or each count has a
# few entries only, as with outcomes of 0 or 1.
_MOST_ENTRIES, _CACHED_ENTRIES, _FEW_ENTRIES = 2**22, 2**19, 4
_tabulating = threading.Lock()


class Variates:
    """Each replicate's numbers come from the NumPy generator of its seed."""

    def __init__(self, seeds: Sequence[Any]) -> None:
        self._seeds = seeds

    def normal(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return self._each(lambda rng: rng.normal(mean, sd))

    def logistic(self, shape: tuple[int, ...]) -> np.ndarray:
        return self._each(lambda rng: rng.logistic(size=shape))

    def exponential(self, shape: tuple[int, ...]) -> np.ndarray:
        return self._each(lambda rng: rng.exponential(size=shape))

    def counts(self, mean: np.ndarray, alpha: float = 0.0) -> np.ndarray:
        """Negative binomial with variance mean + alpha mean^2, which for 0 is Poisson."""
        if alpha > 0:
            return self._each(lambda r: r.poisson(mean * r.gamma(1 / alpha, alpha, mean.shape)))
        return self._each(lambda rng: rng.poisson(mean))

    def binomial(self, trials: np.ndarray, chance: np.ndarray) -> np.ndarray:
        return self._each(lambda rng: rng.binomial(trials.astype(np.int64), chance))

    def multinomial(self, trials: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """Counts (cause, row). The trials that are left over have no cause."""
        with_none = np.vstack([chances, np.zeros(len(trials))]).T
        return self._each(lambda rng: rng.multinomial(trials.astype(np.int64), with_none).T[:-1])

    @cached_property
    def _generators(self) -> list[Generator]:
        return list(map(np.random.default_rng, self._seeds))

    def _each(self, draw: Callable[[Generator], np.ndarray]) -> np.ndarray:
        return np.array(list(map(draw, self._generators)), dtype=float)


class DeviceVariates(Variates):
    """Drawn in compiled programs, from each replicate's key.

    JAX's own counts are made in float32, so these invert a table of the distribution instead. Where
    that would be too large, NumPy draws them. The choice depends on the distribution alone.
    """

    def __init__(self, seed: int, replicates: np.ndarray) -> None:
        super().__init__([[seed, i] for i in replicates.tolist()])
        self._seed, self._replicates, self._n_streams = seed, replicates, 0

    def normal(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return mean + sd * self._drawn(_normal, np.broadcast(mean, sd).shape)

    def logistic(self, shape: tuple[int, ...]) -> np.ndarray:
        return self._drawn(_logistic, shape)

    def exponential(self, shape: tuple[int, ...]) -> np.ndarray:
        return self._drawn(_exponential, shape)

    def counts(self, mean: np.ndarray, alpha: float = 0.0) -> np.ndarray:
        table = count_table(mean, alpha, np.inf)
        if table is None:
            return super().counts(mean, alpha)
        return self._drawn(_inverted, mean.shape, table)

    def binomial(self, trials: np.ndarray, chance: np.ndarray) -> np.ndarray:
        rarer = np.minimum(chance, 1 - chance)
        table = count_table(trials * rarer, -1 / np.maximum(trials, 1), trials)
        if table is None:
            return super().binomial(trials, chance)
        drawn = self._drawn(_inverted, trials.shape, table)
        return np.where(chance > 0.5, trials - drawn, drawn)

    def multinomial(self, trials: np.ndarray, chances: np.ndarray) -> np.ndarray:
        if len(chances) > 1:
            return super().multinomial(trials, chances)
        return self.binomial(trials, chances[0])[:, None]

    def _drawn(self, sampler: "Sampler", shape: tuple[int, ...], table: Any = None) -> np.ndarray:
        count, replicates, parts = int(np.prod(shape)), self._replicates, []
        size, self._n_streams = padded_size(count, tight=True), self._n_streams + 1
        lanes = draws_at_once(size, len(replicates))
        with own_settings():
            table = jax.device_put(table)
            for first in range(0, len(replicates), lanes):
                block = np.resize(replicates[first : first + lanes], lanes)
                drawn = draw_batch(sampler, size, self._seed, self._n_streams, block, table)
                parts.append(np.asarray(drawn)[: len(replicates) - first, :count])
        return np.concatenate(parts).reshape(len(replicates), *shape)


class CountTable(NamedTuple):
    """The distribution functions of many counts, end to end."""

    cumulative: Any
    first: Any  # each count's first entry
    last: Any
    lowest: Any  # the value at its first entry
    n_halvings: Any


# (key, how many numbers, a table or None) -> the numbers
Sampler = Callable[[Array, int, Any], Array]


@partial(jax.jit, static_argnums=(0, 1))
def draw_batch(
    sampler: Sampler, size: int, seed: Array, stream: Array, replicates: Array, table: Any
) -> Array:
    def one(replicate: Array) -> Array:
        return sampler(jax.random.fold_in(random_key(seed, replicate), stream), size, table)

    return jax.vmap(one)(replicates)


def _normal(key: Array, size: int, _: None) -> Array:
    return jax.random.normal(key, (size,), jnp.float64)


def _logistic(key: Array, size: int, _: None) -> Array:
    return jax.random.logistic(key, (size,), jnp.float64)


def _exponential(key: Array, size: int, _: None) -> Array:
    return jax.random.exponential(key, (size,), jnp.float64)


def _inverted(key: Array, size: int, table: CountTable) -> Array:
    """For each count, the least value at which its distribution function passes a uniform."""
    uniform = jax.random.uniform(key, (size,), jnp.float64)

    def halve(i: Array, entry: Array) -> Array:
        further = entry + (1 << (table.n_halvings - 1 - i))
        below = take_at(table.cumulative, jnp.minimum(further - 1, table.last))
        return jnp.where((further <= table.last) & (below <= uniform), further, entry)

    entry = lax.fori_loop(np.int32(0), table.n_halvings, halve, table.first)
    return table.lowest + (entry - table.first)


def count_table(mean: np.ndarray, alpha: Any, most: Any) -> CountTable | None:
    """That of counts with variance mean + alpha mean^2, or None if it would be too large.

    An `alpha` of -1 / `most` gives the binomial, whose chance must be at most a half.
    """
    if mean.size > _MOST_ENTRIES // 2:
        return None
    parameters = np.array(np.broadcast_arrays(mean, alpha, most), dtype=float).tobytes()
    with _tabulating:  # One thread makes it for all.
        return _count_table(parameters)


@lru_cache(maxsize=1)  # Every block of a bootstrap asks for the same.
@np.errstate(all="ignore")
def _count_table(parameters: bytes) -> CountTable | None:
    mean, alpha, most = np.frombuffer(parameters).reshape(3, -1)
    excess = alpha * mean
    # Bernstein's bounds: the lower tail is no heavier than a normal's, and the upper a gamma's.
    reach = np.sqrt(2 * _TAIL * mean * (1 + excess))
    lowest = np.maximum(np.floor(mean - reach), 0)
    highest = np.ceil(mean + reach + _TAIL * (0.5 + np.maximum(excess, 0))) * (mean > 0)
    spans = np.minimum(highest, most) - lowest + 1
    if not spans.sum() <= np.clip(_FEW_ENTRIES * len(mean), _CACHED_ENTRIES, _MOST_ENTRIES):
        return None
    widths = spans.astype(np.int32)
    first = np.cumsum(widths, dtype=np.int32) - widths

    def each(values: np.ndarray) -> np.ndarray:
        return np.repeat(values, widths)

    def running_sums(values: np.ndarray) -> np.ndarray:
        # Taking off each count's total keeps the sums small, and so exact.
        values[first[1:]] -= np.add.reduceat(values, first)[:-1]
        return np.cumsum(values)

    value = np.arange(widths.sum()) + each(lowest - first)
    # Each probability over the one before it.
    ratios = each(mean / (1 + excess)) * (1 + each(alpha) * (value - 1)) / value
    ratios[first] = 1.0
    logs = running_sums(np.log(np.maximum(ratios, 1e-300)))
    masses = np.exp(logs - each(np.maximum.reduceat(logs, first)))
    cumulative = running_sums(masses / each(np.add.reduceat(masses, first)))
    padded = aligned_zeros((max(1 << (len(cumulative) - 1).bit_length(), 2**16),))
    padded[: len(cumulative)] = cumulative
    padding = 0, padded_size(len(mean), tight=True) - len(mean)
    first, last, lowest = (np.pad(v, padding) for v in (first, first + widths - 1, lowest))
    return CountTable(
        padded,
        first,
        last,
        lowest,
        np.int32(int(widths.max() - 1).bit_length()),
    )
