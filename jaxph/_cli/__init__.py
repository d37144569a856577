"""The command line. Nothing here imports JAX or pandas until a command runs."""

import contextlib
import io
import os
import signal
import sys
import threading
from typing import NoReturn

_INTERRUPTED = 128 + signal.SIGINT
_SECONDS_TO_TIDY_UP = 1.0


def main() -> NoReturn:
    """Run `jaxph` as a process."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _interrupt)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from jaxph._cli.app import run

        status = run(sys.argv[1:])
    except KeyboardInterrupt:
        status = _INTERRUPTED
    if status == _INTERRUPTED:
        _leave_at_once()
    try:
        print(end="", flush=True)
    except OSError:  # It has been reported, and Python would try again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(status)


def _interrupt(*_: object) -> NoReturn:
    # The exception may be swallowed, as in JAX's hook on the garbage collector, so a timer follows.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.unraisablehook = lambda _: None
    threading.Timer(_SECONDS_TO_TIDY_UP, _leave_at_once).start()
    raise KeyboardInterrupt


def _leave_at_once() -> NoReturn:
    """Exit without waiting for the threads that are still compiling or fitting."""
    with contextlib.suppress(OSError):
        # A progress bar may have hidden the cursor.
        os.write(2, b"\x1b[?25h" * (os.name == "posix" and os.isatty(2)) + b"\nInterrupted.\n")
    os._exit(_INTERRUPTED)
