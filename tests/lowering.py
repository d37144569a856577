"""Checks on what jaxph compiles: that it lowers for CUDA, and how often it compiles."""

import re
from contextlib import contextmanager
from unittest import mock

import jax

from jaxph._hazards import draws, subjects
from jaxph._inference import predictions, resampling, variates
from jaxph._solvers import problem

# Each jitted entry point: its module, its name, and how many leading arguments are static.
_PROGRAMS = [
    (problem, "compiled", 2),
    (predictions, "values_and_slopes", 1),
    (predictions, "_values", 1),
    (subjects, "at_each", 1),
    (resampling, "draw_weights", 0),
    (variates, "draw_batch", 2),
    (draws, "first_events", 0),
]


def assert_lowers_for_cuda(function, *arguments):
    """`function`, jitted, lowers for CUDA with no host callback and no call into LAPACK."""
    with jax.enable_x64(True):
        lowered = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    calls = re.findall(r"custom_call @(\w+)", lowered.mlir_module())
    assert not [name for name in calls if re.search("callback|lapack|cpu", name)]


@contextmanager
def lowering_for_cuda():
    """Every program that the engine runs inside the block must lower for CUDA.

    Yields a list that, after the block, names the function behind each distinct program.
    """
    recorded, names = {}, []

    def recording(program, n_static):
        def call(*arguments):
            static, rest = arguments[:n_static], arguments[n_static:]
            shapes = str(jax.tree.map(lambda leaf: getattr(leaf, "shape", ()), rest))
            recorded[program, static, shapes] = rest
            return program(*arguments)

        return call

    patches = [
        mock.patch.object(module, name, recording(getattr(module, name), n_static))
        for module, name, n_static in _PROGRAMS
    ]
    # Options for the CPU's compiler play no part on a GPU.
    patches.append(mock.patch.object(problem, "quickly_compiled", lambda *a: problem.compiled(*a)))
    for patch in patches:
        patch.start()
    try:
        yield names
    finally:
        for patch in patches:
            patch.stop()
    assert recorded, "The block ran no program."
    for (program, static, _), rest in recorded.items():
        plain = getattr(program, "function", program)
        assert_lowers_for_cuda(lambda *a, p=plain, s=static: p(*s, *a), *rest)
        function = static[0] if static else program
        names.append(getattr(function, "__name__", type(function).__name__))


@contextmanager
def compilations():
    """Yields a list that names each program compiled inside the block, in any thread."""
    names = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
