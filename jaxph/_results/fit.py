"""A fitted model, as users hold it."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxph._columns.frames import names_of
from jaxph._columns.table import as_times, new_table
from jaxph._errors import DataError, check_count
from jaxph._hazards import comparisons, curves
from jaxph._hazards.form import HazardForm
from jaxph._inference import abilities, hypotheses
from jaxph._inference.abilities import Averaging, HasBaseline, QResampling, Request
from jaxph._inference.fitted import Fitted
from jaxph._inference.predictions import with_intervals
from jaxph._inference.profile import profile_interval
from jaxph._inference.training import loss_history, why_no_errors, with_errors
from jaxph._inference.variates import Variates
from jaxph._records import one_fit
from jaxph._report.atomic import write_atomically
from jaxph._report.document import Document
from jaxph._report.labels import Labels, labelled
from jaxph._results import printing
from jaxph._results.bootstrap import Bootstrap, Replicates, prediction
from jaxph._results.carrying import Keep, carrying
from jaxph._results.delta import Derived, as_argument, delta_method, percent_change
from jaxph._results.effects import plot_term
from jaxph._results.front import Displayed, Front, contents
from jaxph._results.saving import save_fit


def _statistic(name: str, doc: str) -> Any:
    number = cached_property(lambda fit: contents(fit).statistic(name))
    number.__doc__ = doc
    return number


class Fit(Front[Fitted], Displayed):
    """A fitted model. `model.fit`, `fits[key]` and `load` make one.

    Throughout, `new` is a table or dict of rows, needless if the model reads no columns, and
    `level` is the coverage of intervals. A statistic that a model lacks is None. The examples use
    the data sets `mgus`, `road` ("road_deaths") and `denmark`, and these three fits.

    Example:
        >>> model = jp.PiecewiseExponential("Surv(followup, death) ~ age", breaks=[0, 60, 432])
        >>> fit = model.fit(mgus)
        >>> trend = jp.Poisson("deaths ~ year + age_group", exposure="person_years").fit(road)
        >>> men = denmark.query("age >= 60 and sex == 'male'")
        >>> counts = "Counts(age, age + 1, deaths, person_years)"
        >>> law = jp.Parametric(counts, transform="gompertz", period="year").fit(men)
    """

    loglik = _statistic("loglik", "The log-likelihood, with its constants.")
    deviance = _statistic("deviance", "Twice the log-likelihood short of a saturated model's.")
    pearson = _statistic("pearson", "Pearson's chi-square.")
    df_resid = _statistic("df_resid", "The observations less the parameters.")
    aic = _statistic("aic", "Akaike's information criterion.")
    bic = _statistic("bic", "Schwarz's criterion. n is the rows, a table's cells or Cox's events.")
    q = _statistic("q", "The Q statistic of a mortality law.")
    n_rows = _statistic("n_rows", "The rows used, each counted by its frequency weight.")
    n_params = _statistic("n_params", "The parameters estimated.")

    def __init__(self, model: Any, held: Fitted) -> None:
        super().__init__(held)
        self._model = model

    @cached_property
    def _measured(self) -> Fitted:
        """What it holds, with any errors that an unfinished Adam left for their first use."""
        return with_errors(self._held)

    def _needing_errors(self) -> Fitted:
        if self._measured.estimates.lacks_errors:
            raise DataError(why_no_errors(self._held.form))
        return self._measured

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._model

    @property
    def status(self) -> str:
        """One of "converged", "boundary" (on a limit) and "stopped" (by an unfinished Adam)."""
        return self._measured.status

    @property
    def notes(self) -> list[str]:
        """What the reader should know: rows left out, aliased terms, estimates on a limit."""
        return printing.fit_notes(self._measured)

    @property
    def history(self) -> pd.DataFrame | None:
        """For `Custom` and Adam: `step, loss` and any `held_out_loss`, from step 0."""
        return loss_history(self._held)

    @property
    def params(self) -> pd.Series:
        """The estimates, by term."""
        return pd.Series(self._held.params, self._held.index, name="estimate")

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors, by term."""
        return pd.Series(self._measured.std_errors, self._held.index, name="std_error")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`."""
        held = self._needing_errors()
        return pd.DataFrame(held.covariance(held.shown), held.index, held.index)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The terms with their Wald intervals.

        Args:
            level: The intervals' coverage.

        Returns:
            By term: `estimate, std_error, lower, upper, p_value`, and any `ratio` with its limits.

        Example:
            >>> fit.summary().loc["age", ["ratio", "ratio_lower", "ratio_upper"]].round(3).tolist()
            [1.058, 1.052, 1.065]
        """
        return self._measured.summary(level)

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
        keep: Keep = False,
    ) -> pd.DataFrame:
        """Predictions, with intervals by the delta method.

        Args:
            new, level: The rows to predict for, and the intervals' coverage.
            kind: For hazard models "survival" (the default), "hazard", "cumulative_hazard",
                "incidence", "net" or "restricted_mean". For regressions "rate", "count",
                "probability" or "mean".
                For `MultiState` also "occupancy" (the default) and "time_in_state".
            times, start: When to predict, and a time to which survival is given.
            without: One or more causes to remove.
            state: For `MultiState`, the state at the start.
            frailty: A frailty to predict at; by default the population is averaged over.
            keep: Columns of `new` to repeat after `row`, or True for all.

        Returns:
            A long frame: `row, time, cause, estimate, lower, upper`.

        Example:
            >>> fit.predict({"age": [70]}, times=60).estimate.round(3).item()
            0.699
        """
        quantity = prediction(self._held, new, Request(kind, times, start, without, state, frailty))
        return carrying(with_intervals(quantity, self._held.predicting, level), new, keep)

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
    ) -> pd.DataFrame:
        """A hazard model's curves averaged over a population, with some columns set for everyone.

        Args:
            kind, times, start, without, state, frailty, level: As in `predict`.
            at: The columns to set, each with its values. Every combination gets a curve.
            over: The rows to average over; by default those fitted, with their weights.
            contrast: "difference" or "ratio" compares each setting with the first.

        Returns:
            The `at` columns, then `time, cause, estimate, std_error, lower, upper`. The intervals
            take the rows as fixed.

        Example:
            >>> fit.standardized(at={"age": [60, 70]}, times=60).estimate.round(3).tolist()
            [0.816, 0.699]
        """
        held, request = self._held, Request(kind, times, start, without, state, frailty)
        parts = comparisons.standardized(held, request, comparisons.Standard(at, over, contrast))
        frames = [with_intervals(part, held.predicting, level, errors=True) for part in parts]
        return pd.concat(frames, ignore_index=True)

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
    ) -> pd.DataFrame:
        """A hazard model's curves for some rows, against those for others.

        Args:
            new, reference: The rows, and one reference for all or one for each.
            kind, times, start, without, state, frailty, level: As in `predict`.
            scale: "ratio" or "difference".

        Returns:
            A long frame: `row, time, cause, estimate, std_error, lower, upper`.

        Example:
            >>> ratio = fit.contrast({"age": [80]}, {"age": [70]}, "hazard", times=12)
            >>> ratio.estimate.round(2).item()
            1.76
        """
        request = Request(kind, times, start, without, state, frailty)
        quantity = comparisons.contrasted(self._held, new, reference, request, scale)
        return with_intervals(quantity, self._held.predicting, level, errors=True)

    def quantile(
        self,
        new: Any = None,
        p: Any = 0.5,
        *,
        kind: str = "incidence",
        ever: bool = False,
        start: Any = None,
        level: float = 0.95,
        keep: Keep = False,
    ) -> pd.DataFrame:
        """The time by which a share has had the event; NaN if that is never reached.

        Args:
            new, level: The rows to predict for, and the intervals' coverage.
            p, ever: One or more shares; with `ever`, of those who have the event by the end.
            kind: "incidence" or "net" for each competing cause, or "survival" for any cause.
            start: A time to which survival is given.
            keep: As in `predict`.

        Returns:
            A long frame: `row, p, cause, estimate, lower, upper`.

        Example:
            >>> fit.quantile({"age": [70]}).estimate.round(1).item()
            99.5
        """
        shares, estimates = as_times(p, "p"), self._held.predicting
        if not ((shares > 0) & (shares < 1)).all():
            raise DataError(f"p must lie between 0 and 1, such as 0.5, not {p!r}.")
        form = self._held.able(HazardForm, "Quantiles")
        quantity = form.quantiles(estimates, new_table(new), shares, kind, bool(ever), start)
        return carrying(with_intervals(quantity, estimates, level), new, keep)

    def life_table(
        self,
        new: Any = None,
        *,
        times: Any = None,
        without: Any = None,
        level: float = 0.95,
        keep: Keep = False,
    ) -> pd.DataFrame:
        """A hazard model's life table.

        Args:
            new, level: The rows to make a table for, and the intervals' coverage.
            times, without: The intervals' bounds, by default the breaks, and causes to remove.
            keep: As in `predict`.

        Returns:
            For each row and interval, `hazard, q, survival, incidence` and more, with limits.

        Example:
            >>> fit.life_table({"age": [70]}).q.round(3).tolist()
            [0.301, 0.957]
        """
        table, estimates = new_table(new), self._held.predicting
        subjects = self._held.able(HazardForm, "Life tables").followed(table, estimates)
        quantity = curves.life_table(subjects, table, times, without)
        return carrying(with_intervals(quantity, estimates, level), new, keep)

    def life_expectancy(
        self, new: Any = None, *, ages: Any = None, level: float = 0.95, keep: Keep = False
    ) -> pd.DataFrame:
        """The mean remaining life, under a law or a piecewise fit with an open last interval.

        Args:
            new, level: The rows to predict for, and the intervals' coverage.
            ages: One or more ages reached; by default the first that was fitted.
            keep: As in `predict`.

        Returns:
            A long frame: `row, age, estimate, lower, upper`.

        Example:
            >>> law.life_expectancy(ages=65).estimate.round(1).item()
            14.2
        """
        table, estimates = new_table(new), self._held.predicting
        subjects = self._held.able(HazardForm, "Life expectancies").followed(table, estimates)
        quantity = curves.life_expectancy(subjects, table, ages)
        return carrying(with_intervals(quantity, estimates, level), new, keep)

    def residuals(self, kind: str = "deviance") -> pd.Series | pd.DataFrame:
        """The residuals of the rows that were fitted.

        Args:
            kind: "deviance", "pearson" or "response" (for records, "martingale"). A Cox fit also
                has "schoenfeld", "score" and "dfbeta".

        Returns:
            A series with the data's index, or a frame with a column for each cause or term.
            Schoenfeld's have a row for each event.

        Example:
            >>> np.allclose((trend.residuals() ** 2).sum(), trend.deviance)
            True
        """
        sample = self._held.rows_for("Residuals")
        with np.errstate(all="ignore"):
            found = self._held.able(abilities.Predicts, "Residuals").residuals(self._held, kind)
        index = sample.frame.index[sample.positions]
        if None in found:
            return pd.Series(found[None], index, name=kind)
        frame = pd.DataFrame(found, index)
        return frame.dropna(how="all") if kind == "schoenfeld" else frame

    def proportionality_test(self, transform: str = "km") -> pd.DataFrame:
        """Score tests that the effects of a Cox or piecewise model do not change with time.

        Args:
            transform: The scale of time on which an effect may drift: "km" (one less the
                Kaplan-Meier curve), "rank", "identity" or "log".

        Returns:
            `statistic, df, p_value` for each term of the formula, and then for all as "global".

        Example:
            >>> list(fit.proportionality_test().index)
            ['age', 'global']
        """
        form = self._held.able(abilities.TestsProportionality, "Tests of proportionality")
        table = form.proportionality_test(self._held, transform)
        remedy = "Fit the change with time(), and use wald_test."
        self._held.weighting.warn_if_ignored("This score test", remedy)
        return table

    def concordance(self) -> pd.Series:
        """Harrell's C for a Cox fit: how often the earlier of two events had the higher risk.

        Returns:
            `estimate, std_error`.

        Example:
            >>> jp.Cox("Surv(followup, death) ~ age").fit(mgus).concordance().round(2).tolist()
            [0.66, 0.01]
        """
        return self._held.able(abilities.HasRiskSets, "Concordances").concordance(self._held)

    def simulate(self, new: Any = None, *, seed: int) -> pd.DataFrame:
        """Draw outcomes from the model.

        Args:
            new, seed: The rows, by default those fitted, and the seed of the draws.

        Returns:
            A copy of the rows with new outcomes. For `MultiState`, the spells of whole histories.

        Example:
            >>> trend.simulate(seed=1).shape == road.shape
            True
        """
        check_count("seed", seed, 0)
        held, form = self._held, self._held.able(abilities.Simulates, "Simulations")
        table = None if new is None else new_table(new)
        if (spells := form.histories(held, table, seed)) is not None:
            return spells
        if table is None:
            sample = held.rows_for("Simulating without new rows").expanded(held.weighting)
            frame, rows = sample.frame.iloc[sample.positions], sample.rows
            if (weights := held.weighting.weights) is not None:
                frame = frame.assign(**{weights: 1}).reset_index(drop=True)
        else:
            frame, rows = table.frame, form.rows_to_simulate(table, held.predicting)
        drawn = one_fit(form.simulator(rows, held.predicting)(Variates([seed])))
        frame = frame.copy()
        for name, values in form.outcome_columns(drawn.outcome).items():
            frame[name] = values
        return frame if drawn.weight.all() else frame[drawn.weight > 0]

    def delta(self, fn: Callable[[Any], Any], *, level: float = 0.95) -> Derived:
        """The delta method, for any function of the parameters.

        Args:
            fn: A JAX function from a dict of the terms to a number, an array or a dict of these.
            level: The intervals' coverage.

        Returns:
            Its `estimate`, `std_error`, `lower`, `upper` and `cov`.

        Example:
            >>> round(fit.delta(lambda p: jnp.exp(10 * p["age"])).estimate, 2)
            1.76
        """
        return delta_method(self._needing_errors(), fn, level)

    def profile(self, term: str, *, level: float = 0.95) -> tuple[float, float]:
        """A profile-likelihood interval.

        Args:
            term, level: The term's name, and the interval's coverage.

        Returns:
            The lower and upper limits.

        Example:
            >>> [round(limit, 4) for limit in fit.profile("age")]
            [0.0505, 0.063]
        """
        return profile_interval(self._needing_errors(), self._held.position(term), level)

    def wald_test(self, terms: str | Sequence[str]) -> pd.Series:
        """The test that terms are all 0. It uses robust errors if the fit has them.

        Args:
            terms: One or more names. A factor's name stands for all its columns.

        Returns:
            `statistic, df, p_value`: a chi-square, or an F where intervals use Student's t.

        Example:
            >>> trend.wald_test("age_group").round().tolist()
            [1259.0, 2.0, 0.0]
        """
        return hypotheses.wald_test(self._needing_errors(), names_of(terms))

    def bootstrap(
        self,
        n: int,
        *,
        seed: int,
        kind: str | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Fit the model again to resamples.

        Args:
            n, seed: The number of replicates, and the seed of their draws.
            kind: "row", "cluster" or "parametric". By default by cluster if the fit has clusters,
                parametric for a table of intervals with model-based errors, and otherwise by row.
            executor, progress: Where the work runs, and whether a bar shows, as in `fit_by`.

        Returns:
            The replicates, which give intervals for terms, predictions and functions.

        Example:
            >>> fit.bootstrap(200, seed=1).replicates.shape
            (200, 3)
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

        Args:
            n, seed: The number of replicates, and the seed of their draws.
            refit: Whether each replicate fits the law again. False is a conservative shortcut.
            resample: "ages", or "periods" to keep the correlation between ages.
            wild: Whether values are reflected about the law, which keeps the test's level and is
                the default with `refit`. False draws them with replacement, which is conservative.
            level: The share of the replicates that lie below `bound`.
            executor, progress: Where the work runs, and whether a bar shows, as in `fit_by`.

        Returns:
            The test, with `statistic`, `bound`, `p_value` and `replicates`.

        Example:
            >>> law.q_test(99, seed=1, refit=False).p_value > 0.05
            True
        """
        wild = refit if wild is None else wild
        how = QResampling(n, seed, refit, resample, wild, level, executor, progress)
        return self._held.able(abilities.TestsQ, "Q tests").q_test(self._held, how)

    def overdispersion_test(self) -> pd.Series:
        """The likelihood-ratio test of a Poisson model against the negative binomial.

        Returns:
            `statistic, p_value`, and the negative binomial's `alpha`.

        Example:
            >>> trend.overdispersion_test().round(2).tolist()
            [3930.72, 0.0, 0.17]
        """
        form = self._held.able(abilities.TestsOverdispersion, "Tests of overdispersion")
        result = form.overdispersion_test(self._held)
        self._held.weighting.warn_if_ignored("This likelihood-ratio test")
        return result

    def annual_change(
        self, time: str, new: Any = None, *, level: float = 0.95, keep: Keep = False
    ) -> pd.DataFrame:
        """The percent change in the rate per unit of time.

        Args:
            time, level: The column of time, and the intervals' coverage.
            new: Rows at which to find the change, needed unless `time` is one linear term.
            keep: As in `predict`.

        Returns:
            A frame with `estimate, lower, upper`, in percent.

        Example:
            >>> trend.annual_change("year").estimate.round(2).item()
            -3.96
        """
        if new is None:
            return carrying(percent_change(self._held, time, level), new, keep)
        form = self._held.able(abilities.HasRates, "Changes at given rows")
        estimates = self._held.estimates
        quantity = form.rate_changes(estimates, new_table(new), time)
        return carrying(with_intervals(quantity, estimates, level), new, keep)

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
        """A count regression's rates, averaged over a standard population.

        Args:
            new, strata, by: A row for each stratum and group, and the columns that name these.
            standard: A built-in name, "pooled", "equal", or a table of the `strata` and `weight`.
            ages: The only range to keep, such as "65+".
            per, level: The exposure that a rate is for, and the intervals' coverage.
            average: "rate", or "log" to average the log rates.

        Returns:
            For each group, the `by` columns and `estimate, lower, upper`.

        Example:
            >>> new = {"year": [2000] * 3, "age_group": ["15-39", "40-59", "60+"]}
            >>> rates = trend.standardized_rates(new, strata="age_group", standard="equal", per=1e5)
            >>> rates.estimate.round(1).item()
            10.2
        """
        form = self._held.able(abilities.HasRates, "Standardised rates")
        estimates = self._held.estimates
        how = Averaging(names_of(strata), standard, names_of(by), ages, per, average)
        return with_intervals(form.averaged_rates(estimates, new_table(new), how), estimates, level)

    @property
    def breaks(self) -> list[float] | None:
        """A piecewise model's breaks, on the data's own time scale."""
        return self._held.form.breaks if isinstance(self._held.form, HasBaseline) else None

    def baseline(self, level: float = 0.95) -> pd.DataFrame:
        """A piecewise model's hazard in each interval, where all covariates are 0.

        A Cox fit gives the cumulative hazard instead, with `time` for `start, end`.

        Args:
            level: The intervals' coverage.

        Returns:
            `start, end, estimate, std_error, lower, upper`, beside any stratum and cause.

        Example:
            >>> fit.baseline().estimate.round(6).tolist()
            [0.000113, 0.00016]
        """
        if isinstance(self._held.form, abilities.HasRiskSets):
            return self._held.form.cumulative_baseline(self._held, level)
        return self._held.able(HasBaseline, "Baseline hazards").baseline(self._held, level)

    @property
    def shifts(self) -> pd.DataFrame | None:
        """Each shift with its 95% profile interval: `column, level, estimate, lower, upper`."""
        held = self._held
        table = held.form.shifts(held, 0.95) if isinstance(held.form, HasBaseline) else None
        if table is not None and table["lower"].notna().any():
            held.weighting.warn_if_ignored("A shift's interval", "bootstrap() uses them.")
        return table

    def shift_profile(self) -> pd.DataFrame:
        """The profile log-likelihood of each estimated shift.

        Returns:
            A row for each shift tried: `column, level, shift, loglik, deviance`.

        Example:
            >>> formula = "LifeTable(age, age + 1, marriage, at_risk, withdrawn) ~ education"
            >>> model = jp.PiecewiseExponential(formula, shift=jp.Shift("education"))
            >>> list(model.fit(jp.datasets.load("first_union_simulated")).shift_profile())
            ['column', 'level', 'shift', 'loglik', 'deviance']
        """
        table = self._held.able(HasBaseline, "Shifts").shift_profile(self._held)
        self._held.weighting.warn_if_ignored("A profile", "bootstrap() uses them.")
        return table

    def relative_risks(self, new: Any, *, level: float = 0.95) -> pd.DataFrame:
        """A piecewise model's ratios of hazards, between subgroups and between causes.

        Args:
            new: A row for each subgroup. Its reference is the first with its stratum and shifts.
            level: The intervals' coverage.

        Returns:
            A long frame of each `measure`: tau, gamma, theta, beta, omega and lambda.

        Example:
            >>> risks = fit.relative_risks({"age": [70, 80]})
            >>> risks.query("measure == 'tau'").estimate.round(2).tolist()
            [1.0, 1.76]
        """
        form = self._held.able(HasBaseline, "Relative risks")
        return form.relative_risks(self._held, new_table(new), level)

    def frailties(self, level: float = 0.95) -> pd.DataFrame:
        """Each group's frailty, given its rows and with the estimates taken as known.

        Args:
            level: The intervals' coverage.

        Returns:
            The groups' columns, their `events`, those `expected` at a frailty of 1, and the mean
            frailty with its limits: `estimate, lower, upper`.

        Example:
            >>> model = jp.Parametric("Surv(days, infection) ~ age + sex", frailty="patient")
            >>> model.fit(jp.datasets.load("kidney")).frailties().estimate[:2].round(2).tolist()
            [1.51, 1.38]
        """
        if not isinstance(form := self._held.form, abilities.HasFrailties):
            raise DataError("This fit has no frailty. Give the model one, as in frailty='family'.")
        return form.frailties(self._held, level)

    @property
    def pytree(self) -> Any:
        """The estimates as `delta` hands them over: for `Custom`, shaped like its `init`."""
        return as_argument(self._held, dict(zip(self._held.index, self._held.params, strict=True)))

    def plot(
        self,
        kind: str | None = None,
        ax: Any = None,
        *,
        new: Any = None,
        term: str | None = None,
        labels: Labels = None,
    ) -> Any:
        """Draw the fit.

        Args:
            kind: "forest", "survival", "hazard", "incidence", "mortality", "shifts",
                "schoenfeld", "effect", "occupancy", "frailties" or "loss", if the model has it.
            term: The one term for "schoenfeld". For "effect", the numeric column whose hazard
                ratio is drawn, against its median or against the one `new` row.
            ax, new: Matplotlib axes to draw on, and rows to draw curves for.
            labels: Your own words for columns, levels, terms or "time", as in {"M": "men"}.

        Returns:
            The axes.

        Example:
            >>> fit.plot("survival", new={"age": [70]}).figure.savefig("survival.png")
        """
        with labelled(labels):
            if kind == "effect" or term is not None:
                return plot_term(self._held, kind, term, new, ax)
            return printing.plot(self._measured, kind, new, ax)

    def report(self, path: str | os.PathLike[str], *, labels: Labels = None) -> None:
        """Write one self-contained HTML page with the tables, notes and plots.

        Args:
            path, labels: The file to write, and your own words, as in `plot`.

        Example:
            >>> trend.report("trend.html")
        """
        from jaxph._report.html import as_page

        with labelled(labels):
            figures = dict(printing.fit_figures(self._measured).values())
            write_atomically(path, as_page(self._document(), figures))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, with none of the data's rows. `load` reads it.

        Args:
            path: The file to write.

        Example:
            >>> fit.save("fit.json")
        """
        save_fit(self._model, self._held, path)

    def _document(self) -> Document:
        return printing.fit_document(self._measured)


def anova(*fits: Fit) -> pd.DataFrame:
    """The analysis of deviance: each fit is tested against the one before it.

    Args:
        fits: Two or more fits to the same rows. Neighbours must be nested, in either order.

    Returns:
        A row for each fit, ending in `statistic, df, p_value`. The statistic is twice the gain in
        log-likelihood, or F for least squares with an unknown variance.

    Example:
        >>> models = [jp.Poisson(f"deaths ~ {x}", exposure="person_years") for x in ("1", "sex")]
        >>> jp.anova(*(model.fit(road) for model in models)).statistic.round().tolist()
        [nan, 3814.0]
    """
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise DataError("anova takes two or more fits: anova(smaller, larger).")
    return hypotheses.analysis_of_deviance([contents(fit) for fit in fits])
