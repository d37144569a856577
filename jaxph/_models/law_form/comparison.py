"""The result of `compare_laws`."""

import os
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxph._data.frames import beside_keys
from jaxph._data.table import Account
from jaxph._errors import ConvergenceError, DataError, check_choice, counted, suggestion
from jaxph._inference.batch import described, with_statistics
from jaxph._inference.estimates import FAILURES, STATUS_NAMES, Estimates
from jaxph._inference.fit import Fit
from jaxph._inference.sample import Sample, Weighting
from jaxph._models.law_form import limits, mortality, parts
from jaxph._models.law_form.form import LawForm
from jaxph._report.atomic import write_atomically
from jaxph._report.document import Displayed, Document
from jaxph._solvers.newton import Newton

if TYPE_CHECKING:
    from jaxph._models.parametric import Parametric

_STATISTICS = ("n_params", "q", "aic", "bic", "loglik", "deviance")
_TOO_FEW = "It has no fewer parameters than there are age groups that vary, so it has no Q."
_RANKS_SHOWN, _SERIES_SHOWN = 5, 12


class Entry(NamedTuple):
    """One law, with its estimates for each series that has rows."""

    model: "Parametric"
    form: LawForm
    estimates: Estimates


class LawComparison(Displayed):
    """Laws ranked within each series: by Q if that was minimised, and otherwise by AIC.

    A series' `key` is its value of `by`, or a tuple for several columns. A lone series needs none.
    """

    def __init__(
        self,
        entries: list[Entry],
        keys: pd.DataFrame,
        sample: Sample,
        members: dict[int, np.ndarray],
        weighting: Weighting,
        account: Account,
        n_unplaced: int,
    ) -> None:
        self._entries, self._keys, self._sample, self._members = entries, keys, sample, members
        self._weighting, self._account, self._n_unplaced = weighting, account, n_unplaced
        self._score = "q" if entries[0].form.criterion == "q" else "aic"

    @property
    def table(self) -> pd.DataFrame:
        """A row for each series and law, best first, with the `reason` for a limit or a failure."""
        return self._public(self._ranked)

    @property
    def notes(self) -> list[str]:
        """Notes on all series together. Each fit has its own."""
        notes, ranked = self._account.notes(None), self._ranked
        if self._n_unplaced:
            notes.insert(0, f"Left out {counted(self._n_unplaced, 'row')} in no series.")
        if count := (ranked["status"] == "boundary").sum():
            notes.append(
                f"The optimum of {counted(count, 'fit')} lies on a limit, which table names."
            )
        if len(failed := ranked[ranked["status"] == "failed"]):
            first = failed.iloc[0]
            notes.append(
                f"{counted(len(failed), 'fit')} failed; table gives each reason. "
                f"{self._names[first['series']]}, {first['family']} {first['transform']}: "
                f"{first['reason']}".removeprefix(", ")
            )
        return notes

    def best(self, key: Any = None, *, family: Any = None, transform: Any = None) -> Fit:
        """The best fit of a series, among the laws of one `family` or `transform` if given."""
        series = self._series(key)
        own = self._ranked[self._ranked["series"] == series]
        first = self._among(own, family, transform).iloc[0]
        if first["status"] == "failed":
            error = ConvergenceError if series in self._members else DataError
            raise error(f"No such law could be fitted. {first['reason']}")
        model, form, estimates = self._entries[first["law"]]
        sample = self._sample.take(self._members[series])
        one = estimates.take([list(self._members).index(series)])
        one = described(form, sample.batch(), one, self._weighting)
        return Fit(model, form, one, self._weighting, self._account.notes(series), sample, Newton())

    def by_transform(self, family: Any = None) -> pd.DataFrame:
        """Q or AIC with a row for each transform and a column for each series.

        It is that of one `family`, or else the lowest over the families.
        """
        grid = self._grid(self._among(self._ranked, family, None), "series")
        columns = pd.MultiIndex.from_frame(self._keys) if self._keys.shape[1] else None
        if columns is None or columns.nlevels == 1:
            columns = pd.Index([self._score]) if columns is None else columns.get_level_values(0)
        return grid.set_axis(columns, axis=1)

    def plot(self, kind: str = "heatmap", ax: Any = None, *, key: Any = None) -> Any:
        """Draw the "heatmap" of the laws, or the best law's "mortality"; returns the axes.

        Without a `key`, all series share the figure, and the heat map has each one's best family.
        """
        from jaxph._report.plots import laws

        check_choice("kind", kind, self._kinds)
        everything = key is None and len(self._keys) > 1
        if kind == "mortality":
            chosen = self._fitted[:_SERIES_SHOWN] if everything else [self._series(key)]
            fits = {self._names[i]: self.best(self._labels[i]) for i in chosen}
            return laws.mortality(**mortality.arguments(fits, name_laws=True), ax=ax)
        if everything:
            grid = self._grid(self._ranked, "series").iloc[:, :_SERIES_SHOWN]
            grid = grid.set_axis(self._names[:_SERIES_SHOWN], axis=1)
            return laws.heat_map(grid, self._score, "best family for each series", ax)
        series = self._series(key)
        grid = self._grid(self._ranked[self._ranked["series"] == series], "family")
        return laws.heat_map(grid, self._score, self._names[series], ax, together=True)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page with the tables, notes and plots."""
        from jaxph._report.html import as_page

        write_atomically(path, as_page(self._document(), self._figures()))

    def _figures(self) -> dict[str, Callable[[Any], Any]]:
        titles = {"mortality": "Observed and fitted mortality", "heatmap": "The laws compared"}
        return {titles[kind]: partial(self.plot, kind) for kind in self._kinds}

    def _document(self) -> Document:
        model, score = self._entries[0].model, self._score.upper()
        top = self._ranked[self._ranked["rank"] <= (_RANKS_SHOWN if len(self._keys) > 1 else 10)]
        table = self._public(top).drop(columns=["bic", "loglik"]).dropna(axis=1, how="all")
        grid = self._grid(self._ranked, "family" if len(self._keys) == 1 else "series")
        if len(self._keys) > 1:
            grid = grid.set_axis(self._names, axis=1).iloc[:, :_SERIES_SHOWN]
        which = " and family" if len(self._keys) == 1 else ", with the best family"
        tables = {
            f"The best laws, by {score}": table,
            f"{score} by transform{which}": grid.reset_index(allow_duplicates=True),
        }
        by = f" by {', '.join(self._keys)}" if self._keys.shape[1] else ""
        facts = [f"{counted(len(self._entries), 'law')} on {len(self._keys):,} series{by}"]
        return Document(f"Laws: {model.formula}{model._options()}", facts, tables, notes=self.notes)

    @cached_property
    def _ranked(self) -> pd.DataFrame:
        """The table, with the series and the law as positions."""
        each = [self._of_law(*pair) for pair in enumerate(self._entries)]
        columns = {name: np.concatenate([own[name] for own in each]) for name in each[0]}
        table = pd.DataFrame(columns).infer_objects().astype({"n_params": "Int64"})
        # Of two laws that tie but for rounding, the simpler comes first.
        order = np.lexsort([table["n_params"], table[self._score].round(7), table["series"]])
        table = table.iloc[order].reset_index(drop=True)
        ranks = (table.groupby("series").cumcount() + 1).where(table["status"] != "failed")
        table.insert(0, "rank", ranks.astype("Int64"))
        return table

    def _of_law(self, law: int, entry: Entry) -> dict[str, np.ndarray]:
        _, form, estimates = entry
        fitted = list(self._members)
        found = {**estimates.memo, "n_rows": self._n_rows}
        found = with_statistics(estimates, found, self._weighting).statistics
        unbounded = form.is_unbounded(estimates)
        failed = estimates.failed | np.isnan(found[self._score]) | unbounded
        reasons = [self._account.failures.get(i, "") for i in range(len(self._keys))]
        status = np.full(len(self._keys), "failed", dtype=object)
        status[fitted] = np.where(failed, "failed", STATUS_NAMES[estimates.status])
        for i, (series, limit) in enumerate(
            zip(fitted, limits.reached(form, estimates), strict=True)
        ):
            loose = "not all parameters are determined" * bool(estimates.flat[i].any())
            failure = (
                limits.UNBOUNDED if unbounded[i] else FAILURES.get(estimates.status[i], _TOO_FEW)
            )
            reasons[series] = failure if failed[i] else limit or loose
        numbers = np.full((len(_STATISTICS), len(self._keys)), np.nan)
        for row, name in zip(numbers, _STATISTICS, strict=True):
            row[fitted] = np.where(failed, np.nan, found.get(name, np.nan))
        family, transform = map(parts.label, form.coordinates.recipe)
        count = len(self._keys)
        return {
            "family": np.full(count, family, dtype=object),
            "transform": np.full(count, transform, dtype=object),
            **dict(zip(_STATISTICS, numbers, strict=True)),
            "status": status,
            "reason": np.array(reasons, dtype=object),
            "series": np.arange(count),
            "law": np.full(count, law),
        }

    def _public(self, ranked: pd.DataFrame) -> pd.DataFrame:
        columns = {name: v.array for name, v in ranked.drop(columns=["series", "law"]).items()}
        return beside_keys(self._keys.take(ranked["series"]), columns).copy()

    def _among(self, ranked: pd.DataFrame, family: Any, transform: Any) -> pd.DataFrame:
        for name, given in (("family", family), ("transform", transform)):
            if given is not None:
                label = parts.label(given) if isinstance(given, type) else given
                check_choice(name, label, ranked[name].drop_duplicates().tolist())
                ranked = ranked[ranked[name] == label]
        return ranked

    def _grid(self, ranked: pd.DataFrame, across: str) -> pd.DataFrame:
        """The lowest score of each transform, for each series or each family."""
        ranked = ranked.sort_values(["law", "series"])
        lowest = ranked.groupby(["transform", across], sort=False)[self._score].min()
        grid = lowest.unstack().reindex(
            ranked["transform"].unique(), columns=ranked[across].unique()
        )
        return grid.rename_axis(index="transform", columns=None)

    def _series(self, key: Any) -> int:
        if key is None and len(self._keys) == 1:
            return 0
        key = tuple(key) if isinstance(key, list) else key
        key = key[0] if isinstance(key, tuple) and len(key) == 1 else key
        if key not in self._labels:
            problem = "Say which series." if key is None else f"There is no series {key!r}."
            raise DataError(f"{problem} {suggestion(key, self._labels[:2000], 'series')}")
        return self._labels.index(key)

    @cached_property
    def _labels(self) -> list[Any]:
        columns = [values.tolist() for _, values in self._keys.items()] or [[None]]
        return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))

    @cached_property
    def _names(self) -> list[str]:
        tuples = (label if isinstance(label, tuple) else (label,) for label in self._labels)
        return [", ".join(str(part) for part in own if part is not None) for own in tuples]

    @cached_property
    def _n_rows(self) -> np.ndarray:
        return np.array(
            [self._sample.rows["weight"][rows].sum() for rows in self._members.values()]
        )

    @property
    def _fitted(self) -> list[int]:
        return self._ranked.loc[self._ranked["status"] != "failed", "series"].unique().tolist()

    @property
    def _kinds(self) -> list[str]:
        return ["mortality"] * self._entries[0].form.outcome.is_table + ["heatmap"]
