"""A regression on whitened designs. A model adds its likelihood, mean, variance and draws."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph import _limits
from jaxph._coded.matrix import CodedMatrix, Matrix, RowsOnDemand
from jaxph._columns.table import Table
from jaxph._errors import DataError, check_choice
from jaxph._formulas.design import Design
from jaxph._formulas.expressions import Expression
from jaxph._formulas.outcomes import refuse_losing_the_censored
from jaxph._formulas.terms import Terms, parse_terms, split_formula
from jaxph._inference import abilities
from jaxph._inference.abilities import Draw, Nesting, Request
from jaxph._inference.estimates import Coordinates, Estimates, Statistics
from jaxph._inference.fitted import Fitted
from jaxph._inference.form import Form, TermList, unlike
from jaxph._inference.predictions import Output, Quantity, evaluate, prediction_labels
from jaxph._inference.sample import Rows, Weighting
from jaxph._inference.scales import SCALES
from jaxph._inference.variates import Variates
from jaxph._inference.whiten import linear_coordinates, spans, unpadded, whitened
from jaxph._limits import check_limit
from jaxph._records import as_batch, count_fits, take_fits
from jaxph._results.model import Model, Reading
from jaxph._solvers.coded import coded_problem
from jaxph._solvers.kernel import LinearKernel, LinearRows
from jaxph._solvers.maximize import Solver
from jaxph._solvers.problem import Problem

# The products of a shared design's columns must stay in the cache.
_MOST_PAIRED, _MOST_PAIRED_ROWS = 16, 256


class Designs(NamedTuple):
    """A regression's covariates."""

    size: np.ndarray  # such as the exposure
    # For each predictor (column, row). Groups hold each factor's values until they are fitted.
    matrices: tuple[Any, ...]


RegressionRows = Rows[np.ndarray, Designs]
Seen = tuple[np.ndarray, ...]  # the levels (fit, level) of each design
# The linear predictors (fit, row), then the model's own parameters (fit, 1).
Predictors = Sequence[np.ndarray]
# The mean for a size of 1, from the linear predictors. It is on its scale, where it cannot round to
# 0 or 1 and so lose its spread.
ScaledMean = Callable[[Array, Array, None], Array]
Start = np.ndarray | None  # (fit, k), where an earlier fit gives one


def first_predictor(terms: Array, x: Array, _: None) -> Array:
    """x'b, where `x` is (predictor, term). A parameter of the model's own may be infinite."""
    return x[0] @ jnp.where(jnp.isfinite(terms), terms, 0.0)


def unscaled(scale: str, times: Any = 1.0, less: float = 0.0) -> dict[str, Output]:
    """The output of a function that gives its value on `scale`."""
    from_line = SCALES[scale].from_line
    return {"estimate": Output("identity", lambda line: from_line(line) * times - less)}


class RegressionForm(
    Form[np.ndarray, Designs, Seen, np.ndarray | None],
    abilities.Predicts,
    abilities.Simulates,
    abilities.Nests,
    abilities.Saves,
    abilities.Packs,
):
    """The terms are each design's coefficients, then `own_terms`. So are the coordinates."""

    most_per_block = 4096

    kernel: ClassVar[LinearKernel]
    size_argument: ClassVar[str]
    ratio_name = "rate ratio"
    # Positive parameters beside the coefficients, held as their logarithms.
    own_terms: ClassVar[tuple[str, ...]] = ()
    scaled_mean: ClassVar[ScaledMean] = first_predictor
    mean_scale: ClassVar[str] = "log"
    # The kinds of prediction, each with whether it is multiplied by the row's size.
    kinds: ClassVar[Mapping[str, bool]]

    def __init__(self, model: Any, designs: dict[str, Design]) -> None:
        """`designs` are by the prefix of their terms' names."""
        self.model, self.designs = model, designs
        self.outcome, self.size = _outcome(model), self.size_of(model)
        self.title = f"{type(model).__name__}: {model.formula}"
        self.title += "" if self.size is None else f", {self.size_argument} {self.size}"
        self.default_kind, own = next(iter(self.kinds)), self.own_terms
        names = [p + name for p, each in designs.items() for name in unlike(each.names, own)]
        sources = [p + name for p, each in designs.items() for name in unlike(each.sources, own)]
        ends = np.cumsum([0, *(len(design.names) for design in designs.values())]).tolist()
        self.spans = list(map(slice, ends, ends[1:]))
        scales = ["identity"] * len(names) + ["log"] * len(own)
        ratios = [bool(self.ratio_name) and name != "Intercept" for name in designs[""].names]
        ratios += [False] * (len(scales) - len(ratios))
        self.terms = TermList([*names, *own], [*sources, *own], scales, ratios, self.ratio_name)

    @staticmethod
    @abstractmethod
    def size_of(model: Any) -> str | None:
        """The column that holds each row's size."""

    @staticmethod
    def predictor_terms(model: Any) -> dict[str, Terms]:
        """The terms of each linear predictor."""
        return {"": parse_terms(split_formula(model.formula)[1])}

    @staticmethod
    @abstractmethod
    def outcome_of(table: Table, y: Expression, sizes: np.ndarray, size: str | None) -> np.ndarray:
        """The checked outcome. Rows that say nothing are left out."""

    @abstractmethod
    def working(self, rows: RegressionRows) -> tuple[tuple[np.ndarray, ...], Predictors]:
        """What the kernel takes after the predictors, and a rough value of each linear one."""

    @abstractmethod
    def moments(self, size: np.ndarray, linear: Predictors) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean and variance."""

    @abstractmethod
    def deviances(self, rows: RegressionRows, linear: Predictors, mean: np.ndarray) -> np.ndarray:
        """Each row's share of the deviance."""

    @abstractmethod
    def log_constants(self, rows: RegressionRows) -> np.ndarray:
        """What each row's log-likelihood has beyond the kernel's."""

    @abstractmethod
    def draw(self, random: Variates, size: np.ndarray, linear: Predictors) -> np.ndarray:
        """New outcomes (replicate, row), from the predictors of one fit."""

    def unpacked(self, rows: RegressionRows) -> RegressionRows:
        matrices, (n_fits, n_rows) = [], rows.weight.shape
        for design, values in zip(self.designs.values(), rows.covariates.matrices, strict=True):
            # Groups that share a design, as in a full table, then share its whitening too.
            count = 1 if all((factor == factor[:1]).all() for factor in values) else n_fits
            values = [np.moveaxis(factor[:count], 0, -2) for factor in values]
            if n_fits == 1:
                matrices.append(design.held([own[..., 0, :] for own in values], n_rows)[None])
            else:
                matrices.append(design.fill(values, (count, n_rows)).swapaxes(0, 1))
        return rows._replace(covariates=rows.covariates._replace(matrices=tuple(matrices)))

    def coordinates(self, rows: RegressionRows, support: Seen) -> Coordinates[Seen, Any]:
        masks = list(map(Design.present, self.designs.values(), support))
        present = np.pad(np.hstack(masks), ((0, 0), (0, len(self.own_terms))), constant_values=True)
        return linear_coordinates(rows.covariates.matrices, rows.weight, present, support)

    def problem(self, rows: RegressionRows, coordinates: Coordinates[Seen, Any]) -> Problem:
        (data, rough), weight, free = self.working(rows), rows.weight, coordinates.roles.estimated
        start, designs = np.zeros((count_fits((free, *rough)), len(self.terms))), []
        used = (weight > 0) if len(weight) == len(start) else np.ones_like(weight[:1])
        for x, target, span in zip(rows.covariates.matrices, rough, self.spans, strict=True):
            designs.append(whitened(x, coordinates.transform[:, span, span]))
            # The columns are orthonormal, so these products are least-squares coefficients.
            target = target * used / used.sum(axis=1, keepdims=True)
            start[:, span] = (unpadded(designs[-1], weight.shape[1]) @ target[..., None])[..., 0]
        if any(isinstance(x, CodedMatrix) for x in designs):
            return coded_problem(self.kernel, weight, designs, data, start * free, free)
        shared = len(designs[0]) < max(len(weight), len(start))
        small = len(self.terms) <= _MOST_PAIRED and weight.shape[1] <= _MOST_PAIRED_ROWS
        kernel = replace(self.kernel, in_pairs=shared and small)
        return Problem(kernel, LinearRows(weight, tuple(designs), data), None, start * free, free)

    def solve(
        self, rows: RegressionRows, coordinates: Coordinates, solver: Solver, start: Start = None
    ) -> Estimates[Seen]:
        estimates = self.maximum(rows, coordinates, solver, start)
        if len(odd := np.flatnonzero(estimates.is_flat)):
            # A resample that lost a level is flat too, but its term runs to no limit.
            aliased = estimates.roles.aliased.copy()
            afresh = self.coordinates(*take_fits((rows, coordinates.support), odd))
            aliased[odd] |= afresh.roles.aliased
            estimates = estimates._replace(roles=estimates.roles._replace(aliased=aliased))
        return estimates

    def maximum(
        self, rows: RegressionRows, coordinates: Coordinates, solver: Solver, start: Start
    ) -> Estimates[Seen]:
        """The search itself, which a model with several peaks overrides."""
        return super().solve(rows, coordinates, solver, start)

    def predictors(self, rows: RegressionRows, estimates: Estimates[Seen]) -> Predictors:
        values, pairs = estimates.values, zip(self.spans, rows.covariates.matrices, strict=True)
        linear = [(values[:, None, span] @ x)[:, 0] for span, x in pairs]
        return linear + [values[:, [i]] for i in range(self.spans[-1].stop, len(self.terms))]

    def statistics(self, rows: RegressionRows, estimates: Estimates[Seen]) -> Statistics:
        weight, predictors = rows.weight, self.predictors(rows, estimates)
        mean, variance = self.moments(rows.covariates.size, predictors)
        squares = np.where(variance > 0, (rows.outcome - mean) ** 2 / variance, 0.0)
        return Statistics(
            loglik=estimates.solved.value + np.vecdot(weight, self.log_constants(rows)),
            deviance=np.vecdot(weight, self.deviances(rows, predictors, mean)),
            pearson=np.vecdot(weight, squares),
            n_cells=weight.sum(axis=1),
        )

    def residuals(self, fitted: Fitted, kind: str) -> dict[Any, np.ndarray]:
        rows = fitted.rows_for("Residuals").batch
        check_choice("kind", kind, ("deviance", "pearson", "response"))
        predictors = self.predictors(rows, fitted.estimates)
        mean, variance = self.moments(rows.covariates.size, predictors)
        found = rows.outcome - mean
        if kind == "pearson":
            found = np.where(variance > 0, found / np.sqrt(variance), 0.0)
        elif kind == "deviance":
            found = np.sign(found) * np.sqrt(np.maximum(self.deviances(rows, predictors, mean), 0))
        return {None: found[0]}

    def prediction(self, estimates: Estimates[Seen], table: Table, request: Request) -> Quantity:
        options = request._replace(kind=None)._asdict()
        if given := [name for name, value in options.items() if value is not None]:
            raise DataError(f"{type(self.model).__name__} predictions take no {min(given)}=.")
        check_choice("kind", kind := str(request.kind), self.kinds)
        sizes = self.sizes(table, f"To predict a {kind}") if self.kinds[kind] else 1.0
        points, labels = self.points(table, estimates), prediction_labels(table.index)
        outputs = unscaled(self.mean_scale, sizes)
        return Quantity(type(self).scaled_mean, points, None, labels, outputs)

    def points(self, table: Table, estimates: Estimates[Seen]) -> RowsOnDemand:
        """The array (row, predictor, term) which, times the terms, gives new rows' predictors."""
        matrices = self.new_matrices(table, estimates)

        def make(rows: np.ndarray) -> np.ndarray:
            points = np.zeros((len(rows), len(self.spans), len(self.terms)))
            for i, (span, x) in enumerate(zip(self.spans, matrices, strict=True)):
                points[:, i, span] = np.asarray(x.take(rows, axis=-1)).T
            return points

        return RowsOnDemand(make, np.arange(len(table)))

    def new_matrices(self, table: Table, estimates: Estimates[Seen]) -> tuple[Matrix, ...]:
        pairs = zip(self.designs.values(), estimates.support, strict=True)
        return tuple(each.held(each.read(table, seen[0]), len(table)) for each, seen in pairs)

    def sizes(self, table: Table, purpose: str) -> np.ndarray:
        """The sizes of new rows. Those of the fitted rows never stand in for them."""
        if self.size is None:
            return np.ones(len(table))
        if self.size not in table.frame.columns:
            raise DataError(f"{purpose}, the new rows need the column {self.size!r}.")
        return table.amounts(table[self.size], self.size)

    def terms_sharing_columns(self, term: int) -> list[str]:
        design, *others = self.designs.values()
        elsewhere = any(design.columns_read(term) & set(other.terms.columns) for other in others)
        return design.sharing_columns(term) + ["the inflation"] * elsewhere

    def simulator(self, rows: RegressionRows, estimates: Estimates[Seen]) -> Draw:
        batch, size = as_batch(rows), rows.covariates.size
        linear = [values[0] for values in self.predictors(batch, estimates)]
        return lambda random: batch._replace(outcome=self.draw(random, size, linear))

    def rows_to_simulate(self, table: Table, estimates: Estimates[Seen]) -> RegressionRows:
        quantity = self.prediction(estimates, table, Request(self.default_kind))
        if estimates.aliases.any():
            unknown = evaluate(quantity, estimates).aliased[:, 0]
            table.refuse(unknown, "An aliased term has a new value", "Leave them out.")
        designs = Designs(self.sizes(table, "To simulate"), self.new_matrices(table, estimates))
        return Rows(np.ones(len(table)), None, np.zeros(len(table)), designs)

    def outcome_columns(self, outcome: np.ndarray) -> dict[str, np.ndarray]:
        counts = self.mean_scale != "identity"
        return {self.outcome.column or "simulated": outcome.astype(int) if counts else outcome}

    def contains(self, fitted: Fitted, smaller: Fitted) -> Nesting:
        alike = type(smaller.form) is type(self)
        return "inside" if alike and self.spans_the(fitted, smaller) else None

    def spans_the(self, fitted: Fitted, smaller: Fitted) -> bool:
        """Whether this fit's designs can give the predictors of a `smaller` one."""
        outer, inner = (fit.rows_for("anova").rows.covariates for fit in (fitted, smaller))
        return self.reaches_sizes(outer, inner) and all(map(spans, outer.matrices, inner.matrices))

    def reaches_sizes(self, outer: Designs, inner: Designs) -> bool:
        """Whether a model on `outer` can act as if it had the sizes of `inner`."""
        return np.array_equal(outer.size, inner.size)

    def state(self, fitted: Fitted) -> dict[str, Any]:
        return {"designs": [design.state() for design in self.designs.values()]}

    @classmethod
    def restored(cls, model: Any, state: dict[str, Any]) -> Self:
        pairs = zip(cls.predictor_terms(model).items(), state["designs"], strict=True)
        return cls(model, {prefix: Design.from_state(terms, own) for (prefix, terms), own in pairs})

    def blank_support(self) -> Seen:
        return tuple(np.zeros((1, design.n_levels), dtype=bool) for design in self.designs.values())


def _outcome(model: Any) -> Expression:
    return Expression.parse(split_formula(model.formula)[0])


class Regression(Model):
    """A model of the form `outcome ~ terms`, whose rows may have a size such as an exposure."""

    formula: str
    _form_type: ClassVar[type[RegressionForm]]

    def __post_init__(self) -> None:
        size, argument = self._form_type.size_of(self), self._form_type.size_argument
        if size is not None and not isinstance(size, str):
            raise DataError(f"{argument} takes the name of a column.")
        if "~" not in str(self.formula):
            raise DataError(f"Write the formula as 'outcome ~ terms', not {self.formula!r}.")
        for kind in ("Surv(", "Counts(", "LifeTable("):
            if self.formula.lstrip().startswith(kind):
                raise DataError(
                    f"{kind}...) belongs to hazard models such as PiecewiseExponential. Here the "
                    f"left side is one column, with {argument}= beside the formula."
                )
        _outcome(self)
        self._form_type.predictor_terms(self)

    def _read(self, table: Table, weighting: Weighting) -> Reading:
        form_type, outcome = self._form_type, _outcome(self)
        size, predictors = form_type.size_of(self), form_type.predictor_terms(self)
        needs = [outcome.gaps, *(need for terms in predictors.values() for need in terms.needs)]
        weights = weighting.read(table, needs if size is None else [*needs, size])
        sizes = np.ones(len(table)) if size is None else table.amounts(table[size], size)
        y = form_type.outcome_of(table, outcome, sizes, size)
        if table.lost and not outcome.column and np.asarray(outcome.evaluate(table)).dtype == bool:
            refuse_losing_the_censored(table, outcome, y[None])
        weights, y, sizes = table.compact((weights, y, sizes))
        learned = [Design.learn_factors(terms, table) for terms in predictors.values()]
        designs, _, seen = zip(*learned, strict=True)
        if not designs[0].names:
            raise DataError("The formula has no terms. For a constant alone, write 'outcome ~ 1'.")
        matrices: tuple[Any, ...]
        if table.groups is None:
            matrices = tuple(design.held(values, len(table)) for design, values, _ in learned)
        else:  # The matrices of all groups together can be many times the size of the data.
            matrices = tuple(tuple(map(np.asarray, values)) for _, values, _ in learned)
        form = form_type(self, dict(zip(predictors, designs, strict=True)))
        size_of_all = float(table.account.n_groups) * len(form.terms) ** 2
        remedy = "Fit fewer groups at once, or use fewer levels."
        check_limit(size_of_all, _limits.DESIGN_CELLS, "Groups times terms squared", remedy)
        return Reading(form, Rows(*weights, y, Designs(sizes, matrices)), seen)
