"""Values from R, and the figures that Berry and Harrison print."""

import berry_harrison as guide
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from formulaic import model_matrix
from pytest import approx
from support import FROM_R, external

import jaxph as jp

FORMULA = "deaths ~ t + age_group + female"
POISSON = jp.Poisson(FORMULA, exposure="person_years")
NEGATIVE_BINOMIAL = jp.NegativeBinomial(FORMULA, exposure="person_years")


def printed(text):
    """A number, to the digits with which it is written."""
    return approx(float(text), abs=0.5001 * 10.0 ** -len(text.partition(".")[2]))


def from_r(values):
    return approx(list(values.values()), rel=1e-6)


def test_poisson_agrees_with_r(road):
    fit, expected = POISSON.fit(road), FROM_R["road_poisson"]
    assert fit.params.tolist() == from_r(expected["coef"])
    assert fit.std_errors.tolist() == from_r(expected["se"])
    for name in ("deviance", "pearson", "loglik"):
        assert getattr(fit, name) == approx(expected[name], rel=1e-8)
    assert (fit.df_resid, fit.status) == (expected["df"], "converged")
    assert len(fit.notes) == 1 and "6.5 times its df" in fit.notes[0]  # 398.711 / 61
    assert fit.aic == approx(10 - 2 * expected["loglik"])
    assert fit.bic == approx(5 * np.log(66) - 2 * expected["loglik"])


@pytest.mark.parametrize(
    ("options", "key"), [({"robust": True}, "se_hc0"), ({"cluster": "year"}, "se_cluster_year")]
)
def test_sandwich_errors_agree_with_r(road, options, key):
    assert POISSON.fit(road, **options).std_errors.tolist() == from_r(FROM_R["road_poisson"][key])


def test_negative_binomial_agrees_with_r(road):
    fit, expected = NEGATIVE_BINOMIAL.fit(road), FROM_R["road_negative_binomial"]
    theirs = [*expected["coef"].values(), expected["alpha"]]
    assert fit.params.tolist() == approx(theirs, abs=1e-6)
    assert fit.std_errors.drop("alpha").tolist() == from_r(expected["se"])
    # What difference there is, is R's: statsmodels' score is far nearer 0 at jaxph's estimates.
    x = np.asarray(model_matrix("t + age_group + female", road), dtype=float)
    peer = sm.NegativeBinomial(road["deaths"], x, exposure=road["person_years"])
    ours, theirs = (
        np.abs(peer.score(np.append(at[:-1], np.log(at[-1])))).max()
        for at in (list(fit.params), theirs)
    )
    assert ours < theirs / 1000
    assert fit.loglik == approx(expected["loglik"], rel=1e-9)


def test_road_deaths_poisson(road):
    fit = jp.Poisson("deaths ~ year + age_group + sex", exposure="person_years").fit(road)
    assert fit.loglik == printed("-439.37014")
    assert fit.deviance == printed("394.520583")
    assert fit.pearson == printed("398.7112")
    assert fit.annual_change("year")["estimate"].item() == printed("-3.95")
    rate = fit.standardized_rates(
        guide.equal_weight_cells(),
        strata=["age_group", "sex"],
        standard="equal",
        average="log",
        per=100_000,
    )
    assert rate.iloc[0].tolist() == [printed("13.445"), printed("13.091"), printed("13.809")]


def test_road_deaths_negative_binomial(road):
    fit, poisson = NEGATIVE_BINOMIAL.fit(road), POISSON.fit(road)
    assert fit.loglik == printed("-332.90583")
    assert fit.params["alpha"] == printed("0.0192265")
    assert fit.std_errors["alpha"] == printed("0.0040506")
    assert fit.overdispersion_test()["statistic"] == printed("212.93")
    assert poisson.overdispersion_test()["statistic"] == printed("212.93")
    assert jp.anova(poisson, fit)["statistic"][1] == printed("212.93")


def test_road_deaths_with_age_by_sex(road):
    fit = jp.NegativeBinomial("deaths ~ year + age_group * sex", exposure="person_years").fit(road)
    assert fit.loglik == printed("-284.05172")
    assert fit.params["alpha"] == printed("0.0011032")
    test = fit.overdispersion_test()
    assert (test["statistic"], test["p_value"]) == (printed("4.16"), printed("0.021"))


def test_infant_mortality_line():
    data = guide.infant_mortality()
    fit = jp.LeastSquares("rate ~ year").fit(data)
    expected = map(printed, ["-0.9185455", "0.1025238", "-1.15047", "-0.6866205"])
    assert fit.summary().loc["year", "estimate":"upper"].tolist() == list(expected)
    assert fit.wald_test("year")["statistic"] == printed("80.27")
    assert jp.anova(jp.LeastSquares("rate ~ 1").fit(data), fit)["statistic"][1] == printed("80.27")
    assert "on 9 df, R-squared 0.8992" in str(fit)


def test_infant_mortality_on_logs():
    fit = jp.LeastSquares("log(rate) ~ year").fit(guide.infant_mortality())
    assert fit.params["year"] == printed("-0.0290724")
    assert fit.std_errors["year"] == printed("0.0010542")
    change = fit.annual_change("year").loc["year", ["estimate", "lower", "upper"]]
    assert change.tolist() == [printed("-2.87"), printed("-3.10"), printed("-2.63")]


def test_variance_weighted_line():
    fit = jp.LeastSquares("rate ~ zone", sd="sd").fit(guide.injury_by_remoteness().head(5))
    assert fit.params["zone"] == printed("5.19696")
    assert fit.std_errors["zone"] == printed("0.43523")
    assert (fit.deviance, fit.df_resid) == (printed("16.063"), 3)


def test_drink_driving():
    fit = jp.Logistic("case ~ exposed").fit(guide.drink_driving(), weights="count")
    assert fit.summary().loc["exposed", "ratio"] == printed("13.1456")
    assert fit.loglik == printed("-869.44256")
    assert fit.std_errors["exposed"] == approx(np.sqrt(1 / 50 + 1 / 140 + 1 / 260 + 1 / 9570))
    assert fit.n_rows == 10_020


@pytest.fixture
def montana():
    return pd.read_csv(external("montana.csv")).query("hire == 'before 1925'")


ARSENIC = ["<1", "1-4", "5-14", "15+"]


def test_montana_internal_comparison(montana):
    fit = jp.Poisson("deaths ~ age + period", exposure="person_years").fit(montana)
    assert fit.loglik == printed("-87.470")
    counts = fit.predict(montana, "count").groupby(montana["arsenic"].to_numpy())["estimate"].sum()
    assert counts[ARSENIC].tolist() == list(map(printed, ["77.5", "10.6", "10.2", "16.8"]))


def test_montana_smr_regression(montana):
    data = montana.merge(guide.montana_standard_rates()).eval("expected = rate * person_years")
    ratios = jp.Poisson("deaths ~ 0 + arsenic", exposure="expected").fit(data).summary()["ratio"]
    found = [100 * ratios[f"arsenic[{level}]"] for level in ARSENIC]
    # The file's person-years are rounded, which moves an SMR by up to one part in 10,000.
    assert found == approx([237.5, 577.1, 471.7, 765.0], abs=0.05 + 765e-4)
