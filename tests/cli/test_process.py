"""What shows only in a process of its own: imports, streams, signals and the cache."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

posix = pytest.mark.skipif(os.name != "posix", reason="It needs POSIX signals and permissions.")


@pytest.fixture
def start(tmp_path):
    started = []

    def start(*arguments, stdout=subprocess.PIPE, **variables):
        variables = {"PYTHONPATH": str(ROOT), "XDG_CACHE_HOME": str(tmp_path), **variables}
        command = [sys.executable, "-m", "jaxph", *arguments]
        streams = {"stdout": stdout, "stderr": subprocess.PIPE}
        started.append(
            subprocess.Popen(command, cwd=tmp_path, env=os.environ | variables, **streams)
        )
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


def test_help_imports_neither_jax_nor_pandas_and_suits_ascii(start):
    process = start(
        "fit", "piecewise", "--help", PYTHONPROFILEIMPORTTIME="1", PYTHONIOENCODING="ascii"
    )
    out, err = process.communicate()
    imported = {line.rsplit("|")[-1].strip() for line in err.decode().splitlines()}
    assert process.returncode == 0 and b"example:mgus" in out
    assert "typer" in imported and not imported & {"jax", "numpy", "pandas"}


def test_a_terminal_that_is_not_utf8(start, tmp_path):
    (tmp_path / "d.csv").write_text("town,n,t\nŁódź,1,10\n", encoding="utf-8")
    line = ["standardize", "rates", "d.csv", "--events", "n", "--exposure", "t", "--by", "town"]
    text = start(*line, PYTHONIOENCODING="latin-1")
    csv = start(*line, "--format", "csv", PYTHONIOENCODING="latin-1")
    assert b"\\u0141\xf3d\\u017a" in text.communicate()[0]
    assert "Łódź".encode() in csv.communicate()[0]


@posix
def test_a_closed_pipe_ends_quietly(start):
    reader, writer = os.pipe()
    os.close(reader)
    process = start("datasets", stdout=writer)
    os.close(writer)
    assert process.communicate()[1] == b"" and process.returncode == 141


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="It needs a full device.")
def test_a_full_disk(start):
    with open("/dev/full", "wb") as full:
        process = start("datasets", stdout=full)
    [message] = process.communicate()[1].splitlines()
    assert b"Cannot write to standard output" in message and process.returncode == 1


@posix
def test_ctrl_c_and_the_private_cache(start, tmp_path):
    (tmp_path / "out.csv").write_text("old")
    fit = ["fit", "poisson", "example:road_deaths", "deaths ~ year", "--exposure", "person_years"]
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # A child inherits "ignore".
    process = start(*fit, "--bootstrap", "5000000", "--progress", "-o", "out.csv")
    signal.signal(signal.SIGINT, handler)
    assert process.stderr.readline().startswith(b"Bootstrap: ")
    process.send_signal(signal.SIGINT)
    err = process.communicate(timeout=30)[1]
    assert process.returncode == 130 and b"Interrupted." in err and b"Traceback" not in err
    assert (tmp_path / "out.csv").read_text() == "old"
    cache = tmp_path / "jaxph"
    assert cache.stat().st_mode & 0o777 == 0o700 and any(cache.iterdir())
