"""Independent blocks of work, run on threads and devices or on the user's executor."""

import itertools
import os
import platform
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np

from jaxph._errors import DataError
from jaxph._limits import count_cores
from jaxph._report.progress import ProgressBar
from jaxph._solvers.settings import on_cpu, own_settings

Result = TypeVar("Result")

# Enough to keep a cluster busy, and few enough that their arguments fit in memory.
_IN_FLIGHT_ON_EXECUTOR = 256
# Each thread holds a block in the card's memory.
_THREADS_PER_CARD = 8
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_OTHER_MEMORY_CHOICES = (
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_CLIENT_MEM_FRACTION",
    "XLA_PYTHON_CLIENT_ALLOCATOR",
)
_worker = threading.local()


def run_blocks(
    function: Callable[..., Result],
    blocks: Iterable[tuple[Any, ...]],
    sizes: Sequence[int],
    label: str,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> list[Result]:
    """`function(*block)` for each block, in order. `sizes` count the fits in each.

    Blocks are drawn from `blocks` only as workers come free. For an executor, the function and
    the blocks must pickle. Inside a block, further blocks run one after another.
    """
    if executor is not None and not hasattr(executor, "submit"):
        raise DataError("executor must be a concurrent.futures executor.")
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor()  # type: ignore[union-attr]
    if executor is None and (hasattr(_worker, "stop") or len(sizes) == 1):
        with own_settings():
            return [function(*block) for block in blocks]
    results: dict[int, Result] = {}
    pending: dict[Future[Result], int] = {}
    waiting = enumerate(blocks)
    with _workers(executor) as (submit, room), ProgressBar(label, sum(sizes), progress) as bar:
        try:
            while len(results) < len(sizes):
                for position, block in itertools.islice(waiting, room - len(pending)):
                    pending[submit(function, block)] = position
                # The timeout lets Ctrl-C through on every platform.
                for future in wait(pending, timeout=0.2, return_when=FIRST_COMPLETED).done:
                    position = pending.pop(future)
                    results[position] = future.result()
                    bar.advance(sizes[position])
                bar.advance(0)
        finally:
            for future in pending:
                future.cancel()
    return [results[position] for position in range(len(sizes))]


def split_evenly(count: int, most: int) -> list[np.ndarray]:
    """0 to `count` in consecutive blocks of at most `most`, none much smaller than the others."""
    return np.array_split(np.arange(count), max(-(-count // max(most, 1)), 1))


def block_scale(executor: Executor | None) -> int:
    """How many times a CPU's size the blocks should be. An executor's devices are unknown."""
    return 1 if executor is not None or on_cpu() else 4


def check_interrupt() -> None:
    """End a block whose caller has gone, as after Ctrl-C. Long blocks call this now and then."""
    stop = getattr(_worker, "stop", None)
    if stop is not None and stop.is_set():
        raise InterruptedError("The run that this block belongs to was stopped.")


@contextmanager
def _workers(executor: Executor | None) -> Iterator[tuple[Callable[..., Future[Any]], int]]:
    chosen = jax.default_device.value
    if executor is not None:
        if isinstance(chosen, jax.Device):  # It does not pickle.
            chosen = chosen.platform, jax.local_devices(backend=chosen.platform).index(chosen)
        send = partial(executor.submit, _run_on_executor, _SharedCard())
        yield (lambda call, block: send(call, block, chosen)), _IN_FLIGHT_ON_EXECUTOR
        return
    devices = [chosen] if chosen else jax.local_devices()
    count = max(count_cores(), len(devices))
    count = count if on_cpu() else min(count, _THREADS_PER_CARD * len(devices))
    turns, stop = itertools.cycle(devices if len(devices) > 1 else [chosen]), threading.Event()
    pool = ThreadPoolExecutor(count, thread_name_prefix="jaxph")
    try:
        yield (lambda call, block: pool.submit(_run, call, block, next(turns), stop)), 2 * count
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


class _SharedCard:
    """Unpickled in another process, it stops JAX from taking most of a card's memory at its start.

    It goes first in a task, since unpickling a JAX array or a user's module can start JAX.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return _share_card, (_this_process(),)


def _share_card(caller: tuple[str, int]) -> _SharedCard:
    if caller != _this_process() and not any(map(os.environ.get, _OTHER_MEMORY_CHOICES)):
        os.environ.setdefault(_PREALLOCATE, "false")
    return _SharedCard()


def _this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()


def _run_on_executor(_: _SharedCard, *task: Any) -> Any:
    return _run(*task)


def _run(
    function: Callable[..., Result],
    block: tuple[Any, ...],
    device: Any = None,
    stop: threading.Event | None = None,
) -> Result:
    if isinstance(device, tuple):
        backend, position = device
        own = jax.local_devices(backend=backend)
        device = own[position % len(own)]
    _worker.stop = stop
    try:
        # These settings are local to a thread.
        with own_settings(), jax.default_device(device or jax.default_device.value):
            return function(*block)
    finally:
        del _worker.stop
