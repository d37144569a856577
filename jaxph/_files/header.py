"""The column names: found below any title, joined from several rows, or given by the user."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise, zip_longest

from jaxph._errors import DataError, counted
from jaxph._files.cells import filled, is_figure, is_mark, is_wordy, trimmed
from jaxph._files.grid import Row, name_lines
from jaxph._files.options import Options, option, quoted

ROWS_SEARCHED = 300


def find_header(rows: Sequence[Row], options: Options, notes: list[str]) -> Row:
    """The header among a file's first rows. That of a file without one is on line 0."""
    rows = [row for row in rows if filled(row.cells)]
    if not rows:
        raise DataError("The file is empty.")
    if options.header is None and options.names:
        return _given_names(0, rows, options.names)
    if options.header is None:
        last = _likeliest_header(rows)
        _refuse_data_as_header(rows, last)
        first, cells = _joined(rows, last)
    elif options.header in (lines := [row.line for row in rows]):
        first = last = lines.index(options.header)
        cells = rows[last].cells
    else:
        raise DataError(
            f"header is {options.header}, but no row with column names starts on that line."
        )
    line = rows[last].line
    if first:
        title = quoted(", ".join(filled(rows[0].cells)))
        notes.append(
            f"Skipped {name_lines([row.line for row in rows[:first]])} ({title}) above the "
            f"header, which is on line {line}."
        )
    if first < last:
        new = next(cell for cell in filled(cells)[::-1] if cell not in filled(rows[last].cells))
        notes.append(
            f"Joined {name_lines([row.line for row in rows[first : last + 1]])} into one header, "
            f"with names such as {quoted(new)}."
        )
    if options.names:
        return _given_names(line, rows[last + 1 :], options.names)
    return Row(line, cells)


def commonest_width(widths: Sequence[int]) -> int:
    """The width of the rows that between them hold the most cells."""
    counts = Counter(widths)
    return max(counts, key=lambda width: (counts[width] > 1, counts[width] * width))


def _given_names(line: int, below: Sequence[Row], names: Sequence[str]) -> Row:
    width = commonest_width([len(row.cells) for row in below] or [len(names)])
    unnamed = any(filled(row.cells[len(names) :]) for row in below if len(row.cells) == width)
    if len(names) > width or unnamed:
        raise DataError(
            f"The rows have {counted(width, 'column')}, but names (--names) has {len(names)}."
        )
    return Row(line, list(names))


def _likeliest_header(rows: Sequence[Row]) -> int:
    counts = [len(filled(row.cells)) for row in rows]
    with_figures = [n for n, row in zip(counts, rows, strict=True) if not is_wordy(row.cells)]
    typical = commonest_width(with_figures or counts)
    position = next(i for i, count in enumerate(counts) if 2 * count > typical)
    # Details such as "Exported,2024-05-01" can be half as wide as a narrow table.
    narrow = next(i for i, count in enumerate(counts) if i >= position and count >= typical)
    if narrow <= 20 and is_wordy(rows[narrow].cells) and max(counts[: narrow or 1]) <= 2:
        position = position if any(map(is_mark, filled(rows[narrow].cells))) else narrow
    while (lower := _lower_header(rows, position)) is not None:
        position = lower
    return position


def _lower_header(rows: Sequence[Row], position: int) -> int | None:
    """A later row that is likelier to be the header, with only words between the two."""
    width = len(filled(rows[position].cells))
    if position + 2 < len(rows) and _spans_the_next(rows, position):
        return position + 1
    for lower in range(position + 1, min(position + 20, len(rows) - 1)):
        if _is_above_header(rows[position], rows[lower], rows[lower + 1 :]):
            skips = lower > position + 1
            return None if skips and len(filled(rows[lower].cells)) == width else lower
        if not is_wordy(rows[lower].cells) or len(filled(rows[lower].cells)) >= width:
            break
    return None


def _is_above_header(row: Row, below: Row, rest: Sequence[Row]) -> bool:
    cells, cells_below = filled(row.cells), filled(below.cells)
    if cells[0].endswith(":") and len(cells) <= 2:
        return any(is_wordy(later.cells) for later in [below, *rest[:18]])
    if not is_wordy(below.cells) or len(cells_below) < len(cells):
        return False
    if all(is_wordy(later.cells) for later in rest[:18]):
        return False  # In a table of words alone, nothing tells a header from its data.
    if _recurs(cells_below, rest) or any(map(is_mark, cells_below[1:])):
        return False  # The row below is data.
    spaced = [any(cell.startswith(" ") for cell in each.cells[1:]) for each in (row, below)]
    return (
        len(cells_below) > len(cells)
        or len(set(cells)) < len(cells) == len(set(cells_below))
        or below.line > row.line + 1
        or cells[0].startswith("#")
        or spaced == [True, False]
    )


def _recurs(cells: list[str], below: Sequence[Row]) -> bool:
    words = {cell for cell in cells if not is_figure(cell)}
    return any(words.intersection(filled(row.cells)) for row in below)


def _spans_the_next(rows: Sequence[Row], position: int) -> bool:
    """Whether a row names groups of columns, each of which has the same names in the next."""
    upper, lower = filled(rows[position].cells), filled(rows[position + 1].cells)
    figures = [cell for cell in lower if is_figure(cell)]
    has_groups = len(set(upper)) < len(rows[position + 1].cells)
    if not has_groups or any(map(is_mark, lower)) or _recurs(lower, rows[position + 2 :]):
        return False
    if figures and not _are_periods(figures, repeated=True):
        return False
    return _joined(rows, position + 1)[0] <= position


def _joined(rows: Sequence[Row], last: int) -> tuple[int, list[str]]:
    """The header's first row and its names: repeated ones take on the names that span them."""
    names = [trimmed(cell) for cell in rows[last].cells]
    for first in range(last - 1, max(last - 3, -1), -1):
        repeated = _repeated(names)
        upper = [trimmed(cell) for cell, _ in zip_longest(rows[first].cells, names, fillvalue="")]
        # A name that does not start where its group does could belong to either neighbour.
        if not any(repeated) or rows[first].line + 1 < rows[first + 1].line:
            break
        if not upper[repeated.index(True)]:
            break
        spans = list(upper)
        for j in range(1, len(spans)):
            spans[j] = spans[j] or spans[j - 1]
        names = [
            f"{span} {name}" if again else name or cell
            for name, again, cell, span in zip(names, repeated, upper, spans, strict=False)
        ]
        if not any(_repeated(names)):
            return first, names
    return last, rows[last].cells


def _repeated(names: list[str]) -> list[bool]:
    counts = Counter(filter(None, names))
    return [counts[name] > 1 for name in names]


def _are_periods(figures: list[str], repeated: bool) -> bool:
    """Whether these are years or ages in order, as wide tables name their columns."""
    if not all(cell.isdecimal() and len(cell) <= 4 for cell in figures):
        return False
    whole = [int(cell) for cell in (dict.fromkeys(figures) if repeated else figures)]
    rising = all(a < b for a, b in pairwise(whole))
    if all(map(_is_year, whole)):
        return rising or all(a > b for a, b in pairwise(whole))
    return rising and whole[-1] < 131 and len(whole) > 2


def _is_year(number: int) -> bool:
    return 1500 < number < 2300


def _refuse_data_as_header(rows: Sequence[Row], position: int) -> None:
    header, below = rows[position], rows[position + 1 :]
    cells = filled(header.cells)
    figures = [cell for cell in cells if is_figure(cell)]
    if not figures:
        return
    periods = _are_periods(figures, repeated=_joined(rows, position)[0] < position)
    if periods and int(figures[0]) > int(figures[-1]):  # As a year of death and one of birth.
        under = [cell for row in below for cell in filled(row.cells[1:]) if is_figure(cell)]
        periods = not all(c.isdecimal() and len(c) == 4 and _is_year(int(c)) for c in under)
    if not periods or _recurs(cells, below) or is_figure(header.cells[0]):
        raise DataError(
            f"Line {header.line} ({quoted(', '.join(cells))}) looks like data, not a header. If it "
            f"is data, list the {counted(len(header.cells), 'column')} with names (--names). If "
            f"not, give the header's line, as in {option('header', header.line)}."
        )
