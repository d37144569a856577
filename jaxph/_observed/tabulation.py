"""Records as a table of events and exposure, on one time scale or several."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._columns.frames import as_frame, beside_keys
from jaxph._columns.notes import with_notes
from jaxph._errors import DataError
from jaxph._formulas.expressions import Expression
from jaxph._formulas.outcomes import FollowUp
from jaxph._inference.sample import Rows, Weighting
from jaxph._limits import check_limit
from jaxph._observed.breaks import checked_breaks, choose_breaks, cut_to_breaks
from jaxph._observed.exposure import exposure_by_cell, locate_records
from jaxph._observed.lexis import Scale, spells_in_turn
from jaxph._observed.moments import parse_moment, read_moment
from jaxph._observed.reading import read_observed
from jaxph._observed.timeline import Timeline

_LARGEST_GRID = 16_000_000
_HELD_AT_ONCE = 2_000_000  # Spells that wait to be summed.
_FEWER_CELLS = "Group the columns' values, or use fewer breaks."


class Exposed(NamedTuple):
    """The cells that records reach, rising, with their person-time; and each record's last cell."""

    cell: np.ndarray
    exposure: np.ndarray
    exit_cell: np.ndarray


def tabulate(
    formula: str,
    data: Any,
    *,
    breaks: Sequence[float] | int,
    scales: Mapping[str, tuple[Any, Sequence[float]]] | None = None,
    completed: bool = False,
    weights: str | None = None,
    censored: Any = None,
) -> pd.DataFrame:
    """Records as a table of events and exposure.

    Args:
        formula: `Surv(...)`, and on the right the columns of the groups.
        data: A frame, or a dict of arrays.
        breaks: The bounds of the intervals, or how many to cut at quantiles of the event times.
        scales: Further time scales by name, each with its origin and breaks, as in
            `{"age": ("birth", [0, 60, 80, 120])}`. A scale is the outcome's time less the origin:
            a column, an expression, a number or a date. A date is read as the exit's date is.
        completed: Whether exits are in completed units: one at 4 is then at 4.5, in [4, 5).
        weights: The column of frequencies.
        censored: With several causes, the label for no event, if it is not 0 or "censored".

    Returns:
        The groups' columns, `start, end`, each scale's bounds such as `age, age_end`, and
        `events, exposure`. Several causes get a column each, in place of `events`.

    Example:
        >>> records = {"t": [2, 7], "died": [1, 0], "born": [-59, -40]}
        >>> jp.tabulate("Surv(t, died)", records, breaks=[0, 5, 10]).exposure.tolist()
        [7.0, 2.0]
        >>> ages = {"age": ("born", [0, 60, 120])}
        >>> jp.tabulate("Surv(t, died)", records, breaks=[0, 10], scales=ages).exposure.tolist()
        [8.0, 1.0]
    """
    frame = as_frame(data)
    origins, timelines = _checked_scales(scales, frame)
    needs = [origin.gaps for origin in origins]
    observed = read_observed(formula, frame, Weighting(weights), censored, needs)
    table, rows, causes = observed[:3]
    if observed.outcome.is_table:
        raise DataError("tabulate takes records, Surv(...). These rows are a table already.")
    if completed:
        problem = "With completed=True an exit is a whole number of units, but it is not"
        table.refuse(rows.outcome.end % 1 != 0, problem, "Round them down, or leave out completed.")
        rows = rows._replace(outcome=rows.outcome._replace(end=rows.outcome.end + 0.5))
    moments = tuple(read_moment(origin, observed.outcome, table) for origin in origins)
    for origin, times in zip(origins, moments, strict=True):
        table.refuse(np.isinf(times), f"The origin {origin.text!r} is not finite")
        table.leave_out(np.isnan(times), f"in which {origin.text!r} has no value")
    rows, moments = table.compact((rows, moments))
    own = choose_breaks(checked_breaks(breaks), table, rows)
    rows = cut_to_breaks(own, table, rows)
    for (name, timeline), times in zip(timelines.items(), moments, strict=True):
        rows = cut_to_breaks(timeline, table, rows, times, name)
    if not table.used.any():
        raise DataError(" ".join(["No follow-up lies within the breaks.", *table.account.notes(0)]))
    rows, moments = table.compact((rows, moments))
    stratum, keys = observed.groups()
    shape = (len(keys), len(own), *map(len, timelines.values()))
    if timelines:
        every = map(Scale, (np.zeros(len(table)), *moments), (own, *timelines.values()))
        cell, exposure, exit_cell = _on_scales(rows, stratum, list(every), math.prod(shape))
    else:
        cell, exposure, exit_cell = _on_one_scale(rows, stratum, own, math.prod(shape))

    ended = np.flatnonzero(rows.outcome.events.any(axis=0))
    place, weighted = cell.searchsorted(exit_cell[ended]), rows.outcome.events * rows.weight
    events = np.stack([np.bincount(place, each[ended], len(cell)) for each in weighted])
    kept = (exposure > 0) | events.any(axis=0)
    cell, exposure, events = cell[kept], exposure[kept], events[:, kept]
    if (instant := exposure <= 0).any():
        if instant.all():
            raise DataError("There is no follow-up: every exit equals its entry.")
        # Models refuse events without exposure. This much is lost in the total's rounding.
        exposure[instant] = np.finfo(float).eps * exposure.mean()
        table.account.add(
            "In {} of the table, every record exits as it enters. The events are kept with an "
            "exposure next to 0, so a rate for those rows alone means nothing.",
            (np.array([instant.sum()]), "row"),
        )
    group, *intervals = np.unravel_index(cell, shape)
    result: dict[str, np.ndarray] = {}
    for (name, timeline), at in zip({"start": own, **timelines}.items(), intervals, strict=True):
        end = "end" if name == "start" else f"{name}_end"
        result |= {name: timeline.edges[at], end: timeline.edges[at + 1]}
    names = ["events"] if causes is None else [_cause_column(cause, result) for cause in causes]
    result |= zip(names, events.astype(int) if (events % 1 == 0).all() else events, strict=True)
    result["exposure"] = exposure
    return with_notes(beside_keys(keys.iloc[group], result), table.account.notes(0))


def _checked_scales(
    scales: Any, frame: pd.DataFrame
) -> tuple[list[Expression], dict[str, Timeline]]:
    """Each scale's origin, and its intervals by its name."""
    usage = "Give each scale its origin and its breaks, as in {'age': ('birth', [0, 60, 120])}."
    if not isinstance(scales, Mapping | None):
        raise DataError(f"scales must be a dict. {usage}")
    origins, timelines, taken = [], {}, {"start", "end", "events", "exposure"}
    for name, scale in (scales or {}).items():
        is_pair = isinstance(scale, tuple | list) and len(scale) == 2
        if not (isinstance(name, str) and is_pair and pd.api.types.is_list_like(scale[1])):
            raise DataError(f"The scale {name!r} cannot be read. {usage}")
        if clash := taken & {name, f"{name}_end"}:
            raise DataError(f"The table has its own column {min(clash)!r}. Rename that scale.")
        taken |= {name, f"{name}_end"}
        origins.append(parse_moment(scale[0], frame, f"The origin of {name!r}"))
        try:
            timelines[name] = Timeline(np.array(checked_breaks(scale[1])))
        except DataError as error:
            raise DataError(f"In the scale {name!r}, {error}") from error
    return origins, timelines


def _on_one_scale(
    rows: Rows[FollowUp, Any], stratum: np.ndarray, own: Timeline, n_cells: int
) -> Exposed:
    """Here no record needs to be cut: it passes whole intervals between its first and last."""
    check_limit(n_cells, _limits.PREDICTIONS, "Cells in the table", _FEWER_CELLS)
    start, end = rows.outcome.start[None], rows.outcome.end[None]
    located = locate_records(own, stratum[None], start, end)
    exposure = exposure_by_cell(own, located, rows.weight * (end > start), n_cells)[0]
    return _reached(exposure, located.exit_cell[0])


def _reached(exposure: np.ndarray, exit_cell: np.ndarray) -> Exposed:
    reached = exposure > 0
    reached[exit_cell] = True
    return Exposed(np.flatnonzero(reached), exposure[reached], exit_cell)


def _on_scales(
    rows: Rows[FollowUp, Any], stratum: np.ndarray, scales: list[Scale], n_cells: int
) -> Exposed:
    check_limit(n_cells, 2**62, "Combinations of groups and intervals", _FEWER_CELLS)
    exit_cell = np.empty(len(stratum), dtype=np.int64)

    def spent() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for spells in spells_in_turn(rows.outcome.start, rows.outcome.end, scales):
            cell = stratum.take(spells.record).astype(np.int64)
            for scale, interval in zip(scales, spells.interval, strict=True):
                cell = cell * len(scale.timeline) + interval
            exit_cell[spells.record] = cell
            yield cell, (spells.end - spells.start) * rows.weight.take(spells.record)

    if n_cells <= _LARGEST_GRID:
        exposure = np.zeros(n_cells)
        for cell, time in spent():
            np.add.at(exposure, cell, time)
        return _reached(exposure, exit_cell)
    # Most of a large grid is empty, so only the cells that occur are held.
    parts, room = [], _HELD_AT_ONCE
    for part in spent():
        parts.append(part)
        if (room := room - len(part[0])) < 0:
            parts = [_summed(parts)]
            room = max(_HELD_AT_ONCE, len(parts[0][0]))
    cell, exposure = _summed(parts)
    order = np.argsort(cell)
    return Exposed(cell[order], exposure[order], exit_cell)


def _summed(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    cells, times = map(np.concatenate, zip(*parts, strict=True))
    place, distinct = pd.factorize(cells, size_hint=1024)
    check_limit(len(distinct), _limits.PREDICTIONS, "Cells in the table", _FEWER_CELLS)
    return distinct, np.bincount(place, times)


def _cause_column(cause: object, taken: Mapping[str, Any]) -> str:
    usable = isinstance(cause, str) and cause not in (*taken, "exposure")
    return str(cause) if usable else f"events_{cause}"
