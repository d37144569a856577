"""Limits, awkward data and combinations that a shared frailty refuses."""

import numpy as np
import pandas as pd
import pytest
from frailty_cases import (
    INFECTIONS,
    VARIANCE,
    by_patient,
    cgd,
    evenly_spread,
    infections,
    on_line,
    piecewise,
    profiled,
    slopes,
)
from numpy.testing import assert_allclose

import jaxph as jp
from jaxph._columns.table import Table
from jaxph._inference.sample import Weighting

NESTED = jp.Frailty(["patient", "hospital"], family="lognormal")
LAW = "Counts(age, age + 1, deaths, person_years)"


@pytest.mark.parametrize("family", ["gamma", "lognormal"])
def test_a_variance_of_zero_gives_the_plain_fit(family):
    rows, plain = evenly_spread(), infections(None)
    fit, new = piecewise(family).fit(rows), {"placebo": [1], "age": [10]}
    assert (fit.status, fit.params[VARIANCE]) == ("boundary", 0) and "its limit" in fit.notes[-1]
    pd.testing.assert_frame_equal(fit.summary()[:-1], plain.summary(), rtol=1e-7)
    assert jp.anova(plain, fit)["p_value"][1] == 1
    if family == "gamma":
        pd.testing.assert_frame_equal(fit.predict(new), plain.predict(new), rtol=1e-7)
        assert (fit.frailties()[["estimate", "lower", "upper"]] == 1).all(axis=None)
        (lower, upper), at = fit.profile(VARIANCE), np.append(plain.params, 0)
        best = profiled(lambda x: by_patient(x, rows).sum(), at, 6, np.log(upper))
        assert lower == 0 and 2 * (fit.loglik - best) == pytest.approx(3.84146, abs=1e-4)


def test_labels_order_units_and_missing_values_change_nothing():
    rows = cgd().assign(
        patient=lambda d: "é " + d["patient"].astype(str), age=lambda d: d.age + 2e3
    )
    rows = pd.concat([rows, rows[:3].assign(patient=None)], ignore_index=True)
    fit = piecewise().fit(rows.sample(frac=1, random_state=0))
    assert_allclose(fit.summary()[4:], infections().summary()[4:], rtol=1e-6)
    assert fit.notes == ["Left out 3 rows with a missing value in 'patient'."]
    assert fit.frailties().set_index("patient").loc["é 2", "events"] == 7


def test_an_interval_without_events_has_a_hazard_of_zero():
    rows = cgd().assign(infection=lambda d: d["infection"] * ~d["exit"].between(101, 200))
    fit = piecewise().fit(rows)
    assert (fit.status, fit.params.iloc[1]) == ("boundary", -np.inf)
    at = np.maximum(on_line(fit), -700)
    assert_allclose(slopes(lambda x: by_patient(x, rows).sum(), at, 1e-6), 0, atol=1e-4)
    assert np.isfinite(fit.predict({"placebo": [1], "age": [9]}).iloc[:, -3:]).all(axis=None)


def test_a_level_without_events_is_named_and_the_rest_hold():
    rows = cgd()
    spared = rows.groupby("patient")["infection"].transform("sum").eq(0) & (
        rows["patient"] % 9 == 0
    )
    fit = piecewise(formula="Surv(entry, exit, infection) ~ placebo + spared").fit(
        rows.assign(spared=spared * 1)
    )
    others = piecewise().fit(rows[~spared].assign(age=3))
    assert (fit.status, fit.params["spared"]) == ("boundary", -np.inf) and "spared" in fit.notes[0]
    assert np.isnan(others.params["age"]) and others.n_params == 6
    assert_allclose(fit.summary().drop("spared"), others.summary().drop("age"), rtol=1e-5)


def test_groups_of_one_record_have_a_note():
    rows = jp.datasets.load("kidney").assign(patient=lambda d: d.index)
    piecewise(formula="Surv(days, infection) ~ age")._read(table := Table(rows), Weighting())
    assert "told from the baseline" in table.account.notes(0)[-1]


@pytest.mark.parametrize(
    ("model", "change", "options", "message"),
    [
        (piecewise(), {"patient": 1}, {}, "has one group"),
        (piecewise(), {}, {"cluster": "entry"}, "lies in several clusters"),
        (piecewise(), {}, {"survey_weights": "exit"}, "varies within a group"),
        (piecewise(), {}, {"solver": jp.Adam()}, "fitted by Newton"),
        (piecewise("hougaard"), {"w": 0.3}, {"weights": "w"}, "whole number of events"),
        (piecewise("hougaard"), {"w": 2000}, {"weights": "w"}, "10,000 events"),
        (piecewise(truncated=True), {"entry": 120, "exit": 300}, {}, "hazard before entry"),
        (jp.Poisson("infection ~ age", frailty=NESTED), {}, {}, "outer column first"),
        (jp.Poisson("infection ~ age", frailty="patients"), {}, {}, "patient'"),
    ],
)
def test_data_that_are_refused(model, change, options, message):
    with pytest.raises(jp.DataError, match=message):
        model.fit(cgd().assign(**change), **options)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jp.Frailty(["a", "b"]), "lognormal"),
        (lambda: jp.Frailty(["a", "b", "c"], family="lognormal"), "cluster="),
        (lambda: jp.Frailty("a", family="normal"), "lognormal"),
        (lambda: jp.Poisson("y ~ x", frailty=3), "name of a column"),
        (lambda: jp.Poisson("y ~ x", frailty=jp.Frailty("a", truncated=True)), "late entry"),
        (lambda: jp.Poisson("y ~ x + (1 | g)"), "frailty='g'"),
        (lambda: jp.Parametric("Surv(t, d) ~ frailty(g)"), "frailty='g'"),
        (lambda: jp.CompetingRisks(INFECTIONS, frailty="a"), "PiecewiseExponential"),
        (lambda: jp.NegativeBinomial("y ~ x", frailty="a"), "Poisson"),
        (lambda: jp.PiecewiseExponential(INFECTIONS, frailty="a", shift=jp.Shift("b")), "cluster="),
        (lambda: jp.Parametric("LifeTable(a, b, d, n)", frailty="g"), "PiecewiseExponential"),
        (lambda: jp.Parametric(LAW, frailty="g", period="year", criterion="q"), "likelihood"),
        (lambda: piecewise().from_params({}), "no frailty"),
    ],
)
def test_models_that_are_refused(build, message):
    with pytest.raises(jp.DataError, match=message):
        build()
