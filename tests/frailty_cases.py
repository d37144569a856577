"""Data and models for the tests of shared frailty. Most have one shape, and so share programs."""

import json
from functools import cache

import numpy as np
from scipy import optimize, special
from support import REFERENCE

import jaxph as jp

FROM_R = json.loads((REFERENCE / "hazards_from_r.json").read_text())
BREAKS = np.array([0, 100, 200, 300, 440])
INFECTIONS = "Surv(entry, exit, infection) ~ placebo + age"
VARIANCE = "frailty:patient"


def cgd():
    return jp.datasets.load("cgd").assign(placebo=lambda d: (d["treatment"] == "placebo") * 1)


def evenly_spread():
    """The same rows in 70 groups, which have as equal numbers of infections as can be."""
    return cgd().assign(patient=lambda d: d["infection"].rank(method="first").astype(int) % 70)


def piecewise(family="gamma", formula=INFECTIONS, **options):
    frailty = family and jp.Frailty("patient", family=family, **options)
    return jp.PiecewiseExponential(formula, breaks=BREAKS.tolist(), frailty=frailty)


@cache
def infections(family="gamma"):
    return piecewise(family).fit(cgd())


@cache
def kidney(family="gamma"):
    frailty = family and jp.Frailty("patient", family=family)
    model = jp.Parametric("Surv(days, infection) ~ age + sex", frailty=frailty)
    return model.fit(jp.datasets.load("kidney"))


def stepped(log_hazards, start, end):
    """The cumulative baseline hazard on `BREAKS`."""
    start, end = (np.asarray(times, dtype=float)[..., None] for times in (start, end))
    spent = np.minimum(end, BREAKS[1:]) - np.maximum(start, BREAKS[:-1])
    return np.maximum(spent, 0) @ np.exp(log_hazards)


def gamma_term(events, hazard, variance):
    size = 1 / variance
    rising = special.gammaln(size + events) - special.gammaln(size) + events * np.log(variance)
    return rising - (size + events) * np.log1p(variance * hazard)


def inverse_gaussian_term(events, hazard, variance):
    """Hougaard's at theta = 1/2, by Bessel functions."""
    growth = 1 + 2 * variance * hazard
    at = np.sqrt(growth) / variance
    bessel = np.log(special.kve(events - 0.5, at) / special.kve(0.5, at))
    return bessel - events / 2 * np.log(growth) + (1 - np.sqrt(growth)) / variance


def by_patient(terms, rows, truncated=False):
    """Each patient's log-likelihood under gamma frailty. The last term is the log variance."""
    group, linear = rows["patient"].factorize(sort=True)[0], rows[["placebo", "age"]] @ terms[4:6]
    log_hazard = terms[np.searchsorted(BREAKS, rows["exit"]) - 1] + linear
    before, whole = (
        np.bincount(group, np.exp(linear) * stepped(terms[:4], 0, rows[name]))
        for name in ("entry", "exit")
    )
    events, variance = np.bincount(group, rows["infection"]), np.exp(terms[6])
    own = np.bincount(group, rows["infection"] * log_hazard)
    if truncated:
        return own + gamma_term(events, whole, variance) - gamma_term(0, before, variance)
    return own + gamma_term(events, whole - before, variance)


def on_line(fit):
    """The estimates, with the last as its log."""
    return np.append(fit.params.iloc[:-1], np.log(fit.params.iloc[-1]))


def slopes(function, at, step=1e-5):
    moves = step * np.eye(len(at))
    return np.array([(function(at + move) - function(at - move)) / (2 * step) for move in moves])


def assert_is_maximum(fit, loglik, at=None):
    """`loglik` has the fit's value, no slope, and the curvature behind its standard errors."""
    at = on_line(fit) if at is None else at
    covariance = np.linalg.inv(-slopes(lambda x: slopes(loglik, x, 1e-4), at, 1e-4))
    errors = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(loglik(at), fit.loglik, rtol=1e-10)
    np.testing.assert_allclose(covariance @ slopes(loglik, at) / errors, 0, atol=1e-4)
    stretch = np.where(at == fit.params, 1, fit.params)
    np.testing.assert_allclose(fit.std_errors, errors * stretch, rtol=2e-3)


def profiled(loglik, at, place, value):
    """The highest log-likelihood with one term held."""
    found = optimize.minimize(lambda x: -loglik(np.insert(x, place, value)), np.delete(at, place))
    return -found.fun
