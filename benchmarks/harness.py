"""Timing and reporting shared by the benchmarks."""

import multiprocessing
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

EXTERNAL = Path(__file__).parents[2] / "shared" / "data" / "external"

# A first call must compile, not read a program from disk.
os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)


def timed(call: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median wall time of `repeats` calls in seconds, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run one part where no other has left compiled programs or a peak of memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def compare(label: str, ours: float, peer: str, theirs: float) -> None:
    """Print both times and how many times faster jaxph is."""
    print(f"{label}: jaxph {ours:.4g} s, {peer} {theirs:.4g} s, ratio {theirs / ours:.2f}")


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
