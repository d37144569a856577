"""Laws of separate causes, combined, against SciPy's integrals."""

import numpy as np
import pandas as pd
import pytest
from law_formulas import TABLE
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import jaxph as jp

TRUTH = {"heart": (-11.0, 0.11), "accident": (-7.0, 0.01), "cancer": (-8.5, 0.06)}
LIMITS = ["lower", "estimate", "upper"]


@pytest.fixture(scope="module")
def fits():
    ages, random = np.arange(70, 100), np.random.default_rng(1)
    parts = [
        pd.DataFrame(
            {"cause": name, "age": ages, "deaths": random.poisson(2e3 * np.exp(a + k * ages))}
        )
        for name, (a, k) in TRUTH.items()
    ]
    data = pd.concat(parts).assign(person_years=2e3)
    return jp.Parametric(TABLE, transform="gompertz").fit_by(data, "cause")


@pytest.fixture(scope="module")
def combined(fits):
    return jp.combine_causes(fits)


def alive(laws, start, t):
    return np.exp(-sum(np.exp(a) * (np.exp(k * t) - np.exp(k * start)) / k for a, k in laws))


def integral(function, start, end):
    return integrate.quad(function, start, end, epsabs=1e-13, epsrel=1e-12, limit=200)[0]


def interval(fits, function, to_line=np.log, from_line=np.exp):
    """The delta method over independent fits, by central differences."""
    params = np.stack([fit.params for fit in fits.values()])
    cov = linalg.block_diag(*(fit.cov for fit in fits.values()))
    moves = 1e-4 * np.linalg.cholesky(cov).T.reshape(-1, *params.shape)
    slopes = [to_line(function(params + m)) - to_line(function(params - m)) for m in moves]
    reach = stats.norm.ppf(0.975) * np.linalg.norm(slopes) / 2e-4
    return from_line(to_line(function(params)) + np.array([-reach, 0, reach]))


def test_crude_incidence(fits, combined):
    found = combined.predict(times=90, start=70)
    assert found["cause"].tolist() == ["accident", "cancer", "heart"]
    cloglog = (lambda p: np.log(-np.log1p(-p)), lambda z: -np.expm1(-np.exp(z)))
    for i in range(3):

        def incidence(laws, i=i):
            return integral(lambda t: np.exp(laws[i] @ [1, t]) * alive(laws, 70, t), 70, 90)

        assert_allclose(found.loc[i, LIMITS].tolist(), interval(fits, incidence, *cloglog), 1e-6)


def test_incidences_and_survival_sum_to_one_on_any_grid(combined):
    times = [0, 1e-3, 50, 90, 130, np.inf]
    incidence = combined.predict(times=times).groupby("time")["estimate"].sum().to_numpy()
    assert_allclose(
        incidence + combined.predict(kind="survival", times=times)["estimate"], 1, 1e-12
    )
    alone, among = combined.predict(times=90), combined.predict(times=times).query("time == 90")
    assert alone[LIMITS].values.tolist() == among[LIMITS].values.tolist()


def test_life_expectancy_with_a_cause_removed(fits, combined):
    def life(laws):
        return integral(lambda t: alive(laws, 70, t), 70, 250)

    found = combined.life_expectancy(without="heart").iloc[0]
    assert found["age"] == 70
    assert_allclose(found[LIMITS], interval(fits, lambda laws: life(laws[:2])), rtol=1e-6)
    gain = interval(fits, lambda laws: life(laws[:2]) - life(laws))
    assert_allclose(found[["gain_lower", "gain", "gain_upper"]], gain, rtol=1e-6)


def test_one_cause_left_is_its_own_law(fits, combined):
    own, others = fits["cancer"], ["heart", "accident"]
    net = combined.predict(kind="net", times=90).query("cause == 'cancer'")
    for found in (net, combined.predict(times=90, without=others)):
        assert_allclose(found[LIMITS], own.predict(kind="net", times=90)[LIMITS])
    assert combined.life_table(without=others).equals(own.life_table())


def test_different_laws_with_covariates(records, counts):
    combined = jp.combine_causes({"a": records, "b": counts})
    new = {"age": [60, 80], "male": [0, 1]}
    each = [fit.predict(new, times=80)["estimate"] for fit in (records, counts)]
    assert_allclose(combined.predict(new, "survival", times=80)["estimate"], each[0] * each[1])
    assert "different ages" in str(combined)


def test_bad_arguments(fits, combined, denmark):
    mixed = {"a": fits["heart"], "b": "a fit"}
    young = jp.Parametric(TABLE, transform="gompertz").fit(denmark.query("30 <= age < 60"))
    for call, message in [
        (lambda: jp.combine_causes([fits["heart"], fits["cancer"]]), "fits by cause"),
        (lambda: jp.combine_causes(mixed), "'b' needs a fit of a Parametric"),
        (lambda: jp.combine_causes({"a": young, "b": fits["heart"]}), "do not overlap"),
        (lambda: combined.life_expectancy(without="hearth"), "Did you mean 'heart'"),
        (lambda: combined.predict(without=list(TRUTH)), "every cause"),
    ]:
        with pytest.raises(jp.DataError, match=message):
            call()
