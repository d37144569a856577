"""Estimates that were given, not fitted."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._errors import DataError, find_term, listing
from jaxph._inference.estimates import Covariance, Estimates, Roles, Status
from jaxph._limits import check_limit
from jaxph._models.piecewise.terms import Covered, Structure


def given_estimates(
    structure: Structure, support: Covered, params: Mapping[str, float], log_baseline: Any, cov: Any
) -> Estimates[Covered]:
    """A term that is NaN was not estimated: a hazard is then unknown, and an effect aliased."""
    terms, m = structure.term_list().names, structure.n_hazards
    size = len(terms)
    check_limit(
        size, _limits.DENSE_PARAMETERS, "Given parameters", "Use fewer strata or intervals."
    )
    values = _values(terms, structure, params, log_baseline)
    known, is_effect = ~np.isnan(values), np.arange(size) >= m
    by_baseline = known[:m].reshape(-1, structure.n_cells)
    if not known[:m].any() or (by_baseline != by_baseline[0]).any():
        raise DataError(
            f"Give log_baseline=, or in params the terms {listing(terms[:m], 3)}, for every cause."
        )
    return Estimates(
        values=np.where(~known & is_effect, 0.0, values)[None],
        slopes=np.eye(size)[None],
        covariance=Covariance(_covariance(terms, np.isfinite(values), cov)[None], np.zeros((1, 0))),
        flat=np.zeros((1, size, 0)),
        drift=np.zeros((1, size)),
        aliases=np.zeros((1, size, 0)),
        roles=Roles.of((known | is_effect)[None])._replace(aliased=(~known & is_effect)[None]),
        status=np.full(1, Status.CONVERGED),
        support=support,
        one_event=np.full((1, m), np.nan),
    )


def _values(terms: list[str], structure: Structure, params: Any, log_baseline: Any) -> np.ndarray:
    m = structure.n_hazards
    try:
        given = {name: float(value) for name, value in dict(params).items()}
        baseline = None if log_baseline is None else np.asarray(log_baseline, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError("params must map terms to numbers, and log_baseline be numbers.") from error
    known = set(terms)
    given = {n if n in known else find_term(n, terms[::-1]): value for n, value in given.items()}
    if lacking := [name for name in terms[m:] if name not in given]:
        raise DataError(f"params lacks {listing(map(repr, lacking), 12)}.")
    values = np.array([given.get(name, np.nan) for name in terms])
    if baseline is not None:
        if baseline.size != m or not np.isnan(values[:m]).all():
            raise DataError(
                f"log_baseline needs {m} values, from {terms[0]!r} to {terms[m - 1]!r}, and "
                "params none of these terms."
            )
        shape = tuple(size for size in structure.shape if size > 1)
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
