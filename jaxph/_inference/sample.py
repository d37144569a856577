"""The rows that a fit is made on, and how they are weighted."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._columns.levels import coded
from jaxph._columns.notes import warn
from jaxph._columns.table import Need, Table
from jaxph._errors import DataError
from jaxph._limits import check_limit
from jaxph._records import as_batch, map_arrays, take_rows

Response = TypeVar("Response")
Covariates = TypeVar("Covariates")

_FEW_CLUSTERS = 20


class Rows(NamedTuple, Generic[Response, Covariates]):
    """A model's data. Fits with the same weights and outcome can be compared."""

    weight: np.ndarray  # 0 for padding
    cluster: np.ndarray | None
    outcome: Response
    covariates: Covariates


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
        kinds = [f"survey-weighted by {self.survey_weights}"] * self.is_survey
        kinds += [f"clustered by {self.cluster}"] * (self.cluster is not None)
        return ", ".join(kinds) or ("robust" if self.robust else "model-based")

    def warn_if_ignored(self, method: str, remedy: str = "") -> None:
        """Say that `method`, which trusts the likelihood, does not use the fit's sandwich."""
        if self.is_sandwich:
            errors = "survey" if self.is_survey else "robust and clustered"
            warn(f"{method} ignores {errors} errors. {remedy}".strip())

    def read(self, table: Table, needs: Iterable[Need]) -> tuple[np.ndarray, np.ndarray | None]:
        """The weights and clusters of the rows that have all that the model `needs`."""
        if not len(table):
            raise DataError("The data have no rows.")
        table.leave_out_missing([*needs, *self.columns])
        table.compact(None)
        weight = np.ones(len(table))
        if (name := self.survey_weights if self.is_survey else self.weights) is not None:
            weight = table.amounts(table[name], name)
            table.leave_out(weight == 0, f"in which {name!r} is 0")
        if self.weights is not None:
            table.note(
                weight != np.round(weight),
                f"{name!r} is fractional in {{}}, yet weights count as repeated rows. If they are "
                "sampling weights, standard errors hold only with survey_weights=.",
            )
        if self.is_survey:  # Their scale means nothing, so each group's have a mean of 1.
            totals = table.total(weight)
            scales = table.total(table.used) / np.where(totals > 0, totals, 1.0)
            weight = weight * scales[0 if table.groups is None else table.groups]
        if self.cluster is None:
            return weight, None
        return weight, coded(table[self.cluster])[0].astype(np.int32)

    def check_clusters(self, table: Table, cluster: np.ndarray | None) -> None:
        """Refuse a sandwich over one cluster, which would be 0, and note one over few."""
        if not self.is_sandwich or (cluster is None and not self.is_survey):
            return
        groups, units = table.row_groups, table.positions if cluster is None else cluster
        example = np.zeros(table.account.n_groups, dtype=units.dtype)
        example[groups[table.used]] = units[table.used]
        alone = table.total(units != example[groups]) == 0
        table.refuse_groups(alone, "These standard errors need at least two clusters.")
        if cluster is not None:
            span, used = int(units.max()) + 1, units[table.used]
            if table.groups is None:
                pairs = np.flatnonzero(np.bincount(used))
            else:
                pairs = pd.unique(groups[table.used].astype(np.int64) * span + used)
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


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows without the fit's axis, and where in the user's frame they came from."""

    rows: Rows[Any, Any]
    frame: pd.DataFrame
    positions: np.ndarray
    groups: np.ndarray | None = None

    @classmethod
    def of(cls, table: Table, rows: Rows[Any, Any], weighting: Weighting) -> "Sample":
        """The rows of `table` that are in use, safe from later changes to the user's frame."""
        weighting.check_clusters(table, rows.cluster)
        owned = map_arrays(lambda v: v if v.base is None else v.copy(), table.compact(rows))
        return cls(owned, table.frame.copy(deep=False), table.positions, table.groups)

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def batch(self) -> Rows[Any, Any]:
        return as_batch(self.rows)

    def take(self, which: Any) -> "Sample":
        return Sample(take_rows(self.rows, which), self.frame, self.positions[which])

    def expanded(self, weighting: Weighting) -> "Sample":
        """The sample with each row repeated as its frequency says."""
        if weighting.weights is None:
            return self
        repeats = weighting.repeats(self.rows.weight, "Simulation")
        check_limit(repeats.sum(), _limits.REPEATED_ROWS, "Rows to simulate", "Tabulate first.")
        sample = self.take(np.repeat(np.arange(len(self)), repeats))
        return replace(sample, rows=sample.rows._replace(weight=np.ones(len(sample))))


def varies_within(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Which rows differ, such as in their cluster or weight, from one row of their `group`."""
    example = np.zeros(group.max() + 1, dtype=values.dtype)
    example[group] = values
    return np.abs(values - example[group]) > 1e-12 * np.abs(values)
