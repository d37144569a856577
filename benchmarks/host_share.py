"""The share of the CPU time that many fits spend outside compiled programs.

A GPU speeds up only the compiled programs, so this share caps its gain. All work runs in one
thread on one core, and each program is waited for, so that the two kinds of time do not overlap.
A program's time includes JAX's dispatch of it.
"""

import argparse
import os
import time
from collections.abc import Callable

if hasattr(os, "sched_setaffinity"):  # Before JAX counts the cores.
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jax
from many_fits import cases

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_cpu_enable_async_dispatch", False)
ROUNDS = 2
compiled_seconds = []


def timed_jit(function, *, jit=jax.jit, **options):
    """`jax.jit`, whose calls from the host add their CPU time to `compiled_seconds`."""
    program = jit(function, **options)

    def call(*arguments):
        start = time.process_time()
        result = program(*arguments)
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result)):
            jax.block_until_ready(result)
            compiled_seconds.append(time.process_time() - start)
        return result

    call.lower = program.lower
    return call


def report(label: str, work: Callable[[], object]) -> None:
    work()
    compiled_seconds.clear()
    start = time.process_time()
    for _ in range(ROUNDS):
        work()
    total = time.process_time() - start
    assert compiled_seconds, "No compiled program was timed."
    host = 1 - sum(compiled_seconds) / total
    print(f"{label}: {total / ROUNDS:.3f} s of CPU time, host {host:.0%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="words that a case's name must have")
    parser.add_argument("--replicates", type=int, default=1024)
    parser.add_argument("--groups", type=int, default=10_000)
    arguments = parser.parse_args()
    jax.jit = timed_jit  # jaxph has not yet made its programs, since its names load on first use.
    for label, work in cases(arguments.replicates, arguments.groups):
        if arguments.only in label:
            report(label, work)


if __name__ == "__main__":
    main()
