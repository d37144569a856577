"""One law's coordinates, one for each term, as the engine holds them, and the law they stand for.

`shared` arrays describe one fit: "anchors", "scales", "coding" and "fixed" (by term). The first
row of "coding" is the coding of covariates that are all 0, and the others turn coded effects
into coefficients.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._models.law_fitting.curve import Choice, Frame, curve
from jaxph._models.law_fitting.grid import ANCHORS
from jaxph._models.law_fitting.layout import Layout, Recipe, Slot, with_simpler
from jaxph._solvers.shapes import Arrays
from jaxph.laws import Family, Infant, Law, Makeham
from jaxph.laws._parameters import Domain


@dataclass(frozen=True)
class Coordinates:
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
        return self.layout.slots(self.recipe)

    @property
    def scales(self) -> list[str]:
        """The scale of each of the law's own parameters."""
        return [_scale(slot.domain) for slot in self.slots.values()]

    def built(self, values: Any) -> tuple[Law, Array]:
        """The law with these values by term. A factor, given as its log, becomes the log ratio."""
        fields: dict[type, dict[str, Any]] = {self.recipe.family: {}}
        log_ratio = jnp.zeros(())
        for i, slot in enumerate(self.slots.values()):
            is_factor = slot.domain.role == "factor"
            fields.setdefault(slot.part, {})[slot.field] = 1.0 if is_factor else values[i]
            log_ratio = values[i] if is_factor else log_ratio
        parts = (self.recipe.family, self.recipe.transform, Infant, Makeham)
        built: list[Any] = [part(**fields[part]) if part in fields else None for part in parts]
        return Law(*built), log_ratio

    def at(self, theta: Array, shared: Arrays, x: Array) -> tuple[Law, Array]:
        """The law, and the log ratio for the covariates `x` (column, ...)."""
        natural = self._natural(theta, shared)
        law, log_ratio = self.built(natural)
        coefficients = shared["coding"] @ natural[len(self.slots) :]
        return law, log_ratio + coefficients[0] + jnp.tensordot(coefficients[1:], x, 1)

    def terms(self, theta: Array, shared: Arrays) -> Array:
        """The terms on their scales."""
        natural = self._natural(theta, shared)
        coefficients = shared["coding"] @ natural[len(self.slots) :]
        own = []
        for i, (slot, scale) in enumerate(zip(self.slots.values(), self.scales, strict=True)):
            if slot.domain.role in ("intercept", "factor"):
                own.append(natural[i] + coefficients[0])
            else:
                own.append(_TO_LINE[scale](natural[i]))
        return jnp.concatenate([jnp.stack(own), coefficients[1:]])

    def anchored(self, values: Array, anchors: Array) -> Array:
        """The height and the rise of the law that `built` makes of `values`."""
        law, log_ratio = self.built(values)
        logs = law.transform.log_l(anchors) + log_ratio
        if self.recipe.family.inverse is not Family.inverse:
            logs = jnp.log(law.family.cumulative_hazard(logs))
        return jnp.stack([logs[1], jnp.log(logs[1] - logs[0])])

    def _natural(self, theta: Array, shared: Arrays) -> Array:
        positions = np.array(self.layout.positions(self.recipe))
        # A layout keeps a place for a slope that the transform may lack.
        placed = np.array([np.argmax(positions == i) for i in range(self.layout.size)])
        choice = Choice.of(self.layout, self.recipe)._replace(family=None, transform=None)
        frame = Frame(shared["scales"][None], shared["coding"][:1], shared["fixed"][None, placed])
        ages, nothing = shared["anchors"][None], jnp.zeros((1, self.n_covariates, ANCHORS))
        found = curve(self.layout, choice, frame, ages, nothing, theta[None, placed], hazard=False)
        return found.natural[0, positions]


@lru_cache(maxsize=64)
def _layout(recipes: tuple[Recipe, ...], *options: Any) -> Layout:
    return Layout.of(with_simpler(list(recipes)), *options)


_TO_LINE: dict[str, Any] = {
    "identity": lambda value: value,
    "log": jnp.log,
    "logit": lambda value: jnp.log(value) - jnp.log1p(-value),
}


def _scale(domain: Domain) -> str:
    if domain.limits == (0, 1):
        return "logit"
    return "log" if domain.limits[0] == 0 or domain.is_horizon else "identity"


def terms_and_slopes(coordinates: Coordinates, _: Any, at: Arrays, shared: Arrays) -> Any:
    """One fit's terms on their scales, and their derivatives by its coordinates."""

    def twice(theta: Array) -> tuple[Array, Array]:
        return (coordinates.terms(theta, shared),) * 2

    return jax.jacfwd(twice, has_aux=True)(at["theta"])[::-1]
