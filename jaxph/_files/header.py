"""Finding the row of column names below any title, and making the names usable."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from itertools import pairwise

from jaxph._errors import DataError, listing, suggestion
from jaxph._files.grid import Grid, Row, name_lines
from jaxph._files.options import option, quoted
from jaxph._files.spellings import filled, is_figure, is_wordy, trimmed

ROWS_SEARCHED = 300


def find_header(rows: Sequence[Row], line: int | None, notes: list[str]) -> Row:
    """The header among a file's first rows: the one on `line`, if the user gave one."""
    rows = [row for row in rows if filled(row.cells)]
    if not rows:
        raise DataError("The file is empty.")
    if line is None:
        position = _likeliest_header(rows)
        _refuse_data_as_header(rows[position], rows[position + 1 :])
    elif line in (lines := [row.line for row in rows]):
        position = lines.index(line)
    else:
        raise DataError(f"header is {line}, but no row with column names starts on that line.")
    if position:
        title = quoted(", ".join(filled(rows[0].cells)))
        notes.append(
            f"Skipped {name_lines([row.line for row in rows[:position]])} ({title}) above the "
            f"header, which is on line {rows[position].line}."
        )
    return rows[position]


def _likeliest_header(rows: Sequence[Row]) -> int:
    counts = [len(filled(row.cells)) for row in rows]
    with_figures = [n for n, row in zip(counts, rows, strict=True) if not is_wordy(row.cells)]
    typical = commonest_width(with_figures or counts)
    position = next(i for i, count in enumerate(counts) if 2 * count > typical)
    # Details such as "Exported,2024-05-01" can be half as wide as a narrow table.
    narrow = next(i for i, count in enumerate(counts) if i >= position and count >= typical)
    if narrow <= 20 and is_wordy(rows[narrow].cells) and max(counts[: narrow or 1]) <= 2:
        position = narrow
    while position + 2 < len(rows) and _is_above_header(rows, position):
        position += 1
    return position


def _is_above_header(rows: Sequence[Row], position: int) -> bool:
    row, below = rows[position], rows[position + 1]
    cells, cells_below = filled(row.cells), filled(below.cells)
    if cells[0].endswith(":") and len(cells) <= 2:
        return any(is_wordy(later.cells) for later in rows[position + 1 : position + 20])
    if not is_wordy(below.cells) or len(cells_below) < len(cells):
        return False
    if all(is_wordy(later.cells) for later in rows[position + 2 : position + 20]):
        return False  # In a table of words alone, nothing tells a header from its data.
    if any(set(cells_below) & set(filled(later.cells)) for later in rows[position + 2 :]):
        return False  # Its words recur, so the row below is data.
    spaced = [any(cell.startswith(" ") for cell in each.cells[1:]) for each in (row, below)]
    return (
        len(cells_below) > len(cells)
        or len(set(cells)) < len(cells) == len(set(cells_below))
        or below.line > row.line + 1
        or cells[0].startswith("#")
        or spaced == [True, False]
    )


def commonest_width(widths: Sequence[int]) -> int:
    """The width of the rows that between them hold the most cells."""
    counts = Counter(widths)
    return max(counts, key=lambda width: (counts[width] > 1, counts[width] * width))


def _refuse_data_as_header(header: Row, below: Sequence[Row]) -> None:
    cells = filled(header.cells)
    figures = [cell for cell in cells if is_figure(cell)]
    if not figures:
        return
    # Wide tables name their columns by rising years or ages.
    whole = [int(cell) for cell in figures if cell.isdecimal() and len(cell) <= 4]
    rising = len(whole) == len(figures) and all(a < b for a, b in pairwise(whole))
    periods = rising and (1500 < whole[0] <= whole[-1] < 2300 or (whole[-1] < 131 and whole[2:]))
    words = set(cells) - set(figures)
    recurs = any(words & set(filled(row.cells)) for row in below)
    if not periods or recurs or is_figure(header.cells[0]):
        raise DataError(
            f"Line {header.line} ({quoted(', '.join(cells))}) looks like data, not a header. Add "
            f"a row of column names, or give their line, as in {option('header', header.line)}."
        )


def named_columns(grid: Grid, notes: list[str]) -> dict[str, int]:
    """Each column's position, by a distinct name. Columns with no name or content are left out."""
    cells = grid.header.cells + [""] * len(grid.columns)
    names = {}
    for j, column in enumerate(grid.columns):
        if name := unicodedata.normalize("NFC", " ".join(trimmed(cells[j]).split())):
            names[j] = name
        elif filled(column.drop_null().unique().to_pylist()):
            names[j] = f"column_{j + 1}"
            notes.append(f"Column {j + 1} has no name and is called {names[j]!r}.")
    return dict(zip(distinct_names(list(names.values()), notes), names, strict=True))


def name_key(name: str) -> str:
    """What names share if they differ only in case, or in spaces, hyphens and underscores."""
    words = re.split(r"[\s_-]+", unicodedata.normalize("NFC", name).casefold())
    return " ".join(words).strip()


def find_name(wanted: str, names: Collection[str]) -> str:
    """The one of `names` that is `wanted`, or else the only one with the same `name_key`."""
    if wanted in names:
        return wanted
    alike = [name for name in names if name_key(name) == name_key(wanted)]
    if len(alike) > 1:
        raise DataError(f"{wanted!r} could be {' or '.join(map(repr, alike))}. Spell it exactly.")
    if not alike:
        raise DataError(f"There is no column {wanted!r}. {suggestion(wanted, names, 'columns')}")
    return alike[0]


def distinct_names(names: list[str], notes: list[str]) -> list[str]:
    """Number every repeated name, the first too, so that none is picked by accident."""
    result, taken = list(names), set(names)
    places = defaultdict(list)
    for j, name in enumerate(names):
        places[name].append(j)
    for name, positions in places.items():
        if len(positions) == 1:
            continue
        for number, j in enumerate(positions, 1):
            result[j] = f"{name}_{number}"
            while result[j] in taken:
                result[j] += "_"
            taken.add(result[j])
        now = listing(repr(result[j]) for j in positions)
        notes.append(f"{len(positions)} columns are called {name!r}. They are now {now}.")
    return result
