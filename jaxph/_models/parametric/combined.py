"""Laws fitted to separate causes, as one population in which they compete."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxph._columns.table import Table, new_table
from jaxph._errors import DataError, counted
from jaxph._hazards import curves, figures
from jaxph._hazards.subjects import Clock, Subjects
from jaxph._inference.abilities import Request
from jaxph._inference.estimates import Covariance, Estimates
from jaxph._inference.fitted import Fitted
from jaxph._inference.predictions import with_intervals
from jaxph._limits import CAUSES, check_limit
from jaxph._models.parametric.form import LawForm
from jaxph._models.parametric.parametrization import Competing
from jaxph._records import map_arrays
from jaxph._report.document import Document
from jaxph._results.fit import Fit
from jaxph._results.front import Displayed, contents


def combine_causes(fits: Mapping[Any, Fit]) -> "CombinedCauses":
    """Join the laws of causes that do not overlap, as one population in which they compete.

    Args:
        fits: {cause: fit}, each a `Parametric` fit to one cause's deaths over the whole exposure.
            Laws and covariates may differ. The result of `fit_by(data, "cause")` will do.

    Returns:
        A `CombinedCauses`, which gives incidence, life tables and the gain from removing a cause.

    Example:
        >>> formula = "Counts(age, age + 1, deaths, person_years)"
        >>> cause = jp.Parametric(formula, transform="gompertz").fit(denmark.query("age >= 60"))
        >>> twins = jp.combine_causes({"a": cause, "b": cause})
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise DataError("combine_causes takes two or more fits by cause: {'cancer': fit, ...}.")
    check_limit(len(fits), CAUSES, "Causes", "Merge the rare ones.")
    for cause, fit in (fits := dict(fits)).items():
        if not (isinstance(fit, Fit) and isinstance(contents(fit).form, LawForm)):
            raise DataError(
                f"The cause {cause!r} needs a fit of a Parametric model, with no frailty."
            )
    return CombinedCauses({cause: contents(fit) for cause, fit in fits.items()})


class CombinedCauses(Displayed):
    """Competing causes, each with its law. `combine_causes` makes one.

    To remove a cause, as `without` does, leaves the hazards of the others as they are.

    Example:
        >>> jp.combine_causes({"a": law, "b": law}).notes
        []
    """

    def __init__(self, fits: dict[Any, Fitted]) -> None:
        self._causes, self._fits = list(fits), list(fits.values())
        self._forms = [fit.able(LawForm, "Laws") for fit in self._fits]
        self._ages = np.vstack([fit.estimates.support.ages for fit in self._fits])
        self._clock = Clock(self._ages[:, 0].max(), self._ages[:, 1].min())
        if self._clock.first >= self._clock.last:
            problem = "The causes were fitted to ages that do not overlap."
            raise DataError(f"{problem} Use the same rows.")

    @property
    def notes(self) -> list[str]:
        """What the reader should know. Each fit has notes of its own."""
        notes = []
        if (self._ages != self._ages[0]).any():
            notes.append(
                "The causes were fitted to different ages. Check that they share one population "
                "and one unit of time."
            )
        if any(fit.weighting.is_sandwich or "loglik" not in fit.statistics for fit in self._fits):
            notes.append(
                "Intervals take the fits as independent, though causes may move together within a "
                "period or a cluster."
            )
        return notes

    def predict(
        self,
        new: Any = None,
        kind: str = "incidence",
        *,
        times: Any = None,
        start: Any = None,
        without: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Curves by cause, or overall survival.

        Args:
            new: Rows of covariates, if the laws have any.
            kind: "survival", or by cause "incidence", "net", "hazard" or "cumulative_hazard".
            times, start: The ages to predict at, for those alive at `start`.
            without: One or more causes to remove.
            level: The confidence level.

        Returns:
            A frame with an `estimate` and its interval for each row, time and cause.

        Example:
            >>> twins = jp.combine_causes({"a": law, "b": law})
            >>> twins.predict(times=80, start=60).estimate.round(2).tolist()
            [0.42, 0.42]
        """
        return self._frame(curves.curves, new, level, Request(kind, times, start, without))

    def life_table(
        self, new: Any = None, *, times: Any = None, without: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The life table of all causes together.

        Args:
            new: Rows of covariates, if the laws have any.
            times: The ages that bound the table's intervals.
            without: One or more causes to remove.
            level: The confidence level.

        Returns:
            A frame like that of `Fit.life_table`.

        Example:
            >>> twins = jp.combine_causes({"a": law, "b": law})
            >>> table = twins.life_table(times=[60, 80, 100], without="b")
        """
        return self._frame(curves.life_table, new, level, times, without)

    def life_expectancy(
        self, new: Any = None, *, ages: Any = None, without: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The mean remaining life.

        Args:
            new: Rows of covariates, if the laws have any.
            ages: The ages reached; by default the first in the data.
            without: One or more causes to remove.
            level: The confidence level.

        Returns:
            A frame with an `estimate` and its interval. With `without`, also the `gain` from it.

        Example:
            >>> twins = jp.combine_causes({"a": law, "b": law})
            >>> twins.life_expectancy(ages=60, without="b").gain.round(1).item()
            5.1
        """
        return self._frame(curves.life_expectancy, new, level, ages, without)

    def plot(self, kind: str = "incidence", ax: Any = None, *, new: Any = None) -> Any:
        """Draw a prediction over the ages in the data, with bands.

        Args:
            kind, new: As for `predict`.
            ax: The Matplotlib axes to draw on; new ones by default.

        Returns:
            The axes.

        Example:
            >>> ax = jp.combine_causes({"a": law, "b": law}).plot()
        """
        columns = [name for form in self._forms for name in form.design.terms.columns]
        table, groups = figures.new_rows(new, columns)
        outcome = self._forms[0].outcome
        return figures.curves(self._subjects(table), self._estimates, outcome, kind, groups)(ax)

    def _document(self) -> Document:
        rows = [
            (cause, form.name, fit.statistics["events"], fit.status)
            for cause, form, fit in zip(self._causes, self._forms, self._fits, strict=True)
        ]
        table = pd.DataFrame(rows, columns=["cause", "law", "events", "status"])
        title = f"Laws of {counted(len(rows), 'competing cause')}"
        return Document(title, tables={"Causes": table}, notes=self.notes)

    def _frame(self, of: Callable[..., Any], new: Any, level: float, *how: Any) -> pd.DataFrame:
        table = new_table(new)
        return with_intervals(of(self._subjects(table), table, *how), self._estimates, level)

    def _subjects(self, table: Table) -> Subjects:
        pairs = zip(self._forms, self._fits, strict=True)
        traits = tuple(form.followed(table, fit.estimates).traits[0] for form, fit in pairs)
        laws = Competing(tuple(form.law for form in self._forms))
        return Subjects(laws, traits, None, self._clock, self._causes)

    @cached_property
    def _estimates(self) -> Estimates:
        """The independent fits' terms end to end, as those of one fit."""
        from scipy.linalg import block_diag

        each = [fit.estimates for fit in self._fits]
        vectors = ((own.values, own.drift, own.roles) for own in each)
        matrices = ((own.slopes, own.covariance.core, own.flat, own.aliases) for own in each)
        values, drift, roles = map_arrays(lambda *parts: np.hstack(parts), *vectors)
        slopes, core, flat, aliases = (
            block_diag(*(own[0] for own in parts))[None] for parts in zip(*matrices, strict=True)
        )
        covariance, status = Covariance(core, np.zeros((1, 0))), each[0].status
        return Estimates(values, slopes, covariance, flat, drift, aliases, roles, status, None)
