"""The exceptions and the warning that jaxph raises."""

import difflib
import re
from collections.abc import Iterable
from numbers import Integral, Real


class DataError(ValueError):
    """Bad input. The message names the column, the rows and the remedy.

    Example:
        >>> jp.rates(road, events="death", exposure="person_years")
        Traceback (most recent call last):
        jaxph._errors.DataError: There is no column 'death'. Did you mean 'deaths'?
    """


class ConvergenceError(RuntimeError):
    """A fit found no maximum. The message says what to try next.

    Example:
        >>> issubclass(jp.ConvergenceError, RuntimeError)
        True
    """


class DataWarning(UserWarning):
    """A note on the data. A function that returns a plain frame also keeps it in `attrs`.

    Example:
        >>> jp.rates({"d": [1, None], "t": 9}, events="d", exposure="t").attrs["notes"]
        ["Left out 1 row with a missing value in 'd': row 1."]
    """


def suggestion(name: object, known: Iterable[object], noun: str = "choices") -> str:
    """A sentence that offers the nearest of `known`, or lists them."""
    names = [str(item) for item in known]
    folded = {item.casefold().strip(): item for item in names}
    close = difflib.get_close_matches(str(name).casefold().strip(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"The {noun} are {listing(map(repr, names), 12)}."


def find_term(name: object, known: Iterable[str], noun: str = "term") -> str:
    """The one of `known` that `name` means, with any spacing and with or without backticks."""
    names = list(dict.fromkeys(known))
    for ignored in ("", r"\s", r"[\s`]") if isinstance(name, str) else ():
        wanted = re.sub(ignored, "", str(name))
        if len(found := [n for n in names if re.sub(ignored, "", n) == wanted]) == 1:
            return found[0]
    raise DataError(f"There is no {noun} {name!r}. {suggestion(name, names, noun + 's')}")


def listing(items: Iterable[object], most: int = 5) -> str:
    """`items` joined by commas, cut short after `most`."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(count: float, noun: str) -> str:
    """A count with its noun: "1 row", "1,200 rows"."""
    return f"{count:,.10g} {noun}{'' if count == 1 else 's'}"


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    choices = list(choices)
    if value not in choices:
        raise DataError(f"{name} must be one of {listing(map(repr, choices), 20)}, not {value!r}.")


def check_level(level: float) -> None:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise DataError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def check_count(name: str, value: object, least: int) -> None:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or not least <= int(value) < 2**63:  # type: ignore[call-overload]
        raise DataError(f"{name} must be a whole number, {least} or more, not {value!r}.")
