"""The multistate model as the engine sees it: a piecewise model whose causes are transitions."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._columns.levels import find_levels, plain_level
from jaxph._columns.notes import warn
from jaxph._columns.table import Table
from jaxph._errors import DataError, check_choice, listing, suggestion
from jaxph._formulas.expressions import Expression
from jaxph._formulas.outcomes import FollowUp
from jaxph._hazards import curves, draws
from jaxph._hazards import figures as hazard_figures
from jaxph._hazards.subjects import Subjects
from jaxph._inference.abilities import Figure, HasTransitions, Nesting, Request
from jaxph._inference.counts import MANY_EVENTS
from jaxph._inference.estimates import Estimates, Statistics
from jaxph._inference.fitted import Fitted
from jaxph._inference.predictions import Output, Quantity, evaluate
from jaxph._limits import check_limit
from jaxph._models.multistate import figures, occupancy
from jaxph._models.multistate.estimation import InState, StateRows, TransitionEstimator
from jaxph._models.multistate.histories import as_spells, draw_histories, fitted_persons
from jaxph._models.piecewise import hazards
from jaxph._models.piecewise.form import PiecewiseForm, check_plain_labels
from jaxph._models.piecewise.nesting import Candidate, is_nested
from jaxph._models.piecewise.terms import Covered
from jaxph._observed.aalen_johansen import setting_out
from jaxph._observed.states import States, table_destinations
from jaxph._report.labels import level_name, own_label

RESTARTED = (
    "Every spell starts at the same time. If the clock restarts with each spell, the hazards hold, "
    "but occupancy, time in a state and histories do not: they need one clock for all of a "
    "person's spells, as in Surv(entry, exit, to)."
)
# These do not depend on where a subject starts.
_OF_TRANSITIONS = ("hazard", "cumulative_hazard", "net")


class MultiStateForm(PiecewiseForm, HasTransitions):
    """Its rows' covariates are `InState`. With `restarts`, time may be that since a spell began."""

    default_kind = "occupancy"
    conditions = ("state",)

    def __init__(self, model: Any, estimator: TransitionEstimator, restarts: bool) -> None:
        # A spell's entry changes with each transition, so no prediction can hold it still.
        super().__init__(model, estimator, chained=1.0)
        self.states, self.restarts = estimator.states, restarts
        self.column, self.person, self.start_columns = model.state, model.person, [model.state]
        ends = [self.states.labels[i] for i in self.states.destinations]
        self.event_labels = [self.states.censored, *ends]

    def at_risk(self, rows: StateRows, estimates: Estimates[Covered]) -> np.ndarray:
        """Which transitions (fit, transition, row) each row can make."""
        return self.states.at_risk(rows.covariates.state) & estimates.support.active[..., None]

    def statistics(self, rows: StateRows, estimates: Estimates[Covered]) -> Statistics:
        """A table's cells are those in which a transition can occur."""
        found = super().statistics(rows, estimates)
        if found.events is None or found.n_cells is None:
            return found
        n_cells = np.vecdot(rows.weight, self.at_risk(rows, estimates).sum(axis=1))
        return found._replace(n_cells=n_cells, tests_fit=found.events >= MANY_EVENTS * n_cells)

    def residuals(self, fitted: Fitted, kind: str) -> dict[Any, np.ndarray]:
        found = super().residuals(fitted, kind)
        at_risk = self.at_risk(fitted.rows_for("Residuals").batch, fitted.estimates)[0]
        return {c: np.where(own, found[c], np.nan) for c, own in zip(found, at_risk, strict=True)}

    def contains(self, fitted: Fitted, smaller: Fitted) -> Nesting:
        if not isinstance(form := smaller.form, MultiStateForm):
            return None
        samples = [fit.rows_for("anova") for fit in (smaller, fitted)]
        at_risk = self.at_risk(samples[1].batch, fitted.estimates)[0]
        same_risks = np.array_equal(form.at_risk(samples[0].batch, smaller.estimates)[0], at_risk)
        if not same_risks or form.outcome.is_table != self.outcome.is_table:
            return None
        inner = Candidate(form.structure, samples[0].rows, smaller.estimates, at_risk)
        outer = Candidate(self.structure, samples[1].rows, fitted.estimates, at_risk)
        return "inside" if is_nested(inner, outer) else None

    def covariates(self, table: Table, estimates: Estimates[Covered], state: Any = None) -> Any:
        return InState(*super().covariates(table, estimates), self._starting(table, state))

    def subjects(
        self, covariates: Any, estimates: Estimates[Covered], moving: bool = False
    ) -> Subjects:
        plain = super().subjects(covariates, estimates)
        return occupancy.in_states(plain, self.states, covariates.state, moving)

    def standard_weights(self, rows: StateRows) -> np.ndarray:
        """Those who set out at the first time, each in their own state."""
        if (exposure := rows.outcome.exposure) is not None:
            return rows.weight * exposure * (rows.outcome.start == rows.outcome.start.min())
        return rows.weight * setting_out(rows._replace(covariates=rows.covariates.state))

    def followed(
        self, table: Table, estimates: Estimates[Covered], request: Request | None = None
    ) -> Subjects:
        """Kinds that competing risks have too are about the stay in the starting state."""
        if request is None:
            raise DataError(
                "Quantiles, life tables and life expectancy are not available for MultiState "
                "fits. Predict 'occupancy', or 'time_in_state' for the expectancy in each state."
            )
        self._check_terms_stand_still()
        if request.kind in _OF_TRANSITIONS and request.state is None:
            return super().subjects(super().covariates(table, estimates), estimates)
        placed = self.covariates(table, estimates, request.state)
        moving = request.kind in occupancy.KINDS
        subjects = self.subjects(placed, estimates, moving)
        if moving:
            if self.restarts:
                warn(RESTARTED)
            self._warn_if_never_left(np.asarray(subjects.active), placed.state)
            return subjects
        if not (exits := subjects.active & np.isin(self.states.origins, placed.state)).any():
            raise DataError(f"No transition leaves {self.states.labels[placed.state[0]]!r}.")
        return replace(subjects, active=exits)

    def over_time(self, subjects: Subjects, table: Table, request: Request) -> Quantity:
        if request.kind in occupancy.KINDS:
            return occupancy.by_state(subjects, self.states, table, request)
        quantity = super().over_time(subjects, table, request)
        if request.kind not in _OF_TRANSITIONS:
            return quantity
        # One transition's hazard may be known where another's is not.
        traits, span = quantity.points
        return replace(quantity, points=(traits, span._replace(kept=span.which)))

    def prediction(self, estimates: Estimates[Covered], table: Table, request: Request) -> Quantity:
        check_choice("kind", request.kind, (*occupancy.KINDS, *curves.CURVES, "rate", "count"))
        if request.kind not in occupancy.KINDS:
            if request.state is not None:
                state = self.states.labels[self._starting(table, request.state)[0]]
                table = Table(table.frame.assign(**{self.column: state}))
            return super().prediction(estimates, table, request)
        quantity = self.over_time(self.followed(table, estimates, request), table, request)
        if request.kind == "occupancy":
            return quantity
        whole = np.maximum(quantity.points[1].end - quantity.points[1].start, 0.0)
        return replace(
            quantity, outputs={"estimate": Output("log", lambda t: np.minimum(t, whole))}
        )

    def relative_risks(self, fitted: Fitted, table: Table, level: float) -> pd.DataFrame:
        """Without the measures that sum over causes, since no row is at risk of them all."""
        rows = super().covariates(table, fitted.estimates)
        found = hazards.relative_risks(self.structure, fitted.estimates, rows, table.index, level)
        return found[~found["measure"].isin(["theta", "beta"])].reset_index(drop=True)

    def outcome_columns(self, outcome: FollowUp) -> dict[str, np.ndarray]:
        if self.outcome.is_table:
            ends = self.states.places(table_destinations(self.outcome, self.states.labels))
            is_first = ~pd.Index(ends).duplicated()[:, None]
            events = ((ends[:, None] == self.states.destinations) & is_first) @ outcome.events
            outcome = outcome._replace(events=events)
        return super().outcome_columns(outcome)

    def histories(self, fitted: Fitted, table: Table | None, seed: int) -> pd.DataFrame | None:
        if self.outcome.is_table:
            return None
        estimates, generator = fitted.estimates, np.random.default_rng(seed)
        if table is None:
            found = fitted_persons(fitted, self.states, self.person, self.row_columns)
            if found is None or self._moving(True):
                warn(
                    "Each spell is drawn apart, from its own entry and state. Whole histories need "
                    "new rows, or person= and covariates that stay the same for a person."
                )
                return None
            table, spans = found
            end = draws.censoring_times(spans, generator.exponential(size=len(table)))
            spans = spans._replace(end=end)
        else:
            spans = self._spans(table)
        subjects = self.followed(table, estimates, Request("occupancy"))
        subjects.clock.checked(np.concatenate([spans.start, spans.end]))
        if estimates.aliases.any():
            request = Request("time_in_state", spans.end.max(), spans.start)
            leans = evaluate(self.over_time(subjects, table, request), estimates).aliased
            problem = "A transition depends on an aliased term that has a new value"
            table.refuse(np.any(leans.reshape(len(table), -1), axis=1), problem, "Leave them out.")
        persons = self.covariates(table, estimates)
        drawn = draw_histories(self.structure, self.states, estimates, persons, spans, generator)
        return as_spells(drawn, table.frame, self.outcome, self.states, self.column)

    def figure_kinds(self, fitted: Fitted, for_new_rows: bool) -> list[str]:
        if for_new_rows:
            return ["occupancy", "hazard"]
        if self._moving(True):
            return []
        placed = fitted.sample is not None or (not self.row_columns and len(self._entrances) == 1)
        return ["occupancy"] * (placed and not self.restarts) + ["hazard"] * (not self.row_columns)

    def figure(self, fitted: Fitted, kind: str, new: Any) -> Figure:
        estimates, sample, states = fitted.estimates, fitted.sample, self.states
        xlabel = hazard_figures.time_axis(self.outcome)
        names = [level_name(self.column, label) for label in states.labels]
        if new is None and kind == "occupancy" and sample is not None:
            self._check_terms_stand_still()
            subjects = self.subjects(sample.rows.covariates, estimates, moving=True)
            return figures.of_fitted_rows(subjects, estimates, states, sample.rows, xlabel, names)
        if new is None and self.row_columns:
            raise DataError(f"Give the rows to plot the {kind} for, as new=.")
        table, groups = hazard_figures.new_rows(new, self.row_columns)
        subjects = self.followed(table, estimates, Request(kind))
        if kind == "hazard":
            subjects = replace(subjects, causes=[*self.transition_words().values()])
            return hazard_figures.curves(subjects, estimates, self.outcome, kind, groups)
        if self.column in table.frame:
            groups = hazard_figures.new_rows(new, [*self.row_columns, self.column])[1]
        return figures.of_new_rows(subjects, estimates, groups, xlabel, names)

    def transition_words(self) -> dict[str, str]:
        states = self.states
        names = [level_name(self.column, label) for label in states.labels]
        ends = zip(states.transitions, states.origins, states.destinations, strict=True)
        return {str(name): own_label(name) or f"{names[i]} → {names[j]}" for name, i, j in ends}

    def state(self, fitted: Fitted) -> dict[str, Any]:
        ends = {"origins": self.states.origins, "destinations": self.states.destinations}
        return (
            super().state(fitted) | ends | {"states": self.states.labels, "restarts": self.restarts}
        )

    @classmethod
    def restored(cls, model: Any, state: dict[str, Any]) -> Self:
        structure, labels = PiecewiseForm.restored(model, state).structure, state["states"]
        states = States(labels, state["origins"], state["destinations"], structure.censored)
        check_plain_labels(labels)
        check_limit(len(labels), 2 * _limits.CAUSES, "States", "Merge the rare ones.")
        if states.transitions != structure.causes:
            raise ValueError("its transitions are not those of its states")
        return cls(model, TransitionEstimator(structure, states=states), bool(state["restarts"]))

    def saved_arguments(self, arguments: dict[str, Any]) -> dict[str, Any]:
        return arguments

    @classmethod
    def loaded_arguments(cls, saved: dict[str, Any]) -> dict[str, Any]:
        return saved

    @property
    def _entrances(self) -> np.ndarray:
        """The states that are left and never entered."""
        return np.setdiff1d(self.states.origins, self.states.destinations)

    def _warn_if_never_left(self, active: np.ndarray, starting: np.ndarray) -> None:
        """One group of `fit_by` may have no exit from a state that the others leave."""
        labels, origins = self.states.labels, self.states.origins
        reached = np.union1d(starting, self.states.destinations[active])
        if len(kept := np.intersect1d(np.setdiff1d(origins, origins[active]), reached)):
            warn(
                f"Nobody was seen to leave {listing(repr(labels[i]) for i in kept)}, unlike in "
                "other groups, so these results keep everyone there, and their limits are too "
                "close. Merge states or groups."
            )

    def _starting(self, table: Table, state: Any) -> np.ndarray:
        """Each new row's state: `state`, or its own, or else the one in which all must begin."""
        labels = self.states.labels
        if state is None and self.column in table.frame:
            table.refuse_missing([self.column])
            codes, found = find_levels(table[self.column])
            places = self.states.places(found)
            new = listing(repr(label) for label, i in zip(found, places, strict=True) if i < 0)
            remedy = f"The model knows {listing(map(repr, labels), 12)}."
            table.refuse(places[codes] < 0, f"{self.column!r} has the new state {new}", remedy)
            return places[codes]
        if np.ndim(state):
            raise DataError(
                f"state= takes one state. For several, give the rows a {self.column!r}."
            )
        places = self._entrances if state is None else self.states.places([plain_level(state)])
        if len(places) != 1:
            raise DataError(
                f"Say which of {listing(map(repr, labels), 12)} the rows start in: give them the "
                f"column {self.column!r}, or in a prediction give state=."
            )
        if places[0] < 0:
            raise DataError(f"There is no state {state!r}. {suggestion(state, labels, 'states')}")
        return np.full(len(table), places[0], dtype=np.int32)

    def _spans(self, table: Table) -> FollowUp:
        """New rows' follow-up, by default from the first break to the last."""
        arguments, (first, *_, last) = dict(self.outcome.arguments), self.breaks
        if "entry" not in arguments or not {*arguments["entry"].columns} <= {*table.frame}:
            arguments["entry"] = Expression.parse(repr(first))
        spans = replace(self.outcome, arguments=arguments).read_new(table, 1, last)
        return spans._replace(end=np.minimum(spans.end, last))
