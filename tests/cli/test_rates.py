"""`jaxph standardize` and `jaxph trend`."""

from pathlib import Path

import pytest
from pytest import approx
from scipy.stats import chi2_contingency

from jaxph import datasets

COUNTS = "--events deaths --exposure person_years"
MEN = f"example:german_men {COUNTS} --strata age --by status"
TOWNS = f"towns.csv {COUNTS} --strata age --by town"


@pytest.fixture
def towns(jaxph):
    Path("towns.csv").write_text(
        "Town,Age,Deaths,Person years\n1,0-49,10,1000\n1,50+,60,2000\n2,0-49,8,400\n2,50+,5,100\n"
    )


def estimates(jaxph, line):
    return jaxph.tables(f"standardize {line}")["estimates"]


def test_shahs_figures(jaxph):
    assert estimates(jaxph, f"indirect {MEN}")["estimate"].tolist() == approx(
        [0.709, 1.179], abs=5e-4
    )
    found = estimates(jaxph, f"model {MEN} --constraint sum")["estimate"]
    assert found.tolist() == approx([0.737, 1.357], abs=5e-4)
    found = estimates(jaxph, f"direct {MEN} --standard pooled --reference status=married")
    assert found["ratio"].tolist() == approx([1, 1.81], abs=5e-3)


def test_crude_rates(jaxph, towns):
    found = estimates(jaxph, f"rates towns.csv {COUNTS} --by town --per 1000 --reference town=2")
    assert found["estimate"].tolist() == approx([70 / 3, 26])
    assert found["ratio"].tolist() == approx([70 / 78, 1])


def test_standards_from_a_file_and_from_a_group(jaxph, towns):
    Path("standard.csv").write_text("AGE;Weight;Rate\n50+;0,25;0,04\n0-49;0,75;0,01\n")
    found = estimates(jaxph, f"direct {TOWNS} --standard standard.csv --per 1000")
    assert found["estimate"].tolist() == approx([7.5 + 7.5, 15 + 12.5])
    assert estimates(jaxph, f"indirect {TOWNS} --standard standard.csv")["expected"][1] == approx(8)
    found = estimates(jaxph, f"direct {TOWNS} --standard town=2")
    assert found["estimate"][0] == approx(0.8 * 0.01 + 0.2 * 0.03)
    found = estimates(jaxph, f"direct {TOWNS} --standard who_2000 --ages 50+ --method normal")
    assert found["upper"][0] == approx((60 + 1.959964 * 60**0.5) / 2000)
    assert "who_2000" in jaxph.error(f"standardize direct {TOWNS} --standard who2000")


def test_margins_alone(jaxph):
    men = datasets.load("german_men")
    men.drop(columns="deaths").to_csv("population.csv", index=False)
    for name in ("status", "age"):
        men.groupby(name)[["deaths", "person_years"]].sum().to_csv(f"{name}.csv")
    line = f"population.csv {COUNTS} --strata age --by status --totals status.csv"
    found = estimates(jaxph, f"model {line} --totals age.csv")["estimate"]
    assert found.tolist() == approx([0.666, 1.228], abs=5e-4)
    found = estimates(jaxph, f"indirect {line} --standard age.csv")["estimate"]
    assert found.tolist() == approx([0.709, 1.179], abs=5e-4)


def test_figure_of_a_trend(jaxph):
    jaxph.text(
        f"standardize direct example:road_deaths {COUNTS} --strata age_group --standard who_2000 "
        "--ages 15+ --by sex,year --per 100000 --time year --plot trend.svg"
    )
    figure = Path("trend.svg").read_text()
    assert "Standardised rate per 100,000" in figure and "1994" in figure and "female" in figure


def test_trend_over_ordered_labels(jaxph):
    Path("doses.csv").write_text("dose,ill,n\nhigh,30,100\nlow,10,100\nmiddle,20,100\n")
    line = "trend doses.csv --events ill --trials n --score dose"
    tests = jaxph.tables(f"{line} --order low,middle,high")["tests"].set_index("test")
    pearson = chi2_contingency([[10, 20, 30], [90, 80, 70]]).statistic
    assert tests["statistic"]["pearson"] == approx(pearson)
    assert tests["slope"]["cochran_armitage"] == approx(0.1)
    assert "--order" in jaxph.error(line)
    assert "lacks 'middle'" in jaxph.error(f"{line} --order low,high")


def test_trend_in_rates(jaxph):
    Path("years.csv").write_text("year,deaths,person_years\n1,10,100\n2,20,100\n3,30,100\n")
    line = f"trend years.csv {COUNTS} --score year --method score --plot rates.pdf"
    # The score is 20, and its variance 0.2 x 200.
    assert jaxph.tables(line)["tests"]["statistic"].tolist() == approx([10])
    assert Path("rates.pdf").read_bytes().startswith(b"%PDF")
