"""Newton's statuses and derivatives, and Adam beside Newton."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from regression_cases import assert_same_fit, model, simulated

import jaxph as jp
from jaxph._solvers.kernel import LinearKernel, LinearRows, sweep_over
from jaxph._solvers.linear import solve_definite

ONE_ROW = {"one": [1.0]}


def maximise(function, start, **options):
    return jp.Custom(lambda p, c: function(p) * c["one"], np.array(start)).fit(ONE_ROW, **options)


def valley(p):
    return -100 * (p[1] - p[0] ** 2) ** 2 - (1 - p[0]) ** 2


def test_newton_follows_a_curved_valley():
    fit = maximise(valley, [-1.2, 1.0])
    assert (fit.status, fit.params.tolist()) == ("converged", approx([1, 1]))
    assert_allclose(fit.cov, np.linalg.inv([[802, -400], [-400, 200]]), rtol=1e-5)
    with pytest.raises(jp.ConvergenceError, match="out of steps"):
        maximise(valley, [-1.2, 1.0], solver=jp.Newton(max_steps=5))


def test_newton_backs_off_from_where_the_likelihood_is_undefined():
    assert maximise(lambda p: jnp.log(p[0]) - p[0], [50.0]).params.item() == approx(1)


@pytest.mark.parametrize(
    ("function", "start", "message"),
    [
        (lambda p: p[0] ** 2 - p[0] ** 4 - p[1] ** 2, [0.0, 1.0], "not a maximum"),
        (lambda p: jnp.log(p[0]), [-1.0], "not finite at the starting values"),
        (lambda p: p[0], [0.0], "steps|not a maximum"),
        (lambda p: -jnp.abs(p[0] - 0.3) + p[0] / 2, [2.0], "steps|not a maximum"),
    ],
    ids=["saddle", "undefined", "unbounded", "kink"],
)
def test_what_is_no_maximum_is_never_converged(function, start, message):
    with pytest.raises(jp.ConvergenceError, match=message):
        maximise(function, start)


@pytest.mark.parametrize("in_pairs", [False, True])
def test_the_structured_derivatives_are_those_of_autodiff(in_pairs):
    random, count = np.random.default_rng(0), 5 * 2048
    x, z = random.normal(size=(3, count)), random.normal(size=(2, count))
    rows, theta = LinearRows(random.random(count), (x, z), ()), random.normal(size=6) / 3
    kernel = LinearKernel(lambda a, b, c: jnp.sin(a * b) - jnp.exp(a + b * c), 1, in_pairs)

    def plain(theta):
        return kernel.function(theta[:3] @ x, theta[3:5] @ z, theta[5]) @ rows.weight

    with jax.enable_x64(True):
        found = jax.jit(lambda rows: kernel.quadratic(theta, None, sweep_over(rows, count)))(rows)
        expected = jax.jit(lambda at: (plain(at), jax.grad(plain)(at), -jax.hessian(plain)(at)))(
            theta
        )
    for ours, theirs in zip(found, expected, strict=False):
        assert_allclose(ours, theirs, rtol=1e-10)


@pytest.mark.parametrize("size", [5, 70])
def test_batches_of_linear_systems(size):
    root = np.random.default_rng(0).normal(size=(3, size, 2 * size))
    matrices, vectors = root @ root.mT * np.array([1, -1, 1])[:, None, None], root[..., 0]
    with jax.enable_x64(True):
        found, definite = map(np.asarray, jax.jit(jax.vmap(solve_definite))(matrices, vectors))
    assert definite.tolist() == [True, False, True]
    assert_allclose(found[::2], np.linalg.solve(matrices, vectors[..., None])[::2, :, 0])


@pytest.mark.parametrize("name", ["poisson", "negative_binomial", "least_squares"])
def test_adam_agrees_with_newton(name, data):
    expected = model(name).fit(data)
    finished = model(name).fit(data, solver=jp.Adam())
    assert finished.status == "converged"
    assert_same_fit(finished, expected, rtol=1e-6)
    alone = model(name).fit(data, solver=jp.Adam(finish=False))
    assert (abs(alone.params - expected.params) < 1e-3 * expected.std_errors).all()


def test_minibatches():
    data = simulated(n=20_000).sort_values("count")
    expected = model("poisson").fit(data, weights="repeats")

    def fit(**options):
        solver = jp.Adam(0.02, steps=3000, batch_size=500, **options)
        return model("poisson").fit(data, weights="repeats", solver=solver)

    rough = fit(finish=False)
    assert (abs(rough.params - expected.params) < 2 * expected.std_errors).all()
    assert rough.status == "stopped" and "not reliable" in rough.notes[0]
    assert rough.params.equals(fit(finish=False).params)
    assert not rough.params.equals(fit(finish=False, seed=1).params)
    assert_same_fit(fit(), expected, rtol=1e-6)


def test_any_optax_transformation_and_no_hidden_newton_step():
    solver = jp.Adam(optimizer=optax.sgd(0.25), steps=2, finish=False)
    fit = maximise(lambda p: -((p[0] - 8) ** 2), [0.0], solver=solver)
    assert (fit.params.item(), fit.loglik, fit.status) == (6, -4, "stopped")


def test_adam_over_groups(areas):
    found, expected = (model("poisson").fit_by(areas, "area", solver=s) for s in (jp.Adam(), None))
    assert_allclose(found.summary()["estimate"], expected.summary()["estimate"], atol=1e-8)


@pytest.mark.parametrize(
    "make",
    [
        lambda: jp.Newton(max_steps=0),
        lambda: jp.Newton(max_steps="many"),
        lambda: jp.Newton(tolerance=1),
        lambda: jp.Adam(optax.adam(0.1)),
        lambda: jp.Adam(steps=1e3),
        lambda: jp.Adam(batch_size=0),
        lambda: jp.Adam(seed=-1.5),
        lambda: jp.Adam(optimizer="adam"),
        lambda: model("poisson").fit(simulated(), solver="adam"),
    ],
)
def test_bad_settings(make):
    with pytest.raises(jp.DataError):
        make()
