"""The public log-likelihoods of counts, beside SciPy and mpmath."""

import itertools

import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxph import likelihoods

COUNTS, LINEAR = np.arange(0.0, 9), np.linspace(-3, 3, 9)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def test_values_agree_with_scipy():
    poisson = stats.poisson.logpmf(COUNTS, np.exp(LINEAR))
    assert_allclose(likelihoods.poisson(LINEAR, COUNTS), poisson, rtol=1e-12)
    inflated = np.log(0.25 * (COUNTS == 0) + 0.75 * np.exp(poisson))
    assert_allclose(likelihoods.zero_inflated_poisson(LINEAR, -np.log(3), COUNTS), inflated, 1e-12)
    binomial = stats.binom.logpmf(COUNTS, 8, special.expit(LINEAR))
    assert_allclose(likelihoods.binomial(LINEAR, COUNTS, 8), binomial, rtol=1e-12)
    assert_allclose(likelihoods.normal(LINEAR, 2, COUNTS), stats.norm.logpdf(COUNTS, LINEAR, 2))


def test_a_mean_of_zero():
    assert jax.value_and_grad(likelihoods.poisson)(-np.inf, 0.0) == pytest.approx((0, 0), abs=1e-14)
    assert likelihoods.poisson(-np.inf, 1.0) == -np.inf
    assert likelihoods.negative_binomial(-np.inf, 0.0, 0.0) == pytest.approx(0, abs=1e-14)


def test_negative_binomial_and_its_derivatives_down_to_the_poisson_end():
    def exact(log_mean, log_alpha, y):
        size, mean = mpmath.exp(-log_alpha), mpmath.exp(log_mean)
        ways = mpmath.loggamma(y + size) - mpmath.loggamma(size) - mpmath.loggamma(y + 1)
        return ways - size * mpmath.log1p(mean / size) + y * mpmath.log(mean / (size + mean))

    points = list(itertools.product([-5.0, 1, 9], [-30.0, -12, -4, 0, 6], [0.0, 1, 2.5, 8000]))
    function = likelihoods.negative_binomial
    for order in range(3):
        found = jax.jit(jax.vmap(function))(*np.array(points).T)
        with mpmath.workdps(60):
            expected = [
                float(mpmath.diff(lambda a, m=m, y=y: exact(m, a, y), at, order))
                for m, at, y in points
            ]
        assert_allclose(found, expected, rtol=1e-8, atol=1e-10)
        function = jax.grad(function, 1)
    limit = likelihoods.negative_binomial(LINEAR, -np.inf, COUNTS)
    assert_allclose(limit, stats.poisson.logpmf(COUNTS, np.exp(LINEAR)), rtol=1e-12)
