"""Files of every format version open whole, and give what a new fit of their model gives.

Run this file to write those that the current version lacks. Never write an old one again.
"""

from pathlib import Path

import pandas as pd
import pytest
from hazards import BREAKS

import jaxph as jp
from jaxph._inference.saving import VERSION

SAVED = Path(__file__).with_name("saved")
UNIONS = "LifeTable(age, age + 1, [marriage, cohabitation], at_risk, withdrawn) ~ cohort"
TREND = "deaths ~ year + age_group + sex"
CASES = {
    "piecewise": (
        jp.PiecewiseExponential(
            "Surv(followup, death) ~ bs(age, df=3)", breaks=BREAKS, strata="sex"
        ),
        "mgus",
        {"cluster": "age"},
    ),
    "piecewise_fractional_shift": (
        jp.PiecewiseExponential(
            "Counts(age_start, age_end, deaths, months)", shift={"country": {"Kenya": 0.25}}
        ),
        "ghana_kenya",
        {},
    ),
    "competing": (
        jp.CompetingRisks(UNIONS, baseline="proportional", shift=jp.Shift("education")),
        "first_union_simulated",
        {},
    ),
    "parametric": (jp.Parametric("Surv(followup, death) ~ age + sex"), "mgus", {}),
    "poisson": (jp.Poisson(TREND, exposure="person_years"), "road_deaths", {"robust": True}),
    "negative_binomial": (jp.NegativeBinomial(TREND, exposure="person_years"), "road_deaths", {}),
    "zero_inflated": (
        jp.ZeroInflatedPoisson("cohabitation ~ cohort", exposure="at_risk"),
        "first_union_simulated",
        {},
    ),
    "logistic": (jp.Logistic("death ~ center(age) + C(sex, contr.sum) + hgb"), "mgus", {}),
    "least_squares": (jp.LeastSquares("log(deaths) ~ poly(year, 2) + sex"), "road_deaths", {}),
}


@pytest.mark.parametrize("version", range(1, VERSION + 1))
@pytest.mark.parametrize("name", CASES)
def test_a_saved_fit_opens_whole(name, version):
    model, data, options = CASES[name]
    rows = jp.datasets.load(data)
    loaded, fit = jp.load(SAVED / f"{name}_v{version}.json"), model.fit(rows, **options)
    assert (loaded.model, loaded.status) == (model, fit.status)
    assert (loaded.n_params, loaded.aic) == (fit.n_params, pytest.approx(fit.aic))
    new = rows.dropna().iloc[[0, -1]]
    for result in (lambda f: f.summary(), lambda f: f.cov, lambda f: f.predict(new)):
        pd.testing.assert_frame_equal(result(loaded), result(fit), rtol=1e-5, atol=1e-9)
    if fit.shifts is not None:
        pd.testing.assert_frame_equal(loaded.shifts, fit.shifts)


if __name__ == "__main__":
    for name, (model, data, options) in CASES.items():
        if not (path := SAVED / f"{name}_v{VERSION}.json").exists():
            model.fit(jp.datasets.load(data), **options).save(path)
