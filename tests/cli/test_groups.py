"""Predictions, annual changes and labels from `jaxph fit`, with and without groups."""

from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx

from jaxph import datasets

ROAD = 'fit poisson example:road_deaths "deaths ~ year" --exposure person_years'


def peer(rows):
    family = sm.families.Poisson()
    return smf.glm("deaths ~ year", rows, family=family, exposure=rows["person_years"]).fit()


def test_annual_changes_and_predictions_by_group(jaxph):
    asked = "--annual-change year --predict rate --new year=1990,2000"
    found = jaxph.tables(f"{ROAD} --by sex {asked} --report page.html --label male=Men")
    peers = [peer(rows) for _, rows in datasets.load("road_deaths").groupby("sex")]
    changes = [100 * np.expm1(fit.params["year"]) for fit in peers]
    assert found["annual_change"]["estimate"].tolist() == approx(np.repeat(changes, 2))
    rates = [np.exp(fit.params @ [1, year]) for fit in peers for year in (1990, 2000)]
    assert found["predictions"]["estimate"].tolist() == approx(rates)
    assert found["predictions"]["year"].tolist() == [1990, 2000] * 2
    page = Path("page.html").read_text()
    assert page.count("<img") == 3 and ">Men<" in page and ">male<" not in page


def test_the_annual_change_of_one_fit_and_of_a_saved_one(jaxph):
    change = 100 * np.expm1(peer(datasets.load("road_deaths")).params["year"])
    found = jaxph.tables(f"{ROAD} --annual-change year --save fit.json --plot change.png")
    assert found["annual_change"]["estimate"]["year"] == approx(change)
    for rows in ("", "--new year=1995"):
        found = jaxph.tables(f"predict fit.json --annual-change year {rows}")
        assert found["predictions"]["estimate"].item() == approx(change)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--times 3", "--times needs --predict"),
        ("--new year=2000", "--new needs --predict"),
        ("--predict rate", "The model needs 'year'"),
        ("--plot-term year", "--plot-term needs --by"),
        ("--label year=Year", "--label needs --plot or --report"),
        ("--by sex --plot-term yeer", "Did you mean 'year'?"),
        ("--by sex --life-expectancy 65 --new year=2000", "not available for Poisson"),
    ],
)
def test_bad_requests(jaxph, options, message):
    assert message in jaxph.error(f"{ROAD} {options}")
