"""The values of tests/reference/from_r.json, and the figures printed by Shah and by Ghilagaber."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from piecewise_cases import BREAKS, MGUS, TRUE_SHIFTS, any_union, by_cause
from support import FROM_R

import jaxph as jp


def agree(actual, expected):
    expected = list(expected.values()) if isinstance(expected, dict) else expected
    assert_allclose(actual, expected, rtol=1e-6, atol=1e-9)


def check(fit, expected):
    count = len(expected["coef"])
    agree(fit.params[-count:], expected["coef"])
    agree(fit.std_errors[-count:], expected["se"])
    for name in {"loglik", "deviance", "pearson"} & set(expected):
        agree(getattr(fit, name), expected[name])


def test_german_men():
    expected, rows = FROM_R["german_men"], jp.datasets.load("german_men")
    rows["married"] = (rows["status"] == "married") * 1
    fit = jp.PiecewiseExponential("Counts(age, age + 1, deaths, person_years) ~ married").fit(rows)
    first, *ages, married = expected["coef"].values()
    agree(fit.params, [first, *(first + age for age in ages), married])
    agree(fit.std_errors.iloc[[0, -1]], [expected["se"][n] for n in ("(Intercept)", "married")])
    contrast = fit.delta(lambda p: p["baseline(29, 30]"] - p["baseline(22, 23]"])
    agree(contrast.std_error, expected["se"]["factor(age)29"])
    statistics = [fit.deviance, fit.pearson, fit.df_resid, fit.loglik]
    agree(statistics, [expected[name] for name in ("deviance", "pearson", "df", "loglik")])
    # R interpolates its profile with a spline.
    assert fit.profile("married") == pytest.approx(expected["profile_married"], abs=2e-6)
    assert 1 / fit.summary().loc["married", "ratio"] == pytest.approx(1.843, abs=5e-4)


def test_ghana_kenya_shows_that_the_hazards_are_not_proportional():
    formula = "Counts(age_start, age_end, deaths, months) ~ I(1 * (country == 'Ghana'))"
    rows = jp.datasets.load("ghana_kenya")
    fit = jp.PiecewiseExponential(formula).fit(rows)
    check(fit, FROM_R["ghana_kenya"])
    assert "Deviance 357.694 on 3 df (p < 0.0001)" in str(fit)
    test = jp.anova(fit, jp.PiecewiseExponential(formula, strata="country").fit(rows)).iloc[1]
    agree([test["statistic"], test["df"]], [FROM_R["ghana_kenya"]["deviance"], 3])


def test_mgus(deaths, mgus, man):
    expected = FROM_R["mgus_piecewise"]
    check(deaths, expected)
    assert deaths.status == "converged"
    agree([deaths.aic, deaths.bic], -2 * expected["loglik"] + 8 * np.array([2, np.log(1384)]))
    curve = expected["survival_man_70"]
    agree(deaths.predict(man, "survival", times=curve["times"])["estimate"], curve["values"])
    agree(MGUS.fit(mgus, robust=True).std_errors[-2:], expected["se_robust"])


def test_mgus_stratified(mgus):
    model = jp.PiecewiseExponential("Surv(followup, death) ~ age", breaks=BREAKS, strata="sex")
    check(model.fit(mgus), FROM_R["mgus_stratified"])


def test_mgus_missing(mgus):
    fit = jp.PiecewiseExponential("Surv(followup, death) ~ age + sex + hgb", breaks=BREAKS).fit(
        mgus
    )
    check(fit, FROM_R["mgus_missing"])
    assert fit.n_rows == FROM_R["mgus_missing"]["records"]
    assert fit.notes == ["Left out 13 rows with a missing value in 'hgb'."]


def test_mgus_late_entry(mgus):
    expected, formula = FROM_R["mgus_late_entry"], "Surv(age, age + followup / 12, death) ~ sex"
    check(jp.PiecewiseExponential(formula, breaks=expected["breaks"]).fit(mgus), expected)


def test_mgus_competing(causes, man):
    expected = FROM_R["mgus_competing"]
    curves = causes.predict(man, "incidence", times=expected["incidence_man_70"]["times"])
    for cause in ("death", "progression"):
        mine = causes.params.index.str.startswith(f"{cause}:")
        agree(causes.params[mine], expected[cause]["coef"])
        agree(causes.std_errors[mine], expected[cause]["se"])
        agree(curves.query("cause == @cause")["estimate"], expected["incidence_man_70"][cause])
    agree(causes.loglik, expected["death"]["loglik"] + expected["progression"]["loglik"])


def test_kaplan_meier(mgus):
    expected = FROM_R["mgus_kaplan_meier"]
    curve = jp.empirical("Surv(followup, death) ~ 1", mgus, times=expected["times"])
    agree(curve["estimate"], expected["survival"])
    agree(curve["std_error"], expected["se"])


def test_aalen_johansen(mgus):
    expected = FROM_R["mgus_aalen_johansen"]
    curves = jp.empirical("Surv(months, outcome) ~ 1", mgus, times=expected["times"])
    for cause in ("death", "progression"):
        agree(curves.query("cause == @cause")["estimate"], expected[cause])
    agree(curves.query("cause == 'progression'")["std_error"], expected["se_progression"])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("T + Z", {}),
        ("T * education + Z", {"strata": "education"}),
        ("Ts + Z", {"shift": TRUE_SHIFTS}),
    ],
)
def test_first_union(unions, name, options):
    fit, expected = any_union(**options).fit(unions), FROM_R["first_union"][name]
    agree([fit.deviance, fit.df_resid], [expected["deviance"], expected["df"]])


EVERY = ["religion", "education", "cohort"]
CLASSES = {
    "T + Z": by_cause(baseline="equal", effects="shared"),
    "T + C + Z": by_cause(baseline="proportional", effects="shared"),
    "T + C * Z": by_cause(baseline="proportional"),
    "T * C + Z": by_cause(effects="shared"),
    "T * C + C * Z": by_cause(),
    "T * education + C + Z": by_cause(
        baseline="proportional", effects="shared", strata="education"
    ),
    "T * education + C * Z": by_cause(baseline="proportional", strata="education"),
    "T * C * education + Z": by_cause(effects="shared", strata="education"),
    "T * C * education + C * Z": by_cause(strata="education"),
    "T * G + C": by_cause("1", baseline="proportional", strata=EVERY),
    "T * G + C * G": by_cause(" * ".join(EVERY), baseline="proportional", strata=EVERY),
    "Ts + C * Z": by_cause(baseline="proportional", shift=TRUE_SHIFTS),
}


@pytest.fixture(scope="module")
def classes(unions):
    return {name: model.fit(unions) for name, model in CLASSES.items()}


@pytest.mark.parametrize("name", CLASSES)
def test_every_class_of_competing_risks(classes, name):
    expected = FROM_R["first_union_competing"][name]
    agree([classes[name].deviance, classes[name].df_resid], [expected["deviance"], expected["df"]])


@pytest.mark.parametrize(
    "chain",
    [
        ["T + Z", "T + C + Z", "T + C * Z", "T * C + C * Z", "T * C * education + C * Z"],
        ["T + C + Z", "T * C + Z", "T * C * education + Z"],
        ["T + C + Z", "T * education + C + Z", "T * G + C", "T * G + C * G"],
        ["T * G + C * G", "Ts + C * Z"],
    ],
)
def test_anova_between_classes(classes, chain):
    expected = pd.DataFrame([FROM_R["first_union_competing"][name] for name in chain]).diff().abs()
    table = jp.anova(*(classes[name] for name in chain))
    assert_allclose(table[["statistic", "df"]][1:], expected[1:], atol=1e-6)


@pytest.mark.parametrize(
    "pair",
    [
        ("T + C * Z", "T * C + Z"),
        ("T + C * Z", "Ts + C * Z"),
        ("Ts + C * Z", "T * education + C * Z"),
        ("T * education + C * Z", "T * G + C"),
    ],
)
def test_classes_that_are_not_nested_are_refused(classes, pair):
    with pytest.raises(jp.DataError, match="not nested"):
        jp.anova(*(classes[name] for name in pair))
