"""Logistic regression, on single outcomes or on successes out of trials."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from jaxph._columns.table import Table
from jaxph._errors import DataError
from jaxph._formulas.expressions import Expression
from jaxph._formulas.outcomes import leave_out_unexposed, read_status
from jaxph._inference.counts import MANY_EVENTS, log_factorial, log_ratio_times
from jaxph._inference.estimates import Estimates, Statistics
from jaxph._inference.variates import Variates
from jaxph._models.regression.form import Predictors, Regression, RegressionForm, RegressionRows
from jaxph._solvers.kernel import LinearKernel
from jaxph.likelihoods.counts import binomial_kernel


def _chance(logit: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0, -logit))


class LogisticForm(RegressionForm):
    """The predictor is the log odds, and a row's size is its number of trials."""

    kernel = LinearKernel(binomial_kernel)
    size_argument = "trials"
    ratio_name = "odds ratio"
    kinds = {"probability": False, "rate": False, "count": True}  # noqa: RUF012
    mean_scale = "logit"

    @staticmethod
    def size_of(model: Any) -> str | None:
        return model.trials

    @staticmethod
    def outcome_of(table: Table, y: Expression, sizes: np.ndarray, size: str | None) -> np.ndarray:
        if size is None:
            successes = read_status(table, y, "for counts, name their trials=")
        else:
            successes = table.amounts(y.evaluate(table), y.text)
            table.refuse(successes > sizes, f"{y.text!r} exceeds {size!r}", "Correct them.")
            leave_out_unexposed(table, sizes, successes, size)
        for counts, what in ((successes, "no events"), (sizes - successes, "only events")):
            table.refuse_groups(table.total(counts) == 0, f"There are {what} in {y.text!r}.")
        return successes

    def working(self, rows: RegressionRows) -> tuple[tuple[np.ndarray, ...], Predictors]:
        y, trials, weight = rows.outcome, rows.covariates.size, rows.weight[: len(rows.outcome)]
        overall = (np.vecdot(weight, y) + 0.5)[:, None] / (np.vecdot(weight, trials) + 1)[:, None]
        return (y, trials), [np.log((y + 0.5 / (1 - overall)) / (trials - y + 0.5 / overall))]

    def moments(self, size: np.ndarray, linear: Predictors) -> tuple[np.ndarray, np.ndarray]:
        mean = size * _chance(linear[0])
        return mean, mean * _chance(-linear[0])

    def deviances(self, rows: RegressionRows, linear: Predictors, mean: np.ndarray) -> np.ndarray:
        y, trials = rows.outcome, rows.covariates.size
        failures = log_ratio_times(trials - y, trials * _chance(-linear[0]))
        return 2 * (log_ratio_times(y, mean) + failures)

    def log_constants(self, rows: RegressionRows) -> np.ndarray:
        y, trials = rows.outcome, rows.covariates.size
        if self.size is None:
            return np.zeros_like(y)
        return log_factorial(trials) - log_factorial(y) - log_factorial(trials - y)

    def statistics(self, rows: RegressionRows, estimates: Estimates) -> Statistics:
        events = np.vecdot(rows.weight, rows.outcome)
        rarer = np.minimum(events, np.vecdot(rows.weight, rows.covariates.size) - events)
        many = rarer >= MANY_EVENTS * rows.weight.sum(axis=1)
        return super().statistics(rows, estimates)._replace(events=events, tests_fit=many)

    def draw(self, random: Variates, size: np.ndarray, linear: Predictors) -> np.ndarray:
        if (size != np.round(size)).any():
            raise DataError(f"To simulate, {self.size!r} must hold whole numbers.")
        return random.binomial(size, _chance(linear[0]))


@dataclass(frozen=True)
class Logistic(Regression):
    """Successes whose log odds are x'b.

    Args:
        formula: `outcome ~ terms`, where the outcome is 0 or 1, or a count of successes.
        trials: The column of the number of trials behind each count.

    Example:
        >>> round(float(jp.Logistic("death ~ age").fit(mgus).params["age"]), 3)
        0.075
    """

    formula: str
    _: KW_ONLY
    trials: str | None = None

    _form_type = LogisticForm
