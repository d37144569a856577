"""The Cox model as the engine sees it."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxph._columns.frames import beside_keys
from jaxph._columns.notes import warn
from jaxph._columns.table import Table
from jaxph._errors import DataError, check_choice, listing
from jaxph._formulas.design import Design
from jaxph._formulas.moving import MovingDesign, design_rows
from jaxph._formulas.outcomes import hazard_formula
from jaxph._hazards.curves import quantiles
from jaxph._hazards.figures import distinct
from jaxph._hazards.form import HazardForm
from jaxph._hazards.proportionality import score_tests, transformed
from jaxph._hazards.subjects import Subjects
from jaxph._inference import abilities
from jaxph._inference.abilities import Figure, Nesting, RowScores
from jaxph._inference.counts import poisson_residuals
from jaxph._inference.estimates import Estimates, Statistics
from jaxph._inference.fitted import Fitted
from jaxph._inference.form import TermList
from jaxph._inference.predictions import Quantity
from jaxph._inference.sample import Sample
from jaxph._inference.whiten import spans
from jaxph._models.cox.baseline import Baseline, subjects_of
from jaxph._models.cox.concordance import concordance
from jaxph._models.cox.estimation import (
    CoxCoordinates,
    CoxRows,
    Estimator,
    Seen,
    Traits,
    step_before_first,
)
from jaxph._models.cox.risk_sets import RiskSets
from jaxph._models.piecewise.terms import Strata
from jaxph._records import as_batch, one_fit
from jaxph._report.labels import row_names, time_words
from jaxph._report.order import in_age_order
from jaxph._report.terms import TermNames
from jaxph._solvers.maximize import Solver
from jaxph._solvers.problem import Problem

_BY_TERM = ("schoenfeld", "dfbeta", "score")
_BASELINE_IS_MODEL_BASED = (
    "In a Cox fit's curves, robust, clustered and survey errors cover the coefficients, but the "
    "baseline's own error is model-based. bootstrap() covers both."
)
_UNREACHED = (
    "Some quantiles are NaN: they are not reached during follow-up, or take a spline in time() "
    "outside the range that was fitted."
)
_SMALL_STRATUM = 20


class CoxForm(
    HazardForm[Traits, Any, np.ndarray],
    abilities.HasRiskSets,
    abilities.TestsProportionality,
    abilities.Scores,
    abilities.Nests,
    abilities.Saves,
):
    """A loaded form holds its baseline, which it could not find again without the rows."""

    completes_estimates = True
    predicts_in_batches = False

    def __init__(
        self,
        model: Any,
        design: Design,
        strata: Strata,
        chained: float = 0.0,
        baseline: Baseline | None = None,
    ) -> None:
        self.design, self.strata, self.chained, self._saved = design, strata, chained, baseline
        self.outcome, self.placing_columns = hazard_formula(model.formula)[0], strata.columns
        late = "entry" in self.outcome.arguments
        self.estimator = Estimator(design, MovingDesign.of(design), model.ties == "efron", late)
        names, count = design.names[1:], len(design.names) - 1
        columns = names, design.sources[1:], ["identity"] * count, [True] * count
        self.terms = TermList(*columns, "hazard ratio")
        parts = [f"strata {' and '.join(strata.columns)}"] * bool(strata.columns)
        self.title = ", ".join([f"Cox: {model.formula}", *parts, f"{model.ties.title()}'s ties"])

    def coordinates(self, rows: CoxRows, support: Seen) -> CoxCoordinates:
        return self.estimator.coordinates(rows, support)

    def problem(self, rows: CoxRows, coordinates: CoxCoordinates) -> Problem:
        return self.estimator.problem(rows, coordinates)

    def solve(
        self, rows: CoxRows, coordinates: CoxCoordinates, solver: Solver, start: Any = None
    ) -> Estimates[Seen]:
        return self.estimator.solve(rows, coordinates, solver, start, self.terms_at)

    def statistics(self, rows: CoxRows, estimates: Estimates[Seen]) -> Statistics:
        events = np.vecdot(rows.weight, rows.outcome.events[:, 0])
        return Statistics(loglik=estimates.solved.value, events=events, n_informative=events)

    def notes(self, estimates: Estimates[Seen], unbounded: Sequence[str]) -> list[str]:
        note = (
            f"No finite estimate exists for {listing(unbounded, 10)}: a level has no events, or "
            "a combination of columns puts the events in order. The other estimates hold."
        )
        return [note] * bool(unbounded)

    def scores(self, rows: CoxRows, estimates: Estimates[Seen]) -> Iterator[RowScores]:
        for i, values in enumerate(estimates.values):
            sets = RiskSets(self.estimator, one_fit(rows, i), np.nan_to_num(values))
            yield RowScores(sets.scores() @ estimates.slopes[i])

    def for_predictions(self, estimates: Estimates[Seen], sample: Sample | None) -> Estimates:
        if (baseline := self._saved) is None:
            assert sample is not None
            sets = RiskSets(self.estimator, sample.rows, estimates.values[0])
            baseline = Baseline.of(sets, sample.rows, len(self.strata))
        return baseline.with_estimates(estimates)

    def values_for_predictions(
        self, values: np.ndarray, rows: CoxRows, parent: Estimates
    ) -> np.ndarray:
        baseline = parent.support.baseline
        sets = RiskSets(self.estimator, rows, values, baseline.centre)
        return baseline.terms(baseline.of_resample(sets), values)

    def covariates(self, table: Table, estimates: Estimates) -> Traits:
        if estimates.model_based is not None:
            warn(_BASELINE_IS_MODEL_BASED)
        values = self.design.read(table, estimates.support.levels[0])
        stratum = self.strata.match(table, np.isfinite(estimates.support.baseline.last))
        x, moving = design_rows(self.design, self.estimator.moving, table, values)
        return Traits(x, stratum, moving=moving)

    def subjects(self, covariates: Traits, estimates: Estimates) -> Subjects:
        moving = self.estimator.moving
        return subjects_of(
            estimates.support.baseline, covariates, moving.movement if moving else None
        )

    def quantiles(
        self, estimates: Estimates, table: Table, p: np.ndarray, kind: str, ever: bool, start: Any
    ) -> Quantity:
        """A stratum whose follow-up ends early has no gap to warn of."""
        found = quantiles(self.followed(table, estimates), table, p, kind, ever, start)
        return found if self.estimator.moving is None else replace(found, gap_note=_UNREACHED)

    def has_small_strata(self, fitted: Fitted) -> bool:
        rows = fitted.rows_for("").rows
        stratum, events = rows.covariates.stratum, rows.weight * rows.outcome.events[0]
        small = np.bincount(stratum, rows.weight)[stratum] < _SMALL_STRATUM
        return bool(self.strata.columns and events @ small > events.sum() / 2)

    def curve_groups(self, fitted: Fitted) -> dict[str, np.ndarray]:
        if not self.strata.columns:
            return super().curve_groups(fitted)
        stratum = fitted.rows_for("A plot").rows.covariates.stratum
        groups = pd.Series(stratum).groupby(stratum).indices
        keys = in_age_order(self.strata.keys(np.array(list(groups))))
        members = list(groups.values())
        return distinct([*zip(row_names(keys), (members[i] for i in keys.index), strict=True)])

    def residuals(self, fitted: Fitted, kind: str) -> dict[Any, np.ndarray]:
        """Those by term are for one copy of a row that has a frequency."""
        check_choice("kind", kind, ("deviance", "martingale", "response", "pearson", *_BY_TERM))
        sets, estimates = self._risk_sets(fitted, "Residuals"), fitted.estimates
        if kind not in _BY_TERM:
            return {None: poisson_residuals(sets.event * 1.0, sets.expected(), kind)}
        if kind == "schoenfeld":
            found = np.full((len(sets.event), len(self.terms)), np.nan)
            found[sets.event] = sets.schoenfeld()
        else:
            found = sets.scores()
        if kind == "dfbeta":
            found = self._times_covariance(found, estimates)
            found *= fitted.rows_for("").rows.weight[:, None] if fitted.weighting.is_survey else 1
            found[:, np.isnan(fitted.reported.errors[0])] = np.nan
        return dict(zip(fitted.index, found.T[fitted.shown], strict=True))

    def concordance(self, fitted: Fitted) -> pd.Series:
        if self.estimator.moving is not None:
            raise DataError(
                "Concordance ranks each record once, but terms in time() change the ranks. Cut "
                "the records with split, and fit the change as a column."
            )
        sets = self._risk_sets(fitted, "Concordance")
        return concordance(sets, fitted.rows_for("").rows, fitted.weighting)

    def cumulative_baseline(self, fitted: Fitted, level: float) -> pd.DataFrame:
        baseline: Baseline = fitted.predicting.support.baseline
        if fitted.weighting.is_sandwich:
            warn(_BASELINE_IS_MODEL_BASED)
        columns = baseline.cumulative(fitted.estimates, level)
        return beside_keys(self.strata.keys(baseline.stratum), columns)

    def proportionality_test(self, fitted: Fitted, transform: str) -> pd.DataFrame:
        sets = self._risk_sets(fitted, "A test of proportionality")
        scale, own = self._time_scale(fitted, sets, transform), _measured(fitted)
        if len(own) and np.ptp(sets.steps.time[sets.events > 0]) == 0:
            raise DataError("All the events come at one time, so no effect can change with time.")
        scale -= np.average(scale, weights=sets.events)
        return score_tests(
            sets.gradient(scale)[own],
            lambda power: sets.information(scale**power)[np.ix_(own, own)],
            [self.terms.sources[i] for i in own],
        )

    def figure_kinds(self, fitted: Fitted, for_new_rows: bool) -> list[str]:
        has_residuals = fitted.sample is not None and len(_measured(fitted)) and not for_new_rows
        return super().figure_kinds(fitted, for_new_rows) + ["schoenfeld"] * bool(has_residuals)

    def figure(self, fitted: Fitted, kind: str, new: Any) -> Figure:
        if kind != "schoenfeld":
            return super().figure(fitted, kind, new)
        return self.schoenfeld_figure(fitted, _measured(fitted).tolist())

    def schoenfeld_figure(self, fitted: Fitted, terms: Sequence[int]) -> Figure:
        from jaxph._report.plots.effects import schoenfeld

        if not (terms := [i for i in terms if i in _measured(fitted)]):
            raise DataError("A term without a finite estimate has no Schoenfeld plot.")
        sets, estimates = self._risk_sets(fitted, "The Schoenfeld plot"), fitted.estimates
        step, weight = sets.steps.exit[sets.event], fitted.rows_for("").rows.weight[sets.event]
        scaled = self._times_covariance(sets.schoenfeld(), estimates) * weight.sum()
        effects = pd.DataFrame((estimates.values + scaled)[:, terms])
        names = TermNames(self.terms.names, self.terms.sources, [self.design])
        effects.columns = [names.words(self.terms.names[i]) for i in terms]
        places, label = self._time_scale(fitted, sets, "km")[step], self.outcome.arguments["exit"]
        return lambda ax: schoenfeld(
            effects, weight, places, sets.steps.time[step], time_words(label), ax
        )

    def contains(self, fitted: Fitted, smaller: Fitted) -> Nesting:
        form = smaller.form
        if not isinstance(form, CoxForm) or form.estimator.efron != self.estimator.efron:
            return None
        outer, inner = (fit.rows_for("anova").rows.covariates for fit in (fitted, smaller))
        alike = np.array_equal(*(pd.factorize(rows.stratum)[0] for rows in (outer, inner)))
        if not alike or (outer.moving is None and inner.moving is None):
            return "inside" if alike and spans(outer.x, inner.x) else None
        return (
            "inside" if spans(self.design_in_time(fitted), form.design_in_time(smaller)) else None
        )

    def design_in_time(self, fitted: Fitted) -> np.ndarray:
        """The design at each row's first, middle and last event times at risk."""
        rows, design = fitted.rows_for("anova").rows, self.estimator.moving
        steps = one_fit(self.estimator.steps(as_batch(rows)))
        first, x = step_before_first(steps) + 1, np.tile(np.asarray(rows.covariates.x), 3)
        if design is not None:
            chosen = first, (first + steps.exit) // 2, steps.exit
            held = [design.at(rows.covariates.moving, steps.time[step]) for step in chosen]
            x[list(design.movement.positions)] = np.hstack(held)
        return x[:, np.tile(steps.exit > 0, 3)]

    def state(self, fitted: Fitted) -> dict[str, Any]:
        learned = {"design": self.design.state(), "strata": asdict(self.strata)}
        return learned | {"chained": self.chained, "baseline": fitted.predicting.support.baseline}

    @classmethod
    def restored(cls, model: Any, state: dict[str, Any]) -> Self:
        design = Design.from_state(hazard_formula(model.formula)[1], state["design"])
        strata, baseline = Strata(**state["strata"]), Baseline(**state["baseline"])
        baseline.check(len(design.names) - 1, len(strata))
        return cls(model, design, strata, float(state["chained"]), baseline)

    def blank_support(self) -> Seen:
        return Seen(np.zeros((1, self.design.n_levels), dtype=bool))

    def _risk_sets(self, fitted: Fitted, purpose: str) -> RiskSets:
        return RiskSets(self.estimator, fitted.rows_for(purpose).rows, fitted.estimates.values[0])

    def _time_scale(self, fitted: Fitted, sets: RiskSets, transform: str) -> np.ndarray:
        rows, real, scale = fitted.rows_for("").rows, sets.events > 0, np.zeros(len(sets.events))
        scale[real] = transformed(transform, sets.steps.time[real], rows.outcome, rows.weight)
        return scale

    @staticmethod
    def _times_covariance(scores: np.ndarray, estimates: Estimates) -> np.ndarray:
        slopes, core = estimates.slopes[0], (estimates.model_based or estimates.covariance).core[0]
        return scores @ slopes @ core @ slopes.T


def _measured(fitted: Fitted) -> np.ndarray:
    """The terms that have a finite estimate."""
    return np.flatnonzero(np.isfinite(fitted.reported.values[0]))
