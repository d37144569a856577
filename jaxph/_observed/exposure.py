"""Rows located in cells, in NumPy. A cell is one stratum's interval.

A located row has the cells of its exit and entry, and the time it has spent in each at those
moments. It is never split. Its arrays have the fit, or 1, as first axis.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxph._observed.timeline import Timeline


class Located(NamedTuple):
    """Without an entry, rows start at their stratum's first edge."""

    exit_cell: np.ndarray
    exit_time: np.ndarray
    entry_cell: np.ndarray | None = None
    entry_time: np.ndarray | None = None
    density: np.ndarray | None = None  # of a table's exposure over the span of each row

    @property
    def moments(self) -> list[tuple[Any, Any]]:
        """The cell and the time at exit, and then at entry if there is one."""
        entries = [] if self.entry_cell is None else [(self.entry_cell, self.entry_time)]
        return [(self.exit_cell, self.exit_time), *entries]


def locate_records(
    timeline: Timeline, stratum: Any, start: np.ndarray | None, end: np.ndarray, floor: Any = None
) -> Located:
    """Records from `start`, or from the first edge. No exit is placed in a cell before `floor`."""
    last = timeline.ending(end if floor is None else np.maximum(end, floor))
    offset = stratum * np.int32(len(timeline))
    exits = last + offset, end - timeline.edges.take(last)
    if start is None:
        return Located(*exits)
    first = np.minimum(timeline.starting(start), last)
    return Located(*exits, first + offset, start - timeline.edges.take(first))


def locate_table(
    timeline: Timeline, stratum: Any, start: np.ndarray, end: np.ndarray, exposure: np.ndarray
) -> Located:
    """Rows of a table, whose exposure is even over the span that each covers."""
    is_open = np.isinf(end)
    if is_open.any():
        start = np.where(is_open, timeline.edges[-2], start)
        end = np.where(is_open, start + max(abs(timeline.edges[-2]), 1.0), end)
    return locate_records(timeline, stratum, start, end)._replace(density=exposure / (end - start))


def cumulative_baseline(hazard: np.ndarray, timeline: Timeline, located: Located) -> np.ndarray:
    """Each row's expected events (fit, baseline, row) under `hazard` (fit, baseline, cell)."""
    steps = hazard.reshape(*hazard.shape[:2], -1, len(timeline)) * timeline.widths
    before = np.zeros_like(steps)
    np.cumsum(steps[..., :-1], axis=-1, out=before[..., 1:])

    def at(cell: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        passed = np.take_along_axis(before.reshape(hazard.shape), cell[:, None], -1)
        return passed, np.take_along_axis(hazard, cell[:, None], -1) * time[:, None]

    passed, partial = at(*located.moments[0])
    for entry in located.moments[1:]:
        passed, partial = np.subtract((passed, partial), at(*entry))
    total = np.maximum(passed + partial, 0)
    return total if located.density is None else total * located.density[:, None]


def first_cells(timeline: Timeline, located: Located) -> np.ndarray:
    if located.entry_cell is not None:
        return located.entry_cell
    return located.exit_cell - located.exit_cell % len(timeline)


def cell_totals(cell: np.ndarray, values: np.ndarray, n_cells: int) -> np.ndarray:
    """The sum (fit, cell) of `values` over the rows in each cell."""
    count = max(len(cell), len(values))
    slots, values = np.broadcast_arrays(cell + n_cells * np.arange(count)[:, None], values)
    return np.bincount(slots.ravel(), values.ravel(), count * n_cells).reshape(count, n_cells)


def cover(timeline: Timeline, located: Located, values: np.ndarray, n_cells: int) -> np.ndarray:
    """The sum (fit, cell) of `values` over the rows that pass through each cell."""
    entering = cell_totals(first_cells(timeline, located), values, n_cells)
    leaving = cell_totals(located.exit_cell, values, n_cells)
    return np.cumsum(entering - leaving, axis=1) + leaving


def exposure_by_cell(
    timeline: Timeline,
    located: Located,
    weight: np.ndarray,
    n_cells: int,
    counted: np.ndarray | None = None,
) -> np.ndarray:
    """The records' weighted time (fit, cell). It is exactly 0 where none is `counted`."""
    leaving = cell_totals(located.exit_cell, weight, n_cells)
    passing = cover(timeline, located, weight, n_cells) - leaving
    time = passing * np.resize(timeline.widths, n_cells)
    time += cell_totals(located.exit_cell, weight * located.exit_time, n_cells)
    for cell, spent in located.moments[1:]:
        time -= cell_totals(cell, weight * spent, n_cells)
    counted = weight if counted is None else counted
    return np.where(cover(timeline, located, counted > 0, n_cells) > 0, time, 0.0)


def baseline_scores(
    timeline: Timeline, located: Located, hazard: np.ndarray, events: np.ndarray, risk: np.ndarray
) -> tuple[Any, Any]:
    """One fit's scores (row, baseline and cell) for its log hazards, as a sparse product.

    A row has an entry for the cell that it leaves in, and one that stands for all before it. So
    does its entry. `hazard` is (baseline, cell), and the other two are (baseline, row).
    """
    from scipy import sparse

    size, (exit_cell, exit_time) = hazard.size, located.moments[0]
    risk = risk if located.density is None else risk * located.density
    moments, passing = [(exit_cell, exit_time, 1.0)], 1.0
    for cell, time in located.moments[1:]:
        # Within one cell the two moments would cancel.
        passing = cell != exit_cell
        moments = [(exit_cell, exit_time - time * ~passing, 1.0), (cell, time * passing, -1.0)]
    shape = len(exit_cell), len(hazard), len(moments), 2
    values, columns = np.empty(shape), np.empty(shape, dtype=np.int32)
    for b, (hazards, risks) in enumerate(zip(hazard, risk, strict=True)):
        for j, (cell, time, sign) in enumerate(moments):
            values[:, b, j, 0] = (0 if j else events[b]) - sign * risks * hazards.take(cell) * time
            values[:, b, j, 1] = -sign * passing * risks
            columns[:, b, j, 0] = cell + b * len(hazards)
            columns[:, b, j, 1] = cell + (b * len(hazards) + size)
    bounds = np.arange(len(exit_cell) + 1) * values[0].size
    scores = sparse.csr_array((values.ravel(), columns.ravel(), bounds), (shape[0], 2 * size))

    later, earlier = np.tril_indices(len(timeline), -1)
    firsts = np.arange(0, size, len(timeline))[:, None]
    whole = hazard.ravel()[firsts + earlier] * timeline.widths[earlier]
    rows = np.append(np.arange(size), size + firsts + later)
    cells = np.append(np.arange(size), firsts + earlier)
    by_cell = sparse.csr_array((np.append(np.ones(size), whole), (rows, cells)), (2 * size, size))
    return scores, by_cell
