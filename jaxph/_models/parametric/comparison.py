"""Every law on every series in one call, and their ranking."""

import os
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxph._columns.frames import as_frame, beside_keys, names_of
from jaxph._columns.groups import Groups
from jaxph._errors import ConvergenceError, DataError, check_choice, counted, suggestion
from jaxph._inference.abilities import Figure
from jaxph._inference.estimates import STATUS_NAMES
from jaxph._inference.estimation import described, gathered, with_criteria
from jaxph._inference.sample import Sample, Weighting
from jaxph._models.parametric import choices, limits, mortality
from jaxph._models.parametric.estimation import Diagnosis, Estimator, Spanned, search_laws
from jaxph._models.parametric.form import LawForm, options_of, parametrization
from jaxph._models.parametric.model import Parametric, read_law
from jaxph._models.parametric.search.starts import FINE
from jaxph._models.parametric.stack import ObservedRows, Stack
from jaxph._records import join_fits, take_fits
from jaxph._report.atomic import write_atomically
from jaxph._report.document import Document
from jaxph._results.fit import Fit
from jaxph._results.fits import GroupFits
from jaxph._results.front import Displayed, Front, contents
from jaxph._solvers.blocks import run_blocks, split_evenly
from jaxph._solvers.newton import Newton
from jaxph.laws import FAMILIES

# Series that share a block share its overhead, but there must be blocks for every core.
_MOST_PER_BLOCK, _FEWEST_BLOCKS = 8, 16
_STATISTICS = ("n_params", "q", "aic", "bic", "loglik", "deviance")
_TOO_FEW = "It has no fewer parameters than there are age groups that vary, so it has no Q."
_UNDETERMINED = "not all parameters are determined"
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

    Args:
        formula, infant, makeham, criterion, period, within: As for `Parametric`.
        data: The rows of all the series.
        families, transforms: One or a list of each; by default all five, and 1 to 9.
        by: The columns that tell the series apart.
        weights, executor, progress: As for `Parametric.fit_by`.

    Returns:
        A `LawComparison`. A law that fails on a series is listed there with the reason.

    Example:
        >>> formula, old = "Counts(age, age + 1, deaths, person_years)", denmark.query("age >= 60")
        >>> laws = jp.compare_laws(formula, old, families="weibull", transforms=[1, "gompertz"])
        >>> laws.table["transform"].tolist()
        ['gompertz', 1]
    """
    base = Parametric(
        formula, infant=infant, makeham=makeham, criterion=criterion, period=period, within=within
    )
    recipes = dict.fromkeys(
        choices.recipe_of(family, transform)
        for family in _listed("families", families, FAMILIES)
        for transform in _listed("transforms", transforms, range(1, 10))
    )
    models = [replace(base, family=_named(f), transform=_named(t)) for f, t in recipes]
    groups, table = Groups.of(as_frame(data), names_of(by))
    weighting = Weighting(weights)
    smallest = min(models, key=lambda m: len(parametrization(m).slots))
    first, rows, support = read_law(smallest, table, weighting)
    assert isinstance(first, LawForm)
    forms = [LawForm(model, first.design, first.chained, tuple(recipes)) for model in models]
    sample = Sample.of(table, rows, weighting)
    order = np.argsort(table.row_groups, kind="stable")
    fitted, counts = np.unique(table.row_groups, return_counts=True)
    firsts = np.cumsum(counts) - counts
    plan = split_evenly(len(fitted), min(len(fitted) // _FEWEST_BLOCKS, _MOST_PER_BLOCK))

    def blocks() -> Iterator[tuple[Any, ...]]:
        for block in plan:
            batch = gathered(sample.rows, order, firsts[block], counts[block], counts[block].max())
            yield [form.estimator for form in forms], batch, take_fits(support, fitted[block])

    sizes = [len(block) * len(forms) for block in plan]
    found = join_fits(run_blocks(_fit_all, blocks(), sizes, "Fitting laws", executor, progress))
    entries = []
    for model, form, (estimates, curvature) in zip(models, forms, found, strict=True):
        fits = GroupFits(groups, form, fitted, estimates, weighting, sample, Newton())
        entries.append(Entry(model, form, fits, curvature))
    return LawComparison(entries)


def _named(part: type) -> Any:
    return choices.label(part) if choices.is_built_in(part) else part


def _listed(name: str, given: Any, default: Iterable[Any]) -> list[Any]:
    if given is None:
        return list(default)
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not listed:
        raise DataError(f"{name} is empty. Leave it out to try them all.")
    return listed


def _fit_all(laws: list[Estimator], rows: ObservedRows, support: Spanned) -> tuple[Diagnosis, ...]:
    scaling = laws[0].coordinates(rows, support).scaling
    stack, results = Stack(rows, scaling), []
    for law, found in zip(laws, search_laws(laws, stack, FINE), strict=True):
        estimates, curvature = law.diagnosed(found, law.coordinates(rows, support, scaling))
        known = law.criteria(stack, found, estimates.roles)
        if law.has_one_optimum:  # The search gave the larger laws a start. This is its fit alone.
            estimates = law.solve(rows, law.coordinates(rows, support, to_search=False), Newton())
            known = estimates.statistics
        known = known._replace(n_rows=rows.weight.sum(axis=1))
        statistics = with_criteria(known, estimates, Weighting())
        results.append((estimates._replace(statistics=statistics), curvature))
    return tuple(results)


class Entry(NamedTuple):
    """One law, with its estimates for each series. They are still in the search's coordinates."""

    model: Parametric
    form: LawForm
    fits: GroupFits
    curvature: np.ndarray

    def columns(self, score: str) -> dict[str, np.ndarray]:
        """This law's rows of the table: one for each series."""
        form, fits = self.form, self.fits
        estimates, places = fits.estimates, fits.places
        found = estimates.statistics._asdict()
        unbounded = form.estimator.is_unbounded(estimates.support)[places] & (places >= 0)
        failed = fits.failed | unbounded | np.isnan(found[score][places])

        def reason(series: int) -> str:
            if unbounded[series]:
                return limits.UNBOUNDED
            if failed[series]:
                return fits.reason(series) if fits.failed[series] else _TOO_FEW
            if reached := limits.reached(form.law, estimates.support.sides[places[series]]):
                return reached
            return _UNDETERMINED if estimates.flat[places[series]].any() else ""

        numbers = {n: np.nan if found[n] is None else found[n][places] for n in _STATISTICS}
        series = np.arange(len(places))
        return {
            "family": np.full(len(series), form.labels[0], dtype=object),
            "transform": np.full(len(series), form.labels[1], dtype=object),
            **{name: np.where(failed, np.nan, values) for name, values in numbers.items()},
            "status": np.where(failed, "failed", STATUS_NAMES[estimates.status[places]]),
            "reason": np.array([reason(i) for i in range(len(series))], dtype=object),
            "series": series,
        }

    def fit(self, series: int) -> Fit:
        form, fitted = self.form, self.fits.one(series)
        curvature, rows = self.curvature[[self.fits.places[series]]], fitted.rows_for("A fit").batch
        estimates = form.estimator.by_term(fitted.estimates, curvature)
        estimates = described(form, rows, estimates, self.fits.weighting)
        return Fit(self.model, replace(fitted, estimates=estimates))


class LawComparison(Front[list[Entry]], Displayed):
    """Laws ranked within each series: by Q if that was minimised, and otherwise by AIC.

    `compare_laws` makes one. A series' `key` is its value of `by`, or a tuple for several columns.
    A lone series needs none.

    Example:
        >>> old, formula = denmark.query("age >= 60"), law.model.formula
        >>> laws = jp.compare_laws(formula, old, families="weibull", transforms=[1, "gompertz"])
        >>> laws.table["status"].tolist()
        ['converged', 'converged']
    """

    def __init__(self, entries: list[Entry]) -> None:
        super().__init__(entries)
        self._groups = entries[0].fits.groups
        self._score = "q" if entries[0].model.criterion == "q" else "aic"

    @property
    def table(self) -> pd.DataFrame:
        """A row for each series and law, best first, with the `reason` for a limit or a failure."""
        return self._with_keys(self._ranked)

    @property
    def notes(self) -> list[str]:
        """Notes on all series together. Each fit has its own."""
        notes, ranked = self._groups.notes("series"), self._ranked
        if count := (ranked["status"] == "boundary").sum():
            fits = counted(count, "fit")
            notes.append(f"The optimum of {fits} lies on a limit, which table names.")
        if len(failed := ranked[ranked["status"] == "failed"]):
            first = failed.iloc[0]
            law = f"{first['family']} {first['transform']}"
            which = ", ".join(filter(None, [self._names[first["series"]], law]))
            fits = counted(len(failed), "fit")
            notes.append(f"{fits} failed; table gives each reason. {which}: {first['reason']}")
        return notes

    def best(self, key: Any = None, *, family: Any = None, transform: Any = None) -> Fit:
        """The best law of a series.

        Args:
            key: The series.
            family, transform: Choose only among the laws that have these.

        Returns:
            Its `Fit`.

        Example:
            >>> old = denmark.query("age >= 60")
            >>> two = {"families": "weibull", "transforms": [1, "gompertz"]}
            >>> jp.compare_laws(law.model.formula, old, **two).best().model.transform
            'gompertz'
        """
        series = self._series(key)
        return self._best(series, family, transform).fit(series)

    def by_transform(self, family: Any = None) -> pd.DataFrame:
        """The Q or AIC of each transform.

        Args:
            family: The one to show; by default, whichever is lowest.

        Returns:
            A frame with a row for each transform and a column for each series.

        Example:
            >>> old = denmark.query("age >= 60")
            >>> two = {"families": "weibull", "transforms": [1, "gompertz"]}
            >>> jp.compare_laws(law.model.formula, old, **two).by_transform().aic.idxmin()
            'gompertz'
        """
        keys = self._groups.keys
        columns = pd.MultiIndex.from_frame(keys) if keys.shape[1] else pd.Index([self._score])
        columns = columns.get_level_values(0) if columns.nlevels == 1 else columns
        return self._grid(_among(self._ranked, family, None), "series").set_axis(columns, axis=1)

    def plot(self, kind: str = "heatmap", ax: Any = None, *, key: Any = None) -> Any:
        """Draw the comparison.

        Args:
            kind: The "heatmap" of the laws or, for tables, the best law's "mortality".
            ax: The Matplotlib axes to draw on; new ones by default.
            key: One series. Otherwise all share the figure, each with its best family.

        Returns:
            The axes.

        Example:
            >>> old = denmark.query("age >= 60")
            >>> two = {"families": "weibull", "transforms": [1, "gompertz"]}
            >>> ax = jp.compare_laws(law.model.formula, old, **two).plot()
        """
        from jaxph._report.plots.laws import heat_map

        check_choice("kind", kind, figures_of(self))
        everything, ranked = key is None and len(self._groups) > 1, self._ranked
        if kind == "mortality":
            fitted = ranked.loc[ranked["status"] != "failed", "series"].unique().tolist()
            fits = {}
            for series in fitted[:_SERIES_SHOWN] if everything else [self._series(key)]:
                best = self._best(series)
                parts = self._names[series], "{} {}".format(*best.form.labels)
                fits[": ".join(filter(None, parts))] = contents(best.fit(series))
            return mortality.figure(fits)(ax)
        if everything:
            return heat_map(self._by_series(), self._score, "best family for each series", ax)
        series = self._series(key)
        grid = self._grid(ranked[ranked["series"] == series], "family")
        return heat_map(grid, self._score, self._names[series], ax, together=True)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page with the tables, notes and plots.

        Args:
            path: The file to write.

        Example:
            >>> old = denmark.query("age >= 60")
            >>> two = {"families": "weibull", "transforms": [1, "gompertz"]}
            >>> jp.compare_laws(law.model.formula, old, **two).report("laws.html")
        """
        from jaxph._report.html import as_page

        write_atomically(path, as_page(self._document(), dict(figures_of(self).values())))

    def _document(self) -> Document:
        model, score, keys = self._held[0].model, self._score.upper(), self._groups.keys
        top = self._ranked[self._ranked["rank"] <= (_RANKS_SHOWN if len(keys) > 1 else 10)]
        table = self._with_keys(top).drop(columns=["bic", "loglik"]).dropna(axis=1, how="all")
        grid = self._grid(self._ranked, "family") if len(keys) == 1 else self._by_series()
        which = " and family" if len(keys) == 1 else ", with the best family"
        tables = {
            f"The best laws, by {score}": table,
            f"{score} by transform{which}": grid.reset_index(allow_duplicates=True),
        }
        by = f" by {', '.join(keys)}" if keys.shape[1] else ""
        facts = [f"{counted(len(self._held), 'law')} on {len(keys):,} series{by}"]
        title = f"Laws: {model.formula}{options_of(model)}"
        return Document(title, facts, tables, notes=self.notes)

    @cached_property
    def _names(self) -> list[str]:
        tuples = (label if isinstance(label, tuple) else (label,) for label in self._groups.labels)
        return [", ".join(str(part) for part in own if part is not None) for own in tuples]

    @cached_property
    def _ranked(self) -> pd.DataFrame:
        """The table, with the series and the law as positions."""
        each = [entry.columns(self._score) for entry in self._held]
        columns = {name: np.concatenate([own[name] for own in each]) for name in each[0]}
        columns["law"] = np.repeat(np.arange(len(each)), len(self._groups))
        table = pd.DataFrame(columns).infer_objects().astype({"n_params": "Int64"})
        # Of two laws that tie but for rounding, the simpler comes first.
        order = np.lexsort([table["n_params"], table[self._score].round(7), table["series"]])
        table = table.iloc[order].reset_index(drop=True)
        ranks = (table.groupby("series").cumcount() + 1).where(table["status"] != "failed")
        table.insert(0, "rank", ranks.astype("Int64"))
        return table

    def _with_keys(self, ranked: pd.DataFrame) -> pd.DataFrame:
        columns = {name: v.array for name, v in ranked.drop(columns=["series", "law"]).items()}
        return beside_keys(self._groups.keys.take(ranked["series"]), columns).copy()

    def _grid(self, ranked: pd.DataFrame, across: str) -> pd.DataFrame:
        """The lowest score of each transform, for each series or each family."""
        ranked = ranked.sort_values(["law", "series"])
        lowest = ranked.groupby(["transform", across], sort=False)[self._score].min().unstack()
        grid = lowest.reindex(ranked["transform"].unique(), columns=ranked[across].unique())
        return grid.rename_axis(index="transform", columns=None)

    def _by_series(self) -> pd.DataFrame:
        grid = self._grid(self._ranked, "series")
        return grid.set_axis(self._names, axis=1).iloc[:, :_SERIES_SHOWN]

    def _series(self, key: Any) -> int:
        found = 0 if key is None and len(self._groups) == 1 else self._groups.find(key)
        if found is None:
            problem = "Say which series." if key is None else f"There is no series {key!r}."
            raise DataError(f"{problem} {suggestion(key, self._groups.labels[:2000], 'series')}")
        return found

    def _best(self, series: int, family: Any = None, transform: Any = None) -> Entry:
        first = _among(self._ranked[self._ranked["series"] == series], family, transform).iloc[0]
        entry = self._held[first["law"]]
        if first["status"] == "failed":
            error = ConvergenceError if entry.fits.places[series] >= 0 else DataError
            raise error(f"No such law could be fitted. {first['reason']}")
        return entry


def figures_of(comparison: LawComparison) -> dict[str, tuple[str, Figure]]:
    """Each kind of plot, with its heading."""
    titles = {"mortality": "Observed and fitted mortality", "heatmap": "The laws compared"}
    if not contents(comparison)[0].form.outcome.is_table:
        del titles["mortality"]
    return {kind: (title, partial(comparison.plot, kind)) for kind, title in titles.items()}


def _among(ranked: pd.DataFrame, family: Any, transform: Any) -> pd.DataFrame:
    for name, given in (("family", family), ("transform", transform)):
        if given is not None:
            label = choices.label(given) if isinstance(given, type) else given
            check_choice(name, label, ranked[name].drop_duplicates().tolist())
            ranked = ranked[ranked[name] == label]
    return ranked
