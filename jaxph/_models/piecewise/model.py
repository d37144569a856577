"""The piecewise-exponential and competing-risks models, and how they read their data."""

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
from jaxph._formulas.outcomes import FollowUp, Outcome, hazard_formula
from jaxph._hazards.spells import chained_if_read
from jaxph._inference.fitted import Fitted
from jaxph._inference.sample import Rows, Weighting
from jaxph._limits import check_limit
from jaxph._models.piecewise.checks import checked_estimator
from jaxph._models.piecewise.estimation import Estimator
from jaxph._models.piecewise.form import PiecewiseForm, effects_of
from jaxph._models.piecewise.published import given_estimates
from jaxph._models.piecewise.shifts.plan import Shift, ShiftPlan, checked_shift, shift_columns
from jaxph._models.piecewise.terms import Covered, Placed, Strata, Structure
from jaxph._observed.breaks import checked_breaks, choose_breaks, cut_to_breaks, even_breaks
from jaxph._observed.timeline import Timeline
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
        hazard_formula(self.formula)
        if isinstance(self.shift, Shift) and (
            both := {*self.shift.columns} & {*(self.strata or ())}
        ):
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
        """A fit with the given `params`, by term, such as those of a published table.

        `data` needs only the covariates, with every level. `log_baseline` gives the baseline terms
        at once: by cause if they are separate, then by stratum, then by interval. `causes` names
        those of `Surv`. With `cov`, a frame by term, predictions have intervals.
        """
        if not isinstance(self.breaks, tuple) or isinstance(self.shift, Shift):
            raise DataError("A model with given parameters needs its breaks, and fixed shifts.")
        table, (outcome, terms) = (
            Table(as_frame({"": [0]} if data is None else data)),
            hazard_formula(self.formula),
        )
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
        return Fit(
            self, Fitted(PiecewiseForm(self, Estimator(structure)), estimates, Weighting(), notes)
        )

    @abstractmethod
    def _read_outcome(self, outcome: Outcome, table: Table) -> tuple[FollowUp, Labels]: ...

    @abstractmethod
    def _given_labels(self, outcome: Outcome, causes: Sequence[Level] | None) -> Labels:
        """Those of a fit that has no events to read."""

    def _covariates(self) -> list[Need]:
        return [
            *hazard_formula(self.formula)[1].needs,
            *(self.strata or ()),
            *shift_columns(self.shift),
        ]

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
        table.refuse_groups(
            table.total(np.any(rows.outcome.events, axis=0)) == 0, "There are no events to fit."
        )
        weight, cluster, follow_up, _ = table.compact(rows)
        structure, placed, support = self._structure(table, own, labels)
        if structure.causes and not outcome.is_table:
            support = support._replace(
                active=np.column_stack([table.total(e) > 0 for e in follow_up.events])
            )
        size = float(table.account.n_groups) * structure.n_hazards * (len(structure.effects) + 4)
        remedy = "Fit fewer groups at once, and keep the by columns out of the strata."
        check_limit(size, _limits.DESIGN_CELLS, "Groups times hazards times terms", remedy)
        complete = Rows(weight, cluster, follow_up, placed)
        chained = chained_if_read(outcome, structure.design.terms.columns, follow_up)
        return Reading(
            PiecewiseForm(self, checked_estimator(structure, table, complete), chained),
            complete,
            support,
        )

    def _structure(
        self, table: Table, own: Timeline, labels: Labels
    ) -> tuple[Structure, Placed, Covered]:
        (outcome, terms), (censored, causes) = hazard_formula(self.formula), labels
        strata, stratum = Strata.learn(self.strata or (), table)
        plan, shifted = ShiftPlan.learn(self.shift, table)
        design, x, seen = Design.learn(terms, table)
        effects = effects_of(self, causes, design)
        support = Covered(
            seen, plan.seen(shifted, table), np.ones((1, effects.n_causes), dtype=bool)
        )
        structure = Structure(outcome, design, strata, plan, own, effects, causes, censored)
        return structure, Placed(x, stratum, shifted), support


@dataclass(frozen=True)
class PiecewiseExponential(PiecewiseModel):
    """A hazard that is constant between `breaks`, times exp(x'b).

    The left side of `formula` is `Surv(...)`, `Counts(...)` or `LifeTable(...)`. `breaks` are
    times, a number of intervals, or None to choose them. Each stratum has its own baseline.
    `shift` moves it in time, by fixed amounts, `{"column": {"level": 2}}`, or by a `Shift`.
    """

    formula: str
    _: KW_ONLY
    breaks: Sequence[float] | int | None = None
    strata: str | Sequence[str] | None = None
    shift: Shift | Mapping[str, Mapping[Any, float]] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(hazard_formula(self.formula)[0].events) > 1:
            raise DataError("For several causes use CompetingRisks, or add their columns with +.")

    def _read_outcome(self, outcome: Outcome, table: Table) -> tuple[FollowUp, Labels]:
        return outcome.read(table), (0, None)

    def _given_labels(self, outcome: Outcome, causes: Sequence[Level] | None) -> Labels:
        if causes is not None:
            raise DataError("causes= is for CompetingRisks.")
        return 0, None


@dataclass(frozen=True)
class CompetingRisks(PiecewiseModel):
    """`PiecewiseExponential` with a hazard for each cause, over the same exposure.

    The event of `Surv` holds the causes' labels, with `censored` (by default 0 or "censored") for
    none; a table lists its causes' columns, as in `[marriage, cohabitation]`. The causes'
    `baseline` is "separate", "proportional" or "equal", and their `effects` "separate" or "shared".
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
        check_choice("baseline", self.baseline, ("separate", "proportional", "equal"))
        check_choice("effects", self.effects, ("separate", "shared"))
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
