"""JAX's on-disk cache of compiled programs."""

import os
import stat
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxph._errors import DataError


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep what is compiled from now on on disk, so that later processes start faster.

    This changes JAX's cache settings for the whole process.

    Args:
        folder: By default `jaxph` in the user's cache. Whoever can write to it can run code as
            you, so a folder that others can write to is refused.

    Returns:
        The folder's full path.

    Example:
        >>> jp.enable_compilation_cache("programs").name
        'programs'
    """
    if folder is None:
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(home or Path.home() / ".cache") / "jaxph"
    path = Path(folder)
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        path = path.resolve()
        private = not hasattr(os, "getuid") or _is_private(path)
    except OSError as error:
        raise DataError(f"The cache folder {str(path)!r} cannot be made: {error}") from error
    if not private:
        raise DataError(
            f"Other users can write to or replace the cache folder {str(path)!r}. "
            "Choose another, or make it yours alone (chmod 700)."
        )
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # JAX otherwise keeps to the folder, or the lack of one, that it met when it first compiled.
    compilation_cache.reset_cache()
    return path


def _is_private(path: Path) -> bool:
    own = path.stat()
    if own.st_uid != os.getuid() or own.st_mode & 0o022:
        return False
    return all(
        above.st_uid in (0, own.st_uid)
        and (not above.st_mode & stat.S_IWOTH or bool(above.st_mode & stat.S_ISVTX))
        for above in (parent.stat() for parent in path.parents)
    )
