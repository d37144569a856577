"""Fits that Adam trains: held-out rows, the history of the loss, and errors on first use."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._errors import DataError, counted
from jaxph._inference.diagnose import diagnose
from jaxph._inference.estimates import Coordinates, Covariance, Estimates, Maximum, Roles, Status
from jaxph._inference.estimation import described
from jaxph._inference.fitted import Fitted
from jaxph._inference.form import Form
from jaxph._inference.sample import Covariates, Response, Rows, Weighting
from jaxph._limits import check_limit
from jaxph._records import take_rows, unshared
from jaxph._solvers.adam import Adam, descend, loglik_at_start, where_stopped
from jaxph._solvers.maximize import Solver, maximize
from jaxph._solvers.newton import Newton
from jaxph._solvers.problem import Problem


class Training(NamedTuple):
    """The scaling of a fit that Adam made. Its refits hold out the same rows."""

    held_out: np.ndarray | None = None  # (1, row)
    losses: np.ndarray | None = None  # as in `Descent`


class TrainedForm(Form[Response, Covariates, None, Training | None]):
    """A form whose terms are its coordinates, and may be too many for a Hessian."""

    unit_coordinates = False

    @abstractmethod
    def as_fitted(self, fitted: Fitted) -> "TrainedForm":
        """The form with the likelihood that it had at the time of the fit."""

    def coordinates(self, rows: Rows[Response, Covariates], support: None) -> Coordinates:
        """The transform, a square of the terms, stays empty until there is a Hessian too."""
        no_columns = np.zeros((1, len(self.terms), 0))
        roles = Roles.of(np.ones((1, len(self.terms)), dtype=bool))
        return Coordinates(roles, no_columns, no_columns, None, None)

    def solve(
        self,
        rows: Rows[Response, Covariates],
        coordinates: Coordinates[Any, Any],
        solver: Solver,
        start: np.ndarray | None = None,
    ) -> Estimates[None]:
        if not isinstance(solver, Adam) or solver.finish:
            remedy = "Use a smaller model, or solver=Adam(finish=False), which needs no Hessian."
            check_limit(len(self.terms), _limits.CUSTOM_PARAMETERS, "Parameters", remedy)
        if not isinstance(solver, Adam):
            return super().solve(rows, _square(coordinates), solver, start)
        # Groups come with no `Training`. They keep no history, and their tables show errors.
        grouped, training = coordinates.scaling is None, coordinates.scaling or Training()
        problem, held_out = self.problem(rows, coordinates), None
        # Where the steps end depends on where they began, so an unfinished refit begins afresh.
        if start is not None and solver.finish:
            problem = replace(problem, start=start)
        if (held := training.held_out) is not None:
            whole = self.problem(rows, coordinates._replace(scaling=None))
            problem, held_out = (
                replace(whole, rows=take_rows(whole.rows, np.flatnonzero(part)))
                for part in (~held, held)
            )
        found = descend(solver, problem, held_out, record=not grouped and training.losses is None)
        problem = replace(problem, start=found.theta)
        coordinates = coordinates._replace(scaling=Training(held, found.losses))
        if solver.finish:
            solution = maximize(Newton(), problem)
        elif grouped and len(self.terms) <= _limits.CUSTOM_PARAMETERS:
            solution = where_stopped(problem)
        else:
            return _without_errors(problem, coordinates)
        return diagnose(solution, problem.free, None, _square(coordinates), self.terms_at)


def _square(coordinates: Coordinates) -> Coordinates:
    return coordinates._replace(transform=np.eye(coordinates.transform.shape[1])[None])


def trained_on(rows: Rows, training: Training | None) -> Rows:
    """A batch of rows in which those held out have no weight."""
    if training is None or training.held_out is None:
        return rows
    return rows._replace(weight=rows.weight * ~training.held_out)


def train(form: TrainedForm, rows: Rows, solver: Adam, weighting: Weighting) -> Estimates:
    """One fit by Adam. Unless Newton finishes it, its errors are left to `with_errors`."""
    training = Training(None if solver.held_out is None else _held_out(rows, solver, weighting))
    estimates = form.solve(rows, form.coordinates(rows, None)._replace(scaling=training), solver)
    return described(form, trained_on(rows, training), estimates, weighting)


def _held_out(rows: Rows, solver: Adam, weighting: Weighting) -> np.ndarray:
    noun, units = "row", np.arange(rows.weight.shape[1])
    if rows.cluster is not None:
        noun, units = "cluster", np.unique(rows.cluster[0], return_inverse=True)[1]
    count = int(units.max()) + 1
    n_held = round(count * (solver.held_out or 0))
    if n_held < 1 or count - n_held < 1 + weighting.is_sandwich:
        raise DataError(
            f"held_out={solver.held_out:g} of {counted(count, noun)} leaves too few to "
            f"{'train on' if n_held else 'judge by'}."
        )
    return (np.random.default_rng(solver.seed).permutation(count) < n_held)[units][None]


def _without_errors(problem: Problem, coordinates: Coordinates[Any, Any]) -> Estimates[None]:
    theta, value = problem.start, loglik_at_start(problem)
    finite = np.isfinite(value) & np.isfinite(theta).all(axis=1)
    no_columns, empty = np.zeros((1, theta.shape[1], 0)), np.zeros((1, 0, 0))
    estimates = Estimates(
        values=theta,
        slopes=no_columns,
        covariance=Covariance(empty, np.zeros((1, 0))),
        flat=empty,
        drift=np.zeros((1, 0)),
        aliases=no_columns,
        roles=coordinates.roles._replace(limiting=np.ones(theta.shape, dtype=bool)),
        status=np.where(finite, Status.STOPPED, Status.NOT_FINITE),
        support=None,
        maximum=Maximum(theta, value, coordinates),
    )
    return unshared(estimates, len(theta))


def with_errors(fitted: Fitted) -> Fitted:
    """The fit with the errors and the status that its Hessian gives, where there can be one."""
    form, estimates = fitted.form, fitted.estimates
    pending = estimates.lacks_errors and len(form.terms) <= _limits.CUSTOM_PARAMETERS
    if not (pending and isinstance(form, TrainedForm)):
        return fitted
    form, coordinates = form.as_fitted(fitted), _square(estimates.solved.coordinates)
    rows = trained_on(fitted.rows_for("Standard errors").batch, coordinates.scaling)
    problem = replace(form.problem(rows, coordinates), start=estimates.solved.theta)
    estimates = diagnose(where_stopped(problem), problem.free, None, coordinates, form.terms_at)
    if estimates.failed[0]:
        return fitted
    return replace(fitted, estimates=described(form, rows, estimates, fitted.weighting))


def why_no_errors(form: Form) -> str:
    """For estimates that lack errors even after `with_errors`."""
    reason = "the Hessian is not finite where Adam stopped"
    if len(form.terms) > (most := _limits.CUSTOM_PARAMETERS):
        reason = f"{len(form.terms):,} parameters are past the limit of {most:,} for a Hessian"
    return f"There are no standard errors: {reason}. bootstrap() gives intervals."


def _training(fitted: Fitted) -> Training:
    maximum = fitted.estimates.maximum
    scaling = None if maximum is None else maximum.coordinates.scaling
    return scaling if isinstance(scaling, Training) else Training()


def loss_history(fitted: Fitted) -> pd.DataFrame | None:
    held_out, losses = _training(fitted)
    if losses is None or not losses.size:
        return None
    frame = pd.DataFrame({"step": np.arange(losses.shape[2]), "loss": losses[0, 0]})
    return frame if held_out is None else frame.assign(held_out_loss=losses[0, 1])


def held_out_notes(fitted: Fitted) -> list[str]:
    held_out, losses = _training(fitted)
    if held_out is None or losses is None:
        return []
    whole = ", in whole clusters," * (fitted.weighting.cluster is not None)
    return [
        f"Adam held out {counted(held_out.sum(), 'row')}{whole} and kept step "
        f"{np.nanargmin(losses[0, 1]):,} of {losses.shape[2] - 1:,}, where their loss was least. "
        f"The log-likelihood and all other statistics cover the {counted((~held_out).sum(), 'row')}"
        " that it trained on."
    ]
