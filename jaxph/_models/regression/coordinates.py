"""The coordinates of a regression's designs."""

from collections.abc import Mapping

import numpy as np

from jaxph._inference.whiten import whitening, with_null_vectors
from jaxph._solvers.shapes import Arrays


def one_design(rows: Arrays, spans: Mapping[str, slice], present: np.ndarray) -> Arrays:
    """The first group's designs and weights, if all groups have them, as in a full table.

    They are then whitened once, and the solver's many small products become a few large ones.
    """
    compared = (present, rows["weight"] > 0, *(rows[name] for name in spans))
    if len(present) == 1 or not all((values == values[:1]).all() for values in compared):
        return {}
    return {name: rows[name][:1] for name in ("weight", *spans)}


def coordinates(rows: Arrays, spans: Mapping[str, slice], present: np.ndarray) -> Arrays:
    """Each fit's "transform" from theta to the terms, and which terms are "aliased"."""
    count, size = len(rows["weight"]), present.shape[1]
    transform = np.tile(np.eye(size), (count, 1, 1))
    aliased = np.zeros((count, size), dtype=bool)
    for name, span in spans.items():
        found = whitening(rows[name], rows["weight"], present[:, span])
        transform[:, span, span], aliased[:, span] = found.transform, ~found.free
        if (present[:, span] & ~found.free).any():
            transform[:, span, span] = with_null_vectors(rows[name], rows["weight"], found)
    return {"transform": transform, "aliased": aliased & present}
