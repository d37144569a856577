"""Likelihoods with a peak on a limit and a higher one inside."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats

import jaxph as jp

TWO_PEAKS = {
    "x": [1.7, 5.7, 0.3, -2.4, 0.0, -1.5, -4.7, 2.0, -2.0, -1.9, 3.5, -1.3],
    "y": [12, 1749, 0, 0, 3, 1, 0, 4, 0, 0, 64, 2],
}


def test_the_negative_binomial_agrees_with_glm_nb():
    fit = jp.NegativeBinomial("y ~ x").fit(TWO_PEAKS)
    assert (fit.loglik, fit.params["alpha"]) == approx((-28.33866, 0.36469), abs=1e-4)
    poisson = jp.Poisson("y ~ x").fit(TWO_PEAKS)
    test = poisson.overdispersion_test()
    assert test["alpha"] == approx(0.36469, abs=1e-4)
    assert test["statistic"] == approx(2 * (-28.33866 - poisson.loglik), abs=1e-4)


@pytest.fixture
def samples():
    """A generator, and the covariate and means (sample, row) of small, uneven samples."""
    random = np.random.default_rng(0)
    x = random.normal(size=(400, 10)) * random.uniform(1, 3, (400, 1))
    return random, x, np.exp(random.uniform(-1, 2, (400, 1)) + x)


def fitted_logliks(model, x, y):
    rows = pd.DataFrame({"sample": np.indices(x.shape)[0].ravel(), "x": x.ravel(), "y": y.ravel()})
    found = model("y ~ x").fit_by(rows, "sample").statistics["loglik"].to_numpy()
    assert np.isnan(found).tolist() == (y.sum(axis=1) == 0).tolist()
    return found


def stepped(linear, x, weight, score):
    """The linear predictor after one bounded step of weighted least squares."""
    design = np.stack([np.ones_like(x), x], axis=2)
    information = design.mT @ (design * weight[..., None]) + 1e-9 * np.eye(2)
    step = np.linalg.solve(information, design.mT @ score[..., None])
    return linear + (design @ step.clip(-1, 1))[..., 0]


def test_no_alpha_on_a_grid_beats_the_fit(samples):
    random, x, mean = samples
    alpha = np.exp(random.uniform(-3, 0, (len(x), 1)))
    y = random.poisson(mean * random.gamma(1 / alpha, alpha, x.shape))
    found, linear = fitted_logliks(jp.NegativeBinomial, x, y), np.log(mean)
    for alpha in np.exp(np.arange(1, -10, -0.2)):
        for _ in range(5):
            m = np.exp(linear)
            weight = m * (1 + alpha * y) / (1 + alpha * m) ** 2
            linear = stepped(linear, x, weight, (y - m) / (1 + alpha * m))
        loglik = stats.nbinom.logpmf(y, 1 / alpha, special.expit(-linear - np.log(alpha)))
        assert not (loglik.sum(axis=1) > found + 1e-6).any()


def test_no_run_of_em_beats_the_zero_inflated_fit(samples):
    random, x, mean = samples
    y = random.poisson(mean) * (random.random(x.shape) > 0.15)
    found = fitted_logliks(jp.ZeroInflatedPoisson, x, y)
    for first in (0.1, 0.999):
        linear, structural = np.log(mean), first * (y == 0)
        for _ in range(100):
            m = np.exp(linear)
            linear = stepped(linear, x, m * (1 - structural), (y - m) * (1 - structural))
            share = structural.mean(axis=1, keepdims=True)
            chance = share * (y == 0) + (1 - share) * stats.poisson.pmf(y, np.exp(linear)) + 1e-300
            structural = (y == 0) * share / chance
        assert not (np.log(chance).sum(axis=1) > found + 1e-6).any()
