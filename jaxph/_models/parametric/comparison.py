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
from jaxph._results.front import Displayed, Front, contents
from jaxph._results.groups import GroupFits
from jaxph._solvers.blocks import run_blocks, split_evenly
from jaxph._solvers.newton import Newton

# Series that share a block share its overhead, but there must be blocks for every core.
_MOST_PER_BLOCK, _FEWEST_BLOCKS = 8, 16
_STATISTICS = ("n_params", "q", "aic", "bic", "loglik", "deviance")
_TOO_FEW = "It has no fewer parameters than there are age groups that vary, so it has no Q."
_UNDETERMINED = "not all parameters are determined"
_USUAL_FAMILIES = ("weibull", "logit", "bajen", "gamma", "hougaard")
# Past this many series, figures summarise them, and the printed table has only each one's best law.
_MANY_SERIES = 24


def compare_laws(
    formula: str,
    data: Any,
    *,
    laws: Any = None,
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
    """Fit named laws, or each family with each transform, to each series, and rank them.

    Args:
        formula, infant, makeham, criterion, period, within: As for `Parametric`.
        data: The rows of all the series.
        laws: Names as for `Parametric`, such as ["gompertz", "kannisto"], in place of the next two.
        families, transforms: One or a list of each; by default all but "probit", and 1 to 9.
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
    models = _models(base, laws, families, transforms)
    beside = {
        term: tuple(parametrization(model).recipe for model in models if model.makeham == term)
        for term in (False, True)
    }
    groups, table = Groups.of(as_frame(data), names_of(by))
    weighting = Weighting(weights)
    smallest = min(models, key=lambda m: len(parametrization(m).slots))
    first, rows, support = read_law(smallest, table, weighting)
    assert isinstance(first, LawForm)
    forms = [LawForm(model, first.design, first.chained, beside[model.makeham]) for model in models]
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


def _models(base: Parametric, laws: Any, families: Any, transforms: Any) -> list[Parametric]:
    if laws is None:
        recipes = dict.fromkeys(
            choices.recipe_of(family, transform)
            for family in _listed("families", families, _USUAL_FAMILIES)
            for transform in _listed("transforms", transforms, range(1, 10))
        )
        return [replace(base, family=_named(f), transform=_named(t)) for f, t in recipes]
    if families is not None or transforms is not None:
        raise DataError("Give either laws, or families and transforms.")
    names = _listed("laws", laws, ())
    for name in names:
        check_choice("Each of laws", name, choices.LAWS)
    return [replace(base, law=name) for name in dict.fromkeys(names)]


def _named(part: type) -> Any:
    return choices.label(part) if choices.is_built_in(part) else part


def _listed(name: str, given: Any, default: Iterable[Any]) -> list[Any]:
    if given is None:
        return list(default)
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not listed:
        raise DataError(f"{name} is empty. Leave it out to try the usual 45 laws.")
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
        named = (
            {"law": np.full(len(series), self.model.law, dtype=object)} if self.model.law else {}
        )
        return {
            **named,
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
        # What a grid of scores runs along. The families of a transform share its place.
        self._along = "law" if entries[0].model.law else "transform"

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
            law = self._held[first["entry"]].form.name
            which = ", ".join(filter(None, [self._names[first["series"]], law]))
            fits = counted(len(failed), "fit")
            notes.append(f"{fits} failed; table gives each reason. {which}: {first['reason']}")
        return notes

    def best(
        self, key: Any = None, *, law: str | None = None, family: Any = None, transform: Any = None
    ) -> Fit:
        """The best law of a series.

        Args:
            key: The series.
            law, family, transform: Choose only among the laws that have these.

        Returns:
            Its `Fit`.

        Example:
            >>> old = denmark.query("age >= 60")
            >>> two = {"families": "weibull", "transforms": [1, "gompertz"]}
            >>> jp.compare_laws(law.model.formula, old, **two).best().model.transform
            'gompertz'
        """
        series = self._series(key)
        return self._best(series, law=law, family=family, transform=transform).fit(series)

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
        grid = self._grid(_among(self._ranked, family=family), "transform", "series")
        return grid.set_axis(columns, axis=1)

    def plot(self, kind: str = "heatmap", ax: Any = None, *, key: Any = None) -> Any:
        """Draw the comparison.

        Args:
            kind: The "heatmap" of the laws or, for tables, the best law's "mortality".
            ax: The Matplotlib axes to draw on; new ones by default.
            key: One series. Otherwise all share the figure, which past 24 is a summary of them.

        Returns:
            The axes.

        Example:
            >>> old = denmark.query("age >= 60")
            >>> two = {"families": "weibull", "transforms": [1, "gompertz"]}
            >>> ax = jp.compare_laws(law.model.formula, old, **two).plot()
        """
        check_choice("kind", kind, figures_of(self))
        everything = key is None and len(self._groups) > 1
        series = None if everything else self._series(key)
        return (self._mortality if kind == "mortality" else self._heat_map)(series, ax)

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

    def _mortality(self, series: int | None, ax: Any) -> Any:
        best = {series: self._best(series)} if series is not None else self._winners
        if not best:
            raise ConvergenceError(f"No law could be fitted. {self._ranked['reason'].iloc[0]}")
        fits = [
            (": ".join(filter(None, [self._names[i], entry.form.name])), contents(entry.fit(i)))
            for i, entry in best.items()
        ]
        title = self._unfitted if series is None else ""
        return mortality.figure(fits, title, summary=len(fits) > _MANY_SERIES)(ax)

    def _heat_map(self, series: int | None, ax: Any) -> Any:
        from jaxph._report.plots.laws import heat_map, wins_map

        ranked, along = self._ranked, self._along
        if series is not None:
            grid = self._one_series(series)
            return heat_map(grid, self._score, self._names[series], ax, together=True)
        if len(self._groups) > _MANY_SERIES:
            heading = f"The best law by {self._score.upper()}, in {len(self._groups):,} series"
            return wins_map(self._wins(), "\n".join(filter(None, [heading, self._unfitted])), ax)
        if along == "law":
            return heat_map(self._by_series(), self._score, "", ax)
        families = self._grid(ranked, along, "series", "family").T.to_numpy()
        return heat_map(self._by_series(), self._score, "the best family", ax, names=families)

    def _document(self) -> Document:
        ranked, score, keys = self._ranked, self._score.upper(), self._groups.keys
        many, named = len(keys) > _MANY_SERIES, self._along == "law"
        shown = 1 if many else 10 if len(keys) == 1 or named else 5
        table = self._with_keys(ranked[ranked["rank"] <= shown]).drop(columns=["bic", "loglik"])
        table = table.drop(columns=["family", "transform"] * named).dropna(axis=1, how="all")
        which = "The best law" if shown == 1 else f"The best {shown} laws"
        which = "The laws" if shown >= len(self._held) else which
        tables = (
            {"The series in which each law is best": self._wins().reset_index()} if many else {}
        )
        tables[f"{which}{' of each series' * (len(keys) > 1)}, by {score}"] = table
        if not named:
            grid = self._one_series(0) if len(keys) == 1 else self._by_series()
            which = " and family" if len(keys) == 1 else ", with the best family"
            tables[f"{score} by transform{which}"] = grid.reset_index(allow_duplicates=True)
        by = f" by {', '.join(keys)}" if keys.shape[1] else ""
        facts = [f"{counted(len(self._held), 'law')} on {len(keys):,} series{by}"]
        model = min((entry.model for entry in self._held), key=lambda model: model.makeham)
        title = f"Laws: {model.formula}{options_of(model)}"
        return Document(title, facts, tables, notes=self.notes)

    @cached_property
    def _names(self) -> list[str]:
        tuples = (label if isinstance(label, tuple) else (label,) for label in self._groups.labels)
        return [", ".join(str(part) for part in own if part is not None) for own in tuples]

    @cached_property
    def _ranked(self) -> pd.DataFrame:
        """The table, with the series and the entry as positions."""
        each = [entry.columns(self._score) for entry in self._held]
        columns = {name: np.concatenate([own[name] for own in each]) for name in each[0]}
        columns["entry"] = np.repeat(np.arange(len(each)), len(self._groups))
        table = pd.DataFrame(columns).infer_objects().astype({"n_params": "Int64"})
        # Of two laws that tie but for rounding, the simpler comes first.
        order = np.lexsort([table["n_params"], table[self._score].round(7), table["series"]])
        table = table.iloc[order].reset_index(drop=True)
        ranks = (table.groupby("series").cumcount() + 1).where(table["status"] != "failed")
        table.insert(0, "rank", ranks.astype("Int64"))
        return table

    @cached_property
    def _winners(self) -> dict[int, Entry]:
        """The best law of each series that has one."""
        first = self._ranked[self._ranked["rank"] == 1]
        return {i: self._held[j] for i, j in zip(first["series"], first["entry"], strict=True)}

    @property
    def _unfitted(self) -> str:
        count = len(self._groups) - len(self._winners)
        return f"Not shown: {count:,} series that no law could be fitted to" if count else ""

    def _with_keys(self, ranked: pd.DataFrame) -> pd.DataFrame:
        columns = {name: v.array for name, v in ranked.drop(columns=["series", "entry"]).items()}
        return beside_keys(self._groups.keys.take(ranked["series"]), columns).copy()

    def _grid(self, ranked: pd.DataFrame, down: str, across: str, of: str = "") -> pd.DataFrame:
        """The score, or the column `of`, of the best law in each cell."""
        best = ranked.drop_duplicates([down, across])
        return _laid_out(best.set_index([down, across])[of or self._score], ranked)

    def _one_series(self, series: int) -> pd.DataFrame:
        ranked = self._ranked[self._ranked["series"] == series]
        if self._along == "law":
            return self._grid(ranked, "law", "series").set_axis([""], axis=1)
        return self._grid(ranked, "transform", "family")

    def _by_series(self) -> pd.DataFrame:
        grid = self._grid(self._ranked, self._along, "series").set_axis(self._names, axis=1)
        return grid.T.rename_axis(index=", ".join(self._groups.keys))

    def _wins(self) -> pd.DataFrame:
        """The number of series in which each law ranks first."""
        ranked = self._ranked.assign(won=(self._ranked["rank"] == 1).fillna(False).astype(int))
        if self._along == "law":
            wins = ranked.sort_values("entry").groupby("law", sort=False)["won"].sum()
            return wins.to_frame("series")
        return _laid_out(ranked.groupby(["transform", "family"], sort=False)["won"].sum(), ranked)

    def _series(self, key: Any) -> int:
        found = 0 if key is None and len(self._groups) == 1 else self._groups.find(key)
        if found is None:
            problem = "Say which series." if key is None else f"There is no series {key!r}."
            raise DataError(f"{problem} {suggestion(key, self._groups.labels[:2000], 'series')}")
        return found

    def _best(self, series: int, **chosen: Any) -> Entry:
        first = _among(self._ranked[self._ranked["series"] == series], **chosen).iloc[0]
        entry = self._held[first["entry"]]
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


def _laid_out(cells: pd.Series, ranked: pd.DataFrame) -> pd.DataFrame:
    """Values with two keys as a grid, in the order in which the laws were given."""
    (down, across), given = cells.index.names, ranked.sort_values(["entry", "series"])
    grid = cells.unstack().reindex(given[down].unique(), columns=given[across].unique())
    return grid.rename_axis(index=down, columns=None)


def _among(ranked: pd.DataFrame, **chosen: Any) -> pd.DataFrame:
    for name, given in chosen.items():
        if given is not None:
            if name not in ranked:
                raise DataError("These laws were not given by name. Choose a family and transform.")
            label = choices.label(given) if isinstance(given, type) else given
            check_choice(name, label, ranked[name].drop_duplicates().tolist())
            ranked = ranked[ranked[name] == label]
    return ranked
