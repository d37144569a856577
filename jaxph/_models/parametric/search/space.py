"""One law's coordinates for a stack of data sets: their bounds, and where the search sets out."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np

from jaxph._models.parametric.search.curve import Choice, Frame
from jaxph._models.parametric.search.layout import HEIGHT, RISE, Layout, Recipe, Slot
from jaxph._models.parametric.search.scoring import ON_BOUND
from jaxph._models.parametric.search.series import Gauges
from jaxph.laws._parameters import Scales

_STARTS_PER_PARAMETER = 3
_FAR_OUT = 1.5
_HEIGHT_RANGE = 60.0
_RISE_BOUNDS = (-14.0, 7.0)


@dataclass(frozen=True)
class Space:
    """Arrays have the set as their first axis and the coordinate as their last.

    `fixed` holds parameters by name, at one value or at one for each set. Those that the recipe
    lacks are ignored.
    """

    layout: Layout
    recipe: Recipe
    gauges: Gauges
    fixed: Mapping[str, Any] = field(default_factory=dict)

    @property
    def slots(self) -> dict[str, Slot]:
        return self.layout.slots(self.recipe)

    @cached_property
    def shapes(self) -> list[Slot]:
        """The free parameters that have a coordinate of their own."""
        free = (slot for name, slot in self.slots.items() if name not in self.fixed)
        return [slot for slot in free if slot.domain.role == "shape"]

    @cached_property
    def centre(self) -> np.ndarray:
        """Coordinates whose curve passes through the crude one at both anchors."""
        middle, old = np.log(self.gauges.heights).T
        x = np.zeros((len(old), self.layout.size))
        x[:, HEIGHT], x[:, RISE] = old, np.log(old - middle)
        for slot in self.slots.values():
            if slot.domain.role == "shape":
                x[:, slot.position] = sum(slot.domain.starts) / 2
        x[:, self.layout.covariate_span.start :] = np.nan_to_num(self.gauges.held_effects)
        return x

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bounds. They coincide for a coordinate that is not searched."""
        reach = np.zeros_like(self.centre)
        reach[:, self.layout.covariate_span.start :][np.isnan(self.gauges.held_effects)] = np.inf
        lower, upper = self.centre - reach, self.centre + reach
        height = self.centre[:, HEIGHT]
        special = {HEIGHT: (height - _HEIGHT_RANGE, height + _HEIGHT_RANGE), RISE: _RISE_BOUNDS}
        for name, (position, _, _, domain) in self.slots.items():
            if name not in self.fixed:
                lower[:, position], upper[:, position] = special.get(position, domain.bounds)
        return lower, upper

    @cached_property
    def choice(self) -> Choice:
        return Choice.of(self.layout, self.recipe)

    @cached_property
    def frame(self) -> Frame:
        values = np.full_like(self.centre, np.nan)
        values[:, self.layout.covariate_span.start :] = self.gauges.held_effects
        for name in self.slots.keys() & self.fixed.keys():
            slot, value = self.slots[name], self.fixed[name]
            values[:, slot.position] = np.log(value) if slot.domain.role == "factor" else value
        return Frame(self.gauges.scales, self.gauges.origin, values)

    def take(self, sets: np.ndarray) -> "Space":
        fixed = {name: v[sets] if np.ndim(v) else v for name, v in self.fixed.items()}
        return Space(self.layout, self.recipe, self.gauges.take(sets), fixed)

    def sides(self, x: np.ndarray, sets: Any = slice(None)) -> np.ndarray:
        """-1 or 1 for each searched coordinate that lies on its lower or upper bound, else 0."""
        lower, upper = self.bounds
        return (upper[sets] - x < ON_BOUND).astype(int) - (x - lower[sets] < ON_BOUND)

    def inside(self, x: np.ndarray) -> np.ndarray:
        """Which coordinates are searched and lie on no bound."""
        return np.less(*self.bounds) & (self.sides(x) == 0)

    def spread(self) -> list[np.ndarray]:
        """Starts spread evenly over the parameters' usual ranges, and one far out for each.

        They are the same in every layout.
        """
        count = len(self.shapes)
        design = np.hstack([_even_design(count), np.where(np.eye(count), _FAR_OUT, 0.5)])
        starts = np.tile(self.centre, (design.shape[1], 1, 1))
        for slot, shares in zip(self.shapes, design, strict=True):
            low, high = slot.domain.starts
            starts[..., slot.position] = low + (high - low) * shares[:, None]
        return list(np.clip(starts, *self.bounds))

    def embedded(self, inner: Recipe, x: np.ndarray, at: Mapping[str, float]) -> np.ndarray:
        """The coordinates here of the law that `x` gives in the simpler recipe `inner`."""
        start = x.copy()
        for name, slot in self.layout.slots(inner).items():
            if name in self.slots:
                start[:, self.slots[name].position] = x[:, slot.position]
        for name, value in at.items():
            position, _, own, domain = self.slots[name]
            if value in domain.limits:
                start[:, position] = domain.bounds[domain.limits.index(value)]
            else:
                scales = Scales(*self.gauges.scales.T)
                start[:, position] = domain.coordinate(value, {own: value}, scales)
        return np.clip(start, *self.bounds)


@cache
def _even_design(dimensions: int) -> np.ndarray:
    """A Latin hypercube whose points keep apart, from an additive sequence of irrationals."""
    count, root = _STARTS_PER_PARAMETER * dimensions + 1, 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (dimensions + 1))
    sequence = np.outer(root ** -np.arange(1.0, dimensions + 1), np.arange(1, count + 1)) % 1
    return (sequence.argsort(axis=1).argsort(axis=1) + 0.5) / count
