"""The awkward inputs, with answers worked out on a few rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from piecewise_cases import BREAKS, MGUS, effects

import jaxph as jp
from jaxph import PiecewiseExponential as Piecewise

RECORDS, TABLE = "Surv(entry, exit, d) ~ 1", "Counts(a, b, d, t) ~ 1"


def hazards(fit):
    return fit.baseline()["estimate"].tolist()


def fit_mgus(mgus, right, **options):
    return Piecewise(f"Surv(followup, death) ~ {right}", breaks=BREAKS, **options).fit(mgus)


def test_late_entry_counts_only_the_time_after_it():
    fit = Piecewise(RECORDS, breaks=[0, 100]).fit({"entry": [55], "exit": [100], "d": [1]})
    assert hazards(fit) == pytest.approx([1 / 45])
    assert fit.loglik == pytest.approx(np.log(1 / 45) - 1)
    assert fit.std_errors.tolist() == pytest.approx([1])


def test_follow_up_outside_the_breaks_is_cut_off_and_counted():
    rows = {"entry": [0, 12, 0, 25], "exit": [15, 30, 10, 28], "d": [1, 1, 1, 0]}
    fit = Piecewise(RECORDS, breaks=[10, 20]).fit(rows)
    assert hazards(fit) == pytest.approx([1 / 13])
    assert "33 units of person-time and 2 events, in 4 rows" in fit.notes[0]


def test_an_exit_on_a_break_up_to_rounding_belongs_to_the_interval_that_ends_there():
    rows = {"entry": [0, 0, 0], "exit": [0.1 + 0.2, 0.6, 0.2 + 0.4], "d": [1, 1, 1]}
    fit = Piecewise(RECORDS, breaks=[0, 0.3, 0.6]).fit(rows)
    assert hazards(fit) == pytest.approx([1 / 0.9, 2 / 0.6])
    assert fit.notes == []


def test_an_event_at_its_entry_is_kept_and_noted():
    rows = {"entry": [0, 0.1 + 0.2, 0], "exit": [0, 0.3, 4], "d": [1, 1, 0]}
    fit = Piecewise(RECORDS, breaks=[0, 5]).fit(rows)
    assert hazards(fit) == pytest.approx([2 / 4])
    assert "Kept the events of 2 rows" in fit.notes[0]
    with pytest.raises(jp.DataError, match="nobody spends any time, in row 0"):
        Piecewise(RECORDS, breaks=[0, 5, 9]).fit({"entry": [7, 0], "exit": [7, 4], "d": [1, 1]})


def test_a_shifted_event_at_time_zero_stays_in_its_group_s_first_interval():
    rows = {"t": [0, 1.5, 0.5, 2], "d": [1, 0, 1, 1], "g": list("aabb")}
    fit = Piecewise("Surv(t, d) ~ 1", breaks=[0, 1, 2], shift={"g": {"b": 1}}).fit(rows)
    assert hazards(fit) == pytest.approx([1 / 1.5, 2 / 2, 0])


def test_an_interval_without_events_has_hazard_zero_and_counts_as_a_parameter():
    fit = Piecewise(TABLE).fit({"a": [0, 1, 2], "b": [1, 2, None], "d": [4, 0, 9], "t": [8, 5, 3]})
    assert hazards(fit) == pytest.approx([0.5, 0, 3])
    assert (fit.n_params, fit.df_resid, fit.status) == (3, 0, "boundary")
    assert "baseline(1, 2]" in fit.notes[0]
    curve = fit.predict(times=[1, 2, 3])
    assert np.isfinite(curve[["lower", "upper"]]).all(axis=None)
    assert curve["lower"][0] == pytest.approx(curve["lower"][1])
    assert fit.profile("baseline(1, 2]") == pytest.approx((-np.inf, np.log(3.841459 / 2 / 5)))


@pytest.mark.parametrize(
    ("formula", "rows", "message"),
    [
        (
            RECORDS,
            {"entry": [0, 5], "exit": [3, 4], "d": [1, 1]},
            "before the entry 'entry' in row 1",
        ),
        (RECORDS, {"entry": [0, 0], "exit": [3, np.inf], "d": [1, 0]}, "not finite in row 1"),
        (RECORDS, {"entry": [0, 0], "exit": [3, 4], "d": [1, 2]}, "d == 2"),
        (RECORDS, {"entry": [0, 0], "exit": [3, 4], "d": ["no", "yes"]}, "d == 'yes'"),
        (RECORDS, {"entry": [0, 0], "exit": [3, 4], "d": [0, 0]}, "no events"),
        (RECORDS, {"entry": [0, 0], "exit": [0, 0], "d": [1, 0]}, "no follow-up"),
        (RECORDS, {"entry": [], "exit": [], "d": []}, "no rows"),
        (TABLE, {"a": [0, 1], "b": [1, 2], "d": [1, -1], "t": [5, 5]}, "'d' is negative.* row 1"),
        (TABLE, {"a": [0, 1], "b": [1, 2], "d": [1, np.inf], "t": [5, 5]}, "not finite in row 1"),
        (
            TABLE,
            {"a": [0, 1], "b": [1, 2], "d": [1, 1], "t": [5, 0]},
            "events but 't' is 0 in row 1",
        ),
        ("LifeTable(a, b, d, n) ~ 1", {"a": [0], "b": [1], "d": [6], "n": [5]}, "exceed.* row 0"),
    ],
)
def test_bad_rows_are_named(formula, rows, message):
    with pytest.raises(jp.DataError, match=message):
        Piecewise(formula).fit(rows)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"breaks": [0, 5, 5]}, "5 is followed by 5"),
        ({"breaks": [3]}, "at least two"),
        ({"breaks": [0, np.inf, 9]}, "finite"),
        ({"breaks": "0,1"}, "list of times"),
        ({"breaks": 0}, "1 or more"),
        ({"breaks": range(10**9)}, "past the limit"),
        ({"shift": {"g": 2}}, "finite size"),
        ({"shift": jp.Shift("g"), "strata": "g"}, "both a stratum and shifted"),
    ],
)
def test_bad_arguments_are_refused_at_once(options, message):
    with pytest.raises(jp.DataError, match=message):
        Piecewise(RECORDS, **options)


def test_tables_may_have_empty_rows_fractions_and_more_deaths_than_exposure():
    fit = Piecewise(TABLE).fit(
        {"a": [0, 0, 1], "b": [1, 1, 2], "d": [2.5, 0, 3], "t": [10, 0, 1.5]}
    )
    assert hazards(fit) == pytest.approx([0.25, 2])
    assert fit.notes == ["Left out 1 row in which 't' is 0."]


def test_life_table_exposure_is_actuarial():
    rows = {"a": [0], "b": [5], "d": [10], "n": [100], "w": [20]}
    assert hazards(Piecewise("LifeTable(a, b, d, n, w) ~ 1").fit(rows)) == pytest.approx([10 / 425])


def test_a_table_can_be_pooled_by_its_breaks_but_never_split():
    rows = {"a": [0, 1, 0, 5], "b": [1, 5, 5, 9], "d": [1, 2, 3, 4], "t": [10, 10, 10, 10]}
    fit = Piecewise(TABLE).fit(rows)
    assert fit.breaks == [0, 5, 9]
    assert hazards(fit) == pytest.approx([0.2, 0.4])
    with pytest.raises(jp.DataError, match="break falls inside the interval in row 2"):
        Piecewise(TABLE, breaks=[0, 1, 5, 9]).fit(rows)


def test_automatic_breaks_share_out_the_events_and_are_reported():
    rows = {"t": np.arange(1, 21.0), "d": np.arange(20) < 16}
    fit = Piecewise("Surv(t, d)").fit(rows)
    assert fit.breaks == [0, 4, 8, 12, 20]
    assert "0, 4, 8, 12, 20" in fit.notes[0]
    assert Piecewise("Surv(t, d)", breaks=2).fit(rows).breaks == [0, 8, 20]


def test_a_missing_value_anywhere_loses_the_row_everywhere(mgus):
    gappy = mgus.assign(
        w=2.0, c=np.arange(1384) % 50.0, s=np.where(mgus["age"] > 70, "old", "young")
    )
    for row, name in enumerate(["sex", "w", "c", "s", "followup"]):
        gappy[name] = gappy[name].where(gappy.index != row)
    model = Piecewise("Surv(followup, death) ~ sex", breaks=BREAKS, strata="s")
    fit, clean = (model.fit(rows, weights="w", cluster="c") for rows in (gappy, gappy[5:]))
    pd.testing.assert_frame_equal(fit.summary(), clean.summary())
    assert "Left out 5 rows" in fit.notes[0]


def test_a_level_without_events_is_named_and_leaves_the_others_right(mgus, deaths):
    extra = mgus[:30].assign(death=0, sex="unknown")
    fit = MGUS.fit(pd.concat([mgus, extra]))
    assert (fit.status, fit.params["sex[T.unknown]"]) == ("boundary", -np.inf)
    assert "sex[T.unknown]" in fit.notes[0]
    assert_allclose(fit.summary().iloc[:-1, :4], deaths.summary().iloc[:, :4], rtol=1e-6)
    assert fit.predict(extra[:1], times=100)["estimate"][0] == 1


def test_separation_by_a_combination_of_columns(mgus):
    u = np.random.default_rng(0).normal(size=len(mgus))
    spared = (mgus["death"] == 0) & (mgus.index % 5 == 0)
    rows = mgus.assign(u=u, v=u + spared)
    fit, rest = fit_mgus(rows, "age + u + v"), fit_mgus(rows[~spared], "age + u")
    assert fit.params[["u", "v"]].tolist() == [np.inf, -np.inf]
    assert_allclose(effects(fit).loc["age"], effects(rest).loc["age"], rtol=1e-6)


def test_aliased_columns_are_named_and_not_counted(mgus):
    rows = mgus.assign(twice=2 * mgus["age"] + 1, one=7.0)
    fit = fit_mgus(rows, "age + twice + one + sex", strata="sex")
    plain = fit_mgus(rows, "age", strata="sex")
    assert fit.params[["twice", "one", "sex[T.male]"]].isna().all()
    assert "twice, one, sex[T.male]" in fit.notes[0]
    assert (fit.n_params, fit.status) == (plain.n_params, "converged")
    assert_allclose(fit.summary().iloc[:13, :2], plain.summary().iloc[:, :2], rtol=1e-8)
    with pytest.warns(jp.DataWarning, match="row 1 is NaN: it depends on an aliased term"):
        found = fit.predict(rows[:2].assign(one=[7, 8]), times=60)["estimate"]
    assert_allclose(found, [plain.predict(rows[:1], times=60)["estimate"][0], np.nan])


def test_a_covariate_that_is_the_interval_is_aliased():
    rows = jp.datasets.load("german_men")
    fit = Piecewise("Counts(age, age + 1, deaths, person_years) ~ age + status").fit(rows)
    assert np.isnan(fit.params["age"])
    assert (fit.df_resid, round(fit.deviance, 3)) == (7, 1.047)


def test_units_and_centring_do_not_matter(mgus):
    rows = mgus.assign(year=mgus["age"] + 1930, income=mgus["mspike"] * 1e9).dropna()
    tidy = fit_mgus(rows, "I(age - 70) + I((age - 70) ** 2) + mspike")
    wild = Piecewise(
        "Surv(followup * 30, death) ~ year + I(year ** 2) + income", breaks=np.multiply(BREAKS, 30)
    ).fit(rows)
    assert_allclose(effects(wild)[1:].mul([1, 1e9], axis=0), effects(tidy)[1:], rtol=1e-7)
    curves = [f.predict(rows[:3], times=t).iloc[:, 3:] for f, t in ((tidy, 50), (wild, 1500))]
    assert_allclose(*curves, rtol=1e-7)


def test_more_exposure_moves_only_the_baseline():
    rows = jp.datasets.load("german_men")
    fits = [
        Piecewise(f"Counts(age, age + 1, deaths, {k} * person_years) ~ status").fit(rows)
        for k in (1, 1000)
    ]
    assert_allclose(fits[0].params - fits[1].params, [np.log(1000)] * 8 + [0], atol=1e-10)


def test_odd_names_do_not_clash(mgus, deaths):
    rows = mgus.rename(columns={"age": "âge du patient", "sex": "start"})
    fit = fit_mgus(rows, "`âge du patient` + start")
    assert_allclose(fit.params, deaths.params)
    by_stratum = fit_mgus(rows, "1", strata="start").baseline()
    assert by_stratum.columns[:2].tolist() == ["start_by", "start"]


def test_anova_tests_proportional_hazards_and_refuses_what_it_cannot_compare(mgus, deaths):
    table = jp.anova(deaths, fit_mgus(mgus, "age", strata="sex"))
    assert table.loc[1, ["statistic", "df"]].tolist() == pytest.approx([2 * 4.965104, 5])
    coarse = Piecewise(MGUS.formula, breaks=[0, 24, np.inf]).fit(mgus)
    assert jp.anova(coarse, deaths).loc[1, "df"] == 4
    with pytest.raises(jp.DataError, match="different rows"):
        jp.anova(deaths, fit_mgus(mgus, "age + sex + hgb"))
    for other in (
        fit_mgus(mgus, "log(age)"),
        Piecewise(MGUS.formula, breaks=[0, 25, 432]).fit(mgus),
    ):
        with pytest.raises(jp.DataError, match="not nested"):
            jp.anova(deaths, other)


def test_an_id_column_is_refused_as_a_stratum_or_a_shift():
    rows = pd.DataFrame({"t": np.arange(1.0, 200_001), "d": 1, "id": np.arange(200_000)})
    for options in ({"strata": "id"}, {"shift": jp.Shift("id")}):
        with pytest.raises(jp.DataError, match="past the limit"):
            Piecewise("Surv(t, d) ~ 1", breaks=20, **options).fit(rows)


def test_the_label_for_no_event():
    rows = {"t": [1, 2, 3, 4], "c": ["alive", "flu", "cancer", "flu"]}
    fit = jp.CompetingRisks("Surv(t, c) ~ 1", breaks=1, censored="alive").fit(rows)
    assert hazards(fit) == pytest.approx([0.1, 0.2])
    assert "every label is taken as a cause" in jp.CompetingRisks("Surv(t, c)").fit(rows).notes[0]
    with pytest.raises(jp.DataError, match="Did you mean 'alive'"):
        jp.CompetingRisks("Surv(t, c) ~ 1", censored="Alive").fit(rows)
