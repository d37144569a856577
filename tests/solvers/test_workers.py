"""Blocks of fits on threads, devices and a local cluster."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import cloudpickle
import jax
import numpy as np
import optax
import pandas as pd
import pytest
from lowering import assert_lowers_for_cuda, lowering_for_cuda
from numpy.testing import assert_allclose
from regression_cases import NAMES, model, simulated
from support import ROOT

import jaxph as jp
from jaxph._models.regression.form import RegressionForm
from jaxph._solvers import problem
from jaxph._solvers.blocks import run_blocks
from jaxph._solvers.linear import solve_definite


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(RegressionForm, "most_per_block", 2)


class KillsAWorker(Executor):
    """Hands tasks to the cluster, and kills one of its workers once that holds unfinished ones."""

    def __init__(self, client):
        self.client, self.inner, self.killed = client, client.get_executor(), None

    def submit(self, *task):
        future = self.inner.submit(*task)
        busy = [worker for worker, tasks in self.client.processing().items() if tasks]
        if busy and self.killed is None:
            nannies = self.client.cluster.workers.values()
            self.killed = next(n.pid for n in nannies if n.worker_address == busy[0])
            os.kill(self.killed, signal.SIGKILL)
        return future


def test_a_dask_cluster_gives_the_same_results_though_a_worker_dies(areas, small_blocks):
    from dask.distributed import Client, LocalCluster

    poisson = model("poisson")
    fit = poisson.fit(simulated())
    custom = jp.Custom(lambda mean, columns: -((columns["x"] - mean) ** 2) / 2, 0.0)
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        unlucky = KillsAWorker(client)
        fits = poisson.fit_by(areas, "area", executor=unlucky)
        assert unlucky.killed not in client.run(os.getpid).values()
        replicates = fit.bootstrap(20, seed=1, executor=client.get_executor()).replicates
        means = custom.fit_by(areas, "area", executor=client).summary()["estimate"]
    assert unlucky.killed
    pd.testing.assert_frame_equal(
        fits.summary(), poisson.fit_by(areas, "area").summary(), rtol=1e-9
    )
    assert_allclose(replicates, fit.bootstrap(20, seed=1).replicates, rtol=1e-9)
    assert_allclose(means, areas.groupby("area")["x"].mean())


class Copying(ThreadPoolExecutor):
    """Each task arrives as a copy, with local functions rebuilt, as on Dask."""

    def submit(self, *task):
        return super().submit(*cloudpickle.loads(cloudpickle.dumps(task)))


def test_a_worker_compiles_a_scripts_likelihood_and_optimizer_once(areas, caplog):
    centre = [0.0]
    custom = jp.Custom(lambda mean, c: -((c["x"] - centre[0] - mean) ** 2) / 2, 0.0)
    adam, rows = jp.Adam(optimizer=optax.sgd(0.5), steps=5), areas.query("area < 2")
    with Copying(1, initializer=lambda: jax.log_compiles(True).__enter__()) as pool:

        def means():
            caplog.clear()
            fits = custom.fit_by(rows, "area", solver=adam, executor=pool)
            return fits.summary()["estimate"], "Compiling" in caplog.text

        (_, first), (_, second) = means(), means()
        centre[0] = 1.0
        moved, _ = means()
    assert first and not second
    assert_allclose(moved, rows.groupby("area")["x"].mean() - 1)


def test_an_optax_optimizer_reaches_a_process_pool(areas):
    poisson, rows = jp.Poisson("count ~ 1", exposure="time"), areas.query("area < 2")
    adam = jp.Adam(optimizer=optax.adamw(0.01), steps=5)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = poisson.fit_by(rows, "area", solver=adam, executor=pool).summary()
    totals = rows.groupby("area")[["count", "time"]].sum()
    assert_allclose(found["estimate"], np.log(totals["count"] / totals["time"]))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("jax_threefry_partitionable", False),
        ("jax_default_prng_impl", "rbg"),
        ("jax_random_seed_offset", 5),
    ],
)
def test_draws_depend_on_no_setting_of_jax(name, value):
    rows, before = pd.DataFrame({"y": np.arange(20) ** 2}), getattr(jax.config, name)
    poisson, adam = (
        jp.Poisson("y ~ 1"),
        jp.Adam(steps=3, batch_size=4, finish=False, seed=2**33 + 1),
    )
    jax.config.update(name, value)
    try:
        replicates = poisson.fit(rows).bootstrap(2, seed=2**33 + 1).replicates
        stopped = poisson.fit(rows, solver=adam).params
    finally:
        jax.config.update(name, before)
    # What release 0.1.0 gives under JAX's defaults.
    expected = [4.90119238271, 4.91265488574, 3.98358215064]
    assert_allclose([*replicates["Intercept"], *stopped], expected, rtol=1e-9)


def test_the_compilation_cache_can_move(jaxph, tmp_path):
    for factor in (2, 3):
        folder = jp.enable_compilation_cache(tmp_path / str(factor))
        jax.jit(lambda x, factor=factor: x * factor)(1.0)
        assert any(folder.iterdir())


TWO_DEVICES = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
import sys, pandas as pd, jaxph as jp
from jaxph._models.regression.form import RegressionForm
from jaxph._solvers import problem

RegressionForm.most_per_block = 2
used, program = set(), problem.compiled
def recording(*arguments):
    result = program(*arguments)
    used.update(result.theta.devices())
    return result
problem.compiled = recording
model = jp.Poisson("count ~ x + group", exposure="time")
rows = pd.read_parquet(sys.argv[1])
model.fit_by(rows, "area").summary().to_parquet(sys.argv[1])
print(len(used))

from concurrent.futures import ThreadPoolExecutor
used.clear()
with ThreadPoolExecutor(1) as pool, jax.default_device(jax.devices()[1]):
    model.fit_by(rows, "area", executor=pool)
print(*[device.id for device in used])
"""


def test_two_devices_share_the_blocks_unless_one_is_chosen(areas, tmp_path):
    path = tmp_path / "rows.parquet"
    areas.to_parquet(path)
    output = subprocess.check_output([sys.executable, "-c", TWO_DEVICES, path], cwd=ROOT, text=True)
    assert output.split() == ["2", "1"]
    expected = model("poisson").fit_by(areas, "area").summary()
    pd.testing.assert_frame_equal(pd.read_parquet(path), expected, rtol=1e-9)


@pytest.mark.parametrize("name", NAMES)
def test_kernels_lower_for_cuda(name, data, areas):
    with lowering_for_cuda() as programs:
        model(name).fit(data, robust=True).predict(data[:2])
        model(name).fit_by(areas[areas["area"] > 4], "area")
    assert programs.count("newton") >= 2 and "row_scores" in programs


def test_adam_profiles_bootstraps_and_large_systems_lower_for_cuda(data):
    with lowering_for_cuda() as programs:
        model("poisson").fit(data, solver=jp.Adam()).profile("x")
        model("poisson").fit(data).bootstrap(3, seed=1).predict(data[:2])
        jp.Custom(lambda p, c: -((c["x"] - p) ** 2), 0.0).fit(data)
    assert {"adam_steps", "draw_weights"} <= set(programs) and programs.count("newton") == 4
    assert_lowers_for_cuda(solve_definite, np.eye(70), np.ones(70))


def test_the_check_of_lowering_finds_a_host_callback():
    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        assert_lowers_for_cuda(lambda x: jax.pure_callback(np.sin, x, x), np.ones(2))


@pytest.mark.parametrize(("levels", "groups", "calls"), [(20, 64, 200), (66, 8, 20)])
def test_many_batched_calls_with_many_parameters_do_not_hang(levels, groups, calls):
    data = simulated(n=2 * levels * groups).eval("count = count + 1")
    data["area"], data["cell"] = np.divmod(data.index // 2, levels)
    wide = model("poisson", "x + C(cell)")

    def call(_):
        return wide.fit_by(data, "area").statistics["loglik"].to_numpy()

    results = list(map(call, range(calls // 2)))
    with ThreadPoolExecutor(2) as pool:
        results += pool.map(call, range(calls // 2))
    assert np.isfinite(results).all() and (results == results[0]).all()


def test_ctrl_c_stops_the_blocks_that_run_and_starts_no_more(data, monkeypatch):
    fit, calls, program = model("poisson").fit(data), [], problem.compiled
    fit.bootstrap(2, seed=1)

    def interrupting(*arguments):
        calls.append(threading.current_thread())
        if len(calls) == 10:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return program(*arguments)

    monkeypatch.setattr(problem, "compiled", interrupting)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            fit.bootstrap(1_000_000, seed=1)
    finally:
        signal.signal(signal.SIGINT, before)
    at_return, workers = len(calls), set(calls)
    for thread in workers:
        thread.join()
    assert at_return < 1000 and len(calls) <= at_return + len(workers)
    assert fit.bootstrap(600, seed=1).failed == 0


def test_an_error_in_a_block_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        run_blocks(lambda n: 1 / n, [(1,), (0,), (2,)], [1, 1, 1], label="Dividing")


def test_progress_goes_to_stderr_when_asked_for(areas, small_blocks, capsys):
    model("poisson").fit_by(areas, "area")
    assert capsys.readouterr() == ("", "")
    model("poisson").fit_by(areas, "area", progress=True)
    output = capsys.readouterr()
    assert output.out == "" and output.err.endswith("Fitting groups: 12 of 12\n")
