"""Rows of totals get a note, whatever they are called; other rows get none."""

import numpy as np
import pandas as pd
import pytest

from jaxph import datasets

PARTS = pd.DataFrame(
    {
        "sex": ["m", "m", "f", "f"],
        "age": ["0-44", "45+"] * 2,
        "deaths": [10, 90, 10, 90],
        "pop": [5000, 4000] * 2,
    }
)


def with_total(parts, name, label):
    keys = parts.columns.drop([name, "deaths", "pop"]).tolist()
    total = parts.groupby(keys, as_index=False)[["deaths", "pop"]].sum().assign(**{name: label})
    return pd.concat([total[parts.columns], parts], ignore_index=True)


def totals(frame):
    return [note for note in frame.attrs["notes"] if "count twice" in note]


@pytest.mark.parametrize("label", ["Male and female", "All", "[All]", "T", "Kokku", ""])
def test_a_sum_under_any_label(read, label):
    frame = read(with_total(PARTS, "sex", label).to_csv(index=False))
    (note,) = totals(frame)
    assert len(frame) == 6 and f"'sex' has '{label}' on line 2" in note and "(2 here)" in note


def test_totals_by_two_columns_beside_a_rate(read):
    table = with_total(with_total(PARTS, "sex", "T"), "age", "Age_all").eval("rate = deaths / pop")
    sex, age = totals(read(table.to_csv(index=False)))
    assert "'sex' has 'T'" in sex and "'age' has 'Age_all'" in age


def test_a_code_for_the_total_in_a_file_with_types(read):
    table = with_total(PARTS.assign(sex=[1, 1, 2, 2]), "sex", 0)
    assert "'sex' has '0' on row 1" in totals(read(table.to_parquet()))[0]
    assert "'sex' has 'T' on row 1" in totals(read(with_total(PARTS, "sex", "T").to_parquet()))[0]


def test_a_country_above_its_regions_and_their_districts(read):
    text = "area,deaths\nOz,1003\nEast,701\na,400\nb,301\nWest,302\nc,100\nd,202\n"
    assert "'area' has 'Oz'" in totals(read(text))[0]


def test_a_long_table_with_rounded_sums(read):
    random = np.random.default_rng(1)
    parts = pd.MultiIndex.from_product([range(40_000), ["m", "f"]], names=["area", "sex"])
    parts = parts.to_frame(index=False).assign(deaths=1, pop=random.lognormal(5, 1, len(parts)))
    table = with_total(parts, "sex", "T").drop(columns="deaths").round(2)
    assert "(40,000 here)" in totals(read(table.to_parquet()))[0]


@pytest.mark.parametrize(
    "text",
    [
        "dose,n\nlow,1000\nmiddle,2000\nhigh,3000\n",
        "arm,n\na,507\nb,507\n",
        "arm,n\na,101\na,101\nb,101\nc,101\n",
        "leukaemia,n\nALL,31\nAML,12\nCML,5\n",
        *(datasets.load(name).to_csv(index=False) for name in datasets.catalog()["name"]),
    ],
    ids=lambda text: text[:12],
)
def test_tables_without_totals(read, text):
    assert totals(read(text)) == []
