"""`jaxph predict`."""

import itertools
import math
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxph
from jaxph._cli import terminal
from jaxph._cli.arguments import Level, given, items, numbers, option, pairs, switch
from jaxph._cli.cache import use_cache
from jaxph._cli.figures import draw_curves, draw_rows
from jaxph._cli.result import Result
from jaxph._cli.source import Source
from jaxph._errors import DataError, suggestion
from jaxph._limits import check_limit
from jaxph._results.front import contents

if TYPE_CHECKING:
    import pandas as pd

_MOST_TYPED_ROWS = 100_000
_MOST_COLUMNS_IN_A_LABEL = 3
# For each method of a fit, the options that it takes.
_METHODS = {
    "predict": {"kind", "times", "start", "without"},
    "quantile": {"p", "kind", "ever", "start"},
    "life_table": {"times", "without"},
    "life_expectancy": {"ages"},
}


def predict(
    fit: Annotated[str, typer.Argument(metavar="FIT", help="A file written by --save.")],
    data: Annotated[
        str | None, typer.Argument(metavar="DATA", help="The rows to predict for, unless --new.")
    ] = None,
    *,
    new: Annotated[
        list[str] | None,
        option("COLUMN=VALUES", "As in age=60,70. Repeat it to get every combination."),
    ] = None,
    kind: Annotated[
        str | None,
        option(
            "KIND",
            "survival, hazard, cumulative_hazard, incidence or net; for regressions rate, count, "
            "probability or mean.",
        ),
    ] = None,
    times: Annotated[str | None, option("TIMES", "As in 12,60,120.")] = None,
    start: Annotated[
        str | None, option("TIME", "Given survival to this time, or to that in this column.")
    ] = None,
    without: Annotated[list[str] | None, option("CAUSES", "With these causes removed.")] = None,
    quantile: Annotated[
        str | None, option("SHARES", "Give the times by which these shares have had the event.")
    ] = None,
    ever: Annotated[bool, switch("--ever", "Quantiles among those who ever have it.")] = False,
    life_table: Annotated[bool, switch("--life-table", "Give a life table.")] = False,
    life_expectancy: Annotated[
        str | None, option("AGES", "Give a law's mean remaining life at these ages.")
    ] = None,
    level: Level = 0.95,
    source: Source,
) -> Result:
    """Predict from a saved fit.

    Examples:
      jaxph fit piecewise example:mgus "Surv(followup, death) ~ age + sex" \\
        --save fit.json
      jaxph predict fit.json --new age=60,70 --new sex=female,male \\
        --times 12,60,120
      jaxph predict fit.json --new age=70 --new sex=male --quantile 0.5
    """
    method = _method(
        quantile=quantile, life_table=life_table or None, life_expectancy=life_expectancy
    )
    begin: float | str | None = start
    with suppress(ValueError):
        begin = None if start is None else float(start)
    options = given(
        kind=kind,
        times=numbers("--times", times),
        start=begin,
        without=items(without) or None,
        p=numbers("--quantile", quantile),
        ever=ever or None,
        ages=numbers("--life-expectancy", life_expectancy),
    )
    for name in options.keys() - _METHODS[method]:
        other = "needs --quantile" if name == "ever" else f"does not go with {_flag(method)}"
        raise DataError(f"--{name} {other}.")
    use_cache()
    loaded = jaxph.load(fit)
    rows = _rows(loaded.model, data, new, source, [begin] if isinstance(begin, str) else [])
    with terminal.status("Predicting"):
        found = getattr(loaded, method)(rows, level=level, **options)
    table, keys = _beside_rows(found, rows)

    form: Any = contents(loaded).form
    what = (kind or form.default_kind) if method == "predict" else method
    what = what.replace("_", " ").capitalize()
    conditions = [f"given survival to {start}"] if start is not None else []
    conditions += [f"without {', '.join(items(without))}"] if without else []
    conditions += [f"of {kind}"] if kind and method == "quantile" else []
    conditions += ["among those who ever have the event"] if ever else []
    heading = ", ".join([what, *conditions, f"with {level * 100:g}% intervals"])
    result = Result.of_table("predictions", table, form.title, [], heading)
    result.document.notes.extend(f"In the fit: {note}" for note in loaded.notes)
    return _with_figure(result, table, keys, what)


def _flag(method: str) -> str:
    return f"--{method.replace('_', '-')}"


def _method(**asked: Any) -> str:
    methods = list(given(**asked))
    if len(methods) > 1:
        raise DataError(f"Give only one of {' and '.join(map(_flag, methods))}.")
    return methods[0] if methods else "predict"


def _rows(
    model: Any, data: str | None, new: list[str] | None, source: Source, others: list[str]
) -> "pd.DataFrame":
    from jaxph._cli.columns import covariates, model_columns, respelled

    names = [*model_columns(model), *others]
    if data is not None:
        if new:
            raise DataError("Give the rows as a file or with --new, not both.")
        return source.read(data, names)
    source.refuse_options("the rows of --new", "dates", "text")
    rows = respelled(_typed_rows(pairs("--new", new, "age=60,70"), source), names)
    for name in rows.columns.difference(names):
        offer = suggestion(name, dict.fromkeys(names), "columns")
        raise DataError(f"The model has no column {name!r}. {offer}")
    for name in [*covariates(model), *others]:
        if name not in rows:
            raise DataError(
                f"The model needs {name!r}. Give it with --new, or give a file of rows."
            )
    return rows


def _typed_rows(texts: dict[str, str], source: Source) -> "pd.DataFrame":
    """Every combination of the values, which get their types as the cells of a file do."""
    import pandas as pd

    from jaxph._columns.notes import with_notes
    from jaxph._files.grid import Grid, Row
    from jaxph._files.options import Options
    from jaxph._files.typed_frame import typed_frame

    if not texts:
        return pd.DataFrame(index=[1])
    values = [items([text]) for text in texts.values()]
    count = math.prod(map(len, values))
    check_limit(count, _MOST_TYPED_ROWS, "Combinations of --new", "Give the rows as a file.")
    rows = (Row(i, list(cells)) for i, cells in enumerate(itertools.product(*values), 1))
    grid = Grid.from_rows(Row(0, list(texts)), rows, len(texts))
    options = Options(decimal=".", dates=source.dates, text=tuple(items(source.text)))
    notes: list[str] = []
    return with_notes(typed_frame(grid, options, ",", notes), notes)


def _beside_rows(found: "pd.DataFrame", rows: "pd.DataFrame") -> tuple["pd.DataFrame", list[str]]:
    """The predictions with their rows' own columns after `row`, and the names of those."""
    import pandas as pd

    own = rows.loc[found["row"]].set_axis(found.index)
    own = own.rename(columns={name: f"{name}_new" for name in found})
    return pd.concat([found["row"], own, found.drop(columns="row")], axis=1), list(own)


def _with_figure(result: Result, table: "pd.DataFrame", keys: list[str], what: str) -> Result:
    if not {"estimate", "lower", "upper"} <= set(table):
        return result
    own = table.columns[len(keys) + 1 : table.columns.get_loc("estimate")]
    own = [name for name in own if table[name].notna().any()]
    distinct = not keys or not table.duplicated([*keys, *own]).any()
    labels = keys if len(keys) <= _MOST_COLUMNS_IN_A_LABEL and distinct else ["row"]
    if "time" in own and table["time"].nunique() > 1:
        series = [*labels, *(name for name in own if name != "time")]
        return result.with_figure("predictions", what, partial(draw_curves, table, series, what))
    return result.with_figure(
        "predictions", what, partial(draw_rows, table, labels + own, what, False)
    )
