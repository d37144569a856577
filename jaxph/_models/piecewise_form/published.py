"""Estimates that were given, not fitted."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._errors import DataError, listing, suggestion
from jaxph._inference.estimates import Estimates, Status
from jaxph._limits import check_limit
from jaxph._models.piecewise_form.layout import Layout
from jaxph._solvers.shapes import Arrays


def given_estimates(
    terms: list[str],
    layout: Layout,
    basis: Arrays,
    params: Mapping[str, float],
    log_baseline: Any,
    cov: Any,
) -> Estimates:
    """Estimates whose coordinates are the terms themselves. NaN means not estimated."""
    size, m = len(terms), layout.n_hazards
    check_limit(size, _limits.COEFFICIENTS, "Given parameters", "Use fewer strata or intervals.")
    values = _values(terms, layout, params, log_baseline)
    known = ~np.isnan(values)
    by_baseline = known[:m].reshape(-1, layout.n_cells)
    if not known[:m].any() or (by_baseline != by_baseline[0]).any():
        raise DataError(
            f"Give log_baseline=, or in params the terms {listing(terms[:m], 3)}, for every cause."
        )
    basis = {
        **basis,
        "transform": np.eye(layout.effects.width)[None],
        "null": np.zeros((1, layout.effects.width, layout.effects.width)),
        "exposed": by_baseline[:1],
        "seen_stratum": by_baseline[0].reshape(1, len(layout.strata), -1).any(axis=2),
        "present": (known | (np.arange(size) >= m))[None],
        "aliased": (~known & (np.arange(size) >= m))[None],
    }
    return Estimates(
        theta=np.where(known, values, np.where(np.arange(size) < m, -np.inf, 0.0))[None],
        eliminated=np.zeros((1, 0)),
        core=_covariance(terms, np.isfinite(values), cov)[None],
        loading=np.zeros((1, 0, size)),
        own=np.zeros((1, 0)),
        flat=np.zeros((1, size, size)),
        drift=np.zeros((1, size)),
        value=np.full(1, np.nan),
        status=np.full(1, Status.CONVERGED),
        n_steps=np.zeros(1, dtype=int),
        basis=basis,
    )


def _values(terms: list[str], layout: Layout, params: Any, log_baseline: Any) -> np.ndarray:
    m = layout.n_hazards
    try:
        given = {name: float(value) for name, value in dict(params).items()}
        baseline = None if log_baseline is None else np.asarray(log_baseline, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError("params must map terms to numbers, and log_baseline be numbers.") from error
    for name in given.keys() - set(terms):
        raise DataError(f"The model has no term {name!r}. {suggestion(name, terms[::-1], 'terms')}")
    if lacking := [name for name in terms[m:] if name not in given]:
        raise DataError(f"params lacks {listing(map(repr, lacking), 12)}.")
    values = np.array([given.get(name, np.nan) for name in terms])
    if baseline is not None:
        if baseline.size != m or not np.isnan(values[:m]).all():
            raise DataError(
                f"log_baseline needs {m} values, from {terms[0]!r} to {terms[m - 1]!r}, and "
                "params none of these terms."
            )
        sizes = (layout.effects.n_baselines, len(layout.strata), len(layout.timeline))
        shape = tuple(size for size in sizes if size > 1)
        if baseline.squeeze().ndim > 1 and baseline.squeeze().shape != shape:
            raise DataError(
                f"log_baseline runs by cause, stratum and interval, so its shape must be {shape}, "
                f"not {baseline.shape}."
            )
        values[:m] = baseline.ravel()
    if (values == np.inf).any() or np.isinf(values[m:]).any():
        raise DataError("Parameters must be finite. Only a log hazard may be -inf.")
    return values


def _covariance(terms: list[str], finite: np.ndarray, cov: Any) -> np.ndarray:
    if cov is None:
        return np.full((len(terms), len(terms)), np.nan)
    names = np.array(terms, dtype=object)[finite]
    if not isinstance(cov, pd.DataFrame) or not set(names) <= set(cov.index) & set(cov.columns):
        raise DataError("cov must be a frame with every finite term as a row and as a column.")
    inner = cov.loc[names, names].to_numpy(dtype=float)
    sizes = np.sqrt(np.abs(inner.diagonal())) + 1e-300
    scaled = inner / sizes / sizes[:, None]
    if not np.allclose(scaled, scaled.T, atol=1e-6) or np.linalg.eigvalsh(scaled)[0] < -1e-6:
        raise DataError("cov must be finite, symmetric and positive semi-definite.")
    matrix = np.zeros((len(terms), len(terms)))
    matrix[np.ix_(finite, finite)] = inner
    return matrix
