"""Families, transforms and terms against mpmath: values and two derivatives, up to the limits."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import law_formulas as paper
import mpmath as mp
import numpy as np
import pytest

from jaxph import likelihoods
from jaxph.laws import FAMILIES, TRANSFORMS, Infant, Law, Makeham

# Stands for a limit at which the paper's formula is 0 / 0.
NEAR_ZERO = "1e-30"
LINE = {"alpha": [-13.3], "beta": [0.585]}
AGES = [1e-6, 0.999, 1.0, 70.0]
HORIZONS = [70.001, 140.0, 1e9]
TRANSFORM_GRIDS = {
    1: LINE,
    2: {**LINE, "H": HORIZONS},
    3: {**LINE, "k": [0.0, 1e-7, 0.003, 1.25]},
    4: {**LINE, "k": [0.0, 1e-7, 0.003, 1.25, 60.0]},
    5: {**LINE, "k": [1e-9, 0.009, 0.1, 30.0]},
    6: {**LINE, "k": [0.0, 0.003, 8.0], "H": HORIZONS},
    7: {**LINE, "k": [0.0, 0.003, 2.2], "H": HORIZONS},
    8: {**LINE, "k": [1e-9, 2.0], "H": HORIZONS},
    9: {"Q": [3.0], "gamma": [1e-9, 0.1, 2.0], "H": [70.001, 140.0, 1e4]},
    "gompertz": {"alpha": [-10.0], "k": [-20.0, -0.1, 0.0, 1e-7, 0.1, 20.0]},
}
LOG_LS = [-60.0, -4.6, 0.0, 3.0, np.log(1e15)]
VARIANCES = [0.0, 1e-12, 0.009, 1.0, 341.0]
FAMILY_GRIDS = {
    "weibull": {"log_l": LOG_LS},
    "logit": {"log_l": [*LOG_LS, 900.0]},
    "bajen": {"log_l": [*LOG_LS[:-1], 6.0]},
    "gamma": {"log_l": LOG_LS, "rho2": VARIANCES},
    "hougaard": {"log_l": LOG_LS, "rho2": VARIANCES, "theta": [0.0, 1e-9, 0.08, 0.99]},
    "probit": {"log_l": [-30.0, *LOG_LS[1:]]},
}
# Optimising these programs would take far longer than running them.
jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def exact_expansion(function, point):
    """The value, gradient and Hessian, by central differences at 150 digits."""
    with mp.workdps(150):
        x = np.array([mp.mpf(value) if value else mp.mpf(NEAR_ZERO) for value in point])
        h = mp.mpf("1e-45")
        moves = h * np.eye(len(x), dtype=int).astype(object)
        value = function(*x)
        up, down = ([function(*(x + sign * move)) for move in moves] for sign in (1, -1))
        hessian = np.empty((len(x), len(x)))
        for i, j in itertools.combinations_with_replacement(range(len(x)), 2):
            both = function(*(x + moves[i] + moves[j])) + function(*(x - moves[i] - moves[j]))
            rest = up[i] + down[i] + up[j] + down[j] - 2 * value
            hessian[i, j] = hessian[j, i] = (both - rest) / (2 * h * h)
        gradient = [float((a - b) / (2 * h)) for a, b in zip(up, down, strict=True)]
        return float(value), np.array(gradient), hessian


def assert_agrees(ours, exact, grid):
    """Each derivative to 1e-8 of its size, or to the rounding error of the largest of its order."""
    points = np.array(list(itertools.product(*grid.values())))

    def named(function):
        return lambda *x: function(**dict(zip(grid, x, strict=True)))

    def expansion(x):
        def slope(x):
            value, gradient = jax.value_and_grad(lambda x: named(ours)(*x))(x)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(x)
        return value, gradient, hessian

    found = map(np.asarray, jit(jax.vmap(expansion))(points))
    for point, *parts in zip(points, *found, strict=True):
        wanted = exact_expansion(named(exact), point)
        unit = np.where(point == 0, 1.0, np.abs(point))
        for part, value, scale in zip(parts, wanted, (1, unit, np.outer(unit, unit)), strict=True):
            largest = max(abs(wanted[0]), np.abs(value * scale).max())
            close = np.abs(part - value) <= 1e-8 * np.abs(value) + 1e-13 * largest / scale
            assert np.all(close), (dict(zip(grid, point, strict=True)), part, value)


@pytest.mark.parametrize("name", TRANSFORM_GRIDS)
def test_transforms(name):
    assert_agrees(
        lambda t, **params: TRANSFORMS[name](**params).log_l(t),
        lambda t, **params: paper.log_l(name, t, **params),
        {"t": AGES, **TRANSFORM_GRIDS[name]},
    )


@pytest.mark.parametrize("name", FAMILY_GRIDS)
def test_families(name):
    assert_agrees(
        lambda log_l, **params: FAMILIES[name](**params).cumulative_hazard(log_l),
        lambda log_l, **params: paper.FAMILIES[name](mp.exp(log_l), **params),
        FAMILY_GRIDS[name],
    )


def test_the_infant_term():
    assert_agrees(
        lambda t, **params: Infant(**params).cumulative_hazard(t),
        paper.infant,
        {"t": AGES, "lambda_": [1e-9, 0.042, 1e6], "sigma2": [0.0, 1e-6, 376.0]},
    )


def papers_men():
    """The law that the paper prints for men, whose L is near 1e15 at age 70."""
    line, frailty = {"alpha": -13.3, "beta": 0.585, "k": 1.25}, {"rho2": 341.0, "theta": 0.08}
    law = Law(FAMILIES["hougaard"](**frailty), TRANSFORMS[3](**line), Infant(0.042, 376.0))
    params = {**line, **frailty, "lambda": 0.042, "sigma2": 376.0}
    return law, paper.cumulative_hazard("hougaard", 3, params)


def test_a_whole_law_and_its_likelihood():
    law, exact = papers_men()
    ages, events = np.array([0.01, 1.0, 30.0, 70.0, 100.0]), np.array([1, 0, 1, 1, 0])

    @jit
    def evaluate(law):
        loglik = likelihoods.parametric(law, ages, events, entry=ages / 2)
        return law.survival(ages), law.hazard(ages), loglik

    survival, hazard, loglik = evaluate(law)
    hazards = np.array([float(mp.diff(exact, age)) for age in ages])
    np.testing.assert_allclose(survival, np.exp(-paper.increments(exact, 0 * ages, ages)), 1e-11)
    np.testing.assert_allclose(hazard, hazards, rtol=1e-11)
    wanted = events * np.log(hazards) - paper.increments(exact, ages / 2, ages)
    np.testing.assert_allclose(loglik, wanted, rtol=1e-11)


def test_derivatives_at_time_zero_and_past_the_horizon_are_zero():
    def cumulative(x, t):
        family, transform = FAMILIES["hougaard"](*x[:2]), TRANSFORMS[7](*x[2:6])
        return Law(family, transform, Infant(*x[6:8]), Makeham(x[8])).cumulative_hazard(t)

    x = jnp.array([0.0, 0.0, -3.0, 2.0, 0.0, 110.0, 0.04, 0.0, 0.0])
    each = jax.vmap(
        lambda t: (*jax.value_and_grad(cumulative)(x, t), jax.hessian(cumulative)(x, t))
    )
    value, gradient, hessian = jit(each)(jnp.array([0.0, 110.0, 200.0]))
    assert value.tolist() == [0, np.inf, np.inf]
    assert not gradient.any() and not hessian.any()


def test_the_hazard_at_time_zero_is_its_limit():
    power = Law(FAMILIES["weibull"](), TRANSFORMS[1](alpha=-2.0, beta=jnp.array([0.5, 1.0, 2.0])))
    hazard = jit(Law.hazard)
    np.testing.assert_allclose(hazard(power, np.zeros(3)), [np.inf, np.exp(-2), 0])
    added = Law(
        FAMILIES["logit"](), TRANSFORMS["gompertz"](-2.0, 0.1), Infant(3.0, 9.0), Makeham(1.0)
    )
    assert hazard(added, 0.0) == pytest.approx(np.exp(-2) + 3 + 1)


@pytest.mark.parametrize("name", TRANSFORM_GRIDS)
def test_survival_falls_from_one_and_never_rises(name):
    random, ages = np.random.default_rng(0), np.append(0, np.geomspace(1e-8, 300, 200))

    def drawn(grid):
        return {n: random.choice(values, (40, 1)) for n, values in grid.items() if n != "log_l"}

    transform = TRANSFORMS[name](**drawn(TRANSFORM_GRIDS[name]))
    laws = [Law(FAMILIES[f](**drawn(grid)), transform) for f, grid in FAMILY_GRIDS.items()]
    for survival in jit(lambda laws: [law.survival(ages) for law in laws])(laws):
        survival = np.asarray(survival)
        assert (survival[:, 0] == 1).all() and (survival >= 0).all()
        assert (np.diff(survival) <= 1e-15).all()


@pytest.mark.parametrize("outer", ["gamma", "hougaard"])
def test_families_at_their_limits_are_the_simpler_ones(outer):
    log_l = np.array(LOG_LS)
    at_zero = {"theta": 0.0} if outer == "hougaard" else {}
    for rho2, wanted in {0.0: np.exp(log_l), 1.0: np.log1p(np.exp(log_l))}.items():
        found = FAMILIES[outer](rho2=rho2, **at_zero).cumulative_hazard(log_l)
        np.testing.assert_allclose(found, wanted, rtol=1e-13)


@pytest.mark.parametrize(
    ("family", "frailty", "transform", "line"),
    [
        ("gamma", {"rho2": 0.2}, "gompertz", {"alpha": -10, "k": 0.1}),
        ("gamma", {"rho2": 1e6}, 2, {"alpha": -5.0, "beta": 1, "H": 110}),
        ("hougaard", {"rho2": 341.0, "theta": 0.08}, 3, {"alpha": -13.3, "beta": 0.585, "k": 1.25}),
        ("probit", {}, 1, {"alpha": -6.0, "beta": 1.5}),
        ("logit", {}, 9, {"Q": 3.0, "gamma": 0.1, "H": 110.0}),
    ],
)
def test_float32_under_strict_promotion(family, frailty, transform, line):
    ages, events = np.array([0, 1, 30, 100], np.uint8), np.array([[False, True, False, True]])
    law = Law(FAMILIES[family](**frailty), TRANSFORMS[transform](**line), None, Makeham(1e-9))
    exact = paper.cumulative_hazard(family, transform, {**frailty, **line})
    with mp.workdps(80):
        times = [mp.mpf(int(age)) + mp.mpf("1e-20") for age in ages]
        hazards = np.array([float(mp.diff(exact, t)) for t in times]) + 1e-9
        totals = np.array([float(exact(t)) for t in times]) + 1e-9 * ages

    def evaluate(law):
        def total(law):
            return likelihoods.parametric(law, ages, events, entry=0).sum()

        each = jax.tree.map(lambda value: jnp.full((1, 1), value), law)
        return each.hazard(ages), *jax.value_and_grad(total)(jax.tree.map(jnp.float32, law))

    with (
        jax.enable_x64(False),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        hazard, loglik, slopes = jit(evaluate)(law)
    np.testing.assert_allclose(hazard[0], hazards, rtol=1e-4)
    np.testing.assert_allclose(loglik, (events * np.log(hazards) - totals).sum(), rtol=1e-5)
    assert np.isfinite(jax.tree.leaves(slopes)).all()
