"""Sums over rows that are held as codes. They work alike in NumPy and inside JAX programs.

A factor, or an interaction of factors, has an indicator for each of its cells. The products of two
sets of indicators are a cross-table, which takes one addition a row. Small factors are packed into
one code, so that there are fewer tables.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np


class Codes(NamedTuple):
    """Rows of numeric columns, followed by indicators."""

    numeric: Any  # (column, row)
    packs: tuple[Any, ...] = ()  # (row,) each
    # For each pack, the number that stands in place of an indicator's 1, or None.
    multipliers: tuple[Any, ...] = ()


@dataclass(frozen=True)
class Layout:
    """What `Codes` stand for: their numeric columns, and the cells of each factor in each pack."""

    n_numeric: int
    packs: tuple[tuple[int, ...], ...] = ()

    @cached_property
    def spans(self) -> list[slice]:
        """Where the indicators of each pack lie."""
        ends = list(itertools.accumulate(map(sum, self.packs), initial=self.n_numeric))
        return list(map(slice, ends, ends[1:]))

    @property
    def width(self) -> int:
        return self.n_numeric + sum(map(sum, self.packs))

    def combine(self, coefficients: Any, x: Codes) -> Any:
        """The product (..., row) of `coefficients` (..., width) and the rows."""
        total = coefficients[..., : self.n_numeric] @ x.numeric
        for sizes, span, codes, multiplier in zip(self.packs, self.spans, *x[1:], strict=True):
            effects = coefficients[..., span]
            effects = effects if len(sizes) == 1 else effects @ _members(sizes)
            total = total + _times(_take(effects, codes), multiplier)
        return total


class Tables(NamedTuple):
    """Running totals of a `Cross`, with the weights as last axis."""

    numeric: Any
    left: tuple[Any, ...]  # each left pack by the right numeric columns
    right: tuple[Any, ...]  # the reverse
    pairs: tuple[Any, ...]


@dataclass(frozen=True)
class Cross:
    """The weighted products of the columns of two layouts or, without `right`, of one."""

    left: Layout
    right: Layout | None = None
    n_weights: int = 1

    @property
    def _other(self) -> Layout:
        return self.right or self.left

    @cached_property
    def _pairs(self) -> list[tuple[int, int]]:
        pairs = itertools.product(range(len(self.left.packs)), range(len(self._other.packs)))
        return [(a, b) for a, b in pairs if self.right or a <= b]

    def zeros(self, xp: Any) -> Tables:
        """Empty totals, in the array library `xp`."""
        left, right = ([math.prod(p) for p in side.packs] for side in (self.left, self._other))
        rows, columns, count = self.left.n_numeric, self._other.n_numeric, self.n_weights
        sizes = [left[a] * (right[b] if self.right or a < b else 1) for a, b in self._pairs]
        return Tables(
            xp.zeros((rows, columns, count)),
            tuple(xp.zeros((size, columns, count)) for size in left),
            tuple(xp.zeros((size, rows, count)) for size in right if self.right),
            tuple(xp.zeros((size, count)) for size in sizes),
        )

    def add(self, totals: Tables, weights: Any, x: Codes, y: Codes | None = None) -> Tables:
        """`totals` with some more rows, whose `weights` are (weight, row)."""
        y = x if y is None else y

        def by_numeric(tables: tuple[Any, ...], coded: Codes, numeric: Any) -> tuple[Any, ...]:
            products = numeric[:, None] * weights
            parts = zip(tables, *coded[1:], strict=False)
            return tuple(_add_at(table, at, _times(products, by)) for table, at, by in parts)

        pairs = []
        for table, (a, b) in zip(totals.pairs, self._pairs, strict=True):
            cell = x.packs[a]
            if self.right or a < b:
                cell = cell * np.int32(math.prod(self._other.packs[b])) + y.packs[b]
            values = _times(_times(weights, x.multipliers[a]), y.multipliers[b])
            pairs.append(_add_at(table, cell, values))
        numeric = ((weights[:, None] * x.numeric) @ y.numeric.T).transpose(1, 2, 0)
        right = by_numeric(totals.right, y, x.numeric) if self.right else ()
        left = by_numeric(totals.left, x, y.numeric)
        return Tables(totals.numeric + numeric, left, right, tuple(pairs))

    def products(self, totals: Tables, xp: Any) -> Any:
        """The matrices (weight, left column, right column)."""
        left, right = self.left.packs, self._other.packs

        def unpacked(sizes: tuple[int, ...], table: Any) -> Any:
            return table if len(sizes) == 1 else _members(sizes) @ table

        def by_factor(packs: Any, tables: tuple[Any, ...]) -> list[Any]:
            return [unpacked(p, t.transpose(2, 0, 1)) for p, t in zip(packs, tables, strict=True)]

        down = by_factor(left, totals.left)
        across = by_factor(right, totals.right) if self.right else down
        blocks = [[totals.numeric.transpose(2, 0, 1), *(block.mT for block in across)]]
        blocks += [[block, *[None] * len(right)] for block in down]
        for table, (a, b) in zip(totals.pairs, self._pairs, strict=True):
            if self.right or a < b:
                table = unpacked(left[a], table.T.reshape(self.n_weights, math.prod(left[a]), -1))
            else:
                table = _members(left[a], xp) * table.T[:, None]
            blocks[1 + a][1 + b] = unpacked(right[b], table.mT).mT
            if not self.right:
                blocks[1 + b][1 + a] = blocks[1 + a][1 + b].mT
        return xp.concatenate([xp.concatenate(row, axis=2) for row in blocks], axis=1)


def _members(sizes: tuple[int, ...], xp: Any = np) -> Any:
    """Which cell of each factor (indicator, code) a pack's codes stand for."""
    return xp.eye(sizes[0]) if len(sizes) == 1 else _packed_members(sizes)


@cache
def _packed_members(sizes: tuple[int, ...]) -> np.ndarray:
    cells = np.indices(sizes).reshape(len(sizes), -1)
    return np.vstack([np.eye(size)[:, own] for size, own in zip(sizes, cells, strict=True)])


def _times(values: Any, multiplier: Any) -> Any:
    return values if multiplier is None else values * multiplier


# Codes are in range by construction, so JAX is spared its checks.
def _take(values: Any, codes: Any) -> Any:
    if isinstance(values, np.ndarray):
        return values.take(codes, axis=-1)
    return values.at[..., codes].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _add_at(table: Any, codes: Any, values: Any) -> Any:
    """`table` (code, ...) plus `values` (..., row)."""
    if isinstance(table, np.ndarray):
        sums = [np.bincount(codes, each, len(table)) for each in values.reshape(-1, len(codes))]
        return table + np.transpose(sums).reshape(table.shape)
    by_row = values.transpose(-1, *range(values.ndim - 1))
    return table.at[codes].add(by_row, mode="promise_in_bounds", wrap_negative_indices=False)
