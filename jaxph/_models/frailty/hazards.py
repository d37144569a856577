"""A hazard model under a shared frailty: its subjects, from which its curves follow."""

from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from jaxph._columns.table import Table
from jaxph._formulas.outcomes import FollowUp
from jaxph._hazards.form import HazardForm
from jaxph._hazards.subjects import Subjects
from jaxph._inference.abilities import Figure, Request
from jaxph._inference.counts import poisson_residuals
from jaxph._inference.estimates import Estimates
from jaxph._inference.fitted import Fitted
from jaxph._inference.predictions import Quantity
from jaxph._inference.sample import Rows
from jaxph._models.frailty.description import Frailty
from jaxph._models.frailty.form import FrailtyForm, given_frailties
from jaxph._models.frailty.groups import Grouped
from jaxph._models.frailty.population import Frail


class FrailHazards(FrailtyForm, HazardForm[Grouped, Any, Any]):
    # What its subjects are: the "population", or rows at the "mean" or at "given" frailties.
    _at, _given = "population", np.ones(1)

    def __init__(self, host: Any, frailty: Frailty) -> None:
        super().__init__(host, frailty)
        self.outcome, self.design, self.chained = host.outcome, host.design, host.chained
        self.placing_columns, self.entrant_share = host.placing_columns, host.entrant_share
        self.counted = host.outcome.is_table

    @staticmethod
    def events(outcome: FollowUp) -> np.ndarray:
        return outcome.events[..., 0, :]

    def at_unit_frailty(self, rows: Rows, estimates: Estimates) -> np.ndarray:
        return self.host.expected_events(rows, estimates)[:, 0]

    def covariates(self, table: Table, estimates: Estimates) -> Grouped:
        """New rows are each in a new group."""
        own, each = self.host.covariates(table, self.of_host(estimates)), np.arange(len(table))
        return Grouped(own, each, each, np.ones(len(table)))

    def subjects(self, covariates: Grouped, estimates: Estimates) -> Subjects:
        own = self.host.subjects(covariates.host, self.of_host(estimates))
        if subsets := own.subsets:
            added = np.tile(self.frailty_terms, (len(subsets.terms), 1))
            subsets = subsets._replace(terms=np.hstack([subsets.terms, added]))
        anchor = self.origin if self.frailty.truncated else own.clock.first
        return replace(
            own,
            lifetime=Frail(own.lifetime, self.mixing, self._at, bool(own.clock.limit == np.inf)),
            traits=(own.traits, np.log(self._given) + np.zeros(len(covariates.group))),
            shared=(own.shared, np.float64(anchor)),
            subsets=subsets,
        )

    def followed(
        self, table: Table, estimates: Estimates, request: Request | None = None
    ) -> Subjects:
        form = self if request is None else self._conditioned(table, request, "population")
        return HazardForm.followed(form, table, estimates, request)

    def prediction(self, estimates: Estimates, table: Table, request: Request) -> Quantity:
        """A row's own exposure is given, so its expected events are those at the mean frailty."""
        return HazardForm.prediction(
            self._conditioned(table, request, "mean"), estimates, table, request
        )

    def residuals(self, fitted: Fitted, kind: str) -> dict[Any, np.ndarray]:
        events = self.events(fitted.rows_for("Residuals").rows.outcome)
        return {None: poisson_residuals(events, self.fitted_events(fitted), kind)}

    def check_new(self, table: Table, spans: FollowUp) -> None:
        self.host.check_new(table, spans)

    def curve_groups(self, fitted: Fitted) -> dict[str, np.ndarray]:
        return self.host.curve_groups(self.host_fit(fitted))

    def figure_kinds(self, fitted: Fitted, for_new_rows: bool) -> list[str]:
        curves = HazardForm.figure_kinds(self, fitted, for_new_rows)
        return curves + super().figure_kinds(fitted, for_new_rows)

    def figure(self, fitted: Fitted, kind: str, new: Any) -> Figure:
        return (FrailtyForm if kind == "frailties" else HazardForm).figure(self, fitted, kind, new)

    def _conditioned(self, table: Table, request: Request, otherwise: str) -> Self:
        form = copy(self)
        vars(form).update(_at=otherwise)
        if request.frailty is not None:
            vars(form).update(_at="given", _given=given_frailties(table, request.frailty))
        return form
