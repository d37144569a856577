"""Reading a piecewise model's formula and data."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from jaxph import _limits
from jaxph._data.design import Design
from jaxph._data.formula import Terms, parse_terms, split_formula
from jaxph._data.frames import as_frame, names_of
from jaxph._data.levels import Level
from jaxph._data.notes import warn
from jaxph._data.outcomes import Outcome, parse_outcome
from jaxph._data.table import Table
from jaxph._errors import DataError, listing
from jaxph._inference.fit import Fit
from jaxph._inference.model import Model
from jaxph._inference.sample import Weighting
from jaxph._limits import check_limit
from jaxph._models.hazard_draws import chained, terms_in_time
from jaxph._models.piecewise_form.breaks import (
    checked_breaks,
    choose_breaks,
    cut_to_breaks,
    even_breaks,
)
from jaxph._models.piecewise_form.effects import Effects
from jaxph._models.piecewise_form.form import PiecewiseForm
from jaxph._models.piecewise_form.layout import Layout
from jaxph._models.piecewise_form.needs import checked_problems
from jaxph._models.piecewise_form.problems import Problems
from jaxph._models.piecewise_form.published import given_estimates
from jaxph._models.piecewise_form.strata import Strata
from jaxph._models.piecewise_form.timeline import Timeline
from jaxph._models.shifting.plan import ShiftPlan, checked_shift, shift_columns
from jaxph._models.shifts import Shift
from jaxph._solvers.newton import Newton
from jaxph._solvers.shapes import Arrays

Causes = list[Level] | None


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
        self._outcome()
        self._terms()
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
        table = Table(as_frame({"": [0]} if data is None else data))
        table.refuse_missing(self._covariates())
        labels = self._given_causes(causes)
        layout, _, basis = self._lay_out(table, Timeline(np.array(self.breaks)), *labels)
        form = PiecewiseForm(Problems(layout))
        estimates = given_estimates(form.terms, layout, basis, params, log_baseline, cov)
        notes = ["These parameters were given, not fitted."]
        factors = zip(self._terms().factors, layout.design.factors, strict=True)
        if learning := [expression.text for expression, factor in factors if factor.state]:
            notes.append(
                f"{listing(learning)} took its knots or centre from the rows given. Unless they "
                "are the rows that were fitted, write the constants out, as in I(age - 70)."
            )
            warn(notes[-1])
        return Fit(self, form, estimates, Weighting(), notes, None, Newton())

    @abstractmethod
    def _read_outcome(self, table: Table) -> tuple[Arrays, Level, Causes]:
        """The outcome's arrays, the label for no event, and the causes."""

    @abstractmethod
    def _given_causes(self, causes: Sequence[Level] | None) -> tuple[Level, Causes]:
        """The labels of `_read_outcome`, where there are no events to read."""

    @abstractmethod
    def _effects(self, n_causes: int, width: int) -> Effects:
        """How the causes share their terms."""

    def _outcome(self) -> Outcome:
        return parse_outcome(split_formula(self.formula)[0])

    def _terms(self) -> Terms:
        return parse_terms(split_formula(self.formula)[1]).with_intercept()

    def _covariates(self) -> list[Any]:
        return [*self._terms().needs, *(self.strata or ()), *shift_columns(self.shift)]

    def _columns(self, table: Table) -> Sequence[Any]:
        return [*self._outcome().needs, *self._covariates()]

    def _title(self) -> str:
        named = {"strata": self.strata, "shifted by": shift_columns(self.shift)}
        parts = [f"{what} {' and '.join(columns)}" for what, columns in named.items() if columns]
        return ", ".join([super()._title(), *parts])

    def _read(self, table: Table, rows: Arrays) -> tuple[PiecewiseForm, Arrays, Arrays]:
        is_table = self._outcome().is_table
        outcome, censored, causes = self._read_outcome(table)
        rows = table.compact({**rows, **outcome})
        if isinstance(self.shift, Shift) and self.breaks is None and not is_table:
            own = even_breaks(self.shift.step, table, rows)
        else:
            own = choose_breaks(self.breaks, table, rows, is_table)
        rows = cut_to_breaks(own, table, rows)
        has_event = rows["events"].any(axis=0)
        table.refuse_groups(table.total(has_event) == 0, "There are no events to fit.")
        rows = table.compact(rows)
        layout, covariates, basis = self._lay_out(table, own, censored, causes)
        rows |= covariates
        if causes and not is_table:
            basis["active"] = np.column_stack([table.total(e) > 0 for e in rows["events"]])
        if not is_table and terms_in_time(layout.outcome, layout.design, split=True):
            layout = replace(layout, chained=chained(rows))
        basis["present"] = _present(layout, basis)
        problems = checked_problems(layout, table, rows)
        return PiecewiseForm(problems), rows, basis

    def _lay_out(
        self, table: Table, own: Timeline, censored: Level, causes: Causes
    ) -> tuple[Layout, Arrays, Arrays]:
        """The layout, the rows' covariates, and each group's first basis."""
        strata, stratum = Strata.learn(self.strata or (), table)
        plan, shifted = ShiftPlan.learn(self.shift, table)
        design, x, seen = Design.learn(self._terms(), table)
        effects = self._effects(len(causes or [None]), len(design.names))
        layout = Layout(self._outcome(), design, strata, plan, own, effects, causes, censored)
        is_shift = np.arange(layout.effect_terms.stop + len(plan.terms)) >= layout.effect_terms.stop
        basis = {
            **plan.first_basis(shifted, table),
            "seen": seen,
            "active": np.ones((1, effects.n_causes), dtype=bool),
            "fixed": is_shift[None],
        }
        return layout, {"x": x, "stratum": stratum, "shifted": shifted}, basis

    def _restore(self, state: dict[str, Any]) -> PiecewiseForm:
        design, causes = Design.from_state(self._terms(), state["design"]), state["causes"]
        layout = Layout(
            self._outcome(),
            design,
            Strata(**state["strata"]),
            ShiftPlan(self.shift, state["shift_levels"]),
            Timeline(np.array(checked_breaks(state["breaks"]))),
            self._effects(len(causes or [None]), len(design.names)),
            causes,
            state["censored"],
            float(state.get("chained", 0)),
        )
        return PiecewiseForm(Problems(layout), state["shift_profile"])

    def _arguments(self) -> dict[str, Any]:
        estimated = isinstance(self.shift, Shift)
        shift = {"estimated": asdict(self.shift)} if estimated else {"fixed": self.shift}
        return {**super()._arguments(), "shift": shift}

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> Model:
        saved = arguments["shift"]
        shift = Shift(**saved["estimated"]) if "estimated" in saved else saved["fixed"]
        return super()._from_arguments({**arguments, "shift": shift})


def _present(layout: Layout, basis: Arrays) -> np.ndarray:
    """The terms of each group. Which hazards it has is settled by the fit."""
    effects = layout.effects.select(layout.design.present(basis["seen"]), basis["active"])
    shifts = basis["movable"][:, : len(layout.plan.terms)]
    size = float(len(effects)) * layout.n_hazards * (len(layout.effects) + 4)
    remedy = "Fit fewer groups at once, and keep the by columns out of the strata."
    check_limit(size, _limits.DESIGN_CELLS, "Groups times hazards times terms", remedy)
    return np.hstack([np.ones((len(effects), layout.n_hazards), dtype=bool), effects, shifts])
