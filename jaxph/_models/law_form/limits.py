"""Which of a law's parameters lie on a limit, and the notes that say so."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxph._errors import listing
from jaxph._inference.estimates import Estimates
from jaxph._models.law_fitting.layout import HEIGHT, RISE, Slot
from jaxph._models.law_fitting.scoring import ON_BOUND
from jaxph._models.law_form.parts import label
from jaxph._solvers.shapes import Arrays

if TYPE_CHECKING:
    from jaxph._models.law_form.form import LawForm

LAST_AGE = "the last age"
UNBOUNDED = (
    "Where H nears the last age, a death at that age can raise the likelihood without bound, "
    "which flatters the AIC. Fix H, or choose a transform without it."
)


def sides(theta: np.ndarray, shared: Arrays) -> np.ndarray:
    """-1 or 1 for each free coordinate that lies on its lower or upper bound, else 0."""
    return (shared["upper"] - theta < ON_BOUND).astype(int) - (theta - shared["lower"] < ON_BOUND)


def reached(form: "LawForm", estimates: Estimates) -> list[str]:
    """For each fit, its limits in a few words: "H -> infinity, rho2 -> 0"."""
    found = sides(estimates.theta, form.shared(estimates.basis))
    slots = form.coordinates.slots.items()
    return [
        ", ".join(_limit(*pair, side) for pair, side in zip(slots, row, strict=False) if side)
        for row in found
    ]


def notes(form: "LawForm", estimates: Estimates, undetermined: list[str]) -> list[str]:
    """The notes on one fit's limits, and on its parameters that the data leave open."""
    found, texts = sides(estimates.theta, form.shared(estimates.basis))[0], []
    for (name, slot), side in zip(form.coordinates.slots.items(), found, strict=False):
        if not side:
            continue
        value = slot.domain.limits[int(side > 0)]
        simpler = [part for part, at in slot.part.contains.items() if at == {name: value}]
        text = f"The optimum lies on a limit, {_limit(name, slot, side)}"
        if simpler:
            noun = "family" if slot.part is form.coordinates.recipe.family else "transform"
            text += f", which is {noun} {label(simpler[0])!r}"
        exact = side < 0 and slot.domain.bounds[0] == 0
        stand_in = "" if exact else " The values shown stand for it, and give the fitted curve."
        texts.append(f"{text}.{stand_in} Standard errors take the limit as known.")
        if slot.domain.is_horizon and side > 0 and form.kind == "records":
            texts.append(UNBOUNDED)
    if undetermined:
        texts.append(
            f"The data do not determine {listing(undetermined, 10)}: other values fit as well as "
            "those shown. A simpler law, or fixed=, would settle them."
        )
    return texts


def _limit(name: str, slot: Slot, side: int) -> str:
    if slot.position in (HEIGHT, RISE):
        what = "height" if slot.position == HEIGHT else "steepness"
        return f"the curve's {what} -> {'infinity' if side > 0 else 0}"
    value = slot.domain.limits[int(side > 0)]
    words = {math.inf: "infinity", -math.inf: "-infinity"}
    return f"{name} -> {LAST_AGE if math.isnan(value) else words.get(value, f'{value:g}')}"
