"""What the formats that record their columns' types share: missing codes and value labels."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxph._columns.values import able_to_miss, plain_column
from jaxph._errors import DataError, counted, listing
from jaxph._files.grid import distinct_names, find_name
from jaxph._files.options import numbers_among


def tidied(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """The frame with distinct names, and with plain types."""
    if frame.empty:
        raise DataError("The file has no rows of data.")
    frame.columns = distinct_names([str(name).strip() for name in frame.columns], notes)
    for name, values in frame.items():
        frame[name] = plain_column(values)
    return frame


def without_missing(frame: pd.DataFrame, missing: Sequence[str], notes: list[str]) -> pd.DataFrame:
    """The frame with the user's own spellings of missing blanked."""
    codes = numbers_among(missing)
    for name, values in frame.items():
        if missing and (kind := values.dtype.kind) in "iufO":
            gaps = values.astype(str).isin(missing) if kind == "O" else values.isin(codes)
            if count := (gaps & values.notna()).sum():
                frame[name] = able_to_miss(values).mask(gaps)
                notes.append(f"Read as missing in {name!r}: {counted(count, 'cell')}.")
    return frame


def with_text(frame: pd.DataFrame, names: tuple[str, ...]) -> pd.DataFrame:
    """The frame with the columns `names` as text. A whole number has no decimals."""
    for name in (find_name(name, frame.columns) for name in names):
        if (values := frame[name]).dtype.kind != "O":
            labels = values.astype(str)
            labels = labels.str.removesuffix(".0") if values.dtype.kind == "f" else labels
            frame[name] = labels.where(values.notna())
    return frame


def with_value_labels(
    frame: pd.DataFrame, labels: dict[str, dict[Any, str]], missing: Sequence[str], notes: list[str]
) -> pd.DataFrame:
    """The frame with `labels` in place of the codes of each column that they cover.

    `missing` may name a code or its label. The codes of columns of 0 and 1 stay in `attrs`.
    """
    for name in frame.columns[frame.dtypes.map(lambda kind: kind.kind == "O")]:
        frame[name] = frame[name].mask(frame[name] == "")  # These programs' missing text.
    frame = without_missing(frame, missing, notes)
    replaced, binary = [], {}
    for name, label_of in labels.items():
        values = frame[name]
        unwanted = values.isin([code for code, label in label_of.items() if label in missing])
        if unwanted.any():
            frame[name] = values = able_to_miss(values).mask(unwanted)
            notes.append(f"Read as missing in {name!r}: {counted(unwanted.sum(), 'cell')}.")
        places, codes = pd.factorize(values, sort=True)
        found = [label_of[code] for code in codes if code in label_of]
        if len(set(found)) < len(found):
            notes.append(f"{name!r} keeps its numbers, as several share one label.")
        elif len(found) < len(codes) and found:
            notes.append(
                f"{name!r} keeps its numbers, as only some have a label "
                f"({listing(map(repr, found))}). Name any that stand for no answer with missing "
                "(--missing)."
            )
        elif found:
            frame[name] = pd.Categorical.from_codes(places, found, ordered=True)
            replaced.append(repr(name))
            if set(codes) <= {0, 1}:
                binary[name] = dict(zip(found, map(int, codes), strict=True))
    if replaced:
        notes.append(f"Value labels replace the codes in {listing(replaced)}.")
    if binary:
        frame.attrs["codes"] = binary
    return frame
