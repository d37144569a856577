"""A fitted model, as users hold it."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from jaxph._columns.frames import names_of
from jaxph._columns.table import as_times, new_table
from jaxph._errors import DataError, check_count
from jaxph._hazards import curves
from jaxph._hazards.form import HazardForm
from jaxph._inference import abilities, hypotheses
from jaxph._inference.abilities import Averaging, HasBaseline, QResampling, Request
from jaxph._inference.fitted import Fitted
from jaxph._inference.predictions import with_intervals
from jaxph._inference.profile import profile_interval
from jaxph._report.atomic import write_atomically
from jaxph._report.document import Document
from jaxph._results import printing
from jaxph._results.bootstrap import Bootstrap, Replicates, prediction
from jaxph._results.delta import Derived, as_argument, delta_method, percent_change
from jaxph._results.front import Displayed, Front, contents
from jaxph._results.saving import save_fit


class _Statistic:
    """A number that some fits have. It is None for the others."""

    def __init__(self, doc: str) -> None:
        self.__doc__ = doc

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __get__(self, fit: "Fit | None", _: type | None = None) -> Any:
        return self if fit is None else contents(fit).statistic(self._name)


class Fit(Front[Fitted], Displayed):
    """A fitted model. `model.fit`, `fits[key]` and `load` make one."""

    loglik = _Statistic("The log-likelihood, with its constants.")
    deviance = _Statistic("Twice the log-likelihood short of a saturated model's.")
    pearson = _Statistic("Pearson's chi-square.")
    df_resid = _Statistic("The observations less the parameters.")
    aic = _Statistic("Akaike's information criterion.")
    bic = _Statistic("Schwarz's criterion, with n the rows, or the cells of a table.")
    q = _Statistic("The Q statistic of a mortality law.")
    n_rows = _Statistic("The rows used, each counted by its frequency weight.")
    n_params = _Statistic("The parameters estimated.")

    def __init__(self, model: Any, held: Fitted) -> None:
        super().__init__(held)
        self._model = model

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._model

    @property
    def status(self) -> str:
        """ "converged"; "boundary" on a limit; "stopped" where Adam was told not to finish."""
        return self._held.status

    @property
    def notes(self) -> list[str]:
        """What the reader should know: rows left out, aliased terms, estimates on a limit."""
        return printing.fit_notes(self._held)

    @property
    def params(self) -> pd.Series:
        """The estimates, by term."""
        return pd.Series(self._held.params, self._held.index, name="estimate")

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors, by term."""
        return pd.Series(self._held.std_errors, self._held.index, name="std_error")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`."""
        return pd.DataFrame(
            self._held.covariance(self._held.shown), self._held.index, self._held.index
        )

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each term's estimate, standard error, interval and p-value, and its ratio if any."""
        return self._held.summary(level)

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
        quantity = prediction(self._held, new, Request(kind, times, start, without))
        return with_intervals(quantity, self._held.estimates, level)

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
        shares, estimates = as_times(p, "p"), self._held.estimates
        if not ((shares > 0) & (shares < 1)).all():
            raise DataError(f"p must lie between 0 and 1, such as 0.5, not {p!r}.")
        form = self._held.able(HazardForm, "Quantiles")
        return with_intervals(
            form.quantiles(estimates, new_table(new), shares, kind, bool(ever), start),
            estimates,
            level,
        )

    def life_table(
        self, new: Any = None, *, times: Any = None, without: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A row for each row of `new` and each interval between `times`, by default the breaks."""
        table, estimates = new_table(new), self._held.estimates
        subjects = self._held.able(HazardForm, "Life tables").followed(table, estimates)
        return with_intervals(curves.life_table(subjects, table, times, without), estimates, level)

    def life_expectancy(
        self, new: Any = None, *, ages: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A mortality law's mean remaining life at `ages`."""
        table, estimates = new_table(new), self._held.estimates
        subjects = self._held.able(HazardForm, "Life expectancies").followed(table, estimates)
        return with_intervals(curves.life_expectancy(subjects, table, ages), estimates, level)

    def residuals(self, kind: str = "deviance") -> pd.Series | pd.DataFrame:
        """ "deviance", "pearson" or "response" (for records, "martingale"); by cause if several."""
        sample = self._held.rows_for("Residuals")
        with np.errstate(all="ignore"):
            found = self._held.able(abilities.Predicts, "Residuals").residuals(self._held, kind)
        index = sample.frame.index[sample.positions]
        return (
            pd.Series(found[None], index, name=kind)
            if None in found
            else pd.DataFrame(found, index)
        )

    def simulate(self, new: Any = None, *, seed: int) -> pd.DataFrame:
        """The fitted rows, or `new`, with outcomes drawn from the model."""
        check_count("seed", seed, 0)
        held, form = self._held, self._held.able(abilities.Simulates, "Simulations")
        if new is None:
            sample = held.rows_for("Simulating without new rows").expanded(held.weighting)
            frame, rows = sample.frame.iloc[sample.positions], sample.rows
            if (weights := held.weighting.weights) is not None:
                frame = frame.assign(**{weights: 1}).reset_index(drop=True)
        else:
            frame, rows = (
                (table := new_table(new)).frame,
                form.rows_to_simulate(table, held.estimates),
            )
        drawn, frame = (
            form.simulator(rows, held.estimates)(np.random.default_rng(seed)),
            frame.copy(),
        )
        for name, values in form.outcome_columns(drawn.outcome).items():
            frame[name] = values
        return frame if drawn.weight.all() else frame[drawn.weight > 0]

    def delta(self, fn: Callable[[Any], Any], *, level: float = 0.95) -> Derived:
        """A JAX function of the parameters, given as a dict, with its covariance and interval."""
        return delta_method(self._held, fn, level)

    def profile(self, term: str, *, level: float = 0.95) -> tuple[float, float]:
        """The profile-likelihood interval of a term."""
        return profile_interval(self._held, self._held.position(term), level)

    def wald_test(self, terms: str | Sequence[str]) -> pd.Series:
        """The test that terms are all 0. A factor's name stands for all its columns."""
        return hypotheses.wald_test(self._held, names_of(terms))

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
        return Bootstrap(Replicates.drawn(self._held, n, seed, kind, executor, progress))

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
        how = QResampling(
            n, seed, refit, resample, refit if wild is None else wild, level, executor, progress
        )
        return self._held.able(abilities.TestsQ, "Q tests").q_test(self._held, how)

    def overdispersion_test(self) -> pd.Series:
        """The likelihood-ratio test of a Poisson model against the negative binomial."""
        form = self._held.able(abilities.TestsOverdispersion, "Tests of overdispersion")
        result = form.overdispersion_test(self._held)
        self._held.weighting.warn_if_ignored("This likelihood-ratio test")
        return result

    def annual_change(self, time: str, new: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """The percent change in the rate per unit of `time`, overall or at each row of `new`."""
        if new is None:
            return percent_change(self._held, time, level)
        form, estimates = (
            self._held.able(abilities.HasRates, "Changes at given rows"),
            self._held.estimates,
        )
        return with_intervals(form.rate_changes(estimates, new_table(new), time), estimates, level)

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
        form, estimates = (
            self._held.able(abilities.HasRates, "Standardised rates"),
            self._held.estimates,
        )
        how = Averaging(names_of(strata), standard, names_of(by), ages, per, average)
        return with_intervals(form.averaged_rates(estimates, new_table(new), how), estimates, level)

    @property
    def breaks(self) -> list[float] | None:
        """A piecewise model's breaks, on the data's own time scale."""
        return self._held.form.breaks if isinstance(self._held.form, HasBaseline) else None

    def baseline(self, level: float = 0.95) -> pd.DataFrame:
        """A piecewise model's hazard in each interval, where all covariates are 0."""
        return self._held.able(HasBaseline, "Baseline hazards").baseline(self._held, level)

    @property
    def shifts(self) -> pd.DataFrame | None:
        """Each shift with its 95% profile interval: `column, level, estimate, lower, upper`."""
        held = self._held
        table = held.form.shifts(held, 0.95) if isinstance(held.form, HasBaseline) else None
        if table is not None and held.estimates.roles.fixed.any() and len(table):
            if held.weighting.is_survey:
                raise DataError(
                    "A shift's profile does not hold under survey weights. Use bootstrap()."
                )
            held.weighting.warn_if_ignored("A shift's interval", "bootstrap() uses them.")
        return table

    def shift_profile(self) -> pd.DataFrame:
        """The profile log-likelihood of each estimated shift."""
        table = self._held.able(HasBaseline, "Shifts").shift_profile(self._held)
        self._held.weighting.warn_if_ignored("A profile", "bootstrap() uses them.")
        return table

    def relative_risks(self, new: Any, *, level: float = 0.95) -> pd.DataFrame:
        """Competing risks' tau, gamma, theta, beta and omega for the subgroups in `new`."""
        return self._held.able(HasBaseline, "Relative risks").relative_risks(
            self._held, new_table(new), level
        )

    @property
    def pytree(self) -> Any:
        """The estimates as `delta` hands them over: for `Custom`, shaped like its `init`."""
        return as_argument(self._held, dict(zip(self._held.index, self._held.params, strict=True)))

    def plot(self, kind: str | None = None, ax: Any = None, *, new: Any = None) -> Any:
        """Draw "forest", "survival", "hazard", "incidence", "shifts"...; returns the axes."""
        return printing.plot(self._held, kind, new, ax)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page with the tables, notes and plots."""
        from jaxph._report.html import as_page

        write_atomically(
            path, as_page(self._document(), dict(printing.fit_figures(self._held).values()))
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, with none of the data's rows. `load` reads it."""
        save_fit(self._model, self._held, path)

    def _document(self) -> Document:
        return printing.fit_document(self._held)


def anova(*fits: Fit) -> pd.DataFrame:
    """The analysis of deviance: each fit is tested against the one before it.

    Neighbours must be nested, in either order, and fitted to the same rows. The `statistic` is
    twice the gain in log-likelihood, or F for least squares with an unknown variance.
    """
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise DataError("anova takes two or more fits: anova(smaller, larger).")
    return hypotheses.analysis_of_deviance([contents(fit) for fit in fits])
