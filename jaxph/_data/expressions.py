"""Expressions in formulas. They are interpreted from a whitelist, never passed to `eval`."""

import ast
import operator
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._data.functions import CONSTANTS, FUNCTIONS, STATEFUL, as_floats
from jaxph._data.table import Table, Values
from jaxph._errors import DataError, suggestion
from jaxph._limits import check_limit

QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""

_COMPUTING_ERRORS = (
    TypeError,
    ValueError,
    ArithmeticError,
    AttributeError,
    LookupError,
    RuntimeError,
)
_WHOLE_ARITHMETIC = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
}
_ARITHMETIC = {**_WHOLE_ARITHMETIC, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power}
_LOGIC = {
    ast.BitAnd: np.logical_and,
    ast.And: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Or: np.logical_or,
}
_COMPARISONS = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
# What stands for the functions of R's formulas.
_INSTEAD = {
    "strata": "Give strata= beside the formula.",
    "cluster": "Give cluster= when fitting.",
    "offset": "Give exposure= beside the formula, not its logarithm.",
    "cbind": "Put the successes on the left, and give trials= beside the formula.",
    "factor": "Write C(x).",
    "as.factor": "Write C(x).",
    "ns": "Write cr(x, df=4, constraints='center').",
}


@dataclass(frozen=True)
class Expression:
    """A checked expression, with the columns it reads."""

    text: str
    node: ast.expr
    columns: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "Expression":
        """Check `text` against the whitelist."""
        return cls.from_node(parse_tree(text))

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        """The expression that is just the column `name`."""
        return cls(name, ast.Name(name), (name,))

    @classmethod
    def from_node(cls, node: ast.expr) -> "Expression":
        """Check a syntax tree against the whitelist."""
        columns = tuple(dict.fromkeys(_checked_columns(node, 0)))
        return cls(ast.unparse(node), node, columns)

    @property
    def column(self) -> str | None:
        """The column's name, if the expression is no more than a column."""
        return self.node.id if isinstance(self.node, ast.Name) else None

    @property
    def function(self) -> str | None:
        """The function's name, if the expression is a call."""
        return _dotted(self.node.func) if isinstance(self.node, ast.Call) else None

    def evaluate(self, table: Table, state: dict[str, Any] | None = None) -> Values:
        """The values for the rows of `table`. Splines and the like keep their knots in `state`."""
        for name in self.columns:
            table[name]
        try:
            with np.errstate(all="ignore"):
                return _evaluate(self.node, table, {} if state is None else state)
        except _COMPUTING_ERRORS as error:
            raise DataError(f"{self.text!r} cannot be computed: {error}") from error


def parse_tree(text: str) -> ast.expr:
    """The syntax tree of `text`, in which a name in backticks is one name."""
    check_limit(len(text), _limits.FORMULA_LENGTH, "Characters in a formula", "Shorten it.")
    names: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        word = match[0]
        # Python would also normalise names that are not ASCII, and miss the column.
        if word[0] in "\"'" or (word.isascii() and word[0] != "`"):
            return word
        names[f"_quoted_{len(names)}_"] = word.strip("`")
        return f" _quoted_{len(names) - 1}_ "

    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(re.sub(rf"{QUOTED}|\w+", hide, text).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise DataError(
            f"{text.strip()[:200]!r} is not a valid expression. Put a column name with spaces "
            "or signs between backticks, as in `age group`."
        ) from error
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return tree


def _dotted(node: ast.expr) -> str:
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
        return f"{node.value.id}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else ""


def _checked_columns(node: ast.expr, depth: int) -> list[str]:
    check_limit(depth, _limits.FORMULA_DEPTH, "Depth of a formula", "Compute a column first.")
    children: list[ast.expr]
    match node:
        case ast.Name(name):
            return [name]
        case ast.Constant(str() | int() | float() | None):
            return []
        case ast.Attribute() if _dotted(node) in CONSTANTS:
            return []
        case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC | _LOGIC:
            children = [left, right]
        case ast.BinOp(_, ast.BitXor(), _):
            raise DataError("Write a power with **, as in I(age ** 2).")
        case ast.UnaryOp(_, operand):
            children = [operand]
        case ast.BoolOp(_, items) | ast.List(items) | ast.Tuple(items):
            children = items
        case ast.Compare(left, ops, rest) if not any(type(o) in (ast.Is, ast.IsNot) for o in ops):
            children = [left, *rest]
            if any(isinstance(side, ast.BinOp) and type(side.op) in _LOGIC for side in children):
                raise DataError(
                    f"{ast.unparse(node)[:200]!r} is ambiguous: & and | bind before a comparison. "
                    "Write 'and' or 'or', or put each comparison in brackets."
                )
        case ast.Call(function, arguments, keywords) if name := _dotted(function):
            if name not in FUNCTIONS:
                offer = _INSTEAD.get(name) or suggestion(name, FUNCTIONS, "functions")
                raise DataError(f"A formula may not call {name!r}. {offer}")
            if any(not keyword.arg or keyword.arg[0] == "_" for keyword in keywords):
                raise DataError(f"{name} takes no such keyword in a formula.")
            children = [*arguments, *(keyword.value for keyword in keywords)]
        case _:
            raise DataError(
                "A formula may hold only columns, numbers, text, arithmetic (** for a power), "
                f"comparisons and the listed functions, not this use of {type(node).__name__}. "
                "Compute a column first, or put a name with a dot between backticks."
            )
    return [name for child in children for name in _checked_columns(child, depth + 1)]


def _evaluate(node: ast.expr, table: Table, state: dict[str, Any]) -> Any:
    def value(child: ast.expr) -> Any:
        return _evaluate(child, table, state)

    match node:
        case ast.Name(name):
            return table[name]
        case ast.Constant(constant):
            return constant
        case ast.List(items) | ast.Tuple(items):
            return [value(item) for item in items]
        case ast.BinOp(left, op, right):
            return _binary(type(op), value(left), value(right))
        case ast.BoolOp(op, items):
            result = value(items[0])
            for item in items[1:]:
                result = _binary(type(op), result, value(item))
            return result
        case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
            return np.logical_not(as_floats(value(operand)))
        case ast.UnaryOp(op, operand):
            return _binary(ast.Sub if isinstance(op, ast.USub) else ast.Add, 0, value(operand))
        case ast.Compare(left, ops, rest):
            sides = [value(side) for side in (left, *rest)]
            _note_absent_labels(sides, table)
            tests = [_compare(type(op), *sides[i : i + 2]) for i, op in enumerate(ops)]
            return np.logical_and.reduce(np.broadcast_arrays(*tests))
        case ast.Call(function, arguments, keywords):
            options = {str(keyword.arg): value(keyword.value) for keyword in keywords}
            if _dotted(function) in STATEFUL:
                options["_state"] = state.setdefault(ast.unparse(node), {})
                first, *rest = map(value, arguments)
                return _on_rows_in_use(
                    lambda numbers: STATEFUL[_dotted(function)](numbers, *rest, **options),
                    as_floats(first),
                    table,
                    ast.unparse(arguments[0]),
                )
            return FUNCTIONS[_dotted(function)](*map(value, arguments), **options)
    return CONSTANTS[_dotted(node)]


def _note_absent_labels(sides: list[Any], table: Table) -> None:
    """A label that no row has is probably misspelt."""
    named = [x for side in sides for x in (side if isinstance(side, list) else [side])]
    for column in (side for side in sides if isinstance(side, pd.Categorical)):
        for label in named:
            if isinstance(label, str) and label not in column.categories:
                offer = suggestion(label, column.categories, "labels")
                table.account.add(f"The formula names {label!r}, which no row has. {offer}")


def _on_rows_in_use(learn: Callable[[Any], Any], numbers: Any, table: Table, name: str) -> Any:
    """A function that learns from all rows, with the groups that fail left out of that."""
    if np.shape(numbers) != (len(table),):
        raise TypeError("it needs one number for each row")
    table.refuse(~np.isfinite(numbers), f"{name!r} is not finite", "Correct or remove them.")
    if not table.used.any():
        table.compact({})
    if not table.used.all():
        learn(numbers[table.used])
        numbers = np.where(table.used, numbers, numbers[table.used.argmax()])
    return learn(numbers)


def _binary(op: Any, left: Any, right: Any) -> Any:
    if op in _LOGIC:
        return _LOGIC[op](as_floats(left), as_floats(right))
    whole = all(
        isinstance(side, int | np.ndarray) and np.asarray(side).dtype.kind in "biu"
        for side in (left, right)
    )
    divides_by_zero = whole and op in (ast.FloorDiv, ast.Mod) and not np.all(right)
    if whole and op in _WHOLE_ARITHMETIC and not divides_by_zero:
        result = _ARITHMETIC[op](np.asarray(left, np.int64), np.asarray(right, np.int64))
    else:
        result = _ARITHMETIC[op](as_floats(left), as_floats(right))
    return result.item() if isinstance(result, np.integer | np.floating) else result


def _compare(op: Any, left: Any, right: Any) -> Any:
    if op in (ast.In, ast.NotIn):
        if not isinstance(right, list):
            raise TypeError("`in` needs a list, as in x in [1, 2]")
        found = np.logical_or.reduce([_compare(ast.Eq, left, item) for item in right])
        return found if op is ast.In else ~found
    for column, other in ((left, right), (right, left)):
        if isinstance(other, str) and isinstance(column, np.ndarray):
            raise TypeError(f"it compares numbers or dates with the text {other!r}")
        if isinstance(column, pd.Categorical) and isinstance(other, int | float):
            as_floats(column)
    if not any(getattr(side, "ordered", False) for side in (left, right)):
        left, right = (np.asarray(s) if isinstance(s, pd.Categorical) else s for s in (left, right))
    return _COMPARISONS[op](left, right)
