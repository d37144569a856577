"""The observed occupancy of states, against R, competing risks and sums on a few rows."""

import numpy as np
import pandas as pd
import pytest
from multistate_cases import FROM_R, STATES, recovery
from numpy.testing import assert_allclose

import jaxph as jp

SPELLS = "Surv(entry, exit, to)"
pytestmark = pytest.mark.filterwarnings("ignore::jaxph.DataWarning")


def observed(rows, formula=SPELLS, **options):
    return jp.empirical(formula, rows, state="state", **options)


def product(spells, end, weight):
    """The estimate as its definition has it, from the shares at time 0."""
    is_in = spells.state.to_numpy() == np.array(STATES)[:, None]
    shares = is_in @ (weight * (spells.entry == 0))
    for time in np.unique(spells.exit[spells.exit <= end]):
        at_risk = is_in * weight * ((spells.entry < time) & (spells.exit >= time)).to_numpy()
        moving = (spells.to.to_numpy() == np.array(STATES)[:, None]) & (
            spells.exit == time
        ).to_numpy()
        moves = at_risk @ moving.T / np.maximum(at_risk.sum(axis=1, keepdims=True), 1e-300)
        shares = shares + shares @ moves - shares * moves.sum(axis=1)
    return shares / shares.sum()


def test_mgus_against_r():
    expected = dict(FROM_R["mgus_multistate_observed"])
    found = observed(jp.datasets.load("mgus_spells"), times=expected.pop("times"))
    for state, shares in expected.items():
        assert_allclose(found[found.state == state].estimate, shares, rtol=1e-8)


def test_with_return_ties_late_entry_and_weights():
    spells = recovery().round(1).query("exit > entry")
    spells = spells.assign(w=spells.id % 3 + 1)
    found = observed(spells, f"{SPELLS} ~ sex", times=[3, 6.05], weights="w").query("sex == 'm'")
    men = spells.query("sex == 'm'")
    expected = np.array([product(men, time, men.w.to_numpy()) for time in (3, 6.05)])
    assert_allclose(found.estimate, expected.T.ravel(), rtol=1e-12)
    under_way = men.query("entry < 3 <= exit").groupby("state").w.sum()
    assert found.query("time == 3").at_risk.tolist() == [*under_way, 0]


def test_without_censoring_it_is_a_binomial_share():
    """Persons start in two states, and one falls ill and dies at the same time."""
    rows = [(0, 1, "well", "ill"), (1, 3, "ill", "well"), (3, 5, "well", "well")]
    rows += [(0, 2, "well", "ill"), (2, 2, "ill", "dead"), (0, 5, "well", "well")]
    rows += [(0, 4, "ill", "dead"), (0, 5, "ill", "ill")]
    found = observed(pd.DataFrame(rows, columns=["entry", "exit", "state", "to"]), times=range(7))
    counts = [[2, 3, 3, 2, 1, 1], [3, 2, 1, 2, 2, 2], [0, 0, 1, 1, 2, 2]]
    shares, known = np.ravel(counts) / 5, found[found.time < 6]
    assert_allclose(known.estimate, shares, atol=1e-15)
    assert_allclose(known.std_error, np.sqrt(shares * (1 - shares) / 5), atol=1e-15)
    assert found[found.time == 6].estimate.isna().all()
    assert found.query("state == 'dead'").upper.iloc[1] == pytest.approx(1 - 0.025 ** (1 / 5))


def test_a_move_at_the_very_start_counts_once():
    rows = {"entry": 0, "exit": [0, 2, 2], "state": [*"aba"], "to": [*"bba"]}
    assert observed(rows, times=1).estimate.tolist() == [0.5, 0.5]


@pytest.mark.parametrize("start", [None, 24])
def test_one_state_gives_the_curves_of_competing_risks(mgus, start):
    formula, columns = "Surv(months, outcome)", ["time", "estimate", "std_error"]
    found = observed(mgus.assign(state="mgus"), formula, start=start)
    assert_allclose(found[columns], jp.empirical(formula, mgus, start=start)[columns], atol=1e-12)


def test_a_state_with_nobody_at_risk_is_noted():
    rows = {"entry": [0, 0, 1], "exit": [1, 4, 2], "state": [*"aab"], "to": [*"bcb"]}
    assert observed(rows, times=2).attrs["notes"] == []
    assert "nobody is at risk in 'b'" in observed(rows).attrs["notes"][0]


def test_tables_and_survey_weights_are_sent_to_the_model():
    with pytest.raises(jp.DataError, match="fit MultiState"):
        observed(recovery().assign(w=2), survey_weights="w")
    with pytest.raises(jp.DataError, match="fit MultiState"):
        observed({"state": ["a"], "b": [1]}, "Counts(0, 1, [b], 5)")
