"""The multistate model, and how it reads and checks its data."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from jaxph._columns.frames import names_of
from jaxph._columns.levels import Level, plain_level
from jaxph._columns.table import Table
from jaxph._errors import DataError
from jaxph._formulas.design import Design
from jaxph._formulas.outcomes import hazard_formula
from jaxph._inference.sample import Rows, Weighting
from jaxph._models.multistate.estimation import InState, TransitionEstimator
from jaxph._models.multistate.form import RESTARTED, MultiStateForm
from jaxph._models.piecewise.form import effects_of
from jaxph._models.piecewise.model import check_sharing, note_instants
from jaxph._models.piecewise.shifts.plan import ShiftPlan
from jaxph._models.piecewise.terms import Covered, Strata, Structure
from jaxph._observed.breaks import checked_breaks, choose_breaks, cut_to_breaks
from jaxph._observed.states import Spells, States, check_histories, read_spells
from jaxph._observed.timeline import Timeline
from jaxph._records import as_batch
from jaxph._results.model import Model, Reading


@dataclass(frozen=True)
class MultiState(Model):
    """A piecewise-constant hazard for each transition between states that occurs in the data.

    Args:
        formula: The event of `Surv(entry, exit, to)` is the state that a spell ends in. A table
            lists a column of events for each such state, under its name.
        state: The column of the state that a row is spent in.
        breaks, strata: As for `PiecewiseExponential`.
        baseline: The transitions' baselines are "separate", "proportional" or "equal".
        effects: The transitions' coefficients are "separate" or "shared".
        censored: The label in `Surv` for no transition; by default 0 or "censored". A spell that
            ends in its own state has none either.
        person: The column that says whose each spell is. Spells of one person that overlap or
            disagree are then refused.

    Example:
        >>> formula, breaks = "Surv(entry, exit, to) ~ age + sex", [0, 24, 60, 120, 432]
        >>> model = jp.MultiState(formula, state="state", breaks=breaks)
        >>> states = model.fit(jp.datasets.load("mgus_spells"))
        >>> states.predict({"age": [70], "sex": "male"}, times=120).estimate.round(2).tolist()
        [0.38, 0.01, 0.61]
    """

    formula: str
    _: KW_ONLY
    state: str
    breaks: Sequence[float] | int | None = None
    strata: str | Sequence[str] | None = None
    baseline: str = "separate"
    effects: str = "separate"
    censored: Level | None = None
    person: str | None = None

    shift: ClassVar[None] = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "breaks", checked_breaks(self.breaks))
        object.__setattr__(self, "strata", names_of(self.strata) or None)
        outcome, terms = hazard_formula(self.formula)
        if terms.reads_time:
            raise DataError(
                "MultiState takes no time(). Give the column's levels their own baselines with "
                "strata=, or fit one state's exits with CompetingRisks."
            )
        check_sharing(self.baseline, self.effects)
        if not isinstance(self.state, str) or not isinstance(self.person, str | None):
            raise DataError("state and person each take the name of a column.")
        if self.state in (*terms.columns, *(self.strata or ())):
            raise DataError(
                f"{self.state!r} is the state, so it cannot be a term or a stratum. Choose what "
                "the transitions share with baseline= and effects=."
            )
        if outcome.is_table and (self.censored is not None or self.person is not None):
            raise DataError("censored= and person= are for spells, Surv(...), not for a table.")
        if self.censored is not None:
            object.__setattr__(self, "censored", plain_level(self.censored))

    def _read(self, table: Table, weighting: Weighting) -> Reading:
        outcome, terms = hazard_formula(self.formula)
        needs = [*terms.needs, *(self.strata or ()), *names_of(self.person)]
        states, spells = read_spells(outcome, table, self.state, self.censored, weighting, needs)
        spells = table.compact(spells)
        if not outcome.is_table and (persons := self.person or weighting.cluster):
            check_histories(table, states, spells, persons, self.person is not None)
            spells = table.compact(spells)
        entries = spells.outcome.start
        restarts = not outcome.is_table and bool((entries == entries[0]).all())
        own = choose_breaks(checked_breaks(self.breaks), table, spells)
        spells = cut_to_breaks(own, table, spells)
        n_events = table.total(np.any(spells.outcome.events, axis=0))
        table.refuse_groups(n_events == 0, "There are no transitions to fit.")
        estimator, rows, support = self._placed(table, states, table.compact(spells), own)
        restarts &= len(own) > 1 and bool(np.isin(states.destinations, states.origins).any())
        if restarts:
            table.account.add(RESTARTED)
        return Reading(MultiStateForm(self, estimator, restarts), rows, support)

    def _placed(
        self, table: Table, states: States, spells: Spells, own: Timeline
    ) -> tuple[TransitionEstimator, Rows, Covered]:
        """The way to fit `spells`, the rows with their covariates, and what each group has."""
        outcome, terms = hazard_formula(self.formula)
        spans, names = spells.outcome, states.transitions
        strata, stratum = Strata.learn(self.strata or (), table)
        plan, shifted = ShiftPlan.learn(None, table)
        design, values, seen = Design.learn_factors(terms, table)
        effects = effects_of(self, names, len(design.names))
        structure = Structure(outcome, design, strata, plan, own, effects, names, states.censored)
        structure.check_groups(table.account.n_groups)
        x = design.held(values, len(table))
        covariates = InState(x, stratum, shifted, None, spells.covariates)
        rows = Rows(spells.weight, spells.cluster, spans, covariates)
        late, instants = bool((spans.start != own.edges[0]).any()), note_instants(table, spans)
        estimator = TransitionEstimator(structure, late, instants=instants, states=states)
        if instants:
            problem = "There is a transition in an interval in which nobody is in its state,"
            stranded = estimator.stranded_events(as_batch(rows))[0]
            table.refuse(stranded, problem, "Use wider intervals.")
        active = np.column_stack([table.total(events) > 0 for events in spans.events])
        return estimator, rows, Covered(seen, plan.seen(shifted, table), active)
