"""A user's likelihood gets all that a built-in model gets."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from regression_cases import model, peer, simulated

import jaxph as jp
from jaxph import likelihoods


def poisson(params, columns):
    linear = params["levels"][columns["level"]] + params["slope"] * columns["x"]
    return likelihoods.poisson(linear + jnp.log(columns["time"]), columns["count"])


CUSTOM = jp.Custom(poisson, {"levels": np.zeros(3), "slope": 0})
TERMS = "0 + group + x"


def coded(data):
    return data.assign(level=data["group"].map({"a": 0, "b": 1, "c": 2}).astype(int))


def test_a_pytree_agrees_with_statsmodels(data):
    data.loc[0, "x"], data["unused"] = np.nan, np.nan
    fit, expected = CUSTOM.fit(coded(data)), peer("poisson", data[1:], TERMS)
    assert list(fit.params.index) == ["levels[0]", "levels[1]", "levels[2]", "slope"]
    assert_allclose(fit.params, expected.params)
    assert_allclose(fit.cov, expected.cov_params(), rtol=1e-6)
    assert (fit.loglik, fit.aic, fit.bic) == approx((expected.llf, expected.aic, expected.bic))
    assert fit.notes == ["Left out 1 row with a missing value in 'x'."]
    assert_allclose(fit.pytree["levels"], expected.params[:3])
    contrast = fit.delta(lambda p: p["levels"][1] - p["levels"][0])
    assert contrast.std_error == approx(expected.t_test([-1, 1, 0, 0]).sd.item(), rel=1e-6)
    assert fit.wald_test("levels")["df"] == 3


def test_sandwich_profile_and_bootstrap_equal_the_built_in_models(data):
    pair = (CUSTOM, model("poisson", TERMS))
    ours, theirs = (m.fit(coded(data), weights="repeats", cluster="family") for m in pair)
    assert_allclose(ours.cov, theirs.cov, rtol=1e-6)
    ours, theirs = (m.fit(coded(data)) for m in pair)
    assert ours.profile("slope") == approx(theirs.profile("x"))
    ours, theirs = (fit.bootstrap(50, seed=1) for fit in (ours, theirs))
    assert_allclose(ours.replicates, theirs.replicates, rtol=1e-6)
    assert_allclose(ours.apply(lambda p: p["levels"])["upper"], theirs.summary()["upper"][:3], 1e-6)


def test_fit_by(areas):
    areas.loc[areas.index[areas["area"] == 3][0], "time"] = -1
    ours, theirs = (m.fit_by(coded(areas), "area") for m in (CUSTOM, model("poisson", TERMS)))
    columns = ["estimate", "std_error"]
    assert_allclose(ours.summary()[columns], theirs.summary()[columns], rtol=1e-6)
    assert "not finite" in ours.statistics["reason"][3]


def test_an_index_out_of_range_is_refused(data):
    with pytest.raises(jp.DataError, match="out of range"):
        CUSTOM.fit(coded(data).eval("level = level + 1"))


def test_a_parameter_that_the_data_do_not_determine(data):
    fit = CUSTOM.fit(coded(data).query("level < 2"))
    expected = peer("poisson", data.query("group != 'c'"), TERMS)
    assert fit.status == "boundary" and "levels[2]" in fit.notes[0]
    assert_allclose(fit.std_errors, np.insert(expected.bse.to_numpy(), 2, np.nan), rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_parameters_far_from_one(unit, data):
    fit = CUSTOM.fit(coded(data).assign(x=data["x"] * unit))
    expected = peer("poisson", data, TERMS)
    assert fit.status == "converged"
    assert_allclose(fit.std_errors * [1, 1, 1, unit], expected.bse, rtol=1e-6)


def test_more_parameters_than_are_differentiated_at_once():
    data = simulated(n=1000).eval("level = index % 70")
    fit = jp.Custom(poisson, {"levels": np.zeros(70), "slope": 0}).fit(data, robust=True)
    expected = peer("poisson", data, "0 + C(level) + x")
    influences = expected.model.score_obs(expected.params) @ expected.cov_params().to_numpy()
    assert_allclose(fit.params, expected.params)
    assert_allclose(fit.std_errors, np.linalg.norm(influences, axis=0), rtol=1e-6)


def test_an_equinox_layer_is_a_logistic_regression(data):
    def loglik(layer, columns):
        inputs = jnp.column_stack([columns["x"], columns["time"]])
        return likelihoods.binomial(jax.vmap(layer)(inputs), columns["flag"])

    fit = jp.Custom(loglik, eqx.nn.Linear(2, "scalar", key=jax.random.key(0))).fit(data)
    expected = peer("logistic", data, "x + time")
    assert list(fit.params.index) == ["weight[0, 0]", "weight[0, 1]", "bias[0]"]
    assert_allclose(fit.std_errors, expected.bse[["x", "time", "Intercept"]], rtol=1e-6)
    assert fit.pytree(jnp.zeros(2)) == approx(expected.params["Intercept"], rel=1e-5)


def test_a_network_trained_by_adam_learns_a_curve():
    data = simulated(n=2000)
    truth = np.exp(1 + np.sin(2 * data["x"]))
    data["count"] = np.random.default_rng(0).poisson(truth)

    def loglik(network, columns):
        return likelihoods.poisson(jax.vmap(network)(columns["x"]), columns["count"])

    network = eqx.nn.MLP("scalar", "scalar", 6, 1, jnp.tanh, key=jax.random.key(0))
    fit = jp.Custom(loglik, network).fit(data, solver=jp.Adam(batch_size=256, finish=False))
    grid = np.linspace(-1.5, 1.5, 13)
    assert_allclose(jax.vmap(fit.pytree)(grid), 1 + np.sin(2 * grid), atol=0.2)
    assert fit.status == "stopped" and "not reliable" in str(fit)


def test_an_array_that_loglik_closes_over_may_change_and_still_works_in_float32(data):
    centre = np.array([1.0])
    shifted = jp.Custom(lambda p, c: -((c["x"] + centre - p) ** 2), 0.0)
    before = shifted.fit(data)
    centre[0] = 5.0
    assert shifted.fit(data).params.item() == approx(before.params.item() + 4)
    assert jnp.ones(1) * centre == 5


@pytest.mark.parametrize(
    ("loglik", "init", "message"),
    [
        (lambda p, c: (p * c["x"]).sum(), 0.0, "one value for each row"),
        (lambda p, c: np.exp(p) * c["x"], 0.0, r"jax\.numpy"),
        (lambda p, c: p * c["tme"], 0.0, "Did you mean 'time'"),
        (lambda p, c: p * c["group"], 0.0, "does not hold numbers"),
        (lambda p, c: -((p - c["x"] + c["x"].mean()) ** 2), 0.0, "that row alone"),
        (poisson, {"slope": np.nan}, "not finite at slope"),
        (poisson, {}, "no numbers"),
        ("poisson", 0.0, "must be a function"),
    ],
)
def test_mistakes_are_named(loglik, init, message, data):
    with pytest.raises(jp.DataError, match=message):
        jp.Custom(loglik, init).fit(data)


def test_what_needs_a_model_of_the_outcome_is_refused(data, tmp_path):
    fit = CUSTOM.fit(coded(data))
    for call in (fit.predict, fit.residuals, lambda: fit.bootstrap(9, seed=1, kind="parametric")):
        with pytest.raises(jp.DataError, match="not available for Custom"):
            call()
    with pytest.raises(jp.DataError, match="your own code"):
        fit.save(tmp_path / "fit.json")
    assert not list(tmp_path.iterdir())
