"""Estimates, errors and statistics against R, SciPy and arithmetic."""

from dataclasses import replace

import law_formulas as paper
import numpy as np
import pandas as pd
import pytest
from law_formulas import TABLE
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from support import FROM_R

import jaxph as jp

LIFE_TABLE = "LifeTable(age, age + 1, deaths, at_risk, lost) ~ 1"


def weibull_logliks(params, data, entry=0.0):
    alpha, beta, age, male = params
    risk, t = np.exp(alpha + age * data["age"] + male * data["male"]), data["followup"]
    hazard = risk * beta * t ** (beta - 1)
    return (data["death"] * np.log(hazard) - risk * (t**beta - entry**beta)).to_numpy()


def gompertz_increments(params, age):
    alpha, k = params
    return np.exp(alpha + k * np.asarray(age)) * np.expm1(k) / k


def assert_is_maximum(fit, loglik):
    """The fit has that log-likelihood, a step of 0 from it, and its curvature."""
    params, errors = fit.params.to_numpy(), fit.std_errors.to_numpy()
    assert fit.loglik == pytest.approx(loglik(params), rel=1e-10)
    cov = np.linalg.inv(-approx_hess(params, loglik, 2e-3 * errors))
    assert_allclose(fit.cov, cov, rtol=1e-3)
    step = cov @ approx_fprime(params, loglik, 1e-4 * errors, centered=True)
    assert np.abs(step / errors).max() < 1e-4


@pytest.mark.parametrize(("name", "family"), [("weibull", "weibull"), ("loglogistic", "logit")])
def test_agrees_with_r(name, family, weibull, mgus):
    fit, wanted = replace(weibull, family=family).fit(mgus), FROM_R[f"mgus_{name}"]
    assert fit.status == "converged" and list(fit.params.index) == ["alpha", "beta", "age", "male"]
    assert_allclose(fit.params, [wanted[term] for term in fit.params.index], rtol=1e-6)
    assert fit.loglik == pytest.approx(wanted["loglik"], abs=1e-6)
    assert {"weibull": "Hazard ratios", "logit": "Odds ratios"}[family] in str(fit)


def test_records_with_late_entry(mgus):
    data = mgus.assign(entry=mgus["followup"] * (mgus.index % 8 == 0) / 3)
    fit = jp.Parametric("Surv(entry, followup, death) ~ age + male").fit(data)
    assert_is_maximum(fit, lambda p: weibull_logliks(p, data, data["entry"]).sum())


def test_counts_are_poisson(counts, old_men):
    deaths = old_men["deaths"].to_numpy()

    def mean(params):
        return old_men["person_years"].to_numpy() * gompertz_increments(params, old_men["age"])

    assert_is_maximum(counts, lambda p: stats.poisson.logpmf(deaths, mean(p)).sum())
    fitted = mean(counts.params)
    deviances = 2 * (deaths * np.log(deaths / fitted) - deaths + fitted)
    assert counts.deviance == pytest.approx(deviances.sum()) and counts.df_resid == 270 - 2
    assert counts.pearson == pytest.approx(((deaths - fitted) ** 2 / fitted).sum())
    assert_allclose(counts.residuals() ** 2, deviances, atol=1e-8)
    assert_allclose(counts.residuals("pearson"), (deaths - fitted) / np.sqrt(fitted), atol=1e-8)


def test_a_life_table_has_the_papers_deviance(old_men):
    data = old_men.assign(at_risk=(old_men["person_years"] + old_men["deaths"] / 2).round(), lost=6)
    fit, deaths = jp.Parametric(LIFE_TABLE, transform="gompertz").fit(data), data["deaths"]

    def mean(params):
        return (data["at_risk"] - 3) * -np.expm1(-gompertz_increments(params, data["age"]))

    assert_is_maximum(fit, lambda p: stats.poisson.logpmf(deaths, mean(p)).sum())
    fitted = mean(fit.params)
    assert fit.deviance == pytest.approx(
        2 * sum(deaths * np.log(deaths / fitted) - deaths + fitted)
    )
    assert_allclose(fit.predict(data, "count")["estimate"], fitted)
    drawn = fit.simulate(seed=1)["deaths"]
    assert (drawn <= data["at_risk"] - 6).all() and abs(drawn.sum() / fitted.sum() - 1) < 0.01


def test_q_is_the_papers_statistic(least_q, counts, old_men):
    q = (-np.expm1(-old_men["deaths"] / old_men["person_years"])).groupby(old_men["age"])

    def statistic(params):
        law = -np.expm1(-gompertz_increments(params, q.mean().index))
        return 6 / (8 * (30 - 2)) * (9 * (q.mean() - law) ** 2 / q.var()).sum()

    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-9, "fatol": 1e-12}}
    best = optimize.minimize(statistic, [-9, 0.08], **options)
    assert_allclose([*least_q.params, least_q.q], [*best.x, best.fun], rtol=1e-6)
    assert counts.q == pytest.approx(statistic(counts.params)) and counts.q > least_q.q
    assert least_q.loglik is None and least_q.aic is None


def test_an_age_that_does_not_vary_is_left_out_of_q(least_q, old_men):
    same = old_men.assign(deaths=old_men["deaths"].where(old_men["age"] != 80, 0))
    fit, without = (least_q.model.fit(data) for data in (same, same.query("age != 80")))
    assert fit.q == pytest.approx(without.q) and "leaves out 1 age group" in fit.notes[0]


def test_robust_and_clustered_errors(weibull, records, mgus):
    params, bread = records.params.to_numpy(), records.cov.to_numpy()
    scores = approx_fprime(params, weibull_logliks, args=(mgus,), centered=True)
    assert_allclose(weibull.fit(mgus, robust=True).cov, bread @ scores.T @ scores @ bread, 1e-5)
    families = mgus.index // 4
    sums = pd.DataFrame(scores).groupby(families).sum().to_numpy()
    clustered = weibull.fit(mgus.assign(family=families), cluster="family")
    assert_allclose(clustered.cov, bread @ sums.T @ sums @ bread * 346 / 345, rtol=1e-5)


def test_clustered_errors_of_q_are_near_the_jackknife_over_periods(least_q):
    truth = paper.cumulative_hazard("weibull", "gompertz", {"alpha": -10, "k": 0.1})
    data, random = paper.table(truth, range(70, 100), 1e4, years=40), np.random.default_rng(1)
    data["deaths"] = data["deaths"] * np.exp(random.normal(0, 0.05, 40))[data["year"]]
    less_one = pd.concat([data[data["year"] != year].assign(left=year) for year in range(40)])
    summary = least_q.model.fit_by(less_one, "left").summary()
    jackknife = summary.groupby("term")["estimate"].std(ddof=0) * np.sqrt(39)
    assert_allclose(least_q.model.fit(data, cluster="year").std_errors, jackknife, rtol=0.1)


def test_survey_weights_keep_the_estimates_and_not_their_scale(weibull, mgus):
    data = mgus.assign(w=1 + mgus.index % 3)
    small, large = (weibull.fit(data.assign(w=data["w"] * s), survey_weights="w") for s in (1, 1e4))
    assert_allclose(small.params, weibull.fit(data, weights="w").params, rtol=1e-6)
    assert_allclose(large.std_errors, small.std_errors, rtol=1e-5)


@pytest.mark.parametrize("term", ["alpha", "beta", "male"])
def test_profile_limits_lose_the_chi_square_quantile(term, records, mgus):
    place, units = list(records.params.index).index(term), records.std_errors.to_numpy()
    for limit in records.profile(term):

        def loss(moves, limit=limit):
            params = records.params.to_numpy() + np.insert(moves, place, 0) * units
            params[place] = limit
            return -weibull_logliks(params, mgus).sum()

        lost = 2 * (records.loglik + optimize.minimize(loss, np.zeros(3)).fun)
        assert lost == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-4)


def test_fixed_terms(weibull, mgus):
    fit = jp.Parametric("Surv(followup, death) ~ age + male", fixed={"beta": 1, "age": 0}).fit(mgus)
    totals = mgus.groupby("male")[["death", "followup"]].sum()
    women, men = np.log(totals["death"] / totals["followup"])
    assert_allclose(fit.params, [women, 1, 0, men - women], rtol=1e-7)
    inverse = 1 / totals["death"]
    assert_allclose(fit.std_errors**2, [inverse[0], np.nan, np.nan, inverse.sum()], rtol=1e-5)
    test = jp.anova(fit, weibull.fit(mgus)).iloc[1]
    assert fit.n_params == 2 and test["df"] == 2
    assert test["statistic"] == pytest.approx(2 * (FROM_R["mgus_weibull"]["loglik"] - fit.loglik))


@pytest.mark.parametrize("fixed", [{"alpha": -9.0}, {"k": 0.1}])
def test_fixed_terms_of_a_transform_without_a_slope(fixed, gompertz, old_men):
    fit = replace(gompertz, fixed=fixed).fit(old_men)
    mean = old_men["person_years"] * gompertz_increments(fit.params, old_men["age"])
    assert fit.params[list(fixed)].to_dict() == pytest.approx(fixed)
    assert fit.loglik == pytest.approx(stats.poisson.logpmf(old_men["deaths"], mean).sum())


def test_a_bad_start_does_no_harm(counts, gompertz, old_men):
    fit = replace(gompertz, start={"alpha": 3.0, "k": -1.0}).fit(old_men)
    assert_allclose(fit.params, counts.params, rtol=1e-7)


def test_adam_agrees(counts, gompertz, old_men):
    assert_allclose(gompertz.fit(old_men, solver=jp.Adam()).params, counts.params, rtol=1e-7)


def test_each_group_equals_its_own_fit_and_a_bad_one_fails_alone(weibull, mgus):
    data = mgus.assign(site=np.digitize(mgus.index, [4, 8, 600]))
    data.loc[data["site"] == 0, "death"] = 0
    data.loc[data["site"] == 1, ["followup", "death"]] = 5, 1
    fits = weibull.fit_by(data, "site")
    assert fits.statistics["status"].tolist() == ["failed", "failed", "converged", "converged"]
    assert "no events" in fits.statistics["reason"][0]
    for site in (2, 3):
        own = weibull.fit(data[data["site"] == site])
        pd.testing.assert_frame_equal(fits[site].summary(), own.summary(), rtol=1e-5)


def test_many_records_are_searched_on_a_sample_and_fitted_whole():
    random = np.random.default_rng(1)
    data = pd.DataFrame(
        {"age": random.normal(70, 9, 20_000), "male": random.integers(2, size=20_000)}
    )
    risk = np.exp(-9 + 0.05 * data["age"] + 0.3 * data["male"])
    times = (random.exponential(size=20_000) / risk) ** (1 / 1.2)
    data = data.assign(followup=times.clip(upper=100), death=times < 100)
    fit = jp.Parametric("Surv(followup, death) ~ age + male").fit(data)
    assert_is_maximum(fit, lambda p: weibull_logliks(p, data).sum())


def test_bootstraps_are_near_the_errors_that_they_estimate(weibull, records, counts, mgus):
    robust = weibull.fit(mgus, robust=True).std_errors
    cases = [(records, "row", robust), (records, "parametric", records.std_errors)]
    for fit, kind, errors in [*cases, (counts, None, counts.std_errors)]:
        bootstrap = fit.bootstrap(200, seed=1, kind=kind)
        summary = bootstrap.summary()
        assert bootstrap.failed == 0 and (summary["bias"].abs() < 0.3 * errors).all()
        assert_allclose(summary["std_error"], errors, rtol=0.2)
    drawn, delta = (source.predict(times=90, start=70) for source in (bootstrap, counts))
    width = delta["upper"][0] - delta["lower"][0]
    assert_allclose(drawn[["lower", "upper"]], delta[["lower", "upper"]], atol=0.15 * width)
    assert counts.bootstrap(70, seed=1).replicates.equals(bootstrap.replicates[:70])


def test_frailty_that_is_absent_gives_the_simpler_law():
    truth = paper.cumulative_hazard("bajen", "gompertz", {"alpha": -11, "k": 0.1})
    data = paper.table(truth, range(70, 100), 1e4)
    simple, frail = (
        jp.Parametric(TABLE, family=family, transform="gompertz").fit(data)
        for family in ("weibull", "gamma")
    )
    assert frail.status == "boundary" and "rho2 -> 0, which is family 'weibull'" in frail.notes[0]
    assert_allclose(frail.params, [*simple.params, 0], rtol=1e-7)
    assert_allclose(frail.std_errors, [*simple.std_errors, np.nan], rtol=1e-4)
    found, wanted = (fit.predict(times=[80, 99], start=70) for fit in (frail, simple))
    pd.testing.assert_frame_equal(found, wanted, rtol=1e-5)
    lower, upper = frail.profile("rho2")
    held = replace(frail.model, fixed={"rho2": upper}).fit(data)
    assert lower == 0 and 2 * (frail.loglik - held.loglik) == pytest.approx(3.8415, abs=1e-3)


def test_anova_halves_the_p_value_on_a_limit(denmark):
    data = denmark.query("sex == 'male' and age >= 70 and year == 1990")
    simple, frail = (
        jp.Parametric(TABLE, family=family, transform="gompertz").fit(data)
        for family in ("weibull", "gamma")
    )
    statistic = 2 * (frail.loglik - simple.loglik)
    assert statistic > 1
    assert jp.anova(simple, frail)["p_value"][1] == pytest.approx(stats.chi2.sf(statistic, 1) / 2)


def test_anova_refuses_what_cannot_be_compared(records, weibull, mgus, least_q, counts):
    with pytest.raises(jp.DataError, match="not nested"):
        jp.anova(records, replace(weibull, family="logit").fit(mgus))
    with pytest.raises(jp.DataError, match="different rows"):
        jp.anova(records, weibull.fit(mgus[1:]))
    with pytest.raises(jp.DataError, match="maximum likelihood"):
        jp.anova(least_q, counts)


def test_covariates_multiply_l_under_frailty_and_leave_makehams_term_alone(denmark):
    data = denmark.query("year == 1990 and age >= 70").eval("male = 1 * (sex == 'male')")
    model = jp.Parametric(TABLE[:-1] + "male", family="gamma", transform="gompertz", makeham=True)

    def loglik(params):
        alpha, k, rho2, c, male = params
        ages = np.stack([data["age"], data["age"] + 1])
        total = np.log1p(
            rho2 * np.exp(alpha + male * data["male"].to_numpy()) * np.expm1(k * ages) / k
        )
        mean = data["person_years"] * ((total[1] - total[0]) / rho2 + c)
        return stats.poisson.logpmf(data["deaths"], mean).sum()

    fit = model.fit(data)
    assert fit.status == "converged" and "L ratios" in str(fit)
    assert_is_maximum(fit, loglik)
    with pytest.raises(jp.DataError):
        fit.annual_change("male")
    held = replace(model, fixed={"male": fit.profile("male")[1]}).fit(data)
    assert 2 * (fit.loglik - loglik(held.params)) == pytest.approx(3.8415, abs=1e-3)
    started = replace(model, start=fit.params).fit(data)
    assert_allclose(started.params, fit.params, rtol=1e-6)
