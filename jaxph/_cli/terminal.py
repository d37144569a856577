"""Standard output, which takes results, and standard error, which takes everything else."""

import contextlib
import os
import stat
import sys
from collections.abc import Iterator

from jaxph._errors import DataError
from jaxph._report.document import printable, spelled_out


class PipeClosed(Exception):
    """The reader of the output has had enough, as `head` does."""


def write(content: str | bytes) -> None:
    """Put a result on standard output. Text takes its encoding, and bytes stay as they are."""
    if sys.stdout is None:
        raise DataError("Standard output is closed. Name a file with --output.")
    try:
        if isinstance(content, str):
            sys.stdout.write(content)
        else:
            sys.stdout.flush()
            rest = memoryview(content)
            while rest:  # An unbuffered stream may take only a part.
                rest = rest[sys.stdout.buffer.write(rest) :]
        sys.stdout.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise DataError(f"Cannot write to standard output: {error.strerror}.") from error


def is_plain_file(path: str | None) -> bool:
    """Whether `path`, or else standard output, is a file on disk. A pipe may end at a terminal."""
    try:
        place = sys.stdout.fileno() if path is None else os.path.expanduser(path)
        return stat.S_ISREG(os.stat(place).st_mode)
    except (OSError, ValueError, AttributeError):
        return path is not None  # A file that is yet to be made.


def without_controls(content: bytes) -> bytes:
    """UTF-8 text in which no label can steer a terminal."""
    if (safe := spelled_out(content.decode()).encode()) != content:
        tell("Note", "Control characters in labels are spelled out. A file or JSON keeps them.")
    return safe


def tell(heading: str, message: str) -> None:
    """One line on standard error, in which no label can steer the terminal."""
    _to_stderr(f"{heading}: {printable(message)}\n")


@contextlib.contextmanager
def status(text: str) -> Iterator[None]:
    """Say on a terminal what is going on, until it is done. A progress bar may write over it."""
    live = sys.stderr is not None and sys.stderr.isatty()
    _to_stderr(f"{text}...\r" * live)
    try:
        yield
    finally:
        _to_stderr(f"{' ' * (len(text) + 3)}\r" * live)


def _to_stderr(text: str) -> None:
    if sys.stderr is not None:
        with contextlib.suppress(OSError):
            print(text, end="", file=sys.stderr, flush=True)
