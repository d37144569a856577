"""Predictions from a start, and those that the data cannot give."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxph as jp

NEW = pd.DataFrame({"age": [60, 70], "male": [0, 1], "now": [12.0, 30.0]})


def risk(fit):
    return np.exp(fit.params["alpha"] + NEW[["age", "male"]] @ fit.params[["age", "male"]])


@pytest.mark.parametrize("start", ["now", [12, 30]])
def test_each_row_has_its_start(start, records):
    beta, now = records.params["beta"], NEW["now"]
    total = risk(records) * (60**beta - now**beta)
    assert_allclose(records.predict(NEW, times=60, start=start)["estimate"], np.exp(-total))
    assert records.predict(NEW, times=20, start=start)["estimate"].isna().tolist() == [False, True]
    median = (now**beta + np.log(2) / risk(records)) ** (1 / beta)
    assert_allclose(records.quantile(NEW, start=start)["estimate"], median)
    twice = jp.combine_causes(dict.fromkeys("ab", records))
    found = twice.predict(NEW, "survival", times=60, start=start)
    assert_allclose(found["estimate"], np.exp(-2 * total))


def test_bad_starts(records):
    for start, message in [([1, 2, 3], "one for each"), (-1, "negative")]:
        with pytest.raises(jp.DataError, match=message):
            records.quantile(NEW, start=start)


def test_a_law_of_late_entrants_says_from_which_age_it_predicts(mgus, records):
    data = mgus.query("followup > 6").assign(entry=6)
    fit = jp.Parametric("Surv(entry, followup, death) ~ age + male").fit(data)
    assert "nobody was observed before 6" in fit.notes[0] and records.notes == []
    with pytest.warns(jp.DataWarning, match="from age 0"):
        found = fit.predict(NEW, times=60)
    assert_allclose(found["estimate"], np.exp(-risk(fit) * 60 ** fit.params["beta"]))
    with pytest.warns(jp.DataWarning, match="from age 0"):
        fit.quantile(NEW)
    with warnings.catch_warnings(action="error"):
        fit.predict(NEW, times=60, start=0)
        fit.predict(NEW, "hazard", times=60)
        records.predict(NEW, times=60)


@pytest.mark.filterwarnings("ignore::jaxph.DataWarning")
def test_an_aliased_term_gives_nan_in_whatever_needs_it(weibull, records, mgus):
    data = mgus.assign(site=mgus["male"])
    women = weibull.fit(data.query("site == 0"))
    for fit in (women, weibull.fit_by(data, "site")[0]):
        for found in (fit.life_expectancy(NEW), fit.quantile(NEW), fit.predict(NEW, times=60)):
            assert found[["estimate", "lower"]].isna().to_numpy().tolist() == [[0, 0], [1, 1]]
    causes = jp.combine_causes({"known": records, "aliased": women})
    net = causes.predict(NEW, "net", times=60)
    assert net["lower"].isna().tolist() == [False, False, False, True]
    crude = causes.predict(NEW, times=60)
    assert crude["estimate"].isna().tolist() == [False, False, True, True]


@pytest.mark.filterwarnings("ignore::jaxph.DataWarning")
def test_a_term_in_the_tables_own_ages_is_not_frozen(old_men, tmp_path):
    formula = "Counts(age, age + 1, deaths, person_years) ~ I(1 * (age >= 90))"
    fit, new = jp.Parametric(formula, transform="gompertz").fit(old_men), {"age": [90]}
    for call in (fit.predict, fit.quantile, fit.life_table, fit.life_expectancy):
        with pytest.raises(jp.DataError, match="reads 'age'"):
            call(new)
    with pytest.raises(jp.DataError, match="reads 'age'"):
        fit.plot("survival")
    alpha, k, step = fit.params
    rate = np.exp(alpha + step + 90 * k) * np.expm1(k) / k
    assert fit.predict(new, "rate")["estimate"][0] == pytest.approx(rate)
    fit.report(tmp_path / "report.html")
