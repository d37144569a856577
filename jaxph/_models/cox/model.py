"""The Cox model, how it reads its data, and the log-rank test."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxph._columns.frames import as_frame, names_of
from jaxph._columns.notes import warn
from jaxph._columns.table import Table
from jaxph._errors import DataError, check_choice
from jaxph._formulas.design import Design
from jaxph._formulas.moving import MovingDesign, Passage, design_rows, learn_in_time
from jaxph._formulas.outcomes import TIME_TOLERANCE, FollowUp, hazard_formula
from jaxph._hazards.proportionality import score_test
from jaxph._hazards.spells import chained_if_read
from jaxph._inference.sample import Rows, Sample, Weighting, varies_within
from jaxph._models.cox.estimation import Seen, Traits
from jaxph._models.cox.form import CoxForm
from jaxph._models.cox.risk_sets import RiskSets
from jaxph._models.piecewise.terms import Strata
from jaxph._results.model import Model, Reading
from jaxph._solvers.adam import Adam
from jaxph._solvers.maximize import Solver
from jaxph.likelihoods.partial import TIES


@dataclass(frozen=True)
class Cox(Model):
    """A free baseline hazard times exp(x'b), fitted by partial likelihood.

    Args:
        formula: Its left side is `Surv(exit, event)` or `Surv(entry, exit, event)`. Its terms may
            read `time()`.
        strata: Columns whose combinations each have their own baseline, such as matched sets.
        ties: "efron" or "breslow", for events at the same time.

    Example:
        >>> round(float(jp.Cox("Surv(followup, death) ~ age + sex").fit(mgus).params["age"]), 3)
        0.062
    """

    formula: str
    _: KW_ONLY
    strata: str | Sequence[str] | None = None
    ties: str = "efron"

    def __post_init__(self) -> None:
        object.__setattr__(self, "strata", names_of(self.strata) or None)
        check_choice("ties", self.ties, TIES)
        if hazard_formula(self.formula)[0].is_table:
            raise DataError("Cox needs records, in Surv. For a table use PiecewiseExponential.")

    def _solver(self, solver: Solver | None) -> Solver:
        if isinstance(solver, Adam):
            raise DataError("Adam takes a few rows at a time, which Cox's risk sets do not allow.")
        return super()._solver(solver)

    def _read(self, table: Table, weighting: Weighting) -> Reading:
        outcome, terms = hazard_formula(self.formula)
        weights = weighting.read(table, [*outcome.needs, *terms.needs, *(self.strata or ())])
        records = outcome.read(table)
        if late := "entry" in outcome.arguments:
            empty = records.end <= records.start
            problem = "There is an event at the moment of entry, when nobody is yet at risk,"
            table.refuse(empty & (records.events[0] > 0), problem, "Make the exit a little later.")
            table.leave_out(empty, "whose exit equals the entry")
        table.refuse_groups(table.total(records.events[0]) == 0, "There are no events to fit.")
        weight, cluster, records, _ = table.compact(Rows(*weights, records, None))
        strata, stratum = Strata.learn(self.strata or (), table)
        passage = _passage(records, late) if terms.reads_time else None
        if passage is None:
            design, values, seen = Design.learn_factors(terms, table)
        else:
            design, values, seen = learn_in_time(terms, table, passage)
        x, moving = design_rows(design, MovingDesign.of(design), table, values, passage)
        traits = Traits(x, stratum, moving=moving)
        # A whole frequency is so many tied events. Under other weights a row is one, as in R.
        if weighting.is_survey or (weighting.weights and (weight != np.round(weight)).any()):
            traits = traits._replace(counts=1 / weight)
        if cluster is not None and strata.columns and not varies_within(cluster, stratum).any():
            traits = traits._replace(undrawn=weight)
        form = CoxForm(self, design, strata, chained_if_read(outcome, terms.columns, records))
        return Reading(form, Rows(weight, cluster, records, traits), Seen(seen))


def _passage(records: FollowUp, late: bool) -> Passage:
    """time() is each event's time."""
    events = records.events[0] > 0
    times = np.unique(records.end[events])

    def passed(moments: np.ndarray) -> np.ndarray:
        return np.searchsorted(times, moments + TIME_TOLERANCE * np.abs(moments), "right")

    return Passage(times, passed(records.start) * late, passed(records.end) - 1, events)


class _Groups(Cox):
    """The groups of a log-rank test, at no difference between them."""

    def risk_sets(self, table: Table, weighting: Weighting) -> RiskSets:
        form, rows, _ = self._read(table, weighting)
        assert isinstance(form, CoxForm)
        rows = Sample.of(table, rows, weighting).rows
        return RiskSets(form.estimator, rows, np.zeros(len(form.terms)))


def logrank_test(
    formula: str,
    data: Any,
    *,
    strata: str | Sequence[str] | None = None,
    weights: str | None = None,
) -> pd.Series:
    """The log-rank test that groups have the same hazard: the score test of a Cox model.

    Args:
        formula: As for `Cox`. A factor compares its levels, and a number tests for a trend.
            `a * b` compares every combination.
        data, weights: The records, and a column of their frequencies.
        strata: Columns within whose combinations the groups are compared.

    Returns:
        `statistic, df, p_value`. Tied events have the hypergeometric variance, as in R's survdiff.

    Example:
        >>> jp.logrank_test("Surv(followup, death) ~ sex", mgus).round(2).tolist()
        [9.67, 1.0, 0.0]
    """
    table = Table(as_frame(data))
    sets = _Groups(formula, strata=strata, ties="breslow").risk_sets(table, Weighting(weights))
    for note in table.account.notes(0):
        warn(note)
    size = sets.at_risk[:, 0]
    drawn_once = (size - sets.events) / np.where(size > 1, size - 1, np.inf)
    gradient, variance = sets.gradient(np.ones(len(size))), sets.information(drawn_once)
    spread = np.sqrt(np.maximum(sets.information(np.ones(len(size))).diagonal(), 0))
    units = np.where(spread > 1e-7 * sets.lengths, 1 / np.maximum(spread, 1e-300), 0.0)
    statistic, df, p_value = score_test(gradient * units, variance * np.outer(units, units))
    if not df:
        raise DataError("There are no groups at risk together. Write them as in Surv(...) ~ group.")
    return pd.Series({"statistic": statistic, "df": df, "p_value": p_value})
