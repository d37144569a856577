"""Vanderhoeft's relative risks (equations 3.58 and 3.75), with standard errors."""

import numpy as np
import pandas as pd

from jaxph._data.table import Table
from jaxph._inference.estimates import Estimates
from jaxph._inference.quantities import Output, evaluate, prediction_labels, with_intervals
from jaxph._models.piecewise_form import curves
from jaxph._models.piecewise_form.layout import Layout
from jaxph._models.piecewise_form.subjects import Subjects, new_rows


def relative_risks(
    layout: Layout, estimates: Estimates, table: Table, level: float
) -> pd.DataFrame:
    """Each measure that the model holds constant over time, for each row of `table`.

    A row's reference is the first row with its stratum and shifts. For omega and lambda it is the
    first row with its stratum, that is, with the same baseline.
    """
    basis = estimates.basis
    rows = new_rows(layout, basis, table)
    subjects = Subjects.of(layout, estimates, rows)
    row = np.arange(len(table))
    alike = _first_alike(np.vstack([subjects.stratum, basis["shift"][0][rows["shifted"]]]))
    origin = _first_alike(subjects.stratum[None])
    each, causes = subjects.masks(subjects.kept(None), True)
    every = each.sum(axis=0, keepdims=True)
    # A measure is: its rows, their causes and labels, and the rows and causes that they are over.
    measures = {"tau": (row, each, causes, alike, each)}
    if layout.effects.baseline != "separate" and len(each) > 1:
        measures["gamma"] = (row, each, causes, row, each[:1])
        measures["theta"] = (row, each, causes, row, every)
        measures["beta"] = (row, every, np.array([None]), alike, every)
        measures["lambda"] = (row, each, causes, origin, each[:1])
    if layout.plan.levels:
        measures["omega"] = (np.unique(alike), each, causes, origin, each)
    frames = []
    for name, (chosen, which, labels, reference, versus) in measures.items():
        subject, cause = np.repeat(chosen, len(which)), np.tile(np.arange(len(which)), len(chosen))
        points = {
            "which": which[cause],
            "reference": subjects.x[reference[subject]],
            "versus": np.broadcast_to(versus, which.shape)[cause],
        }
        keys = prediction_labels(table.index[subject], name, labels[cause])
        output = {"estimate": Output("logit" if name == "theta" else "log")}
        quantity = subjects.quantity(curves.risk_ratio, subject, points, keys, output)
        frame = with_intervals(quantity, estimates, level).rename(columns={"time": "measure"})
        value, error, end = (part[:, 0] for part in evaluate(quantity, estimates))
        error = error * value * (1 - value if name == "theta" else 1)
        frame.insert(4, "std_error", np.where(end == 0, error, np.nan))
        frames.append(frame)
    return pd.concat(frames, ignore_index=True)


def _first_alike(keys: np.ndarray) -> np.ndarray:
    _, first, position = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    return first[position.ravel()]
