"""A fit's shifts as users read them: estimates, profile intervals and notes."""

import math
from functools import partial
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from jaxph._errors import DataError, listing
from jaxph._inference.scales import critical_value
from jaxph._models.piecewise_form.layout import Layout
from jaxph._models.piecewise_form.problems import Problems
from jaxph._models.shifting.profile import interval, trace_profile
from jaxph._models.shifting.search import Lattice, Search
from jaxph._models.shifts import Shift
from jaxph._solvers.shapes import Arrays

if TYPE_CHECKING:
    from jaxph._inference.fit import Fit

# A profile costs more than its fit, so it is traced on first use, once for each level.
PROFILES: "WeakKeyDictionary[Fit, dict[float, pd.DataFrame]]" = WeakKeyDictionary()


def lattice_of(layout: Layout) -> Lattice:
    """The values that estimated shifts can take."""
    plan = layout.plan
    assert isinstance(plan.shift, Shift)
    return Lattice.of(plan.shift, len(plan.column) - len(plan.levels), layout.outcome.is_table)


def critical_root(layout: Layout, level: float) -> float:
    """The root of the rise in deviance at which a shift is rejected.

    On records the likelihood jumps as events cross breaks, so a shift is a change point. Its
    deviance is then the larger of two chi-squares on 2 df, one from each side, not one on 1 df.
    """
    normal = critical_value(level)
    return normal if layout.outcome.is_table else math.sqrt(-2 * math.log1p(-math.sqrt(level)))


def search_of(problems: Problems, rows: Arrays, basis: Arrays, start: np.ndarray | None) -> Search:
    """The search over the shifts of whitened `rows`."""
    loglik = partial(problems.profile_logliks, rows, basis, start)
    return Search(loglik, lattice_of(problems.layout), problems.layout.plan.column)


def on_edge(layout: Layout, basis: Arrays) -> np.ndarray:
    """Which estimates (fit, place) are at an end of their range."""
    lattice = lattice_of(layout)
    return basis["movable"] & np.isin(lattice.points(basis["shift"]), [lattice.low, lattice.high])


def notes(layout: Layout, basis: Arrays) -> list[str]:
    """What the reader should know about one fit's estimated shifts."""
    if not basis["movable"].any():
        return []
    found = ["Standard errors and the intervals of predictions take the estimated shifts as known."]
    if len(edge := np.array(layout.plan.terms)[on_edge(layout, basis)[0]]):
        found.append(f"On the edge of the range searched: {listing(edge)}. Widen within=.")
    return found


def has_profile(fit: "Fit") -> bool:
    """Whether there are estimated shifts, and a true likelihood to profile them on."""
    return bool(fit._estimates.basis["movable"].any()) and not fit._weighting.is_survey


def caveat(fit: "Fit") -> str:
    """What a heading must add about the shifts' intervals."""
    if fit._weighting.is_survey:
        return " (none under survey weights: use bootstrap)"
    return " (model-based, not robust or clustered)" * fit._weighting.is_sandwich


def profile(problems: Problems, fit: "Fit", level: float, saved: Arrays | None) -> pd.DataFrame:
    """The columns `place, shift, deviance`, with the limits at `level` located."""
    known, basis = PROFILES.setdefault(fit, {}), fit._estimates.basis
    if saved is not None:
        return pd.DataFrame(saved)
    if level not in known:
        rows = problems.whitened(fit._rows("A shift's profile").batch(), basis)
        search = search_of(problems, rows, basis, None)
        critical = critical_root(problems.layout, level)
        known[level] = trace_profile(search, basis["shift"][0], basis["movable"][0], critical)
    return known[level]


def limits(layout: Layout, traced: pd.DataFrame, place: int, level: float) -> tuple[float, float]:
    """One shift's interval."""
    shift, deviance = traced.loc[traced["place"] == place, ["shift", "deviance"]].to_numpy().T
    return interval(shift, deviance, critical_root(layout, level), lattice_of(layout).fractional)


def shift_table(
    problems: Problems, fit: "Fit", level: float, saved: Arrays | None
) -> pd.DataFrame | None:
    """The shifts that were named or estimated. Fixed ones have no interval."""
    plan, basis = problems.layout.plan, fit._estimates.basis
    if not plan.levels:
        return None
    places = np.flatnonzero(basis["movable"][0] if plan.estimated else ~np.isnan(plan.given))
    table = plan.keys.iloc[places].reset_index(drop=True)
    table = table.assign(estimate=basis["shift"][0, places], lower=np.nan, upper=np.nan)
    if has_profile(fit):
        traced = profile(problems, fit, level, saved)
        table[["lower", "upper"]] = [limits(problems.layout, traced, int(j), level) for j in places]
    return table


def profile_table(problems: Problems, fit: "Fit", saved: Arrays | None) -> pd.DataFrame:
    """`column, level, shift, loglik, deviance`, the last being twice the fall from the best."""
    if not problems.layout.plan.estimated:
        raise DataError("Only estimated shifts have a profile. Use shift=Shift(columns).")
    if fit._weighting.is_survey:
        raise DataError("A shift's profile does not hold under survey weights. Use bootstrap().")
    traced = profile(problems, fit, 0.95, saved)
    table = problems.layout.plan.keys.iloc[traced["place"]].reset_index(drop=True)
    loglik = fit.loglik - traced["deviance"] / 2
    return table.assign(shift=traced["shift"], loglik=loglik, deviance=traced["deviance"])
