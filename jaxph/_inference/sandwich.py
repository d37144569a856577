"""Robust, clustered and survey covariances, from the scores of the rows."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
from jax import Array

from jaxph._coded.matrix import Cells, filled
from jaxph._inference.abilities import RowScores, Scores
from jaxph._inference.estimates import Covariance, Estimates
from jaxph._inference.form import Form
from jaxph._inference.sample import Rows, Weighting
from jaxph._records import one_fit
from jaxph._solvers.coded import CodedKernel
from jaxph._solvers.kernel import Kernel, by_each_parameter
from jaxph._solvers.problem import Problem, map_fits

# Up to this many units, their scores for the baseline are written out, which cancels least.
_FEW_UNITS = 20_000
_FEW_ENTRIES = 4


def sandwich(
    form: Form, rows: Rows, estimates: Estimates, weighting: Weighting
) -> tuple[Covariance, np.ndarray]:
    """The covariance that the influences of rows or clusters give, and their number."""
    from scipy import sparse

    given = form.scores(rows, estimates) if isinstance(form, Scores) else None
    inverse, count = estimates.covariance, len(estimates.status)
    core, own, m = np.empty_like(inverse.core), inverse.own.copy(), inverse.own.shape[1]
    cross, pairs = np.zeros((count, m, core.shape[1])), np.empty(count, dtype=object)
    n_units = np.empty(count)
    for i, scores in enumerate(given or _kernel_scores(form, rows, estimates)):
        cluster = None if rows.cluster is None else one_fit(rows.cluster, i)
        units = Units(one_fit(rows.weight, i), cluster, weighting.is_survey)
        direct, by_theta = units.totals(scores.direct), scores.by_theta
        n_units[i], meat = units.count, filled(_products(direct))
        meat = meat if by_theta is None else by_theta.T @ meat @ by_theta
        if scores.eliminated is not None:
            totals, by_term = units.totals(scores.eliminated), scores.by_term
            if units.count <= _FEW_UNITS:
                totals, by_term = totals @ by_term, sparse.eye_array(m)
            squares = by_term.T @ sparse.csr_array(_products(totals)) @ by_term
            mixed = by_term.T @ (filled(totals.T @ direct) @ by_theta)
            transform = one_fit(estimates.solved.coordinates.transform, i)
            loading = estimates.slopes[i, :m] - transform[:m]
            through = mixed + squares @ loading
            meat += loading.T @ through + mixed.T @ loading
            cross[i] = inverse.own[i, :, None] * through @ inverse.core[i]
            squares = (squares * inverse.own[i] * inverse.own[i, :, None]).tocsr()
            own[i], pairs[i] = squares.diagonal(), sparse.triu(squares, 1, format="csr")
        core[i] = inverse.core[i] @ meat @ inverse.core[i]
    return Covariance(core, own, *((cross, pairs) if given and m else ())), n_units


class Units:
    """The independent units of one fit: its clusters, or else its rows."""

    def __init__(self, weight: np.ndarray, cluster: np.ndarray | None, is_survey: bool) -> None:
        self._used = None if weight.all() else weight > 0
        weight, self._cluster = self._kept(weight), None
        self.count = len(weight)
        if cluster is not None:
            cluster = self._kept(cluster)
            if cluster.max() > 4 * len(cluster):  # Then counting would cost more than sorting.
                cluster = np.unique(cluster, return_inverse=True)[1]
            self._cluster, self.count = cluster, int(np.count_nonzero(np.bincount(cluster)))
        # A frequency repeats an independent row; a survey weight scales one.
        self._factor = np.sqrt(weight)
        if is_survey or cluster is not None:
            self._factor = weight * np.sqrt(np.divide(self.count, self.count - 1))

    def totals(self, scores: Any) -> Any:
        """The weighted sums (unit, any) of `scores` (row, any), which may be sparse."""
        from scipy import sparse

        scores, factor = self._kept(scores), self._factor
        if self._cluster is not None:
            shape = int(self._cluster.max()) + 1, scores.shape[1]
            if sparse.issparse(scores) and shape[0] * shape[1] <= 4 * scores.nnz:
                counts = np.diff(scores.indptr)
                cells = np.repeat(self._cluster * np.int64(shape[1]), counts) + scores.indices
                values = np.repeat(factor, counts) * scores.data
                return np.bincount(cells, values, shape[0] * shape[1]).reshape(shape)
            by_row = sparse.csr_array((factor, self._cluster, np.arange(len(factor) + 1)))
            return by_row.T @ scores
        if (factor == 1).all():
            return scores
        if sparse.issparse(scores):
            return sparse.diags_array(factor) @ scores
        return scores * factor[:, None]

    def _kept(self, values: Any) -> Any:
        return values if self._used is None else values[self._used]


def _products(scores: Any) -> Any:
    """scores' scores. Where each row has the same few entries, these are cross-tables."""
    n_rows, width = scores.shape
    if isinstance(scores, np.ndarray) or width**2 > n_rows:
        return scores.T @ scores
    count = scores.nnz // n_rows
    if not 0 < count <= _FEW_ENTRIES or (np.diff(scores.indptr) != count).any():
        return scores.T @ scores
    columns, values = (v.reshape(n_rows, count).T for v in (scores.indices, scores.data))
    half = np.zeros(width**2)
    for i, j in itertools.combinations_with_replacement(range(count), 2):
        cells = columns[i] * np.int64(width) + columns[j]
        half += np.bincount(cells, values[i] * values[j], width**2) / (1 + (i == j))
    return half.reshape(width, width) + half.reshape(width, width).T


def _kernel_scores(form: Form, rows: Rows, estimates: Estimates) -> Iterable[RowScores]:
    problem = form.problem(rows, estimates.solved.coordinates)
    arrays = (problem.padded_rows(), problem.shared, estimates.solved.theta)
    if isinstance(problem.kernel, CodedKernel):
        slopes = map_fits(CodedKernel.slopes, problem.kernel, arrays)[..., : problem.n_rows]
        return (_coded_scores(problem, problem.kernel, own) for own in slopes)
    scores = map_fits(row_scores, problem.kernel, arrays)[..., : problem.n_rows]
    return (RowScores(own.T) for own in scores)


def _coded_scores(problem: Problem, kernel: CodedKernel, slopes: np.ndarray) -> RowScores:
    from scipy import sparse

    designs = map(Cells, one_fit(problem.rows.designs), kernel.layouts)
    parts = [cells.times(slope).sparse() for cells, slope in zip(designs, slopes, strict=False)]
    scalars, mapping = slopes[len(parts) :], problem.shared[0]
    size = mapping.shape[1]
    mapping = np.vstack([mapping, np.eye(len(scalars), size, size - len(scalars))])
    parts += [sparse.csr_array(slope[:, None]) for slope in scalars]
    return RowScores(sparse.hstack(parts, format="csr"), mapping)


def row_scores(kernel: Kernel, _: object, rows: Any, shared: Any, theta: Array) -> Array:
    """Each row's gradient (k, row), by autodiff."""
    return by_each_parameter(lambda at: (kernel.loglik(at, rows, shared), ()), theta)[0]
