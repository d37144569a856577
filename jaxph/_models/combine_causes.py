"""Laws fitted to separate causes, as one population in which they compete."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxph import _limits
from jaxph._data.table import new_table
from jaxph._errors import DataError, counted, suggestion
from jaxph._inference.fit import Fit
from jaxph._inference.quantities import as_times, with_intervals
from jaxph._limits import check_limit
from jaxph._models.law_form import figures
from jaxph._models.law_form.form import LawForm
from jaxph._models.law_form.parts import label
from jaxph._models.law_form.predictions import Laws
from jaxph._report.document import Displayed, Document


def combine_causes(fits: Mapping[Any, Fit]) -> "CombinedCauses":
    """Join the `Parametric` fits of causes that do not overlap, given as {cause: fit}.

    Each is a law fitted to one cause's deaths over the whole exposure. The laws and their
    covariates may differ. The result of `fit_by(data, "cause")` will do.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise DataError("combine_causes takes two or more fits by cause: {'cancer': fit, ...}.")
    check_limit(len(fits), _limits.CAUSES, "Causes", "Merge the rare ones.")
    fits = dict(fits)
    for cause, fit in fits.items():
        if not (isinstance(fit, Fit) and isinstance(fit._form, LawForm)):
            raise DataError(f"The cause {cause!r} needs a fit of a Parametric model.")
    combined = CombinedCauses(fits)
    first, last = Laws(fits).span
    if first >= last:
        raise DataError("The causes were fitted to ages that do not overlap. Use the same rows.")
    return combined


class CombinedCauses(Displayed):
    """Competing causes, each with its law. The methods are those of `Fit`.

    `without` removes one or more causes, and leaves the hazards of the others as they are.
    """

    def __init__(self, fits: dict[Any, Fit]) -> None:
        self._fits = fits

    @property
    def notes(self) -> list[str]:
        """What the reader should know. Each fit has notes of its own."""
        fits = self._fits.values()
        spans = {Laws({None: fit}).span for fit in fits}
        notes = {
            "The causes were fitted to different ages. Check that they share one population and "
            "one unit of time.": len(spans) > 1,
            "Intervals take the fits as independent, though causes may move together within a "
            "period or a cluster.": any(
                fit._weighting.is_sandwich or fit.loglik is None for fit in fits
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
        laws, times = self._laws(without), None if times is None else as_times(times, "times")
        quantity = laws.curves(new_table(new), kind, times, start)
        return with_intervals(quantity, laws.estimates, level)

    def life_table(
        self, new: Any = None, *, times: Any = None, without: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The life table of all causes together."""
        laws = self._laws(without)
        return with_intervals(laws.life_table(new_table(new), times), laws.estimates, level)

    def life_expectancy(
        self, new: Any = None, *, ages: Any = None, without: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The mean remaining life at `ages`. With `without`, also the `gain` and its interval."""
        kept = None if without is None else self._kept(without)
        return Laws(self._fits).life_expectancy(new_table(new), ages, level, kept)

    def plot(self, kind: str = "incidence", ax: Any = None, *, new: Any = None) -> Any:
        """Draw a kind of prediction over the ages in the data, with bands; returns the axes."""
        draw, arguments = figures.for_new_rows(Laws(self._fits), kind, new)
        return draw(**arguments, ax=ax)

    def _document(self) -> Document:
        rows = []
        for cause, fit in self._fits.items():
            form: Any = fit._form
            events = fit._estimates.statistics["events"][0]
            rows.append((cause, *map(label, form.coordinates.recipe), events, fit.status))
        table = pd.DataFrame(rows, columns=["cause", "family", "transform", "events", "status"])
        title = f"Laws of {counted(len(rows), 'competing cause')}"
        return Document(title, tables={"Causes": table}, notes=self.notes)

    def _laws(self, without: Any) -> Laws:
        pairs = zip(self._fits.items(), self._kept(without), strict=True)
        return Laws(dict(pair for pair, kept in pairs if kept))

    def _kept(self, without: Any) -> tuple[bool, ...]:
        causes = list(self._fits)
        several = isinstance(without, list | tuple | set) and without not in causes
        removed = list(without) if several else [] if without is None else [without]
        for cause in removed:
            if cause not in causes:
                offer = suggestion(cause, causes, "causes")
                raise DataError(f"without={cause!r} is not a cause. {offer}")
        kept = tuple(cause not in removed for cause in causes)
        if not any(kept):
            raise DataError("without removes every cause. Leave at least one.")
        return kept
