"""Laws by their usual names. The references are from `survreg` and `optim` in R 4.2.2."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from law_formulas import TABLE
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from support import ROOT

import jaxph as jp

NAMES = ["gompertz", "makeham", "kannisto", "beard", "weibull", "loglogistic", "lognormal"]


@pytest.fixture(scope="module")
def compared(denmark):
    return jp.compare_laws(TABLE, denmark.query("age >= 70"), laws=NAMES, by="sex")


@pytest.fixture(scope="module")
def kannisto(old_men):
    return jp.Parametric(TABLE, law="kannisto").fit(old_men)


def test_kannisto_against_r(kannisto):
    """R fitted the logistic hazard a exp(k t) / (1 + a exp(k t)); exp(alpha) is a / (1 + a)."""
    assert kannisto.params.index.tolist() == ["alpha", "k"] and kannisto.n_params == 2
    assert_allclose(kannisto.params, [-10.26208811, 0.10044381237], rtol=1e-6)
    assert_allclose(kannisto.std_errors, [0.03558646585, 0.00044505972484], rtol=1e-5)
    assert kannisto.loglik == pytest.approx(-1317.0899924, abs=1e-6)
    ages, hazard = np.array([80, 110, 400]), kannisto.predict(kind="hazard", times=[80, 110, 400])
    assert_allclose(hazard["estimate"], stats.logistic.cdf(-10.26205318 + 0.10044381 * ages), 1e-6)


def test_kannisto_with_a_fixed_term_or_a_falling_hazard(kannisto, old_men):
    for name, value in kannisto.params.items():
        held = replace(kannisto.model, fixed={name: value}).fit(old_men)
        assert_allclose(held.params, kannisto.params, rtol=1e-6)
    falling = old_men.assign(deaths=old_men.eval("person_years * 0.1 * 0.99 ** age"))
    fit = kannisto.model.fit(falling)
    assert fit.status == "boundary" and "k -> 0" in fit.notes[0]
    rate = falling["deaths"].sum() / falling["person_years"].sum()
    assert np.exp(fit.params["alpha"]) == pytest.approx(rate, rel=1e-5)


def test_kannisto_is_saved(kannisto, tmp_path):
    kannisto.save(tmp_path / "fit.json")
    for path in (tmp_path / "fit.json", ROOT / "tests/saved/kannisto_v2.json"):
        loaded = jp.load(path)
        assert loaded.model == kannisto.model and "Kannisto law" in str(loaded)
        assert_allclose(loaded.summary()["upper"], kannisto.summary()["upper"], rtol=1e-6)


def test_the_lognormal_against_survreg(mgus):
    """Its terms are survreg's coefficients over minus its scale, and beta is 1 / scale."""
    model = jp.Parametric("Surv(followup, death) ~ age + male", law="lognormal")
    fit = model.fit(mgus)
    assert_allclose(fit.params, [-5.335185378, 0.6319788675, 0.0338400494, 0.2473871587], 1e-6)
    assert_allclose(fit.std_errors, [0.2068391755, 0.0149429052, 0.002523173, 0.0577330226], 1e-6)
    assert fit.loglik == pytest.approx(-5680.3013371, abs=1e-6)
    # The search's information is differenced, to six digits, and a sandwich has it twice.
    robust = model.fit(mgus, robust=True).std_errors
    assert_allclose(robust, [0.277523271, 0.0198113617, 0.0029687801, 0.0586717203], rtol=2e-6)


def test_the_lognormal_against_scipy_into_its_tails():
    law = jp.laws.Law(jp.laws.FAMILIES["probit"](), jp.laws.TRANSFORMS[1](alpha=-2.0, beta=0.5))
    times = np.exp(4 + 2 * np.array([-50, -30, -7, -1, 0, 1, 7, 19, 21, 50]))
    exact = stats.lognorm(2, scale=np.exp(4))
    with jax.enable_x64(True):
        both = jax.jit(lambda t: (law.cumulative_hazard(t), law.log_hazard(t)))
        totals, logs = map(np.asarray, both(np.append(times, 0)))
    assert_allclose(totals[:-1], -exact.logsf(times), rtol=1e-12)
    assert_allclose(logs, np.append(exact.logpdf(times) - exact.logsf(times), -np.inf), rtol=1e-12)


def test_a_name_stands_for_its_parts_and_is_printed(counts, compared):
    model = jp.Parametric(TABLE, law="makeham", infant=True)
    assert (model.family, model.transform, model.makeham) == ("weibull", "gompertz", True)
    assert replace(model, infant=False) == jp.Parametric(TABLE, law="makeham")
    assert str(counts).splitlines()[0].endswith("~ 1, Gompertz law")
    title = str(compared.best("male", law="makeham")).splitlines()[0]
    assert title.endswith("~ 1, Gompertz-Makeham law")


def test_named_laws_are_compared_as_they_are_fitted(compared, kannisto, counts):
    men = compared.table.query("sex == 'male'").set_index("law")
    assert men.loc[NAMES, "n_params"].tolist() == [2, 3, 2, 3, 2, 2, 2]
    assert men["aic"].is_monotonic_increasing and (men["status"] != "failed").all()
    assert_allclose(men.loc[["gompertz", "kannisto"], "aic"], [counts.aic, kannisto.aic], 1e-10)
    assert_allclose(compared.best("male", law="kannisto").params, kannisto.params, rtol=1e-6)
    assert "The laws of each series, by AIC" in str(compared) and "Makeham" not in str(compared)
    ax = compared.plot(ax=Figure().subplots())
    assert [text.get_text() for text in ax.get_xticklabels()] == NAMES
    assert ax.texts[-1].get_text() == f"{men['aic']['lognormal'] - men['aic'].min():,.0f}"


def test_kannisto_lies_inside_beard(compared):
    inner, outer, other = (compared.best("male", law=n) for n in ("kannisto", "beard", "makeham"))
    test = jp.anova(inner, outer).iloc[1]
    assert test["p_value"] == pytest.approx(stats.chi2.sf(2 * (outer.loglik - inner.loglik), 1))
    with pytest.raises(jp.DataError, match="not nested"):
        jp.anova(inner, other)


def test_the_command_line(jaxph, kannisto):
    data = f"example:denmark '{TABLE}' --where \"sex == 'male' and age >= 70\""
    found = jaxph.tables(f"fit parametric {data} --law kannisto")["estimates"]
    assert_allclose(found["estimate"], kannisto.params)
    assert jaxph.tables(f"laws {data} --laws kannisto")["laws"]["law"].tolist() == ["kannisto"]


def test_bad_arguments(compared, old_men):
    for call, message in [
        (lambda: jp.Parametric(TABLE, law="perks"), "law must be one of 'gompertz'"),
        (lambda: jp.Parametric(TABLE, law="beard", transform=3), "Give either the law"),
        (lambda: jp.Parametric(TABLE, family="lognormal"), "give law='lognormal'"),
        (lambda: jp.Parametric(TABLE, family="kannisto"), "give law='kannisto'"),
        (lambda: jp.Parametric(TABLE, law="kannisto", fixed={"k": -1}), "above 0"),
        (lambda: jp.compare_laws(TABLE, old_men, laws=[None]), "Each of laws must be"),
        (lambda: jp.compare_laws(TABLE, old_men, laws="beard", transforms=1), "either laws"),
        (lambda: compared.best("male", law="perks"), "law must be one of"),
    ]:
        with pytest.raises(jp.DataError, match=message):
            call()
