"""The fits of many groups, as arrays."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxph._columns.frames import beside_keys
from jaxph._columns.groups import Groups
from jaxph._errors import ConvergenceError, counted
from jaxph._inference.estimates import FAILURES, STATUS_NAMES, Estimates, Status
from jaxph._inference.estimation import unpacked
from jaxph._inference.fitted import Fitted, summary_columns
from jaxph._inference.form import Form
from jaxph._inference.hypotheses import WIDER_INTERVALS, overdispersed
from jaxph._inference.sample import Sample, Weighting
from jaxph._inference.training import why_no_errors
from jaxph._records import one_fit
from jaxph._solvers.maximize import Solver

_SIZES = ("n_rows", "events", "n_params")
_STATISTICS = (*_SIZES, "loglik", "deviance", "pearson", "df_resid", "aic", "bic", "q")
_CELLS_AT_ONCE = 2_000_000
_NAMED = 3


@dataclass(frozen=True, eq=False)
class GroupFits:
    """`estimates` are those of the groups `fitted`. The data of the others were refused."""

    groups: Groups
    form: Form[Any, Any, Any, Any]
    fitted: np.ndarray
    estimates: Estimates[Any]
    weighting: Weighting
    sample: Sample
    solver: Solver

    @cached_property
    def places(self) -> np.ndarray:
        """Where each group is among the estimates, or -1."""
        places = np.full(len(self.groups), -1)
        places[self.fitted] = np.arange(len(self.fitted))
        return places

    @cached_property
    def failed(self) -> np.ndarray:
        return (self.places < 0) | self.estimates.failed[self.places]

    @property
    def has_aliased(self) -> np.ndarray:
        roles = self.estimates.roles
        return (roles.aliased & roles.present).any(axis=1)[self.places] & ~self.failed

    def reason(self, group: int) -> str:
        """Why a group failed."""
        if self.places[group] < 0:
            return self.groups.account.failures.get(int(group), "No rows are left to fit.")
        return FAILURES[self.estimates.status[self.places[group]]]

    def one(self, group: int) -> Fitted:
        order, ends = self._row_order
        sample = self.sample.take(order[ends[group] : ends[group + 1]])
        sample = replace(sample, rows=one_fit(unpacked(self.form, sample.batch)))
        estimates = self.estimates.take([self.places[group]])
        notes = self.groups.account.notes(group)
        return Fitted(self.form, estimates, self.weighting, notes, sample, self.solver)

    def statistics(self) -> pd.DataFrame:
        status = np.where(self.failed, "failed", STATUS_NAMES[self.estimates.status[self.places]])
        reasons = np.full(len(self.groups), "", dtype=object)
        reasons[self.failed] = [*map(self.reason, np.flatnonzero(self.failed).tolist())]
        found = self.estimates.statistics._asdict()
        names = [name for name in _STATISTICS if found[name] is not None]
        numbers = {name: np.where(self.failed, np.nan, found[name][self.places]) for name in names}
        return beside_keys(self.groups.keys, {"status": status, "reason": reasons, **numbers})

    def notes(self) -> list[str]:
        notes = self.groups.notes("group")
        if len(failed := np.flatnonzero(self.failed)):
            notes.append(
                f"{counted(len(failed), 'group')} failed; statistics gives each reason. "
                f"{self.groups.labels[failed[0]]!r}: {self.reason(failed[0])}"
            )
        if self.estimates.lacks_errors and not self.failed.all():
            notes.append(why_no_errors(self.form))
        named, on_limit = "fits[key].notes names it.", self.estimates.status == Status.BOUNDARY
        kinds = {
            f"there is an estimate on a limit; {named}": on_limit,
            f"there is an aliased term; {named}": self.has_aliased,
            "the data are overdispersed, or the model fits badly, so the intervals are too narrow. "
            + WIDER_INTERVALS: overdispersed(self.estimates) & (not self.weighting.is_sandwich),
        }
        notes += [f"In {counted(v.sum(), 'group')} {what}" for what, v in kinds.items() if v.any()]
        return notes

    def by_term(self, level: float) -> dict[str, np.ndarray]:
        """The columns of the summary, each (group, term). A failed group's are NaN."""
        terms, places = self.form.terms, self.places
        step = max(_CELLS_AT_ONCE // max(self.estimates.slopes[0].size, 1), 1)
        estimates = self.estimates._replace(maximum=None, support=None)
        parts = [
            summary_columns(terms, estimates.take(places[first : first + step]), level)
            for first in range(0, len(places), step)
        ]
        joined = ((name, np.concatenate([part[name] for part in parts])) for name in parts[0])
        return {name: np.where(self.failed[:, None], np.nan, values) for name, values in joined}

    @property
    def shown(self) -> np.ndarray:
        """The terms (group, term) that each group has. One whose data were refused has all."""
        return self.estimates.roles.present[self.places] | (self.places < 0)[:, None]

    def summary(self, level: float) -> pd.DataFrame:
        group, term = np.nonzero(shown := self.shown)
        columns = {name: values[shown] for name, values in self.by_term(level).items()}
        labels = pd.Index(self.form.terms.names).take(term)
        return beside_keys(self.groups.keys.take(group), {"term": labels, **columns})

    def about(self, groups: np.ndarray) -> str:
        """Some groups in words: how many, and the first few by name."""
        keys = self.groups.keys.take(groups[:_NAMED]).itertuples(index=False)
        names = [", ".join(map(str, key)) for key in keys] + ["..."] * (len(groups) > _NAMED)
        return f"{counted(len(groups), 'group')} ({'; '.join(names)})"

    def refuse_all_failed(self) -> None:
        if self.failed.all():
            raise ConvergenceError(f"No group could be fitted. {self.reason(0)}")

    @cached_property
    def _row_order(self) -> tuple[np.ndarray, np.ndarray]:
        groups = self.sample.groups
        groups = np.zeros(len(self.sample), dtype=int) if groups is None else groups
        ends = np.cumsum(np.bincount(groups + 1, minlength=len(self.groups) + 1))
        return np.argsort(groups, kind="stable"), ends
