"""Each interval against its formula, written out with other libraries."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.rates import confint_poisson, confint_poisson_2indep
from support import FROM_R

import jaxph as jp
from jaxph._standardize.intervals import gamma_quantile

COUNTS = {"events": "deaths", "exposure": "person_years"}
BY_AGE = COUNTS | {"strata": "age"}
LIMITS = ["lower", "upper"]
RATIO = ["ratio", "ratio_lower", "ratio_upper"]
SMALL = {"age": ["0-39", "40-69", "70+"], "deaths": [1, 4, 7], "person_years": [900, 500, 40]}
STANDARD = {"age": SMALL["age"], "weight": [5, 3, 2], "rate": [0.002, 0.01, 0.1]}
UNIT = np.array([0.5 / 900, 0.3 / 500, 0.2 / 40])


@pytest.mark.parametrize("tail", [0.25, 0.025, 0.0005, 1e-9])
@pytest.mark.parametrize("upper", [False, True])
def test_gamma_quantiles(tail, upper):
    shapes = np.array([0.3, 1, 1.01, 2.5, 17, 1234.5])
    for shape, value in zip(shapes, gamma_quantile(shapes, tail, upper=upper), strict=True):
        span = (value, mpmath.inf) if upper else (0, value)
        assert_allclose(float(mpmath.gammainc(shape, *span, regularized=True)), tail, rtol=1e-11)
    shapes = np.geomspace(0.1, 1e9, 500)
    expected = (stats.gamma.isf if upper else stats.gamma.ppf)(tail, shapes)
    assert_allclose(gamma_quantile(shapes, tail, upper=upper), expected, rtol=1e-12)


@pytest.mark.parametrize(("ours", "theirs"), [("exact", "exact-c"), ("normal", "wald")])
def test_crude_rates(ours, theirs):
    result = jp.rates(SMALL, **COUNTS, method=ours, level=0.9, per=100)
    expected = confint_poisson(12, 14.4, method=theirs, alpha=0.1)
    assert_allclose(result[LIMITS].iloc[0], expected, rtol=1e-12)


def _direct_limits(method, tail):
    rate, variance = UNIT @ SMALL["deaths"], UNIT**2 @ SMALL["deaths"]
    poisson = stats.chi2.ppf([tail, 1 - tail], [24, 26]) / 2
    if method == "dobson":
        return rate + np.sqrt(variance / 12) * (poisson - 12)
    if method == "factors":
        return rate * poisson / 12
    if method == "normal":
        return stats.norm.ppf([tail, 1 - tail], rate, np.sqrt(variance))
    summary = np.max if method == "gamma" else np.mean
    means, variances = rate + np.r_[0, summary(UNIT)], variance + np.r_[0, summary(UNIT**2)]
    return variances / (2 * means) * stats.chi2.ppf([tail, 1 - tail], 2 * means**2 / variances)


@pytest.mark.parametrize("method", ["gamma", "tiwari", "dobson", "factors", "normal"])
@pytest.mark.parametrize("level", [0.8, 0.95])
def test_direct(method, level):
    result = jp.standardize_direct(SMALL, **BY_AGE, standard=STANDARD, method=method, level=level)
    assert_allclose(result[LIMITS].iloc[0], _direct_limits(method, (1 - level) / 2), rtol=1e-12)


def test_byar():
    result = jp.standardize_indirect(SMALL, **BY_AGE, standard=STANDARD, method="byar")
    z, expected = stats.norm.ppf(0.975), 1.8 + 5 + 4
    lower = 12 * (1 - 1 / 108 - z / (3 * 12**0.5)) ** 3
    upper = 13 * (1 - 1 / 117 + z / (3 * 13**0.5)) ** 3
    assert_allclose(result[LIMITS].iloc[0], [lower / expected, upper / expected], rtol=1e-12)


@pytest.mark.parametrize(
    ("function", "method", "unit"),
    [
        *((jp.rates, method, 1 / 1440) for method in ("exact", "log", "normal")),
        *((jp.standardize_direct, m, 0.005) for m in ("gamma", "dobson", "normal", "factors")),
        *((jp.standardize_indirect, method, 1 / 10.8) for method in ("exact", "byar", "log")),
    ],
)
def test_no_deaths_give_zero_with_a_positive_upper_limit(function, method, unit):
    standard = {} if function is jp.rates else {"strata": "age", "standard": STANDARD}
    result = function(SMALL | {"deaths": [0, 0, 0]}, **COUNTS, **standard, method=method)
    assert_allclose(result[["estimate", *LIMITS]].iloc[0], [0, 0, 3.688879454 * unit])


def test_no_deaths_with_tiwari():
    data = SMALL | {"deaths": [0, 0, 0]}
    result = jp.standardize_direct(data, **BY_AGE, standard=STANDARD, method="tiwari")
    mean, square = UNIT.mean(), np.mean(UNIT**2)
    upper = stats.gamma.ppf(0.975, mean**2 / square, scale=square / mean)
    assert_allclose(result[["estimate", *LIMITS]].iloc[0], [0, 0, upper])


def test_a_normal_limit_is_never_negative():
    result = jp.rates({"deaths": [1], "person_years": [10]}, **COUNTS, method="normal")
    assert_allclose(result[LIMITS].iloc[0], [0, 0.2959963985])


def test_ratios_keep_the_other_columns():
    data = pd.DataFrame({"year": [1, 1, 2, 2, 3, 3, 4], "sex": list("fmfmfmm")})
    data = data.assign(deaths=[10, 30, 8, 0, 0, 5, 3], person_years=[100, 200] * 3 + [50])
    with pytest.warns(jp.DataWarning, match="No ratio in 2 groups"):
        result = jp.rates(data, **COUNTS, by=["year", "sex"], reference={"sex": "f"})[RATIO]
    expected = confint_poisson_2indep(30, 200, 10, 100, method="wald-log", compare="ratio")
    assert_allclose(result.iloc[:2], [[1, 1, 1], [1.5, *expected]])
    # Given the total, the events split binomially, and none of n has the limit 1 - 0.025^(1/n).
    assert_allclose(result.iloc[3], [0, 0, (0.025 ** (-1 / 8) - 1) / 2])
    assert_allclose(result.iloc[5], [np.inf, 0.5 / (0.025 ** (-1 / 5) - 1), np.inf])
    assert result.iloc[[4, 6]].isna().all(axis=None)


def test_ratio_of_standardised_rates(towns, state):
    alton, newton = FROM_R["two_towns"].values()
    result = jp.standardize_direct(towns, **BY_AGE, standard=state, by="town", reference="Alton")
    error = np.hypot(alton["se"] / alton["dsr"], newton["se"] / newton["dsr"])
    expected = newton["dsr"] / alton["dsr"] * np.exp(np.array([0, -1, 1]) * 1.959963985 * error)
    assert_allclose(result[RATIO].iloc[1], expected)
