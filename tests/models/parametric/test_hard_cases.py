"""Inputs that are awkward or wrong, and changes to the data that must change nothing."""

from dataclasses import replace

import law_formulas as paper
import numpy as np
import pandas as pd
import pytest
from law_formulas import TABLE
from numpy.testing import assert_allclose

import jaxph as jp

SPELLS = jp.Parametric("Surv(entry, followup, death) ~ age + male")


def changed(data, **values):
    """`data` with other values in the row labelled 7."""
    data = data.astype(dict.fromkeys(values, float))
    data.loc[7, list(values)] = list(values.values())
    return data


def assert_same(fit, other, terms=slice(None)):
    assert_allclose(fit.params.iloc[terms], other.params.iloc[terms], rtol=1e-6)
    assert_allclose(fit.std_errors.iloc[terms], other.std_errors.iloc[terms], rtol=1e-4)


def test_row_order_and_split_spells(records, mgus):
    cut = mgus["followup"].where(mgus.index % 8 == 0, 0) * 0.4
    first = mgus.assign(entry=0, followup=cut, death=0)[cut > 0]
    fit = SPELLS.fit(pd.concat([first, mgus.assign(entry=cut)]).sample(frac=1, random_state=0))
    assert_same(fit, records)
    assert fit.loglik == pytest.approx(records.loglik)


def test_weights_are_repeated_rows(weibull, mgus, least_q, old_men):
    for model, data in ((weibull, mgus), (least_q.model, old_men)):
        data = data.assign(n=1 + data.index % 3)
        assert_same(model.fit(data, weights="n"), model.fit(data.loc[data.index.repeat(data["n"])]))


@pytest.mark.parametrize("unit", [1e-6, 365.25, 3e7])
def test_the_unit_of_time(unit, counts, old_men):
    model = jp.Parametric("Counts(start, end, deaths, time) ~ 1", transform="gompertz")
    start, time = old_men["age"] * unit, old_men["person_years"] * unit
    fit = model.fit(old_men.assign(start=start, end=start + unit, time=time))
    alpha, k = counts.params
    assert_allclose(fit.params, [alpha - np.log(unit), k / unit], rtol=1e-7)
    assert_allclose(fit.life_expectancy().iloc[0, 1:], counts.life_expectancy().iloc[0, 1:] * unit)


def test_exposure_times_a_thousand_moves_only_alpha(counts, gompertz, old_men):
    fit = gompertz.fit(old_men.assign(person_years=old_men["person_years"] * 1000))
    assert_allclose(fit.params, counts.params - [np.log(1000), 0], rtol=1e-7)


def test_uncentred_and_huge_covariates(mgus):
    def fit(x):
        return jp.Parametric("Surv(followup, death) ~ x + I(x**2)").fit(mgus.assign(x=x))

    tidy = fit(mgus["age"] - 70)
    for x, scale in ((mgus["age"] + 1900, 1), (mgus["age"] * 1e9, 1e18)):
        found = fit(x)
        assert found.loglik == pytest.approx(tidy.loglik, abs=1e-6)
        assert found.params.iloc[3] * scale == pytest.approx(tidy.params.iloc[3], rel=1e-5)


def test_missing_values_lose_the_row_with_a_note(weibull, mgus):
    fit = weibull.fit(changed(mgus, age=np.nan))
    assert_same(fit, weibull.fit(mgus.drop(7)))
    assert fit.notes == ["Left out 1 row with a missing value in 'age'."]


def test_covariates_named_like_parameters(records, mgus):
    data = mgus.rename(columns={"age": "alpha", "male": "né mâle"})
    fit = jp.Parametric("Surv(followup, death) ~ alpha + `né mâle`").fit(data)
    assert list(fit.params.index) == ["alpha", "beta", "`alpha`", "né mâle"]
    assert_same(fit, records)


@pytest.mark.parametrize("copy", ["2 * age", "0 * age + 1"])
def test_an_aliased_column(copy, weibull, mgus):
    fit = weibull.fit(mgus.assign(male=mgus.eval(copy)))
    assert np.isnan(fit.params["male"]) and fit.n_params == 3 and "Aliased" in fit.notes[0]
    assert_same(fit, replace(weibull, fixed={"male": 0}).fit(mgus), slice(3))
    with pytest.warns(jp.DataWarning, match="depends on an aliased term"):
        assert fit.predict({"age": 70, "male": -5}, times=60)["estimate"].isna().all()


@pytest.mark.parametrize("rows", [slice(None), slice(0, None, 4)])
@pytest.mark.parametrize("one_in", [1, 40])
def test_a_level_without_events(rows, one_in, weibull, mgus):
    data = mgus.assign(death=mgus["death"] * (1 - mgus["male"]) * (mgus.index % one_in == 0))[rows]
    fit = weibull.fit(data)
    assert fit.status == "boundary" and fit.params["male"] == -np.inf
    assert "No finite estimate exists for male:" in fit.notes[0]
    assert_same(fit, weibull.fit(data.query("male == 0")), slice(3))
    survival = fit.predict({"age": [70, 70], "male": [0, 1]}, times=60)["estimate"]
    assert survival[0] < 1 and survival[1] == 1


def test_a_likelihood_without_a_maximum_is_a_failure(weibull, mgus):
    with pytest.raises(jp.ConvergenceError):
        weibull.fit(mgus.assign(followup=np.where(mgus["death"], 500, mgus["followup"])))


@pytest.mark.parametrize(
    ("ages", "alpha", "k"), [(range(30), -2, -0.3), (range(80, 110), -11, 0.1)]
)
def test_gompertz_falling_or_at_old_ages_only(ages, alpha, k, gompertz):
    truth = paper.cumulative_hazard("weibull", "gompertz", {"alpha": alpha, "k": k})
    data = paper.table(truth, ages, 1e4, years=4)
    fit = gompertz.fit(data)
    assert fit.status == "converged" and (abs(fit.params - [alpha, k]) < 4 * fit.std_errors).all()
    printed = paper.increments(paper.of_fit(fit), data["age"], data["age"] + 1)
    assert_allclose(fit.predict(data[["age"]], "rate")["estimate"], printed, rtol=1e-9)


def test_fractional_deaths_above_exposure_and_empty_rows(gompertz, old_men):
    assert gompertz.fit(changed(old_men, deaths=2.5, person_years=1.5)).status == "converged"
    fit = gompertz.fit(changed(old_men, deaths=0, person_years=0))
    assert_same(fit, gompertz.fit(old_men.drop(7)))
    assert "Left out 1 row in which 'person_years' is 0." in fit.notes


def test_an_open_age_group_is_left_out(old_men):
    model = jp.Parametric("Counts(age, end, deaths, person_years) ~ 1", transform="gompertz")
    data = old_men.assign(end=(old_men["age"] + 1).where(old_men["age"] < 99))
    fit = model.fit(data)
    assert_same(fit, model.fit(data.dropna()))
    assert "Left out 9 rows whose age group is open" in fit.notes[0]


def test_one_interval_gives_its_rate_and_says_what_it_cannot(gompertz, old_men):
    data = old_men.query("age == 80")
    fit = gompertz.fit(data)
    assert fit.status == "boundary" and "do not determine alpha, k" in fit.notes[-1]
    rate, deaths = fit.predict(data[:1], "rate").iloc[0], data["deaths"].sum()
    assert rate["estimate"] == pytest.approx(deaths / data["person_years"].sum())
    assert np.log(rate["upper"] / rate["estimate"]) == pytest.approx(1.96 / deaths**0.5, rel=1e-3)
    assert np.isnan(fit.predict(times=50)["estimate"][0])


def test_an_exit_at_the_entry_keeps_its_event(mgus):
    data = changed(mgus.assign(entry=0), entry=0.1 + 0.2, followup=0.3, death=1)
    fit = SPELLS.fit(data)
    assert fit.notes == ["Kept the event in 1 row whose exit equals the entry."]
    assert_same(fit, SPELLS.fit(changed(data, followup=0.3 + 1e-8)))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"entry": 9, "followup": 8}, "is before the entry"),
        ({"entry": -1}, "negative"),
        ({"followup": np.inf}, "not finite"),
        ({"followup": 0, "death": 1}, "event at time 0"),
        ({"death": 2}, "death == 2"),
    ],
)
def test_bad_records(values, message, mgus):
    with pytest.raises(jp.DataError, match=message) as error:
        SPELLS.fit(changed(mgus.assign(entry=0), **values))
    assert "row 7" in str(error.value)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: changed(d, deaths=-1), "negative or not finite in row 7"),
        (lambda d: changed(d, deaths=np.inf), "negative or not finite in row 7"),
        (lambda d: changed(d, person_years=0), "events but 'person_years' is 0 in row 7"),
        (lambda d: d.assign(deaths=0), "no events"),
        (lambda d: d[:0], "no rows"),
        (lambda d: d.query("year < 1991"), "at least 4 periods"),
        (lambda d: d.query("age < 72"), "more age groups that vary"),
    ],
)
def test_bad_tables(change, message, least_q, old_men):
    with pytest.raises(jp.DataError, match=message):
        least_q.model.fit(change(old_men))


def test_an_identifier_as_a_factor_is_refused(mgus):
    with pytest.raises(jp.DataError, match="1,383 is past the limit of 200"):
        jp.Parametric("Surv(followup, death) ~ C(id)").fit(mgus.assign(id=mgus.index))


def test_more_events_than_at_risk(old_men):
    with pytest.raises(jp.DataError, match="exceed the number"):
        jp.Parametric("LifeTable(age, age + 1, deaths, n) ~ 1").fit(old_men.assign(n=100))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "gompertz"}, "give transform="),
        ({"family": "normal"}, "family must be one of"),
        ({"transform": 10}, "transform must be one of"),
        ({"criterion": "q"}, "period="),
        ({"infant": "yes"}, "infant must be"),
        ({"fixed": {"beta": -1}}, "above 0"),
        ({"fixed": {"beta": np.nan}}, "finite number"),
        ({"fixed": {"betta": 1}}, "Did you mean 'beta'"),
        ({"fixed": {"beta": 1}, "start": {"beta": 2}}, "both"),
        ({"family": "hougaard", "start": {"theta": 1}}, "below 1"),
        ({"transform": 2, "fixed": {"H": 90}}, "Nobody outlives H = 90"),
    ],
)
def test_bad_arguments(options, message, old_men):
    with pytest.raises(jp.DataError, match=message):
        jp.Parametric(TABLE, **options).fit(old_men)


def test_what_q_cannot_do(least_q, old_men, records):
    with pytest.raises(jp.DataError, match="no profile"):
        least_q.profile("k")
    with pytest.raises(jp.DataError, match="cluster='year'"):
        least_q.model.fit(old_men, robust=True)
    with pytest.raises(jp.DataError, match="period="):
        records.q_test(99, seed=1)
