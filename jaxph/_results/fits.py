"""The fits of many groups, as users hold them. They stay as arrays until one is asked for."""

import os
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import pandas as pd

from jaxph._columns.table import Table, new_table
from jaxph._errors import ConvergenceError, DataError, suggestion
from jaxph._hazards import curves
from jaxph._hazards.form import HazardForm
from jaxph._inference.abilities import HasRates, Predicts, Request
from jaxph._inference.estimates import Estimates
from jaxph._inference.predictions import Quantity
from jaxph._report.atomic import write_atomically
from jaxph._report.document import Document
from jaxph._report.labels import Labels, labelled
from jaxph._results import group_printing
from jaxph._results.carrying import Keep, carrying
from jaxph._results.fit import Fit
from jaxph._results.front import Displayed, Front
from jaxph._results.group_predictions import Question, any_fit, percent_changes, predictions
from jaxph._results.groups import GroupFits


class Fits(Front[GroupFits], Displayed, Mapping[Any, Fit]):
    """One fit for each group. `fits[key]` is a `Fit`; with several columns the key is a tuple.

    Example:
        >>> jp.Poisson("deaths ~ year", exposure="person_years").fit_by(road, "sex")["male"].n_rows
        33
    """

    def __init__(self, model: Any, held: GroupFits) -> None:
        super().__init__(held)
        self._model = model

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @property
    def statistics(self) -> pd.DataFrame:
        """A row for each group: its `status`, the `reason` if it failed, and its statistics."""
        return self._held.statistics()

    @property
    def notes(self) -> list[str]:
        """Notes on all groups together. `fits[key].notes` are a group's own."""
        return self._held.notes()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Every group's terms with their Wald intervals. A failed group's are NaN.

        Args:
            level: The intervals' coverage.

        Returns:
            The `by` columns, `term`, then the columns of `Fit.summary`.

        Example:
            >>> fits = jp.Poisson("deaths ~ year", exposure="person_years").fit_by(road, "sex")
            >>> fits.summary().term.tolist()
            ['Intercept', 'year', 'Intercept', 'year']
        """
        return self._held.summary(level)

    def predict(
        self,
        new: Any = None,
        kind: str | None = None,
        *,
        times: Any = None,
        start: Any = None,
        without: Any = None,
        state: Any = None,
        frailty: Any = None,
        level: float = 0.95,
        keep: Keep = False,
    ) -> pd.DataFrame:
        """Every group's predictions for every new row.

        They are NaN, with a `DataWarning`, where a group failed or lacks a row's level.

        Args:
            new, kind, times, start, without, state, frailty, level, keep: As in `Fit.predict`.

        Returns:
            The `by` columns, then those of `Fit.predict`.

        Example:
            >>> fits = jp.Poisson("deaths ~ year", exposure="person_years").fit_by(road, "sex")
            >>> (1e5 * fits.predict({"year": [2000]}, "rate").estimate).round(1).tolist()
            [5.9, 15.0]
        """
        form = any_fit(self._held).able(Predicts, "Predictions")
        request = form.complete(Request(kind, times, start, without, state, frailty))
        question = Question(partial(form.prediction, request=request), new_table(new), start)
        return predictions(self._held, question, level, keep)

    def annual_change(
        self, time: str, new: Any = None, *, level: float = 0.95, keep: Keep = False
    ) -> pd.DataFrame:
        """Every group's percent change in the rate per unit of time.

        Args:
            time, new, level, keep: As in `Fit.annual_change`.

        Returns:
            The `by` columns, then those of `Fit.annual_change`; NaN where a group has none.

        Example:
            >>> fits = jp.Poisson("deaths ~ year", exposure="person_years").fit_by(road, "sex")
            >>> fits.annual_change("year").estimate.round(1).tolist()
            [-4.6, -4.1]
        """
        if new is None:
            return carrying(percent_changes(self._held, time, level), new, keep)
        form = any_fit(self._held).able(HasRates, "Changes at given rows")
        question = Question(partial(form.rate_changes, time=time), new_table(new))
        return predictions(self._held, question, level, keep)

    def life_expectancy(
        self, new: Any = None, *, ages: Any = None, level: float = 0.95, keep: Keep = False
    ) -> pd.DataFrame:
        """Every group's mean remaining life, under a law or with an open last interval.

        Args:
            new, level, keep: As in `Fit.life_expectancy`.
            ages: One or more ages reached; by default the first break, or for a law the latest
                age at which a group's data begin.

        Returns:
            The `by` columns, then those of `Fit.life_expectancy`; NaN where a group has none.

        Example:
            >>> fits = law.model.fit_by(denmark.query("age >= 60"), "sex")
            >>> fits.life_expectancy(ages=65).estimate.round(1).tolist()
            [17.7, 14.2]
        """
        form = any_fit(self._held).able(HazardForm, "Life expectancies")

        def ask(estimates: Estimates[Any], table: Table) -> Quantity[Any, Any]:
            return curves.life_expectancy(form.followed(table, estimates), table, ages)

        return predictions(self._held, Question(ask, new_table(new)), level, keep)

    def plot(
        self,
        term: str | None = None,
        ax: Any = None,
        *,
        along: str | None = None,
        level: float = 0.95,
        labels: Labels = None,
    ) -> Any:
        """Draw a term across the groups, as a ratio if it is one.

        Args:
            term: Its name; by default the first effect.
            ax, labels: As in `Fit.plot`.
            along: A `by` column to draw lines along; by default one of years, dates or ages.
                Without one the groups stand side by side.
            level: The intervals' coverage.

        Returns:
            The axes, or the first of several panels.

        Example:
            >>> fits = jp.Poisson("deaths ~ sex", exposure="person_years").fit_by(road, "year")
            >>> fits.plot("sex[T.male]").get_xlabel()
            'year'
        """
        with labelled(labels):
            return group_printing.plot(self._held, term, along, level, ax)

    def report(self, path: str | os.PathLike[str], *, labels: Labels = None) -> None:
        """Write one self-contained HTML page with the notes, a figure for each term and the tables.

        Args:
            path, labels: As in `Fit.report`.

        Example:
            >>> fits = jp.Poisson("deaths ~ sex", exposure="person_years").fit_by(road, "year")
            >>> fits.report("years.html")
        """
        from jaxph._report.html import as_page

        with labelled(labels):
            figures = dict(group_printing.figures(self._held, 0.95).values())
            write_atomically(path, as_page(self._document(), figures))

    def __getitem__(self, key: Any) -> Fit:
        if (group := self._held.groups.find(key)) is None:
            known = self._held.groups.labels[:2000]
            raise KeyError(f"There is no group {key!r}. {suggestion(key, known, 'groups')}")
        if self._held.failed[group]:
            error = DataError if self._held.places[group] < 0 else ConvergenceError
            raise error(f"The group {key!r} failed. {self._held.reason(group)}")
        return Fit(self._model, self._held.one(group))

    def __contains__(self, key: Any) -> bool:
        return self._held.groups.find(key) is not None

    def __iter__(self) -> Iterator[Any]:
        return iter(self._held.groups.labels)

    def __len__(self) -> int:
        return len(self._held.groups)

    def _document(self) -> Document:
        return group_printing.document(self._held, 0.95)
