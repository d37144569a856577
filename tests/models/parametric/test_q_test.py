"""The bootstraps of Q, against plain NumPy and SciPy."""

from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import law_formulas as paper
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import external

import jaxph as jp
from jaxph._models.parametric import q_test


@pytest.fixture(scope="module")
def observed(old_men):
    """The probabilities of death, (year, age)."""
    data = old_men.assign(q=-np.expm1(-old_men["deaths"] / old_men["person_years"]))
    return data.pivot(index="year", columns="age", values="q").to_numpy()


def law(params):
    alpha, k = params
    return -np.expm1(-np.exp(alpha + k * np.arange(70, 100)) * np.expm1(k) / k)


def residuals(values, centre):
    """Their squares sum to Q, for nine years, 30 ages and two parameters."""
    return (values.mean(axis=-2) - centre) / values.std(axis=-2, ddof=1) * np.sqrt(9 * 6 / 8 / 28)


@pytest.mark.parametrize("resample", ["ages", "periods"])
def test_the_shortcut_is_the_papers(resample, least_q, observed):
    picks = np.random.default_rng(0).integers(9, size=(4000, 9, 30 if resample == "ages" else 1))
    drawn = observed[picks, np.arange(30)]
    wanted = (residuals(drawn, observed.mean(axis=0)) ** 2).sum(axis=1)
    test = least_q.q_test(4000, seed=1, refit=False, resample=resample)
    assert stats.ks_2samp(test.replicates, wanted).pvalue > 0.01 and test.failed == 0


def test_refits_draw_with_replacement_about_the_law(least_q, observed):
    start = least_q.params.to_numpy()
    moved, optima = observed - observed.mean(axis=0) + law(start), []
    for picks in np.random.default_rng(0).integers(9, size=(1000, 9, 30)):
        values = moved[picks, np.arange(30)]
        found = optimize.leastsq(lambda p, values=values: residuals(values, law(p)), start)[0]
        optima.append((residuals(values, law(found)) ** 2).sum())
    test = least_q.q_test(4000, seed=1, wild=False)
    assert stats.ks_2samp(test.replicates, optima).pvalue > 0.01
    assert "wild=True" in test.notes[0]


def test_each_refit_by_period_is_the_optimum_for_some_reflection(least_q, observed):
    centre, start = law(least_q.params), least_q.params.to_numpy()
    signs = 2 * np.indices([2] * 8).reshape(8, -1).T - 1
    optima = []
    for sign in [*np.insert(signs, 0, 1, axis=1), *np.insert(signs, 0, -1, axis=1)]:
        values = centre + sign[:, None] * (observed - centre)
        found = optimize.leastsq(lambda p, values=values: residuals(values, law(p)), start)[0]
        optima.append((residuals(values, law(found)) ** 2).sum())
    replicates = least_q.q_test(300, seed=1, resample="periods", wild=True).replicates
    assert np.abs(replicates[:, None] / optima - 1).min(axis=1).max() < 1e-6
    assert stats.ks_2samp(replicates, optima).pvalue > 0.01


def test_the_bound_and_the_p_value(least_q, counts):
    test = least_q.q_test(199, seed=1)
    assert test.statistic == least_q.q and test.bound == np.sort(test.replicates)[189]
    assert test.p_value == (1 + (test.replicates >= test.statistic).sum()) / 200
    assert f"95% bound {test.bound:.3f}" in str(test)
    from_likelihood = counts.q_test(199, seed=1)
    assert_allclose(from_likelihood.replicates, test.replicates, rtol=1e-6)
    assert "fitted again by minimum Q" in from_likelihood.notes[0]
    assert least_q.q_test(10, seed=1).bound == np.inf


def test_clusters_are_honoured_only_by_whole_periods(least_q, old_men):
    fit = least_q.model.fit(old_men, cluster="year")
    assert "ignores robust errors, clusters" in fit.q_test(99, seed=1).notes[0]
    assert fit.q_test(99, seed=1, resample="periods").notes == []
    with pytest.warns(jp.DataWarning, match="robust"):
        jp.Parametric(paper.TABLE, transform="gompertz").fit(old_men, cluster="year").profile("k")


def test_a_seed_gives_the_same_replicates_however_they_run(least_q):
    replicates = least_q.q_test(400, seed=3).replicates
    with ThreadPoolExecutor(3) as executor:
        fewer = least_q.q_test(300, seed=3, executor=executor).replicates
    assert fewer.tolist() == replicates[:300].tolist()
    assert not np.isin(least_q.q_test(50, seed=4).replicates, replicates).any()


def test_a_true_law_has_even_p_values_and_a_false_one_is_rejected(least_q):
    def p_values(family, count):
        truth = paper.cumulative_hazard(family, "gompertz", {"alpha": -10, "k": 0.1, "rho2": 0.3})
        data = paper.table(truth, range(70, 100), 1e4, years=9 * count)
        fits = least_q.model.fit_by(data.assign(sample=data["year"] // 9), "sample")
        return [fit.q_test(99, seed=i).p_value for i, fit in fits.items()]

    assert stats.kstest(p_values("weibull", 100), "uniform").pvalue > 0.01
    assert p_values("gamma", 3) == [0.01] * 3


def test_failed_refits_are_counted_and_left_out(least_q):
    with mock.patch.object(q_test, "REFIT", q_test.REFIT._replace(max_steps=3)):
        test = least_q.q_test(500, seed=1)
    found = test.replicates[~np.isnan(test.replicates)]
    assert 0 < test.failed == 500 - len(found) and f"{test.failed} replicates" in test.notes[0]
    assert test.p_value == (1 + (found >= test.statistic).sum()) / (1 + len(found))


def test_years_may_be_missing_at_some_ages(least_q, old_men):
    fit = least_q.model.fit(old_men.query("age < 95 or year > 1990"))
    for refit in (True, False):
        test = fit.q_test(500, seed=1, refit=refit)
        assert test.failed == 0 and 0.7 < np.median(test.replicates) < 1.5


def test_the_lithuanian_men_of_the_replication():
    data = pd.read_csv(external("ltu_allcause_1x1_1988_1996.csv"))
    fit = jp.compare_laws(
        "Counts(age_start, age_end, deaths, exposure) ~ 1",
        data.query("sex == 'male' and age_start < 85"),
        infant=True,
        criterion="q",
        period="year",
    ).best(family="hougaard", transform=3)
    wanted = {"k": 1.34, "rho2": 304, "theta": 0.074, "sigma2": 386}
    assert_allclose([fit.q, *fit.params[list(wanted)]], [2.31, *wanted.values()], rtol=0.01)
    bounds = [fit.q_test(8000, seed=1, refit=False, resample=r).bound for r in ("ages", "periods")]
    assert_allclose(
        [*bounds, fit.q_test(4000, seed=1, wild=False).bound], [2.45, 4.0, 1.77], rtol=0.1
    )


@pytest.mark.parametrize(
    "options",
    [{"n": 1}, {"resample": "years"}, {"level": 95}, {"seed": -1}, {"wild": True, "refit": False}],
)
def test_bad_arguments(options, least_q):
    with pytest.raises(jp.DataError, match=next(iter(options))):
        least_q.q_test(**{"n": 99, "seed": 1, **options})
