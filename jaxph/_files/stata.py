"""Stata files."""

import io

import pandas as pd

from jaxph._errors import listing
from jaxph._files.source import reporting_damage
from jaxph._files.stored_types import tidied, without_missing


def read_stata(content: bytes, missing: tuple[str, ...], notes: list[str]) -> pd.DataFrame:
    """A Stata file's table, with value labels where they cover a column."""
    with reporting_damage("Stata"):
        frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
        with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
            has_labels = bool(reader.value_labels())
        numeric = list(frame.select_dtypes("number")) if has_labels else []
        labelled = _with_labels(content, numeric, notes)
    for name in frame:
        if frame[name].dtype.kind == "O":
            frame[name] = frame[name].mask(frame[name] == "")  # Stata's missing text.
    frame = without_missing(tidied(frame, notes), missing, notes)
    # `missing` may name a code or its label.
    labelled = without_missing(labelled.mask(frame[labelled.columns].isna()), missing, notes)
    replaced = []
    for name, values in labelled.items():
        values = values.cat.remove_unused_categories()
        labels = [repr(level) for level in values.cat.categories if isinstance(level, str)]
        if labels and len(labels) == len(values.cat.categories):
            frame[name] = values
            replaced.append(repr(name))
            continue
        frame[name] = frame[name].mask(values.isna())
        if labels:
            notes.append(
                f"{name!r} keeps its numbers, as only some have a label ({listing(labels)}). "
                "Name any that stand for no answer with missing (--missing)."
            )
    if replaced:
        notes.append(f"Stata's value labels replace the codes in {listing(replaced)}.")
    return frame


def _with_labels(content: bytes, names: list[str], notes: list[str]) -> pd.DataFrame:
    """Those of the columns `names` that have value labels."""
    if not names:
        return pd.DataFrame()
    try:
        return pd.read_stata(io.BytesIO(content), columns=names).select_dtypes("category")
    except ValueError:  # Some column gives two codes one label; halving finds which.
        if len(names) == 1:
            notes.append(f"{names[0]!r} keeps its numbers, as several share one label.")
            return pd.DataFrame()
        halves = names[: len(names) // 2], names[len(names) // 2 :]
        return pd.concat([_with_labels(content, half, notes) for half in halves], axis=1)
