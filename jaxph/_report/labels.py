"""Words for columns, levels and expressions in figures and reports, and the user's own."""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxph._errors import DataError
from jaxph._formulas.expressions import Expression, called
from jaxph._formulas.functions import TIME_UNITS

Labels = Mapping[Any, str] | None

_OWN: ContextVar[Mapping[str, str]] = ContextVar("labels")
_BOUNDS = ("t", "start", "end", "stop", "exit", "tstart", "tstop", "spell_exit")
_CALLS = {"I": "{}", "C": "{}", "center": "{}, centred", "scale": "{}, in standard deviations"}
_CALLS |= dict.fromkeys(("bs", "cc", "cr", "poly"), "{}") | {"present": "{} is known"}
_CALLS |= {"sqrt": "square root of {}", "log": "log of {}"}
_CALLS |= {unit: f"{{}} in {unit}" for unit in TIME_UNITS}
_SIGNS = {ast.Add: "+", ast.Sub: "\N{MINUS SIGN}", ast.Mult: "\N{MULTIPLICATION SIGN}"}
_SIGNS |= {ast.Div: "/", ast.Pow: "^"}
_TESTS = {ast.Eq: "is", ast.NotEq: "is not", ast.Lt: "<", ast.LtE: "≤", ast.Gt: ">", ast.GtE: "≥"}


@contextmanager
def labelled(labels: Labels) -> Iterator[None]:
    """Use a user's `labels` in whatever is drawn or written within."""
    if labels is not None and not (
        isinstance(labels, Mapping) and all(isinstance(text, str) for text in labels.values())
    ):
        raise DataError("labels takes a dict of texts, as in {'dodm': 'diagnosis', 'M': 'men'}.")
    token = _OWN.set({**_OWN.get({}), **{_key(key): text for key, text in (labels or {}).items()}})
    try:
        yield
    finally:
        _OWN.reset(token)


def _key(name: object) -> str:
    return re.sub(r"[\s`]", "", str(name))


def own_label(name: object) -> str | None:
    """What the user calls `name`, whatever its spacing."""
    return own.get(_key(name)) if (own := _OWN.get({})) else None


def named(name: object) -> str:
    """A column, or a kind of result."""
    return own_label(name) or str(name).replace("_", " ").strip() or str(name)


def level_name(column: object, level: object) -> str:
    """A value of a column. A number is renamed only together with its column."""
    text = str(level).removesuffix(" 00:00:00") if isinstance(level, pd.Timestamp) else str(level)
    return own_label(f"{column}:{text}") or (isinstance(level, str) and own_label(text)) or text


def row_names(keys: pd.DataFrame, with_columns: bool = False) -> list[str]:
    """Each row's values as one label: "age 60, male", or `with_columns` "age 60, sex: male"."""

    def name(column: object, level: Any) -> str:
        text = level_name(column, level)
        if isinstance(level, Real | np.bool_) and text == str(level):
            return f"{named(column)}{':' * isinstance(level, bool | np.bool_)} {text}"
        return f"{named(column)}: {text}" if with_columns else text

    rows: Sequence[Any] = [*keys.itertuples(index=False)] or [()] * len(keys)
    return [", ".join(map(name, keys.columns, row)) for row in rows]


def expression_words(expression: Expression) -> str:
    """A part of a formula, without its code."""
    return own_label(expression.text) or _words(expression.node)


def time_words(expression: Expression) -> str:
    """The name of a time axis, from the outcome's expression for it."""
    if own := own_label(expression.text) or own_label("time"):
        return own
    node, unit = expression.node, "time"
    if isinstance(node, ast.Name):
        return "time" if node.id in _BOUNDS else named(node.id)
    if isinstance(node, ast.BinOp) and isinstance(node.right, ast.Constant):
        if isinstance(node.op, ast.Add | ast.Sub):
            return _words(node)
        node = node.left  # In another unit.
    if isinstance(node, ast.Call) and called(node) in TIME_UNITS and node.args:
        node, unit = node.args[0], called(node) if node is expression.node else unit
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub):
        return f"{unit} since {_words(node.right)}"
    return "time" if unit == "time" else f"time in {unit}"


def _words(node: ast.expr, inner: bool = False) -> str:
    match node:
        case ast.Name(name):
            return named(name)
        case ast.Constant(value):
            return str(value)
        case ast.Call(_, [first, *_]) if pattern := _CALLS.get(called(node)):
            return pattern.format(_words(first, inner or pattern != "{}"))
        case ast.Call(_, arguments):
            listed = ", ".join(_words(argument) for argument in arguments)
            return f"{called(node)}({listed})" if listed else named(called(node))
        case ast.BinOp(left, sign, right) if type(sign) in _SIGNS:
            text = f"{_words(left, True)} {_SIGNS[type(sign)]} {_words(right, True)}"
        case ast.Compare(left, [test], [right]) if type(test) in _TESTS:
            text = f"{_words(left, True)} {_TESTS[type(test)]} {_words(right, True)}"
        case _:
            text = ast.unparse(node)
    return f"({text})" if inner and " " in text else text
