"""A law's criterion row by row, for what the engine does with rows: scores, residuals and Adam."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxph._models.law_fitting.coordinates import Coordinates
from jaxph._models.law_fitting.survivors import ages_within, rate_times_width
from jaxph._solvers.kernel import Kernel
from jaxph._solvers.shapes import Arrays
from jaxph.likelihoods.counts import poisson_kernel
from jaxph.likelihoods.laws import parametric


@dataclass(frozen=True)
class LawKernel(Kernel):
    """For "q", a row has its group's "mean", and its "precision" and "pull" on the probability."""

    coordinates: Coordinates
    criterion: str

    def loglik(self, params: Array, rows: Arrays, shared: Arrays) -> Array:
        lower, upper = shared["lower"], shared["upper"]
        theta = jnp.where(params < lower, lower, jnp.where(params > upper, upper, params))
        if self.criterion == "records":
            law, log_ratio = self.coordinates.at(theta, shared, rows["x"])
            return parametric(
                law, rows["end"], rows["events"], predictor=log_ratio, entry=rows["start"]
            )
        increment = increments(self.coordinates, None, rows, shared, {"theta": theta})
        share = increment if self.criterion == "counts" else -jnp.expm1(-increment)
        if self.criterion == "q":
            return rows["pull"] * share - rows["precision"] * (share - rows["mean"]) ** 2 / 2
        return poisson_kernel(jnp.log(jnp.maximum(rows["size"] * share, 1e-300)), rows["events"])


def increments(coordinates: Coordinates, _: Any, rows: Arrays, shared: Arrays, at: Arrays) -> Array:
    """Each row's rate times its width: with even exposure, its cumulative hazard."""
    law, log_ratio = coordinates.at(at["theta"], shared, rows["x"])
    if coordinates.survivors:
        total = law.cumulative_hazard(ages_within(rows["start"], rows["end"]), log_ratio[:, None])
        return jnp.where(total[:, 0] == jnp.inf, jnp.inf, rate_times_width(total))
    total = law.cumulative_hazard(jnp.stack([rows["start"], rows["end"]]), log_ratio)
    return jnp.where(total[1] == jnp.inf, jnp.inf, total[1] - total[0])
