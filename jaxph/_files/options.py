"""What the user has said about a file, and how messages refer to it."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral

from jaxph._errors import DataError, check_choice
from jaxph._files.cells import trimmed


@dataclass(frozen=True)
class Options:
    """The checked keywords of `read_table`."""

    encoding: str | None = None
    decimal: str | None = None
    dates: str | None = None
    sheet: str | None = None
    header: int | None = None
    missing: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal", self.decimal, [".", ","])
        if self.dates is not None:
            check_choice("dates", self.dates, ["dmy", "mdy"])
        whole = isinstance(self.header, Integral) and not isinstance(self.header, bool)
        if self.header is not None and not (whole and self.header > 0):
            raise DataError(f"header must be a line number, counted from 1, not {self.header!r}.")
        if not all(map(trimmed, self.names)):
            raise DataError("names (--names) has an empty name. Give one for each column.")

    def refuse(self, kind: str, *names: str) -> None:
        """Refuse those of the options `names` that were given for a `kind` of file."""
        for name in names:
            if getattr(self, name) not in (None, ()):
                raise DataError(f"{name} (--{name}) does not apply to {kind} file. Leave it out.")


def as_spellings(missing: object) -> tuple[str, ...]:
    """The texts in an argument that takes none, one or several."""
    if missing is None:
        return ()
    if isinstance(missing, str) or not isinstance(missing, Iterable):
        return (str(missing).strip(),)
    return tuple(str(item).strip() for item in missing)


def numbers_among(spellings: Iterable[str]) -> list[float]:
    """The values of those `spellings` that are numbers."""
    numbers = []
    for spelling in spellings:
        with suppress(ValueError):
            numbers.append(float(spelling))
    return numbers


def option(name: str, value: object) -> str:
    """An option as it is written in Python and on the command line."""
    return f"{name}={value!r} (--{name} {value!r})"


def quoted(text: str, most: int = 60) -> str:
    """A piece of a file, cut short and with control characters made visible."""
    return repr(text if len(text) <= most else text[: most - 3] + "...")
