"""Timing and reporting shared by the benchmarks."""

import resource
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

EXTERNAL = Path(__file__).parents[2] / "shared" / "data" / "external"


def timed(call: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median wall time of `repeats` calls in seconds, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def compare(label: str, ours: float, peer: str, theirs: float) -> None:
    """Print both times and how many times faster jaxph is."""
    print(f"{label}: jaxph {ours:.4g} s, {peer} {theirs:.4g} s, ratio {theirs / ours:.2f}")


def peak_megabytes(children: bool = False) -> float:
    """The most memory that this process, or any of its finished children, has held."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN if children else resource.RUSAGE_SELF)
    return usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
