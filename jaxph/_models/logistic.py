"""Logistic regression, on single outcomes or on successes out of trials."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from jax import Array

from jaxph._data.expressions import Expression
from jaxph._data.outcomes import leave_out_unexposed, read_status
from jaxph._data.table import Table
from jaxph._errors import DataError
from jaxph._inference.estimates import Estimates
from jaxph._models.poisson_cells import MANY_EVENTS, log_factorial, log_ratio_times
from jaxph._models.regression.form import Predictors, RegressionForm
from jaxph._models.regression.model import Regression
from jaxph._solvers.kernel import LinearKernel
from jaxph._solvers.shapes import Arrays
from jaxph.likelihoods.counts import binomial_kernel


def _loglik(predictors: tuple[Array, ...], rows: Arrays) -> Array:
    return binomial_kernel(predictors[0], rows["y"], rows["size"])


def _chance(logit: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0, -logit))


class LogisticForm(RegressionForm):
    """The predictor is the log odds, and a row's size is its number of trials."""

    kernel = LinearKernel(_loglik, ("x",))
    ratio_name = "odds ratio"
    kinds = {"probability": False, "rate": False, "count": True}  # noqa: RUF012
    mean_scale = "logit"

    @staticmethod
    def read_outcome(table: Table, y: Expression, sizes: np.ndarray, size: str | None) -> Any:
        if size is None:
            successes = read_status(table, y, "for counts, name their trials=")
        else:
            successes = table.amounts(y.evaluate(table), y.text)
            table.refuse(successes > sizes, f"{y.text!r} exceeds {size!r}", "Correct them.")
            leave_out_unexposed(table, sizes, successes, size)
        for counts, what in ((successes, "no events"), (sizes - successes, "only events")):
            table.refuse_groups(table.total(counts) == 0, f"There are {what} in {y.text!r}.")
        return successes

    def working(self, rows: Arrays, basis: Arrays) -> tuple[Arrays, dict[str, np.ndarray]]:
        y, trials = rows["y"], rows["size"]
        weight = rows["weight"] if len(rows["weight"]) == len(y) else rows["weight"][:1]
        overall = (np.vecdot(weight, y) + 0.5)[:, None] / (np.vecdot(weight, trials) + 1)[:, None]
        rough = np.log((y + 0.5 / (1 - overall)) / (trials - y + 0.5 / overall))
        return {"y": y, "size": trials}, {"x": rough}

    def moments(self, rows: Arrays, predictors: Predictors) -> tuple[np.ndarray, np.ndarray]:
        mean = rows["size"] * _chance(predictors[0])
        return mean, mean * _chance(-predictors[0])

    def deviances(self, rows: Arrays, predictors: Predictors, mean: np.ndarray) -> np.ndarray:
        y, trials = rows["y"], rows["size"]
        failures = log_ratio_times(trials - y, trials * _chance(-predictors[0]))
        return 2 * (log_ratio_times(y, mean) + failures)

    def log_constants(self, rows: Arrays) -> np.ndarray:
        y, trials = rows["y"], rows["size"]
        if self.size is None:
            return np.zeros_like(y)
        return log_factorial(trials) - log_factorial(y) - log_factorial(trials - y)

    def statistics(self, rows: Arrays, estimates: Estimates) -> Arrays:
        found = super().statistics(rows, estimates)
        found["events"] = np.vecdot(rows["weight"], rows["y"])
        rarer = np.minimum(found["events"], np.vecdot(rows["weight"], rows["size"] - rows["y"]))
        return {**found, "tests_fit": rarer >= MANY_EVENTS * found["n_cells"]}

    def draw(self, rng: np.random.Generator, rows: Arrays, predictors: Predictors) -> np.ndarray:
        if (rows["size"] != np.round(rows["size"])).any():
            raise DataError(f"To simulate, {self.size!r} must hold whole numbers.")
        return rng.binomial(rows["size"].astype(np.int64), _chance(predictors[0]))


@dataclass(frozen=True)
class Logistic(Regression):
    """A 0/1 outcome, or successes out of the column `trials`, with log odds x'b."""

    formula: str
    _: KW_ONLY
    trials: str | None = None

    _form_type = LogisticForm
    _size_argument = "trials"
