"""Files of every format version open whole, and give what a new fit of their model gives.

Run this file to write those that the current version lacks. Never write an old one again.
"""

import contextlib
import copy
import json
import random
import warnings
from pathlib import Path

import pandas as pd
import pytest
from piecewise_cases import BREAKS

import jaxph as jp
from jaxph._results.saving import VERSION, checksum

SAVED = Path(__file__).parent
EDITS = 300
UNIONS = "LifeTable(age, age + 1, [marriage, cohabitation], at_risk, withdrawn) ~ cohort"
TREND = "deaths ~ year + age_group + sex"
CASES = {
    "piecewise": (
        jp.PiecewiseExponential(
            "Surv(followup, death) ~ bs(age, df=3)", breaks=BREAKS, strata="sex"
        ),
        "mgus",
        {"cluster": "age"},
    ),
    "piecewise_fractional_shift": (
        jp.PiecewiseExponential(
            "Counts(age_start, age_end, deaths, months)", shift={"country": {"Kenya": 0.25}}
        ),
        "ghana_kenya",
        {},
    ),
    "competing": (
        jp.CompetingRisks(UNIONS, baseline="proportional", shift=jp.Shift("education")),
        "first_union_simulated",
        {},
    ),
    "parametric": (jp.Parametric("Surv(followup, death) ~ age + sex"), "mgus", {}),
    "poisson": (jp.Poisson(TREND, exposure="person_years"), "road_deaths", {"robust": True}),
    "negative_binomial": (jp.NegativeBinomial(TREND, exposure="person_years"), "road_deaths", {}),
    "zero_inflated": (
        jp.ZeroInflatedPoisson("cohabitation ~ cohort", exposure="at_risk"),
        "first_union_simulated",
        {},
    ),
    "logistic": (jp.Logistic("death ~ center(age) + C(sex, contr.sum) + hgb"), "mgus", {}),
    "least_squares": (jp.LeastSquares("log(deaths) ~ poly(year, 2) + sex"), "road_deaths", {}),
}


@pytest.mark.parametrize("version", range(1, VERSION + 1))
@pytest.mark.parametrize("name", CASES)
def test_a_saved_fit_opens_whole(name, version):
    model, data, options = CASES[name]
    rows = jp.datasets.load(data)
    loaded, fit = jp.load(SAVED / f"{name}_v{version}.json"), model.fit(rows, **options)
    assert (loaded.model, loaded.status) == (model, fit.status)
    assert (loaded.n_params, loaded.aic) == (fit.n_params, pytest.approx(fit.aic))
    new = rows.dropna().iloc[[0, -1]]
    # Format 1 lacks the exposure that gives a limit to a prediction which rests on no events.
    lacking = loaded.predict(new).isna() & (version == 1)
    assert not lacking["estimate"].any() and lacking[["lower", "upper"]].sum().sum() <= 2
    for result in (lambda f: f.summary(), lambda f: f.cov, lambda f: f.predict(new).mask(lacking)):
        pd.testing.assert_frame_equal(result(loaded), result(fit), rtol=1e-5, atol=1e-9)
    if fit.shifts is not None:
        pd.testing.assert_frame_equal(loaded.shifts, fit.shifts)


def places(node):
    keys = node if isinstance(node, dict) else range(min(len(node), 3))
    for key in keys:
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


@pytest.mark.parametrize(
    "name", ["piecewise", "competing", "parametric", "poisson", "least_squares"]
)
def test_any_edit_with_a_valid_checksum_gives_a_working_fit_or_a_data_error(name, tmp_path):
    original, path = (SAVED / f"{name}_v{VERSION}.json").read_text(), tmp_path / "edited.json"
    values = [None, -1, 0, 3, 10**30, 0.5, "x", "nan", True, [], [0], [[1]], {}, {"$float": "inf"}]
    new, draws, loaded = jp.datasets.load(CASES[name][1])[:3], random.Random(0), 0
    for _ in range(EDITS):
        saved = json.loads(original)
        spots = list(places(saved["fit"]))
        node, key = draws.choice(spots)
        if draws.random() < 0.2:
            del node[key]
        else:
            other, its_key = draws.choice(spots)
            node[key] = copy.deepcopy(draws.choice([*values, *[other[its_key]] * 5]))
        path.write_text(json.dumps({**saved, "sha256": checksum(saved["fit"])}))
        with contextlib.suppress(jp.DataError), warnings.catch_warnings(action="ignore"):
            fit = jp.load(path)
            assert str(fit) and len(fit.cov) == len(fit.params) and len(fit.predict(new)) >= 3
            loaded += 1
    assert 0 < loaded < EDITS


if __name__ == "__main__":
    for name, (model, data, options) in CASES.items():
        if not (path := SAVED / f"{name}_v{VERSION}.json").exists():
            model.fit(jp.datasets.load(data), **options).save(path)
