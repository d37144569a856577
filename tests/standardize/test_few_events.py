"""Intervals and tests where events are few."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxph as jp

COUNTS = {"events": "deaths", "exposure": "years"}
CELLS = COUNTS | {"strata": "cell", "by": "area"}
pytestmark = pytest.mark.filterwarnings("ignore::jaxph.DataWarning")


def simulated(areas, years, ratio=1.0):
    area, cell = np.indices((areas, len(years))).reshape(2, -1)
    deaths = np.random.default_rng(0).poisson((years * ratio)[cell])
    return pd.DataFrame({"area": area, "cell": cell, "deaths": deaths, "years": years[cell]})


def unit_rates(count):
    return {"cell": range(count), "rate": [1.0] * count, "weight": [1] * count}


@pytest.mark.parametrize(
    ("function", "options"),
    [
        *((jp.rates, {"method": m, "reference": 3}) for m in ("exact", "log", "normal")),
        *(
            (jp.standardize_direct, {"method": m, "standard": "pooled", "reference": 3})
            for m in ("gamma", "tiwari", "dobson", "normal", "factors")
        ),
        *((jp.standardize_indirect, {"method": m}) for m in ("exact", "byar", "log")),
        *((jp.standardize_model, {"constraint": c}) for c in ("hoem", "last")),
    ],
)
@pytest.mark.parametrize("deaths", [[0, 0, 0.05, 0, 0, 1, 2, 1], [0, 0, 0, 0, 0, 0, 2, 1]])
def test_every_interval_has_width_and_is_never_negative(function, options, deaths):
    data = simulated(4, np.array([5000.0, 3.0])).assign(deaths=deaths)
    keys = COUNTS | {"by": "area"} if function is jp.rates else CELLS
    result = function(data, **keys, **options)
    for lower in result.filter(regex="lower$"):
        prefix = lower.removesuffix("lower")
        # A reference group's ratio to itself is 1 by definition.
        rows = result[:3] if prefix == "ratio_" or "last" in options.values() else result
        values = rows[[lower, prefix[:-1] or "estimate", f"{prefix}upper"]].to_numpy()
        assert (np.diff(values, prepend=0) >= 0).all()
        assert (values[:, 2] > values[:, 0] * 1.01).all()


def test_the_only_group_with_events_has_the_binomial_limit():
    data = {"area": [0, 1], "cell": [0, 0], "deaths": [4, 0], "years": [100, 300]}
    result = jp.standardize_model(data, **CELLS)
    share = np.array(stats.binomtest(4, 4).proportion_ci())
    assert_allclose(result[["lower", "upper"]].iloc[0], share / 0.25, rtol=1e-7)


def test_tiwari_s_limit_does_not_collapse_among_many_unequal_strata():
    data = simulated(1, np.r_[1, np.full(999, 1e6)]).assign(deaths=0)
    result = jp.standardize_direct(data, **CELLS, standard=unit_rates(1000), method="tiwari")
    assert_allclose(result["upper"], np.mean(0.001 / data["years"]))


def test_sparse_strata_are_pooled_in_their_order():
    deaths = np.r_[[1] * 9, [0] * 9, 1, 1, 9]
    data = simulated(1, np.r_[[0.5] * 20, 10]).assign(deaths=deaths).sample(frac=1, random_state=0)
    result = jp.standardize_indirect(data, **CELLS, standard=unit_rates(21))
    tests = [stats.power_divergence([9, 2, 9], [5, 5, 10], lambda_=power) for power in (0, 1)]
    assert_allclose(result["homogeneity_p"], max(test.pvalue for test in tests))


@pytest.mark.parametrize("standard", [unit_rates(200), "pooled"])
def test_homogeneity_on_sparse_strata_keeps_its_level(standard):
    data = simulated(1000, np.geomspace(0.001, 3, 200))
    p_values = jp.standardize_indirect(data, **CELLS, standard=standard)["homogeneity_p"]
    assert 0.02 < (p_values < 0.05).mean() < 0.07
    assert 0.35 < p_values.median() < 0.65


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (jp.standardize_indirect, {"standard": unit_rates(4000)}),
        (jp.standardize_indirect, {}),
        (jp.standardize_direct, {"standard": "pooled", "reference": 1}),
    ],
)
def test_homogeneity_on_sparse_strata_sees_a_ratio_that_changes(function, options):
    years = 0.01 * np.random.default_rng(1).exponential(size=4000) ** 3
    uneven = simulated(1, years, np.repeat([4, 1], 2000))
    data = pd.concat([uneven, simulated(2, years).query("area == 1")])
    assert function(data, **CELLS, **options)["homogeneity_p"][0] < 0.01


def test_too_few_events_give_no_p_value():
    data = simulated(2, np.ones(6)).assign(deaths=[1, 0, 1, 0, 0, 0, *[9] * 6])
    with pytest.warns(jp.DataWarning, match=r"Too few events.*area=0"):
        result = jp.standardize_indirect(data, **CELLS, standard=unit_rates(6))
    assert_allclose(result["homogeneity_p"], [np.nan, 1])
    assert result["note"].tolist() == ["too few events to compare strata", ""]
    with pytest.warns(jp.DataWarning, match="to test the fit"):
        result = jp.standardize_model(simulated(20, np.geomspace(0.1, 9, 10)), **CELLS)
    assert result["homogeneity_p"].isna().all()


def test_a_stratum_without_events_adds_nothing_to_the_test_of_fit():
    data = simulated(2, np.ones(3)).assign(deaths=[0, 20, 30, 0, 25, 15])
    result = jp.standardize_model(data, **CELLS)
    expected = stats.chi2_contingency([[20, 30], [25, 15]], correction=False).pvalue
    assert_allclose(result[["df_resid", "homogeneity_p"]].iloc[0], [1, expected])


def test_a_trend_has_a_p_value_unless_it_rests_on_a_sparse_score():
    data = simulated(1, np.full(100, 0.3))
    result = jp.trend_test(data, **COUNTS, score="cell")
    assert result["p_value"].isna().tolist() == [True, False, True]
    data = {"dose": [0, 1, 50], "deaths": [10, 10, 1], "years": [100, 100, 0.5]}
    with pytest.warns(jp.DataWarning, match="expected count under 1"):
        assert jp.trend_test(data, **COUNTS, score="dose", method="score")["p_value"].isna().all()
    people = {"dose": [0] * 99 + [1], "ill": [0] * 98 + [1, 1]}
    for method in ("cuzick", "cochran_armitage"):
        assert np.isnan(jp.trend_test(people, events="ill", score="dose", method=method).p_value[0])
