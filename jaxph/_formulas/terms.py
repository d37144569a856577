"""Formulas: split at the tilde, bounded in size, and multiplied out."""

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from jaxph import _limits
from jaxph._columns.table import Need
from jaxph._errors import DataError
from jaxph._formulas.expressions import LETTER, NO_FRAILTY, QUOTED, Expression, blank_quotes
from jaxph._limits import check_limit

# What stays as it is, then the start of a factor: a name, a call, or an expression in braces.
_WORD = re.compile(rf"(%\w+%|[\d.]+(?!{LETTER}|\.))|{QUOTED}|(?:{LETTER}|\.)+[(\[]?|\{{")
# Terms by their set of factors, each with the factors in the order written.
_Sum = dict[frozenset[str], tuple[str, ...]]


@dataclass(frozen=True)
class Terms:
    """The right side of a formula. A term lists its factors' positions; the intercept has none."""

    factors: tuple[Expression, ...]
    terms: tuple[tuple[int, ...], ...]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.columns))

    @property
    def needs(self) -> tuple[Need, ...]:
        return tuple(factor.gaps for factor in self.factors)

    @property
    def reads_time(self) -> bool:
        return any(factor.reads_time for factor in self.factors)

    def with_intercept(self) -> "Terms":
        """The same terms after an intercept, for models whose baseline always holds one."""
        return Terms(self.factors, ((), *(term for term in self.terms if term)))


def split_formula(formula: str) -> tuple[str, str]:
    """The text on each side of the tilde. A formula without one has no covariates."""
    if not isinstance(formula, str):
        raise DataError(f"The formula must be a string, not {type(formula).__name__}.")
    check_limit(len(formula), _limits.FORMULA_LENGTH, "Characters in a formula", "Shorten it.")
    bare = blank_quotes(formula)
    tildes = [i for i, depth in enumerate(_depths(bare)) if bare[i] == "~" and depth == 0]
    left, right = (formula[: tildes[0]], formula[tildes[0] + 1 :]) if tildes else (formula, "1")
    if len(tildes) > 1 or not left.strip() or not right.strip():
        raise DataError(f"Write the formula as 'outcome ~ terms', not {formula[:200]!r}.")
    return left.strip(), right.strip()


@lru_cache(maxsize=256)
def parse_terms(text: str) -> Terms:
    """The terms of a right side, each factor checked against the whitelist."""
    check_limit(len(text), _limits.FORMULA_LENGTH, "Characters in a formula", "Shorten it.")
    depths = _depths(blank_quotes(text))
    deepest = max(depths, default=0)
    check_limit(deepest, _limits.FORMULA_DEPTH, "Depth of a formula", "Compute a column first.")
    outline, factors = _outline(text, depths)
    if any(char == "|" and depth for char, depth in zip(outline, _depths(outline), strict=True)):
        raise DataError(f"A formula may not hold a term such as (1 | g). {NO_FRAILTY}")
    if "|" in outline or "~" in outline:
        raise DataError(f"The terms {text[:200]!r} have several parts. Join them with +.")

    terms = _multiplied_out(outline, factors, text)
    check_limit(len(terms), _limits.TERMS, "Terms in a formula", "Use fewer.")
    used: dict[str, int] = {}
    for term in terms:
        check_limit(len(term), _limits.INTERACTION_ORDER, "Order of a term", "Use fewer.")
        for word in term:
            if word not in factors:
                raise DataError(f"Write a number in a term inside I(), as in I({word} * x).")
            used.setdefault(word, len(used))
    positions = tuple(tuple(used[word] for word in term) for term in terms)
    return Terms(tuple(factors[word] for word in used), positions)


def _multiplied_out(
    outline: str, factors: dict[str, Expression], text: str
) -> list[tuple[str, ...]]:
    """The terms, by rising order. A plain sum does without formulaic, which is slow to import."""
    words = dict.fromkeys(part.strip(" ") for part in outline.split("+"))
    if words.keys() <= {"1", *factors}:
        return [(), *((word,) for word in words if word != "1")]
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    def named(message: str) -> str:
        return re.sub(r"_\d+_", lambda m: factors[m[0]].text if m[0] in factors else m[0], message)

    try:
        return sorted(_expand(DefaultFormulaParser().get_ast(outline)), key=len)
    except DataError as error:
        raise DataError(named(str(error))) from None
    except Exception as error:  # formulaic lets Python's own errors through on odd input
        reason = named(str(error).split("\n")[0]) if isinstance(error, FormulaicError) else ""
        raise DataError(f"The terms {text[:200]!r} cannot be read. {reason}".strip()) from error


def _depths(text: str) -> list[int]:
    return list(itertools.accumulate((char in "([{") - (char in ")]}") for char in text))


def _outline(text: str, depths: list[int]) -> tuple[str, dict[str, Expression]]:
    """`text` with a plain word for each factor, since formulaic garbles quotes and backticks."""
    words: dict[str, str] = {}
    factors: dict[str, Expression] = {}
    pieces, end = [], 0
    while match := _WORD.search(text, end):
        pieces.append(text[end : match.start()])
        source, end = match[0], match.end()
        if match[1]:
            pieces.append(source)
            continue
        if source[0] in "'\"":
            raise DataError(f"Put a column's name between backticks, not quotes: {source[:200]}.")
        if source[-1] in "([{":
            closed = (i + 1 for i in range(end, len(text)) if depths[i] < depths[match.end() - 1])
            end = next(closed, len(text))
            source = text[match.start() : end]
            checked = Expression.parse(source[1:-1] if source[0] + source[-1] == "{}" else source)
            ticked = {word[1:-1] for word in re.findall(QUOTED, source) if word[0] == "`"}
            factor = Expression(checked.written(ticked), checked.node, checked.columns)
        else:
            factor = Expression.of_column(source.strip("`"))
        word = words.setdefault(factor.text, f"_{len(words)}_")
        if factors.setdefault(word, factor).columns != factor.columns:
            raise DataError(f"{factor.text!r} is both a column and a term. Rename the column.")
        check_limit(len(words), _limits.TERMS, "Terms in a formula", "Use fewer.")
        pieces.append(f" {word} ")
    return "".join([*pieces, text[end:]]), factors


def _expand(root: Any) -> list[tuple[str, ...]]:
    """The terms of a syntax tree, as formulaic has them. Its own sums take quadratic time."""
    work = 0.0

    def product(*parts: Sequence[tuple[str, ...]]) -> _Sum:
        nonlocal work  # It is exponential in the formula's length.
        work += math.prod(map(len, parts))
        check_limit(work, _limits.FORMULA_EXPANSION, "Terms in a formula", "Use fewer products.")
        return _sum({}, (itertools.chain(*terms) for terms in itertools.product(*parts)))

    nodes = [root]
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    sums: dict[int, _Sum] = {}

    def terms_of(node: Any) -> _Sum:
        return sums.pop(id(node)) if hasattr(node, "args") else _sum({}, [[str(node)]])

    for node in (node for node in reversed(nodes) if hasattr(node, "args")):
        if not node.args:
            raise DataError("Name the columns: '.' is not supported.")
        *rest, right = map(terms_of, node.args)
        left, symbol, last = rest[0] if rest else {}, node.operator.symbol, node.args[-1]
        is_number = not hasattr(last, "args") and re.fullmatch(r"[\d.]+", str(last))
        number = str(last) if is_number else ""
        if symbol == "+":
            _sum(left, right.values())
        elif symbol == "-":
            if rest and number not in ("", "1"):
                raise DataError(f"Among terms, - removes a term. To subtract, write I(x - {last}).")
            for key in right:
                left.pop(key, None)
        elif symbol in ("**", "^"):
            if not hasattr(base := node.args[0], "args"):
                raise DataError(f"A term crossed with itself is itself. Write I({base} ** {last}).")
            if not number.isdecimal() or not 0 < int(number[:9]) <= _limits.INTERACTION_ORDER:
                most = _limits.INTERACTION_ORDER
                raise DataError(f"A power of terms is a whole number up to {most}. Use I(x ** p).")
            left = product(*[list(left.values())] * int(number))
        elif symbol in ("/", "in"):
            left, right = (left, right) if symbol == "/" else (right, left)
            whole = tuple(dict.fromkeys(itertools.chain(*left.values())))
            _sum(left, product([whole], list(right.values())).values())
        else:
            both = product(list(left.values()), list(right.values()))
            left = both if symbol == ":" else _sum(left, [*right.values(), *both.values()])
        sums[id(node)] = left
    return [() if term == ("1",) else term for term in terms_of(root).values()]


def _sum(total: _Sum, terms: Iterable[Iterable[str]]) -> _Sum:
    """Add to `total` the terms that it lacks."""
    for term in terms:
        factors = tuple(dict.fromkeys(term))
        total.setdefault(frozenset(factors), factors)
    return total
