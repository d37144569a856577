"""The laws as Senkuviene's paper prints them, in mpmath, and tables made from them."""

import mpmath as mp
import numpy as np
import pandas as pd

TABLE = "Counts(age, age + 1, deaths, person_years) ~ 1"
FAMILIES = {
    "weibull": lambda L, **_: L,
    "logit": lambda L, **_: mp.log1p(L),
    "bajen": lambda L, **_: mp.expm1(L),
    "gamma": lambda L, rho2, **_: mp.log1p(rho2 * L) / rho2,
    "hougaard": lambda L, rho2, theta, **_: (
        (1 - theta) / (theta * rho2) * mp.expm1(theta * mp.log1p(rho2 * L / (1 - theta)))
    ),
    "probit": lambda L, **_: (
        -(mp.log1p(-mp.ncdf(mp.log(L))) if L < 1 else mp.log(mp.ncdf(-mp.log(L))))
    ),
}
_CURVES = {
    1: lambda t, k: mp.log(t),
    3: lambda t, k: (t**k - t**-k) / (2 * k),
    4: lambda t, k: mp.log(mp.log1p(t**k)),
    5: lambda t, k: mp.log(mp.expm1(k * t)),
}
_IN_U = {2: 1, 6: 4, 7: 3, 8: 5}


def log_l(transform, t, alpha=None, beta=None, k=None, H=None, Q=None, gamma=None, **_):
    t = mp.mpf(t)
    if transform == "gompertz":
        return alpha + mp.log(mp.expm1(k * t) / k)
    if transform == 9:
        return mp.log(-Q * mp.log1p(-mp.expm1(gamma * t) / mp.expm1(gamma * H)))
    if transform in _IN_U:
        transform, t = _IN_U[transform], t / (H - t)
    return alpha + beta * _CURVES[transform](t, k)


def infant(t, lambda_, sigma2):
    return mp.log1p(sigma2 * lambda_ * t) / sigma2


def cumulative_hazard(family, transform, params, log_ratio=0.0):
    """The whole law, as a function of one time."""
    # Some formulas are 0 / 0 on a limit.
    params = {name: mp.mpf(float(value) or 1e-30) for name, value in dict(params).items()}

    def at(t):
        if t == 0:
            return mp.mpf(0)
        total = FAMILIES[family](mp.exp(log_l(transform, t, **params) + log_ratio), **params)
        if "lambda" in params:
            total += infant(t, params["lambda"], params["sigma2"])
        return total + params.get("c", 0) * t

    return at


def of_fit(fit, log_ratio=0.0):
    """The cumulative hazard that a fit's printed parameters give."""
    return cumulative_hazard(fit.model.family, fit.model.transform, fit.params, log_ratio)


def increments(cumulative, start, end):
    pairs = zip(np.asarray(start).tolist(), np.asarray(end).tolist(), strict=True)
    with mp.workdps(30):
        return np.array([float(cumulative(b) - cumulative(a)) for a, b in pairs])


def table(cumulative, ages, exposure, years=1, seed=0):
    """Poisson deaths at single ages."""
    ages = np.asarray(ages)
    means = np.tile(exposure * increments(cumulative, ages, ages + 1), years)
    return pd.DataFrame(
        {
            "year": np.repeat(np.arange(years), len(ages)),
            "age": np.tile(ages, years),
            "deaths": np.random.default_rng(seed).poisson(means),
            "person_years": float(exposure),
        }
    )
