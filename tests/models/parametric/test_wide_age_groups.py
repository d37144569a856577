"""Exposure that falls with survival within an age group, against quadrature."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad

import jaxph as jp

FORMULA = "Counts(age, age + 10, deaths, years) ~ 1"
MODEL = jp.Parametric(FORMULA, transform="gompertz", within="survivors")


def life_table(alpha, k):
    def alive(t):
        return 1e5 * np.exp(-np.exp(alpha) * np.expm1(k * t) / k)

    ages = np.arange(0, 110, 10.0)
    years = [quad(alive, age, age + 10, epsabs=0)[0] for age in ages]
    return pd.DataFrame({"age": ages, "deaths": alive(ages) - alive(ages + 10), "years": years})


def rates(params):
    return life_table(*params).eval("deaths / years").to_numpy()


def test_an_exact_life_table_gives_back_its_law(tmp_path):
    table = life_table(-10, 0.1)
    fit = MODEL.fit(table)
    assert_allclose(fit.params, [-10, 0.1], rtol=1e-7)
    assert fit.notes == []
    fit.save(tmp_path / "fit.json")
    for each in (fit, jp.load(tmp_path / "fit.json")):
        assert_allclose(each.predict(table, "rate")["estimate"], rates([-10, 0.1]), rtol=1e-6)
        assert_allclose(each.predict(table, "count")["estimate"], table["deaths"], rtol=1e-6)
    laws = jp.compare_laws(
        FORMULA, table, families="weibull", transforms="gompertz", within="survivors"
    )
    assert str(laws.best()) == str(fit)


def test_the_likelihood_q_residuals_and_draws_use_that_rate():
    data = pd.concat(
        [life_table(-10, 0.1)[:10].assign(year=y) for y in range(5)], ignore_index=True
    )
    data["deaths"] = np.random.default_rng(1).poisson(data["deaths"])
    model = replace(MODEL, period="year")
    fit = model.fit(data)
    mean = data["years"] * np.tile(rates(fit.params)[:10], 5)
    assert fit.loglik == pytest.approx(stats.poisson.logpmf(data["deaths"], mean).sum())
    assert_allclose(fit.residuals("response"), data["deaths"] - mean, atol=1e-4)
    assert np.abs((fit.simulate(seed=1)["deaths"] - mean) / np.sqrt(mean)).max() < 4
    q = (-np.expm1(-10 * data["deaths"] / data["years"])).groupby(data["age"])
    law = -np.expm1(-10 * rates(fit.params)[:10])
    assert fit.q == pytest.approx(2 / (4 * 8) * (5 * (q.mean() - law) ** 2 / q.var()).sum())
    held = replace(model, fixed={"k": 0.1})
    assert jp.anova(held.fit(data), fit)["p_value"][1] > 0.01
    with pytest.raises(jp.DataError, match="not nested"):
        jp.anova(replace(held, within="even").fit(data), fit)


def test_even_exposure_gets_a_note_only_in_wide_groups(counts):
    table = life_table(-10, 0.1)
    both = pd.concat([table.assign(old=True), table[:4].assign(old=False)])
    fits = replace(MODEL, within="even").fit_by(both, "old")
    assert fits[True].params["k"] < 0.098 and "within='survivors'" in fits[True].notes[0]
    assert fits[False].notes == [] and counts.notes == []


def test_only_counts_take_the_option():
    with pytest.raises(jp.DataError, match="within must be"):
        jp.Parametric(FORMULA, within="middle")
    with pytest.raises(jp.DataError, match="exposure of Counts"):
        jp.Parametric("Surv(t, dead) ~ 1", within="survivors")
