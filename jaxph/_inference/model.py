"""What every model can do, given a way to read its data."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import fields
from typing import Any, ClassVar

from jaxph._data.frames import as_frame, group_codes, names_of
from jaxph._data.table import Need, Table
from jaxph._errors import ConvergenceError, DataError
from jaxph._inference.batch import estimate, estimate_groups
from jaxph._inference.estimates import FAILURES
from jaxph._inference.fit import Fit
from jaxph._inference.fits import Fits
from jaxph._inference.form import Form
from jaxph._inference.sample import Sample, Weighting
from jaxph._solvers.newton import Newton
from jaxph._solvers.problem import Solver
from jaxph._solvers.shapes import Arrays


class Model(ABC):
    """An immutable description of a model. Subclasses are frozen dataclasses."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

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
        """Fit by maximum likelihood to a pandas, Polars or Arrow table, or a dict of arrays.

        `weights` names a column of frequencies: the result equals that of repeated rows.
        `survey_weights` give pseudo-likelihood estimates. They, `cluster` and `robust` each give
        a sandwich covariance.
        """
        weighting = Weighting(weights, survey_weights, cluster, robust)
        table = Table(as_frame(data))
        form, sample, basis = self._sample(table, weighting)
        solver = self._solver(solver)
        estimates = estimate(form, sample.batch(), basis, solver, weighting)
        if estimates.failed[0]:
            raise ConvergenceError(FAILURES[estimates.status[0]])
        return Fit(self, form, estimates, weighting, table.account.notes(0), sample, solver)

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
        """One fit for each group of the columns `by`. A bad group fails alone.

        The work runs on all cores and devices, or on `executor`. A long run shows a progress
        bar on a terminal; `progress` forces it on or off.
        """
        weighting = Weighting(weights, survey_weights, cluster, robust)
        frame, names = as_frame(data), names_of(by)
        if not names:
            raise DataError("by must name at least one column.")
        groups, keys = group_codes(frame, names)
        if len(frame) and not len(keys):
            raise DataError(f"Every row has a missing value in {list(names)}.")
        table = Table(frame, groups, len(keys))
        unplaced = groups < 0
        table.used &= ~unplaced
        form, sample, basis = self._sample(table, weighting)
        solver = self._solver(solver)
        fitted, estimates = estimate_groups(
            form, sample, basis, solver, weighting, executor=executor, progress=progress
        )
        parts = (self, form, estimates, weighting, sample, solver)
        return Fits(*parts, keys, fitted, table.account, int(unplaced.sum()))

    @abstractmethod
    def _columns(self, table: Table) -> Sequence[Need]:
        """What a row must have a value for, or be left out."""

    @abstractmethod
    def _read(self, table: Table, rows: Arrays) -> tuple[Form, Arrays, Arrays]:
        """The form; `rows` with the model's arrays added; and each group's first basis.

        `rows` come with "weight". They have the row as last axis and no axis for the fit.
        Check the outcome, pass `rows` through `table.compact`, and then learn the design.
        """

    def _restore(self, state: dict[str, Any]) -> Form:
        """The form whose `state` was saved."""
        raise DataError(f"A {type(self).__name__} fit cannot be loaded.")

    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments, as JSON values."""
        return {field.name: getattr(self, field.name) for field in fields(self) if field.init}

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> "Model":
        """The inverse of `_arguments`."""
        return cls(**arguments)

    def _title(self) -> str:
        """One line that says what is fitted."""
        return f"{type(self).__name__}: {getattr(self, 'formula', '')}"

    def _solver(self, solver: Solver | None) -> Solver:
        if solver is not None and not isinstance(solver, Solver):
            raise DataError(f"solver must be Newton(...) or Adam(...), not {solver!r}.")
        return solver or Newton()

    def _sample(self, table: Table, weighting: Weighting) -> tuple[Form, Sample, Arrays]:
        if not len(table):
            raise DataError("The data have no rows.")
        table.leave_out_missing([*self._columns(table), *weighting.columns])
        table.compact({})
        form, rows, basis = self._read(table, weighting.read(table))
        weighting.check_clusters(table, rows)
        return form, Sample.of(table, table.compact(rows)), basis
