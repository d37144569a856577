"""What a form may do beyond being fitted. It derives from each that it offers.

`estimates` are those of one fit. `Fitted.able` asks for an ability, and refuses in words.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxph._columns.table import Table
from jaxph._errors import DataError
from jaxph._inference.estimates import Estimates
from jaxph._inference.fitted import Fitted
from jaxph._inference.predictions import Quantity
from jaxph._inference.sample import Rows
from jaxph._inference.variates import Variates

Draw = Callable[[Variates], Rows[Any, Any]]  # gives a batch, with a fit for each replicate
Figure = Callable[[Any], Any]  # draws on the axes given, or on new ones for None
Nesting = Literal["inside", "boundary"] | None


class Request(NamedTuple):
    """The arguments of `predict`. None stands for the model's default."""

    kind: str | None = None
    times: Any = None
    start: Any = None
    without: Any = None
    state: Any = None
    frailty: Any = None


class Averaging(NamedTuple):
    """The arguments of `standardized_rates`."""

    strata: Sequence[str]
    standard: Any
    by: Sequence[str]
    ages: Any
    per: float
    average: str


class QResampling(NamedTuple):
    """The arguments of `q_test`."""

    n: int
    seed: int
    refit: bool
    resample: str
    wild: bool
    level: float
    executor: Executor | None
    progress: bool | None


class Predicts(ABC):
    default_kind: str
    # Which of "state" and "frailty" a request may give.
    conditions: tuple[str, ...] = ()

    def complete(self, request: Request) -> Request:
        """`request` with its kind, if it asks nothing that this model lacks."""
        for name, needs in {"state": "a MultiState model", "frailty": "a frailty"}.items():
            if request._asdict()[name] is not None and name not in self.conditions:
                raise DataError(f"{name}= is for fits with {needs}.")
        return request._replace(kind=request.kind or self.default_kind)

    @abstractmethod
    def prediction(self, estimates: Estimates[Any], table: Table, request: Request) -> Quantity:
        """What is asked for, at the rows of `table`."""

    @abstractmethod
    def residuals(self, fitted: Fitted, kind: str) -> dict[Any, np.ndarray]:
        """An array for each cause, or one under the key None."""

    @abstractmethod
    def terms_sharing_columns(self, term: int) -> list[str]:
        """The other terms that change with the data columns behind `term`."""


class Simulates(ABC):
    @abstractmethod
    def simulator(self, rows: Rows[Any, Any], estimates: Estimates[Any]) -> Draw:
        """A function that gives `rows` new outcomes, and a weight of 0 where they drop out."""

    @abstractmethod
    def rows_to_simulate(self, table: Table, estimates: Estimates[Any]) -> Rows[Any, Any]:
        """New rows, whose events need not be there."""

    @abstractmethod
    def outcome_columns(self, outcome: Any) -> dict[str, np.ndarray]:
        """The columns of a frame that hold a drawn outcome."""

    def histories(self, fitted: Fitted, table: Table | None, seed: int) -> pd.DataFrame | None:
        """Draws in which a row, new or fitted, becomes several. None where each stays one row."""
        return None


class Nests(ABC):
    @abstractmethod
    def contains(self, fitted: Fitted, smaller: Fitted) -> Nesting:
        """How `smaller`, a fit to the same outcome, lies in this one."""


class Saves(ABC):
    @abstractmethod
    def state(self, fitted: Fitted) -> dict[str, Any]:
        """What the form learned from the data, as JSON values and arrays."""

    @classmethod
    @abstractmethod
    def restored(cls, model: Any, state: dict[str, Any]) -> Self:
        """The form of `model` that has this `state`."""

    @abstractmethod
    def blank_support(self) -> Any:
        """A support for one fit, whose shapes and types a loaded one must have."""

    def saved_arguments(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """The model's arguments as JSON values."""
        return arguments

    @classmethod
    def loaded_arguments(cls, saved: dict[str, Any]) -> dict[str, Any]:
        """The inverse of `saved_arguments`."""
        return saved


class Plots(ABC):
    @abstractmethod
    def figure_kinds(self, fitted: Fitted, for_new_rows: bool) -> list[str]:
        """What can be drawn, the default first."""

    @abstractmethod
    def figure(self, fitted: Fitted, kind: str, new: Any) -> Figure:
        """One of these, for the fitted rows or for `new` ones."""


class Profiles(ABC):
    @abstractmethod
    def profile(self, fitted: Fitted, term: int, level: float) -> tuple[float, float] | None:
        """A term's profile interval; None where the engine's search applies."""


class RowScores(NamedTuple):
    """One fit's unweighted scores, each as a product whose first factor may be sparse."""

    direct: Any  # (row, any)
    by_theta: np.ndarray | None = None  # (any, k); None if `direct` is by theta already
    eliminated: Any = None  # (row, any)
    by_term: Any = None  # (any, m)


class Scores(ABC):
    @abstractmethod
    def scores(self, rows: Rows[Any, Any], estimates: Estimates[Any]) -> Iterable[RowScores] | None:
        """Those of each fit in a batch; None to leave them to autodiff."""


class Packs(ABC):
    @abstractmethod
    def unpacked(self, rows: Rows[Any, Any]) -> Rows[Any, Any]:
        """A batch of groups' rows, complete, where they were read in a smaller form."""


class WrapsCode(ABC):
    """The likelihood is a user's function."""

    @abstractmethod
    def as_argument(self, terms: dict[str, Any]) -> Any:
        """The terms' values as that function receives them."""

    @abstractmethod
    def check_unchanged(self, fitted: Fitted) -> None:
        """Raise if a new fit would no longer be of the same model."""


class HasBaseline(ABC):
    """The baseline hazard is a step function, which may be shifted in time."""

    breaks: list[float]

    @abstractmethod
    def baseline(self, fitted: Fitted, level: float) -> pd.DataFrame: ...

    @abstractmethod
    def shifts(self, fitted: Fitted, level: float) -> pd.DataFrame | None: ...

    @abstractmethod
    def shift_profile(self, fitted: Fitted) -> pd.DataFrame: ...

    @abstractmethod
    def relative_risks(self, fitted: Fitted, table: Table, level: float) -> pd.DataFrame: ...


class HasRiskSets(ABC):
    """The baseline is left free, and the events are compared with those at risk."""

    @abstractmethod
    def cumulative_baseline(self, fitted: Fitted, level: float) -> pd.DataFrame: ...

    @abstractmethod
    def concordance(self, fitted: Fitted) -> pd.Series: ...

    @abstractmethod
    def has_small_strata(self, fitted: Fitted) -> bool: ...

    @abstractmethod
    def schoenfeld_figure(self, fitted: Fitted, terms: Sequence[int]) -> Figure: ...


class TestsProportionality(ABC):
    @abstractmethod
    def proportionality_test(self, fitted: Fitted, transform: str) -> pd.DataFrame: ...


class HasFrailties(ABC):
    """Groups of rows share a frailty, so only whole groups are independent."""

    frailty_terms: range

    @abstractmethod
    def frailties(self, fitted: Fitted, level: float) -> pd.DataFrame: ...


class HasTransitions(ABC):
    @abstractmethod
    def transition_words(self) -> dict[str, str]:
        """Each transition's name in a term, and its words under the labels in force."""


class HasRates(ABC):
    @abstractmethod
    def rate_changes(self, estimates: Estimates[Any], table: Table, time: str) -> Quantity: ...

    @abstractmethod
    def averaged_rates(self, estimates: Estimates, table: Table, how: Averaging) -> Quantity: ...


class TestsOverdispersion(ABC):
    @abstractmethod
    def overdispersion_test(self, fitted: Fitted) -> pd.Series: ...


class TestsQ(ABC):
    @abstractmethod
    def q_test(self, fitted: Fitted, how: QResampling) -> Any: ...
