"""What follows from fitted rates: their change, projections, and standardised rates."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pytest import approx
from regression_cases import model, peer

import jaxph as jp

FORMULA = "deaths ~ year + age_group + sex"
LIMITS = ["estimate", "lower", "upper"]


def both(formula, road):
    expected = smf.poisson(formula, road, exposure=road["person_years"]).fit(disp=0)
    return jp.Poisson(formula, exposure="person_years").fit(road), expected


def test_annual_change(road):
    fit, expected = both(FORMULA, road)
    change = 100 * np.expm1([expected.params["year"], *expected.conf_int().loc["year"]])
    assert_allclose(fit.annual_change("year")[LIMITS], [change], rtol=1e-6)
    assert_allclose(fit.annual_change("year", road.head(2))[LIMITS], [change] * 2, rtol=1e-6)


def test_annual_change_that_differs_by_sex(road):
    fit, expected = both("deaths ~ t * sex + age_group", road)
    with pytest.raises(jp.DataError, match="not one number"):
        fit.annual_change("t")
    men = expected.t_test("t + t:sex[T.male] = 0")
    found = fit.annual_change("t", {"t": 3, "sex": "male", "age_group": "60+"})
    assert_allclose(found[LIMITS], [100 * np.expm1([*men.effect, *men.conf_int()[0]])], rtol=1e-6)


def test_no_annual_change_from_odds_or_a_plain_line(data):
    for name in ("logistic", "least_squares"):
        with pytest.raises(jp.DataError, match="not a ratio of rates"):
            model(name).fit(data).annual_change("x")


def test_annual_change_that_also_acts_through_the_inflation(data):
    fit = jp.ZeroInflatedPoisson("zeros ~ x + group", exposure="time", inflation="x").fit(data)
    with pytest.raises(jp.DataError, match="the inflation"):
        fit.annual_change("x")
    p = peer("zero_inflated", data, inflation="x").params
    kept = 1 / (1 + np.exp(p["inflation:Intercept"] + p["inflation:x"] * np.array([0, 1])))
    found = fit.annual_change("x", {"x": 0, "group": "a"})["estimate"].item()
    assert found == approx(100 * (np.exp(p["x"]) * kept[1] / kept[0] - 1))


def test_projections(road):
    fit, expected = both(FORMULA, road)
    new = road.query("year == 2000").assign(year=2010)
    frame = expected.get_prediction(new, which="linear").summary_frame()
    found = fit.predict(new)
    assert_allclose(found[LIMITS], np.exp(frame[["predicted", "ci_lower", "ci_upper"]]), rtol=1e-6)
    assert found["row"].tolist() == list(new.index)


@pytest.mark.filterwarnings("ignore:Rate ratios differ")
@pytest.mark.parametrize("ages", ["15+", "40+"])
@pytest.mark.parametrize("standard", ["who_2000", "pooled"])
def test_a_saturated_model_gives_the_directly_standardised_rates(standard, ages, road):
    road = road.query("year == 1990")
    fit = jp.Poisson("deaths ~ age_group * sex", exposure="person_years").fit(road)
    options = {"strata": "age_group", "standard": standard, "by": "sex", "ages": ages, "per": 1e5}
    found = fit.standardized_rates(road[::-1], **options)
    direct = jp.standardize_direct(road, events="deaths", exposure="person_years", **options)
    spread = np.exp(1.959964 * direct["std_error"] / direct["estimate"])
    assert found["sex"].tolist() == ["female", "male"]
    assert_allclose(found["estimate"], direct["estimate"])
    assert_allclose(found["upper"], direct["estimate"] * spread, rtol=1e-6)


def test_standardised_rates_with_own_weights(road):
    fit, expected = both(FORMULA, road)
    standard = pd.DataFrame({"age_group": ["60+", "15-39", "40-59"], "weight": [1, 2, 5]})
    found = fit.standardized_rates(road, strata="age_group", standard=standard, by=["year", "sex"])
    rows = road.assign(rate=expected.predict(road)).merge(standard).eval("part = rate * weight / 8")
    assert_allclose(found["estimate"], rows.groupby(["year", "sex"])["part"].sum(), rtol=1e-6)


def test_standardised_rates_need_each_stratum_once(road):
    fit, options = both(FORMULA, road)[0], {"strata": "age_group", "standard": "equal"}
    with pytest.raises(jp.DataError, match="a stratum twice"):
        fit.standardized_rates(road, by="year", **options)
    with pytest.raises(jp.DataError, match="lacks a stratum"):
        fit.standardized_rates(road[1:], by=["year", "sex"], **options)
    with pytest.warns(jp.DataWarning):
        fit.standardized_rates(road, strata="age_group", standard="who_2000", by=["year", "sex"])


def test_standardised_rates_beside_a_stratum_without_events(road):
    road = road.query("year == 1990").eval("deaths = deaths * (age_group != '60+')")
    fit = jp.Poisson("deaths ~ age_group * sex", exposure="person_years").fit(road)
    found = fit.standardized_rates(road, strata="age_group", standard="equal", by="sex")
    rates = (road["deaths"] / road["person_years"]).groupby(road["sex"]).mean()
    assert_allclose(found["estimate"], rates)
    assert (found["lower"] > 0).all()
