"""Control over when and how programs compile, since that is the user's time too."""

import threading
from collections.abc import Callable, Hashable, Mapping
from typing import Any, ClassVar

import jax

from jaxph._limits import count_cores
from jaxph._solvers.settings import on_cpu

# These about halve the CPU compiler's time, and cost little where no long loop does the work.
QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": min(count_cores(), 8),
}


class Tuned:
    """`function` under `jit`, with those of the CPU `options` that this version of XLA knows."""

    def __init__(
        self, function: Callable[..., Any], n_static: int, options: Mapping[str, Any] = QUICK
    ) -> None:
        self.function, self._static, self._options = function, tuple(range(n_static)), options
        self._programs: dict[bool, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        if (cpu := on_cpu()) not in self._programs:
            self._programs.setdefault(cpu, self._jitted(dict(self._options) if cpu else {}))
        return self._programs[cpu](*arguments)

    def _jitted(self, options: dict[str, Any]) -> Callable[..., Any]:
        if not _knows(options):
            options = {name: value for name, value in options.items() if _knows({name: value})}
        return jax.jit(self.function, static_argnums=self._static, compiler_options=options)


def _knows(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


class FirstCall:
    """Holds other threads back while one compiles a program that they all need."""

    _locks: ClassVar[dict[int, Any]] = {}

    def __init__(self, signature: Hashable) -> None:
        self._key = hash(signature)
        self._lock = self._locks.setdefault(self._key, threading.Lock())

    def __enter__(self) -> None:
        if self._lock:
            self._lock.acquire()
            if self._locks[self._key] is None:
                self._lock.release()
                self._lock = None

    def __exit__(self, *_: object) -> None:
        if self._lock:
            self._locks[self._key] = None
            self._lock.release()
