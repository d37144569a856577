"""Making the columns of a filled matrix orthonormal, in order, and finding the aliased ones."""

from typing import NamedTuple

import numpy as np

# A column is aliased if the earlier columns leave less than this share of its length.
_ALIASED = 1e-11
# Cross-products square the rounding error, so they settle only columns as distinct as this.
_CLEARLY_DISTINCT = 1e-7
PROBE_ROWS = 20_000


class Whitening(NamedTuple):
    """Coefficients are `transform @ theta`. Columns that are not `free` have coefficient 0."""

    transform: np.ndarray  # (fit, column, column), upper triangular
    free: np.ndarray  # (fit, column)


def orthonormal(x: np.ndarray, weight: np.ndarray, present: np.ndarray) -> Whitening:
    """Coordinates in which the `present` columns of `x` (fit, column, row) are orthonormal.

    A column that earlier ones determine is not free.
    """
    stride = x.shape[-1] // PROBE_ROWS
    if stride > 1:
        # Columns that are distinct in some rows are distinct in all.
        probe = np.ascontiguousarray(x[..., ::stride])
        found, clear = _from_cross_products(probe, weight[..., ::stride] > 0, present)
        if clear.all() and (found.free == present).all() and not _sparse(probe, found):
            return found
    found, clear = _from_cross_products(x, weight > 0, present)
    if not clear.all():
        hard = np.flatnonzero(~clear)
        parts = (a if len(a) == 1 else a[hard] for a in (x, weight > 0, present))
        found.transform[hard], found.free[hard] = _by_gram_schmidt(*parts)
    return found


def _sparse(probe: np.ndarray, found: Whitening) -> bool:
    """Whether a few rows carry a column, so that the probe may have misjudged its size."""
    return bool(np.abs(found.transform.mT @ probe).max(initial=0) > 30)


def _from_cross_products(
    x: np.ndarray, used: np.ndarray, present: np.ndarray
) -> tuple[Whitening, np.ndarray]:
    with np.errstate(all="ignore"):
        gram = (x if used.all() else x * used[:, None]) @ x.mT / used.sum(axis=-1)[:, None, None]
    return inverse_cholesky(gram, np.einsum("fii->fi", gram), present)


def inverse_cholesky(
    gram: np.ndarray, lengths: np.ndarray, present: np.ndarray, least: float = _CLEARLY_DISTINCT
) -> tuple[Whitening, np.ndarray]:
    """The whitening from mean cross-products, and the fits in which every column is distinct.

    A column is passed over unless `least` of its squared length is left by the earlier ones.
    """
    size = gram.shape[1]
    with np.errstate(all="ignore"):
        # With the fit as the last axis, each step below is one vector operation over all fits.
        gram, lengths = np.ascontiguousarray(gram.transpose(1, 2, 0)), lengths.T.copy()
        free = present.T & (lengths != 0)
        transform = np.zeros((size, size, free.shape[1]))
        clear = np.ones(free.shape[1], dtype=bool)
        for j in range(size):
            earlier = transform[:j, :j]
            shares = np.einsum("ijf,if->jf", earlier, gram[:j, j])
            left = gram[j, j] - (shares**2).sum(axis=0)
            distinct = left > least * lengths[j]
            clear &= distinct | ~free[j]
            norm = np.where(free[j] & distinct, left**-0.5, 0.0)
            transform[:j, j] = -np.einsum("ijf,jf->if", earlier, shares) * norm
            transform[j, j] = norm
    return Whitening(np.ascontiguousarray(transform.transpose(2, 0, 1)), free.T.copy()), clear


def _by_gram_schmidt(x: np.ndarray, used: np.ndarray, present: np.ndarray) -> Whitening:
    count, size = max(len(x), len(used), len(present)), x.shape[1]
    share = used / np.sqrt(used.sum(axis=-1, keepdims=True))
    basis = np.zeros((count, size, x.shape[-1]))
    transform = np.zeros((count, size, size))
    free = np.zeros((count, size), dtype=bool)
    for j in range(size):
        largest = np.abs(x[:, j]).max(axis=-1, keepdims=True)
        transform[:, j, j] = 1 / np.where(largest > 0, largest, 1.0)[:, 0]
        column = x[:, j] * transform[:, j, j, None] * share
        length = np.linalg.norm(column, axis=-1)
        for _ in range(2):  # The second pass removes the rounding error of the first.
            shares = basis[:, :j] @ column[..., None]
            column = column - (shares.mT @ basis[:, :j])[:, 0]
            transform[:, :, j] -= (transform[:, :, :j] @ shares)[..., 0]
        left = np.linalg.norm(column, axis=-1)
        # A small column may be the difference of large ones, and carries their rounding error.
        noise = np.einsum("fi,fi->f", np.abs(transform[:, :j, j]), np.abs(x[:, :j]).max(axis=-1))
        free[:, j] = present[:, j] & (left > _ALIASED * length + 1e-14 * noise)
        norm = np.divide(1, left, out=np.zeros(count), where=free[:, j])[:, None]
        basis[:, j], transform[:, :, j] = column * norm, transform[:, :, j] * norm
    return Whitening(transform, free)
