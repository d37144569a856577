"""One fit as inference works on it, and the terms of many as users read them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jaxph._errors import DataError, find_term
from jaxph._inference.estimates import STATUS_NAMES, Estimates
from jaxph._inference.form import Form, TermList
from jaxph._inference.sample import Sample, Weighting
from jaxph._inference.scales import critical_value, from_line, slope_at, two_sided_p
from jaxph._solvers.maximize import Solver
from jaxph._solvers.newton import Newton

Ability = TypeVar("Ability")

RATIO_COLUMNS = {"ratio": "estimate", "ratio_lower": "lower", "ratio_upper": "upper"}


class Reported(NamedTuple):
    """Arrays (fit, term) on each term's interval scale, with limits made exact."""

    values: np.ndarray  # infinite on a limit; NaN where aliased, undetermined or absent
    errors: np.ndarray
    unbounded: np.ndarray
    unmeasured: np.ndarray  # where a sandwich gives an error of 0, which is shown as NaN


@dataclass(frozen=True, eq=False)
class Fitted:
    """A form with the estimates of one fit and, unless it was loaded or given, its rows."""

    form: Form[Any, Any, Any, Any]
    estimates: Estimates[Any]
    weighting: Weighting
    data_notes: Sequence[str]
    sample: Sample | None = None
    solver: Solver = Newton()  # noqa: RUF009

    @cached_property
    def reported(self) -> Reported:
        return reported_terms(self.form.terms, self.estimates)

    @cached_property
    def predicting(self) -> Estimates[Any]:
        """The estimates that predictions take."""
        return self.form.for_predictions(self.estimates, self.sample)

    @cached_property
    def shown(self) -> np.ndarray:
        """The positions, among the form's terms, of those that this fit has."""
        return np.flatnonzero(self.estimates.roles.present[0])

    @cached_property
    def index(self) -> pd.Index:
        return pd.Index([self.form.terms.names[i] for i in self.shown], name="term")

    @cached_property
    def statistics(self) -> dict[str, float]:
        """Those that the model has, by name."""
        found = self.estimates.statistics._asdict().items()
        return {name: float(values[0]) for name, values in found if values is not None}

    def statistic(self, name: str) -> float | None:
        """One of them, or None. Counts are integers where they are whole."""
        value = self.statistics.get(name)
        is_count = name in ("n_rows", "n_params", "df_resid")
        return int(value) if is_count and value is not None and value.is_integer() else value

    @property
    def status(self) -> str:
        return str(STATUS_NAMES[self.estimates.status[0]])

    @property
    def params(self) -> np.ndarray:
        """The terms shown, on their natural scales."""
        return from_line(self.form.terms.scales, self.reported.values[0])[self.shown]

    @property
    def std_errors(self) -> np.ndarray:
        stretch = slope_at(self.form.terms.scales, self.reported.values[0])
        return (self.reported.errors[0] * stretch)[self.shown]

    def position(self, term: str) -> int:
        """Where a term that a user names is among the form's."""
        return self.form.terms.names.index(find_term(term, self.index))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        columns = summary_columns(self.form.terms, self.estimates, level)
        return pd.DataFrame({n: v[0, self.shown] for n, v in columns.items()}, self.index)

    def covariance(self, terms: np.ndarray, model_based: bool = False) -> np.ndarray:
        """The covariance of `terms` on their natural scales; NaN where there is none."""
        estimates, reported = self.estimates, self.reported
        stretch = slope_at(self.form.terms.scales, reported.values[0])[terms]
        stretch = np.where(np.isnan(reported.errors[0, terms]), np.nan, stretch)
        factors = (model_based and estimates.model_based) or estimates.covariance
        inner = factors.of_sums(estimates.slopes, terms, np.eye(len(terms)), full=True)
        return inner * np.outer(stretch, stretch)

    def rows_for(self, purpose: str) -> Sample:
        """The rows, which `purpose` cannot do without."""
        if self.sample is None:
            raise DataError(
                f"{purpose}: this needs the rows that were fitted, which a loaded or published "
                "fit does not hold. Fit the model to the data again."
            )
        return self.sample

    def able(self, ability: type[Ability], what: str) -> Ability:
        """The form, if it has the `ability` that gives `what`."""
        if not isinstance(self.form, ability):
            model = self.form.title.partition(":")[0]
            why = " with a frailty. Fit the model without it"
            why *= isinstance(getattr(self.form, "host", None), ability)
            raise DataError(f"{what} are not available for {model} fits{why}.")
        return self.form


def vanishes(spread: np.ndarray, model_based: np.ndarray) -> np.ndarray:
    """Where a sandwich's spread is only rounding error, as for rows that are fitted exactly."""
    return (spread < 1e-5 * model_based) | (np.isnan(model_based) & ~np.isnan(spread))


@np.errstate(all="ignore")
def reported_terms(terms: TermList, estimates: Estimates[Any]) -> Reported:
    values, roles = np.array(estimates.values), estimates.roles
    errors = np.sqrt(np.maximum(estimates.covariance.variances(estimates.slopes), 0))
    unbounded, unmeasured = np.zeros((2, *values.shape), dtype=bool)
    if len(odd := np.flatnonzero(estimates.is_flat)):
        slopes = estimates.slopes[odd]
        noise = 1e-6 * errors[odd] + 1e-8 * np.linalg.norm(slopes, axis=2)
        loose, limit = limits(slopes, estimates.flat[odd], estimates.drift[odd], noise)
        unbounded[odd] = loose & np.isfinite(values[odd])
        as_found = np.isnan(limit) & (np.arange(len(terms)) < terms.n_always_shown)
        values[odd] = np.where(unbounded[odd] & ~as_found, limit, values[odd])
    void = roles.aliased | ~roles.present | estimates.failed[:, None]
    values[void] = np.nan
    errors[~np.isfinite(values) | unbounded | roles.fixed | roles.limiting] = np.nan
    if estimates.model_based is not None:
        usual = np.sqrt(np.maximum(estimates.model_based.variances(estimates.slopes), 0))
        errors[unmeasured := vanishes(errors, usual)] = np.nan
    return Reported(values, errors, unbounded & ~void, unmeasured)


def limits(
    slopes: np.ndarray, flat: np.ndarray, drift: np.ndarray, noise: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Which quantities move along a flat direction, and where they end: ±inf, or NaN."""
    moves = np.linalg.norm(slopes @ flat, axis=-1)
    travel = (slopes @ drift[..., None])[..., 0]
    length = np.linalg.norm(drift, axis=-1)[..., None]
    # A covariate in large units has a small coefficient, however far its effect has run.
    far = (np.abs(travel) > 0.1) | (np.abs(travel) > 10 * moves)
    decided = (np.abs(travel) > 1e-3 * moves * length) & far
    return moves > np.nan_to_num(noise), np.where(decided, np.copysign(np.inf, travel), np.nan)


@np.errstate(all="ignore")
def summary_columns(terms: TermList, estimates: Estimates, level: float) -> dict[str, np.ndarray]:
    """The columns of a summary, each (fit, term)."""
    values, errors = reported_terms(terms, estimates)[:2]
    df = None if estimates.statistics.df_t is None else estimates.statistics.df_t[:, None]
    reach = critical_value(level, df) * errors
    # A parameter that must be positive cannot be tested against 0 by its standard error.
    tested = np.where(np.array(terms.scales) == "identity", values / errors, np.nan)
    columns = {
        "estimate": from_line(terms.scales, values),
        "std_error": errors * slope_at(terms.scales, values),
        "lower": from_line(terms.scales, values - reach),
        "upper": from_line(terms.scales, values + reach),
        "p_value": two_sided_p(tested, df),
    }
    return with_ratios(columns, terms.is_ratio)


@np.errstate(over="ignore")
def with_ratios(columns: dict[str, np.ndarray], is_ratio: Sequence[bool]) -> dict[str, np.ndarray]:
    """`columns` with exp of the estimate and its limits, for the terms where that is a ratio."""
    wanted = RATIO_COLUMNS.items() if any(is_ratio) else ()
    return {**columns, **{n: np.where(is_ratio, np.exp(columns[c]), np.nan) for n, c in wanted}}
