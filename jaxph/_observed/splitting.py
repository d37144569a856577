"""Records split into spells, for covariates that change during follow-up."""

from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._columns.frames import as_frame
from jaxph._columns.notes import with_notes
from jaxph._errors import DataError
from jaxph._formulas.expressions import Expression
from jaxph._formulas.outcomes import TIME_TOLERANCE
from jaxph._formulas.terms import split_formula
from jaxph._inference.sample import Weighting
from jaxph._limits import check_limit
from jaxph._observed.breaks import distinct_times
from jaxph._observed.lexis import Scale, spells_in_turn
from jaxph._observed.moments import parse_moment, read_moment
from jaxph._observed.reading import Observed, read_observed
from jaxph._observed.timeline import Timeline

_OUTCOME = ("spell_entry", "spell_exit", "spell_event")
_BEFORE_AND_AFTER = Timeline(np.array([-1.0, 0.0, 1.0]))


def split(formula: str, data: Any, *, at: Any, censored: Any = None) -> pd.DataFrame:
    """Records cut into spells, at times of their own or at times that all share.

    Args:
        formula: `Surv(...)`. Any right side is ignored, since every column is kept.
        data: A frame, or a dict of arrays.
        at: A column, an expression, a number or a date; a list of them; or a dict that names them.
            A number is on the outcome's time, and a date is put there as the exit's date is. A
            missing time never comes.
        censored: With several causes, the label for no event, if it is not 0 or "censored".

    Returns:
        A row for each spell, with its record's index and columns, and `spell_entry, spell_exit,
        spell_event`. Each column or name in `at` adds `after_<name>`, which is True in the spells
        that follow it. An expression goes by its first column.

    Example:
        >>> records = {"t": [5, 7], "died": [1, 0], "drug": [2, None]}
        >>> jp.split("Surv(t, died)", records, at="drug").iloc[:, 3:]
           spell_entry  spell_exit  spell_event  after_drug
        0          0.0         2.0            0       False
        0          2.0         5.0            1        True
        1          0.0         7.0            0       False
    """
    frame = as_frame(data)
    named, unnamed = _moments(at, frame)
    observed = read_observed(split_formula(formula)[0], frame, Weighting(), censored)
    table, outcome, records = observed.table, observed.outcome, observed.rows.outcome
    if outcome.is_table:
        raise DataError("split takes records, Surv(...). A table's counts cannot be split.")
    for name in [*(name for name in _OUTCOME if name not in outcome.columns), *named]:
        if name in frame.columns:
            raise DataError(
                f"The data have a column {name!r}, which split would replace. Rename it. To split "
                "spells again, write Surv(spell_entry, spell_exit, spell_event)."
            )
    start, end = records.start, records.end
    times = {name: read_moment(moment, outcome, table) for name, moment in named.items()}
    cuts, scales = [], []
    for time in chain(times.values(), (read_moment(each, outcome, table) for each in unnamed)):
        if (time == time[0]).all():
            cuts.append(time[0])
        else:
            inside = (time > start) & (time < end)
            scales.append(Scale(np.where(inside, time, start), _BEFORE_AND_AFTER))
    scales.append(_shared_scale(np.array(cuts), start, end))
    for name, moment in times.items():
        if not ((moment >= start) & (moment <= end)).any():
            table.account.add(
                f"{named[name].text!r} never falls within a record's follow-up, so it cuts none. "
                "A number must be on the outcome's own time."
            )

    turns = [spells[:3] for spells in spells_in_turn(start, end, scales)]
    record, entry, exit = map(np.concatenate, zip(*turns, strict=True))
    order = np.argsort(record, kind="stable")
    record, entry, exit = record[order], entry[order], exit[order]
    cause = np.arange(1, len(records.events) + 1) @ records.events.astype(np.intp)
    is_last = np.append(record[1:] != record[:-1], True)
    spells = frame.take(table.positions[record])
    for name, values in zip(
        _OUTCOME, (entry, exit, _event_labels(observed).take(cause[record] * is_last)), strict=True
    ):
        spells[name] = values
    # An event comes before a change at the same moment, also in a spell of no length.
    middle = np.where(exit > entry, (entry + exit) / 2, entry - TIME_TOLERANCE * np.abs(entry))
    for name, moment in times.items():
        spells[name] = moment[record] < middle
    return with_notes(spells, table.account.notes(0))


def _moments(at: Any, frame: pd.DataFrame) -> tuple[dict[str, Expression], list[Expression]]:
    """The moments that add a column, by its name, and the constants that add none."""
    if isinstance(at, Mapping):
        given = list(at.items())
    else:
        listed = pd.api.types.is_list_like(at) and not isinstance(at, pd.Series | pd.DataFrame)
        given = [(None, each) for each in (at if listed else [at])]
    if not given:
        raise DataError("at is empty. Give the column, or the times, at which to split.")
    check_limit(len(given), _limits.INTERVALS, "Times in at", "Give fewer, or name their column.")
    named: dict[str, Expression] = {}
    unnamed = []
    for name, each in given:
        moment = parse_moment(each, frame, "at")
        if name is None and not moment.columns:
            unnamed.append(moment)
        elif (column := f"after_{moment.columns[0] if name is None else name}") in named:
            raise DataError(f"Two of at would be called {column!r}. Give a dict that names each.")
        else:
            named[column] = moment
    return named, unnamed


def _shared_scale(cuts: np.ndarray, start: np.ndarray, end: np.ndarray) -> Scale:
    first, last = start.min(), end.max()
    inner = cuts[(cuts > first) & (cuts < last)]
    timeline = Timeline(np.concatenate([[first], distinct_times(inner), [last]]))
    count = (timeline.ending(end) - timeline.starting(start) + 1).sum(dtype=np.int64)
    check_limit(count, _limits.REPEATED_ROWS, "Spells", "Cut at fewer times, or use tabulate.")
    return Scale(np.zeros(len(start)), timeline)


def _event_labels(observed: Observed) -> Any:
    """The label for no event, then each cause's. Categories keep their order."""
    none, causes = observed.no_event, observed.causes or []
    if not causes and none == 0:
        return np.arange(2)
    if none == 0 and all(isinstance(cause, str) for cause in causes):
        none = "censored" if "censored" not in causes else none
    column = observed.outcome.events[0].column
    if column is not None and hasattr(observed.table.frame[column], "cat"):
        return pd.Categorical([none, *causes], [none, *causes])
    return pd.Series([none, *causes]).array
