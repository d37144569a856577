"""Terms that read time(), as arithmetic that NumPy and JAX can both do at any time.

Whatever in such a term does not read time() is computed once, as an input for each row. A spline
becomes a polynomial between each pair of knots. So no row is ever stored for each time.
"""

import ast
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev

from jaxph._columns.table import Table
from jaxph._errors import DataError
from jaxph._formulas.expressions import Expression, called, calls
from jaxph._formulas.factors import Factor
from jaxph._formulas.functions import ELEMENTWISE, STATEFUL

# The name of an operation, then its arguments. It can be hashed, so a kernel may hold it.
Tree = tuple[Any, ...]

_OPERATIONS: dict[type[ast.AST], str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.FloorDiv: "floor_divide",
    ast.Mod: "mod",
    ast.UAdd: "positive",
    ast.USub: "negative",
    ast.BitAnd: "logical_and",
    ast.And: "logical_and",
    ast.BitOr: "logical_or",
    ast.Or: "logical_or",
    ast.Not: "logical_not",
    ast.Invert: "logical_not",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}
# The share of a spline's range by which rounding may carry a value past its end.
_ROUNDING = 1e-9


def evaluated(tree: Tree, xp: Any, inputs: Any, time: Any) -> Any:
    """The value for `inputs` (input, ...) at `time`, which broadcast, in the array library `xp`."""
    match tree:
        case ("time",):
            return time
        case ("input", position):
            return inputs[position]
        case ("constant", number):
            return xp.asarray(number)
        case ("pieces", argument, bounds, coefficients):
            return _piecewise(xp, evaluated(argument, xp, inputs, time), bounds, coefficients)
    arguments = [evaluated(part, xp, inputs, time) for part in tree[1:]]
    if tree[0] == "where":
        arguments[0] = arguments[0] != 0
    return getattr(xp, tree[0])(*arguments).astype(float)


def _piecewise(xp: Any, x: Any, bounds: Any, coefficients: Any) -> Any:
    """A Chebyshev series between each pair of `bounds`. The outer two go on for ever."""
    bounds, coefficients = xp.asarray(bounds), xp.asarray(coefficients)
    slack = _ROUNDING * (bounds[-2] - bounds[1])
    piece = sum((x >= bound for bound in bounds[2:-2]), (x >= bounds[1] - slack) * 1)
    piece = piece + (x > bounds[-2] + slack)
    u = 2 * (x - bounds[piece]) / (bounds[piece + 1] - bounds[piece]) - 1
    later, last = 0.0, 0.0
    for coefficient in coefficients[:0:-1]:
        later, last = last, coefficient[piece] + 2 * u * last - later
    return coefficients[0][piece] + u * last - later


@dataclass
class Translation:
    """Turns learned factors into trees, and gathers the `inputs` that these read."""

    inputs: list[tuple[Expression, Factor]] = field(default_factory=list)

    def column(self, expression: Expression, factor: Factor, j: int, reduced: bool) -> Tree:
        """One column of a factor that reads time()."""
        node = expression.node
        if factor.levels is None:
            return self._columns(node, factor)[j]
        assert isinstance(node, ast.Call)
        value = self._tree(node.args[0], factor)

        def at(level: Any) -> Tree:
            return "isclose", value, ("constant", float(level)), ("constant", 1e-12), _ZERO

        if not reduced or factor.coding is None:
            return at(factor.levels[(factor.indicated or [])[j] if reduced else j])
        pairs = zip(factor.levels, factor.coding[:, j].tolist(), strict=True)
        return _joined("add", [("multiply", at(level), ("constant", c)) for level, c in pairs])

    def _columns(self, node: ast.expr, factor: Factor) -> list[Tree]:
        if called(node) not in STATEFUL:
            return [self._tree(node, factor)]
        assert isinstance(node, ast.Call)
        argument, state = self._tree(node.args[0], factor), factor.state[ast.unparse(node)]
        others = [_constant(part) for part in node.args[1:]]
        options = {str(keyword.arg): _constant(keyword.value) for keyword in node.keywords}

        def basis(x: np.ndarray) -> Any:
            return STATEFUL[called(node)](x, *others, _state=dict(state), **options)

        knots = np.unique(state.get("knots", state["range"]))
        if called(node) == "cc":
            first, period = ("constant", float(knots[0])), ("constant", float(np.ptp(knots)))
            argument = "add", first, ("mod", ("subtract", argument, first), period)
        return [("pieces", argument, *pieces) for pieces in _pieces(basis, knots, called(node))]

    def _tree(self, node: ast.expr, factor: Factor) -> Tree:
        if not calls([node], ["time"]):
            if not (expression := Expression.from_node(node)).columns:
                return "constant", float(_constant(node))
            known = [each.text for each, owner in self.inputs if owner is factor]
            if expression.text not in known:
                self.inputs.append((expression, factor))
            owned = (e.text == expression.text and f is factor for e, f in self.inputs)
            return "input", list(owned).index(True)
        tree = partial(self._tree, factor=factor)
        match node:
            case ast.BinOp(left, op, right):
                return _OPERATIONS[type(op)], tree(left), tree(right)
            case ast.UnaryOp(op, operand):
                return _OPERATIONS[type(op)], tree(operand)
            case ast.BoolOp(op, values):
                return _joined(_OPERATIONS[type(op)], list(map(tree, values)))
            case ast.Compare(left, [ast.In() | ast.NotIn() as op], [ast.List(items)]):
                found = _joined("logical_or", [("equal", tree(left), tree(x)) for x in items])
                return found if isinstance(op, ast.In) else ("logical_not", found)
            case ast.Compare(left, ops, rest) if all(type(op) in _OPERATIONS for op in ops):
                sides = [tree(side) for side in (left, *rest)]
                tests = [(_OPERATIONS[type(op)], *sides[i : i + 2]) for i, op in enumerate(ops)]
                return _joined("logical_and", tests)
            case ast.Call() if called(node) == "time":
                return ("time",)
            case ast.Call(_, [argument]) if called(node) == "I":
                return tree(argument)
            case ast.Call(_, arguments) if called(node) in ELEMENTWISE:
                return called(node), *map(tree, arguments)
            case ast.Call() if called(node) in ("center", "scale"):
                return self._columns(node, factor)[0]
        raise DataError(
            f"{ast.unparse(node)!r} cannot follow time(), which is a number. Use arithmetic, "
            "comparisons, where, C and splines, and turn dates into numbers first."
        )


_ZERO = "constant", 0.0


def _joined(operation: str, trees: list[Tree]) -> Tree:
    return reduce(lambda left, right: (operation, left, right), trees)


def _constant(node: ast.expr) -> Any:
    return Expression.from_node(node).evaluate(Table(pd.DataFrame(index=range(1))))


def _pieces(basis: Callable[[np.ndarray], Any], knots: np.ndarray, name: str) -> list[Tree]:
    """The bounds, and the coefficients (degree, piece), of each column of a basis."""

    def matrix(x: np.ndarray) -> np.ndarray:
        found = basis(x)
        found = getattr(found, "__wrapped__", found)
        return np.column_stack(list(found.values()) if isinstance(found, dict) else [found])

    width, span = matrix(knots[:1]).shape[1], np.ptp(knots)
    bounds = np.concatenate([[knots[0] - span], knots, [knots[-1] + span]])
    degree = 3 if name in ("cr", "cc") else width
    nodes, series = chebyshev.chebpts1(degree + 1), []
    for low, high in pairwise(bounds):
        try:
            values = matrix(low + (nodes + 1) / 2 * (high - low))
        except ValueError:  # A B-spline has no value outside its range.
            values = np.full((len(nodes), width), np.nan)
        series.append(np.linalg.solve(chebyshev.chebvander(nodes, degree), values))
    found = np.transpose(series)
    sizes = np.abs(np.nan_to_num(found))
    needed = (sizes > 1e-12 * sizes.max(axis=(0, 1))).any(axis=(0, 2))
    found = found[:, : np.flatnonzero(needed).max() + 1]
    # Each NaN is the same object, so that equal trees compare equal.
    rows = [[tuple(np.nan if c != c else c for c in row) for row in c] for c in found.tolist()]
    return [(tuple(bounds.tolist()), tuple(column)) for column in rows]


@dataclass(frozen=True)
class Movement:
    """The columns of a design that change with time, each as its part that reads time()."""

    positions: tuple[int, ...]
    trees: tuple[Tree, ...]

    @classmethod
    def of(cls, parts: dict[int, list[Tree]]) -> "Movement":
        return cls(tuple(parts), tuple(_joined("multiply", trees) for trees in parts.values()))

    def values(self, xp: Any, inputs: Any, time: Any) -> Any:
        """Those parts (column, ...), for `inputs` (input, ...) at `time`."""
        with np.errstate(all="ignore"):
            each = [evaluated(tree, xp, inputs, time) for tree in self.trees]
        return xp.stack(xp.broadcast_arrays(*each))
