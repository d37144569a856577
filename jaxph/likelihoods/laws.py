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
    """The log-likelihood of records under a parametric law.

    Args:
        law: A `jaxph.laws.Law`. It is a pytree, so `jax.grad` applies to it. Its parameters, like
            the other arguments, are numbers or have the shape (records,).
        exit, event, entry: When follow-up ends, 1 for an event then, and when it starts (0).
        predictor: The law's L is multiplied by exp(predictor).

    Returns:
        A value for each record; NaN for an exit before the entry.

    Example:
        >>> rising = jp.laws.Law(jp.laws.FAMILIES["weibull"](), jp.laws.TRANSFORMS[1](0.0, 2.0))
        >>> round(float(jp.likelihoods.parametric(rising, exit=1.0, event=1)), 3)
        -0.307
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
