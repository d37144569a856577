"""The multiplicative model and the tests of a common ratio, against statsmodels' Poisson GLM."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.genmod.families import Poisson
from statsmodels.genmod.generalized_linear_model import GLM

import jaxph as jp

COMMON = {"events": "deaths", "exposure": "person_years", "strata": "age", "by": "area"}
VALUES = ["estimate", "std_error", "lower", "upper"]
pytestmark = pytest.mark.filterwarnings("error::jaxph.DataWarning")


@pytest.fixture
def areas():
    """Four simulated areas with five ages each."""
    random = np.random.default_rng(3)
    area, age = np.indices((4, 5)).reshape(2, -1)
    time = random.uniform(50, 3000, 20)
    deaths = random.poisson(time * 0.004 * np.exp(0.5 * age - 0.3 * area))
    return pd.DataFrame({"area": area, "age": age, "deaths": deaths, "person_years": time})


def glm(data):
    """The coefficients are the areas after the first, then every age."""
    design = np.c_[pd.get_dummies(data["area"], drop_first=True), pd.get_dummies(data["age"])]
    exposure = data["person_years"].to_numpy()
    model = GLM(data["deaths"].to_numpy(), design.astype(float), Poisson(), exposure=exposure)
    return model.fit(tol=1e-13)


def p_value(fit):
    return stats.chi2.sf(min(fit.deviance, fit.pearson_chi2), fit.df_resid)


@pytest.mark.parametrize("constraint", ["hoem", "first", "last", "sum"])
def test_every_constraint_by_the_delta_method(areas, constraint):
    areas = areas.drop(index=7)
    time = areas.pivot(index="area", columns="age", values="person_years").fillna(0).to_numpy()

    def effects(params):
        theta, rate = np.exp(np.r_[0, params[:3]]), np.exp(params[3:])
        scale = {
            "hoem": theta @ time @ rate / (time.sum(axis=0) @ rate),
            "first": theta[0],
            "last": theta[-1],
            "sum": theta.prod() ** 0.25,
        }[constraint]
        return np.r_[theta / scale, rate * scale]

    fit = glm(areas)
    slopes = np.array([effects(fit.params + 1e-20j * step).imag / 1e-20 for step in np.eye(8)])
    errors = np.sqrt(np.diag(slopes.T @ fit.cov_params() @ slopes))
    result = pd.concat(
        jp.standardize_model(areas, **COMMON, constraint=constraint, effects=which)
        for which in ("groups", "strata")
    )
    assert_allclose(result["estimate"], effects(fit.params), rtol=1e-8)
    assert_allclose(result["std_error"], errors, rtol=1e-6, atol=1e-12)
    assert_allclose(
        result[["deviance", "df_resid", "homogeneity_p"]].iloc[0], [fit.deviance, 11, p_value(fit)]
    )


def margins(data):
    return [data.groupby(name, as_index=False)["deaths"].sum()[::-1] for name in ("area", "age")]


def test_the_two_margins_are_enough(areas):
    result = jp.standardize_model(areas.drop(columns="deaths"), **COMMON, totals=margins(areas))
    assert_allclose(result[VALUES], jp.standardize_model(areas, **COMMON)[VALUES])
    assert "deviance" not in result


def test_totals_are_enough_for_the_smr(towns, state):
    common = COMMON | {"by": "town", "standard": state}
    totals = {"town": ["Newton", "Alton"], "deaths": [526, 886]}
    exposure = towns.drop(columns="deaths")
    result = jp.standardize_indirect(exposure, **common, totals=totals)
    assert_allclose(result["estimate"], [0.9580994549, 1.092999724])
    alone = jp.standardize_indirect(exposure[:3], **common | {"by": None}, totals=886)
    assert_allclose(alone["estimate"], 0.9580994549)
    with pytest.warns(jp.DataWarning, match="No row for a stratum.*Alton"):
        jp.standardize_indirect(exposure[1:], **common, totals=totals)
    with pytest.raises(jp.DataError, match="missing in row 0"):
        lost = exposure.assign(person_years=exposure["person_years"][1:])
        jp.standardize_indirect(lost, **common, totals=totals)
    with pytest.raises(jp.DataError, match="no rates by stratum"):
        jp.standardize_indirect(exposure, **common | {"standard": None}, totals=totals)


def test_bad_margins(areas):
    by_area, by_age = margins(areas)
    for totals, message in [
        (by_area, "two tables"),
        ((by_age, by_area), "needs the columns"),
        ((by_area[1:], by_age), "no row for area=3"),
        ((by_area.assign(area=by_area["area"] + 1), by_age), "that the data lack in row 3"),
        ((by_area.assign(deaths=1), by_age), "sums to 4 by group"),
    ]:
        with pytest.raises(jp.DataError, match=message):
            jp.standardize_model(areas, **COMMON, totals=totals)


def test_a_group_and_a_stratum_without_events_leave_the_rest_right(areas):
    live = (areas["area"] != 3) & (areas["age"] != 0)
    data = areas.assign(deaths=areas["deaths"] * live)
    result = jp.standardize_model(data, **COMMON, constraint="first")
    fit = glm(areas[live])
    assert_allclose(result["estimate"], [1, *np.exp(fit.params[:2]), 0])
    assert_allclose(result["std_error"][1:3], np.exp(fit.params[:2]) * fit.bse[:2], rtol=1e-6)
    expected = areas["person_years"][16:] @ np.exp(fit.params[2:])
    assert_allclose(result["upper"][3], 3.688879454 / expected)
    with pytest.raises(jp.DataError, match="needs events in area=3"):
        jp.standardize_model(data, **COMMON, constraint="last")


def test_groups_that_barely_overlap():
    data = pd.DataFrame({"area": [0, 0, 1, 1], "age": [0, 1, 1, 2]})
    data = data.assign(deaths=[1e6, 1, 6, 1e6], person_years=[1e9, 10, 20, 1e7])
    result = jp.standardize_model(data, **COMMON, constraint="first")
    assert_allclose(result[["estimate", "std_error"]].iloc[1], [3, 3 * (1 + 1 / 6) ** 0.5])


@pytest.mark.parametrize(
    ("age", "deaths"), [([0, 1, 2, 3], [5, 6, 7, 8]), ([0, 1, 1, 2], [5, 0, 7, 8])]
)
def test_no_finite_maximum_is_an_error(age, deaths):
    data = {"area": [0, 0, 1, 1], "age": age, "deaths": deaths, "person_years": [100] * 4}
    with pytest.raises(jp.ConvergenceError, match="cannot be told apart"):
        jp.standardize_model(data, **COMMON)


def test_homogeneity_against_a_reference_and_against_the_rest(areas):
    paired = jp.standardize_direct(areas, **COMMON, standard="pooled", reference=0)
    expected = [p_value(glm(areas[areas["area"].isin([0, area])])) for area in (1, 2, 3)]
    assert_allclose(paired["homogeneity_p"], [np.nan, *expected], rtol=1e-6)
    rest = areas.groupby([areas["area"] == 2, "age"])[["deaths", "person_years"]].sum()
    pooled = jp.standardize_indirect(areas, **COMMON)
    assert_allclose(pooled["homogeneity_p"][2], p_value(glm(rest.reset_index())), rtol=1e-6)


def test_ratios_that_disagree_are_flagged():
    """The second cohort of Berry and Harrison's table 2.3, and one with a constant ratio."""
    data = {"area": [0, 0, 1, 1], "age": [0, 1] * 2, "deaths": [80, 180, 240, 120]}
    data["person_years"] = [120, 60] * 2
    with pytest.warns(jp.DataWarning, match=r"ratios differ between strata in 1 group \(area=0"):
        result = jp.standardize_indirect(data, **COMMON, standard={"age": [0, 1], "rate": [1, 1]})
    expected = stats.power_divergence([80, 180], [520 / 3, 260 / 3], lambda_=0).pvalue
    assert_allclose(result["homogeneity_p"], [expected, 1])
    assert result["note"].tolist() == ["rate ratios differ between strata", ""]


@pytest.mark.parametrize("means", [np.full(100, 1.3), np.geomspace(0.001, 20, 19)])
def test_sparse_tables_raise_no_false_alarm(means):
    area, age = np.indices((2000, len(means))).reshape(2, -1)
    deaths = np.random.default_rng(0).poisson(means[age])
    data = {"area": area, "age": age, "deaths": deaths, "person_years": np.ones(len(age))}
    standard = {"age": range(len(means)), "rate": means}
    result = jp.standardize_indirect(data, **COMMON, standard=standard)
    assert (result["homogeneity_p"] < 0.05).mean() < 0.065  # Three standard errors above 5%.
