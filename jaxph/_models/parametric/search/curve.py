"""A law's cumulative hazard as a function of the search's coordinates, for many lanes at once.

Parameters have shape (lanes, 1) and ages (lanes, points). The family and the transform are chosen
by `lax.switch` on an index that all lanes share.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._models.parametric.search.layout import HEIGHT, RISE, Layout, Recipe, shapes
from jaxph._models.parametric.search.points import ANCHORS
from jaxph.laws import Family, Transform
from jaxph.laws._families import Kannisto
from jaxph.laws._law import with_slope
from jaxph.laws._parameters import Part, Scales, domains
from jaxph.laws._transforms import level_of


class Choice(NamedTuple):
    """One law of a layout. In a layout of one law, `family` and `transform` may be None."""

    family: Any
    transform: Any
    has_slope: Any
    level: Any

    @classmethod
    def of(cls, layout: Layout, recipe: Recipe) -> "Choice":
        return cls(
            layout.families.index(recipe.family),
            layout.transforms.index(recipe.transform),
            any(slot.position == RISE for slot in layout.slots(recipe).values()),
            level_of(recipe.transform),
        )


class Frame(NamedTuple):
    """What gives each lane's coordinates their meaning, besides the anchors."""

    scales: Any  # (lanes, 2): the last age, and the cumulative hazard at the old anchor
    origin: Any  # (lanes, covariates): the coding of covariates that are all zero
    fixed: Any  # (lanes, size): by position, with a factor as its log; NaN where free


class Curve(NamedTuple):
    """Values at each age, and the law's parameters by position, with any factor as its log.

    The parameters are those of the mean covariates, and are followed by the coded effects.
    """

    cumulative_hazard: Array
    hazard: Array | None
    natural: Array


def curve(
    layout: Layout,
    choice: Choice,
    frame: Frame,
    ages: Array,
    covariates: Array,
    x: Array,
    *,
    hazard: bool,
) -> Curve:
    """Evaluate the law at `ages`, which open with the anchors, and at coordinates `x`."""
    scales = Scales(frame.scales[:, :1], frame.scales[:, 1:])
    xs, fixed = ([v[:, i : i + 1] for i in range(layout.size)] for v in (x, frame.fixed))

    def own(span: range) -> tuple[tuple[Array, ...], tuple[list[Array], Scales]]:
        return tuple(xs[i] for i in span), ([fixed[i] for i in span], scales)

    coordinates, given = own(layout.transform_span)
    branches = [partial(_transform_stage, part, hazard) for part in layout.transforms]
    shape, transform_values = _staged(branches, choice.transform, coordinates, (ages, *given))

    # Without a slope, the place of the rise may hold anything.
    rise = jnp.exp(jnp.where(choice.has_slope, xs[RISE], 0.0))
    anchors = jnp.exp(xs[HEIGHT] - rise * np.array([1.0, 0.0]))
    if Kannisto in layout.families:  # The coordinate of its rho2 is the transform's k.
        tied = choice.family is None or choice.family == layout.families.index(Kannisto)
        rho2 = layout.family_span.start
        xs[rho2] = jnp.where(tied, transform_values[0], xs[rho2])
        fixed[rho2] = jnp.where(tied, jnp.nan, fixed[rho2])
    coordinates, given = own(layout.family_span)
    branches = [partial(_anchor_stage, part) for part in layout.families]
    log_ls, family_values = _staged(branches, choice.family, (anchors, *coordinates), given)
    family_values = [value[:, :1] for value in family_values]

    middle, old = shape[0][:, :1], shape[0][:, 1:ANCHORS]
    slope = (log_ls[:, 1:] - log_ls[:, :1]) / (old - middle)
    slope = jnp.where(choice.has_slope, _unless_fixed(slope, fixed[RISE]), 1.0)
    effects, held_effects = (v[:, layout.covariate_span.start :] for v in (x, frame.fixed))
    # The data fix an effect on the cumulative hazard. Frailty makes that on L many times larger.
    stretch = (log_ls[:, 1:] - log_ls[:, :1]) / rise
    effects = _unless_fixed(effects * stretch, held_effects)
    at_origin = jnp.sum(effects * frame.origin, axis=1, keepdims=True)
    to_old, held = slope * (old + choice.level), _unless_fixed(0 * at_origin, fixed[HEIGHT])
    at_old = jnp.where(jnp.isnan(fixed[HEIGHT]), log_ls[:, 1:], held + to_old - at_origin)
    log_l = at_old + slope * (shape[0] - old)
    if layout.n_covariates:
        log_l += jnp.einsum("lc,lcn->ln", effects, covariates)

    branches = [partial(_family_stage, part, hazard) for part in layout.families]
    response = _staged(branches, choice.family, (log_l, *family_values), ())
    total = response[0]
    rate = response[1] * slope * shape[1] if hazard else None
    natural = [at_old - to_old, slope, *transform_values, *family_values]
    for term, span in layout.term_spans.items():
        coordinates, given = own(span)
        branches = [partial(_term_stage, term, hazard)]
        added, values = _staged(branches, choice.family, coordinates, (ages, *given))
        total += added[0]
        rate = rate + added[1] if hazard else None
        natural += values
    return Curve(total, rate, jnp.concatenate([*natural, effects], axis=1))


def _unless_fixed(value: Array, fixed: Array) -> Array:
    return jnp.where(jnp.isnan(fixed), value, fixed)


def _natural(
    part: type[Part], coordinates: Sequence[Array], fixed: Sequence[Array], scales: Scales
) -> dict[str, Array]:
    named = dict(zip(shapes(part), coordinates, strict=False))
    values: dict[str, Array] = {}
    for i, (name, domain) in enumerate(shapes(part).items()):
        values[name] = _unless_fixed(domain.value(named[name], named, values, scales), fixed[i])
    return values


def _padded(values: dict[str, Array], like: Sequence[Array]) -> list[Array]:
    return [*values.values(), *map(jnp.zeros_like, like[len(values) :])]


def _evaluated(function: Callable[[Array], Array], at: Array, slope: bool) -> tuple[Array, ...]:
    return with_slope(function, at) if slope else (function(at),)


def _transform_stage(
    part: type[Transform], hazard: bool, coordinates: Sequence[Array], given: tuple
) -> tuple:
    """log L with slope 1 and no constant."""
    ages, fixed, scales = given
    values = _natural(part, coordinates, fixed, scales)
    neutral = {"intercept": -level_of(part), "factor": 1.0, "slope": 1.0}
    linear = {n: neutral[d.role] for n, d in domains(part).items() if d.role in neutral}
    shape = _evaluated(part(**values, **linear).log_l, ages, hazard)
    return shape, _padded(values, coordinates)


def _anchor_stage(part: type[Family], varying: Sequence[Array], given: tuple) -> tuple:
    anchors, *coordinates = varying
    values = _natural(part, coordinates, *given)
    spread = [jnp.broadcast_to(value, anchors.shape) for value in _padded(values, coordinates)]
    return part(**values).inverse(anchors), spread


def _family_stage(part: type[Family], hazard: bool, varying: Sequence[Array], _: tuple) -> tuple:
    log_l, *values = varying
    family = part(**dict(zip(shapes(part), values, strict=False)))
    return _evaluated(family.cumulative_hazard, log_l, hazard)


def _term_stage(part: Any, hazard: bool, coordinates: Sequence[Array], given: tuple) -> tuple:
    ages, fixed, scales = given
    values = _natural(part, coordinates, fixed, scales)
    added = _evaluated(part(**values).cumulative_hazard, ages, hazard)
    return added, list(values.values())


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _staged(branches: list[Callable], index: Any, varying: tuple[Array, ...], given: tuple) -> Any:
    """An element-by-element function of `varying`, differentiated by the chain rule at each age.

    Its few partial derivatives are found once, however many directions are pushed through it.
    """
    return _switch(index, branches, varying, given)


@_staged.defjvp
def _staged_jvp(branches: list[Callable], primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    index, varying, given = primals
    branches = [partial(_with_partials, branch) for branch in branches]
    values, partials = _switch(index, branches, varying, given)

    def chained(value: Array, *slopes: Array) -> Array:
        terms = [slope * tangent for slope, tangent in zip(slopes, tangents[1], strict=True)]
        return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(value)

    return values, jax.tree.map(chained, values, *partials)


def _with_partials(branch: Callable, varying: tuple[Array, ...], given: tuple) -> tuple[Any, list]:
    if not varying:
        return branch(varying, given), []

    def moved(i: int, value: Array) -> Any:
        return branch((*varying[:i], value, *varying[i + 1 :]), given)

    pairs = [with_slope(partial(moved, i), argument) for i, argument in enumerate(varying)]
    return pairs[0][0], [slopes for _, slopes in pairs]


def _switch(index: Any, branches: list[Callable], *arguments: Any) -> Any:
    if len(branches) > 1:
        return lax.switch(index, branches, *arguments)
    if index is None:
        return branches[0](*arguments)
    # Without a real branch XLA would fuse the stage into every direction, and repeat its work.
    only = jax.jit(branches[0])
    blank = jax.eval_shape(only, *arguments)
    return lax.cond(index >= 0, only, lambda *_: jax.tree.map(jnp.zeros_like, blank), *arguments)
