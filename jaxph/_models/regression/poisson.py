"""Poisson regression, and the negative binomial of which it is the limit."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import pandas as pd
from jax import Array

from jaxph._errors import ConvergenceError, DataError
from jaxph._inference.abilities import Nesting, TestsOverdispersion
from jaxph._inference.counts import log_ratio_times, poisson_deviances
from jaxph._inference.diagnose import diagnose
from jaxph._inference.estimates import FAILURES, Coordinates, Estimates, Statistics
from jaxph._inference.fitted import Fitted
from jaxph._inference.hypotheses import boundary_p_value
from jaxph._models.regression.form import Predictors, Regression, RegressionRows
from jaxph._models.regression.peaks import chosen, higher_peak, is_lost, with_rounding
from jaxph._models.regression.rates import CountForm
from jaxph._solvers.kernel import LinearKernel
from jaxph._solvers.maximize import Solver, maximize
from jaxph._solvers.newton import Newton
from jaxph._solvers.problem import Problem, Stop
from jaxph.likelihoods.counts import negative_binomial_kernel, poisson_kernel

# A second search is made where log alpha is this far below its rough value, and either the counts
# show extra variance or the slope at alpha = 0 rests on no more than this many rows a term.
_FAR_BELOW, _FEW = 2.0, 10


def _poisson(log_rate: Array, count: Array, offset: Array) -> Array:
    return poisson_kernel(log_rate + offset, count)


def _negative_binomial(log_rate: Array, log_alpha: Array, count: Array, offset: Array) -> Array:
    return negative_binomial_kernel(log_rate + offset, log_alpha, count)


class PoissonForm(CountForm, TestsOverdispersion):
    """Counts whose variance is their mean."""

    kernel = LinearKernel(_poisson)

    def moments(self, size: np.ndarray, predictors: Predictors) -> tuple[np.ndarray, np.ndarray]:
        mean = size * np.exp(predictors[0])
        return mean, mean

    def deviances(
        self, rows: RegressionRows, predictors: Predictors, mean: np.ndarray
    ) -> np.ndarray:
        return poisson_deviances(rows.outcome, mean)

    def draw(
        self, rng: np.random.Generator, size: np.ndarray, predictors: Predictors
    ) -> np.ndarray:
        return rng.poisson(self.moments(size, predictors)[0])

    def overdispersion_test(self, fitted: Fitted) -> pd.Series:
        """`statistic, p_value, alpha`, from a fit of each model to the same terms."""
        if fitted.weighting.is_survey:
            raise DataError("Likelihood-ratio tests do not hold under survey weights.")
        rows, found = fitted.rows_for("A test of overdispersion").batch, []
        for form_type in (PoissonForm, NegativeBinomialForm):
            form = form_type(self.model, self.designs)
            found.append(
                form.solve(rows, form.coordinates(rows, fitted.estimates.support), Newton())
            )
            if found[-1].failed[0]:
                raise ConvergenceError(FAILURES[found[-1].status[0]])
        alpha, gain = np.exp(found[1].values[0, -1]), found[1].solved.value - found[0].solved.value
        statistic = max(2 * float(gain[0]), 0.0) if alpha else 0.0
        p_value = boundary_p_value(statistic, 1)
        return pd.Series({"statistic": statistic, "p_value": p_value, "alpha": alpha})


class NegativeBinomialForm(PoissonForm):
    """The last term is log alpha, which is -inf in the Poisson limit."""

    kernel = LinearKernel(_negative_binomial, n_scalars=1)
    own_terms = ("alpha",)

    def maximum(
        self,
        rows: RegressionRows,
        coordinates: Coordinates,
        solver: Solver,
        start: np.ndarray | None,
    ) -> Estimates:
        """The better of the Poisson fit and the best fit with a positive alpha."""
        problem = self.problem(rows, coordinates)
        origin = problem.start if start is None else start
        limit = replace(problem, kernel=PoissonForm.kernel, free=problem.free[:, :-1])
        poisson = maximize(Newton(), replace(limit, start=origin[:, :-1], cold=start is None))
        at = _with_rough_alpha(problem, poisson.theta + poisson.step)
        found = maximize(
            solver, replace(problem, start=at, free=problem.free & (at != -np.inf), cold=False)
        )
        no_better = found.quadratic.value <= with_rounding(poisson)
        no_better &= (poisson.stop == Stop.STATIONARY) & (found.stop == Stop.STATIONARY)
        if no_better.any():
            found = chosen(no_better, poisson, found)
            found.theta[no_better, -1] = -np.inf
        # A few large counts that are fitted closely make a peak at or near alpha = 0. There may
        # be another where all rows count alike, as they do in the rough coefficients.
        rough = _with_rough_alpha(problem, np.broadcast_to(problem.start, at.shape)[:, :-1])
        squares = rows.outcome**2
        few = np.vecdot(rows.weight, squares) < _FEW * len(self.terms) * squares.max(axis=1)
        doubtful = (found.theta[:, -1] < rough[:, -1] - _FAR_BELOW) & (few | (at[:, -1] > -np.inf))
        if (doubtful := doubtful | (is_lost(found) & (rough[:, -1] > -np.inf))).any():
            found = higher_peak(problem, solver, found, rough, doubtful)
        free = problem.free & (found.theta != -np.inf)
        return diagnose(found, free, origin, coordinates, self.terms_at).on_limit(~free[:, -1])

    def notes(self, estimates: Estimates, unbounded: Sequence[str]) -> list[str]:
        note = (
            "alpha is 0, its limit: the counts are not overdispersed, so this is the Poisson fit."
        )
        at_limit = estimates.values[0, -1] == -np.inf or "alpha" in unbounded
        return [note] * bool(at_limit) + super().notes(
            estimates, [t for t in unbounded if t != "alpha"]
        )

    def moments(self, size: np.ndarray, predictors: Predictors) -> tuple[np.ndarray, np.ndarray]:
        mean = size * np.exp(predictors[0])
        return mean, mean * (1 + np.exp(predictors[1]) * mean)

    def deviances(
        self, rows: RegressionRows, predictors: Predictors, mean: np.ndarray
    ) -> np.ndarray:
        y, alpha = rows.outcome, np.exp(predictors[1])
        mixed = (y + 1 / alpha) * np.log1p(alpha * (y - mean) / (1 + alpha * mean))
        return np.where(
            alpha > 0, 2 * (log_ratio_times(y, mean) - mixed), poisson_deviances(y, mean)
        )

    def statistics(self, rows: RegressionRows, estimates: Estimates) -> Statistics:
        # alpha is fitted to the very spread that the deviance measures.
        return super().statistics(rows, estimates)._replace(tests_fit=None)

    def draw(
        self, rng: np.random.Generator, size: np.ndarray, predictors: Predictors
    ) -> np.ndarray:
        mean, alpha = self.moments(size, predictors)[0], np.exp(predictors[1][0, 0])
        return rng.poisson(mean * (rng.gamma(1 / alpha, alpha, mean.shape) if alpha > 0 else 1))

    def contains(self, fitted: Fitted, smaller: Fitted) -> Nesting:
        if type(smaller.form) is PoissonForm and self.spans_the(fitted, smaller):
            return "boundary"
        return super().contains(fitted, smaller)


@np.errstate(all="ignore")
def _with_rough_alpha(problem: Problem, coefficients: np.ndarray) -> np.ndarray:
    """Adds log alpha by moments; -inf where neither large nor small counts show extra variance."""
    weight, (x,), (y, offset) = problem.rows
    linear = (coefficients[:, None] @ x[..., : problem.n_rows])[:, 0]
    mean = np.maximum(np.exp(linear + offset), 1e-9)
    excess = weight * ((y - mean) ** 2 - y)
    moments = [
        (excess * mean**-n).sum(axis=1) / np.vecdot(weight, mean ** (2 - n)) for n in range(3)
    ]
    alpha = np.fmax(moments[1], 0.05 * weight.sum(axis=1) / np.vecdot(weight, mean))
    return np.column_stack(
        [coefficients, np.where(np.max(moments, axis=0) > 0, np.log(alpha), -np.inf)]
    )


@dataclass(frozen=True)
class Poisson(Regression):
    """Counts with mean `exposure` x exp(x'b). `exposure` names a column."""

    formula: str
    _: KW_ONLY
    exposure: str | None = None

    _form_type = PoissonForm


@dataclass(frozen=True)
class NegativeBinomial(Regression):
    """Counts with mean `exposure` x exp(x'b) and variance mean + alpha mean^2."""

    formula: str
    _: KW_ONLY
    exposure: str | None = None

    _form_type = NegativeBinomialForm
