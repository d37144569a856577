"""Names and labels as typed on the command line, matched to those in a file."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxph._columns.frames import as_codes, column
from jaxph._columns.table import Table
from jaxph._errors import DataError, suggestion
from jaxph._files.header import find_name, name_key
from jaxph._formulas.expressions import Expression
from jaxph._formulas.outcomes import parse_outcome
from jaxph._formulas.terms import parse_terms, split_formula


def model_columns(model: Any) -> list[str]:
    """The columns that a model's formula and arguments name."""
    left = split_formula(model.formula)[0]
    sizes = [getattr(model, name) for name in ("exposure", "trials", "sd") if hasattr(model, name)]
    if sizes:
        parts = [Expression.parse(left)]
    else:
        outcome = parse_outcome(left)
        parts = [*outcome.arguments.values(), *outcome.events]
    others = filter(None, [*sizes, getattr(model, "period", None)])
    return [*(name for part in parts for name in part.columns), *covariates(model), *others]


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
