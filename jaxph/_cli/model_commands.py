"""`jaxph fit`, with a command for each model, and `jaxph laws`."""

from functools import partial
from typing import Annotated, Any

import typer

import jaxph
from jaxph._cli import arguments, terminal
from jaxph._cli.arguments import Data, Exposure, Formula, Text, Texts, items, model_option
from jaxph._cli.command import add_command, use_cache
from jaxph._cli.fit_options import Fitting, Intervals, Law, Proportionality, QTest, Sharing
from jaxph._cli.fit_predictions import RESULTS
from jaxph._cli.result import Result
from jaxph._cli.source import Source

app = typer.Typer(
    help="""Fit a hazard model or a regression.

Example:
  jaxph fit piecewise example:mgus "Surv(followup, death) ~ age + sex" \\
    --breaks 0,12,24,60,120,240,432
"""
)

_LAWS = "gompertz, makeham, kannisto, beard, weibull, loglogistic or lognormal"
_TABLES = ("estimates", "statistics", "bootstrap", *RESULTS)
_CURVES = ("survival", "hazard", "incidence")
_FIGURES = ("forest", "bootstrap", *RESULTS)
_PIECEWISE_TABLES = (*_TABLES, "baseline", "shifts", "proportionality")
_regression = add_command(app, tables=_TABLES, figures=_FIGURES)


@add_command(
    app,
    tables=(*_PIECEWISE_TABLES, "frailties"),
    figures=(*_CURVES, "shifts", "frailties", *_FIGURES),
)
def piecewise(
    data: Data,
    formula: Formula,
    intervals: Intervals,
    *,
    proportionality: Proportionality = None,
    sharing: Sharing,
    fitting: Fitting,
) -> Result:
    """A hazard that is constant between breaks, with hazard ratios.

    The outcome is Surv(exit, event), Surv(entry, exit, event), Counts(start, end, events,
    exposure) or LifeTable(start, end, events, at_risk, withdrawn).

    Examples:
      jaxph fit piecewise example:mgus "Surv(followup, death) ~ age + sex" \\
        --breaks 0,12,24,60,120,240,432
      jaxph fit piecewise example:first_union_simulated \\
        "LifeTable(age, age + 1, marriage, at_risk, withdrawn + cohabitation)" \\
        --shift education
    """
    options = {**intervals.arguments(), "frailty": sharing.argument()}
    build = partial(jaxph.PiecewiseExponential, formula, **options)
    return fitting.run(data, build, intervals.fixed_shifts, proportionality=proportionality)


@add_command(app, tables=_PIECEWISE_TABLES, figures=(*_CURVES, "shifts", *_FIGURES))
def competing(
    data: Data,
    formula: Formula,
    intervals: Intervals,
    *,
    baseline: Annotated[
        str, model_option("NAME", "The causes' baselines: separate, proportional or equal.")
    ] = "separate",
    effects: Annotated[
        str, model_option("NAME", "The terms' effects on the causes: separate or shared.")
    ] = "separate",
    censored: Annotated[
        Text, model_option("LABEL", "The label for no event, if not 0 or 'censored'.")
    ] = None,
    proportionality: Proportionality = None,
    fitting: Fitting,
) -> Result:
    """Piecewise-constant hazards for several causes.

    In Surv, the event holds each row's cause. In Counts and LifeTable, the events are a list
    of columns in square brackets.

    Example:
      jaxph fit competing example:mgus "Surv(months, outcome) ~ age + sex" \\
        --breaks 0,24,60,120,432 --plot incidence.png
    """

    def with_labels(frame: Any) -> dict[str, Any]:
        from jaxph._cli.frames import event_label

        label = None if censored is None else event_label(frame, formula, censored)
        return {**intervals.fixed_shifts(frame), "censored": label}

    causes: dict[str, Any] = {"baseline": baseline, "effects": effects}
    build = partial(jaxph.CompetingRisks, formula, **causes, **intervals.arguments())
    return fitting.run(data, build, with_labels, proportionality=proportionality)


@add_command(
    app,
    tables=(*_TABLES, "q_test", "frailties"),
    figures=("mortality", *_CURVES, "q_test", "frailties", *_FIGURES),
)
def parametric(
    data: Data,
    formula: Formula,
    *,
    law: Annotated[Text, model_option("NAME", f"{_LAWS}, in place of the next two.")] = None,
    family: Annotated[
        str, model_option("NAME", "weibull, logit, bajen, gamma, hougaard or probit.")
    ] = "weibull",
    transform: Annotated[str, model_option("NAME", "1 to 9, or gompertz.")] = "1",
    options: Law,
    fixed: Annotated[Texts, model_option("TERM=VALUE", "Hold a term at a value.")] = None,
    start: Annotated[Texts, model_option("TERM=VALUE", "Also start from here.")] = None,
    sharing: Sharing,
    test: QTest,
    fitting: Fitting,
) -> Result:
    """A law of mortality: a family applied to a transform of time.

    Examples:
      jaxph fit parametric example:mgus "Surv(followup, death) ~ age + sex"
      jaxph fit parametric example:denmark \\
        "Counts(age, age + 1, deaths, person_years) ~ sex" \\
        --where "age >= 40" --law makeham
    """
    shape: dict[str, Any] = {"family": family, "transform": arguments.whole_or_word(transform)}
    values: dict[str, Any] = {
        "fixed": _values("--fixed", fixed),
        "start": _values("--start", start),
        "frailty": sharing.argument(),
    }
    build = partial(jaxph.Parametric, formula, law=law, **shape, **values, **vars(options))
    return fitting.run(data, build, q_test=test.arguments())


def _values(flag: str, texts: list[str] | None) -> dict[str, float]:
    values = arguments.pairs(flag, items(texts), "beta=1")
    return {name: arguments.number(flag, text) for name, text in values.items()}


@add_command(app, tables=(*_TABLES, "frailties"), figures=("frailties", *_FIGURES))
def poisson(
    data: Data, formula: Formula, *, exposure: Exposure = None, sharing: Sharing, fitting: Fitting
) -> Result:
    """Counts or rates, with rate ratios.

    Example:
      jaxph fit poisson example:road_deaths "deaths ~ year + age_group" \\
        --exposure person_years --by sex
    """
    build = partial(jaxph.Poisson, formula, exposure=exposure, frailty=sharing.argument())
    return fitting.run(data, build)


@_regression
def negative_binomial(
    data: Data, formula: Formula, *, exposure: Exposure = None, fitting: Fitting
) -> Result:
    """Counts that vary more than Poisson's.

    Example:
      jaxph fit negative-binomial example:road_deaths \\
        "deaths ~ year + age_group + sex" --exposure person_years
    """
    return fitting.run(data, partial(jaxph.NegativeBinomial, formula, exposure=exposure))


@_regression
def zero_inflated(
    data: Data,
    formula: Formula,
    *,
    exposure: Exposure = None,
    inflation: Annotated[
        str, arguments.option("TERMS", "The terms for the odds of an extra zero.")
    ] = "1",
    fitting: Fitting,
) -> Result:
    """Poisson counts with extra zeros.

    Example:
      jaxph fit zero-inflated example:first_union_simulated \\
        "cohabitation ~ education" --exposure at_risk --inflation cohort
    """
    options: dict[str, Any] = {"exposure": exposure, "inflation": inflation}
    return fitting.run(data, partial(jaxph.ZeroInflatedPoisson, formula, **options))


@_regression
def logistic(
    data: Data, formula: Formula, *, trials: arguments.Trials = None, fitting: Fitting
) -> Result:
    """A yes-or-no outcome, or successes in trials, with odds ratios.

    Example:
      jaxph fit logistic example:mgus "death ~ age + sex"
    """
    return fitting.run(data, partial(jaxph.Logistic, formula, trials=trials))


@_regression
def least_squares(
    data: Data,
    formula: Formula,
    *,
    sd: Annotated[Text, arguments.option("COLUMN", "Each row's known standard deviation.")] = None,
    fitting: Fitting,
) -> Result:
    """A linear mean, plain or weighted by known variances.

    Example:
      jaxph fit least-squares example:mgus "hgb ~ age + sex"
    """
    return fitting.run(data, partial(jaxph.LeastSquares, formula, sd=sd))


def laws(
    data: Data,
    formula: Formula,
    *,
    laws: Annotated[Texts, model_option("NAMES", f"Of {_LAWS}, in place of the next two.")] = None,
    families: Annotated[
        Texts,
        model_option("NAMES", "By default weibull, logit, bajen, gamma and hougaard."),
    ] = None,
    transforms: Annotated[
        Texts, model_option("NAMES", "Of 1 to 9 and gompertz; by default 1 to 9.")
    ] = None,
    law: Law,
    by: arguments.By = None,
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
    from jaxph._cli.frames import model_columns
    from jaxph._models.parametric.comparison import figures_of
    from jaxph._results.front import document_of

    use_cache()
    columns = model_columns(jaxph.Parametric(formula, **vars(law)))
    frame = source.read(data, [*columns, *items(by), weights])
    with terminal.status("Fitting"):
        comparison = jaxph.compare_laws(
            formula,
            frame,
            laws=items(laws) or None,
            families=items(families) or None,
            transforms=[arguments.whole_or_word(name) for name in items(transforms)] or None,
            by=items(by),
            weights=weights,
            progress=progress,
            **vars(law),
        )
    table = comparison.table
    if (table["status"] == "failed").all():
        raise jaxph.ConvergenceError(f"No law could be fitted. {table['reason'].iloc[0]}")
    return Result(document_of(comparison), {"laws": table}, figures_of(comparison))
