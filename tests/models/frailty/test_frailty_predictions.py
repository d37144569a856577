"""Predictions, draws and figures under a shared frailty, against closed forms and quadrature."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from frailty_cases import BREAKS, VARIANCE, by_patient, cgd, infections, kidney, on_line, slopes
from frailty_cases import stepped as baseline
from numpy.testing import assert_allclose
from scipy import integrate, stats
from support import ROOT

import jaxph as jp

CHILD, WOMAN = {"placebo": [1], "age": [10]}, {"age": [40], "sex": ["female"]}


def cumulative(terms, t):
    return baseline(terms[:4], 0, t) * np.exp(terms[4] + 10 * terms[5])


def averaged(terms, t):
    """The population's cumulative hazard under gamma frailty."""
    return np.log1p(np.exp(terms[6]) * cumulative(terms, t)) / np.exp(terms[6])


def test_the_population_s_survival_and_its_interval():
    fit = infections()
    at, stretch = on_line(fit), np.append(np.ones(6), fit.params[VARIANCE])

    def log_total(terms):
        return np.log(averaged(terms, 350) - averaged(terms, 120))

    slope = slopes(log_total, at) / stretch
    reach = stats.norm.ppf(0.975) * np.sqrt(slope @ fit.cov @ slope) * np.array([0, 1, -1])
    found = fit.predict(CHILD, times=350, start=120)[["estimate", "lower", "upper"]]
    assert_allclose(found.iloc[0], np.exp(-np.exp(log_total(at) + reach)), rtol=1e-7)
    rate = (averaged(at, 250.001) - averaged(at, 249.999)) / 0.002
    assert_allclose(fit.predict(CHILD, "hazard", times=250)["estimate"], rate, rtol=1e-7)


def test_at_a_given_frailty():
    fit, rows = infections(), pd.DataFrame({"placebo": 1, "age": 10, "z": [1, 2.5]})
    expected = np.exp(-rows["z"] * cumulative(on_line(fit), 350))
    assert_allclose(fit.predict(rows, times=350, frailty="z")["estimate"], expected)
    for wrong in (0, -1, [1, 2, 3], np.inf):
        with pytest.raises(jp.DataError, match="positive and finite"):
            fit.predict(rows, times=350, frailty=wrong)
    alpha, beta, age, _, _ = kidney().params
    found = kidney().predict(WOMAN, "cumulative_hazard", times=90, frailty=2)["estimate"]
    assert_allclose(found, 2 * np.exp(alpha + 40 * age) * 90**beta)


def test_quantiles_and_life_tables_are_the_population_s():
    fit, at = infections(), on_line(infections())
    found = fit.quantile(CHILD, [0.3, 0.99], start=50)
    assert averaged(at, found["estimate"][0]) - averaged(at, 50) == pytest.approx(-np.log(0.7))
    assert found["lower"][0] < found["estimate"][0] and np.isnan(found["estimate"][1])
    table = fit.life_table(CHILD)
    assert_allclose(table["q"], -np.expm1(-np.diff(averaged(at, BREAKS))))
    spans = pairwise(BREAKS)
    lived = [integrate.quad(lambda t: np.exp(-averaged(at, t)), *span)[0] for span in spans]
    assert_allclose(table["restricted_mean"], np.cumsum(lived), rtol=1e-8)
    assert table.drop(columns="cause").notna().all(axis=None)


def test_a_lognormal_population_under_a_law():
    alpha, beta, age, _, variance = (fit := kidney("lognormal")).params
    law, times = stats.lognorm(variance**0.5), np.array([1e-7, 90, 2000])
    hazards = np.exp(alpha + 40 * age) * times**beta
    failed = [law.expect(lambda z, h=h: -np.expm1(-z * h) / h) * h for h in hazards]
    assert_allclose(fit.predict(WOMAN, "incidence", times=times)["estimate"], failed, rtol=1e-7)


def test_expected_counts_are_at_the_mean_frailty_and_residuals_at_each_group_s():
    fit, new = infections("lognormal"), CHILD | {"entry": [0], "exit": [350]}
    mean = np.exp(fit.params[VARIANCE] / 2) * cumulative(on_line(fit), 350)
    assert_allclose(fit.predict(new, "count")["estimate"], mean)
    groups, residuals = fit.frailties(), fit.residuals("martingale")
    by_group = residuals.groupby(cgd()["patient"]).sum()
    assert_allclose(
        by_group, groups["events"] - groups["estimate"] * groups["expected"], atol=1e-12
    )
    assert residuals.sum() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("family", ["gamma", "lognormal"])
def test_a_group_s_frailty_given_its_rows(family):
    fit = infections(family)
    variance = fit.params[VARIANCE]
    law = stats.gamma(1 / variance, scale=variance)
    law = law if family == "gamma" else stats.lognorm(variance**0.5)
    for _, events, expected, mean, lower, upper in fit.frailties(0.9)[:3].to_numpy():

        def mass(top, power=events, expected=expected):
            return law.expect(lambda z: z**power * np.exp(-z * expected), ub=top)

        found = np.array([mass(np.inf, events + 1), mass(lower), mass(upper)]) / mass(np.inf)
        assert_allclose(found, [mean, 0.05, 0.95], atol=1e-5)


def test_draws_share_a_frailty_within_each_group():
    fit, random = infections(), np.random.default_rng(0)
    new = {"patient": np.arange(8000) // 4, "placebo": 1, "age": random.uniform(0, 20, 8000)}
    drawn = fit.simulate(pd.DataFrame(new).assign(entry=0.0, exit=440.0), seed=1)
    scores = slopes(lambda x: by_patient(x, drawn), on_line(fit))
    assert np.abs(scores.sum(axis=1) / np.linalg.norm(scores, axis=1)).max() < 3.5
    with pytest.raises(jp.DataError, match="patient"):
        fit.simulate(CHILD, seed=1)


@pytest.mark.parametrize(("fitted", "new"), [(infections, CHILD), (kidney, WOMAN)])
def test_a_saved_fit_predicts_alike(fitted, new, tmp_path):
    (fit := fitted()).save(tmp_path / "fit.json")
    loaded = jp.load(tmp_path / "fit.json")
    assert loaded.model == fit.model and str(loaded) == str(fit)
    pd.testing.assert_frame_equal(*(each.predict(new, times=90) for each in (loaded, fit)))
    with pytest.raises(jp.DataError, match="rows that were fitted"):
        loaded.frailties()


def test_a_file_of_format_2_still_opens():
    loaded = jp.load(ROOT / "tests" / "saved" / "frailty_v2.json")
    assert loaded.model == infections().model
    pd.testing.assert_frame_equal(loaded.predict(CHILD), infections().predict(CHILD), rtol=1e-6)


def test_the_plot_ranks_the_groups():
    ax, table = kidney().plot("frailties"), kidney().frailties().sort_values("estimate")
    assert_allclose(ax.lines[1].get_ydata(), table["estimate"])
    assert [label.get_text() for label in ax.get_xticklabels()] == [*map(str, table["patient"])]
    with pytest.raises(jp.DataError, match="no frailty"):
        kidney(None).frailties()


def test_the_command_line(jaxph):
    line = "fit parametric example:kidney 'Surv(days, infection) ~ age + sex'"
    tables = jaxph.tables(f"{line} --frailty patient --save fit.json")
    assert_allclose(tables["estimates"]["estimate"], kidney().params)
    assert_allclose(tables["frailties"], kidney().frailties())
    line_for_one = "predict fit.json --new age=40 --new sex=female --times 90 --frailty 2"
    expected = kidney().predict(WOMAN, times=90, frailty=2)["estimate"]
    assert_allclose(jaxph.tables(line_for_one)["predictions"]["estimate"], expected)
    assert "--frailty" in jaxph.error(f"{line} --truncated")
