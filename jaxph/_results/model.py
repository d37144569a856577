"""What every model can do, given a way to read its data."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple, Self

from jaxph._columns.frames import as_frame, names_of
from jaxph._columns.groups import Groups
from jaxph._columns.table import Table
from jaxph._errors import ConvergenceError, DataError
from jaxph._inference.estimates import FAILURES
from jaxph._inference.estimation import estimate, estimate_groups
from jaxph._inference.fitted import Fitted
from jaxph._inference.form import Form
from jaxph._inference.sample import Rows, Sample, Weighting
from jaxph._inference.training import TrainedForm, train
from jaxph._results.fit import Fit
from jaxph._results.fits import Fits
from jaxph._results.groups import GroupFits
from jaxph._solvers.adam import Adam
from jaxph._solvers.maximize import Solver
from jaxph._solvers.newton import Newton


class Reading(NamedTuple):
    """What a model makes of its data."""

    form: Form[Any, Any, Any, Any]
    rows: Rows[Any, Any]  # without the fit's axis
    support: Any  # with the group as first axis


class Model(ABC):
    """An immutable description of a model. Subclasses are frozen dataclasses."""

    def __new__(cls, *_: Any, **arguments: Any) -> Self:
        if "frailty" in arguments and not hasattr(cls, "frailty"):
            raise DataError(
                f"{cls.__name__} takes no frailty. PiecewiseExponential and Parametric do, for one "
                "cause at a time, and so does Poisson. Or give cluster= when fitting."
            )
        return super().__new__(cls)

    def fit(
        self,
        data: Any,
        *,
        weights: str | None = None,
        survey_weights: str | None = None,
        cluster: str | None = None,
        robust: bool = False,
        solver: Solver | None = None,
    ) -> Fit:
        """Fit by maximum likelihood.

        Args:
            data: A pandas, Polars or Arrow table, or a dict of arrays.
            weights: A column of frequencies. The result equals that of repeated rows.
            survey_weights: A column of sampling weights, for a pseudo-likelihood and a sandwich.
            cluster, robust: A column of clusters, or True for independent rows: a sandwich.
            solver: `Newton(...)`, the default, or `Adam(...)`.

        Returns:
            The `Fit`. Where no maximum is found, `ConvergenceError` is raised.

        Example:
            >>> jp.Poisson("deaths ~ sex", exposure="person_years").fit(road, cluster="year").status
            'converged'
        """
        weighting = Weighting(weights, survey_weights, cluster, robust)
        table = Table(as_frame(data))
        form, rows, support = self._read(table, weighting)
        sample, solver = Sample.of(table, rows, weighting), self._solver(solver)
        if isinstance(form, TrainedForm) and isinstance(solver, Adam):
            estimates = train(form, sample.batch, solver, weighting)
        else:
            _refuse_held_out(solver)
            estimates = estimate(form, sample.batch, support, solver, weighting)
        notes = table.account.notes(0)
        if estimates.failed[0]:  # What was noted of the rows is often the cause.
            on_rows = ["The notes on the data:", *notes] if notes else []
            raise ConvergenceError(" ".join([FAILURES[estimates.status[0]], *on_rows]))
        return Fit(self, Fitted(form, estimates, weighting, notes, sample, solver))

    def fit_by(
        self,
        data: Any,
        by: str | Sequence[str],
        *,
        weights: str | None = None,
        survey_weights: str | None = None,
        cluster: str | None = None,
        robust: bool = False,
        solver: Solver | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Fits:
        """Fit each group apart. A bad group fails alone.

        Args:
            data, weights, survey_weights, cluster, robust, solver: As in `fit`.
            by: The column or columns that make the groups.
            executor: A `concurrent.futures` executor; by default all cores and devices are used.
            progress: Whether to show a bar; by default for a long run on a terminal.

        Returns:
            The `Fits`, by group.

        Example:
            >>> sorted(jp.Poisson("deaths ~ year", exposure="person_years").fit_by(road, "sex"))
            ['female', 'male']
        """
        weighting = Weighting(weights, survey_weights, cluster, robust)
        if not (names := names_of(by)):
            raise DataError("by must name at least one column.")
        groups, table = Groups.of(as_frame(data), names)
        form, rows, support = self._read(table, weighting)
        sample, solver = Sample.of(table, rows, weighting), self._solver(solver)
        _refuse_held_out(solver)
        found = estimate_groups(form, sample, support, solver, weighting, executor, progress)
        return Fits(self, GroupFits(groups, form, *found, weighting, sample, solver))

    @abstractmethod
    def _read(self, table: Table, weighting: Weighting) -> Reading:
        """Read the weights and check the outcome, `table.compact` these, then learn the design."""

    def _solver(self, solver: Solver | None) -> Solver:
        if solver is not None and not isinstance(solver, Solver):
            raise DataError(f"solver must be Newton(...) or Adam(...), not {solver!r}.")
        return solver or Newton()


def _refuse_held_out(solver: Solver) -> None:
    if isinstance(solver, Adam) and solver.held_out is not None:
        raise DataError("held_out works only in Custom(...).fit, not in fit_by or other models.")
