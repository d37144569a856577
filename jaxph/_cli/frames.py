"""Names, labels, tests and rows as typed on the command line, matched to a frame or made one."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxph._cli.arguments import items
from jaxph._columns.frames import as_codes, column
from jaxph._columns.notes import warn, with_notes
from jaxph._columns.table import Table, any_gap
from jaxph._errors import DataError, counted, listing, suggestion
from jaxph._files.grid import Grid, Row, find_name, name_key
from jaxph._files.options import Options
from jaxph._files.typed_frame import typed_frame
from jaxph._formulas.expressions import Expression
from jaxph._formulas.outcomes import parse_outcome
from jaxph._formulas.terms import parse_terms, split_formula
from jaxph._limits import check_limit

_MOST_TYPED_ROWS = 100_000


def model_columns(model: Any) -> list[str]:
    """The columns that a model's formula and arguments name."""
    left = split_formula(model.formula)[0]
    sizes = [getattr(model, name) for name in ("exposure", "trials", "sd") if hasattr(model, name)]
    outcome = Expression.parse(left).columns if sizes else parse_outcome(left).columns
    groups = getattr(getattr(model, "frailty", None), "groups", ())
    named = (getattr(model, name, None) for name in ("period", "state", "person"))
    others = filter(None, [*sizes, *named, *groups])
    return [*outcome, *covariates(model), *others]


def covariates(model: Any) -> list[str]:
    """The columns that every prediction from a model needs."""
    inflation = getattr(model, "inflation", "1").strip().lstrip("~")
    sides = map(parse_terms, (split_formula(model.formula)[1], inflation))
    strata, shift = getattr(model, "strata", None) or (), getattr(model, "shift", None) or ()
    names = [name for terms in sides for name in terms.columns]
    return [*names, *strata, *getattr(shift, "columns", shift)]


def respelled(frame: pd.DataFrame, names: Iterable[str | None]) -> pd.DataFrame:
    """The frame with a column such as "Person Years" renamed, if `names` has `person_years`."""
    keys = set(map(name_key, frame))
    wanted = (name for name in names if name is not None and name_key(name) in keys)
    found = {name: find_name(name, frame.columns) for name in wanted}
    result = frame.rename(columns={own: n for n, own in found.items() if own not in found})
    for name, own in found.items():
        if name not in result:  # One column was typed in two ways.
            result[name] = frame[own]
    if codes := frame.attrs.get("codes"):
        result.attrs["codes"] = codes | {n: codes[own] for n, own in found.items() if own in codes}
    return result


def label_in(frame: pd.DataFrame, name: str, text: str) -> Any:
    """The value of a column that `text` stands for: "1990" may be a number, "true" a boolean."""
    labels = as_codes(column(frame, name))[1]
    for label in labels:
        if text == label or (not isinstance(label, str) and _spells(text, label)):
            return label
    raise DataError(f"There is no {text!r} in {name!r}. {suggestion(text, labels, 'values')}")


def _spells(text: str, label: Any) -> bool:
    try:
        return float(text) == label
    except ValueError:
        return text.lower() == str(label).lower().removesuffix(" 00:00:00")


def event_label(frame: pd.DataFrame, formula: str, text: str) -> Any:
    """The value that `text` stands for among the causes of a formula's event."""
    outcome = parse_outcome(split_formula(formula)[0])
    if outcome.is_table:
        raise DataError("--censored applies to Surv. A table's formula names each cause's column.")
    event = outcome.events[0]
    return label_in(pd.DataFrame({event.text: event.evaluate(Table(frame))}), event.text, text)


def kept(frame: pd.DataFrame, where: str) -> pd.DataFrame:
    """The rows that pass the test of --where."""
    try:
        test = Expression.parse(where)
    except DataError as error:
        raise DataError(f"--where takes a test such as \"sex == 'male'\". {error}") from error
    tested = respelled(frame, test.columns)
    keep = np.asarray(test.evaluate(Table(tested)))
    if keep.dtype != bool or keep.shape != (len(frame),):
        raise DataError(f"--where must test a column, as in 'year >= 2000', not {where!r}.")
    unknown = any_gap(test.gaps(Table(tested)), len(tested))
    keep = keep & ~unknown
    if not keep.any():
        raise DataError(f"No row meets --where {where!r}.")
    lost = f" Those left out include {unknown.sum():,} with a missing value there."
    rows = f"{keep.sum():,} of {counted(len(frame), 'row')}"
    warn(f"Kept {rows}, where {where.strip()}.{lost if unknown.any() else ''}")
    return frame[keep]


def ordered(frame: pd.DataFrame, score: str, order: list[str]) -> pd.DataFrame:
    """The frame with the labels of `score` in the order of --order."""
    labels = [label_in(frame, score, text) for text in order]
    if len(set(labels)) < len(labels):
        raise DataError("--order names a label twice.")
    present = frame[score].dropna().unique().tolist()
    if absent := [label for label in present if label not in labels]:
        raise DataError(f"--order lacks {listing(map(repr, absent))}, which {score!r} has.")
    frame = frame.copy(deep=False)
    frame[score] = pd.Categorical(frame[score], labels, ordered=True)
    return frame


def typed_rows(texts: dict[str, str], dates: str | None, text: list[str]) -> pd.DataFrame:
    """Every combination of the values, which get their types as the cells of a file do."""
    if not texts:
        return pd.DataFrame(index=[1])
    values = [items([listed]) for listed in texts.values()]
    count = math.prod(map(len, values))
    check_limit(count, _MOST_TYPED_ROWS, "Combinations of --new", "Give the rows as a file.")
    rows = (Row(i, list(cells)) for i, cells in enumerate(itertools.product(*values), 1))
    grid = Grid.from_rows(Row(0, list(texts)), rows, len(texts))
    options = Options(decimal=".", dates=dates, text=tuple(text))
    notes: list[str] = []
    return with_notes(typed_frame(grid, options, ",", notes), notes)
