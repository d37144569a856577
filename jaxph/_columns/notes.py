"""Notes on results that are plain frames."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from sys import _getframe

import pandas as pd

from jaxph._errors import DataWarning

_PACKAGE = str(Path(__file__).parents[1])


def warn(note: str) -> None:
    """Issue a `DataWarning` that points at the user's own line."""
    caller, depth = _getframe(), 1
    while caller.f_back and caller.f_code.co_filename.startswith(_PACKAGE):
        caller, depth = caller.f_back, depth + 1
    warnings.warn(note, DataWarning, stacklevel=depth)


def with_notes(frame: pd.DataFrame, notes: Sequence[str]) -> pd.DataFrame:
    """Keep `notes` in `frame.attrs["notes"]` and warn of each, since a frame prints none."""
    frame.attrs["notes"] = list(notes)
    for note in notes:
        warn(note)
    return frame
