"""Design matrices. Formulaic decides the columns; NumPy fills them, which is many times faster."""

import itertools
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._coded.matrix import FEWEST_CELLS_CODED, Matrix
from jaxph._columns.table import Table
from jaxph._formulas.coding import Block, coded_matrix
from jaxph._formulas.expressions import Expression
from jaxph._formulas.factors import Factor, learn_factor, read_factor
from jaxph._formulas.terms import Terms
from jaxph._limits import check_limit


@dataclass(frozen=True)
class Design:
    """All that is needed to build the same columns from new rows."""

    terms: Terms
    factors: list[Factor]
    blocks: list[Block]

    def __post_init__(self) -> None:
        width = sum(math.prod(len(self._names(*part)) for part in block) for block in self.blocks)
        remedy = "Use fewer levels or interactions."
        check_limit(width, _limits.COEFFICIENTS, "Columns in the design", remedy)

    @classmethod
    def learn(cls, terms: Terms, table: Table) -> tuple["Design", np.ndarray, np.ndarray]:
        """The design, its matrix (column by row), and which levels each group has."""
        design, values, seen = cls.learn_factors(terms, table)
        return design, design.fill(values, (len(table),)), seen

    @classmethod
    def learn_factors(
        cls,
        terms: Terms,
        table: Table,
        learn: Callable[[Expression, Table], tuple[Factor, Any]] = learn_factor,
        held: tuple[tuple[int, ...], ...] = (),
    ) -> tuple["Design", list[Any], np.ndarray]:
        """`learn`, with each factor's values in place of the matrix, which `fill` makes of them.

        A factor that reads time() has None. The terms `held` by a baseline get no columns.
        """
        learned = [learn(expression, table) for expression in terms.factors]
        factors, values = [pair[0] for pair in learned], [pair[1] for pair in learned]
        categorical = tuple(factor.levels is not None for factor in factors)
        every = sorted({frozenset(t): t for t in (*held, *terms.terms)}.values(), key=len)
        blocks = _blocks(tuple(every) if held else terms.terms, categorical)
        of_baseline = {i for term in held for i in term}
        blocks = tuple(b for b in blocks if not b or not {i for i, _ in b} <= of_baseline)
        design = cls(terms, factors, list(blocks))
        for expression, factor in zip(terms.factors, factors, strict=True):
            if not factor.names:
                table.account.add(f"{expression.text!r} has one level only, so it has no effect.")
        seen = design._levels_seen(values, table)
        design._refuse_groups_without_coding(seen, table)
        return design, values, seen

    @classmethod
    def from_state(cls, terms: Terms, state: dict[str, Any]) -> "Design":
        blocks = [tuple((int(i), bool(reduced)) for i, reduced in b) for b in state["blocks"]]
        factors = [Factor.from_state(factor) for factor in state["factors"]]
        used = {i for block in blocks for i, _ in block}
        if len(factors) != len(terms.factors) or not used <= set(range(len(factors))):
            raise ValueError("the design is not that of the formula")
        return cls(terms, factors, blocks)

    def state(self) -> dict[str, Any]:
        """What was learned from the data, for saving."""
        factors = [asdict(factor) for factor in self.factors]
        for factor in factors:
            if not factor["orders"]:  # Earlier versions can then read the file.
                del factor["orders"]
        return {"factors": factors, "blocks": self.blocks}

    @property
    def n_levels(self) -> int:
        return sum(len(factor.levels or ()) for factor in self.factors)

    @cached_property
    def parts(self) -> list[tuple[tuple[int, bool, int], ...]]:
        """Each column as (factor, reduced, position) parts; the first factor varies fastest."""
        columns = []
        for block in self.blocks:
            choices = [[(*part, j) for j in range(len(self._names(*part)))] for part in block]
            columns += [parts[::-1] for parts in itertools.product(*choices[::-1])]
        return columns

    @cached_property
    def names(self) -> list[str]:
        """The columns' names, as formulaic spells them."""
        names = {part: self._names(*part) for block in self.blocks for part in block}
        return [_joined([names[i, reduced][j] for i, reduced, j in parts]) for parts in self.parts]

    @cached_property
    def sources(self) -> list[str]:
        """The formula term that each column comes from, such as "sex" for "sex[T.male]"."""
        texts = [expression.text for expression in self.terms.factors]
        return [_joined([texts[i] for i, _, _ in parts]) for parts in self.parts]

    def columns_read(self, position: int) -> set[str]:
        """The data columns behind the column at `position`."""
        factors = [self.terms.factors[i] for i, _, _ in self.parts[position]]
        return {name for factor in factors for name in factor.columns}

    def sharing_columns(self, position: int) -> list[str]:
        """The other columns that read a data column which the one at `position` reads."""
        reads, others = self.columns_read(position), enumerate(self.names)
        return [name for i, name in others if i != position and self.columns_read(i) & reads]

    def matrix(self, table: Table, seen: np.ndarray | None = None) -> np.ndarray:
        """The filled matrix (column by row) for new rows."""
        return self.fill(self.read(table, seen), (len(table),))

    def read(self, table: Table, seen: np.ndarray | None = None) -> list[Any]:
        """Each factor's values in new rows. Levels that were not `seen` are refused."""
        pairs = list(zip(self.terms.factors, self.factors, strict=True))
        table.refuse_missing(partial(e.gaps, state=factor.learned) for e, factor in pairs)
        masks = self._split(seen) if seen is not None else [None] * len(self.factors)
        return [
            None if expression.reads_time else read_factor(expression, factor, table, mask)
            for (expression, factor), mask in zip(pairs, masks, strict=True)
        ]

    def held(self, values: list[Any], n_rows: int) -> Matrix:
        """The matrix of the factors' `values`: as codes where that saves work, and else filled."""
        coded = None
        if n_rows * len(self.parts) >= FEWEST_CELLS_CODED and all(v is not None for v in values):
            coded = coded_matrix(self.factors, self.blocks, values, n_rows)
        return self.fill(values, (n_rows,)) if coded is None else coded

    def present(self, seen: np.ndarray) -> np.ndarray:
        """Which columns each group would have in a fit of its own, given the levels it has."""
        present = np.ones((len(seen), len(self.names)), dtype=bool)
        if seen.all():
            return present
        masks = self._split(seen)
        for column, parts in enumerate(self.parts):
            for i, reduced, j in parts:
                factor = self.factors[i]
                if factor.levels is None or (reduced and factor.indicated is None):
                    continue
                level = (factor.indicated or [])[j] if reduced else j
                present[:, column] &= masks[i][:, level]
                if reduced and factor.first_is_reference:
                    present[:, column] &= masks[i].argmax(axis=1) != level
        return present

    def _names(self, i: int, reduced: bool) -> list[str]:
        factor = self.factors[i]
        if reduced or factor.levels is None:
            return factor.names
        return [f"{self.terms.factors[i].text}[{level}]" for level in factor.levels]

    def _split(self, seen: np.ndarray) -> list[Any]:
        ends = np.cumsum([len(factor.levels or ()) for factor in self.factors], dtype=int)
        return np.split(seen, ends, axis=-1)[:-1]

    def fill(self, values: list[Any], shape: tuple[int, ...]) -> np.ndarray:
        """The matrix (column, *shape), from each factor's level codes or its list of columns."""
        size = len(self.parts) * math.prod(shape)
        remedy = "Use fewer levels, or tabulate the rows first."
        check_limit(size, _limits.DESIGN_CELLS, "Rows times columns in the design", remedy)
        matrix = np.empty((len(self.parts), *shape))
        for row, parts in zip(matrix, self.parts, strict=True):
            still = (part for part in parts if values[part[0]] is not None)
            columns = [self.factors[i].column(values[i], j, reduced) for i, reduced, j in still]
            row[:] = columns[0] if columns else 1.0
            for column in columns[1:]:
                with np.errstate(all="ignore"):
                    row *= column
        return matrix

    def _refuse_groups_without_coding(self, seen: np.ndarray, table: Table) -> None:
        """Without a level that its contrasts rest on, a group's terms would change in meaning."""
        masks = self._split(seen)
        for i in sorted({i for block in self.blocks for i, reduced in block if reduced}):
            factor, text = self.factors[i], self.terms.factors[i].text
            if factor.levels is None or factor.first_is_reference:
                continue
            for j in sorted(set(range(len(factor.levels))) - set(factor.indicated or ())):
                reason = f"The group lacks the level {factor.levels[j]!r}, which {text} needs."
                table.refuse_groups(~masks[i][:, j], f"{reason} Use the default coding.")

    def _levels_seen(self, values: list[Any], table: Table) -> np.ndarray:
        seen = np.full((table.account.n_groups, self.n_levels), table.groups is None)
        if table.groups is not None:
            first = table.groups.astype(np.intp) * self.n_levels
            for factor, codes in zip(self.factors, values, strict=True):
                if factor.levels is not None:
                    every = np.arange(len(factor.levels))[:, None]
                    seen.ravel()[first + (every if codes is None else codes)] = True
                    first += len(factor.levels)
        return seen


def _joined(names: list[str]) -> str:
    """The name of a product. A data column called Intercept is kept apart from the constant."""
    return "`Intercept`" if names == ["Intercept"] else ":".join(names) or "Intercept"


@lru_cache(maxsize=256)
def _blocks(terms: tuple[tuple[int, ...], ...], categorical: tuple[bool, ...]) -> tuple[Block, ...]:
    """Ask formulaic, on two stand-in rows, where each factor drops its reference level."""
    if all(len(term) < 2 for term in terms) and (() in terms or not any(categorical)):
        return tuple(tuple((i, categorical[i]) for i in term) for term in terms)
    import formulaic

    levels = pd.Categorical(["a", "b"])
    rows = {f"f{i}": levels if kind else [0.0, 1.0] for i, kind in enumerate(categorical)}
    parts = [":".join(f"f{i}" for i in term) or "1" for term in terms]
    formula = formulaic.Formula(parts, _ordering="none")
    structure = formula.get_model_matrix(pd.DataFrame(rows), context={}).model_spec.structure
    return tuple(
        tuple((int(part.factor.expr[1:]), part.reduced) for part in block.factors)
        for term in structure
        for block in term.scoped_terms
    )
