"""The fitted hazards, against R, statsmodels and competing risks."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from multistate_cases import BREAKS, FORMULA, FROM_R, NEW, model, stacked
from numpy.testing import assert_allclose
from scipy import stats
from support import ROOT

import jaxph as jp
from jaxph._coded.matrix import CodedMatrix
from jaxph._formulas import design
from jaxph._models.multistate import estimation
from jaxph._results.front import contents

TABLE = "Counts(start, end, [ill, well, dead], exposure) ~ sex"
SAVED = ROOT / "tests" / "saved" / "multistate_v2.json"


def poisson(terms, spells, **options):
    rows = stacked(spells)
    glm = smf.glm(f"moved ~ 0 + {terms}", rows, family=sm.families.Poisson(), exposure=rows.years)
    found = glm.fit(tol=1e-12, **options)
    found.survival_loglik = found.llf - rows.moved @ np.log(rows.years)
    return found


def test_mgus_against_r():
    expected, rows = FROM_R["mgus_multistate"], jp.datasets.load("mgus_spells")
    formula, rows = "Surv(entry, exit, to) ~ age + male", rows.assign(male=1 * (rows.sex == "male"))
    fit = model(formula, breaks=expected["breaks"], person="patient").fit(rows)
    moves = [name for name in expected if ">" in name]
    for move in moves:
        terms = [f"{move}:{name}" for name in expected[move]["coef"]]
        assert_allclose(fit.params[terms], [*expected[move]["coef"].values()], rtol=1e-6)
        assert_allclose(fit.std_errors[terms], [*expected[move]["se"].values()], rtol=1e-6)
    assert_allclose(fit.loglik, sum(expected[move]["loglik"] for move in moves), rtol=1e-9)
    assert (fit.status, fit.notes, fit.n_params) == ("converged", [], 18)

    asked = expected["prediction"]
    for kind in ("occupancy", "time_in_state"):
        found = fit.predict(asked["row"], kind, times=asked["time"], state=asked["from"])
        assert list(found) == ["row", "time", "state", "estimate", "lower", "upper"]
        found = found.set_index("state").loc[list(asked[kind])]
        value, upper = found["estimate"], found["upper"]
        error = np.log(upper / value) * value
        if kind == "occupancy":
            error = (error + np.log((1 - value) / (1 - upper)) * value) * (1 - value)
        assert_allclose(value, [*asked[kind].values()], rtol=1e-6)
        assert_allclose(error / stats.norm.ppf(0.975), [*asked[f"se_{kind}"].values()], rtol=1e-6)
    # Nothing leads to mgus, so everybody must start there.
    assert fit.predict(asked["row"], "time_in_state", times=120).estimate.tolist() == [*value]


def test_each_way_of_sharing_is_a_poisson_model_that_anova_tests(fit, spells):
    ladder = {
        ("equal", "shared"): "C(step) + x + I(1 * (sex == 'm'))",
        ("proportional", "shared"): "C(step) + move + x + I(1 * (sex == 'm'))",
        ("separate", "shared"): "move:C(step) + x + I(1 * (sex == 'm'))",
        ("separate", "separate"): "move:C(step) + move:x + move:I(1 * (sex == 'm'))",
    }
    fits = [model(baseline=b, effects=e).fit(spells) for b, e in ladder]
    glms = [poisson(terms, spells) for terms in ladder.values()]
    for ours, glm in zip(fits, glms, strict=True):
        term, theirs = ("x", "x") if "x" in ours.params else ("ill>dead:x", "move[ill>dead]:x")
        assert_allclose(ours.params[term], glm.params[theirs], rtol=1e-7)
        assert_allclose(ours.std_errors[term], glm.bse[theirs], rtol=1e-6)
        assert ours.n_params == len(glm.params)
    tests = jp.anova(*fits)
    assert_allclose(tests["loglik"], [glm.survival_loglik for glm in glms], rtol=1e-10)
    assert tests["df"].tolist()[1:] == [3, 6, 6]
    with pytest.raises(jp.DataError, match="not nested"):
        jp.anova(model(baseline="proportional").fit(spells), fits[2])


def test_nesting_is_judged_among_those_at_risk(spells):
    """Only the ill have a dose, so that it needs no effect on the exits of the well."""
    rows = spells.assign(dose=spells.x * (spells.state == "ill"), both=spells.x)
    smaller = model("Surv(entry, exit, to) ~ dose + sex").fit(rows)
    assert smaller.params.filter(like="dose").isna().tolist() == [False, False, True, True]
    assert jp.anova(smaller, model().fit(rows))["df"].iloc[1] == 2


def test_clustered_errors_and_residuals(spells):
    fit, rows = model().fit(spells, cluster="id"), stacked(spells)
    clusters = {"groups": rows["id"], "use_correction": False}
    terms = "move:C(step) + move:x + move:I(1 * (sex == 'm'))"
    glm = poisson(terms, spells, cov_type="cluster", cov_kwds=clusters)
    pairs = {"well>ill:x": "move[well>ill]:x", "ill>well:x": "move[ill>well]:x"}
    expected = glm.bse[list(pairs.values())] * np.sqrt(400 / 399)
    assert_allclose(fit.std_errors[list(pairs)], expected, rtol=1e-6)
    assert fit.notes == []
    residuals = fit.residuals("martingale")
    assert residuals["ill>dead"].isna().equals(spells["state"] == "well")
    by_person = residuals["ill>dead"].dropna().groupby(spells["id"]).sum()
    assert_allclose(by_person, glm.resid_response[rows.move == "ill>dead"].groupby(rows.id).sum())


def test_proportionality_is_tested_by_a_score(fit, spells):
    """With separate terms the transitions are independent, so the states' statistics add up."""
    causes = jp.CompetingRisks(FORMULA, breaks=BREAKS)
    tests = [
        causes.fit(rows).proportionality_test("identity") for _, rows in spells.groupby("state")
    ]
    expected = sum(test[["statistic", "df"]].iloc[-1] for test in tests)
    assert_allclose(fit.proportionality_test("identity")[["statistic", "df"]].iloc[-1], expected)


def test_strata(spells):
    fit = model("Surv(entry, exit, to) ~ x", strata="sex", effects="shared").fit(spells)
    glm = poisson("move:C(step):sex + x", spells)
    assert_allclose([fit.params["x"], fit.loglik], [glm.params["x"], glm.survival_loglik])


def test_one_state_with_no_way_back_is_competing_risks(spells):
    rows = spells.query("state == 'well'")
    ours, theirs = model().fit(rows), jp.CompetingRisks(FORMULA, breaks=BREAKS).fit(rows)
    assert list(ours.params.index) == [f"well>{term}" for term in theirs.params.index]
    assert_allclose(ours.summary(), theirs.summary(), rtol=1e-9)
    expected = [theirs.predict(NEW, kind, times=4) for kind in ("survival", "incidence")]
    assert_allclose(ours.predict(NEW, times=4).estimate, pd.concat(expected).estimate, rtol=1e-12)


def test_a_table_gives_what_its_spells_give(spells):
    table = jp.tabulate("Surv(entry, exit, to) ~ state + sex", spells, breaks=BREAKS)
    ours, theirs = model(TABLE).fit(table), model("Surv(entry, exit, to) ~ sex").fit(spells)
    pd.testing.assert_frame_equal(ours.summary(), theirs.summary().loc[ours.params.index])
    rows = (
        stacked(spells).groupby(["move", "step", "sex"], as_index=False)[["moved", "years"]].sum()
    )
    glm = smf.glm(
        "moved ~ 0 + move:C(step) + move:I(1 * (sex == 'm'))",
        rows,
        family=sm.families.Poisson(),
        exposure=rows.years,
    ).fit(tol=1e-12)
    found = ours.loglik, ours.deviance, ours.pearson, ours.df_resid
    assert_allclose(found, [glm.llf, glm.deviance, glm.pearson_chi2, glm.df_resid])
    drawn = ours.simulate(seed=1)
    assert (drawn.query("state == 'ill'").ill == 0).all() and drawn.dead.ne(table.dead).any()
    assert_allclose(
        drawn[["ill", "well", "dead"]].sum(), table[["ill", "well", "dead"]].sum(), 0.25
    )


def test_those_who_stay_may_be_counted_in_a_life_table():
    rows = {"state": ["a", "b"], "a": [70, 5], "b": [30, 45], "n": [100, 50]}
    fit = jp.MultiState("LifeTable(0, 1, [a, b], n)", state="state").fit(rows)
    assert_allclose(fit.baseline().estimate, [30 / 85, 5 / 47.5])


def test_groups_and_weights(spells):
    """The third group has no recovery, and the fourth no transitions at all."""
    rows = spells.assign(part=spells.id % 3, w=spells.id % 2 + 1)
    rows = rows[(rows.part < 2) | (rows.to != "well")]
    rows = pd.concat([rows, rows.query("to == 'censored'")[:5].assign(part=3)], ignore_index=True)
    fits = model(person="id").fit_by(rows, "part", weights="w")
    assert fits.statistics["status"].tolist() == ["converged"] * 3 + ["failed"]
    for part in (0, 2):
        own = rows[rows.part == part]
        alone = model().fit(own.loc[own.index.repeat(own.w)])
        pd.testing.assert_frame_equal(fits[part].summary(), alone.summary(), rtol=1e-7)
    found = fits[2].predict(NEW, state="ill", times=4)
    assert found.estimate[1] == 0 and found.estimate.sum() == pytest.approx(1)
    assert fits[2].simulate(seed=1).groupby("id").size().shape == (own.groupby("id").w.max().sum(),)


def test_the_kernel_of_large_data_gives_the_same(fit, spells, monkeypatch):
    """With states that have two exits, one and none."""
    spells.loc[spells.index[spells.to == "dead"][::2], "to"] = "care"
    care = spells.query("to == 'care'").assign(state="care", entry=lambda d: d.exit, to="dead")
    care = care.assign(exit=care.exit + care.id % 5 / 3 + 0.1)
    rows = pd.concat([spells, care, care[:3].assign(state="zero", to="censored")])
    plain = model(strata="sex", baseline="proportional").fit(rows)
    monkeypatch.setattr(estimation, "_MANY_ROWS", 0)
    pd.testing.assert_frame_equal(plain.model.fit(rows).summary(), plain.summary(), rtol=1e-8)


def test_factors_as_codes_give_the_same(spells, monkeypatch):
    rows, factored = spells.assign(g=spells.id % 30), model(f"{FORMULA} + C(g)", effects="shared")
    monkeypatch.setattr(design, "FEWEST_CELLS_CODED", 0)
    fit = factored.fit(rows)
    assert isinstance(contents(fit).sample.rows.covariates.x, CodedMatrix)
    glm = poisson("move:C(step) + x + I(1 * (sex == 'm')) + I(np.eye(30)[g][:, 1:])", rows)
    assert_allclose([fit.loglik, fit.std_errors["x"]], [glm.survival_loglik, glm.bse["x"]], 1e-7)
    assert fit.simulate(rows[:9].assign(exit=12), seed=1).index.nunique() == 9


def test_a_profile_limit_lowers_the_likelihood_by_the_quantile(fit, spells):
    rows = stacked(spells).query("move == 'ill>dead'")
    options = {"family": sm.families.Poisson(), "exposure": rows.years}
    best = smf.glm("moved ~ C(step) + sex + x", rows, **options).fit().llf
    for limit in fit.profile("ill>dead:x"):
        held = smf.glm("moved ~ C(step) + sex", rows, offset=limit * rows.x, **options).fit().llf
        assert 2 * (best - held) == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-6)


@pytest.mark.parametrize("kind", ["row", "parametric"])
def test_a_bootstrap_has_about_the_models_spread(fit, kind):
    resampled = fit.bootstrap(200, seed=1, kind=kind)
    assert resampled.failed == 0
    assert_allclose(resampled.summary().std_error, fit.std_errors, rtol=0.25)
    ours, plain = (f.predict(NEW, state="ill", times=4) for f in (resampled, fit))
    assert_allclose(ours[["lower", "upper"]], plain[["lower", "upper"]], atol=0.025)


def test_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    for loaded in map(jp.load, (tmp_path / "fit.json", SAVED)):
        assert loaded.model == fit.model
        for result in (lambda f: f.summary(), lambda f: f.predict(NEW, state="well", times=4)):
            pd.testing.assert_frame_equal(result(loaded), result(fit), rtol=1e-7)
