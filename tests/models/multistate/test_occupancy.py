"""Occupancy, time in each state, histories and figures, against SciPy's matrix exponential."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from multistate_cases import NEW, STATES, by_expm, generators, model
from numpy.testing import assert_allclose
from scipy import stats

import jaxph as jp

KINDS = ["occupancy", "time_in_state"]


@pytest.mark.parametrize("kind", KINDS)
def test_from_any_state_and_time(fit, kind):
    new = pd.DataFrame({"x": 0.5, "sex": "m", "state": STATES, "since": [0, 2, 0.7]})
    found = fit.predict(new, kind, times=[2, 4.5, 30], start="since")
    assert found.state.tolist() == STATES * 9 and found.time[:4].tolist() == [2, 2, 2, 4.5]
    matrices = generators(fit.params)
    expected = [by_expm(matrices, i, s, t) for i, s in enumerate(new.since) for t in (2, 4.5, 30)]
    assert_allclose(found.estimate, np.array(expected)[:, KINDS.index(kind)].ravel(), rtol=1e-11)
    assert ((found.lower <= found.estimate) & (found.estimate <= found.upper)).all()
    assert fit.predict(new, kind, times=4.5, state="ill").estimate.nunique() == 3


def test_the_interval_of_a_health_expectancy(fit):
    def expectancies(params):
        matrices = generators(params)
        shares, so_far = by_expm(matrices, 1, 0, 5)[:, :2]
        return so_far + shares @ np.linalg.inv(-matrices[-1, :2, :2])

    steps = 1e-5 * np.eye(len(fit.params))
    slopes = np.array([expectancies(fit.params + h) - expectancies(fit.params - h) for h in steps])
    value = expectancies(fit.params)
    error = np.sqrt(np.diag(slopes.T @ fit.cov.to_numpy() @ slopes)) / 2e-5
    found = fit.predict(NEW, "time_in_state", state="well", times=np.inf)
    assert_allclose(found.estimate, [*value, np.inf], rtol=1e-12)
    assert_allclose(found.upper[:2], value * np.exp(stats.norm.ppf(0.975) * error / value), 1e-7)
    assert fit.predict(NEW, state="well", times=np.inf).estimate.tolist() == [0, 0, 1]


def test_standardised_and_contrasted(fit):
    over = pd.DataFrame({"x": [-1, 0.5], "sex": ["f", "m"]})
    people = [generators(fit.params, -1, 0), generators(fit.params)]
    means = np.mean([[by_expm(q, state, 0, 4)[1] for state in (0, 1)] for q in people], axis=0)
    found = fit.standardized("time_in_state", at={"state": ["ill", "well"]}, times=4, over=over)
    assert_allclose(found.estimate, means.ravel(), rtol=1e-11)
    alone = fit.standardized("time_in_state", times=4, over=over, state="well")
    assert_allclose(alone[["estimate", "upper"]], found[["estimate", "upper"]][3:])
    rows = [{**NEW, "state": state} for state in ("ill", "well")]
    found = fit.contrast(*rows, "occupancy", times=4, scale="difference")
    assert_allclose(found.estimate, np.subtract(*(by_expm(people[1], i, 0, 4)[0] for i in (0, 1))))


def test_without_a_transition(fit):
    matrices = generators(fit.params)
    matrices[:, 0, 0] += matrices[:, 0, 1]
    matrices[:, 0, 1] = 0
    found = fit.predict(NEW, state="well", times=6, without="ill>well")
    assert_allclose(found.estimate, by_expm(matrices, 1, 0, 6)[0], rtol=1e-11)


def test_the_kinds_of_competing_risks_are_about_one_stay(fit):
    q = generators(fit.params)
    assert_allclose(fit.predict(NEW, "hazard", times=3).estimate, q[1, [0, 0, 1, 1], [1, 2, 0, 2]])
    exits = fit.predict(NEW, "incidence", state="ill", times=2)
    assert exits.cause.tolist() == ["ill>well", "ill>dead"]
    assert_allclose(exits.estimate, q[0, 0, 1:] / q[0, 0, 0] * np.expm1(2 * q[0, 0, 0]))
    assert set(fit.relative_risks({"x": [0, 1], "sex": "f"}).measure) == {"tau"}


def test_histories_have_the_predicted_shares(fit):
    count = 40_000
    new = pd.DataFrame({"id": range(count), "x": 0.5, "sex": "m", "state": "ill"})
    drawn = fit.simulate(new.assign(entry=1, exit=7), seed=1)
    follows = drawn[drawn.id.duplicated()]
    before = drawn[drawn.id.duplicated(keep="last")]
    assert [*follows.entry, *follows.state] == [*before.exit, *before.to]
    assert set(drawn.drop_duplicates("id", keep="last").to) == {"censored", "dead"}
    shares, times = by_expm(generators(fit.params), 0, 1, 7)[:, :2]
    at_end = drawn.query("to == 'censored'").groupby("state").size() / count
    assert_allclose(at_end, shares, atol=4 * np.sqrt(0.25 / count))
    assert_allclose((drawn.exit - drawn.entry).groupby(drawn.state).sum() / count, times, rtol=0.02)
    assert drawn.equals(fit.simulate(new.assign(entry=1, exit=7), seed=1))
    assert set(fit.simulate(new[:50], seed=1).groupby("id").to.last()) == {"dead"}


def test_the_fitted_persons_get_new_histories(fit, spells):
    drawn = fit.simulate(seed=1)
    first, real = (rows.groupby("id")[["x", "entry", "state"]].first() for rows in (drawn, spells))
    pd.testing.assert_frame_equal(first, real)
    assert len(drawn) == pytest.approx(len(spells), rel=0.1) and drawn.exit.max() <= 10
    assert fit.model.fit(drawn).notes == []
    with pytest.warns(jp.DataWarning, match="Each spell is drawn apart"):
        apart = model().fit(spells).simulate(seed=1)
    assert apart.entry.equals(spells.entry) and (apart.state != apart.to).all()


def test_the_stack_and_the_report(fit, spells, tmp_path):
    ax = fit.plot(new={**NEW, "state": "well"})
    assert [text.get_text() for text in ax.get_legend().get_texts()] == STATES[::-1]
    time, top = ax.collections[-1].get_paths()[0].vertices.T
    assert top[time == 8].max() == pytest.approx(by_expm(generators(fit.params), 1, 0, 8)[0, 0])
    assert len(fit.plot(new={"x": 0, "sex": "f", "state": STATES[:2]}).child_axes) == 2
    ax = fit.plot()
    observed = ax.lines[1].get_xydata()[256]
    time, top = ax.collections[1].get_paths()[0].vertices.T
    assert top[np.abs(time - observed[0]) < 0.1].max() == pytest.approx(observed[1], abs=0.03)
    fit.report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert "Occupancy" in page and "well → ill \N{EN DASH} x" in page
    assert ">transition</th>" in page and ">well → ill</td>" in page and "&gt;ill" not in page
    fit.report(tmp_path / "fit.html", labels={"state:ill": "unwell"})
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert "well → unwell \N{EN DASH} x" in page and ">well → unwell</td>" in page
    pyplot.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.predict(NEW), "Say which of 'ill', 'well', 'dead' the rows start in"),
        (lambda f: f.predict(NEW, state="wel"), "Did you mean 'well'"),
        (lambda f: f.predict(NEW, state=STATES), "takes one state"),
        (lambda f: f.predict({**NEW, "state": "gone"}), "the new state 'gone' in row 0"),
        (lambda f: f.predict(NEW, "survival", state="dead"), "No transition leaves 'dead'"),
        (lambda f: f.predict(NEW, state="ill", start=3, times=2), "must not come before"),
        (lambda f: f.predict(NEW, "share"), "'occupancy', 'time_in_state'"),
        (lambda f: f.life_expectancy(NEW), "'time_in_state' for the expectancy"),
        (lambda f: f.quantile(NEW), "not available for MultiState"),
        (lambda f: f.plot("hazard"), "as new="),
    ],
)
def test_mistakes(fit, call, message):
    with pytest.raises(jp.DataError, match=message):
        call(fit)


def test_figures_are_in_words(fit):
    labels, new = {"ill": "unwell", "time": "years"}, {**NEW, "state": "well"}
    for ax in (fit.plot(labels=labels), fit.plot(new=new, labels=labels)):
        assert ax.get_xlabel() == "years" and ax.get_legend().texts[2].get_text() == "unwell"
    ax = fit.plot("hazard", new=NEW, labels=labels)
    assert "well → unwell" in [text.get_text() for text in ax.get_legend().texts]
    pyplot.close("all")


def test_a_state_in_at_is_not_overruled(fit):
    with pytest.raises(jp.DataError, match="in at= or as state=, not both"):
        fit.standardized(at={"state": STATES[:2]}, state="well", times=2)


def test_a_group_that_never_leaves_a_state_is_named(spells):
    spells = spells.assign(half=spells["id"] % 2).query("half == 0 or state != 'ill'")
    fits = model().fit_by(spells, "half")
    with pytest.warns(jp.DataWarning, match=r"In 1 group \(.*1\): Nobody was seen to leave 'ill'"):
        found = fits.predict(NEW, state="ill", times=2)
    assert found.query("half == 1").estimate.tolist() == [1, 0, 0]
    with pytest.warns(jp.DataWarning, match="^Nobody was seen to leave 'ill'"):
        fits[1].predict(NEW, state="well", times=2)


def test_the_limits_of_a_state_that_is_not_left_in_an_interval(spells):
    early = (spells["state"] == "ill") & (spells["exit"] <= (until := model().breaks[1]))
    fit = model().fit(spells.assign(to=spells["to"].mask(early, "ill")))
    found = fit.predict(NEW, state="ill", times=np.linspace(0.1, 1, 10) * until)
    staying = found[found["state"] == "ill"]
    assert (staying[["estimate", "upper"]] == 1).all(axis=None) and (staying["lower"] < 1).all()


def test_a_users_column_may_be_called_transition(tmp_path):
    rows = jp.datasets.load("mgus_spells").rename(columns={"sex": "transition"})
    options = {"state": "state", "strata": "transition", "breaks": [0, 432]}
    fit = jp.MultiState("Surv(entry, exit, to) ~ age", **options).fit(rows)
    fit.report(tmp_path / "fit.html", labels={"transition:male": "men"})
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert page.count(">transition</th>") == 1 and ">men</td>" in page
