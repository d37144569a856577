"""What the models of counts over an exposure share, and the functions of several fitted rates."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxph._coded.matrix import RowsOnDemand
from jaxph._columns.frames import beside_keys, group_codes
from jaxph._columns.table import Table
from jaxph._errors import DataError, check_choice, find_term
from jaxph._formulas.expressions import Expression
from jaxph._formulas.outcomes import leave_out_unexposed
from jaxph._inference.abilities import Averaging, HasRates
from jaxph._inference.counts import MANY_EVENTS, log_factorial
from jaxph._inference.estimates import Estimates, Statistics
from jaxph._inference.predictions import Quantity, prediction_labels
from jaxph._inference.whiten import spans
from jaxph._models.regression import form
from jaxph._models.regression.form import Designs, Predictors, RegressionRows, ScaledMean, unscaled
from jaxph._populations.standards import standard_weights
from jaxph._populations.strata import split_strata, strata_columns, within_ages


@dataclass(frozen=True)
class _Combined:
    """The log of the weighted sum of several rows' rates, or the weighted sum of their logs."""

    log_rate: ScaledMean
    in_logs: bool

    def __call__(self, terms: Array, x: Array, weights: Array) -> Array:
        logs = jax.vmap(self.log_rate, (None, 0, None))(terms, x, None)
        return weights @ logs if self.in_logs else jax.nn.logsumexp(logs, b=weights)


class CountForm(form.RegressionForm, HasRates):
    """The first predictor is the log rate, and a row's size is its exposure."""

    size_argument = "exposure"
    kinds = {"rate": False, "count": True}  # noqa: RUF012

    @staticmethod
    def size_of(model: Any) -> str | None:
        return model.exposure

    @staticmethod
    def outcome_of(table: Table, y: Expression, sizes: np.ndarray, size: str | None) -> np.ndarray:
        counts = table.amounts(y.evaluate(table), y.text)
        leave_out_unexposed(table, sizes, counts, str(size))
        table.refuse_groups(table.total(counts) == 0, f"There are no events: {y.text!r} is all 0.")
        return counts

    def working(self, rows: RegressionRows) -> tuple[tuple[np.ndarray, ...], Predictors]:
        y, exposure, weight = rows.outcome, rows.covariates.size, rows.weight[: len(rows.outcome)]
        overall = (np.vecdot(weight, y) + 1e-9)[:, None] / np.vecdot(weight, exposure)[:, None]
        # Each row's rate, shrunk towards the overall one by the worth of half an event.
        return (y, np.log(exposure)), [np.log((y + 0.5) / (exposure + 0.5 / overall))]

    def log_constants(self, rows: RegressionRows) -> np.ndarray:
        return -log_factorial(rows.outcome)

    def statistics(self, rows: RegressionRows, estimates: Estimates) -> Statistics:
        events = np.vecdot(rows.weight, rows.outcome)
        many = events >= MANY_EVENTS * rows.weight.sum(axis=1)
        return super().statistics(rows, estimates)._replace(events=events, tests_fit=many)

    def reaches_sizes(self, outer: Designs, inner: Designs) -> bool:
        return spans(outer.matrices[0], np.log(inner.size / outer.size)[None])

    def rate_changes(self, estimates: Estimates, table: Table, time: str) -> Quantity:
        """100 (rate at `time` + 1 / rate at `time` - 1) for each row."""
        used = [name for design in self.designs.values() for name in design.terms.columns]
        times = table.numbers(table[time := find_term(time, used, "column")], time)
        later = Table(table.frame.assign(**{time: times + 1}))
        both = [self.points(rows, estimates) for rows in (table, later)]
        points = RowsOnDemand(lambda at: np.stack([x[at] for x in both], 1), np.arange(len(table)))
        labels = prediction_labels(table.index, times).drop(columns="cause")
        function = _Combined(type(self).scaled_mean, True)
        return Quantity(function, points, np.array([-1.0, 1.0]), labels, unscaled("log", 100, 100))

    def averaged_rates(self, estimates: Estimates, table: Table, how: Averaging) -> Quantity:
        """The average rate of each group, whose rows must hold each stratum once."""
        check_choice("average", how.average, ("rate", "log"))
        if not how.strata or not (isinstance(how.per, Real) and 0 < float(how.per) < np.inf):
            raise DataError(
                "Name at least one column as strata, and give per as a positive number."
            )
        table.refuse_missing([*how.strata, *how.by])
        group, keys = group_codes(table.frame, how.by)
        stratum, cells = group_codes(table.frame, how.strata)
        slot = group.astype(np.int64) * len(cells) + stratum
        remedy = "Add the columns that tell them apart to by= or strata=."
        table.refuse(pd.Index(slot).duplicated(), "A group has a stratum twice", remedy)
        short = np.bincount(group)[group] < len(cells)
        table.refuse(short, "A group lacks a stratum", "Give each group a row for every stratum.")
        if isinstance(how.standard, str) and how.standard in ("equal", "pooled"):
            sizes = self.sizes(table, "For a pooled standard") if how.standard == "pooled" else None
            weights = np.bincount(stratum, sizes)
            if how.ages is not None:
                split = split_strata(strata_columns(cells, list(cells)), True)
                weights *= within_ages(split, how.ages)
            if not weights.any():
                raise DataError("The pooled standard has no exposure. Give the new rows theirs.")
            weights = weights / weights.sum()
        else:
            weights = standard_weights(how.standard, cells, ages=how.ages)
        order = np.argsort(slot).reshape(len(keys), len(cells))[:, weights > 0]
        blank = dict.fromkeys(["estimate", "lower", "upper"], np.zeros(len(keys)))
        labels, outputs = beside_keys(keys, blank), unscaled("log", how.per)
        function = _Combined(type(self).scaled_mean, how.average == "log")
        points = self.points(table, estimates)[order]
        return Quantity(function, points, weights[weights > 0], labels, outputs)
