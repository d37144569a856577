"""Groups, bootstraps and simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from piecewise_cases import BREAKS, MGUS, by_cause, effects
from support import FROM_R

import jaxph as jp


def test_each_group_equals_its_own_fit_and_a_hopeless_one_fails_alone(mgus):
    rows = mgus.assign(part=mgus.index % 3, old=mgus["age"] > 70)
    rows = rows[(rows["part"] != 1) | (rows["sex"] == "male")]
    rows = rows[(rows["part"] != 2) | (rows["old"] & (rows["followup"] < 100))]
    rows = pd.concat([rows, rows[:9].assign(part=3, death=0), rows[:9].assign(part=4, followup=-1)])
    model = jp.PiecewiseExponential(MGUS.formula, breaks=BREAKS, strata="old")
    fits = model.fit_by(rows, "part", robust=True)
    for part in range(3):
        own = model.fit(rows[rows["part"] == part], robust=True)
        pd.testing.assert_frame_equal(fits[part].summary(), own.summary(), rtol=1e-6)
        assert (fits[part].aic, fits[part].status) == (pytest.approx(own.aic), own.status)
    failed = fits.statistics.query("status == 'failed'")
    assert failed["part"].tolist() == [3, 4]
    assert "no events" in failed["reason"].iloc[0]
    with pytest.raises(jp.DataError, match="new stratum"):
        fits[2].predict(mgus[:1].assign(old=False))


@pytest.mark.parametrize("baseline", ["separate", "proportional"])
def test_a_group_may_lack_a_cause_even_the_first(mgus, baseline, man):
    rows = mgus.assign(part=mgus.index % 2)
    rows["outcome"] = rows["outcome"].mask(rows.index % 20 == 0, "accident")
    model = jp.CompetingRisks(
        "Surv(months, outcome) ~ age + sex", breaks=[0, 60, 432], baseline=baseline
    )
    fits, own = model.fit_by(rows, "part"), model.fit(rows[rows["part"] == 1])
    pd.testing.assert_frame_equal(fits[1].summary(), own.summary(), rtol=1e-6)
    pd.testing.assert_frame_equal(fits[1].predict(man, "incidence"), own.predict(man, "incidence"))
    assert fits[0].n_params > own.n_params


def test_bootstrap_errors_are_near_the_robust_ones(deaths, man):
    boot = deaths.bootstrap(1000, seed=1)
    robust = list(FROM_R["mgus_piecewise"]["se_robust"].values())
    # Four times the Monte Carlo error of 1,000 replicates.
    assert_allclose(boot.summary()["std_error"][-2:], robust, rtol=0.09)
    band, delta = (result.predict(man, times=100)[["lower", "upper"]] for result in (boot, deaths))
    assert_allclose(band, delta, atol=0.006)
    assert boot.failed == 0


def test_a_replicate_is_the_fit_to_its_weights(deaths, mgus):
    from jaxph._inference.resampling import Units
    from jaxph._results.front import contents

    rows, weighting = contents(deaths).sample.rows, contents(deaths).weighting
    weights = Units.of(rows, weighting, False).drawn(7, rows, np.arange(3)).weight
    own = MGUS.fit(mgus.assign(w=weights[2]), weights="w")
    assert_allclose(deaths.bootstrap(3, seed=7).replicates.iloc[2], own.params, rtol=1e-8)


def test_parametric_bootstraps_give_the_model_s_errors(causes, unions):
    for fit in (causes, by_cause("cohort", baseline="proportional").fit(unions)):
        found = fit.bootstrap(512, seed=2, kind="parametric").summary().loc[effects(fit).index]
        assert_allclose(found["std_error"], effects(fit)["std_error"], rtol=0.15)
        assert (found["bias"].abs() < 0.25 * found["std_error"]).all()


def test_simulated_records_follow_the_predicted_incidence(causes, man):
    drawn = causes.simulate(man.loc[[0] * 40_000], seed=3)
    expected = FROM_R["mgus_competing"]["incidence_man_70"]
    for cause in ("death", "progression"):
        shares = [
            ((drawn["outcome"] == cause) & (drawn["months"] <= t)).mean() for t in expected["times"]
        ]
        assert_allclose(shares, expected[cause], atol=4 * 0.5 / 200)
    assert (drawn.loc[drawn["outcome"] == "censored", "months"] == 432).all()


def test_simulating_the_fitted_rows_keeps_their_censoring(deaths, mgus):
    drawn = deaths.simulate(seed=4)
    pd.testing.assert_frame_equal(drawn, deaths.simulate(seed=4))
    censored = mgus["death"] == 0
    assert (drawn["followup"][censored] <= mgus["followup"][censored]).all()
    assert drawn["death"].sum() == pytest.approx(963, abs=60)


def test_a_simulated_life_table_gives_back_its_hazards(unions):
    model = by_cause("cohort", baseline="proportional", breaks=[15, 20, 25, 36])
    fit = model.fit(unions)
    drawn = fit.simulate(unions.assign(at_risk=100_000, withdrawn=10_000), seed=5)
    again = model.fit(drawn)
    assert (np.abs(again.params - fit.params) < 4 * again.std_errors).all()


def test_drawn_times_are_never_paired_with_real_events(mgus):
    fit = jp.PiecewiseExponential(
        "Surv(months, outcome == 'death') ~ age + sex", breaks=BREAKS
    ).fit(mgus)
    drawn = fit.simulate(seed=1)
    pd.testing.assert_frame_equal(drawn.drop(columns=["simulated_exit", "simulated_event"]), mgus)


def test_a_replicate_with_nobody_in_an_interval_gives_it_no_hazard():
    rows = {"t": [*np.linspace(0.1, 1, 20), 1.5], "d": 1}
    boot = (
        jp.PiecewiseExponential("Surv(t, d) ~ 1", breaks=[0, 1, 2]).fit(rows).bootstrap(50, seed=1)
    )
    # All the others give 1 / 0.5, so the limits are the fit's own, from one event.
    with pytest.warns(jp.DataWarning, match="no spread"):
        found = boot.predict(None, "hazard", times=1.5).loc[0, ["lower", "upper"]].astype(float)
    assert_allclose(found, np.exp([-1.959963985, 1.959963985]) / 0.5)
    assert "had nobody in some interval" in boot.notes[0]
