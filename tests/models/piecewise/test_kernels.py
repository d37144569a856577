"""The structured derivatives against autodiff of the plain likelihoods, and the solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from lowering import lowering_for_cuda
from numpy.testing import assert_allclose
from piecewise_cases import BREAKS, MGUS, any_union, by_cause, poisson, split

import jaxph as jp
from jaxph._results.front import contents
from jaxph._solvers.kernel import Kernel, sweep_over

EDGES = [0.0, 1.0, 2.5, np.inf]


def records(count, seed=0):
    rng = np.random.default_rng(seed)
    entry = rng.uniform(0, 2, count) * rng.integers(0, 2, count)
    return pd.DataFrame(
        {
            "entry": entry,
            "exit": entry + rng.exponential(1.5, count),
            "cause": rng.integers(0, 3, count),
            "x": rng.normal(size=count),
            "z": rng.normal(3, 2, count),
            "s": rng.integers(0, 2, count),
            "w": rng.integers(1, 4, count),
        }
    )


def one_problem(fit):
    fitted = contents(fit)
    problem = fitted.form.problem(fitted.sample.batch, fitted.estimates.solved.coordinates)
    rows, shared = jax.tree.map(lambda v: jnp.asarray(v[0]), (problem.rows, problem.shared))
    return problem.kernel, rows, shared, sweep_over(rows, problem.n_rows)


@pytest.mark.parametrize("baseline", ["separate", "proportional", "equal"])
def test_structured_derivatives_equal_autodiff_away_from_the_maximum(baseline):
    model = jp.CompetingRisks(
        "Surv(entry, exit, cause) ~ x + z", breaks=EDGES, strata="s", baseline=baseline
    )
    fit = model.fit(records(200), weights="w")
    m = contents(fit).form.terms.n_baseline
    with jax.enable_x64(True):
        kernel, rows, shared, sweep = one_problem(fit)
        theta = contents(fit).estimates.solved.theta[0] + 0.3
        found = jax.jit(lambda t: kernel.quadratic(t, kernel.prepare(shared, sweep), sweep))(theta)
        params = jnp.concatenate([found.eliminated.values, theta])

        def plain(params):
            return rows.weight @ kernel.loglik(params, rows, shared)

        derivatives = jax.jit(lambda p: (plain(p), jax.grad(plain)(p), jax.hessian(plain)(p)))
        value, gradient, hessian = map(np.asarray, derivatives(params))
    inverse = np.linalg.inv(-hessian[:m, :m])
    assert_allclose(found.value, value, rtol=1e-13)
    assert_allclose(gradient[:m], 0, atol=1e-10)
    assert_allclose(found.gradient, gradient[m:], atol=1e-10)
    schur = -hessian[m:, m:] - hessian[m:, :m] @ inverse @ hessian[:m, m:]
    assert_allclose(found.information, schur, atol=1e-10)
    assert_allclose(found.eliminated.loading, inverse @ hessian[:m, m:], atol=1e-12)
    assert_allclose(np.diag(found.eliminated.variance), inverse, atol=1e-12)


def test_the_fit_is_the_maximum_of_the_public_likelihood_with_its_hessian():
    rows = records(200)
    model = jp.CompetingRisks("Surv(entry, exit, cause) ~ x + z", breaks=EDGES, strata="s")
    fit = model.fit(rows, weights="w")
    arrays = {name: values.to_numpy() for name, values in rows.items()}

    def plain(params):
        predictor = params[12:].reshape(2, 2) @ np.stack([arrays["x"], arrays["z"]])
        return arrays["w"] @ jp.likelihoods.competing_risks(
            params[:12].reshape(2, 2, 3),
            np.array(EDGES),
            arrays["exit"],
            arrays["cause"],
            predictor=predictor,
            entry=arrays["entry"],
            stratum=arrays["s"],
        )

    with jax.enable_x64(True):
        derivatives = jax.jit(lambda p: (plain(p), jax.grad(plain)(p), jax.hessian(plain)(p)))
        value, gradient, hessian = map(np.asarray, derivatives(fit.params.to_numpy()))
    assert_allclose(fit.loglik, value, rtol=1e-13)
    assert_allclose(gradient, 0, atol=1e-9)
    assert_allclose(fit.cov, np.linalg.inv(-hessian), atol=1e-8)


@pytest.mark.parametrize("baseline", ["separate", "proportional"])
def test_derivatives_of_rows_across_breaks_equal_autodiff(unions, baseline):
    model = by_cause(
        "cohort", breaks=[15, 20, 25, 36], shift={"higher": {True: 1.4}}, baseline=baseline
    )
    fit = model.fit(unions)
    with jax.enable_x64(True):
        kernel, _, shared, sweep = one_problem(fit)
        theta = np.nan_to_num(contents(fit).estimates.solved.theta[0], neginf=-5) + 0.2
        found = jax.jit(lambda t: kernel.quadratic(t, shared, sweep))(theta)
        plain = jax.jit(lambda t: Kernel.quadratic(kernel, t, shared, sweep))(theta)
    for name in ("value", "gradient", "information"):
        assert_allclose(getattr(found, name), getattr(plain, name), rtol=1e-10, atol=1e-9)


def test_the_public_likelihood_on_paper():
    with jax.enable_x64(True):
        found = jp.likelihoods.piecewise_exponential(
            np.log([0.1, 0.4]),
            np.array([0.0, 2.0, 5.0]),
            np.array([2.0, 3.0, 9.0]),
            np.array([1, 1, 1]),
            entry=np.array([0.0, 1.0, 4.0]),
            predictor=np.log([1.0, 2.0, 1.0]),
        )
    assert_allclose(found, [np.log(0.1) - 0.2, np.log(0.8) - 2 * 0.5, -0.4], rtol=1e-14)


def test_data_large_enough_for_chunks_and_a_subsample_start_agree_with_statsmodels():
    rows = records(200_000).assign(x=lambda r: (r["x"] + r["cause"] > 1) * 1.0)
    fit = jp.PiecewiseExponential("Surv(entry, exit, cause > 0) ~ x", breaks=EDGES).fit(rows)
    long = split(rows, rows["entry"], rows["exit"], rows["cause"] > 0, EDGES)
    cells = long.groupby(["k", "x"], as_index=False)[["d", "time"]].sum()
    peer = poisson(cells, pd.get_dummies(cells["k"]).assign(x=cells["x"]))
    assert_allclose(fit.params, peer.params, rtol=1e-9)
    assert_allclose(fit.std_errors, peer.bse, rtol=1e-6)


def test_adam_agrees_with_newton(deaths, mgus):
    alone = MGUS.fit(mgus, solver=jp.Adam(steps=1500, finish=False))
    assert_allclose(alone.params, deaths.params, atol=1e-5)
    finished = MGUS.fit(mgus, solver=jp.Adam(steps=50, batch_size=64))
    assert_allclose(finished.params, deaths.params, atol=1e-9)


def test_adam_on_a_table_with_an_empty_interval(unions):
    found = any_union().fit(unions, solver=jp.Adam(steps=100))
    assert_allclose(found.params, any_union().fit(unions).params, atol=1e-8)


def test_a_failure_tells_what_was_noted_of_the_rows():
    rows = {"t": [1, 2, 3, 0, 0], "d": [1, 0, 1, 1, 1], "g": list("aaabb")}
    with pytest.raises(jp.ConvergenceError, match="2 rows whose exit equals the entry"):
        jp.PiecewiseExponential("Surv(t, d) ~ g", breaks=[0, 3]).fit(rows)


def test_a_fit_cut_short_is_never_reported(mgus):
    with pytest.raises(jp.ConvergenceError, match="ran out of steps"):
        MGUS.fit(mgus, solver=jp.Newton(max_steps=2))


@pytest.mark.parametrize("options", [{"robust": True}, {"cluster": "age"}])
def test_sandwiches_with_the_baseline_agree_with_statsmodels(mgus, options):
    long = split(mgus, 0, mgus["followup"], mgus["death"], BREAKS)
    x = pd.get_dummies(long["k"]).assign(age=long["age"], male=long["sex"] == "male")
    groups = long[options.get("cluster", "record")]
    settings = {"groups": groups.to_numpy(), "use_correction": False}
    expected = poisson(long, x, cov_type="cluster", cov_kwds=settings).cov_params()
    count = groups.nunique()
    expected *= count / (count - 1) if "cluster" in options else 1
    assert_allclose(MGUS.fit(mgus, **options).cov, expected, rtol=1e-6)


@pytest.mark.parametrize("baseline", ["separate", "proportional", "equal"])
def test_robust_competing_risks_agree_with_stacked_rows(baseline):
    rows = records(200)
    model = jp.CompetingRisks(
        "Surv(entry, exit, cause) ~ x + z", breaks=EDGES, strata="s", baseline=baseline
    )
    fit = model.fit(rows, robust=True)
    parts = [split(rows, rows["entry"], rows["exit"], rows["cause"] == c, EDGES) for c in (1, 2)]
    long = pd.concat([part.assign(c=c) for c, part in enumerate(parts)], ignore_index=True)
    cell = long["s"] * 3 + long["k"] + 6 * long["c"] * (baseline == "separate")
    first, second = (long[["x", "z"]].mul(long["c"] == c, axis=0) for c in (0, 1))
    constant = long[["c"] if baseline == "proportional" else []]
    x = np.hstack([pd.get_dummies(cell), first, constant, second])
    settings = {"groups": long["record"].to_numpy(), "use_correction": False}
    peer = poisson(long, x, cov_type="cluster", cov_kwds=settings)
    assert_allclose(fit.params, peer.params, atol=1e-9)
    assert_allclose(fit.cov, peer.cov_params(), atol=1e-8)


def test_profiles_fall_by_the_critical_value(deaths, mgus):
    long = split(mgus, 0, mgus["followup"], mgus["death"], BREAKS)
    x = pd.get_dummies(long["k"]).assign(age=long["age"], male=long["sex"] == "male").astype(float)
    best = poisson(long, x).deviance
    for term, column in (("baseline(240, 432]", 5), ("age", "age")):
        for limit in deaths.profile(term):
            held = long.assign(time=long["time"] * np.exp(limit * x[column]))
            assert poisson(held, x.drop(columns=column)).deviance - best == pytest.approx(3.841459)


def test_every_kernel_lowers_for_cuda(mgus, unions, man):
    with lowering_for_cuda() as programs:
        fit = MGUS.fit(mgus)
        fit.bootstrap(4, seed=1)
        fit.life_table(man)
        fit.quantile(man)
        any_union("1", breaks=[15, 25, 36], shift={"higher": {True: 0.5}}).fit(unions)
    assert programs.count("newton") == 3
