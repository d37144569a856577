"""Records of arrays: named tuples, which may nest and hold None, and which JAX takes as they are.

In a batch, every array has the fit as its first axis, of length 1 where the fits share it. Arrays
of data have the row as their last axis.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

Record = TypeVar("Record")


def map_arrays(function: Callable[..., Any], record: Record, *alike: Record) -> Record:
    """`record` with `function` applied to each array, and to its counterparts in `alike`."""
    if not isinstance(record, tuple):
        return record if record is None else function(record, *alike)
    fields: Any = (record, *alike)
    mapped = [map_arrays(function, *each) for each in zip(*fields, strict=True)]
    return getattr(record, "_make", tuple)(mapped)  # type: ignore[return-value]


def arrays_in(record: object) -> Iterator[Any]:
    if isinstance(record, tuple):
        for field in record:
            yield from arrays_in(field)
    elif record is not None:
        yield record


def take_rows(record: Record, which: Any) -> Record:
    if isinstance(which, slice):
        return map_arrays(lambda values: values[..., which], record)
    return map_arrays(lambda values: values.take(which, axis=-1), record)


def rows_first(record: Record, which: np.ndarray) -> Record:
    """Some rows of a record that has the row as first axis, as plain arrays."""
    return map_arrays(lambda values: np.asarray(values[which]), record)


def runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths laid end to end, each item's run and its place in that."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - (np.cumsum(lengths) - lengths)[run]


def as_batch(record: Record) -> Record:
    """One fit's arrays as a batch of one."""
    return map_arrays(lambda values: values[None], record)


def count_fits(record: object) -> int:
    return max(map(len, arrays_in(record)), default=1)


def one_fit(batch: Record, i: int = 0) -> Record:
    """The arrays of fit `i`, without the fit's axis."""
    return map_arrays(lambda values: values[i if len(values) > 1 else 0], batch)


def take_fits(batch: Record, which: Any) -> Record:
    """The fits `which`, an index array or a slice. Shared arrays stay shared."""
    return map_arrays(lambda values: values if len(values) == 1 else values[which], batch)


def unshared(batch: Record, count: int) -> Record:
    """A view of the batch in which every array has `count` fits."""
    return map_arrays(
        lambda v: v if len(v) == count else np.broadcast_to(v, (count, *v.shape[1:])), batch
    )


def join_fits(batches: Sequence[Record]) -> Record:
    """The fits of unshared batches, in order. A last axis that is short is filled with zeros."""

    def joined(*parts: np.ndarray) -> np.ndarray:
        if len({part.shape[1:] for part in parts}) > 1:
            width, others = max(part.shape[-1] for part in parts), [(0, 0)] * (parts[0].ndim - 1)
            parts = tuple(np.pad(part, [*others, (0, width - part.shape[-1])]) for part in parts)
        return np.concatenate(parts)

    return batches[0] if len(batches) == 1 else map_arrays(joined, *batches)
