"""Replicates, their intervals, and their independence of how the work is divided."""

import math
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from regression_cases import model, simulated
from scipy import stats

import jaxph as jp
from jaxph._inference import resampling

MEAN = jp.LeastSquares("y ~ 1")


@pytest.mark.parametrize("name", ["poisson", "zero_inflated", "least_squares"])
def test_replicates_are_fits_to_resampled_rows(name, data, monkeypatch):
    drawn, draw = [], resampling.Units.drawn
    monkeypatch.setattr(resampling.Units, "drawn", lambda *a: drawn.append(draw(*a)) or drawn[-1])
    replicates = model(name).fit(data).bootstrap(3, seed=1).replicates
    for counts, found in zip(drawn[0].weight, replicates.to_numpy(), strict=True):
        assert counts.sum() == len(data)
        resample = data.loc[data.index.repeat(counts.astype(int))]
        assert_allclose(found, model(name).fit(resample).params, rtol=1e-6)


@pytest.mark.parametrize("name", ["poisson", "negative_binomial", "logistic", "least_squares"])
def test_parametric_errors_are_near_the_models(name, data):
    fit = model(name).fit(data)
    found = fit.bootstrap(500, seed=1, kind="parametric").summary()
    assert_allclose(found["std_error"], fit.std_errors, rtol=0.15)


@pytest.mark.parametrize(
    "options",
    [{"robust": True}, {"cluster": "family"}, {"survey_weights": "time"}],
    ids=str,
)
def test_errors_are_near_the_sandwich(options, data):
    fit = model("poisson").fit(data.assign(count=data["spread"]), **options)
    assert_allclose(fit.bootstrap(2000, seed=1).summary()["std_error"], fit.std_errors, rtol=0.1)


@pytest.mark.parametrize("counts", [(30, 10), (30_000, 10_000)])
def test_frequencies_are_resampled_as_people(counts):
    total = sum(counts)
    fit = MEAN.fit({"y": [0, 1], "n": counts}, weights="n")
    ones = fit.bootstrap(4000, seed=1).replicates["Intercept"] * total
    assert_allclose(ones, ones.round(), atol=1e-6)
    assert ones.mean() == approx(total / 4, abs=4 * np.sqrt(total * 3 / 16 / 4000))
    assert ones.var() == approx(total * 3 / 16, rel=0.08)


def test_clusters_are_drawn_whole():
    fit = MEAN.fit({"y": [0, 2, 9, 10, 11], "id": list("aabbb")}, cluster="id")
    shares = fit.bootstrap(4000, seed=1).replicates["Intercept"].round(6).value_counts(True)
    assert shares.to_dict() == approx({1: 0.25, 32 / 5: 0.5, 10: 0.25}, abs=0.03)


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
def test_intervals_agree_with_scipy_on_the_same_replicates(method):
    y = np.random.default_rng(0).lognormal(size=30)
    result = MEAN.fit({"y": y}).bootstrap(999, seed=1)
    means = result.replicates["Intercept"].to_numpy()

    def by_scipy(function):
        drawn = type("Drawn", (), {"bootstrap_distribution": function(means)})
        return stats.bootstrap(
            (y,),
            lambda values, axis: function(values.mean(axis)),
            n_resamples=0,
            bootstrap_result=drawn,
            confidence_level=0.9,
            method=method,
        )

    options, columns = {"level": 0.9, "method": method}, ["lower", "upper", "std_error"]
    for found, function in [
        (result.summary(**options), np.positive),
        (result.predict(**options), np.positive),
        (result.apply(lambda p: jnp.log(p["Intercept"]), **options), np.log),
        (result.apply(lambda p: math.log(p["Intercept"]), **options), np.log),
    ]:
        expected = by_scipy(function)
        assert_allclose(found[columns], [[*expected.confidence_interval, expected.standard_error]])


def test_predictions_are_those_of_the_replicates(data):
    result = model("poisson").fit(data).bootstrap(300, seed=1)
    terms = result.replicates
    counts = 5 * np.exp(terms["Intercept"] + 2 * terms["x"] + terms["group[T.c]"])
    found = result.predict({"x": [0, 2], "group": "c", "time": [1, 5]}, "count")
    assert_allclose(found.loc[1, ["lower", "upper"]].tolist(), counts.quantile([0.025, 0.975]))


@pytest.mark.parametrize("kind", ["row", "cluster", "parametric"])
def test_a_seed_gives_the_same_draws_however_the_work_is_divided(kind, data, monkeypatch):
    fit = model("poisson").fit(data, cluster="family")

    def replicates(n=300, seed=7, **options):
        return fit.bootstrap(n, seed=seed, kind=kind, **options).replicates

    expected = replicates()
    assert not expected.duplicated().any() and not np.isclose(replicates(seed=8), expected).any()
    assert_allclose(replicates(40), expected[:40], rtol=1e-9)
    monkeypatch.setattr(resampling, "_MOST_PER_BLOCK", 32)
    for workers in (1, 3):
        with ThreadPoolExecutor(workers) as pool:
            assert_allclose(replicates(executor=pool), expected, rtol=1e-9)


def test_replicates_that_lose_a_level_are_counted_as_failed(data):
    data["group"] = np.where(data.index == 1, "c", np.where(data.index % 2, "a", "b"))
    result = model("poisson").fit(data).bootstrap(1000, seed=1)
    lost = stats.binom(1000, (199 / 200) ** 200)
    assert lost.ppf(1e-4) < result.failed < lost.isf(1e-4)
    assert result.replicates.isna().all(axis=1).sum() == result.failed
    assert f"{result.failed} replicates failed" in str(result)
    assert_allclose(result.summary()["std_error"], result.replicates.std())


def test_replicates_in_which_a_level_has_no_events_are_infinite(data):
    data.loc[data["group"] == "c", "count"] = 0
    data.loc[2, "count"] = 1
    result = model("poisson").fit(data).bootstrap(300, seed=1)
    assert result.failed == 0 and "infinite term" in result.notes[0]
    assert result.summary().loc["group[T.c]", ["lower", "ratio_lower"]].tolist() == [-np.inf, 0]
    assert result.predict(data[2:3])["lower"].item() == approx(0, abs=1e-9)


def test_a_fit_on_its_limit_has_replicates_off_it(data):
    data["spread"] = np.random.default_rng(0).poisson(3 * data["time"])
    fit = model("negative_binomial").fit(data)
    alphas = fit.bootstrap(200, seed=1, kind="parametric").replicates["alpha"]
    assert fit.params["alpha"] == 0 and 0.4 < (alphas == 0).mean() < 0.8 and alphas.max() < 0.1


def test_an_aliased_term_fails_no_replicate(data):
    result = model("poisson", "x + I(2 * x) + time").fit(data).bootstrap(20, seed=1)
    expected = model("poisson", "x + time").fit(data).bootstrap(20, seed=1)
    pd.testing.assert_frame_equal(result.summary().dropna(how="all"), expected.summary())


@pytest.mark.parametrize(
    ("fitting", "options", "message"),
    [
        ({}, {"kind": "cluster"}, "name them when fitting"),
        ({}, {"kind": "wild"}, "kind must be"),
        ({}, {"seed": None}, "seed must be"),
        ({}, {"executor": 4}, "executor must be"),
        ({"weights": "time"}, {}, "whole frequencies"),
        ({"survey_weights": "time"}, {"kind": "parametric"}, "cannot be simulated"),
    ],
)
def test_refusals(fitting, options, message):
    with pytest.raises(jp.DataError, match=message):
        model("poisson").fit(simulated(), **fitting).bootstrap(10, **{"seed": 1, **options})
