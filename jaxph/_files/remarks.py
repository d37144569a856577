"""Notes on what was made missing, and on text that may not be what the user expects."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from jaxph._errors import counted, listing
from jaxph._files.column import Column, without_gaps
from jaxph._files.dates import ANY_DATE, parse_date
from jaxph._files.grid import flags
from jaxph._files.numerals import ANY_NUMBER, code_among
from jaxph._files.options import quoted
from jaxph._files.spellings import PERHAPS_ZERO, SUPPRESSED, TOTALS
from jaxph._limits import LEVELS
from jaxph._populations.ages import parse_age_label

_DECORATED_NUMBER = (
    r"^(\(?[-+]?[$€£¥] ?[\d.,]+\)?|\([\d.,]+\)|-?[\d.,]+ ?[-%*$€]|-?[\d.,]+ [\pL/]{1,8})$"
)


def remarks_on(columns: Sequence[Column]) -> Iterator[str]:
    """Everything that the user should be told about these columns."""
    for column in columns:
        if column.gaps:
            yield _on_gaps(column)
        if column.kind == "code" and column.readings:
            code = code_among(without_gaps(column).text, next(iter(column.readings.values())))
            yield f"{column.name!r} is kept as text, so that codes such as {code!r} stay whole."
        if column.kind == "text":
            yield from _on_labels(column)
            yield from _on_look_alikes(column)
            yield from _on_failed_values(column)


def _on_gaps(column: Column) -> str:
    found = listing(f"{quoted(cell)} ({counted(n, 'cell')})" for cell, n in column.gaps.items())
    note = f"Read as missing in {column.name!r}: {found}."
    spellings = {cell.lower() for cell in column.gaps}
    if spellings & SUPPRESSED:
        note += " A suppressed count is not zero, and sums without it are too low."
    if spellings & PERHAPS_ZERO and column.kind == "number":
        note += " Where a dash or 'none' stands for zero, write 0."
    return note


def _on_labels(column: Column) -> Iterator[str]:
    totals = column.matching(f"(?i)^({'|'.join(sorted(TOTALS))}):?$")
    if totals.any() and len(totals) > 1:
        yield (
            f"{column.name!r} has {column.example(totals)}. Rows of totals "
            f"({column.by_row(totals).sum():,} here) are kept; leave them out before fitting, "
            "or their events count twice."
        )
    if flags(pc.equal(column.text, "NA")).any():
        yield f"'NA' in {column.name!r} is kept as a label, like its other two-letter codes."


def _on_look_alikes(column: Column) -> Iterator[str]:
    """Tell of labels that differ only as typing does, since a model takes each as a level."""
    if len(column.text) > LEVELS:
        return
    first: dict[str, str] = {}
    pairs = []
    for label in dict.fromkeys(column.text.drop_null().to_pylist()):
        key = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
        if first.setdefault(key, label) != label:
            pairs.append(f"{quoted(first[key])} and {quoted(label)}")
    if pairs:
        yield (
            f"{column.name!r} has labels that look alike but are kept apart: {listing(pairs, 3)}. "
            "If they mean the same, spell them the same."
        )


def _on_failed_values(column: Column) -> Iterator[str]:
    """Say why a column that is mostly numbers or dates is text: a model would take it as levels."""
    head = replace(column, text=column.text.slice(0, 1000))
    if not any(head.matching(form).any() for form in (ANY_NUMBER, ANY_DATE, _DECORATED_NUMBER)):
        return
    column = without_gaps(column)
    present = ~flags(column.text.is_null())
    numbers, dates = column.matching(ANY_NUMBER), column.matching(ANY_DATE)
    start = f"{column.name!r} is kept as text"

    def is_most(mask: np.ndarray) -> bool:
        return bool(0 < column.by_row(present).sum() <= 2 * column.by_row(mask).sum())

    if is_most(dates):
        cells = column.text.to_pylist()
        bad = np.array(
            [bool(c) and not (parse_date(c, "dmy") or parse_date(c, "mdy")) for c in cells]
        )
        cause = (
            f"{column.example(bad)} is not a real date with a four-digit year"
            if bad.any()
            else "some of its dates have the day first and some the month"
        )
        yield f"{start}: {cause}. Write dates as 2024-01-31."
    elif not (strays := present & ~numbers).any():
        yield f"{start}: it mixes decimal points and decimal commas. Use one of them throughout."
    elif is_most(numbers | column.matching(_DECORATED_NUMBER)) and not _are_ages(column, strays):
        yield (
            f"{start}: {column.example(strays)} is not a plain number. If it should hold numbers, "
            "correct such cells, or name them with missing (--missing)."
        )


def _are_ages(column: Column, strays: np.ndarray) -> bool:
    named_age = re.search(r"(?i)(?<![a-z])age", column.name)
    return bool(named_age) and all(map(parse_age_label, column.text.filter(strays).to_pylist()))
