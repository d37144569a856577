"""The left side of a hazard model's formula: Surv, Counts or LifeTable."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._columns.levels import Level, find_levels
from jaxph._columns.table import Need, Table, any_gap
from jaxph._errors import DataError, listing, suggestion
from jaxph._formulas.expressions import Expression, parse_tree
from jaxph._formulas.terms import Terms, parse_terms, split_formula
from jaxph._limits import check_limit

# Times that differ by less than this share of their size are the same time.
TIME_TOLERANCE = 1e-10

_ROLES = {
    "Surv": ("entry", "exit", "event"),
    "Counts": ("start", "end", "events", "exposure"),
    "LifeTable": ("start", "end", "events", "at_risk", "withdrawn"),
}
NO_EVENT = (0, "0", "censored")
_OPTIONAL = ("entry", "withdrawn")
_FORMS = (
    "Surv(exit, event), Surv(entry, exit, event), Counts(start, end, events, exposure) or "
    "LifeTable(start, end, events, at_risk, withdrawn)"
)


class FollowUp(NamedTuple):
    """Records, or the rows of a table: their times and their events."""

    start: np.ndarray
    end: np.ndarray
    events: np.ndarray  # (cause, row)
    exposure: np.ndarray | None = None  # in a table
    at_risk: np.ndarray | None = None  # in a life table, as is the next
    withdrawn: np.ndarray | None = None

    @property
    def entrants(self) -> np.ndarray:
        """A life table's numbers at risk, with those withdrawn counted by half."""
        assert self.at_risk is not None and self.withdrawn is not None
        return self.at_risk - self.withdrawn / 2

    def with_actuarial_exposure(self) -> "FollowUp":
        """A life table with its person-time: those who leave an interval count for half of it."""
        present = self.entrants - self.events.sum(axis=-2) / 2
        return self._replace(exposure=(self.end - self.start) * present)


@dataclass(frozen=True)
class Outcome:
    """A parsed outcome. `events` has one expression, or one for each cause of a table."""

    kind: str
    arguments: dict[str, Expression]
    events: tuple[Expression, ...]

    @property
    def is_table(self) -> bool:
        """Whether a row is an interval with counts, rather than a record."""
        return self.kind != "Surv"

    @property
    def columns(self) -> list[str]:
        """Those that it reads. One may be listed twice."""
        return [name for part in (*self.arguments.values(), *self.events) for name in part.columns]

    @property
    def needs(self) -> tuple[Need, ...]:
        """What a row must have a value for. An empty `end` is open."""
        parts = [*(e for role, e in self.arguments.items() if role != "end"), *self.events]
        return tuple(part.gaps for part in parts)

    @property
    def table_causes(self) -> list[Level]:
        return [events.column or events.text for events in self.events]

    @property
    def bounds_only(self) -> "Outcome":
        """A table's outcome, as rows of unit exposure."""
        bounds = {role: self.arguments[role] for role in ("start", "end")}
        return Outcome("Counts", {**bounds, "exposure": Expression.parse("1")}, self.events)

    def read(self, table: Table) -> FollowUp:
        """The checked outcome, with one kind of event."""
        if self.is_table:
            return self._read_table(table)
        status = read_status(table, self.events[0], "for several causes use CompetingRisks")
        refuse_losing_the_censored(table, self.events[0], status[None])
        return FollowUp(*self._read_times(table), status[None])

    def read_causes(
        self, table: Table, censored: Level | None
    ) -> tuple[FollowUp, Level, list[Level]]:
        """`read` for competing risks, the label for no event, and the causes'."""
        if self.is_table:
            return self._read_table(table), 0, self.table_causes
        name = self.events[0].text
        values = self.events[0].evaluate(table)
        codes, labels = find_levels(values)
        source = table.frame[self.events[0].column].dtype if self.events[0].column else None
        declared = [label for part in (values, source) for label in getattr(part, "categories", ())]
        labels = [int(x) if isinstance(x, float) and x.is_integer() else x for x in labels]
        check_limit(len(labels), _limits.CAUSES, f"Causes in {name!r}", "Merge the rare ones.")
        if censored not in (None, *NO_EVENT, *labels, *declared):
            offer = suggestion(censored, labels, "labels")
            raise DataError(f"censored={censored!r} is not a label in {name!r}. {offer}")
        none = NO_EVENT if censored is None else (censored,)
        occurs = np.bincount(codes[table.used] + 1, minlength=len(labels) + 1)[1:] > 0
        causes = [i for i, label in enumerate(labels) if label not in none and occurs[i]]
        unused = [label for label in labels if label in none]
        if not unused and censored is None:
            table.account.add(
                f"No row of {name!r} is 0 or 'censored', so every label is taken as a cause. "
                "If one means no event, name it with censored=."
            )
        events = codes == np.array(causes, dtype=int)[:, None]
        refuse_losing_the_censored(table, self.events[0], events, none)
        follow_up = FollowUp(*self._read_times(table), events.astype(np.float64))
        return follow_up, [*unused, none[0]][0], [labels[i] for i in causes]

    def read_new(self, table: Table, n_causes: int = 1, last: float | None = None) -> FollowUp:
        """New rows, which need no events. Records with no exit are followed until `last`."""
        found = {"start": np.zeros(len(table)), "end": np.full(len(table), last or 0.0)}
        found |= {"withdrawn": np.zeros(len(table))} if self.kind == "LifeTable" else {}
        for role, expression in self.arguments.items():
            absent = [name for name in expression.columns if name not in table.frame.columns]
            if absent and role == "exit" and last is not None:
                continue
            if absent:
                raise DataError(f"The new rows need the column {absent[0]!r}, for their {role}.")
            table.refuse_missing([] if role == "end" else [expression.gaps])
            name = {"entry": "start", "exit": "end"}.get(role, role)
            read = table.numbers if name in ("start", "end") else table.amounts
            found[name] = read(expression.evaluate(table), expression.text)
        found["end"] = np.where(np.isnan(found["end"]) & self.is_table, np.inf, found["end"])
        rows = FollowUp(events=np.zeros((n_causes, len(table))), **found)
        ordered = rows.end > rows.start if self.is_table else rows.end >= rows.start
        problem = "A time is missing, or the end comes before the start,"
        table.refuse(~ordered | ~np.isfinite(rows.start), problem)
        if self.kind == "LifeTable":
            too_many = found["withdrawn"] > found["at_risk"]
            table.refuse(too_many, "More are withdrawn than are at risk", "Correct them.")
        return rows

    def columns_of(self, rows: FollowUp, labels: Sequence[Level]) -> dict[str, np.ndarray]:
        """The frame's columns for drawn `rows`. `labels` are for no event, then for each cause."""
        events = rows.events.astype(np.int64)
        if self.is_table:
            suffixes = [f"_{i + 1}" for i in range(len(events))] if len(events) > 1 else [""]
            return {
                expression.column or f"simulated_events{suffix}": counts
                for expression, suffix, counts in zip(self.events, suffixes, events, strict=True)
            }
        mixed = len({type(label) for label in labels}) > 1
        codes = np.arange(1, len(events) + 1) @ events
        names = self.arguments["exit"].column, self.events[0].column
        if None in names:  # To replace one alone would pair drawn times with real events.
            names = "simulated_exit", "simulated_event"
        drawn = rows.end, np.array(labels, dtype=object if mixed else None)[codes]
        return dict(zip(map(str, names), drawn, strict=True))

    def _numbers(self, table: Table, role: str) -> np.ndarray:
        expression = self.arguments.get(role)
        if expression is None:
            return np.zeros(len(table))
        return table.numbers(expression.evaluate(table), expression.text)

    def _name(self, role: str) -> str:
        return f"{role} {self.arguments[role].text!r}" if role in self.arguments else "time 0"

    def _read_times(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        start, end = self._numbers(table, "entry"), self._numbers(table, "exit")
        for role, times in (("entry", start), ("exit", end)):
            table.refuse(~np.isfinite(times), f"The {self._name(role)} is not finite")
        late = "entry" in self.arguments
        with np.errstate(invalid="ignore"):
            slack = TIME_TOLERANCE * np.abs(start) if late else 0.0
            spell = end - start if late else end
        problem = f"The {self._name('exit')} is before the {self._name('entry')}"
        table.refuse(spell < -slack, problem)
        return start, np.where(spell <= slack, start, end) if late else end

    def _read_table(self, table: Table) -> FollowUp:
        start, end = self._numbers(table, "start"), self._numbers(table, "end")
        end = np.where(np.isnan(end), np.inf, end)
        table.refuse(~np.isfinite(start), f"The {self._name('start')} is not finite")
        problem = f"The {self._name('end')} is not after the {self._name('start')}"
        table.refuse(end <= start, problem, "An end is exclusive: ages 5-9 run from 5 to 10.")
        events = np.stack([table.amounts(e.evaluate(table), e.text) for e in self.events])
        role = "exposure" if self.kind == "Counts" else "at_risk"
        size = table.amounts(self._numbers(table, role), name := self.arguments[role].text)
        rows = FollowUp(start, end, events, size)
        if self.kind == "LifeTable":
            withdrawn = self.arguments.get("withdrawn", self.arguments[role]).text
            gone = table.amounts(self._numbers(table, "withdrawn"), withdrawn)
            with np.errstate(invalid="ignore"):
                table.refuse(
                    events.sum(axis=0) + gone > size * (1 + 1e-9),
                    f"Events and withdrawals exceed the number {self._name('at_risk')}",
                    "Correct them; if the column is person-time, use Counts.",
                )
                table.leave_out(np.isinf(end), "whose interval is open, which gives no exposure")
                rows = rows._replace(at_risk=size, withdrawn=gone).with_actuarial_exposure()
        leave_out_unexposed(table, size, events.sum(axis=0), name)
        return rows


def labelled_codes(table: Table, event: Expression) -> dict[Level, int]:
    """The 0 and 1 behind a column's labels, where `read_table` found value labels."""
    return table.frame.attrs.get("codes", {}).get(event.column, {})


def read_status(table: Table, event: Expression, other_remedy: str) -> np.ndarray:
    """An event that is 0/1 or True/False, as numbers."""
    name = event.text
    values = event.evaluate(table)
    if isinstance(values, pd.Categorical):
        labels, stored = values.categories.tolist(), labelled_codes(table, event)
        codes = [float(label) if label in (0, 1) else stored.get(label, 2.0) for label in labels]
        for label in (label for label in labels if stored.get(label) == 1):
            table.account.add(f"The event in {name!r} is {label!r}, which the file codes as 1.")
        status = np.array([*codes, np.nan])[values.codes]
    else:
        status = table.numbers(values, name)
    bad = (status != 0) & (status != 1) & table.used
    if bad.any():
        labels = find_levels(values)[1] if np.ndim(values) else [values]
        written = event.written() if event.column or event.function else f"({event.written()})"
        # Only the reader knows which label it is.
        tests = [f"{written} == {label!r}" for label in labels if label not in NO_EVENT]
        tests = tests or [f"{written} != {label!r}" for label in labels or [0]]
        table.refuse(
            bad,
            f"The event {name!r} must be 0/1 or True/False, but has {listing(map(repr, labels))}",
            f"Say which value is the event, as in {', or '.join(tests[:3])}; {other_remedy}.",
        )
    return status


def refuse_losing_the_censored(
    table: Table, event: Expression, events: np.ndarray, none: Sequence[Level] = (0,)
) -> None:
    """Refuse a sample, or a group, that has only `events` left once missing values are gone."""
    if table.lost is None or not (only_events := table.total(events.sum(axis=0) == 0) == 0).any():
        return
    none = [*none, *(label for label, code in labelled_codes(table, event).items() if code == 0)]
    lost = Table(table.frame.iloc[table.lost.positions])
    values = event.evaluate(lost)
    codes, labels = find_levels(values if np.ndim(values) else np.full(len(lost), values))
    censored = np.isin(codes, [i for i, label in enumerate(labels) if label in none])
    censored |= any_gap(event.gaps(lost), len(lost))
    censored &= only_events[table.lost.groups] & lost.frame.notna().any(axis=1).to_numpy()
    if names := [name for name, rows in table.lost.gaps.items() if (rows & censored).any()]:
        x = Expression.of_column(names[0]).written()
        table.refuse_groups(
            np.bincount(table.lost.groups, censored, table.account.n_groups) > 0,
            f"Missing values in {listing(map(repr, names))} would remove every censored record, "
            f"and leave only events. If missing means no event, write the event as present({x}), "
            f"and a time as where(present({x}), {x}, last_seen). Otherwise fill in or remove them.",
        )


def leave_out_unexposed(table: Table, exposure: np.ndarray, events: np.ndarray, name: str) -> None:
    """Rows without exposure say nothing if they have no events, and are wrong if they have."""
    if (empty := exposure == 0).any():
        problem = f"There are events but {name!r} is 0"
        table.refuse(empty & (events > 0), problem, "Correct them, or merge them with a neighbour.")
        table.leave_out(empty, f"in which {name!r} is 0")


def hazard_formula(formula: str) -> tuple[Outcome, Terms]:
    """The outcome, and the terms after the intercept that a baseline always holds."""
    left, right = split_formula(formula)
    return parse_outcome(left), parse_terms(right).with_intercept()


@lru_cache(maxsize=256)
def parse_outcome(text: str) -> Outcome:
    call = parse_tree(text)
    if not (isinstance(call, ast.Call) and getattr(call.func, "id", None) in _ROLES):
        raise DataError(f"The left side of the formula must be {_FORMS}, not {text[:200]!r}.")
    kind = ast.unparse(call.func)
    roles: Sequence[str] = _ROLES[kind]
    named = {str(keyword.arg): keyword.value for keyword in call.keywords}
    if kind == "Surv" and (len(call.args) + len(named) < 3 or "entry" in named):
        roles = (*roles[1:], "entry")
    nodes = {**dict(zip(roles, call.args, strict=False)), **named}
    needed = set(roles) - set(_OPTIONAL)
    if len(nodes) < len(call.args) + len(named) or not needed <= set(nodes) <= set(roles):
        raise DataError(f"{text[:200]!r} has the wrong arguments. Write {_FORMS}.")
    events = nodes.pop("event" if kind == "Surv" else "events")
    parts = events.elts if isinstance(events, ast.List | ast.Tuple) and kind != "Surv" else [events]
    causes = tuple(map(Expression.from_node, parts))
    check_limit(len(causes), _limits.CAUSES, "Causes", "Merge the rare ones.")
    if not causes or len({cause.text for cause in causes}) < len(causes):
        raise DataError(f"List each cause once in {text[:200]!r}.")
    return Outcome(kind, {role: Expression.from_node(n) for role, n in nodes.items()}, causes)
