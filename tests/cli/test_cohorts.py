"""`jaxph split`, `jaxph tabulate` and `jaxph empirical`."""

from pathlib import Path

import pytest
from numpy.testing import assert_allclose

PEOPLE = """Born,Entry,First Dose,Exit,Died
01/07/1940,01/01/2000,11/01/2000,01/01/2001,1
01/01/1930,01/03/2001,,31/03/2001,0
"""


@pytest.fixture
def people(jaxph):
    Path("people.csv").write_text(PEOPLE)
    return "people.csv --dates dmy"


@pytest.mark.parametrize(
    ("at", "exits", "added"),
    [
        ("first_dose", [10, 366, 30], "after_first_dose"),
        ("'dose=days(first_dose - entry) + 7'", [17, 366, 30], "after_dose"),
        ("0,100,...,300", [100, 200, 300, 366, 30], "spell_event"),
        ("first_dose,20 --at 2000-12-31", [10, 20, 365, 366, 20, 30], "after_first_dose"),
    ],
)
def test_split(jaxph, people, at, exits, added):
    spells = jaxph.tables(f"split {people} 'Surv(days(exit - entry), died)' --at {at}")["spells"]
    assert spells["spell_exit"].tolist() == exits and spells.columns[-1] == added
    assert spells.groupby("row")["spell_event"].sum().to_dict() == {2: 1, 3: 0}


def test_from_records_to_an_smr(jaxph, people):
    Path("rates.csv").write_text("age,year,rate\n0-59,2000-2004,0.5\n60+,2000-2004,2\n")
    jaxph.text(
        f"tabulate {people} 'Surv(years(entry), years(exit), died)' --breaks 2000,2001,...,2005 "
        "--scales age=born:0,60,inf -o table.csv"
    )
    found = jaxph.tables(
        "standardize indirect table.csv --events events --exposure exposure --strata age,start "
        "--standard rates.csv"
    )
    # A year of 365.25 days puts the start of 2000 at noon on 1 January.
    assert_allclose(found["estimates"]["expected"], (181.5 * 0.5 + 214 * 2) / 365.25)


def test_an_origin_is_an_expression_before_it_is_a_name(jaxph):
    Path("one.csv").write_text("Age,Years\n58,5\n")
    found = jaxph.tables("tabulate one.csv 'Surv(years, 1)' --breaks 0,9 --scales a=-age:0,60,99")
    assert found["table"]["exposure"].tolist() == [2, 3]


def test_empirical(jaxph):
    line = "empirical example:veteran 'Surv(days, death) ~ treatment'"
    found = jaxph.tables(f"{line} --quantile 0.5 --times 0,100,...,300 --plot km.png")
    assert found["summary"]["estimate"].tolist() == [103, 52.5]
    assert found["curves"]["at_risk"][::4].tolist() == [69, 68]
    assert Path("km.png").read_bytes().startswith(b"\x89PNG")
    jaxph.text(f"{line} --plot km.svg --label 'days=days on study'")
    assert "days on study" in Path("km.svg").read_text()
    assert "118.97" in jaxph.text(f"{line} --restricted-mean 365 --report km.html")
    assert ">restricted mean</td>" in Path("km.html").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("tabulate {} --breaks 0,7,...,20", "needs a step that leads to its end"),
        ("tabulate {} --breaks 0,1,...,1e9", "past the limit"),
        ("tabulate {} --breaks 2 --scales age=0,60", "age=birth:0,60,120"),
        ("split {} --at x=age --at 5", "Name every --at"),
        ("empirical {} --quantile 50", "between 0 and 1"),
    ],
)
def test_bad_options(jaxph, line, message):
    assert message in jaxph.error(line.format("example:veteran 'Surv(days, death)'"))
