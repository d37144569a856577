"""A user's starting values as coordinates."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jaxph._inference.scales import on_scales
from jaxph._models.law_fitting.coordinates import Coordinates
from jaxph._models.law_fitting.layout import HEIGHT, RISE
from jaxph._solvers.problem import map_fits
from jaxph._solvers.shapes import Arrays
from jaxph.laws._parameters import Scales

if TYPE_CHECKING:
    from jaxph._models.law_form.form import LawForm


def start_from(
    form: "LawForm", given: Mapping[str, float], theta: np.ndarray, basis: Arrays
) -> np.ndarray:
    """The coordinates of the law at `theta`, with the `given` terms in place of its own."""
    slots, shared = list(form.coordinates.slots.values()), form.shared(basis)
    line = form.terms_at(theta, basis)[0]
    for name, value in given.items():
        term = form.terms.index(name)
        line[:, term] = on_scales("to_line", [form.scales[term]], np.array([value]))[0]
    values, start = on_scales("from_line", form.scales, line), theta.copy()
    coefficients = line[:, len(slots) :]
    coded = _solved(basis["coding"][:, 1:], coefficients)
    for i, slot in enumerate(slots):
        if slot.position == HEIGHT:
            values[:, i] = line[:, i] - (basis["coding"][:, 0] * coded).sum(axis=1)
    arrays = {"values": values, "anchors": shared["anchors"]}
    anchored = map_fits(_anchored, form.coordinates, (arrays,), brief=True)
    with np.errstate(all="ignore"):
        for i, slot in enumerate(slots):
            if slot.position in (HEIGHT, RISE):
                start[:, i] = anchored[:, slot.position]
                continue
            part = {s.field: values[:, j] for j, s in enumerate(slots) if s.part is slot.part}
            start[:, i] = slot.domain.coordinate(values[:, i], part, Scales(*shared["scales"].T))
    return with_effects(form, np.where(np.isnan(start), theta, start), coefficients, basis)


def with_effects(
    form: "LawForm", theta: np.ndarray, coefficients: np.ndarray, basis: Arrays
) -> np.ndarray:
    """`theta`, with the coordinates that give the covariates these `coefficients`."""
    slopes = form.terms_at(theta, basis)[1][:, form.n_own :, form.n_own :]
    return np.hstack([theta[:, : form.n_own], _solved(slopes, coefficients)])


def _solved(transform: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    unused = (np.einsum("fii->fi", transform) == 0)[:, None] * np.eye(transform.shape[1])
    return np.linalg.solve(transform + unused, coefficients[..., None])[..., 0]


def _anchored(coordinates: Coordinates, _: Any, arrays: Arrays) -> Array:
    return coordinates.anchored(arrays["values"], arrays["anchors"])
