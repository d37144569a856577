"""The log-likelihood of a parametric law, one value for each record."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

if TYPE_CHECKING:
    from jaxph.laws import Law


def parametric(
    law: "Law",
    exit: ArrayLike,
    event: ArrayLike,
    *,
    predictor: ArrayLike = 0.0,
    entry: ArrayLike | None = None,
) -> Array:
    """The log-likelihood of each record under a `jaxph.laws.Law` whose L is times exp(predictor).

    Follow-up starts at `entry`, or at 0. The law is a pytree, so `jax.grad` applies to it.
    """
    exposure = law.cumulative_hazard(exit, predictor)
    if entry is not None:
        exposure -= law.cumulative_hazard(entry, predictor)
    return event * jnp.where(event == 0, 0.0, law.log_hazard(exit, predictor)) - exposure
