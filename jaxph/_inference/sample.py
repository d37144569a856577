"""The rows that a fit was made on, and how they are weighted."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._data.levels import find_levels
from jaxph._data.table import Table
from jaxph._errors import DataError
from jaxph._limits import check_limit
from jaxph._solvers.shapes import Arrays

_FEW_CLUSTERS = 20


@dataclass(frozen=True)
class Weighting:
    """The arguments of `fit` that say what a row stands for."""

    weights: str | None = None
    survey_weights: str | None = None
    cluster: str | None = None
    robust: bool = False

    def __post_init__(self) -> None:
        if not all(isinstance(name, str) for name in self.columns):
            raise DataError("weights, survey_weights and cluster each take the name of a column.")
        if self.robust not in (True, False):
            raise DataError(f"robust must be True, which gives HC0, or False, not {self.robust!r}.")
        if self.weights is not None and self.is_survey:
            raise DataError("Give weights (frequencies) or survey_weights, not both.")

    @property
    def columns(self) -> list[str]:
        """The columns named."""
        return [n for n in (self.weights, self.survey_weights, self.cluster) if n is not None]

    @property
    def is_survey(self) -> bool:
        """Whether the likelihood is a pseudo-likelihood."""
        return self.survey_weights is not None

    @property
    def is_sandwich(self) -> bool:
        """Whether the covariance comes from the scores."""
        return self.robust or self.is_survey or self.cluster is not None

    def describe(self) -> str:
        """The kind of standard errors, in words."""
        kinds = [f"survey-weighted by {self.survey_weights}"] * self.is_survey
        kinds += [f"clustered by {self.cluster}"] * (self.cluster is not None)
        return ", ".join(kinds) or ("robust" if self.robust else "model-based")

    def read(self, table: Table) -> Arrays:
        """The arrays "weight" and, where there are clusters, "cluster"."""
        rows = {"weight": np.ones(len(table))}
        if (name := self.survey_weights if self.is_survey else self.weights) is not None:
            rows["weight"] = table.amounts(table[name], name)
            table.leave_out(rows["weight"] == 0, f"in which {name!r} is 0")
        if self.weights is not None:
            table.note(
                rows["weight"] != np.round(rows["weight"]),
                f"{name!r} is fractional in {{}}, yet weights count as repeated rows. If they are "
                "sampling weights, standard errors hold only with survey_weights=.",
            )
        if self.is_survey:  # Their scale means nothing, so each group's have a mean of 1.
            totals = table.total(rows["weight"])
            scales = table.total(table.used) / np.where(totals > 0, totals, 1.0)
            rows["weight"] = rows["weight"] * scales[0 if table.groups is None else table.groups]
        if self.cluster is not None:
            rows["cluster"] = find_levels(table[self.cluster])[0].astype(np.int32)
        return rows

    def check_clusters(self, table: Table, rows: Arrays) -> None:
        """Refuse a sandwich over one cluster, which would be 0, and note one over few."""
        if self.cluster is None and not self.is_survey:
            return
        groups = np.zeros(len(table), dtype=int) if table.groups is None else table.groups
        units = rows.get("cluster", table.positions)
        example = np.zeros(table.account.n_groups, dtype=units.dtype)
        example[groups[table.used]] = units[table.used]
        alone = table.total(units != example[groups]) == 0
        table.refuse_groups(alone, "These standard errors need at least two clusters.")
        if self.cluster is not None:
            span = int(units.max()) + 1
            pairs = pd.unique(groups[table.used].astype(np.int64) * span + units[table.used])
            counts = np.bincount(pairs // span, minlength=table.account.n_groups)
            table.account.add(
                f"With fewer than {_FEW_CLUSTERS} clusters to a fit ({{}} in all), standard errors "
                "are often too small.",
                (counts * (counts < _FEW_CLUSTERS), "cluster"),
            )

    def repeats(self, weight: np.ndarray, purpose: str) -> np.ndarray:
        """How many rows each row stands for."""
        if self.weights is None:
            return (weight > 0).astype(np.int64)
        if (weight != np.round(weight)).any():
            raise DataError(
                f"{purpose} needs whole frequencies, and {self.weights!r} has fractions. "
                "If they are sampling weights, give them as survey_weights."
            )
        return weight.astype(np.int64)


@dataclass(frozen=True)
class Sample:
    """Arrays with the row as last axis, and where in the user's frame the rows came from."""

    rows: Arrays
    frame: pd.DataFrame
    positions: np.ndarray
    groups: np.ndarray | None = None

    @classmethod
    def of(cls, table: Table, rows: Arrays) -> "Sample":
        """The rows of `table`, safe from later changes to the user's frame."""
        owned = {name: v if v.base is None else v.copy() for name, v in rows.items()}
        return cls(owned, table.frame.copy(deep=False), table.positions, table.groups)

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def index(self) -> pd.Index:
        """The rows' labels."""
        return self.frame.index[self.positions]

    def batch(self) -> Arrays:
        """The rows as a batch of one fit."""
        return {name: values[None] for name, values in self.rows.items()}

    def take(self, which: Any) -> "Sample":
        """Some of the rows."""
        rows = {name: values.take(which, axis=-1) for name, values in self.rows.items()}
        return Sample(rows, self.frame, self.positions[which])

    def expanded(self, weighting: Weighting) -> "Sample":
        """The sample with each row repeated as its frequency says."""
        if weighting.weights is None:
            return self
        repeats = weighting.repeats(self.rows["weight"], "Simulation")
        check_limit(repeats.sum(), _limits.REPEATED_ROWS, "Rows to simulate", "Tabulate first.")
        sample = self.take(np.repeat(np.arange(len(self)), repeats))
        sample.rows["weight"] = np.ones(len(sample))
        return sample
