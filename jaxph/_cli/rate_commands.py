"""`jaxph standardize`, for crude rates and three ways to standardise them, and `jaxph trend`."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxph
from jaxph._cli import arguments
from jaxph._cli.arguments import Data, Text, Texts, items, option, pairs
from jaxph._cli.command import add_command
from jaxph._cli.result import Result, draw_along, draw_rows
from jaxph._cli.source import Source
from jaxph._errors import DataError

if TYPE_CHECKING:
    import pandas as pd


app = typer.Typer(
    help="""Rates, crude or standardised.

Example:
  jaxph standardize direct example:road_deaths --events deaths \\
    --exposure person_years --strata age_group --standard who_2000 \\
    --ages 15+ --by sex,year --per 100000
"""
)
_command = add_command(app, figures=["estimates"])

_AGE_BOUNDS = ("age_start", "age_end")
_POPULATIONS = (
    "who_2000, segi_1960, europe_1976, europe_2013, us_2000, pooled, a group such as year=2000, "
    "or a file with the strata and 'weight'."
)
_STANDARD_RATES = "pooled, a group such as year=2000, or a file with the strata and 'rate'."
Strata = Annotated[list[str], option("COLUMNS", "What to standardise for, such as the age group.")]
Ages = Annotated[Text, option("RANGE", "These ages alone, as in 65+ or 15-64.")]
Per = Annotated[float, option("NUMBER", "Multiply rates by this, such as 100000.")]
Reference = Annotated[Texts, option("COLUMN=VALUE", "Add each rate's ratio to this group's.")]


@dataclass(frozen=True, kw_only=True)
class Counts:
    """The options that every method has."""

    events: arguments.Events
    exposure: Annotated[str, option("COLUMN", "The person-time.")]
    by: arguments.By = None
    level: arguments.Level = 0.95
    time: Annotated[
        Text, option("COLUMN", "Draw the figure along this column of --by.", "Output")
    ] = None
    source: Source

    def columns(self, strata: list[str] | None) -> list[str]:
        """The columns that the data, a standard or a table of totals may have."""
        ages = _AGE_BOUNDS if _AGE_BOUNDS[0] in items(strata) else ()
        return [self.events, self.exposure, *items(self.by), *items(strata), *ages]

    def read(self, data: str, strata: list[str] | None) -> "pd.DataFrame":
        if self.time is not None and self.time not in items(self.by):
            raise DataError(f"--time {self.time!r} must be one of the columns of --by.")
        return self.source.read(data, self.columns(strata))

    def _standard(self, text: str, frame: "pd.DataFrame", strata: list[str]) -> Any:
        """What --standard stands for: a name, a group of the data or a file. A word is a name."""
        if re.fullmatch(r"\w+", text):
            return text
        if "=" in text and not os.path.exists(text):
            return _group("--standard", items([text]), frame)
        columns = [*self.columns(strata), *_AGE_BOUNDS, "weight", "rate"]
        return self.source.read_beside(text, columns)

    def result(
        self, function: Callable[..., Any], frame: "pd.DataFrame", what: str, **options: Any
    ) -> Result:
        """The table of `function`, whose estimates are `what`."""
        by, strata = items(self.by), options.get("strata", [])
        named = {"strata": "", **options} | {"strata": ", ".join(strata)}
        facts = "; ".join(f"{k} {v}" for k, v in named.items() if isinstance(v, str) and v)
        facts = facts[:1].upper() + facts[1:]
        if "standard" in options:
            options["standard"] = self._standard(options["standard"], frame, strata)
        counts = {"events": self.events, "exposure": self.exposure, "level": self.level}
        table = function(frame, **counts, by=by, **options)
        keys = list(table.columns[: table.columns.get_loc("events")])
        if options.get("per", 1) != 1 and "expected" not in table:
            what += f" per {options['per']:,.10g}"
        heading = f"With {self.level * 100:g}% intervals"
        title = f"{what}: {self.events} over {self.exposure}"
        result = Result.of_table("estimates", table, title, [facts], heading)
        draw = partial(draw_rows, table, keys, what, "ratio" in what)
        if self.time and self.time in keys:
            draw = partial(draw_along, table, keys, what, self.time)
        return result.with_figure("estimates", f"{what}, {heading.lower()}", draw)


def _group(flag: str, texts: list[str] | None, frame: "pd.DataFrame") -> dict[str, Any] | None:
    from jaxph._cli.frames import label_in

    chosen = pairs(flag, texts, "year=2000")
    return {name: label_in(frame, name, text) for name, text in chosen.items()} or None


@_command
def rates(
    data: Data,
    *,
    counts: Counts,
    per: Per = 1,
    method: Annotated[str, option("NAME", "exact, log or normal.")] = "exact",
    reference: Reference = None,
) -> Result:
    """Crude or stratum-specific rates, and their ratios.

    Example:
      jaxph standardize rates example:road_deaths --events deaths \\
        --exposure person_years --by year,sex --reference sex=female \\
        --per 100000
    """
    frame = counts.read(data, None)
    base = _group("--reference", reference, frame)
    return counts.result(jaxph.rates, frame, "Rate", per=per, method=method, reference=base)


@_command
def direct(
    data: Data,
    *,
    counts: Counts,
    strata: Strata,
    standard: Annotated[str, option("STANDARD", _POPULATIONS)],
    per: Per = 1,
    method: Annotated[str, option("NAME", "gamma, tiwari, dobson, factors or normal.")] = "gamma",
    ages: Ages = None,
    reference: Reference = None,
) -> Result:
    """The rate that each group would have in a standard population.

    Example:
      jaxph standardize direct example:road_deaths --events deaths \\
        --exposure person_years --strata age_group --standard who_2000 \\
        --ages 15+ --by sex,year --per 100000 --plot trend.png --time year
    """
    frame = counts.read(data, strata)
    base = _group("--reference", reference, frame)
    options: dict[str, Any] = {"strata": items(strata), "standard": standard, "reference": base}
    options |= {"per": per, "method": method, "ages": ages}
    return counts.result(jaxph.standardize_direct, frame, "Standardised rate", **options)


@_command
def indirect(
    data: Data,
    *,
    counts: Counts,
    strata: Strata,
    standard: Annotated[str, option("STANDARD", _STANDARD_RATES)] = "pooled",
    per: Per = 1,
    method: Annotated[str, option("NAME", "exact, byar or log.")] = "exact",
    ages: Ages = None,
    totals: Annotated[
        Text, option("FILE", "Events by group, where they are not known by stratum.")
    ] = None,
) -> Result:
    """Observed over expected events: the standardised mortality ratio.

    Example:
      jaxph standardize indirect example:german_men --events deaths \\
        --exposure person_years --strata age --by status
    """
    frame = counts.read(data, strata)
    events = None if totals is None else counts.source.read_beside(totals, counts.columns(None))
    options: dict[str, Any] = {"strata": items(strata), "standard": standard, "totals": events}
    options |= {"per": per, "method": method, "ages": ages}
    return counts.result(
        jaxph.standardize_indirect, frame, "Standardised mortality ratio", **options
    )


@_command
def model(
    data: Data,
    *,
    counts: Counts,
    strata: Strata,
    constraint: Annotated[str, option("NAME", "hoem, first, last or sum.")] = "hoem",
    effects: Annotated[str, option("NAME", "groups for theta, or strata for U.")] = "groups",
    ages: Ages = None,
    totals: Annotated[
        Texts,
        option("FILE", "Give it twice: events by group, then by stratum, if no more is known."),
    ] = None,
) -> Result:
    """Each group's theta in the model rate = theta(group) x U(stratum).

    Example:
      jaxph standardize model example:german_men --events deaths \\
        --exposure person_years --strata age --by status
    """
    if totals is not None and len(totals) != 2:
        raise DataError("Give --totals twice: the events by group, then those by stratum.")
    frame = counts.read(data, strata)
    margins = [counts.source.read_beside(path, counts.columns(strata)) for path in totals or ()]
    options = {"strata": items(strata), "constraint": constraint, "effects": effects, "ages": ages}
    what = "Model-based rate" if effects == "strata" else "Model-based rate ratio"
    return counts.result(jaxph.standardize_model, frame, what, totals=margins or None, **options)


def trend(
    data: Data,
    *,
    events: arguments.Events,
    score: Annotated[str, option("COLUMN", "What the trend runs along, such as the year.")],
    exposure: arguments.Exposure = None,
    trials: arguments.Trials = None,
    method: Annotated[Text, option("NAME", "One test, such as cuzick, and not all.")] = None,
    order: Annotated[
        Texts, option("LABELS", "The labels of a score that is text, lowest first.")
    ] = None,
    by: arguments.By = None,
    source: Source,
) -> Result:
    """Test for a trend in rates or proportions.

    Give --exposure for rates or --trials for proportions. With neither, a row is one person and
    the events are 0 or 1. Only rates have a figure.

    Examples:
      jaxph trend example:road_deaths --events deaths \\
        --exposure person_years --score year --by sex
      jaxph trend example:mgus --events death --score sex --order female,male
    """
    from jaxph._cli.frames import ordered

    groups = items(by)
    frame = source.read(data, [events, score, exposure, trials, *groups])
    if order is not None:
        frame = ordered(frame, score, items(order))
    elif score in frame and frame[score].dtype.kind == "O" and not hasattr(frame[score], "cat"):
        raise DataError(f"{score!r} holds text. Give its labels from lowest up with --order.")
    counts: dict[str, Any] = {"events": events, "exposure": exposure}
    tests = jaxph.trend_test(frame, **counts, score=score, trials=trials, method=method, by=groups)
    size = exposure or trials
    title = f"Trend in {events}{f' over {size}' if size else ''} with {score}"
    result = Result.of_table("tests", tests, title, [], "Chi-square tests")
    if exposure is None:
        return result

    def draw(ax: Any) -> None:
        keys = [*groups, score]
        draw_along(jaxph.rates(frame, **counts, by=keys), keys, "Rate", score, ax)

    return result.with_figure("rates", "Rates, with 95% intervals", draw)
