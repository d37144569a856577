"""Rows located in the baseline's cells, in NumPy. A cell is one stratum's interval.

A located row has the cells of its exit and entry, and the time it has spent in each at those
moments. It is never split. Arrays have the fit, or 1, as first axis.
"""

from typing import Any

import numpy as np

from jaxph._models.piecewise_form.timeline import Timeline
from jaxph._solvers.shapes import Arrays


def locate_records(
    timeline: Timeline, stratum: Any, start: np.ndarray | None, end: np.ndarray, floor: Any = None
) -> Arrays:
    """Records from `start`, or from the first edge. No exit is placed in a cell before `floor`."""
    last = timeline.ending(end if floor is None else np.maximum(end, floor))
    offset = stratum * np.int32(len(timeline))
    located = {"exit_cell": last + offset, "exit_time": end - timeline.edges.take(last)}
    if start is not None:
        first = np.minimum(timeline.starting(start), last)
        located |= {"entry_cell": first + offset, "entry_time": start - timeline.edges.take(first)}
    return located


def locate_table(
    timeline: Timeline, stratum: Any, start: np.ndarray, end: np.ndarray, exposure: np.ndarray
) -> Arrays:
    """Rows of a table, with a "density" of exposure over the span that each covers."""
    is_open = np.isinf(end)
    if is_open.any():
        start = np.where(is_open, timeline.edges[-2], start)
        end = np.where(is_open, start + max(abs(timeline.edges[-2]), 1.0), end)
    return {**locate_records(timeline, stratum, start, end), "density": exposure / (end - start)}


def cumulative_baseline(hazard: np.ndarray, timeline: Timeline, located: Arrays) -> np.ndarray:
    """Each row's expected events (fit, baseline, row) under `hazard` (fit, baseline, cell)."""
    steps = hazard.reshape(*hazard.shape[:2], -1, len(timeline)) * timeline.widths
    before = np.zeros_like(steps)
    np.cumsum(steps[..., :-1], axis=-1, out=before[..., 1:])

    def at(moment: str) -> tuple[np.ndarray, np.ndarray]:
        cell = located[f"{moment}_cell"][:, None]
        passed = np.take_along_axis(before.reshape(hazard.shape), cell, -1)
        return passed, np.take_along_axis(hazard, cell, -1) * located[f"{moment}_time"][:, None]

    passed, partial = at("exit")
    if "entry_cell" in located:
        passed, partial = np.subtract((passed, partial), at("entry"))
    total = np.maximum(passed + partial, 0)
    return total * located["density"][:, None] if "density" in located else total


def first_cells(timeline: Timeline, located: Arrays) -> np.ndarray:
    """The cell in which each row starts."""
    if "entry_cell" in located:
        return located["entry_cell"]
    return located["exit_cell"] - located["exit_cell"] % len(timeline)


def cell_totals(cell: np.ndarray, values: np.ndarray, n_cells: int) -> np.ndarray:
    """The sum (fit, cell) of `values` over the rows in each cell."""
    count = max(len(cell), len(values))
    slots, values = np.broadcast_arrays(cell + n_cells * np.arange(count)[:, None], values)
    return np.bincount(slots.ravel(), values.ravel(), count * n_cells).reshape(count, n_cells)


def cover(timeline: Timeline, located: Arrays, values: np.ndarray, n_cells: int) -> np.ndarray:
    """The sum (fit, cell) of `values` over the rows that pass through each cell."""
    entering = cell_totals(first_cells(timeline, located), values, n_cells)
    leaving = cell_totals(located["exit_cell"], values, n_cells)
    return np.cumsum(entering - leaving, axis=1) + leaving


def exposure_by_cell(
    timeline: Timeline, located: Arrays, weight: np.ndarray, n_cells: int
) -> np.ndarray:
    """The records' weighted time (fit, cell). It is exactly 0 where there is none."""
    leaving = cell_totals(located["exit_cell"], weight, n_cells)
    passing = cover(timeline, located, weight, n_cells) - leaving
    time = passing * np.resize(timeline.widths, n_cells)
    time += cell_totals(located["exit_cell"], weight * located["exit_time"], n_cells)
    if "entry_cell" in located:
        time -= cell_totals(located["entry_cell"], weight * located["entry_time"], n_cells)
    return np.where(cover(timeline, located, weight > 0, n_cells) > 0, time, 0.0)


def exposure_matrix(timeline: Timeline, located: Arrays, fit: int, n_cells: int) -> Any:
    """One fit's exposure as a sparse matrix (row, cell)."""
    from scipy import sparse

    one = {name: values[min(fit, len(values) - 1)] for name, values in located.items()}
    first = first_cells(timeline, one)
    counts = one["exit_cell"] - first + 1
    bounds = np.concatenate([[0], np.cumsum(counts)])
    cells = np.arange(bounds[-1]) - np.repeat(bounds[:-1] - first, counts)
    times = timeline.widths[cells % len(timeline)]
    times[bounds[1:] - 1] = one["exit_time"]
    times[bounds[:-1]] -= one.get("entry_time", 0.0)
    if "density" in one:
        times *= np.repeat(one["density"], counts)
    return sparse.csr_array((times, cells, bounds), shape=(len(first), n_cells))
