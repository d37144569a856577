"""Poisson regression as the host of a shared frailty."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._columns.table import Table
from jaxph._errors import check_choice
from jaxph._inference.abilities import Averaging, HasRates, Packs, Request
from jaxph._inference.counts import poisson_residuals
from jaxph._inference.estimates import Coordinates, Estimates
from jaxph._inference.fitted import Fitted
from jaxph._inference.predictions import Quantity
from jaxph._inference.whiten import whitened
from jaxph._models.frailty.estimation import Placement
from jaxph._models.frailty.form import FrailtyForm, Hosted, given_frailties
from jaxph._models.frailty.groups import GroupedRows, of_host
from jaxph._models.frailty.kernel import HostRows, LinearHost, held
from jaxph._models.frailty.mixing import Mixing
from jaxph._models.regression.form import RegressionRows
from jaxph._records import unshared
from jaxph._solvers.kernel import weighted


@dataclass(frozen=True)
class CountHost(LinearHost):
    """A row's `at` is its log exposure."""

    def of_predictor(self, linear: Array, scalars: Array, rows: HostRows) -> tuple[Array, Array]:
        return weighted(linear + rows.at, rows.events), jnp.exp(linear + rows.at)


@dataclass(frozen=True)
class _UnderFrailty:
    """A host's log rate at each point's log frailty or, where that is NaN, at the mean frailty."""

    log_rate: Any
    mixing: Mixing

    def __call__(self, terms: Array, point: tuple[Any, Array], shared: Any) -> Array:
        own, (x, given) = terms[: -self.mixing.size], point
        mean = self.mixing.log_mean(jnp.exp(terms[len(own) :]))
        return self.log_rate(own, x, shared) + jnp.where(jnp.isnan(given), mean, given)


class FrailCounts(FrailtyForm, HasRates, Packs):
    @staticmethod
    def events(outcome: np.ndarray) -> np.ndarray:
        return outcome

    def unpacked(self, rows: GroupedRows) -> GroupedRows:
        own = self.host.unpacked(of_host(rows)).covariates
        return rows._replace(covariates=rows.covariates._replace(host=own))

    def placed(self, rows: RegressionRows, coordinates: Coordinates, plain: Estimates) -> Placement:
        theta, transform = plain.solved.theta, coordinates.transform
        origin = np.zeros(theta.shape)
        if plain.is_flat.any() or plain.failed.any():
            origin = unshared(self.host.problem(rows, coordinates).start, len(theta))
            theta = np.nan_to_num(theta)
        origin = np.where((plain.is_flat | plain.failed)[:, None], origin, theta)
        return Placement(coordinates, transform, origin, theta, coordinates.roles.estimated)

    def hosted(self, rows: RegressionRows, placement: Placement) -> Hosted:
        layout, x, mapping = held(whitened(rows.covariates.matrices[0], placement.transform))
        no_scalars = np.zeros((1, 0, placement.transform.shape[2]))
        return CountHost(layout), x, np.log(rows.covariates.size), mapping, no_scalars

    def at_unit_frailty(self, rows: RegressionRows, estimates: Estimates) -> np.ndarray:
        return self.host.moments(rows.covariates.size, self.host.predictors(rows, estimates))[0]

    def residuals(self, fitted: Fitted, kind: str) -> dict[Any, np.ndarray]:
        counts = fitted.rows_for("Residuals").rows.outcome
        check_choice("kind", kind, ("deviance", "pearson", "response"))
        return {None: poisson_residuals(counts, self.fitted_events(fitted), kind)}

    def prediction(self, estimates: Estimates, table: Table, request: Request) -> Quantity:
        own = self.host.prediction(self.of_host(estimates), table, request._replace(frailty=None))
        given = np.nan if request.frailty is None else given_frailties(table, request.frailty)
        return self._at(own, given)

    def rate_changes(self, estimates: Estimates, table: Table, time: str) -> Quantity:
        return self._at(self.host.rate_changes(self.of_host(estimates), table, time), 1.0)

    def averaged_rates(self, estimates: Estimates, table: Table, how: Averaging) -> Quantity:
        return self._at(self.host.averaged_rates(self.of_host(estimates), table, how), np.nan)

    def _at(self, quantity: Quantity, frailty: Any) -> Quantity:
        points = quantity.points, np.log(frailty) + np.zeros(len(quantity.labels))
        function = _UnderFrailty(quantity.function, self.mixing)
        return replace(quantity, function=function, points=points)
