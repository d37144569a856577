"""The bootstrap of a fit, and its intervals for parameters, predictions and functions."""

import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._data.notes import warn
from jaxph._errors import (
    ConvergenceError,
    DataError,
    DataWarning,
    check_choice,
    check_count,
    counted,
    find_term,
)
from jaxph._inference.bootstrap_intervals import METHODS, acceleration, intervals
from jaxph._inference.cautions import dispersion_notes
from jaxph._inference.delta import Flattened
from jaxph._inference.quantities import replicate_values
from jaxph._inference.refits import Refits, Reweighted, Simulated, refit
from jaxph._inference.resampling import Units
from jaxph._inference.scales import SCALES, on_scales
from jaxph._inference.terms import with_ratios
from jaxph._limits import check_limit
from jaxph._report.document import Displayed, Document
from jaxph._solvers.settings import own_settings
from jaxph._solvers.shapes import Arrays

if TYPE_CHECKING:
    from jaxph._inference.fit import Fit

_MOST_JACKKNIFE_UNITS = 2_000
_LINE = np.array([[-np.inf], [np.inf]])


def run_bootstrap(
    fit: "Fit",
    n: int,
    seed: int,
    kind: str | None,
    executor: Executor | None,
    progress: bool | None,
) -> "Bootstrap":
    """Draw and fit the replicates."""
    check_count("n", n, 2)
    check_count("seed", seed, 0)
    check_limit(n, _limits.REPLICATES, "Replicates", "Ask for fewer.")
    size = float(n) * len(fit._form.terms)
    check_limit(size, _limits.DESIGN_CELLS, "Replicates times terms", "Ask for fewer.")
    sample, weighting = fit._rows("A bootstrap"), fit._weighting
    if kind is None:
        usual = "row" if weighting.is_sandwich else fit._form.default_bootstrap
        kind = usual if weighting.cluster is None else "cluster"
    kind = {"rows": "row", "clusters": "cluster"}.get(kind, kind)
    check_choice("kind", kind, ("row", "cluster", "parametric"))
    if kind == "cluster" and weighting.cluster is None:
        raise DataError("To resample clusters, name them when fitting: fit(data, cluster=...).")
    vary: Callable[[np.ndarray], Any]
    if kind == "parametric":
        if weighting.is_survey:
            raise DataError("A pseudo-likelihood cannot be simulated. Use kind='row' or 'cluster'.")
        sample = sample.expanded(weighting)
        vary = Simulated(fit._form, sample.batch(), replace(fit._estimates, memo={}), int(seed))
    else:
        vary = Reweighted(partial(Units.of(sample, weighting, kind == "cluster").drawn, int(seed)))
    options: dict[str, Any] = {"executor": executor, "progress": progress}
    refits = refit(fit, sample, vary, np.arange(n), label="Bootstrap", **options)
    if refits.failed.all():
        raise ConvergenceError("Every replicate failed. Are there too few rows or clusters?")
    return Bootstrap(fit, refits, kind, int(seed))


class Bootstrap(Displayed):
    """The replicates of a fit. `method` is "percentile", "basic" or "bca" throughout."""

    def __init__(self, fit: "Fit", refits: Refits, kind: str, seed: int) -> None:
        self._fit, self._refits, self._kind, self._seed = fit, refits, kind, seed

    @property
    def replicates(self) -> pd.DataFrame:
        """A row for each replicate and a column for each term. A failed replicate is NaN."""
        index = pd.RangeIndex(len(self._refits.failed), name="replicate")
        return pd.DataFrame(self._refits.terms[:, self._fit._shown], index, self._fit._index)

    @property
    def failed(self) -> int:
        """How many replicates found no maximum or lost a term. They are left out."""
        return int(self._refits.failed.sum())

    @property
    def notes(self) -> list[str]:
        """What the reader should know about the replicates."""
        terms = self._refits.terms[:, np.isfinite(self._fit._terms.values[0])]
        infinite = int(np.isinf(terms).any(axis=1).sum())
        lacking = int((np.isnan(terms).any(axis=1) & ~self._refits.failed).sum())
        notes = {
            "had nobody in some interval, and went into no result that needs it.": lacking,
            "failed, or lacked a level, and went into no interval.": self.failed,
            "had an infinite term, as where a level or interval drew no events. Such values "
            "count in the intervals, and not in the standard errors.": infinite,
        }
        found = [f"{counted(count, 'replicate')} {text}" for text, count in notes.items() if count]
        fit, narrow = self._fit, "so its intervals may be too narrow"
        if fit._weighting.cluster is not None and self._kind != "cluster":
            found.append(f"This bootstrap ignores the clusters, {narrow}. Use kind='cluster'.")
        elif self._kind == "parametric" and fit._weighting.robust:
            found.append(f"A parametric bootstrap ignores robust=True, {narrow}. Use kind='row'.")
        elif self._kind == "parametric":
            found += dispersion_notes(fit._form, fit._estimates, "Use kind='row'.")
        return found

    def summary(self, level: float = 0.95, *, method: str = "percentile") -> pd.DataFrame:
        """Each term's `estimate, std_error, lower, upper, bias`, and its ratio if any."""
        fit = self._fit
        columns = self._intervals(
            fit.params.to_numpy(), lambda refits: refits.terms[:, fit._shown], level, method
        )
        scales = [fit._form.scales[i] for i in fit._shown]
        ends = on_scales("from_line", scales, np.tile(_LINE, len(scales)))
        # A fixed term does not vary, and a shift may well be the same in every replicate.
        held = fit._estimates.basis.get("fixed", np.zeros((1, len(fit._form.terms)), dtype=bool))
        columns = _within(columns, ends)
        stuck = _no_width(columns) & ~held[0, fit._shown]
        columns = _widened(columns, stuck, *fit.summary(level)[["lower", "upper"]].to_numpy().T)
        has_ratio = [fit._form.has_ratio[i] for i in fit._shown]
        return pd.DataFrame(with_ratios(columns, has_ratio), fit._index)

    def predict(
        self,
        new: Any = None,
        kind: str | None = None,
        *,
        times: Any = None,
        start: Any = None,
        without: Any = None,
        level: float = 0.95,
        method: str = "percentile",
    ) -> pd.DataFrame:
        """`Fit.predict` with bootstrap intervals."""
        fit, options = self._fit, {"times": times, "start": start, "without": without}
        quantity = fit._quantity(new, kind, **options)
        frame = fit._with_intervals(quantity, level)
        size = float(len(frame)) * len(self._refits.failed)
        check_limit(size, _limits.DESIGN_CELLS, "Predictions times replicates", "Ask for fewer.")

        def predictions(refits: Refits) -> np.ndarray:
            values = np.full((len(refits.failed), len(frame)), np.nan)
            for members in _alike(refits):
                basis = {name: v[members[:1]] for name, v in refits.searched.items()}
                like = replace(fit._estimates, basis={**fit._estimates.basis, **basis})
                # The notes count the replicates that cannot give a prediction.
                with warnings.catch_warnings(action="ignore", category=DataWarning):
                    theirs = fit._with(like)._quantity(new, kind, **options)
                values[members] = replicate_values(theirs, refits.params[members])
            return values

        estimate, lower, upper = frame[["estimate", "lower", "upper"]].to_numpy().T
        output = next(iter(quantity.outputs.values()))
        with np.errstate(all="ignore"):
            ends = SCALES[output.scale].from_line(np.tile(_LINE, len(frame)))
            ends = np.sort([(output.then or np.asarray)(end) for end in ends], axis=0)
        columns = _within(self._intervals(estimate, predictions, level, method), ends)
        # Where there were no events, no resample has any.
        stuck = (_no_width(columns) | (estimate == ends).any(axis=0)) & (lower != upper)
        return frame.assign(**_widened(columns, stuck, lower, upper))

    def apply(
        self, fn: Callable[[Any], Any], *, level: float = 0.95, method: str = "percentile"
    ) -> pd.DataFrame:
        """Intervals for any function of the parameters, given as in `Fit.delta`."""
        fit, function = self._fit, Flattened(self._fit, fn)

        def one(values: Any) -> Any:
            return function(dict(zip(fit._index, values, strict=True)))

        def results(refits: Refits) -> np.ndarray:
            terms = refits.terms[:, fit._shown]
            try:
                return np.asarray(jax.vmap(one)(list(terms.T)))
            except (DataError, TypeError):  # It is not a JAX function: call it on plain numbers.
                blank = np.full(len(estimate), np.nan)
                pairs = zip(terms, refits.failed, strict=True)
                return np.stack([blank if failed else one(row) for row, failed in pairs])

        with own_settings():
            estimate = np.asarray(one(fit.params.to_numpy()))
            columns = self._intervals(estimate, results, level, method)
        stuck = _no_width(columns) & np.isinf(fit._terms.values).any()
        return pd.DataFrame(_widened(columns, stuck, np.nan, np.nan), function.labels)

    def plot(self, term: str | None = None, ax: Any = None) -> Any:
        """The distribution of a term, by default the last; returns the axes."""
        from jaxph._report.plots.estimates import distribution

        term = self._fit._index[-1] if term is None else find_term(term, self._fit._index)
        values = self._refits.terms[~self._refits.failed, self._fit._position(term)]
        row = self.summary().loc[term]
        return distribution(values, row["estimate"], (row["lower"], row["upper"]), term, ax)

    def _document(self, level: float = 0.95, method: str = "percentile") -> Document:
        how = "parametric" if self._kind == "parametric" else f"by {self._kind}"
        facts = [f"{counted(len(self._refits.failed), 'replicate')}, {how}, seed {self._seed}"]
        title = f"Bootstrap estimates, with {level * 100:g}% {method} intervals"
        tables = {title: self.summary(level, method=method).reset_index()}
        return Document(self._fit.model._title(), facts, tables, notes=self.notes)

    def _intervals(
        self,
        estimate: np.ndarray,
        values: Callable[[Refits], np.ndarray],
        level: float,
        method: str,
    ) -> dict[str, np.ndarray]:
        check_choice("method", method, METHODS)
        skew = None
        if method == "bca":
            refits, repeats = self._jackknife
            skew = acceleration(values(refits)[~refits.failed], repeats[~refits.failed])
        replicates = values(self._refits)[~self._refits.failed]
        return intervals(estimate, replicates, level, method, skew)

    @cached_property
    def _jackknife(self) -> tuple[Refits, np.ndarray]:
        """Fits with one unit left out, and how many units each stands for."""
        fit, sample = self._fit, self._fit._rows("BCa intervals")
        if self._kind == "parametric" and fit._form.default_bootstrap == "parametric":
            raise DataError(
                "BCa takes its acceleration from leaving out rows, which are not a sample in a "
                "table of intervals. Use method='percentile' or 'basic'."
            )
        units = Units.of(sample, fit._weighting, self._kind == "cluster")
        chosen = np.arange(len(units.repeats))
        if len(chosen) > _MOST_JACKKNIFE_UNITS:
            generator = np.random.default_rng(self._seed)
            chosen = generator.choice(chosen, _MOST_JACKKNIFE_UNITS, replace=False)
        refits = refit(fit, sample, Reweighted(units.less_one), chosen, label="Jackknife")
        return refits, units.repeats[chosen] * (len(units.repeats) / len(chosen))


def _within(columns: Arrays, ends: np.ndarray) -> Arrays:
    """`columns` with limits cut to the quantity's range, which basic intervals can leave."""
    low, high = np.fmax(ends[0], -np.inf), np.fmin(ends[1], np.inf)
    return {**columns, **{name: np.clip(columns[name], low, high) for name in ("lower", "upper")}}


def _no_width(columns: Arrays) -> np.ndarray:
    return np.isclose(columns["lower"], columns["upper"], rtol=1e-10, atol=0)


def _widened(columns: Arrays, stuck: np.ndarray, lower: Any, upper: Any) -> Arrays:
    """`columns` with the fit's own limits where the replicates are `stuck` at one value."""
    if stuck.any():
        warn(
            f"The replicates show no spread in {counted(stuck.sum(), 'result')}, as where there "
            "are no events. The limits there are the fit's own, or NaN."
        )
    own = {"std_error": np.nan, "lower": lower, "upper": upper}
    return {**columns, **{name: np.where(stuck, v, columns[name]) for name, v in own.items()}}


def _alike(refits: Refits) -> list[np.ndarray]:
    """The replicates that did not fail, grouped by what they searched for, such as shifts."""
    fitted = np.flatnonzero(~refits.failed)
    if not refits.searched:
        return [fitted]
    found = np.hstack([values[fitted] for values in refits.searched.values()])
    groups = np.unique(found, axis=0, return_inverse=True)[1].ravel()
    return [fitted[members] for members in pd.Series(groups).groupby(groups).indices.values()]
