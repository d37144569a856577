"""The command line's cache of compiled programs."""

from jaxph._cli import terminal
from jaxph._errors import DataError


def use_cache() -> None:
    """Turn the cache on, or say why the command goes on without it."""
    from jaxph._solvers.cache import enable_compilation_cache

    try:
        enable_compilation_cache()
    except (DataError, RuntimeError) as error:  # The second means that there is no home folder.
        advice = "XDG_CACHE_HOME sets its place."
        terminal.tell("Note", f"Going on without the compilation cache. {error} {advice}")


def cache_advice(warning: str) -> str | None:
    """One message in place of JAX's warning on each entry that it cannot read or write."""
    if "persistent compilation cache" not in warning:
        return None
    import jax

    folder = jax.config.values["jax_compilation_cache_dir"]
    return (
        f"The compilation cache {folder!r} is damaged, full or "
        "read-only. That costs only time, and the folder is safe to delete."
    )
