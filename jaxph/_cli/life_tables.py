"""`jaxph life-table`."""

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import jaxph
from jaxph._cli import arguments
from jaxph._cli.arguments import Data, Text, argument, option
from jaxph._cli.result import Result, draw_rows
from jaxph._cli.source import Source
from jaxph._errors import DataError, counted, suggestion
from jaxph._report.document import Document

if TYPE_CHECKING:
    import pandas as pd

TABLES = ("life_table", "life_expectancy")
_HMD_FORMULA = "Counts(age_start, age_end, deaths, exposure) ~ sex + year"
_EXPECTANCY = {"ex": "estimate", "ex_lower": "lower", "ex_upper": "upper"}


def life_table(
    data: Data,
    formula: Annotated[
        Text, argument("FORMULA", "Counts(start, end, deaths, exposure) ~ the populations.")
    ] = None,
    *,
    sex: Annotated[
        Text, option("NAME", "female, male or the column that says which, for infants.")
    ] = None,
    close: Annotated[Text, option("LAW", "kannisto: smooth the oldest ages, up to 110.")] = None,
    level: arguments.Level = 0.95,
    age: Annotated[
        float | None, option("AGE", "Compare life expectancy at this age, not at the first.")
    ] = None,
    time: Annotated[
        Text, option("COLUMN", "Draw the figure along this column; by default year.", "Output")
    ] = None,
    source: Source,
) -> Result:
    """Period life tables, and life expectancy.

    Two files of the Human Mortality Database need no formula: they give a table for each sex and
    year. For several populations the text shows their life expectancy, and CSV, JSON and xlsx
    have the whole tables.

    Examples:
      jaxph life-table Deaths_1x1.txt --hmd-exposures Exposures_1x1.txt \\
        --close kannisto --plot life_expectancy.png
      jaxph life-table example:denmark \\
        "Counts(age, age + 1, deaths, person_years) ~ sex + year" \\
        --sex sex --output tables.xlsx
    """
    from jaxph._formulas.outcomes import hazard_formula

    if formula is None and source.hmd_exposures is None:
        raise DataError(f'Give a formula, such as "{_HMD_FORMULA}", or --hmd-exposures.')
    if formula is None:
        formula, sex = _HMD_FORMULA, sex or "sex"
    outcome, terms = hazard_formula(formula)
    frame = source.read(data, [*outcome.columns, *terms.columns, sex])
    tables = jaxph.life_table(formula, frame, sex=sex, close=close, level=level)
    keys = list(tables.columns[: tables.columns.get_loc("start")])
    if time is not None and time not in keys:
        raise DataError(f"--time {time!r} must be one of the columns after the ~.")

    age = tables["start"].min() if age is None else age
    at_age = tables.loc[tables["start"] == age, [*keys, "start", *_EXPECTANCY]]
    if at_age.empty:
        ages = (f"{start:g}" for start in tables["start"].drop_duplicates())
        raise DataError(f"No age group starts at --age {age:g}. {suggestion('', ages, 'ages')}")
    count = len(tables[keys].drop_duplicates()) if keys else 1
    lacking = f"Life expectancy leaves out {counted(count - len(at_age), 'population')}"
    notes = [f"{lacking} with no age group that starts at {age:g}."] * (count > len(at_age))

    what = f"Life expectancy at {age:g}" if age else "Life expectancy at birth"
    limits = f"with {level * 100:g}% intervals"
    facts = [counted(count, "population") + ", closed by Kannisto's law" * bool(close)]
    if count == 1:
        shown = {f"Life table, {limits} for life expectancy": tables}
        what, draw = "Life expectancy", partial(_draw, tables, "start", [], "Life expectancy")
    else:
        shown = {f"{what}, {limits}": at_age.drop(columns="start")}
        facts.append("--table life_table gives the whole tables.")
        along = time or next((key for key in keys if key.casefold() == "year"), None)
        draw = partial(_draw, at_age, along, [key for key in keys if key != along], what)
    document = Document(f"Period life tables: {formula}", facts, shown, notes=notes)
    result = Result(document, dict(zip(TABLES, (tables, at_age), strict=True)))
    return result.with_figure("life_expectancy", f"{what}, {limits}", draw)


def _draw(rows: "pd.DataFrame", along: Text, by: list[str], what: str, ax: Any) -> None:
    """Lines `along` a column, or without one the populations side by side."""
    rows = rows.rename(columns=_EXPECTANCY)
    if along is None:
        draw_rows(rows, by, f"{what}, in years", False, ax)
        return
    jaxph.plot_trend(rows, along, by=by, ax=ax).set_ylabel(f"{what}, in years")
    if along == "start":
        ax.set_xlabel("age")
