"""Records cut into spells wherever any of several time scales crosses a break."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxph._formulas.outcomes import TIME_TOLERANCE
from jaxph._observed.timeline import Timeline

_RECORDS_AT_ONCE = 32_768  # So that the arrays stay in the cache.


class Scale(NamedTuple):
    """The outcome's time less each record's `origin`, and the intervals on it."""

    origin: np.ndarray
    timeline: Timeline


class Spells(NamedTuple):
    """At most one spell of each record, with its times on the outcome's scale."""

    record: np.ndarray
    start: np.ndarray
    end: np.ndarray
    interval: np.ndarray  # (scale, spell)


def spells_in_turn(start: np.ndarray, end: np.ndarray, scales: Sequence[Scale]) -> Iterator[Spells]:
    """Every spell, each record's in order of time. Few are held at once.

    A record's spells run without a gap from its own start to its own end. Cuts that differ by
    rounding, from each other or from those two, are one cut.
    """
    edges = np.concatenate([scale.timeline.edges[1:] for scale in scales])
    offsets = np.cumsum([0, *(len(scale.timeline) for scale in scales[:-1])])[:, None]
    for first in range(0, len(start), _RECORDS_AT_ONCE):
        record = np.arange(first, min(first + _RECORDS_AT_ONCE, len(start)))
        now, until = start[record], end[record]
        origin = np.stack([scale.origin[record] for scale in scales])
        slack = TIME_TOLERANCE * np.abs(origin)
        entry, exit = now - origin + slack, until - origin - slack
        last = np.stack([s.timeline.ending(t) for s, t in zip(scales, exit, strict=True)])
        interval = np.stack([s.timeline.starting(t) for s, t in zip(scales, entry, strict=True)])
        interval, slack = np.minimum(interval, last), slack.max(axis=0)
        while len(record):
            due = np.where(interval < last, edges.take(interval + offsets) + origin, np.inf)
            cut = due.min(axis=0)
            yield Spells(record, now, np.minimum(cut, until), interval)
            interval = interval + (due <= cut + slack + TIME_TOLERANCE * np.abs(cut))
            going = np.flatnonzero(cut < np.inf)
            record, now, until, slack, origin, interval, last = (
                values.take(going, axis=-1)
                for values in (record, cut, until, slack, origin, interval, last)
            )
