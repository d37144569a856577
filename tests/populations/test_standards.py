"""Matching the data's strata to a standard."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxph as jp
from jaxph._populations.standards import standard_weights

COUNTS = {"events": "deaths", "exposure": "person_years"}
BY_AGE = COUNTS | {"strata": "age"}
pytestmark = pytest.mark.filterwarnings("error::jaxph.DataWarning")


def table(ages, deaths=None):
    deaths = range(1, len(ages) + 1) if deaths is None else deaths
    return pd.DataFrame({"age": ages, "deaths": deaths, "person_years": 100.0})


def direct(data, standard, **arguments):
    result = jp.standardize_direct(data, **BY_AGE | arguments, standard=standard, per=100)
    return result["estimate"].tolist()


@pytest.mark.parametrize(
    ("name", "children", "total"),
    [
        ("who_2000", 26150, 100035),
        ("segi_1960", 31, 100),
        ("europe_1976", 22, 100),
        ("europe_2013", 16, 100),
        ("us_2000", 214700, 1e6),
    ],
)
def test_built_in_standards_are_merged(name, children, total):
    assert_allclose(direct(table(["15+", "0-14"], [0, 1]), name), children / total)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_labels_match_by_bounds_in_any_order(dtype):
    data = table(["85+", "05_09", "< 1 year", "10\u201384 years", "1-4"]).astype({"age": dtype})
    expected = (1 * 500 + 2 * 10000 + 3 * 2400 + 4 * 77500 + 5 * 9600) / 1e5
    assert_allclose(direct(data, "segi_1960"), expected)
    own = {"age": ["0", "1 to 4", "5-9", "10-84", ">=85"], "weight": [24, 96, 100, 775, 5]}
    assert_allclose(direct(data, own), expected)
    assert_allclose(
        direct(data.rename(columns={"age": "Alter"}), "segi_1960", strata="Alter"), expected
    )


def test_groups_may_spell_an_age_differently():
    data = table(["0-14", "15+", "<15", "15 and over"], [1, 2, 1, 2]).assign(area=[1, 1, 2, 2])
    assert_allclose(direct(data, "segi_1960", by="area"), [1.69, 1.69])


def test_a_coarser_standard_merges_the_data():
    data = table(["0", "1-4", "5+"], [1, 5, 9]).assign(person_years=[100, 300, 100])
    standard = {"age_start": [0, 5], "age_end": [5, None], "weight": [1, 3]}
    assert_allclose(direct(data, standard), 0.25 * 1.5 + 0.75 * 9)


def test_single_ages_against_a_merge_by_hand():
    data = jp.datasets.load("denmark").query("year == 1996 and sex == 'male'")
    bands = data.query("age >= 65").groupby(np.minimum(data["age"] // 5, 17)).sum(numeric_only=True)
    expected = 100 * np.average(bands["deaths"] / bands["person_years"], weights=[4, 3, 2, 1, 1])
    for ages in ("65+", (65, None)):
        with pytest.warns(jp.DataWarning, match=r"85-99 takes the standard's weight for 85\+"):
            assert_allclose(direct(data, "europe_1976", ages=ages), expected)


def test_a_part_of_the_ages_is_never_standardised_in_silence():
    data = table(["15-39", "40-64"])
    with pytest.warns(jp.DataWarning, match="cover ages 15-64 only"):
        assert_allclose(direct(data, "europe_1976"), (35 + 2 * 32) / 67)
    assert_allclose(direct(data, "europe_1976", ages="15-64"), (35 + 2 * 32) / 67)


@pytest.mark.parametrize(
    ("labels", "ages", "message"),
    [
        (["0-17", "18+"], None, "0-17 does not fit"),
        (["0-14", "25+"], None, "lack the standard's age 15-19, age 20-24"),
        (["0-14", "10-14", "15+"], None, "overlapping"),
        (["0-14", "15+", "Total"], None, "'Total'.*row 2"),
        (["0-14", "15+", "unknown"], None, "'unknown'.*row 2"),
        ([0, 5, 10], None, "bare number is a single age"),
        (["0-84", "85-89", "90+"], "0-89", r"cuts through the standard's age 85\+"),
        (["0-14", "15+"], "65+", r"cuts through the band 15\+"),
        (["0-14"], "65+", "No row lies"),
        (["0-14", "15+"], (65, 15), "ages must be"),
    ],
)
def test_a_mismatch_is_an_error(labels, ages, message):
    with pytest.raises(jp.DataError, match=message):
        direct(table(labels), "segi_1960", ages=ages)


@pytest.mark.parametrize(
    ("standard", "message"),
    [
        ("who2000", "Did you mean 'who_2000'"),
        (None, "standard must be a name"),
        ({"age": ["0-14", "15+"], "people": [1, 2]}, "needs a column 'weight'"),
        ({"age": ["0-14", "15+"], "weight": [1, -2]}, "negative.*row 1"),
        ({"age": ["0-14", "15+"], "weight": [0, 0]}, "weights are zero"),
        ({"age": ["0-14", "15+", "15+"], "weight": [1, 2, 3]}, "more than once"),
        ({"age": ["0-14", None], "weight": [1, 2]}, "row 1"),
        ({"age": ["0-14"], "weight": [1]}, r"no stratum for age 15\+"),
        ({"year": 2000}, "not in by"),
    ],
)
def test_a_bad_standard_is_an_error(standard, message):
    with pytest.raises(jp.DataError, match=message):
        direct(table(["0-14", "15+"]), standard)


def test_two_stratum_columns():
    data = table(["0-14", "15+"] * 2).assign(sex=["f", "f", "m", "m"])
    standard = pd.DataFrame({"sex": list("mmfff"), "age": ["15+", "<15", "15+", "0-4", "5-14"]})
    standard["weight"] = [4, 3, 2, 0.5, 0.5]
    assert_allclose(direct(data, standard, strata=["sex", "age"]), (1 + 4 + 9 + 16) / 10)
    with pytest.raises(jp.DataError, match="lack the standard's"):
        direct(data[:2], standard, strata=["sex", "age"])
    with pytest.raises(jp.DataError, match="Move it from strata to by"):
        direct(data, "who_2000", strata=["sex", "age"])


def test_one_group_as_the_standard(towns):
    common = BY_AGE | {"by": "town", "standard": {"town": "Alton"}}
    alton, newton = towns[:3], towns[3:].reset_index()
    rates = newton["deaths"] / newton["person_years"]
    cmf = rates @ alton["person_years"] / 886
    assert_allclose(jp.standardize_direct(towns, **common)["cmf"], [1, cmf])
    expected = alton["deaths"] / alton["person_years"] @ newton["person_years"]
    assert_allclose(jp.standardize_indirect(towns, **common)["expected"], [886, expected])


def test_standard_rates_finer_coarser_and_left_over():
    standard = pd.DataFrame({"age": ["0-4", "5-14", "15-64", "65+"], "rate": [0.4, 0.1, 0.2, 0.9]})
    data = table(["0-14", "15-39", "40-64"])
    with pytest.raises(jp.DataError, match="several rates within age 0-14"):
        jp.standardize_indirect(data, **BY_AGE, standard=standard)
    result = jp.standardize_indirect(data, **BY_AGE, standard=standard.assign(weight=[1, 3, 6, 9]))
    assert_allclose(result[["expected", "rate"]], [[17.5 + 40, 6 / 57.5 * 0.19]])
    with pytest.raises(jp.DataError, match="has no rates"):
        jp.standardize_indirect(data, **BY_AGE, standard="who_2000")


def test_starts_of_bands_do_not_pass_for_single_ages_in_silence():
    standard = pd.DataFrame({"age": range(15), "rate": np.arange(15) / 100})
    with pytest.warns(jp.DataWarning, match="Ages 0, 5, 10 are taken as single years"):
        jp.standardize_indirect(table([0, 5, 10]), **BY_AGE, standard=standard)
    result = jp.standardize_indirect(table([0, 5, 10]), **BY_AGE, standard=standard[::5])
    assert_allclose(result["expected"], 15)


def test_standard_rates_by_age_and_year_for_each_year():
    data = table(["0-14", "15+"] * 2).assign(year=[1, 1, 2, 2])
    standard = data[["age", "year"]].assign(rate=[0.01, 0.02, 0.03, 0.05])
    result = jp.standardize_indirect(
        data, **COUNTS, strata=["age", "year"], by="year", standard=standard
    )
    assert_allclose(result["estimate"], [1, 7 / 8])


def test_weights_for_cells():
    cells = pd.DataFrame({"age_group": ["65+", "0-14", "15-64"]}, index=[7, 7, 1])
    assert_allclose(standard_weights("europe_1976", cells), [0.11, 0.22, 0.67])
    assert_allclose(standard_weights("europe_1976", cells, ages="15+"), [11 / 78, 0, 67 / 78])
    by_sex = standard_weights(
        {"sex": ["f", "m"], "weight": [1, 3]}, pd.DataFrame({"sex": ["m", "f"]})
    )
    assert_allclose(by_sex, [0.75, 0.25])
    with pytest.raises(jp.DataError, match="no weight for age 0 alone"):
        standard_weights("who_2000", pd.DataFrame({"age": ["0", "1-4", "5+"]}))
