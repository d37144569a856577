"""Data sets drawn from a fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxph._data.frames import as_frame
from jaxph._data.table import Table
from jaxph._errors import DataError, check_count

if TYPE_CHECKING:
    from jaxph._inference.fit import Fit


def simulate(fit: "Fit", new: Any, seed: int) -> pd.DataFrame:
    """The frame with its outcome drawn anew. Rows with frequency weights come repeated."""
    check_count("seed", seed, 0)
    form, weights = fit._form, fit._weighting.weights
    if new is None:
        sample = fit._rows("Simulating without new rows").expanded(fit._weighting)
        frame, rows = sample.frame.iloc[sample.positions], sample.rows
        if weights is not None:
            frame = frame.assign(**{weights: 1}).reset_index(drop=True)
    else:
        frame = as_frame(new)
        if not len(frame):
            raise DataError("The new data have no rows.")
        rows = {
            "weight": np.ones(len(frame)),
            **form.rows_to_simulate(Table(frame), fit._estimates),
        }
    batch = {name: values[None] for name, values in rows.items()}
    drawn = form.simulator(batch, fit._estimates)(np.random.default_rng(seed))
    frame = frame.copy()
    for name, values in form.outcome_columns({**rows, **drawn}).items():
        frame[name] = values
    return frame[drawn["weight"] > 0] if "weight" in drawn else frame
