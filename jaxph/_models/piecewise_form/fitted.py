"""The rows' fitted events, and what follows from them: statistics, residuals and scores."""

from typing import Any

import numpy as np

from jaxph._inference.estimates import Estimates
from jaxph._models.piecewise_form.cells import (
    cumulative_baseline,
    exposure_by_cell,
    exposure_matrix,
)
from jaxph._models.piecewise_form.layout import Layout
from jaxph._models.poisson_cells import (
    MANY_EVENTS,
    log_factorial,
    poisson_deviances,
    poisson_residuals,
)
from jaxph._solvers.shapes import Arrays


def coefficient_slopes(layout: Layout, basis: Arrays) -> np.ndarray:
    """The derivatives (fit, cause, column, effect) of the coefficients on the plain design."""
    return basis["transform"][:, None] @ layout.effects.map(basis["transform"], basis["active"])


def hazards_and_risks(
    layout: Layout, rows: Arrays, estimates: Estimates
) -> tuple[np.ndarray, np.ndarray]:
    """The baseline (fit, baseline, cell) and what multiplies it (fit, cause, row)."""
    log_hazard, theta = np.split(estimates.params, [layout.n_hazards], axis=1)
    coefficients = (coefficient_slopes(layout, estimates.basis) @ theta[:, None, :, None])[..., 0]
    risk = np.exp(coefficients @ rows["x"]) * estimates.basis["active"][..., None]
    return np.exp(log_hazard).reshape(len(estimates), -1, layout.n_cells), risk


def expected_events(layout: Layout, rows: Arrays, estimates: Estimates) -> np.ndarray:
    """The hazard over each row's exposure: (fit, cause, row)."""
    hazard, risk = hazards_and_risks(layout, rows, estimates)
    located = layout.locate(rows, estimates.basis["shift"])
    return risk * cumulative_baseline(hazard, layout.timeline, located)


def risk_exposure(layout: Layout, rows: Arrays, estimates: Estimates) -> np.ndarray:
    """The events (fit, baseline term) that a hazard of 1 would give in each cell."""
    located = layout.locate(rows, estimates.basis["shift"])
    weight = rows["weight"] * located.get("density", 1.0)
    risk = hazards_and_risks(layout, rows, estimates)[1] * weight[:, None]
    risks = risk.swapaxes(0, 1) if layout.effects.n_baselines > 1 else [risk.sum(axis=1)]
    return np.hstack([exposure_by_cell(layout.timeline, located, r, layout.n_cells) for r in risks])


def statistics(layout: Layout, rows: Arrays, estimates: Estimates) -> Arrays:
    """The survival log-likelihood of records; for a table, those of a Poisson model."""
    weight, events = rows["weight"], rows["events"]

    def total(values: np.ndarray) -> np.ndarray:
        return np.vecdot(weight, values.sum(axis=1))

    n_shifts = estimates.basis["movable"].sum(axis=1)
    found = {"loglik": estimates.value, "events": total(events), "n_extra": n_shifts}
    if layout.outcome.is_table:
        mean = expected_events(layout, rows, estimates)
        found["loglik"] = estimates.value - total(log_factorial(events))
        found["deviance"] = total(poisson_deviances(events, mean))
        found["pearson"] = total(np.where(mean > 0, (events - mean) ** 2 / mean, 0.0))
        found["n_cells"] = weight.sum(axis=1) * events.shape[1]
        found["tests_fit"] = found["events"] >= MANY_EVENTS * found["n_cells"]
    return found


def residuals(
    layout: Layout, rows: Arrays, estimates: Estimates, kind: str
) -> dict[Any, np.ndarray]:
    """One fit's residuals, by cause."""
    found = poisson_residuals(rows["events"][0], expected_events(layout, rows, estimates)[0], kind)
    return dict(zip(layout.cause_labels, found, strict=True))


def scores(layout: Layout, rows: Arrays, estimates: Estimates) -> tuple[np.ndarray, list[Any]]:
    """Each row's scores for the effects, and for an eliminated baseline."""
    from scipy import sparse

    hazard, risk = hazards_and_risks(layout, rows, estimates)
    located = layout.locate(rows, estimates.basis["shift"])
    events = rows["events"]
    excess = events - risk * cumulative_baseline(hazard, layout.timeline, located)
    slopes = coefficient_slopes(layout, estimates.basis)
    of_effects = sum(
        slopes[:, cause].mT @ rows["x"] * excess[:, cause, None] for cause in range(risk.shape[1])
    )
    if layout.effects.n_baselines == 1:
        events, risk = events.sum(axis=1, keepdims=True), risk.sum(axis=1, keepdims=True)
    of_baseline = []
    for i in range(len(estimates)):
        exposure = exposure_matrix(layout.timeline, located, i, layout.n_cells)
        blocks = []
        for counts, risks, hazards in zip(events[i], risk[i], hazard[i], strict=True):
            block = exposure.copy()
            block.data *= -np.repeat(risks, np.diff(block.indptr)) * hazards[block.indices]
            block.data[block.indptr[1:] - 1] += counts
            blocks.append(block)
        of_baseline.append(sparse.hstack(blocks, format="csr"))
    return np.asarray(of_effects), of_baseline
