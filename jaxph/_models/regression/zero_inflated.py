"""Zero-inflated Poisson regression."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxph._columns.table import Table
from jaxph._errors import DataError, listing
from jaxph._formulas.design import Design
from jaxph._formulas.expressions import Expression
from jaxph._formulas.terms import Terms, parse_terms
from jaxph._inference.abilities import Nesting
from jaxph._inference.counts import poisson_deviances
from jaxph._inference.diagnose import diagnose
from jaxph._inference.estimates import Coordinates, Estimates, Statistics
from jaxph._inference.fitted import Fitted
from jaxph._inference.variates import Variates
from jaxph._models.regression.form import Predictors, Regression, RegressionRows, Start
from jaxph._models.regression.peaks import TRIAL, higher_peak
from jaxph._models.regression.poisson import PoissonForm
from jaxph._models.regression.rates import CountForm
from jaxph._solvers.kernel import LinearKernel
from jaxph._solvers.maximize import Solver, maximize
from jaxph.likelihoods.counts import zero_inflated_poisson_kernel

# With fewer positive counts than this for each term, a second peak is common.
_FEW = 5


def _loglik(log_rate: Array, logit_zero: Array, count: Array, offset: Array) -> Array:
    return zero_inflated_poisson_kernel(log_rate + offset, logit_zero, count)


def _log_rate(terms: Array, x: Array, _: None) -> Array:
    return x[0] @ terms - jax.nn.softplus(x[1] @ terms)


class ZeroInflatedForm(CountForm):
    """The second predictor is the log odds that a row is a structural zero."""

    kernel = LinearKernel(_loglik)
    scaled_mean = _log_rate

    def __init__(self, model: Any, designs: dict[str, Design]) -> None:
        super().__init__(model, designs)
        self.title += f", inflation {model.inflation}"

    @staticmethod
    def predictor_terms(model: Any) -> dict[str, Terms]:
        if not isinstance(model.inflation, str):
            raise DataError("inflation takes the right side of a formula, such as 'age + sex'.")
        inflation = parse_terms(model.inflation.strip().lstrip("~"))
        return {**CountForm.predictor_terms(model), "inflation:": inflation}

    @staticmethod
    def outcome_of(table: Table, y: Expression, sizes: np.ndarray, size: str | None) -> np.ndarray:
        counts = CountForm.outcome_of(table, y, sizes, size)
        remedy = "A zero-inflated model needs whole counts; Poisson takes fractions."
        table.refuse(counts != np.round(counts), f"{y.text!r} is fractional", remedy)
        return counts

    def working(self, rows: RegressionRows) -> tuple[tuple[np.ndarray, ...], Predictors]:
        (data, (rate,)), zero = super().working(rows), rows.outcome == 0
        used = rows.weight > 0 if len(rows.weight) == len(zero) else np.ones_like(zero)
        # A zero may be structural, so it starts at the typical rate of the other rows.
        typical = (rate * (used & ~zero)).sum(axis=1) / np.maximum((used & ~zero).sum(axis=1), 1)
        share = np.clip(zero.mean(axis=1, keepdims=True, where=used) / 2, 0.02, 0.35) + 0 * rate
        return data, [np.where(zero, typical[:, None], rate), np.log(share / (1 - share))]

    def maximum(
        self, rows: RegressionRows, coordinates: Coordinates, solver: Solver, start: Start
    ) -> Estimates:
        """A fit on a limit, or to few counts, is compared with those from other starts."""
        problem = self.problem(rows, coordinates)
        first = problem if start is None else replace(problem, start=start, cold=False)
        best = found = maximize(solver, first)
        estimates = diagnose(found, problem.free, first.start, coordinates, self.terms_at)
        zeros, span = (rows.outcome == 0).any(axis=1), self.spans[1]
        few = np.vecdot(rows.weight, rows.outcome > 0) < _FEW * len(self.terms)
        # The rough log odds are negative, so these multiples make every zero structural, or none.
        for multiple, doubtful in ((-20, few | estimates.is_flat), (1e6, few)):
            if (doubtful := doubtful & zeros).any():
                at = np.broadcast_to(problem.start, found.theta.shape).copy()
                free, rough = problem.free & doubtful[:, None], at[:, span].copy()
                at[:, span], free[:, span] = multiple * rough, False
                at = maximize(TRIAL, replace(problem, start=at, free=free, cold=False)).theta.copy()
                at[:, span] = rough
                best = higher_peak(problem, solver, best, at, doubtful)
        if best is found:
            return estimates
        return diagnose(best, problem.free, first.start, coordinates, self.terms_at)

    def moments(self, size: np.ndarray, linear: Predictors) -> tuple[np.ndarray, np.ndarray]:
        ordinary = size * np.exp(linear[0])
        mean = ordinary * np.exp(-np.logaddexp(0, linear[1]))
        return mean, mean * (1 + ordinary - mean)

    def deviances(self, rows: RegressionRows, linear: Predictors, mean: np.ndarray) -> np.ndarray:
        ordinary, logit = rows.covariates.size * np.exp(linear[0]), linear[1]
        zero = -2 * np.logaddexp(logit, -ordinary)
        mixed = np.where(rows.outcome == 0, zero, poisson_deviances(rows.outcome, ordinary))
        return mixed + 2 * np.logaddexp(0, logit)

    def statistics(self, rows: RegressionRows, estimates: Estimates) -> Statistics:
        return super().statistics(rows, estimates)._replace(tests_fit=np.zeros(1, dtype=bool))

    def draw(self, random: Variates, size: np.ndarray, linear: Predictors) -> np.ndarray:
        counts = random.counts(size * np.exp(linear[0]))
        return counts * (random.logistic(size.shape) > linear[1])

    def notes(self, estimates: Estimates, unbounded: Sequence[str]) -> list[str]:
        inflation = [term for term in self.terms.names[self.spans[1]] if term in unbounded]
        note = (
            f"No finite estimate exists for {listing(inflation, 10)}: all the rows, or some of "
            "them, have no more zeros than a Poisson model gives, or have only zeros."
        )
        others = [term for term in unbounded if term not in inflation]
        return [note] * bool(inflation) + super().notes(estimates, others)

    def contains(self, fitted: Fitted, smaller: Fitted) -> Nesting:
        # With no inflation its covariates' effects are undefined, and the test has no known law.
        constant = self.designs["inflation:"].names == ["Intercept"]
        if type(smaller.form) is PoissonForm and constant and self.spans_the(fitted, smaller):
            return "boundary"
        return super().contains(fitted, smaller)


@dataclass(frozen=True)
class ZeroInflatedPoisson(Regression):
    """Poisson counts with mean exposure x exp(x'b), of which some are replaced by 0.

    Args:
        formula: `count ~ terms`, with whole counts.
        exposure: The column of each row's exposure, such as person-years; by default 1.
        inflation: The right side of a formula for the log odds that a count is replaced. The
            names of its terms start with "inflation:".

    Example:
        >>> model = jp.ZeroInflatedPoisson("visits ~ 1")
        >>> model.fit({"visits": [0, 0, 0, 0, 2, 3, 4]}).params.round(2).to_dict()
        {'Intercept': 1.04, 'inflation:Intercept': 0.18}
    """

    formula: str
    _: KW_ONLY
    exposure: str | None = None
    inflation: str = "1"

    _form_type = ZeroInflatedForm
