"""The model that docs/architecture.md builds, against statsmodels and closed forms."""

import numpy as np
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import ROOT


def poisson(rows):
    """A hazard of exp(x'b) t is a Poisson model whose exposure is t^2 / 2."""
    x, exposure = sm.add_constant(rows["age"]), rows["followup"] ** 2 / 2
    return sm.GLM(rows["death"], x, sm.families.Poisson(), exposure=exposure).fit(tol=1e-13)


def test_a_small_model_gets_predictions_groups_and_a_bootstrap():
    page, made = (ROOT / "docs/architecture.md").read_text(), {"__name__": __name__}
    exec(page.split("```python\n")[1].split("```")[0], made)
    mgus, fit, expected = made["mgus"], made["fit"], poisson(made["mgus"])
    assert_allclose(fit.params, expected.params, rtol=1e-9)
    assert_allclose(fit.std_errors, expected.bse, rtol=1e-7)

    rate = expected.get_prediction([[1, 70]], exposure=[1.0]).summary_frame().iloc[0]
    rate = rate[["mean", "mean_ci_upper", "mean_ci_lower"]].to_numpy()
    columns = ["estimate", "lower", "upper"]
    assert_allclose(made["survival"][columns].iloc[0], np.exp(-rate * 120**2 / 2), rtol=1e-7)
    assert_allclose(made["median"][columns].iloc[0], np.sqrt(2 * np.log(2) / rate), rtol=1e-7)

    by_sex = [poisson(rows).params for _, rows in mgus.groupby("sex", observed=True)]
    assert_allclose(made["by_sex"]["estimate"], np.concatenate(by_sex), rtol=1e-9)
    robust = made["model"].fit(mgus, robust=True).predict({"age": [70]}, times=120)
    assert_allclose(made["resampled"][columns], robust[columns], atol=0.01)

    assert abs(fit.residuals("martingale").sum()) < 1e-7
    assert_allclose(fit.profile("age"), expected.conf_int().loc["age"], rtol=1e-2)
    assert len(fit.simulate(seed=1)) == len(mgus) and fit.plot().lines
