"""A design's factors and their interactions as codes."""

import itertools
import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from jaxph._coded.cells import Codes, Layout
from jaxph._coded.matrix import Cells, CodedMatrix
from jaxph._formulas.factors import Factor

# A block of columns is a product of factors: (factor, whether it drops its reference level).
Block = tuple[tuple[int, bool], ...]

# The cross-table of two packs should stay in the cache.
_LARGEST_PACK = 400
# Tables cost more than this many numeric columns.
_FEWEST_COLUMNS = 16
# A pack multiplies the cells of fewer levels than this faster as numeric columns.
_FEWEST_MULTIPLIED = 6


class _Part(NamedTuple):
    """The columns of a block that one set of indicators gives."""

    columns: np.ndarray  # their places in the design
    contrasts: Any  # sparse (column, cell)
    cell: np.ndarray | None  # (row,); None without a categorical factor
    numbers: tuple[tuple[int, int], ...]  # the (factor, column) that multiply it


def coded_matrix(
    factors: list[Factor], blocks: list[Block], values: list[Any], n_rows: int
) -> CodedMatrix | None:
    """The design, from the factors' `values`. None if it has too few levels to gain."""
    widths = [math.prod(_width(factors[i], reduced) for i, reduced in block) for block in blocks]
    coded = [any(factors[i].levels is not None for i, _ in block) for block in blocks]
    if sum(itertools.compress(widths, coded)) < _FEWEST_COLUMNS:
        return None
    from scipy import sparse

    def product(numbers: tuple[tuple[int, int], ...]) -> Any:
        with np.errstate(all="ignore"):
            return math.prod(values[i][j] for i, j in numbers) * 1.0 if numbers else None

    numeric, placed = [np.ones(n_rows)], []
    alike: dict[Any, list[_Part]] = {}
    for block, first in zip(blocks, itertools.accumulate(widths, initial=0), strict=False):
        for part in _parts(block, first, factors, values):
            if part.cell is None and not part.numbers:
                placed.append((part.columns[0], 0))
            elif part.cell is None or (part.numbers and len(part.columns) < _FEWEST_MULTIPLIED):
                filled = [1.0] if part.cell is None else part.contrasts.toarray()[:, part.cell]
                placed += zip(part.columns, itertools.count(len(numeric)))
                numeric += [column * product(part.numbers) for column in filled]
            else:
                alike.setdefault(part.numbers, []).append(part)
    packs = [pack for parts in alike.values() for pack in _packed(parts)]
    if not packs:
        return None
    parts = list(itertools.chain(*packs))
    columns, cells = np.array(placed, dtype=int).reshape(-1, 2).T
    direct = sparse.csr_array(np.eye(len(numeric))[cells])
    mapping = sparse.block_diag([direct, *(part.contrasts for part in parts)], format="csr")
    order = np.argsort(np.concatenate([columns, *(part.columns for part in parts)]))
    sizes = tuple(tuple(part.contrasts.shape[1] for part in pack) for pack in packs)
    joint = (_joint([p.cell for p in pack], own) for pack, own in zip(packs, sizes, strict=True))
    codes = Codes(np.array(numeric), tuple(joint), tuple(product(p[0].numbers) for p in packs))
    return CodedMatrix(Cells(codes, Layout(len(numeric), sizes)), mapping[order])


def _width(factor: Factor, reduced: bool) -> int:
    return len(factor.names if reduced or factor.levels is None else factor.levels)


def _parts(block: Block, first: int, factors: list[Factor], values: list[Any]) -> list[_Part]:
    """One part for each combination of the numeric factors' columns."""
    from scipy import sparse

    block = block[::-1]  # The first factor varies fastest.
    shape = [_width(factors[i], reduced) for i, reduced in block]
    if not math.prod(shape):
        return []
    columns = first + np.arange(math.prod(shape)).reshape(shape)
    levelled = [(i, reduced) for i, reduced in block if factors[i].levels is not None]
    each = [_contrasts(factors[i], reduced) for i, reduced in levelled]
    contrasts = reduce(sparse.kron, each, sparse.eye_array(1))
    cell = _joint([values[i] for i, _ in levelled], [c.shape[1] for c in each]) if each else None
    axes = [axis for axis, (i, _) in enumerate(block) if factors[i].levels is None]
    columns, owners = np.moveaxis(columns, axes, range(len(axes))), [block[a][0] for a in axes]
    return [
        _Part(np.ravel(columns[at]), contrasts, cell, tuple(sorted(zip(owners, at, strict=True))))
        for at in np.ndindex(columns.shape[: len(axes)])
    ]


def _contrasts(factor: Factor, reduced: bool) -> Any:
    """A categorical factor's columns (column, level)."""
    from scipy import sparse

    if reduced and factor.coding is not None:
        return sparse.csr_array(factor.coding.T)
    indicators = sparse.eye_array(len(factor.levels or ()), format="csr")
    return indicators[factor.indicated] if reduced else indicators


def _packed(parts: list[_Part]) -> list[list[_Part]]:
    """Each part, from the largest down, joins the first pack that has room for it."""
    packs: list[list[_Part]] = []
    for part in sorted(parts, key=lambda part: -part.contrasts.shape[1]):
        for pack in packs:
            if math.prod(each.contrasts.shape[1] for each in (*pack, part)) <= _LARGEST_PACK:
                pack.append(part)
                break
        else:
            packs.append([part])
    return packs


def _joint(codes: list[Any], sizes: Any) -> np.ndarray:
    """One code for each combination, in which the last varies fastest."""
    joint = codes[0].astype(np.int32)
    for inner, size in zip(codes[1:], sizes[1:], strict=True):
        joint *= size
        joint += inner
    return joint
