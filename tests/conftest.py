"""Data that many tests share, and `jaxph`: the command line, run here in an empty folder."""

import gc
import json
import os
import shlex
from typing import NamedTuple

import jax
import pandas as pd
import pytest
from jax.experimental.compilation_cache import compilation_cache
from regression_cases import simulated

import jaxph as jp
from jaxph._cli.app import run
from jaxph._solvers.compiling import QUICK

# JAX keeps millions of objects, which the collector would otherwise search again and again.
gc.set_threshold(100_000, 20, 100)
# The workers inherit this, and each has a core to itself.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Compiling takes most of the tests' time. CI runs its short set as users' programs are compiled.
if not os.environ.get("JAXPH_COMPILE_FULLY"):
    flags = ["--xla_backend_optimization_level=0", "--xla_llvm_disable_expensive_passes=true"]
    flags += ["--xla_cpu_parallel_codegen_split_count=1"]
    # XLA ends the process at a flag that it does not know.
    flags += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])
    QUICK.update(xla_backend_optimization_level=0, xla_cpu_parallel_codegen_split_count=1)


class Run(NamedTuple):
    status: int
    out: str
    err: str


class Shell:
    def __init__(self, capture):
        self._capture = capture

    def __call__(self, line):
        status = run(shlex.split(line))
        return Run(status, *self._capture.readouterr())

    def text(self, line):
        done = self(line)
        assert done.status == 0, done.err
        return done.out

    def tables(self, line):
        """The tables by name, each indexed by term if it has one, and the notes as "notes"."""
        found = json.loads(self.text(f"{line} --format json"))
        frames = {name: pd.DataFrame(rows) for name, rows in found["tables"].items()}
        indexed = {name: f.set_index("term") if "term" in f else f for name, f in frames.items()}
        return {**indexed, "notes": " ".join(found["notes"])}

    def error(self, line, status=1):
        """The one message of a command that must fail and print no result."""
        done = self(line)
        *notes, message = done.err.splitlines()
        assert (done.status, done.out) == (status, "")
        assert all(note.startswith("Note: ") for note in notes)
        assert message.startswith("Error: ") and "itself failed" not in message
        return message


@pytest.fixture(scope="session")
def cache_home(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture
def jaxph(tmp_path, cache_home, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(cache_home))
    names = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    settings = {name: getattr(jax.config, name) for name in names}
    compilation_cache.reset_cache()
    yield Shell(capsys)
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


@pytest.fixture
def data():
    return simulated()


@pytest.fixture
def areas():
    """Twelve areas of 40 to 117 rows, their rows mixed together."""
    sizes = range(40, 120, 7)
    parts = [simulated(area, n).assign(area=area) for area, n in enumerate(sizes)]
    return pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0)


@pytest.fixture
def road():
    return jp.datasets.load("road_deaths").eval("t = year - 1990").eval("female = sex == 'female'")


@pytest.fixture(scope="session")
def mgus():
    return jp.datasets.load("mgus")


@pytest.fixture
def towns():
    """Table 2.1 of Berry and Harrison (2005)."""
    return pd.DataFrame(
        {
            "town": ["Alton"] * 3 + ["Newton"] * 3,
            "age": ["0-24", "25-59", "60+"] * 2,
            "deaths": [3, 351, 532, 6, 468, 52],
            "person_years": [1542, 43522, 30265, 1831, 48902, 2889],
        }
    )
