"""`jaxph fit cox`, the log-rank test, and curves that are adjusted or compared."""

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import jaxph
from jaxph._cli import arguments, terminal
from jaxph._cli.arguments import Data, Formula, Text, Texts, argument, items, model_option, option
from jaxph._cli.command import use_cache
from jaxph._cli.fit_options import Fitting, Proportionality, Strata
from jaxph._cli.fit_predictions import RESULTS
from jaxph._cli.result import Result
from jaxph._cli.source import Source
from jaxph._errors import DataError

if TYPE_CHECKING:
    import pandas as pd

TABLES = ("estimates", "statistics", "bootstrap", "baseline", "proportionality", *RESULTS)
FIGURES = ("survival", "hazard", "incidence", "schoenfeld", "forest", "bootstrap", *RESULTS)

Saved = Annotated[str, argument("FIT", "A file written by --save.")]
Kind = Annotated[
    Text, option("KIND", "survival (the default), incidence, hazard, restricted_mean and more.")
]
Times = Annotated[Text, option("TIMES", "As in 12,60,120.")]
Start = Annotated[float | None, option("TIME", "Given survival to this time.")]
State = Annotated[Text, option("STATE", "For a multistate fit, the state at the start.")]


def cox(
    data: Data,
    formula: Formula,
    *,
    strata: Strata = None,
    ties: Annotated[str, model_option("NAME", "efron or breslow.")] = "efron",
    proportionality: Proportionality = None,
    fitting: Fitting,
) -> Result:
    """Cox's proportional hazards. Terms may change with time().

    Examples:
      jaxph fit cox example:veteran "Surv(days, death) ~ treatment + karnofsky" \\
        --proportionality km
      jaxph fit cox example:veteran \\
        "Surv(days, death) ~ karnofsky + karnofsky:log(time() + 20)" --strata cell
    """
    build = partial(jaxph.Cox, formula, strata=items(strata) or None, ties=ties)
    return fitting.run(data, build, proportionality=proportionality)


def logrank(
    data: Data,
    formula: Formula,
    *,
    strata: Annotated[Texts, option("COLUMNS", "Compare the groups within these.")] = None,
    weights: arguments.Weights = None,
    source: Source,
) -> Result:
    """The log-rank test that groups have the same hazard.

    Example:
      jaxph logrank example:veteran "Surv(days, death) ~ cell"
    """
    from jaxph._cli.frames import model_columns

    within = items(strata) or None
    frame = source.read(data, [*model_columns(jaxph.Cox(formula, strata=within)), weights])
    test = jaxph.logrank_test(formula, frame, strata=within, weights=weights)
    table = test.to_frame().T.astype({"df": int})
    return Result.of_table("test", table, f"Log-rank test: {formula}", [], "")


def adjust(
    fit: Saved,
    data: Annotated[str, argument("DATA", "The population to average over.")],
    *,
    at: Annotated[
        Texts, option("COLUMN=VALUES", "Set for everyone, as in sex=female,male.")
    ] = None,
    kind: Kind = None,
    times: Times = None,
    contrast: Annotated[Text, option("NAME", "difference or ratio, to the first of --at.")] = None,
    start: Start = None,
    state: State = None,
    level: arguments.Level = 0.95,
    source: Source,
) -> Result:
    """Standardised curves from a saved hazard model: its mean over a population.

    Examples:
      jaxph fit cox example:mgus "Surv(followup, death) ~ age + sex" --save fit.json
      jaxph adjust fit.json example:mgus --at sex=female,male --times 12,60,120
    """
    from jaxph._cli.frames import model_columns

    use_cache()
    loaded = jaxph.load(fit)
    settings = _typed("--at", at, loaded.model, source)
    values = {name: column.unique().tolist() for name, column in settings.items()}
    over = source.read(data, model_columns(loaded.model))
    asked: dict[str, Any] = {
        "times": arguments.numbers("--times", times),
        "start": start,
        "state": state,
    }
    with terminal.status("Averaging"):
        table = loaded.standardized(
            kind, at=values, over=over, contrast=contrast, level=level, **asked
        )
    return _curves(loaded, table, kind, "Standardised", contrast, level)


def contrast(
    fit: Saved,
    *,
    new: Annotated[Texts, option("COLUMN=VALUES", "As in age=60,70. Repeat for more.")] = None,
    reference: Annotated[
        Texts, option("COLUMN=VALUE", "What the reference has instead, as in sex=female.")
    ] = None,
    kind: Kind = None,
    times: Times = None,
    scale: Annotated[str, option("NAME", "ratio or difference.")] = "ratio",
    start: Start = None,
    state: State = None,
    level: arguments.Level = 0.95,
) -> Result:
    """Compare the curves of a saved hazard model for some rows with those for a reference.

    Examples:
      jaxph fit cox example:mgus "Surv(followup, death) ~ age + sex" --save fit.json
      jaxph contrast fit.json --new age=60,70 --new sex=male \\
        --reference sex=female --times 60 --scale difference
    """
    from jaxph._results.carrying import carrying

    use_cache()
    loaded, source = jaxph.load(fit), Source()
    rows = _typed("--new", new, loaded.model, source)
    other = _typed("--reference", reference, loaded.model, source)
    if not new or not reference or len(other) > 1:
        raise DataError("Give the rows with --new, and one value of each column in --reference.")
    asked: dict[str, Any] = {
        "times": arguments.numbers("--times", times),
        "start": start,
        "state": state,
    }
    with terminal.status("Comparing"):
        against = rows.assign(**other.iloc[0].to_dict())
        table = loaded.contrast(rows, against, kind, scale=scale, level=level, **asked)
    return _curves(loaded, carrying(table, rows, True).drop(columns="row"), kind, "", scale, level)


def _typed(flag: str, pairs: Texts, model: Any, source: Source) -> "pd.DataFrame":
    from jaxph._cli.frames import model_columns, respelled, typed_rows

    typed = typed_rows(arguments.pairs(flag, pairs, "age=60,70"), source.dates, items(source.text))
    return respelled(typed, model_columns(model))


def _curves(
    fit: Any, table: "pd.DataFrame", kind: Text, prefix: str, contrast: Text, level: float
) -> Result:
    from jaxph._results.front import contents

    form: Any = contents(fit).form
    words = [prefix, (kind or form.default_kind).replace("_", " "), contrast]
    what = " ".join(filter(None, words)).capitalize()
    result = Result.of_table(
        "curves", table, form.title, [], f"{what}, with {level * 100:g}% intervals"
    )
    result.document.notes.extend(f"In the fit: {note}" for note in fit.notes)

    def draw(ax: Any) -> Any:
        return jaxph.plot_curves(table, label=what.lower(), log=contrast == "ratio", ax=ax)

    return result.with_figure("curves", what, draw) if table["time"].nunique() > 1 else result
