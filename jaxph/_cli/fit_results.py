"""Fits, their groups, their bootstraps and their tests as results."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from jaxph._cli.result import Result
from jaxph._columns.frames import beside_keys
from jaxph._errors import ConvergenceError, DataError, counted
from jaxph._inference.abilities import HasBaseline, HasRiskSets
from jaxph._report.document import Document
from jaxph._report.progress import ProgressBar
from jaxph._results import group_printing, printing
from jaxph._results.fit import Fit
from jaxph._results.fits import Fits
from jaxph._results.front import contents, document_of

Analysis = Callable[[Fit], Result]

_STATISTICS = ("n_rows", "n_params", "loglik", "deviance", "pearson", "df_resid", "aic", "bic", "q")
_MOST_GROUPS_WITH_NOTES = 100


def of_fit(fit: Fit, level: float) -> Result:
    found = {name: value for name in _STATISTICS if (value := getattr(fit, name)) is not None}
    document = printing.fit_document(contents(fit), level)
    # A Cox baseline would warn of a sandwich that nothing else here ignores.
    is_cox = isinstance(contents(fit).form, HasRiskSets)
    has_baseline = fit.breaks is not None or (is_cox and not contents(fit).weighting.is_sandwich)
    tables = {
        "estimates": fit.summary(level).reset_index(),
        **({"baseline": fit.baseline(level)} if has_baseline else {}),
        **_shifts(fit, level).tables,
        "statistics": pd.DataFrame([{"status": fit.status, **found}]),
    }
    return Result(document, tables, printing.fit_figures(contents(fit)))


def _shifts(fit: Fit, level: float) -> Result:
    """A fit's shifts, if any. Unlike `Fit.shifts`, they have any confidence level."""
    tables = printing.shift_tables(contents(fit), level)
    return Result(Document("", tables=tables), dict(zip(["shifts"], tables.values(), strict=False)))


def of_bootstrap(fit: Fit, *, level: float, method: str, **options: Any) -> Result:
    bootstrap = fit.bootstrap(**options)
    document = contents(bootstrap).document(level, method)
    document = replace(document, facts=[f"Bootstrap: {fact}" for fact in document.facts])
    result = Result(document, {"bootstrap": bootstrap.summary(level, method=method).reset_index()})
    return result.with_figure("bootstrap", "Bootstrap", partial(bootstrap.plot, None))


def of_proportionality(fit: Fit, transform: str) -> Result:
    table = fit.proportionality_test(transform).reset_index()
    document = Document("", tables={"Tests of proportional hazards": table})
    return Result(document, {"proportionality": table})


def of_q_test(fit: Fit, **options: Any) -> Result:
    """The test of a law's Q statistic."""
    test = fit.q_test(**options)
    row = {name: getattr(test, name) for name in ("statistic", "bound", "p_value", "failed")}
    table, document = pd.DataFrame([row]), document_of(test)
    heading = f"Q test, with its {options['level'] * 100:g}% bound"
    document = Document("", document.facts, {heading: table}, notes=document.notes)
    return Result(document, {"q_test": table}).with_figure("q_test", "Q test", test.plot)


def of_groups(
    fits: Fits,
    level: float,
    analyses: list[Analysis],
    progress: bool | None,
    term: str | None = None,
    along: str | None = None,
) -> Result:
    """The fits of groups, with each of `analyses` for every group that was fitted.

    The first figure is of `term`.
    """
    (held := contents(fits)).refuse_all_failed()
    document, statistics = group_printing.document(held, level), fits.statistics
    document = replace(document, notes=document.notes + _notes_by_group(fits, statistics))
    figures = group_printing.figures(held, level, term, along)
    result = Result(document, {"estimates": fits.summary(level), "statistics": statistics}, figures)
    if isinstance(contents(fits).form, HasBaseline) and contents(fits).estimates.roles.fixed.any():
        analyses = [partial(_shifts, level=level), *analyses]
    for analysis in analyses:
        with ProgressBar("Groups", len(fits), progress) as bar:
            result = result.joined(_for_each(fits, statistics, analysis, bar))
    return result


def _on_group(label: Any, note: str) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    return f"Group {', '.join(map(str, parts))!r}: {note}"


def _notes_by_group(fits: Fits, statistics: pd.DataFrame) -> list[str]:
    """What only a group's own fit would tell: its failure, its limits and its aliased terms."""
    labels, aliased = list(fits), contents(fits).has_aliased
    groups = statistics.index[(statistics["status"] != "converged") | aliased]
    notes, common = [], set(fits.notes)
    for group in groups[:_MOST_GROUPS_WITH_NOTES]:
        reason = statistics["reason"][group]
        own = [reason] if reason else fits[labels[group]].notes
        notes += [_on_group(labels[group], note) for note in own if note not in common]
    if (rest := len(groups) - _MOST_GROUPS_WITH_NOTES) > 0:
        notes.append(f"For the notes on {counted(rest, 'more group')}, fit each with --where.")
    return notes


def _for_each(fits: Fits, statistics: pd.DataFrame, analysis: Analysis, bar: ProgressBar) -> Result:
    results, notes, failures = {}, [], []
    for group, label in enumerate(fits):
        if statistics["status"][group] != "failed":
            try:
                results[group] = analysis(fits[label])
                own = results[group].document.notes
            except (ConvergenceError, DataError) as error:
                failures.append(error)
                own = [str(error)]
            notes += [_on_group(label, note) for note in own]
        bar.advance(1)
    if not results:
        raise failures[0]
    first = next(iter(results.values()))
    [name], [heading] = first.tables, first.document.tables

    def stacked(tables: dict[int, pd.DataFrame]) -> pd.DataFrame:
        table = pd.concat(tables)
        keys = contents(fits).groups.keys.take(table.index.get_level_values(0))
        return beside_keys(keys, {column: values.array for column, values in table.items()})

    table = stacked({group: result.tables[name] for group, result in results.items()})
    shown = stacked(
        {group: next(iter(own.document.tables.values())) for group, own in results.items()}
    )
    return Result(Document("", first.document.facts, {heading: shown}, notes=notes), {name: table})
