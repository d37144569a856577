"""The bootstrap of the mgus piecewise fit, beside statsmodels on split rows.

Usage: python benchmarks/bootstrap.py [speed] [volume]
"""

import sys

import numpy as np
import pandas as pd
import statsmodels.api as sm
from harness import compare, in_new_process, peak_gigabytes, timed

import jaxph as jp

BREAKS = np.array([0, 12, 24, 60, 120, 240, 432])
MGUS = jp.datasets.load("mgus")
MODEL = jp.PiecewiseExponential("Surv(followup, death) ~ age + sex", breaks=BREAKS)


def with_jaxph(count: int) -> pd.Series:
    return MODEL.fit(MGUS).bootstrap(count, seed=1, progress=False).summary()["std_error"][-2:]


def with_statsmodels(count: int) -> np.ndarray:
    """The rows are split once; each replicate weights them and starts from the fit."""
    time = MGUS["followup"].to_numpy()
    record, interval = np.nonzero(time[:, None] > BREAKS[:-1])
    exposure = np.minimum(time[record], BREAKS[interval + 1]) - BREAKS[interval]
    y = MGUS["death"].to_numpy()[record] * (time[record] <= BREAKS[interval + 1])
    covariates = np.column_stack([MGUS["age"], MGUS["sex"] == "male"])
    x = np.hstack([np.eye(6)[interval], covariates[record]])
    start = sm.GLM(y, x, sm.families.Poisson(), exposure=exposure).fit().params
    rng, found = np.random.default_rng(1), []
    for _ in range(count):
        weights = np.bincount(rng.integers(0, len(time), len(time)), minlength=len(time))[record]
        drawn = weights > 0
        options = {"exposure": exposure[drawn], "freq_weights": weights[drawn]}
        found.append(sm.GLM(y[drawn], x[drawn], sm.families.Poisson(), **options).fit(start).params)
    return np.std(found, axis=0, ddof=1)[-2:]


def speed() -> None:
    first, _ = timed(lambda: with_jaxph(2000))
    warm, ours = timed(lambda: with_jaxph(2000), 5)
    peer, theirs = timed(lambda: with_statsmodels(2000))
    robust = MODEL.fit(MGUS, robust=True).std_errors[-2:].to_numpy()
    assert np.allclose(ours, robust, rtol=0.07) and np.allclose(theirs, robust, rtol=0.07)
    compare("2,000 replicates, warm", warm, "statsmodels", peer)
    compare("2,000 replicates, first call", first, "statsmodels", peer)
    print(f"Standard errors over the robust ones: {(ours / robust).round(3).tolist()}")


def volume() -> None:
    with_jaxph(10_000)
    few, many = timed(lambda: with_jaxph(10_000), 3)[0], timed(lambda: with_jaxph(100_000))[0]
    peak = peak_gigabytes()
    print(f"100,000 replicates: {many:.1f} s, {many / few:.1f} times 10,000; peak {peak:.2f} GB")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["speed", "volume"]:
        in_new_process({"speed": speed, "volume": volume}[part])
