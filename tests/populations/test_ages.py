"""The parser of age labels."""

from math import inf

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxph as jp

seeded = settings(derandomize=True, max_examples=300, deadline=None, database=None)


@pytest.mark.parametrize(
    ("labels", "bounds"),
    [
        (["5-9", "05_09", "5\u20139 years", "Ages 5 to 9", "[5, 10)", "5-<10"], [5, 10]),
        ([pd.Interval(5, 10, closed="left")], [5, 10]),
        (["< 1 year", "under 1", "0", 0, 0.0, "0-11 months"], [0, 1]),
        (["85+", "85 years and over", "\u226585", "85 plus"], [85, inf]),
        (["[1-4]", "(1-4)", "Y1-4", "Y1T4", "Age01_04", "1-4 år", "De 1 a 4 años"], [1, 5]),
        (["1 bis unter 5 Jahre", "1 bis 4 Jahre", "1 à 4 ans", "1-4 anni"], [1, 5]),
        (["[0]", "0 Jahre", "Y_LT1", "unter 1 Jahr", "Moins de 1 an", "Menos de 1 año"], [0, 1]),
        (["[85+]", "Y_GE85", "Age85_over", "85+ år", "85 Jahre und mehr", "85 y más"], [85, inf]),
    ],
)
def test_spellings(labels, bounds):
    assert jp.age_bounds(labels).to_numpy().tolist() == [bounds] * len(labels)


@pytest.mark.parametrize(
    "label", ["over 85", "9-5", "Total", "", None, True, -1, 2.5, 999, "1990-1994", "05-Sep", "-5"]
)
def test_what_is_not_surely_an_age_is_refused(label):
    with pytest.raises(jp.DataError, match="row 1"):
        jp.age_bounds([1, label])


@pytest.mark.parametrize("label", ["[0, 5]", "(0-5]", "5 tot 10 jaar", "1a2", "Y_UNK", "über 85"])
def test_labels_with_two_meanings_or_none_are_refused(label):
    with pytest.raises(jp.DataError, match="row 1"):
        jp.age_bounds([1, label])


def test_eurostats_open_class_starts_above_the_other_ages():
    with pytest.warns(jp.DataWarning, match=r"'Y_OPEN' is taken as 100\+"):
        assert jp.age_bounds(["Y_OPEN", "Y99", "Y_LT1"]).iloc[0].tolist() == [100, inf]
    with pytest.raises(jp.DataError, match="not ages"):
        jp.age_bounds(["Y_OPEN"])


WORDS = ["-", "_", "+", "<", ">=", " ", ".", "[", ",", ")", "to", "under", "years", "days", "inf"]
NEARLY_AGES = st.lists(st.sampled_from(WORDS) | st.integers(0, 250).map(str), max_size=5)
SCALARS = st.one_of(
    NEARLY_AGES.map("".join),
    st.text(st.characters(exclude_categories=()), max_size=8),
    st.none() | st.booleans() | st.integers() | st.just(10**400) | st.floats(),
    st.fractions() | st.decimals() | st.complex_numbers() | st.binary(max_size=3),
    st.dates() | st.timedeltas(),
)
NESTED = st.lists(SCALARS, max_size=2) | st.dictionaries(st.text(max_size=1), SCALARS, max_size=1)


@seeded
@given(SCALARS | NESTED | st.lists(SCALARS | NESTED, max_size=3))
def test_any_input_gives_bounds_or_a_data_error(labels):
    try:
        bounds = jp.age_bounds(labels)
    except jp.DataError:
        return
    assert len(bounds) == (len(labels) if isinstance(labels, list) else 1)
    assert ((bounds["age_start"] >= 0) & (bounds["age_start"] < bounds["age_end"])).all()


@settings(seeded, max_examples=50)
@given(st.integers(0, 110), st.integers(0, 30), st.sampled_from(["-", "_", " to ", " \u2013 "]))
def test_any_range_is_read(first, width, joint):
    bounds = jp.age_bounds([f"{first:02}{joint}{first + width}"])
    assert bounds.iloc[0].tolist() == [first, first + width + 1]
