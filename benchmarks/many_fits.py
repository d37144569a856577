"""Bootstraps and groups, the work that a device can share. Each gives its standard errors."""

from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
from road_groups import FORMULA, simulate

import jaxph as jp

BREAKS = [0, 12, 24, 60, 120, 240, 432]
# A law's replicate costs far more than the others'.
FEWER_FOR_A_LAW = 8


def bootstrap(fitted: Callable, kind: str, count: int) -> np.ndarray:
    fit = fitted()
    return fit.bootstrap(count, seed=1, kind=kind, progress=False).summary()["std_error"].to_numpy()


def by_area(model, data) -> np.ndarray:
    return model.fit_by(data, "area", progress=False).summary()["std_error"].to_numpy()


def cases(replicates: int, groups: int) -> Iterator[tuple[str, Callable[[], np.ndarray]]]:
    mgus, cells = jp.datasets.load("mgus"), simulate(20)
    records, poisson = (
        "Surv(followup, death) ~ age + sex",
        jp.Poisson(FORMULA, exposure="person_years"),
    )
    models = {
        "Poisson": (poisson, cells, replicates),
        "piecewise": (jp.PiecewiseExponential(records, breaks=BREAKS), mgus, replicates),
        "law": (jp.Parametric(records), mgus, max(replicates // FEWER_FOR_A_LAW, 2)),
    }
    for name, (model, data, count) in models.items():
        families = data.assign(family=np.arange(len(data)) // 4)
        for kind in ("row", "cluster", "parametric"):
            label = f"{name}, {count:,} {kind} replicates"
            # The first call makes the fit, and later ones only resample it.
            fitted = cache(
                partial(model.fit, families, cluster="family" if kind == "cluster" else None)
            )
            yield label, partial(bootstrap, fitted, kind, count)
    yield f"Poisson, {groups:,} groups", partial(by_area, poisson, simulate(groups))
