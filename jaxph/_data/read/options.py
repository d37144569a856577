"""What the user has said about a file, and how messages refer to it."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral

from jaxph._errors import DataError, check_choice


@dataclass(frozen=True)
class Options:
    """The checked keywords of `read_table`."""

    encoding: str | None = None
    decimal: str | None = None
    dates: str | None = None
    sheet: str | None = None
    header: int | None = None
    missing: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal", self.decimal, [".", ","])
        if self.dates is not None:
            check_choice("dates", self.dates, ["dmy", "mdy"])
        if self.header is not None and not (isinstance(self.header, Integral) and self.header > 0):
            raise DataError(f"header must be a line number, counted from 1, not {self.header!r}.")


def as_spellings(missing: object) -> tuple[str, ...]:
    """The texts in an argument that takes none, one or several."""
    if missing is None:
        return ()
    several = isinstance(missing, Iterable) and not isinstance(missing, str)
    items = missing if several and isinstance(missing, Iterable) else [missing]
    return tuple(str(item).strip() for item in items)


def option(name: str, value: object) -> str:
    """An option as it is written in Python and on the command line."""
    return f"{name}={value!r} (--{name} {value!r})"


def quoted(text: str, most: int = 60) -> str:
    """A piece of a file, cut short and with control characters made visible."""
    return repr(text if len(text) <= most else text[: most - 3] + "...")
