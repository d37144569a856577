"""Quantiles, restricted means and the figure of `empirical`.

Values from R are those of survival 3.5.3: survfit(conf.type="log-log"), then quantile(),
summary(rmean=) and residuals(type="rmst").
"""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxph as jp

VALUES, MEAN = ["estimate", "lower", "upper"], ["estimate", "std_error"]
BY_AGE = "Surv(age, age + followup / 12, death)"


@pytest.fixture
def weighted(mgus):
    return mgus.assign(w=1 + mgus.index % 3)


def test_groups_agree_with_r():
    rows, formula = jp.datasets.load("veteran"), "Surv(days, death) ~ treatment"
    found = jp.empirical(formula, rows, quantile=[0.25, 0.5], restricted_mean=365)
    assert found.attrs["notes"] == []
    assert found["treatment"].tolist() == ["standard"] * 3 + ["test"] * 3
    expected = [[27, 12, 54], [103, 54, 126], [24.5, 15, 33], [52.5, 43, 90]]
    assert found.query("kind == 'quantile'")[VALUES].to_numpy().tolist() == expected
    means = found.query("kind == 'restricted_mean'")
    assert_allclose(means[MEAN], [[118.971541579, 13.0203783214], [112.404133193, 14.8747662066]])
    assert_allclose(means["upper"] - means["estimate"], 1.959963985 * means["std_error"])


def test_late_entry_weights_and_start_agree_with_r(weighted):
    options = {"weights": "w", "start": 70, "quantile": 0.5, "restricted_mean": 90}
    found = jp.empirical(f"{BY_AGE} ~ sex", weighted, **options)
    assert_allclose(found[VALUES][::2] * 12, [[972, 961, 978], [943, 935, 957]])
    # R adds the start to the mean.
    expected = [[80.7635465375 - 70, 0.28423338753], [79.1868990581 - 70, 0.261565711745]]
    assert_allclose(found[MEAN][1::2], expected)
    with pytest.warns(jp.DataWarning, match="counts from 0"):
        found = jp.empirical(BY_AGE, weighted.query("age >= 60"), restricted_mean=90)
    assert_allclose(found[MEAN], [[73.25763010033, 1.03976561127]])


def test_survey_weights_agree_with_r_s_influence(weighted):
    options = {"survey_weights": "w", "quantile": 0.5, "restricted_mean": 120}
    found = jp.empirical("Surv(followup, death)", weighted.eval("w = w * 1000"), **options)
    assert found[VALUES].iloc[0].tolist() == [98, 90, 105]
    assert_allclose(found[MEAN].iloc[1], [79.797307428038, 1.28160547042])


def test_time_lost_to_each_cause_agrees_with_r(mgus):
    found = jp.empirical("Surv(months, outcome)", mgus, restricted_mean=120)
    assert found["kind"].tolist() == ["restricted_mean", "time_lost", "time_lost"]
    assert found["cause"].fillna("").tolist() == ["", "death", "progression"]
    assert_allclose(found["estimate"], [78.54385017436, 37.3670114213, 4.08913840434])
    assert_allclose(found["std_error"], [1.19252652452, 1.187152478225, 0.484811167077])


@pytest.mark.filterwarnings("ignore::jaxph.DataWarning")
def test_the_robust_error_sums_each_weight_s_squared_influence():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"a": random.integers(0, 4, 30), "c": random.integers(0, 3, 30)})
    rows = rows.assign(b=rows["a"] + random.integers(1, 7, 30), w=random.lognormal(size=30))

    def means(factor):
        options = {"survey_weights": "w", "start": 1.5, "restricted_mean": [4, 6.5]}
        return jp.empirical("Surv(a, b, c)", rows.assign(w=rows["w"] * factor), **options)

    slopes = [means(1 + h)["estimate"] - means(1 - h)["estimate"] for h in np.eye(30) * 1e-5]
    assert_allclose(means(1)["std_error"], np.linalg.norm(slopes, axis=0) / 2e-5, rtol=1e-7)


def test_without_censoring_they_are_the_sample_s_own():
    t = np.random.default_rng(1).exponential(size=20)
    found = jp.empirical(
        "Surv(t, 1)", {"t": t}, quantile=[0.25, 0.33, 0.5], restricted_mean=[1, 99]
    )
    expected = np.quantile(t, [0.25, 0.33, 0.5], method="averaged_inverted_cdf")
    assert_allclose(found["estimate"][:3], expected)
    lived = np.minimum(t, [[1], [99]])
    assert_allclose(found[MEAN][3:].T, [lived.mean(axis=1), lived.std(axis=1) / 20**0.5])


def test_a_cause_s_quantile_is_that_of_its_incidence():
    rows = {"t": [1, 2, 3, 4, 5, 6], "c": [0, 1, 1, 2, 2, 0]}
    found = jp.empirical("Surv(t, c)", rows, quantile=[0.3, 0.5])
    assert_allclose(found["estimate"], [3, 4, 3, np.nan, 5, np.nan])


def test_what_the_data_do_not_reach_is_unknown():
    rows = {"t": [1, 2, 3, 4], "d": [1, 0, 0, 0]}
    with pytest.warns(jp.DataWarning, match="NaN past the last exit, which is at 4"):
        found = jp.empirical("Surv(t, d)", rows, quantile=0.5, restricted_mean=[4, 5])
    assert_allclose(found["estimate"], [np.nan, 3.25, np.nan])
    assert_allclose(found[["lower", "upper"]].iloc[0], [1, np.nan])
    assert found["upper"][1] == 4


def test_a_mean_before_any_event_has_the_curve_s_exact_limit():
    rows = {"t": [3] * 9 + [5], "c": [1] * 9 + [2]}
    found = jp.empirical("Surv(t, c)", rows, censored=0, restricted_mean=3)
    least = 3 * 0.025 ** (1 / 10)
    assert_allclose(found[VALUES], [[3, least, 3], [0, 0, 3 - least], [0, 0, 3 - least]])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(t, d)", {"quantile": 50}, "between 0 and 1"),
        ("Surv(t, d)", {"restricted_mean": True}, "times to stop at"),
        ("Surv(t, d)", {"restricted_mean": 1, "start": 1}, "after 1"),
        ("Surv(t, d)", {"restricted_mean": 1, "times": 1}, "two calls"),
        ("Counts(0, t, d, t)", {"quantile": 0.5}, "need records.*PiecewiseExponential"),
    ],
)
def test_bad_arguments(formula, options, message):
    with pytest.raises(jp.DataError, match=message):
        jp.empirical(formula, {"t": [2], "d": [1]}, **options)


def drawn(formula, rows, **options):
    ax = jp.plot_empirical(formula, rows, ax=Figure().add_subplot(), **options)
    ax.figure.draw_without_rendering()
    return ax, [text.get_text() for text in ax.texts][1:]


def test_the_figure_has_r_s_numbers_at_risk(mgus):
    ax, texts = drawn("Surv(followup, death) ~ sex", mgus, times=[0, 120, 240])
    assert texts == ["female", "631", "223", "34", "male", "753", "215", "27"]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["female", "male"]
    assert [line.get_xdata()[-1] for line in ax.lines] == [240, 240]


def test_the_figure_uses_words_and_the_users_own():
    rows = {"seen": [1, 0, 2], "left": [3, 4, 9], "end": ["cvd", "other", "censored"]}
    rows |= {"band": ["10-14", "5-9", "5-9"]}
    ax, texts = drawn("Surv(left - seen, end) ~ band", rows, times=[1])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time since seen", "cumulative incidence")
    assert texts == ["5-9", "2", "10-14", "1"]
    words = {"seen": "diagnosis", "end:cvd": "heart", "5-9": "young", "incidence": "$ risk"}
    ax, _ = drawn("Surv(left - seen, end) ~ band", rows, labels=words)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time since diagnosis", r"\$ risk")
    assert ax.get_legend().get_texts()[0].get_text() == "young, heart"
    assert ax.get_legend().get_window_extent().x0 >= ax.get_window_extent().x1


def test_curves_from_a_table_take_the_users_words(mgus):
    table = jp.empirical("Surv(followup, death) ~ sex", mgus, times=[12, 60])
    table = table[["sex", "time", "estimate", "lower", "upper"]]
    words = {"time": "months", "male": "men", "estimate": "alive"}
    ax = jp.plot_curves(table, ax=Figure().add_subplot(), labels=words)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("months", "alive")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["sex: female", "sex: men"]


def test_the_figure_on_paper_with_late_entry():
    rows = {"a": [1, 1, 3], "b": [2, 4, 5], "d": [1, 1, 0], "g": ["$x$"] * 3}
    ax, texts = drawn("Surv(a, b, d) ~ g", rows, times=[1, 2.5, 3.5, 6])
    assert texts == [r"\$x\$", "2", "1", "2", "0"]
    assert ax.lines[0].get_xydata()[:4].tolist() == [[1, 1], [2, 0.5], [4, 0.25], [5, 0.25]]
    assert ax.collections[1].get_offsets().tolist() == [[5, 0.25]]


def test_the_figure_of_causes_and_of_many_steps(mgus):
    ax, _ = drawn("Surv(months, outcome) ~ I(age > 70)", mgus)
    assert ax.get_legend().get_texts()[1].get_text() == "age > 70: False, progression"
    assert [line.get_ydata()[0] for line in ax.lines] == [0] * 4
    x, y = drawn("Surv(t, 1)", {"t": np.arange(1, 50_001)})[0].lines[0].get_data()
    assert len(x) < 5000
    assert_allclose(y, 1 - x / 50_000, atol=1e-12)
    with pytest.raises(jp.DataError, match="Curves in a figure"):
        drawn("Surv(followup, death) ~ age", mgus)
