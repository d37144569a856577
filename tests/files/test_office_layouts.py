"""Made-up tables in the layouts of statistics offices and registries."""

import numpy as np
import pandas as pd
import pytest

from jaxph import DataError

NAN = np.nan
QUARTERS = "quarter,male,female\n2020Q1,10,12\n2020Q2,11,13\n"
ALIGNED = """\
id  county      time
1   New Town     5.5
2   Oldham       3.2
3   Lake View    7.1
"""
EUROSTAT = """\
freq,sex,age,geo\\TIME_PERIOD|2019 |2020 |2021 |2022
A,F,Y_LT1,XX|120 |1.118 p|: |: 
A,F,Y1,XX|12 |11 p|: c|: 
A,M,Y1,XX|15 be|13 |14 |: z
"""  # noqa: W291


def notes(frame):
    return " ".join(frame.attrs["notes"])


@pytest.mark.parametrize("mark", ["~", "^", "†", "**"])
@pytest.mark.parametrize("first", ["district", ""])
def test_a_first_row_of_marks_is_data(read, mark, first):
    frame = read(f"{first},deaths,rate\nNorth,{mark},{mark}\nSouth,25,1.2\nEast,31,1.4\n")
    np.testing.assert_array_equal(frame["deaths"], [NAN, 25, 31])
    assert "suppressed count is not zero" in notes(frame)


def test_a_first_row_of_unknown_words_is_data_and_one_of_units_is_not(read):
    text = "district,deaths,cases\n{}\nSouth,25,2\nEast,31,4\n"
    frame = read(text.format("North,withheld,withheld"))
    assert len(frame) == 3 and "'withheld' on line 2 is not a plain number" in notes(frame)
    assert read(text.format("name,count,count"))["deaths"].tolist() == [25, 31]


def test_seer(read):
    frame = read(
        '"Age"\t"Rate"\t"Pop"\n"00 years"\t^\t"52,100"\n"01-04"\t1.2\t9\n"Unknown"\t~\t0\n'
    )
    np.testing.assert_array_equal(frame[["Rate", "Pop"]], [[NAN, 52_100], [1.2, 9], [NAN, 0]])


@pytest.mark.parametrize(
    "footer",
    [
        ',,\nAbout this table:,,\nUnits:,,\n"Persons, not rounded",,\n,,\nABC001,,\nEmail:none,,\n',
        '\nFootnotes:\n1,"The counts are rounded"\n2,"Some are late"\n',
        ",,\n,Footnotes:,\n,,Counts are rounded to five\n,Updated in May,\n",
        ",Source: an office,\n",
        ",,\n,,These counts are rounded to five\n",
        "Source: an office,,\nUpdated:,2024-05-01,\nABC001,,\n",
    ],
)
def test_a_footer_goes_as_a_whole(read, footer):
    frame = read(QUARTERS + footer)
    assert frame.to_numpy().tolist() == [["2020Q1", 10, 12], ["2020Q2", 11, 13]]
    assert "below the table" in notes(frame)


@pytest.mark.parametrize("last", ["2020Q3,9,", "2020Q3,<5,<5", "2020Q3,..,.."])
def test_data_below_a_heading_are_no_footer(read, last):
    assert read(f"{QUARTERS},,\nLater quarters,,\n{last}\n")["quarter"].iloc[-1] == "2020Q3"


@pytest.mark.parametrize(
    "last",
    [",,Note: moved", ",,\n,,North East of the river", ",,\n,not yet known,", ",3,Source: us"],
)
def test_a_last_row_without_its_label_is_no_footer(read, last):
    assert len(read(f"quarter,deaths,remark\nQ1,10,late\nQ2,11,\n{last}\n")) == 3


def test_lines_keep_their_numbers_across_a_footer(read):
    with pytest.raises(DataError, match=r"Line 5 .* has 2 fields"):
        read(QUARTERS + "2020Q3,1,2\n2020Q4,3\n2021Q1,5,6\nSource: us\n")
    frame = read(QUARTERS + '"2020\nQ3",1,2\n# A comment\n2020Q4,3,4\nSource: us\n')
    assert frame["male"].tolist() == [10, 11, 1, 3]
    assert "line 8 ('Source: us')" in notes(frame) and "1 comment (line 6)" in notes(frame)


@pytest.mark.parametrize(
    "text", [ALIGNED, "Deaths, by county\n\n" + ALIGNED, ALIGNED.replace("  ", "\xa0 ")]
)
def test_aligned_columns_whose_labels_hold_spaces(read, text):
    assert read(text).to_dict("list") == {
        "id": [1, 2, 3],
        "county": ["New Town", "Oldham", "Lake View"],
        "time": [5.5, 3.2, 7.1],
    }


def test_spaces_that_do_not_show_the_columns(read):
    assert "read as one column" in notes(read("id county time\n1 New Town 5.5\n2 Oldham 3.2\n"))
    with pytest.raises(DataError, match=r"Line 5 .* has 2 fields"):
        read(ALIGNED + "4                2.0\n")


@pytest.mark.parametrize(("title", "separator"), [("", "\t"), ("Deaths\n\n", ";")])
def test_eurostat(read, title, separator):
    frame = read(title + EUROSTAT.replace("|", separator))
    assert frame.iloc[2, :4].to_dict() == {"freq": "A", "sex": "M", "age": "Y1", "geo": "XX"}
    expected = [[120, 1.118, NAN, NAN], [12, 11, NAN, NAN], [15, 13, 14, NAN]]
    np.testing.assert_array_equal(frame[["2019", "2020", "2021", "2022"]], expected)
    assert "'be' (1 cell), 'p' (2 cells)" in notes(frame) and "is not zero" in notes(frame)


def test_eurostat_with_a_key_short(read):
    with pytest.raises(DataError, match="Line 4 does not start with the 4 keys"):
        read(EUROSTAT.replace("|", "\t").replace("A,M,", "M,"))


@pytest.mark.parametrize("separator", ["\t", ";"])
def test_points_that_may_mark_thousands_are_told(read, separator):
    frame = read("deaths|icd\n1.204|410.1\n950|414.0\n".replace("|", separator))
    assert "'1.204' on line 2 was read with a decimal point" in notes(frame)


def test_dates_and_times_from_sas(read):
    frame = read("id,entry\n1,15JAN2020:00:00:00\n2,20FEB2020:13:30:00.5\n")
    assert frame["entry"].tolist() == [
        pd.Timestamp(2020, 1, 15),
        pd.Timestamp("2020-02-20 13:30:00.5"),
    ]
    assert "four-digit year" in notes(read("id,entry\n1,15JAN20:00:00:00\n"))


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("region", ["00 Riket", "00 Riket"]),
        ("region", ["10 Blekinge", "12 Skåne"]),
        ("ålder", ["0 år", "1 år"]),
        ("kor", ["0 éves", "1 éves", "100+ éves"]),
    ],
)
def test_labels_that_start_with_a_number_need_no_note(read, name, cells):
    frame = read(f"{name},n\n" + "".join(f"{cell},1\n" for cell in cells))
    assert frame[name].tolist() == cells and notes(frame) == ""


def test_numbers_with_a_unit_still_get_their_note(read):
    assert "'70 kg' on line 2 is not a plain number" in notes(read("w,n\n70 kg,1\n81 kg,1\n"))


def test_control_characters_in_labels(read):
    frame = read("group,n\n" + "a\x1fb,1\n" * 3)
    assert frame["group"].tolist() == ["a\x1fb"] * 3
    assert "Line 2 has the control character '\\x1f'" in notes(frame)
    with pytest.raises(DataError, match=r"not a CSV.*Line 3 has the control character '\\x01'"):
        read("group,n\na,1\n\x01\x02\x03,2\n")
