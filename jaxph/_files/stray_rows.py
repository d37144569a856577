"""Rows under the header that are not data: blanks, units, footnotes and totals."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxph._errors import DataError, counted
from jaxph._files.cells import (
    MISSING_AMONG_VALUES,
    PADDING,
    TOTALS,
    byte_at,
    filled,
    flags,
    is_figure,
    is_wordy,
    number_readings,
    trimmed,
)
from jaxph._files.grid import Grid, name_lines
from jaxph._files.options import Options, option, quoted
from jaxph._populations.ages import parse_age_label

_FOOTNOTE = re.compile(
    r"(?i)(data )?(sources?|(foot)?notes?|quelle|fuente)\s*(\d*:|$)|[*†‡©#]+ |```|---"
)
_UNIT = re.compile(
    r"(?i)[(\[].*|.*%.*|n|no\.?|num\w*|int\w*|float|double|count|persons|years|months|days|per .*"
)
LONGEST_FOOTER = 500


def keep_data_rows(grid: Grid, options: Options, notes: list[str]) -> Grid:
    """The grid less every row that is not data. A row of the wrong width is an error."""
    blank = _rows_equal_to(grid, [])
    blank = blank[~np.isin(grid.lines[blank], list(grid.misfits))]
    blank_lines = np.union1d(grid.lines[blank], grid.omitted)
    grid = _drop_footnotes(grid.without(blank), notes)
    grid = _drop_repeated_headers(grid, notes)
    grid = _drop_comments(grid, notes)
    _refuse_misfits(grid)
    grid = _drop_units(grid, options, notes)
    grid = _drop_grand_total(grid, notes)
    if not len(grid):
        where = f" under the header on line {grid.header.line}" if grid.header.line else ""
        raise DataError(f"There are no rows of data{where}.")
    if len(inner := blank_lines[blank_lines < grid.lines[-1]]):
        notes.append(f"Skipped {counted(len(inner), 'blank row')} ({name_lines(inner)}).")
    return grid


def _rows_equal_to(grid: Grid, cells: list[str]) -> np.ndarray:
    cells = [trimmed(cell) for cell in cells] + [""] * len(grid.columns)
    # Padding starts with a space, a control character or a byte outside ASCII.
    first = byte_at(grid.columns[0], 0)
    padded = (first <= 32) | (first >= 128)
    positions = np.flatnonzero(padded | (first == (cells[0] + " ").encode()[0]))
    for column, cell in zip(grid.columns, cells, strict=False):
        if not len(positions):
            break
        text = pc.utf8_trim(column.take(positions), PADDING).fill_null("")
        positions = positions[flags(pc.equal(text, cell))]
    return positions


def _drop_footnotes(grid: Grid, notes: list[str]) -> Grid:
    end = _footer_start(grid)
    while end > max(1, len(grid) - LONGEST_FOOTER) and _is_footnote(grid, end - 1):
        end -= 1
    if end < len(grid):
        text = quoted(", ".join(filled(grid.row(end))))
        notes.append(f"Skipped {name_lines(grid.lines[end:])} ({text}) below the table.")
    return grid.without(np.arange(end, len(grid)))


def _footer_start(grid: Grid) -> int:
    """The first footnote that stands apart or says what it is, and has no data below it."""
    start = len(grid)
    for position in range(len(grid) - 1, max(0, len(grid) - LONGEST_FOOTER), -1):
        if len(grid.columns) == 1 or _may_be_data(grid, position):
            break
        opens = _stands_apart(grid, position) or _FOOTNOTE.match(filled(grid.row(position))[0])
        if opens and _is_footnote(grid, position):
            start = position
    return start


def _may_be_data(grid: Grid, position: int) -> bool:
    """Whether any cell after the first is like others in its column."""
    first, *cells = map(trimmed, grid.row(position))
    if first.endswith(":") and len(filled(cells)) < 2:
        return False
    for cell, column in zip(cells, grid.columns[1:], strict=False):
        if not cell:
            continue
        if not _holds_figures(column, position) or cell.lower() in MISSING_AMONG_VALUES:
            # Labels need not recur, but a note seldom fills a row.
            full = len(filled([first, *cells])) == len(grid.columns) > 2
            if full or len(cell.split()) == 1 or cell in _neighbours(column, position):
                return True
        elif re.match(r"[-+<>~]? ?\.?\d", cell):
            return True
    return False


def _is_footnote(grid: Grid, position: int) -> bool:
    cells = grid.row(position)
    texts = filled(cells)
    first = texts[0]
    if is_figure(first) or first.lower() in MISSING_AMONG_VALUES:
        return False
    if first != trimmed(cells[0]):
        return _is_indented_note(grid, position)
    if first in _neighbours(grid.columns[0], position) and not _FOOTNOTE.match(first):
        return False
    misfit = int(grid.lines[position]) in grid.misfits
    sentence = len(" ".join(texts).split()) > len(texts) + 1
    # Commas split a sentence into pieces that each begin with a space.
    prose = sentence and all(cell.startswith(" ") for cell in cells[1:] if cell)
    prose = prose and not any(cell.startswith(" ") for cell in grid.row(0))
    if _FOOTNOTE.match(first):
        return misfit or prose or is_wordy(cells)
    if len(grid.columns) == 1:
        return sentence and _holds_figures(grid.columns[0], position)
    apart = _stands_apart(grid, position)
    if len(texts) == 1:
        return misfit or apart or sentence or _holds_figures(grid.columns[0], position)
    return prose or (sentence and is_wordy(cells) and (misfit or apart))


def _is_indented_note(grid: Grid, position: int) -> bool:
    """Whether a row that begins in a later column says that it is a note, or is a lone sentence."""
    cells = [trimmed(cell) for cell in grid.row(position)]
    first, *others = filled(cells)
    place, apart = cells.index(first), _stands_apart(grid, position)
    if place >= len(grid.columns) or not is_wordy(cells):
        return False
    if not _holds_figures(column := grid.columns[place], position):
        return apart and bool(_FOOTNOTE.match(first)) and first not in _neighbours(column, position)
    return bool(_FOOTNOTE.match(first)) or (apart and not others and len(first.split()) > 3)


def _stands_apart(grid: Grid, position: int) -> bool:
    return bool(grid.lines[position] > grid.lines[position - 1] + 1)


def _neighbours(column: pa.ChunkedArray, position: int) -> list[str]:
    """The filled cells among the first of a column, less the one at `position`."""
    cells = column.slice(0, 200).to_pylist()
    return filled([cell or "" for i, cell in enumerate(cells) if i != position])


def _holds_figures(column: pa.ChunkedArray, position: int) -> bool:
    cells = _neighbours(column, position)
    return 2 * sum(map(is_figure, cells)) > len(cells)


def _drop_repeated_headers(grid: Grid, notes: list[str]) -> Grid:
    repeats = _rows_equal_to(grid, grid.header.cells) if len(grid.columns) > 1 else np.arange(0)
    if len(repeats):
        where = name_lines(grid.lines[repeats])
        notes.append(f"Skipped the header where it is repeated ({where}).")
    return grid.without(repeats)


def _drop_comments(grid: Grid, notes: list[str]) -> Grid:
    lines = [line for line, cells in grid.misfits.items() if cells[0].startswith("# ")]
    if lines:
        notes.append(f"Skipped {counted(len(lines), 'comment')} ({name_lines(lines)}).")
    return grid.without(np.searchsorted(grid.lines, lines))


def _refuse_misfits(grid: Grid) -> None:
    for line, cells in grid.misfits.items():
        cause = (
            "A cell that holds the separator, such as 1,234 in a CSV file, needs quotes"
            if len(cells) > len(grid.columns)
            else "The row or the file may be cut short; an empty cell still needs its separator"
        )
        others, top = len(grid.misfits) - 1, grid.header.line
        doubt = f"If the header is not on line {top}" if top else "If there is a header or a title"
        raise DataError(
            f"Line {line} ({quoted(' | '.join(cells))}) has {counted(len(cells), 'field')} where "
            f"the table has {len(grid.columns)}"
            + (f", and {counted(others, 'other line')} cannot fit either" if others else "")
            + f". {cause}. {doubt}, give its line with header (--header)."
        )


def _drop_units(grid: Grid, options: Options, notes: list[str]) -> Grid:
    if len(grid) < 2 or len(grid.columns) < 2 or not is_wordy(cells := grid.row(0)):
        return grid
    above_figures: list[str] = []
    above_labels: list[str] = []
    for cell, column in zip(map(trimmed, cells), grid.columns, strict=True):
        if not cell or cell.lower() in MISSING_AMONG_VALUES or cell in options.missing:
            continue
        if cell in _neighbours(column, 0) or parse_age_label(cell) or re.match(r"[<>~]? ?\d", cell):
            return grid
        (above_figures if _holds_figures(column, 0) else above_labels).append(cell)
    # A label with one word for all its numbers, as in "North,withheld,withheld", is data.
    if above_labels and len(set(above_figures)) == 1 and not _UNIT.fullmatch(above_figures[0]):
        return grid
    # A lone dash could be a missing value; a row of nothing else says "no unit".
    if not above_figures and not (set(filled(cells)) == {"-"} and len(filled(cells)) > 1):
        return grid
    line = int(grid.lines[0])
    notes.append(
        f"Skipped line {line} ({quoted(', '.join(filled(cells)))}), which looks like a row of "
        f"units. If it has the column names, give {option('header', line)}."
    )
    return grid.without([0])


def _drop_grand_total(grid: Grid, notes: list[str]) -> Grid:
    last = len(grid) - 1
    if last < 1:
        return grid
    cells = [trimmed(cell) for cell in grid.row(last)]
    labels = [j for j, cell in enumerate(cells) if cell.lower().rstrip(":") in TOTALS]
    if not labels or all(cells[j] in _neighbours(grid.columns[j], last) for j in labels):
        return grid
    if _holds_figures(grid.columns[labels[0]], last) or any(map(_ends_in_sum, grid.columns)):
        notes.append(f"Skipped the row of totals on line {grid.lines[last]}.")
        return grid.without([last])
    return grid


def _ends_in_sum(column: pa.ChunkedArray) -> bool:
    readings = number_readings(pc.utf8_trim(column, PADDING)).values()
    return any(x[-1] and np.isclose(np.nansum(x[:-1]), x[-1], rtol=1e-3) for x in readings)
