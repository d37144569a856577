"""Times that have a zone."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


class ZonedTimes(np.ndarray):
    """Times as their own clocks show them, which gives the local date and year.

    Among themselves they count as `instants`, so that a difference is the time that passed.
    """

    instants: np.ndarray | None = None

    @classmethod
    def of(cls, clocks: np.ndarray, instants: np.ndarray) -> "ZonedTimes":
        times = clocks.view(cls)
        times.instants = instants
        return times

    def __getitem__(self, rows: Any) -> Any:
        return _apply(lambda times: times[rows], [self])

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _apply(lambda *plain: getattr(ufunc, method)(*plain, **options), inputs)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        if function is np.where:
            return _apply(function, inputs)
        return super().__array_function__(function, types, inputs, options)


def _apply(function: Callable[..., Any], inputs: Sequence[Any]) -> Any:
    local = function(*(np.asarray(x) if isinstance(x, ZonedTimes) else x for x in inputs))
    zoned = [x for x in inputs if isinstance(x, ZonedTimes) and x.instants is not None]
    if not zoned or not np.ndim(local):
        return local
    exact = function(*(_instants(x, zoned[0]) for x in inputs))
    return ZonedTimes.of(local, exact) if exact.dtype.kind == "M" else exact


def _instants(values: Any, zoned: Any) -> Any:
    """A date without a zone is read on the clock of `zoned`, row by row."""
    if getattr(values, "instants", None) is not None:
        return values.instants
    if np.asarray(values).dtype.kind != "M":
        return values
    offsets = np.asarray(zoned) - zoned.instants
    unknown = np.isnat(offsets)
    return np.asarray(values) - np.where(unknown, offsets[unknown.argmin()], offsets)
