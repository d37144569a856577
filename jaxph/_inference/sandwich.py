"""Robust, clustered and survey covariances."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jaxph._inference.estimates import Estimates
from jaxph._inference.sample import Weighting
from jaxph._solvers.kernel import Kernel, by_each_parameter
from jaxph._solvers.problem import Problem, map_fits
from jaxph._solvers.shapes import Arrays

if TYPE_CHECKING:
    from jaxph._inference.form import Form


def kernel_scores(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """Each row's gradient (fit, k, row), by autodiff."""
    arrays = (problem.padded_rows(), problem.shared, {"theta": theta})
    return map_fits(row_scores, problem.kernel, arrays)[..., : problem.n_rows]


def row_scores(kernel: Kernel, _: Any, rows: Arrays, shared: Arrays, at: Arrays) -> Array:
    """One fit's scores."""
    return by_each_parameter(lambda theta: (kernel.loglik(theta, rows, shared), ()), at["theta"])[0]


def with_sandwich(
    form: "Form", rows: Arrays, estimates: Estimates, weighting: Weighting
) -> Estimates:
    """`estimates` with the covariance that the rows' influences give."""
    from scipy import sparse

    scores, baseline_scores = form.scores(rows, estimates)
    core, own = np.empty_like(estimates.core), estimates.own.copy()
    cross = np.zeros_like(estimates.loading)
    statistics = dict(estimates.statistics)
    if by_clusters := "df_t" in statistics and "cluster" in rows:
        statistics["df_t"] = np.empty(len(estimates))
    pairs = np.empty(len(estimates), dtype=object)
    for i in range(len(estimates)):
        used = rows["weight"][i] > 0
        weight = rows["weight"][i, used]
        clusters = rows["cluster"][i, used] if "cluster" in rows else None
        # A frequency repeats an independent row; a survey weight scales one.
        factor = weight if weighting.is_survey or clusters is not None else np.sqrt(weight)
        units = None if clusters is None else np.unique(clusters, return_inverse=True)[1]
        n_units = len(weight) if units is None else units.max() + 1
        if by_clusters:
            statistics["df_t"][i] = n_units - 1
        if weighting.is_survey or units is not None:
            factor = factor * np.sqrt(n_units / (n_units - 1))

        def by_unit(values: Any, factor: Any = factor, units: Any = units) -> Any:
            if units is None and isinstance(values, np.ndarray):
                return values * factor[:, None]
            slots = np.arange(len(factor))
            return sparse.csr_array((factor, (slots if units is None else units, slots))) @ values

        total = by_unit(scores[i].T[used])
        if baseline_scores is None:
            influence = total @ estimates.core[i]
        else:
            baseline = by_unit(baseline_scores[i][used])
            influence = (total + baseline @ estimates.loading[i]) @ estimates.core[i]
            baseline = baseline @ sparse.diags_array(estimates.own[i])
            cross[i], products = baseline.T @ influence, baseline.T @ baseline
            own[i], pairs[i] = products.diagonal(), sparse.triu(products, 1, format="csr")
        core[i] = influence.T @ influence
    sandwich = {} if baseline_scores is None else {"cross": cross, "own_pairs": pairs}
    return replace(estimates, core=core, own=own, sandwich=sandwich, statistics=statistics)
