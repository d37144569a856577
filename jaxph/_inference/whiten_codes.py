"""Whitening a design that is held as codes, from its cross-tables.

Cross-products square the rounding error. So every aliased column is confirmed on the rows, and a
design that is too nearly collinear for the tables to judge is filled after all.
"""

import contextlib
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from jaxph._coded.matrix import Cells, CodedMatrix
from jaxph._inference.orthonormal import Whitening, inverse_cholesky, orthonormal

# The share of its squared length that makes a column distinct. A reference level of one row in
# ten million leaves more.
_DISTINCT = 1e-8
# How far a whitened column may cancel, in squares: to be told from noise, and to be fitted.
_MOST_TO_JUDGE, _MOST_TO_FIT = 1e11, 1e7
_ALIASED = 1e-11
_COLUMNS_AT_ONCE = 96


class _Balanced(NamedTuple):
    """Cells whose numeric columns are orthonormal."""

    cells: Cells
    restoring: Any  # sparse (cell, cell): from these to the cells that they came from
    gram: np.ndarray  # mean products over all the rows
    null: np.ndarray | None  # (cell, any): combinations that are 0 in every row; None if unsure


# A fit, its sandwich and every block of its bootstrap need the same.
_BALANCED: WeakKeyDictionary[Cells, _Balanced] = WeakKeyDictionary()


def whitening(x: CodedMatrix, used: np.ndarray, present: np.ndarray) -> Whitening:
    """The whitening of the rows that are `used`, as a batch of one."""
    from scipy import sparse

    cells, restoring, gram, _ = _balanced(x.cells)
    gram = gram if used.all() else cells.cross(used / used.sum())
    # Numeric columns are whitened among themselves first, so that centring does no harm.
    numeric, own = x.mapping[:, : cells.layout.n_numeric].nonzero()
    numbers, wanted = x.cells.codes.numeric[own][None], present.copy()
    while True:
        inner = orthonormal(numbers, used[None], wanted[None, numeric])
        wanted[numeric] = inner.free[0]
        rows, columns = np.meshgrid(numeric, numeric, indexing="ij")
        change = (inner.transform[0] - np.eye(len(numeric))).ravel()
        first = sparse.coo_array((change, (rows.ravel(), columns.ravel())), (len(wanted),) * 2)
        first = (first + sparse.eye_array(len(wanted))).tocsr()
        mapping = first.T @ x.mapping @ restoring
        found = _checked(CodedMatrix(cells, mapping), mapping @ gram @ mapping.T, used, wanted)
        if found is None:
            return orthonormal(np.asarray(x), used[None], present[None])
        free = found[0].diagonal() != 0
        if (free[numeric] == wanted[numeric]).all():
            return Whitening((first @ found[0])[None], free[None])
        # No column may lean on one that the factors alias.
        wanted[numeric] = free[numeric]


def whitened(x: CodedMatrix, transform: np.ndarray) -> CodedMatrix | None:
    """The design in the new coordinates, or None if its tables would lose too many digits."""
    cells, restoring, gram, null = _balanced(x.cells)
    if null is None:
        return None
    effects, squares = (x.mapping @ restoring).T @ transform, gram.diagonal()
    # Of the equivalent effects, the smallest cancel least: a rare reference level then has an
    # effect of its own, and is not the constant less all the other levels.
    weighted = null.T * squares
    effects -= null @ np.linalg.solve(weighted @ null, weighted @ effects)
    if (squares @ effects**2).max(initial=0) > _MOST_TO_FIT:
        return None
    return replace(x, cells=cells, mapping=effects.T)


def projections(
    x: CodedMatrix, columns: np.ndarray, used: np.ndarray, transform: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean products of some `columns` with the whitened ones, and their lengths, as a batch."""
    cells, restoring, gram, _ = _balanced(x.cells)
    gram = gram if used.all() else cells.cross(used / used.sum())
    mapping = x.mapping @ restoring
    products = mapping[columns] @ gram
    squares = (products * mapping[columns].toarray()).sum(axis=1)
    return (products @ (mapping.T @ transform)).T[None], np.sqrt(np.maximum(squares, 0))[None]


def mixtures(x: CodedMatrix) -> np.ndarray:
    """A few random combinations of the columns. What spans these spans them all."""
    cells, restoring, gram, _ = _balanced(x.cells)
    mapping, rng = x.mapping @ restoring, np.random.default_rng(0)
    squares = mapping.multiply(mapping) @ gram.diagonal()
    # The spread of an uncentred column counts, not its length.
    spread = np.maximum(squares - (mapping @ gram[0]) ** 2, 1e-12 * squares)
    shares = rng.normal(size=(3, len(x))) / np.sqrt(np.where(spread > 0, spread, 1.0))
    return shares @ CodedMatrix(cells, mapping)


def residuals(
    x: CodedMatrix, transform: np.ndarray, values: np.ndarray, used: np.ndarray
) -> np.ndarray:
    """What the whitened columns leave of `values` (any, row), in the rows that are `used`."""
    left = values * used
    for _ in range(3):  # Each pass removes the rounding error of the last.
        left -= ((x @ left.T).T / used.sum() @ transform @ transform.T) @ x * used
    return left


def _balanced(cells: Cells) -> _Balanced:
    from scipy import sparse

    if (known := _BALANCED.get(cells)) is not None:
        return known
    numeric, count, used = cells.codes.numeric, cells.layout.n_numeric, np.ones(len(cells))
    transform = orthonormal(numeric[None], used[None], np.ones((1, count), bool)).transform[0]
    white = Cells(cells.codes._replace(numeric=transform.T @ numeric), cells.layout)
    gram = white.cross(used / len(cells))
    own = np.linalg.lstsq(gram[:count, :count], white.codes.numeric @ numeric.T / len(cells))[0]
    restoring = sparse.block_diag([own.T, sparse.eye_array(len(gram) - count)], format="csr")
    # With the rarest cells first, those that the others determine are large, and found exactly.
    order = np.argsort(gram.diagonal())
    ordered = CodedMatrix(white, sparse.eye_array(len(gram), format="csr")[order])
    found = _checked(ordered, gram[np.ix_(order, order)], used, np.ones(len(gram), bool))
    null = None if found is None else found[1][np.argsort(order)]
    _BALANCED[cells] = known = _Balanced(white, restoring, gram, null)
    return known


def _checked(
    x: CodedMatrix, gram: np.ndarray, used: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The whitening's transform and the null vectors, unless the rows contradict them."""
    squares, transform = gram.diagonal(), _inverse_cholesky(gram, wanted)
    if (squares @ transform**2).max() > _MOST_TO_JUDGE:
        return None
    aliased = np.flatnonzero(wanted & (squares > 0) & (transform.diagonal() == 0))
    null = -transform @ (transform.T @ gram[:, aliased])
    null[aliased, np.arange(len(aliased))] = 1.0
    null /= np.sqrt(squares[aliased])
    if len(aliased):
        left = (null @ np.random.default_rng(0).uniform(1, 2, len(aliased)))[None] @ x * used
        allowed = _ALIASED**2 * len(aliased) * used.sum()
        if (left**2).sum() > allowed and (residuals(x, transform, left, used) ** 2).sum() > allowed:
            return None
    return transform, null


def _inverse_cholesky(gram: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """By blocks of columns, so that matrix products do the work."""
    transform = np.zeros_like(gram)
    for first in range(0, len(gram), _COLUMNS_AT_ONCE):
        own, earlier = slice(first, first + _COLUMNS_AT_ONCE), transform[:first, :first]
        shares = earlier.T @ gram[:first, own]
        left, squares = gram[own, own] - shares.T @ shares, gram.diagonal()[own]
        transform[own, own] = _of_block(left, squares, wanted[own] & (squares > 0))
        transform[:first, own] = -earlier @ (shares @ transform[own, own])
    return transform


def _of_block(left: np.ndarray, squares: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """LAPACK serves unless a column is aliased."""
    with contextlib.suppress(np.linalg.LinAlgError):
        both = np.outer(wanted, wanted)
        root = np.linalg.cholesky(np.where(both, left, np.eye(len(left))), upper=True)
        if (root.diagonal() ** 2 > _DISTINCT * squares)[wanted].all():
            return np.triu(np.linalg.inv(root)) * both
    return inverse_cholesky(left[None], squares[None], wanted[None], _DISTINCT)[0].transform[0]
