"""`tabulate` and `empirical`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binomtest, chi2
from statsmodels.duration.survfunc import SurvfuncRight

import jaxph as jp


def test_tabulate_on_paper():
    rows = {"a": [55, 0, 10], "b": [120, 100, 30], "d": [1, 1, 0], "g": list("xxy"), "w": [1, 2, 1]}
    table = jp.tabulate("Surv(a, b, d) ~ g", rows, breaks=[0, 100, np.inf], weights="w")
    assert table.to_numpy().tolist() == [
        ["x", 0, 100, 2, 245],
        ["x", 100, np.inf, 1, 20],
        ["y", 0, 100, 0, 20],
    ]
    assert table.columns.tolist() == ["g", "start", "end", "events", "exposure"]


def test_tabulate_completed_units():
    rows = {"t": [0, 1, 1, 2], "d": [1, 1, 0, 1]}
    table = jp.tabulate("Surv(t, d) ~ 1", rows, breaks=[0, 1, 2, 3], completed=True)
    assert table[["events", "exposure"]].to_numpy().tolist() == [[1, 3.5], [1, 2], [1, 0.5]]
    with pytest.raises(jp.DataError, match=r"whole number.* row 0"):
        jp.tabulate("Surv(t, d) ~ 1", {"t": [0.5], "d": [1]}, breaks=[0, 1], completed=True)


def test_tabulate_tells_what_it_left_out():
    with pytest.warns(jp.DataWarning, match="3 units of person-time and 1 event"):
        table = jp.tabulate("Surv(t, d) ~ 1", {"t": [8, 2], "d": [1, 1]}, breaks=[0, 5])
    assert table[["events", "exposure"]].to_numpy().tolist() == [[1, 7]]


@pytest.mark.parametrize("labels", [[1, 2], ["no", "yes"]])
def test_two_labels_with_none_for_censoring_are_ambiguous(labels):
    rows = {"t": [1, 2], "d": labels}
    with pytest.raises(jp.DataError, match=r"d == .*censored=0"):
        jp.empirical("Surv(t, d) ~ 1", rows)
    assert jp.empirical("Surv(t, d) ~ 1", rows, censored=0, times=2)["estimate"].tolist() == [
        0,
        0.5,
        0.5,
    ]


def test_aalen_johansen_on_paper():
    rows = {"t": [1, 2, 3, 4, 5, 6], "c": [0, 1, 1, 2, 2, 0]}
    assert_allclose(jp.empirical("Surv(t, c) ~ 1", rows, times=6)["estimate"], [0.2, 0.4, 0.4])


def test_tied_causes_are_exact_even_if_their_times_differ_by_rounding():
    rows = {"t": [0.3, 0.1 + 0.2, 0.3, 1], "c": [1, 2, 0, 1]}
    curves = jp.empirical("Surv(t, c) ~ 1", rows)
    assert_allclose(curves["estimate"], [0.5, 0, 0.25, 0.75, 0.25, 0.25])
    assert_allclose(curves["std_error"][[0, 2]], np.sqrt([0.25 / 4, 0.25 * 0.75 / 4]))
    assert curves["at_risk"].tolist() == [4, 1] * 3


def test_late_entry_and_groups_agree_with_statsmodels(mgus):
    rows = mgus.assign(exit=mgus["age"] + (mgus["followup"] + 0.5) / 12).query("age >= 50")
    curves = jp.empirical("Surv(age, exit, death) ~ sex", rows).query("events > 0")
    for sex, part in rows.groupby("sex"):
        peer = SurvfuncRight(part["exit"], part["death"], entry=part["age"])
        found = curves[curves["sex"] == sex]
        assert_allclose(found["estimate"], peer.surv_prob, atol=1e-12)
        assert_allclose(found["std_error"][:-1], peer.surv_prob_se[:-1], rtol=1e-9)


def test_a_record_is_not_at_risk_at_its_entry_and_the_curve_ends_with_the_data():
    rows = {"a": [0, 0, 2], "b": [2, 4, 5], "d": [1, 1, 0]}
    curve = jp.empirical("Surv(a, b, d) ~ 1", rows, times=[0, 2, 3, 5, 6])
    assert_allclose(curve["estimate"], [1, 0.5, 0.5, 0.25, np.nan])
    assert curve["at_risk"].tolist() == [2, 2, 2, 1, 0]


def test_weights_are_repeated_rows(mgus):
    rows = mgus.assign(w=1 + mgus.index % 3)
    weighted = jp.empirical("Surv(months, outcome) ~ sex", rows, weights="w")
    repeated = jp.empirical("Surv(months, outcome) ~ sex", rows.loc[rows.index.repeat(rows["w"])])
    pd.testing.assert_frame_equal(weighted, repeated)


def test_observed_life_table_on_paper():
    rows = {"a": [0, 1], "d": [10, 18], "n": [110, 80], "w": [20, 16]}
    table = jp.empirical("LifeTable(a, a + 1, d, n, w) ~ 1", rows)
    assert_allclose(table["q"], [0.1, 0.25])
    assert_allclose(table["hazard"], [10 / 95, 18 / 63])
    assert_allclose(table["estimate"], [0.9, 0.675])
    assert_allclose(table["std_error"][1], 0.675 * np.sqrt(10 / 100 / 90 + 18 / 72 / 54))


def test_observed_counts_with_an_open_interval():
    rows = {"a": [0, 5], "b": [5, None], "x": [1, 6], "y": [3, 2], "t": [100, 20]}
    table = jp.empirical("Counts(a, b, [x, y], t) ~ 1", rows)
    dead = 1 - np.exp(-0.2)
    assert_allclose(
        table.query("cause == 'x'")["estimate"], [dead / 4, dead / 4 + 0.75 * (1 - dead)]
    )
    with pytest.raises(jp.DataError, match="overlap"):
        jp.empirical("Counts(a, b, x, t) ~ 1", {**rows, "a": [0, 4]})
    curve = jp.empirical("Counts(a, b, x + y, t) ~ 1", rows, times=[0, 2, 5, 50])
    assert_allclose(curve["estimate"], [1, np.nan, 1 - dead, np.nan])


def test_groups_may_be_expressions_and_keep_their_types(mgus):
    rows = mgus.assign(sex=pd.Categorical(mgus["sex"], ["male", "female"]))
    table = jp.tabulate("Surv(followup, death) ~ C(sex) + I(age > 70)", rows, breaks=[0, 432])
    assert table["sex"].dtype == rows["sex"].dtype
    expected = rows.groupby(["sex", rows["age"] > 70], observed=True)["death"].sum()
    assert table["events"].tolist() == expected.tolist()


SAMPLED = {
    "a": [0, 0, 0, 1, 2, 0, 2.5, 3, 0, 1],
    "b": [1, 2, 3, 3, 4, 5, 6, 7, 3, 8],
    "c": [0, 1, 1, 2, 1, 0, 2, 1, 0, 0],
    "w": [210.5, 90.2, 90.7, 40.1, 90.9, 50.3, 20, 130, 75.5, 12],
}
LIMITS = ["lower", "upper"]


def test_survey_weights_with_late_entry_agree_with_r():
    """survfit(weights=w, id=id, robust=TRUE, conf.type="log-log") in survival 3.5.3."""
    curve = jp.empirical("Surv(a, b, c > 0)", SAMPLED, survey_weights="w", times=[3, 4, 7])
    expected = [
        [379.5, 0.4905887433298, 0.1921283425316, 0.123377178090881, 0.784767676083],
        [303.2, 0.3435092025360, 0.1635378916381, 0.077397077952358, 0.640045411158],
        [142.0, 0.0254451261138, 0.0313472447285, 0.000836079535878, 0.149293605180],
    ]
    assert_allclose(curve[["at_risk", "estimate", "std_error", *LIMITS]], expected, rtol=1e-10)
    curves = jp.empirical("Surv(a, b, c)", SAMPLED, survey_weights="w", times=[4, 7])
    expected = [0.185695743083, 0.104922247411, 0.0806546565461, 0.0946027664769]
    assert_allclose(curves["std_error"][2:], expected, rtol=1e-10)


def test_the_robust_variance_sums_each_weight_s_squared_influence():
    random = np.random.default_rng(0)
    entry = random.integers(0, 4, 30)
    rows = pd.DataFrame({"a": entry, "b": entry + random.integers(0, 6, 30)})
    rows = rows.assign(c=random.integers(0, 3, 30), w=random.lognormal(size=30))
    rows.loc[rows["b"] == rows["b"].max(), "c"] = 1

    def curves(factor):
        return jp.empirical("Surv(a, b, c)", rows.assign(w=rows["w"] * factor), survey_weights="w")

    slopes = [curves(1 + h)["estimate"] - curves(1 - h)["estimate"] for h in np.eye(30) * 1e-5]
    assert_allclose(curves(1)["std_error"], np.linalg.norm(slopes, axis=0) / 2e-5, rtol=1e-7)
    assert_allclose(curves(1e6)[LIMITS], curves(1)[LIMITS])


def test_sampling_weights_are_not_frequencies():
    with pytest.warns(jp.DataWarning, match="'w' is fractional.*survey_weights"):
        jp.empirical("Surv(b, c)", SAMPLED, weights="w")
    with pytest.raises(jp.DataError, match="needs the sampled records"):
        jp.empirical("Counts(a, b, c, w)", SAMPLED, survey_weights="w")


def test_start_agrees_with_r():
    """survfit(start.time=), for which an event at the start counts."""
    curve = jp.empirical("Surv(a, b, c > 0)", SAMPLED, start=3, times=[2, 3, 7])
    assert_allclose(curve["estimate"], [np.nan, 5 / 7, 4 / 21])
    assert_allclose(curve["std_error"], [np.nan, 0.170746944191, 0.167555131083])
    curve = jp.empirical("Surv(a, b, c > 0)", SAMPLED, start=2.2, survey_weights="w", times=6)
    assert_allclose(curve[["estimate", "std_error"]], [[0.4022148788305, 0.1902456889951]])


def test_start_passes_an_early_risk_set_of_one():
    rows = {"a": [0, 2, 2, 0], "b": [1, 4, 5, 1], "d": [1, 1, 0, 0], "g": list("yyyx")}
    with pytest.warns(jp.DataWarning, match="groups that end before start=3.*x"):
        curve = jp.empirical("Surv(a, b, d) ~ g", rows, start=3, times=[3, 4])
    assert curve[["g", "estimate"]].to_numpy().tolist() == [["y", 1], ["y", 0.5]]
    assert curve["lower"][0] == 1
    with pytest.warns(jp.DataWarning, match="nobody at risk just after start=1.5"):
        jp.empirical("Surv(a, b, d)", rows, start=1.5)
    for start, message in [(6, "Every row ends"), ([1, 2], "one finite"), (np.inf, "one finite")]:
        with pytest.raises(jp.DataError, match=message):
            jp.empirical("Surv(a, b, d)", rows, start=start)


def test_a_table_starts_at_one_of_its_bounds():
    rows = {"a": [0, 1], "d": [10, 20], "n": [110, 80]}
    assert jp.empirical("LifeTable(a, a + 1, d, n)", rows, start=1)["estimate"].tolist() == [0.75]
    with pytest.raises(jp.DataError, match="inside the interval in row 0"):
        jp.empirical("LifeTable(a, a + 1, d, n)", rows, start=0.5)


@pytest.mark.parametrize("weighting", [{}, {"survey_weights": "w"}])
def test_without_censoring_the_limits_at_0_and_1_are_clopper_and_pearson_s(weighting):
    none, every = (binomtest(k, 10).proportion_ci() for k in (0, 10))
    rows = {"t": np.arange(1, 11), "c": [1] * 9 + [2], "w": [7.5] * 10}
    curve = jp.empirical("Surv(t, c > 0)", rows, times=[0, 0.5, 10, 11], **weighting)
    assert_allclose(curve[LIMITS], [[1, 1], every, none, none])
    curves = jp.empirical("Surv(t, c)", rows, censored=0, **weighting)
    assert_allclose(curves.query("cause == 2")[LIMITS][:9], [none] * 9)
    curves = jp.empirical("Surv(t, c)", rows | {"c": ["x"] * 10}, censored=0, **weighting)
    assert_allclose(curves[LIMITS].iloc[-1], every)


def test_the_limit_without_events_rests_on_those_still_at_risk():
    rows = {"t": [1, 1, 1, 5, 5], "d": [0] * 5, "w": [1, 1, 1, 1, 3]}
    curve = jp.empirical("Surv(t, d)", rows, times=[1, 2, 5])
    assert_allclose(curve["lower"], 0.025 ** (1 / np.array([5, 2, 2])))
    curve = jp.empirical("Surv(t, d)", rows, times=[2, 5], survey_weights="w")
    assert_allclose(curve["lower"], [0.025 ** (10 / 16)] * 2)


def test_a_table_without_events_has_the_poisson_or_binomial_limit():
    rows = {"a": [0, 5], "d": [0, 0], "n": [100, 40]}
    limit = chi2.ppf(0.975, 2) / 2 / np.array([100, 40])
    assert_allclose(jp.empirical("Counts(a, a + 5, d, n)", rows)["lower"], np.exp(-5 * limit))
    assert_allclose(jp.empirical("LifeTable(a, a + 5, d, n)", rows)["lower"], np.exp(-limit))


def test_a_tiny_survival_stays_inside_its_interval():
    row = jp.empirical("Counts(a, a + 1, d, t)", {"a": [0, 1, 2], "d": [300] * 3, "t": [20] * 3})
    assert ((row["lower"] < row["estimate"]) & (row["estimate"] < row["upper"])).all()
    assert_allclose(row["estimate"], np.exp([-15, -30, -45]))


def test_a_cell_whose_records_die_on_entry_can_be_fitted():
    rows = {"t": [0, 2, 3, 4, 5], "d": [1, 1, 0, 1, 1], "x": [2, 1, 1, 3, 3]}
    with pytest.warns(jp.DataWarning, match="In 1 row of the table, every record exits"):
        table = jp.tabulate("Surv(t, d) ~ x", rows, breaks=[0, 5])
    assert_allclose(table[["events", "exposure"]].sum(), [4, 14], rtol=1e-15)
    fit = jp.PiecewiseExponential("Counts(start, end, events, exposure) ~ x").fit(table)
    # The score equations give 1.5 expected events at x = 1, and 2.5 at x = 3.
    assert_allclose(fit.params["x"], np.log((2.5 / 9) / (1.5 / 5)) / 2)
    with pytest.raises(jp.DataError, match="no follow-up"):
        jp.tabulate("Surv(t, d)", {"t": [0], "d": [1]}, breaks=[0, 5])


@pytest.mark.parametrize("decimals", [0, 3, 4, 12])
def test_plain_records_with_many_ties_or_few_match_statsmodels(decimals):
    from statsmodels.duration.survfunc import SurvfuncRight

    generator = np.random.default_rng(decimals)
    t, died = generator.exponential(5, 20_000).round(decimals), generator.random(20_000) < 0.6
    t[:2], died[t.argmax()] = (-0.0, 0.0), False
    blurred = t * (1 + 1e-13 * generator.random(len(t)))
    curve = jp.empirical("Surv(t, died)", {"t": blurred, "died": died})
    found, expected = curve[curve["events"] > 0], SurvfuncRight(t, died)
    np.testing.assert_allclose(found["time"], expected.surv_times)
    np.testing.assert_array_equal(found["at_risk"], expected.n_risk)
    np.testing.assert_array_equal(found["events"], expected.n_events)
    np.testing.assert_allclose(found["estimate"], expected.surv_prob)
    np.testing.assert_allclose(found["std_error"], expected.surv_prob_se)
    log = np.log(expected.surv_prob)
    factor = np.exp(-1.959963984540054 * expected.surv_prob_se / (expected.surv_prob * log))
    np.testing.assert_allclose(found[["lower", "upper"]].T, np.exp([log * factor, log / factor]))
