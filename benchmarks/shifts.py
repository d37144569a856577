"""The 81 candidate shifts of the simulated first unions, beside a loop over statsmodels."""

import itertools

import numpy as np
import statsmodels.api as sm
from harness import compare, timed

import jaxph as jp

ROWS = jp.datasets.load("first_union_simulated").assign(
    unions=lambda rows: rows["marriage"] + rows["cohabitation"],
    higher=lambda rows: rows["education"] == "higher",
    regular=lambda rows: rows["religion"] == "regular",
)
FORMULA = "LifeTable(age, age + 1, unions, at_risk, withdrawn) ~ religion + education + cohort"


def with_jaxph(columns: list[str]) -> jp.Fit:
    return jp.PiecewiseExponential(FORMULA, shift=jp.Shift(columns)).fit(ROWS)


def with_statsmodels() -> tuple[float, int, int]:
    """The least deviance and its shifts. Only the baseline's columns are rebuilt in the loop."""
    factors = (ROWS[name].to_numpy() for name in ("religion", "education", "cohort"))
    covariates = np.hstack([values[:, None] == np.unique(values)[1:] for values in factors])
    age, higher, regular, events = (
        ROWS[n].to_numpy() for n in ("age", "higher", "regular", "unions")
    )
    exposure = (ROWS["at_risk"] - (events + ROWS["withdrawn"]) / 2).to_numpy()
    found = []
    for first, second in itertools.product(range(-4, 5), repeat=2):
        time = age - first * higher - second * regular
        x = np.hstack([time[:, None] == np.unique(time), covariates]).astype(float)
        fit = sm.GLM(events, x, sm.families.Poisson(), exposure=exposure).fit()
        found.append((fit.deviance, first, second))
    return min(found)


if __name__ == "__main__":
    jp.PiecewiseExponential  # noqa: B018 (imports are not timed)
    first_call, _ = timed(lambda: with_jaxph(["higher", "regular"]))
    warm, fit = timed(lambda: with_jaxph(["higher", "regular"]), 9)
    peer, (deviance, *shifts) = timed(with_statsmodels, 3)
    assert shifts == fit.shifts["estimate"].tolist() and abs(deviance - fit.deviance) < 1e-5
    compare("81 shifts, warm", warm, "statsmodels", peer)
    compare("81 shifts, first call", first_call, "statsmodels", peer)
    seconds, _ = timed(lambda: with_jaxph(["education", "religion"]), 3)
    print(f"Five shifts, with 59,049 candidates, warm: {seconds:.3f} s")
