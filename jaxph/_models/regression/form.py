"""A regression on whitened designs. A model adds its likelihood, mean, variance and draws."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._data.design import Design
from jaxph._data.expressions import Expression
from jaxph._data.table import Table
from jaxph._errors import DataError, DataWarning, check_choice
from jaxph._inference.estimates import Estimates
from jaxph._inference.form import Form
from jaxph._inference.quantities import Output, Quantity, prediction_labels
from jaxph._inference.saving import check_arrays
from jaxph._inference.scales import SCALES
from jaxph._inference.terms import unlike
from jaxph._inference.whiten import spans, undetermined, whitened
from jaxph._models.regression.coordinates import coordinates, one_design
from jaxph._solvers.kernel import LinearKernel
from jaxph._solvers.problem import Problem, Solver
from jaxph._solvers.shapes import Arrays, take_fits

if TYPE_CHECKING:
    from jaxph._inference.fit import Fit

# The linear predictors (fit, row), then the model's own parameters (fit, 1).
Predictors = list[np.ndarray]

# The products of a shared design's columns must stay in the cache.
_MOST_PAIRED, _MOST_PAIRED_ROWS = 16, 256


def linear(params: Array, point: Arrays, shared: Arrays) -> Array:
    """x'b. A parameter of the model's own may be infinite, and has no part."""
    return point["x"] @ jnp.where(jnp.isfinite(params), params, 0.0)


def unscaled(scale: str, times: Any = 1.0, less: float = 0.0) -> dict[str, Output]:
    """The output of a function that gives its value on `scale`."""
    back = np.errstate(all="ignore")(lambda line: SCALES[scale].from_line(line) * times - less)
    return {"estimate": Output("identity", back)}


class RegressionForm(Form):
    """`rows` hold "y", "size" and the designs. Theta is each design's part, then `own_terms`."""

    finds_aliases = False
    most_per_block = 4096
    outcome_arrays = ("y",)
    prediction_options = ()

    kernel: ClassVar[LinearKernel]
    # Positive parameters beside the coefficients. Their coordinate is their logarithm.
    own_terms: ClassVar[tuple[str, ...]] = ()
    # The mean for a size of 1 as a JAX function of (params, point, shared). It is on its scale,
    # where it cannot round to 0 or 1 and so lose its spread.
    scaled_mean: ClassVar[Callable[[Array, Arrays, Arrays], Array]] = linear
    mean_scale: ClassVar[str] = "log"
    # The kinds of prediction, each with whether it is multiplied by the row's size.
    kinds: ClassVar[Mapping[str, bool]]

    def __init__(self, outcome: Expression, size: str | None, designs: dict[str, Design]) -> None:
        self.outcome, self.size, self.designs = outcome, size, designs
        self.terms, self.sources, self.has_ratio, self.spans = [], [], [], {}
        for name, design in designs.items():
            prefix = "" if name == "x" else f"{name}:"
            self.spans[name] = slice(len(self.terms), len(self.terms) + len(design.names))
            self.terms += [prefix + term for term in unlike(design.names, self.own_terms)]
            self.sources += [prefix + source for source in unlike(design.sources, self.own_terms)]
            is_ratio = name == "x" and bool(self.ratio_name)
            self.has_ratio += [is_ratio and term != "Intercept" for term in design.names]
        self.scales = ["identity"] * len(self.terms) + ["log"] * len(self.own_terms)
        self.has_ratio += [False] * len(self.own_terms)
        self.terms += self.own_terms
        self.sources += self.own_terms
        self.default_kind = next(iter(self.kinds))

    @staticmethod
    @abstractmethod
    def read_outcome(table: Table, y: Expression, sizes: np.ndarray, size: str | None) -> Any:
        """The checked outcome. Rows that say nothing are left out."""

    @abstractmethod
    def working(self, rows: Arrays, basis: Arrays) -> tuple[Arrays, dict[str, np.ndarray]]:
        """The kernel's arrays other than the designs, and a rough value of each predictor."""

    @abstractmethod
    def moments(self, rows: Arrays, predictors: Predictors) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean and variance."""

    @abstractmethod
    def deviances(self, rows: Arrays, predictors: Predictors, mean: np.ndarray) -> np.ndarray:
        """Each row's share of the deviance."""

    @abstractmethod
    def log_constants(self, rows: Arrays) -> np.ndarray:
        """What each row's log-likelihood has beyond the kernel's."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, rows: Arrays, predictors: Predictors) -> np.ndarray:
        """New outcomes."""

    def unpacked(self, rows: Arrays) -> Arrays:
        rows = dict(rows)
        for name, design in self.designs.items():
            values = [rows.pop(f"{name}:{i}") for i in range(len(design.factors))]
            count = 1 if all((factor == factor[:1]).all() for factor in values) else len(rows["y"])
            values = [np.moveaxis(factor[:count], 0, -2) for factor in values]
            rows[name] = design.fill(values, (count, rows["y"].shape[1])).swapaxes(0, 1)
        return rows

    def solve(
        self, rows: Arrays, basis: Arrays, solver: Solver, start: np.ndarray | None = None
    ) -> Estimates:
        estimates = self.maximum(rows, basis, solver, start)
        odd = np.flatnonzero(estimates.flat.any(axis=(1, 2)))
        if "transform" not in basis or not len(odd):
            return estimates
        # A resample that lost a level is flat too, but its term runs to no limit.
        aliased, present = estimates.basis["aliased"].copy(), estimates.basis["present"][odd]
        rows = take_fits(rows, odd)
        aliased[odd] |= coordinates(rows, self.spans, present[: len(rows["weight"])])["aliased"]
        return replace(estimates, basis={**estimates.basis, "aliased": aliased})

    def maximum(
        self, rows: Arrays, basis: Arrays, solver: Solver, start: np.ndarray | None
    ) -> Estimates:
        """The search itself."""
        return super().solve(rows, basis, solver, start)

    def problem(self, rows: Arrays, basis: Arrays) -> tuple[Problem, Arrays]:
        weight = rows["weight"]
        if "transform" not in basis:
            alike = one_design(rows, self.spans, basis["present"])
            present = basis["present"][: 1 if alike else None]
            basis = {**basis, **coordinates({**rows, **alike}, self.spans, present)}
            rows = {**rows, **alike, "weight": weight}
        arrays, rough = self.working(rows, basis)
        free = basis["present"] & ~basis["aliased"]
        start = np.zeros((max(len(free), *map(len, rough.values())), len(self.terms)))
        used = (weight > 0) if len(weight) == len(start) else np.ones_like(weight[:1])
        for name, span in self.spans.items():
            arrays[name] = whitened(rows[name], basis["transform"][:, span, span])
            # The columns are orthonormal, so these products are least-squares coefficients.
            target = rough[name] * used / used.sum(axis=1, keepdims=True)
            start[:, span] = (arrays[name][..., : weight.shape[1]] @ target[..., None])[..., 0]
        shared = len(arrays["x"]) < max(len(weight), len(start))
        small = len(self.terms) <= _MOST_PAIRED and weight.shape[1] <= _MOST_PAIRED_ROWS
        kernel = replace(self.kernel, in_pairs=shared and small)
        return Problem(kernel, {**arrays, "weight": weight}, start * free, free), basis

    def natural(
        self, eliminated: np.ndarray, theta: np.ndarray, basis: Arrays
    ) -> tuple[np.ndarray, np.ndarray]:
        transform, count = basis["transform"], len(self.terms) - len(self.own_terms)
        values = np.array(theta)
        values[:, :count] = (transform[:, :count, :count] @ theta[:, :count, None])[..., 0]
        return values, transform

    def predictors(self, rows: Arrays, estimates: Estimates) -> Predictors:
        """The predictors at the estimates."""
        values = self.natural(estimates.eliminated, estimates.theta, estimates.basis)[0]
        linear = [(values[:, None, span] @ rows[name])[:, 0] for name, span in self.spans.items()]
        return linear + [values[:, [self.terms.index(name)]] for name in self.own_terms]

    def statistics(self, rows: Arrays, estimates: Estimates) -> Arrays:
        weight, predictors = rows["weight"], self.predictors(rows, estimates)
        mean, variance = self.moments(rows, predictors)
        squares = np.where(variance > 0, (rows["y"] - mean) ** 2 / variance, 0.0)
        n_cells = weight.sum(axis=1)
        return {
            "loglik": estimates.value + np.vecdot(weight, self.log_constants(rows)),
            "deviance": np.vecdot(weight, self.deviances(rows, predictors, mean)),
            "pearson": np.vecdot(weight, squares),
            "n_cells": n_cells,
        }

    def residuals(self, rows: Arrays, estimates: Estimates, kind: str) -> dict[Any, np.ndarray]:
        check_choice("kind", kind, ("deviance", "pearson", "response"))
        predictors = self.predictors(rows, estimates)
        mean, variance = self.moments(rows, predictors)
        found = rows["y"] - mean
        if kind == "pearson":
            found = np.where(variance > 0, found / np.sqrt(variance), 0.0)
        elif kind == "deviance":
            found = np.sign(found) * np.sqrt(np.maximum(self.deviances(rows, predictors, mean), 0))
        return {None: found[0]}

    def quantity(self, fit: "Fit", table: Table, kind: str, **options: Any) -> Quantity:
        check_choice("kind", kind, self.kinds)
        sizes = self.sizes(table, f"To predict a {kind}") if self.kinds[kind] else 1.0
        points, labels = self.points(table, fit._estimates), prediction_labels(table.index)
        return Quantity(type(self).scaled_mean, points, labels, unscaled(self.mean_scale, sizes))

    def points(self, table: Table, estimates: Estimates) -> Arrays:
        """For each predictor an array (row, k) which, times theta, gives it for new rows."""
        transform = estimates.basis["transform"][0]
        matrices = self._matrices(table, estimates)
        points = {name: matrices[name].T @ transform[span] for name, span in self.spans.items()}
        x = np.concatenate(list(matrices.values())).T
        null = transform[: x.shape[1], estimates.basis["aliased"][0]]
        points["x"][undetermined(x, null, table.index)] = np.nan
        return points

    def sizes(self, table: Table, purpose: str) -> np.ndarray:
        """The sizes of new rows. Those of the fitted rows never stand in for them."""
        if self.size is None:
            return np.ones(len(table))
        if self.size not in table.frame.columns:
            raise DataError(f"{purpose}, the new rows need the column {self.size!r}.")
        return table.amounts(table[self.size], self.size)

    def _matrices(self, table: Table, estimates: Estimates) -> Arrays:
        basis = estimates.basis
        return {
            n: design.matrix(table, basis[f"seen_{n}"][0]) for n, design in self.designs.items()
        }

    def simulator(
        self, rows: Arrays, estimates: Estimates
    ) -> Callable[[np.random.Generator], Arrays]:
        predictors = self.predictors(rows, estimates)
        return lambda rng: {"y": self.draw(rng, rows, predictors)[0].astype(np.float64)}

    def rows_to_simulate(self, table: Table, estimates: Estimates) -> Arrays:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            unknown = np.isnan(self.points(table, estimates)["x"][:, 0])
        table.refuse(unknown, "An aliased term has a new value", "Leave them out.")
        return {**self._matrices(table, estimates), "size": self.sizes(table, "To simulate")}

    def outcome_columns(self, rows: Arrays) -> dict[str, Any]:
        counts = self.mean_scale != "identity"
        return {self.outcome.column or "simulated": rows["y"].astype(int) if counts else rows["y"]}

    def contains(self, fit: "Fit", smaller: "Fit") -> str | None:
        if type(smaller._form) is not type(self):
            return None
        rows, inner = fit._rows("anova").rows, smaller._rows("anova").rows
        nested = self.reaches_sizes(rows, inner) and all(
            spans(rows[n], inner[n]) for n in self.spans
        )
        return "inside" if nested else None

    def reaches_sizes(self, rows: Arrays, inner: Arrays) -> bool:
        """Whether a model on `rows` can act as if it had the sizes of `inner`."""
        return np.array_equal(rows["size"], inner["size"])

    def terms_sharing_columns(self, term: int) -> list[str]:
        design = self.designs["x"]
        reads = design.columns_read(term)
        others = [d for name, d in self.designs.items() if name != "x"]
        elsewhere = any(reads & set(other.terms.columns) for other in others)
        return design.sharing_columns(term) + ["the inflation"] * elsewhere

    def null_entries(self, estimates: Estimates, term: int) -> np.ndarray:
        return estimates.basis["transform"][0, term, estimates.basis["aliased"][0]]

    def check_loaded(self, estimates: Estimates) -> None:
        super().check_loaded(estimates)
        size = len(self.terms)
        check_arrays(vars(estimates), "f", {"theta": (size,), "eliminated": (0,)})
        check_arrays(estimates.basis, "f", {"transform": (size, size)})
        levels = {f"seen_{name}": (design.n_levels,) for name, design in self.designs.items()}
        check_arrays(estimates.basis, "b", levels)

    def state(self, fit: "Fit") -> dict[str, Any]:
        return {name: design.state() for name, design in self.designs.items()}
