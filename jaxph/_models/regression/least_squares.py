"""Least squares, with an unknown variance or with each row's known standard deviation."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from jax import Array

from jaxph._columns.table import Table
from jaxph._errors import DataError
from jaxph._formulas.design import Design
from jaxph._formulas.expressions import Expression
from jaxph._inference.abilities import Draw, Nesting, Profiles
from jaxph._inference.estimates import Coordinates, Estimates, Statistics
from jaxph._inference.fitted import Fitted
from jaxph._inference.scales import critical_value
from jaxph._inference.variates import Variates
from jaxph._models.regression.form import Predictors, Regression, RegressionForm, RegressionRows
from jaxph._records import as_batch
from jaxph._solvers.kernel import LinearKernel
from jaxph._solvers.problem import Problem


def _loglik(mean: Array, value: Array) -> Array:
    return -0.5 * (value - mean) ** 2


class LeastSquaresForm(RegressionForm, Profiles):
    """A row's size is its standard deviation. The scaling is a unit that suits the outcome."""

    kernel = LinearKernel(_loglik)
    size_argument = "sd"
    kinds = {"mean": False, "rate": False}  # noqa: RUF012
    mean_scale = "identity"

    def __init__(self, model: Any, designs: dict[str, Design]) -> None:
        super().__init__(model, designs)
        if self.outcome.function in ("log", "np.log"):
            self.terms = replace(self.terms, ratio_name="ratio")
        else:
            self.terms = replace(self.terms, ratio_name="", is_ratio=[False] * len(self.terms))

    @staticmethod
    def size_of(model: Any) -> str | None:
        return model.sd

    @staticmethod
    def outcome_of(table: Table, y: Expression, sizes: np.ndarray, size: str | None) -> np.ndarray:
        values = table.numbers(y.evaluate(table), y.text)
        table.refuse(~np.isfinite(values), f"{y.text!r} is not finite", "Correct or remove them.")
        table.refuse(sizes == 0, f"{size!r} is 0", "A standard deviation must be positive.")
        return values

    def coordinates(self, rows: RegressionRows, support: tuple[np.ndarray, ...]) -> Coordinates:
        rows = self._standardized(rows, 1.0)
        largest = np.abs(rows.outcome).max(axis=1, keepdims=True)
        unit = np.where(largest > 0, largest, 1.0)
        return super().coordinates(rows, support)._replace(scaling=unit)

    def problem(self, rows: RegressionRows, coordinates: Coordinates) -> Problem:
        return super().problem(self._standardized(rows, coordinates.scaling), coordinates)

    def terms_at(
        self, theta: np.ndarray, coordinates: Coordinates
    ) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = super().terms_at(theta, coordinates)
        return values * coordinates.scaling, slopes * coordinates.scaling[..., None]

    def _standardized(self, rows: RegressionRows, unit: np.ndarray | float) -> RegressionRows:
        sd, (x,) = rows.covariates
        designs = rows.covariates._replace(matrices=(x if self.size is None else x / sd[:, None],))
        return rows._replace(outcome=rows.outcome / sd / unit, covariates=designs)

    def working(self, rows: RegressionRows) -> tuple[tuple[np.ndarray, ...], Predictors]:
        return (rows.outcome,), [rows.outcome]

    def moments(self, size: np.ndarray, linear: Predictors) -> tuple[np.ndarray, np.ndarray]:
        return linear[0], size**2

    def deviances(self, rows: RegressionRows, linear: Predictors, mean: np.ndarray) -> np.ndarray:
        return ((rows.outcome - mean) / rows.covariates.size) ** 2

    def log_constants(self, rows: RegressionRows) -> np.ndarray:
        return -np.log(rows.covariates.size) - 0.5 * np.log(2 * np.pi)

    def statistics(self, rows: RegressionRows, estimates: Estimates) -> Statistics:
        found, weight, y = super().statistics(rows, estimates), rows.weight, rows.outcome
        squares, count = np.asarray(found.deviance), weight.sum(axis=1)
        constants = np.vecdot(weight, self.log_constants(rows))
        unit = estimates.solved.coordinates.scaling[:, 0]
        if self.size is not None:
            loglik = constants - squares / 2
            return found._replace(loglik=loglik, dispersion=unit**-2, tests_fit=count > 0)
        df = count - estimates.roles.estimated.sum(axis=1)
        centre = np.vecdot(weight, y) / count * ("Intercept" in self.terms.names)
        return found._replace(
            loglik=constants - count * (np.log(squares / count) + 1) / 2,
            dispersion=np.where(df > 0, squares / df, np.nan) / unit**2,
            r_squared=1 - squares / np.vecdot(weight, (y - centre[:, None]) ** 2),
            df_t=df,
            n_extra=np.ones(1, dtype=int),
        )

    def notes(self, estimates: Estimates, unbounded: Sequence[str]) -> list[str]:
        exact = estimates.student_df is not None and not estimates.student_df > 0
        return ["There are no more rows than terms, so there are no standard errors."] * exact

    def profile(self, fitted: Fitted, term: int, level: float) -> tuple[float, float]:
        """The profile is a parabola, so this is the model-based Wald interval."""
        if fitted.weighting.is_sandwich:
            raise DataError("A profile ignores robust errors. Fit without them, or use summary().")
        value, error = fitted.reported.values[0, term], fitted.reported.errors[0, term]
        reach = critical_value(level, fitted.estimates.student_df) * error
        return float(value - reach), float(value + reach)

    def simulator(self, rows: RegressionRows, estimates: Estimates) -> Draw:
        squares, df = estimates.statistics.deviance, estimates.statistics.df_resid
        assert squares is not None and df is not None
        sd = 1.0 if self.size else np.sqrt(squares[0] / df[0]) if df[0] > 0 else np.nan
        wider = rows._replace(covariates=rows.covariates._replace(size=rows.covariates.size * sd))
        draw = super().simulator(wider, estimates)
        return lambda random: draw(random)._replace(covariates=as_batch(rows.covariates))

    def draw(self, random: Variates, size: np.ndarray, linear: Predictors) -> np.ndarray:
        return random.normal(linear[0], size)

    def contains(self, fitted: Fitted, smaller: Fitted) -> Nesting:
        alike = ("df_t" in smaller.statistics) == (self.size is None)
        return super().contains(fitted, smaller) if alike else None


@dataclass(frozen=True)
class LeastSquares(Regression):
    """A normal outcome with mean x'b.

    Args:
        formula: `outcome ~ terms`. If the outcome is `log(...)`, exp(b) are reported as ratios.
        sd: The column of each row's known standard deviation. Without it one variance is
            estimated, and intervals use Student's t.

    Example:
        >>> round(float(jp.LeastSquares("hgb ~ age").fit(mgus.dropna()).params["age"]), 3)
        -0.03
    """

    formula: str
    _: KW_ONLY
    sd: str | None = None

    _form_type = LeastSquaresForm
