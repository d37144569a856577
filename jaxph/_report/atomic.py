"""Writing a file so that a failure leaves the old one whole."""

import contextlib
import errno
import os
import secrets
import stat
import sys
from pathlib import Path

from jaxph._errors import DataError


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Put `content` at `path`, or raise a `DataError` and leave what was there.

    An existing file keeps its permissions, and a symbolic link stays a link. Pipes, devices
    and this process's own output cannot be replaced, so they are written to directly.
    """
    name = os.fspath(path)
    if not name or "\0" in name or name.endswith(("/", os.sep)):
        raise DataError(f"Cannot write {name!r}: it is not the name of a file.")
    target = Path(os.path.expanduser(name))
    try:
        _write(target, content)
    except BrokenPipeError:
        raise  # The reader has had enough, as `head` does; that is not bad input.
    except OSError as error:
        raise DataError(f"Cannot write {name!r}: {_reason(error, target)}.") from error


def _write(target: Path, content: bytes) -> None:
    try:
        old = target.stat()
    except FileNotFoundError:
        old = None
    if old and (descriptor := _own_output(old)):
        sys.stdout.flush()
        with open(descriptor, "wb", closefd=False) as stream:
            stream.write(content)
    elif old and not stat.S_ISREG(old.st_mode):
        target.write_bytes(content)
    else:
        _replace(target.resolve(), content, old)


def _own_output(status: os.stat_result) -> int | None:
    """The descriptor of standard output or error, if that is the file described."""
    for descriptor in (1, 2):
        with contextlib.suppress(OSError):
            if status.st_ino and os.path.samestat(status, os.fstat(descriptor)):
                return descriptor
    return None


def _replace(target: Path, content: bytes, old: os.stat_result | None) -> None:
    # Renaming needs only the folder's permission, and would override a read-only file.
    if old and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "Permission denied")
    draft = target.with_name(f".jaxph-{secrets.token_hex(8)}.tmp")
    mode = 0o600 if old else 0o666
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if old:
            with contextlib.suppress(OSError, AttributeError):  # Windows has no chown.
                os.chown(draft, old.st_uid if os.geteuid() == 0 else -1, old.st_gid)
            draft.chmod(stat.S_IMODE(old.st_mode))
        os.replace(draft, target)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _reason(error: OSError, target: Path) -> str:
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        folder = os.path.dirname(os.path.realpath(target))
        return f"there is no folder {folder!r}. Create it, or choose another"
    if isinstance(error, IsADirectoryError):
        return "it is a folder. Add a file name"
    if isinstance(error, PermissionError):
        return "the file or its folder is read-only, or another program has it open"
    return (error.strerror or str(error)).lower()
