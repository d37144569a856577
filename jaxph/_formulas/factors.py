"""One factor of a formula, turned into columns of numbers."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._columns.levels import Level, find_levels, match_levels, plain_level
from jaxph._columns.table import Table
from jaxph._errors import DataError, suggestion
from jaxph._formulas.expressions import ORDERS, Expression
from jaxph._formulas.functions import Categories, Formulaic
from jaxph._limits import check_limit

# The square of a product of two covariates must still be a number.
_LARGEST = 1e75


@dataclass(frozen=True)
class Factor:
    """What a factor learned from the data.

    `names` are its columns beside an intercept. A categorical factor also has `levels`, and
    either the level that each column indicates or a `coding` matrix (level by column).
    """

    names: list[str]
    state: dict[str, Any] = field(default_factory=dict)
    levels: list[Level] | None = None
    indicated: list[int] | None = None
    coding: np.ndarray | None = None
    # The reference is whichever level comes first, so a group that lacks it takes the next.
    first_is_reference: bool = False
    # The order of the labels that it compares with < or >; None where that is alphabetical.
    orders: dict[str, list[Level] | None] = field(default_factory=dict)

    @property
    def learned(self) -> dict[str, Any]:
        """The state to evaluate new rows with, which they cannot add to."""
        return {**self.state, ORDERS: dict(self.orders)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Factor":
        """The factor that a file describes, if its parts agree."""
        factor = cls(**state)
        names, levels, indicated = factor.names, factor.levels, factor.indicated or []
        sound = isinstance(factor.state, dict) and all(isinstance(name, str) for name in names)
        sound &= all(isinstance(order, list | None) for order in dict.values(factor.orders))
        if levels is not None:
            sound &= isinstance(levels, list) and all(isinstance(level, Level) for level in levels)
            if factor.coding is not None:
                sound &= factor.coding.shape == (len(levels), len(names))
            else:
                sound &= len(indicated) == len(names) and set(indicated) <= set(range(len(levels)))
        if not sound:
            raise ValueError("the parts of a factor disagree")
        return factor

    def column(self, values: np.ndarray, position: int, reduced: bool) -> np.ndarray:
        """One column, from the codes or numbers that `read_factor` gives."""
        if self.levels is None:
            return values[position]
        if not reduced:
            return values == position
        if self.coding is not None:
            return self.coding[values, position]
        return values == (self.indicated or [])[position]


def learn_factor(
    expression: Expression, table: Table, known: dict[str, Any] | None = None
) -> tuple[Factor, Any]:
    """The factor as `table` defines it, beyond what is `known`, and its values there."""
    state = known or {}
    result = expression.evaluate(table, state)
    orders = state.pop(ORDERS, {})
    if isinstance(result, pd.Categorical):
        result = Categories(result)
    if not isinstance(result, Categories):
        columns = _numeric_columns(result, expression.text, table)
        return Factor(list(columns), state, orders=orders), list(columns.values())

    name = expression.text
    if np.shape(result.values) != (len(table),):
        raise DataError(f"{name!r} must give one level for each row.")
    codes, levels = find_levels(result.values)
    if levels:
        remedy = (
            f"Is it an identifier, or numbers read as text (it has {levels[-1]!r})? "
            "A hazard model can take it as strata=, and any model as cluster= or by."
        )
        check_limit(len(levels), _limits.LEVELS, f"Levels of {name!r}", remedy)
    table.refuse(codes < 0, f"{name!r} is not a number")
    if result.levels is not None:
        if not isinstance(result.levels, list):
            raise DataError(f"The levels in {name!r} must be a list.")
        levels = list(dict.fromkeys(map(plain_level, result.levels)))
        codes = match_levels(table, result.values, levels, name)
    return replace(_coded(name, levels, result, state), orders=orders), codes


def read_factor(
    expression: Expression, factor: Factor, table: Table, seen: np.ndarray | None
) -> Any:
    """The values of a learned factor in new rows: level codes, or a list of columns."""
    result = expression.evaluate(table, factor.learned)
    if factor.levels is None:
        columns = _numeric_columns(result, expression.text, table)
        if len(columns) != len(factor.names):
            raise DataError(f"{expression.text!r} does not give the columns that were fitted.")
        return list(columns.values())
    values = result.values if isinstance(result, Categories) else result
    return match_levels(table, values, factor.levels, expression.text, seen)


def _coded(name: str, levels: list[Level], asked: Categories, state: dict[str, Any]) -> Factor:
    if asked.contrasts is None:
        names, indicated = [f"{name}[T.{level}]" for level in levels[1:]], range(1, len(levels))
        return Factor(names, state, levels, list(indicated), None, asked.levels is None)
    from formulaic.transforms.contrasts import UNSET, Contrasts, TreatmentContrasts

    scheme = asked.contrasts() if isinstance(asked.contrasts, Formulaic) else asked.contrasts
    if not isinstance(scheme, Contrasts):
        raise DataError(
            f"The contrasts in {name!r} must be contr.treatment, contr.sum or the like."
        )
    base = getattr(scheme, "base", UNSET)
    if base is not UNSET and not (np.isscalar(base) and base in levels):
        offer = suggestion(base, levels, "levels")
        raise DataError(f"The reference {base!r} in {name!r} is not in the data. {offer}")
    fields = list(scheme.get_coding_column_names(levels, reduced_rank=True))
    pattern = scheme.get_factor_format(levels, reduced_rank=True)
    names = [pattern.format(name=name, field=label) for label in fields]
    if not isinstance(scheme, TreatmentContrasts):
        try:
            coding = np.asarray(scheme.get_coding_matrix(levels), dtype=np.float64)
        except (ValueError, TypeError) as error:
            raise DataError(f"The contrasts in {name!r} do not suit its levels: {error}") from error
        return Factor(names, state, levels, coding=coding)
    position = {level: i for i, level in enumerate(levels)}
    automatic = type(scheme) is TreatmentContrasts and base is UNSET and asked.levels is None
    return Factor(names, state, levels, [position[label] for label in fields], None, automatic)


def _numeric_columns(result: Any, name: str, table: Table) -> dict[str, np.ndarray]:
    values = getattr(result, "__wrapped__", result)
    metadata = getattr(result, "__formulaic_metadata__", None)
    if isinstance(values, np.ndarray) and values.ndim == 2:
        labels = getattr(metadata, "column_names", None) or range(values.shape[1])
        values = dict(zip(labels, values.T, strict=True))
    if isinstance(values, dict):
        columns = {f"{name}[{key}]": table.numbers(part, name) for key, part in values.items()}
    else:
        columns = {name: table.numbers(values, name)}
    for numbers in columns.values():
        if not -_LARGEST < numbers.min(initial=0) <= numbers.max(initial=0) < _LARGEST:
            table.refuse(~np.isfinite(numbers), f"{name!r} is not finite")
            table.refuse(np.abs(numbers) >= _LARGEST, f"{name!r} is too large", "Change its unit.")
    return columns
