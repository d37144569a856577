"""Awkward input, for every function that it can reach."""

import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pyarrow
import pytest
from numpy.testing import assert_allclose

import jaxph as jp

COUNTS = {"events": "deaths", "exposure": "person_years", "by": "town"}
direct = partial(jp.standardize_direct, **COUNTS, strata="age", standard="pooled")
indirect = partial(jp.standardize_indirect, **COUNTS, strata="age")
model = partial(jp.standardize_model, **COUNTS, strata="age")
crude = partial(jp.rates, **COUNTS)
trend = partial(jp.trend_test, **COUNTS, score="year")
every = pytest.mark.parametrize("function", [crude, direct, indirect, model, trend])
pytestmark = pytest.mark.filterwarnings("error::jaxph.DataWarning")


@pytest.fixture
def towns(towns):
    return towns.assign(year=[1, 2, 3] * 2).astype({"deaths": float, "person_years": float})


def same(one, other):
    assert_allclose(one.select_dtypes("number"), other.select_dtypes("number"), rtol=1e-9)


def with_row(towns, **changes):
    return pd.DataFrame([*towns.to_dict("records"), towns.iloc[0].to_dict() | changes])


@every
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"deaths": -1}, "'deaths' is negative in row 6"),
        ({"deaths": np.inf}, "'deaths' is infinite in row 6"),
        ({"person_years": -1}, "'person_years' is negative in row 6"),
        ({"person_years": 0}, "'person_years' is zero in row 6"),
        ({"deaths": "Suppressed"}, "'Suppressed' in row 6"),
    ],
)
def test_impossible_values_name_their_rows(towns, function, changes, message):
    with pytest.raises(jp.DataError, match=message):
        function(with_row(towns, **changes))


@every
@pytest.mark.parametrize("name", ["deaths", "person_years", "town"])
def test_a_missing_value_leaves_its_row_out_with_a_note(towns, function, name):
    with pytest.warns(jp.DataWarning, match=f"1 row with a missing value in '{name}': row 6"):
        result = function(with_row(towns, **{name: None}).convert_dtypes())
    same(result, function(towns))
    assert len(result.attrs["notes"]) == 1
    marked = (result["town"] == "Alton") & (name != "town")
    assert result["note"].tolist() == np.where(marked, "row left out", "").tolist()


@pytest.mark.parametrize("function", [direct, indirect, model])
def test_a_missing_age_is_no_stratum(towns, function):
    with pytest.warns(jp.DataWarning, match="missing value in 'age': row 6"):
        same(function(with_row(towns, age=None)), function(towns))


@every
def test_an_empty_row_is_left_out_with_a_note(towns, function):
    with pytest.warns(jp.DataWarning, match="'person_years' is zero: row 6"):
        same(function(with_row(towns, deaths=0, person_years=0)), function(towns))


@every
def test_no_rows_and_wrong_names(towns, function):
    with pytest.raises(jp.DataError, match="no rows"):
        function(towns[:0])
    with pytest.raises(jp.DataError, match="No row can be used"):
        function(towns.assign(deaths=np.nan))
    with pytest.raises(jp.DataError, match="Did you mean 'deaths'"):
        function(towns, events="Deaths")
    with pytest.raises(jp.DataError, match="own column 'std_error'"):
        function(towns.rename(columns={"town": "std_error"}), by="std_error")


@every
def test_order_splitting_and_the_kind_of_table_change_nothing(towns, function):
    before = towns.copy()
    parts = [
        towns.assign(deaths=towns["deaths"] * a, person_years=towns["person_years"] * b)
        for a, b in [(0.3, 0.9), (0.7, 0.1)]
    ]
    shuffled = pd.concat(parts).sample(frac=1, random_state=0)
    for data in (shuffled, pyarrow.table(towns), towns.to_dict("list")):
        same(function(data), function(towns))
    odd = towns.rename(columns={"town": "città o paese", "deaths": "alpha"})
    same(function(odd, by="città o paese", events="alpha"), function(towns))
    pd.testing.assert_frame_equal(towns, before)


@pytest.mark.parametrize(
    ("function", "factor"), [(crude, 1e-3), (direct, 1e-3), (indirect, 1), (model, 1)]
)
def test_the_unit_of_exposure_moves_rates_and_not_ratios(towns, function, factor):
    values = ["estimate", "std_error", "lower", "upper"]
    scaled = function(towns.assign(person_years=towns["person_years"] * 1000))
    same(scaled[values], function(towns)[values] * factor)


def test_fractional_deaths_above_exposure():
    result = crude({"deaths": [2.5], "person_years": [0.5]}, by=None)
    # Tabulated chi-square quantiles on 5 and 7 degrees of freedom.
    assert_allclose(result[["estimate", "lower", "upper"]], [[5, 0.8312116, 16.012764]], rtol=1e-6)


def test_an_absent_stratum_fails_its_group_alone(towns, state):
    many = towns[:3].iloc[np.tile([0, 1, 2], 10_000)].assign(town=np.repeat(np.arange(10_000), 3))
    with pytest.warns(jp.DataWarning, match=r"1 group \(town=9999\).*age 60\+"):
        result = direct(many[:-1], standard=state)
    assert_allclose(result["estimate"][:-1], 0.00937441958)
    assert result[["estimate", "std_error", "lower", "upper", "cmf"]].iloc[-1].isna().all()
    assert result["note"].tolist() == [""] * 9999 + ["no exposure in a stratum"]


def test_a_gap_inside_a_merged_band_is_flagged(towns):
    with pytest.warns(jp.DataWarning, match="some ages of a band.*Newton"):
        direct(towns.drop(index=3), standard={"age": ["0-59", "60+"], "weight": [1, 1]})


@pytest.mark.parametrize("function", [crude, direct, indirect, model])
def test_a_group_without_exposure_is_nan_alone(towns, function):
    with pytest.warns(jp.DataWarning):
        result = function(with_row(towns, town="Zeal", deaths=0, person_years=0))
    same(result[:2], function(towns))
    assert np.isnan(result["estimate"][2])
    assert result["note"][2]


def test_a_standard_group_without_a_stratum(towns):
    with pytest.warns(jp.DataWarning) as caught:
        result = indirect(towns[1:], standard={"town": "Alton"})
    assert "no rate, for age 0-24" in str(caught[0].message)
    assert_allclose(result["estimate"], [1, np.nan])


def test_no_events_at_all(towns):
    quiet = towns.assign(deaths=0)
    with pytest.raises(jp.DataError, match="zero throughout"):
        model(quiet)
    with pytest.warns(jp.DataWarning, match="No expected events"):
        assert indirect(quiet)["estimate"].isna().all()
    with pytest.warns(jp.DataWarning, match="CMF is NaN"):
        assert_allclose(direct(quiet)[["estimate", "cmf"]], [[0, np.nan]] * 2)


def test_one_stratum_and_one_group(towns):
    oldest = towns.query("age == '60+'")
    assert_allclose(direct(oldest)["estimate"], [532 / 30265, 52 / 2889])
    assert_allclose(model(oldest, constraint="first")["estimate"], [1, 52 / 2889 / (532 / 30265)])
    assert_allclose(model(towns[:3])[["estimate", "std_error"]], [[1, 0]], atol=1e-8)


def test_groups_of_ages_come_in_order_of_age():
    ages = ["10-14", "85+", "not stated", "5-9", "<5"]
    data = {"sex": ["m"] * 5 + ["f"] * 5, "age": ages * 2, "deaths": range(10)}
    result = crude(data | {"person_years": [1] * 10}, by=["sex", "age"])
    assert result["age"].tolist() == ["<5", "5-9", "10-14", "85+", "not stated"] * 2
    assert result["estimate"].tolist() == [9, 8, 5, 6, 7, 4, 3, 0, 1, 2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"level": 95}, "level must"),
        ({"per": 0}, "per must"),
        ({"method": "exact"}, "method must"),
        ({"strata": []}, "at least one column"),
        ({"by": "age"}, "both by and strata"),
        ({"reference": "Altn"}, "Did you mean 'Alton'"),
        ({"by": ["town", "year"], "reference": "Alton"}, "must be a dict"),
    ],
)
def test_bad_arguments(towns, arguments, message):
    with pytest.raises(jp.DataError, match=message):
        direct(towns, **arguments)


@pytest.mark.parametrize("function", [direct, model])
def test_identifiers_as_groups_and_strata_are_refused(function):
    ids = np.arange(20_000)
    data = {"town": ids, "id": ids, "deaths": ids, "person_years": ids + 1}
    with pytest.raises(jp.DataError, match="past the limit"):
        function(data, strata="id")


def test_neither_jax_nor_matplotlib_is_imported():
    code = (
        "import sys, jaxph as jp, jaxph._report.plots.trends;"
        "jp.rates, jp.standardize_direct, jp.standardize_indirect, jp.standardize_model;"
        "jp.trend_test; print({'jax', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_events_must_name_a_column():
    table = {"age": ["0-64", "65+"], "town": "a", "years": [900.0, 100.0]}
    with pytest.raises(jp.DataError, match="by its name"):
        jp.rates(table, events=None, exposure="years")
    for function in (jp.standardize_indirect, jp.standardize_model):
        with pytest.raises(jp.DataError, match="by its name"):
            function(table, events=None, exposure="years", strata="age", by="town")
