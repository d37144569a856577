"""Cells as numbers, dates, booleans, labels and missing values."""

import re

import numpy as np
import pandas as pd
import pytest

from jaxph import DataError

NAN = np.nan


def table(cells, separator=";"):
    return f"id{separator}x\n" + "".join(f'{i}{separator}"{c}"\n' for i, c in enumerate(cells))


def noted(frame, pattern):
    return any(re.search(pattern, note) for note in frame.attrs["notes"])


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["0.30000000000000004", "-1e-300", "Inf"], [0.1 + 0.2, -1e-300, np.inf]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1.234", "0.125"], [1.234, 0.125]),
        (["1.234", "1.234,5"], [1234, 1234.5]),
        (["12,34,567", "5"], [1234567, 5]),
        (["\u22121.5", "+2", "\uff13"], [-1.5, 2, 3]),
        (["1", "", "NA", "n/a", ".", "..", "NULL", "#DIV/0!", "nan"], [1] + [NAN] * 8),
    ],
)
def test_numbers(read, cells, expected):
    np.testing.assert_array_equal(read(table(cells))["x"], expected)


@pytest.mark.parametrize(
    ("cell", "separator"), [("1,234", ","), ("1,234", ";"), ("1.234", ";"), ("1.234", "\t")]
)
def test_one_or_a_thousand_is_asked_and_decimal_settles_it(read, cell, separator):
    text = table(["7", cell], separator)
    with pytest.raises(DataError, match=f"'x', '{cell}' on line 3 is ambiguous.*decimal="):
        read(text)
    other = "." if "," in cell else ","
    assert read(text, decimal=cell[1])["x"].tolist() == [7, 1.234]
    assert read(text, decimal=other)["x"].tolist() == [7, 1234]


def test_a_point_between_commas_marks_decimals(read):
    assert read(table(["7", "1.234"], ","))["x"].tolist() == [7, 1.234]


def test_a_mark_taken_from_another_column_is_told(read):
    frame = read("x;y\n1.234;0.5\n7;2\n")
    assert frame["x"].tolist() == [1.234, 7]
    assert noted(frame, "'1.234' on line 2 was read with a decimal point")


@pytest.mark.parametrize("cell", ["Suppressed", "*", "x", "[c]"])
def test_a_suppressed_count_is_missing_and_never_zero(read, cell):
    frame = read(table(["12", cell, "0"]))
    np.testing.assert_array_equal(frame["x"], [12, NAN, 0])
    assert noted(frame, "suppressed count is not zero")


@pytest.mark.parametrize("code", [-99, -99.0, "-99", ["-99.00"]])
def test_a_missing_code_matches_however_it_is_written(read, code):
    frame = read(table(["1,5", "-99", "-99,0"]), missing=code)
    np.testing.assert_array_equal(frame["x"], [1.5, NAN, NAN])
    assert noted(frame, "Read as missing in 'x'")


def test_missing_turns_text_into_numbers(read):
    frame = read(table(["12", "<5", "30", "refused"]), missing=["<5", "refused"])
    np.testing.assert_array_equal(frame["x"], [12, NAN, 30, NAN])


@pytest.mark.parametrize(
    ("cells", "options", "note"),
    [
        (["12", "<5", "30"], {}, "'<5' on line 3 is not a plain number.*--missing"),
        (["1.5", "(2.5)"], {}, "on line 3 is not a plain number"),
        (["5%", "7%"], {}, "'5%' on line 2 is not a plain number"),
        (["1.5", "2,5"], {}, "mixes decimal points and decimal commas"),
        (["1.5", "2.5"], {"decimal": ","}, "does not fit decimal=','"),
        (["01001", "36061"], {}, "codes such as '01001'"),
        (["12345678901234567891", "1"], {}, "codes such as '12345678901234567891'"),
        (["NA", "ZA", "BW"], {}, "'NA' in 'x' is kept as a label"),
        (["01/02/24", "03/04/24"], {}, "four-digit year"),
        (["2023-02-28", "2023-02-30"], {}, "'2023-02-30' on line 3 is not a real date"),
        (["13/01/2024", "01/13/2024"], {}, "some of its dates have the day first"),
        (["male", "Male", "female"], {}, "look alike.*'male' and 'Male'"),
        (["male", "Total", "female"], {}, "'Total' on line 3.*count twice"),
        (["Both sexes", "male", "female"], {}, "'Both sexes' on line 2.*count twice"),
    ],
)
def test_text_that_may_surprise_is_kept_and_told(read, cells, options, note):
    frame = read(table(cells), **options)
    assert frame["x"].tolist() == cells
    assert noted(frame, note)


@pytest.mark.parametrize(
    "cells",
    [
        ["none", "unknown", "some"],
        ["0", "1-4", "5-9", "85+"],
        ["=1+1", "Nan", "x"],
        ["0x1F", "0x2"],
        ["-0x1"],
    ],
)
def test_labels_stay_as_written(read, cells):
    frame = read(table(cells))
    assert frame["x"].tolist() == cells
    assert frame.attrs["notes"] == []


def test_a_missing_label_is_not_a_level(read):
    assert read(table(["north", "NA", ""]))["x"].isna().tolist() == [False, True, True]


def test_booleans(read):
    assert read(table(["TRUE", "false"]))["x"].tolist() == [True, False]
    assert read(table(["True", "NA"]))["x"].tolist() == [True, pd.NA]


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%d%b%Y", "%B %d, %Y"]
)
def test_dates(read, form):
    days = pd.to_datetime(["1921-02-03", "2024-12-31"])
    values = read(table([*days.strftime(form), ""]))["x"]
    assert values.dtype.kind == "M"
    assert values.tolist() == [*days, pd.NaT]


def test_day_or_month_first_is_asked_and_dates_settles_it(read):
    text = table(["01/02/2024"])
    with pytest.raises(DataError, match=r"'01/02/2024' on line 2 is ambiguous.*dates='dmy'"):
        read(text)
    assert read(text, dates="dmy")["x"][0] == pd.Timestamp("2024-02-01")
    assert read(text, dates="mdy")["x"][0] == pd.Timestamp("2024-01-02")


def test_one_column_of_dates_settles_another(read):
    frame = read("entry,exit\n01/02/2024,13/02/2024\n")
    assert (frame["exit"] - frame["entry"])[0].days == 12
    assert noted(frame, "'entry' were read day first")


def test_times_of_day_and_zones(read):
    frame = read(table(["2024-01-31 12:30 AM", "2024-01-31T23:00:00-02:00"]))
    assert frame["x"].tolist() == list(pd.to_datetime(["2024-01-31 00:30", "2024-02-01 01:00"]))
    assert noted(frame, "converted to UTC")
