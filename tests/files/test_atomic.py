import errno
import os
import stat
import subprocess
import sys

import pytest

from jaxph import DataError
from jaxph._report.atomic import write_atomically

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "table.csv"
    path.write_bytes(b"old")
    return path


def test_replaces_a_file_and_leaves_no_other(old):
    write_atomically(old, b"new")
    assert old.read_bytes() == b"new"
    assert list(old.parent.iterdir()) == [old]


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(errno.ENOSPC, "No space left"), DataError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_leaves_the_old_file_whole(old, monkeypatch, failure, raised):
    def fail(descriptor):
        raise failure

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        write_atomically(old, b"new")
    assert old.read_bytes() == b"old"
    assert list(old.parent.iterdir()) == [old]


@posix
def test_permissions_are_the_old_files_or_the_usual_ones(old):
    usual = old.stat().st_mode
    old.chmod(0o640)
    write_atomically(old, b"new")
    write_atomically(old.with_name("fresh"), b"new")
    assert stat.S_IMODE(old.stat().st_mode) == 0o640
    assert old.with_name("fresh").stat().st_mode == usual


@posix
def test_a_link_stays_a_link(old):
    link = old.with_name("link")
    link.symlink_to(old)
    write_atomically(link, b"new")
    assert link.is_symlink()
    assert old.read_bytes() == b"new"


@posix
def test_a_pipe_is_written_to(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_atomically(pipe, b"new")
        assert reader.read() == b"new"


@posix
def test_redirected_standard_output_keeps_what_came_before(old):
    code = "from jaxph._report.atomic import *; print(1); write_atomically('/dev/stdout', b'2')"
    with old.open("ab") as output:
        subprocess.run([sys.executable, "-c", code], stdout=output, check=True)
    assert old.read_bytes() == b"old1\n2"


@posix
@pytest.mark.parametrize(
    ("name", "cause"),
    [("absent/a", "no folder"), ("table.csv/a", "no folder"), (".", "is a folder"), ("a/", "name")],
)
def test_a_bad_place_is_named(old, name, cause):
    with pytest.raises(DataError, match=cause):
        write_atomically(f"{old.parent}/{name}", b"new")


def test_a_read_only_file_is_refused(old, monkeypatch):
    # The superuser may write anywhere, so the permission itself cannot be relied on here.
    monkeypatch.setattr(os, "access", lambda path, mode: False)
    with pytest.raises(DataError, match="read-only"):
        write_atomically(old, b"new")
    assert old.read_bytes() == b"old"
