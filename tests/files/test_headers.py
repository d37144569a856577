"""Headers below titles, over several rows, short of a name, or absent."""

import io

import pandas as pd
import pytest
from openpyxl import Workbook

from jaxph import DataError

COUNTS = "0-44,10,11,8,9\n45+,90,91,70,72\n"
BY_SEX = ["Age", "Males Deaths", "Males Cases", "Females Deaths", "Females Cases"]
BY_YEAR = ["Age", "Males 2019", "Males 2020", "Females 2019", "Females 2020"]


@pytest.mark.parametrize(
    ("top", "names"),
    [
        (",Males,,Females,\nAge,Deaths,Cases,Deaths,Cases\n", BY_SEX),
        ("Age,Males,,Females,\n,Deaths,Cases,Deaths,Cases\n", BY_SEX),
        ("Age,Males,Males,Females,Females\n,Deaths,Cases,Deaths,Cases\n", BY_SEX),
        ("Table 1\n\n,Males,,Females,\nAge,Deaths,Cases,Deaths,Cases\n", BY_SEX),
        (",Males,,Females,\nAge,2019,2020,2019,2020\n", BY_YEAR),
        ("Age,Males,,Females,\n,2019,2020,2019,2020\n", BY_YEAR),
        (",2019,,2020,\nAge,M,F,M,F\n", ["Age", "2019 M", "2019 F", "2020 M", "2020 F"]),
        (",A,,B,\n,M,F,M,F\nAge,n,n,n,n\n", ["Age", "A M n", "A F n", "B M n", "B F n"]),
        (",M,F,,\nAge,n,n,area,rank\n", ["Age", "M n", "F n", "area", "rank"]),
    ],
)
def test_repeated_names_take_on_those_above_them(read, top, names):
    frame = read(top + COUNTS)
    assert list(frame) == names
    assert frame.iloc[:, 1:].to_numpy().tolist() == [[10, 11, 8, 9], [90, 91, 70, 72]]
    assert "into one header" in frame.attrs["notes"][-1]


@pytest.mark.parametrize("top", ["Table 1,,,,\n", "Sex,,Males,,Females\n"])
def test_a_title_or_a_name_off_its_group_is_not_joined(read, top):
    frame = read(top + "Age,Deaths,Cases,Deaths,Cases\n" + COUNTS)
    assert list(frame) == ["Age", "Deaths_1", "Cases_1", "Deaths_2", "Cases_2"]


def test_header_takes_its_line_alone(read):
    assert list(read(",M,,F,\nAge,a,b,a,b\n" + COUNTS, header=2))[1:] == [
        "a_1",
        "b_1",
        "a_2",
        "b_2",
    ]


def test_merged_cells_in_a_header(read):
    book, content = Workbook(), io.BytesIO()
    book.active.append(["Age", "Males", None, "Females"])
    book.active.append([None, "Deaths", "Cases", "Deaths", "Cases"])
    book.active.append(["0-44", 10, 11, 8, 9])
    book.active.append(["45+", 90, 91, 70, 72])
    for area in ("A1:A2", "B1:C1", "D1:E1"):
        book.active.merge_cells(area)
    book.save(content)
    frame = read(content.getvalue())
    assert list(frame) == BY_SEX
    assert frame["Females Deaths"].tolist() == [8, 70]


def test_a_title_spread_over_cells(read):
    frame = read("A cohort,,,,\nmade,up,title,,here\nand,more,,,words\nAge,a,b,c,d\n" + COUNTS)
    assert list(frame) == ["Age", "a", "b", "c", "d"] and len(frame) == 2
    assert frame.attrs["notes"] == [
        "Skipped lines 1-3 ('A cohort') above the header, which is on line 4."
    ]


def test_years_may_fall(read):
    assert read("age,2022,2021,2020,2019\n" + COUNTS)["2019"].tolist() == [9, 72]
    with pytest.raises(DataError, match="looks like data"):
        read("Ann,2001,1930\nBob,1999,1925\n")


@pytest.mark.parametrize("separator", [";", ",", "\t", " "])
def test_a_file_without_a_header(read, separator):
    text = '"2019";"Men";"0 years";61\n"2019";"Men";"1 year";4\n'.replace(";", separator)
    frame = read(text, names=["year", "sex", "age", "n"])
    assert frame.to_numpy().tolist() == [[2019, "Men", "0 years", 61], [2019, "Men", "1 year", 4]]
    assert list(frame) == ["year", "sex", "age", "n"] and frame.attrs["notes"] == []


def test_names_must_fit_the_file(read):
    with pytest.raises(DataError, match=r"list the 5 columns with names \(--names\)"):
        read(COUNTS)
    for names in ("abcd", "abcdef"):
        with pytest.raises(DataError, match=f"5 columns, but names .* has {len(names)}"):
            read(COUNTS, names=list(names))
    with pytest.raises(DataError, match="an empty name"):
        read(COUNTS, names=["a", " "])
    with pytest.raises(DataError, match="does not apply to a Parquet file"):
        read(pd.DataFrame({"a": [1]}).to_parquet(), names=["b"])


def test_names_for_a_sheet_and_in_place_of_a_header(read):
    content = io.BytesIO()
    pd.DataFrame([[1, 2], [3, 4]]).to_excel(content, index=False, header=False)
    expected = {"a": [1, 3], "b": [2, 4]}
    assert read(content.getvalue(), names=["a", "b"]).to_dict("list") == expected
    assert read("x,y\n1,2\n3,4\n", names=["a", "b"], header=1).to_dict("list") == expected


@pytest.mark.parametrize("separator", [" ", "\t", ","])
def test_row_names_and_escapes_from_r(read, separator):
    text = '"time"|"note"\n"1"|5.5|"a \\"quoted\\" word"\n"3"|1e+05|"ends in \\""\n"7"|2|NA\n'
    assert read(text.replace("|", separator)).fillna("").to_dict("list") == {
        "column_1": [1, 3, 7],
        "time": [5.5, 100_000, 2],
        "note": ['a "quoted" word', 'ends in "', ""],
    }


def test_a_backslash_before_a_closing_quote_is_kept(read):
    assert read('a,b,n\n"C:\\","x \\""y""",1\n').iloc[0].tolist() == ["C:\\", 'x \\"y"', 1]


@pytest.mark.parametrize("text", ["id,x\n1,2,5\n2,3,5\n", '"id","x"\n"1","2","5"\n"2","3","5"\n'])
def test_a_header_one_name_short_is_asked_about(read, text):
    with pytest.raises(DataError, match=r"R's row names.*--names.*header=1"):
        read(text)
    assert read(text, header=1, names=["row", "id", "x"])["id"].tolist() == [2, 3]
