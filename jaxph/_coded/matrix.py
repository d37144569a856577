"""A design matrix that is never filled. It takes an array's place in the records of rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxph import _limits
from jaxph._coded.cells import Codes, Cross, Layout
from jaxph._limits import check_limit
from jaxph._records import take_rows

# A smaller design is filled: matrix products are then as fast as tables, and share more programs.
FEWEST_CELLS_CODED = 2**21
# The rows in one step of a sum, which then stays in the cache.
_CHUNK = 2**16


@dataclass(frozen=True, eq=False)
class Cells:
    """The numeric columns and the indicators of some rows. In a design, the constant is first."""

    codes: Codes
    layout: Layout

    def __len__(self) -> int:
        return int(self.codes.numeric.shape[-1])

    def cross(self, weight: np.ndarray, other: "Cells | None" = None) -> np.ndarray:
        """The weighted products with its own columns, or with those of `other`."""
        cross = Cross(self.layout, other.layout if other else None)
        totals = cross.zeros(np)
        step = max([_CHUNK, *(table.size for table in totals.pairs)])
        for first in range(0, len(self), step):
            part = slice(first, first + step)
            chunks = (take_rows(side.codes, part) for side in (self, other) if side)
            totals = cross.add(totals, weight[None, part], *chunks)
        return cross.products(totals, np)[0]

    def times(self, factor: np.ndarray) -> "Cells":
        """Each row multiplied by its `factor`."""
        numeric, packs, multipliers = self.codes
        scaled = tuple(factor if each is None else each * factor for each in multipliers)
        return Cells(Codes(numeric * factor, packs, scaled), self.layout)

    def sparse(self) -> Any:
        """The rows as a sparse matrix (row, column)."""
        from scipy import sparse

        layout, (numeric, packs, multipliers) = self.layout, self.codes
        values, columns = list(numeric), list(np.arange(layout.n_numeric, dtype=np.int32))
        parts = zip(layout.packs, layout.spans, packs, multipliers, strict=True)
        for sizes, span, codes, multiplier in parts:
            cells = np.indices(sizes, dtype=np.int32).reshape(len(sizes), -1)
            for first, own in zip(np.cumsum([span.start, *sizes[:-1]]), cells, strict=True):
                columns.append((own + np.int32(first)).take(codes))
                values.append(1.0 if multiplier is None else multiplier)
        shape = (len(self),)
        by_row = (np.stack([np.broadcast_to(v, shape) for v in vs], 1) for vs in (values, columns))
        bounds = np.arange(len(self) + 1) * len(values)
        return sparse.csr_array((*map(np.ravel, by_row), bounds), (len(self), layout.width))


@dataclass(frozen=True, eq=False)
class CodedMatrix:
    """`mapping` (column, cell) times `cells`: a matrix (column, row), or a batch that shares one.

    It has as much of an array's behaviour as fits need. `np.asarray` fills it.
    """

    cells: Cells
    mapping: Any  # sparse, until it is whitened
    is_batch: bool = False

    # NumPy's operators then call the methods below, and do not fill it.
    __array_ufunc__ = None
    base = None

    @classmethod
    def of(cls, x: "Matrix", n_rows: int) -> "CodedMatrix":
        """A batch's shared matrix in this form, even if it is filled and padded."""
        if isinstance(x, CodedMatrix):
            return x
        width = x.shape[1]
        return cls(Cells(Codes(x[0, :, :n_rows]), Layout(width)), np.eye(width), is_batch=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*[1] * self.is_batch, self.mapping.shape[0], len(self.cells))

    @property
    def size(self) -> int:
        return self.shape[-2] * self.shape[-1]

    @property
    def T(self) -> "RowsOnDemand":
        return RowsOnDemand(lambda rows: np.asarray(self.take(rows)).T, np.arange(self.shape[-1]))

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        remedy = "Use fewer levels or rows for this, or tabulate the rows first."
        check_limit(self.size, _limits.DESIGN_CELLS, "Rows times columns in the design", remedy)
        return filled(self.mapping @ self.cells.sparse().T).reshape(self.shape)

    def __getitem__(self, key: Any) -> Any:
        if key is None and not self.is_batch:
            return replace(self, is_batch=True)
        if self.is_batch and isinstance(key, int | slice) and key in (0, slice(1)):
            return replace(self, is_batch=key != 0)
        return np.asarray(self)[key]

    def take(self, rows: Any, axis: int = -1) -> "CodedMatrix":
        return replace(self, cells=Cells(take_rows(self.cells.codes, rows), self.cells.layout))

    def __rmatmul__(self, coefficients: np.ndarray) -> np.ndarray:
        by_cell = coefficients.reshape(-1, coefficients.shape[-1]) @ self.mapping
        product = self.cells.layout.combine(by_cell, self.cells.codes)
        return product.reshape(*coefficients.shape[:-1], -1)

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        """The product with `values` (..., row, any)."""
        by_row = values.mT.reshape(-1, len(self.cells))
        sums = self.cells.cross(np.ones(len(self.cells)), Cells(Codes(by_row), Layout(len(by_row))))
        return (self.mapping @ sums).T.reshape(*values.mT.shape[:-1], -1).mT

    def __truediv__(self, by_row: np.ndarray) -> "CodedMatrix":
        return replace(self, cells=self.cells.times(1 / by_row.reshape(len(self.cells))))


@dataclass(frozen=True, eq=False)
class RowsOnDemand:
    """An array with the row as first axis. Rows are chosen freely, and made by `np.asarray`."""

    make: Callable[[np.ndarray], np.ndarray]
    positions: np.ndarray

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, rows: Any) -> "RowsOnDemand":
        return RowsOnDemand(self.make, self.positions[rows])

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        made = self.make(self.positions.ravel())
        return made.reshape(*self.positions.shape, *made.shape[1:])


def filled(matrix: Any) -> np.ndarray:
    """A matrix that may be sparse, as an array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


# A design matrix (column, row), or a batch of them.
Matrix = np.ndarray | CodedMatrix
