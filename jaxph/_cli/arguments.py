"""The options that several commands have, and the reading of lists and numbers in them."""

import math
import re
from collections.abc import Iterable
from functools import partial
from typing import Annotated, Any

import typer

from jaxph._errors import DataError

Text = str | None
Texts = list[str] | None


def option(metavar: str, text: str, panel: str | None = None) -> Any:
    """An option that takes a value, named after its parameter."""
    return typer.Option(metavar=metavar, help=text, rich_help_panel=panel)


def switch(flag: str, text: str, panel: str | None = None) -> Any:
    """An option that takes no value."""
    return typer.Option(flag, metavar="", help=text, rich_help_panel=panel)


def argument(metavar: str, text: str) -> Any:
    """A value that is known by its place."""
    return typer.Argument(metavar=metavar, help=text)


def flag_of(name: str) -> str:
    """The option that a parameter stands for."""
    return f"--{name.replace('_', '-')}"


model_option = partial(option, panel="Model")
Data = Annotated[str, argument("DATA", "A file, or example:NAME from 'jaxph datasets'.")]
Formula = Annotated[str, argument("FORMULA", "The outcome, then ~ and the terms, in quotes.")]
By = Annotated[Texts, option("COLUMNS", "One result for each group.")]
Events = Annotated[str, option("COLUMN", "The counts of events.")]
Exposure = Annotated[Text, option("COLUMN", "The person-time.")]
Trials = Annotated[Text, option("COLUMN", "The numbers of trials.")]
Weights = Annotated[Text, option("COLUMN", "Frequencies: each row counts so many times.")]
Level = Annotated[float, option("SHARE", "The confidence level.")]
Progress = Annotated[
    bool | None, switch("--progress/--no-progress", "By default, shown on a terminal only.")
]


def items(values: Iterable[str] | None) -> list[str]:
    """The items of an option that may be repeated or hold a list. Backticks protect a comma."""
    pieces = (re.findall(r"(?:`[^`]*`|[^,])+", value) or [value] for value in values or ())
    return [re.sub(r"^`(.*)`$", r"\1", item.strip()) for piece in pieces for item in piece]


def number(flag: str, text: str) -> float:
    """A number, which may be infinite."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise DataError(f"{flag} needs a number where it has {text!r}.")
    return value


def numbers(flag: str, text: str | None) -> list[float] | None:
    """Numbers separated by commas."""
    return None if text is None else [number(flag, item) for item in text.split(",")]


def whole_or_word(text: str) -> int | str:
    """A transform, which is a digit or a name."""
    return int(text) if re.fullmatch(r"[0-9]{1,9}", text) else text


def pairs(flag: str, values: Iterable[str] | None, example: str) -> dict[str, str]:
    """The texts of a repeated option of the form NAME=VALUE, by name."""
    found: dict[str, str] = {}
    for text in values or ():
        if not (match := re.fullmatch(r"\s*(?:`(.+?)`\s*|([^=]+))=(.+)", text, re.DOTALL)):
            raise DataError(f"Write {flag} as in {flag} {example}, not {text!r}.")
        if (name := match[1] or match[2].strip()) in found:
            raise DataError(f"{flag} names {name!r} twice.")
        found[name] = match[3].strip()
    return found


def given(**options: Any) -> dict[str, Any]:
    """The options that have a value, so that the others keep the library's defaults."""
    return {name: value for name, value in options.items() if value is not None}


def refuse_without(needed: str, **options: Any) -> None:
    """Refuse those of `options` that were given, since they would do nothing."""
    for name in given(**options):
        raise DataError(f"{flag_of(name)} needs {needed}.")
