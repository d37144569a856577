"""The results of a batch of fits, as arrays in the solver's own coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from typing import Any

import numpy as np

from jaxph._solvers.shapes import Arrays


class Status(IntEnum):
    """How a fit ended. From OUT_OF_STEPS on, it failed."""

    CONVERGED = 0
    BOUNDARY = 1
    STOPPED = 2
    OUT_OF_STEPS = 3
    NOT_FINITE = 4
    INDEFINITE = 5


STATUS_NAMES = np.array(["converged", "boundary", "stopped", "failed", "failed", "failed"], object)
FAILURES = {
    Status.OUT_OF_STEPS: (
        "The solver ran out of steps before it reached a maximum. Try "
        "solver=Newton(max_steps=1000), other starting values or a simpler model."
    ),
    Status.NOT_FINITE: (
        "The log-likelihood or one of its derivatives is not finite at the starting values. "
        "Check those, and look for extreme values in the data."
    ),
    Status.INDEFINITE: (
        "The solver stopped at a point that is not a maximum: the Hessian is indefinite. "
        "Try other starting values or a simpler model."
    ),
}


@dataclass(frozen=True)
class Estimates:
    """Every array has the fit as its first axis.

    The parameters are m `eliminated` ones, which only piecewise baselines have, then the k of
    `theta`. With U = [loading; I] and W = [cross; 0], their covariance is
    diag(own) + U core U' + W U' + U W'. A sandwich adds `own_pairs` off that diagonal.
    """

    theta: np.ndarray  # (k,)
    eliminated: np.ndarray  # (m,)
    core: np.ndarray  # (k, k)
    loading: np.ndarray  # (m, k)
    own: np.ndarray  # (m,)
    flat: np.ndarray  # (k, k): its columns span the directions that the data do not determine
    drift: np.ndarray  # (k,): the direction in which the likelihood rises for ever, or zeros
    value: np.ndarray  # the kernel's maximum
    status: np.ndarray
    n_steps: np.ndarray
    # What defines the coordinates; see Form.problem.
    basis: Arrays
    statistics: Arrays = field(default_factory=dict)
    # "cross" (m, k) and "own_pairs" (a sparse matrix), where a sandwich has a baseline.
    sandwich: Arrays = field(default_factory=dict)
    # Whatever a form wants to find again. It is neither saved nor needed.
    memo: Arrays = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.theta)

    @property
    def params(self) -> np.ndarray:
        """The eliminated parameters and `theta`, side by side."""
        return np.concatenate([self.eliminated, self.theta], axis=1)

    @property
    def failed(self) -> np.ndarray:
        """Which fits found no maximum."""
        return self.status >= Status.OUT_OF_STEPS

    @property
    def student_df(self) -> float | None:
        """One fit's degrees of freedom for t intervals; None where they are normal."""
        return self.statistics["df_t"][0] if "df_t" in self.statistics else None

    @property
    def model_based(self) -> "Estimates | None":
        """Where the covariance is a sandwich, the same estimates with the model's own."""
        basis = dict(self.basis)
        if "model_core" not in basis:
            return None
        core, own = basis.pop("model_core"), basis.pop("model_own")
        return replace(self, core=core, own=own, sandwich={}, basis=basis)

    def take(self, which: Any) -> "Estimates":
        """The fits `which`: an index array, a list or a slice."""
        return self._combine([self], lambda arrays: arrays[0][which])

    @classmethod
    def join(cls, parts: Sequence["Estimates"]) -> "Estimates":
        """The fits of all `parts`, in order."""
        return parts[0] if len(parts) == 1 else cls._combine(parts, np.concatenate)

    @classmethod
    def _combine(cls, parts: Sequence["Estimates"], how: Any) -> "Estimates":
        def combine(items: list[Any]) -> Any:
            if isinstance(items[0], dict):
                return {name: how([item[name] for item in items]) for name in items[0]}
            return how(items)

        return cls(**{f.name: combine([getattr(p, f.name) for p in parts]) for f in fields(cls)})
