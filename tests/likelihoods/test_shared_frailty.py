"""The marginal term of a shared frailty, against mpmath and closed forms."""

import jax
import mpmath
import numpy as np
import pytest
from frailty_cases import inverse_gaussian_term
from numpy.testing import assert_allclose

import jaxph as jp
from jaxph.likelihoods import shared_frailty

# Events, cumulative hazard and variance.
CASES = np.array(
    [[0, 0.05, 4], [1, 1, 9], [2, 1e-3, 2], [3, 0, 0.5], [7, 2.5, 1e-12], [5000, 6000, 0.5]]
)


@pytest.fixture(autouse=True)
def precise():
    with jax.enable_x64(True), mpmath.workdps(40):
        yield


def gamma(events, hazard, variance):
    rising = mpmath.log(mpmath.rf(1 / variance, events) * variance**events)
    return rising - (1 / variance + events) * mpmath.log1p(variance * hazard)


def lognormal(events, hazard, variance):
    def log_integrand(u):
        return events * u - hazard * mpmath.exp(u) - u**2 / (2 * variance)

    peak = variance * events - mpmath.lambertw(variance * hazard * mpmath.exp(variance * events))
    width = (1 / variance + hazard * mpmath.exp(peak)) ** -0.5
    cuts = [peak + width * k for k in (-80, -20, -6, 0, 6, 20)]
    area = mpmath.quad(lambda u: mpmath.exp(log_integrand(u) - log_integrand(peak)), cuts)
    return log_integrand(peak) + mpmath.log(area / mpmath.sqrt(2 * mpmath.pi * variance))


def hougaard(events, hazard, variance, theta):
    """Leibniz's rule on L' = -psi' L, which is not the recursion that jaxph uses."""
    hazard, variance, theta = map(mpmath.mpf, (hazard, variance, theta))
    rate = variance / (1 - theta)
    growth, moments = 1 + rate * hazard, [1]
    cumulants = [growth ** (theta - 1)]
    for n in range(events):
        cumulants.append(cumulants[-1] * (n + 1 - theta) * rate / growth / (n + 1))
        moments.append(mpmath.fdot(cumulants[: n + 1], moments[::-1]) / (n + 1))
    return mpmath.log(moments[-1] * mpmath.factorial(events)) - (growth**theta - 1) / theta / rate


@pytest.mark.parametrize("exact", [gamma, lognormal])
def test_against_mpmath(exact):
    expected = [float(exact(*map(mpmath.mpf, case))) for case in CASES]
    found = shared_frailty(*CASES.T, family=exact.__name__)
    assert_allclose(found, expected, rtol=1e-13, atol=2e-8 if exact is lognormal else 1e-13)


@pytest.mark.parametrize(("variance", "theta"), [(0.7, 0.3), (5.0, 0.95), (1e-7, 0.01)])
def test_hougaard_against_mpmath_with_hundreds_of_events(variance, theta):
    events, hazard = [0, 1, 4, 300, 600], [2.0, 0.0, 0.3, 20.0, 650.0]
    expected = [
        float(hougaard(*pair, variance, theta)) for pair in zip(events, hazard, strict=True)
    ]
    found = shared_frailty(
        *map(np.array, (events, hazard)), variance, family="hougaard", theta=theta
    )
    assert_allclose(found, expected, rtol=1e-11, atol=1e-12)


def test_hougaard_contains_the_gamma_and_the_inverse_gaussian():
    events, hazard = np.array([0, 3, 40, 5000]), np.array([1.0, 2.0, 30.0, 6000.0])
    found = shared_frailty(events, hazard, 0.5, family="hougaard", theta=0.0)
    assert_allclose(
        found, [float(gamma(*each, mpmath.mpf(0.5))) for each in zip(events, hazard, strict=True)]
    )
    found = shared_frailty(events, hazard, 0.5, family="hougaard", theta=0.5)
    assert_allclose(found[:3], inverse_gaussian_term(events[:3], hazard[:3], 0.5), rtol=1e-12)


@pytest.mark.parametrize("family", ["gamma", "lognormal", "hougaard"])
def test_the_slope_at_a_variance_of_zero_is_the_score(family):
    options = {"theta": 0.4, "most_events": 3} if family == "hougaard" else {}
    term = jax.value_and_grad(lambda v: shared_frailty(3, 1.25, v, family=family, **options))
    score = ((3 - 1.25) ** 2 - (1.25 if family == "lognormal" else 3)) / 2
    assert_allclose(term(0.0), [-1.25, score], rtol=1e-9)


def test_mistakes():
    options = {"family": "hougaard", "theta": 0.5}
    assert np.isnan(shared_frailty(np.array([1.5, 4]), 1.0, 1.0, most_events=3, **options)).all()
    with pytest.raises(jp.DataError, match="most_events"):
        jax.jit(lambda events: shared_frailty(events, 1.0, 1.0, **options))(2)
    with pytest.raises(jp.DataError, match="theta"):
        shared_frailty(1, 1.0, 1.0, theta=0.5)
