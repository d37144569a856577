"""Orthonormal coordinates for a design, in which units, centring and collinearity do no harm."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxph._coded.matrix import CodedMatrix, Matrix
from jaxph._inference import whiten_codes
from jaxph._inference.estimates import Coordinates, Roles, Support
from jaxph._inference.orthonormal import PROBE_ROWS, Whitening, orthonormal
from jaxph._records import count_fits, join_fits, take_fits, unshared
from jaxph._solvers.shapes import aligned_zeros, padded_size


def whitening(x: Matrix, weight: np.ndarray, present: np.ndarray) -> Whitening:
    """Coordinates in which the `present` columns of `x` (fit, column, row) are orthonormal."""
    if not isinstance(x, CodedMatrix):
        return orthonormal(x, weight, present)
    each = zip(*unshared((weight > 0, present), count_fits((weight, present))), strict=True)
    return join_fits([whiten_codes.whitening(x, used, own) for used, own in each])


def linear_coordinates(
    designs: Sequence[Matrix], weight: np.ndarray, present: np.ndarray, support: Support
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


def whitened(x: Matrix, transform: np.ndarray) -> Matrix:
    """The design in the new coordinates. A large one comes padded, to save the solver a copy."""
    if isinstance(x, CodedMatrix):
        coded = whiten_codes.whitened(x, transform[0]) if len(transform) == 1 else None
        return whitened(np.asarray(x), transform) if coded is None else coded
    n_rows = x.shape[-1]
    if n_rows < PROBE_ROWS:
        return transform.mT @ x
    shape = (max(len(x), len(transform)), x.shape[1], padded_size(n_rows))
    result = aligned_zeros(shape)
    np.matmul(transform.mT, x, out=result[..., :n_rows])
    return result


def unpadded(x: Matrix, n_rows: int) -> Matrix:
    """What `whitened` gave, with its own rows only."""
    return x if x.shape[-1] == n_rows else x[..., :n_rows]


def null_vectors(
    x: Matrix, weight: np.ndarray, present: np.ndarray, found: Whitening
) -> np.ndarray:
    """For each aliased column, a combination (fit, column, any) of `x` that is 0 in every row.

    A new row for which one of them is not 0 lies outside what the data can tell.
    """
    aliased = present & ~found.free
    fits, columns = np.flatnonzero(aliased.any(axis=1)), np.flatnonzero(aliased.any(axis=0))
    null = np.zeros((*aliased.shape, len(columns)))
    if not len(fits):
        return null
    x, used, transform = take_fits((x, weight > 0, found.transform), fits)
    if isinstance(x, CodedMatrix):
        each = zip(*unshared((used, transform), len(fits)), strict=True)
        shares, lengths = join_fits([whiten_codes.projections(x, columns, *own) for own in each])
    else:
        x = x * (used / np.sqrt(used.sum(axis=1, keepdims=True)))[:, None]
        shares, lengths = transform.mT @ x @ x[:, columns].mT, np.linalg.norm(x[:, columns], axis=2)
    vectors = np.eye(x.shape[1])[:, columns] - transform @ shares
    lengths = np.where(lengths > 0, lengths, 1.0)[:, None]
    null[fits] = vectors / lengths * aliased[fits][:, None, columns]
    return null


def spans(x: Matrix, others: Matrix) -> bool:
    """Whether every column of `others` is a combination of those of `x`; both (column, row)."""
    if isinstance(others, CodedMatrix):
        others = whiten_codes.mixtures(others)
    everywhere = np.ones((1, x.shape[1]))
    transform = whitening(x[None], everywhere, np.ones((1, len(x)), dtype=bool)).transform
    if isinstance(x, CodedMatrix):
        left = whiten_codes.residuals(x, transform[0], others, everywhere[0]).T
    else:
        columns = transform[0].T @ x
        left = others.T - columns.T @ np.linalg.lstsq(columns.T, others.T)[0]
    spread = np.abs(others - others.mean(axis=1, keepdims=True)).max(axis=1, initial=0)
    allowed = 1e-7 * spread + 1e-10 * np.abs(others).max(axis=1, initial=0)
    return bool((np.abs(left).max(axis=0) <= allowed).all())
