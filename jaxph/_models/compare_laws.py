"""Every law on every series, in one call."""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from jaxph._data.frames import as_frame, group_codes, names_of
from jaxph._data.table import Table
from jaxph._errors import DataError
from jaxph._inference.estimates import Estimates
from jaxph._inference.sample import Weighting
from jaxph._models.law_fitting.search import FINE
from jaxph._models.law_form import parts, solving
from jaxph._models.law_form.comparison import Entry, LawComparison
from jaxph._models.law_form.form import LawForm
from jaxph._models.law_form.stack import Stack
from jaxph._models.parametric import Parametric
from jaxph._solvers.blocks import run_blocks, split_evenly
from jaxph._solvers.shapes import Arrays, pad_rows, take_fits
from jaxph.laws import FAMILIES

# Series that share a block share its overhead, but there must be blocks for every core.
_MOST_PER_BLOCK, _FEWEST_BLOCKS = 8, 16


def compare_laws(
    formula: str,
    data: Any,
    *,
    families: Any = None,
    transforms: Any = None,
    infant: bool = False,
    makeham: bool = False,
    criterion: str = "likelihood",
    period: str | None = None,
    within: str = "even",
    by: str | Sequence[str] | None = None,
    weights: str | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> LawComparison:
    """Fit each family with each transform to each series, and rank the laws.

    By default these are the five families and transforms 1 to 9. `by` names the columns that
    tell the series apart. The other arguments are those of `Parametric` and of its `fit_by`.
    """
    base = Parametric(
        formula, infant=infant, makeham=makeham, criterion=criterion, period=period, within=within
    )
    recipes = dict.fromkeys(
        parts.recipe_of(family, transform)
        for family in _listed("families", families, FAMILIES)
        for transform in _listed("transforms", transforms, range(1, 10))
    )
    models = [parts.with_recipe(base, recipe) for recipe in recipes]
    frame, names = as_frame(data), names_of(by)
    groups, keys = group_codes(frame, names)
    if len(frame) and not len(keys):
        raise DataError(f"Every row has a missing value in {list(names)}.")
    table = Table(frame, groups if names else None, len(keys))
    table.used &= groups >= 0
    smallest, weighting = (
        min(models, key=lambda m: len(m._coordinates(0).slots)),
        Weighting(weights),
    )
    first, sample, basis = smallest._sample(table, weighting)
    assert isinstance(first, LawForm)
    forms = [replace(model._form(first.design), beside=tuple(recipes)) for model in models]

    sample = sample if names else replace(sample, groups=np.zeros(len(sample), dtype=int))
    assert sample.groups is not None
    order = np.argsort(sample.groups, kind="stable")
    fitted, firsts = np.unique(sample.groups[order], return_index=True)
    members = np.split(order, firsts[1:])
    plan = split_evenly(len(fitted), min(len(fitted) // _FEWEST_BLOCKS, _MOST_PER_BLOCK))

    def blocks() -> Iterator[tuple[Any, ...]]:
        for block in plan:
            longest = max(len(members[i]) for i in block)
            each = [pad_rows(sample.take(members[i]).rows, longest) for i in block]
            rows = {name: np.stack([own[name] for own in each]) for name in each[0]}
            yield forms, rows, take_fits(basis, fitted[block])

    sizes = [len(block) * len(forms) for block in plan]
    options: dict[str, Any] = {"executor": executor, "progress": progress}
    found = run_blocks(_fit_all, blocks(), sizes, label="Fitting laws", **options)
    entries = [
        Entry(model, form, Estimates.join(own))
        for model, form, own in zip(models, forms, zip(*found, strict=True), strict=True)
    ]
    samples = {int(group): rows for group, rows in zip(fitted, members, strict=True)}
    unplaced = int((groups < 0).sum())
    return LawComparison(entries, keys, sample, samples, weighting, table.account, unplaced)


def _listed(name: str, given: Any, default: Iterable[Any]) -> list[Any]:
    if given is None:
        return list(default)
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not listed:
        raise DataError(f"{name} is empty. Leave it out to try them all.")
    return listed


def _fit_all(forms: list[LawForm], rows: Arrays, seen: Arrays) -> list[Estimates]:
    common = forms[0].completed(rows, seen)
    stack, estimates = Stack(forms[0].kind, rows, common), []
    for form, found in zip(forms, solving.search_forms(forms, stack, FINE), strict=True):
        own = solving.as_estimates(form, found, form.completed(rows, seen, common))
        estimates.append(solving.with_criteria(form, stack, found, own))
    return estimates
