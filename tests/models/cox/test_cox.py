"""The Cox model against R's survival, statsmodels and arithmetic."""

import json
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg
from support import ROOT

import jaxph as jp
from jaxph._formulas import design
from jaxph._models.cox import estimation
from jaxph._models.cox.steps import _efron

R = json.loads((ROOT / "tests/reference/hazards_from_r.json").read_text())
MORE = json.loads((ROOT / "tests/reference/cox_from_r.json").read_text())
PLAIN, RICH = (
    "Surv(days, death) ~ test + karnofsky + age",
    "Surv(entry, weeks, death) ~ karnofsky + cell",
)
NEW = {"karnofsky": [60], "age": [55], "cell": ["large"], "treatment": ["test"]}


@pytest.fixture(scope="module")
def veteran():
    rows = jp.datasets.load("veteran")
    i, weeks = np.arange(len(rows)), np.ceil(rows["days"] / 7)
    made = {
        "weeks": weeks,
        "w": 1 + i % 3,
        "entry": np.floor(weeks * (i % 4) / 5),
        "family": i // 3,
    }
    return rows.assign(test=(rows["treatment"] == "test") * 1, **made)


def agrees(fit, expected, errors=1.0):
    coef, se = (
        [*v.values()] if isinstance(v, dict) else v for v in map(expected.get, ("coef", "se"))
    )
    assert_allclose(fit.params, coef, rtol=1e-6)
    assert_allclose(fit.std_errors, np.multiply(se, errors), rtol=1e-6)
    if "loglik" in expected:
        assert_allclose(fit.loglik, expected["loglik"], rtol=1e-8)


def with_errors(fit, new, times):
    return fit.standardized(over=new, times=times)[["estimate", "std_error"]].T


def test_the_veterans_as_in_r(veteran):
    fit, expected = jp.Cox(PLAIN).fit(veteran), R["veteran_cox"]
    agrees(fit, expected)
    agrees(jp.Cox(PLAIN, ties="breslow").fit(veteran), R["veteran_breslow"])
    agrees(jp.Cox(PLAIN, strata="cell").fit(veteran), R["veteran_strata"])
    assert_allclose(jp.Cox(PLAIN).fit(veteran, robust=True).std_errors, expected["se_robust"], 1e-6)
    assert_allclose(fit.concordance(), expected["concordance"], rtol=1e-6)
    tests = fit.proportionality_test()
    assert_allclose(tests["statistic"], [*expected["proportionality_chisq_km"].values()], 1e-6)
    assert tests["df"].to_dict() == {"test": 1, "karnofsky": 1, "age": 1, "global": 3}
    curve, new = expected["survival_test_60_60"], {"test": [1], "karnofsky": [60], "age": [60]}
    assert_allclose(with_errors(fit, new, curve["times"]), [curve["values"], curve["se"]], 1e-6)
    assert_allclose(fit.residuals("martingale")[:3], expected["martingale_first"], rtol=1e-6)
    assert_allclose(fit.residuals("dfbeta").iloc[0], expected["dfbeta_first_row"], rtol=1e-6)
    agrees(
        jp.Cox("Surv(days, death) ~ karnofsky + karnofsky:log(time() + 20)").fit(veteran),
        R["veteran_cox_time"],
    )


def test_repeated_infections_by_patient():
    model = jp.Cox("Surv(entry, exit, infection) ~ I(treatment == 'placebo') + age")
    agrees(model.fit(jp.datasets.load("cgd"), cluster="patient"), R["cgd_cox"], (128 / 127) ** 0.5)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_ties_entries_strata_and_weights_together(veteran, ties):
    model, expected = jp.Cox(RICH, strata="treatment", ties=ties), MORE[ties]
    fit = model.fit(veteran)
    agrees(fit, expected)
    for kind in ("martingale", "deviance", "dfbeta"):
        assert_allclose(fit.residuals(kind), expected[kind], rtol=1e-6, atol=1e-10)
    own = fit.residuals("schoenfeld")
    assert own.index.equals(veteran.index[veteran["death"] == 1])
    assert_allclose(np.sort(own["karnofsky"]), expected["schoenfeld_sorted"], atol=1e-7)
    for transform in ("km", "rank", "identity", "log"):
        assert_allclose(fit.proportionality_test(transform)["statistic"], expected[transform], 1e-6)
    assert_allclose(fit.concordance(), expected["concordance"], rtol=1e-6)
    curve = with_errors(fit, NEW, [4, 15, 40])
    assert_allclose(curve, [expected["survival"], expected["survival_se"]], rtol=1e-6)
    assert_allclose(fit.predict(NEW, times=15, start=4.5)["estimate"], expected["later"], rtol=1e-6)
    assert_allclose(fit.quantile(NEW)["estimate"], np.ravel(expected["median"]))
    assert_allclose(fit.predict(NEW, "restricted_mean", times=40)["estimate"], expected["mean_40"])
    steps = np.unique(expected["baseline"])
    assert_allclose(np.sort(fit.baseline()["estimate"]), steps[steps > 0], rtol=1e-6)
    assert_allclose(fit.bic, expected["bic"])
    clustered = model.fit(veteran, cluster="family").std_errors
    assert_allclose(clustered, np.multiply(expected["clustered"], (46 / 45) ** 0.5), rtol=1e-6)
    agrees(model.fit(veteran, survey_weights="w"), expected["survey"], (137 / 136) ** 0.5)
    agrees(model.fit(veteran, weights="w"), expected["repeated"])


def test_frequencies_equal_repeated_rows(veteran):
    model = jp.Cox(RICH, strata="treatment")
    one = model.fit(veteran, weights="w", robust=True)
    other = model.fit(veteran.loc[veteran.index.repeat(veteran["w"])], robust=True)
    with pytest.warns(jp.DataWarning, match="ignores robust"):
        assert_allclose(one.proportionality_test(), other.proportionality_test(), rtol=1e-7)
    assert_allclose(one.std_errors, other.std_errors)
    assert_allclose(one.concordance(), other.concordance())
    with pytest.warns(jp.DataWarning, match="baseline's own error is model-based"):
        assert_allclose(one.baseline().iloc[:, 1:], other.baseline().iloc[:, 1:])


def test_a_spline_of_attained_age_and_an_effect_in_time(veteran, tmp_path):
    terms = "karnofsky + bs(age + time() / 52, df=4) + karnofsky:log(time())"
    model, expected = (
        jp.Cox(f"Surv(entry, weeks, death) ~ {terms}", strata="treatment"),
        MORE["moving"],
    )
    agrees(fit := model.fit(veteran), expected)
    assert_allclose(model.fit(veteran, robust=True).std_errors, expected["robust"], rtol=1e-6)
    assert_allclose(fit.residuals("martingale"), expected["martingale"], rtol=1e-6)
    assert_allclose(
        fit.proportionality_test("identity")["statistic"], expected["identity"], rtol=1e-6
    )
    fit.save(tmp_path / "fit.json")
    curve = with_errors(jp.load(tmp_path / "fit.json"), NEW, [4, 15])
    assert_allclose(curve, [expected["survival"], expected["survival_se"]], rtol=1e-6)
    with pytest.warns(jp.DataWarning, match="outside the range"):
        assert fit.predict(NEW | {"age": [120]}, times=4)["estimate"].isna().all()
    with pytest.raises(jp.DataError, match="change the ranks"):
        fit.concordance()


def simulated(seed, count):
    rng = np.random.default_rng(seed)
    x, kind = rng.normal(size=count), rng.integers(0, 20, count)
    entry = rng.integers(0, 5, count) + 0.5
    end = np.ceil(entry + rng.exponential(6 * np.exp(-0.5 * x)))
    made = {"x": x, "z": rng.integers(0, 2, count), "kind": kind, "entry": entry, "end": end}
    return pd.DataFrame(made).assign(event=rng.random(count) < 0.7, s=rng.integers(0, 3, count))


def outside(rows, x, ties="efron", strata="s"):
    model = PHReg(rows["end"], x, rows["event"], rows["entry"], rows[strata], ties=ties)
    fit = model.fit(method="newton", tol=1e-12)
    return {"coef": fit.params, "se": fit.bse, "loglik": fit.llf}


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_random_groups_agree_with_statsmodels_and_the_public_likelihood(ties):
    parts = {seed: simulated(seed, 30 + 4 * seed) for seed in range(20)}
    model = jp.Cox("Surv(entry, end, event) ~ x + z", strata="s", ties=ties)
    fits = model.fit_by(pd.concat(parts, names=["seed"]).reset_index(), "seed")
    for seed, rows in parts.items():
        agrees(fits[seed], outside(rows, rows[["x", "z"]], ties))

    def total(b):
        given = {"entry": rows["entry"].to_numpy(), "stratum": rows["s"].to_numpy(), "ties": ties}
        ended = rows["end"].to_numpy(), rows["event"].to_numpy()
        return jp.likelihoods.cox(rows[["x", "z"]].to_numpy() @ b, *ended, **given).sum()

    with jax.enable_x64(True):
        b = fits[seed].params.to_numpy()
        assert_allclose(total(b), fits[seed].loglik)
        assert_allclose(np.linalg.inv(-jax.jit(jax.hessian(total))(b)), fits[seed].cov)


def test_codes_and_a_first_fit_to_a_subsample_change_nothing(monkeypatch):
    rows, model = simulated(0, 3000), jp.Cox("Surv(entry, end, event) ~ x + C(kind)", strata="s")
    filled = model.fit(rows, robust=True)
    monkeypatch.setattr(design, "FEWEST_CELLS_CODED", 0)
    monkeypatch.setattr(estimation, "_FEWEST_TO_SUBSAMPLE", 0)
    coded = model.fit(rows, robust=True)
    assert not isinstance(coded._held.sample.rows.covariates.x, np.ndarray)
    x = pd.get_dummies(rows[["x", "kind"]], columns=["kind"], drop_first=True, dtype=float)
    assert_allclose(coded.params, outside(rows, x)["coef"], rtol=1e-6)
    assert_allclose(coded.std_errors, filled.std_errors)
    with pytest.warns(jp.DataWarning):
        assert_allclose(coded.baseline().iloc[:, 1:], filled.baseline().iloc[:, 1:])
        assert_allclose(coded.proportionality_test(), filled.proportionality_test(), rtol=1e-6)


def test_matched_pairs_give_the_ratio_of_discordant_pairs():
    exposed = np.random.default_rng(0).random((100_000, 2)) < [0.4, 0.25]
    rows = {
        "x": exposed.ravel() * 1,
        "case": np.tile([1, 0], 100_000),
        "pair": np.arange(200_000) // 2,
    }
    fit = jp.Cox("Surv(1, case) ~ x", strata="pair").fit(rows)
    a, b = (exposed[:, 0] > exposed[:, 1]).sum(), (exposed[:, 0] < exposed[:, 1]).sum()
    assert_allclose([*fit.params, *fit.std_errors], [np.log(a / b), (1 / a + 1 / b) ** 0.5])


@pytest.mark.parametrize(("z", "d"), [(1, 1), (7, 7), (7.5, 3), (1e9, 40), (1000.25, 1000)])
def test_efrons_sum_in_closed_form(z, d):
    k = np.arange(d)
    expected = np.log1p(-k / z).mean(), (k / (z - k)).mean(), -(k * z / (z - k) ** 2).mean()
    assert_allclose(_efron(np, float(z), float(d)), expected, rtol=1e-11, atol=1e-13)


def test_the_logrank_test(veteran):
    tests = [
        jp.logrank_test("Surv(weeks, death) ~ cell", veteran, strata=s) for s in (None, "test")
    ]
    assert_allclose([test["statistic"] for test in tests], MORE["logrank"])
    assert tests[0]["df"] == 3
    with pytest.raises(jp.DataError, match="no groups"):
        jp.logrank_test("Surv(weeks, death) ~ cell", veteran, strata="cell")


def test_profiles_anova_and_bootstraps(veteran):
    fit = jp.Cox(PLAIN).fit(veteran)
    x = veteran[["test", "age"]]
    for limit in fit.profile("karnofsky"):
        held = PHReg(
            veteran["days"], x, veteran["death"], ties="efron", offset=limit * veteran["karnofsky"]
        )
        assert_allclose(2 * (fit.loglik - held.fit(tol=1e-12).llf), 3.841458821, rtol=1e-6)
    assert jp.anova(jp.Cox("Surv(days, death) ~ karnofsky").fit(veteran), fit)["df"][1] == 2
    with pytest.raises(jp.DataError, match="not nested"):
        jp.anova(jp.Cox(PLAIN, strata="cell").fit(veteran), fit)
    asked = {"at": {"test": [0, 1]}, "times": 100, "contrast": "difference"}
    delta = fit.standardized(**asked)
    for kind, method in (("row", "bca"), ("parametric", "percentile")):
        drawn = fit.bootstrap(300, seed=1, kind=kind).standardized(**asked, method=method)
        assert_allclose(drawn["std_error"], delta["std_error"], rtol=0.2)
        assert_allclose(drawn[["lower", "upper"]], delta[["lower", "upper"]], atol=0.03)


def test_hard_cases(veteran):
    model = jp.Cox(PLAIN)
    ordered = model.fit(veteran.assign(days=np.arange(137.0) ** 2 + 1).eval("age = -days"))
    assert ordered.status == "boundary" and ordered.params["age"] == np.inf
    assert "age" in ordered.notes[0]
    spared = model.fit(veteran.eval("death = death * test"))
    alone = jp.Cox(PLAIN).fit(veteran.query("test == 1"))
    assert spared.params["test"] == np.inf and "Aliased" in alone.notes[0]
    assert_allclose(spared.params[1:], alone.params[1:], rtol=1e-6)
    assert np.isnan(jp.Cox(PLAIN, strata="treatment").fit(veteran).params["test"])
    moved = model.fit(veteran.eval("age = age * 1e9 + 1e12").eval("days = days * 0.1 + 0.2"))
    assert_allclose(moved.params * [1, 1, 1e9], model.fit(veteran).params, rtol=1e-7)
    at_once = veteran.assign(days=1, entry=0, end=1, event=veteran["w"] == 1, s=0)
    agrees(model.fit(at_once.eval("death = event")), outside(at_once, at_once[alone.params.index]))

    quiet = veteran.assign(death=veteran["death"] * (veteran["cell"] != "large"))
    fit = jp.Cox(PLAIN, strata="cell").fit(quiet)
    assert_allclose(
        fit.params, jp.Cox(PLAIN, strata="cell").fit(quiet.query("cell != 'large'")).params
    )
    with pytest.warns(jp.DataWarning, match="past the follow-up"):
        curve = fit.predict(NEW | {"test": [1]}, times=[100, 900])["estimate"]
    assert_allclose(curve, [1, np.nan])


def test_no_covariates_give_nelson_and_aalen():
    fit = jp.Cox("Surv(t, d)").fit({"t": [0, 2, 3, 4], "d": [1, 1, 0, 1]})
    found = fit.predict(None, "cumulative_hazard", times=[0, 2.5, 4])["estimate"]
    assert_allclose(found, np.cumsum([1 / 4, 1 / 3, 1]))
    assert_allclose(fit.baseline()["std_error"] ** 2, np.cumsum([1 / 16, 1 / 9, 1]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda v: jp.Cox("Counts(a, b, c, d) ~ x"), "use PiecewiseExponential"),
        (lambda v: jp.Cox(PLAIN, frailty="cell"), "PiecewiseExponential and Parametric do"),
        (lambda v: jp.Cox(PLAIN, ties="exact"), "efron"),
        (lambda v: jp.Cox(PLAIN).fit(v, solver=jp.Adam()), "risk sets"),
        (lambda v: jp.Cox(PLAIN).fit(v.assign(death=0)), "no events"),
        (lambda v: jp.Cox(RICH).fit(v.eval("entry = weeks")), "moment of entry"),
        (lambda v: jp.Cox(PLAIN).fit(v).predict(v, times=2000), "says nothing past"),
        (lambda v: jp.Cox(f"{PLAIN} + tt(age)"), r"x:log\(time\(\)\)"),
        (lambda v: jp.Cox(f"{PLAIN}:log(time() - 1)").fit(v), "not finite"),
        (lambda v: jp.Cox(RICH).fit(v).plot("effect", term="cell"), "not a number"),
        (lambda v: jp.Cox(PLAIN).fit(v).plot("effect", term="age", new={"Age": [1]}), "none of"),
        (lambda v: jp.Cox(PLAIN, strata="test").fit(v).plot("schoenfeld", term="test"), "finite"),
        (lambda v: jp.Poisson("death ~ age:time()").fit(v), "is for the terms of Cox"),
    ],
)
def test_refusals(veteran, call, message):
    with pytest.raises(jp.DataError, match=message):
        call(veteran)


def test_each_stratum_has_its_own_windows():
    rows = {"g": [0] * 16 + [1] * 2, "a": [0] * 16 + [60] * 2, "b": [*range(1, 17), 62, 64]}
    rows = pd.DataFrame(rows).assign(d=1, x=np.arange(18) % 3)
    fit = jp.Cox("Surv(a, b, d)", strata="g").fit(rows)
    with pytest.warns(jp.DataWarning, match="for a hazard before it"):
        found = fit.predict({"g": [0, 1]}, "hazard", times=[8, 9, 61])["estimate"]
    jumps = 1 / np.arange(16, 0, -1)
    assert_allclose(found, [jumps[:8].mean(), jumps[8:].mean(), *[np.nan] * 3, (1 / 2 + 1) / 4])
    with warnings.catch_warnings(action="error", category=jp.DataWarning):
        assert fit.quantile({"g": [0, 1]})["estimate"].tolist() == [9, 64]
        ax = (
            jp.Cox("Surv(a, b, d) ~ x", strata="g")
            .fit(rows)
            .plot("effect", term="x", new=rows[17:])
        )
    assert np.isfinite(ax.lines[0].get_ydata()).all()


def test_the_hazard_drawn_under_late_entry_is_smoothed(veteran):
    fit = jp.Cox("Surv(entry, weeks, death) ~ age").fit(veteran)
    drawn = max((line.get_ydata() for line in fit.plot().lines), key=len)
    crude = veteran["death"].sum() / (veteran["weeks"] - veteran["entry"]).sum()
    assert len(drawn) > 100 and (np.abs(np.log(drawn / crude)) < 1).all()


def test_a_covariate_that_switches_on_does_not_contain_its_last_value(veteran):
    rows = veteran.eval("ever = days > 2 * age")
    switch = jp.Cox("Surv(days, death) ~ karnofsky + I(time() > 2 * age)").fit(rows)
    assert jp.anova(jp.Cox("Surv(days, death) ~ karnofsky").fit(rows), switch)["df"].iloc[1] == 1
    with pytest.raises(jp.DataError, match="nested"):
        jp.anova(jp.Cox("Surv(days, death) ~ ever").fit(rows), switch)


def test_matched_sets_are_drawn_whole():
    x = np.repeat([[1, 0], [0, 1]], [40, 20], axis=0).ravel()
    rows = {"x": x, "case": np.tile([1, 0], 60), "pair": np.arange(120) // 2}
    model = jp.Cox("Surv(1, case) ~ x", strata="pair")
    fit = model.fit(rows, cluster="pair")
    # Each replicate is the log ratio of two whole numbers of pairs, which sum to 60.
    pairs = 60 / (1 + np.exp(-fit.bootstrap(8, seed=1).replicates["x"]))
    assert_allclose(pairs, pairs.round(), atol=1e-5)
    assert pairs.round().nunique() > 1
    assert "matched sets" in " ".join(model.fit(rows).bootstrap(8, seed=1).notes)
    with pytest.raises(jp.DataError, match="at one time"):
        fit.proportionality_test()


def test_a_file_of_format_2_still_opens(veteran):
    loaded = jp.load(ROOT / "tests/saved/cox_v2.json")
    curves = (fit.predict(NEW, times=100) for fit in (loaded, loaded.model.fit(veteran)))
    pd.testing.assert_frame_equal(*curves, rtol=1e-6)
    over = {"karnofsky": [60, *[None] * 6]}
    with pytest.raises(jp.DataError, match="and 1 more"):
        loaded.standardized(at={"treatment": ["standard", "test"]}, over=over)
