"""How numbers, missing values and totals are written in cells."""

import re

# Space of every kind, and the NULs and byte-order marks that exports leave behind.
PADDING = " \t\n\r\v\f\0\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"

# Missing in any column, in exactly this case: "Nan" is a province and "Na" is sodium.
ALWAYS_MISSING = frozenset(
    {"NA", "N/A", "n/a", "NaN", "nan", "NaT", "NULL", "null", "<NA>", "\\N", "."}
    | {"#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"}
)
# The rest are missing only among numbers, dates or booleans, in any case.
SUPPRESSED = frozenset({"suppressed", "confidential", "*", "**", "***", "x", "[c]", "np", "n.p."})
PERHAPS_ZERO = frozenset({"-", "--", "\u2013", "\u2014", "none"})
MISSING_AMONG_VALUES = frozenset(
    {spelling.lower() for spelling in ALWAYS_MISSING}
    | {"n.a.", "n.a", "-nan", "..", "...", "\u2026", ":", "?", "[x]", "[z]", "[u]"}
    | {"missing", "unknown", "unreliable", "not applicable", "not available", "not stated"}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}
    | SUPPRESSED
    | PERHAPS_ZERO
)

TOTALS = frozenset(
    {"total", "totals", "grand total", "subtotal", "sum", "insgesamt", "totaal"}
    | {"all ages", "all causes", "both sexes"}
)

_FIGURE = re.compile(r"[-+\u2212]?[.,]?\d[\d.,' \xa0\u202f]*([eE][-+]?\d+)?|\d+([-/])\d+\2\d+")


def trimmed(cell: str) -> str:
    """A cell without the padding around it."""
    return cell.strip(PADDING)


def is_figure(cell: str) -> bool:
    """Whether a cell looks like a number or a date, under any convention."""
    return bool(_FIGURE.fullmatch(trimmed(cell)))


def filled(cells: list[str]) -> list[str]:
    """The cells of a row that hold something, trimmed."""
    return [text for cell in cells if (text := trimmed(cell))]


def is_wordy(cells: list[str]) -> bool:
    """Whether a row has no numbers or dates."""
    return not any(map(is_figure, cells))
