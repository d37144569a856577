"""The piecewise model as inference sees it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxph._data.frames import beside_keys
from jaxph._data.levels import Level
from jaxph._data.table import Table
from jaxph._errors import counted, listing
from jaxph._inference.diagnose import diagnose
from jaxph._inference.display import term_tables
from jaxph._inference.estimates import Estimates
from jaxph._inference.fit import Fit
from jaxph._inference.form import Form
from jaxph._inference.quantities import Quantity, most_events
from jaxph._inference.saving import check_arrays
from jaxph._models.hazard_draws import Draw, outcome_columns, terms_in_time
from jaxph._models.piecewise_form import (
    draws,
    figures,
    fitted,
    predictions,
    shift_results,
    unknowns,
)
from jaxph._models.piecewise_form.nesting import Candidate, is_nested
from jaxph._models.piecewise_form.problems import Problems
from jaxph._models.piecewise_form.relative_risks import relative_risks
from jaxph._models.piecewise_form.subjects import Subjects, new_rows
from jaxph._solvers.problem import Problem, Solver
from jaxph._solvers.shapes import Arrays, count_fits


class PiecewiseForm(Form):
    """`rows` hold the outcome, the design "x", each row's "stratum" and where it is "shifted".

    Beyond the engine's arrays, the basis has the whitening "transform" and its "null" vectors, the
    "free" effects, the "active" causes, the "exposed" cells, the "shift" and the levels "seen".
    It may lack the "alias" and "exposure" of `unknowns`.
    """

    ratio_name = "hazard ratio"
    prediction_options = ("times", "start", "without")

    def __init__(self, problems: Problems, saved_profile: Arrays | None = None) -> None:
        self.problems, self.layout, self.saved_profile = problems, problems.layout, saved_profile
        layout = self.layout
        self.terms, self.sources = layout.names()
        self.scales = ["identity"] * len(self.terms)
        self.has_ratio = [False] * len(self.terms)
        self.has_ratio[layout.effect_terms] = [True] * len(layout.effects)
        self.own_breaks = layout.own.edges.tolist()
        self.default_bootstrap = "parametric" if layout.outcome.is_table else "row"
        self.searched = ("shift", "exposed") if layout.plan.estimated else ("exposed",)
        if layout.plan.estimated:
            self.most_per_block = 32

    def problem(self, rows: Arrays, basis: Arrays) -> tuple[Problem, Arrays]:
        basis = self.problems.completed(rows, basis)
        return self.problems.at_shifts(self.problems.whitened(rows, basis), basis), basis

    def solve(
        self, rows: Arrays, basis: Arrays, solver: Solver, start: np.ndarray | None = None
    ) -> Estimates:
        plain, is_refit = rows, "transform" in basis
        problems, basis = self.problems, self.problems.completed(rows, basis)
        rows = problems.whitened(rows, basis)
        if self.layout.plan.estimated:
            search = shift_results.search_of(problems, rows, basis, start)
            owners = np.arange(count_fits(rows))
            movable = np.broadcast_to(basis["movable"], (len(owners), basis["shift"].shape[1]))
            best = search.best(owners, np.zeros(movable.shape, dtype=np.int64), movable)
            basis = {**basis, "shift": search.lattice.sizes(best)}
        problem = problems.at_shifts(rows, basis, start)
        basis = {**basis, "origin": problem.start}
        solution = solver._solve(problem)
        estimates = problems.settled(rows, diagnose(self, solution, problem.free, basis))
        if is_refit:
            return estimates
        return unknowns.with_unknowns(self.layout, plain, estimates, solution, problem.free)

    def natural(
        self, eliminated: np.ndarray, theta: np.ndarray, basis: Arrays
    ) -> tuple[np.ndarray, np.ndarray]:
        layout, m = self.layout, self.layout.n_hazards
        log_hazard, effects = np.split(np.hstack([eliminated, theta]), [m], axis=1)
        absorbed, of_effects = layout.effects.slopes(basis["transform"], basis["active"])
        slopes = np.zeros((len(theta), len(self.terms), theta.shape[1]))
        by_effects = slopes[..., theta.shape[1] - len(layout.effects) :]
        by_effects[:, :m] = np.repeat(absorbed, layout.n_cells, axis=1)
        by_effects[:, layout.effect_terms] = of_effects
        values = (by_effects @ effects[..., None])[..., 0]
        values[:, :m] += log_hazard
        if not eliminated.size:
            slopes[:, :m, :m] = np.eye(m)
        if layout.plan.estimated:
            values[:, layout.effect_terms.stop :] = basis["shift"]
        return values, slopes

    def statistics(self, rows: Arrays, estimates: Estimates) -> Arrays:
        return fitted.statistics(self.layout, rows, estimates)

    def scores(self, rows: Arrays, estimates: Estimates) -> tuple[np.ndarray, Any]:
        if self.problems.spread:
            return super().scores(rows, estimates)
        return fitted.scores(self.layout, rows, estimates)

    def on_limit(self, estimates: Estimates) -> np.ndarray:
        if not self.layout.plan.estimated:
            return super().on_limit(estimates)
        return shift_results.on_edge(self.layout, estimates.basis).sum(axis=1) > 0

    def alias_order(self) -> Sequence[int]:
        return (self.layout.n_hazards + self.layout.effects.alias_order()).tolist()

    def own_profile(self, fit: Fit, term: int, level: float) -> tuple[float, float] | None:
        if (place := term - self.layout.effect_terms.stop) < 0:
            return None
        traced = shift_results.profile(self.problems, fit, level, self.saved_profile)
        return shift_results.limits(self.layout, traced, place, level)

    def needed_in_replicates(self) -> np.ndarray:
        return np.arange(len(self.terms)) >= self.layout.n_hazards

    def terms_sharing_columns(self, term: int) -> list[str]:
        column = self.layout.effects.slots[1, term - self.layout.n_hazards]
        return self.layout.design.sharing_columns(column)

    def notes(self, estimates: Estimates, unbounded: list[str]) -> list[str]:
        m, terms = self.layout.n_hazards, np.array(self.terms, dtype=object)
        hazards = set(terms[:m])
        of_effects = [term for term in unbounded if term not in hazards]
        notes = super().notes(estimates, of_effects)
        if len(empty := terms[:m][unknowns.empty_cells(self.layout, estimates)[0]]):
            notes.append(
                f"The hazard is 0 in {counted(len(empty), 'interval')} with no events: "
                f"{listing(empty)}. Each counts as a parameter, and the other estimates hold."
            )
        if unbounded and not of_effects:
            notes.append(f"The data put at 0, or leave undetermined: {listing(unbounded)}.")
        return notes + shift_results.notes(self.layout, estimates.basis)

    def _subjects(self, fit: Fit, table: Table) -> Subjects:
        rows = new_rows(self.layout, fit._estimates.basis, table)
        return Subjects.of(self.layout, fit._estimates, rows)

    def quantity(self, fit: Fit, table: Table, kind: str, **options: Any) -> Quantity:
        return predictions.predict(self._subjects(fit, table), table, kind, **options)

    def quantiles(
        self, fit: Fit, table: Table, p: np.ndarray, kind: str, ever: bool, start: Any
    ) -> Quantity:
        return predictions.quantiles(self._subjects(fit, table), table, p, kind, ever, start)

    def life_table(self, fit: Fit, table: Table, times: Any, without: Any) -> Quantity:
        return predictions.life_table(self._subjects(fit, table), table, times, without)

    def residuals(self, rows: Arrays, estimates: Estimates, kind: str) -> dict[Any, np.ndarray]:
        return fitted.residuals(self.layout, rows, estimates, kind)

    def simulator(self, rows: Arrays, estimates: Estimates) -> Draw:
        return draws.simulator(self.layout, rows, estimates)

    def rows_to_simulate(self, table: Table, estimates: Estimates) -> Arrays:
        return draws.rows_to_simulate(self.layout, table, estimates)

    def outcome_columns(self, rows: Arrays) -> dict[str, Any]:
        labels = [self.layout.censored, *(self.layout.causes or [1])]
        return outcome_columns(self.layout.outcome, rows, labels)

    def contains(self, fit: Fit, smaller: Fit) -> str | None:
        if not isinstance(smaller._form, PiecewiseForm):
            return None
        inner, outer = (
            Candidate(form.layout, one._rows("anova").rows, one._estimates.basis)
            for form, one in ((smaller._form, smaller), (self, fit))
        )
        alike = inner.layout.outcome.is_table == outer.layout.outcome.is_table
        return "inside" if alike and is_nested(inner, outer) else None

    def figure(self, fit: Fit, kind: str, new: Any) -> tuple[Callable[..., Any], Arrays]:
        return figures.figure(self.layout, fit, kind, new)

    def figures(self, fit: Fit) -> list[str]:
        layout = self.layout
        needs_rows = layout.design.terms.columns or layout.strata.columns or layout.plan.levels
        kinds = self.figure_kinds_for_new(fit) if fit._sample or not needs_rows else []
        if terms_in_time(
            layout.outcome, layout.design, layout.placing_columns, layout.chained == 1
        ):
            kinds = []
        return kinds + ["shifts"] * shift_results.has_profile(fit)

    def figure_kinds_for_new(self, fit: Fit) -> list[str]:
        return ["incidence", "hazard", "survival"] if self.layout.causes else figures.KINDS

    def tables(self, fit: Fit, level: float) -> dict[str, pd.DataFrame]:
        is_effect = np.array(self.has_ratio, dtype=bool)[fit._shown]
        tables = term_tables(fit, fit.summary(level)[is_effect], level) if is_effect.any() else {}
        shifts = shift_results.shift_table(self.problems, fit, level, self.saved_profile)
        if shifts is not None and self.layout.plan.estimated:
            title = f"Shifts (positive is later), with {level * 100:g}% profile intervals"
            tables[title + shift_results.caveat(fit)] = shifts
        elif shifts is not None:
            tables["Fixed shifts (positive is later)"] = shifts.drop(columns=["lower", "upper"])
        where = " where all covariates are 0" * bool(is_effect.any())
        baseline = self.baseline(fit, level).drop(columns="std_error")
        title = f"Baseline hazards{where}, with {level * 100:g}% intervals"
        return {**tables, title: baseline.rename(columns={"estimate": "hazard"})}

    def check_loaded(self, estimates: Estimates) -> None:
        super().check_loaded(estimates)
        layout, basis = self.layout, estimates.basis
        labels = (layout.causes or [], [layout.censored], layout.strata.columns)
        for levels in (*labels, *layout.strata.levels, *layout.plan.levels):
            if not isinstance(levels, list) or not all(isinstance(x, Level) for x in levels):
                raise ValueError("a label is not a plain value")
        square, places = (layout.effects.width,) * 2, (len(layout.plan.column),)
        check_arrays({"params": estimates.params}, "f", {"params": (layout.effect_terms.stop,)})
        check_arrays(basis, "f", {"transform": square, "null": square, "shift": places})
        masks = {"active": (layout.effects.n_causes,), "exposed": (layout.n_cells,)}
        masks |= {"seen": (layout.design.n_levels,), "seen_stratum": (len(layout.strata),)}
        check_arrays(basis, "b", {**masks, "seen_shift": places, "movable": places})
        check_arrays(basis, "b", {"fixed": (len(self.terms),)})
        check_arrays(basis, "b", {"free": (len(layout.effects),)} if "free" in basis else {})
        optional = {"alias": estimates.theta.shape[1:], "exposure": (2, layout.n_hazards)}
        check_arrays(basis, "f", {name: optional[name] for name in optional.keys() & basis})

    def state(self, fit: Fit) -> dict[str, Any]:
        profile = None
        if shift_results.has_profile(fit):
            traced = shift_results.profile(self.problems, fit, 0.95, self.saved_profile)
            profile = {name: values.to_numpy() for name, values in traced.items()}
        return {**self.layout.state(), "shift_profile": profile}

    # The methods of Fit that only these models have.

    def baseline(self, fit: Fit, level: float) -> pd.DataFrame:
        """The hazard in each exposed cell."""
        layout = self.layout
        terms = fit._shown[fit._shown < layout.n_hazards]
        shape = (layout.effects.n_baselines, len(layout.strata), len(layout.timeline))
        cause, stratum, interval = np.unravel_index(terms, shape)
        columns: dict[str, Any] = {}
        if layout.causes and layout.effects.baseline == "separate":
            columns["cause"] = np.array(layout.causes, dtype=object)[cause]
        edges, logs = layout.timeline.edges, fit.summary(level).iloc[: len(terms)]
        columns |= {"start": edges[interval], "end": edges[interval + 1]}
        with np.errstate(over="ignore"):
            hazard, lower, upper = np.exp(logs[["estimate", "lower", "upper"]].to_numpy().T)
            if (empty := unknowns.empty_cells(layout, fit._estimates)[0, terms]).any():
                params = np.stack(unknowns.with_events(layout, fit._estimates, most_events(level)))
                parts = np.hsplit(params, fit._estimates.eliminated.shape[1:])
                here, there = np.exp(
                    self.natural(parts[0], parts[1], fit._estimates.basis)[0][:, terms]
                )
                limit = np.where(unknowns.differ(here, there, 1e-4), np.nan, here)
                lower, upper = np.where(empty, 0.0, lower), np.where(empty, limit, upper)
        columns |= {"estimate": hazard, "std_error": hazard * logs["std_error"].to_numpy()}
        return beside_keys(layout.strata.keys(stratum), {**columns, "lower": lower, "upper": upper})

    def shifts(self, fit: Fit) -> pd.DataFrame | None:
        """The shifts with their 95% intervals."""
        return shift_results.shift_table(self.problems, fit, 0.95, self.saved_profile)

    def shift_profile(self, fit: Fit) -> pd.DataFrame:
        """The profile log-likelihood of each estimated shift."""
        return shift_results.profile_table(self.problems, fit, self.saved_profile)

    def relative_risks(self, fit: Fit, table: Table, level: float) -> pd.DataFrame:
        """The paper's relative risks for the rows of `table`."""
        return relative_risks(self.layout, fit._estimates, table, level)
