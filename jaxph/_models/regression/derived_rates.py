"""Functions of several fitted rates: their change over time, and their standardised average."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxph._data.frames import beside_keys, group_codes
from jaxph._data.table import Table
from jaxph._errors import DataError, check_choice, suggestion
from jaxph._inference.estimates import Estimates
from jaxph._inference.quantities import Output, Quantity, prediction_labels
from jaxph._models.regression.form import RegressionForm
from jaxph._solvers.shapes import Arrays


@dataclass(frozen=True)
class Combined:
    """The weighted sum of rates, or exp of the weighted sum of their logs."""

    rate: Callable[[Array, Arrays, Arrays], Array]
    in_logs: bool

    def __call__(self, params: Array, point: Arrays, shared: Arrays) -> Array:
        rates = jax.vmap(self.rate, (None, 0, None))(params, point, shared)
        return (
            jnp.exp(point["weight"] @ jnp.log(rates)) if self.in_logs else point["weight"] @ rates
        )


def changes(form: RegressionForm, estimates: Estimates, table: Table, time: str) -> Quantity:
    """100 (rate at `time` + 1 / rate at `time` - 1) for each row."""
    used = [name for design in form.designs.values() for name in design.terms.columns]
    if time not in used:
        raise DataError(f"The model has no column {time!r}. {suggestion(time, used, 'columns')}")
    times = table.numbers(table[time], time)
    later = form.points(Table(table.frame.assign(**{time: times + 1})), estimates)
    points = {n: np.stack([v, later[n]], axis=1) for n, v in form.points(table, estimates).items()}
    points["weight"] = np.tile([-1.0, 1.0], (len(table), 1))
    labels = prediction_labels(table.index, times).drop(columns="cause")
    output = Output("log", lambda ratio: 100 * (ratio - 1))
    return Quantity(Combined(type(form).unit_mean, True), points, labels, {"estimate": output})


def standardized(
    form: RegressionForm,
    estimates: Estimates,
    table: Table,
    *,
    strata: Sequence[str],
    standard: Any,
    by: Sequence[str],
    per: float,
    average: str,
) -> Quantity:
    """The average rate of each group, whose rows must hold each stratum once."""
    check_choice("average", average, ("rate", "log"))
    if not strata or not (isinstance(per, int | float) and 0 < per < np.inf):
        raise DataError("Name at least one column as strata, and give per as a positive number.")
    table.refuse_missing([*strata, *by])
    (group, keys), (stratum, cells) = (group_codes(table.frame, names) for names in (by, strata))
    slot = group.astype(np.int64) * len(cells) + stratum
    remedy = "Add the columns that tell them apart to by= or strata=."
    table.refuse(pd.Index(slot).duplicated(), "A group has a stratum twice", remedy)
    short = np.bincount(group)[group] < len(cells)
    table.refuse(short, "A group lacks a stratum", "Give each group a row for every stratum.")
    weights = _weights(form, table, standard, cells, stratum)
    order = np.argsort(slot).reshape(len(keys), len(cells))
    points = {name: values[order] for name, values in form.points(table, estimates).items()}
    points["weight"] = np.tile(weights, (len(keys), 1))
    labels = beside_keys(keys, dict.fromkeys(["estimate", "lower", "upper"], np.zeros(len(keys))))
    function = Combined(type(form).unit_mean, average == "log")
    return Quantity(function, points, labels, {"estimate": Output("log", lambda rate: rate * per)})


def _weights(
    form: RegressionForm, table: Table, standard: Any, cells: pd.DataFrame, stratum: np.ndarray
) -> np.ndarray:
    from jaxph._data.standards import standard_weights

    if isinstance(standard, str) and standard == "equal":
        return np.full(len(cells), 1 / len(cells))
    if isinstance(standard, str) and standard == "pooled":
        pooled = np.bincount(stratum, form.sizes(table, "For a pooled standard"))
        return pooled / pooled.sum()
    return standard_weights(standard, cells)
