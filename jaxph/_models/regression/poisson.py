"""Poisson regression, and the negative binomial of which it is the limit."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import pandas as pd
from jax import Array

from jaxph._columns.table import Table
from jaxph._errors import ConvergenceError, DataError
from jaxph._inference.abilities import Nesting, TestsOverdispersion
from jaxph._inference.counts import log_ratio_times, poisson_deviances
from jaxph._inference.diagnose import diagnose
from jaxph._inference.estimates import FAILURES, Coordinates, Estimates, Statistics
from jaxph._inference.fitted import Fitted
from jaxph._inference.hypotheses import boundary_p_value
from jaxph._inference.sample import Weighting
from jaxph._inference.variates import Variates
from jaxph._models.frailty.description import Frailty, checked_frailty
from jaxph._models.regression.form import Predictors, Regression, RegressionRows, Start
from jaxph._models.regression.frailty import FrailCounts
from jaxph._models.regression.peaks import chosen, higher_peak, is_lost, with_rounding
from jaxph._models.regression.rates import CountForm
from jaxph._results.model import Reading
from jaxph._solvers.coded import only_predictor, with_linear
from jaxph._solvers.kernel import LinearKernel
from jaxph._solvers.maximize import Solver, maximize
from jaxph._solvers.newton import Newton
from jaxph._solvers.problem import Problem, Stop
from jaxph.likelihoods.counts import negative_binomial_kernel, poisson_kernel

# A second search is made where log alpha is this far below its rough value, and either the counts
# show extra variance or the slope at alpha = 0 rests on no more than this many rows a term.
_FAR_BELOW, _FEW = 2.0, 10
_AT_LIMIT = "alpha is 0, its limit: the counts are not overdispersed, so this is the Poisson fit."


def _poisson(log_rate: Array, count: Array, offset: Array) -> Array:
    return poisson_kernel(log_rate + offset, count)


def _negative_binomial(log_rate: Array, log_alpha: Array, count: Array, offset: Array) -> Array:
    return negative_binomial_kernel(log_rate + offset, log_alpha, count)


class PoissonForm(CountForm, TestsOverdispersion):
    """Counts whose variance is their mean."""

    kernel = LinearKernel(_poisson)

    def moments(self, size: np.ndarray, linear: Predictors) -> tuple[np.ndarray, np.ndarray]:
        mean = size * np.exp(linear[0])
        return mean, mean

    def deviances(self, rows: RegressionRows, linear: Predictors, mean: np.ndarray) -> np.ndarray:
        return poisson_deviances(rows.outcome, mean)

    def draw(self, random: Variates, size: np.ndarray, linear: Predictors) -> np.ndarray:
        return random.counts(self.moments(size, linear)[0])

    def overdispersion_test(self, fitted: Fitted) -> pd.Series:
        """`statistic, p_value, alpha`, from a fit of each model to the same terms."""
        if fitted.weighting.is_survey:
            raise DataError("Likelihood-ratio tests do not hold under survey weights.")
        rows, found = fitted.rows_for("A test of overdispersion").batch, []
        for form_type in (PoissonForm, NegativeBinomialForm):
            form = form_type(self.model, self.designs)
            coordinates = form.coordinates(rows, fitted.estimates.support)
            found.append(estimates := form.solve(rows, coordinates, Newton()))
            if estimates.failed[0]:
                raise ConvergenceError(FAILURES[estimates.status[0]])
        alpha, gain = np.exp(found[1].values[0, -1]), found[1].solved.value - found[0].solved.value
        statistic = max(2 * float(gain[0]), 0.0) if alpha else 0.0
        p_value = boundary_p_value(statistic, 1)
        return pd.Series({"statistic": statistic, "p_value": p_value, "alpha": alpha})


class FrailPoisson(FrailCounts):
    host_type = PoissonForm


class NegativeBinomialForm(PoissonForm):
    """The last term is log alpha, which is -inf in the Poisson limit."""

    kernel = LinearKernel(_negative_binomial, n_scalars=1)
    own_terms = ("alpha",)

    def maximum(
        self, rows: RegressionRows, coordinates: Coordinates, solver: Solver, start: Start
    ) -> Estimates:
        """The better of the Poisson fit and the best fit with a positive alpha."""
        problem = self.problem(rows, coordinates)
        origin = problem.start if start is None else start
        limit = with_linear(problem, PoissonForm.kernel)
        poisson = maximize(Newton(), replace(limit, start=origin[:, :-1], cold=start is None))
        at = _with_rough_alpha(problem, poisson.theta + poisson.step)
        free = problem.free & (at != -np.inf)
        found = maximize(solver, replace(problem, start=at, free=free, cold=False))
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
        notes = super().notes(estimates, [term for term in unbounded if term != "alpha"])
        at_limit = estimates.values[0, -1] == -np.inf or "alpha" in unbounded
        return [_AT_LIMIT] * bool(at_limit) + notes

    def moments(self, size: np.ndarray, linear: Predictors) -> tuple[np.ndarray, np.ndarray]:
        mean = size * np.exp(linear[0])
        return mean, mean * (1 + np.exp(linear[1]) * mean)

    def deviances(self, rows: RegressionRows, linear: Predictors, mean: np.ndarray) -> np.ndarray:
        y, alpha = rows.outcome, np.exp(linear[1])
        mixed = (y + 1 / alpha) * np.log1p(alpha * (y - mean) / (1 + alpha * mean))
        deviances = 2 * (log_ratio_times(y, mean) - mixed)
        return np.where(alpha > 0, deviances, poisson_deviances(y, mean))

    def statistics(self, rows: RegressionRows, estimates: Estimates) -> Statistics:
        # alpha is fitted to the very spread that the deviance measures.
        return super().statistics(rows, estimates)._replace(tests_fit=None)

    def draw(self, random: Variates, size: np.ndarray, linear: Predictors) -> np.ndarray:
        return random.counts(self.moments(size, linear)[0], np.exp(linear[1][0]))

    def contains(self, fitted: Fitted, smaller: Fitted) -> Nesting:
        if type(smaller.form) is PoissonForm and self.spans_the(fitted, smaller):
            return "boundary"
        return super().contains(fitted, smaller)


@np.errstate(all="ignore")
def _with_rough_alpha(problem: Problem, coefficients: np.ndarray) -> np.ndarray:
    """Adds log alpha by moments; -inf where neither large nor small counts show extra variance."""
    weight, _, (y, offset) = problem.rows
    mean = np.maximum(np.exp(only_predictor(problem, coefficients) + offset), 1e-9)
    excess = weight * ((y - mean) ** 2 - y)
    moments = [
        (excess * mean**-n).sum(axis=1) / np.vecdot(weight, mean ** (2 - n)) for n in range(3)
    ]
    alpha = np.fmax(moments[1], 0.05 * weight.sum(axis=1) / np.vecdot(weight, mean))
    log_alpha = np.where(np.max(moments, axis=0) > 0, np.log(alpha), -np.inf)
    return np.column_stack([coefficients, log_alpha])


@dataclass(frozen=True)
class Poisson(Regression):
    """Counts with mean exposure x exp(x'b).

    Args:
        formula: `count ~ terms`.
        exposure: The column of each row's exposure, such as person-years; by default 1.
        frailty: A `Frailty` that groups of rows share, or for a gamma one the groups' column.

    Example:
        >>> model = jp.Poisson("deaths ~ year + age_group", exposure="person_years")
        >>> round(float(model.fit(road).params["year"]), 3)
        -0.04
    """

    formula: str
    _: KW_ONLY
    exposure: str | None = None
    frailty: Frailty | str | None = None

    _form_type = PoissonForm

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "frailty", checked_frailty(self.frailty, on_records=False))

    def _read(self, table: Table, weighting: Weighting) -> Reading:
        return FrailPoisson.read(self, super()._read, table, weighting)


@dataclass(frozen=True)
class NegativeBinomial(Regression):
    """Counts with mean exposure x exp(x'b), and variance mean + alpha mean^2.

    The last term is `alpha`. It is 0 if the counts are not overdispersed.

    Args:
        formula: `count ~ terms`.
        exposure: The column of each row's exposure, such as person-years; by default 1.

    Example:
        >>> model = jp.NegativeBinomial("deaths ~ year + age_group", exposure="person_years")
        >>> round(float(model.fit(road).params["alpha"]), 3)
        0.175
    """

    formula: str
    _: KW_ONLY
    exposure: str | None = None

    _form_type = NegativeBinomialForm
