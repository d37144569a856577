"""Documents as text and HTML, and the digits of their numbers."""

import re

import numpy as np
import pandas as pd
import pytest

from jaxph._report.digits import cells
from jaxph._report.document import Document
from jaxph._report.html import as_page
from jaxph._report.text import as_text


@pytest.mark.parametrize(
    ("numbers", "texts"),
    [
        ([0.0, 12, np.inf, np.nan], ["0", "12", "inf", ""]),
        ([1990.25, 1991.0], ["1990.25", "1991.00"]),
        ([1.4273661, 0.0951234], ["1.42737", "0.09512"]),
        ([0.000046071, 0.000190142], ["0.00004607", "0.00019014"]),
        ([3.14159e-9, 1234.5678901, -0.0], ["3.142e-09", "1234.6", "0"]),
        ([1e300, 2.0], ["1.000e+300", "2.000"]),
        ([], []),
    ],
)
def test_four_significant_digits(numbers, texts):
    assert cells(pd.DataFrame({"x": np.array(numbers, dtype=float)})) == [texts]


@pytest.mark.parametrize(
    "names", [("hazard_ratio", "lower", "upper"), ("ratio", "ratio_lower", "ratio_upper")]
)
def test_a_narrow_interval_shows_its_width(names):
    table = pd.DataFrame([[1.00042137, 1.00021071, 1.00063208]], columns=names)
    assert cells(table) == [["1.00042"], ["1.00021"], ["1.00063"]]


def test_limits_that_are_infinite_missing_or_equal():
    rows = [[0, 0, np.inf], [1.23456789, np.nan, np.nan], [2.34567891] * 3]
    table = pd.DataFrame(rows, columns=["estimate", "lower", "upper"])
    assert cells(table) == [
        ["0.000", "1.235", "2.346"],
        ["0.000", "", "2.346"],
        ["inf", "", "2.346"],
    ]


def test_p_values_are_never_zero():
    assert cells(pd.DataFrame({"p_value": [1e-30, 0.04996]})) == [["<0.0001", "0.0500"]]


def test_wide_characters_stay_aligned_and_long_tables_say_what_is_cut():
    table = pd.DataFrame({"town": ["東京", "Bonn", "Rome"], "n": [1, 20, 3]})
    lines = as_text(Document("Title", tables={"Towns": table}), most_rows=2).splitlines()
    assert lines[3:6] == ["town   n", "東京   1", "Bonn  20"] and "1 more row" in lines[6]


def test_labels_stay_text_in_every_part():
    label = "<b>\x1b]0;x\x07"
    document = Document(label, [label], {label: pd.DataFrame({label: [label]})}, [label], [label])
    assert as_text(document).count(r"<b>\x1b]0;x\x07") == 7
    page = as_page(document, {}).decode()
    assert "<b>" not in page and page.count("&lt;b&gt;") == 8
    assert "\x1b" not in page and page.count(r"\x1b]0;x\x07") == 8


def test_a_page_keeps_the_joiners_and_spaces_that_languages_need():
    title = "10\u00a0000 \u0645\u06cc\u200c\u0631\u0648\u062f"
    assert f"<h1>{title}\\u202e</h1>" in as_page(Document(title + "\u202e"), {}).decode()


def test_a_page_opens_with_its_notes_figures_and_main_table():
    tables = {name: pd.DataFrame({"n": range(size)}) for name, size in [("Main", 30), ("Long", 31)]}
    document = Document("Title", [], tables, ["Deviance"], [f"note {i}" for i in range(9)])
    page = as_page(document, {"Drawn": lambda ax: None}).decode()
    parts = ["note 5", "3 more notes", "note 8", "<img", ">Main<", "Deviance", ">Long<", "31 rows"]
    assert [page.index(part) for part in parts] == sorted(page.index(part) for part in parts)
    assert page.count('<tr class="rest">') == 16 and page.count("<td") == 61


def test_a_wide_table_continues_below_with_its_keys_and_whole_intervals():
    names = [f"q{i}{end}" for i in range(7) for end in ("", "_lower", "_upper")]
    table = pd.DataFrame([["north", 5.0, *np.arange(21) / 7e3]], columns=["area", "start", *names])
    page = as_page(Document("", tables={"": table}), {}).decode()
    heads = [re.findall(r">(\w+)</th>", head) for head in page.split("<thead>")[1:]]
    assert len(heads) > 1 and all(head[:2] == ["area", "start"] for head in heads)
    assert [name for head in heads for name in head[2::3]] == names[::3]
    assert all(head[-2:] == ["lower", "upper"] for head in heads)
