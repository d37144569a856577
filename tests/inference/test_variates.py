"""Random numbers drawn on the device have SciPy's distributions."""

import numpy as np
import pytest
from lowering import lowering_for_cuda
from numpy.testing import assert_allclose, assert_array_equal
from regression_cases import model
from scipy import stats

import jaxph as jp
from jaxph._inference.variates import DeviceVariates, count_table

MEANS = np.array([0, 1e-300, 1e-9, 0.01, 0.7, 3, 9.99, 74, 1234.5, 3e5])
TRIALS = np.array([0, 1, 1, 1, 2, 7, 40, 40, 1000, 1e6, 1e12])
CHANCES = np.array([0.3, 0, 1, 0.2, 0.5, 0.9, 0.01, 0.999, 0.5, 0.7, 1e-10])


def variates(count=20_000):
    return DeviceVariates(3, np.arange(count))


def assert_follows(drawn, distribution):
    """Each column does, by Kolmogorov's test of the randomised transform, and none is linked."""
    below, upto = distribution.cdf(np.nextafter(drawn, -np.inf)), distribution.cdf(drawn)
    uniform = below + (upto - below) * np.random.default_rng(1).random(drawn.shape)
    assert stats.kstest(uniform, "uniform").pvalue.min() > 1e-4
    assert np.abs(np.triu(np.corrcoef(uniform.T), 1)).max() < 4.5 / np.sqrt(len(drawn))


def assert_tabulates(table, distributions):
    for first, last, lowest, each in zip(*table[1:4], distributions, strict=False):
        values = lowest + np.arange(last - first + 1)
        assert_allclose(table.cumulative[first : last + 1], each.cdf(values), rtol=0, atol=1e-10)
        assert each.cdf(lowest - 1) < 1e-16 and each.sf(values[-1]) < 1e-16


def test_the_tables_are_the_distribution_functions_with_their_tails():
    assert_tabulates(count_table(MEANS, 0.0, np.inf), map(stats.poisson, MEANS))
    for alpha in (1e-3, 0.3, 1.0, 25.0):
        means = MEANS[3:8]
        expected = [stats.nbinom(1 / alpha, 1 / (1 + alpha * mean)) for mean in means]
        assert_tabulates(count_table(means, alpha, np.inf), expected)
    rarer = np.minimum(CHANCES, 1 - CHANCES)
    table = count_table(TRIALS * rarer, -1 / np.maximum(TRIALS, 1), TRIALS)
    assert_tabulates(table, map(stats.binom, TRIALS, rarer))


def test_the_last_of_many_tables_is_as_exact_as_the_first():
    table = count_table(np.append(np.geomspace(1e-200, 2, 20_000), 50.0), 0.0, np.inf)
    found = table.cumulative[table.first[20_000] : table.last[20_000] + 1]
    assert_allclose(found, stats.poisson(50).cdf(np.arange(len(found))), rtol=0, atol=1e-11)


@pytest.mark.parametrize("largest", [5.0, 1e8, 1e9, 1e12])
def test_poisson_counts(largest):
    means = np.append(MEANS, largest)
    drawn = variates().counts(means)
    assert_follows(drawn, stats.poisson(means))
    assert 0.48 < (drawn[:, -1] % 2).mean() < 0.52  # Float32 would have lost the last digits.


@pytest.mark.parametrize(("alpha", "n_means"), [(0.2, 9), (4.0, 8), (0.2, 10)])
def test_negative_binomial_counts(alpha, n_means):
    means = MEANS[3:n_means]
    assert_follows(
        variates().counts(means, alpha), stats.nbinom(1 / alpha, 1 / (1 + alpha * means))
    )


@pytest.mark.parametrize("most", [5.0, 1e10])
def test_binomial_counts(most):
    trials, chances = np.append(TRIALS, most), np.append(CHANCES, 0.4)
    assert_follows(variates().binomial(trials, chances), stats.binom(trials, chances))


@pytest.mark.parametrize("chances", [[[0.1, 0.8]], [[0.1, 0.8], [0.5, 0.1]]])
def test_multinomial_counts(chances):
    trials, chances = np.array([30.0, 500.0]), np.array(chances)
    drawn = variates().multinomial(trials, chances)
    assert_follows(drawn[:, -1], stats.binom(trials, chances[-1]))
    assert_follows(drawn.sum(axis=1), stats.binom(trials, chances.sum(axis=0)))


def test_continuous_numbers_and_that_each_call_gives_new_ones():
    random, mean, sd = variates(), np.array([0.0, 1e9]), np.array([1.0, 3.0])
    assert_follows(random.normal(mean, sd), stats.norm(mean, sd))
    assert_follows(random.logistic((3,)), stats.logistic())
    assert_follows(np.hstack([random.exponential((2,)) for _ in range(2)]), stats.expon())


@pytest.mark.parametrize("means", [MEANS, MEANS * 1e9])
def test_a_replicate_does_not_depend_on_its_batch(means):
    which = np.array([150, 3, 77])
    assert_array_equal(DeviceVariates(3, which).counts(means), variates(200).counts(means)[which])


def test_parametric_bootstraps_lower_for_cuda(data):
    records = jp.PiecewiseExponential("Surv(time, count > 0) ~ x", breaks=[0, 1, np.inf])
    fits = [each.fit(data) for each in (model("poisson"), records)]
    with lowering_for_cuda() as programs:
        for fit in fits:
            fit.bootstrap(3, seed=1, kind="parametric")
    assert {"_inverted", "_exponential", "first_events"} <= set(programs)
