"""A progress bar on stderr that appears only once a run has proved long."""

import sys
import time
from typing import Any

_PATIENCE_SECONDS = 2.0
_SECONDS_BETWEEN_LINES = 10.0


class ProgressBar:
    """`show` None draws on a terminal or in a notebook; True also writes lines to a log."""

    def __init__(self, label: str, total: int, show: bool | None) -> None:
        self._label, self._total, self._done = label, total, 0
        self._live = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self._show = self._live if show is None else show
        self._next = time.monotonic() + (0 if show else _PATIENCE_SECONDS)
        self._bar: Any = None

    def __enter__(self) -> "ProgressBar":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def advance(self, amount: int) -> None:
        """Count `amount` more as done."""
        self._done += amount
        finished = amount > 0 and self._done == self._total and not self._live
        if not self._show or (time.monotonic() < self._next and not finished):
            return
        if not self._live:
            print(f"{self._label}: {self._done:,} of {self._total:,}", file=sys.stderr)
            self._next = time.monotonic() + _SECONDS_BETWEEN_LINES
            return
        if self._bar is None:
            from rich.console import Console
            from rich.progress import Progress

            self._bar = Progress(console=Console(stderr=True), transient=True)
            self._bar.add_task(self._label, total=self._total)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=self._done)
