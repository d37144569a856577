"""A fitted model, as users hold it. The work is done in the modules beside this one."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxph._data.frames import names_of
from jaxph._data.notes import warn
from jaxph._data.table import new_table
from jaxph._errors import DataError, find_term, listing
from jaxph._inference import display, hypotheses
from jaxph._inference.bootstrap import Bootstrap, run_bootstrap
from jaxph._inference.cautions import WIDER_INTERVALS, dispersion_notes, warn_if_ignored
from jaxph._inference.delta import Derived, delta_method
from jaxph._inference.estimates import STATUS_NAMES, Estimates, Status
from jaxph._inference.form import Form
from jaxph._inference.profile import profile_interval
from jaxph._inference.quantities import Quantity, as_times, with_intervals
from jaxph._inference.sample import Sample, Weighting
from jaxph._inference.saving import save_fit
from jaxph._inference.scales import on_scales
from jaxph._inference.simulation import simulate
from jaxph._inference.terms import Terms, natural_covariance, summary_columns, term_values, vanishes
from jaxph._report.atomic import write_atomically
from jaxph._report.document import Displayed, Document
from jaxph._solvers.problem import Solver

if TYPE_CHECKING:
    from jaxph._inference.model import Model

_EXACT = "rows that are fitted exactly, or lie in one cluster, show a sandwich no spread"


class _Statistic:
    """A number that some fits have. It is None for the others."""

    def __init__(self, doc: str, whole: bool = False) -> None:
        self.__doc__, self._whole = doc, whole

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __get__(self, fit: "Fit | None", _: type | None = None) -> Any:
        if fit is None:
            return self
        if self._name not in fit._estimates.statistics:
            return None
        value = float(fit._estimates.statistics[self._name][0])
        return int(value) if self._whole and value.is_integer() else value


class Fit(Displayed):
    """A fitted model. `model.fit`, `fits[key]` and `load` make one."""

    loglik = _Statistic("The log-likelihood, with its constants.")
    deviance = _Statistic("Twice the log-likelihood short of a saturated model's.")
    pearson = _Statistic("Pearson's chi-square.")
    df_resid = _Statistic("The observations less the parameters.", whole=True)
    aic = _Statistic("Akaike's information criterion.")
    bic = _Statistic("Schwarz's criterion, with n the rows, or the cells of a table.")
    q = _Statistic("The Q statistic of a mortality law.")
    n_rows = _Statistic("The rows used, each counted by its frequency weight.", whole=True)
    n_params = _Statistic("The parameters estimated.", whole=True)

    def __init__(
        self,
        model: "Model",
        form: Form,
        estimates: Estimates,
        weighting: Weighting,
        notes: Sequence[str],
        sample: Sample | None,
        solver: Solver,
    ) -> None:
        self._model, self._form, self._estimates = model, form, estimates
        self._weighting, self._data_notes = weighting, list(notes)
        self._sample, self._solver = sample, solver

    @property
    def model(self) -> "Model":
        """The model that was fitted."""
        return self._model

    @property
    def status(self) -> str:
        """ "converged"; "boundary" on a limit; "stopped" where Adam was told not to finish."""
        return str(STATUS_NAMES[self._estimates.status[0]])

    @property
    def notes(self) -> list[str]:
        """What the reader should know: rows left out, aliased terms, estimates on a limit."""
        terms = np.array(self._form.terms, dtype=object)
        basis, notes = self._estimates.basis, list(self._data_notes)
        if len(aliased := terms[basis["aliased"][0] & basis["present"][0]]):
            notes.append(
                f"Aliased, so NaN and not counted as parameters: {listing(aliased, 10)}. "
                "Each is constant, or follows from other terms or the strata."
            )
        if self._estimates.status[0] == Status.STOPPED:
            notes.append("Adam stopped short of a maximum, so standard errors are not reliable.")
        notes += self._form.notes(self._estimates, terms[self._terms.unbounded[0]].tolist())
        if len(unmeasured := terms[self._terms.unmeasured[0]]):
            notes.append(f"There is no standard error for {listing(unmeasured, 10)}: {_EXACT}.")
        if not self._weighting.is_sandwich:
            notes += dispersion_notes(self._form, self._estimates, WIDER_INTERVALS)
        return notes

    @property
    def params(self) -> pd.Series:
        """The estimates, by term."""
        values = on_scales("from_line", self._form.scales, self._terms.values[0])
        return pd.Series(values[self._shown], self._index, name="estimate")

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors, by term."""
        errors = self._terms.errors[0] * on_scales(
            "slope", self._form.scales, self._terms.values[0]
        )
        return pd.Series(errors[self._shown], self._index, name="std_error")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`."""
        matrix = natural_covariance(self._form, self._estimates, self._terms, self._shown)
        return pd.DataFrame(matrix, self._index, self._index)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each term's estimate, standard error, interval and p-value, and its ratio if any."""
        columns = summary_columns(self._form, self._estimates, level)
        return pd.DataFrame({n: v[0, self._shown] for n, v in columns.items()}, self._index)

    def predict(
        self,
        new: Any = None,
        kind: str | None = None,
        *,
        times: Any = None,
        start: Any = None,
        without: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """A long frame, `row, time, cause, estimate, lower, upper`, for the rows of `new`.

        Kinds for hazard models: "survival", "hazard", "cumulative_hazard", "incidence", "net".
        For regressions: "rate", "count", "probability", "mean". `start` conditions on surviving
        to that time, and `without` removes one or more causes.
        """
        quantity = self._quantity(new, kind, times=times, start=start, without=without)
        return self._with_intervals(quantity, level)

    def quantile(
        self,
        new: Any = None,
        p: Any = 0.5,
        *,
        kind: str = "incidence",
        ever: bool = False,
        start: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The time by which the share `p` has had the event; NaN if that is never reached.

        With `ever`, the share is of those who have the event by the end. For competing risks,
        `kind` is "incidence" or "net" for each cause, or "survival" for any cause.
        """
        shares = as_times(p, "p")
        if not ((shares > 0) & (shares < 1)).all():
            raise DataError(f"p must lie between 0 and 1, such as 0.5, not {p!r}.")
        quantity = self._form.quantiles(self, new_table(new), shares, kind, bool(ever), start)
        return self._with_intervals(quantity, level)

    def life_table(
        self, new: Any = None, *, times: Any = None, without: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A row for each row of `new` and each interval between `times`, by default the breaks."""
        bounds = None if times is None else as_times(times, "times")
        quantity = self._form.life_table(self, new_table(new), bounds, without)
        return self._with_intervals(quantity, level)

    def life_expectancy(
        self, new: Any = None, *, ages: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A mortality law's mean remaining life at `ages`."""
        return self._form.extra("life_expectancy", self, new=new, ages=ages, level=level)

    def residuals(self, kind: str = "deviance") -> pd.Series | pd.DataFrame:
        """ "deviance", "pearson" or "response" (for records, "martingale"); by cause if several."""
        sample = self._rows("Residuals")
        with np.errstate(all="ignore"):
            found = self._form.residuals(sample.batch(), self._estimates, kind)
        if list(found) == [None]:
            return pd.Series(found[None], sample.index, name=kind)
        return pd.DataFrame(found, sample.index)

    def simulate(self, new: Any = None, *, seed: int) -> pd.DataFrame:
        """The fitted rows, or `new`, with outcomes drawn from the model."""
        return simulate(self, new, seed)

    def delta(self, fn: Callable[[Any], Any], *, level: float = 0.95) -> Derived:
        """A JAX function of the parameters, given as a dict, with its covariance and interval."""
        return delta_method(self, fn, level)

    def profile(self, term: str, *, level: float = 0.95) -> tuple[float, float]:
        """The profile-likelihood interval of a term."""
        return profile_interval(self, self._position(term), level)

    def wald_test(self, terms: str | Sequence[str]) -> pd.Series:
        """The test that terms are all 0. A factor's name stands for all its columns."""
        return hypotheses.wald_test(self, names_of(terms))

    def bootstrap(
        self,
        n: int,
        *,
        seed: int,
        kind: str | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Fit `n` resamples, drawn by "row", by "cluster" or from the fit ("parametric").

        The default is by cluster if the fit has clusters, parametric for a table of intervals
        with model-based errors, and otherwise by row.
        """
        return run_bootstrap(self, n, seed, kind, executor, progress)

    def q_test(
        self,
        n: int,
        *,
        seed: int,
        refit: bool = True,
        resample: str = "ages",
        wild: bool | None = None,
        level: float = 0.95,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Any:
        """The bootstrap test of a mortality law's Q statistic.

        With refitting, values are reflected about the law (`wild`), which keeps the test's level.
        `wild=False` and `refit=False` draw them with replacement, which is conservative.
        """
        wild = refit if wild is None else wild
        how = {"refit": refit, "resample": resample, "wild": wild, "level": level}
        running = {"executor": executor, "progress": progress}
        result = self._form.extra("q_test", self, n=n, seed=seed, **how, **running)
        warn_if_ignored(self._weighting, "The Q test")
        return result

    def overdispersion_test(self) -> pd.Series:
        """The likelihood-ratio test of a Poisson model against the negative binomial."""
        result = self._form.extra("overdispersion_test", self)
        warn_if_ignored(self._weighting, "This likelihood-ratio test")
        return result

    def annual_change(self, time: str, new: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """The percent change in the rate per unit of `time`, overall or at each row of `new`."""
        if new is None:
            return hypotheses.percent_change(self, time, level)
        quantity = self._form.extra("rate_changes", self, table=new_table(new), time=time)
        return self._with_intervals(quantity, level)

    def standardized_rates(
        self,
        new: Any,
        *,
        strata: str | Sequence[str],
        standard: Any,
        by: str | Sequence[str] | None = None,
        ages: Any = None,
        per: float = 1,
        average: str = "rate",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Fitted rates averaged over a standard population, for each group of `new`.

        `new` has one row for each group and stratum. `standard` is a built-in name, "pooled",
        "equal", or a table with the `strata` columns and `weight`. `ages`, such as "65+", keeps
        that range alone. `average="log"` averages the log rates.
        """
        options = {"strata": names_of(strata), "standard": standard, "by": names_of(by)}
        options |= {"ages": ages, "per": per, "average": average}
        quantity = self._form.extra("standardized_rates", self, table=new_table(new), **options)
        return self._with_intervals(quantity, level)

    @property
    def breaks(self) -> list[float] | None:
        """A piecewise model's breaks, on the data's own time scale."""
        return getattr(self._form, "own_breaks", None)

    def baseline(self, level: float = 0.95) -> pd.DataFrame:
        """A piecewise model's hazard in each interval, where all covariates are 0."""
        return self._form.extra("baseline", self, level=level)

    @property
    def shifts(self) -> pd.DataFrame | None:
        """Each shift with its 95% profile interval: `column, level, estimate, lower, upper`."""
        table = self._form.extra("shifts", self) if hasattr(self._form, "shifts") else None
        if table is not None and table["lower"].notna().any():
            warn_if_ignored(self._weighting, "A shift's interval", "bootstrap() uses them.")
        return table

    def shift_profile(self) -> pd.DataFrame:
        """The profile log-likelihood of each estimated shift."""
        table = self._form.extra("shift_profile", self)
        warn_if_ignored(self._weighting, "A profile", "bootstrap() uses them.")
        return table

    def relative_risks(self, new: Any, *, level: float = 0.95) -> pd.DataFrame:
        """Competing risks' tau, gamma, theta, beta and omega for the subgroups in `new`."""
        return self._form.extra("relative_risks", self, table=new_table(new), level=level)

    @property
    def pytree(self) -> Any:
        """The estimates as `delta` hands them over: for `Custom`, shaped like its `init`."""
        return self._form.as_argument(dict(zip(self._index, self.params.to_numpy(), strict=True)))

    def plot(self, kind: str | None = None, ax: Any = None, *, new: Any = None) -> Any:
        """Draw "forest", "survival", "hazard", "incidence", "shifts"...; returns the axes."""
        return display.plot(self, kind, ax, new)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page with the tables, notes and plots."""
        from jaxph._report.html import as_page

        write_atomically(path, as_page(self._document(), self._figures()))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, with none of the data's rows. `load` reads it."""
        save_fit(self, path)

    def _document(self, level: float = 0.95) -> Document:
        return display.document(self, level)

    def _figures(self) -> dict[str, Callable[[Any], Any]]:
        kinds = display.figure_kinds(self)
        return {kind.replace("_", " ").capitalize(): partial(self.plot, kind) for kind in kinds}

    @cached_property
    def _terms(self) -> Terms:
        return term_values(self._form, self._estimates)

    @cached_property
    def _shown(self) -> np.ndarray:
        """The positions, among the form's terms, of those that this fit has."""
        return np.flatnonzero(self._estimates.basis["present"][0])

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index([self._form.terms[i] for i in self._shown], name="term")

    def _position(self, term: str) -> int:
        return self._form.terms.index(find_term(term, self._index))

    def _rows(self, purpose: str) -> Sample:
        if self._sample is None:
            raise DataError(
                f"{purpose}: this needs the rows that were fitted, which a loaded or published "
                "fit does not hold. Fit the model to the data again."
            )
        return self._sample

    def _quantity(self, new: Any, kind: str | None, **options: Any) -> Quantity:
        given = {name: value for name, value in options.items() if value is not None}
        if unknown := set(given) - set(self._form.prediction_options):
            raise DataError(f"{type(self.model).__name__} predictions take no {min(unknown)}=.")
        if "times" in given:
            given["times"] = as_times(given["times"], "times")
        options = {name: given.get(name) for name in self._form.prediction_options}
        return self._form.quantity(self, new_table(new), kind or self._form.default_kind, **options)

    def _with_intervals(self, quantity: Quantity, level: float) -> pd.DataFrame:
        frame = with_intervals(quantity, self._estimates, level)
        if (plain := self._estimates.model_based) is not None:
            both = frame, with_intervals(quantity, plain, level)
            for name in quantity.outputs:
                ends = [
                    end if name == "estimate" else f"{name}_{end}" for end in ("lower", "upper")
                ]
                if (flat := vanishes(*(f[ends[1]] - f[ends[0]] for f in both))).any():
                    frame.loc[flat, ends] = np.nan
                    warn(f"Some limits are NaN: {_EXACT}.")
        return frame

    def _with(self, estimates: Estimates) -> "Fit":
        parts = (self._weighting, self._data_notes, self._sample, self._solver)
        return Fit(self._model, self._form, estimates, *parts)
