"""One question, put to the fits of all groups at once.

The question is first put to a fit that has every level, stratum and cause of any group. That checks
it, and gives the rows of the result. Groups whose rows cover the same then share one `Quantity`.
"""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._columns.frames import beside_keys, name_rows
from jaxph._columns.notes import with_notes
from jaxph._columns.table import Table
from jaxph._errors import DataError, DataWarning, check_level, find_term
from jaxph._inference.estimates import Estimates
from jaxph._inference.fitted import Fitted
from jaxph._inference.many_predictions import Task, evaluate_many
from jaxph._inference.predictions import NO_SPREAD, Quantity, evaluate, interval_columns
from jaxph._inference.propagation import Evaluated
from jaxph._inference.scales import critical_value
from jaxph._limits import check_limit
from jaxph._records import arrays_in, as_batch, map_arrays
from jaxph._results.carrying import Keep, carrying, row_positions
from jaxph._results.delta import as_percent, check_one_change
from jaxph._results.groups import GroupFits

_FAILED = "that failed. statistics gives each reason."
_ALIASED = "where they depend on an aliased term, of which the group's rows say nothing."


class Question(NamedTuple):
    """`ask` gives the quantity for one fit and some rows. A `start` column may set its times."""

    ask: Callable[[Estimates[Any], Table], Quantity[Any, Any]]
    table: Table
    start: Any = None


class _Answer(NamedTuple):
    """That of some groups. `refused` marks the new rows that they know nothing about."""

    groups: np.ndarray
    quantity: Quantity[Any, Any]
    refused: np.ndarray


@dataclass
class _Gaps:
    """The groups with results that are NaN, by the reason."""

    groups: dict[str, list[np.ndarray]] = field(default_factory=lambda: defaultdict(list))
    examples: dict[str, str] = field(default_factory=dict)
    # The groups that gave each warning.
    warned: dict[str, list[np.ndarray]] = field(default_factory=lambda: defaultdict(list))

    def add(self, why: str, groups: np.ndarray, example: str = "") -> None:
        if len(groups):
            self.groups[why].append(groups)
            self.examples.setdefault(why, example)

    @contextmanager
    def hearing(self, groups: np.ndarray) -> Iterator[None]:
        """Keep the warnings of some groups, to give each once."""
        with warnings.catch_warnings(record=True, action="always", category=DataWarning) as heard:
            yield
        for each in heard:
            self.warned[str(each.message)].append(groups)

    def notes(self, held: GroupFits) -> list[str]:
        named = {why: held.about(np.unique(np.concatenate(g))) for why, g in self.groups.items()}
        notes = [f"Results are NaN in {named[w]} {w} {self.examples[w]}".strip() for w in named]
        for text, parts in self.warned.items():
            some = np.unique(np.concatenate(parts))
            everywhere = len(some) == np.count_nonzero(~held.failed)
            notes.append(text if everywhere else f"In {held.about(some)}: {text}")
        return notes


def any_fit(held: GroupFits) -> Fitted:
    """A group's fit, to ask what the model can do."""
    held.refuse_all_failed()
    estimates = held.estimates.take([held.places[held.failed.argmin()]])
    return Fitted(held.form, estimates, held.weighting, [])


def predictions(held: GroupFits, question: Question, level: float, keep: Keep) -> pd.DataFrame:
    """The `by` columns, then the frame that each group's own fit gives."""
    check_level(level)
    gaps = _Gaps()
    gaps.add(_FAILED, np.flatnonzero(held.failed))
    whole, answers = (_together if held.form.predicts_in_batches else _group_by_group)(
        held, question, gaps
    )
    shape = len(held.groups), len(whole.labels)
    columns: dict[str, np.ndarray] = defaultdict(lambda: np.full(shape, np.nan))
    for (groups, quantity, refused), found in answers:
        points = _points_of(quantity, refused, whole)
        if len(points) < len(whole.labels):
            gaps.add("for a cause that has no events there.", groups)
        void = refused[row_positions(len(points), len(refused))]
        void = void if quantity.void is None else void | quantity.void
        doubts = {
            _ALIASED: found.aliased,
            f"for some limits: {NO_SPREAD}.": found.unmeasured,
            "for some rows or times.": np.isnan(found.values) & bool(quantity.gap_note),
        }
        for (why, where), example in zip(doubts.items(), ("", "", quantity.gap_note), strict=True):
            gaps.add(why, groups[(where & ~void[:, None]).any(axis=(1, 2))], example or "")
        df = held.estimates.statistics.df_t
        reach = critical_value(level, None if df is None else df[held.places[groups], None])
        for name, values in interval_columns(quantity, found, reach, level).items():
            columns[name][groups[:, None], points] = np.where(void, np.nan, values)
    taken = [*held.groups.keys, "estimate", "lower", "upper"]
    labels = carrying(whole.labels, question.table.frame, keep, taken)
    group, point = np.divmod(np.arange(shape[0] * shape[1]), shape[1])
    own = {name: values.array.take(point) for name, values in labels.items()}
    own |= {name: columns[name].ravel() for name in ("estimate", "lower", "upper")}
    return with_notes(beside_keys(held.groups.keys.take(group), own), gaps.notes(held))


_Answers = tuple[Quantity[Any, Any], Sequence[tuple[_Answer, Evaluated]]]


def _together(held: GroupFits, question: Question, gaps: _Gaps) -> _Answers:
    """The quantity with every result, and the answers of each kind of group."""
    groups = np.flatnonzero(~held.failed)
    estimates, places = held.estimates._replace(maximum=None), held.places[groups]
    # Beside its masks, a support holds only the span of a law's ages, which sets defaults.
    widest = map_arrays(lambda values: values[places].max(axis=0)[None], estimates.support)
    present, first = estimates.roles.present[places], estimates.take(places[:1])
    roles = first.roles.of(present.any(axis=0)[None])
    with gaps.hearing(groups):
        whole = question.ask(first._replace(support=widest, roles=roles), question.table)
    _check_size(held, whole)
    masks = [array[places] for array in arrays_in(estimates.support) if array.dtype == bool]
    masks += [present, np.isnan(estimates.values[places]).any(axis=1)]
    answers = []
    for members in _alike(np.column_stack([mask.reshape(len(places), -1) for mask in masks])):
        own = estimates.take(places[members[:1]])
        support = map_arrays(lambda a, b: a if a.dtype == bool else b, own.support, widest)
        with gaps.hearing(groups[members]):
            answers += _answer(question, own._replace(support=support), groups[members], gaps)
    tasks = [Task(answer.quantity, held.places[answer.groups]) for answer in answers]
    return whole, list(zip(answers, evaluate_many(tasks, estimates), strict=True))


def _group_by_group(held: GroupFits, question: Question, gaps: _Gaps) -> _Answers:
    """The same, for a model whose groups each have terms of their own to predict with."""
    answers = []
    for group in np.flatnonzero(~held.failed).tolist():
        estimates = held.one(group).predicting
        with gaps.hearing(alone := np.array([group])):
            own = _answer(question, estimates, alone, gaps)
        for answer in own:
            _check_size(held, answer.quantity)
            answers.append((answer, as_batch(evaluate(answer.quantity, estimates))))
    if all(answer.refused.any() for answer, _ in answers):
        unknown = [np.ones(len(question.table), dtype=bool), *(a.refused for a, _ in answers)]
        if (nowhere := np.all(unknown, axis=0)).any():  # The fault lies in the question.
            question.ask(estimates, Table(question.table.frame[nowhere]))
    fullest = max((a for a, _ in answers), key=lambda a: (len(a.quantity.labels), -a.refused.sum()))
    return fullest.quantity, answers


def _check_size(held: GroupFits, quantity: Quantity[Any, Any]) -> None:
    size = float(len(held.groups)) * len(quantity.labels)
    check_limit(size, _limits.PREDICTIONS, "Predictions", "Ask for fewer rows or times at once.")


def _alike(masks: np.ndarray) -> Iterator[np.ndarray]:
    """The positions of each set of equal rows."""
    codes = pd.factorize(np.array([row.tobytes() for row in np.packbits(masks, axis=1)], object))[0]
    yield from np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


class _RowsRefusedError(DataError):
    rows: np.ndarray


class _TellingTable(Table):
    """New rows that tell which of them were refused."""

    def refuse(self, rows: np.ndarray, problem: str, remedy: str = "") -> None:
        if rows.any():
            error = _RowsRefusedError(f"{problem} in {name_rows(self.index, rows)}.")
            error.rows = rows
            raise error


def _answer(
    question: Question, estimates: Estimates[Any], groups: np.ndarray, gaps: _Gaps
) -> list[_Answer]:
    """One fit's quantity, unless it refuses every row. Another row stands in for one refused."""
    frame = rows = question.table.frame
    refused = np.zeros(len(frame), dtype=bool)
    while not refused.all():
        try:
            return [_Answer(groups, question.ask(estimates, _TellingTable(rows)), refused)]
        except _RowsRefusedError as error:
            gaps.add("for rows with a level or stratum not seen there.", groups, f"First: {error}")
            refused = refused | error.rows
        except DataError as error:
            gaps.add("that cannot answer this.", groups, f"First: {error}")
            break
        chosen = np.where(refused, refused.argmin(), np.arange(len(frame)))
        rows = frame.take(chosen).set_axis(frame.index)
        if isinstance(question.start, str):
            rows[question.start] = frame[question.start].array
    return []


def _points_of(quantity: Quantity, refused: np.ndarray, whole: Quantity) -> np.ndarray:
    """Where a group's results lie among all. It has none for a cause without events."""
    labels, own = whole.labels, quantity.labels
    points = np.arange(len(labels))
    if len(own) < len(labels) and "cause" in labels:
        points = np.flatnonzero(labels["cause"].isin(own["cause"]))
    asked = ~refused[row_positions(len(own), len(refused))]
    if len(points) != len(own) or not all(
        np.array_equal(labels[name].array[points[asked]], own[name].array[asked], equal_nan=True)
        for name in ("time", "age")
        if name in own
    ):
        raise DataError("The groups differ in their default times. Give times= or ages=.")
    return points


def percent_changes(held: GroupFits, time: str, level: float) -> pd.DataFrame:
    """100 (exp(b) - 1) in each group, for a term that enters the model once, on its own."""
    names, gaps = held.form.terms.names, _Gaps()
    check_one_change(any_fit(held), term := names.index(find_term(time, names)))
    summary = {name: values[:, term] for name, values in held.by_term(level).items()}
    aliased = (np.abs(held.estimates.aliases[held.places, term]) > 1e-6).any(axis=1)
    gaps.add(_FAILED, np.flatnonzero(held.failed))
    gaps.add(_ALIASED, np.flatnonzero(aliased & ~held.failed))
    gaps.add("without this term.", np.flatnonzero(~held.shown[:, term] & ~held.failed))
    columns = {name: np.where(aliased, np.nan, v) for name, v in as_percent(summary).items()}
    frame = beside_keys(held.groups.keys, {"term": np.full(len(aliased), names[term]), **columns})
    return with_notes(frame, gaps.notes(held))
