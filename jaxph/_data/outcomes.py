"""The left side of a hazard model's formula: Surv, Counts or LifeTable."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._data.expressions import Expression, parse_tree
from jaxph._data.levels import Level, find_levels
from jaxph._data.table import Need, Table, any_gap
from jaxph._errors import DataError, listing, suggestion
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
    def needs(self) -> tuple[Need, ...]:
        """What a row must have a value for. An empty `end` is open."""
        parts = [*(e for role, e in self.arguments.items() if role != "end"), *self.events]
        return tuple(part.gaps for part in parts)

    @property
    def table_causes(self) -> list[Level]:
        """The labels of a table's causes."""
        return [events.column or events.text for events in self.events]

    def read(self, table: Table) -> dict[str, np.ndarray]:
        """Checked arrays for an outcome with one kind of event.

        `start`, `end` and `events` (cause by row); for tables also `exposure`, and for a
        LifeTable `at_risk` and `withdrawn`.
        """
        if self.is_table:
            return self._read_table(table)
        status = read_status(table, self.events[0], "for several causes use CompetingRisks")
        refuse_losing_the_censored(table, self.events[0], status[None])
        return {**self.read_times(table), "events": status[None]}

    def read_causes(
        self, table: Table, censored: Level | None
    ) -> tuple[dict[str, np.ndarray], Level, list[Level]]:
        """The arrays of `read` for competing risks, the label for no event, and the causes'."""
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
        arrays = {**self.read_times(table), "events": events.astype(np.float64)}
        return arrays, [*unused, none[0]][0], [labels[i] for i in causes]

    def _numbers(self, table: Table, role: str) -> np.ndarray:
        expression = self.arguments.get(role)
        if expression is None:
            return np.zeros(len(table))
        return table.numbers(expression.evaluate(table), expression.text)

    def _name(self, role: str) -> str:
        return f"{role} {self.arguments[role].text!r}" if role in self.arguments else "time 0"

    def read_times(self, table: Table) -> dict[str, np.ndarray]:
        """The `start` and `end` of records."""
        start, end = self._numbers(table, "entry"), self._numbers(table, "exit")
        for role, times in (("entry", start), ("exit", end)):
            problem = f"The {self._name(role)} is not finite"
            table.refuse(~np.isfinite(times), problem, "Correct or remove them.")
        late = "entry" in self.arguments
        with np.errstate(invalid="ignore"):
            slack = TIME_TOLERANCE * np.abs(start) if late else 0.0
            spell = end - start if late else end
        problem = f"The {self._name('exit')} is before the {self._name('entry')}"
        table.refuse(spell < -slack, problem, "Correct or remove them.")
        return {"start": start, "end": np.where(spell <= slack, start, end) if late else end}

    def _read_table(self, table: Table) -> dict[str, np.ndarray]:
        start, end = self._numbers(table, "start"), self._numbers(table, "end")
        end = np.where(np.isnan(end), np.inf, end)
        fix = "Correct or remove them."
        table.refuse(~np.isfinite(start), f"The {self._name('start')} is not finite", fix)
        problem = f"The {self._name('end')} is not after the {self._name('start')}"
        table.refuse(end <= start, problem, "An end is exclusive: ages 5-9 run from 5 to 10.")
        events = np.stack([table.amounts(e.evaluate(table), e.text) for e in self.events])
        arrays = {"start": start, "end": end, "events": events}
        size = "exposure" if self.kind == "Counts" else "at_risk"
        arrays[size] = table.amounts(self._numbers(table, size), self.arguments[size].text)
        if self.kind == "LifeTable":
            name = self.arguments.get("withdrawn", self.arguments[size]).text
            arrays["withdrawn"] = table.amounts(self._numbers(table, "withdrawn"), name)
            with np.errstate(invalid="ignore"):
                table.refuse(
                    events.sum(axis=0) + arrays["withdrawn"] > arrays[size] * (1 + 1e-9),
                    f"Events and withdrawals exceed the number {self._name('at_risk')}",
                    "Correct them; if the column is person-time, use Counts.",
                )
                table.leave_out(np.isinf(end), "whose interval is open, which gives no exposure")
                arrays["exposure"] = actuarial_exposure(arrays)
        leave_out_unexposed(table, arrays[size], events.sum(axis=0), self.arguments[size].text)
        return arrays


def read_status(table: Table, event: Expression, other_remedy: str) -> np.ndarray:
    """An event that is 0/1 or True/False, as numbers."""
    name = event.text
    values = event.evaluate(table)
    if isinstance(values, pd.Categorical):
        labels = values.categories.tolist()
        codes = [float(label) if label in (0, 1) else 2.0 for label in labels]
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


def actuarial_exposure(arrays: dict[str, np.ndarray]) -> np.ndarray:
    """A life table's person-time: those who leave an interval count for half of it."""
    leaving = arrays["events"].sum(axis=-2) + arrays["withdrawn"]
    return (arrays["end"] - arrays["start"]) * (arrays["at_risk"] - leaving / 2)


def leave_out_unexposed(table: Table, exposure: np.ndarray, events: np.ndarray, name: str) -> None:
    """Rows without exposure say nothing if they have no events, and are wrong if they have."""
    if (empty := exposure == 0).any():
        problem = f"There are events but {name!r} is 0"
        table.refuse(empty & (events > 0), problem, "Correct them, or merge them with a neighbour.")
        table.leave_out(empty, f"in which {name!r} is 0")


@lru_cache(maxsize=256)
def parse_outcome(text: str) -> Outcome:
    """The outcome that the left side of a formula describes."""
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
