"""One fit's risk sets, in NumPy: its baseline, residuals, scores and information."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._coded.matrix import CodedMatrix, filled
from jaxph._hazards.moving import pairs
from jaxph._limits import check_limit
from jaxph._models.cox.estimation import CoxRows, Estimator, event_counts, step_before_first
from jaxph._models.cox.steps import StepTerms
from jaxph._records import as_batch, one_fit, take_rows


class Spells(NamedTuple):
    """Stretches of follow-up over which the design stands still: whole rows, or single steps."""

    row: Any
    x: Any  # (spell, column), which may be sparse
    risk: np.ndarray
    step: np.ndarray  # the last


class RiskSets:
    """`rows` have no fit's axis. Risks are relative to that at the `centre` of the design."""

    def __init__(
        self,
        estimator: Estimator,
        rows: CoxRows,
        coefficients: np.ndarray,
        centre: np.ndarray | None = None,
    ) -> None:
        self._estimator, self._rows, self._weight = estimator, rows, rows.weight
        self.steps = one_fit(estimator.steps(as_batch(rows)))
        self.event = rows.outcome.events[0] > 0
        x, self._coefficients = rows.covariates.x, np.append(0.0, coefficients)
        if centre is None:
            centre = (x @ rows.weight[:, None])[1:, 0] / rows.weight.sum()
        self.centre = centre
        if isinstance(x, CodedMatrix):
            self._origin, self._x = np.zeros(len(x)), (x.cells.sparse() @ x.mapping.T).tocsr()
        else:
            self._origin = np.append(0.0, centre)
            self._x = np.subtract(x.T, self._origin, order="C")
        self._offset = centre @ coefficients - self._origin @ self._coefficients
        self.predictor = self._x @ self._coefficients - self._offset
        self.events = self._by_step(self._weight * self.event)

    @cached_property
    def at_risk(self) -> np.ndarray:
        """The sums (step, column) of weight x risk x design."""
        found: Any = sum(
            self._moments(s, self._weight[s.row] * s.risk, s.step) for s in self._spells()
        )
        if self._estimator.moving is not None:
            return found
        if self.steps.entry is not None:
            found -= self._moments(self._whole, self._weight * self._whole.risk, self.steps.entry)
        return self._running(found[::-1], self.steps.stratum[::-1])[::-1]

    @cached_property
    def terms(self) -> StepTerms:
        if not self._estimator.efron:
            return StepTerms.of(np, self.at_risk, self.events)
        events, counts = self._weight * self.event, event_counts(self._rows)
        tied = self._moments(self._whole, events * self._whole.risk, self.steps.exit)
        count = self._by_step(events if counts is None else events * counts)
        return StepTerms.of(np, self.at_risk, self.events, tied, count)

    @property
    def lengths(self) -> np.ndarray:
        """Each column's root sum of squares, against which rounding error is judged."""
        return np.sqrt((self._x**2).T @ self._weight)[1:]

    def jumps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The baseline's log jumps, their variances, and their slopes by the coefficients."""
        terms, rise = self.terms, 1.0
        if terms.gap is not None:
            rise = (1 + terms.slope - terms.curve) / (1 + terms.slope) ** 2
        with np.errstate(divide="ignore"):
            logs, variances = np.log(terms.hazard), rise / self.events
        return logs, variances, self.centre - (self._means + self._origin)[:, 1:]

    def expected(self) -> np.ndarray:
        """Each row's expected events."""
        found = -self._spared(self.terms.spared)
        for spells in self._spells():
            own = spells.risk * self._over(spells, self.terms.hazard)
            found += np.bincount(spells.row, own, len(found))
        return found

    def schoenfeld(self) -> np.ndarray:
        """Each event's design (event, column) less the mean of its risk set."""
        return (filled(self._x[self.event]) - self.terms.mean[self.steps.exit[self.event]])[:, 1:]

    def scores(self) -> np.ndarray:
        """The gradient (row, coefficient) that a unit of each row's weight adds."""
        terms, found = self.terms, np.zeros(self._x.shape)
        check_limit(found.size, _limits.DESIGN_CELLS, "Rows times terms", "Use fewer levels.")
        table = terms.hazard[:, None] * self._means
        for spells in self._spells():
            passed = self._over(spells, table)
            own = spells.risk[:, None] * (passed - passed[:, :1] * filled(spells.x))
            found += own if self._estimator.moving is None else _summing(spells.row, found) @ own
        ended = np.flatnonzero(self.event)
        step, x = self.steps.exit[ended], filled(self._x[ended])
        found[ended] += x - terms.mean[step]
        if terms.gap is not None:
            # Efron's rule takes those with the event out of the risk set one by one.
            own = x - terms.mean[step] + ((1 + terms.slope)[:, None] * terms.gap)[step]
            share = self._whole.risk[ended] / self._by_step(self._weight * self._spared(1.0))[step]
            bend = terms.slope[step, None] * own + (terms.curve[:, None] * terms.gap)[step]
            found[ended] += (share * self.events[step])[:, None] * bend
        return found[:, 1:]

    def gradient(self, by_step: np.ndarray) -> np.ndarray:
        """The gradient, with each step's part multiplied by `by_step`."""
        own = self._weight * self.event * by_step[self.steps.exit]
        return (self._x.T @ own - (self.events * by_step) @ self.terms.mean)[1:]

    def information(self, by_step: np.ndarray) -> np.ndarray:
        """The information, likewise."""

        def squares(spells: Spells, expected: np.ndarray) -> np.ndarray:
            return filled(spells.x.T @ (spells.x * (self._weight[spells.row] * expected)[:, None]))

        terms = self.terms
        gross = sum(
            squares(s, s.risk * self._over(s, terms.hazard * by_step)) for s in self._spells()
        )
        if terms.spared is not None:
            gross -= squares(self._whole, self._spared(terms.spared * by_step))
        return (gross - terms.between(self.events * by_step))[1:, 1:]

    @cached_property
    def _whole(self) -> Spells:
        risk = np.exp(np.where(self.steps.exit > 0, self.predictor, -np.inf))
        return Spells(np.arange(len(risk)), self._x, risk, self.steps.exit)

    @property
    def _means(self) -> np.ndarray:
        """Minus the slopes of the log jumps, by the design's columns."""
        terms = self.terms
        if terms.gap is None:
            return terms.mean
        return terms.mean - (terms.slope + terms.curve / (1 + terms.slope))[:, None] * terms.gap

    def _spells(self) -> Iterator[Spells]:
        if (design := self._estimator.moving) is None:
            yield self._whole
            return
        positions = list(design.movement.positions)
        for row, step in pairs(step_before_first(self.steps) + 1, self.steps.exit):
            x, moving = self._x[row], take_rows(self._rows.covariates.moving, row)
            assert moving is not None
            x[:, positions] = design.at(moving, self.steps.time[step]).T - self._origin[positions]
            yield Spells(row, x, np.exp(x @ self._coefficients - self._offset), step)

    def _over(self, spells: Spells, table: np.ndarray) -> np.ndarray:
        """The sum of `table` (step, ...) over each spell's steps."""
        if self._estimator.moving is not None:
            return table[spells.step]
        passed, entry = self._running(table, self.steps.stratum), self.steps.entry
        return passed[spells.step] if entry is None else passed[spells.step] - passed[entry]

    def _spared(self, by_step: Any) -> np.ndarray:
        """For the rows with an event, their risk times their step's value."""
        values = np.broadcast_to(0.0 if by_step is None else by_step, self.events.shape)
        return self.event * self._whole.risk * values[self.steps.exit]

    def _moments(self, spells: Spells, values: np.ndarray, step: np.ndarray) -> np.ndarray:
        return filled(_summing(step, self.events, values) @ spells.x)

    def _by_step(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.steps.exit, values, len(self.steps.time))

    @staticmethod
    def _running(values: np.ndarray, stratum: np.ndarray) -> np.ndarray:
        """Cumulative sums within each stratum. They are 0 in the steps that have none."""
        values = (values.T * (stratum >= 0)).T
        if stratum.max() == 0:
            return np.cumsum(values, axis=0)
        return pd.DataFrame(values).groupby(stratum).cumsum().to_numpy().reshape(values.shape)


def _summing(places: np.ndarray, like: np.ndarray, values: np.ndarray | None = None) -> Any:
    """The sparse matrix that adds rows, times their `values`, at their `places` in `like`."""
    from scipy import sparse

    values = np.ones(len(places)) if values is None else values
    return sparse.csc_array((values, places, np.arange(len(places) + 1)), (len(like), len(places)))
