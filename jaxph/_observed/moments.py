"""A moment in each record's life, such as birth, as a time on the outcome's scale."""

import ast
import re
from datetime import date
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxph._columns.table import Table, any_gap
from jaxph._errors import DataError
from jaxph._formulas.expressions import Expression
from jaxph._formulas.functions import TIME_UNITS
from jaxph._formulas.outcomes import Outcome

# As an expression, 2010-12-31 would be a subtraction.
_DATE = re.compile(r"\s*[0-9]{4}-[0-9]{2}-[0-9]{2}\s*")


def parse_moment(given: Any, frame: pd.DataFrame, argument: str) -> Expression:
    """A column's name, an expression, a number or a date."""
    if isinstance(given, str) and given in frame.columns:
        return Expression.of_column(given)
    if isinstance(given, str):
        return Expression.parse(f"date({given.strip()!r})" if _DATE.fullmatch(given) else given)
    if isinstance(given, Real) and not isinstance(given, bool | np.timedelta64):
        if not np.isnan(float(given)):
            return Expression.from_node(ast.Constant(float(given)))
    elif isinstance(given, date | np.datetime64) and not pd.isna(given):
        return Expression.parse(f"date('{pd.Timestamp(given).tz_localize(None).isoformat()}')")
    raise DataError(
        f"{argument} takes a column's name, an expression, a number or a date, "
        f"not {repr(given)[:80]}."
    )


def read_moment(moment: Expression, outcome: Outcome, table: Table) -> np.ndarray:
    """Each row's time, or NaN. A number is one already, and a date is treated as the exit's is."""
    name, values = moment.text, moment.evaluate(table)
    missing = any_gap(moment.gaps(table), len(table))
    if _is_date(values):
        exit = outcome.arguments["exit"]
        node = _in_place_of_the_date(exit.node, moment.node, table)
        if node is None:
            raise DataError(
                f"{name!r} is a date, but the exit {exit.text!r} does not show how a date becomes "
                "a time, as years(exit) or days(exit - entry) would. Give an expression for the "
                f"time, such as years({moment.written()} - entry)."
            )
        values = Expression.from_node(node).evaluate(table)
    times = np.where(missing, np.nan, table.numbers(values, name))
    # where(test, time, None) means to leave some times out.
    if not any(getattr(node, "value", 0) is None for node in ast.walk(moment.node)):
        table.refuse(np.isnan(times) & ~missing, f"{name!r} is not a number")
    return times


def _is_date(values: Any) -> bool:
    return isinstance(values, np.ndarray | np.datetime64) and values.dtype.kind == "M"


def _in_place_of_the_date(time: ast.expr, other: ast.expr, table: Table) -> ast.expr | None:
    """`time` with `other` for x in unit(x) or unit(x - origin), which a constant may scale."""
    match time:
        case ast.BinOp(scaled, ast.Mult() | ast.Div() as op, ast.Constant() as factor):
            inner = _in_place_of_the_date(scaled, other, table)
            return None if inner is None else ast.BinOp(inner, op, factor)
        case ast.Call(ast.Name(name) as unit, [moving], []) if name in TIME_UNITS:
            if isinstance(moving, ast.BinOp) and isinstance(moving.op, ast.Sub):
                other = ast.BinOp(other, moving.op, moving.right)
                moving = moving.left
            if _is_date(Expression.from_node(moving).evaluate(table)):
                return ast.Call(unit, [other], [])
    return None
