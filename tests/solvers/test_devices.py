"""Work is sized for the device that runs it. A CPU stands in for the card."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from regression_cases import model, simulated

import jaxph as jp
from jaxph._records import count_fits
from jaxph._solvers import problem, settings
from jaxph._solvers.blocks import run_blocks
from jaxph._solvers.shapes import chunk_size, draws_at_once

PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


@pytest.fixture
def use_card(monkeypatch):
    def use():
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
        jax.clear_caches()

    yield use
    jax.clear_caches()


@pytest.fixture
def lanes(monkeypatch):
    found, program = [], problem.compiled

    def recording(*arguments):
        found.append(count_fits(arguments[-1]))
        return program(*arguments)

    monkeypatch.setattr(problem, "compiled", recording)
    return found


def test_the_threads_device_counts_and_not_the_backend(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not settings.on_cpu()
    for chosen in ("cpu", jax.devices("cpu")[0]):
        with jax.default_device(chosen):
            assert run_blocks(settings.on_cpu, [(), ()], [1, 1], "") == [True, True]
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    monkeypatch.setattr(
        jax, "default_device", SimpleNamespace(value=SimpleNamespace(platform="gpu"))
    )
    assert not settings.on_cpu()
    assert [draws_at_once(100, count) for count in (1, 2, 3, 1000)] == [1, 2, 4, 1024]


def test_a_card_solves_few_more_fits_than_are_asked_for(use_card, lanes):
    def summary(groups):
        data = simulated(n=40 * groups).assign(area=np.arange(40 * groups) // 40)
        return model("poisson", "x").fit_by(data, "area").summary()

    expected = [summary(2), summary(300)]
    assert len(set(lanes)) == 1  # The CPU has one program for both.
    use_card()
    lanes.clear()
    for groups, table in zip((2, 300), expected, strict=True):
        pd.testing.assert_frame_equal(summary(groups), table, rtol=1e-9)
    assert lanes == [2, 512]


def test_a_card_takes_longer_chunks_and_draws_the_same_resamples(use_card, data):
    large = simulated(n=70_000)
    piecewise = jp.PiecewiseExponential("Surv(time, count > 0) ~ x", breaks=[0, 1, np.inf])

    def results():
        fits = [each.fit(large) for each in (model("poisson"), piecewise)]
        small = model("poisson").fit(data)
        drawn = [small.bootstrap(5, seed=1, kind=kind).replicates for kind in ("row", "parametric")]
        return [fit.params for fit in fits] + [fit.std_errors for fit in fits] + drawn

    expected, short = results(), chunk_size(98_304)
    use_card()
    assert chunk_size(98_304) > short
    for found, values in zip(results(), expected, strict=True):
        assert_allclose(found, values, rtol=1e-6)


class ReadOnArrival:
    """Unpickles as the value that the variable has at that moment."""

    def __reduce__(self):
        return os.getenv, (PREALLOCATE,)


@pytest.mark.parametrize(
    ("chosen", "expected"),
    [({}, "false"), ({PREALLOCATE: "true"}, "true"), ({"XLA_CLIENT_MEM_FRACTION": ".2"}, "None")],
)
def test_workers_do_not_preallocate_unless_the_user_chose(chosen, expected, monkeypatch):
    monkeypatch.delenv(PREALLOCATE, raising=False)
    for name, value in chosen.items():
        monkeypatch.setenv(name, value)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert run_blocks(str, [(ReadOnArrival(),)], [1], "", pool) == [expected]
    with ThreadPoolExecutor(1) as pool:
        assert run_blocks(os.getenv, [(PREALLOCATE,)], [1], "", pool) == [chosen.get(PREALLOCATE)]
