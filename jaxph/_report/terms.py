"""A model's terms for readers: in words, in the order of ages, and with splines told apart."""

import ast
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxph._formulas.design import Design
from jaxph._formulas.expressions import Expression
from jaxph._report.labels import expression_words, level_name, named, own_label
from jaxph._report.order import age_ranks

_BASES = {"bs": "spline", "cc": "spline", "cr": "spline", "poly": "polynomial"}
_TIMES, _DASH = " \N{MULTIPLICATION SIGN} ", " \N{EN DASH} "


class _Part(NamedTuple):
    """One column of one factor."""

    expression: Expression
    detail: str = ""  # which column of a basis, or which contrast
    level: Any = None
    reference: Any = None
    rank: int = 0
    is_basis: bool = False

    def words(self, with_reference: bool) -> str:
        name, column = expression_words(self.expression), (*self.expression.columns, "")[0]
        if self.level is None:
            return f"{name}, {self.detail}" if self.detail else name
        levels = [self.level] + [self.reference] * (with_reference and self.reference is not None)
        return f"{name}: {' vs '.join(level_name(column, level) for level in levels)}"


class _Term(NamedTuple):
    prefix: str  # such as a cause; the whole name, if no design has the term
    parts: list[_Part]


@dataclass(frozen=True)
class TermNames:
    """Each term's name and the part of the formula that it is from. Some terms may be `absent`."""

    names: Sequence[str]
    sources: Sequence[str]
    designs: Sequence[Design]
    absent: Collection[int] = ()
    transition_words: Callable[[], Mapping[str, str]] = dict

    def words(self, name: str) -> str:
        """A term without its code: "sex: male vs female" for "sex[T.male]"."""
        transitions = self.transition_words()
        if own := own_label(name) or transitions.get(name):
            return own
        if name not in self._positions or not self.designs:
            return name
        prefix, parts = self._term(position := self._positions[name])
        pieces = re.findall(r"(?:\[[^]]*\]|[^:])+", prefix)
        before = [transitions.get(piece) or _prefix_words(piece) for piece in pieces]
        sure = len(parts) == 1 and self.reference_term(position) not in self.absent
        return _DASH.join(before + [_TIMES.join(part.words(sure) for part in parts)] * bool(parts))

    def reference_term(self, position: int) -> int | None:
        """The term that a group lacks if it takes another reference level for this one."""
        prefix, parts = self._term(position)
        if all(part.reference is None for part in parts):
            return None
        return self._firsts[prefix, self.sources[position]]

    @cached_property
    def is_basis(self) -> np.ndarray:
        """Which terms are coefficients of a spline or a polynomial, and mean nothing alone."""
        found = np.zeros(len(self.names), dtype=bool)
        for position, term in self._designed.items():
            found[position] = any(part.is_basis for part in term.parts)
        return found

    @cached_property
    def ranks(self) -> np.ndarray:
        """Each term's place in a table: as in the model, but with ages in their order."""
        keys: dict[int, tuple[int, ...]] = {}
        for position, (prefix, parts) in self._designed.items():
            first = self._firsts[prefix, self.sources[position]]
            keys[position] = first, *(part.rank for part in reversed(parts))
        ranks = np.arange(len(self.names))
        ranks[sorted(keys, key=keys.__getitem__)] = list(keys)
        return ranks

    def _term(self, position: int) -> _Term:
        return self._designed.get(position) or _Term(self.names[position], [])

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    @cached_property
    def _firsts(self) -> dict[tuple[str, str], int]:
        terms = reversed(self._designed.items())
        return {(term.prefix, self.sources[position]): position for position, term in terms}

    @cached_property
    def _designed(self) -> dict[int, _Term]:
        """The terms whose names end with that of a design's column."""
        parts = {name: part for design in self.designs for name, part in _parts(design)}
        columns = {n: s for d in self.designs for n, s in zip(d.names, d.sources, strict=True)}
        found = {}
        for position, (name, source) in enumerate(zip(self.names, self.sources, strict=True)):
            for prefix, column in _endings(name) if source != "baseline" else ():
                if column in columns and source.endswith(columns[column]):
                    own: list[_Part] = []
                    while ending := next((e for e in _endings(column) if e[1] in parts), None):
                        own.insert(0, parts[ending[1]])
                        column = ending[0]
                    # What is left is the intercept, which is no product of factors.
                    found[position] = _Term(name, []) if column else _Term(prefix, own)
                    break
        return found


def _endings(name: str) -> Iterator[tuple[str, str]]:
    """Each way to cut `name` at a colon, the longest ending first."""
    if name:
        yield "", name
    yield from ((name[: colon.start()], name[colon.end() :]) for colon in re.finditer(":", name))


def _parts(design: Design) -> Iterator[tuple[str, _Part]]:
    for expression, factor in zip(design.terms.factors, design.factors, strict=True):
        if (levels := factor.levels) is None:
            calls = (n.func for n in ast.walk(expression.node) if isinstance(n, ast.Call))
            basis = next((_BASES[f] for f in map(ast.unparse, calls) if f in _BASES), "")
            for j, name in enumerate(factor.names):
                detail = f"{basis or 'column'} {j + 1}" if basis or len(factor.names) > 1 else ""
                yield name, _Part(expression, detail, rank=j, is_basis=bool(basis))
            continue
        ranks = age_ranks(levels).tolist()
        for level, rank in zip(levels, ranks, strict=True):
            yield f"{expression.text}[{level}]", _Part(expression, level=level, rank=rank)
        others = sorted(set(range(len(levels))) - set(factor.indicated or ()))
        for j, name in enumerate(factor.names):
            if factor.indicated is None:
                detail = f"contrast {name.removeprefix(expression.text).strip('[]')}"
                yield name, _Part(expression, detail, rank=j)
            else:
                i = factor.indicated[j]
                yield name, _Part(expression, "", levels[i], levels[others[0]], ranks[i])


def _prefix_words(text: str) -> str:
    """A cause, a stratum, an interval or a model's own parameter."""
    if found := re.fullmatch(r"(.+?)\[(.*)\]", text):
        return f"{named(found[1])}: {level_name(found[1], found[2])}"
    if text.startswith("baseline("):
        return f"log baseline hazard {text.removeprefix('baseline')}"
    return named(text)
