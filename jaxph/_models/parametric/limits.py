"""The limits that a law's parameters reach: what runs off with them, and the words for them."""

import math
from collections.abc import Sequence

import numpy as np

from jaxph._errors import listing
from jaxph._models.parametric.choices import label
from jaxph._models.parametric.parametrization import Parametrization
from jaxph._models.parametric.search.information import FLAT
from jaxph._models.parametric.search.layout import HEIGHT, RISE, Slot

UNBOUNDED = (
    "As H nears the last age, a death at that age raises the likelihood without bound, so that "
    "neither it nor the AIC means anything. Fix H, or choose a transform without it."
)
# A term that stays finite moves by less than this share of its size in a step towards a limit.
_SETTLED = 0.01


def running_off(
    theta: np.ndarray,
    sides: np.ndarray,
    free: np.ndarray,
    curvature: np.ndarray,
    values: np.ndarray,
    slopes: np.ndarray,
    scales: Sequence[str],
) -> np.ndarray:
    """Which terms (fit, term) still move in a further step towards a limit.

    The step multiplies what is left of the way by about 1 / e, and the `free` coordinates follow
    so as to keep the curve.
    """
    steps = np.eye(theta.shape[1]) * (sides * np.minimum(np.abs(theta), 1))[:, None]
    moving = np.flatnonzero(steps.any(axis=(1, 2)) & np.isfinite(curvature).all(axis=(1, 2)))
    curvature = curvature[moving] + FLAT * np.eye(theta.shape[1])
    unit = free[moving, :, None] / np.sqrt(np.einsum("fii->fi", curvature))[..., None]
    inverse = np.linalg.pinv(unit * curvature * unit.mT, 1e-14, hermitian=True)
    steps[moving] -= unit * inverse @ (unit * curvature @ steps[moving])
    size = np.linalg.norm(slopes * free[:, None], axis=2)
    size = np.where(np.array(scales) == "identity", np.clip(abs(values), size / 100, size), 1)
    return np.abs(slopes @ steps).max(axis=2) > _SETTLED * size


def reached(law: Parametrization, sides: np.ndarray) -> str:
    """One fit's limits in a few words: "H -> infinity, rho2 -> 0"."""
    pairs = zip(law.slots.items(), sides, strict=False)
    return ", ".join(_limit(name, slot, side) for (name, slot), side in pairs if side)


def notes(
    law: Parametrization, sides: np.ndarray, unbounded: bool, running: Sequence[str]
) -> list[str]:
    """The notes on one fit's limits, and on the terms `running` off with them."""
    texts = []
    for (name, slot), side in zip(law.slots.items(), sides, strict=False):
        if not side:
            continue
        value = slot.domain.limits[int(side > 0)]
        text = f"The optimum lies on a limit, {_limit(name, slot, side)}"
        if simpler := [part for part, at in slot.part.contains.items() if at == {name: value}]:
            noun = "family" if slot.part is law.recipe.family else "transform"
            text += f", which is {noun} {label(simpler[0])!r}"
        exact = side < 0 and slot.domain.bounds[0] == 0
        stand_in = "" if exact else " The values shown stand for it, and give the fitted curve."
        texts.append(f"{text}.{stand_in} Standard errors take the limit as known.")
    if unbounded:
        texts.append(UNBOUNDED)
    elif running:
        texts.append(
            "These run off with the limit, so have no standard error or p-value: "
            f"{listing(running, 10)}. To test one, use anova on fits with and without it."
        )
    return texts


def _limit(name: str, slot: Slot, side: int) -> str:
    if slot.position in (HEIGHT, RISE):
        what = "height" if slot.position == HEIGHT else "steepness"
        return f"the curve's {what} -> {'infinity' if side > 0 else 0}"
    value = slot.domain.limits[int(side > 0)]
    words = {math.inf: "infinity", -math.inf: "-infinity"}
    return f"{name} -> {'the last age' if math.isnan(value) else words.get(value, f'{value:g}')}"
