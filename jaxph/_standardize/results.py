"""Result frames: a row for each group, with what is wrong with it."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxph._columns.notes import with_notes
from jaxph._errors import DataError, counted
from jaxph._populations.strata import name_key
from jaxph._standardize.intervals import Limits, WeightedSum

Columns = dict[str, Any]


class Flag(NamedTuple):
    """Something that holds for some groups: a few words for their rows, and advice for all.

    Without advice it only marks the rows, since a note has said it already.
    """

    where: np.ndarray
    text: str
    advice: str

    def sentence(self, keys: pd.DataFrame) -> str:
        rows = np.flatnonzero(self.where)
        place = ""
        if keys.shape[1]:
            examples = "; ".join(name_key(keys, row) for row in rows[:3])
            more = "; ..." if len(rows) > 3 else ""
            place = f" in {counted(len(rows), 'group')} ({examples}{more})"
        return f"{self.text[0].upper()}{self.text[1:]}{place}. {self.advice}"


def flag_lost(codes: np.ndarray, count: int) -> Flag:
    """Which of `count` groups lost a row, given the lost rows' codes, with -1 for unknown."""
    return Flag(np.bincount(codes + 1, minlength=count + 1)[1:] > 0, "row left out", "")


def check_per(per: float) -> None:
    if not (isinstance(per, Real) and 0 < float(per) < np.inf):
        raise DataError(f"per must be a positive number, such as 100_000, not {per!r}.")


def estimate_columns(
    total: WeightedSum, limits: Limits, scale: float = 1.0, name: str | None = None
) -> Columns:
    """`estimate, std_error, lower, upper`, or `name, name_std_error, ...`."""
    prefix = f"{name}_" if name else ""
    return {
        name or "estimate": total.estimate * scale,
        f"{prefix}std_error": np.sqrt(total.variance) * scale,
        f"{prefix}lower": limits[0] * scale,
        f"{prefix}upper": limits[1] * scale,
    }


def result_frame(
    keys: pd.DataFrame, columns: Columns, flags: list[Flag], notes: list[str], repeat: int = 1
) -> pd.DataFrame:
    """The keys, each `repeat` times, then `columns` and `note`. Each flag warns once."""
    if clashes := [name for name in keys if name in columns or name == "note"]:
        raise DataError(f"The result has its own column {clashes[0]!r}. Rename yours.")
    flags = [flag for flag in flags if flag.where.any()]
    # A group's flags are the bits of one number, which picks its text.
    bits = np.zeros(len(keys), dtype=np.intp)
    for bit, flag in enumerate(flags):
        bits |= flag.where.astype(np.intp) << bit
    texts = [
        "; ".join(flag.text for bit, flag in enumerate(flags) if number >> bit & 1)
        for number in range(1 << len(flags))
    ]
    rows = np.repeat(np.arange(len(keys)), repeat)
    values = pd.DataFrame({**columns, "note": pd.Series(texts).array.take(bits[rows])})
    frame = pd.concat([keys.iloc[rows].reset_index(drop=True), values], axis=1)
    return with_notes(frame, [*notes, *(flag.sentence(keys) for flag in flags if flag.advice)])
