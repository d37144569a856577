"""Which law contains which."""

import numpy as np

from jaxph._inference.abilities import Nesting
from jaxph._inference.whiten import spans
from jaxph._models.parametric.estimation import Estimator
from jaxph._models.parametric.search.layout import Recipe
from jaxph.laws._families import Gamma, Kannisto


def nesting(larger: Estimator, smaller: Estimator, x: np.ndarray, inner_x: np.ndarray) -> Nesting:
    """Whether `smaller` lies "inside" `larger`, on its "boundary", or neither."""
    outer, inner = larger.law, smaller.law
    given = _route(outer.recipe, inner.recipe)
    if given is None or inner.infant > outer.infant or inner.makeham > outer.makeham:
        return None
    if (larger.criterion, outer.survivors) != (smaller.criterion, inner.survivors):
        return None
    if not _covers(larger, smaller, x, inner_x):
        return None
    given |= {"lambda": 0.0} if outer.infant > inner.infant else {}
    given |= {"c": 0.0} if outer.makeham > inner.makeham else {}
    # At a transform's limit its other parameters change their meaning.
    same = outer.recipe.transform is inner.recipe.transform
    for name, slot in inner.slots.items():
        if name in smaller.fixed and (same or slot.part is not inner.recipe.transform):
            given[name] = smaller.fixed[name]
    if any(given.get(name) != larger.fixed[name] for name in outer.slots if name in larger.fixed):
        return None
    tested = (name for name in given if name in outer.slots and name not in larger.fixed)
    on_limit = any(given[name] in outer.slots[name].domain.limits for name in tested)
    return "boundary" if on_limit else "inside"


def _route(outer: Recipe, inner: Recipe) -> dict[str, float] | None:
    """The values of the added parameters that turn `outer` into `inner`."""
    if outer == inner:
        return {}
    if inner.family is Kannisto and outer == inner._replace(family=Gamma):
        return {"rho2": np.nan}  # It is k, which is no fixed value and no limit.
    for simpler, at in outer.simpler():
        if (rest := _route(simpler, inner)) is not None:
            return {**rest, **at}
    return None


def _covers(larger: Estimator, smaller: Estimator, x: np.ndarray, inner_x: np.ndarray) -> bool:
    """Whether the covariates of `larger` can give every predictor that those of `smaller` can."""
    (free, offset), (inner_free, inner_offset) = _split(larger, x), _split(smaller, inner_x)
    needed = np.vstack([inner_free, inner_offset - offset])
    constant = np.ones((1, x.shape[1]))
    level = next(iter(larger.law.slots))
    return spans(free if level in larger.fixed else np.vstack([constant, free]), needed)


def _split(estimator: Estimator, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns whose coefficients are estimated, and the offset that the others make."""
    effects = estimator.names[estimator.n_own :]
    values = np.array([estimator.fixed.get(term, np.nan) for term in effects])
    return x[np.isnan(values)], np.nan_to_num(values) @ x
