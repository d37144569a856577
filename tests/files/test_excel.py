"""Excel workbooks."""

import io
from datetime import datetime

import pandas as pd
import pytest
from openpyxl import Workbook

from jaxph import DataError

ROWS = [
    ["region", "entry", "rate", "deaths", "smoker"],
    ["Zürich", datetime(2001, 2, 3), 1.234, 12, True],
    ["Bern", datetime(2002, 3, 4, 12), 5.678, 1250, False],
]
EXPECTED = pd.DataFrame(ROWS[1:], columns=ROWS[0]).astype({"entry": "datetime64[us]"})


def workbook(rows, change=lambda sheet: None):
    book = Workbook()
    for row in rows:
        book.active.append(row)
    change(book.active)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


@pytest.mark.parametrize("decimal", [None, ".", ","])
def test_stored_values_are_never_ambiguous(read, decimal):
    frame = read(workbook(ROWS), decimal=decimal)
    pd.testing.assert_frame_equal(frame, EXPECTED, check_exact=True)
    assert frame.attrs["notes"] == []


def test_a_table_with_a_title_a_margin_and_a_footnote(read):
    rows = [["Table 1"], [], *ROWS, [], ["Source: a register"]]
    frame = read(workbook([[None, *row] for row in rows]))
    pd.testing.assert_frame_equal(frame, EXPECTED)
    assert len(frame.attrs["notes"]) == 2


def test_numbers_typed_as_text_beside_stored_ones(read):
    content = workbook([["x", "y"], ["1.250", 0.5], [7, 2]])
    with pytest.raises(DataError, match=r"'1\.250' on line 2 is ambiguous"):
        read(content)
    assert read(content, decimal=",").to_dict("list") == {"x": [1250, 7], "y": [0.5, 2]}
    assert read(workbook([["x"], ["2,5"], [1.234]]), decimal=",")["x"].tolist() == [2.5, 1.234]


def test_a_number_among_labels_keeps_its_digits(read):
    assert read(workbook([["code", "n"], ["E80", 1], [4.125, 2]]))["code"][1] == "4.125"


def test_several_sheets_need_a_choice(read):
    content = workbook(ROWS, lambda sheet: sheet.parent.create_sheet("Read me").append(["Hello"]))
    with pytest.raises(DataError, match=r"several sheets: 'Sheet', 'Read me'.*sheet="):
        read(content)
    with pytest.raises(DataError, match="Did you mean 'Sheet'"):
        read(content, sheet="Shet")
    pd.testing.assert_frame_equal(read(content, sheet="sheet"), EXPECTED)


def test_merged_labels_repeat_and_merged_counts_do_not(read):
    def merge(sheet):
        sheet.merge_cells("A2:A3")
        sheet.merge_cells("C2:C3")

    frame = read(workbook([["sex", "age", "n"], ["male", 1, 5], [None, 2, None]], merge))
    assert frame["sex"].tolist() == ["male", "male"]
    assert frame["n"].isna().tolist() == [False, True]
    assert len(frame.attrs["notes"]) == 2


def test_hidden_rows_are_kept_and_told(read):
    frame = read(workbook(ROWS, lambda sheet: setattr(sheet.row_dimensions[2], "hidden", True)))
    assert len(frame) == 2
    assert "1 row hidden" in frame.attrs["notes"][0]


def test_a_code_shown_with_leading_zeros_keeps_them(read):
    def pad(sheet):
        sheet["A2"].number_format = "00000"

    assert read(workbook([["county", "n"], [1001, 2]], pad))["county"][0] == "01001"


@pytest.mark.parametrize(
    ("line", "column", "address"), [(5_000, 1, "A5000"), (2**20, 30, "AD1048576")]
)
def test_a_stray_cell_far_below_the_table(read, line, column, address):
    frame = read(workbook(ROWS, lambda sheet: sheet.cell(line, column, 7)))
    pd.testing.assert_frame_equal(frame, EXPECTED)
    assert frame.attrs["notes"] == [f"Skipped 1 cell far below the table: {address} ('7')."]


def test_a_row_far_below_the_table_is_data(read):
    frame = read(workbook([["a", "b"], [1, 2], *[[]] * 2_000, [3, 4]]))
    assert frame["b"].tolist() == [2, 4]
    assert frame.attrs["notes"] == ["Skipped 2,000 blank rows (lines 3-2002)."]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (workbook([["a", "b"], [1, "=A2*2"]]), "B2 has a formula that was never calculated"),
        (workbook([]), "empty"),
        (workbook(ROWS)[:-200], "damaged"),
        (workbook([{j: 1} for j in range(1, 5_000)]), "Nearly all"),
    ],
    ids=["formula", "empty", "cut short", "diagonal"],
)
def test_refusals(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)
