"""The groups that share a frailty: reading them, and the sums by which they enter."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._columns.table import Table
from jaxph._columns.values import as_codes, as_series
from jaxph._hazards.spells import MOSTLY_CHAINED, chained
from jaxph._inference.sample import Rows, Weighting, varies_within
from jaxph._models.frailty.description import Frailty
from jaxph._observed.exposure import cell_totals
from jaxph._records import count_fits, take_rows
from jaxph._solvers.shapes import CHUNK, Tensor, padded_size


class Grouped(NamedTuple):
    """The covariates of a model with frailty. Each fit numbers its groups from 0."""

    host: Any
    group: np.ndarray
    outer: np.ndarray  # the same as `group`, unless groups are nested
    # How often a row occurs in its group. The rest of its weight repeats the whole group.
    frequency: np.ndarray


GroupedRows = Rows[Any, Grouped]


class Groups(NamedTuple):
    """Arrays by group, padded with empty ones."""

    events: Tensor
    copies: Tensor  # as in a resample; negative where a group's likelihood divides
    outer: Tensor
    outer_copies: Tensor  # by outer group


def of_host(rows: GroupedRows) -> Rows[Any, Any]:
    return rows._replace(covariates=rows.covariates.host)


def numbered(frailty: Frailty, table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Each row's group and outer group, in the order of their labels."""
    fits, keys, found = table.row_groups, table.groups, []
    for name in frailty.groups:
        codes, levels = as_codes(as_series(table[name]))
        if keys is not None:
            codes = pd.factorize(keys.astype(np.int64) * len(levels) + codes, sort=True)[0]
        keys, first = codes, np.zeros(table.account.n_groups, dtype=np.int64)
        if table.groups is not None:
            first += len(codes)
            np.minimum.at(first, fits, codes)
        found.append((codes - first[fits]).astype(np.int32))
    return found[-1], found[0]


def with_groups(
    frailty: Frailty, table: Table, rows: Rows, events: np.ndarray, weighting: Weighting
) -> GroupedRows:
    """A host's `rows` in their groups, which are their clusters unless they have larger ones."""
    (group, outer), fits, name = numbered(frailty, table), table.row_groups, frailty.groups[0]
    (n_groups, inner_key), (n_outer, key) = (_counted(table, codes) for codes in (group, outer))
    table.refuse_groups(
        n_outer == 1, f"{name!r} has one group, and a variance needs more. Leave the frailty out."
    )
    if len(frailty.groups) > 1:
        _check_nesting(frailty, table, n_groups, n_outer)
    if rows.cluster is not None:
        problem = f"A group of {name!r} lies in several clusters"
        remedy = "Clusters must hold whole groups. For the groups themselves, use robust=True."
        table.refuse(varies_within(rows.cluster, key), problem, remedy)
    if weighting.is_survey:
        problem = f"The survey weight varies within a group of {name!r}"
        remedy = f"Weight whole groups, or leave the frailty out and give cluster={name!r}."
        table.refuse(varies_within(rows.weight, key), problem, remedy)
    frequency = np.ones(len(table)) if weighting.is_survey else rows.weight
    if frailty.family == "hougaard":
        totals = np.bincount(inner_key, frequency * events)[inner_key]
        remedy, most = "Use the family 'gamma' or 'lognormal'.", _limits.HOUGAARD_EVENTS
        problem = "Hougaard's frailty needs a whole number of events in a group, unlike those"
        table.refuse(np.abs(totals - np.round(totals)) > 1e-6, problem, remedy)
        problem = f"Hougaard's frailty takes {most:,} events in a group, fewer than those"
        table.refuse(totals > most, problem, remedy)
    if getattr(rows.outcome, "exposure", True) is None:
        alone = (np.bincount(fits, frequency, len(n_groups)) <= n_groups)[fits]
        table.note(
            alone,
            "No two of the {} share a frailty. It is then told from the baseline only by the "
            "baseline's assumed shape and by proportional hazards, so its variance says little.",
        )
    if frailty.truncated and chained(rows.outcome) >= MOSTLY_CHAINED:
        table.account.add(
            "Many records begin where others end. truncated=True takes each for another person, "
            "who survived to that entry. If they are spells of one person, leave it out."
        )
    cluster = outer if rows.cluster is None else rows.cluster
    grouped = Grouped(rows.covariates, group, outer, frequency)
    return Rows(rows.weight, cluster, rows.outcome, grouped)


def _counted(table: Table, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many groups each fit has, and codes that no two fits share."""
    if table.groups is None:
        return codes.max(keepdims=True) + 1, codes
    counts = np.zeros(table.account.n_groups, dtype=codes.dtype)
    np.maximum.at(counts, table.groups, codes + 1)
    return counts, codes + (np.cumsum(counts) - counts)[table.groups]


def _check_nesting(frailty: Frailty, table: Table, n_inner: np.ndarray, n_outer: Any) -> None:
    outer, inner = frailty.groups[0], frailty.groups[1]
    table.refuse_groups(
        (n_inner == n_outer) & (n_inner > 0),
        f"Each {outer!r} has one {inner!r}, so their frailties cannot be told apart. Name the "
        "outer column first, or keep one level.",
    )
    n_labels = _counted(table, numbered(Frailty(inner), table)[0])[0]
    table.note(
        (n_labels < n_inner)[table.row_groups],
        f"Among {{}}, labels of {inner!r} recur in several of {outer!r}. The frailties are nested, "
        "not crossed, so each such pair is a group of its own.",
    )


def frequencies(rows: GroupedRows) -> np.ndarray:
    """How often each row (fit, row) counts within its group."""
    frequency = rows.covariates.frequency
    return frequency if rows.weight.all() else frequency * (rows.weight != 0)


def summed(rows: GroupedRows, values: np.ndarray, size: int) -> np.ndarray:
    """The sums (fit, group) of `values` (fit, row)."""
    values = values if rows.weight.all() else np.where(rows.weight == 0, 0.0, values)
    return _totals(rows.covariates.group, rows.covariates.frequency * values, size)


def _totals(group: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    if count_fits((group, values)) == 1 and group.shape == values.shape:
        return np.bincount(group[0], values[0], size)[None]
    return cell_totals(group, values, size)


def _padded(count: int) -> int:
    """Unlike rows, empty groups are not skipped, so many groups are padded closely."""
    step = 2 ** max(count.bit_length() - 4, 11)
    return padded_size(count) if count <= 4 * CHUNK else -(-count // step) * step


def groups_of(rows: GroupedRows, events: np.ndarray) -> Groups:
    """Those of a batch, whose rows have these `events` (fit, row)."""
    _, group, outer, _ = rows.covariates
    size, n_outer = _padded(int(group.max()) + 1), _padded(int(outer.max()) + 2)
    copies = _totals(group, rows.weight, size)
    copies = copies / np.maximum(_totals(group, frequencies(rows), size), 1e-300)
    owners = np.full((len(group), size), n_outer - 1, dtype=np.int32)
    np.put_along_axis(owners, group, outer, axis=1)
    outer_copies = cell_totals(owners, copies, n_outer)
    outer_copies /= np.maximum(cell_totals(owners, copies != 0, n_outer), 1)
    return Groups(summed(rows, events, size), copies, owners, outer_copies)


def from_origin(rows: GroupedRows, origin: float, *, to_entry: bool = False) -> GroupedRows:
    """Records as if they had been followed from the `origin`: to their exit, or to their entry."""
    records = rows.outcome._replace(start=np.full_like(rows.outcome.start, origin))
    if to_entry:
        records = records._replace(end=rows.outcome.start, events=0 * records.events)
    return rows._replace(outcome=records)


def with_divisors(rows: GroupedRows, origin: float) -> GroupedRows:
    """A truncated sample as one that is not: each group, less a copy that ends at its entries."""
    n_rows, (_, group, outer, _) = rows.weight.shape[1], rows.covariates
    both = take_rows(rows, np.tile(np.arange(n_rows), 2))
    whole, before = (from_origin(rows, origin, to_entry=side).outcome for side in (False, True))
    count = count_fits((whole.end, before.end))
    ends = [np.broadcast_to(records.end, (count, n_rows)) for records in (whole, before)]
    records = both.outcome._replace(
        start=np.full_like(both.outcome.start, origin),
        end=np.hstack(ends),
        events=np.concatenate([whole.events, before.events], axis=-1),
    )
    group, outer = (np.hstack([codes, codes + codes.max() + 1]) for codes in (group, outer))
    return Rows(
        np.hstack([rows.weight, -rows.weight]),
        None,
        records,
        both.covariates._replace(group=group, outer=outer),
    )
