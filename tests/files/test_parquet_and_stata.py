"""Formats that record the types of their columns."""

import io
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

from jaxph import DataError

TABLE = pd.DataFrame(
    {
        "region": ["Zürich", np.nan, "Bern"],
        "age": np.array([90, 40, -9], dtype=np.int8),
        "score": np.array([0.5, 99.9, np.nan], dtype=np.float32),
        "entry": pd.to_datetime(["2001-02-03", None, "1950-01-01"]),
    }
)


def as_stata(frame, **options):
    content = io.BytesIO()
    frame.to_stata(content, write_index=False, version=118, **options)
    return content.getvalue()


def from_arrow(columns, **options):
    content = io.BytesIO()
    parquet.write_table(pa.table(columns), content, **options)
    return content.getvalue()


WRITERS = pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, as_stata])


@WRITERS
def test_values_come_back_in_wide_types(read, write):
    frame = read(write(TABLE))
    assert frame["region"].fillna("?").tolist() == ["Zürich", "?", "Bern"]
    assert (frame["age"] ** 2).tolist() == [8100, 1600, 81]
    np.testing.assert_array_equal(frame["score"], np.array([0.5, 99.9, np.nan]), strict=True)
    assert frame["entry"].tolist() == TABLE["entry"].tolist()
    assert frame.attrs["notes"] == []


@WRITERS
def test_missing(read, write):
    frame = read(write(TABLE), missing=[-9, 99.9, "Bern"])
    assert frame.count().to_dict() == {"region": 1, "age": 2, "score": 1, "entry": 2}
    assert len(frame.attrs["notes"]) == 3


@WRITERS
def test_refusals(read, write):
    content = write(TABLE)
    with pytest.raises(DataError, match="damaged or cut short"):
        read(content[: len(content) // 2])
    with pytest.raises(DataError, match=r"header .* does not apply"):
        read(content, header=2)
    with pytest.raises(DataError, match="no rows"):
        read(write(TABLE[["age"]].head(0)))


def test_parquet_keeps_a_named_index_and_the_order_of_levels(read):
    levels = pd.Categorical(["low", "high"], ["low", "high"], ordered=True)
    expected = pd.DataFrame({"id": [7, 9], "dose": levels})
    pd.testing.assert_frame_equal(read(expected.set_index("id").to_parquet()), expected)


def test_parquet_decimals_dates_and_booleans(read):
    columns = {"x": [Decimal("0.3"), None], "day": [date(2020, 1, 2), None], "ok": [True, None]}
    frame = read(from_arrow(columns))
    assert frame.iloc[0].tolist() == [0.3, pd.Timestamp("2020-01-02"), True]
    assert frame.iloc[1].isna().all()


def test_parquet_keeps_long_identifiers_whole(read):
    ids = [10**17 + 1, None, 10**17 + 2]
    decimals = pa.array(ids, pa.decimal128(24, 2))
    content = from_arrow({"a": ids, "b": decimals, "c": [10**17 + 1, -9, 10**17 + 2]})
    for _, values in read(content, missing=[-9]).items():
        assert values.dropna().tolist() == [10**17 + 1, 10**17 + 2]


def test_parquet_from_polars_does_not_order_labels_by_row(read):
    content = io.BytesIO()
    types = {"sex": pl.Categorical, "dose": pl.Enum(["low", "high"])}
    pl.DataFrame({"sex": ["m", "f"], "dose": ["high", "low"]}, types).write_parquet(content)
    frame = read(content.getvalue())
    assert frame["sex"].sort_values().tolist() == ["f", "m"]
    assert frame["dose"].sort_values().tolist() == ["low", "high"]


def test_a_small_parquet_file_cannot_expand_without_limit(read):
    repeated = pa.DictionaryArray.from_arrays(np.zeros(30_000, dtype=np.int32), ["x" * 100_000])
    with pytest.raises(DataError, match="Bytes of data: 3,000,000,000"):
        read(from_arrow({"text": repeated}, store_schema=False))


def test_stata_labels_replace_codes_only_where_they_cover_the_column(read):
    codes = pd.DataFrame({"sex": [2, 1, 9], "age": [40, 99, 50], "site": [1, 2, 3]})
    labels = {
        "sex": {1: "male", 2: "female", 9: "no answer"},
        "age": {99: "refused"},
        "site": {1: "lung", 2: "lung", 3: "skin"},
    }
    content = as_stata(codes, value_labels=labels)
    frame = read(content)
    assert frame.to_dict("list") == codes.to_dict("list") | {"sex": ["female", "male", "no answer"]}
    assert list(frame["sex"].cat.categories) == ["male", "female", "no answer"]
    assert len(frame.attrs["notes"]) == 3
    for missing in ([9, 99], ["no answer", "refused"]):
        frame = read(content, missing=missing)
        assert frame["sex"].isna().tolist() == [False, False, True]
        np.testing.assert_array_equal(frame["age"], [40, np.nan, 50])
