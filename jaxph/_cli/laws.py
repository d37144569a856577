"""`jaxph laws`."""

from typing import Annotated, Any

import jaxph
from jaxph._cli import arguments, terminal
from jaxph._cli.arguments import By, Data, Formula, items, option, whole_or_word
from jaxph._cli.cache import use_cache
from jaxph._cli.result import Figure, Result
from jaxph._cli.source import Source
from jaxph._results.front import contents

TABLES = ("laws",)
FIGURES = ("mortality", "heatmap")
Within = Annotated[
    str, option("NAME", "Exposure within an age group: even, or survivors.", "Model")
]


def laws(
    data: Data,
    formula: Formula,
    *,
    families: Annotated[
        list[str] | None,
        option("NAMES", "Of weibull, logit, bajen, gamma and hougaard; by default all.", "Model"),
    ] = None,
    transforms: Annotated[
        list[str] | None, option("NAMES", "Of 1 to 9 and gompertz; by default 1 to 9.", "Model")
    ] = None,
    infant: arguments.Infant = False,
    makeham: arguments.Makeham = False,
    criterion: arguments.Criterion = "likelihood",
    period: arguments.Period = None,
    within: Within = "even",
    by: By = None,
    weights: arguments.Weights = None,
    progress: arguments.Progress = None,
    source: Source,
) -> Result:
    """Fit many laws of mortality to each series, and rank them.

    The text shows the best. CSV, JSON and xlsx have them all.

    Example:
      jaxph laws example:denmark "Counts(age, age + 1, deaths, person_years)" \\
        --where "age >= 40" --by sex --families weibull,gamma --transforms 1,5 \\
        --plot mortality.png
    """
    from jaxph._cli.columns import model_columns

    use_cache()
    law: dict[str, Any] = {"infant": infant, "makeham": makeham, "criterion": criterion}
    columns = model_columns(jaxph.Parametric(formula, period=period, **law))
    frame = source.read(data, [*columns, *items(by), weights])
    with terminal.status("Fitting"):
        comparison = jaxph.compare_laws(
            formula,
            frame,
            families=items(families) or None,
            transforms=[whole_or_word(name) for name in items(transforms)] or None,
            period=period,
            within=within,
            by=items(by),
            weights=weights,
            progress=progress,
            **law,
        )
    table = comparison.table
    if (table["status"] == "failed").all():
        raise jaxph.ConvergenceError(f"No law could be fitted. {table['reason'].iloc[0]}")
    ranking = contents(comparison)
    figures = {kind: Figure(*pair) for kind, pair in ranking.figures().items()}
    return Result(ranking.document(), {"laws": table}, figures)
