"""From a prediction's slopes by the terms to its error, and to what the data leave open of it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxph._inference.estimates import Covariance, Estimates
from jaxph._inference.fitted import limits, vanishes
from jaxph._inference.scales import SCALES

# So few events that a prediction is linear in them, even over an open interval.
_FEW_EVENTS = 1e-150

# From terms (fit, term) to values (fit, point, output) and their slopes (..., term).
Differentiated = Callable[[np.ndarray], Sequence[np.ndarray]]


class Evaluated(NamedTuple):
    """Arrays (point, output), after the fit's axis if there is one."""

    values: np.ndarray
    errors: np.ndarray  # on each output's scale
    ends: np.ndarray  # 0, or where separation takes the value on its scale: ±inf, or NaN
    aliased: np.ndarray
    unmeasured: np.ndarray  # where a sandwich shows no spread
    # How far one event, expected in a term that had none, could move the value each way.
    down: np.ndarray
    up: np.ndarray

    @classmethod
    def zeros(cls, *shape: int) -> "Evaluated":
        values, errors, ends, down, up = np.zeros((5, *shape))
        aliased, unmeasured = np.zeros((2, *shape), dtype=bool)
        return cls(values, errors, ends, aliased, unmeasured, down, up)


@np.errstate(all="ignore")
def propagated(
    at: Differentiated,
    scales: Sequence[str],
    estimates: Estimates,
    fits: np.ndarray,
    subsets: np.ndarray,
) -> Evaluated:
    """A function of each of the `fits`, which reads the terms in its row of `subsets`."""
    own = fits[:, None], subsets
    terms, by_u, null = estimates.values[own], estimates.slopes[own], estimates.aliases[own]

    def left_open(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether the slopes lean on aliased terms, and the ends that flat directions give."""
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
        leans = np.abs(slopes @ null) > 1e-6 * (1e-2 + np.abs(slopes) @ np.abs(null))
        if not (flat := estimates.flat[fits]).any():
            return leans.any(axis=-1), np.zeros(slopes.shape[:-1])
        loose, limit = limits(slopes @ by_u, flat, estimates.drift[fits], 1e-3)
        return leans.any(axis=-1), np.where(loose, limit, 0.0)

    values, slopes = at(terms)
    stretch = [SCALES[s].slope(SCALES[s].to_line(values[..., i])) for i, s in enumerate(scales)]
    shape = len(fits), values[0].size, subsets.shape[1]
    slopes = (slopes / np.stack(stretch, axis=-1)[..., None]).reshape(shape)
    # Summing first keeps the digits that an uncentred covariate's variance would lose.
    through, (aliased, ends) = slopes @ by_u, left_open(slopes)
    errors = _spread(estimates.covariance, fits, subsets, slopes, through)
    unmeasured, moves = np.zeros(errors.shape, dtype=bool), [np.zeros(errors.shape)] * 2
    if estimates.model_based is not None:
        usual = _spread(estimates.model_based, fits, subsets, slopes, through)
        unmeasured = vanishes(errors, usual)
    one_event = _of_first_terms(estimates.one_event, fits, subsets, np.inf)
    empty = (terms == -np.inf) & estimates.roles.present[own] & (one_event != np.inf)
    if (empty.any(axis=1) & ~(errors > 0).all(axis=1)).any():
        nudged = np.nan_to_num(one_event, posinf=0) + np.log(_FEW_EVENTS)
        slopes = at(np.where(empty, nudged, terms))[1].reshape(shape) / _FEW_EVENTS
        by_empty = np.where(empty[:, None], slopes, 0.0)
        falls, rises = -by_empty.min(axis=-1), by_empty.max(axis=-1)
        leans, end = left_open(slopes / np.maximum(falls, rises)[..., None])
        unknown = leans | (end != 0) | ((by_empty != 0) & np.isnan(one_event)[:, None]).any(axis=-1)
        moves = [np.where(m > 0, np.where(unknown, np.nan, m), 0.0) for m in (falls, rises)]
    ends = np.where(np.isnan(values), 0.0, ends.reshape(values.shape))
    found = errors, ends, aliased, unmeasured, *moves
    return Evaluated(values, *(array.reshape(values.shape) for array in found))


def _of_first_terms(
    values: np.ndarray | None, fits: np.ndarray, subsets: np.ndarray, otherwise: float
) -> np.ndarray:
    """`values` (fit, any), which only the first terms have, for the terms in `subsets`."""
    if values is None or not (count := values.shape[1]):
        return np.full(subsets.shape, otherwise)
    known = values[fits[:, None], np.minimum(subsets, count - 1)]
    return np.where(subsets < count, known, otherwise)


def _spread(
    covariance: Covariance,
    fits: np.ndarray,
    subsets: np.ndarray,
    slopes: np.ndarray,
    through: np.ndarray,
) -> np.ndarray:
    """The standard errors (fit, any) of sums of terms, whose slopes by u are `through`."""
    variances = np.vecdot(through @ covariance.core[fits], through)
    variances += np.vecdot(slopes**2, _of_first_terms(covariance.own, fits, subsets, 0.0)[:, None])
    if covariance.cross is not None and covariance.pairs is not None:
        for i, fit in enumerate(fits.tolist()):  # Each fit's pairs are a sparse matrix of its own.
            is_own = subsets[i] < covariance.own.shape[1]
            direct, own = slopes[i][:, is_own], subsets[i, is_own]
            mixed = np.vecdot(direct @ covariance.cross[fit, own], through[i])
            mixed += np.vecdot(direct @ covariance.pairs[fit][own][:, own].toarray(), direct)
            variances[i] += 2 * mixed
    return np.sqrt(np.maximum(variances, 0))
