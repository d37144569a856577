"""Where each parameter sits in the vector that the search moves.

All the laws in one search share a layout, so that they share one compiled program:

    height, rise, transform's shape..., family's..., infant's, Makeham's, covariates...

`height` is the log of the cumulative hazard at an old age, and `rise` the log of the rise in that
log from a middle age. They replace the transform's intercept and slope. Whatever the other
parameters do, the curve then keeps passing through two points that the data fix well, which
straightens the long ridges of the natural parameters.
"""

import dataclasses
from functools import cache, cached_property
from typing import Any, NamedTuple

from jaxph._errors import DataError
from jaxph.laws import Family, Infant, Makeham, Transform
from jaxph.laws._families import Kannisto
from jaxph.laws._parameters import Domain, Part, domains
from jaxph.laws._transforms import RISING_RATE

HEIGHT, RISE, SHAPE = 0, 1, 2


class Recipe(NamedTuple):
    """A law without its parameters' values or its added terms."""

    family: type[Family]
    transform: type[Transform]

    def simpler(self) -> list[tuple["Recipe", dict[str, float]]]:
        """The recipes one step inside this one, each with the parameter values that give it."""
        families = self.family.contains.items()
        transforms = self.transform.contains.items()
        return [(self._replace(family=part), dict(at)) for part, at in families] + [
            (self._replace(transform=part), dict(at)) for part, at in transforms
        ]


class Slot(NamedTuple):
    """A parameter's place in the vector."""

    position: int
    part: type[Part]
    field: str
    domain: Domain


def with_simpler(recipes: list[Recipe]) -> list[Recipe]:
    """`recipes` and all that they contain, each after those it contains."""
    ordered: dict[Recipe, None] = {}
    for recipe in recipes:
        ordered |= dict.fromkeys(with_simpler([inner for inner, _ in recipe.simpler()]))
        ordered[recipe] = None
    return list(ordered)


def shapes(part: type[Part]) -> dict[str, Domain]:
    """The parameters that have a coordinate of their own."""
    return {name: domain for name, domain in domains(part).items() if domain.role == "shape"}


@dataclasses.dataclass(frozen=True)
class Layout:
    """The parts among which one compiled program chooses."""

    families: tuple[type[Family], ...]
    transforms: tuple[type[Transform], ...]
    infant: bool
    makeham: bool
    n_covariates: int
    survivors: bool = False  # whether exposure falls with survival within an age group

    @classmethod
    def of(cls, recipes: list[Recipe], *options: Any) -> "Layout":
        """The layout that holds `recipes`. `options` are the other fields."""
        families = sorted(dict.fromkeys(recipe.family for recipe in recipes), key=_by_name)
        transforms = sorted(dict.fromkeys(recipe.transform for recipe in recipes), key=_by_name)
        return cls(tuple(families), tuple(transforms), *options)

    @cached_property
    def transform_span(self) -> range:
        return range(SHAPE, SHAPE + max(len(shapes(part)) for part in self.transforms))

    @cached_property
    def family_span(self) -> range:
        start = self.transform_span.stop
        return range(start, start + max(len(shapes(part)) for part in self.families))

    @cached_property
    def term_spans(self) -> dict[type[Infant | Makeham], range]:
        spans: dict[type[Infant | Makeham], range] = {}
        start = self.family_span.stop
        for term, present in ((Infant, self.infant), (Makeham, self.makeham)):
            if present:
                spans[term] = range(start, start + len(shapes(term)))
                start = spans[term].stop
        return spans

    @cached_property
    def covariate_span(self) -> range:
        start = max(span.stop for span in (self.family_span, *self.term_spans.values()))
        return range(start, start + self.n_covariates)

    @property
    def size(self) -> int:
        return self.covariate_span.stop

    def slots(self, recipe: Recipe) -> dict[str, Slot]:
        """The parameters of a recipe and of the added terms, by their public names."""
        return _slots(self, recipe)

    def positions(self, recipe: Recipe) -> list[int]:
        """Where each of a recipe's terms sits: its parameters, then the covariates."""
        return [*(slot.position for slot in self.slots(recipe).values()), *self.covariate_span]


def _by_name(part: type) -> str:
    return part.__qualname__


@cache
def _slots(layout: Layout, recipe: Recipe) -> dict[str, Slot]:
    spans = {recipe.transform: layout.transform_span, recipe.family: layout.family_span}
    slots: dict[str, Slot] = {}
    for part, span in (*spans.items(), *layout.term_spans.items()):
        places = iter(span)
        for field, domain in domains(part).items():
            name = field.rstrip("_")
            if name in slots:
                raise DataError(
                    f"{part.__name__} and {slots[name].part.__name__} both have a parameter "
                    f"{name!r}. Rename one."
                )
            role = domain.role
            position = next(places) if role == "shape" else RISE if role == "slope" else HEIGHT
            slots[name] = Slot(position, part, field, domain)
    if recipe.family is Kannisto:  # Its k is also its variance, and so is positive.
        slots["k"] = slots["k"]._replace(domain=RISING_RATE)
        del slots["rho2"]
    return slots
