"""Least squares, with an unknown variance or with each row's known standard deviation."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jaxph._data.design import Design
from jaxph._data.expressions import Expression
from jaxph._data.table import Table
from jaxph._errors import DataError
from jaxph._inference.estimates import Estimates
from jaxph._inference.saving import check_arrays
from jaxph._inference.scales import critical_value
from jaxph._models.regression.form import Predictors, RegressionForm
from jaxph._models.regression.model import Regression
from jaxph._solvers.kernel import LinearKernel
from jaxph._solvers.problem import Problem
from jaxph._solvers.shapes import Arrays

if TYPE_CHECKING:
    from jaxph._inference.fit import Fit


def _loglik(predictors: tuple[Array, ...], rows: Arrays) -> Array:
    return -0.5 * (rows["y"] - predictors[0]) ** 2


class LeastSquaresForm(RegressionForm):
    """A row's size is its standard deviation. The solver sees the outcome in a "unit" near 1."""

    kernel = LinearKernel(_loglik, ("x",))
    kinds = {"mean": False, "rate": False}  # noqa: RUF012
    mean_scale = "identity"

    def __init__(self, outcome: Expression, size: str | None, designs: dict[str, Design]) -> None:
        self.ratio_name = "ratio" if outcome.function in ("log", "np.log") else ""
        super().__init__(outcome, size, designs)

    @staticmethod
    def read_outcome(table: Table, y: Expression, sizes: np.ndarray, size: str | None) -> Any:
        values = table.numbers(y.evaluate(table), y.text)
        table.refuse(~np.isfinite(values), f"{y.text!r} is not finite", "Correct or remove them.")
        table.refuse(sizes == 0, f"{size!r} is 0", "A standard deviation must be positive.")
        return values

    def problem(self, rows: Arrays, basis: Arrays) -> tuple[Problem, Arrays]:
        if self.size is not None:
            sd = rows["size"]
            rows = {**rows, "y": rows["y"] / sd, "x": rows["x"] / sd[:, None]}
        if "unit" not in basis:
            largest = np.abs(rows["y"]).max(axis=1, keepdims=True)
            basis = {**basis, "unit": np.where(largest > 0, largest, 1.0)}
        return super().problem(rows, basis)

    def working(self, rows: Arrays, basis: Arrays) -> tuple[Arrays, dict[str, np.ndarray]]:
        y = rows["y"] / basis["unit"]
        return {"y": y}, {"x": y}

    def natural(
        self, eliminated: np.ndarray, theta: np.ndarray, basis: Arrays
    ) -> tuple[np.ndarray, np.ndarray]:
        values, transform = super().natural(eliminated, theta, basis)
        return values * basis["unit"], transform * basis["unit"][..., None]

    def points(self, table: Table, estimates: Estimates) -> Arrays:
        return {"x": super().points(table, estimates)["x"] * estimates.basis["unit"][0]}

    def moments(self, rows: Arrays, predictors: Predictors) -> tuple[np.ndarray, np.ndarray]:
        return predictors[0], rows["size"] ** 2

    def deviances(self, rows: Arrays, predictors: Predictors, mean: np.ndarray) -> np.ndarray:
        return ((rows["y"] - mean) / rows["size"]) ** 2

    def log_constants(self, rows: Arrays) -> np.ndarray:
        return -np.log(rows["size"]) - 0.5 * np.log(2 * np.pi)

    def statistics(self, rows: Arrays, estimates: Estimates) -> Arrays:
        found, basis, weight = super().statistics(rows, estimates), estimates.basis, rows["weight"]
        squares, count, unit = found["deviance"], found["n_cells"], basis["unit"][:, 0]
        constants = np.vecdot(weight, self.log_constants(rows))
        if self.size is not None:
            loglik = constants - squares / 2
            return {**found, "loglik": loglik, "dispersion": unit**-2, "tests_fit": True}
        df = count - (basis["present"] & ~basis["aliased"]).sum(axis=1)
        centre = np.vecdot(weight, rows["y"]) / count * ("Intercept" in self.terms)
        return {
            **found,
            "loglik": constants - count * (np.log(squares / count) + 1) / 2,
            "dispersion": np.where(df > 0, squares / df, np.nan) / unit**2,
            "r_squared": 1 - squares / np.vecdot(weight, (rows["y"] - centre[:, None]) ** 2),
            "student": True,
            "n_extra": 1,
        }

    def notes(self, estimates: Estimates, unbounded: list[str]) -> list[str]:
        exact = "df_t" in estimates.statistics and not estimates.statistics["df_t"][0] > 0
        return ["There are no more rows than terms, so there are no standard errors."] * exact

    def own_profile(self, fit: "Fit", term: int, level: float) -> tuple[float, float]:
        """The profile is a parabola, so this is the model-based Wald interval."""
        if fit._weighting.is_sandwich:
            raise DataError("A profile ignores robust errors. Fit without them, or use summary().")
        df = fit.df_resid if self.size is None else None
        reach = critical_value(level, df) * fit._terms.errors[0, term]
        return float(fit._terms.values[0, term] - reach), float(fit._terms.values[0, term] + reach)

    def simulator(
        self, rows: Arrays, estimates: Estimates
    ) -> Callable[[np.random.Generator], Arrays]:
        if self.size is None:
            variance = estimates.statistics["dispersion"] * estimates.basis["unit"][:, 0] ** 2
            rows = {**rows, "size": rows["size"] * np.sqrt(variance)}
        return super().simulator(rows, estimates)

    def draw(self, rng: np.random.Generator, rows: Arrays, predictors: Predictors) -> np.ndarray:
        return rng.normal(predictors[0], rows["size"])

    def check_loaded(self, estimates: Estimates) -> None:
        super().check_loaded(estimates)
        check_arrays(estimates.basis, "f", {"unit": (1,)})
        check_arrays(estimates.statistics, "f", {"dispersion": ()})

    def contains(self, fit: "Fit", smaller: "Fit") -> str | None:
        alike = (getattr(smaller._form, "size", None) is None) == (self.size is None)
        return super().contains(fit, smaller) if alike else None


@dataclass(frozen=True)
class LeastSquares(Regression):
    """A linear mean. With the column `sd`, each row is weighted by its known precision."""

    formula: str
    _: KW_ONLY
    sd: str | None = None

    _form_type = LeastSquaresForm
    _size_argument = "sd"
