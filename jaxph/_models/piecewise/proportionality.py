"""The score test that a piecewise model's effects do not change with time."""

from functools import cache

import numpy as np
import pandas as pd

from jaxph._errors import DataError
from jaxph._hazards.proportionality import score_tests, transformed
from jaxph._inference.fitted import Fitted
from jaxph._models.piecewise.estimation import Estimator
from jaxph._observed.exposure import cumulative_baseline, exposure_by_cell


def proportionality_test(estimator: Estimator, fitted: Fitted, transform: str) -> pd.DataFrame:
    """Each effect may drift with the transform of what time() is in each interval."""
    structure, estimates = estimator.structure, fitted.estimates
    effects, timeline = structure.effects, structure.timeline
    sample = fitted.rows_for("A test of proportionality")
    if estimator.spread or len(timeline) < 2:
        raise DataError("This test needs two or more intervals, and shifts of whole intervals.")
    scale = np.tile(_time_scale(estimator, fitted, transform), len(structure.strata))
    own = np.flatnonzero(np.isfinite(fitted.reported.values[0, structure.effect_terms]))
    mapping = effects.coefficients(np.eye(len(effects))[None, :, own])[0]
    gradient, gross = np.zeros(len(own)), np.zeros((3, len(own), len(own)))
    moments = np.zeros((effects.n_baselines, structure.n_cells, 1 + len(own)))

    for _, rows in structure.spells(sample.batch):
        hazard, risk, _, located = estimator.fitted(rows, estimates)
        x, weight = np.asarray(rows.covariates.x)[0], rows.weight[0]
        passed = [cumulative_baseline(hazard * scale**n, timeline, located)[0] for n in range(3)]
        density = weight if located.density is None else weight * located.density[0]
        for cause, risks in enumerate(risk[0]):
            b, design = cause % effects.n_baselines, mapping[cause].T @ x
            events = rows.outcome.events[0, cause] * scale[located.exit_cell[0]]
            gradient += design @ (weight * (events - risks * passed[1][b]))
            gross += [(design * weight * risks * each[b]) @ design.T for each in passed]
            columns = np.vstack([np.ones(len(weight)), design]) * density * risks
            by_cell = exposure_by_cell(timeline, located, columns, structure.n_cells, weight[None])
            moments[b] += (by_cell * hazard[0, b]).T

    @cache
    def information(power: int) -> np.ndarray:
        expected = moments[..., 0]
        share = np.divide(scale**power, expected, out=np.zeros_like(expected), where=expected > 0)
        sums = moments[..., 1:].reshape(share.size, -1)
        return gross[power] - (sums.T * share.ravel()) @ sums

    sources = fitted.form.terms.sources[structure.effect_terms]
    names = ["cause" if effects.slots[1, i] == 0 else sources[i] for i in own]
    return score_tests(gradient, information, names)


def _time_scale(estimator: Estimator, fitted: Fitted, transform: str) -> np.ndarray:
    """The transform in each interval, from 0 in the first."""
    structure, rows = estimator.structure, fitted.rows_for("").rows
    timeline = structure.timeline
    if transform == "km":  # That of the pooled hazards, which a table has too.
        located = structure.locate(fitted.rows_for("").batch, structure.shifts(fitted.estimates))
        weight = rows.weight * (1.0 if located.density is None else located.density[0])
        time = exposure_by_cell(timeline, located, weight[None], structure.n_cells)
        time = time.reshape(-1, len(timeline)).sum(axis=0)
        step = located.exit_cell[0] % len(timeline)
        events = np.bincount(step, rows.weight * rows.outcome.events.sum(axis=0), len(timeline))
        passing = events / np.where(time > 0, time, 1.0) * timeline.widths
        scale = -np.expm1(passing / 2 - np.cumsum(passing))
    elif transform == "rank":
        scale = np.arange(len(timeline), dtype=float)
    else:
        scale = transformed(transform, timeline.middles, rows.outcome, rows.weight)
    return scale - scale[0]
