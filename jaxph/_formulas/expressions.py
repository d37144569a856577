"""Expressions in formulas. They are interpreted from a whitelist, never passed to `eval`."""

import ast
import copy
import functools
import operator
import re
import warnings
from collections.abc import Callable, Container
from dataclasses import dataclass
from keyword import iskeyword
from typing import Any

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._columns.levels import find_levels, plain_level
from jaxph._columns.table import Gaps, Table, Values, any_gap, joined_gaps
from jaxph._errors import DataError, listing, suggestion
from jaxph._formulas.functions import CONSTANTS, FUNCTIONS, STATEFUL, as_floats
from jaxph._limits import check_limit

QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"?|'(?:\\.|[^'\\])*'?"""
# `\w` alone would miss accents and vowel signs that are characters of their own.
LETTER = r"(?:\w|[^\x00-\x7f\s])"
# The key in an expression's state for the order of the labels that it compares with < or >.
ORDERS = "orders"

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
_ORDERINGS = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
_COMPARISONS = {ast.Eq: operator.eq, ast.NotEq: operator.ne, **_ORDERINGS}
NO_FRAILTY = (
    "Give frailty='g' beside the formula of PiecewiseExponential, Parametric or Poisson; for a "
    "normal effect on the log, Frailty('g', family='lognormal'). Any model takes cluster= when "
    "fitting. There are no random slopes."
)
_R_SPELLINGS = {
    "strata": "Give strata= beside the formula.",
    "cluster": "Give cluster= when fitting.",
    "frailty frailty.gamma frailty.gaussian": NO_FRAILTY,
    "tt": "Write the change with time(), as in x + x:log(time()).",
    "offset": "Give exposure= beside the formula, not its logarithm. A hazard model takes it in "
    "Counts(start, end, events, exposure).",
    "cbind": "Put the successes on the left, and give trials= beside the formula.",
    "factor as.factor ordered": "Write C(x), or C(x, levels=[...]).",
    "relevel": "Write C(x, Treatment('level')).",
    "interaction": "Write a:b.",
    "cut": "Write C(x // 10) for equal bands, or add a column.",
    "ns s rcs pspline": "Write cr(x, df=4, constraints='center'), a natural spline.",
    "ifelse if_else": "Write where(test, a, b).",
    "is.na isna isnan np.isnan": "Write present(x), or I(not present(x)).",
    "as.numeric as.integer": "Write I(x), or days(d) for dates.",
    "as.Date": "Write date('2020-01-01').",
    "pmin pmax": "Write minimum(a, b) or maximum(a, b).",
    "c %in%": "Write a list in square brackets, as in I(x in [1, 2]).",
    "! && ||": "Write 'not', 'and' and 'or'.",
    "TRUE FALSE": "Write True or False.",
    "NA": "Test for a value with present(x).",
}
_INSTEAD = {name: ours for names, ours in _R_SPELLINGS.items() for name in names.split()}


class _BlankError(Exception):
    """A column has no value in any row, and so no type to compute with."""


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
        return cls(name, ast.Name(name), (name,))

    @classmethod
    def from_node(cls, node: ast.expr) -> "Expression":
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

    @functools.cached_property
    def reads_time(self) -> bool:
        return calls([self.node], ["time"])

    def written(self, ticked: Container[str] | None = None) -> str:
        """The text with the `ticked` names in backticks: by default, those that need them."""
        if ticked is None:
            ticked = {name for name in self.columns if iskeyword(name) or not name.isidentifier()}
        tree = copy.deepcopy(self.node)
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and node.id in ticked:
                node.id = f"`{node.id}`"
        return ast.unparse(tree)

    def evaluate(self, table: Table, state: dict[str, Any] | None = None) -> Values:
        """The values for the rows of `table`, which mean nothing in the rows of `gaps`.

        Splines and the like keep their knots in `state`.
        """
        try:
            return self._compute(_evaluate, table, state)
        except _BlankError:
            return np.full(len(table), np.nan)

    def gaps(self, table: Table, state: dict[str, Any] | None = None) -> Gaps:
        """The missing values that leave the result unknown."""
        return self._compute(_gaps, table, state)

    def _compute(self, walk: Callable[..., Any], table: Table, state: dict[str, Any] | None) -> Any:
        for name in self.columns:
            if name in ("TRUE", "FALSE", "NA") and name not in table.frame.columns:
                raise DataError(f"There is no column {name!r}. {_INSTEAD[name]}")
            table[name]
        try:
            with np.errstate(all="ignore"):
                return walk(self.node, table, {} if state is None else state)
        except _COMPUTING_ERRORS as error:
            raise DataError(f"{self.text!r} cannot be computed: {error}") from error


def blank_quotes(text: str) -> str:
    """`text` with _ for each character that is in quotes or backticks."""
    return re.sub(QUOTED, lambda match: "_" * len(match[0]), text)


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
            tree = ast.parse(re.sub(rf"{QUOTED}|{LETTER}+", hide, text).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        words = re.findall(r"\b[ai]s\.\w+|%in%|&&|\|\||!(?!=)", blank_quotes(text))
        backticks = "Put a column name with spaces or signs between backticks, as in `age group`."
        remedy = " ".join(dict.fromkeys(_INSTEAD[w] for w in words if w in _INSTEAD)) or backticks
        raise DataError(f"{text.strip()[:200]!r} is not a valid expression. {remedy}") from error
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return tree


def _dotted(node: ast.expr) -> str:
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
        return f"{node.value.id}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else ""


def called(node: ast.AST) -> str:
    """The name of the function, if `node` is a call."""
    return _dotted(node.func).removeprefix("np.") if isinstance(node, ast.Call) else ""


def calls(nodes: list[ast.expr], names: Container[str]) -> bool:
    return any(called(inner) in names for node in nodes for inner in ast.walk(node))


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
            if name == "present" and (keywords or len(arguments) != 1 or calls(arguments, [name])):
                raise DataError("present takes one column, as in present(x).")
            if name == "time" and (arguments or keywords):
                raise DataError("time() takes no argument: it is the model's own time.")
            children = [*arguments, *(keyword.value for keyword in keywords)]
        case _:
            raise DataError(
                "A formula may hold only columns, numbers, text, arithmetic (** for a power), "
                f"comparisons and the listed functions, not this use of {type(node).__name__}. "
                "Compute a column first, or put a name with a dot between backticks."
            )
    return [name for child in children for name in _checked_columns(child, depth + 1)]


def _gaps(node: ast.expr, table: Table, state: dict[str, Any]) -> Gaps:
    """A branch that is not taken needs no value, nor does one side of an `and` that is false."""
    if isinstance(node, ast.Name):
        return table.gaps(node.id)
    if isinstance(node, ast.Attribute) or called(node) == "present":
        return {}
    parts = [part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)]
    if isinstance(node, ast.Call):
        parts = [*node.args, *(keyword.value for keyword in node.keywords)]
    found = [_gaps(part, table, state) for part in parts]
    if not any(found):
        return {}

    def known(i: int, truth: bool) -> np.ndarray:
        # What a spline or a mean learns depends on the rows kept, so it cannot choose them.
        unknown = calls([parts[i]], [*STATEFUL, "time"])
        test = None if unknown else _unless_blank(parts[i], table, state)
        decided = False if test is None else as_floats(test).astype(bool) == truth
        return decided & ~any_gap(found[i], len(table))

    spared: list[Any] = [np.False_] * len(parts)
    if called(node) == "where" and len(parts) == 3:
        unknown = any_gap(found[0], len(table))
        spared[1:] = known(0, False) | unknown, known(0, True) | unknown
    elif isinstance(node, ast.BoolOp | ast.BinOp) and (logic := _LOGIC.get(type(node.op))):
        settled = np.any([known(i, logic is np.logical_or) for i in range(len(parts))], axis=0)
        spared = [settled] * len(parts)
    return joined_gaps(
        {name: rows & ~unused for name, rows in gaps.items()}
        for gaps, unused in zip(found, spared, strict=True)
    )


def _unless_blank(node: ast.expr, table: Table, state: dict[str, Any]) -> Any:
    try:
        return _evaluate(node, table, state)
    except _BlankError:
        return None


def _evaluate(node: ast.expr, table: Table, state: dict[str, Any]) -> Any:
    def value(child: ast.expr) -> Any:
        return _evaluate(child, table, state)

    def optional(child: ast.expr) -> Any:
        return _unless_blank(child, table, state)

    def missing(child: ast.expr) -> np.ndarray:
        return any_gap(_gaps(child, table, state), len(table))

    def joined(op: ast.AST, items: list[ast.expr]) -> Any:
        tests = [as_floats(np.zeros(len(table)) if t is None else t) for t in map(optional, items)]
        return functools.reduce(_LOGIC[type(op)], tests)

    match node:
        case ast.Name(name):
            if pd.isna(table[name][:1]).any() and pd.isna(table[name]).all():
                raise _BlankError
            return table[name]
        case ast.Constant(constant):
            return constant
        case ast.List(items) | ast.Tuple(items):
            return [value(item) for item in items]
        case ast.BoolOp(op, items):
            return joined(op, items)
        case ast.BinOp(left, op, right) if type(op) in _LOGIC:
            return joined(op, [left, right])
        case ast.BinOp(left, op, right):
            return _binary(type(op), value(left), value(right))
        case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
            return np.logical_not(as_floats(value(operand)))
        case ast.UnaryOp(op, operand):
            return _binary(ast.Sub if isinstance(op, ast.USub) else ast.Add, 0, value(operand))
        case ast.Compare(left, ops, rest):
            sides = [value(side) for side in (left, *rest)]
            if any(type(op) in _ORDERINGS for op in ops):
                for i, side in enumerate(map(ast.unparse, (left, *rest))):
                    sides[i] = _in_order(sides[i], side, table, state.setdefault(ORDERS, {}))
            _note_absent_labels(sides, table)
            tests = [_compare(type(op), *sides[i : i + 2]) for i, op in enumerate(ops)]
            return np.logical_and.reduce(np.broadcast_arrays(*tests))
        case ast.Call() if called(node) == "time":
            return FUNCTIONS["time"](table.times)
        case ast.Call(_, [argument]) if called(node) == "present":
            return FUNCTIONS["present"](missing(argument))
        case ast.Call(_, [test, *branches], []) if called(node) == "where":
            chosen = [optional(branch) for branch in branches]
            if len(chosen) == 2 and all(branch is None for branch in chosen):
                raise _BlankError
            return FUNCTIONS["where"](value(test), *chosen)
        case ast.Call(function, arguments, keywords):
            options = {str(keyword.arg): value(keyword.value) for keyword in keywords}
            if _dotted(function) in STATEFUL:
                options["_state"] = state.setdefault(ast.unparse(node), {})
                first, *rest = map(value, arguments)
                return _on_rows_in_use(
                    lambda numbers: STATEFUL[_dotted(function)](numbers, *rest, **options),
                    as_floats(first),
                    ~missing(arguments[0]),
                    table,
                    ast.unparse(arguments[0]),
                )
            return FUNCTIONS[_dotted(function)](*map(value, arguments), **options)
    return CONSTANTS[_dotted(node)]


def _in_order(values: Any, name: str, table: Table, orders: dict[str, Any]) -> Any:
    """Labels in the order that they had when first seen, in the fit. None is alphabetical."""
    if name not in orders:
        if isinstance(values, pd.Categorical):
            labels = values.categories.tolist()
            if not values.ordered:
                orders[name] = None
                if isinstance(labels[0], str):
                    note = f"{name!r} is not an ordered categorical, so < and > go by the alphabet."
                    table.account.add(note)
            elif labels == (plain := [plain_level(label) for label in labels]):
                orders[name] = plain
        return values
    if (order := orders[name]) is None:
        return values.as_unordered() if isinstance(values, pd.Categorical) else values
    codes, labels = find_levels(values)
    ranks = np.array([*(order.index(x) if x in order else -1 for x in labels), -1])[codes]
    new = listing(repr(label) for label in labels if label not in order)
    remedy = f"The model knows {listing(map(repr, order), 12)}."
    table.refuse((ranks < 0) & (codes >= 0), f"{name!r} has the new level {new}", remedy)
    return pd.Categorical.from_codes(ranks, pd.Index(order, dtype=object), ordered=True)


def _note_absent_labels(sides: list[Any], table: Table) -> None:
    """A label that no row has is probably misspelt."""
    named = [x for side in sides for x in (side if isinstance(side, list) else [side])]
    for column in (side for side in sides if isinstance(side, pd.Categorical)):
        for label in named:
            if isinstance(label, str) and label not in column.categories:
                offer = suggestion(label, column.categories, "labels")
                table.account.add(f"The formula names {label!r}, which no row has. {offer}")


def _on_rows_in_use(
    learn: Callable[[Any], Any], numbers: Any, known: np.ndarray, table: Table, name: str
) -> Any:
    """A function that learns from all rows with a `known` value, but for the groups that fail."""
    if np.shape(numbers) != (len(table),):
        raise TypeError("it needs one number for each row")
    table.refuse(known & ~np.isfinite(numbers), f"{name!r} is not finite")
    if not table.used.any():
        table.compact(None)
    if not (rows := known & table.used).any():
        raise _BlankError
    if not rows.all():
        learn(numbers[rows])
        numbers = np.where(rows, numbers, numbers[rows.argmax()])
    return learn(numbers)


def _binary(op: Any, left: Any, right: Any) -> Any:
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
        ordered = op in _ORDERINGS and getattr(column, "ordered", False)
        if ordered and np.isscalar(other) and other not in column.categories:
            offer = suggestion(other, column.categories, "levels")
            raise TypeError(f"{other!r} is not a level. {offer}")
    if op not in _ORDERINGS or not any(getattr(side, "ordered", False) for side in (left, right)):
        # A missing label reads as the last, since text cannot be compared with NaN.
        left, right = (
            s.categories.to_numpy()[s.codes] if isinstance(s, pd.Categorical) else s
            for s in (left, right)
        )
    return _COMPARISONS[op](left, right)
