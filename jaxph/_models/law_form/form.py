"""A parametric law as the engine sees it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxph._data.design import Design
from jaxph._data.outcomes import Outcome
from jaxph._data.table import Table, new_table
from jaxph._errors import DataError, check_choice
from jaxph._inference.estimates import Estimates
from jaxph._inference.fit import Fit
from jaxph._inference.form import Form
from jaxph._inference.quantities import Quantity
from jaxph._inference.saving import check_arrays
from jaxph._inference.terms import unlike
from jaxph._inference.whiten import undetermined
from jaxph._models.hazard_draws import outcome_columns, terms_in_time
from jaxph._models.law_fitting.coordinates import Coordinates, terms_and_slopes
from jaxph._models.law_fitting.kernel import LawKernel, increments
from jaxph._models.law_fitting.layout import Layout, Recipe
from jaxph._models.law_fitting.series import Gauges
from jaxph._models.law_fitting.space import Space
from jaxph._models.law_form import (
    draws,
    limits,
    mortality,
    nesting,
    profile,
    q_test,
    reading,
    solving,
)
from jaxph._models.law_form.predictions import CURVES, Laws, from_zero, probability
from jaxph._models.law_form.stack import Stack, gauges_of, measured
from jaxph._models.law_form.starts import start_from
from jaxph._models.poisson_cells import MANY_EVENTS, poisson_residuals
from jaxph._solvers.adam import Adam
from jaxph._solvers.problem import Problem, Solver, map_fits
from jaxph._solvers.shapes import Arrays, pad_rows, padded_size


@dataclass(eq=False)
class LawForm(Form):
    """The terms are the law's parameters, then the design's columns after its intercept.

    `criterion` is "q", or else the kind of rows: "records", "counts" or "life_table". A first
    basis has only "seen", the levels that each group has.
    """

    outcome: Outcome
    design: Design
    coordinates: Coordinates
    criterion: str
    fixed: Mapping[str, float]
    start: Mapping[str, float]
    # The laws that this one was compared with. Refits then reuse the program compiled for them.
    beside: tuple[Recipe, ...] = ()

    finds_aliases = False
    outcome_arrays = ("start", "end", "events", "size")
    most_per_block = 64
    prediction_options = ("times", "start")

    def __post_init__(self) -> None:
        own = list(self.coordinates.slots)
        self.kind = reading.KINDS[self.outcome.kind]
        self.terms = own + unlike(self.design.names[1:], own)
        self.sources = own + unlike(self.design.sources[1:], own)
        self.scales = self.coordinates.scales + ["identity"] * self.coordinates.n_covariates
        self.has_ratio = [term not in own for term in self.terms]
        self.ratio_name = nesting.ratio_name(self.coordinates)
        self.default_bootstrap = "row" if self.criterion in ("records", "q") else "parametric"

    @cached_property
    def n_own(self) -> int:
        """The number of the law's own parameters."""
        return len(self.coordinates.slots)

    @cached_property
    def layout(self) -> Layout:
        """The layout in which this law is searched."""
        return self.coordinates.layout_with(self.beside)

    def space(self, gauges: Gauges) -> Space:
        return Space(self.layout, self.coordinates.recipe, gauges, self.fixed)

    def completed(self, rows: Arrays, basis: Arrays, common: Arrays | None = None) -> Arrays:
        """The whole basis. `common` is another law's basis for the same rows and covariates."""
        if "anchors" in basis:
            return basis
        present = self.design.present(basis["seen"])[:, 1:]
        effects = self.terms[self.n_own :]
        held = {i: self.fixed[term] for i, term in enumerate(effects) if term in self.fixed}
        common = common or measured(rows, present, self.coordinates.infant, held)
        own = [(0, 0), (self.n_own, 0)]
        return {
            **common,
            "seen": basis["seen"],
            "present": np.pad(present, own, constant_values=True),
            "aliased": np.pad(common["aliased_effects"], own),
            "fixed": np.array([[term in self.fixed for term in self.terms]]),
        }

    def shared(self, basis: Arrays) -> Arrays:
        """What `Coordinates` and `LawKernel` need to know of each fit."""
        space = self.space(gauges_of(basis, len(basis["anchors"])))
        by_term = space.layout.positions(space.recipe)
        return {
            "anchors": basis["anchors"],
            "scales": space.frame.scales,
            "coding": basis["coding"],
            "fixed": space.frame.fixed[:, by_term],
            "lower": space.bounds[0][:, by_term],
            "upper": space.bounds[1][:, by_term],
        }

    def problem(self, rows: Arrays, basis: Arrays) -> tuple[Problem, Arrays]:
        basis = self.completed(rows, basis)
        arrays = {name: rows[name] for name in ("start", "end", "events", "size", "x", "weight")}
        if self.criterion == "q":
            arrays |= Stack(self.kind, rows, basis).q_rows()
        space, shared = self.space(gauges_of(basis, len(basis["anchors"]))), self.shared(basis)
        start = space.centre[:, space.layout.positions(space.recipe)]
        kernel = LawKernel(self.coordinates, self.criterion)
        return Problem(kernel, arrays, start, shared["lower"] < shared["upper"], shared), basis

    def solve(
        self, rows: Arrays, basis: Arrays, solver: Solver, start: np.ndarray | None = None
    ) -> Estimates:
        is_refit, basis = "anchors" in basis, self.completed(rows, basis)
        stack, effort = Stack(self.kind, rows, basis), solving.effort_of(solver)
        if start is not None:
            found = solving.refitted(self, stack, start, effort)
        else:
            found = solving.search_forms([self], stack, effort)[0]
        if not is_refit and (self.start or isinstance(solver, Adam)):
            theta = found.best.x[:, found.space.layout.positions(found.space.recipe)]
            problem = self.problem(rows, basis)[0]
            theta = start_from(self, self.start, theta, basis) if self.start else problem.start
            if isinstance(solver, Adam):
                theta = replace(solver, finish=False)._solve(replace(problem, start=theta)).theta
            found = solving.improved(self, stack, found, theta, effort)
        estimates = solving.as_estimates(self, found, basis)
        return estimates if is_refit else solving.with_criteria(self, stack, found, estimates)

    def natural(
        self, eliminated: np.ndarray, theta: np.ndarray, basis: Arrays
    ) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = self.terms_at(theta, basis)
        void = limits.without_error(self, theta, basis, values, slopes)
        return values, np.where(void[..., None], np.nan, slopes)

    def terms_at(self, theta: np.ndarray, basis: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """The terms on their scales, and their derivatives by `theta`."""
        arrays = ({"theta": theta}, self.shared(basis))
        return map_fits(terms_and_slopes, self.coordinates, arrays, brief=True)

    def is_unbounded(self, estimates: Estimates) -> np.ndarray:
        """Which fits have a likelihood that rises for ever."""
        side = limits.sides(estimates.theta, self.shared(estimates.basis))
        return limits.is_unbounded(self, side, estimates.basis)

    def increments(self, rows: Arrays, estimates: Estimates) -> np.ndarray:
        """Each row's fitted rate times its width (fit, row)."""
        count = rows["end"].shape[-1]
        needed = {name: rows[name] for name in ("start", "end", "x")}
        padded = pad_rows(needed, padded_size(count))
        arrays = (padded, self.shared(estimates.basis), {"theta": estimates.theta})
        return map_fits(increments, self.coordinates, arrays, brief=True)[:, :count]

    def expected(self, rows: Arrays, estimates: Estimates) -> np.ndarray:
        """The fitted events of each row (fit, row)."""
        return self.events_from(rows["size"], self.increments(rows, estimates))

    def events_from(self, size: np.ndarray, increment: np.ndarray) -> np.ndarray:
        """The events expected in rows over which the cumulative hazard rises by `increment`."""
        return size * (probability(increment) if self.kind == "life_table" else increment)

    def statistics(self, rows: Arrays, estimates: Estimates) -> Arrays:
        if "deviance" not in estimates.memo:
            return estimates.memo
        mean, weight = self.expected(rows, estimates), rows["weight"]
        squares = np.where(rows["events"] > 0, (rows["events"] - mean) ** 2 / mean, mean)
        many = estimates.memo["events"] >= MANY_EVENTS * estimates.memo["n_cells"]
        pearson = np.vecdot(weight, np.where(weight > 0, squares, 0.0))
        return {**estimates.memo, "pearson": pearson, "tests_fit": many}

    def on_limit(self, estimates: Estimates) -> np.ndarray:
        return np.abs(limits.sides(estimates.theta, self.shared(estimates.basis))).sum(axis=1) > 0

    def notes(self, estimates: Estimates, unbounded: list[str]) -> list[str]:
        first = estimates.basis["first_age"][0]
        late = [from_zero(first)] if first > 0 and self.kind == "records" else []
        if set(unbounded) <= set(self.coordinates.slots):
            return limits.notes(self, estimates, unbounded) + late
        return limits.notes(self, estimates, []) + super().notes(estimates, unbounded) + late

    def keeps_undetermined(self) -> np.ndarray:
        return ~np.array(self.has_ratio)

    def own_profile(self, fit: Fit, term: int, level: float) -> tuple[float, float]:
        return profile.profile_interval(self, fit, term, level)

    def covariates(self, table: Table, estimates: Estimates) -> np.ndarray:
        """The design (column, row) of new rows, less its intercept."""
        x = self.design.matrix(table, estimates.basis["seen"][0])
        x[:, undetermined(x.T, estimates.basis["null"][0], table.index)] = np.nan
        return x[1:]

    def quantity(self, fit: Fit, table: Table, kind: str, **options: Any) -> Quantity:
        check_choice("kind", kind, (*CURVES, "rate", "count"))
        if kind == "rate" and (options["times"] is not None or not self.outcome.is_table):
            kind = "hazard"
        if kind in CURVES:
            return Laws({None: fit}).curves(table, kind, **options)
        if any(value is not None for value in options.values()):
            raise DataError(f"A {kind} is over each row's own ages. Leave out times and start.")
        outcome = self.outcome if kind == "count" else reading.ages_only(self.outcome)
        return Laws({None: fit}).cells(table, kind, reading.read_new(outcome, table))

    def quantiles(
        self, fit: Fit, table: Table, p: np.ndarray, kind: str, ever: bool, start: Any
    ) -> Quantity:
        check_choice("kind", kind, ("incidence", "net", "survival"))
        return Laws({None: fit}).quantiles(table, p, ever, start)

    def life_table(self, fit: Fit, table: Table, times: Any, without: Any) -> Quantity:
        if without is not None:
            raise DataError("A law has one cause. To remove one of several, use combine_causes.")
        return Laws({None: fit}).life_table(table, times)

    def life_expectancy(self, fit: Fit, new: Any, ages: Any, level: float) -> pd.DataFrame:
        return Laws({None: fit}).life_expectancy(new_table(new), ages, level)

    def residuals(self, rows: Arrays, estimates: Estimates, kind: str) -> dict[Any, np.ndarray]:
        return {None: poisson_residuals(rows["events"][0], self.expected(rows, estimates)[0], kind)}

    def simulator(
        self, rows: Arrays, estimates: Estimates
    ) -> Callable[[np.random.Generator], Arrays]:
        return draws.simulator(self, rows, estimates)

    def rows_to_simulate(self, table: Table, estimates: Estimates) -> Arrays:
        rows = reading.read_new(self.outcome, table, estimates.basis["last_age"][0])
        rows["x"] = self.covariates(table, estimates)
        unknown = np.isnan(rows["x"]).any(axis=0)
        table.refuse(unknown, "An aliased term has a new value", "Leave them out.")
        if self.outcome.is_table:
            batch = {name: values[None] for name, values in rows.items()}
            endless = ~np.isfinite(self.increments(batch, estimates)[0])
            table.refuse(endless, "Nobody lives to the end of the age group", "Remove them.")
        return rows

    def outcome_columns(self, rows: Arrays) -> dict[str, Any]:
        return outcome_columns(self.outcome, {**rows, "events": rows["events"][None]})

    def contains(self, fit: Fit, smaller: Fit) -> str | None:
        if not isinstance(smaller._form, LawForm):
            return None
        if (
            self.is_unbounded(fit._estimates)[0]
            or smaller._form.is_unbounded(smaller._estimates)[0]
        ):
            raise DataError(limits.UNBOUNDED)
        designs = (each._rows("anova").rows["x"] for each in (fit, smaller))
        return nesting.nesting(self, smaller._form, *designs)

    def figure(self, fit: Fit, kind: str, new: Any) -> tuple[Callable[..., Any], Arrays]:
        from jaxph._models.law_form import figures
        from jaxph._report.plots import laws

        if kind == "mortality":
            return laws.mortality, mortality.arguments({"": fit})
        if new is None and fit._sample is not None:
            return figures.beside_data(fit, kind)
        return figures.for_new_rows(Laws({None: fit}), kind, new)

    def figures(self, fit: Fit) -> list[str]:
        if fit._sample is None:
            return [] if self.design.terms.columns else self.figure_kinds_for_new(fit)
        return ["mortality"] * self.outcome.is_table + self.figure_kinds_for_new(fit)

    def figure_kinds_for_new(self, fit: Fit) -> list[str]:
        moving = terms_in_time(self.outcome, self.design)
        return [] if moving else ["survival", "hazard", "incidence"]

    def terms_sharing_columns(self, term: int) -> list[str]:
        return self.design.sharing_columns(term - self.n_own + 1)

    def check_loaded(self, estimates: Estimates) -> None:
        super().check_loaded(estimates)
        basis, width = estimates.basis, len(self.design.names)
        check_arrays(basis, "f", {"null": (width, width), "first_age": (), "last_age": ()})
        check_arrays(basis, "b", {"seen": (self.design.n_levels,), "fixed": (len(self.terms),)})
        if "ridges" in basis:
            check_arrays(basis, "f", {"ridges": (len(self.terms),) * 2})
            check_arrays(basis, "b", {"last_dies": ()})

    def state(self, fit: Fit) -> dict[str, Any]:
        return self.design.state()

    def q_test(self, fit: Fit, **options: Any) -> "q_test.QTest":
        return q_test.q_test(self, fit, **options)
