"""The JAX settings that jaxph computes under, whatever the user's are."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import jax.numpy as jnp
from jax import Array


@contextmanager
def own_settings() -> Iterator[None]:
    """Float64, NumPy's rules of promotion and one random stream, in this thread and block only."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.threefry_partitionable(True),
    ):
        yield


def on_cpu() -> bool:
    """Whether this thread's work runs on a CPU. `jax.default_device` overrides the backend."""
    chosen = jax.default_device.value  # a device, the name of a platform, or None
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) == "cpu"


def random_key(seed: Array, index: Array) -> Array:
    """Key `index` of a seed. `jax.random.key` would heed the user's generator and seed offset."""
    words = jnp.stack([seed >> 32, seed & 0xFFFFFFFF]).astype(jnp.uint32)
    return jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), index)
