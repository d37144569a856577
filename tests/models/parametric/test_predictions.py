"""Predictions against closed forms and SciPy; simulation; saved fits."""

from dataclasses import replace
from itertools import pairwise

import law_formulas as paper
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from support import REFERENCE

import jaxph as jp

NEW = pd.DataFrame({"age": [60, 80], "male": [0, 1]}, index=["she", "he"])
Z = stats.norm.ppf(0.975)


def log_risks(params):
    return (params["alpha"] + NEW @ params[["age", "male"]]).to_numpy()[:, None]


def assert_on_log_scale(found, fit, function, then=lambda value: value, prefix=""):
    """`found` is `then` of `function` of the parameters, with the delta method's interval."""
    params, errors = fit.params, fit.std_errors
    moves = [1e-4 * errors * (params.index == term) for term in params.index]
    slopes = np.stack([np.log(function(params + m) / function(params - m)).ravel() for m in moves])
    slopes = slopes / (2e-4 * errors.to_numpy()[:, None])
    reach = np.exp(Z * np.sqrt(np.einsum("pn,pq,qn->n", slopes, fit.cov, slopes)))
    value = function(params).ravel()
    assert_allclose(found[prefix.rstrip("_") or "estimate"], then(value), rtol=1e-8)
    limits = np.sort([then(value / reach), then(value * reach)], axis=0).T
    assert_allclose(found[[f"{prefix}lower", f"{prefix}upper"]], limits, rtol=1e-6)


@pytest.mark.parametrize(
    ("kind", "then"),
    [
        ("cumulative_hazard", lambda total: total),
        ("survival", lambda total: np.exp(-total)),
        ("incidence", lambda total: -np.expm1(-total)),
        ("net", lambda total: -np.expm1(-total)),
    ],
)
@pytest.mark.parametrize("start", [0, 5])
def test_curves(kind, then, start, records):
    times = np.array([12.0, 300.0, 6.0])
    found = records.predict(NEW, kind, times=times, start=start)
    assert found["row"].tolist() == ["she"] * 3 + ["he"] * 3

    def total(p):
        return np.exp(log_risks(p)) * (times ** p["beta"] - start ** p["beta"])

    assert_on_log_scale(found, records, total, then)


def test_hazards_quantiles_and_means(records):
    times, shares = np.array([0.5, 100.0]), np.array([0.001, 0.5, 0.999])
    assert_on_log_scale(
        records.predict(NEW, "hazard", times=times),
        records,
        lambda p: np.exp(log_risks(p)) * p["beta"] * times ** (p["beta"] - 1),
    )
    assert_on_log_scale(
        records.quantile(NEW, shares),
        records,
        lambda p: (-np.log1p(-shares) / np.exp(log_risks(p))) ** (1 / p["beta"]),
    )
    assert_on_log_scale(
        records.life_expectancy(NEW),
        records,
        lambda p: np.exp(-log_risks(p) / p["beta"]) * special.gamma(1 + 1 / p["beta"]),
    )


def test_the_ends_of_time_and_other_grids(records):
    found = records.predict(NEW[:1], times=[0, 60, np.inf])
    assert found.loc[[0, 2], ["estimate", "lower", "upper"]].values.tolist() == [[1] * 3, [0] * 3]
    default = records.predict(NEW[:1]).set_index("time")
    assert default.index.tolist() == list(range(0, 421, 20))
    assert default.loc[60, "upper"] == found["upper"][1]


def gompertz_life(params, age):
    """The mean time left, by the exponential integral."""
    z = np.exp(params["alpha"] + params["k"] * np.asarray(age)) / params["k"]
    return np.exp(z) * special.exp1(z) / params["k"]


def test_a_life_table(counts):
    table, law = counts.life_table(times=[70, 71, 90, np.inf]), paper.of_fit(counts)
    steps = np.append(paper.increments(law, [70, 71], [71, 90]), np.inf)
    survival, left = np.exp(-np.cumsum(steps)), gompertz_life(counts.params, [70, 71, 90])
    assert_allclose(table["q"], -np.expm1(-steps))
    assert_allclose(table["hazard"], [steps[0], steps[1] / 19, 1 / left[2]])
    assert_allclose(table["survival"], survival)
    assert_allclose(table["incidence"], 1 - survival)
    assert_allclose(table["restricted_mean"], left[0] - survival * [*left[1:], 0])
    ages = table["start"]
    assert_on_log_scale(table, counts, lambda p: gompertz_life(p, ages), prefix="life_expectancy_")
    assert counts.life_table()["start"].tolist() == list(range(70, 100, 2))


def test_a_law_that_some_outlive_for_ever(gompertz):
    truth = paper.cumulative_hazard("weibull", "gompertz", {"alpha": -2, "k": -0.3})
    fit = gompertz.fit(paper.table(truth, range(30), 1e4, years=4))
    alpha, k = fit.params
    ever = -np.expm1(np.exp(alpha) / k)
    assert fit.predict(kind="incidence", times=np.inf)["estimate"][0] == pytest.approx(ever)
    assert np.isnan(fit.quantile(p=0.5)["estimate"][0])
    median = np.log1p(-k * np.log1p(-ever / 2) / np.exp(alpha)) / k
    assert fit.quantile(p=0.5, ever=True)["estimate"][0] == pytest.approx(median)
    assert fit.life_expectancy()["estimate"][0] == np.inf


def test_a_heavy_tail(weibull, mgus):
    def mean(p):
        return np.exp(-log_risks(p) / p["beta"]) / np.sinc(1 / p["beta"])

    model = replace(weibull, family="logit")
    fit = model.fit(mgus)
    assert_on_log_scale(fit.life_expectancy(NEW), fit, mean)
    barely = replace(model, fixed={"beta": 1.01}).fit(mgus)
    assert_allclose(barely.life_expectancy(NEW)["estimate"], mean(barely.params).ravel(), 1e-3)
    endless = replace(model, fixed={"beta": 0.9}).fit(mgus).life_expectancy(NEW)
    assert (endless["estimate"] == np.inf).all()


def test_a_law_with_a_horizon_and_an_infant_term(danish_laws):
    fit = danish_laws.best("female", family="weibull", transform=2)
    law, horizon = paper.of_fit(fit), fit.params["H"]
    found = fit.life_expectancy(ages=[0, 65])
    for age, row in zip([0, 65], found.itertuples(), strict=True):
        bounds = [age, age + 1e-6, age + 1, 90, horizon - 1e-9]
        left = sum(
            integrate.quad(lambda t, age=age: np.exp(float(law(age) - law(t))), *span)[0]
            for span in pairwise(bounds)
        )
        assert row.estimate == pytest.approx(left, rel=1e-8) and row.lower < left < row.upper
    assert fit.predict(times=[horizon + 1])["upper"][0] == 0


def test_simulated_records_follow_the_law(records, mgus):
    new = pd.DataFrame({"age": 80, "male": 1, "followup": np.full(2000, 1e9)})
    drawn = records.simulate(new, seed=1)
    scale = np.exp(-log_risks(records.params)[1, 0] / records.params["beta"])
    assert drawn["death"].all() and drawn.equals(records.simulate(new, seed=1))
    law = stats.weibull_min(records.params["beta"], scale=scale)
    assert stats.kstest(drawn["followup"], law.cdf).pvalue > 0.01
    again = records.simulate(seed=1)
    assert (again["followup"] <= mgus["followup"])[mgus["death"] == 0].all()
    assert abs(again["death"].mean() - mgus["death"].mean()) < 0.04


def test_simulated_records_outlive_their_entry(mgus):
    fit = jp.Parametric("Surv(entry, followup, death) ~ age + male").fit(mgus.assign(entry=0))
    new = pd.DataFrame({"age": 80, "male": 1, "entry": 200, "followup": np.full(2000, 1e9)})
    beta, times = fit.params["beta"], fit.simulate(new, seed=1)["followup"]
    totals = np.exp(log_risks(fit.params)[1, 0]) * (times**beta - 200**beta)
    assert totals.min() > 0 and stats.kstest(totals, "expon").pvalue > 0.01


def test_simulated_counts_are_poisson(counts):
    new = pd.DataFrame({"age": np.full(500, 80), "person_years": 100})
    mean = 100 * paper.increments(paper.of_fit(counts), [80], [81])[0]
    drawn = counts.simulate(new, seed=1)["deaths"]
    assert_allclose([drawn.mean(), drawn.var()], mean, rtol=0.15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.predict({"age": [80]}, "count"), "need the column 'person_years'"),
        (lambda f: f.predict(times=-1), "negative"),
        (lambda f: f.predict(times=70, start=80), "before start"),
        (lambda f: f.predict(kind="mean"), "kind must be"),
        (lambda f: f.predict(without="cancer"), "take no without"),
        (lambda f: f.life_table(without="cancer"), "combine_causes"),
        (lambda f: f.life_table(times=[80, 70]), "rising"),
        (lambda f: f.life_expectancy(ages=np.inf), "finite"),
    ],
)
def test_bad_requests(call, message, counts):
    with pytest.raises(jp.DataError, match=message):
        call(counts)


def test_a_new_level_is_refused(mgus):
    fit = jp.Parametric("Surv(followup, death) ~ age + sex").fit(mgus)
    with pytest.raises(jp.DataError, match="other"):
        fit.predict({"age": [70], "sex": ["other"]})


def test_a_loaded_fit_predicts_exactly(mgus, least_q, danish_laws, tmp_path):
    formula = "Surv(followup, death) ~ center(age) + sex"
    clustered = jp.Parametric(formula, fixed={"beta": 1.1}).fit(mgus, cluster="months")
    compared = danish_laws.best("female", family="weibull", transform=2)
    for fit, new in ((clustered, mgus[:3]), (least_q, None), (compared, None)):
        fit.save(tmp_path / "fit.json")
        loaded = jp.load(tmp_path / "fit.json")
        assert str(loaded) == str(fit) and loaded.model == fit.model
        assert loaded.predict(new).equals(fit.predict(new)) and loaded.cov.equals(fit.cov)


def test_a_file_of_version_1_keeps_its_meaning():
    """The file holds the search's coordinates, so a change to those would change its law."""
    fit = jp.load(REFERENCE.parent / "saved" / "hougaard_v1.json")
    law = [-7.1122349, 0.1064666, 300.34605, 462.75032, 0.17241682, 0, 6.6380297, 2218.9398, 0]
    assert_allclose(fit.params, [*law, 0.53012945], rtol=1e-7)
