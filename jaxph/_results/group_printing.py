"""What the fits of many groups show: their tables, and each term across the groups."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from jaxph._columns.frames import beside_keys
from jaxph._errors import check_choice, counted, find_term
from jaxph._inference.abilities import Figure
from jaxph._inference.fitted import RATIO_COLUMNS
from jaxph._report.document import Document
from jaxph._report.labels import named
from jaxph._report.terms import TermNames
from jaxph._results.groups import GroupFits
from jaxph._results.printing import effects, shown_as_ratios, term_names, term_tables

_MOST_FIGURES = 12


def document(held: GroupFits, level: float) -> Document:
    statistics, count, by = held.statistics(), held.failed.sum(), ", ".join(held.groups.keys)
    names, (group, terms) = _term_names(held), np.nonzero(held.shown)
    rows = np.lexsort([names.ranks[terms], group])
    tables = term_tables(held.form, names, held.summary(level).iloc[rows], terms[rows], level)
    tables["Groups"] = statistics if count else statistics.drop(columns="reason")
    facts = [f"{counted(len(held.groups), 'group')} by {by}; {count:,} failed"]
    return Document(held.form.title, facts, tables, [], held.notes(), names.words)


def figures(
    held: GroupFits, level: float, first: str | None = None, along: str | None = None
) -> dict[str, tuple[str, Figure]]:
    """A figure for each of the first terms, with its heading. That of `first` is the "forest"."""
    if held.failed.all():
        return {}
    _check_along(held, along)
    terms, names = _effects(held), held.form.terms.names
    if first is not None:
        terms = list(dict.fromkeys([names.index(find_term(first, names)), *terms]))
    found: dict[str, tuple[str, Figure]] = {}
    columns = cache(partial(held.by_term, level))  # Only if a figure is drawn, and then once.
    for i, term in enumerate(terms[:_MOST_FIGURES], 1):
        title = f"Term {i} of {len(terms):,}" if len(terms) > 1 else "The groups compared"
        title += "; the tables have the rest" * (i == _MOST_FIGURES < len(terms))
        others = len(terms) - 1 if i == 1 and first is None else 0
        draw = partial(_draw, held, columns, term, along, level, others)
        found["forest" if i == 1 else f"term {i}"] = title, draw
    return found


def plot(held: GroupFits, term: str | None, along: str | None, level: float, ax: Any) -> Any:
    held.refuse_all_failed()
    _check_along(held, along)
    names = held.form.terms.names
    first, *others = _effects(held) if term is None else [names.index(find_term(term, names))]
    return _draw(held, partial(held.by_term, level), first, along, level, len(others), ax)


def _draw(
    held: GroupFits,
    columns: Callable[[], dict[str, np.ndarray]],
    term: int,
    along: str | None,
    level: float,
    n_others: int,
    ax: Any,
) -> Any:
    from jaxph._report.plots.canvas import remark
    from jaxph._report.plots.trends import across_groups

    form, names = held.form, _term_names(held)
    is_ratio, found = shown_as_ratios(form, names)[term], columns()
    wanted = RATIO_COLUMNS if is_ratio else {name: name for name in RATIO_COLUMNS.values()}
    table = beside_keys(held.groups.keys, {to: found[name][:, term] for name, to in wanted.items()})
    keys = list(table.columns[:-3])
    along = along and keys[held.groups.keys.columns.get_loc(along)]
    label = names.words(form.terms.names[term])
    label += f" ({named(form.terms.ratio_name)})" * bool(is_ratio)
    ax = across_groups(table, keys, label, bool(is_ratio), along, ax)
    remark(ax, f"Confidence level: {level * 100:g}%.")
    if len(failed := np.flatnonzero(held.failed)):
        remark(ax, f"{held.about(failed)} failed.")
    if (reference := names.reference_term(term)) is not None:
        unlike = ~held.shown[:, reference] & held.shown[:, term] & ~held.failed
        if unlike.any():
            remark(ax, f"{held.about(np.flatnonzero(unlike))} may have another reference level.")
    if n_others:
        remark(ax, f"This is the first of {n_others + 1:,} terms.")
    return ax


def _check_along(held: GroupFits, along: str | None) -> None:
    if along is not None:
        check_choice("along", along, held.groups.keys.columns)


def _term_names(held: GroupFits) -> TermNames:
    absent = np.flatnonzero(~held.shown[~held.failed].all(axis=0))
    return term_names(held.form, set(absent.tolist()))


def _effects(held: GroupFits) -> list[int]:
    """The terms worth a figure or, where a model has no effects, all of them."""
    terms = np.flatnonzero(held.shown[~held.failed].any(axis=0))
    return effects(held.form, _term_names(held), terms)[0].tolist() or terms.tolist()
