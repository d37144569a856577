"""Inputs that trip other packages."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from regression_cases import COUNT_NAMES, NAMES, OUTCOMES, assert_same_fit, model

import jaxph as jp

every_model = pytest.mark.parametrize("name", NAMES)
count_models = pytest.mark.parametrize("name", COUNT_NAMES)


def changed(data, column, rows, value):
    return data.assign(**{column: data[column].mask(data.index.isin(rows), value)})


@pytest.mark.parametrize("value", [-1, np.inf])
@pytest.mark.parametrize("role", ["outcome", "time", "repeats"])
@count_models
def test_negative_or_infinite_amounts(name, role, value, data):
    column = OUTCOMES[name] if role == "outcome" else role
    with pytest.raises(jp.DataError, match=f"'{column}' is negative or not finite in rows 3, 8"):
        model(name).fit(changed(data, column, [3, 8], value), weights="repeats")


@every_model
def test_an_infinite_covariate(name, data):
    with pytest.raises(jp.DataError, match="'x' is not finite in row 5"):
        model(name).fit(changed(data, "x", [5], np.inf))
    with pytest.raises(jp.DataError, match=r"'log\(x\)' is not finite in rows"):
        model(name, "log(x)").fit(data)


def test_a_product_that_overflows(data):
    with pytest.raises(jp.DataError, match="too large"):
        model("poisson", "x:time").fit(data.eval("x = x * 1e200").eval("time = time * 1e200"))


def test_more_events_than_trials():
    with pytest.raises(jp.DataError, match="'dead' exceeds 'n' in row 1"):
        jp.Logistic("dead ~ 1", trials="n").fit({"dead": [1, 5], "n": [4, 4]})


def test_status_codes(data):
    expected = model("logistic").fit(data)
    assert_same_fit(model("logistic").fit(data.astype({"flag": bool})), expected)
    for labels, remedy in [((1, 2), "flag == 2"), (("no", "yes"), "flag == 'yes'")]:
        coded = data.assign(flag=np.array(labels)[data["flag"]])
        with pytest.raises(jp.DataError, match=remedy):
            model("logistic").fit(coded)
        assert_same_fit(jp.Logistic(f"{remedy} ~ x + group").fit(coded), expected)


@count_models
def test_zero_exposure(name, data):
    empty = changed(changed(data, "time", [0, 1], 0), OUTCOMES[name], [0, 1], 0)
    fit = model(name).fit(empty)
    assert_same_fit(fit, model(name).fit(data.iloc[2:]))
    assert fit.notes == ["Left out 2 rows in which 'time' is 0."]
    with pytest.raises(jp.DataError, match="events but 'time' is 0 in row 1"):
        model(name).fit(changed(empty, OUTCOMES[name], [1], 2))


def test_fractional_deaths_above_their_exposure():
    rows = {"deaths": [2.5, 0.75], "years": [1.0, 0.25]}
    fit = jp.Poisson("deaths ~ 1", exposure="years").fit(rows)
    assert fit.predict()["estimate"].item() == approx(3.25 / 1.25)
    with pytest.raises(jp.DataError, match="fractional"):
        jp.ZeroInflatedPoisson("deaths ~ 1").fit(rows)


@every_model
def test_missing_values_lose_the_row_everywhere(name, data):
    gappy = data.assign(unused=np.nan)
    for row, column in enumerate(["x", "group", OUTCOMES[name], "repeats", "family"]):
        gappy = changed(gappy, column, [row], None)
    options = {"weights": "repeats", "cluster": "family"}
    for frame in (gappy, gappy.convert_dtypes()):
        fit = model(name).fit(frame, **options)
        assert_same_fit(fit, model(name).fit(data.iloc[5:], **options))
        assert fit.notes[0].startswith("Left out 5 rows with a missing value in")
        assert fit.residuals().index[0] == 5


@pytest.mark.parametrize("name", NAMES[:4])
def test_a_level_without_events(name, data):
    data.loc[data["group"] == "c", OUTCOMES[name]] = 0
    fit = model(name).fit(data)
    assert (fit.status, fit.params["group[T.c]"]) == ("boundary", -np.inf)
    assert np.isnan(fit.std_errors["group[T.c]"]) and "group[T.c]" in fit.notes[0]
    others = model(name).fit(data.query("group != 'c'"))
    assert_same_fit(fit, others, others.params.index, rtol=1e-6)
    predicted = fit.predict(data.head(3))
    assert predicted["estimate"][2] == 0
    columns = ["estimate", "lower", "upper"]
    assert_allclose(predicted[columns][:2], others.predict(data.head(2))[columns], rtol=1e-6)


def test_a_reference_level_without_events(data):
    data.loc[data["group"] == "a", "count"] = 0
    fit, others = model("poisson").fit(data), model("poisson").fit(data.query("group != 'a'"))
    assert fit.params.drop("x").tolist() == [-np.inf, np.inf, np.inf]
    assert_same_fit(fit, others, ["x"])
    rates = fit.predict(data.head(3))["estimate"].tolist()
    assert rates == approx([0, *others.predict(data[1:3])["estimate"]])


def test_separation_by_a_combination_of_columns(data):
    data["z"] = data["x"] + (data.index < 30) * data["time"]
    data.loc[:29, "count"] = 0
    fit = model("poisson", "x + z + time").fit(data)
    assert fit.status == "boundary" and fit.params[["x", "z"]].tolist() == [np.inf, -np.inf]
    assert_same_fit(fit, model("poisson", "x + time").fit(data[30:]), ["Intercept", "time"], 1e-6)


def test_complete_separation(data):
    fit = jp.Logistic("x > 0.3 ~ x").fit(data)
    assert fit.status == "boundary" and fit.params.tolist() == [-np.inf, np.inf]
    assert fit.std_errors.isna().all() and fit.loglik == approx(0, abs=1e-6)


@pytest.mark.parametrize("extra", ["I(2 * x + 1)", "I(0 * x + 7)", "I(0 * x)", "I(group == 'b')"])
@every_model
def test_aliased_columns(name, extra, data):
    fit, expected = model(name, f"group + x + {extra}").fit(data), model(name).fit(data)
    assert np.isnan(fit.params[extra]) and extra in fit.notes[0]
    assert (fit.status, fit.df_resid) == ("converged", expected.df_resid)
    assert fit.aic == approx(expected.aic)
    assert_same_fit(fit, expected, expected.params.index)
    assert_allclose(fit.predict(data)["upper"], expected.predict(data)["upper"], rtol=1e-6)


def test_a_prediction_that_an_aliased_term_would_decide(data):
    data = data.assign(old=data["family"] > 12).query("not (old and group == 'c')")
    fit = model("poisson", "group * old").fit(data)
    with pytest.warns(jp.DataWarning, match="row 1"):
        found = fit.predict({"group": ["b", "c"], "old": [True, True]})
    cell = data.query("old and group == 'b'")
    assert found["estimate"][0] == approx(cell["count"].sum() / cell["time"].sum())
    assert found.loc[1, ["estimate", "lower", "upper"]].isna().all()


def test_no_covariates(data):
    fit = model("poisson", "1").fit(data)
    assert fit.predict()["estimate"].item() == approx(data["count"].sum() / data["time"].sum())
    assert fit.std_errors.item() == approx(data["count"].sum() ** -0.5)


@pytest.mark.parametrize("name", NAMES[:4])
def test_no_events(name, data):
    with pytest.raises(jp.DataError, match="no events"):
        model(name).fit(data.assign(**{OUTCOMES[name]: 0}))


@every_model
def test_no_rows(name, data):
    with pytest.raises(jp.DataError, match="no rows"):
        model(name).fit(data[:0])
    with pytest.raises(jp.DataError, match="Left out 200 rows with a missing value in 'x'"):
        model(name).fit(data.assign(x=np.nan))


def test_as_many_terms_as_rows():
    fit = jp.LeastSquares("y ~ x").fit({"x": [1, 2], "y": [3, 5]})
    assert fit.params.tolist() == approx([1, 2]) and fit.std_errors.isna().all()
    assert "no standard errors" in str(fit)


@every_model
def test_predicting_for_a_new_or_missing_level(name, data):
    fit = model(name).fit(data)
    with pytest.raises(jp.DataError, match="new level 'd'"):
        fit.predict({"x": 0, "group": "d"})
    with pytest.raises(jp.DataError, match="'group' is missing"):
        fit.predict({"x": [0, 0], "group": ["a", None]})


@count_models
def test_a_count_needs_the_new_rows_exposure(name, data):
    fit, new = model(name).fit(data), data.drop(columns="time")
    with pytest.raises(jp.DataError, match="need the column 'time'"):
        fit.predict(new, "count")
    counts = fit.predict(new.assign(time=10), "count")
    assert_allclose(counts[["estimate", "upper"]], 10 * fit.predict(new)[["estimate", "upper"]])


def test_underdispersed_counts_give_the_poisson_fit(data):
    data["spread"] = data["count"] = np.round(data["time"] * np.exp(1 + 0.4 * data["x"]))
    fit, poisson = model("negative_binomial").fit(data), model("poisson").fit(data)
    assert (fit.status, fit.params["alpha"]) == ("boundary", 0) and "alpha is 0" in fit.notes[0]
    assert_same_fit(fit, poisson, poisson.params.index)
    assert (fit.loglik, fit.deviance) == approx((poisson.loglik, poisson.deviance))
    assert_allclose(fit.predict(data)["upper"], poisson.predict(data)["upper"])
    assert fit.overdispersion_test().tolist() == [0, 1, 0]
    robust = [model(name).fit(data, robust=True) for name in ("negative_binomial", "poisson")]
    assert_same_fit(*robust, poisson.params.index)


@pytest.mark.parametrize("zeros", [0, 1])
def test_no_excess_of_zeros_gives_the_poisson_fit(zeros, data):
    data["zeros"] = data["count"] = np.maximum(data["count"], data.index >= zeros * 10)
    fit, poisson = model("zero_inflated").fit(data), model("poisson").fit(data)
    assert (fit.status, fit.params["inflation:Intercept"]) == ("boundary", -np.inf)
    assert_same_fit(fit, poisson, poisson.params.index)
    columns = ["estimate", "lower", "upper"]
    assert_allclose(fit.predict(data)[columns], poisson.predict(data)[columns], rtol=1e-6)


@pytest.mark.parametrize("name", NAMES[:4])
def test_a_fit_cut_short_is_never_converged(name, data):
    with pytest.raises(jp.ConvergenceError, match="ran out of steps"):
        model(name).fit(data, solver=jp.Newton(max_steps=1))


def test_awkward_names(data):
    renamed = data.rename(columns={"x": "alpha", "group": "âge du père", "time": "weight"})
    fit = jp.NegativeBinomial("spread ~ alpha + `âge du père`", exposure="weight").fit(renamed)
    names = ["Intercept", "`alpha`", "âge du père[T.b]", "âge du père[T.c]", "alpha"]
    assert list(fit.params.index) == names
    assert_allclose(fit.params, model("negative_binomial").fit(data).params)


def test_a_column_called_intercept(data):
    fit = model("poisson", "Intercept + group").fit(data.rename(columns={"x": "Intercept"}))
    assert fit.params.index.is_unique
    assert_allclose(fit.summary(), model("poisson").fit(data).summary())


def test_the_users_frame_and_the_fit_leave_each_other_alone(data):
    data = data.astype({"count": float})
    before = data.copy()
    fit = model("poisson").fit(data, weights="repeats")
    pd.testing.assert_frame_equal(data, before)
    residuals = fit.residuals()
    data.loc[:, ["count", "time", "x"]] = 1.0
    pd.testing.assert_series_equal(fit.residuals(), residuals)


def test_huge_counts_keep_their_digits():
    rows = {"deaths": [3e12, 6e12], "years": [1e15, 1e15], "late": [0, 1]}
    fit = jp.Poisson("deaths ~ late", exposure="years").fit(rows)
    assert fit.params["late"] == approx(np.log(2), rel=1e-12)
    assert fit.std_errors["late"] == approx(np.sqrt(1 / 3e12 + 1 / 6e12), rel=1e-6)


def test_one_event_beside_a_billion():
    rows = {"deaths": [1e9, 1], "late": [0, 1]}
    fit = jp.Poisson("deaths ~ late").fit(rows)
    assert (fit.status, fit.params["late"]) == ("converged", approx(np.log(1e-9)))
    assert fit.std_errors["late"] == approx(1, rel=1e-5)
