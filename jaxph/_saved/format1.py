"""The migration from format 1, which held a solver's coordinates, to estimates by term.

It rests on how today's forms map coordinates to terms. Whoever changes such a map leaves a copy of
the old one here; the files in tests/saved show whether that is needed.
"""

from typing import Any

import numpy as np

from jaxph._inference.estimates import (
    Coordinates,
    Covariance,
    Estimates,
    Maximum,
    Roles,
    Statistics,
)
from jaxph._models.parametric import stack
from jaxph._models.parametric.estimation import Spanned
from jaxph._models.parametric.form import LawForm
from jaxph._models.parametric.search.scoring import ON_BOUND
from jaxph._models.parametric.search.series import Gauges
from jaxph._models.piecewise import estimation
from jaxph._models.piecewise.form import PiecewiseForm
from jaxph._models.piecewise.terms import Covered
from jaxph._models.regression.form import RegressionForm
from jaxph._models.regression.poisson import NegativeBinomialForm

Saved = dict[str, Any]


def form_state(form_type: type, state: Saved) -> Saved:
    """What a form learned, as format 2 holds it."""
    if issubclass(form_type, RegressionForm):
        return {"designs": [state[name] for name in ("x", "inflation") if name in state]}
    return {"chained": 0.0, **({"design": state} if form_type is LawForm else state)}


def estimates_of(form: Any, saved: Saved) -> Estimates:
    """A sandwich's pairs stay as rows, columns and values."""
    basis, theta, sandwich = saved["basis"], saved["theta"], saved["sandwich"]
    roles = Roles.of(basis["present"])._replace(aliased=basis["aliased"])
    covariance = Covariance(saved["core"], saved["own"], sandwich.get("cross"))
    # These are still in the coordinates.
    estimates = Estimates(
        values=theta,
        slopes=np.eye(theta.shape[1])[None],
        covariance=covariance._replace(pairs=sandwich.get("own_pairs")),
        flat=saved["flat"],
        drift=saved["drift"],
        aliases=np.zeros((1, len(form.terms), 0)),
        roles=roles._replace(fixed=basis.get("fixed", roles.fixed)),
        status=saved["status"],
        support=None,
        statistics=Statistics(**saved["statistics"]),
    )
    with np.errstate(all="ignore"):
        if isinstance(form, RegressionForm):
            return _of_regression(form, estimates, basis)
        if isinstance(form, LawForm):
            return _of_law(form, estimates, basis)
        return _of_piecewise(form, estimates, saved)


def _of_regression(form: RegressionForm, estimates: Estimates, basis: Saved) -> Estimates:
    """The transform's unused columns held the null vectors."""
    support = tuple(basis[name] for name in ("seen_x", "seen_inflation") if name in basis)
    transform = basis["transform"] * ~basis["aliased"]
    aliases = basis["transform"][..., basis["aliased"][0]]
    coordinates = Coordinates(estimates.roles, transform, aliases, support, basis.get("unit"))
    values, slopes = form.terms_at(estimates.values, coordinates)
    if isinstance(form, NegativeBinomialForm):
        estimates = estimates._replace(statistics=estimates.statistics._replace(tests_fit=None))
    return estimates._replace(values=values, slopes=slopes, aliases=aliases, support=support)


def _of_piecewise(form: PiecewiseForm, estimates: Estimates, saved: Saved) -> Estimates:
    structure, basis, m = form.structure, saved["basis"], form.structure.n_hazards
    support = Covered(basis["seen"], basis["seen_shift"], basis["active"])
    n_eliminated = saved["eliminated"].shape[1]
    estimator = estimation.Estimator(structure, spread=not n_eliminated)
    transform = estimator.transform(basis["transform"], support.active)
    aliases = estimator.aliases(basis["null"][..., basis["null"][0].any(axis=0)], support.active)
    coordinates = Coordinates[Any, Any](estimates.roles, transform, aliases, support, None)
    values, slopes = form.terms_at(estimates.values, coordinates)
    values[:, :n_eliminated] += saved["eliminated"]
    slopes[:, :n_eliminated] += saved["loading"]
    values[:, :m][~np.tile(basis["exposed"], structure.effects.n_baselines)] = np.nan
    values[:, structure.shift_terms] = basis["shift"][:, : len(structure.plan.terms)]
    estimates = estimates._replace(values=values, slopes=slopes, aliases=aliases, support=support)
    return estimates._replace(one_event=np.full((1, m), np.nan))


def _of_law(form: LawForm, estimates: Estimates, basis: Saved) -> Estimates:
    """With no curvature, only the terms that follow a limit directly are known to run off."""
    coding, theta, null = basis["coding"], estimates.values, basis["null"]
    anchors, heights = basis["anchors"], basis["heights"]
    gauges = Gauges(anchors, heights, basis["last_age"], coding[:, 0], basis["held_effects"])
    null = null[..., null[0].any(axis=0)]
    scaling = stack.Scaling(gauges, coding, basis["aliased_effects"], null)
    anchoring = form.estimator.anchoring(scaling)
    sides = (anchoring.upper - theta < ON_BOUND).astype(int) - (theta - anchoring.lower < ON_BOUND)
    ages = np.column_stack([basis["first_age"], basis["last_age"]])
    support = Spanned(basis["seen"], ages, np.ones(1, dtype=bool), sides)
    coordinates = form.estimator.coordinates_of(support, scaling)
    estimates = estimates._replace(aliases=coordinates.aliases, support=coordinates.support)
    estimates = estimates._replace(maximum=Maximum(theta, np.full(1, np.nan), coordinates))
    return form.estimator.by_term(estimates, np.zeros_like(estimates.slopes))._replace(maximum=None)
