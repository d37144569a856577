"""A design whose formula reads time(): how it is learned, and its rows at any time."""

import ast
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxph._coded.matrix import Matrix
from jaxph._columns.table import Table
from jaxph._errors import DataError
from jaxph._formulas.design import Design
from jaxph._formulas.expressions import Expression, called, calls
from jaxph._formulas.factors import Factor, learn_factor
from jaxph._formulas.functions import STATEFUL
from jaxph._formulas.in_time import Movement, Translation, Tree
from jaxph._formulas.terms import Terms
from jaxph._records import runs

# More rows than this tell no more about the levels of a factor in time.
_MOST_PAIRS = 2**20


class Moving(NamedTuple):
    """What each row needs, beside its design at one time, to have it at every other."""

    scale: Any  # (moving column, row): the product of the factors that stand still
    inputs: Any  # (input, row)
    held: Any  # (moving column, row): the values that the design holds


class Passage(NamedTuple):
    """The values that time() takes: all the `times`, and the first and last of these for each row.

    A row that takes none has its last before its first.
    """

    times: np.ndarray
    first: np.ndarray
    last: np.ndarray
    events: np.ndarray  # which rows end in an event


@dataclass(frozen=True, eq=False)
class MovingDesign:
    design: Design

    @classmethod
    def of(cls, design: Design) -> "MovingDesign | None":
        """None if no column changes with time."""
        timed = [factor.reads_time for factor in design.terms.factors]
        return cls(design) if any(timed[i] for b in design.blocks for i, _ in b) else None

    @cached_property
    def _translated(self) -> tuple[Movement, Translation]:
        design, translation = self.design, Translation()
        parts: dict[int, list[Tree]] = {}
        for position, column in enumerate(design.parts):
            for i, reduced, j in column:
                if (expression := design.terms.factors[i]).reads_time:
                    tree = translation.column(expression, design.factors[i], j, reduced)
                    parts.setdefault(position, []).append(tree)
        return Movement.of(parts), translation

    @property
    def movement(self) -> Movement:
        return self._translated[0]

    def rows(
        self, table: Table, values: list[Any], passage: Passage | None = None
    ) -> tuple[np.ndarray, Moving]:
        """The design at each row's last time; without a `passage`, with 0 where it moves."""
        x, movement = self.design.fill(values, (len(table),)), self.movement
        read = self._translated[1].inputs
        inputs = [table.numbers(e.evaluate(table, f.learned), e.text) for e, f in read]
        scale = x[list(movement.positions)]
        moving = Moving(scale, np.reshape(inputs, (len(read), len(table))), np.zeros_like(scale))
        if passage is not None:
            followed = passage.first <= passage.last
            for which in (passage.first, passage.last):
                times = passage.times.take(which, mode="clip")
                held = np.where(followed, self.at(moving, times), 0.0)
                for position, column in zip(movement.positions, held, strict=True):
                    problem = f"{self.design.names[position]!r} is not finite at some time"
                    table.refuse(~np.isfinite(column), problem, "Try log(time() + 1) for a log.")
            moving = moving._replace(held=held)
        x[list(movement.positions)] = moving.held
        return x, moving

    @np.errstate(all="ignore")
    def at(self, moving: Moving, times: np.ndarray) -> np.ndarray:
        """The moving columns, at a time for each row."""
        return moving.scale * self.movement.values(np, moving.inputs, times)


def design_rows(
    design: Design,
    moving: MovingDesign | None,
    table: Table,
    values: list[Any],
    passage: Passage | None = None,
) -> tuple[Matrix, Moving | None]:
    """The matrix of the factors' `values` and, if the design is `moving`, what moves it."""
    if moving is None:
        return design.held(values, len(table)), None
    return moving.rows(table, values, passage)


def learn_in_time(
    terms: Terms, table: Table, passage: Passage, keeps_time: bool = False
) -> tuple[Design, list[Any], np.ndarray]:
    """`Design.learn_factors`. Terms in time() alone are the baseline's, unless it `keeps_time`."""

    def learn(expression: Expression, table: Table) -> tuple[Factor, Any]:
        if not expression.reads_time:
            return learn_factor(expression, table)
        return _learned(expression, table, passage), None

    alone = {
        i for i, factor in enumerate(terms.factors) if factor.reads_time > bool(factor.columns)
    }
    held = [own for term in terms.terms if (own := tuple(i for i in term if i in alone))]
    return Design.learn_factors(terms, table, learn, () if keeps_time else tuple(held))


def _learned(expression: Expression, table: Table, passage: Passage) -> Factor:
    """Knots are learned at the events. Levels, and a spline's range, cover all the follow-up."""
    times, first, last, events = passage

    def sample(rows: np.ndarray, places: np.ndarray) -> Table:
        frame = table.frame[list(expression.columns)].iloc[table.positions[rows]]
        return Table(frame, times=times[places])

    rows = np.flatnonzero((first <= last) & table.used)
    if not expression.columns:
        whole = sample(np.zeros(len(times), dtype=int), np.arange(len(times)))
    else:
        some = rows[:: (last - first + 1)[rows].sum() // _MOST_PAIRS + 1]
        run, passed = runs((last - first + 1)[some])
        every, places = np.concatenate([rows, rows, some[run]]), first[some][run] + passed
        whole = sample(every, np.concatenate([first[rows], last[rows], places]))
    state: dict[str, Any] = {}
    learning = [n for n in ast.walk(expression.node) if called(n) in STATEFUL]
    ended = rows[events[rows]]
    at_events = sample(ended, last[ended]) if learning else whole
    for node in reversed(learning):
        assert isinstance(node, ast.Call)
        own = state.setdefault(ast.unparse(node), {})
        if node.args and calls([node], ["time"]):
            reach = whole.numbers(Expression.from_node(node.args[0]).evaluate(whole, state), "")
            own["range"] = [float(np.nanmin(reach)), float(np.nanmax(reach))]
            if own["range"][0] == own["range"][1]:
                raise DataError(f"{ast.unparse(node)!r} has one value only. Use more breaks.")
            given = {keyword.arg for keyword in node.keywords}
            bounds = zip(("lower_bound", "upper_bound"), own["range"], strict=True)
            own |= {name: end for name, end in bounds if called(node) == "bs" and name not in given}
        Expression.from_node(node).evaluate(at_events, state)
    return learn_factor(expression, whole, state)[0]
