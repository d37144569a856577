"""Which of a law's parameters lie on a limit, and the notes that say so."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxph._errors import listing
from jaxph._inference.estimates import Estimates
from jaxph._models.law_fitting.information import FLAT
from jaxph._models.law_fitting.layout import HEIGHT, RISE, Slot
from jaxph._models.law_fitting.scoring import ON_BOUND
from jaxph._models.law_form.parts import label
from jaxph._solvers.shapes import Arrays

if TYPE_CHECKING:
    from jaxph._models.law_form.form import LawForm

UNBOUNDED = (
    "As H nears the last age, a death at that age raises the likelihood without bound, so that "
    "neither it nor the AIC means anything. Fix H, or choose a transform without it."
)
# A term that stays finite moves by less than this share of its size in a step towards a limit.
_SETTLED = 0.01


def sides(theta: np.ndarray, shared: Arrays) -> np.ndarray:
    """-1 or 1 for each free coordinate that lies on its lower or upper bound, else 0."""
    return (shared["upper"] - theta < ON_BOUND).astype(int) - (theta - shared["lower"] < ON_BOUND)


def ridges(
    theta: np.ndarray, side: np.ndarray, free: np.ndarray, curvature: np.ndarray
) -> np.ndarray:
    """Column i is a further step of coordinate i towards its limit, with the `free` ones following
    so as to keep the curve. A step multiplies what is left of the way by about 1 / e.
    """
    steps = np.eye(theta.shape[1]) * (side * np.minimum(np.abs(theta), 1))[:, None]
    moving = np.flatnonzero(steps.any(axis=(1, 2)) & np.isfinite(curvature).all(axis=(1, 2)))
    curvature = curvature[moving] + FLAT * np.eye(theta.shape[1])
    unit = free[moving, :, None] / np.sqrt(np.einsum("fii->fi", curvature))[..., None]
    inverse = np.linalg.pinv(unit * curvature * unit.mT, 1e-14, hermitian=True)
    steps[moving] -= unit * inverse @ (unit * curvature @ steps[moving])
    return steps


def is_unbounded(form: "LawForm", side: np.ndarray, basis: Arrays) -> np.ndarray:
    """Which fits end where the likelihood of records rises for ever."""
    horizon = [slot.domain.is_horizon for slot in form.coordinates.slots.values()]
    at_last_age = ((side[:, : form.n_own] > 0) & horizon).any(axis=1)
    return at_last_age & basis.get("last_dies", True) & (form.kind == "records")


def without_error(
    form: "LawForm", theta: np.ndarray, basis: Arrays, values: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """Which terms (fit, term) lie on a limit, or run off with one: they have no standard error."""
    shared = form.shared(basis)
    side = sides(theta, shared)
    if not side.any():
        return side != 0
    free = (side == 0) & (shared["lower"] < shared["upper"])
    # A fit saved without its ridges shows only what follows a limit directly.
    steps = (
        basis["ridges"] if "ridges" in basis else ridges(theta, side, free, np.zeros_like(slopes))
    )
    slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
    size = np.linalg.norm(slopes * free[:, None], axis=2)
    size = np.where(np.array(form.scales) == "identity", np.clip(abs(values), size / 100, size), 1)
    runs_off = np.abs(slopes @ steps).max(axis=2) > _SETTLED * size
    return (side != 0) | (runs_off | is_unbounded(form, side, basis)[:, None]) & free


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
    if is_unbounded(form, found[None], estimates.basis)[0]:
        texts.append(UNBOUNDED)
    elif found.any():
        at = estimates.theta, estimates.basis
        void = without_error(form, *at, *form.terms_at(*at))[0] & (found == 0)
        if names := [term for term, runs_off in zip(form.terms, void, strict=True) if runs_off]:
            texts.append(
                "These run off with the limit, so have no standard error or p-value: "
                f"{listing(names, 10)}. To test one, use anova on fits with and without it."
            )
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
    return f"{name} -> {'the last age' if math.isnan(value) else words.get(value, f'{value:g}')}"
