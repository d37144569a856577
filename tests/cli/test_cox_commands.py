"""The Cox model, the log-rank test and adjusted curves on the command line, against R."""

import json

from numpy.testing import assert_allclose
from support import ROOT

R = json.loads((ROOT / "tests/reference/hazards_from_r.json").read_text())


def test_a_cox_fit_with_its_test_and_report(jaxph, tmp_path):
    formula = "Surv(days, death) ~ treatment + karnofsky + age"
    found = jaxph.tables(
        f'fit cox example:veteran "{formula}" --proportionality km --report r.html'
    )
    assert_allclose(found["estimates"]["estimate"], [*R["veteran_cox"]["coef"].values()], rtol=1e-6)
    expected = [*R["veteran_cox"]["proportionality_chisq_km"].values()]
    assert_allclose(found["proportionality"]["statistic"], expected, rtol=1e-6)
    assert "Schoenfeld" in (tmp_path / "r.html").read_text()
    test = jaxph.tables('logrank example:veteran "Surv(days, death) ~ cell"')["test"]
    assert_allclose(test["statistic"], 25.4037, rtol=1e-5)  # survdiff


def test_adjusted_curves_and_contrasts(jaxph):
    model = '"Surv(followup, death) ~ age + sex" --breaks 0,12,24,60,120,240,432'
    fitted = jaxph.tables(f"fit piecewise example:mgus {model} --save fit.json")["estimates"]
    found = jaxph.tables("adjust fit.json example:mgus --at sex=female,male --times 120")["curves"]
    expected = [R["mgus_standardized"][sex]["survival"] for sex in ("female", "male")]
    assert_allclose(found["estimate"], expected, rtol=1e-6)
    rows = "--new age=60,70 --new sex=male --reference sex=female"
    found = jaxph.tables(f"contrast fit.json {rows} --kind hazard --times 9")["curves"]
    assert_allclose(found["estimate"], fitted["ratio"]["sex[T.male]"])
    assert "--reference" in jaxph.error("contrast fit.json --new age=60")
