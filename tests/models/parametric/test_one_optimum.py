"""Laws that go straight to Newton's method, against R and against the search."""

from dataclasses import replace
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxph as jp
from jaxph._models.parametric import direct, estimation
from jaxph._solvers.kernel import Kernel

# survreg(Surv(followup, death) ~ age + male, weights = 1 + age %% 3), as proportional hazards:
# the estimates, their errors by the delta method, and the log-likelihood.
WEIBULL = (
    [-9.1477219713201, 1.0318450183533, 0.0550148411667, 0.3717129993830],
    [0.22112646629322, 0.02042779252504, 0.00231367364468, 0.04638958035160],
    -10999.2624667,
)
EXPONENTIAL = (
    [-8.9307642812048, 0.0541367209121, 0.3658867593765],
    [0.1715311230424, 0.0022407025536, 0.0462345263337],
    -11000.4997864,
)
FORMULA = "Surv(entry, exit, event) ~ x + level"


class Squared(jp.laws.Transform):
    Q: jax.Array = jp.laws.parameter("factor")

    def log_l(self, t):
        return jnp.log(self.Q) + jnp.log(t + t**2)


def by_search():
    return mock.patch.object(direct, "has_one_optimum", return_value=False)


def without_search():
    return mock.patch.object(estimation, "Stack", side_effect=AssertionError)


def simulated(seed, count, shape=1.5, unit=1.0, late=0.5, shares=(0.5, 0.3, 0.2)):
    rng = np.random.default_rng(seed)
    x, level = rng.normal(size=count), rng.choice(3, count, p=shares)
    entry = rng.exponential(0.5, count) * (rng.random(count) < late)
    death = entry + rng.exponential(size=count) / np.exp(0.5 * x - 0.4 * level)
    exit = np.minimum(death, entry + rng.exponential(1.5, count))
    times = {"entry": unit * entry ** (1 / shape), "exit": unit * exit ** (1 / shape)}
    traits = {"x": 2000 + x, "level": np.array(list("abc"))[level]}
    return pd.DataFrame({**times, **traits, "event": (exit == death) * 1})


def assert_alike(found, wanted):
    assert found.status == wanted.status and found.notes == wanted.notes
    assert found.loglik == pytest.approx(wanted.loglik, rel=1e-9)
    errors = np.nan_to_num(wanted.std_errors)
    assert np.isclose(found.params, wanted.params, 1e-7, 1e-4 * errors, equal_nan=True).all()
    assert_allclose(found.std_errors, wanted.std_errors, rtol=1e-4)


@pytest.mark.parametrize(("fixed", "wanted"), [(None, WEIBULL), ({"beta": 1}, EXPONENTIAL)])
def test_agrees_with_survreg(fixed, wanted, weibull, mgus):
    with without_search():
        fit = replace(weibull, fixed=fixed).fit(mgus.assign(w=1 + mgus["age"] % 3), weights="w")
    assert_allclose(fit.params.drop(list(fixed or ())), wanted[0], rtol=1e-8)
    assert_allclose(fit.std_errors.drop(list(fixed or ())), wanted[1], rtol=1e-6)
    assert fit.loglik == pytest.approx(wanted[2], abs=1e-6)


@pytest.mark.parametrize("late", [False, True])
def test_the_derivatives_are_those_of_autodiff(late):
    rng, kernel = np.random.default_rng(0), direct.LogLinearKernel()
    design = np.vstack([np.ones(30), rng.normal(size=(3, 30))])
    length = rng.exponential(size=30) if late else None
    rows = direct.LogLinearRows(rng.random(30), rng.integers(0, 2, 30), design, length)
    with jax.enable_x64(True):
        theta, shared = jnp.array([-0.5, 0.7, 0.2, -0.3]), kernel.prepare(None, lambda f: f(rows))
        found = kernel.quadratic(theta, shared, lambda f: f(rows))
        wanted = Kernel.quadratic(kernel, theta, shared, lambda f: f(rows))
    for ours, theirs in zip(found[:3], wanted[:3], strict=True):
        assert_allclose(ours, theirs, rtol=1e-11)


@pytest.mark.parametrize("late", [0.0, 0.5, 1.0])
@pytest.mark.parametrize(("shape", "unit"), [(0.3, 1e-4), (1.0, 1.0), (12.0, 3e4)])
def test_agrees_with_the_search(shape, unit, late):
    model, data = jp.Parametric(FORMULA), simulated(int(shape + 10 * late), 250, shape, unit, late)
    with without_search():
        found = model.fit(data)
    with by_search():
        assert_alike(found, model.fit(data))


@pytest.mark.parametrize(
    "options",
    [
        {"fixed": {"level[T.b]": -0.4}},
        {"transform": "gompertz", "fixed": {"k": 0.3}},
        {"transform": 2, "fixed": {"H": 20.0}},
        {"transform": Squared},
    ],
)
def test_any_law_without_a_free_shape(options):
    model, data = jp.Parametric(FORMULA, **options), simulated(1, 250).eval("x = x - 2000")
    with without_search():
        found = model.fit(data, robust=True)
    with by_search():
        assert_alike(found, model.fit(data, robust=True))


def test_large_data():
    model, data = jp.Parametric(FORMULA), simulated(2, 9000)
    with without_search():
        found = model.fit(data)
    with by_search():
        assert_alike(found, model.fit(data))


def test_groups_and_resamples_with_few_or_no_events_in_a_level():
    parts = [simulated(i, 12 + i, shares=(0.7, 0.2, 0.1)).assign(group=i) for i in range(40)]
    parts[0] = parts[0].assign(entry=0.0, exit=1.0)
    model, data = jp.Parametric(FORMULA), pd.concat(parts, ignore_index=True)
    found = model.fit_by(data, "group")
    with by_search():
        wanted = model.fit_by(data, "group")
    assert set(found.statistics["status"]) == {"converged", "boundary", "failed"}
    assert found.notes == wanted.notes and list(found) == list(wanted)
    for group in wanted.statistics.query("status != 'failed'")["group"]:
        assert_alike(found[group], wanted[group])

    rare = parts[-1].assign(event=lambda d: d["event"].where(d["level"] != "c", d.index % 2))
    for kind in ("row", "parametric"):
        found = model.fit(rare).bootstrap(60, kind=kind, seed=1).replicates
        with by_search():
            wanted = model.fit(rare).bootstrap(60, kind=kind, seed=1).replicates
        assert_allclose(found, wanted, rtol=1e-4, atol=1e-5)
