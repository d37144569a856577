"""What the data leave open: terms that the baseline aliases, and hazards where no event fell.

Both are found by moving the parameters to others that fit as well: what changes is not known.
"""

from dataclasses import replace

import numpy as np

from jaxph._inference.estimates import Estimates
from jaxph._inference.quantities import Quantity
from jaxph._models.piecewise_form.fitted import risk_exposure
from jaxph._models.piecewise_form.layout import Layout
from jaxph._solvers.problem import Solution
from jaxph._solvers.shapes import Arrays, take_fits

# So few events that predictions are linear in them, even over an open interval.
_FEW_EVENTS = 1e-150


def with_unknowns(
    layout: Layout, rows: Arrays, estimates: Estimates, solution: Solution, free: np.ndarray
) -> Estimates:
    """`estimates` with two more arrays in the basis.

    "alias" is a move of theta that leaves the likelihood as it is, and changes every term that the
    baseline aliases. "exposure" has each cell's risk-weighted time at both `_probes`, in the fits
    with an interval that has no events.
    """
    basis, m = estimates.basis, layout.n_hazards
    alias, exposure = np.zeros_like(estimates.theta), np.zeros((len(estimates), 2, m))
    counts = (basis["aliased"][:, layout.effect_terms] & basis["free"]).sum(axis=1)
    for i in np.flatnonzero(counts).tolist():
        kept = np.broadcast_to(free, alias.shape)[i]
        both = solution.first_information[i] + solution.quadratic.information[i]
        alias[i, kept] = _mixed(np.linalg.eigh(both[np.ix_(kept, kept)])[1][:, : counts[i]])
    estimates = replace(estimates, basis={**basis, "alias": alias, "exposure": exposure})
    if len(some := np.flatnonzero(empty_cells(layout, estimates).any(axis=1) & ~estimates.failed)):
        rows, (here, there) = take_fits(rows, some), _probes(estimates.take(some))
        with np.errstate(all="ignore"):
            exposure[some] = risk_exposure(layout, rows, here)[:, None]
            if there is not here:
                exposure[some, 1] = risk_exposure(layout, rows, there)
    return estimates


def empty_cells(layout: Layout, estimates: Estimates) -> np.ndarray:
    """Which hazards (fit, baseline term) are 0 for want of events."""
    m = layout.n_hazards
    return (estimates.params[:, :m] == -np.inf) & estimates.basis["present"][:, :m]


def moved(estimates: Estimates, step: np.ndarray) -> Estimates:
    """`estimates` after a `step` of theta, which an eliminated baseline follows."""
    eliminated = estimates.eliminated + (estimates.loading @ step[..., None])[..., 0]
    return replace(estimates, theta=estimates.theta + step, eliminated=eliminated)


def differ(first: np.ndarray, second: np.ndarray, tolerance: float = 1e-7) -> np.ndarray:
    """Where a result changed by more than rounding."""
    return ~np.isclose(first, second, rtol=tolerance, atol=0, equal_nan=True)


def aliased(quantity: Quantity, estimates: Estimates) -> np.ndarray:
    """Which results (point, output) depend on a term that the baseline aliases."""
    found = np.zeros((len(quantity.labels), len(quantity.outputs)), dtype=bool)
    if np.any(step := estimates.basis.get("alias", 0)):
        both = (quantity.at(one.params[0]) for one in (estimates, moved(estimates, step)))
        for (_, part, here, _), (_, _, there, _) in zip(*both, strict=True):
            found[part] = differ(here, there)
    return found


def with_events(layout: Layout, estimates: Estimates, events: float) -> list[np.ndarray]:
    """One fit's parameters at both `_probes`, with `events` expected in each empty cell.

    Where a fit does not hold its exposure, the two differ, so that nothing is concluded.
    """
    empty, found = np.flatnonzero(empty_cells(layout, estimates)), []
    unknown = np.ones((1, 2, layout.n_hazards)) * [[1], [2]]
    exposures = estimates.basis.get("exposure", unknown)[0]
    for probe, exposure in zip(_probes(estimates), exposures, strict=True):
        found.append(probe.params[0])
        with np.errstate(all="ignore"):
            found[-1][empty] = np.log(events) - np.log(np.maximum(exposure[empty], 1e-30))
    return found


def one_event(
    layout: Layout, quantity: Quantity, estimates: Estimates
) -> tuple[np.ndarray, np.ndarray] | None:
    """`Quantity.one_event`: the most that any one empty cell can do, or NaN if that is open."""
    if not len(empty := np.flatnonzero(empty_cells(layout, estimates))):
        return None
    probes = with_events(layout, estimates, _FEW_EVENTS)
    probes = probes[:1] if np.array_equal(probes[0], probes[1]) else probes
    moves = np.zeros((len(probes), 2, len(quantity.labels), len(quantity.outputs)))
    for move, params in zip(moves, probes, strict=True):
        for subset, part, _, slopes in quantity.at(params):
            slopes = slopes[..., np.isin(subset, empty)] / _FEW_EVENTS
            move[:, part] = -slopes.min(axis=-1, initial=0), slopes.max(axis=-1, initial=0)
    down, up = np.where(differ(moves[0], moves[-1], 1e-4), np.nan, moves[0])
    return down, up


def _probes(estimates: Estimates) -> tuple[Estimates, Estimates]:
    """The estimates, and others that are as good where a term is aliased or has run off."""
    step = estimates.basis.get("alias", 0) + _mixed(estimates.flat)
    return estimates, moved(estimates, step) if step.any() else estimates


def _mixed(directions: np.ndarray) -> np.ndarray:
    """A sum of the columns, with weights that no design will cancel."""
    return directions @ np.cos(np.arange(directions.shape[-1]))
