"""The piecewise-exponential and competing-risks models, and how they read and check their data."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from jaxph import _limits
from jaxph._columns.frames import as_frame, names_of
from jaxph._columns.levels import Level, plain_level
from jaxph._columns.notes import warn
from jaxph._columns.table import Need, Table
from jaxph._errors import DataError, check_choice, listing
from jaxph._formulas.design import Design
from jaxph._formulas.moving import Passage, design_rows, learn_in_time
from jaxph._formulas.outcomes import FollowUp, Outcome, hazard_formula
from jaxph._hazards.spells import chained_if_read
from jaxph._inference.fitted import Fitted
from jaxph._inference.sample import Rows, Weighting
from jaxph._limits import check_limit
from jaxph._models.frailty.description import Frailty
from jaxph._models.piecewise.estimation import Estimator
from jaxph._models.piecewise.form import PiecewiseForm, effects_of
from jaxph._models.piecewise.frailty import FrailPiecewise, frailty_of
from jaxph._models.piecewise.published import given_estimates
from jaxph._models.piecewise.shifts.plan import (
    Shift,
    ShiftPlan,
    checked_shift,
    row_shifts,
    shift_columns,
)
from jaxph._models.piecewise.terms import Covered, PiecewiseRows, Placed, Strata, Structure
from jaxph._observed.breaks import checked_breaks, choose_breaks, cut_to_breaks, even_breaks
from jaxph._observed.timeline import Timeline
from jaxph._records import as_batch
from jaxph._results.fit import Fit
from jaxph._results.model import Model, Reading

# The label for no event, and the causes if the model tells them apart.
Labels = tuple[Level, list[Level] | None]


class PiecewiseModel(Model):
    """What `PiecewiseExponential` and `CompetingRisks` share."""

    formula: str
    breaks: Any
    strata: Any
    shift: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "breaks", checked_breaks(self.breaks))
        object.__setattr__(self, "strata", names_of(self.strata) or None)
        object.__setattr__(self, "shift", checked_shift(self.shift))
        if hazard_formula(self.formula)[1].reads_time and self.shift is not None:
            raise DataError("A shift moves the baseline's time, so it does not go with time().")
        searched = self.shift.columns if isinstance(self.shift, Shift) else ()
        if both := {*searched} & {*(self.strata or ())}:
            raise DataError(
                f"{min(both)!r} cannot be both a stratum and shifted: a stratum's own baseline "
                "fits any shift equally well."
            )

    def from_params(
        self,
        params: Mapping[str, float],
        data: Any = None,
        *,
        log_baseline: Any = None,
        causes: Sequence[Level] | None = None,
        cov: Any = None,
    ) -> Fit:
        """A fit whose parameters are given, such as those of a published table.

        The model needs its `breaks` as times, and any shifts fixed.

        Args:
            params: A value for each term, by its name.
            data: Rows with the covariates alone, which hold every level.
            log_baseline: The baseline terms at once, if `params` lacks them: by cause if the
                baselines are separate, then by stratum, then by interval.
            causes: The causes' labels, for `CompetingRisks` with `Surv`.
            cov: The terms' covariance, as a frame by term. With it, predictions have intervals.

        Returns:
            A `Fit` that predicts and simulates, and holds no rows.

        Example:
            >>> model = jp.PiecewiseExponential("Surv(time, died) ~ x", breaks=[0, 10])
            >>> given = model.from_params({"x": 0.7}, {"x": [0, 1]}, log_baseline=[-3])
            >>> given.predict({"x": [1]}, times=10).estimate.round(3).item()
            0.367
        """
        if not isinstance(self.breaks, tuple) or isinstance(self.shift, Shift):
            raise DataError("A model with given parameters needs its breaks, and fixed shifts.")
        if getattr(self, "frailty", None) is not None:
            raise DataError("A model with given parameters takes no frailty. Leave it out.")
        outcome, terms = hazard_formula(self.formula)
        table = Table(as_frame({"": [0]} if data is None else data))
        table.refuse_missing(self._covariates())
        labels = self._given_labels(outcome, causes)
        structure, _, support = self._structure(table, Timeline(np.array(self.breaks)), labels)
        estimates = given_estimates(structure, support, params, log_baseline, cov)
        notes = ["These parameters were given, not fitted."]
        factors = zip(terms.factors, structure.design.factors, strict=True)
        if learning := [expression.text for expression, factor in factors if factor.state]:
            notes.append(
                f"{listing(learning)} took its knots or centre from the rows given. Unless they "
                "are the rows that were fitted, write the constants out, as in I(age - 70)."
            )
            warn(notes[-1])
        form = PiecewiseForm(self, Estimator(structure))
        return Fit(self, Fitted(form, estimates, Weighting(), notes))

    @abstractmethod
    def _read_outcome(self, outcome: Outcome, table: Table) -> tuple[FollowUp, Labels]: ...

    @abstractmethod
    def _given_labels(self, outcome: Outcome, causes: Sequence[Level] | None) -> Labels:
        """Those of a fit that has no events to read."""

    def _covariates(self) -> list[Need]:
        _, terms = hazard_formula(self.formula)
        return [*terms.needs, *(self.strata or ()), *shift_columns(self.shift)]

    def _read(self, table: Table, weighting: Weighting) -> Reading:
        outcome = hazard_formula(self.formula)[0]
        weights = weighting.read(table, [*outcome.needs, *self._covariates()])
        follow_up, labels = self._read_outcome(outcome, table)
        rows = table.compact(Rows(*weights, follow_up, None))
        if isinstance(self.shift, Shift) and self.breaks is None and not outcome.is_table:
            own = even_breaks(self.shift.step, table, rows.outcome)
        else:
            own = choose_breaks(self.breaks, table, rows)
        rows = cut_to_breaks(own, table, rows)
        n_events = table.total(np.any(rows.outcome.events, axis=0))
        table.refuse_groups(n_events == 0, "There are no events to fit.")
        weight, cluster, follow_up, _ = table.compact(rows)
        structure, placed, support = self._structure(table, own, labels, follow_up)
        if structure.causes and not outcome.is_table:
            active = np.column_stack([table.total(events) > 0 for events in follow_up.events])
            support = support._replace(active=active)
        structure.check_groups(table.account.n_groups)
        complete = Rows(weight, cluster, follow_up, placed)
        chained = chained_if_read(outcome, structure.design.terms.columns, follow_up)
        estimator = _checked_estimator(structure, table, complete)
        return Reading(PiecewiseForm(self, estimator, chained), complete, support)

    def _structure(
        self, table: Table, own: Timeline, labels: Labels, records: FollowUp | None = None
    ) -> tuple[Structure, Placed, Covered]:
        (outcome, terms), (censored, causes) = hazard_formula(self.formula), labels
        strata, stratum = Strata.learn(self.strata or (), table)
        plan, shifted = ShiftPlan.learn(self.shift, table)
        passage = _passage(own, len(table), records) if terms.reads_time else None
        if passage is not None:
            # Causes that share a baseline may still differ in a term of time() alone.
            keeps_time = causes is not None and effects_of(self, causes, 2).differ_in_time
            design, values, seen = learn_in_time(terms, table, passage, keeps_time)
        else:
            design, values, seen = Design.learn_factors(terms, table)
        effects = effects_of(self, causes, len(design.names))
        active = np.ones((1, effects.n_causes), dtype=bool)
        support = Covered(seen, plan.seen(shifted, table), active)
        structure = Structure(outcome, design, strata, plan, own, effects, causes, censored)
        x, moving = design_rows(design, structure.moving, table, values, passage)
        return structure, Placed(x, stratum, shifted, moving), support


@dataclass(frozen=True)
class PiecewiseExponential(PiecewiseModel):
    """A hazard that is constant between breaks, times exp(x'b).

    Args:
        formula: Its left side is `Surv(...)` for records, or `Counts(...)` or `LifeTable(...)`.
        breaks: The intervals' bounds, a number of intervals, or None to choose them.
        strata: Columns whose combinations each have their own baseline.
        shift: Moves the baseline in time for some levels: by fixed amounts, as in
            `{"column": {"level": 2}}`, or by amounts that a `Shift` estimates.
        frailty: A `Frailty` that groups of rows share, or for a gamma one the groups' column.

    Example:
        >>> model = jp.PiecewiseExponential("Surv(followup, death) ~ age", breaks=[0, 60, 432])
        >>> round(float(model.fit(mgus).params["age"]), 3)
        0.057
    """

    formula: str
    _: KW_ONLY
    breaks: Sequence[float] | int | None = None
    strata: str | Sequence[str] | None = None
    shift: Shift | Mapping[str, Mapping[Any, float]] | None = field(default=None, hash=False)
    frailty: Frailty | str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "frailty", frailty_of(self))
        if len(hazard_formula(self.formula)[0].events) > 1:
            raise DataError("For several causes use CompetingRisks, or add their columns with +.")

    def _read(self, table: Table, weighting: Weighting) -> Reading:
        return FrailPiecewise.read(self, super()._read, table, weighting)

    def _read_outcome(self, outcome: Outcome, table: Table) -> tuple[FollowUp, Labels]:
        return outcome.read(table), (0, None)

    def _given_labels(self, outcome: Outcome, causes: Sequence[Level] | None) -> Labels:
        if causes is not None:
            raise DataError("causes= is for CompetingRisks.")
        return 0, None


@dataclass(frozen=True)
class CompetingRisks(PiecewiseModel):
    """`PiecewiseExponential` with a hazard for each cause, over the same exposure.

    Args:
        formula: The event of `Surv` holds the causes' labels. A table lists its causes' columns,
            as in `[marriage, cohabitation]`.
        breaks, strata, shift: As for `PiecewiseExponential`.
        baseline: The causes' baselines are "separate", "proportional" or "equal".
        effects: The causes' coefficients are "separate" or "shared".
        censored: The label in `Surv` for no event; by default 0 or "censored".

    Example:
        >>> model = jp.CompetingRisks("Surv(months, outcome) ~ age", breaks=[0, 432])
        >>> round(float(model.fit(mgus).params["death:age"]), 3)
        0.058
    """

    formula: str
    _: KW_ONLY
    breaks: Sequence[float] | int | None = None
    strata: str | Sequence[str] | None = None
    shift: Shift | Mapping[str, Mapping[Any, float]] | None = field(default=None, hash=False)
    baseline: str = "separate"
    effects: str = "separate"
    censored: Level | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_sharing(self.baseline, self.effects)
        if self.censored is not None:
            object.__setattr__(self, "censored", plain_level(self.censored))
            if hazard_formula(self.formula)[0].is_table:
                raise DataError("censored= is for Surv. A table lists the columns of its causes.")

    def _read_outcome(self, outcome: Outcome, table: Table) -> tuple[FollowUp, Labels]:
        follow_up, censored, causes = outcome.read_causes(table, self.censored)
        return follow_up, (censored, causes)

    def _given_labels(self, outcome: Outcome, causes: Sequence[Level] | None) -> Labels:
        if outcome.is_table and causes is None:
            return 0, outcome.table_causes
        if outcome.is_table or not isinstance(causes, list | tuple) or len({*causes}) < 2:
            raise DataError("Give causes=, a list of labels, for Surv. A table lists its own.")
        labels = list(dict.fromkeys(map(plain_level, causes)))
        usual = "censored" if isinstance(labels[0], str) else 0
        return usual if self.censored is None else self.censored, labels


def check_sharing(baseline: str, effects: str) -> None:
    """The arguments that say what causes, or transitions, have in common."""
    check_choice("baseline", baseline, ("separate", "proportional", "equal"))
    check_choice("effects", effects, ("separate", "shared"))


def note_instants(table: Table, spans: FollowUp) -> bool:
    """Whether any event has no time before it. The table's notes count those that have none."""
    instant = (spans.end <= spans.start) & spans.events.any(axis=0)
    table.note(instant, "Kept the events of {} whose exit equals the entry, with no exposure.")
    return bool(instant.any())


def _passage(own: Timeline, n_rows: int, records: FollowUp | None) -> Passage:
    """The intervals that each row passes through: all of them, if it has no times."""
    if records is None:
        last = np.full(n_rows, len(own) - 1)
        return Passage(own.middles, 0 * last, last, last >= 0)
    last = own.ending(records.end)
    first = np.minimum(own.starting(records.start), last)
    return Passage(own.middles, first, last, records.events.sum(axis=0) > 0)


def _checked_estimator(structure: Structure, table: Table, rows: PiecewiseRows) -> Estimator:
    """The way to fit `rows`. Anything that the reader should know goes in the table's notes."""
    plan, outcome = structure.plan, rows.outcome
    instants = note_instants(table, outcome)
    late = bool(plan.levels or structure.moving or (outcome.start != structure.own.edges[0]).any())
    spread = False
    if isinstance(plan.shift, Shift):
        spread = structure.outcome.is_table and _may_straddle(structure, plan.shift, rows)
        if _moves_breaks(structure, plan.shift, rows):
            table.account.add(
                "These shifts move a group's breaks off the others', inside the data's own "
                "intervals. Unless the hazard truly is constant between breaks, that alone can "
                "suggest a shift, and its interval is far too narrow. Use evenly spaced breaks "
                "with a step of whole intervals, or fit a table on its own bounds (see tabulate)."
            )
    elif structure.outcome.is_table and plan.levels:
        spread = _straddles(structure, table, rows)
    if spread:
        remedy = "Use shifts that are whole intervals, or fewer strata and intervals."
        size = structure.n_hazards + len(structure.effects)
        check_limit(size, _limits.DENSE_PARAMETERS, "Parameters with such shifts", remedy)
    if instants and not plan.estimated:
        _refuse_stranded(structure, table, rows)
    return Estimator(structure, late, spread, instants)


def _straddles(structure: Structure, table: Table, rows: PiecewiseRows) -> bool:
    """Whether the fixed shifts put a row of the table across a break."""
    shift = row_shifts(structure.plan.fixed, rows.covariates.shifted[None])[0]
    across = structure.timeline.straddled(rows.outcome.start - shift, rows.outcome.end - shift)
    across &= np.isfinite(rows.outcome.end)
    stratum, example = rows.covariates.stratum, np.zeros(len(structure.strata))
    example[stratum] = shift
    varies = np.bincount(stratum, shift != example[stratum]) > 0
    problem = "A whole stratum has one shift, which leaves its hazards undetermined,"
    remedy = "A stratum's own baseline fits any shift: leave out the shift or the stratum."
    table.refuse(across & ~varies[stratum], problem, remedy)
    return bool(across.any())


def _may_straddle(structure: Structure, shift: Shift, rows: PiecewiseRows) -> bool:
    """Whether some candidate puts a row of the table across a break."""
    if shift.step is None:
        return True
    first, last = np.trunc(np.divide(structure.plan.extent, shift.step) * (1 + 1e-9))
    closed = np.isfinite(rows.outcome.end)
    spans = np.unique(rows.outcome.start[closed] + 1j * rows.outcome.end[closed])
    sizes = np.arange(first, last + 1)[:, None] * shift.step
    return bool(structure.timeline.straddled(spans.real - sizes, spans.imag - sizes).any())


def _moves_breaks(structure: Structure, shift: Shift, rows: PiecewiseRows) -> bool:
    """Whether a candidate can gain merely by cutting a smooth hazard into other steps."""
    own = structure.own
    if structure.outcome.is_table:
        widths = np.diff(own.edges)[own.ending(rows.outcome.end)]
        if np.allclose(rows.outcome.end - rows.outcome.start, widths, rtol=1e-6, atol=0):
            return False
    if shift.step is None or np.isinf(own.edges[-1]):
        return True
    even = np.allclose(own.widths, own.widths[0], rtol=1e-6, atol=0)
    intervals = shift.step / own.widths[0]
    return not (even and abs(intervals - round(intervals)) < 1e-6 * intervals)


def _refuse_stranded(structure: Structure, table: Table, rows: PiecewiseRows) -> None:
    batch = as_batch(rows)
    located = structure.locate(batch, structure.plan.fixed)
    unexposed = ~structure.exposed(batch, located)[0, located.exit_cell[0]]
    problem = "There is an event in an interval in which nobody spends any time,"
    table.refuse(unexposed & rows.outcome.events.any(axis=0), problem, "Use wider intervals.")
