"""Files of the Human Mortality Database: made-up ones in its layout, and real ones."""

import numpy as np
import pandas as pd
import pytest
from support import external

from jaxph import DataError, DataWarning, read_hmd, read_table


def hmd(measure, scale=1, years=("2000", "2001"), ages=("0", "1-4", "110+"), country="Utopia"):
    """Females have 10, 11, 12 in the first year and 20, 21, 22 in the next; males 0.5 more."""
    text = f"{country}, {measure} (period 5x1), \tLast modified: 01 Jan 2020;  Methods: v6\n\n"
    text += "  Year          Age             Female            Male           Total\n"
    for i, year in enumerate(years, 1):
        for j, age in enumerate(ages):
            female, male = scale * (10 * i + j), scale * (10 * i + j + 0.5)
            text += f"  {year}  {age:>9} {female:15.2f} {male:15.2f} {female + male:15.2f}\n"
    return text


DEATHS = hmd("Deaths")
EXPOSURES = hmd("Exposure to risk", 100)


@pytest.fixture
def join(tmp_path):
    def write_and_join(deaths, exposures):
        (tmp_path / "deaths").write_text(deaths)
        (tmp_path / "exposures").write_text(exposures)
        return read_hmd(tmp_path / "deaths", tmp_path / "exposures")

    return write_and_join


@pytest.mark.filterwarnings("error")
def test_deaths_join_exposures(join):
    deaths = np.array([10, 11, 12, 10.5, 11.5, 12.5, 20, 21, 22, 20.5, 21.5, 22.5])
    expected = pd.DataFrame(
        {
            "year": [2000] * 6 + [2001] * 6,
            "sex": (["female"] * 3 + ["male"] * 3) * 2,
            "age_start": [0.0, 1, 110] * 4,
            "age_end": [1, 5, np.inf] * 4,
            "deaths": deaths,
            "exposure": 100 * deaths,
        }
    )
    pd.testing.assert_frame_equal(join(DEATHS, EXPOSURES), expected, check_exact=True)


def test_rows_are_joined_by_year_and_not_by_position(join):
    with pytest.warns(DataWarning, match="2 years in only one file: 2000, 2002"):
        frame = join(DEATHS, hmd("Exposure to risk", 100, years=["2001", "2002"]))
    assert frame.iloc[0].tolist() == [2001, "female", 0, 1, 20, 1000]


@pytest.mark.parametrize(
    ("exposures", "note"),
    [
        (EXPOSURES.replace("Jan 2020", "Jan 2022"), "Download both together"),
        (EXPOSURES.replace("1200.00", "0.00"), "deaths but no exposure in 1 row"),
        (EXPOSURES.replace("1200.00", "."), r"missing in 'exposure': '\.' \(1 cell\)"),
    ],
    ids=["revised", "no exposure", "missing"],
)
def test_what_a_join_tells(join, exposures, note):
    with pytest.warns(DataWarning, match=note):
        assert len(join(DEATHS, exposures)) == 12


REFUSED = {
    "swapped": (EXPOSURES, DEATHS, "Give the Deaths file, then the Exposures file"),
    "population": (DEATHS, hmd("Population size"), "holds population"),
    "countries": (DEATHS, hmd("Exposure to risk", country="Oz"), "'Utopia' but .* 'Oz'"),
    "ages": (DEATHS, hmd("Exposure to risk", ages=["0", "1", "110+"]), "different ages"),
    "periods": (DEATHS, hmd("Exposure to risk", years=["2000-2004"]), "different years"),
    "no overlap": (DEATHS, hmd("Exposure to risk", years=["1900"]), "no year in common"),
    "twice": (hmd("Deaths", years=["2000", "2000"]), EXPOSURES, "come twice"),
    "cut in a line": (DEATHS[:-20], EXPOSURES, "Line 9 has 4 fields"),
    "cut at a line": (DEATHS[: DEATHS.rindex("  2001")], EXPOSURES, "2001 stop at age 5"),
    "a word": (DEATHS.replace("11.00", "many"), EXPOSURES, "Line 5 has 'many'"),
    "another file": ("a,b\n1,2\n", EXPOSURES, "not a file of the Human Mortality Database"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusals(join, case):
    deaths, exposures, message = REFUSED[case]
    with pytest.raises(DataError, match=message):
        join(deaths, exposures)


def test_one_file_by_itself(read):
    frame = read(hmd("Deaths", years=["2000-2004"]).replace("\n", "\r\n"))
    assert list(frame) == ["year", "year_end", "sex", "age_start", "age_end", "deaths"]
    assert frame.iloc[-1].tolist() == [2000, 2005, "male", 110, np.inf, 12.5]
    assert "Total column is left out" in frame.attrs["notes"][0]
    with pytest.raises(DataError, match="does not apply to an HMD file"):
        read(DEATHS, missing=0)


def test_a_change_of_territory_is_not_counted_twice(read):
    frame = read(hmd("Population size", years=["1959-", "1959+"]))
    assert frame["population"].tolist() == [20, 21, 22, 20.5, 21.5, 22.5]
    assert "territory changed in 1959" in frame.attrs["notes"][0]


def test_lithuania_as_downloaded():
    paths = {
        "deaths": external("LTU.Deaths_1x1.txt"),
        "exposure": external("LTU.Exposures_1x1.txt"),
    }
    frame = read_hmd(*paths.values())
    for name, path in paths.items():
        raw = pd.read_csv(path, sep=r"\s+", skiprows=2)
        for sex in ("Female", "Male"):
            rows = frame[frame["sex"] == sex.lower()]
            assert rows[name].tolist() == raw[sex].tolist()
            assert rows["year"].tolist() == raw["Year"].tolist()
            assert rows["age_start"].tolist() == [int(age.rstrip("+")) for age in raw["Age"]]


def test_canada_in_age_groups_as_downloaded():
    with pytest.warns(DataWarning, match="Total"):
        frame = read_table(external("CAN.Deaths_5x1.txt"))
    assert len(frame) == 91 * 2 * 24
    assert frame["age_start"][:24].tolist() == [0, 1, *range(5, 111, 5)]
    assert frame["age_end"][:24].tolist() == [1, *range(5, 111, 5), np.inf]
