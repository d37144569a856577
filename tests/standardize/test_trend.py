"""Tests for trend, against SciPy and arithmetic."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxph as jp

COUNTS = {"events": "deaths", "exposure": "person_years"}
pytestmark = pytest.mark.filterwarnings("error::jaxph.DataWarning")


@pytest.fixture
def people():
    random = np.random.default_rng(0)
    dose = random.choice([0, 1, 2, 5], 200)
    return pd.DataFrame({"dose": dose, "grade": random.binomial(4, 0.3 + 0.03 * dose)}).assign(
        ill=lambda frame: frame["grade"] > 1
    )


def test_cuzick_with_ties(people):
    """Cuzick's own form: the sum of score x rank, less its mean, over its variance."""
    n, dose = len(people), people["dose"]
    excess = dose @ stats.rankdata(people["grade"]) - (n + 1) / 2 * dose.sum()
    variance = (n + 1) / 12 * (n * (dose**2).sum() - dose.sum() ** 2)
    variance *= stats.tiecorrect(stats.rankdata(people["grade"]))
    result = jp.trend_test(people, events="grade", score="dose", method="cuzick")
    assert_allclose(result["statistic"], excess**2 / variance)


def test_cuzick_on_two_groups_is_the_rank_sum_test(people):
    high = people["dose"] > 1
    expected = stats.mannwhitneyu(
        people["grade"][high], people["grade"][~high], use_continuity=False
    )
    result = jp.trend_test(people.assign(high=high), events="grade", score="high", method="cuzick")
    assert_allclose(result["p_value"], expected.pvalue)


def test_records_and_their_table_agree(people):
    records = jp.trend_test(people, events="ill", score="dose")
    table = people.groupby("dose", as_index=False)["ill"].agg(["sum", "size"])
    pd.testing.assert_frame_equal(
        records, jp.trend_test(table, events="sum", trials="size", score="dose")
    )
    ranked = jp.trend_test(people, events="ill", score="dose", method="cuzick")
    pd.testing.assert_frame_equal(ranked, records.tail(1).reset_index(drop=True))
    pearson = stats.chi2_contingency(pd.crosstab(people["dose"], people["ill"])).statistic
    square = stats.pearsonr(people["dose"], people["ill"]).statistic ** 2
    expected = [pearson, 200 * square, pearson - 200 * square, 199 * square, 199 * square]
    assert_allclose(records["statistic"], expected)


@pytest.mark.parametrize("shift", [0, 1e9])
def test_rates_by_group_whatever_the_origin_of_the_score(shift):
    road = jp.datasets.load("road_deaths")
    result = jp.trend_test(road.assign(year=road["year"] + shift), **COUNTS, score="year", by="sex")
    years = road.query("sex == 'male'").groupby("year")[["deaths", "person_years"]].sum()
    expected = years["person_years"] * years["deaths"].sum() / years["person_years"].sum()
    centred = years.index - np.average(years.index, weights=expected)
    trend = (years["deaths"] @ centred) ** 2 / (expected @ centred**2)
    overall = stats.chisquare(years["deaths"], expected).statistic
    men = result.query("sex == 'male'")
    assert_allclose(men[["statistic", "df"]], [[overall, 10], [trend, 1], [overall - trend, 9]])


def test_ordered_categories_are_evenly_spaced(people):
    names = ["none", "low", "medium", "high"]
    codes = people["dose"].clip(upper=3)
    data = people.assign(code=codes, level=pd.Categorical.from_codes(codes, names, ordered=True))
    pd.testing.assert_frame_equal(
        jp.trend_test(data, events="ill", score="level"),
        jp.trend_test(data, events="ill", score="code"),
    )


def test_a_group_with_nothing_to_test_is_nan_alone():
    data = {"area": list("aabbcd"), "year": [0, 1, 0, 1, 0, 0], "deaths": [10, 30, 0, 0, 4, 0]}
    data["person_years"] = [100] * 5 + [0]
    with pytest.warns(jp.DataWarning) as caught:
        result = jp.trend_test(data, **COUNTS, score="year", by="area", method="score")
    assert "Nothing to test in 3 groups" in str(caught[-1].message)
    assert_allclose(result["statistic"], [10, np.nan, np.nan, np.nan])


def test_small_expected_counts_are_flagged():
    data = {"year": [0, 1, 2], "deaths": [0, 1, 1], "person_years": [10, 10, 10]}
    with pytest.warns(jp.DataWarning, match="expected count under 1"):
        jp.trend_test(data, **COUNTS, score="year")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"trials": "n"}, "exceeds 'n' in row 1"),
        ({}, r"not 0 or 1 in row 1.*== 2"),
        ({"trials": "n", "exposure": "n"}, "not both"),
        ({"exposure": "n", "method": "cuzick"}, "With exposure, method must be"),
        ({"exposure": "n", "score": "word"}, "'word' must hold numbers.*ordered categorical"),
        ({"exposure": "x"}, "'x' is zero in row 0"),
    ],
)
def test_bad_input(arguments, message):
    data = {"status": [1, 2], "n": [1, 1], "x": [0, 1], "word": ["low", "high"]}
    with pytest.raises(jp.DataError, match=message):
        jp.trend_test(data, **{"events": "status", "score": "x"} | arguments)
