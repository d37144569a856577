"""`jaxph split`, `jaxph tabulate` and `jaxph empirical`: what follow-up shows without a model."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import jaxph
from jaxph import _limits
from jaxph._cli import arguments
from jaxph._cli.arguments import Data, Formula, Text, Texts, numbers, option, pairs
from jaxph._cli.result import Result
from jaxph._cli.source import Source
from jaxph._errors import DataError
from jaxph._limits import check_limit
from jaxph._report.document import Document

if TYPE_CHECKING:
    import pandas as pd

_NAMED = re.compile(r"\s*\w+\s*=(?!=).+", re.DOTALL)
_NUMBERS = re.compile(r"[-+0-9.,e\s]+")


@dataclass(frozen=True, kw_only=True)
class Records:
    """The options that say how follow-up is read."""

    censored: Annotated[
        Text, option("LABEL", "With several causes, the label for none, if not 0 or 'censored'.")
    ] = None
    source: Source

    def read(
        self, data: str, formula: str, names: Iterable[Text], moments: Iterable[Any] = ()
    ) -> tuple["pd.DataFrame", Any]:
        """The rows, and the label for no event as they have it."""
        from jaxph._cli.frames import event_label
        from jaxph._formulas.expressions import Expression
        from jaxph._formulas.outcomes import hazard_formula

        outcome, terms = hazard_formula(formula)
        names = [*outcome.columns, *terms.columns, *names]
        for text in (moment for moment in moments if isinstance(moment, str)):
            try:
                names += Expression.parse(text).columns
            except DataError:  # A name with spaces, or a mistake that the library will name.
                names.append(text)
        frame = self.source.read(data, names)
        return frame, None if self.censored is None else event_label(frame, formula, self.censored)


def _times(flag: str, text: str) -> list[float]:
    """Numbers separated by commas, where 0,5,...,20 goes on in equal steps."""
    first, *others = re.split(r",\s*\.\.\.\s*,", text)
    times = numbers(flag, first) or []
    for other in others:
        rest = numbers(flag, other) or []
        step = times[-1] - times[-2] if len(times) > 1 else 0
        count = (rest[0] - times[-1]) / step if step > 0 else 0
        if not 0 < count < float("inf") or abs(count - round(count)) > 1e-6:
            raise DataError(f"In {flag}, ... needs a step that leads to its end, as in 0,5,...,20.")
        check_limit(count, _limits.INTERVALS, f"Times in {flag}", "Take longer steps.")
        times += [float(f"{times[-1] + i * step:.12g}") for i in range(1, round(count))] + rest
    return times


def split(
    data: Data,
    formula: Annotated[str, arguments.argument("OUTCOME", "Surv(...), in quotes.")],
    *,
    at: Annotated[
        list[str],
        option("WHEN", "A column, an expression, a date or times; or NAME=WHEN. Repeat for more."),
    ],
    records: Records,
) -> Result:
    """Cut records into spells, at times of their own or at times that all share.

    Each spell has its record's columns, and spell_entry, spell_exit and spell_event. A column or
    a NAME in --at adds after_NAME. A missing time never comes.

    Examples:
      jaxph split example:veteran "Surv(days, death)" --at 30,90 -o spells.csv
      jaxph split example:mgus "Surv(followup, death)" \\
        --at "progression=where(outcome == 'progression', months, None)"
    """
    from jaxph._formulas.terms import split_formula

    named = pairs("--at", filter(_NAMED.fullmatch, at), "drug=started")
    unnamed: list[Any] = []
    for text in (text for text in at if not _NAMED.fullmatch(text)):
        listed = "," in text and not re.search(r"[(`]", text)
        if listed and _NUMBERS.fullmatch(text):
            unnamed += _times("--at", text)
        else:
            unnamed += arguments.items([text]) if listed else [text]
    if named and unnamed:
        raise DataError("Name every --at, as in --at drug=started, or none.")
    outcome = split_formula(formula)[0]
    frame, censored = records.read(data, outcome, [], named.values() or unnamed)
    spells = jaxph.split(outcome, frame, at=named or unnamed, censored=censored)
    if "row" not in spells:  # Tables are written without their index.
        spells.insert(0, "row", spells.index)
    return Result(Document(f"Spells: {outcome}", [], {"Spells": spells}), {"spells": spells})


def tabulate(
    data: Data,
    formula: Formula,
    *,
    breaks: Annotated[
        str, option("TIMES", "As in 0,12,60,inf or 0,5,...,100, or how many intervals to choose.")
    ],
    scales: Annotated[
        Texts,
        option("NAME=ORIGIN:TIMES", "A further time scale, as in age=birth:0,60,120. Repeatable."),
    ] = None,
    completed: Annotated[
        bool, arguments.switch("--completed", "Exits are in completed units: 4 lies in [4, 5).")
    ] = False,
    weights: arguments.Weights = None,
    records: Records,
) -> Result:
    """Turn records into a table of events and exposure, on one time scale or several.

    Examples:
      jaxph tabulate example:mgus "Surv(followup, death) ~ sex" --breaks 0,12,60,inf
      jaxph tabulate example:mgus "Surv(followup / 12, death) ~ sex" \\
        --breaks 0,5,40 --scales attained_age=-age:20,30,...,110 -o table.csv
    """
    further = {}
    for name, text in pairs("--scales", scales, "age=birth:0,60,120").items():
        origin, _, times = text.rpartition(":")
        if not origin:
            raise DataError(f"Write --scales as in --scales age=birth:0,60,120, not {text!r}.")
        further[name] = origin.strip(), _times("--scales", times)
    own = int(breaks) if re.fullmatch(r"[0-9]{1,9}", breaks) else _times("--breaks", breaks)
    frame, censored = records.read(data, formula, [weights], [o for o, _ in further.values()])
    options: dict[str, Any] = {"completed": completed, "weights": weights, "censored": censored}
    table = jaxph.tabulate(formula, frame, breaks=own, scales=further, **options)
    return Result(Document(formula, [], {"Events and exposure": table}), {"table": table})


def empirical(
    data: Data,
    formula: Formula,
    *,
    times: Annotated[
        Text, option("TIMES", "Read the curves here. The figure counts those at risk here.")
    ] = None,
    quantile: Annotated[
        Text, option("SHARES", "When these shares have had the event: 0.5 is the median.")
    ] = None,
    restricted_mean: Annotated[
        Text, option("TIMES", "The mean time without an event, up to these times.")
    ] = None,
    start: Annotated[float | None, option("TIME", "For those who reach this time.")] = None,
    state: Annotated[Text, option("COLUMN", "For spells: give the share in each state.")] = None,
    weights: arguments.Weights = None,
    survey_weights: Annotated[Text, option("COLUMN", "Sampling weights.")] = None,
    level: arguments.Level = 0.95,
    records: Records,
) -> Result:
    """Kaplan-Meier curves, medians and restricted means; or each cause's incidence.

    Examples:
      jaxph empirical example:mgus "Surv(followup, death) ~ sex" \\
        --quantile 0.5 --restricted-mean 120 --plot survival.png
      jaxph empirical example:mgus "Surv(months, outcome)" --times 0,60,...,240
    """
    from jaxph._formulas.outcomes import hazard_formula

    chosen = None if times is None else _times("--times", times)
    summaries = arguments.given(
        quantile=numbers("--quantile", quantile),
        restricted_mean=numbers("--restricted-mean", restricted_mean),
    )
    frame, censored = records.read(data, formula, [weights, survey_weights, state])
    options: dict[str, Any] = {"weights": weights, "survey_weights": survey_weights}
    options |= {"start": start, "censored": censored, "level": level}
    options |= arguments.given(state=state)
    tables = {}
    if summaries:
        tables["summary"] = jaxph.empirical(formula, frame, **summaries, **options)
    if chosen or not summaries:
        tables["curves"] = jaxph.empirical(formula, frame, times=chosen, **options)
    intervals = f"with {level * 100:g}% intervals"
    shown = {
        f"{name.capitalize()}, {intervals}": table.drop(
            columns=[c for c in ("cause", "p", "time") if c in table and table[c].isna().all()]
        )
        for name, table in tables.items()
    }
    result = Result(Document(f"Observed: {formula}", [], shown), tables)
    if hazard_formula(formula)[0].is_table or state is not None:
        return result

    def draw(ax: Any) -> None:
        jaxph.plot_empirical(formula, frame, times=chosen, ax=ax, **options)

    return result.with_figure("curves", f"Curves, {intervals}", draw)
