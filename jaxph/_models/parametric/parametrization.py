"""A law as a function of its terms, and its terms as a function of the search's coordinates."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._hazards.lifetimes import Smooth
from jaxph._models.parametric.search.curve import Choice, Frame, curve
from jaxph._models.parametric.search.layout import Layout, Recipe, Slot, with_simpler
from jaxph._models.parametric.search.points import ANCHORS
from jaxph._models.parametric.search.survivors import ages_within, rate_times_width
from jaxph._solvers.kernel import Kernel
from jaxph._solvers.shapes import Tensor
from jaxph.laws import Family, Infant, Law, Makeham
from jaxph.laws._families import Kannisto
from jaxph.laws._parameters import Domain
from jaxph.likelihoods.counts import poisson_kernel
from jaxph.likelihoods.laws import parametric

_TO_LINE: dict[str, Any] = {
    "identity": lambda x: x,
    "log": jnp.log,
    "logit": lambda p: jnp.log(p) - jnp.log1p(-p),
}
_FROM_LINE: dict[str, Any] = {"identity": lambda x: x, "log": jnp.exp, "logit": jax.nn.sigmoid}


class Anchoring(NamedTuple):
    """What gives one fit's coordinates their meaning. The last three are by term."""

    anchors: Tensor  # a middle and an old age
    scales: Tensor  # the last age, and the crude cumulative hazard at the old anchor
    # The coding of covariates that are all 0, then rows that turn coded effects into coefficients.
    coding: Tensor
    fixed: Tensor  # NaN where free
    lower: Tensor
    upper: Tensor

    @property
    def free(self) -> np.ndarray:
        return np.less(self.lower, self.upper)


class LawAt(NamedTuple):
    """A law at some covariates."""

    law: Law
    log_ratio: Array

    def cumulative_hazard(self, t: Array) -> Array:
        return self.law.cumulative_hazard(t, self.log_ratio)

    def hazard(self, t: Array) -> Array:
        return self.law.hazard(t, self.log_ratio)

    @property
    def horizon(self) -> Array:
        return self.law.horizon


@dataclass(frozen=True)
class Parametrization:
    """A recipe with its added terms and covariates. It is hashable, so it can name a program."""

    recipe: Recipe
    infant: bool
    makeham: bool
    n_covariates: int
    survivors: bool = False

    def layout_with(self, others: tuple[Recipe, ...]) -> Layout:
        """The layout in which this law is searched, alone or as one of `others`."""
        options = self.infant, self.makeham, self.n_covariates, self.survivors
        return _layout(others or (self.recipe,), *options)

    @cached_property
    def layout(self) -> Layout:
        """The layout of this law alone."""
        return Layout.of([self.recipe], self.infant, self.makeham, self.n_covariates)

    @property
    def slots(self) -> dict[str, Slot]:
        """The law's own parameters."""
        return self.layout.slots(self.recipe)

    @property
    def scales(self) -> list[str]:
        """The scale of each of these."""
        return [_scale_of(slot.domain) for slot in self.slots.values()]

    def law_at(self, terms: Tensor, x: Tensor) -> LawAt:
        """The law with these terms, on their scales, at the covariates `x` (column, ...)."""
        domains = [slot.domain for slot in self.slots.values()]
        scales = ["identity" if d.role == "factor" else _scale_of(d) for d in domains]
        own = [_FROM_LINE[on](terms[i]) for i, on in enumerate(scales)]
        law, log_ratio = self._built(own)
        return LawAt(law, log_ratio + jnp.tensordot(terms[len(own) :], x, 1))

    def law_of(self, theta: Array, anchoring: Anchoring, x: Tensor) -> LawAt:
        """The same from the coordinates, in which a limit such as rho2 = 0 has derivatives."""
        natural, coefficients = self._natural(theta, anchoring)
        law, log_ratio = self._built(natural)
        return LawAt(law, log_ratio + coefficients[0] + jnp.tensordot(coefficients[1:], x, 1))

    def terms(self, theta: Array, anchoring: Anchoring) -> Array:
        """The terms on their scales."""
        natural, coefficients = self._natural(theta, anchoring)
        own = []
        for i, slot in enumerate(self.slots.values()):
            if slot.domain.role in ("intercept", "factor"):
                own.append(natural[i] + coefficients[0])
            else:
                own.append(_TO_LINE[_scale_of(slot.domain)](natural[i]))
        return jnp.concatenate([jnp.stack(own), coefficients[1:]])

    def rate_times_width(self, at: LawAt, start: Tensor, end: Tensor) -> Array:
        """For each row: with even exposure, its cumulative hazard."""
        if self.survivors:
            total = at.law.cumulative_hazard(ages_within(start, end), at.log_ratio[:, None])
            return jnp.where(total[:, 0] == jnp.inf, jnp.inf, rate_times_width(total))
        total = at.cumulative_hazard(jnp.stack([start, end]))
        return jnp.where(total[1] == jnp.inf, jnp.inf, total[1] - total[0])

    # The next three are for `map_fits`, which passes settings that they do not need.

    def terms_and_slopes(self, _: object, theta: Array, anchoring: Anchoring) -> Any:
        return jax.jacfwd(lambda at: (self.terms(at, anchoring),) * 2, has_aux=True)(theta)[::-1]

    def increments(self, _: object, rows: "LawRows", terms: Array) -> Array:
        return self.rate_times_width(self.law_at(terms, rows.x), rows.start, rows.end)

    def height_and_rise(self, _: object, terms: Array, anchors: Array) -> Array:
        """The two coordinates that replace the intercept and the slope, at covariates of 0."""
        at = self.law_at(terms, jnp.zeros(self.n_covariates))
        logs = at.law.transform.log_l(anchors) + at.log_ratio
        if self.recipe.family.inverse is not Family.inverse:
            logs = jnp.log(at.law.family.cumulative_hazard(logs))
        return jnp.stack([logs[1], jnp.log(logs[1] - logs[0])])

    def _built(self, values: Any) -> tuple[Law, Array]:
        """The law with these values by term. A factor, given as its log, becomes the log ratio."""
        fields: dict[type, dict[str, Any]] = {self.recipe.family: {}}
        log_ratio = jnp.zeros(())
        for i, slot in enumerate(self.slots.values()):
            is_factor = slot.domain.role == "factor"
            fields.setdefault(slot.part, {})[slot.field] = 1.0 if is_factor else values[i]
            log_ratio = values[i] if is_factor else log_ratio
        if self.recipe.family is Kannisto:
            fields[Kannisto]["rho2"] = fields[self.recipe.transform]["k"]
        parts = (self.recipe.family, self.recipe.transform, Infant, Makeham)
        built: list[Any] = [part(**fields[part]) if part in fields else None for part in parts]
        return Law(*built), log_ratio

    def _natural(self, theta: Array, anchoring: Anchoring) -> tuple[Array, Array]:
        """The law's parameters at the mean covariates; then the constant and the coefficients."""
        positions = np.array(self.layout.positions(self.recipe))
        # A layout keeps a place for a slope that the transform may lack.
        placed = np.array([np.argmax(positions == i) for i in range(self.layout.size)])
        choice = Choice.of(self.layout, self.recipe)._replace(family=None, transform=None)
        frame = Frame(anchoring.scales[None], anchoring.coding[:1], anchoring.fixed[None, placed])
        ages = jnp.asarray(anchoring.anchors)[None]
        nothing = jnp.zeros((1, self.n_covariates, ANCHORS))
        found = curve(self.layout, choice, frame, ages, nothing, theta[None, placed], hazard=False)
        natural = found.natural[0, positions]
        return natural, jnp.dot(anchoring.coding, natural[len(self.slots) :])


def _scale_of(domain: Domain) -> str:
    if domain.limits == (0, 1):
        return "logit"
    return "log" if domain.limits[0] == 0 or domain.is_horizon else "identity"


@lru_cache(maxsize=64)
def _layout(recipes: tuple[Recipe, ...], *options: Any) -> Layout:
    return Layout.of(with_simpler(list(recipes)), *options)


@dataclass(frozen=True)
class Competing:
    """The lifetime under some laws, whose terms lie end to end. Each has its own covariates."""

    laws: tuple[Parametrization, ...]

    def __call__(self, terms: Array, covariates: tuple[Array, ...], _: None) -> Smooth:
        ends = np.cumsum([len(law.slots) + law.n_covariates for law in self.laws])
        each = jnp.split(terms, ends[:-1])
        return Smooth.of(*map(Parametrization.law_at, self.laws, each, covariates))


class LawRows(NamedTuple):
    weight: Tensor
    start: Tensor
    end: Tensor
    x: Tensor  # (column, row)
    events: Tensor | None = None
    size: Tensor | None = None
    # For Q: the mean probability of the row's group, and the row's precision and pull on it.
    q: tuple[Tensor, ...] = ()


@dataclass(frozen=True)
class LawKernel(Kernel[LawRows, Anchoring]):
    """A law's criterion row by row, for what the engine does with rows."""

    may_eliminate = False

    law: Parametrization
    criterion: str

    def loglik(self, params: Array, rows: LawRows, shared: Anchoring) -> Array:
        # Not `clip`, which would halve the derivative on a bound.
        theta = jnp.where(params > shared.upper, shared.upper, params)
        theta = jnp.where(params < shared.lower, shared.lower, theta)
        at, events = self.law.law_of(theta, shared, rows.x), jnp.asarray(rows.events)
        if self.criterion == "records":
            return parametric(at.law, rows.end, events, predictor=at.log_ratio, entry=rows.start)
        increment = self.law.rate_times_width(at, rows.start, rows.end)
        share = increment if self.criterion == "counts" else -jnp.expm1(-increment)
        if self.criterion == "q":
            mean, precision, pull = rows.q
            return share * pull - (share - mean) ** 2 * precision / 2
        return poisson_kernel(jnp.log(jnp.maximum(share * jnp.asarray(rows.size), 1e-300)), events)
