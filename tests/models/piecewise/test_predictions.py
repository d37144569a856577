import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from piecewise_cases import BREAKS, TRUE_SHIFTS, any_union, poisson, split
from scipy.integrate import quad

import jaxph as jp

Z = 1.959963984540054


@pytest.fixture(scope="module")
def two():
    """Cause a has the hazards 0.1 then 0.3, and b has 0.2 then 0.1."""
    rows = {"s": [0, 2], "e": [2, np.inf], "a": [40, 30], "b": [80, 10], "t": [400, 100]}
    return jp.CompetingRisks("Counts(s, e, [a, b], t) ~ 1").fit(rows)


def values(frame):
    return frame["estimate"].to_numpy()


def test_every_kind_on_paper(two):
    def at_3(kind, **options):
        return values(two.predict(None, kind, times=[3], **options))

    first, second = 1 - np.exp(-0.6), np.exp(-0.6) * (1 - np.exp(-0.4))
    assert_allclose(at_3("hazard"), [0.3, 0.1])
    assert_allclose(at_3("cumulative_hazard"), [0.5, 0.5])
    assert_allclose(at_3("survival"), [np.exp(-1)])
    assert_allclose(at_3("incidence"), [first / 3 + second * 0.75, first * 2 / 3 + second / 4])
    assert_allclose(at_3("net"), 1 - np.exp([-0.5, -0.5]))
    assert_allclose(at_3("survival", without="b"), [np.exp(-0.5)])
    assert_allclose(at_3("survival", start=1), [np.exp(-0.7)])
    assert_allclose(values(two.predict(None, "hazard", times=[0, 2])), [0.1, 0.2, 0.1, 0.2])
    assert values(two.predict(None, "incidence", times=np.inf)).sum() == pytest.approx(1)


def test_intervals_on_paper(two):
    hazard = two.predict(None, "hazard", times=1).iloc[0]
    assert_allclose(hazard[["lower", "upper"]].tolist(), 0.1 * np.exp([-Z / 40**0.5, Z / 40**0.5]))
    error = np.sqrt(0.2**2 / 40 + 0.4**2 / 80 + 0.3**2 / 30 + 0.1**2 / 10)
    survival = two.predict(None, "survival", times=[0, 3])
    assert_allclose(survival["lower"], [1, np.exp(-np.exp(Z * error))])
    assert_allclose(survival["upper"], [1, np.exp(-np.exp(-Z * error))])


def test_life_table_on_paper(two):
    table = two.life_table().query("cause == 'a'")
    assert_allclose(table["q"], [(1 - np.exp(-0.6)) / 3, 0.75])
    assert_allclose(table["q_net"], [1 - np.exp(-0.2), 1])
    assert_allclose(table["survival"], [np.exp(-0.6), 0])
    lived = (1 - np.exp(-0.6)) / 0.3
    assert_allclose(table["restricted_mean"], [lived, lived + np.exp(-0.6) / 0.4])
    alone = two.life_table(times=[2, np.inf], without="b")
    assert_allclose(alone["restricted_mean"], 1 / 0.3)
    assert_allclose(alone["restricted_mean_lower"], np.exp(-Z / 30**0.5) / 0.3)


def test_quantiles_on_paper(two):
    assert_allclose(values(two.quantile(p=0.5, kind="survival")), 2 + (np.log(2) - 0.6) / 0.4)
    assert_allclose(values(two.quantile(p=0.1, kind="net")), -np.log(0.9) / np.array([0.1, 0.2]))
    assert_allclose(values(two.quantile(p=0.1))[0], -np.log(1 - 0.3) / 0.3)
    assert np.isnan(values(two.quantile(p=0.9))).all()


def test_quantiles_among_those_who_ever_have_the_event_invert_the_incidence(causes, man):
    found = causes.quantile(man, 0.4, ever=True)
    last = values(causes.predict(man, "incidence", times=432))
    reached = values(causes.predict(man, "incidence", times=found["estimate"]))[[0, 3]]
    assert_allclose(reached, 0.4 * last, rtol=1e-12)
    assert ((found["lower"] < found["estimate"]) & (found["estimate"] < found["upper"])).all()


def test_restricted_mean_is_the_integral_of_survival(deaths, man):
    hazard = np.exp(deaths.params[:6].to_numpy() + deaths.params[6:] @ [70, 1])

    def survival(t):
        return np.exp(-hazard @ np.clip(t - np.array(BREAKS[:-1]), 0, np.diff(BREAKS)))

    found = deaths.life_table(man, times=[0, 100])["restricted_mean"]
    assert_allclose(found, quad(survival, 0, 100, points=BREAKS[1:4])[0], rtol=1e-10)


def test_intervals_use_the_whole_covariance(deaths, mgus, man):
    long = split(mgus, 0, mgus["followup"], mgus["death"], BREAKS)
    x = pd.get_dummies(long["k"]).assign(age=long["age"], male=long["sex"] == "male")
    peer = poisson(long, x)
    parts = np.array([12, 12, 36, 40, 0, 0]) * np.exp(peer.params[:6] + peer.params[6:] @ [70, 1])
    slopes = np.append(parts / parts.sum(), [70, 1])
    reach = Z * np.sqrt(slopes @ peer.cov_params() @ slopes)
    found = deaths.predict(man, "cumulative_hazard", times=100)[["lower", "upper"]]
    assert_allclose(found.iloc[0], parts.sum() * np.exp([-reach, reach]), rtol=1e-7)


def test_another_grid_gives_the_same_values_and_probabilities_sum_to_one(causes, mgus):
    new = mgus.iloc[[5, 900]]
    fine = causes.predict(new, "incidence", times=np.arange(0, 433, 4))
    coarse = causes.predict(new, "incidence", times=[100, 300])
    pd.testing.assert_frame_equal(
        fine[fine["time"].isin([100, 300])].reset_index(drop=True), coarse
    )
    survival = values(causes.predict(new, "survival", times=np.arange(0, 433, 4)))
    assert_allclose(values(fine).reshape(-1, 2).sum(axis=1) + survival, 1, rtol=1e-13)
    assert coarse["row"].unique().tolist() == [5, 900]


def test_a_shifted_group_is_predicted_on_its_own_time_scale(unions):
    fit = any_union("1", shift=TRUE_SHIFTS).fit(unions)
    new = pd.DataFrame({"education": ["primary", "higher"], "religion": ["none", "regular"]})
    early = values(fit.predict(new[:1], "hazard", times=[19.5, 22.5]))
    assert_allclose(values(fit.predict(new[1:], "hazard", times=[22.5, 25.5])), early)
    assert_allclose(early, fit.baseline().set_index("start").loc[[19, 22], "estimate"])


def test_rates_counts_and_residuals_of_a_table_agree_with_statsmodels():
    rows = jp.datasets.load("ghana_kenya").rename(columns={"deaths": "d", "months": "time"})
    fit = jp.PiecewiseExponential("Counts(age_start, age_end, d, time) ~ country").fit(rows)
    peer = poisson(rows, pd.get_dummies(rows["age_start"]).assign(k=rows["country"] == "Kenya"))
    assert_allclose(values(fit.predict(rows, "count")), peer.mu, rtol=1e-9)
    assert_allclose(values(fit.predict(rows.drop(columns="time"), "rate")), peer.mu / rows["time"])
    for kind in ("deviance", "pearson", "response"):
        assert_allclose(fit.residuals(kind), getattr(peer, f"resid_{kind}"), rtol=1e-7)
    with pytest.raises(jp.DataError, match="need the column 'time'"):
        fit.predict(rows.drop(columns="time"), "count")


def test_martingale_residuals_are_events_less_the_cumulative_hazard(deaths, causes, mgus):
    long = split(mgus, 0, mgus["followup"], mgus["death"], BREAKS)
    x = pd.get_dummies(long["k"]).assign(age=long["age"], male=long["sex"] == "male")
    expected = pd.Series(poisson(long, x).mu).groupby(long["record"]).sum()
    assert_allclose(deaths.residuals("martingale"), mgus["death"] - expected, atol=1e-9)
    assert_allclose(values(deaths.predict(mgus, "count")), expected, rtol=1e-9)
    assert_allclose(causes.residuals("martingale")[["death", "progression"]].sum(), 0, atol=1e-8)


def test_an_interval_that_nobody_was_observed_in_gives_nan_not_a_guess():
    rows = {"entry": [5, 6, 7], "exit": [8, 9, 10], "d": [1, 1, 0]}
    fit = jp.PiecewiseExponential("Surv(entry, exit, d) ~ 1", breaks=[0, 5, 10]).fit(rows)
    assert fit.params.index.tolist() == ["baseline(5, 10]"]
    with pytest.warns(jp.DataWarning, match="nobody"):
        assert np.isnan(values(fit.predict(times=8))).all()
    assert_allclose(values(fit.predict(times=8, start=5)), np.exp(-3 * 2 / 9))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"new": {"age": [70], "sex": ["other"]}}, "new level 'other'"),
        ({"new": {"age": [np.nan], "sex": ["male"]}}, "'age' is missing"),
        ({"new": None}, "no column 'age'"),
        ({"times": [500]}, "from 0 to 432, not 500"),
        ({"times": [5], "start": 10}, "before start"),
        ({"start": [12, 60]}, "one time"),
        ({"kind": "hazzard"}, "kind must be one of"),
        ({"without": "deth"}, "Did you mean 'death'"),
        ({"without": ["death", "progression"]}, "at least one cause"),
    ],
)
def test_bad_requests_are_refused(causes, man, options, message):
    with pytest.raises(jp.DataError, match=message):
        causes.predict(**{"new": man, **options})
