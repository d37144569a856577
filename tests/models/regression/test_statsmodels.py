"""Estimates, errors, statistics, residuals and predictions beside statsmodels'."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from formulaic import model_matrix
from numpy.testing import assert_allclose
from regression_cases import NAMES, TERMS, model, peer, peer_covariance, simulated

import jaxph as jp


def design(data):
    return pd.DataFrame(model_matrix(TERMS, data), dtype=float)


def assert_agrees(name, fit, expected):
    terms = expected.params.index
    assert set(fit.params.index) == set(terms)
    assert_allclose(fit.params[terms], expected.params, rtol=1e-6, atol=1e-8)
    covariance = peer_covariance(name, expected)
    assert_allclose(fit.cov.loc[terms, terms], covariance, rtol=1e-5, atol=1e-9)
    assert_allclose(fit.loglik, expected.llf, rtol=1e-10)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("name", NAMES)
def test_random_small_models(name, seed):
    random = np.random.default_rng(seed)
    data = simulated(seed, n=random.integers(130, 250))
    choices = [
        TERMS,
        "0 + group + x",
        "x * time",
        "poly(x, 3)",
        "x:group",
        "C(group, contr.sum) + x",
    ]
    terms = choices[seed % len(choices)]
    assert_agrees(name, model(name, terms).fit(data), peer(name, data, terms))


def test_inflation_with_covariates(data):
    fit = jp.ZeroInflatedPoisson(f"zeros ~ {TERMS}", exposure="time", inflation="x").fit(data)
    expected = peer("zero_inflated", data, inflation="x")
    assert_agrees("zero_inflated", fit, expected)
    assert_allclose(fit.predict(data, "count")["estimate"], expected.predict(), rtol=1e-6)
    assert_allclose(fit.residuals("pearson"), expected.resid_pearson, rtol=1e-6)


def glm_pair(name, data):
    if name == "poisson":
        theirs = sm.GLM(data["count"], design(data), sm.families.Poisson(), exposure=data["time"])
        return model(name), theirs
    if name == "logistic":
        return model(name), sm.GLM(data["flag"], design(data), sm.families.Binomial())
    data["trials"] = data["count"] + data["spread"] + 1
    outcomes = np.column_stack([data["count"], data["spread"] + 1])
    theirs = sm.GLM(outcomes, design(data), sm.families.Binomial())
    return jp.Logistic(f"count ~ {TERMS}", trials="trials"), theirs


@pytest.mark.parametrize("name", ["poisson", "logistic", "binomial"])
def test_statistics_residuals_and_predictions_of_a_glm(name, data):
    ours, theirs = glm_pair(name, data)
    fit, expected = ours.fit(data), theirs.fit(tol=1e-13)
    assert_agrees(name, fit, expected)
    assert_allclose(
        [fit.deviance, fit.pearson, fit.df_resid, fit.aic, fit.bic],
        [
            expected.deviance,
            expected.pearson_chi2,
            expected.df_resid,
            expected.aic,
            expected.bic_llf,
        ],
    )
    assert_allclose(fit.summary()["p_value"], expected.pvalues, rtol=1e-4)
    assert_allclose(fit.summary(0.9)[["lower", "upper"]], expected.conf_int(0.1), rtol=1e-6)
    for kind in ("deviance", "pearson", "response"):
        assert_allclose(fit.residuals(kind), getattr(expected, f"resid_{kind}"), atol=1e-7)
    found = fit.predict(data, "count" if name == "poisson" else "probability", level=0.9)
    exposure = {"exposure": data["time"]} if name == "poisson" else {}
    frame = (
        expected.get_prediction(design(data), **exposure).summary_frame(0.1).drop(columns="mean_se")
    )
    assert_allclose(found[["estimate", "lower", "upper"]], frame, rtol=1e-6)


def test_negative_binomial_residuals(data):
    fit = model("negative_binomial").fit(data)
    family = sm.families.NegativeBinomial(alpha=fit.params["alpha"])
    expected = sm.GLM(data["spread"], design(data), family, exposure=data["time"]).fit(tol=1e-13)
    assert_allclose([fit.deviance, fit.pearson], [expected.deviance, expected.pearson_chi2], 1e-6)
    assert_allclose(fit.residuals(), expected.resid_deviance, atol=1e-6)


def test_least_squares_uses_t(data):
    fit, expected = model("least_squares").fit(data), peer("least_squares", data)
    assert_allclose(fit.summary()[["lower", "upper"]], expected.conf_int())
    assert_allclose(fit.summary()["p_value"], expected.pvalues)
    assert_allclose(fit.residuals("response"), expected.resid)
    assert_allclose(fit.profile("x"), expected.conf_int().loc["x"])
    frame = expected.get_prediction().summary_frame()[["mean", "mean_ci_lower", "mean_ci_upper"]]
    assert_allclose(fit.predict(data)[["estimate", "lower", "upper"]], frame)
    # As in R, the variance counts as a parameter.
    assert_allclose(fit.aic, expected.aic + 2)


def test_least_squares_with_known_deviations(data):
    fit = jp.LeastSquares(f"value ~ {TERMS}", sd="time").fit(data)
    expected = sm.WLS(data["value"], design(data), data["time"] ** -2).fit(cov_type="fixed scale")
    assert_allclose(fit.params, expected.params)
    assert_allclose(fit.cov, expected.cov_params())
    assert_allclose(fit.summary()[["lower", "upper"]], expected.conf_int())
    assert_allclose(fit.deviance, expected.ssr)
    assert_allclose(fit.predict(data)["estimate"], expected.fittedvalues)


@pytest.mark.parametrize("kind", ["robust", "cluster", "survey", "survey and cluster"])
@pytest.mark.parametrize("name", NAMES)
def test_sandwiches_from_statsmodels_scores(name, kind, data):
    """Whole survey weights give the estimates of repeated rows, so statsmodels can find them."""
    options = {"robust": {"robust": True}, "cluster": {"cluster": "family"}}.get(kind, {})
    options |= {"survey_weights": "weight"} if "survey" in kind else {}
    options |= {"cluster": "family"} if "cluster" in kind else {}
    fit = model(name).fit(data.assign(weight=data["repeats"] * 1234.5), **options)

    origin = data.index.repeat(data["repeats"] if "survey" in kind else 1)
    rows = data.loc[origin].reset_index(drop=True)
    expected = peer(name, rows)
    bread, terms = peer_covariance(name, expected), expected.params.index
    if name == "least_squares":
        scores = expected.model.exog * (expected.resid / expected.scale).to_numpy()[:, None]
    else:
        expected.model._transparams = False
        scores = expected.model.score_obs(expected.params.to_numpy())
    units = rows["family"].to_numpy() if "cluster" in kind else origin
    totals = pd.DataFrame(scores).groupby(units).sum().to_numpy()
    correction = 1 if kind == "robust" else len(totals) / (len(totals) - 1)
    sandwich = correction * bread.to_numpy() @ totals.T @ totals @ bread.to_numpy()
    assert_allclose(fit.params[terms], expected.params, rtol=1e-6)
    assert_allclose(fit.cov.loc[terms, terms], sandwich, rtol=1e-4, atol=1e-8)


def test_a_large_fit_that_starts_from_a_subsample():
    data = simulated(n=210_000).sort_values("group")
    assert_agrees("poisson", model("poisson").fit(data), peer("poisson", data))
