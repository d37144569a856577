"""Simulated rows for every regression model, and the same models in statsmodels."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from formulaic import model_matrix

import jaxph as jp

TERMS = "x + group"
OUTCOMES = {
    "poisson": "count",
    "negative_binomial": "spread",
    "zero_inflated": "zeros",
    "logistic": "flag",
    "least_squares": "value",
}
NAMES = list(OUTCOMES)
COUNT_NAMES = NAMES[:3]


def simulated(seed=0, n=200):
    """Rows with an outcome for each model. The slope of `x` is 0.4 in all."""
    random = np.random.default_rng(seed)
    x, group, time = random.normal(size=n), np.arange(n) % 3, random.uniform(1, 4, n)
    linear = 0.4 * x + np.array([0, 0.5, -0.3])[group]
    mean = time * np.exp(0.5 + linear)
    return pd.DataFrame(
        {
            "x": x,
            "group": np.array(["a", "b", "c"])[group],
            "time": time,
            "count": random.poisson(mean),
            "spread": random.poisson(mean * random.gamma(2, 0.5, n)),
            "zeros": random.poisson(mean) * (random.random(n) > 0.3),
            "flag": (random.logistic(size=n) < linear).astype(int),
            "value": linear + random.normal(size=n),
            "family": random.integers(0, 25, n),
            "repeats": random.integers(1, 3, n),
        }
    )


def model(name, terms=TERMS):
    formula = f"{OUTCOMES[name]} ~ {terms}"
    counts = {
        "poisson": jp.Poisson,
        "negative_binomial": jp.NegativeBinomial,
        "zero_inflated": jp.ZeroInflatedPoisson,
    }
    if name in counts:
        return counts[name](formula, exposure="time")
    return {"logistic": jp.Logistic, "least_squares": jp.LeastSquares}[name](formula)


def peer(name, data, terms=TERMS, inflation="1"):
    """statsmodels' fit, whose parameters have jaxph's names."""
    y, x = data[OUTCOMES[name]], pd.DataFrame(model_matrix(terms, data), dtype=float)
    if name == "least_squares":
        return sm.OLS(y, x).fit()
    if name == "zero_inflated":
        zero = pd.DataFrame(model_matrix(inflation, data), dtype=float)
        found = sm.ZeroInflatedPoisson(y, x, exog_infl=zero, exposure=data["time"])
        found.exog_names[:] = [n.replace("inflate_", "inflation:") for n in found.exog_names]
    elif name == "logistic":
        found = sm.Logit(y, x)
    else:
        kind = sm.Poisson if name == "poisson" else sm.NegativeBinomial
        found = kind(y, x, exposure=data["time"])
    with warnings.catch_warnings(action="ignore"):
        rough = found.fit(method="bfgs", maxiter=500, disp=0).params
        return found.fit(rough, method="newton", maxiter=200, tol=1e-12, disp=0)


def peer_covariance(name, fit):
    """The inverse of the observed information."""
    if name != "zero_inflated":
        return fit.cov_params()
    # statsmodels' Hessian for this model leaves out the terms between its two parts.
    hessian = sm.tools.numdiff.approx_fprime(fit.params.to_numpy(), fit.model.score, centered=True)
    return pd.DataFrame(np.linalg.inv(-hessian), fit.params.index, fit.params.index)


def assert_same_fit(found, expected, terms=None, rtol=1e-7):
    """Both fits have the same estimates and standard errors, for `terms` or for all."""
    if terms is None:
        assert list(found.params.index) == list(expected.params.index)
        np.testing.assert_allclose(found.loglik, expected.loglik, rtol=1e-9)
        terms = expected.params.index
    np.testing.assert_allclose(found.params[terms], expected.params[terms], rtol=rtol, atol=1e-9)
    np.testing.assert_allclose(found.std_errors[terms], expected.std_errors[terms], rtol=10 * rtol)
