"""Every law on every series in one call, and their ranking."""

import os
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxph._columns.frames import as_frame, beside_keys, names_of
from jaxph._columns.groups import Groups
from jaxph._errors import ConvergenceError, DataError, check_choice, counted, suggestion
from jaxph._inference.abilities import Figure
from jaxph._inference.estimates import STATUS_NAMES, Estimates
from jaxph._inference.estimation import described, gathered, with_criteria
from jaxph._inference.fitted import Fitted
from jaxph._inference.sample import Sample, Weighting
from jaxph._models.parametric import choices, limits, mortality
from jaxph._models.parametric.estimation import Estimator, Spanned, search_laws
from jaxph._models.parametric.form import LawForm, options_of, parametrization
from jaxph._models.parametric.model import Parametric
from jaxph._models.parametric.reading import read_law
from jaxph._models.parametric.search.starts import FINE
from jaxph._models.parametric.stack import ObservedRows, Stack
from jaxph._records import join_fits, take_fits
from jaxph._report.atomic import write_atomically
from jaxph._report.document import Document
from jaxph._results.fit import Fit
from jaxph._results.fits import GroupFits
from jaxph._results.front import Displayed, Front
from jaxph._solvers.blocks import run_blocks, split_evenly
from jaxph._solvers.newton import Newton
from jaxph.laws import FAMILIES

# Series that share a block share its overhead, but there must be blocks for every core.
_MOST_PER_BLOCK, _FEWEST_BLOCKS = 8, 16
_STATISTICS = ("n_params", "q", "aic", "bic", "loglik", "deviance")
_TOO_FEW = "It has no fewer parameters than there are age groups that vary, so it has no Q."
_RANKS_SHOWN, _SERIES_SHOWN = 5, 12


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
) -> "LawComparison":
    """Fit each family with each transform to each series, and rank the laws.

    By default these are the five families and transforms 1 to 9. `by` names the columns that
    tell the series apart. The other arguments are those of `Parametric` and of its `fit_by`.
    """
    base = Parametric(
        formula, infant=infant, makeham=makeham, criterion=criterion, period=period, within=within
    )
    recipes = dict.fromkeys(
        choices.recipe_of(family, transform)
        for family in _listed("families", families, FAMILIES)
        for transform in _listed("transforms", transforms, range(1, 10))
    )
    named: Any = (
        [choices.label(p) if choices.is_built_in(p) else p for p in recipe] for recipe in recipes
    )
    models = [replace(base, family=family, transform=transform) for family, transform in named]
    (groups, table), weighting = Groups.of(as_frame(data), names_of(by)), Weighting(weights)
    first, rows, support = read_law(
        min(models, key=lambda m: len(parametrization(m).slots)), table, weighting
    )
    assert isinstance(first, LawForm)
    forms = [LawForm(model, first.design, first.chained, tuple(recipes)) for model in models]
    sample = Sample.of(table, rows, weighting)
    order = np.argsort(table.row_groups, kind="stable")
    fitted, firsts, counts = np.unique(
        table.row_groups[order], return_index=True, return_counts=True
    )
    plan = split_evenly(len(fitted), min(len(fitted) // _FEWEST_BLOCKS, _MOST_PER_BLOCK))

    def blocks() -> Iterator[tuple[Any, ...]]:
        for block in plan:
            batch = gathered(sample.rows, order, firsts[block], counts[block], counts[block].max())
            yield [form.estimator for form in forms], batch, take_fits(support, fitted[block])

    sizes = [len(block) * len(forms) for block in plan]
    found = join_fits(run_blocks(_fit_all, blocks(), sizes, "Fitting laws", executor, progress))
    entries = [
        Entry(
            model,
            form,
            GroupFits(groups, form, fitted, estimates, weighting, sample, Newton()),
            curvature,
        )
        for model, form, (estimates, curvature) in zip(models, forms, found, strict=True)
    ]
    return LawComparison(Ranking(entries, groups))


def _listed(name: str, given: Any, default: Iterable[Any]) -> list[Any]:
    if given is None:
        return list(default)
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not listed:
        raise DataError(f"{name} is empty. Leave it out to try them all.")
    return listed


def _fit_all(
    laws: list[Estimator], rows: ObservedRows, support: Spanned
) -> tuple[tuple[Estimates, np.ndarray], ...]:
    scaling = laws[0].coordinates(rows, support).scaling
    stack, results = Stack(rows, scaling), []
    for law, found in zip(laws, search_laws(laws, stack, FINE), strict=True):
        estimates, curvature = law.diagnosed(found, law.coordinates(rows, support, scaling))
        known = law.criteria(stack, found, estimates.roles)._replace(n_rows=rows.weight.sum(axis=1))
        results.append(
            (estimates._replace(statistics=with_criteria(known, estimates, Weighting())), curvature)
        )
    return tuple(results)


class Entry(NamedTuple):
    """One law, with its estimates for each series. They are still in the search's coordinates."""

    model: Parametric
    form: LawForm
    fits: GroupFits
    curvature: np.ndarray


@dataclass(frozen=True, eq=False)
class Ranking:
    """The laws of each series, in order of their `score`."""

    entries: list[Entry]
    groups: Groups

    @property
    def score(self) -> str:
        return "q" if self.entries[0].model.criterion == "q" else "aic"

    @cached_property
    def names(self) -> list[str]:
        tuples = (label if isinstance(label, tuple) else (label,) for label in self.groups.labels)
        return [", ".join(str(part) for part in own if part is not None) for own in tuples]

    @cached_property
    def ranked(self) -> pd.DataFrame:
        """The table, with the series and the law as positions."""
        each = [self._of_law(*pair) for pair in enumerate(self.entries)]
        columns = {name: np.concatenate([own[name] for own in each]) for name in each[0]}
        table = pd.DataFrame(columns).infer_objects().astype({"n_params": "Int64"})
        # Of two laws that tie but for rounding, the simpler comes first.
        order = np.lexsort([table["n_params"], table[self.score].round(7), table["series"]])
        table = table.iloc[order].reset_index(drop=True)
        ranks = (table.groupby("series").cumcount() + 1).where(table["status"] != "failed")
        table.insert(0, "rank", ranks.astype("Int64"))
        return table

    def public(self, ranked: pd.DataFrame) -> pd.DataFrame:
        columns = {name: v.array for name, v in ranked.drop(columns=["series", "law"]).items()}
        return beside_keys(self.groups.keys.take(ranked["series"]), columns).copy()

    def among(self, ranked: pd.DataFrame, family: Any, transform: Any) -> pd.DataFrame:
        for name, given in (("family", family), ("transform", transform)):
            if given is not None:
                label = choices.label(given) if isinstance(given, type) else given
                check_choice(name, label, ranked[name].drop_duplicates().tolist())
                ranked = ranked[ranked[name] == label]
        return ranked

    def grid(self, ranked: pd.DataFrame, across: str) -> pd.DataFrame:
        """The lowest score of each transform, for each series or each family."""
        ranked = ranked.sort_values(["law", "series"])
        lowest = ranked.groupby(["transform", across], sort=False)[self.score].min()
        grid = lowest.unstack().reindex(
            ranked["transform"].unique(), columns=ranked[across].unique()
        )
        return grid.rename_axis(index="transform", columns=None)

    def series(self, key: Any) -> int:
        found = 0 if key is None and len(self.groups) == 1 else self.groups.find(key)
        if found is None:
            problem = "Say which series." if key is None else f"There is no series {key!r}."
            raise DataError(f"{problem} {suggestion(key, self.groups.labels[:2000], 'series')}")
        return found

    def best(self, series: int, family: Any = None, transform: Any = None) -> tuple[Entry, Fitted]:
        first = self.among(self.ranked[self.ranked["series"] == series], family, transform).iloc[0]
        _, form, fits, curvature = entry = self.entries[first["law"]]
        if first["status"] == "failed":
            error = ConvergenceError if fits.places[series] >= 0 else DataError
            raise error(f"No such law could be fitted. {first['reason']}")
        fitted = fits.one(series)
        estimates = form.estimator.by_term(fitted.estimates, curvature[[fits.places[series]]])
        rows = fitted.rows_for("A fit").batch
        return entry, replace(fitted, estimates=described(form, rows, estimates, fits.weighting))

    def notes(self) -> list[str]:
        notes, ranked = self.groups.notes("series"), self.ranked
        if count := (ranked["status"] == "boundary").sum():
            notes.append(
                f"The optimum of {counted(count, 'fit')} lies on a limit, which table names."
            )
        if len(failed := ranked[ranked["status"] == "failed"]):
            first = failed.iloc[0]
            notes.append(
                f"{counted(len(failed), 'fit')} failed; table gives each reason. "
                f"{self.names[first['series']]}, {first['family']} {first['transform']}: "
                f"{first['reason']}".removeprefix(", ")
            )
        return notes

    def plot(self, kind: str, key: Any, ax: Any) -> Any:
        from jaxph._report.plots.laws import heat_map

        check_choice("kind", kind, self.figures())
        everything, ranked = key is None and len(self.groups) > 1, self.ranked
        if kind == "mortality":
            fitted = ranked.loc[ranked["status"] != "failed", "series"].unique().tolist()
            best = {
                i: self.best(i)
                for i in (fitted[:_SERIES_SHOWN] if everything else [self.series(key)])
            }
            names = (
                ": ".join(filter(None, [self.names[i], "{} {}".format(*e.form.labels)]))
                for i, (e, _) in best.items()
            )
            return mortality.figure(
                dict(zip(names, (fit for _, fit in best.values()), strict=True))
            )(ax)
        if everything:
            return heat_map(self._by_series(), self.score, "best family for each series", ax)
        grid = self.grid(ranked[ranked["series"] == (series := self.series(key))], "family")
        return heat_map(grid, self.score, self.names[series], ax, together=True)

    def figures(self) -> dict[str, tuple[str, Figure]]:
        """Each kind, with its heading."""
        titles = (
            {"mortality": "Observed and fitted mortality"}
            if self.entries[0].form.outcome.is_table
            else {}
        )
        titles |= {"heatmap": "The laws compared"}
        return {kind: (title, partial(self.plot, kind, None)) for kind, title in titles.items()}

    def document(self) -> Document:
        model, score, keys = self.entries[0].model, self.score.upper(), self.groups.keys
        top = self.ranked[self.ranked["rank"] <= (_RANKS_SHOWN if len(keys) > 1 else 10)]
        table = self.public(top).drop(columns=["bic", "loglik"]).dropna(axis=1, how="all")
        grid = self.grid(self.ranked, "family") if len(keys) == 1 else self._by_series()
        which = " and family" if len(keys) == 1 else ", with the best family"
        tables = {
            f"The best laws, by {score}": table,
            f"{score} by transform{which}": grid.reset_index(allow_duplicates=True),
        }
        by = f" by {', '.join(keys)}" if keys.shape[1] else ""
        facts = [f"{counted(len(self.entries), 'law')} on {len(keys):,} series{by}"]
        return Document(
            f"Laws: {model.formula}{options_of(model)}", facts, tables, notes=self.notes()
        )

    def _by_series(self) -> pd.DataFrame:
        return self.grid(self.ranked, "series").set_axis(self.names, axis=1).iloc[:, :_SERIES_SHOWN]

    def _of_law(self, law: int, entry: Entry) -> dict[str, np.ndarray]:
        _, form, fits, _ = entry
        estimates, count, found = (
            fits.estimates,
            len(self.groups),
            fits.estimates.statistics._asdict(),
        )
        unbounded = form.estimator.is_unbounded(estimates.support)[fits.places] & (fits.places >= 0)
        failed = fits.failed | unbounded | np.isnan(found[self.score][fits.places])

        def reason(series: int) -> str:
            if unbounded[series] or failed[series]:
                return (
                    limits.UNBOUNDED
                    if unbounded[series]
                    else fits.reason(series)
                    if fits.failed[series]
                    else _TOO_FEW
                )
            loose = "not all parameters are determined" * bool(
                estimates.flat[fits.places[series]].any()
            )
            return limits.reached(form.law, estimates.support.sides[fits.places[series]]) or loose

        numbers = {n: np.nan if found[n] is None else found[n][fits.places] for n in _STATISTICS}
        return {
            "family": np.full(count, form.labels[0], dtype=object),
            "transform": np.full(count, form.labels[1], dtype=object),
            **{name: np.where(failed, np.nan, values) for name, values in numbers.items()},
            "status": np.where(failed, "failed", STATUS_NAMES[estimates.status[fits.places]]),
            "reason": np.array([*map(reason, range(count))], dtype=object),
            "series": np.arange(count),
            "law": np.full(count, law),
        }


class LawComparison(Front[Ranking], Displayed):
    """Laws ranked within each series: by Q if that was minimised, and otherwise by AIC.

    A series' `key` is its value of `by`, or a tuple for several columns. A lone series needs none.
    """

    @property
    def table(self) -> pd.DataFrame:
        """A row for each series and law, best first, with the `reason` for a limit or a failure."""
        return self._held.public(self._held.ranked)

    @property
    def notes(self) -> list[str]:
        """Notes on all series together. Each fit has its own."""
        return self._held.notes()

    def best(self, key: Any = None, *, family: Any = None, transform: Any = None) -> Fit:
        """The best fit of a series, among the laws of one `family` or `transform` if given."""
        entry, fitted = self._held.best(self._held.series(key), family, transform)
        return Fit(entry.model, fitted)

    def by_transform(self, family: Any = None) -> pd.DataFrame:
        """Q or AIC with a row for each transform and a column for each series.

        It is that of one `family`, or else the lowest over the families.
        """
        held, keys = self._held, self._held.groups.keys
        columns = pd.MultiIndex.from_frame(keys) if keys.shape[1] else pd.Index([held.score])
        columns = columns.get_level_values(0) if columns.nlevels == 1 else columns
        return held.grid(held.among(held.ranked, family, None), "series").set_axis(columns, axis=1)

    def plot(self, kind: str = "heatmap", ax: Any = None, *, key: Any = None) -> Any:
        """Draw the "heatmap" of the laws, or the best law's "mortality"; returns the axes.

        Without a `key`, all series share the figure, and the heat map has each one's best family.
        """
        return self._held.plot(kind, key, ax)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page with the tables, notes and plots."""
        from jaxph._report.html import as_page

        write_atomically(path, as_page(self._held.document(), dict(self._held.figures().values())))

    def _document(self) -> Document:
        return self._held.document()
