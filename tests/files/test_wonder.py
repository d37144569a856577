"""Exports from CDC WONDER: a made-up one in its layout, and a real one."""

import numpy as np
import pandas as pd
import pytest
from support import external

ROWS = """\
"Notes"|"State"|"State Code"|"Ten-Year Age Groups"|"Ten-Year Age Groups Code"|Deaths|Population|Rate
|"Oz"|"01"|"< 1 year"|"1"|1500|60000|2500.0
|"Oz"|"01"|"1-4 years"|"1-4"|12|240000|5.0 (Unreliable)
|"Oz"|"01"|"5-14 years"|"5-14"|Suppressed|600000|Suppressed
|"Oz"|"01"|"85+ years"|"85+"|0|70000|Unreliable
|"Oz"|"01"|"Not Stated"|"NS"|10|Not Applicable|Not Applicable
"Total"|"Oz"|"01"|||1527|970000|157.4
"Total"|||||1527|970000|157.4
""".replace("|", "\t")
FOOTER = """\
"---"
"Dataset: Made-up Mortality, 1999"
"Query Parameters:"
"Show Zero Values: False"
"---"
Caveats:
"1. None of this is real."
"""


@pytest.mark.parametrize("separator", ["\t", ","])
def test_an_export(read, separator):
    frame = read((ROWS + FOOTER).replace("\t", separator).replace("\n", "\r\n"))
    assert "Notes" not in frame
    assert frame["State Code"].tolist() == ["01"] * 5
    np.testing.assert_array_equal(frame["Deaths"], [1500, 12, np.nan, 0, 10])
    np.testing.assert_array_equal(frame["Rate"], [2500, 5, np.nan, np.nan, np.nan])
    np.testing.assert_array_equal(frame["age_start"], [0, 1, 5, 85, np.nan])
    np.testing.assert_array_equal(frame["age_end"], [1, 5, 15, np.inf, np.nan])
    notes = " ".join(frame.attrs["notes"])
    for told in ["2 rows of totals", "is not zero", "'Not Stated'", "hid rows with zero counts"]:
        assert told in notes


def test_an_export_saved_again_with_continental_numbers(read):
    rows = (
        ROWS.replace("1500", "1.500").replace("2500.0", "2.500,0").replace("5.0 (Unreliable)", "5")
    )
    assert read(rows + FOOTER)["Deaths"][0] == 1500


def test_an_export_without_its_footer_may_be_cut_short(read):
    assert "cut short" in read(ROWS).attrs["notes"][-1]


def test_an_export_as_downloaded(read):
    path = external("wonder_export.txt")
    frame = read(path.read_bytes())
    raw = pd.read_csv(path, sep="\t", na_values="Not Applicable").dropna(subset="Deaths")
    for name in ["Year", "Deaths", "Population", "Crude Rate", "Race Code", "Age Group"]:
        np.testing.assert_array_equal(frame[name], raw[name])
    bounds = frame.groupby("Age Group")[["age_start", "age_end"]].first()
    assert bounds.loc[["< 1 year", "85+ years"]].to_numpy().tolist() == [[0, 1], [85, np.inf]]
    assert any("hid rows with suppressed counts" in note for note in frame.attrs["notes"])


def test_a_year_that_is_not_over(read):
    header = '"Notes"\t"Year"\t"Year Code"\tDeaths\n'
    rows = '\t"2025 (provisional)"\t"2025"\t30\n\t"2026 (provisional and partial)"\t"2026"\t24\n'
    partial, provisional, _, _ = read(header + rows + FOOTER).attrs["notes"]
    assert "'2026 (provisional and partial)' are partial" in partial and "too low" in partial
    assert "'2025 (provisional)' may still rise" in provisional
