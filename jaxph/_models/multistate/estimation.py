"""Fitting transitions as competing causes, each among the rows of the state that it leaves."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jaxph._coded.matrix import Matrix
from jaxph._formulas.outcomes import FollowUp
from jaxph._inference.estimates import Estimates
from jaxph._inference.sample import Rows
from jaxph._models.multistate.likelihood import ByExit
from jaxph._models.piecewise.estimation import Estimator, Scaling, Start
from jaxph._models.piecewise.likelihood import Eliminating
from jaxph._models.piecewise.terms import Covered
from jaxph._observed.exposure import Located
from jaxph._observed.states import States
from jaxph._records import take_fits
from jaxph._solvers.problem import Problem

_MANY_ROWS = 2**17


class InState(NamedTuple):
    """The covariates of a piecewise model, and each row's state."""

    x: Matrix
    stratum: np.ndarray
    shifted: np.ndarray
    moving: Any  # always None
    state: np.ndarray


# The covariates are `InState`, which the piecewise engine reads as its own `Placed`.
StateRows = Rows[FollowUp, Any]


@dataclass(frozen=True)
class TransitionEstimator(Estimator):
    states: States = field(kw_only=True)

    def problem(self, rows: StateRows, scaling: Scaling, start: Start = None) -> Problem:
        plain: Any = super().problem(rows, scaling, start)
        kernel, origins = plain.kernel, tuple(self.states.origins.tolist())
        if type(kernel) is Eliminating and plain.n_rows >= _MANY_ROWS:
            kernel = ByExit(kernel.n_baselines, kernel.n_strata, kernel.is_table)
        data = plain.rows._replace(state=rows.covariates.state)
        return replace(plain, kernel=replace(kernel, origins=origins), rows=data)

    def stranded_events(self, rows: StateRows) -> np.ndarray:
        """Which rows (fit, row) have an event where nobody at risk of it spends any time."""
        exposed, located = self._exposed(rows, np.ones((1, 1), dtype=bool))
        unexposed = ~np.take_along_axis(exposed, located.exit_cell[:, None], axis=2)
        return (unexposed & (rows.outcome.events > 0)).any(axis=1) & (rows.weight > 0)

    def _exposed(self, rows: StateRows, active: np.ndarray) -> tuple[np.ndarray, Located]:
        """The cells (fit, baseline, cell) in which a row is at risk, and where the rows lie."""
        structure, at_risk = self.structure, self.states.at_risk(rows.covariates.state)
        at_risk, located = at_risk & active[..., None], structure.locate(rows, structure.plan.fixed)
        if structure.effects.n_baselines == 1:
            at_risk = at_risk.any(axis=1, keepdims=True)
        each = (rows._replace(weight=rows.weight * own) for own in at_risk.swapaxes(0, 1))
        return np.stack([structure.exposed(own, located) for own in each], axis=1), located

    def fitted(
        self, rows: StateRows, estimates: Estimates[Covered]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, Located]:
        hazard, risk, typical, located = super().fitted(rows, estimates)
        risk = np.where(self.states.at_risk(rows.covariates.state), risk, 0.0)
        return hazard, risk, typical, located

    def _with_exposure(self, rows: StateRows, estimates: Estimates[Covered]) -> Estimates[Covered]:
        m, present = self.structure.n_hazards, estimates.roles.present.copy()
        logs = estimates.values[:, :m]
        if len(unsure := np.flatnonzero((logs == -np.inf).any(axis=1))):
            part = rows._replace(covariates=rows.covariates._replace(x=None))
            exposed, _ = self._exposed(*take_fits((part, estimates.support.active), unsure))
            present[unsure, :m] = exposed.reshape(-1, m)
            logs[~present[:, :m]] = np.nan
        return estimates._replace(roles=estimates.roles._replace(present=present))

    def _stranded(self, rows: StateRows, shift: np.ndarray) -> np.ndarray:
        return self.stranded_events(rows) if self.instants else np.zeros((1, 1), dtype=bool)
