"""The predictions of all groups at once: against statsmodels, closed forms and each group's fit."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import exp1

import jaxph as jp
from jaxph._inference import many_predictions
from jaxph._inference.form import Form

LIMITS = ["estimate", "lower", "upper"]
NEW = pd.DataFrame({"x": [0.5, -1, 2], "f": list("abc"), "t": [2.0, 3, 4]}, index=list("ppq"))
SURV = "Surv(followup, death) ~ age"
PEOPLE = pd.DataFrame({"age": [60, 80], "sex": ["female", "male"], "now": [0, 70]})


@pytest.fixture(scope="module")
def counts():
    """Simulated. Group 1 lacks the reference, 2 another level, 3 fails, 4 has a level without
    events, and in 5 x is constant.
    """
    random, g = np.random.default_rng(1), np.repeat(np.arange(7), 30)
    rows = pd.DataFrame({"g": g, "x": random.normal(size=210), "f": list("abc") * 70, "t": 2.0})
    rows["y"] = random.poisson(3 * np.exp(rows["x"] / 3))
    rows.loc[g == 3, "y"] = -1
    rows.loc[(g == 4) & (rows["f"] == "b"), "y"] = 0
    rows.loc[g == 5, "x"] = 0.5
    return rows.query("not (g == 1 and f == 'a') and not (g == 2 and f == 'b')")


@pytest.fixture(scope="module")
def fits(counts):
    return jp.Poisson("y ~ x + f", exposure="t").fit_by(counts, "g")


@pytest.fixture(scope="module")
def clinics(mgus):
    """Clinic 1 has no men, 2 no progression, and 3 only a short follow-up."""
    rows = mgus.assign(clinic=np.arange(len(mgus)) % 5, ward=np.arange(len(mgus)) % 29)
    gone = "(clinic == 1 and sex == 'male') or (clinic == 2 and outcome == 'progression')"
    return rows.query(f"not ({gone} or (clinic == 3 and followup > 50))")


def noted(call, *arguments, **options):
    with pytest.warns(jp.DataWarning):
        found = call(*arguments, **options)
    return found, " ".join(found.attrs["notes"])


def assert_as_each_fit(fits, method, new, **options):
    """Row by row, so that a row which a group refuses leaves its others to compare."""
    with warnings.catch_warnings(action="ignore", category=jp.DataWarning):
        found, compared = getattr(fits, method)(new=new, **options), 0
        for key, own in found.groupby(found.columns[0]):
            for i, rows in enumerate(np.split(np.arange(len(own)), len(new))):
                try:
                    right = getattr(fits[key], method)(new=new.iloc[[i]], **options)
                except jp.DataError:
                    assert own.iloc[rows][LIMITS].isna().all(axis=None)
                    continue
                given = own.iloc[rows]
                has = given["cause"].isin(right["cause"]) if "cause" in right else rows >= 0
                assert_allclose(given[has][LIMITS], right[LIMITS], rtol=1e-10)
                assert given[~has][LIMITS].isna().all(axis=None)
                compared += 1
    assert compared >= len(fits)
    return found


def test_rates_are_those_of_statsmodels(fits, counts):
    found, notes = noted(fits.predict, NEW, "count", level=0.9)
    assert list(found) == ["g", "row", "time", "cause", *LIMITS]
    assert found["row"].tolist() == list("ppq") * 7
    for group, known in {0: [0, 1, 2], 1: [1, 2], 2: [0, 2]}.items():
        rows, new = counts[counts["g"] == group], NEW.iloc[known]
        peer = smf.glm("y ~ x + f", rows, family=sm.families.Poisson(), exposure=rows["t"])
        right = peer.fit(tol=1e-13).get_prediction(new, exposure=new["t"]).summary_frame(0.1)
        own = found[found["g"] == group].iloc[known]
        assert_allclose(own[LIMITS], right.drop(columns="mean_se"), rtol=1e-6)
    assert np.flatnonzero(found["estimate"].isna()).tolist() == [3, 7, 9, 10, 11, 16, 17]
    assert "1 group (3) that failed" in notes and "1 group (5) where they depend on" in notes
    assert "2 groups (1; 2) for rows with a level" in notes and "new level 'a' in row" in notes


@pytest.mark.parametrize("in_batches", [True, False])
def test_each_group_has_the_numbers_of_its_own_fit(fits, in_batches, monkeypatch):
    monkeypatch.setattr(Form, "predicts_in_batches", in_batches)
    assert_as_each_fit(fits, "predict", NEW, kind="count")
    assert_as_each_fit(fits, "annual_change", NEW, time="x")
    with pytest.raises(jp.DataError, match="new level 'z'"):
        fits.predict(NEW.assign(f="z"))
    with pytest.raises(jp.DataError, match="no column 'f'"):
        fits.predict(NEW[["x"]])


def test_intervals_by_students_t_use_each_groups_df(counts):
    assert_as_each_fit(jp.LeastSquares("y ~ x").fit_by(counts.query("g < 3"), "g"), "predict", NEW)


def test_strata_gaps_and_clusters(clinics):
    model = jp.PiecewiseExponential(SURV, breaks=[0, 1.2, 1.4, 60, 432], strata="sex")
    fits = model.fit_by(clinics, "clinic", cluster="ward")
    assert_as_each_fit(fits, "predict", PEOPLE, times=[30, 100], start="now")
    hazards = assert_as_each_fit(fits, "predict", PEOPLE, kind="hazard", times=[1.3, 100])
    empty = hazards.query("time == 1.3").dropna(subset="estimate")
    assert (empty["estimate"] == 0).all() and (empty["upper"] > 0).all()
    found, notes = noted(fits.predict, PEOPLE, start="now")
    assert found["time"].tolist() == [1.2, 1.4, 60, 432] * 10
    assert "(1) for rows with a level or stratum" in notes and "(3) for some rows or times" in notes


def test_a_group_without_a_cause(clinics):
    model = jp.CompetingRisks("Surv(months, outcome) ~ age", breaks=[0, 60, 432])
    fits = model.fit_by(clinics, "clinic")
    assert_as_each_fit(fits, "predict", PEOPLE, kind="incidence", times=[24, 48])
    found, notes = noted(fits.predict, PEOPLE, "incidence", times=24, without="death")
    assert found["estimate"].isna().tolist() == [False] * 4 + [True] * 2 + [False] * 4
    assert "(2) that cannot answer this. First: without= removes every cause" in notes


def test_life_expectancy_under_gompertz():
    denmark = jp.datasets.load("denmark").query("age >= 60 and (year > 1988 or age >= 65)")
    model = jp.Parametric("Counts(age, age + 1, deaths, person_years)", transform="gompertz")
    fits = model.fit_by(denmark.query("sex == 'male'"), "year")
    found, terms = fits.life_expectancy(), fits.summary().set_index(["term", "year"])["estimate"]
    assert list(found) == ["year", "row", "age", *LIMITS] and (found["age"] == 65).all()
    spent = np.exp(terms["alpha"] + 65 * terms["k"]) / terms["k"]
    assert_allclose(found["estimate"], np.exp(spent) * exp1(spent) / terms["k"], rtol=1e-8)
    own = fits[1990].life_expectancy(ages=65)
    assert_allclose(found.query("year == 1990")[LIMITS], own[LIMITS], rtol=1e-10)


def test_annual_change(fits, counts):
    found, notes = noted(fits.annual_change, "x")
    rows = counts.query("g == 1")
    peer = smf.glm("y ~ x + f", rows, family=sm.families.Poisson()).fit(tol=1e-13)
    right = 100 * np.expm1([peer.params["x"], *peer.conf_int().loc["x"]])
    assert_allclose(found.loc[1, LIMITS].astype(float), right, rtol=1e-6)
    assert_allclose(found.iloc[[6], 2:], fits[6].annual_change("x"))
    assert found["estimate"].isna().tolist() == [g in (3, 5) for g in range(7)]
    assert "(3) that failed" in notes and "(5) where they depend on an aliased term" in notes
    with pytest.raises(jp.DataError, match="not a ratio of rates"):
        fits.annual_change("Intercept")


def test_groups_of_many_kinds_share_their_compiled_calls(monkeypatch):
    random, calls, compiled = np.random.default_rng(2), [], many_predictions._at_own_terms
    rows = pd.DataFrame({"g": np.repeat(np.arange(300), 8), "f": random.integers(0, 8, 2400)})
    rows["y"] = 1 + random.poisson(4, 2400)
    fits = jp.Poisson("y ~ C(f)").fit_by(rows, "g")
    monkeypatch.setattr(
        many_predictions, "_at_own_terms", lambda *given: calls.append(1) or compiled(*given)
    )
    found = noted(fits.predict, {"f": range(8)})[0]
    assert_allclose(
        found["estimate"], rows.groupby(["g", "f"])["y"].mean().unstack().values.ravel()
    )
    assert len(calls) == 2  # 2,400 results, in calls of 2,048


def test_predictions_carry_their_rows_columns(fits):
    new = NEW.assign(time=[7, 8, 9], g="any")
    found = noted(fits.predict, new, keep=True)[0]
    assert list(found)[:8] == ["g", "row", "x", "f", "t", "time_new", "g_new", "time"]
    assert found["time_new"].tolist() == [7, 8, 9] * 7
    one = fits[0].predict(new, keep="f")
    assert one["f"].tolist() == list("abc") and one.drop(columns="f").equals(fits[0].predict(new))
    with pytest.raises(jp.DataError, match="no column 'ff'"):
        fits[0].predict(new, keep=["ff"])
    with pytest.raises(jp.DataError, match="Give the rows"), pytest.warns(jp.DataWarning):
        fits.annual_change("x", keep=True)


def test_kept_columns_follow_each_row_through_its_times(mgus):
    fit = jp.PiecewiseExponential(SURV, breaks=[0, 60, 432]).fit(mgus)
    for found in (
        fit.predict(PEOPLE, times=[1, 2], keep="sex"),
        fit.quantile(PEOPLE, [0.1, 0.2], keep="sex"),
        fit.life_table(PEOPLE, keep="sex"),
    ):
        assert found["sex"].tolist() == ["female", "female", "male", "male"]
