"""Columns that `text` keeps as they are written."""

import io

import pandas as pd
import pytest

from jaxph import DataError


def test_codes_stay_apart(read):
    frame = read("ICD code,n\n410.1,1\n410.10,2\n,3\n1.000,4\n", text="icd_code")
    assert frame["ICD code"].fillna("").tolist() == ["410.1", "410.10", "", "1.000"]
    assert frame["n"].tolist() == [1, 2, 3, 4] and frame.index.tolist() == [0, 1, 2, 3]


def test_a_workbook_with_codes_stored_both_ways(read):
    content = io.BytesIO()
    pd.DataFrame({"code": ["410.10", 410.123, 7], "n": 1}).to_excel(content, index=False)
    assert read(content.getvalue(), text=["code"])["code"].tolist() == ["410.10", "410.123", "7"]


def test_stored_numbers_become_labels(read):
    frame = read(pd.DataFrame({"code": [3, None, 2.5]}).to_parquet(), text="code")
    assert frame["code"].fillna("").tolist() == ["3", "", "2.5"]


def test_a_misspelt_name(read):
    with pytest.raises(DataError, match="Did you mean 'code'"):
        read("code,n\n1,2\n", text="cod")
