"""Laws fitted to separate causes, as one population in which they compete."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._columns.table import Table, new_table
from jaxph._errors import DataError, counted
from jaxph._hazards import curves, figures
from jaxph._hazards.subjects import Clock, Subjects
from jaxph._inference.abilities import Request
from jaxph._inference.estimates import Covariance, Estimates
from jaxph._inference.fitted import Fitted
from jaxph._inference.predictions import with_intervals
from jaxph._limits import check_limit
from jaxph._models.parametric.form import LawForm
from jaxph._models.parametric.parametrization import Competing
from jaxph._records import map_arrays
from jaxph._report.document import Document
from jaxph._results.fit import Fit
from jaxph._results.front import Displayed, contents


def combine_causes(fits: Mapping[Any, Fit]) -> "CombinedCauses":
    """Join the `Parametric` fits of causes that do not overlap, given as {cause: fit}.

    Each is a law fitted to one cause's deaths over the whole exposure. The laws and their
    covariates may differ. The result of `fit_by(data, "cause")` will do.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise DataError("combine_causes takes two or more fits by cause: {'cancer': fit, ...}.")
    check_limit(len(fits), _limits.CAUSES, "Causes", "Merge the rare ones.")
    for cause, fit in (fits := dict(fits)).items():
        if not (isinstance(fit, Fit) and isinstance(contents(fit).form, LawForm)):
            raise DataError(f"The cause {cause!r} needs a fit of a Parametric model.")
    return CombinedCauses({cause: contents(fit) for cause, fit in fits.items()})


class CombinedCauses(Displayed):
    """Competing causes, each with its law. The methods are those of `Fit`.

    `without` removes one or more causes, and leaves the hazards of the others as they are.
    """

    def __init__(self, fits: dict[Any, Fitted]) -> None:
        self._causes, self._fits = list(fits), list(fits.values())
        self._forms = [fit.able(LawForm, "Laws") for fit in self._fits]
        self._ages = np.vstack([fit.estimates.support.ages for fit in self._fits])
        self._clock = Clock(self._ages[:, 0].max(), self._ages[:, 1].min())
        if self._clock.first >= self._clock.last:
            raise DataError(
                "The causes were fitted to ages that do not overlap. Use the same rows."
            )

    @property
    def notes(self) -> list[str]:
        """What the reader should know. Each fit has notes of its own."""
        notes = {
            "The causes were fitted to different ages. Check that they share one population and "
            "one unit of time.": (self._ages != self._ages[0]).any(),
            "Intervals take the fits as independent, though causes may move together within a "
            "period or a cluster.": any(
                fit.weighting.is_sandwich or "loglik" not in fit.statistics for fit in self._fits
            ),
        }
        return [note for note, applies in notes.items() if applies]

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
        """Overall "survival", or by cause "incidence", "net", "hazard" or "cumulative_hazard"."""
        table, request = new_table(new), Request(kind, times, start, without)
        return with_intervals(
            curves.curves(self._subjects(table), table, request), self._estimates, level
        )

    def life_table(
        self, new: Any = None, *, times: Any = None, without: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The life table of all causes together."""
        quantity = curves.life_table(self._subjects(table := new_table(new)), table, times, without)
        return with_intervals(quantity, self._estimates, level)

    def life_expectancy(
        self, new: Any = None, *, ages: Any = None, without: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The mean remaining life at `ages`. With `without`, also the `gain` and its interval."""
        quantity = curves.life_expectancy(
            self._subjects(table := new_table(new)), table, ages, without
        )
        return with_intervals(quantity, self._estimates, level)

    def plot(self, kind: str = "incidence", ax: Any = None, *, new: Any = None) -> Any:
        """Draw a kind of prediction over the ages in the data, with bands; returns the axes."""
        table, groups = figures.new_rows(
            new, [n for form in self._forms for n in form.design.terms.columns]
        )
        return figures.curves(
            self._subjects(table), self._estimates, self._forms[0].outcome, kind, groups
        )(ax)

    def _document(self) -> Document:
        each = zip(self._causes, self._forms, self._fits, strict=True)
        rows = [
            (cause, *form.labels, fit.statistics["events"], fit.status) for cause, form, fit in each
        ]
        table = pd.DataFrame(rows, columns=["cause", "family", "transform", "events", "status"])
        return Document(
            f"Laws of {counted(len(rows), 'competing cause')}",
            tables={"Causes": table},
            notes=self.notes,
        )

    def _subjects(self, table: Table) -> Subjects:
        pairs = zip(self._forms, self._fits, strict=True)
        traits = tuple(form.followed(table, fit.estimates).traits[0] for form, fit in pairs)
        return Subjects(
            Competing(tuple(form.law for form in self._forms)),
            traits,
            None,
            self._clock,
            self._causes,
        )

    @cached_property
    def _estimates(self) -> Estimates:
        """The independent fits' terms end to end, as those of one fit."""
        from scipy.linalg import block_diag

        each = [fit.estimates for fit in self._fits]
        vectors = ((own.values, own.drift, own.roles) for own in each)
        matrices = ((own.slopes, own.covariance.core, own.flat, own.aliases) for own in each)
        values, drift, roles = map_arrays(lambda *parts: np.hstack(parts), *vectors)
        slopes, core, flat, aliases = map_arrays(
            lambda *parts: block_diag(*(p[0] for p in parts))[None], *matrices
        )
        covariance = Covariance(core, np.zeros((1, 0)))
        return Estimates(
            values, slopes, covariance, flat, drift, aliases, roles, each[0].status, None
        )
