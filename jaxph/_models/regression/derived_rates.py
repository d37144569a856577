"""Functions of several fitted rates: their change over time, and their standardised average."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxph._data.frames import beside_keys, group_codes
from jaxph._data.standards import standard_weights
from jaxph._data.strata import AgeRange, split_strata, strata_columns, within_ages
from jaxph._data.table import Table
from jaxph._errors import DataError, check_choice, find_term
from jaxph._inference.estimates import Estimates
from jaxph._inference.quantities import Quantity, prediction_labels
from jaxph._models.regression.form import RegressionForm, unscaled
from jaxph._solvers.shapes import Arrays


@dataclass(frozen=True)
class Combined:
    """The log of the weighted sum of rates, or the weighted sum of their logs."""

    log_rate: Callable[[Array, Arrays, Arrays], Array]
    in_logs: bool

    def __call__(self, params: Array, point: Arrays, shared: Arrays) -> Array:
        logs = jax.vmap(self.log_rate, (None, 0, None))(params, point, shared)
        return point["weight"] @ logs if self.in_logs else jax.nn.logsumexp(logs, b=point["weight"])


def changes(form: RegressionForm, estimates: Estimates, table: Table, time: str) -> Quantity:
    """100 (rate at `time` + 1 / rate at `time` - 1) for each row."""
    used = [name for design in form.designs.values() for name in design.terms.columns]
    time = find_term(time, used, "column")
    times = table.numbers(table[time], time)
    later = form.points(Table(table.frame.assign(**{time: times + 1})), estimates)
    points = {n: np.stack([v, later[n]], axis=1) for n, v in form.points(table, estimates).items()}
    points["weight"] = np.tile([-1.0, 1.0], (len(table), 1))
    labels = prediction_labels(table.index, times).drop(columns="cause")
    function = Combined(type(form).scaled_mean, True)
    return Quantity(function, points, labels, unscaled("log", 100, less=100))


def standardized(
    form: RegressionForm,
    estimates: Estimates,
    table: Table,
    *,
    strata: Sequence[str],
    standard: Any,
    by: Sequence[str],
    ages: AgeRange | None,
    per: float,
    average: str,
) -> Quantity:
    """The average rate of each group, whose rows must hold each stratum once."""
    check_choice("average", average, ("rate", "log"))
    if not strata or not (isinstance(per, Real) and 0 < float(per) < np.inf):
        raise DataError("Name at least one column as strata, and give per as a positive number.")
    table.refuse_missing([*strata, *by])
    (group, keys), (stratum, cells) = (group_codes(table.frame, names) for names in (by, strata))
    slot = group.astype(np.int64) * len(cells) + stratum
    remedy = "Add the columns that tell them apart to by= or strata=."
    table.refuse(pd.Index(slot).duplicated(), "A group has a stratum twice", remedy)
    short = np.bincount(group)[group] < len(cells)
    table.refuse(short, "A group lacks a stratum", "Give each group a row for every stratum.")
    if isinstance(standard, str) and standard in ("equal", "pooled"):
        sizes = form.sizes(table, "For a pooled standard") if standard == "pooled" else None
        weights = _own_weights(cells, np.bincount(stratum, sizes), ages)
    else:
        weights = standard_weights(standard, cells, ages=ages)
    order = np.argsort(slot).reshape(len(keys), len(cells))[:, weights > 0]
    points = {name: values[order] for name, values in form.points(table, estimates).items()}
    points["weight"] = np.tile(weights[weights > 0], (len(keys), 1))
    labels = beside_keys(keys, dict.fromkeys(["estimate", "lower", "upper"], np.zeros(len(keys))))
    function = Combined(type(form).scaled_mean, average == "log")
    return Quantity(function, points, labels, unscaled("log", per))


def _own_weights(cells: pd.DataFrame, sizes: np.ndarray, ages: AgeRange | None) -> np.ndarray:
    if ages is not None:
        strata = split_strata(strata_columns(cells, list(cells)), need_ages=True)
        sizes = sizes * within_ages(strata, ages)
    if not sizes.any():
        raise DataError("The pooled standard has no exposure. Give the new rows theirs.")
    return sizes / sizes.sum()
