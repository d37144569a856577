"""Hard cases: extreme hazards, gaps, labels, and spells that make no history."""

import numpy as np
import pandas as pd
import pytest
from multistate_cases import NEW, model
from numpy.testing import assert_allclose

import jaxph as jp

CHAIN = jp.MultiState("Counts(start, start + 1, [b, c], years)", state="state")


def chain(to_b, to_c, years=10.0):
    """a leads to b, and b to c, with these events in two intervals of width 1."""
    rows = {"state": [*"aabb"], "start": [0, 1, 0, 1], "years": years}
    return CHAIN.fit({**rows, "b": [*to_b, 0, 0], "c": [0, 0, *to_c]})


def test_two_equal_hazards():
    fit, h = chain([5, 5], [5, 5]), 0.5 * 2
    found = fit.predict(times=2)
    assert_allclose(found.estimate, np.array([1, h, np.expm1(h) - h]) / np.exp(h), rtol=1e-14)
    assert ((found.lower < found.estimate) & (found.estimate < found.upper)).all()


def test_a_hazard_of_a_thousand_over_its_interval():
    fit = chain([10_000] * 2, [5, 5])
    found, middle = fit.predict(times=2), 1000 / 999.5 * np.exp(-1)
    assert_allclose(found.estimate, [0, middle, 1 - middle], rtol=1e-12)
    spent = fit.predict(kind="time_in_state", times=2)
    assert_allclose([spent.estimate[0], spent.estimate.sum()], [1e-3, 2], rtol=1e-12)
    assert np.isfinite(pd.concat([found, spent])[["lower", "upper"]]).all(axis=None)
    assert (spent.upper <= 2).all()


def test_a_state_that_is_never_left():
    fit = chain([5, 5], [5, 5])
    limits = ["estimate", "lower", "upper"]
    assert_allclose(fit.predict(state="c", times=2)[limits].T, [[0, 0, 1]] * 3)
    assert_allclose(
        fit.predict(None, "time_in_state", state="c", times=2)[limits].T, [[0, 0, 2]] * 3
    )


def test_an_interval_without_events_has_an_upper_limit():
    found = chain([0, 5], [5, 5]).predict(times=1)
    assert found.estimate.tolist() == [1, 0, 0]
    assert found.lower[0] == pytest.approx(np.exp(np.log(0.025) / 10)) and found.upper[1] > 0.2


def test_an_interval_in_which_nobody_is_in_a_state():
    with pytest.warns(jp.DataWarning, match="nobody of that stratum was observed in it"):
        found = chain([5, 5], [5, 0], years=[10, 10, 10, 0]).predict(times=[1, 2])
    assert found.estimate.isna().tolist() == [False] * 4 + [True] * 2
    assert found.estimate[3] == pytest.approx(np.exp(-1))
    # Where nobody can have reached the state, its exits do not matter.
    fit = chain([0, 5], [0, 5], years=[10, 10, 0, 10])
    assert fit.n_params == 3 and fit.predict(times=2).estimate[1] == pytest.approx(0.5 / np.e**0.5)


def test_a_history_is_censored_where_its_hazard_is_unknown():
    rows = {"entry": [0, 0, 0.5, 0], "exit": [0.5, 2, 0.8, 1.5], "state": [*"aaba"]}
    fit = model("Surv(entry, exit, to)", breaks=[0, 1, 2]).fit({**rows, "to": [*"bacb"]})
    with pytest.warns(jp.DataWarning, match="Censored .* early"):
        drawn = fit.simulate({"id": range(200)}, seed=1).query("state == 'b'")
    assert ((drawn.exit <= 1) | (drawn.exit == drawn.entry)).all() and len(drawn) > 50


def test_a_spell_that_ends_in_its_own_state_is_no_transition(fit, spells):
    middle = (spells.entry + spells.exit) / 2
    last = spells.assign(entry=middle, to=spells.to.where(spells.to != "censored", spells.state))
    halves = pd.concat([spells.assign(exit=middle, to=spells.state), last])[::-1]
    found = model(person="id").fit(halves)
    pd.testing.assert_frame_equal(found.summary(), fit.summary(), rtol=1e-8)
    assert found.notes == []


def test_numbers_as_states(fit, spells):
    codes = {"ill": 0, "well": 1, "dead": 2}
    own = spells.assign(state=spells.state.map(codes), to=spells.to.map(codes))
    own["to"] = own.to.fillna(own.state)
    with pytest.raises(jp.DataError, match="0 is a state"):
        model().fit(own)
    found = model(censored="censored").fit(own)
    assert_allclose(found.params, fit.params, rtol=1e-9)
    assert found.params.index[-1] == "1>2:sex[T.m]"
    assert found.predict(NEW, state="1", times=3).state.tolist() == [0, 1, 2]
    drawn = found.simulate(
        {"x": np.linspace(-1, 1, 500), "sex": ["f", "m"] * 250, "state": 1}, seed=1
    )
    assert found.model.fit(drawn).n_params == 20

    own = spells.assign(state=own.state + 1, to=spells.to.map(codes).add(1).fillna(0))
    table = jp.tabulate("Surv(entry, exit, to) ~ state", own, breaks=[0, 10])
    counts = jp.MultiState(
        "Counts(start, end, [events_1, events_2, events_3], exposure)", state="state"
    )
    assert counts.fit(table).baseline().cause.tolist() == ["1>2", "1>3", "2>1", "2>3"]


def test_a_label_that_is_spelt_in_two_ways_is_noted(spells):
    [note] = model().fit(spells.replace({"to": {"well": "Well"}})).notes
    assert note.startswith("No row has the 'state' 'Well'")


def test_missing_values(spells):
    spells.loc[3, "state"] = None
    assert model(person="id").fit(spells).notes == [
        "Left out 1 row with a missing value in 'state'."
    ]
    with pytest.raises(jp.DataError, match="every censored record"):
        model().fit(spells.replace({"to": {"censored": None}}))


@pytest.mark.parametrize(
    ("column", "change", "message"),
    [
        ("entry", lambda entry: entry * 0.9, "Spells of one 'id' overlap"),
        ("state", lambda _: "well", "does not begin in the state in which the same 'id' was left"),
    ],
)
def test_spells_that_make_no_history_are_named(spells, column, change, message):
    row = spells.index[spells.state == "ill"][0]
    spells.loc[row, column] = change(spells.loc[row, column])
    message += f" in rows {row - 1}, {row}"
    with pytest.raises(jp.DataError, match=message):
        model(person="id").fit(spells)
    assert message in model().fit(spells, cluster="id").notes[-1]
    assert model().fit(spells.assign(town=spells.id // 10), cluster="town").notes == []


def test_a_spell_after_death_is_noted(spells):
    back = spells.query("to == 'dead'")[:1].assign(entry=11, exit=12, to="censored")
    [note] = model(person="id").fit(pd.concat([spells, back], ignore_index=True)).notes
    assert f"after a state that is never left in rows {back.index[0]}, {len(spells)}" in note


def test_a_clock_that_restarts_and_a_term_that_reads_the_entry(spells):
    fit = model("Surv(exit - entry, to) ~ x + sex").fit(spells)
    assert fit.notes[0].startswith("Every spell starts at the same time")
    with pytest.warns(jp.DataWarning, match="one clock"):
        fit.predict(NEW, state="ill", times=3)
    fit = model("Surv(entry, exit, to) ~ entry + sex").fit(spells)
    with pytest.raises(jp.DataError, match="reads 'entry'"):
        fit.predict({"entry": [0], "sex": "f"}, state="ill", times=3)


def test_a_transition_with_no_time_before_it():
    rows = {"entry": [0, 1.5, 0, 0.5], "exit": [1.5, 1.5, 0.5, 1], "state": [*"abab"]}
    with pytest.raises(jp.DataError, match="nobody is in its state, in row 1"):
        model("Surv(entry, exit, to)", breaks=[0, 1, 2]).fit({**rows, "to": [*"bcbc"]})


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(entry, exit, to) ~ x:state", {}, "cannot be a term or a stratum"),
        ("Surv(entry, exit, to)", {"strata": "state"}, "cannot be a term or a stratum"),
        ("Surv(entry, exit, to) ~ x:log(time())", {}, "takes no time"),
        ("Surv(entry, exit, to)", {"state": "stat"}, "Did you mean 'state'"),
        ("Surv(entry, exit, to)", {"state": None}, "the name of a column"),
        ("Surv(entry, exit, to)", {"censored": "cens"}, "is not a label in 'to'"),
        ("Surv(entry, exit, state)", {}, "no transitions"),
        ("Counts(entry, exit, [x], 1)", {"person": "id"}, "are for spells"),
    ],
)
def test_mistakes(spells, formula, options, message):
    with pytest.raises(jp.DataError, match=message):
        model(formula, **options).fit(spells)
