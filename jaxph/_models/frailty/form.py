"""A host's form under a shared frailty. The terms are the host's, then the frailty's."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._columns.frames import beside_keys, column
from jaxph._columns.table import Table, as_times
from jaxph._errors import DataError, listing
from jaxph._inference import abilities
from jaxph._inference.abilities import Draw, Figure, Nesting, RowScores
from jaxph._inference.counts import log_factorial
from jaxph._inference.diagnose import diagnose
from jaxph._inference.estimates import Coordinates, Estimates, Roles, Statistics
from jaxph._inference.fitted import Fitted
from jaxph._inference.form import Form
from jaxph._inference.sample import Rows, Weighting
from jaxph._inference.sandwich import row_scores
from jaxph._inference.scales import SCALES, critical_value
from jaxph._inference.variates import Variates
from jaxph._limits import check_limit
from jaxph._models.frailty import estimation, groups
from jaxph._models.frailty.description import Frailty, in_words, term_names
from jaxph._models.frailty.draws import FrailVariates, drawn_frailties
from jaxph._models.frailty.estimation import NEAR_ZERO, Placement
from jaxph._models.frailty.groups import Grouped, GroupedRows, of_host
from jaxph._models.frailty.kernel import BriefKernel, Constants, FrailtyKernel, Host, HostRows
from jaxph._models.frailty.mixing import Mixing
from jaxph._models.frailty.posterior import Posterior
from jaxph._records import as_batch, count_fits, one_fit, unshared
from jaxph._results.model import Reading
from jaxph._solvers.maximize import Solver
from jaxph._solvers.newton import Newton
from jaxph._solvers.problem import Problem, map_fits
from jaxph._solvers.shapes import CHUNK, padded_size

# A host, its rows' `x` and `at`, and its `mapping` and `own` constants.
Hosted = tuple[Host, Any, Any, Any, np.ndarray]
# Past this variance of the log, the integrals lose digits that are printed.
_WIDEST = 16.0


class FrailtyForm(
    Form[Any, Grouped, Any, Any],
    abilities.Predicts,
    abilities.Simulates,
    abilities.Nests,
    abilities.Saves,
    abilities.Scores,
    abilities.Profiles,
    abilities.Plots,
    abilities.HasFrailties,
):
    """It wraps a `host` form, which sees its own covariates and terms as if the frailty were 1."""

    default_bootstrap = "cluster"
    conditions = ("frailty",)
    host_type: ClassVar[Any]
    # Whether the events are counts, whose likelihood has factorials.
    counted = True
    # Where a truncated group's hazards begin.
    origin = 0.0
    # The terms that give way where a direction is flat from the start.
    alias_order: Sequence[int] = ()

    def __init__(self, host: Any, frailty: Frailty) -> None:
        self.host, self.frailty = host, frailty
        self.mixing = Mixing(frailty.family, len(frailty.groups) > 1)
        self.title, self.default_kind = f"{host.title}, {in_words(frailty)}", host.default_kind
        self.most_per_block = min(host.most_per_block, 256)
        terms, names = host.terms, term_names(frailty)
        if clashes := set(names) & set(terms.names):
            raise DataError(f"{min(clashes)!r} names a term and the frailty. Rename a column.")
        scales = ["log"] * len(frailty.groups) + ["logit"] * (frailty.family == "hougaard")
        self.frailty_terms = range(len(terms), len(terms) + len(names))
        self.terms = replace(
            terms,
            names=terms.names + names,
            sources=terms.sources + names,
            scales=terms.scales + scales,
            is_ratio=terms.is_ratio + [False] * len(names),
        )

    @staticmethod
    @abstractmethod
    def events(outcome: Any) -> np.ndarray:
        """Each row's."""

    @abstractmethod
    def placed(self, rows: Rows, coordinates: Coordinates, plain: Estimates) -> Placement:
        """Coordinates for a host's `rows`, from its own and from its `plain` fit."""

    @abstractmethod
    def hosted(self, rows: Rows, placement: Placement) -> Hosted:
        """What the kernel needs of a host's `rows`."""

    @abstractmethod
    def at_unit_frailty(self, rows: Rows, estimates: Estimates) -> np.ndarray:
        """The cumulative hazards (fit, row) of a host's `rows` under its `estimates`."""

    def check(self, table: Table, rows: Rows) -> None:
        """Refuse a host's `rows` if they cannot have this frailty."""

    @classmethod
    def read(
        cls, model: Any, read: Callable[..., Reading], table: Table, how: Weighting
    ) -> Reading:
        """What a model would `read` without a frailty, under the one that it may have."""
        if (frailty := model.frailty) is None:
            return read(table, how)
        if len(table):
            table.leave_out_missing(frailty.groups)
        host, rows, support = read(table, how)
        form, rows = cls(host, frailty), table.compact(rows)
        remedy = "Use fewer strata, intervals or levels."
        check_limit(len(form.terms), _limits.DENSE_PARAMETERS, "Parameters with a frailty", remedy)
        form.check(table, rows)
        rows = groups.with_groups(frailty, table, rows, cls.events(rows.outcome), how)
        size = (rows.covariates.group.max() + 1.0) * len(form.terms)
        check_limit(size, _limits.GROUPS_BY_PARAMETERS, "Groups times parameters", remedy)
        return Reading(form, rows, support)

    def of_host(self, estimates: Estimates) -> Estimates:
        """The host's terms alone, and its coordinates."""
        own, maximum = self.frailty_terms.start, estimates.maximum
        return estimates._replace(
            values=estimates.values[:, :own],
            slopes=estimates.slopes[:, :own],
            aliases=estimates.aliases[:, :own],
            roles=Roles(*(mask[:, :own] for mask in estimates.roles)),
            maximum=maximum and maximum._replace(coordinates=maximum.coordinates.scaling.host),
        )

    def host_fit(self, fitted: Fitted) -> Fitted:
        sample = fitted.sample and replace(fitted.sample, rows=of_host(fitted.sample.rows))
        estimates = self.of_host(fitted.estimates)
        return replace(fitted, form=self.host, estimates=estimates, sample=sample)

    def coordinates(self, rows: GroupedRows, support: Any) -> Coordinates:
        """The host's. Those of the frailty's fit follow from the plain one."""
        return self.host.coordinates(of_host(rows), support)

    def problem(self, rows: GroupedRows, coordinates: Coordinates) -> Problem:
        placement, size = coordinates.scaling, self.mixing.size
        rows = groups.with_divisors(rows, self.origin) if self.frailty.truncated else rows
        host, x, at, mapping, own = self.hosted(of_host(rows), placement)
        events = self.events(rows.outcome)
        sums = groups.groups_of(rows, events)
        kernel = BriefKernel if rows.weight.shape[1] <= 4 * CHUNK else FrailtyKernel
        return Problem(
            kernel(host, self._mixing_for(sums)),
            HostRows(groups.frequencies(rows), rows.covariates.group, events, x, at),
            Constants(sums, mapping, own),
            np.pad(placement.origin, [(0, 0), (0, size)], constant_values=0.5),
            np.pad(placement.free, [(0, 0), (0, size)], constant_values=True),
            cold=False,  # A subsample of rows would split the groups.
        )

    def solve(
        self, rows: GroupedRows, coordinates: Coordinates, solver: Solver, start: Any = None
    ) -> Estimates:
        """Every fit sets out from its own plain fit, which settles the hazards that are 0."""
        if not isinstance(solver, Newton):
            raise DataError("A frailty is fitted by Newton, since Adam's batches split the groups.")
        own, size, count = of_host(rows), self.mixing.size, count_fits(rows)
        if isinstance(coordinates.scaling, Placement):
            coordinates = coordinates.scaling.host
        plain = self.host.solve(own, coordinates, solver)
        with np.errstate(all="ignore"):
            placement = self.placed(own, coordinates, plain)
            plain_value = self.host.statistics(own, plain).loglik + self._factorials(rows)
            coordinates = self._extended(placement, plain)
            problem = self.problem(rows, coordinates)
            sums = problem.shared.groups
            hazard = groups.summed(rows, self.at_unit_frailty(own, plain), sums.events.shape[1])
        roots = unshared(estimation.rough_roots(self.mixing, sums, hazard), count)
        # On a limit the likelihood is too flat to lead back, or to tell the limit from an alias.
        cold = plain.failed | plain.is_flat | plain.roles.limiting.any(axis=1)
        first = np.hstack([np.where(cold[:, None], placement.origin, placement.plain), roots])
        beside = np.hstack([placement.plain, NEAR_ZERO * roots])
        plain_value = np.where(plain.failed, -np.inf, plain_value)
        found = estimation.highest(replace(problem, start=first), solver, beside, plain_value)
        zero = np.pad(estimation.at_zero(self.mixing, found), [(0, 0), (first.shape[1] - size, 0)])
        theta, step = (np.where(zero, 0.0, values) for values in (found.theta, found.step))
        found, free = found._replace(theta=theta, step=step), problem.free & ~zero
        origin = np.hstack([unshared(placement.origin, count), roots])
        fits = diagnose(found, free, origin, coordinates, self.terms_at, self.alias_order)
        fits.values[:, :-size][np.isnan(plain.values) & ~plain.roles.present] = np.nan
        maximum = fits.solved._replace(theta=np.where(zero, NEAR_ZERO, fits.solved.theta))
        fits = fits._replace(one_event=plain.one_event, maximum=maximum)
        return fits.on_limit((fits.values == -np.inf).any(axis=1))

    def terms_at(self, theta: np.ndarray, coordinates: Coordinates) -> tuple[Any, Any]:
        """A frailty's term is the log of the square of its root."""
        values, slopes = super().terms_at(theta, coordinates)
        slopes = np.array(unshared(slopes, len(theta)))
        for i in range(-self.mixing.size, 0):
            values[:, i] = 2 * np.log(np.abs(theta[:, i]))
            slopes[:, i, i] = np.where(theta[:, i] == 0, 0.0, 2 / theta[:, i])
        return values, slopes

    def statistics(self, rows: GroupedRows, estimates: Estimates) -> Statistics:
        """Rows are not independent, so there is no deviance."""
        return Statistics(
            loglik=estimates.solved.value - self._factorials(rows),
            events=np.vecdot(rows.weight, self.events(rows.outcome)),
            n_cells=rows.weight.sum(axis=1) if self.counted else None,
        )

    def scores(self, rows: GroupedRows, estimates: Estimates) -> Iterator[RowScores]:
        """Only their sums over whole groups mean anything."""
        problem, theta = self.problem(rows, estimates.solved.coordinates), estimates.solved.theta
        theta, on_limit = theta.copy(), estimates.values[:, self.frailty_terms] == -np.inf
        theta[:, -self.mixing.size :][on_limit] = 0.0
        found = map_fits(row_scores, problem.kernel, (problem.padded_rows(), problem.shared, theta))
        n_rows = rows.weight.shape[1]
        if self.frailty.truncated:
            found = found[..., :n_rows] - found[..., n_rows : 2 * n_rows]
        return (RowScores(own[:, :n_rows].T) for own in found)

    def profile(self, fitted: Fitted, term: int, level: float) -> tuple[float, float] | None:
        if term not in self.frailty_terms:
            return None
        rows = fitted.rows_for("A profile").batch
        theta, best, coordinates = fitted.estimates.solved
        problem = self.problem(rows, coordinates)
        if fitted.estimates.is_flat[0]:
            theta = np.where(problem.free, problem.start, theta)
        root = float(np.exp(fitted.estimates.values[0, term] / 2))
        place = term - len(self.terms) + theta.shape[1]
        ends = estimation.root_interval(replace(problem, start=theta), place, root, best[0], level)
        with np.errstate(divide="ignore"):
            lower, upper = SCALES[self.terms.scales[term]].from_line(2 * np.log(ends))
        return float(lower), float(upper)

    def notes(self, estimates: Estimates, unbounded: Sequence[str]) -> list[str]:
        names, squares = term_names(self.frailty), self._squares(estimates)
        others = [term for term in unbounded if term not in names]
        notes = self.host.notes(self.of_host(estimates), others)
        zeros = [name for name, square in zip(names, squares, strict=True) if square == 0]
        if len(zeros) == len(names):
            notes.append(
                "The frailty's variance is 0, its limit: the groups differ by no more than chance, "
                "so this is the fit without frailty. profile gives the variance's upper limit."
            )
        elif zeros:
            simpler = "one level of frailty" if self.mixing.nested else "gamma frailty"
            notes.append(f"{zeros[0]} is 0, its limit, so this is the fit with {simpler}.")
        if loose := [term for term in unbounded if term in names]:
            notes.append(f"The data do not determine {listing(loose)}. Use a simpler frailty.")
        if self.frailty.family == "lognormal" and squares.max() > _WIDEST:
            notes.append(f"With a variance above {_WIDEST:g}, the last digits may be inexact.")
        return notes

    def frailties(self, fitted: Fitted, level: float) -> pd.DataFrame:
        critical_value(level)
        sample = fitted.rows_for("The groups' frailties")
        law, (_, group, outer, _) = self._posterior(sample.batch, fitted), sample.rows.covariates
        tails = np.array([1 - level, 1 + level]) / 2

        def table(codes: np.ndarray, names: Sequence[str], *numbers: np.ndarray) -> pd.DataFrame:
            found, first = np.unique(codes, return_index=True)
            keys = {
                name: column(sample.frame, name).iloc[sample.positions[first]] for name in names
            }
            columns = zip(
                ["events", "expected", "estimate", "lower", "upper"], numbers, strict=True
            )
            labels = pd.DataFrame({name: values.array for name, values in keys.items()})
            return beside_keys(labels, {name: values[found] for name, values in columns})

        sums = np.asarray(law.groups.events), law.hazard
        limits = law.quantiles(np.tile(tails, (len(law.hazard), 1)))
        inner = table(group, self.frailty.groups, *sums, law.means(), *limits.T)
        if not self.mixing.nested:
            return inner
        means, limits = law.outer(np.tile(tails, (len(law.groups.outer_copies), 1)))
        totals = (np.bincount(law.groups.outer, values) for values in sums)
        whole = table(outer, self.frailty.groups[:1], *totals, means, *limits.T)
        # The outer groups leave this column empty, which must not round long IDs.
        inner[inner.columns[1]] = inner[inner.columns[1]].convert_dtypes()
        return pd.concat([inner, whole], ignore_index=True)

    def fitted_events(self, fitted: Fitted) -> np.ndarray:
        """Each row's expected events, at its group's mean frailty."""
        rows = fitted.rows_for("Residuals").batch
        frailty = self._posterior(rows, fitted).means()[rows.covariates.group[0]]
        return frailty * self.at_unit_frailty(of_host(rows), self.of_host(fitted.estimates))[0]

    def terms_sharing_columns(self, term: int) -> list[str]:
        return self.host.terms_sharing_columns(term)

    def figure_kinds(self, fitted: Fitted, for_new_rows: bool) -> list[str]:
        return ["frailties"] * (fitted.sample is not None and not for_new_rows)

    def figure(self, fitted: Fitted, kind: str, new: Any) -> Figure:
        from jaxph._report.plots.frailties import ranked

        def draw(ax: Any) -> Any:
            table, last = self.frailties(fitted, 0.95), len(self.frailty.groups) - 1
            return ranked(table[table.iloc[:, last].notna()], list(table.columns[: last + 1]), ax)

        return draw

    def simulator(self, rows: GroupedRows, estimates: Estimates) -> Draw:
        """Rows come repeated for their frequencies. Each replicate draws new frailties."""
        own, covariates = self.of_host(estimates), rows.covariates
        draw = self.host.simulator(of_host(rows), own)
        covariates = covariates._replace(frequency=np.ones(len(rows.weight)))
        batch = as_batch(rows._replace(covariates=covariates))
        sums = one_fit(groups.groups_of(batch, np.zeros((1, 1))))
        outlived = np.zeros(len(sums.events))
        if self.frailty.truncated:
            before = of_host(groups.from_origin(batch, self.origin, to_entry=True))
            outlived = groups.summed(batch, self.at_unit_frailty(before, own), len(outlived))[0]
        law = Posterior(self.mixing, self._squares(estimates), sums, outlived)

        def with_frailties(random: Variates) -> GroupedRows:
            frail = FrailVariates(random, lambda rng: drawn_frailties(law, rng)[covariates.group])
            return draw(frail)._replace(covariates=batch.covariates)

        return with_frailties

    def rows_to_simulate(self, table: Table, estimates: Estimates) -> GroupedRows:
        table.refuse_missing(self.frailty.groups)
        rows = self.host.rows_to_simulate(table, self.of_host(estimates))
        grouped = Grouped(rows.covariates, *groups.numbered(self.frailty, table), rows.weight)
        return rows._replace(cluster=grouped.outer, covariates=grouped)

    def outcome_columns(self, outcome: Any) -> dict[str, np.ndarray]:
        return self.host.outcome_columns(outcome)

    def contains(self, fitted: Fitted, smaller: Fitted) -> Nesting:
        on_limit = True
        if isinstance(inner := smaller.form, FrailtyForm):
            outer, given = self.frailty, inner.frailty
            families = (outer.family, given.family) in [(outer.family,) * 2, ("hougaard", "gamma")]
            levels = given.groups in [outer.groups, *((name,) for name in outer.groups)]
            if not (families and levels and outer.truncated == given.truncated):
                return None
            wide, narrow = (fit.rows_for("anova").rows.covariates for fit in (fitted, smaller))
            if not any(_alike(codes, narrow.group) for codes in (wide.group, wide.outer)):
                return None
            on_limit, smaller = outer != given, inner.host_fit(smaller)
        nesting = self.host.contains(self.host_fit(fitted), smaller)
        return "boundary" if nesting and on_limit else nesting

    def state(self, fitted: Fitted) -> dict[str, Any]:
        return self.host.state(self.host_fit(fitted))

    @classmethod
    def restored(cls, model: Any, state: dict[str, Any]) -> Self:
        return cls(cls.host_type.restored(model, state), model.frailty)

    def blank_support(self) -> Any:
        return self.host.blank_support()

    def saved_arguments(self, arguments: dict[str, Any]) -> dict[str, Any]:
        return self.host.saved_arguments(arguments) | {"frailty": asdict(self.frailty)}

    @classmethod
    def loaded_arguments(cls, saved: dict[str, Any]) -> dict[str, Any]:
        return cls.host_type.loaded_arguments(saved) | {"frailty": Frailty(**saved["frailty"])}

    def _extended(self, placement: Placement, plain: Estimates) -> Coordinates:
        """The host's coordinates with the roots after them."""
        size, (_, _, aliases, support, _) = self.mixing.size, placement.host
        transform = np.pad(placement.transform, [(0, 0), (0, size), (0, size)])
        transform[:, -size:, -size:] = np.eye(size)
        roles = Roles(*(np.pad(mask, [(0, 0), (0, size)]) for mask in plain.roles))
        roles.present[:, -size:], roles.limiting[:] = True, False
        aliases = np.pad(aliases, [(0, 0), (0, size), (0, 0)])
        return Coordinates(roles, transform, aliases, support, placement)

    def _factorials(self, rows: GroupedRows) -> Any:
        return (
            np.vecdot(rows.weight, log_factorial(self.events(rows.outcome))) if self.counted else 0
        )

    def _squares(self, estimates: Estimates) -> np.ndarray:
        return np.exp(estimates.values[0, self.frailty_terms])

    def _mixing_for(self, sums: groups.Groups) -> Mixing:
        if self.mixing.family != "hougaard":
            return self.mixing
        most = round(float(sums.events.max()))
        return replace(self.mixing, most_events=padded_size(most + 1, tight=most > 128) - 1)

    def _posterior(self, rows: GroupedRows, fitted: Fitted) -> Posterior:
        rows = groups.from_origin(rows, self.origin) if self.frailty.truncated else rows
        sums = groups.groups_of(rows, self.events(rows.outcome))
        each = self.at_unit_frailty(of_host(rows), self.of_host(fitted.estimates))
        hazard = groups.summed(rows, each, sums.events.shape[1])[0]
        squares = self._squares(fitted.estimates)
        return Posterior(self._mixing_for(sums), squares, one_fit(sums), hazard)


def _alike(codes: np.ndarray, others: np.ndarray) -> bool:
    """Whether two numberings make the same groups."""
    n_pairs = len(pd.unique(codes.astype(np.int64) * (int(others.max()) + 1) + others))
    return bool(n_pairs == len(pd.unique(codes)) == len(pd.unique(others)))


def given_frailties(table: Table, frailty: Any) -> np.ndarray:
    """Each new row's, from one number, a number for each row, or the name of a column."""
    if isinstance(frailty, str):
        table.refuse_missing([frailty])
        frailty = table.numbers(table[frailty], frailty)
    values = as_times(frailty, "frailty")
    if len(values) not in (1, len(table)) or not ((values > 0) & (values < np.inf)).all():
        raise DataError(
            f"frailty takes one number, one for each of the {len(table):,} new rows, or the name "
            "of a column. Each must be positive and finite, and 1 leaves the hazard as it is."
        )
    return np.broadcast_to(values, len(table))
