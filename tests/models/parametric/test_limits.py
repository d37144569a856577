"""What a law on a limit may claim."""

from dataclasses import replace

import law_formulas as paper
import numpy as np
import pandas as pd
import pytest
from law_formulas import TABLE
from numpy.testing import assert_allclose
from support import external

import jaxph as jp


def without_error(fit):
    return fit.std_errors.index[fit.std_errors.isna()].tolist()


def test_an_effect_that_runs_off_with_a_limit_has_no_p_value(tmp_path):
    rows = pd.read_csv(external("channing.csv")).query("age > ageentry")
    formula = "Surv(ageentry / 12, age / 12, death) ~ male"
    model = jp.Parametric(formula, family="gamma", transform="gompertz", makeham=True)
    fit = model.fit(rows.assign(male=(rows["gender"] == 1) * 1))
    fit.save(tmp_path / "fit.json")
    for each in (fit, jp.load(tmp_path / "fit.json")):
        assert without_error(each) == ["alpha", "k", "rho2", "male"]
        assert each.summary()["p_value"].isna().all() and "alpha, rho2, male" in each.notes[1]


@pytest.mark.parametrize(
    ("transform", "simpler", "lost"),
    [(4, 1, ["alpha", "beta", "k", "sigma2"]), (7, 2, ["k", "sigma2"])],
)
def test_terms_that_stay_finite_keep_the_simpler_laws_errors(transform, simpler, lost, danish_laws):
    """As k -> 0, beta k stays finite in transform 4, and beta itself in transform 7."""
    fit, inner = (
        danish_laws.best("male", family="weibull", transform=t) for t in (transform, simpler)
    )
    assert without_error(fit) == lost
    kept = fit.std_errors.dropna()
    assert_allclose(kept, inner.std_errors[kept.index] * fit.q**0.5 / inner.q**0.5, rtol=1e-3)


def test_the_intercept_runs_off_with_the_horizon():
    """Far from H, alpha + beta log u is (alpha - beta log H) + beta log t."""
    truth = paper.cumulative_hazard("logit", 1, {"alpha": -18, "beta": 4})
    data = paper.table(truth, range(70, 100), 1e4)
    fit = jp.Parametric(TABLE, transform=2).fit(data)
    assert without_error(fit) == ["alpha", "H"]
    assert fit.std_errors["beta"] > 0 and "H -> infinity" in fit.notes[0]


def test_an_unbounded_likelihood_is_not_ranked():
    """With beta below 1, the density of a log-logistic law of u is infinite at H."""
    data = {"t": [0.5, 2, 5, 8, 9.5, 9.9, 9.99, 10], "dead": [1] * 8}
    laws = jp.compare_laws("Surv(t, dead)", data, families="logit", transforms=[1, 2])
    last = laws.table.iloc[-1]
    assert last["transform"] == 2 and pd.isna(last["rank"]) and np.isnan(last["aic"])
    assert "without bound" in last["reason"] and "without bound" in laws.notes[0]
    best = laws.best()
    assert best.model.transform == 1
    with pytest.raises(jp.ConvergenceError, match="without bound"):
        laws.best(transform=2)
    alone = replace(best.model, transform=2).fit(data)
    assert alone.std_errors.isna().all() and "without bound" in alone.notes[-1]
    with pytest.raises(jp.DataError, match="without bound"):
        jp.anova(best, alone)
