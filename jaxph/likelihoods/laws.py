"""The log-likelihood of a parametric law, one value for each record."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxph._arguments import row_shape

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

    Follow-up starts at `entry`, or at 0. The law is a pytree, so `jax.grad` applies to it. Its
    parameters, like the other arguments, are numbers or have the shape (records,). An exit before
    the entry gives NaN.
    """
    given = {"exit": exit, "event": event, "predictor": predictor}
    given["entry"] = 0.0 if entry is None else entry
    given = {name: jnp.asarray(value, dtype=float) for name, value in given.items()}
    parameters = {f"law{jax.tree_util.keystr(at)}": v for at, v in jax.tree.leaves_with_path(law)}
    shape = row_shape(given | parameters)
    exit, event, predictor, start = (jnp.broadcast_to(v, shape) for v in given.values())
    exposure = law.cumulative_hazard(exit, predictor)
    if entry is not None:
        exposure -= law.cumulative_hazard(start, predictor)
    loglik = event * jnp.where(event == 0, 0.0, law.log_hazard(exit, predictor)) - exposure
    return jnp.where(exit < start, jnp.nan, loglik)
