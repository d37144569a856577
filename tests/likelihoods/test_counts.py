"""The public log-likelihoods of counts, beside SciPy and mpmath."""

import itertools
from contextlib import contextmanager
from functools import partial

import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxph import DataError, laws, likelihoods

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


@contextmanager
def strict_float32():
    with (
        jax.enable_x64(False),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        yield


def test_large_counts_in_float32_under_strict_promotion():
    counts = np.array([0, 1, 8, 9, 200, 1_000_000])
    log_mean = np.log(np.outer([0.5, 1.001], counts + 0.5)).astype(np.float32)
    log_alpha = np.array([-14, -3, 0, 4], np.float32)[:, None, None]
    logit = np.float32([[-2], [0.001]])
    with strict_float32():
        found = [
            likelihoods.poisson(log_mean, counts),
            likelihoods.zero_inflated_poisson(log_mean, 0, counts),
            likelihoods.negative_binomial(log_mean, log_alpha, counts),
            likelihoods.negative_binomial(log_mean, -np.inf, counts),
            likelihoods.binomial(logit, counts, 2 * counts),
            likelihoods.normal(np.uint8([200]), 2, np.uint8([[100]])),
        ]
        slopes = jax.grad(lambda m: likelihoods.negative_binomial(m, 0.0, counts).sum())(log_mean)
    mean, size = np.exp(log_mean.astype(float)), np.exp(-log_alpha.astype(float))
    poisson = stats.poisson.logpmf(counts, mean)
    expected = [
        poisson,
        np.logaddexp(poisson, np.where(counts == 0, 0, -np.inf)) - np.log(2),
        stats.nbinom.logpmf(counts, size, size / (size + mean)),
        poisson,
        stats.binom.logpmf(counts, 2 * counts, special.expit(logit.astype(float))),
        [[stats.norm.logpdf(100, 200, 2)]],
    ]
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.dtype == np.float32
        assert_allclose(ours, theirs, rtol=2e-4, atol=1e-5)
    assert_allclose(slopes, (counts - mean) / (1 + mean), atol=1e-4)


def test_strata_of_a_narrow_type_and_a_hazard_for_each_row():
    hazards = np.arange(1, 601).reshape(300, 2) / 600
    codes, breaks, exit = np.uint8([0, 130, 255]), np.arange(3), np.array([0.5, 2, 1.5])
    event, own = np.array([True, False, True]), hazards[codes]
    exposure = (own * [[0.5, 0], [1, 1], [1, 0.5]]).sum(axis=1)
    expected = event * np.log(own[[0, 1, 2], [0, 1, 1]]) - exposure
    piecewise = partial(likelihoods.piecewise_exponential, breaks=breaks, exit=exit, event=event)
    with strict_float32():
        assert_allclose(piecewise(np.log(hazards), stratum=codes), expected, rtol=1e-6)
        assert_allclose(piecewise(np.log(own), per_row=True), expected, rtol=1e-6)
        slopes = jax.grad(lambda table: piecewise(table, per_row=True).sum())(np.log(own))
        both = likelihoods.competing_risks(
            np.log([own, 2 * own]), breaks, exit, event.astype(np.uint8), per_row=True
        )
    assert_allclose(slopes.sum(axis=1), event - exposure, atol=1e-6)
    assert_allclose(both, expected - 2 * exposure, rtol=1e-6)


def test_impossible_records_give_nan():
    found = likelihoods.competing_risks(
        np.zeros((2, 1, 1)),
        np.array([0, 9]),
        2,
        np.array([1, 1.5, 3, 1, 1]),
        entry=np.array([0, 0, 0, 3, 0]),
        stratum=np.array([0, 0, 0, 0, 1]),
    )
    assert_allclose(found, [-4, np.nan, np.nan, np.nan, np.nan])


FLAT, COLUMN, BREAKS = np.ones(3), np.ones((3, 1)), np.arange(3)
LAW = laws.Law(laws.FAMILIES["weibull"](), laws.TRANSFORMS[1](alpha=COLUMN, beta=1.0))


@pytest.mark.parametrize(
    ("name", "arguments", "options", "message"),
    [
        ("poisson", (COLUMN, FLAT), {}, "every row with every other"),
        ("negative_binomial", (FLAT, COLUMN, FLAT), {}, "every row"),
        ("zero_inflated_poisson", (FLAT, COLUMN, FLAT), {}, "every row"),
        ("binomial", (COLUMN, FLAT), {}, "every row"),
        ("normal", (FLAT, 1, np.ones(4)), {}, r"mean \(3,\), value \(4,\)"),
        ("parametric", (LAW, FLAT, FLAT), {}, "law.transform.alpha"),
        ("piecewise_exponential", (np.ones((3, 2)), BREAKS, FLAT, FLAT), {}, "per_row=True"),
        ("piecewise_exponential", (np.ones(2), BREAKS, FLAT, FLAT), {"per_row": True}, r"\(3, 2\)"),
        ("piecewise_exponential", (np.ones(2), BREAKS, FLAT, FLAT), {"entry": COLUMN}, "every row"),
        ("piecewise_exponential", (FLAT, BREAKS, FLAT, FLAT), {}, "need 4 breaks"),
        ("competing_risks", (np.ones((2, 3, 2)), BREAKS, FLAT, FLAT), {}, "per_row=True"),
        ("competing_risks", (np.ones((3, 2)), BREAKS, FLAT, FLAT), {"predictor": FLAT}, "first"),
        ("competing_risks", (np.ones((2, 2)), BREAKS, FLAT, FLAT), {"predictor": COLUMN}, "first"),
    ],
)
def test_shapes_that_would_mislead_are_refused(name, arguments, options, message):
    with pytest.raises(DataError, match=message):
        getattr(likelihoods, name)(*arguments, **options)
