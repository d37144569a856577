"""Timing and reporting shared by the benchmarks."""

import statistics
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
