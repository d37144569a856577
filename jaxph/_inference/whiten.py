"""Orthonormal coordinates for a design, in which units, centring and collinearity do no harm."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxph._inference.estimates import Coordinates, Roles, Support
from jaxph._records import count_fits, take_fits
from jaxph._solvers.shapes import aligned_zeros, padded_size

# A column is aliased if the earlier columns leave less than this share of its length.
_ALIASED = 1e-11
# Cross-products square the rounding error, so they settle only columns as distinct as this.
_CLEARLY_DISTINCT = 1e-7
_PROBE_ROWS = 20_000


class Whitening(NamedTuple):
    """Coefficients are `transform @ theta`. Columns that are not `free` have coefficient 0."""

    transform: np.ndarray  # (fit, column, column), upper triangular
    free: np.ndarray  # (fit, column)


def whitening(x: np.ndarray, weight: np.ndarray, present: np.ndarray) -> Whitening:
    """Coordinates in which the `present` columns of `x` (fit, column, row) are orthonormal.

    A column that earlier ones determine is not free.
    """
    stride = x.shape[-1] // _PROBE_ROWS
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


def linear_coordinates(
    designs: Sequence[np.ndarray], weight: np.ndarray, present: np.ndarray, support: Support
) -> Coordinates[Support, Any]:
    """Each design's coefficients are whitened. Any terms after them are their own coordinates."""
    used, size, first = weight > 0, present.shape[1], 0
    if count_fits(tuple(designs)) == 1 and all((v == v[:1]).all() for v in (present, used)):
        present, used = present[:1], used[:1]
    present = np.broadcast_to(present, (len(used), size))
    transform, aliased = np.tile(np.eye(size), (len(used), 1, 1)), np.zeros_like(present)
    aliases = np.zeros((len(used), size, 0))
    for x in designs:
        span = slice(first, first := first + x.shape[1])
        found = whitening(x, used, present[:, span])
        transform[:, span, span], aliased[:, span] = found.transform, present[:, span] & ~found.free
        null = null_vectors(x, used, present[:, span], found)
        aliases = np.dstack([aliases, np.pad(null, ((0, 0), (span.start, size - first), (0, 0)))])
    roles = Roles.of(present)._replace(aliased=aliased)
    return Coordinates(roles, transform, aliases, support, None)


def whitened(x: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """The design in the new coordinates. A large one comes padded, to save the solver a copy."""
    n_rows = x.shape[-1]
    if n_rows < _PROBE_ROWS:
        return transform.mT @ x
    shape = (max(len(x), len(transform)), x.shape[1], padded_size(n_rows))
    result = aligned_zeros(shape)
    np.matmul(transform.mT, x, out=result[..., :n_rows])
    return result


def null_vectors(
    x: np.ndarray, weight: np.ndarray, present: np.ndarray, found: Whitening
) -> np.ndarray:
    """For each aliased column, a combination (fit, column, any) of `x` that is 0 in every row.

    A new row for which one of them is not 0 lies outside what the data can tell.
    """
    aliased = present & ~found.free
    fits, columns = np.flatnonzero(aliased.any(axis=1)), np.flatnonzero(aliased.any(axis=0))
    null = np.zeros((*aliased.shape, len(columns)))
    if len(fits):
        x, used, transform = take_fits((x, weight > 0, found.transform), fits)
        x = x * (used / np.sqrt(used.sum(axis=1, keepdims=True)))[:, None]
        vectors = np.eye(x.shape[1])[:, columns] - transform @ (transform.mT @ x @ x[:, columns].mT)
        lengths = np.linalg.norm(x[:, columns], axis=2)[:, None]
        null[fits] = vectors / np.where(lengths > 0, lengths, 1.0) * aliased[fits][:, None, columns]
    return null


def spans(x: np.ndarray, others: np.ndarray) -> bool:
    """Whether every column of `others` is a combination of those of `x`; both (column, row)."""
    everywhere = np.ones((1, x.shape[1]))
    columns = whitening(x[None], everywhere, np.ones((1, len(x)), dtype=bool)).transform[0].T @ x
    left = others.T - columns.T @ np.linalg.lstsq(columns.T, others.T)[0]
    spread = np.abs(others - others.mean(axis=1, keepdims=True)).max(axis=1, initial=0)
    allowed = 1e-7 * spread + 1e-10 * np.abs(others).max(axis=1, initial=0)
    return bool((np.abs(left).max(axis=0) <= allowed).all())


def _sparse(probe: np.ndarray, found: Whitening) -> bool:
    """Whether a few rows carry a column, so that the probe may have misjudged its size."""
    return bool(np.abs(found.transform.mT @ probe).max(initial=0) > 30)


def _from_cross_products(
    x: np.ndarray, used: np.ndarray, present: np.ndarray
) -> tuple[Whitening, np.ndarray]:
    size = x.shape[1]
    with np.errstate(all="ignore"):
        gram = (x if used.all() else x * used[:, None]) @ x.mT / used.sum(axis=-1)[:, None, None]
        # With the fit as the last axis, each step below is one vector operation over all fits.
        gram = np.ascontiguousarray(gram.transpose(1, 2, 0))
        lengths = np.einsum("iif->if", gram).copy()
        free = present.T & (lengths != 0)
        transform = np.zeros((size, size, free.shape[1]))
        clear = np.ones(free.shape[1], dtype=bool)
        for j in range(size):
            earlier = transform[:j, :j]
            shares = np.einsum("ijf,if->jf", earlier, gram[:j, j])
            left = lengths[j] - (shares**2).sum(axis=0)
            distinct = left > _CLEARLY_DISTINCT * lengths[j]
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
