"""The form of a hazard model. It gives its subjects' hazards, and inherits what follows."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxph._columns.levels import Level
from jaxph._columns.notes import warn
from jaxph._columns.table import Table
from jaxph._errors import DataError, check_choice, listing
from jaxph._formulas.design import Design
from jaxph._formulas.outcomes import FollowUp, Outcome
from jaxph._hazards import curves, draws, figures
from jaxph._hazards.lifetimes import FOR_EVER
from jaxph._hazards.spells import MOSTLY_CHAINED, chained, terms_in_time
from jaxph._hazards.subjects import Span, Statistic, Subjects
from jaxph._inference.abilities import Draw, Figure, Plots, Predicts, Request, Simulates
from jaxph._inference.counts import poisson_residuals
from jaxph._inference.estimates import Estimates, Scaling, Support
from jaxph._inference.fitted import Fitted
from jaxph._inference.form import Form
from jaxph._inference.predictions import Output, Quantity, cross, evaluate, prediction_labels
from jaxph._inference.sample import Covariates, Rows
from jaxph._records import one_fit


class HazardForm(Form[FollowUp, Covariates, Support, Scaling], Predicts, Simulates, Plots):
    """Records or a table, followed through time."""

    outcome: Outcome
    design: Design
    # The labels for no event and for each cause, as the data have them.
    event_labels: Sequence[Level] = (0, 1)
    # The columns that place a row beside those of the design, such as its stratum.
    placing_columns: Sequence[str] = ()
    # Those that say where a new row starts, if it has them.
    start_columns: Sequence[str] = ()
    # The share of records that continue another, where a term reads their entry.
    chained = 0.0
    default_kind = "survival"
    # The share of a life table's entrants who have the event.
    entrant_share = curves.CURVES["net"]

    @abstractmethod
    def covariates(self, table: Table, estimates: Estimates[Support]) -> Covariates:
        """Those of new rows, without the fit's axis."""

    @abstractmethod
    def subjects(self, covariates: Covariates, estimates: Estimates[Support]) -> Subjects:
        """Rows with these `covariates` under one fit."""

    def rate_times_width(self) -> Statistic:
        """What a row's exposure, over its width, is multiplied by to give its events."""
        return curves.cumulative_hazard

    def expected_events(
        self, rows: Rows[FollowUp, Covariates], estimates: Estimates[Support]
    ) -> np.ndarray:
        """The fitted events (fit, cause, row). This default is for a batch of one."""
        return self._counts(one_fit(rows), estimates)[None]

    def check_new(self, table: Table, spans: FollowUp) -> None:
        """Refuse new rows whose own times the model cannot take."""

    def curve_groups(self, fitted: Fitted) -> dict[str, np.ndarray]:
        """The fitted rows that share a curve in a figure, by its name."""
        return figures.covariate_patterns(fitted, self.design.terms.columns)

    def standard_weights(self, rows: Rows[FollowUp, Covariates]) -> np.ndarray:
        """What each fitted row counts for in a standardised curve."""
        if rows.outcome.exposure is not None:
            return rows.weight * rows.outcome.exposure
        if chained(rows.outcome) >= MOSTLY_CHAINED:
            warn(
                "Many records begin where others end. If they are spells, a person counts once "
                "for each in this mean: give one row for each person in over=."
            )
        return rows.weight

    def followed(
        self, table: Table, estimates: Estimates[Support], request: Request | None = None
    ) -> Subjects:
        """New rows to follow through time, unless a term that moves with time would stand still.

        A model with `conditions` puts those of the `request` into the subjects' traits.
        """
        self._check_terms_stand_still()
        return self.subjects(self.covariates(table, estimates), estimates)

    def over_time(self, subjects: Subjects, table: Table, request: Request) -> Quantity:
        """A curve for each of the first subjects, who are the rows of `table`."""
        return curves.curves(subjects, table, request)

    def prediction(self, estimates: Estimates[Support], table: Table, request: Request) -> Quantity:
        kind, times, start, without, *_ = request
        check_choice("kind", kind, (*curves.CURVES, "rate", "count"))
        at_times = times is not None or not self.outcome.is_table
        if kind in curves.CURVES or (kind == "rate" and at_times):
            request = request._replace(kind="hazard" if kind == "rate" else kind)
            return self.over_time(self.followed(table, estimates, request), table, request)
        if times is not None or start is not None:
            raise DataError(f"A {kind} is over each row's own interval. Leave out times and start.")
        subjects = self.subjects(self.covariates(table, estimates), estimates)
        spans = (self.outcome if kind == "count" else self.outcome.bounds_only).read_new(table)
        self.check_new(table, spans)
        subjects.clock.checked(np.concatenate([spans.start, spans.end]))
        kept = subjects.kept(without)
        which, causes = subjects.masks(kept, True)
        row, cause = cross(row=len(table), cause=len(which))
        (statistic, output), sizes = self._per_row(spans)
        outputs = {"estimate": Output(output.scale, lambda value: output.then(value) * sizes[row])}
        span = Span(spans.start[row], spans.end[row], kept, which[cause])
        labels = prediction_labels(table.index[row], span.end, causes[cause])
        return subjects.quantity(statistic, row, span, labels, outputs)

    def quantiles(
        self, estimates: Estimates, table: Table, p: np.ndarray, kind: str, ever: bool, start: Any
    ) -> Quantity:
        subjects = self.followed(table, estimates)
        quantity = curves.quantiles(subjects, table, p, kind, ever, start)
        if subjects.gap_note:
            whole = Request("survival", subjects.clock.limit, start)
            if np.isnan(evaluate(curves.curves(subjects, table, whole), estimates).values).any():
                warn(
                    "Some rows have an interval in which nobody of their stratum was observed. "
                    "Their quantiles take its start as the end. If it is the first, give a later "
                    "start=."
                )
        return quantity

    def residuals(self, fitted: Fitted, kind: str) -> dict[Any, np.ndarray]:
        rows = fitted.rows_for("Residuals").batch
        expected = self.expected_events(rows, fitted.estimates)[0]
        causes = self.subjects(one_fit(rows.covariates), fitted.estimates).causes
        residuals = poisson_residuals(rows.outcome.events[0], expected, kind)
        return dict(zip(causes, residuals, strict=True))

    def terms_sharing_columns(self, term: int) -> list[str]:
        """This default is for terms that end with the design's columns."""
        return self.design.sharing_columns(term - len(self.terms) + len(self.design.names))

    def simulator(self, rows: Rows[FollowUp, Covariates], estimates: Estimates[Support]) -> Draw:
        if self.outcome.is_table:
            return draws.table_draws(rows, self._counts(rows, estimates))
        subjects = self.subjects(rows.covariates, estimates)
        return draws.record_draws(rows, subjects, estimates.values[0])

    def rows_to_simulate(self, table: Table, estimates: Estimates[Support]) -> Rows:
        """Records without times run from the origin to the end of the data."""
        covariates = self.covariates(table, estimates)
        subjects = self.subjects(covariates, estimates)
        clock, kept, each = subjects.clock, subjects.kept(), np.arange(len(table))
        spans = self.outcome.read_new(table, len(kept), clock.last)
        self.check_new(table, spans)
        if not self.outcome.is_table:
            start, end = spans.start, np.minimum(spans.end, clock.limit)
            start = start if "entry" in self.outcome.arguments else np.maximum(start, clock.origin)
            spans = spans._replace(start=start, end=end)
        clock.checked(np.concatenate([spans.start, spans.end]))
        if spans.at_risk is not None:
            table.refuse(np.isinf(spans.end), "The interval is open", "Give it an end.")
        if subjects.gap_note or estimates.aliases.any():
            span, labels = Span(spans.start, spans.end, kept, kept), prediction_labels(table.index)
            whole = subjects.quantity(curves.cumulative_hazard, each, span, labels, {"": Output()})
            found = evaluate(whole, estimates)
            problem = "Nobody of that stratum was observed at some of the times"
            remedy = "End their follow-up earlier, or begin it later."
            table.refuse(np.isnan(found.values[:, 0]), problem, remedy)
            table.refuse(found.aliased[:, 0], "An aliased term has a new value", "Leave them out.")
        rows = Rows(np.ones(len(table)), None, spans, covariates)
        if self.outcome.is_table:
            endless = ~np.isfinite(self._counts(rows, estimates, final=False)).all(axis=0)
            table.refuse(endless, "Nobody lives to the end of the age group", "Remove them.")
        return rows

    def outcome_columns(self, outcome: FollowUp) -> dict[str, np.ndarray]:
        return self.outcome.columns_of(outcome, self.event_labels)

    def figure_kinds(self, fitted: Fitted, for_new_rows: bool) -> list[str]:
        lacks_rows = self.row_columns and not fitted.sample
        if not for_new_rows and (lacks_rows or self._moving(self.chained == 1)):
            return []
        kinds = ["survival", "hazard", "incidence"]
        kinds = kinds[::-1] if len(self.event_labels) > 2 else kinds
        records = None if for_new_rows or self.outcome.is_table else fitted.sample
        if records and np.ptp(records.rows.outcome.start) > 0:
            # An observed curve of spells may fall for good while only a few are at risk.
            kinds.insert(0, kinds.pop(1))
        return kinds

    def figure(self, fitted: Fitted, kind: str, new: Any) -> Figure:
        estimates, sample = fitted.predicting, fitted.sample
        if new is not None or sample is None:
            table, groups = figures.new_rows(new, self.row_columns)
            subjects = self.followed(table, estimates)
            return figures.curves(subjects, estimates, self.outcome, kind, groups)
        self._check_terms_stand_still()
        subjects = self.subjects(sample.rows.covariates, estimates)
        groups = self.curve_groups(fitted)
        return figures.curves(subjects, estimates, self.outcome, kind, groups, sample.rows)

    def _per_row(self, spans: FollowUp) -> tuple[curves.Summary, np.ndarray]:
        """What gives each row's events, once it is multiplied by the row's size."""
        if spans.at_risk is not None:
            return self.entrant_share, spans.entrants
        summary = curves.Summary(self.rate_times_width(), Output())
        if spans.exposure is None:
            return summary, np.ones(len(spans.start))
        return summary, spans.exposure / (np.minimum(spans.end, FOR_EVER) - spans.start)

    def _counts(self, rows: Rows, estimates: Estimates[Support], final: bool = True) -> np.ndarray:
        """The predicted events (cause, row), or unless `final` the statistic behind them."""
        subjects, spans = self.subjects(rows.covariates, estimates), rows.outcome
        kept, ((statistic, output), sizes) = subjects.kept(), self._per_row(spans)
        cause, row = cross(cause=len(kept), row=len(sizes))
        span = Span(spans.start[row], spans.end[row], kept, np.eye(len(kept))[cause])
        values = subjects.values(statistic, estimates.values[0], row, span).reshape(len(kept), -1)
        return output.then(values) * sizes if final else values

    @property
    def row_columns(self) -> list[str]:
        """Those that a prediction reads."""
        return list(dict.fromkeys([*self.design.terms.columns, *self.placing_columns]))

    def _moving(self, split: bool) -> list[str]:
        return terms_in_time(self.outcome, self.row_columns, split)

    def _check_terms_stand_still(self) -> None:
        surely = self._moving(self.chained == 1)
        if names := surely or self._moving(self.chained >= MOSTLY_CHAINED):
            message = (
                f"The model reads {listing(map(repr, names))}, which gives the outcome's times, "
                "and this result holds it still as time passes. Write it with time(), or give a "
                "row for each interval and predict 'rate' or 'count'; survival is exp(-sum of rate "
                "x width). If the term is fixed for a person, fit it from a column of its own."
            )
            if surely:
                raise DataError(message)
            warn(message)
