"""Whether the files that a command will write can be written, known before it starts work."""

import contextlib
import os
import stat
from collections.abc import Sequence

from jaxph._errors import DataError


def check_destinations(written: Sequence[tuple[str, str]], read: Sequence[tuple[str, str]]) -> None:
    """Refuse a file that cannot be written, is an input, or is named twice. Each has its option."""
    for position, (option, path) in enumerate(written):
        if problem := _obstacle(os.path.expanduser(path)):
            raise DataError(f"Cannot write --{option} {path!r}: {problem}.")
        if any(_same_file(path, other) for _, other in read):
            raise DataError(f"--{option} {path!r} would overwrite the input. Choose another name.")
        for earlier, other in written[:position]:
            if _same_file(path, other):
                raise DataError(
                    f"--{earlier} and --{option} both name {path!r}. Give each its own."
                )


def _obstacle(path: str) -> str | None:
    if not path or "\0" in path or path.endswith(("/", os.sep)):
        return "it is not the name of a file"
    try:
        mode = os.stat(path).st_mode
    except (FileNotFoundError, NotADirectoryError):
        mode = None
    except OSError as error:
        return str(error.strerror).lower()
    if mode is not None and stat.S_ISDIR(mode):
        return "it is a folder. Add a file name"
    if mode is not None and not os.access(path, os.W_OK):
        return "it is read-only"
    if mode is not None and not stat.S_ISREG(mode):
        return None
    folder = os.path.dirname(os.path.realpath(path))
    if not os.path.isdir(folder):
        return f"there is no folder {folder!r}. Create it, or choose another"
    return None if os.access(folder, os.W_OK | os.X_OK) else f"the folder {folder!r} is read-only"


def _same_file(first: str, second: str) -> bool:
    first, second = os.path.expanduser(first), os.path.expanduser(second)
    with contextlib.suppress(OSError, ValueError):
        if not os.path.exists(first):
            return os.path.realpath(first) == os.path.realpath(second)
        return os.path.isfile(first) and os.path.samefile(first, second)
    return False
