"""Formulas: split at the tilde, bounded in size, and parsed by formulaic."""

import itertools
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from jaxph import _limits
from jaxph._data.expressions import QUOTED, Expression
from jaxph._errors import DataError
from jaxph._limits import check_limit


@dataclass(frozen=True)
class Terms:
    """The right side of a formula. A term lists its factors' positions; the intercept has none."""

    factors: tuple[Expression, ...]
    terms: tuple[tuple[int, ...], ...]

    @property
    def columns(self) -> tuple[str, ...]:
        """The data columns that the terms read."""
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.columns))

    @property
    def needs(self) -> tuple[str, ...]:
        """What a row must have a value for."""
        return self.columns

    def with_intercept(self) -> "Terms":
        """The same terms after an intercept, for models whose baseline always holds one."""
        return Terms(self.factors, ((), *(term for term in self.terms if term)))


def split_formula(formula: str) -> tuple[str, str]:
    """The text on each side of the tilde. A formula without one has no covariates."""
    if not isinstance(formula, str):
        raise DataError(f"The formula must be a string, not {type(formula).__name__}.")
    check_limit(len(formula), _limits.FORMULA_LENGTH, "Characters in a formula", "Shorten it.")
    bare = _blank_quotes(formula)
    tildes = [i for i, depth in enumerate(_depths(bare)) if bare[i] == "~" and depth == 0]
    left, right = (formula[: tildes[0]], formula[tildes[0] + 1 :]) if tildes else (formula, "1")
    if len(tildes) > 1 or not left.strip() or not right.strip():
        raise DataError(f"Write the formula as 'outcome ~ terms', not {formula[:200]!r}.")
    return left.strip(), right.strip()


@lru_cache(maxsize=256)
def parse_terms(text: str) -> Terms:
    """The terms of a right side, each factor checked against the whitelist."""
    check_limit(len(text), _limits.FORMULA_LENGTH, "Characters in a formula", "Shorten it.")
    deepest = max(_depths(_blank_quotes(text)), default=0)
    check_limit(deepest, _limits.FORMULA_DEPTH, "Depth of a formula", "Compute a column first.")
    try:
        _check_expansion(DefaultFormulaParser().get_ast(text))
        parsed = formulaic.Formula(text)
    except DataError:
        raise
    except Exception as error:  # formulaic lets Python's own errors through on odd input
        reason = str(error).split("\n")[0] if isinstance(error, FormulaicError) else ""
        if "`.` operator" in reason:
            reason = "Name the columns: '.' is not supported."
        raise DataError(f"The terms {text[:200]!r} cannot be read. {reason}".strip()) from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise DataError(f"The terms {text[:200]!r} have several parts. Join them with +.")
    factors: dict[str, Expression] = {}
    terms: list[tuple[int, ...]] = []
    for term in parsed:
        if str(term) == "1":
            terms.append(())
            continue
        check_limit(len(term.factors), _limits.INTERACTION_ORDER, "Order of a term", "Use fewer.")
        for factor in term.factors:
            if factor.eval_method.value == "literal":
                raise DataError(f"Write a number in a term inside I(), as in I({factor.expr} * x).")
            if factor.eval_method.value == "lookup":
                factors[factor.expr] = Expression.of_column(factor.expr)
            else:
                checked = Expression.parse(factor.expr)
                factors[factor.expr] = Expression(factor.expr, checked.node, checked.columns)
        terms.append(tuple(list(factors).index(factor.expr) for factor in term.factors))
    return Terms(tuple(factors.values()), tuple(terms))


def _blank_quotes(text: str) -> str:
    return re.sub(QUOTED, lambda match: "_" * len(match[0]), text)


def _depths(text: str) -> list[int]:
    return list(itertools.accumulate((char in "([{") - (char in ")]}") for char in text))


def _check_expansion(root: Any) -> None:
    """Bound the work of multiplying out the terms, which is exponential in their length."""
    nodes = [root]
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    sizes: dict[int, float] = {}
    for node in reversed(nodes):
        parts = [sizes[id(argument)] for argument in getattr(node, "args", ())]
        size = sum(parts) or 1.0
        symbol = node.operator.symbol if len(parts) == 2 else ""
        if symbol in ("**", "^") and not hasattr(node.args[0], "args"):
            base, power = node.args
            raise DataError(f"A term crossed with itself is itself. Write I({base} ** {power}).")
        if (
            symbol == "-"
            and re.fullmatch(r"[\d.]+", last := str(node.args[1]))
            and last not in "01"
        ):
            raise DataError(f"Among terms, - removes a term. To subtract, write I(x - {last}).")
        if symbol in ("**", "^"):
            power = str(node.args[1])
            if not power.isdecimal() or int(power[:9]) > _limits.INTERACTION_ORDER:
                most = _limits.INTERACTION_ORDER
                raise DataError(f"A power of terms is a whole number up to {most}. Use I(x ** p).")
            size = parts[0] ** int(power)
        elif symbol in ("*", ":"):
            size = parts[0] * parts[1] + (size if symbol == "*" else 0)
        check_limit(size, _limits.FORMULA_EXPANSION, "Terms in a formula", "Use fewer products.")
        sizes[id(node)] = size
