"""The fits of many groups. They stay as arrays until one is asked for."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxph._data.columns import plain_key
from jaxph._data.frames import beside_keys
from jaxph._data.table import Account
from jaxph._errors import ConvergenceError, DataError, counted, suggestion
from jaxph._inference.cautions import WIDER_INTERVALS, overdispersed
from jaxph._inference.estimates import FAILURES, STATUS_NAMES, Estimates
from jaxph._inference.fit import Fit
from jaxph._inference.form import Form
from jaxph._inference.sample import Sample, Weighting
from jaxph._inference.terms import summary_columns
from jaxph._report.document import Displayed, Document
from jaxph._solvers.problem import Solver

if TYPE_CHECKING:
    from jaxph._inference.model import Model

_STATISTICS = (
    *("n_rows", "events", "n_params", "loglik", "deviance", "pearson", "df_resid"),
    *("aic", "bic", "q"),
)
_CELLS_AT_ONCE = 2_000_000


class Fits(Displayed, Mapping[Any, Fit]):
    """One fit for each group. `fits[key]` is a `Fit`; with several columns the key is a tuple."""

    def __init__(
        self,
        model: "Model",
        form: Form,
        estimates: Estimates,
        weighting: Weighting,
        sample: Sample,
        solver: Solver,
        keys: pd.DataFrame,
        fitted: np.ndarray,
        account: Account,
        n_unplaced: int,
    ) -> None:
        self._model, self._form, self._estimates = model, form, estimates
        self._weighting, self._sample, self._solver = weighting, sample, solver
        self._keys, self._fitted, self._account = keys, fitted, account
        self._n_unplaced = n_unplaced
        # Where each group is among the estimates; -1 if its data were refused.
        self._places = np.full(len(keys), -1)
        self._places[fitted] = np.arange(len(fitted))

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @property
    def statistics(self) -> pd.DataFrame:
        """A row for each group: its `status`, the `reason` if it failed, and its statistics."""
        status = np.where(
            self._failed, "failed", STATUS_NAMES[self._estimates.status[self._places]]
        )
        reasons = np.full(len(self), "", dtype=object)
        for group in np.flatnonzero(self._failed).tolist():
            reasons[group] = self._reason(group)
        found = self._estimates.statistics
        numbers = {
            name: np.where(self._failed, np.nan, found[name][self._places])
            for name in _STATISTICS
            if name in found
        }
        return beside_keys(self._keys, {"status": status, "reason": reasons, **numbers})

    @property
    def notes(self) -> list[str]:
        """Notes on all groups together. `fits[key].notes` are a group's own."""
        notes = self._account.notes(None)
        if self._n_unplaced:
            notes.insert(0, f"Left out {counted(self._n_unplaced, 'row')} in no group.")
        if len(failed := np.flatnonzero(self._failed)):
            notes.append(
                f"{counted(len(failed), 'group')} failed; statistics gives each reason. "
                f"{self._labels[failed[0]]!r}: {self._reason(failed[0])}"
            )
        basis, fitted = self._estimates.basis, ~self._estimates.failed
        kinds = {
            "an estimate on a limit": STATUS_NAMES[self._estimates.status] == "boundary",
            "an aliased term": (basis["aliased"] & basis["present"]).any(axis=1) & fitted,
        }
        notes += [
            f"In {counted(groups.sum(), 'group')} there is {what}; fits[key].notes names it."
            for what, groups in kinds.items()
            if groups.any()
        ]
        spread = overdispersed(self._form, self._estimates).sum()
        if spread and not self._weighting.is_sandwich:
            notes.append(
                f"In {counted(spread, 'group')} the data are overdispersed, or the model fits "
                f"badly, so the intervals are too narrow. {WIDER_INTERVALS}"
            )
        return notes

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The `by` columns, `term`, then each group's summary. A failed group's rows are NaN."""
        return self._summary(np.arange(len(self)), level)

    def __getitem__(self, key: Any) -> Fit:
        if key not in self:
            known = self._labels[:2000]
            raise KeyError(f"There is no group {key!r}. {suggestion(key, known, 'groups')}")
        group = self._groups[self._plain(key)]
        if self._failed[group]:
            error = DataError if self._places[group] < 0 else ConvergenceError
            raise error(f"The group {key!r} failed. {self._reason(group)}")
        order, ends = self._row_order
        sample = self._sample.take(order[ends[group] : ends[group + 1]])
        rows = {name: values[0] for name, values in self._form.unpacked(sample.batch()).items()}
        sample = replace(sample, rows=rows)
        estimates, notes = self._estimates.take([self._places[group]]), self._account.notes(group)
        return Fit(self._model, self._form, estimates, self._weighting, notes, sample, self._solver)

    def __contains__(self, key: Any) -> bool:
        return self._plain(key) in self._groups

    def __iter__(self) -> Iterator[Any]:
        return iter(self._labels)

    def __len__(self) -> int:
        return len(self._keys)

    def _summary(self, groups: np.ndarray, level: float) -> pd.DataFrame:
        n_terms, places, failed = len(self._form.terms), self._places[groups], self._failed[groups]
        step = max(_CELLS_AT_ONCE // max(n_terms * self._estimates.theta.shape[1], 1), 1)
        parts = [
            summary_columns(self._form, self._estimates.take(places[first : first + step]), level)
            for first in range(0, len(groups), step)
        ]
        shown = self._estimates.basis["present"][places] | (places < 0)[:, None]
        rows, terms = np.nonzero(shown)
        columns = {
            name: np.where(failed[rows], np.nan, np.concatenate([p[name] for p in parts])[shown])
            for name in parts[0]
        }
        labels = pd.Index(self._form.terms).take(terms)
        return beside_keys(self._keys.take(groups[rows]), {"term": labels, **columns})

    def _document(self, level: float = 0.95) -> Document:
        statistics = self.statistics
        counts = statistics["reason"].ne("").sum()
        facts = [f"{counted(len(self), 'group')} by {', '.join(self._keys)}; {counts:,} failed"]
        tables = {
            f"Estimates, with {level * 100:g}% intervals": self.summary(level),
            "Groups": statistics if counts else statistics.drop(columns="reason"),
        }
        return Document(self._model._title(), facts, tables, notes=self.notes)

    def _reason(self, group: int) -> str:
        place = self._places[group]
        if place < 0:
            return self._account.failures.get(int(group), "No rows are left to fit.")
        return FAILURES[self._estimates.status[place]]

    def _plain(self, key: Any) -> Any:
        single = isinstance(key, tuple | list) and len(key) == 1 == self._keys.shape[1]
        key = key[0] if single else key
        return tuple(map(plain_key, key)) if isinstance(key, tuple | list) else plain_key(key)

    @cached_property
    def _failed(self) -> np.ndarray:
        return (self._places < 0) | self._estimates.failed[self._places]

    @cached_property
    def _labels(self) -> list[Any]:
        columns = [values.tolist() for _, values in self._keys.items()]
        return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))

    @cached_property
    def _groups(self) -> dict[Any, int]:
        return {label: group for group, label in enumerate(self._labels)}

    @cached_property
    def _row_order(self) -> tuple[np.ndarray, np.ndarray]:
        groups = self._sample.groups
        assert groups is not None
        ends = np.cumsum(np.bincount(groups + 1, minlength=len(self) + 1))
        return np.argsort(groups, kind="stable"), ends
