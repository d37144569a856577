"""The piecewise model as the engine sees it."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from jaxph._columns.frames import beside_keys
from jaxph._columns.levels import Level
from jaxph._columns.notes import warn
from jaxph._columns.table import Table
from jaxph._errors import DataError, counted, listing
from jaxph._formulas.design import Design
from jaxph._formulas.moving import design_rows
from jaxph._formulas.outcomes import hazard_formula
from jaxph._hazards.figures import distinct
from jaxph._hazards.form import HazardForm
from jaxph._hazards.subjects import Subjects
from jaxph._inference import abilities
from jaxph._inference.abilities import Figure, Nesting, RowScores
from jaxph._inference.counts import table_statistics
from jaxph._inference.estimates import Coordinates, Estimates, Statistics
from jaxph._inference.fitted import Fitted
from jaxph._inference.sample import Sample
from jaxph._inference.scales import most_events
from jaxph._models.piecewise import hazards
from jaxph._models.piecewise.estimation import Estimator, Scaling, Start
from jaxph._models.piecewise.nesting import Candidate, is_nested
from jaxph._models.piecewise.proportionality import proportionality_test
from jaxph._models.piecewise.shifts.plan import Shift, ShiftPlan, row_shifts, shift_columns
from jaxph._models.piecewise.shifts.profile import critical_root, interval, trace_profile
from jaxph._models.piecewise.terms import Covered, Effects, PiecewiseRows, Placed, Strata, Structure
from jaxph._observed.breaks import checked_breaks
from jaxph._observed.timeline import Timeline
from jaxph._report.labels import row_names
from jaxph._report.order import in_age_order
from jaxph._solvers.maximize import Solver
from jaxph._solvers.problem import Problem

_SHIFTS_AS_KNOWN = (
    "Standard errors and the intervals of predictions take the estimated shifts as known."
)
# A profile costs more than its fit, so it is traced on first use, once for each level.
PROFILES: WeakKeyDictionary[Sample, dict[float, pd.DataFrame]] = WeakKeyDictionary()


def effects_of(model: Any, causes: Sequence[Level] | None, width: int) -> Effects:
    """How a model's causes, if it has any, share their terms."""
    if causes is None:
        return Effects(1, width)
    return Effects(len(causes), width, model.baseline, model.effects == "shared")


def check_plain_labels(labels: Any) -> None:
    """Refuse what a saved fit gives as a list of labels, if it is anything else."""
    if not isinstance(labels, list) or not all(isinstance(x, Level) for x in labels):
        raise ValueError("a label is not a plain value")


class PiecewiseForm(
    HazardForm[Placed, Covered, Scaling],
    abilities.HasBaseline,
    abilities.TestsProportionality,
    abilities.Scores,
    abilities.Profiles,
    abilities.Nests,
    abilities.Saves,
):
    """A loaded form holds the columns of its shifts' profile, which it could not trace again."""

    entrant_share = hazards.ACTUARIAL_SHARE

    def __init__(
        self, model: Any, estimator: Estimator, chained: float = 0.0, profile: dict | None = None
    ) -> None:
        self.estimator, self.chained = estimator, chained
        self._saved_profile = None if profile is None else pd.DataFrame(profile)
        self.structure = structure = estimator.structure
        self.outcome, self.design = structure.outcome, structure.design
        self.terms = structure.term_list()
        self.event_labels = [structure.censored, *(structure.causes or [1])]
        named = {"strata": structure.strata.columns, "shifted by": shift_columns(model.shift)}
        self.placing_columns = [name for columns in named.values() for name in columns]
        parts = [f"{what} {' and '.join(columns)}" for what, columns in named.items() if columns]
        if structure.causes:
            parts.append(f"{model.baseline} baselines, {model.effects} effects")
        self.title = ", ".join([f"{type(model).__name__}: {model.formula}", *parts])
        self.breaks = structure.own.edges.tolist()
        self.default_bootstrap = "parametric" if self.outcome.is_table else "row"
        self.most_per_block = 32 if structure.plan.estimated else self.most_per_block

    def coordinates(self, rows: PiecewiseRows, support: Covered) -> Coordinates[Covered, Scaling]:
        return self.estimator.coordinates(rows, support)

    def problem(self, rows: PiecewiseRows, coordinates: Coordinates[Covered, Scaling]) -> Problem:
        scaling = coordinates.scaling
        return self.estimator.problem(self.estimator.whitened(rows, scaling), scaling)

    def solve(
        self, rows: PiecewiseRows, coordinates: Coordinates, solver: Solver, start: Start = None
    ) -> Estimates[Covered]:
        return self.estimator.solve(rows, coordinates, solver, start, self.terms_at)

    def statistics(self, rows: PiecewiseRows, estimates: Estimates[Covered]) -> Statistics:
        """The survival log-likelihood of records; for a table, those of a Poisson model."""
        events, value = rows.outcome.events, estimates.solved.value
        found = Statistics(loglik=value, events=np.vecdot(rows.weight, events.sum(axis=1)))
        if self.outcome.is_table:
            expected = self.expected_events(rows, estimates)
            found = table_statistics(rows.weight, events, expected, value)
        return found._replace(n_extra=self.structure.movable(estimates).sum(axis=1))

    def expected_events(self, rows: PiecewiseRows, estimates: Estimates[Covered]) -> np.ndarray:
        return self.estimator.expected_events(rows, estimates)

    def scores(
        self, rows: PiecewiseRows, estimates: Estimates[Covered]
    ) -> Iterator[RowScores] | None:
        return None if self.estimator.spread else self.estimator.scores(rows, estimates)

    def notes(self, estimates: Estimates[Covered], unbounded: Sequence[str]) -> list[str]:
        structure, terms = self.structure, np.array(self.terms.names, dtype=object)
        baseline, present = set(terms[: structure.n_hazards]), estimates.roles.present[0]
        notes = super().notes(estimates, [term for term in unbounded if term not in baseline])
        if len(empty := terms[(estimates.values[0] == -np.inf) & present]):
            notes.append(
                f"The hazard is 0 in {counted(len(empty), 'interval')} with no events: "
                f"{listing(empty)}. Each counts as a parameter, and the other estimates hold."
            )
        if unbounded and baseline.issuperset(unbounded):
            notes.append(f"The data put at 0, or leave undetermined: {listing(unbounded)}.")
        if (movable := present[structure.shift_terms]).any():
            notes.append(_SHIFTS_AS_KNOWN)
            ends = self.estimator.lattice.at_end(structure.shifts(estimates)[0])
            if len(edge := terms[structure.shift_terms][movable & ends]):
                notes.append(f"On the edge of the range searched: {listing(edge)}. Widen within=.")
        return notes

    def covariates(self, table: Table, estimates: Estimates[Covered]) -> Placed:
        structure, roles = self.structure, estimates.roles
        if (roles.aliased & roles.present).any() and not estimates.aliases.any():
            warn(
                "This fit does not record what its aliased terms depend on, so they are taken as "
                "0. That is right only for rows like those fitted. To have it checked, fit again."
            )
        cells = roles.present[0, : structure.n_hazards].reshape(structure.shape)
        values = self.design.read(table, estimates.support.levels[0])
        x, moving = design_rows(self.design, structure.moving, table, values)
        return Placed(
            x,
            structure.strata.match(table, np.any(cells, axis=(0, 2))),
            structure.plan.match(table, estimates.support.shifted[0]),
            moving,
        )

    def subjects(self, covariates: Placed, estimates: Estimates[Covered]) -> Subjects:
        return hazards.subjects_of(self.structure, covariates, estimates)

    def terms_sharing_columns(self, term: int) -> list[str]:
        _, column = self.structure.effects.slots[:, term - self.structure.n_hazards]
        return self.design.sharing_columns(column)

    def contains(self, fitted: Fitted, smaller: Fitted) -> Nesting:
        form = smaller.form
        if not isinstance(form, PiecewiseForm) or form.outcome.is_table != self.outcome.is_table:
            return None
        inner = Candidate(form.structure, smaller.rows_for("anova").rows, smaller.estimates)
        outer = Candidate(self.structure, fitted.rows_for("anova").rows, fitted.estimates)
        return "inside" if is_nested(inner, outer) else None

    def curve_groups(self, fitted: Fitted) -> dict[str, np.ndarray]:
        structure, rows = self.structure, fitted.rows_for("A plot").rows.covariates
        shifts = row_shifts(structure.shifts(fitted.estimates), rows.shifted[None])[0].round(9)
        groups = pd.Series(shifts).groupby([rows.stratum, shifts]).indices
        strata = structure.strata.keys(np.arange(len(structure.strata)))
        keys, ranks = row_names(strata), np.argsort(in_age_order(strata).index)
        named = []
        for stratum, shift in sorted(groups, key=lambda key: (ranks[key[0]], key[1])):
            moved = [f"shift {shift + 0.0:+g}"] if structure.plan.levels else []
            named.append((", ".join(filter(None, [keys[stratum], *moved])), groups[stratum, shift]))
        return distinct(named)

    def figure_kinds(self, fitted: Fitted, for_new_rows: bool) -> list[str]:
        shifts = ["shifts"] * (self._has_profile(fitted) and not for_new_rows)
        return super().figure_kinds(fitted, for_new_rows) + shifts

    def figure(self, fitted: Fitted, kind: str, new: Any) -> Figure:
        from jaxph._report.plots.estimates import shift_profile

        if kind != "shifts":
            return super().figure(fitted, kind, new)
        cutoff = critical_root(0.95, self.outcome.is_table) ** 2
        return lambda ax: shift_profile(self.shift_profile(fitted), cutoff, ax=ax)

    def baseline(self, fitted: Fitted, level: float) -> pd.DataFrame:
        structure, estimates = self.structure, fitted.estimates
        terms = fitted.shown[fitted.shown < structure.n_hazards]
        cause, stratum, step = np.unravel_index(terms, structure.shape)
        columns: dict[str, Any] = {}
        if structure.causes and structure.effects.baseline == "separate":
            columns["cause"] = np.array(structure.causes, dtype=object)[cause]
        edges, logs = structure.timeline.edges, fitted.summary(level).iloc[: len(terms)]
        slopes, empty = estimates.slopes[0, terms], estimates.values[0, terms] == -np.inf
        loose = np.abs(slopes @ estimates.flat[0]).sum(axis=1) > 1e-4
        with np.errstate(over="ignore"):
            hazard, lower, upper = np.exp(logs[["estimate", "lower", "upper"]].to_numpy().T)
            most = most_events(level) * np.exp(np.asarray(estimates.one_event)[0, terms])
        lower, upper = np.where(empty, 0.0, lower), np.where(empty & ~loose, most, upper)
        columns |= {"start": edges[step], "end": edges[step + 1], "estimate": hazard}
        error = hazard * logs["std_error"].to_numpy()
        columns |= {"std_error": error, "lower": lower, "upper": upper}
        return beside_keys(structure.strata.keys(stratum), columns)

    def proportionality_test(self, fitted: Fitted, transform: str) -> pd.DataFrame:
        return proportionality_test(self.estimator, fitted, transform)

    def relative_risks(self, fitted: Fitted, table: Table, level: float) -> pd.DataFrame:
        if self.structure.moving is not None:
            raise DataError("With time(), ratios change over time. Use contrast(..., 'hazard').")
        rows = self.covariates(table, fitted.estimates)
        return hazards.relative_risks(self.structure, fitted.estimates, rows, table.index, level)

    def shifts(self, fitted: Fitted, level: float) -> pd.DataFrame | None:
        """The shifts that were named or estimated. Fixed ones have no interval."""
        structure, plan = self.structure, self.structure.plan
        if not plan.levels:
            return None
        movable, sizes = structure.movable(fitted.estimates), structure.shifts(fitted.estimates)
        places = np.flatnonzero(movable if plan.estimated else ~np.isnan(plan.given))
        table = plan.keys.iloc[places].reset_index(drop=True)
        table = table.assign(estimate=sizes[0, places], lower=np.nan, upper=np.nan)
        if self._has_profile(fitted):
            table[["lower", "upper"]] = [self._shift_limits(fitted, int(j), level) for j in places]
        return table

    def shift_profile(self, fitted: Fitted) -> pd.DataFrame:
        if not self.structure.plan.estimated:
            raise DataError("Only estimated shifts have a profile. Use shift=Shift(columns).")
        if fitted.weighting.is_survey:
            raise DataError(
                "A shift's profile does not hold under survey weights. Use bootstrap()."
            )
        traced = self._traced(fitted, 0.95)
        table = self.structure.plan.keys.iloc[traced["place"]].reset_index(drop=True)
        loglik = fitted.statistics["loglik"] - traced["deviance"] / 2
        return table.assign(shift=traced["shift"], loglik=loglik, deviance=traced["deviance"])

    def profile(self, fitted: Fitted, term: int, level: float) -> tuple[float, float] | None:
        place = term - self.structure.shift_terms.start
        return None if place < 0 else self._shift_limits(fitted, place, level)

    def state(self, fitted: Fitted) -> dict[str, Any]:
        structure, profile = self.structure, None
        if self._has_profile(fitted):
            profile = {name: v.to_numpy() for name, v in self._traced(fitted, 0.95).items()}
        return {
            "design": self.design.state(),
            "strata": asdict(structure.strata),
            "shift_levels": structure.plan.levels,
            "breaks": structure.own.edges,
            "causes": structure.causes,
            "censored": structure.censored,
            "chained": self.chained,
            "shift_profile": profile,
        }

    @classmethod
    def restored(cls, model: Any, state: dict[str, Any]) -> Self:
        (outcome, terms), causes = hazard_formula(model.formula), state["causes"]
        design, strata = Design.from_state(terms, state["design"]), Strata(**state["strata"])
        plan = ShiftPlan(model.shift, state["shift_levels"])
        own, censored = Timeline(np.array(checked_breaks(state["breaks"]))), state["censored"]
        for levels in (causes or [], [censored], strata.columns, *strata.levels, *plan.levels):
            check_plain_labels(levels)
        effects = effects_of(model, causes, len(design.names))
        structure = Structure(outcome, design, strata, plan, own, effects, causes, censored)
        return cls(model, Estimator(structure), float(state["chained"]), state["shift_profile"])

    def blank_support(self) -> Covered:
        structure = self.structure
        sizes = self.design.n_levels, len(structure.plan.column), structure.effects.n_causes
        return Covered(*(np.zeros((1, size), dtype=bool) for size in sizes))

    def saved_arguments(self, arguments: dict[str, Any]) -> dict[str, Any]:
        shift = arguments["shift"]
        saved = {"estimated": asdict(shift)} if isinstance(shift, Shift) else {"fixed": shift}
        return arguments | {"shift": saved}

    @classmethod
    def loaded_arguments(cls, saved: dict[str, Any]) -> dict[str, Any]:
        held = saved["shift"]
        shift = Shift(**held["estimated"]) if "estimated" in held else held["fixed"]
        return saved | {"shift": shift}

    def _has_profile(self, fitted: Fitted) -> bool:
        """Whether there are estimated shifts, and a true likelihood to profile them on."""
        movable = self.structure.movable(fitted.estimates)
        return bool(movable.any()) and not fitted.weighting.is_survey

    def _traced(self, fitted: Fitted, level: float) -> pd.DataFrame:
        """The columns `place, shift, deviance`, with the limits at `level` located."""
        if self._saved_profile is not None:
            return self._saved_profile
        sample = fitted.rows_for("A shift's profile")
        if level not in (known := PROFILES.setdefault(sample, {})):
            scaling = fitted.estimates.solved.coordinates.scaling
            white = self.estimator.whitened(sample.batch, scaling)
            search = self.estimator.search(white, scaling, None)
            movable = self.structure.movable(fitted.estimates)[0]
            critical = critical_root(level, self.outcome.is_table)
            known[level] = trace_profile(search, scaling.shift[0], movable, critical)
        return known[level]

    def _shift_limits(self, fitted: Fitted, place: int, level: float) -> tuple[float, float]:
        traced, critical = self._traced(fitted, level), critical_root(level, self.outcome.is_table)
        shift, deviance = traced.loc[traced["place"] == place, ["shift", "deviance"]].to_numpy().T
        return interval(shift, deviance, critical, self.estimator.lattice.fractional)
