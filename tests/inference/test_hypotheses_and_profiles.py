"""Tests of hypotheses, the delta method and profiles."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from formulaic import model_matrix
from numpy.testing import assert_allclose
from pytest import approx
from regression_cases import NAMES, TERMS, model, peer, peer_covariance
from scipy import optimize, stats

import jaxph as jp

GROUP = ["group[T.b]", "group[T.c]"]
CUTOFF = stats.chi2.ppf(0.95, 1)


@pytest.mark.parametrize("name", NAMES[:4])
def test_wald_test_of_a_factor(name, data):
    expected = peer(name, data)
    values, cov = expected.params[GROUP], peer_covariance(name, expected).loc[GROUP, GROUP]
    statistic = values @ np.linalg.solve(cov, values)
    fit = model(name).fit(data)
    found = fit.wald_test("group")
    assert found.tolist() == approx([statistic, 2, stats.chi2.sf(statistic, 2)], rel=1e-5)
    assert fit.wald_test(GROUP).equals(found)


def test_f_tests_in_least_squares(data):
    fits = [model("least_squares", terms).fit(data) for terms in ("1", "x", TERMS)]
    expected = sm.stats.anova_lm(*(peer("least_squares", data, t) for t in ("1", "x", TERMS)))
    table = jp.anova(*fits)
    assert_allclose(table["statistic"], expected["F"])
    # As in R, each F has the degrees of freedom of the variance that it is divided by.
    assert_allclose(table["p_value"], stats.f.sf(expected["F"], expected["df_diff"], 196))
    assert_allclose(fits[2].wald_test("group"), expected.loc[2, ["F", "df_diff", "Pr(>F)"]])


def test_wald_tests_that_do_not_apply(data):
    fit = model("negative_binomial").fit(data)
    with pytest.raises(jp.DataError, match="0 is its limit"):
        fit.wald_test("alpha")
    with pytest.raises(jp.DataError, match="Did you mean 'group'"):
        fit.wald_test("grop")
    with pytest.raises(jp.DataError, match="more terms than clusters"):
        model("poisson").fit(data, cluster="repeats").wald_test(["x", "group"])


@pytest.mark.parametrize("name", NAMES[:4])
def test_anova(name, data):
    smaller, larger = (model(name, terms).fit(data) for terms in ("x + time + I(x * x)", TERMS))
    with pytest.raises(jp.DataError, match=r"not nested.*aic"):
        jp.anova(smaller, larger)
    smaller = model(name, "group").fit(data)
    statistic = 2 * (peer(name, data).llf - peer(name, data, "group").llf)
    for fits in ((smaller, larger), (larger, smaller)):
        found = jp.anova(*fits).loc[1, ["statistic", "df", "p_value"]].tolist()
        assert found == approx([statistic, 1, stats.chi2.sf(statistic, 1)], rel=1e-6)


def test_anova_halves_the_p_value_on_a_boundary(data):
    data["count"] = data["zeros"] = data["count"].mask(data.index < 3, 0)
    table = jp.anova(model("poisson").fit(data), model("zero_inflated").fit(data))
    statistic = 2 * (peer("zero_inflated", data).llf - peer("poisson", data).llf)
    assert table["p_value"][1] == approx(stats.chi2.sf(statistic, 1) / 2, rel=1e-6)


def test_anova_refuses_other_rows_outcomes_exposures_and_models(data):
    smaller = model("poisson", "group").fit(data)
    for other in (data[1:], data.assign(count=data["spread"]), data.assign(x=data["x"][1:])):
        with pytest.raises(jp.DataError, match="different rows"):
            jp.anova(smaller, model("poisson").fit(other))
    for larger in (jp.Poisson(f"count ~ {TERMS}"), jp.LeastSquares(f"count ~ {TERMS}")):
        with pytest.raises(jp.DataError, match="not nested"):
            jp.anova(smaller, larger.fit(data))


def test_likelihood_ratios_are_refused_under_survey_weights(data):
    fits = [model("poisson", t).fit(data, survey_weights="time") for t in ("group", TERMS)]
    for test in (
        lambda: jp.anova(*fits),
        lambda: fits[1].profile("x"),
        fits[1].overdispersion_test,
    ):
        with pytest.raises(jp.DataError, match="survey weights"):
            test()
    assert fits[1].aic is None and fits[1].n_rows == 200
    z = fits[1].params["x"] / fits[1].std_errors["x"]
    assert fits[1].wald_test("x")["statistic"] == approx(z**2)


def test_likelihood_ratios_say_that_they_ignore_clusters(data):
    fits = [model("poisson", terms).fit(data, cluster="family") for terms in ("group", TERMS)]
    with pytest.warns(jp.DataWarning, match="clustered"):
        jp.anova(*fits)
    with pytest.warns(jp.DataWarning, match="clustered"):
        assert fits[1].profile("x") == approx(model("poisson").fit(data).profile("x"))


def test_the_residual_spread_ignores_the_scale_of_survey_weights(data):
    fit = model("least_squares").fit(data.assign(w=1000), survey_weights="w")
    assert f"Residual SD {np.sqrt(peer('least_squares', data).scale):.5g} on 196 df" in str(fit)
    assert fit.simulate(seed=1)["value"].std() == approx(data["value"].std(), rel=0.2)


def test_weights_and_clusters_that_make_no_sense(data):
    with pytest.raises(jp.DataError, match="not both"):
        model("poisson").fit(data, weights="repeats", survey_weights="time")
    with pytest.raises(jp.DataError, match="two clusters"):
        model("poisson").fit(data.assign(family=1), cluster="family")
    with pytest.raises(jp.DataError, match="name of a column"):
        model("poisson").fit(data, weights=data["repeats"])


def test_delta_method(data):
    fit, expected = model("negative_binomial").fit(data), peer("negative_binomial", data)
    found = fit.delta(lambda p: {"ratio": jnp.exp(10 * p["x"]), "size": 1 / p["alpha"]})
    ratio, alpha = np.exp(10 * expected.params["x"]), expected.params["alpha"]
    slopes = np.diag([10 * ratio, -(alpha**-2)])
    cov = slopes @ expected.cov_params().loc[["x", "alpha"], ["x", "alpha"]].to_numpy() @ slopes
    assert_allclose(found.estimate, [ratio, 1 / alpha], rtol=1e-6)
    assert_allclose(found.cov, cov, rtol=1e-5)
    assert_allclose(found.upper, [ratio, 1 / alpha] + 1.959964 * np.sqrt(cov.diagonal()), rtol=1e-6)
    assert fit.delta(lambda p: p["x"]).std_error == approx(expected.bse["x"])
    with pytest.raises(jp.DataError, match=r"jax\.numpy"):
        fit.delta(lambda p: np.exp(p["x"]))
    with pytest.raises(jp.DataError, match="no term 'y'"):
        fit.delta(lambda p: p["y"])


def test_delta_beside_a_term_on_its_limit(data):
    data.loc[data["group"] == "c", "count"] = 0
    fit = model("poisson").fit(data)
    found = fit.delta(lambda p: {"x": 2 * p["x"], "c": jnp.exp(p["group[T.c]"])})
    assert found.std_error["x"] == approx(2 * fit.std_errors["x"])
    assert found.estimate["c"] == 0 and np.isnan(found.std_error["c"])


def fall_in_deviance(expected, term, value):
    """By statsmodels' likelihood, maximised by SciPy with `term` held at `value`."""
    position = list(expected.params.index).index(term)
    expected.model._transparams = False
    best = optimize.minimize(
        lambda rest: -expected.model.loglike(np.insert(rest, position, value)),
        expected.params.drop(term),
        method="SLSQP",
        bounds=[
            (1e-3 if name == "alpha" else None, None) for name in expected.params.drop(term).index
        ],
        tol=1e-12,
    )
    return 2 * (expected.llf + best.fun)


@pytest.mark.parametrize(
    ("name", "term"),
    [
        ("poisson", "Intercept"),
        ("logistic", "group[T.b]"),
        ("negative_binomial", "alpha"),
        ("negative_binomial", "x"),
        ("zero_inflated", "inflation:Intercept"),
    ],
)
def test_profile(name, term, data):
    fit, expected = model(name).fit(data), peer(name, data)
    lower, upper = fit.profile(term)
    assert lower < fit.params[term] < upper
    for limit in (lower, upper):
        assert fall_in_deviance(expected, term, limit) == approx(CUTOFF, abs=1e-5)


def test_profile_of_a_level_without_events(data):
    data.loc[data["group"] == "c", "count"] = 0
    fit = model("poisson").fit(data)
    lower, upper = fit.profile("group[T.c]")
    x = np.asarray(model_matrix(TERMS, data), dtype=float)
    held = sm.Poisson(data["count"], x[:, :3], offset=upper * x[:, 3], exposure=data["time"])
    assert lower == -np.inf
    assert 2 * (fit.loglik - held.fit(disp=0).llf) == approx(CUTOFF, abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_profile_of_alpha_at_or_near_zero(seed, data):
    data["spread"] = np.random.default_rng(seed).poisson(3 * data["time"])
    fit = model("negative_binomial").fit(data)
    lower, upper = fit.profile("alpha")
    family = sm.families.NegativeBinomial(alpha=upper)
    held = sm.GLM(data["spread"], model_matrix(TERMS, data), family, exposure=data["time"]).fit()
    assert lower == 0 and 2 * (fit.loglik - held.llf) == approx(CUTOFF, abs=1e-5)


def test_profile_of_a_slope_lets_alpha_leave_zero():
    data = {"x": np.arange(6.0), "deaths": np.array([100, 122, 128, 155, 160, 195])}
    fit = jp.NegativeBinomial("deaths ~ x").fit(data)
    assert fit.params["alpha"] == 0
    for slope in fit.profile("x", level=0.999):

        def loss(at, slope=slope):
            mean, size = np.exp(at[0] + slope * data["x"]), np.exp(-at[1])
            return -stats.nbinom.logpmf(data["deaths"], size, size / (size + mean)).sum()

        best = optimize.minimize(loss, [4.5, -4], method="Nelder-Mead", tol=1e-9)
        assert best.x[1] > -6
        assert 2 * (fit.loglik + best.fun) == approx(stats.chi2.ppf(0.999, 1), abs=1e-5)
