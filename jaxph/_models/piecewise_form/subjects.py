"""The rows to predict for, placed in a fit's strata and on its baseline's time scale."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxph._data.notes import warn
from jaxph._data.table import Table
from jaxph._errors import DataError, listing, suggestion
from jaxph._inference.estimates import Estimates
from jaxph._inference.quantities import Output, Quantity
from jaxph._inference.whiten import undetermined
from jaxph._models.hazard_draws import refuse_terms_in_time
from jaxph._models.piecewise_form import unknowns
from jaxph._models.piecewise_form.layout import Layout
from jaxph._models.piecewise_form.timeline import FAR
from jaxph._models.shifting.plan import row_shifts
from jaxph._solvers.shapes import Arrays


def new_rows(layout: Layout, basis: Arrays, table: Table) -> Arrays:
    """The design, strata and places among the shifts of rows that were not fitted."""
    x = layout.design.matrix(table, basis["seen"][0])
    x[:, undetermined(x.T, basis["null"][0], table.index)] = np.nan
    unplaced = basis["aliased"][:, layout.effect_terms] & basis.get("free", True)
    if "alias" not in basis and unplaced.any():
        warn(
            "This fit does not record what its aliased terms depend on, so they are taken as 0. "
            "That is right only for rows like those fitted. To have it checked, fit again."
        )
    return {
        "x": x,
        "stratum": layout.strata.match(table, basis["seen_stratum"][0]),
        "shifted": layout.plan.match(table, basis["seen_shift"][0]),
    }


def exposed_cells(layout: Layout, basis: Arrays) -> np.ndarray:
    """Where (stratum, interval) one fit knows its baseline."""
    return basis["exposed"][0].reshape(len(layout.strata), -1)


@dataclass(frozen=True)
class Subjects:
    """`x` is the whitened design (row, column)."""

    layout: Layout
    estimates: Estimates
    x: np.ndarray
    stratum: np.ndarray
    shift: np.ndarray

    @classmethod
    def of(cls, layout: Layout, estimates: Estimates, rows: Arrays) -> "Subjects":
        """From `new_rows`, or from fitted rows without the fit's axis."""
        shift = row_shifts(estimates.basis["shift"], rows["shifted"][None])[0]
        x = rows["x"].T @ estimates.basis["transform"][0]
        return cls(layout, estimates, x, rows["stratum"], shift)

    @property
    def basis(self) -> Arrays:
        """The fit's basis."""
        return self.estimates.basis

    def check_fixed(self) -> None:
        """Refuse to follow the subjects through time if their terms move with it."""
        layout = self.layout
        refuse_terms_in_time(layout.outcome, layout.design, layout.placing_columns, layout.chained)

    def kept(self, without: Any) -> np.ndarray:
        """Which causes are in force."""
        kept, causes = self.basis["active"][0].copy(), self.layout.causes
        if without is None:
            return kept
        if causes is None:
            raise DataError("without= removes one of several causes. Fit CompetingRisks.")
        for cause in without if isinstance(without, list | tuple | set) else [without]:
            if str(cause) not in map(str, causes):
                raise DataError(
                    f"There is no cause {cause!r}. {suggestion(cause, causes, 'causes')}"
                )
            kept[list(map(str, causes)).index(str(cause))] = False
        if not kept.any():
            raise DataError("without= must leave at least one cause.")
        return kept

    def masks(self, kept: np.ndarray, by_cause: bool) -> tuple[np.ndarray, np.ndarray]:
        """For each result, the causes that it is about and their label."""
        if not by_cause:
            return kept[None].astype(float), np.array([None])
        return np.eye(len(kept))[kept], np.array(self.layout.cause_labels, dtype=object)[kept]

    def check_times(self, times: np.ndarray) -> None:
        """Refuse times about which the model says nothing."""
        own = self.layout.own
        if (outside := own.outside(times)).any():
            raise DataError(
                f"The model covers times from {own.edges[0]:.10g} to {own.edges[-1]:.10g}, not "
                f"{listing(f'{time:.10g}' for time in np.unique(times[outside]))}. To go on at "
                "the last hazard, fit with an infinite last break."
            )

    def on_baseline(self, row: np.ndarray, times: Any) -> np.ndarray:
        """`times` of the subjects `row`, less their shifts."""
        return np.minimum(times - self.shift[row], FAR)

    def interval(self, row: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The baseline's interval (a, b] at `times`; at the first break, the one that starts."""
        timeline, first = self.layout.timeline, self.on_baseline(row, self.layout.own.edges[0])
        return np.maximum(timeline.ending(self.on_baseline(row, times)), timeline.starting(first))

    def horizon(self, row: np.ndarray, start: Any) -> np.ndarray:
        """The baseline's time up to which the hazard is known, from the subjects' `start`."""
        timeline, exposed = self.layout.timeline, exposed_cells(self.layout, self.basis)
        gaps = np.where(exposed, np.inf, timeline.edges[:-1])
        next_gap = np.minimum.accumulate(gaps[:, ::-1], axis=1)[:, ::-1]
        begins = self.on_baseline(row, start)
        return np.maximum(next_gap[self.stratum[row], timeline.starting(begins)], begins)

    def unknown(self, row: np.ndarray, start: Any, end: np.ndarray) -> np.ndarray:
        """Which spans meet an interval in which nobody was observed."""
        beyond = self.on_baseline(row, end) - self.layout.timeline.slack.max()
        return beyond > self.horizon(row, start)

    def quantity(
        self,
        function: Callable[..., Any],
        row: np.ndarray,
        points: Arrays,
        labels: pd.DataFrame,
        outputs: Mapping[str, Output],
        unknown: np.ndarray | None = None,
    ) -> Quantity:
        """`function` at points that belong to the subjects `row`."""
        layout, basis = self.layout, self.basis
        strata, subset = np.unique(self.stratum[row], return_inverse=True)
        hazards = np.arange(layout.n_hazards).reshape(-1, len(layout.strata), len(layout.timeline))
        effects = np.tile(np.arange(len(layout.effects)) + layout.n_hazards, (len(strata), 1))
        subsets = np.hstack([hazards[:, strata].swapaxes(0, 1).reshape(len(strata), -1), effects])
        shared = {
            "edges": np.minimum(layout.timeline.edges, FAR),
            "map": layout.effects.map(basis["transform"], basis["active"])[0],
        }
        if unknown is not None and unknown.any():
            warn(
                "Some results are NaN: they need an interval in which nobody of that stratum was "
                "observed. Ask for other times. With late entry, begin later: by start= in a "
                "prediction, or by the first of times= in a life table."
            )
        points = {"x": self.x[row], **points} if "x" not in points else points
        quantity = Quantity(function, points, labels, outputs, shared, subsets, subset)
        if (void := unknowns.aliased(quantity, self.estimates)).any():
            warn(
                "Some results are NaN: they depend on an aliased term, which the fitted rows "
                "cannot tell from the baseline."
            )
        if unknown is not None:
            void |= unknown.reshape(len(void), -1)
        one_event = unknowns.one_event(layout, quantity, self.estimates)
        return replace(quantity, unknown=void, one_event=one_event)
