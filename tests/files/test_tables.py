"""Result tables as CSV, JSON and xlsx."""

import csv
import io
import json

import numpy as np
import pandas as pd
import pytest
from openpyxl import load_workbook
from openpyxl.utils.escape import unescape

from jaxph import DataError
from jaxph._report.tables import render_tables

NUMBERS = [0.1 + 0.2, -1 / 3, 5e-324, -1.7976931348623157e308, 123456789.12345679]
FORMULAS = ["=1+1", "+SUM(A1)", "-2+3", "@A1", " =1", "\t=1"]


def as_csv(table):
    text = render_tables({"First": table, "Second": table.head(0)}, ["A note."], "csv").decode()
    return list(csv.reader(io.StringIO(text, newline="")))


def as_json(tables, notes=()):
    return json.loads(render_tables(tables, notes, "json"), parse_constant=pytest.fail)


def as_book(tables, notes=()):
    return load_workbook(io.BytesIO(render_tables(tables, notes, "xlsx")))


def test_numbers_keep_every_digit_and_their_sign():
    table = pd.DataFrame({"x": NUMBERS})
    assert [float(cell) for (cell,) in as_csv(table)[1:]] == NUMBERS
    assert [row["x"] for row in as_json({"T": table})["tables"]["T"]] == NUMBERS
    assert [cell for (cell,) in as_book({"T": table})["T"].values][1:] == NUMBERS


def test_every_kind_of_value():
    table = pd.DataFrame(
        {
            "label": pd.Categorical(["Šiauliai, N", None]),
            "count": pd.array([-3, None], dtype="Int64"),
            "bound": [np.inf, -np.inf],
            "error": np.array([np.nan, 0.5], dtype=np.float32),
            "kept": [True, False],
            "day": pd.to_datetime(["1850-01-31", None]),
        },
        index=["not", "written"],
    )
    assert as_csv(table) == [
        list(table),
        ["Šiauliai, N", "-3", "inf", "", "True", "1850-01-31"],
        ["", "", "-inf", "0.5", "False", ""],
    ]
    first = ["Šiauliai, N", -3, "Infinity", None, True, "1850-01-31"]
    second = [None, None, "-Infinity", 0.5, False, None]
    assert as_json({"T": table}, ["A note."]) == {
        "tables": {"T": [dict(zip(table, row, strict=True)) for row in (first, second)]},
        "notes": ["A note."],
    }
    assert list(as_book({"T": table})["T"].values)[1:] == [
        ("Šiauliai, N", -3, "inf", None, True, "1850-01-31"),
        (None, None, "-inf", 0.5, False, None),
    ]


@pytest.mark.parametrize("label", FORMULAS)
def test_a_label_is_never_a_formula_in_csv(label):
    (header,), (cell,) = as_csv(pd.DataFrame({label: [label]}))
    assert header == cell
    assert cell.startswith("'")
    assert cell.replace("'", "") == label


def test_csv_guards_cells_split_at_a_semicolon_and_leaves_harmless_labels():
    labels = ["a;=1+1", "-5", "85+", "5-9", "a\rb"]
    assert as_csv(pd.DataFrame({"x": labels}))[1:] == [
        [cell] for cell in ["a;'=1+1", "-5", "85+", "5-9", "a\nb"]
    ]


def test_labels_headers_and_notes_are_text_in_xlsx():
    labels = [*FORMULAS, "#N/A", "007", "bell\x07", "_x0041_"]
    book = as_book({"T": pd.DataFrame({"=x": labels})}, ["=note"])
    cells = [*book["T"]["A"], *book["Notes"]["A"]]
    assert {cell.data_type for cell in cells} == {"s"}
    assert [unescape(cell.value) for cell in cells] == ["=x", *labels, "note", "=note"]


def test_titles_become_valid_and_distinct_sheet_names():
    table = pd.DataFrame({"x": [1]})
    titles = ["Rates: men/women [%]", "x" * 40, "X" * 41, "notes"]
    book = as_book(dict.fromkeys(titles, table), ["A note."])
    assert book.sheetnames == ["Rates men women %", "x" * 31, "X" * 26 + " 2", "notes", "Notes 2"]


@pytest.mark.parametrize(
    ("table", "format", "message"),
    [
        (pd.DataFrame([[1, 2]], columns=["lower", "lower"]), "json", "two columns called 'lower'"),
        (pd.DataFrame({"x": np.zeros(2**20)}), "xlsx", "Rows in the sheet.*CSV"),
        (pd.DataFrame({"x": ["a" * 40_000]}), "xlsx", "Characters in one cell"),
        (pd.DataFrame({"x": [1]}), "xml", "format must be one of"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(table, format, message):
    with pytest.raises(DataError, match=message):
        render_tables({"T": table}, [], format)
