"""Changes to the data that must not change the fit."""

import numpy as np
import pytest
from pytest import approx
from regression_cases import COUNT_NAMES, NAMES, assert_same_fit, model, simulated

SLOPES = ["x", "group[T.b]", "group[T.c]"]
pytestmark = pytest.mark.parametrize("seed", range(3))


@pytest.mark.parametrize("name", NAMES)
def test_row_order(name, seed):
    data = simulated(seed)
    shuffled = data.sample(frac=1, random_state=seed)
    fit, expected = (model(name).fit(rows, cluster="family") for rows in (shuffled, data))
    assert_same_fit(fit, expected)
    np.testing.assert_allclose(fit.residuals().sort_index(), expected.residuals(), atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"cluster": "family"}], ids=str)
@pytest.mark.parametrize("name", NAMES)
def test_weights_equal_repeated_rows(name, options, seed):
    data = simulated(seed, n=150)
    data.loc[:4, "repeats"] = 0
    fit = model(name).fit(data, weights="repeats", **options)
    expected = model(name).fit(data.loc[data.index.repeat(data["repeats"])], **options)
    assert_same_fit(fit, expected)
    for statistic in ("deviance", "pearson", "df_resid", "aic", "bic", "n_rows"):
        assert getattr(fit, statistic) == approx(getattr(expected, statistic))


@pytest.mark.parametrize("name", NAMES)
def test_the_scale_of_survey_weights(name, seed):
    data = simulated(seed)
    small, large = (
        model(name).fit(data.assign(w=data["time"] * scale), survey_weights="w")
        for scale in (1e-9, 1e9)
    )
    assert_same_fit(small, large, small.params.index)
    assert small.status == large.status == "converged"


@pytest.mark.parametrize("unit", [1e-9, 365.25, 1e9])
@pytest.mark.parametrize("name", NAMES)
def test_the_unit_of_a_covariate(name, unit, seed):
    data = simulated(seed)
    fit, expected = model(name).fit(data.assign(x=data["x"] * unit)), model(name).fit(data)
    assert fit.params["x"] * unit == approx(expected.params["x"], rel=1e-8)
    assert fit.std_errors["x"] * unit == approx(expected.std_errors["x"], rel=1e-7)
    assert_same_fit(fit, expected, expected.params.index.drop("x"))


@pytest.mark.parametrize("unit", [1e-6, 1000])
@pytest.mark.parametrize("name", COUNT_NAMES)
def test_the_unit_of_exposure_moves_only_the_intercept(name, unit, seed):
    data = simulated(seed)
    fit, expected = model(name).fit(data.assign(time=data["time"] * unit)), model(name).fit(data)
    assert fit.params["Intercept"] == approx(expected.params["Intercept"] - np.log(unit))
    assert_same_fit(fit, expected, expected.params.index.drop("Intercept"))


@pytest.mark.parametrize(("unit", "origin"), [(1e-12, 0), (1e12, 0), (1, 1e7)])
def test_the_unit_and_origin_of_a_measurement(unit, origin, seed):
    data, line = simulated(seed), model("least_squares")
    fit, expected = line.fit(data.assign(value=data["value"] * unit + origin)), line.fit(data)
    np.testing.assert_allclose(fit.params[SLOPES] / unit, expected.params[SLOPES], rtol=1e-6)
    np.testing.assert_allclose(fit.std_errors / unit, expected.std_errors, rtol=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_an_uncentred_year_with_its_square(name, seed):
    data = simulated(seed).eval("x = family % 11")
    terms, calendar = "time + x + I(x ** 2)", data.eval("x = x + 1990")
    fit, expected = model(name, terms).fit(calendar), model(name, terms).fit(data)
    assert_same_fit(fit, expected, ["time", "I(x ** 2)"], rtol=1e-6)
    columns = ["estimate", "lower", "upper"]
    found = fit.predict(calendar)[columns]
    np.testing.assert_allclose(found, expected.predict(data)[columns], rtol=1e-6, atol=1e-8)
