"""One column of text: the values that it could stand for, and what the user should be told."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxph._errors import counted, listing
from jaxph._files.cells import (
    ALWAYS_MISSING,
    ANY_DATE,
    ANY_NUMBER,
    MISSING_AMONG_VALUES,
    PADDING,
    PERHAPS_ZERO,
    SUPPRESSED,
    code_among,
    date_readings,
    flags,
    narrowed,
    number_readings,
    parse_date,
    plain_numbers,
)
from jaxph._files.options import quoted
from jaxph._limits import LEVELS
from jaxph._populations.ages import parse_age_label

_DECORATED_NUMBER = (
    r"^(\(?[-+]?[$€£¥] ?[\d.,]+\)?|\([\d.,]+\)|-?[\d.,]+ ?[-%*$€]|-?[\d.,]+ [\pL/]{1,8})$"
)
_AGE_NAME = re.compile(
    r"(?i)(?<![a-z])([aâ]ge|[aå]lder|alter|edad|et[aà]\b|idade|ikä|leeftijd|wiek)"
)


@dataclass(frozen=True)
class Column:
    """Cells as `text[codes]`, so that a repeated cell is examined once; no codes means `text`.

    `readings` has the values of `text` under each convention that fits all of it, and `gaps`
    counts the cells made missing, by their spelling.
    """

    name: str
    lines: np.ndarray
    text: Any
    codes: np.ndarray | None = None
    kind: Literal["number", "date", "boolean", "code", "text"] = "text"
    readings: dict[str, np.ndarray] = field(default_factory=dict)
    gaps: dict[str, int] = field(default_factory=dict)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Values that go with `text`, spread over the rows."""
        return values if self.codes is None else values[self.codes]

    def example(self, mask: np.ndarray) -> str:
        """The first cell where `mask`, which goes with `text`, holds: "'1,234' on line 5"."""
        row = int(self.by_row(mask).argmax())
        cell = self.text[row if self.codes is None else int(self.codes[row])].as_py()
        return f"{quoted(cell)} on line {self.lines[row]}"

    def matching(self, pattern: str) -> np.ndarray:
        """Where `text` matches a regular expression."""
        return flags(pc.match_substring_regex(self.text, pattern))

    def blanked(self, mask: np.ndarray) -> Self:
        """The column with some of its distinct cells made missing."""
        if not mask.any():
            return self
        counts = np.bincount(self.by_row(np.arange(len(mask))), minlength=len(mask))
        gaps = dict(self.gaps)
        for cell, count in zip(self.text.filter(mask).to_pylist(), counts[mask], strict=True):
            if cell:
                gaps[cell] = gaps.get(cell, 0) + int(count)
        return replace(self, text=pc.if_else(mask, None, self.text), gaps=gaps)

    def without_numbers(self, codes: list[float], mark: str) -> Self:
        """The column less the cells that equal one of `codes`, however they are written."""
        mask = np.isin(self.readings[mark], codes)
        readings = {mark: np.where(mask, np.nan, self.readings[mark])}
        return replace(self.blanked(mask), readings=readings)

    def values(self, convention: str | None = None) -> Any:
        """The array for a frame: under one of `readings`, or as booleans or text."""
        if convention is not None:
            values = self.by_row(self.readings[convention])
            return narrowed(values) if self.kind == "number" else values
        if self.kind == "boolean":
            truth = self.by_row(flags(pc.equal(pc.utf8_lower(self.text), "true")))
            absent = self.by_row(flags(self.text.is_null()))
            return pd.arrays.BooleanArray(truth, absent) if absent.any() else truth
        text = self.text.to_pandas()
        text = text.where(text.notna(), np.nan)
        return text if self.codes is None else pd.Series(text.values.take(self.codes), copy=False)


def examine(
    name: str, cells: pa.ChunkedArray, lines: np.ndarray, missing: tuple[str, ...], as_text: bool
) -> Column:
    """What kind of column `cells` is. `missing` has the user's own spellings of missing."""
    if not (missing or as_text) and (plain := plain_numbers(cells)) is not None:
        column = Column(name, lines, cells)
        return _as_numbers(column, number_readings(cells, plain), column)
    encoded = cells.fill_null("").dictionary_encode().combine_chunks()
    column = Column(name, lines, _cleaned(encoded.dictionary), np.asarray(encoded.indices))
    column = column.blanked(_among(column.text, {"", *missing}))
    labels = column.blanked(_among(column.text, _missing_labels(column)))
    if as_text:
        return replace(labels, kind="code")
    values = _without_gaps(column)
    if values.text.null_count == len(values.text):
        words = {cell.lower() for cell in values.gaps.keys() - labels.gaps.keys()}
        if words - {"suppressed", "unreliable", "not applicable"}:
            return labels
    elif _among(pc.utf8_lower(values.text.drop_null()), {"true", "false"}).all():
        return replace(values, kind="boolean")
    elif dates := date_readings(values.text):
        return replace(values, kind="date", readings=dates)
    if numbers := number_readings(values.text):
        return _as_numbers(values, numbers, labels)
    return labels


def _without_gaps(column: Column) -> Column:
    """A text column less the cells that would be missing if it held numbers or dates."""
    return column.blanked(_among(pc.utf8_lower(column.text), MISSING_AMONG_VALUES))


def _as_numbers(column: Column, readings: dict[str, np.ndarray], labels: Column) -> Column:
    if code_among(column.text, next(iter(readings.values()))) is not None:
        return replace(labels, kind="code", readings=readings)
    return replace(column, kind="number", readings=readings)


def _cleaned(text: pa.Array) -> pa.Array:
    """Trimmed text in which labels that look alike are alike."""
    text = pc.utf8_trim(text, PADDING)
    if pc.all(pc.string_is_ascii(text)).as_py():
        return text
    full_width = {code: code - 0xFEE0 for code in (*range(0xFF10, 0xFF1A), 0xFF0D, 0xFF0E)}
    cells = [unicodedata.normalize("NFC", cell).replace("\xa0", " ") for cell in text.to_pylist()]
    narrow = [cell.translate(full_width) for cell in cells]
    return pa.array([n if n.isascii() else c for n, c in zip(narrow, cells, strict=True)])


def _among(text: pa.Array, spellings: set[str] | frozenset[str]) -> np.ndarray:
    return flags(pc.is_in(text, pa.array(list(spellings), pa.string())))


def _missing_labels(column: Column) -> frozenset[str]:
    """Among two-letter codes, NA is Namibia or North America."""
    if _among(column.text, {"NA"}).any():
        codes = column.matching("^[A-Z]{2}$")
        if codes.sum() > 2 and codes.sum() == len(codes) - column.text.null_count:
            return ALWAYS_MISSING - {"NA"}
    return ALWAYS_MISSING


def remarks_on(columns: Sequence[Column]) -> Iterator[str]:
    for column in columns:
        if column.gaps:
            yield _on_gaps(column)
        if column.kind == "code" and column.readings:
            code = code_among(_without_gaps(column).text, next(iter(column.readings.values())))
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
    column = _without_gaps(column)
    present = ~flags(column.text.is_null())
    numbers, dates = column.matching(ANY_NUMBER), column.matching(ANY_DATE)
    start = f"{column.name!r} is kept as text"

    def is_most(mask: np.ndarray) -> bool:
        return bool(0 < column.by_row(present).sum() <= 2 * column.by_row(mask).sum())

    if is_most(dates):
        cells = column.text.to_pylist()
        real = [not cell or parse_date(cell, "dmy") or parse_date(cell, "mdy") for cell in cells]
        cause = "some of its dates have the day first and some the month"
        if (bad := ~np.array(real, dtype=bool)).any():
            cause = f"{column.example(bad)} is not a real date with a four-digit year"
        yield f"{start}: {cause}. Write dates as 2024-01-31."
    elif not (strays := present & ~numbers).any():
        yield f"{start}: it mixes decimal points and decimal commas. Use one of them throughout."
    elif is_most(numbers | column.matching(_DECORATED_NUMBER)) and not _are_labels(column, strays):
        yield (
            f"{start}: {column.example(strays)} is not a plain number. If it should hold numbers, "
            "correct such cells, or name them with missing (--missing)."
        )


def _are_labels(column: Column, strays: np.ndarray) -> bool:
    """Whether cells that start with a number are ages, bands, or codes with their names."""
    cells = column.text.filter(strays).to_pylist()
    if _AGE_NAME.search(column.name) and all(map(parse_age_label, cells)):
        return True
    if len(cells) < len(column.text) - column.text.null_count:
        return False  # There are plain numbers too.
    # A unit would be the same after every number.
    words = [found[1] for cell in cells if (found := re.fullmatch(r"\d+ (\D+)", cell))]
    named = len(cells) == len(set(words)) > 1
    return named or any(re.match(r"0\d+ |\d+ ?(\+|-\d)", cell) for cell in cells)
