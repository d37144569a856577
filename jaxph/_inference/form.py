"""The one interface through which inference reaches a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

import numpy as np
import pandas as pd

from jaxph._data.table import Table
from jaxph._errors import DataError, listing
from jaxph._inference.diagnose import diagnose
from jaxph._inference.estimates import Estimates
from jaxph._inference.quantities import Quantity
from jaxph._solvers.problem import Problem, Solver
from jaxph._solvers.shapes import Arrays

if TYPE_CHECKING:
    from jaxph._inference.fit import Fit


class Form(ABC):
    """A model together with what it learned from the data: levels, knots, breaks, causes.

    It holds no rows and no estimates. `rows` are arrays with the fit (or 1) as first axis and
    the row as last; they include "weight", which is 0 for padding. A `basis` is a dict of
    arrays for each fit that define the solver's coordinates.
    """

    terms: list[str]
    # For each term: the scale of its interval, whether exp(term) is a ratio, and its source
    # in the formula.
    scales: list[str]
    has_ratio: list[bool]
    sources: list[str]

    ratio_name: str = "rate ratio"
    # Fits in one block. A form whose fits are slow lowers it, so that the cores share the work.
    most_per_block: int = 1024
    # Whether a step of 1 in each coordinate is a moderate change, whatever the data's units.
    unit_coordinates: ClassVar[bool] = True
    # Whether a direction that is flat from the start means aliased terms.
    finds_aliases: ClassVar[bool] = True
    # Whether a parameter of the model takes up the spread of the counts.
    fits_dispersion: ClassVar[bool] = False
    # Where a profile starts for a coordinate that is held at an infinite limit.
    near_limit: ClassVar[float] = -20.0
    # The arrays of `rows` that hold the outcome: fits with the same ones can be compared.
    outcome_arrays: tuple[str, ...] = ("start", "end", "events", "exposure")
    # The arrays of the basis that `solve` finds anew in every refit, such as shifts.
    searched: tuple[str, ...] = ()
    default_bootstrap: str = "row"
    default_kind: str = "survival"
    # The arguments of `Fit.predict` that `quantity` takes. The others are refused.
    prediction_options: tuple[str, ...] = ("times", "without")

    # Fitting

    def unpacked(self, rows: Arrays) -> Arrays:
        """A batch of groups' rows, complete, where `Model._read` kept them in a smaller form."""
        return rows

    @abstractmethod
    def problem(self, rows: Arrays, basis: Arrays) -> tuple[Problem, Arrays]:
        """The problem to solve, and the completed basis.

        On a first fit, `basis` is what `Model._read` gave for each group. On a refit it is
        complete, and must be kept, so that the coordinates stay the same. The engine reads:
        "present" (term), false for a term that this fit lacks; "aliased" (term); optionally
        "fixed" (term); and "origin" (k), the point from which a run to infinity is measured.
        """

    def solve(
        self, rows: Arrays, basis: Arrays, solver: Solver, start: np.ndarray | None = None
    ) -> Estimates:
        """Fit a batch, from `start` if it is given. A form that searches overrides this."""
        problem, basis = self.problem(rows, basis)
        if start is not None:
            problem = replace(problem, start=start, cold=False)
        if self.unit_coordinates:
            basis = {**basis, "origin": problem.start}
        return diagnose(self, solver._solve(problem), problem.free, basis)

    @abstractmethod
    def natural(
        self, eliminated: np.ndarray, theta: np.ndarray, basis: Arrays
    ) -> tuple[np.ndarray, np.ndarray]:
        """The terms on their `scales` (fit, term), and their derivatives by `theta`.

        The first terms are the eliminated parameters, each plus a function of `theta`.
        """

    @abstractmethod
    def statistics(self, rows: Arrays, estimates: Estimates) -> Arrays:
        """One value a fit of those that exist: "loglik", "deviance", "pearson", "q", "events".

        Also "n_cells", the observations that degrees of freedom are counted from; "dispersion",
        which multiplies the covariance; "student", True for t intervals; "tests_fit", true if
        the deviance is near enough a chi-square; and "n_extra", the parameters that are not terms.
        """

    def scores(self, rows: Arrays, estimates: Estimates) -> tuple[np.ndarray, Any]:
        """Unweighted scores of `theta` (fit, k, row), and of the eliminated parameters.

        The second is None, or for each fit a sparse matrix (row, m).
        """
        from jaxph._inference.sandwich import kernel_scores

        return kernel_scores(self.problem(rows, estimates.basis)[0], estimates.theta), None

    def on_limit(self, estimates: Estimates) -> np.ndarray:
        """Which fits lie on a limit that no flat direction shows."""
        return np.zeros(len(estimates), dtype=bool)

    def keeps_undetermined(self) -> Any:
        """Which terms show the value found, not NaN, where the data do not determine them."""
        return not self.unit_coordinates

    def alias_order(self) -> Sequence[int]:
        """The terms that may be declared aliased, first choice first."""
        return range(len(self.terms) - 1, -1, -1)

    def coordinate(self, term: int) -> Callable[[Any, Arrays], Any] | None:
        """A term on its scale as a hashable JAX function of (theta, shared). None if linear."""
        return None

    def own_profile(self, fit: "Fit", term: int, level: float) -> tuple[float, float] | None:
        """A term's profile interval, where the engine's search does not apply."""
        return None

    def check_refit(self, rows: Arrays, estimates: Estimates) -> None:  # noqa: B027
        """Raise if a new fit to `rows` would no longer be of the model that gave `estimates`."""

    def needed_in_replicates(self) -> np.ndarray:
        """The terms without which a bootstrap replicate counts as failed."""
        return np.ones(len(self.terms), dtype=bool)

    def terms_sharing_columns(self, term: int) -> list[str]:
        """The other terms that change with the data columns behind `term`."""
        return []

    def null_entries(self, estimates: Estimates, term: int) -> np.ndarray:
        """The part that `term` has in each combination of columns that is 0 in every row."""
        return np.zeros(0)

    def as_argument(self, terms: dict[str, Any]) -> Any:
        """The terms' values as a user's function receives them."""
        return terms

    def notes(self, estimates: Estimates, unbounded: list[str]) -> list[str]:
        """Notes on one fit, in which the `unbounded` terms are infinite or undetermined."""
        if not unbounded:
            return []
        return [
            f"No finite estimate exists for {listing(unbounded, 10)}: a level, or a combination "
            "of columns, has no events or separates the outcomes. The other estimates hold."
        ]

    # Using a fit. Each `fit` below is one whose form is this one.

    def quantity(self, fit: "Fit", table: Table, kind: str, **options: Any) -> Quantity:
        """A prediction for the rows of `table`; `options` has `times` and `without`."""
        self._lacks("Predictions")

    def quantiles(
        self, fit: "Fit", table: Table, p: np.ndarray, kind: str, ever: bool, start: Any
    ) -> Quantity:
        """The times by which the shares `p` have had the event."""
        self._lacks("Quantiles")

    def life_table(self, fit: "Fit", table: Table, times: Any, without: Any) -> Quantity:
        """A row for each row of `table` and each interval."""
        self._lacks("Life tables")

    def residuals(self, rows: Arrays, estimates: Estimates, kind: str) -> dict[Any, np.ndarray]:
        """One fit's residuals: one array, or one for each cause."""
        self._lacks("Residuals")

    def simulator(
        self, rows: Arrays, estimates: Estimates
    ) -> Callable[[np.random.Generator], Arrays]:
        """A function that draws, for one fit, new values of the outcome's arrays in `rows`."""
        self._lacks("Simulations")

    def rows_to_simulate(self, table: Table, estimates: Estimates) -> Arrays:
        """`rows` (without the fit's axis) for new data, whose events need not be there."""
        self._lacks("Simulations")

    def outcome_columns(self, rows: Arrays) -> dict[str, Any]:
        """The columns of a frame that hold the simulated outcome in `rows`."""
        self._lacks("Simulations")

    def contains(self, fit: "Fit", smaller: "Fit") -> str | None:
        """How `smaller` is nested in `fit`: "inside", on its "boundary", or None if it is not."""
        return None

    def figure(self, fit: "Fit", kind: str, new: Any) -> tuple[Callable[..., Any], Arrays]:
        """A function of `_report.plots` that draws `kind`, and its arguments."""
        self._lacks(f"Plots of {kind!r}")

    def figures(self, fit: "Fit") -> list[str]:
        """The kinds that `figure` draws for this fit with no new rows."""
        return []

    def figure_kinds_for_new(self, fit: "Fit") -> list[str]:
        """The kinds that `figure` draws for new rows."""
        return self.figures(fit)

    def tables(self, fit: "Fit", level: float) -> dict[str, pd.DataFrame] | None:
        """The tables that a printed fit shows, by title, in place of the plain summary."""
        return None

    def extra(self, name: str, fit: "Fit", **options: Any) -> Any:
        """The result of a method of `Fit` that only some models have, such as `q_test`.

        A form offers one by defining a method of that name, which takes the fit first.
        """
        if not hasattr(self, name):
            what = name.replace("_", " ")
            raise DataError(f"{type(fit.model).__name__} fits have no {what}.")
        return getattr(self, name)(fit, **options)

    def state(self, fit: "Fit") -> dict[str, Any]:
        """What `Model._restore` needs to rebuild this form: JSON values and NumPy arrays."""
        raise DataError("This model holds your own code, which a saved fit never does.")

    def check_loaded(self, estimates: Estimates) -> None:
        """Raise if the estimates in a file do not suit this form."""
        from jaxph._inference.saving import check_arrays

        check_arrays(
            estimates.basis, "b", dict.fromkeys(["present", "aliased"], (len(self.terms),))
        )

    def _lacks(self, what: str) -> NoReturn:
        raise DataError(f"{what} are not available for this model.")
