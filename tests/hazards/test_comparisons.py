"""Standardised curves and contrasts, against R and against the predictions that they average."""

import json

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from support import ROOT

import jaxph as jp

R = json.loads((ROOT / "tests/reference/hazards_from_r.json").read_text())["mgus_standardized"]
BREAKS, SEXES = [0, 12, 24, 60, 120, 240, 432], {"sex": ["female", "male"]}
FORMULA = "Surv(followup, death) ~ age + sex"


@pytest.fixture(scope="module")
def fit(mgus):
    return jp.PiecewiseExponential(FORMULA, breaks=BREAKS).fit(mgus)


@pytest.mark.parametrize("kind", ["survival", "restricted_mean"])
def test_as_in_r(fit, kind):
    found = fit.standardized(kind, at=SEXES, times=120)
    assert list(found) == ["sex", "time", "cause", "estimate", "std_error", "lower", "upper"]
    assert_allclose(found["estimate"], [R["female"][kind], R["male"][kind]], rtol=1e-6)
    gap = fit.standardized(kind, at=SEXES, times=120, contrast="difference").iloc[0]
    assert gap["sex"] == "male"
    assert_allclose(gap["estimate"], R["male"][kind] - R["female"][kind], rtol=1e-6)
    assert_allclose(gap["std_error"], R["se_difference"][kind], rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "kind"),
    [
        (
            jp.CompetingRisks("Surv(months, outcome) ~ age", breaks=BREAKS, strata="sex"),
            "incidence",
        ),
        (jp.Parametric(FORMULA), "hazard"),
        (jp.Cox("Surv(followup, death) ~ age", strata="sex"), "survival"),
    ],
)
def test_it_is_the_weighted_mean_of_the_predictions(mgus, model, kind):
    rows = mgus.assign(n=1 + mgus.index % 3)
    fit = model.fit(rows, weights="n")
    each = fit.predict(rows, kind, times=[30, 90])["estimate"].to_numpy().reshape(len(rows), -1)
    found = fit.standardized(kind, times=[30, 90])
    assert_allclose(found["estimate"], np.average(each, 0, rows["n"]))
    assert ((found["lower"] < found["estimate"]) & (found["estimate"] < found["upper"])).all()


def test_a_contrast_of_hazards_is_the_hazard_ratio(fit, mgus):
    new, reference = {"age": [70, 80], "sex": ["male"] * 2}, {"age": [70], "sex": ["female"]}
    for own in (fit, jp.Cox(FORMULA).fit(mgus)):
        found = own.contrast(new, reference, "hazard", times=[5, 200])
        expected = own.summary().loc["sex[T.male]", ["ratio", "ratio_lower", "ratio_upper"]]
        assert_allclose(found[["estimate", "lower", "upper"]][:2], [expected] * 2)
        assert_allclose(found["estimate"][2], expected["ratio"] * np.exp(10 * own.params["age"]))
    same = fit.contrast(new, new, times=[0, 60], scale="difference")
    assert_allclose(same[["estimate", "std_error", "lower", "upper"]], 0, atol=1e-15)
    assert fit.standardized(times=0).iloc[0, 2:].tolist() == [1, 0, 1, 1]


def test_a_level_without_events_gets_no_interval_of_zero_width(mgus):
    spared = mgus.assign(death=mgus["death"] * (mgus["sex"] == "female"))
    fit = jp.PiecewiseExponential(FORMULA, breaks=BREAKS).fit(spared)
    men = fit.standardized(at={"sex": "male"}, times=120).iloc[0]
    assert men["estimate"] == 1 and np.isnan(men["lower"]) and np.isnan(men["std_error"])


def test_a_bootstrap_agrees_with_the_delta_method(fit):
    asked = {"at": SEXES, "times": 120, "contrast": "ratio"}
    found, expected = fit.bootstrap(400, seed=1).standardized(**asked), fit.standardized(**asked)
    assert_allclose(found[["lower", "upper"]], expected[["lower", "upper"]], rtol=0.02)


def test_figures(fit, mgus):
    table = fit.standardized(at=SEXES, times=[0, 60, 120])
    ax = jp.plot_curves(table, label="survival")
    assert_allclose(ax.lines[1].get_ydata(), table["estimate"][3:])
    ages, ratios = fit.plot("effect", term="age").lines[0].get_data()
    assert_allclose(ratios, np.exp(fit.params["age"] * (ages - mgus["age"].median())))
    cox = jp.Cox(FORMULA).fit(mgus)
    assert len(cox.plot("schoenfeld").figure.axes) == 2
    assert_allclose(
        cox.plot("schoenfeld", term="age").lines[0].get_ydata().mean(), cox.params["age"]
    )
    pyplot.close("all")


def test_refusals(fit):
    with pytest.raises(jp.DataError, match="does not read 'sexx'"):
        fit.standardized(at={"sexx": [1]})
    with pytest.raises(jp.DataError, match="two or more settings"):
        fit.standardized(at={"sex": "male"}, contrast="ratio")
    with pytest.raises(jp.DataError, match="'age' is missing"):
        fit.standardized(at=SEXES, over={"age": [70, None]})
    with pytest.raises(jp.DataError, match="one reference row"):
        fit.contrast({"age": [1], "sex": ["male"]}, {"age": [1, 2], **SEXES})
