"""Fits with a shared frailty, against R and against likelihoods written out in NumPy."""

import numpy as np
import pandas as pd
import pytest
from frailty_cases import (
    BREAKS,
    FROM_R,
    VARIANCE,
    assert_is_maximum,
    by_patient,
    cgd,
    evenly_spread,
    gamma_term,
    infections,
    kidney,
    on_line,
    piecewise,
    profiled,
    slopes,
)
from numpy.testing import assert_allclose
from scipy import stats
from support import external

import jaxph as jp
from jaxph._inference.resampling import Units
from jaxph._models.frailty.mixing import Mixing
from jaxph._results.front import contents


@pytest.mark.parametrize("family", ["gamma", "lognormal"])
@pytest.mark.parametrize(("name", "fitted"), [("cgd", infections), ("kidney_weibull", kidney)])
def test_against_r(name, fitted, family):
    fit, expected = fitted(family), FROM_R[f"{name}_{family}"]
    logged = fit.params.index.isin(["beta", VARIANCE])
    values = np.where(logged, np.log(fit.params.abs()), fit.params)
    errors = fit.std_errors / np.where(logged, fit.params, 1)
    assert_allclose(values, [*expected["coef"].values(), np.log(expected["variance"])], atol=1e-4)
    assert_allclose(errors, [*expected["se"].values(), expected["se_log_variance"]], atol=1e-4)
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-6)
    if family == "gamma":
        assert_allclose(fit.frailties()["estimate"][:3], expected["first_frailties"], atol=1e-4)
    assert "Hazard ratios at equal frailty" in str(fit) and VARIANCE in str(fit)


def test_nested_groups_against_r():
    ticks, expected = pd.read_csv(external("grouseticks.csv")), FROM_R["grouse_nested"]["exact"]
    frailty = jp.Frailty(["location", "brood"], family="lognormal")
    fit = jp.Poisson("ticks ~ C(year) + height", frailty=frailty).fit(ticks)
    values = [*expected["coef"].values(), *expected["variance"].values()]
    assert_allclose(fit.params, values, atol=1e-4)
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-6)


def test_more_nodes_change_nothing_that_is_printed(monkeypatch):
    usual = infections("lognormal")
    finer = "jaxph._models.frailty.form.Mixing"
    monkeypatch.setattr(finer, lambda *given: Mixing(*given, points=200))
    fit = piecewise("lognormal").fit(cgd())
    assert contents(fit).form.mixing.points == 200 and str(fit) == str(usual)
    assert_allclose(fit.summary(), usual.summary(), rtol=1e-9)


def test_the_test_of_no_frailty_is_on_a_limit():
    table, expected = jp.anova(infections(None), infections()), FROM_R["cgd_gamma"]
    statistic = 2 * (expected["loglik"] - expected["loglik_without"])
    assert_allclose(
        table.iloc[1, -3:].tolist(), [statistic, 1, stats.chi2.sf(statistic, 1) / 2], 1e-5
    )
    smaller = piecewise(formula="Surv(entry, exit, infection) ~ placebo + I(0 * age)").fit(cgd())
    row = jp.anova(smaller, infections()).iloc[1]
    assert row["p_value"] == pytest.approx(stats.chi2.sf(row["statistic"], 1))
    with pytest.raises(jp.DataError, match="not nested"):
        jp.anova(infections(), infections("lognormal"))
    assert jp.anova(kidney(None), kidney())["df"][1] == 1


@pytest.mark.parametrize(("term", "place"), [(VARIANCE, 6), ("placebo", 4)])
def test_profiles(term, place):
    fit, rows = infections(), cgd()
    for limit in fit.profile(term):
        value = np.log(limit) if term == VARIANCE else limit
        best = profiled(lambda x: by_patient(x, rows).sum(), on_line(fit), place, value)
        assert 2 * (fit.loglik - best) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-4)


@pytest.mark.parametrize("options", [{"robust": True}, {"cluster": "hospital"}])
def test_a_sandwich_sums_the_scores_of_whole_groups(options):
    rows = cgd()
    fit, usual = piecewise().fit(rows, **options), infections()
    scores = pd.DataFrame(slopes(lambda x: by_patient(x, rows), on_line(usual), 1e-6).T)
    units = rows.groupby("patient")[options.get("cluster", "patient")].first().to_numpy()
    scores = scores.groupby(units).sum().to_numpy() / [*[1] * 6, usual.params[VARIANCE]]
    bread, meat = usual.cov.to_numpy(), scores.T @ scores * len(scores) / (len(scores) - 1)
    assert_allclose(fit.std_errors, np.sqrt(np.diag(bread @ meat @ bread)), rtol=1e-6)
    rate = fit.predict({"placebo": [0], "age": [0]}, "hazard", times=50, frailty=1)
    assert_allclose(rate[["lower", "upper"]], fit.baseline()[["lower", "upper"]][:1])


def test_frequencies_repeat_rows_and_survey_weights_repeat_groups():
    rows = cgd().assign(n=lambda d: 1 + (d.index % 5 == 0), w=lambda d: 1 + d["patient"] % 3)
    repeated = rows.loc[rows.index.repeat(rows["n"])]
    assert_is_maximum(piecewise().fit(rows, weights="n"), lambda x: by_patient(x, repeated).sum())
    fit, weights = piecewise().fit(rows, survey_weights="w"), rows.groupby("patient")["w"].first()
    gradient = slopes(lambda x: by_patient(x, rows) @ weights, on_line(fit), 1e-6)
    assert_allclose(gradient, 0, atol=1e-4)


@pytest.fixture(scope="module")
def survivors():
    """Simulated pairs, seen only if both members outlived their entry."""
    random, n = np.random.default_rng(2), 900
    patient, x = np.arange(n) // 2, {"placebo": np.arange(n) % 2, "age": random.uniform(0, 9, n)}
    time = random.exponential(250, n) / random.gamma(1, 1, n)[patient] / np.exp(x["placebo"] / 2)
    outcome = {"entry": random.uniform(0, 150, n), "exit": np.minimum(time, 440)}
    rows = pd.DataFrame({"patient": patient, **x, **outcome, "infection": time < 440})
    return rows[(rows["exit"] > rows["entry"]).groupby(patient).transform("all")][:250]


def test_truncation_divides_by_the_chance_of_being_seen(survivors):
    fit = piecewise(truncated=True).fit(survivors)
    assert_is_maximum(fit, lambda x: by_patient(x, survivors, truncated=True).sum())
    # Those who were seen are the less frail, and the draws must be too.
    many = pd.concat([survivors.assign(patient=survivors["patient"] + 999 * i) for i in range(30)])
    drawn, at = fit.simulate(many.assign(exit=440.0), seed=1), on_line(fit)
    own, other = (
        slopes(lambda x, t=truncated: by_patient(x, drawn, t), at) for truncated in (True, False)
    )
    own, other = (np.abs(s.sum(axis=1)) / np.linalg.norm(s, axis=1) for s in (own, other))
    assert own.max() < 3.5 < other.max()


def test_a_table_with_strata_is_a_poisson_model_and_equals_its_records():
    rows = cgd()
    table = rows.merge(pd.DataFrame({"start": BREAKS[:-1], "end": BREAKS[1:]}), how="cross")
    table["days"] = table[["exit", "end"]].min(axis=1) - table[["entry", "start"]].max(axis=1)
    table["infection"] *= table["exit"] <= table["end"]
    table, options = table[table["days"] > 0], {"strata": "treatment", "frailty": "patient"}
    counts = jp.PiecewiseExponential("Counts(start, end, infection, days) ~ age", **options).fit(
        table
    )
    model = jp.PiecewiseExponential(
        "Surv(entry, exit, infection) ~ age", breaks=BREAKS.tolist(), **options
    )
    pd.testing.assert_frame_equal(counts.summary(), model.fit(rows).summary(), rtol=1e-7)

    def loglik(terms):
        cell = 4 * table["placebo"] + table["start"] // 100
        mean = table["days"] * np.exp(terms[cell] + terms[8] * table["age"])
        sums = (values.groupby(table["patient"]).sum() for values in (table["infection"], mean))
        return table["infection"] @ np.log(mean) + gamma_term(*sums, np.exp(terms[9])).sum()

    assert_is_maximum(counts, loglik)


def test_a_law_on_counts_with_a_fixed_term():
    rows = jp.datasets.load("denmark").query("60 <= age < 74 and sex == 'male'")
    model = jp.Parametric(
        "Counts(age, age + 1, deaths, person_years)",
        transform="gompertz",
        makeham=True,
        fixed={"c": 0.002},
        frailty="year",
    )
    fit = model.fit(rows)

    def loglik(terms):
        level, k = terms[0] - 6 * terms[1], terms[1] / 10
        mean = rows["person_years"] * (np.exp(level + k * rows["age"]) * np.expm1(k) / k + 0.002)
        deaths, expected = (v.groupby(rows["year"]).sum() for v in (rows["deaths"], mean))
        given_sums = stats.poisson.logpmf(rows["deaths"], mean).sum() + expected.sum()
        return given_sums + gamma_term(deaths, expected, np.exp(terms[2])).sum()

    alpha, k, c, variance = fit.params
    at = np.array([alpha + 60 * k, 10 * k, np.log(variance)])
    assert c == pytest.approx(0.002) and loglik(at) == pytest.approx(fit.loglik, abs=1e-6)
    assert_allclose(slopes(loglik, at), 0, atol=1e-3)


def test_groups_are_fitted_apart_and_resampled_whole():
    rows = cgd()
    alike = evenly_spread().assign(site="b")
    sites = pd.concat([rows.assign(site="a"), alike, rows.assign(site="c", patient=1)])
    fits = piecewise().fit_by(sites.sample(frac=1, random_state=1), "site")
    assert fits.statistics["status"].tolist() == ["converged", "boundary", "failed"]
    assert "has one group" in fits.statistics["reason"][2]
    pd.testing.assert_frame_equal(fits["a"].frailties(), infections().frailties(), rtol=1e-7)
    assert_allclose(fits["b"].params[:-1], infections(None).params, rtol=1e-8)

    resampled = infections().bootstrap(16, seed=1)
    held = contents(infections())
    weights = Units.of(held.sample.rows, held.weighting, True).drawn(
        1, held.sample.rows, np.arange(16)
    )
    copies = pd.Series(weights.weight[0]).groupby(rows["patient"]).agg(["min", "max"])
    first = resampled.replicates.iloc[0].to_numpy()
    at = np.append(first[:-1], np.log(first[-1]))
    assert copies["min"].equals(copies["max"]) and copies["max"].max() > 1
    assert_allclose(slopes(lambda x: by_patient(x, rows) @ copies["max"], at, 1e-6), 0, atol=1e-4)
    with pytest.raises(jp.DataError, match="kind='cluster'"):
        infections().bootstrap(16, seed=1, kind="row")
