"""Checking and choosing breaks, and cutting the follow-up to them."""

from numbers import Integral
from typing import Any

import numpy as np

from jaxph import _limits
from jaxph._columns.table import Table
from jaxph._columns.values import as_series, plain_floats
from jaxph._errors import DataError, check_count
from jaxph._formulas.outcomes import TIME_TOLERANCE, FollowUp
from jaxph._inference.sample import Rows
from jaxph._limits import check_limit
from jaxph._observed.timeline import Timeline

Breaks = tuple[float, ...] | int | None

_MOST_CHOSEN = 10
_MOST_EVEN = 20


def checked_breaks(breaks: Any) -> Breaks:
    """The argument `breaks`: None, a number of intervals, or rising times."""
    if breaks is None:
        return None
    if isinstance(breaks, Integral):
        check_count("breaks, as a number of intervals,", breaks, 1)
        check_limit(int(breaks), _limits.INTERVALS, "Intervals", "Use fewer.")
        return int(breaks)
    try:
        check_limit(len(breaks) - 1, _limits.INTERVALS, "Intervals", "Use fewer breaks.")
        if as_series(np.ravel(breaks)).infer_objects().dtype.kind in "mM":
            raise DataError(
                "breaks must be numbers in the outcome's unit of time, not dates or durations. "
                "With Surv(years(entry), years(exit), event) they are calendar years."
            )
        edges = plain_floats(breaks)
    except DataError:
        raise
    except (TypeError, ValueError) as error:
        raise DataError("breaks must be a list of times, or a number of intervals.") from error
    if edges.ndim != 1 or len(edges) < 2:
        raise DataError("breaks must hold at least two times: the first start and the last end.")
    if np.isnan(edges).any() or not np.isfinite(edges[:-1]).all():
        raise DataError("breaks must be finite, but for the last, which may be infinite.")
    if (falls := np.diff(edges) <= 10 * TIME_TOLERANCE * np.abs(edges[:-1])).any():
        before, after = edges[falls.argmax() :][:2]
        raise DataError(f"breaks must rise, but {before:.10g} is followed by {after:.10g}.")
    return tuple(edges.tolist())


def choose_breaks(breaks: Breaks, table: Table, rows: Rows[FollowUp, Any]) -> Timeline:
    """The breaks given, or a table's own bounds, or quantiles of the event times."""
    if isinstance(breaks, tuple):
        return Timeline(np.array(breaks))
    start, end = rows.outcome.start, rows.outcome.end
    _require_follow_up(rows.outcome)
    allowed = _common_bounds(table, start, end) if rows.outcome.exposure is not None else None
    if allowed is not None and breaks is None:
        check_limit(len(allowed) - 1, _limits.INTERVALS, "Intervals in the table", "Give breaks=.")
        return Timeline(allowed)
    inner = _event_quantiles(end, rows.outcome.events.sum(axis=0) * rows.weight, breaks)
    if allowed is not None:
        inner = allowed[Timeline(allowed).ending(inner) + 1]
    edges = distinct_times(np.concatenate([[start.min()], inner, [end.max()]]))
    edges[-1] = end.max()
    chosen = ", ".join(f"{edge:.6g}" for edge in edges)
    table.account.add(f"The breaks were chosen at quantiles of the event times: {chosen}.")
    return Timeline(edges)


def even_breaks(step: float | None, table: Table, rows: FollowUp) -> Timeline:
    """Breaks for records with estimated shifts, which whole steps then move onto each other."""
    _require_follow_up(rows)
    first, last = rows.start.min(), rows.end.max()
    if step is None:
        n_times = len(np.unique(rows.end[rows.events.any(axis=0)]))
        count = int(np.clip(np.ceil(np.sqrt(n_times)), 1, _MOST_EVEN))
        step = (last - first) / count
        # A fractional shift could leave an event alone in a sliver past a finite last break.
        edges = np.append(first + step * np.arange(count), np.inf)
    else:
        low, high = np.floor(first / step + 1e-9), np.ceil(last / step - 1e-9)
        remedy = "Give Shift a step in the data's unit of time, or give breaks=."
        check_limit(high - low, _limits.INTERVALS, "Intervals as wide as the shifts' step", remedy)
        edges = np.arange(low, high + 1) * step
    table.account.add(f"The breaks were chosen {step:.6g} apart, from {edges[0]:.6g}.")
    return Timeline(edges)


def _require_follow_up(rows: FollowUp) -> None:
    if rows.end.max() <= rows.start.min():
        raise DataError("There is no follow-up: every exit equals its entry.")


def distinct_times(times: np.ndarray) -> np.ndarray:
    """The sorted times, with those that differ by rounding as one."""
    times = np.unique(times)
    return times[np.diff(times, prepend=-np.inf) >= 10 * TIME_TOLERANCE * np.abs(times)]


def _common_bounds(table: Table, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The bounds of the rows that fall inside no other row."""
    bounds = Timeline(distinct_times(np.concatenate([np.unique(start), np.unique(end)])))
    size = len(bounds.edges)
    opened = np.bincount(bounds.starting(start) + 1, minlength=size)
    inside = np.cumsum(opened - np.bincount(bounds.ending(end) + 1, minlength=size)) > 0
    if inside.any():
        table.account.add(
            "The rows' intervals overlap, so the breaks are the bounds that no row crosses."
        )
    return bounds.edges[~inside]


def _event_quantiles(times: np.ndarray, events: np.ndarray, count: int | None) -> np.ndarray:
    distinct, position = np.unique(times[events > 0], return_inverse=True)
    if not len(distinct):
        return distinct
    count = count or min(int(np.ceil(np.sqrt(len(distinct)))), _MOST_CHOSEN)
    passed = np.cumsum(np.bincount(position, events[events > 0]))
    chosen = np.searchsorted(passed, passed[-1] * (np.arange(1, count) / count - 1e-12))
    # A break at the last event would leave an interval with none.
    return distinct[chosen[chosen < len(distinct) - 1]]


def cut_to_breaks(
    own: Timeline, table: Table, rows: Rows[FollowUp, Any], origin: Any = 0.0, scale: str = ""
) -> Rows[FollowUp, Any]:
    """`rows` with what lies outside the breaks cut off, and counted in a note.

    The breaks of a further `scale` count from each row's `origin`.
    """
    start, end = rows.outcome.start, rows.outcome.end
    first, last = own.edges[0] + origin, own.edges[-1] + origin
    below, above = (own.slack[i] + TIME_TOLERANCE * np.abs(origin) for i in (0, -1))
    early, late = start < first - below, end > last + above
    gone = (early & (end <= first + below)) | (late & (start >= last - above))
    if (exposure := rows.outcome.exposure) is not None:
        table.refuse(
            (early | late | own.straddled(start, end)) & ~gone,
            "A break falls inside the interval",
            "A count cannot be split: put the breaks on the table's own bounds.",
        )
    if not (early.any() or late.any()):
        return rows
    start_inside, end_inside = np.clip(start, first, last), np.clip(end, first, last)
    events = rows.outcome.events * ~(late | gone)
    inside = rows.outcome._replace(start=start_inside, end=end_inside, events=events)
    lost = end - start - (inside.end - inside.start) if exposure is None else exposure * gone
    table.account.add(
        f"Left out the follow-up outside the breaks{scale and f' of {scale!r}'}, "
        f"{own.edges[0]:.6g} to {own.edges[-1]:.6g}: {{}} of person-time and {{}}, in {{}}.",
        (table.total(lost * rows.weight).round(6), "unit"),
        (table.total((rows.outcome.events - inside.events).sum(axis=0) * rows.weight), "event"),
        (table.total(early | late), "row"),
    )
    table.used &= ~gone
    return rows._replace(outcome=inside)
