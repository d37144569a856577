"""Models and plain reference fits that the tests of piecewise hazards share."""

from itertools import pairwise

import numpy as np
import pandas as pd
import statsmodels.api as sm

import jaxph as jp

BREAKS = [0, 12, 24, 60, 120, 240, 432]
MGUS = jp.PiecewiseExponential("Surv(followup, death) ~ age + sex", breaks=BREAKS)
COVARIATES = "religion + education + cohort"
TRUE_SHIFTS = {"education": {"higher": 2}, "religion": {"regular": 1}}


def any_union(right=COVARIATES, **options):
    outcome = "LifeTable(age, age + 1, unions, at_risk, withdrawn)"
    return jp.PiecewiseExponential(f"{outcome} ~ {right}", **options)


def by_cause(right=COVARIATES, **options):
    outcome = "LifeTable(age, age + 1, [marriage, cohabitation], at_risk, withdrawn)"
    return jp.CompetingRisks(f"{outcome} ~ {right}", **options)


def split(records, entry, exit, event, breaks):
    """One row for each record and interval that it is exposed in, the textbook way."""
    parts = []
    for k, (a, b) in enumerate(pairwise(breaks)):
        time = np.minimum(exit, b) - np.maximum(entry, a)
        part = records.assign(k=k, time=time, d=1.0 * event * (exit <= b), record=records.index)
        parts.append(part[part["time"] > 0])
    return pd.concat(parts, ignore_index=True)


def poisson(rows, x, **options):
    """statsmodels' Poisson fit of `d` with exposure `time`."""
    x = np.asarray(x, dtype=float)
    model = sm.GLM(rows["d"].to_numpy(), x, sm.families.Poisson(), exposure=rows["time"].to_numpy())
    return model.fit(tol=1e-13, **options)


def effects(fit):
    """The estimates and standard errors of the terms that are not baseline."""
    summary = fit.summary()
    return summary.loc[~summary.index.str.contains("baseline"), ["estimate", "std_error"]]
