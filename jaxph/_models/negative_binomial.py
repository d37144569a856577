"""Negative binomial regression, with variance mean + alpha mean^2."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxph._errors import ConvergenceError, DataError
from jaxph._inference.anova import boundary_p_value
from jaxph._inference.diagnose import diagnose
from jaxph._inference.estimates import FAILURES, Estimates
from jaxph._models.poisson import PoissonForm
from jaxph._models.poisson_cells import log_ratio_times, poisson_deviances
from jaxph._models.regression.counts import CountForm, chosen, higher_peak, is_lost, with_rounding
from jaxph._models.regression.form import Predictors
from jaxph._models.regression.model import Regression
from jaxph._solvers.kernel import LinearKernel
from jaxph._solvers.newton import Newton
from jaxph._solvers.problem import Problem, Solver, Stop
from jaxph._solvers.shapes import Arrays
from jaxph.likelihoods.counts import negative_binomial_kernel

if TYPE_CHECKING:
    from jaxph._inference.fit import Fit

# A second search is made where log alpha is this far below its rough value, and either the counts
# show extra variance or the slope at alpha = 0 rests on no more than this many rows a term.
_FAR_BELOW, _FEW = 2.0, 10


def _loglik(predictors: tuple[Array, ...], rows: Arrays) -> Array:
    return negative_binomial_kernel(predictors[0] + rows["offset"], predictors[1], rows["y"])


class NegativeBinomialForm(CountForm):
    """The last coordinate is log alpha, which is -inf in the Poisson limit."""

    kernel = LinearKernel(_loglik, ("x", None))
    own_terms = ("alpha",)
    fits_dispersion = True

    def maximum(
        self, rows: Arrays, basis: Arrays, solver: Solver, start: np.ndarray | None
    ) -> Estimates:
        """The better of the Poisson fit and the best fit with a positive alpha."""
        problem, basis = self.problem(rows, basis)
        origin = problem.start if start is None else start
        limit = replace(problem, kernel=PoissonForm.kernel, free=problem.free[:, :-1])
        poisson = Newton()._solve(replace(limit, start=origin[:, :-1], cold=start is None))
        coefficients = poisson.theta + poisson.step
        at = np.column_stack([coefficients, _rough_log_alpha(problem, coefficients)])
        free = problem.free & (at != -np.inf)
        found = solver._solve(replace(problem, start=at, free=free, cold=False))
        no_better = found.quadratic.value <= with_rounding(poisson)
        no_better &= (poisson.stop == Stop.STATIONARY) & (found.stop == Stop.STATIONARY)
        if no_better.any():
            found = jax.tree.map(partial(chosen, no_better), poisson, found)
            found.theta[no_better, -1] = -np.inf
        # A few large counts that are fitted closely make a peak at or near alpha = 0. There may
        # be another where all rows count alike, as they do in the rough coefficients.
        rough = np.broadcast_to(problem.start, at.shape).copy()
        rough[:, -1] = _rough_log_alpha(problem, rough[:, :-1])
        squares = rows["y"] ** 2
        few = np.vecdot(rows["weight"], squares) < _FEW * len(self.terms) * squares.max(axis=1)
        doubtful = (found.theta[:, -1] < rough[:, -1] - _FAR_BELOW) & (few | (at[:, -1] > -np.inf))
        doubtful |= is_lost(found) & (rough[:, -1] > -np.inf)
        if doubtful.any():
            found = higher_peak(problem, solver, found, rough, doubtful)
        free = problem.free & (found.theta != -np.inf)
        return diagnose(self, found, free, {**basis, "origin": origin})

    def on_limit(self, estimates: Estimates) -> np.ndarray:
        return np.isinf(estimates.theta[:, -1])

    def notes(self, estimates: Estimates, unbounded: list[str]) -> list[str]:
        note = (
            "alpha is 0, its limit: the counts are not overdispersed, so this is the Poisson fit."
        )
        at_limit = self.on_limit(estimates)[0] or "alpha" in unbounded
        return [note] * bool(at_limit) + super().notes(
            estimates, [t for t in unbounded if t != "alpha"]
        )

    def moments(self, rows: Arrays, predictors: Predictors) -> tuple[np.ndarray, np.ndarray]:
        mean = rows["size"] * np.exp(predictors[0])
        return mean, mean * (1 + np.exp(predictors[1]) * mean)

    def deviances(self, rows: Arrays, predictors: Predictors, mean: np.ndarray) -> np.ndarray:
        y, alpha = rows["y"], np.exp(predictors[1])
        mixed = (y + 1 / alpha) * np.log1p(alpha * (y - mean) / (1 + alpha * mean))
        return np.where(
            alpha > 0, 2 * (log_ratio_times(y, mean) - mixed), poisson_deviances(y, mean)
        )

    def statistics(self, rows: Arrays, estimates: Estimates) -> Arrays:
        # alpha is fitted to the very spread that the deviance measures.
        return {**super().statistics(rows, estimates), "tests_fit": False}

    def draw(self, rng: np.random.Generator, rows: Arrays, predictors: Predictors) -> np.ndarray:
        mean, alpha = self.moments(rows, predictors)[0], np.exp(predictors[1][0, 0])
        return rng.poisson(mean * (rng.gamma(1 / alpha, alpha, mean.shape) if alpha > 0 else 1))

    def contains(self, fit: "Fit", smaller: "Fit") -> str | None:
        if not isinstance(smaller._form, PoissonForm):
            return super().contains(fit, smaller)
        return "boundary" if smaller._form.contains(fit, smaller) else None

    def overdispersion_test(self, fit: "Fit") -> pd.Series:
        """The likelihood-ratio test of alpha = 0."""
        return overdispersion_test(self, fit)


def _rough_log_alpha(problem: Problem, coefficients: np.ndarray) -> np.ndarray:
    """A moment estimate; -inf where neither large nor small counts show extra variance."""
    rows, weight = problem.rows, problem.rows["weight"]
    with np.errstate(all="ignore"):
        linear = (coefficients[:, None] @ rows["x"][..., : problem.n_rows])[:, 0]
        mean = np.maximum(np.exp(linear + rows["offset"]), 1e-9)
        excess = weight * ((rows["y"] - mean) ** 2 - rows["y"])
        moments = [
            (excess * mean**-power).sum(axis=1) / np.vecdot(weight, mean ** (2 - power))
            for power in (0, 1, 2)
        ]
        typical = 0.05 * weight.sum(axis=1) / np.vecdot(weight, mean)
        return np.where(np.max(moments, axis=0) > 0, np.log(np.fmax(moments[1], typical)), -np.inf)


def overdispersion_test(form: CountForm, fit: "Fit") -> pd.Series:
    """`statistic, p_value, alpha`, from Poisson and negative binomial fits of the fit's terms."""
    if fit._weighting.is_survey:
        raise DataError("Likelihood-ratio tests do not hold under survey weights.")
    rows, basis = fit._rows("A test of overdispersion").batch(), fit._estimates.basis
    present = basis["present"][:, form.spans["x"]]
    found = []
    for form_type in (PoissonForm, NegativeBinomialForm):
        other = form_type(form.outcome, form.size, form.designs)
        terms = np.pad(present, ((0, 0), (0, len(other.own_terms))), constant_values=True)
        found.append(other.solve(rows, {"present": terms}, Newton()))
        if found[-1].failed[0]:
            raise ConvergenceError(FAILURES[found[-1].status[0]])
    alpha = np.exp(found[1].theta[0, -1])
    statistic = max(2 * float(found[1].value[0] - found[0].value[0]), 0.0) if alpha else 0.0
    return pd.Series(
        {"statistic": statistic, "p_value": boundary_p_value(statistic, 1), "alpha": alpha}
    )


@dataclass(frozen=True)
class NegativeBinomial(Regression):
    """Counts with mean `exposure` x exp(x'b) and variance mean + alpha mean^2."""

    formula: str
    _: KW_ONLY
    exposure: str | None = None

    _form_type = NegativeBinomialForm
    _size_argument = "exposure"
