"""`split`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxph as jp

SPELL = ["spell_entry", "spell_exit", "spell_event"]
AGAIN = f"Surv({', '.join(SPELL)})"


def test_a_time_before_within_at_the_end_of_or_after_follow_up():
    rows = {"a": [2] * 6, "b": [5] * 6, "d": [1] * 6, "x": [1, 2, 3, 5, 6, None]}
    spells = jp.split("Surv(a, b, d) ~ .", pd.DataFrame(rows, list("uvwxyz")), at="x")
    assert spells.attrs["notes"] == []
    assert spells.index.tolist() == list("uvwwxyz")
    assert spells[SPELL].to_numpy().tolist() == [
        *[[2, 5, 1]] * 2,
        *[[2, 3, 0], [3, 5, 1]],
        *[[2, 5, 1]] * 3,
    ]
    assert spells["after_x"].tolist() == [True, True, False, True, False, False, False]


def test_spells_are_those_of_cutting_each_record_in_turn():
    random, n = np.random.default_rng(0), 300
    rows = pd.DataFrame(random.integers(0, 12, (n, 4)).astype(float), columns=list("abxy"))
    rows = rows.assign(b=rows["a"] + rows["b"], d=random.integers(0, 2, n))
    rows["x"] = rows["x"].mask(random.random(n) < 0.3)
    expected = []
    for i, a, b, x, y, d in rows.itertuples():
        cuts = sorted({t for t in (x, y, 4, 9) if a < t < b})
        for entry, exit in zip([a, *cuts], [*cuts, b], strict=True):
            expected.append([i, entry, exit, d * (exit == b), x < exit, y < exit])
    blurred = rows.assign(x=rows["x"] * (1 + 1e-14), y=rows["y"] * (1 - 1e-14))
    once = jp.split("Surv(a, b, d)", blurred, at=["x", 9, "y", 4, 4, np.inf])
    twice = jp.split(AGAIN, jp.split("Surv(a, b, d)", blurred, at=["x", "y"]), at=range(4, 10, 5))
    for spells in (once, twice):
        found = spells.reset_index()[["index", *SPELL, "after_x", "after_y"]].astype(float)
        assert_allclose(found, expected, rtol=1e-12)


def test_dates_expressions_and_names():
    rows = {
        "entry": pd.to_datetime(["2020-01-01", "2020-01-21"]),
        "exit": pd.to_datetime(["2020-03-01", "2020-02-10"]),
        "first dose": pd.to_datetime(["2020-01-11", None]),
    }
    outcome = "Surv(days(exit - entry), 1)"
    assert jp.split(outcome, rows, at="first dose")["spell_exit"].tolist() == [10, 60, 20]
    assert jp.split(outcome, rows, at="2020-01-31")["spell_exit"].tolist() == [30, 60, 10, 20]
    at = {"lag": "days(`first dose` - entry) + 7", "reform": pd.Timestamp("2020-01-31")}
    spells = jp.split(outcome, rows, at=at)
    assert spells["spell_exit"].tolist() == [17, 30, 60, 10, 20]
    assert spells["after_lag"].tolist() == [False, True, True, False, False]
    assert spells["after_reform"].tolist() == [False, False, True, False, True]


@pytest.mark.parametrize(
    ("causes", "censored", "expected"),
    [
        ([2, 1, 0], None, [0, 2, 0, 1, 0, 0]),
        (["b", "a", "alive"], "alive", ["alive", "b", "alive", "a", "alive", "alive"]),
        (pd.Categorical(list("bac"), list("cba")), None, ["censored", "b"]),
    ],
)
@pytest.mark.filterwarnings("ignore:No row of")
def test_causes_keep_their_labels_and_order(causes, censored, expected):
    rows = {"t": [2, 3, 4], "c": causes}
    spells = jp.split("Surv(t, c)", rows, at=1, censored=censored)
    assert spells["spell_event"].tolist()[: len(expected)] == expected
    pd.testing.assert_frame_equal(
        jp.tabulate(AGAIN, spells, breaks=[0, 5], censored=censored),
        jp.tabulate("Surv(t, c)", rows, breaks=[0, 5], censored=censored),
    )


def test_only_a_missing_outcome_leaves_a_record_out(mgus):
    rows = mgus.assign(followup=mgus["followup"].mask(mgus.index == 3))
    before = rows.copy()
    with pytest.warns(jp.DataWarning, match="Left out 1 row with a missing value in 'followup'"):
        spells = jp.split("Surv(followup, death) ~ hgb", rows, at=[12, 60])
    pd.testing.assert_frame_equal(spells[list(rows)].groupby(level=0).head(1), rows.drop(index=3))
    pd.testing.assert_frame_equal(rows, before)
    assert spells.eval("spell_exit - spell_entry").sum() == rows["followup"].sum()


def test_an_expression_may_leave_a_time_out():
    rows, moment = {"t": [3, 4], "x": [1, 2], "ill": [1, 0]}, "where(ill, x, None)"
    assert jp.split("Surv(t, 1)", rows, at=moment)["after_ill"].tolist() == [False, True, False]
    with pytest.warns(jp.DataWarning, match="Left out 1 row in which .* has no value"):
        table = jp.tabulate("Surv(t, 1)", rows, breaks=[0, 9], scales={"s": (moment, [-9, 0, 9])})
    assert table["exposure"].tolist() == [1, 2]


def test_a_time_on_another_scale_gets_a_note():
    with pytest.warns(jp.DataWarning, match="'year' never falls within"):
        jp.split("Surv(t, 1)", {"t": [3, 4], "year": [2001, 2002]}, at="year")


@pytest.mark.parametrize(
    ("formula", "at", "message"),
    [
        ("Counts(x, t, d, t)", 1, "takes records"),
        ("Surv(t, d)", [], "at is empty"),
        ("Surv(t, d)", None, "at takes a column"),
        ("Surv(t, d)", np.nan, "at takes a column"),
        ("Surv(t, d)", pd.Series([1.0]), "at takes a column"),
        ("Surv(t, d)", ["x", "x + 1"], "would be called 'after_x'"),
        ("Surv(t, d)", "t", "column 'after_t', which split would replace"),
        ("Surv(t, d)", "word", "must hold numbers"),
        ("Surv(t, d)", "log(-x)", "is not a number in row 0"),
    ],
)
def test_bad_arguments(formula, at, message):
    with pytest.raises(jp.DataError, match=message):
        jp.split(formula, {"t": [2], "d": [1], "x": [1], "after_t": [0], "word": ["a"]}, at=at)


def test_too_many_spells_are_refused_at_once():
    with pytest.raises(jp.DataError, match="Spells: 60,000,000 is past the limit"):
        jp.split("Surv(t, 1)", {"t": np.full(30_000, 2000)}, at=range(2000))
