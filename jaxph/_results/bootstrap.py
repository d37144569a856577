"""The bootstrap of a fit, and its intervals for terms, predictions and functions."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._columns.notes import warn
from jaxph._columns.table import new_table
from jaxph._errors import ConvergenceError, DataError, check_choice, check_count, counted, find_term
from jaxph._hazards.comparisons import Standard, contrasted, standardized
from jaxph._inference.abilities import HasFrailties, HasRiskSets, Predicts, Request, Simulates
from jaxph._inference.bootstrap_intervals import METHODS, Columns, acceleration, intervals
from jaxph._inference.fitted import Fitted, with_ratios
from jaxph._inference.hypotheses import dispersion_notes
from jaxph._inference.predictions import Quantity, values_at, with_intervals
from jaxph._inference.resampling import Refits, Scheme, Units, refit, simulated
from jaxph._inference.sample import Rows
from jaxph._inference.scales import SCALES, from_line
from jaxph._limits import check_limit
from jaxph._records import one_fit
from jaxph._report.document import Document
from jaxph._results import printing
from jaxph._results.carrying import Keep, carrying
from jaxph._results.delta import Flattened
from jaxph._results.front import Displayed, Front
from jaxph._solvers.settings import own_settings

_MOST_JACKKNIFE_UNITS = 2_000
_REDRAWN_AT_ONCE = 64
_LINE = np.array([[-np.inf], [np.inf]])


def prediction(fitted: Fitted, new: Any, request: Request) -> Quantity:
    form = fitted.able(Predicts, "Predictions")
    return form.prediction(fitted.predicting, new_table(new), form.complete(request))


@dataclass(frozen=True, eq=False)
class Replicates:
    """A fit with its refits."""

    fitted: Fitted
    refits: Refits
    kind: str
    seed: int
    resamples: Callable[[np.ndarray], Rows]  # draws the rows of some replicates again

    @classmethod
    def drawn(
        cls,
        fitted: Fitted,
        n: int,
        seed: int,
        kind: str | None,
        executor: Executor | None,
        progress: bool | None,
    ) -> "Replicates":
        check_count("n", n, 2)
        check_count("seed", seed, 0)
        check_limit(n, _limits.REPLICATES, "Replicates", "Ask for fewer.")
        size = float(n) * len(fitted.form.terms)
        check_limit(size, _limits.DESIGN_CELLS, "Replicates times terms", "Ask for fewer.")
        sample, weighting = fitted.rows_for("A bootstrap"), fitted.weighting
        if kind is None:
            usual = "row" if weighting.is_sandwich else fitted.form.default_bootstrap
            kind = usual if sample.rows.cluster is None else "cluster"
        kind = {"rows": "row", "clusters": "cluster"}.get(str(kind), kind)
        check_choice("kind", kind, ("row", "cluster", "parametric"))
        if kind == "row" and isinstance(fitted.form, HasFrailties):
            raise DataError("Rows that share a frailty are drawn together. Use kind='cluster'.")
        if kind == "cluster" and sample.rows.cluster is None:
            raise DataError("To resample clusters, name them when fitting: fit(data, cluster=...).")
        scheme: Scheme
        if kind != "parametric":
            scheme = partial(Units.of(sample.rows, weighting, kind == "cluster").drawn, int(seed))
        elif weighting.is_survey:
            raise DataError("A pseudo-likelihood cannot be simulated. Use kind='row' or 'cluster'.")
        else:
            sample, form = sample.expanded(weighting), fitted.able(Simulates, "Simulations")
            scheme = partial(simulated, form, fitted.predicting, int(seed))
        refits = refit(fitted, sample.rows, scheme, np.arange(n), "Bootstrap", executor, progress)
        if refits.failed.all():
            raise ConvergenceError("Every replicate failed. Are there too few rows or clusters?")
        return cls(fitted, refits, kind, int(seed), partial(scheme, sample.rows))

    def notes(self) -> list[str]:
        fitted, failed = self.fitted, self.refits.failed
        terms = self.refits.terms[:, np.isfinite(fitted.reported.values[0])]
        counts = {
            "had nobody in some interval, and went into no result that needs it.": (
                np.isnan(terms).any(axis=1) & ~failed
            ),
            "failed, or lacked a level, and went into no interval.": failed,
            "had an infinite term, as where a level or interval drew no events. Such values "
            "count in the intervals, and not in the standard errors.": np.isinf(terms).any(axis=1),
        }
        notes = [f"{counted(v.sum(), 'replicate')} {text}" for text, v in counts.items() if v.any()]
        narrow = "so its intervals may be too narrow"
        form = fitted.form
        if fitted.weighting.cluster is not None and self.kind != "cluster":
            notes.append(f"This bootstrap ignores the clusters, {narrow}. Use kind='cluster'.")
        elif self.kind == "row" and isinstance(form, HasRiskSets) and form.has_small_strata(fitted):
            notes.append(
                "Drawing rows breaks up small strata, such as matched sets, so these intervals are "
                "too wide and off centre. Fit with the sets in cluster=, to draw them whole."
            )
        elif self.kind == "parametric" and fitted.weighting.robust:
            notes.append(f"A parametric bootstrap ignores robust=True, {narrow}. Use kind='row'.")
        elif self.kind == "parametric":
            notes += dispersion_notes(fitted, "Use kind='row'.")
        return notes

    def intervals(
        self,
        estimate: np.ndarray,
        values: Callable[[Refits], np.ndarray],
        level: float,
        method: str,
        ends: np.ndarray = _LINE,
    ) -> Columns:
        """The intervals of `values`, cut to the `ends` of the range, which basic ones leave."""
        check_choice("method", method, METHODS)
        skew = None
        if method == "bca":
            refits, repeats = self._jackknife
            skew = acceleration(values(refits)[~refits.failed], repeats[~refits.failed])
        found = intervals(estimate, values(self.refits)[~self.refits.failed], level, method, skew)
        low, high = np.fmax(ends[0], -np.inf), np.fmin(ends[1], np.inf)
        return found | {name: np.clip(found[name], low, high) for name in ("lower", "upper")}

    def predicted(self, quantity: Quantity, level: float, method: str) -> pd.DataFrame:
        frame = with_intervals(quantity, self.fitted.predicting, level)
        size = float(len(frame)) * len(self.refits.failed)
        check_limit(size, _limits.DESIGN_CELLS, "Predictions times replicates", "Ask for fewer.")
        estimate, lower, upper = frame[["estimate", "lower", "upper"]].to_numpy().T
        scale, then, _ = quantity.outputs["estimate"]
        with np.errstate(all="ignore"):
            extremes = SCALES[scale].from_line(np.tile(_LINE, len(frame)))
            ends = np.sort([then(extreme) for extreme in extremes], axis=0)
        found = self.intervals(estimate, partial(self._at_each, quantity), level, method, ends)
        # Where there were no events, no resample has any.
        stuck = (_no_width(found) | (estimate == ends).any(axis=0)) & (lower != upper)
        return frame.assign(**_widened(found, stuck, lower, upper))

    def _at_each(self, quantity: Quantity, refits: Refits) -> np.ndarray:
        """The quantity (replicate, point)."""
        fitted, form = self.fitted, self.fitted.form
        if not form.completes_estimates:
            return values_at(quantity, refits.values)
        draw, numbers = self.resamples, np.arange(len(refits.failed))
        if refits is not self.refits:
            draw, numbers = self._left_out[:2]
        found = np.full((len(numbers), len(quantity.labels)), np.nan)
        usable = np.flatnonzero(~refits.failed)
        size = int(np.clip(2**23 // len(fitted.rows_for("")), 1, _REDRAWN_AT_ONCE))
        for part in (usable[first : first + size] for first in range(0, len(usable), size)):
            with own_settings():
                rows = draw(numbers[part])
            terms = [
                form.values_for_predictions(values, one_fit(rows, i), fitted.predicting)
                for i, values in enumerate(refits.values[part])
            ]
            found[part] = values_at(quantity, np.array(terms))
        return found

    def summary(self, level: float, method: str) -> pd.DataFrame:
        fitted, terms, shown = self.fitted, self.fitted.form.terms, self.fitted.shown
        ends = from_line(terms.scales, np.tile(_LINE, len(terms)))[:, shown]
        found = self.intervals(fitted.params, lambda r: r.terms[:, shown], level, method, ends)
        # A fixed term does not vary, and a shift may well be the same in every replicate.
        stuck = _no_width(found) & ~fitted.estimates.roles.fixed[0, shown]
        found = _widened(found, stuck, *fitted.summary(level)[["lower", "upper"]].to_numpy().T)
        return pd.DataFrame(with_ratios(found, [terms.is_ratio[i] for i in shown]), fitted.index)

    def document(self, level: float = 0.95, method: str = "percentile") -> Document:
        how = "parametric" if self.kind == "parametric" else f"by {self.kind}"
        facts = [f"{counted(len(self.refits.failed), 'replicate')}, {how}, seed {self.seed}"]
        title = f"Bootstrap estimates, with {level * 100:g}% {method} intervals"
        tables = {title: printing.readable(self.fitted, self.summary(level, method))}
        return Document(self.fitted.form.title, facts, tables, notes=self.notes())

    @cached_property
    def _jackknife(self) -> tuple[Refits, np.ndarray]:
        """Fits with one unit left out, and how many units each stands for."""
        _, chosen, units = self._left_out
        refits = refit(
            self.fitted, self.fitted.rows_for("").rows, units.less_one, chosen, "Jackknife"
        )
        return refits, units.repeats[chosen] * (len(units.repeats) / len(chosen))

    @cached_property
    def _left_out(self) -> tuple[Callable[[np.ndarray], Rows], np.ndarray, Units]:
        """What gives the rows less one unit, the units that are left out in turn, and all units."""
        fitted, rows = self.fitted, self.fitted.rows_for("BCa intervals").rows
        if self.kind == fitted.form.default_bootstrap == "parametric":
            raise DataError(
                "BCa takes its acceleration from leaving out rows, which are not a sample in a "
                "table of intervals. Use method='percentile' or 'basic'."
            )
        whole = self.kind == "cluster" or isinstance(fitted.form, HasFrailties)
        units = Units.of(rows, fitted.weighting, whole)
        chosen = np.arange(len(units.repeats))
        if len(chosen) > _MOST_JACKKNIFE_UNITS:
            generator = np.random.default_rng(self.seed)
            chosen = generator.choice(chosen, _MOST_JACKKNIFE_UNITS, replace=False)
        return partial(units.less_one, rows), chosen, units


def _no_width(columns: Columns) -> np.ndarray:
    return np.isclose(columns["lower"], columns["upper"], rtol=1e-10, atol=0)


def _widened(columns: Columns, stuck: np.ndarray, lower: Any, upper: Any) -> Columns:
    """`columns` with the fit's own limits where the replicates are `stuck` at one value."""
    if stuck.any():
        warn(
            f"The replicates show no spread in {counted(stuck.sum(), 'result')}, as where there "
            "are no events. The limits there are the fit's own, or NaN."
        )
    own = {"std_error": np.nan, "lower": lower, "upper": upper}
    return columns | {name: np.where(stuck, v, columns[name]) for name, v in own.items()}


class Bootstrap(Front[Replicates], Displayed):
    """The replicates of a fit. `Fit.bootstrap` makes them.

    Example:
        >>> fit.bootstrap(200, seed=1).failed
        0
    """

    @property
    def replicates(self) -> pd.DataFrame:
        """A row for each replicate and a column for each term. A failed replicate is NaN."""
        fitted, terms = self._held.fitted, self._held.refits.terms
        index = pd.RangeIndex(len(terms), name="replicate")
        return pd.DataFrame(terms[:, fitted.shown], index, fitted.index)

    @property
    def failed(self) -> int:
        """How many replicates found no maximum or lost a term. They are left out."""
        return int(self._held.refits.failed.sum())

    @property
    def notes(self) -> list[str]:
        """What the reader should know about the replicates."""
        return self._held.notes()

    def summary(self, level: float = 0.95, *, method: str = "percentile") -> pd.DataFrame:
        """The terms with their bootstrap intervals.

        Args:
            level, method: The intervals' coverage, and "percentile", "basic" or "bca".

        Returns:
            By term: `estimate, std_error, lower, upper, bias`, and any `ratio` with its limits.

        Example:
            >>> fit.bootstrap(200, seed=1).summary().loc["age", "ratio_lower"].round(2).item()
            1.05
        """
        return self._held.summary(level, method)

    def predict(
        self,
        new: Any = None,
        kind: str | None = None,
        *,
        times: Any = None,
        start: Any = None,
        without: Any = None,
        state: Any = None,
        frailty: Any = None,
        level: float = 0.95,
        method: str = "percentile",
        keep: Keep = False,
    ) -> pd.DataFrame:
        """Predictions with bootstrap intervals.

        Args:
            new, kind, times, start, without, state, frailty, keep: As in `Fit.predict`.
            level, method: The intervals' coverage, and "percentile", "basic" or "bca".

        Returns:
            The frame of `Fit.predict`, with `std_error` and `bias`.

        Example:
            >>> fit.bootstrap(200, seed=1).predict({"age": [70]}, times=60).upper.round(2).item()
            0.72
        """
        held = self._held
        quantity = prediction(
            held.fitted, new, Request(kind, times, start, without, state, frailty)
        )
        return carrying(held.predicted(quantity, level, method), new, keep)

    def standardized(
        self,
        kind: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        times: Any = None,
        over: Any = None,
        contrast: str | None = None,
        start: float | None = None,
        without: Any = None,
        state: Any = None,
        frailty: Any = None,
        level: float = 0.95,
        method: str = "percentile",
    ) -> pd.DataFrame:
        """Standardised curves with bootstrap intervals. The rows averaged over stay fixed.

        Args:
            kind, at, times, over, contrast, start, without, state, frailty: As for a `Fit`.
            level, method: The intervals' coverage, and "percentile", "basic" or "bca".

        Returns:
            The frame of `Fit.standardized`, with `bias`.

        Example:
            >>> fit.bootstrap(200, seed=1).standardized(times=60).estimate.round(2).item()
            0.66
        """
        held, request = self._held, Request(kind, times, start, without, state, frailty)
        parts = standardized(held.fitted, request, Standard(at, over, contrast))
        return pd.concat([held.predicted(part, level, method) for part in parts], ignore_index=True)

    def contrast(
        self,
        new: Any,
        reference: Any,
        kind: str | None = None,
        *,
        times: Any = None,
        scale: str = "ratio",
        start: float | None = None,
        without: Any = None,
        state: Any = None,
        frailty: Any = None,
        level: float = 0.95,
        method: str = "percentile",
    ) -> pd.DataFrame:
        """Contrasts between curves, with bootstrap intervals.

        Args:
            new, reference, kind, times, scale, start, without, state, frailty: As for a `Fit`.
            level, method: The intervals' coverage, and "percentile", "basic" or "bca".

        Returns:
            The frame of `Fit.contrast`, with `bias`.

        Example:
            >>> ratio = fit.bootstrap(200, seed=1).contrast({"age": [80]}, {"age": [70]}, times=60)
            >>> ratio.estimate.round(2).item()
            0.76
        """
        request = Request(kind, times, start, without, state, frailty)
        quantity = contrasted(self._held.fitted, new, reference, request, scale)
        return self._held.predicted(quantity, level, method)

    def apply(
        self, fn: Callable[[Any], Any], *, level: float = 0.95, method: str = "percentile"
    ) -> pd.DataFrame:
        """Intervals for any function of the parameters.

        Args:
            fn: As in `Fit.delta`, though it need not be a JAX function.
            level, method: The intervals' coverage, and "percentile", "basic" or "bca".

        Returns:
            A row for each number: `estimate, std_error, lower, upper, bias`.

        Example:
            >>> fit.bootstrap(200, seed=1).apply(lambda p: 10 * p["age"]).lower.round(1).item()
            0.5
        """
        fitted = self._held.fitted
        function = Flattened(fitted, fn)

        def results(refits: Refits) -> np.ndarray:
            terms = refits.terms[:, fitted.shown]
            try:
                return np.asarray(jax.vmap(function)(list(terms.T)))
            except (DataError, TypeError):  # It is not a JAX function: call it on plain numbers.
                pairs = zip(terms, refits.failed, strict=True)
                return np.stack([estimate * np.nan if bad else function(row) for row, bad in pairs])

        with own_settings():
            estimate = np.asarray(function(fitted.params))
            found = self._held.intervals(estimate, results, level, method)
        stuck = _no_width(found) & np.isinf(fitted.reported.values).any()
        return pd.DataFrame(_widened(found, stuck, np.nan, np.nan), function.labels)

    def plot(self, term: str | None = None, ax: Any = None) -> Any:
        """Draw the distribution of a term.

        Args:
            term, ax: The term, by default the last, and matplotlib axes to draw on.

        Returns:
            The axes.

        Example:
            >>> fit.bootstrap(200, seed=1).plot("age").figure.savefig("age.png")
        """
        from jaxph._report.plots.estimates import distribution

        index = self._held.fitted.index
        term = index[-1] if term is None else find_term(term, index)
        values, row = self.replicates[term][~self._held.refits.failed], self.summary().loc[term]
        limits = row["lower"], row["upper"]
        label = printing.own_term_names(self._held.fitted).words(term)
        label = f"coefficient of {label}" if pd.notna(row.get("ratio")) else label
        return distribution(values.to_numpy(), row["estimate"], limits, label, ax)

    def _document(self) -> Document:
        return self._held.document()
