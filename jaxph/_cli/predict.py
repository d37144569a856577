"""`jaxph predict`."""

from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import jaxph
from jaxph._cli import arguments, terminal
from jaxph._cli.arguments import Text, Texts, argument, flag_of, items, numbers, option, switch
from jaxph._cli.command import use_cache
from jaxph._cli.result import Result, draw_curves, draw_rows
from jaxph._cli.source import Source
from jaxph._errors import DataError, suggestion

if TYPE_CHECKING:
    import pandas as pd

_MOST_COLUMNS_IN_A_LABEL = 3
_KINDS = (
    "survival, hazard, cumulative_hazard, incidence, net or restricted_mean; for states "
    "occupancy or time_in_state; "
    "for regressions rate, count, probability or mean."
)
# For each method of a fit, the options that it takes.
_METHODS = {
    "predict": {"kind", "times", "start", "without", "state", "frailty"},
    "quantile": {"p", "kind", "ever", "start"},
    "life_table": {"times", "without"},
    "life_expectancy": {"ages"},
    "annual_change": set(),
}


def predict(
    fit: Annotated[str, argument("FIT", "A file written by --save.")],
    data: Annotated[Text, argument("DATA", "The rows to predict for, unless --new.")] = None,
    *,
    new: Annotated[
        Texts, option("COLUMN=VALUES", "As in age=60,70. Repeat it to get every combination.")
    ] = None,
    kind: Annotated[Text, option("KIND", _KINDS)] = None,
    times: Annotated[Text, option("TIMES", "As in 12,60,120.")] = None,
    start: Annotated[
        Text, option("TIME", "Given survival to this time, or to that in this column.")
    ] = None,
    without: Annotated[Texts, option("CAUSES", "With these causes removed.")] = None,
    state: Annotated[Text, option("LABEL", "For a multistate fit, the state at the start.")] = None,
    frailty: Annotated[
        float | None, option("VALUE", "At this frailty, not averaged over the population.")
    ] = None,
    quantile: Annotated[
        Text, option("SHARES", "Give the times by which these shares have had the event.")
    ] = None,
    ever: Annotated[bool, switch("--ever", "Quantiles among those who ever have it.")] = False,
    life_table: Annotated[bool, switch("--life-table", "Give a life table.")] = False,
    life_expectancy: Annotated[
        Text, option("AGES", "Give the mean remaining life at these ages.")
    ] = None,
    annual_change: Annotated[
        Text, option("COLUMN", "Give the percent change in the rate for a unit of this column.")
    ] = None,
    level: arguments.Level = 0.95,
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
    from jaxph._results.carrying import carrying
    from jaxph._results.front import contents

    asked = arguments.given(
        quantile=quantile, life_table=life_table or None, life_expectancy=life_expectancy
    ) | arguments.given(annual_change=annual_change)
    if len(asked) > 1:
        raise DataError(f"Give only one of {' and '.join(map(flag_of, asked))}.")
    method = next(iter(asked), "predict")
    begin: float | str | None = start
    with suppress(ValueError):
        begin = None if start is None else float(start)
    options = arguments.given(
        kind=kind,
        times=numbers("--times", times),
        start=begin,
        without=items(without) or None,
        state=state,
        frailty=frailty,
        p=numbers("--quantile", quantile),
        ever=ever or None,
        ages=numbers("--life-expectancy", life_expectancy),
    )
    for name in options.keys() - _METHODS[method]:
        other = "needs --quantile" if name == "ever" else f"does not go with {flag_of(method)}"
        raise DataError(f"--{name} {other}.")
    use_cache()
    loaded = jaxph.load(fit)
    if annual_change is not None and data is None and not new:
        change = loaded.annual_change(annual_change, level=level).reset_index()
        heading = f"Annual change in percent, with {level * 100:g}% intervals"
        result = Result.of_table("predictions", change, contents(loaded).form.title, [], heading)
        result.document.notes.extend(f"In the fit: {note}" for note in loaded.notes)
        return result
    options |= arguments.given(time=annual_change)
    rows = new_rows(loaded.model, data, new, source, [begin] if isinstance(begin, str) else [])
    with terminal.status("Predicting"):
        found = getattr(loaded, method)(new=rows, level=level, **options)
    table = carrying(found, rows, True)
    keys = [name for name in table if name not in found]

    form: Any = contents(loaded).form
    what = (kind or form.default_kind) if method == "predict" else method
    what = what.replace("_", " ").capitalize() + " in percent" * (method == "annual_change")
    conditions = [f"given survival to {start}"] if start is not None else []
    if state is not None:
        conditions = [f"from {state}" + f" at {start}" * (start is not None)]
    conditions += [f"without {', '.join(items(without))}"] if without else []
    conditions += [f"at a frailty of {frailty:g}"] if frailty else []
    conditions += [f"of {kind}"] if kind and method == "quantile" else []
    conditions += ["among those who ever have the event"] if ever else []
    heading = ", ".join([what, *conditions, f"with {level * 100:g}% intervals"])
    result = Result.of_table("predictions", table, form.title, [], heading)
    result.document.notes.extend(f"In the fit: {note}" for note in loaded.notes)
    return _with_figure(result, table, keys, what)


def new_rows(
    model: Any, data: Text, new: Texts, source: Source, others: list[str]
) -> "pd.DataFrame":
    from jaxph._cli.frames import covariates, model_columns, respelled, typed_rows

    names = [*model_columns(model), *others]
    if data is not None:
        if new:
            raise DataError("Give the rows as a file or with --new, not both.")
        return source.read(data, names)
    source.refuse_options("the rows of --new", "dates", "text")
    typed = typed_rows(arguments.pairs("--new", new, "age=60,70"), source.dates, items(source.text))
    rows = respelled(typed, names)
    for name in rows.columns.difference(names):
        offer = suggestion(name, dict.fromkeys(names), "columns")
        raise DataError(f"The model has no column {name!r}. {offer}")
    for name in [*covariates(model), *others]:
        if name not in rows:
            remedy = "Give it with --new, or give a file of rows."
            raise DataError(f"The model needs {name!r}. {remedy}")
    return rows


def _with_figure(result: Result, table: "pd.DataFrame", keys: list[str], what: str) -> Result:
    if not {"estimate", "lower", "upper"} <= set(table):
        return result
    own = table.columns[len(keys) + 1 : table.columns.get_loc("estimate")]
    own = [name for name in own if table[name].notna().any()]
    distinct = not keys or not table.duplicated([*keys, *own]).any()
    labels = keys if len(keys) <= _MOST_COLUMNS_IN_A_LABEL and distinct else ["row"]
    if "time" in own and table["time"].nunique() > 1:
        series = [*labels, *(name for name in own if name != "time")]
        draw = partial(draw_curves, table, series, what)
    else:
        draw = partial(draw_rows, table, labels + own, what, False)
    return result.with_figure("predictions", what, draw)
