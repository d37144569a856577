"""A Cox fit's baseline, and its subjects' hazards.

The fit's own terms are its coefficients. For predictions it has more: the baseline's log jumps
come first, and after the coefficients come the jumps' times and the bounds of each stratum's
follow-up, which are known exactly.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxph._formulas.in_time import Movement
from jaxph._formulas.moving import Moving
from jaxph._formulas.outcomes import TIME_TOLERANCE
from jaxph._hazards.jumps import Jumps
from jaxph._hazards.lifetimes import FOR_EVER
from jaxph._hazards.moving import log_risks
from jaxph._hazards.subjects import Clock, Subjects
from jaxph._inference.estimates import Covariance, Estimates, Roles
from jaxph._inference.predictions import Subsets
from jaxph._inference.scales import critical_value
from jaxph._models.cox.estimation import CoxRows, Traits
from jaxph._models.cox.risk_sets import RiskSets
from jaxph._records import map_arrays
from jaxph._solvers.shapes import Tensor, padded_size

_MOST_DEFAULT_TIMES = 500
_UNFOLLOWED = "is past the follow-up of their stratum, or for a hazard before it"
_UNFITTED = "takes a spline in time() outside the range that was fitted"


class Baseline(NamedTuple):
    """The jumps, by stratum and time, for a row at the `centre` of the design."""

    time: np.ndarray
    stratum: np.ndarray
    log_jump: np.ndarray
    variance: np.ndarray  # with the coefficients held fixed
    loading: np.ndarray  # (jump, coefficient): the derivatives of `log_jump`
    centre: np.ndarray
    first: np.ndarray  # (stratum,): the earliest entry
    last: np.ndarray  # (stratum,): the latest exit; -inf in a stratum that the fit lacks

    @classmethod
    def of(cls, sets: RiskSets, rows: CoxRows, n_strata: int) -> "Baseline":
        real, last = sets.events > 0, np.full(n_strata, -np.inf)
        np.maximum.at(last, rows.covariates.stratum, rows.outcome.end)
        by_step = (sets.steps.time, sets.steps.stratum, *sets.jumps())
        first = np.full(n_strata, np.inf)
        np.minimum.at(first, rows.covariates.stratum, rows.outcome.start)
        others = sets.centre, first, last
        return cls._make([*(values[real] for values in by_step), *others])

    def check(self, n_coefficients: int, n_strata: int) -> None:
        """Refuse a loaded baseline whose parts disagree."""
        count = len(self.time)
        shapes = [*[(count,)] * 4, (count, n_coefficients), (n_coefficients,), *[(n_strata,)] * 2]
        known = np.isin(self.stratum, np.arange(n_strata)).all() and self.stratum.dtype.kind == "i"
        if [values.shape for values in self] != shapes or not count or not known:
            raise ValueError("the parts of its baseline disagree")

    def terms(self, log_jumps: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [log_jumps, coefficients, self.time, self.last, self.first, [FOR_EVER]]
        )

    def with_estimates(self, estimates: Estimates[Any]) -> Estimates["Completed"]:
        """One fit's estimates with the terms that predictions need."""

        def moves(by_coefficient: np.ndarray) -> np.ndarray:
            known = np.zeros((len(self.time) + 2 * len(self.last) + 1, by_coefficient.shape[2]))
            return np.vstack([self.loading @ by_coefficient[0], by_coefficient[0], known])[None]

        def covariance(given: Covariance | None) -> Any:
            return given and Covariance(given.core, self.variance[None])

        values = self.terms(self.log_jump, estimates.values[0])[None]
        return estimates._replace(
            values=values,
            slopes=moves(estimates.slopes),
            aliases=moves(estimates.aliases),
            covariance=covariance(estimates.covariance),
            model_based=covariance(estimates.model_based),
            roles=Roles.of(np.ones(values.shape, dtype=bool)),
            support=Completed(estimates.support.levels, self),
        )

    def of_resample(self, sets: RiskSets) -> np.ndarray:
        """The log jumps of other risk sets, whose events come at these times."""
        real, slack = sets.events > 0, TIME_TOLERANCE * np.abs(sets.steps.time)
        keys = (sets.steps.stratum + 1j * (sets.steps.time - slack))[real]
        places = np.searchsorted(self.stratum + 1j * self.time, keys)
        with np.errstate(divide="ignore"):
            return np.log(np.bincount(places, sets.terms.hazard[real], len(self.time)))

    @np.errstate(all="ignore")
    def cumulative(self, estimates: Estimates[Any], level: float) -> dict[str, np.ndarray]:
        """The cumulative hazard after each jump, where all covariates are 0."""
        jump = np.exp(self.log_jump)
        parts = np.column_stack([jump, jump**2 * self.variance, jump[:, None] * self.loading])
        sums = pd.DataFrame(parts).groupby(self.stratum).cumsum().to_numpy()
        slopes = (sums[:, 2:] / sums[:, :1] - self.centre) @ estimates.slopes[0]
        variance = np.vecdot(slopes @ estimates.covariance.core[0], slopes)
        loose = np.abs(slopes @ estimates.flat[0]).sum(axis=1) > 1e-3
        error = np.where(loose, np.nan, np.sqrt(sums[:, 1] / sums[:, 0] ** 2 + variance))
        total = np.exp(np.log(sums[:, 0]) - self.centre @ estimates.values[0])
        factor = np.exp(critical_value(level) * error)
        columns = {"time": self.time, "estimate": total, "std_error": total * error}
        return columns | {"lower": total / factor, "upper": total * factor}


class Completed(NamedTuple):
    """The support of estimates that have a baseline."""

    levels: np.ndarray
    baseline: Baseline


class _Subject(NamedTuple):
    x: Any  # (row, column), which may be made on demand
    moving: Moving | None


class _Frame(NamedTuple):
    centre: Tensor
    first: Tensor


@dataclass(frozen=True)
class _Lifetime:
    movement: Movement | None

    def __call__(self, terms: Array, subject: _Subject, frame: _Frame) -> Jumps:
        """`terms` are one stratum's. Its jumps are padded with repeats of the last."""
        width = len(frame.centre)
        count = (len(terms) - width - 2) // 2
        times, (last, opening) = lax.stop_gradient((terms[count + width : -2], terms[-2:]))
        real = (times > jnp.append(-jnp.inf, times[:-1])) & (times <= last)
        coefficients = jnp.append(0.0, terms[count : count + width])
        x = subject.x - jnp.append(0.0, frame.centre)

        def log_risk(at: Tensor) -> Array:
            if self.movement is None or subject.moving is None:
                return coefficients @ x
            return log_risks(self.movement, coefficients[None], x, subject.moving, at)[0]

        jumps = jnp.exp(jnp.where(real, terms[:count], -jnp.inf))
        return Jumps(jumps, times, log_risk, real.sum(), opening, frame.first, last, frame.first)


def subjects_of(baseline: Baseline, rows: Traits, movement: Movement | None) -> Subjects:
    n_jumps, width = baseline.loading.shape
    subset, strata = pd.factorize(rows.stratum)
    low, high = (np.searchsorted(baseline.stratum, strata, side) for side in ("left", "right"))
    count = padded_size(max(int((high - low).max()), 1))
    jumps = np.minimum(low[:, None] + np.arange(count), high[:, None] - 1) % n_jumps
    coefficients = np.tile(n_jumps + np.arange(width), (len(strata), 1))
    known, n_strata = 2 * n_jumps + width, len(baseline.last)
    # A stratum without events borrows a jump, and puts it at a time that never comes.
    places = np.where((high > low)[:, None], n_jumps + width + jumps, known + 2 * n_strata)
    terms = np.hstack([jumps, coefficients, places, known + strata[:, None] + [0, n_strata]])

    first, last = float(baseline.first.min()), float(baseline.last.max())
    times = np.unique(baseline.time)
    usual = np.unique([first, *times[:: len(times) // _MOST_DEFAULT_TIMES + 1], last])
    remedy = "A Cox model says nothing past its data. A piecewise model or a law can."
    clock = Clock(first, last, usual, TIME_TOLERANCE * max(abs(first), abs(last)), remedy)
    frame = _Frame(baseline.centre, np.array(first))
    traits = _Subject(rows.x.T, map_arrays(np.transpose, rows.moving))
    gaps = [_UNFOLLOWED] * (n_strata > 1) + [_UNFITTED] * bool(movement)
    gap_note = f"Some results are NaN: their time {', or '.join(gaps)}." if gaps else None
    subsets = Subsets(terms, subset)
    return Subjects(_Lifetime(movement), traits, frame, clock, subsets=subsets, gap_note=gap_note)
