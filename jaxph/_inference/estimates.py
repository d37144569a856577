"""The results of a batch of fits, by term. Every array has the fit as its first axis."""

from enum import IntEnum
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from jaxph._records import map_arrays

# What the rows of each fit cover, such as their levels: all that predictions need to know of them.
Support = TypeVar("Support")
# Whatever else ties a form's coordinates to the rows.
Scaling = TypeVar("Scaling")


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


class Roles(NamedTuple):
    """Masks (fit, term)."""

    present: np.ndarray  # false for a term that a fit lacks, as its rows lack a level
    aliased: np.ndarray  # held at 0, since other terms can stand in for it
    fixed: np.ndarray  # given, or searched for apart
    limiting: np.ndarray  # on a limit or running off with one, so without a standard error

    @classmethod
    def of(cls, present: np.ndarray) -> "Roles":
        """Terms that are all estimated, where `present`."""
        return cls(present, *[np.zeros((1, present.shape[1]), dtype=bool)] * 3)

    @property
    def estimated(self) -> np.ndarray:
        return self.present & ~self.aliased & ~self.fixed


class Coordinates(NamedTuple, Generic[Support, Scaling]):
    """What a solver's k parameters, theta, stand for. Refits keep those of the first fit."""

    roles: Roles
    transform: np.ndarray  # (fit, term, k): the terms' derivatives by theta, if they are linear
    aliases: np.ndarray  # (fit, term, any): moves of the terms that change no fitted value
    support: Support
    scaling: Scaling


class Maximum(NamedTuple):
    """Where a solver stopped. Refits start here; it is never saved."""

    theta: np.ndarray  # (fit, k)
    value: np.ndarray  # (fit,): of the kernel, which may lack constants
    coordinates: Coordinates[Any, Any]


class Covariance(NamedTuple):
    """The terms' covariance in factors, so that thousands of baseline terms cost little.

    With S for `Estimates.slopes` it is S core S'. The first m terms, which a solver eliminated,
    add diag(own), and in a sandwich also cross S' + pairs and their transposes.
    """

    core: np.ndarray  # (fit, k, k)
    own: np.ndarray  # (fit, m)
    cross: np.ndarray | None = None  # (fit, m, k)
    pairs: np.ndarray | None = None  # (fit,) of sparse upper triangles (m, m)

    def variances(self, slopes: np.ndarray) -> np.ndarray:
        """Each term's variance (fit, term)."""
        variances, m = np.einsum("ftk,ftk->ft", slopes @ self.core, slopes), self.own.shape[1]
        variances[:, :m] += self.own
        if self.cross is not None:
            variances[:, :m] += 2 * (self.cross * slopes[:, :m]).sum(axis=2)
        return variances

    def of_sums(
        self, slopes: np.ndarray, terms: np.ndarray, weights: np.ndarray, *, full: bool = False
    ) -> np.ndarray:
        """In one fit, the variances or `full` covariance of sums of `terms` (..., term)."""

        def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return left @ right.T if full else (left * right).sum(axis=-1)

        is_own = terms < self.own.shape[1]
        # Summing first keeps the digits that an uncentred covariate's variance would lose.
        through, direct, own = weights @ slopes[0, terms], weights[..., is_own], terms[is_own]
        found = product(through @ self.core[0], through)
        found += product(direct * self.own[0, own], direct)
        if self.cross is not None and self.pairs is not None:
            mixed = product(direct @ self.cross[0, own], through)
            mixed += product(direct @ self.pairs[0][own][:, own].toarray(), direct)
            found += mixed + (mixed.T if full else mixed)
        return found


class Statistics(NamedTuple):
    """A value for each fit, or None where the model has no such thing."""

    # A form gives these.
    loglik: np.ndarray | None = None
    deviance: np.ndarray | None = None
    pearson: np.ndarray | None = None
    q: np.ndarray | None = None
    r_squared: np.ndarray | None = None
    events: np.ndarray | None = None
    n_cells: np.ndarray | None = None  # the observations that degrees of freedom count from
    n_extra: np.ndarray | None = None  # the parameters that are not estimated as terms
    dispersion: np.ndarray | None = None  # multiplies the model-based covariance
    tests_fit: np.ndarray | None = None  # whether the deviance is near enough a chi-square
    df_t: np.ndarray | None = None  # for t intervals
    n_informative: np.ndarray | None = None  # the sample's size in the BIC, if not its rows
    # These follow from them.
    n_rows: np.ndarray | None = None
    n_params: np.ndarray | None = None
    df_resid: np.ndarray | None = None
    aic: np.ndarray | None = None
    bic: np.ndarray | None = None


class Estimates(NamedTuple, Generic[Support]):
    """Terms on the scales of their intervals. Only `maximum` depends on how they were found.

    Near the estimates the terms are `values + slopes @ u`, for k numbers u that have no meaning of
    their own. A term that runs off to infinity has a large value that stands for its limit. One
    that a fit lacks is 0, or NaN if predictions cannot do without it.
    """

    values: np.ndarray  # (fit, term)
    slopes: np.ndarray  # (fit, term, k)
    covariance: Covariance
    flat: np.ndarray  # (fit, k, any): the directions of u that the data leave open
    drift: np.ndarray  # (fit, k): the way along them in which the likelihood rises for ever
    aliases: np.ndarray  # as in `Coordinates`
    roles: Roles
    status: np.ndarray  # (fit,)
    support: Support
    statistics: Statistics = Statistics()
    model_based: Covariance | None = None  # where `covariance` is a sandwich
    # (fit, any): for the first terms, where one is -inf for want of events, the value at which it
    # would expect one event. NaN where that is not known.
    one_event: np.ndarray | None = None
    maximum: Maximum | None = None

    @property
    def failed(self) -> np.ndarray:
        return self.status >= Status.OUT_OF_STEPS

    @property
    def is_flat(self) -> np.ndarray:
        """Which fits have a direction that the data leave open."""
        return np.any(self.flat, axis=(1, 2))

    @property
    def lacks_errors(self) -> bool:
        """Whether these are values alone, found without a Hessian."""
        no_covariance = not (self.covariance.core.size or self.covariance.own.size)
        return no_covariance and bool(self.roles.limiting.size and self.roles.limiting.all())

    @property
    def solved(self) -> Maximum:
        """The maximum of fits that were made here, not loaded."""
        assert self.maximum is not None
        return self.maximum

    @property
    def student_df(self) -> float | None:
        """One fit's degrees of freedom for t intervals; None where they are normal."""
        return None if self.statistics.df_t is None else self.statistics.df_t[0]

    def take(self, which: Any) -> "Estimates[Support]":
        """The fits `which`: an index array, a list or a slice."""
        return map_arrays(lambda values: values[which], self)

    def on_limit(self, fits: np.ndarray) -> "Estimates[Support]":
        """The estimates with the status boundary for `fits`, if they had converged."""
        reached = fits & (self.status == Status.CONVERGED)
        return self._replace(status=np.where(reached, Status.BOUNDARY, self.status))
