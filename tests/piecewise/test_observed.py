"""`tabulate` and `empirical`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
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
