"""Rows under a fitted hazard model: all that its predictions, draws and figures know of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxph._errors import DataError, listing, suggestion
from jaxph._hazards.lifetimes import Lifetime
from jaxph._inference.predictions import Output, Quantity, Shared, Subsets
from jaxph._records import map_arrays, rows_first
from jaxph._solvers.compiling import Tuned
from jaxph._solvers.settings import own_settings
from jaxph._solvers.shapes import CHUNK, Tensor, padded_size

Traits = TypeVar("Traits")

_MOST_DEFAULT_STEPS = 24
_NUMBERS_AT_ONCE = 2**23


class Clock(NamedTuple):
    """The times that a fit speaks of: those between its `breaks`, or else all from 0 on."""

    first: float  # the span of the data
    last: float
    breaks: np.ndarray | None = None
    slack: float = 0.0
    beyond: str = "To go on at the last hazard, fit with an infinite last break."

    @property
    def origin(self) -> float:
        return 0.0 if self.breaks is None else self.first

    @property
    def limit(self) -> float:
        return np.inf if self.breaks is None else self.last

    @property
    def late_note(self) -> str | None:
        """What to say if the origin lies before the data."""
        note = (
            "Survival, incidence and quantiles count from age 0 by default, but nobody was "
            f"observed before {self.first:g}, so they extrapolate the law. For those alive at an "
            "age in the data, give it as start=."
        )
        return note if self.origin < self.first else None

    def checked(self, times: np.ndarray, name: str = "times") -> np.ndarray:
        """`times`, if the model says anything about them."""
        outside = (times < self.origin - self.slack) | (times > self.limit + self.slack)
        if outside.any() and self.breaks is None:
            raise DataError(f"{name} must not be negative: a law starts at time 0.")
        if outside.any():
            raise DataError(
                f"The model covers times from {self.first:.10g} to {self.last:.10g}, not "
                f"{listing(f'{time:.10g}' for time in np.unique(times[outside]))}. " + self.beyond
            )
        return times

    def drawn_until(self, end: float) -> float:
        """Where a figure stops. An open last interval is drawn as wide as the one before it."""
        if np.isinf(end) and (breaks := self.breaks) is not None:
            return breaks[-2] + (np.diff(breaks)[-2] if len(breaks) > 2 else 1.0)
        return end

    def usual_times(self, start: float) -> np.ndarray:
        """The breaks after `start`, or else the first age in the data from it, then round ones."""
        if self.breaks is not None:
            return self.breaks[self.breaks > start]
        if (start := max(start, self.first)) >= self.last:
            raise DataError(f"The data end at {self.last:g}. Give the times to predict at.")
        least = (self.last - start) / _MOST_DEFAULT_STEPS
        steps = 10.0 ** np.floor(np.log10(least)) * np.array([1, 2, 5, 10])
        step = steps[steps >= least][0]
        counts = np.arange(np.floor(start / step + 1e-9) + 1, self.last / step + 1e-9)
        return np.array([start, *(float(f"{age:.12g}") for age in step * counts)])


class Span(NamedTuple):
    """A question about a subject who is alive at `start`. Masks are over the causes."""

    start: Any  # one time, or one for each point
    end: Any
    kept: Tensor  # in force
    which: Tensor  # asked about
    # Whatever else the statistic needs, such as a share.
    extra: Any = None


# A hashable JAX function.
Statistic = Callable[[Lifetime, Span], Array]


@dataclass(frozen=True)
class OfSubject:
    """A statistic of one subject, as a function for a `Quantity`."""

    lifetime: Callable[[Array, Any, Any], Lifetime]
    statistic: Statistic

    def __call__(self, terms: Array, point: tuple[Any, Span], shared: Any) -> Array:
        traits, span = point
        life = self.lifetime(terms, traits, shared).only(span.kept).since(span.start)
        return life.summary(self.statistic, span)


@dataclass(frozen=True)
class Subjects(Generic[Traits, Shared]):
    """`lifetime(terms, traits, shared)` is a hashable JAX function that gives one row's hazards.

    `traits` is a record with the row as first axis.
    """

    lifetime: Callable[[Array, Traits, Shared], Lifetime]
    traits: Traits
    shared: Shared
    clock: Clock
    causes: Sequence[Any] = (None,)
    active: np.ndarray | bool = True  # the causes that the fit has
    subsets: Subsets | None = None  # by row
    gap_note: str | None = None  # why a hazard may be unknown
    # The times at which a row's hazard jumps, from the first at which it is known.
    steps: Callable[[int], np.ndarray] | None = None

    def kept(self, without: Any = None) -> np.ndarray:
        """Which causes are in force, `without` one or several."""
        kept, labels = np.full(len(self.causes), self.active), [str(c) for c in self.causes]
        if without is not None and self.causes[0] is None:
            raise DataError(
                "Fits of one cause take no without=, which removes one of several causes. Fit "
                "CompetingRisks, or join laws with combine_causes."
            )
        several = isinstance(without, list | tuple | set) and str(without) not in labels
        for cause in () if without is None else without if several else [without]:
            if str(cause) not in labels:
                offer = suggestion(cause, labels, "causes")
                raise DataError(f"There is no cause {cause!r} for without=. {offer}")
            kept[labels.index(str(cause))] = False
        if not kept.any():
            raise DataError("without= removes every cause. Leave at least one cause.")
        return kept

    def masks(self, kept: np.ndarray, by_cause: bool) -> tuple[np.ndarray, np.ndarray]:
        """For each result, the causes that it is about and their label."""
        if not by_cause:
            return kept[None].astype(float), np.array([None])
        return np.eye(len(kept))[kept], np.fromiter(self.causes, dtype=object)[kept]

    def quantity(
        self,
        statistic: Statistic,
        row: np.ndarray,
        span: Span,
        labels: pd.DataFrame,
        outputs: Mapping[str, Output],
    ) -> Quantity[tuple[Traits, Span], Shared]:
        """`statistic` at points that belong to the subjects `row`."""
        subsets = self.subsets and self.subsets._replace(of_point=self.subsets.of_point[row])
        function, points = OfSubject(self.lifetime, statistic), self._points(row, span)
        return Quantity(function, points, self.shared, labels, outputs, subsets, self.gap_note)

    def values(
        self, statistic: Statistic, terms: np.ndarray, row: np.ndarray, span: Span
    ) -> np.ndarray:
        """`statistic` (point, ...) at the `terms` of one fit, without derivatives."""
        whole = Subsets(np.arange(len(terms))[None], np.zeros(row.max() + 1, dtype=int))
        subsets, subset = self.subsets or whole
        function, found = OfSubject(self.lifetime, statistic), []
        points, size = (subset[row], self._points(row, span)), padded_size(len(row))
        size = min(size, max(padded_size(_NUMBERS_AT_ONCE // subsets.shape[1]), CHUNK))
        with own_settings():
            for first in range(0, len(row), size):
                part = rows_first(points, np.arange(first, first + size) % len(row))
                found.append(np.asarray(at_each(function, terms[subsets], part, self.shared)))
        return np.concatenate(found)[: len(row)]

    def _points(self, row: np.ndarray, span: Span) -> tuple[Traits, Span]:
        def for_each(values: Any, *shape: int) -> np.ndarray:
            return np.broadcast_to(np.asarray(values, dtype=float), (len(row), *shape))

        kept, which = (for_each(mask, len(self.causes)) for mask in (span.kept, span.which))
        span = Span(for_each(span.start), for_each(span.end), kept, which, span.extra)
        return map_arrays(lambda v: v[row], self.traits), span


@partial(Tuned, n_static=1)
def at_each(function: OfSubject, terms: Array, points: tuple[Array, Any], shared: Any) -> Array:
    """`function` at each point, with the row of `terms` that the point names."""

    def one(point: tuple[Array, Any]) -> Array:
        return function(jnp.take(terms, point[0], axis=0), point[1], shared)

    return lax.map(one, points, batch_size=min(len(points[0]), CHUNK))
