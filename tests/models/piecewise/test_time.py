"""Terms in time(), and the test of proportionality, against Poisson models of split rows."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import ROOT

import jaxph as jp
from jaxph._columns.table import Table
from jaxph._formulas.factors import read_factor
from jaxph._formulas.moving import MovingDesign, Passage, learn_in_time
from jaxph._formulas.terms import parse_terms

BREAKS = np.array([0, 24, 60, 120, 432])


@pytest.fixture(scope="module")
def records(mgus):
    rows = mgus[["age", "sex", "months", "outcome"]].rename_axis("id").reset_index()
    return rows.assign(entry=rows["months"] * (rows["id"] % 3) / 4, died=rows["outcome"] == "death")


@pytest.fixture(scope="module")
def long(records):
    rows = records.merge(pd.DataFrame({"low": BREAKS[:-1], "high": BREAKS[1:]}), how="cross")
    rows["years"] = np.minimum(rows["months"], rows["high"]) - np.maximum(
        rows["entry"], rows["low"]
    )
    rows = rows[rows["years"] > 0].eval("t = (low + high) / 2")
    return rows.assign(y=(rows["died"] & (rows["months"] <= rows["high"])) * 1)


def poisson(formula, long, **options):
    model = smf.glm(formula, long, family=sm.families.Poisson(), exposure=long["years"])
    return model.fit(tol=1e-13, **options)


def test_the_veterans_as_in_r():
    expected = json.loads((ROOT / "tests/reference/hazards_from_r.json").read_text())
    expected, formula = expected["veteran_piecewise_time"], "karnofsky + karnofsky:log(time())"
    model = jp.PiecewiseExponential(f"Surv(days, death) ~ {formula}", breaks=expected["breaks"])
    fit = model.fit(jp.datasets.load("veteran"))
    assert_allclose(fit.params, [*expected["coef"].values()], rtol=1e-6)
    assert_allclose(fit.std_errors, [*expected["se"].values()], rtol=1e-6)
    assert_allclose(fit.loglik, expected["loglik"])


def test_strata_entries_clusters_and_predictions(records, long, tmp_path):
    terms = "age + I((age + time() / 12 - 70) ** 2) + age:log(time())"
    model = jp.PiecewiseExponential(
        f"Surv(entry, months, died) ~ {terms}", breaks=BREAKS, strata="sex"
    )
    formula = "y ~ 0 + C(t):sex + " + terms.replace("time()", "t").replace("log", "np.log")
    fit, expected = model.fit(records), poisson(formula, long)
    assert_allclose(fit.params, expected.params, rtol=1e-6)
    assert_allclose(fit.std_errors, expected.bse, rtol=1e-6)
    assert_allclose(fit.residuals("martingale"), expected.resid_response.groupby(long["id"]).sum())
    by_person = {"groups": long["id"], "use_correction": False}
    robust = poisson(formula, long, cov_type="cluster", cov_kwds=by_person)
    assert_allclose(model.fit(records, robust=True).cov, robust.cov_params(), rtol=1e-6)

    fit.save(tmp_path / "fit.json")
    new, middles = {"age": [70], "sex": ["male"]}, (BREAKS[1:] + BREAKS[:-1]) / 2
    rates = expected.get_prediction(
        pd.DataFrame({"age": 70, "sex": "male", "t": middles}), exposure=1
    )
    found = jp.load(tmp_path / "fit.json").predict(new, "hazard", times=middles)
    assert_allclose(
        found[["estimate", "lower", "upper"]], rates.summary_frame().iloc[:, [0, 2, 3]], 1e-6
    )
    survival = np.exp(-rates.predicted_mean[:2] @ [24, 16])
    assert_allclose(fit.predict(new, times=40)["estimate"], survival, rtol=1e-7)

    plain = jp.PiecewiseExponential("Surv(entry, months, died) ~ age", breaks=BREAKS, strata="sex")
    gain = 2 * (expected.llf - poisson("y ~ 0 + C(t):sex + age", long).llf)
    assert_allclose(
        jp.anova(plain.fit(records), fit).iloc[1][["statistic", "df"]].tolist(), [gain, 2]
    )


def test_an_effect_for_each_interval_and_cause_equals_strata(records):
    moving = jp.CompetingRisks("Surv(entry, months, outcome) ~ age + sex:C(time())", breaks=BREAKS)
    strata = jp.CompetingRisks("Surv(entry, months, outcome) ~ age", breaks=BREAKS, strata="sex")
    one, other, new = moving.fit(records), strata.fit(records), {"age": [70], "sex": ["male"]}
    assert one.n_params == other.n_params and not one.notes
    assert_allclose(one.loglik, other.loglik)
    found = (fit.predict(new, "incidence", times=90).iloc[:, 3:] for fit in (one, other))
    assert_allclose(*found, rtol=1e-6)


def test_tables_and_groups_equal_records(records, long):
    terms = "age + age:I(time() > 50)"
    model = jp.PiecewiseExponential(f"Surv(entry, months, died) ~ {terms}", breaks=BREAKS)
    fits = model.fit_by(records, "sex")
    for sex, rows in long.groupby("sex"):
        table = jp.PiecewiseExponential(f"Counts(low, high, y, years) ~ {terms}").fit(rows)
        assert_allclose(fits[sex].params, table.params, rtol=1e-7)
        assert_allclose(
            table.params[-2:], poisson("y ~ C(t) + age + age:I(1 * (t > 50))", rows).params[-2:]
        )


@pytest.mark.parametrize("terms", ["age + sex", "age + sex + age:log(time())"])
def test_proportionality_is_a_score_test_on_the_split_rows(records, long, terms):
    fit = jp.PiecewiseExponential(f"Surv(entry, months, died) ~ {terms}", breaks=BREAKS).fit(
        records
    )
    null = poisson("y ~ C(t) + " + terms.replace("log(time())", "np.log(t)"), long)
    extra = np.column_stack([long["age"], long["sex"] == "male"]) * long[["t"]].to_numpy()
    expected = [null.score_test(extra[:, [j]], observed=False)[0].item() for j in range(2)]
    found = fit.proportionality_test("identity")
    assert_allclose(found["statistic"][:2], expected, rtol=1e-6)
    if "time" not in terms:
        assert_allclose(
            found["statistic"]["global"], null.score_test(extra, observed=False)[0], 1e-6
        )
        for transform in ("km", "rank"):
            cells = jp.PiecewiseExponential(f"Counts(low, high, y, years) ~ {terms}").fit(long)
            assert_allclose(
                cells.proportionality_test(transform), fit.proportionality_test(transform)
            )


@pytest.mark.parametrize(
    "term",
    [
        "bs(x + time(), df=5)",
        "bs(x + time(), knots=[4], degree=1)",
        "cr(x + time(), df=4, constraints='center')",
        "cc(x + time(), df=3)",
        "poly(x * time(), 3)",
        "scale(log(time() + center(x) + 9))",
        "where(g == 'a' and time() > x, time() % 2, -x)",
        "I(time() in [1.5, 2.5] or not 1 < time() // x <= 2)",
        "C(time() > x)",
        "x:C(time(), contr.sum)",
    ],
)
def test_a_term_is_what_it_would_be_with_time_as_a_column(term):
    rng, times = np.random.default_rng(0), np.arange(6) + 0.5
    rows = pd.DataFrame({"x": rng.uniform(1, 4, 40), "g": rng.choice(["a", "b"], 40)})
    last, terms = rng.integers(0, 6, 40), parse_terms(f"x + {term}")
    passage = Passage(times, 0 * last, last, last > 1)
    design, values, _ = learn_in_time(terms, Table(rows), passage)
    x, _ = MovingDesign(design).rows(Table(rows), values, passage)
    table = Table(rows, times=times[last])
    pairs = zip(terms.factors, design.factors, strict=True)
    expected = design.fill([read_factor(*pair, table, None) for pair in pairs], (40,))
    assert_allclose(x, expected, atol=1e-11)


def test_what_time_cannot_go_with(records):
    with pytest.raises(jp.DataError, match="does not go with time"):
        jp.PiecewiseExponential("Surv(t, d) ~ x:time()", shift=jp.Shift("g"))
    with pytest.raises(jp.DataError, match="is for the terms of Cox"):
        jp.Parametric("Surv(months, died) ~ age:time()").fit(records)
    with pytest.raises(jp.DataError, match="takes no argument"):
        jp.Cox("Surv(t, d) ~ x:time(t)")
