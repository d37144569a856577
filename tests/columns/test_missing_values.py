"""Which rows a missing value loses. Expected values are events over exposure."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxph as jp

PEOPLE = pd.DataFrame(
    {
        "entry": pd.to_datetime(["2021-01-01"] * 4),
        "death": pd.to_datetime(["2021-01-11", "2021-01-21", None, None]),
        "seen": pd.to_datetime(["2021-01-11", None, "2021-04-11", "2021-04-11"]),
        "days": [10, 20, 100, 100],
        "died": [1, 1, 0, 0],
        "flag": [1, 1, None, None],
        "cause": ["heart", "cancer", None, None],
    }
)
SMOKING = pd.DataFrame(
    {"smokes": [0, 0, 1, 1], "packs": [None, None, 2, 2], "deaths": [10, 30, 50, 70]}
)


def constant(outcome):
    return jp.PiecewiseExponential(outcome, breaks=[0, 100])


@pytest.mark.parametrize(
    "outcome",
    [
        "Surv(days(where(died == 1, death, seen) - entry), died)",
        "Surv(np.where(present(death), days(death - entry), days), present(cause))",
        "Surv(days, present(death) and death > entry)",
        "Surv(days, (cause >= 'cancer') & (died == 1))",
    ],
)
@pytest.mark.filterwarnings("ignore:.*alphabet")
def test_survivors_need_no_date_of_death(outcome):
    assert_allclose(np.exp(constant(outcome).fit(PEOPLE).params), 2 / 230)
    table = jp.tabulate(outcome, PEOPLE, breaks=[0, 100])
    assert table[["events", "exposure"]].to_numpy().tolist() == [[2, 230]]
    assert jp.empirical(outcome, PEOPLE, times=50)["estimate"].item() == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("test", "false", "true"),
    [("a and b", 5, 1), ("a | b", 1, 5), ("not (a & b)", 1, 5), ("where(a, b, 0)", 4, 1)],
)
def test_logic_has_three_values(test, false, true):
    data = pd.DataFrame(itertools.product([0, 1, np.nan], repeat=2), columns=["a", "b"])
    with pytest.warns(jp.DataWarning, match=f"Left out {9 - false - true} rows"):
        table = jp.tabulate(f"Surv(1, 0) ~ I({test})", data, breaks=[0, 1])
    assert table["exposure"].tolist() == [false, true]


@pytest.mark.parametrize(
    "term",
    [
        "where(smokes == 1, packs, 0)",
        "present(packs)",
        "C(smokes == 1 and packs > 1)",
        "where(smokes == 1, center(packs) + 1, 0)",
    ],
)
def test_a_branch_not_taken_needs_no_value_in_a_fit_or_a_prediction(term):
    fit = jp.Poisson(f"deaths ~ {term}").fit(SMOKING)
    assert not fit.notes
    assert_allclose(fit.predict(SMOKING)["estimate"], [20, 20, 60, 60])
    assert_allclose(fit.predict({"smokes": [0], "packs": [None]})["estimate"], 20)
    if "smokes" in term:
        with pytest.raises(jp.DataError, match="'packs' is missing in row 1"):
            fit.predict({"smokes": [0, 1], "packs": [None, None]})


def test_a_curve_for_each_level_of_presence():
    curves = jp.empirical("Surv(days, died) ~ C(present(cause))", PEOPLE, times=50)
    assert curves["estimate"].tolist() == [1, 0]


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(days, death > entry)",
        "Surv(days, flag)",
        "Surv(days(death - entry), died)",
        "Surv(days, died) ~ cause",
    ],
)
def test_losing_every_censored_record_is_refused(formula):
    for read in (
        constant(formula).fit,
        jp.Parametric(formula).fit,
        jp.CompetingRisks(formula, breaks=[0, 100]).fit,
        lambda data: jp.empirical(formula, data),
        lambda data: jp.tabulate(formula, data, breaks=[0, 100]),
    ):
        with pytest.raises(jp.DataError, match=r"every censored record.*present\("):
            read(PEOPLE)


def test_so_is_a_blank_cause_or_a_regression_on_a_comparison():
    for model in (
        jp.CompetingRisks("Surv(days, cause)", breaks=[0, 100]),
        jp.Poisson("death > entry ~ 1", exposure="days"),
    ):
        with pytest.raises(jp.DataError, match="every censored record"):
            model.fit(PEOPLE)


def test_a_cohort_without_survivors_may_lose_a_death_or_an_empty_row():
    data = {"days": [10, 20, None, None], "died": [1, 1, 1, None]}
    with pytest.warns(jp.DataWarning, match="Left out 2 rows"):
        assert jp.tabulate("Surv(days, died)", data, breaks=[0, 100])["events"].item() == 2


def test_a_group_that_would_lose_its_censored_records_fails_alone():
    data = pd.concat({"a": PEOPLE, "b": PEOPLE.assign(flag=[1, 1, 0, None])})
    fits = constant("Surv(days, flag)").fit_by(data.assign(area=list("aaaabbbb")), "area")
    assert fits.statistics["status"].tolist() == ["failed", "converged"]
    assert "present(flag)" in fits.statistics["reason"][0]
    assert_allclose(np.exp(fits["b"].params), 2 / 130)


def test_a_bad_row_fails_its_group_under_a_multi_index():
    index = pd.MultiIndex.from_product([["north", "south"], [2020, 2021]])
    data = pd.DataFrame({"area": list("nnss"), "deaths": [1, 4, 6, 4], "n": [0, 5, 5, 5]}, index)
    fits = jp.Poisson("deaths ~ 1", exposure="n").fit_by(data, "area")
    assert fits.statistics["status"].tolist() == ["failed", "converged"]
    assert "north" in fits.statistics["reason"][0]


def test_the_note_on_lost_rows_comes_first():
    data = PEOPLE.assign(days=[10, 20, 100, None])
    with pytest.warns(jp.DataWarning):
        curve = jp.empirical("Surv(days, died and cause != 'Heart')", data)
    lost, misspelt = curve.attrs["notes"]
    assert lost == "Left out 1 row with a missing value in 'days'."
    assert "'Heart'" in misspelt


@pytest.mark.parametrize(
    ("outcome", "censored"),
    [
        ("Surv(time, label)", None),
        ("Surv(time, zero)", None),
        ("Surv(time, zero)", 0),
        ("Surv(time, state)", "alive"),
        ("Surv(where(present(never), never, time), present(never))", None),
    ],
)
def test_a_sample_with_no_events_is_ordinary(outcome, censored):
    data = pd.DataFrame({"time": [1, 2, 3], "label": "censored", "zero": 0, "never": None})
    data["state"] = pd.Categorical(["alive"] * 3, ["alive", "dead"], ordered=True)
    assert jp.empirical(outcome, data, times=2, censored=censored)["estimate"].tolist() == [1]
    table = jp.tabulate(outcome, data, breaks=[0, 3], censored=censored)
    assert table[["events", "exposure"]].to_numpy().tolist() == [[0, 6]]
    with pytest.raises(jp.DataError, match="no events"):
        jp.CompetingRisks(outcome, breaks=[0, 3], censored=censored).fit(data)


def test_the_label_for_no_event_may_be_declared_but_unused():
    data = {"time": [1, 2], "state": pd.Categorical(["dead", "dead"], ["alive", "dead"])}
    table = jp.tabulate("Surv(time, state)", data, breaks=[0, 3], censored="alive")
    assert table[["dead", "exposure"]].to_numpy().tolist() == [[2, 3]]
