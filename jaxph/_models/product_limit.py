"""The product-limit estimator for one group, with Greenwood's and Aalen's variances."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxph._data.outcomes import TIME_TOLERANCE
from jaxph._errors import DataError
from jaxph._inference.scales import SCALES, critical_value
from jaxph._solvers.shapes import Arrays


def observed_curves(
    rows: Arrays, causes: Sequence[Any] | None, times: Any, level: float, notes: list[str]
) -> Arrays:
    """The columns of `empirical`. Anything that the reader should know is added to `notes`."""
    is_table = "exposure" in rows
    steps, events, size = _table_steps(rows, notes) if is_table else _record_steps(rows, notes)
    events = np.vstack([events.sum(axis=0), events if causes else events[:0]])
    shares = np.minimum(events / size, 1.0)
    failed, variance = _failure(shares, size)
    columns = {name: np.broadcast_to(values, events.shape) for name, values in steps.items()}
    columns["events"] = events
    if is_table:
        columns |= {"hazard": events / steps["exposure"], "q": shares}
    columns["estimate"] = np.vstack([np.cumprod(1 - shares[0]), failed[1:]])
    columns["std_error"] = np.sqrt(variance)
    scale = SCALES["cloglog"]
    with np.errstate(all="ignore"):
        line = scale.to_line(np.minimum(failed, 1.0))
        reach = critical_value(level) * columns["std_error"] / scale.slope(line)
        reach[np.isinf(line)] = 0.0
        limits = scale.from_line(np.stack([line - reach, line + reach]))
    limits[:, 0] = 1 - limits[::-1, 0]
    columns |= {"lower": limits[0], "upper": limits[1]}
    if times is not None:
        columns = _at_times(columns, rows, times)
    count = columns["time"].shape[1]
    return {
        "kind": np.repeat(["survival"] + ["incidence"] * (len(events) - 1), count).astype(object),
        "cause": np.repeat(np.array([None, *(causes or ())], dtype=object), count),
        **{name: values.ravel() for name, values in columns.items()},
    }


def _failure(shares: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The incidence of any cause, then of each, and its variance by the delta method."""
    alive = np.append(1.0, np.cumprod(1 - shares[0])[:-1])
    failed = np.cumsum(alive * shares, axis=1)
    survivors = size * (1 - shares[0])
    greenwood = np.divide(shares[0], survivors, out=np.zeros(len(size)), where=shares[0] < 1)

    def summed(terms: np.ndarray, power: int) -> np.ndarray:
        return np.cumsum(terms * failed**power, axis=1)

    mixed = alive * shares / size
    variance = (
        failed**2 * summed(greenwood, 0)
        - 2 * failed * summed(greenwood, 1)
        + summed(greenwood, 2)
        + summed(alive * mixed * (1 - shares), 0)
        - 2 * (failed * summed(mixed, 0) - summed(mixed, 1))
    )
    variance[0] = np.cumprod(1 - shares[0]) ** 2 * np.cumsum(greenwood)
    return failed, np.maximum(variance, 0.0)


def _merged(*times: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The distinct times, with those that differ by rounding as one, and each time's position."""
    distinct, position = np.unique(np.concatenate(times), return_inverse=True)
    new = np.append(True, np.diff(distinct) > TIME_TOLERANCE * np.abs(distinct[:-1]))
    return distinct[new], np.split((np.cumsum(new) - 1)[position], len(times))


def _record_steps(rows: Arrays, notes: list[str]) -> tuple[Arrays, np.ndarray, np.ndarray]:
    times, (entry, exit) = _merged(rows["start"], rows["end"])
    weight, count = rows["weight"], len(times)
    # A record is at risk after its entry. One with no follow-up is at risk at that moment, and
    # so is everybody who enters at the very start.
    first = np.where(entry == 0, 0, np.minimum(entry + 1, exit))
    if ((entry == exit) & (entry > 0) & rows["events"].any(axis=0)).any():
        notes.append("Records whose exit equals their entry count as at risk at that moment.")

    def at_risk(values: np.ndarray) -> np.ndarray:
        net = np.bincount(exit + 1, values, count + 1) - np.bincount(first, values, count + 1)
        return np.cumsum(net[::-1])[::-1][1:]

    shown = np.unique(exit)
    events = np.stack([np.bincount(exit, e * weight, count) for e in rows["events"]])[:, shown]
    heads = at_risk(np.ones(len(weight)))
    everyone = heads[shown] == np.bincount(exit, rows["events"].sum(axis=0), count)[shown]
    size = np.where(everyone, events.sum(axis=0), at_risk(weight)[shown])
    if (heads[1:] == 0).any() or everyone[:-1].any():
        notes.append(
            "Late entry leaves times with nobody at risk. The curve assumes no events then."
        )
    return {"time": times[shown], "at_risk": size}, events, size


def _table_steps(rows: Arrays, notes: list[str]) -> tuple[Arrays, np.ndarray, np.ndarray]:
    bounds, (first, last) = _merged(rows["start"], rows["end"])
    spans, position = np.unique(first * len(bounds) + last, return_inverse=True)
    first, last = np.divmod(spans, len(bounds))
    if (first[1:] < last[:-1]).any():
        raise DataError("Intervals of one group overlap. Name the columns that tell them apart.")
    if (first[1:] > last[:-1]).any():
        notes.append("The intervals leave gaps. The curve assumes no events in them.")

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(position, values * rows["weight"])

    events, exposure = np.stack([total(e) for e in rows["events"]]), total(rows["exposure"])
    steps = {"start": bounds[first], "time": bounds[last], "exposure": exposure}
    if "at_risk" in rows:
        steps["at_risk"] = total(rows["at_risk"])
        return steps, events, steps["at_risk"] - total(rows["withdrawn"]) / 2
    # The number of entrants who would have these events at this constant rate (Chiang).
    deaths, width = events.sum(axis=0), bounds[last] - bounds[first]
    with np.errstate(all="ignore"):
        size = deaths / -np.expm1(-width * deaths / exposure)
    return steps, events, np.where(deaths > 0, size, np.maximum(exposure / width, 1e-300))


def _at_times(columns: Arrays, rows: Arrays, times: np.ndarray) -> Arrays:
    """The curves at `times`: NaN inside a table's interval, or past the data with anyone left."""
    steps, slack = columns["time"][0], TIME_TOLERANCE * np.abs(np.nan_to_num(times, posinf=0))
    passed = np.searchsorted(steps, times + slack, "right")
    unknown = (times - slack > steps[-1]) & (columns["estimate"][0, -1] > 0)
    if "start" in columns:
        following = np.append(columns["start"][0], np.inf)[passed]
        unknown |= times - slack > following
    count = len(columns["time"])
    found = {"time": np.broadcast_to(times, (count, len(times)))}
    if "exposure" not in rows:
        start, weight = rows["start"], rows["weight"]
        waiting = _weight_from(start, weight * (start > start.min()), times - slack)
        waiting[times + slack < start.min()] = weight.sum()
        at_risk = _weight_from(rows["end"], weight, times - slack) - waiting
        found["at_risk"] = np.broadcast_to(at_risk, found["time"].shape)
    for name in ("estimate", "std_error", "lower", "upper"):
        at_start = (np.arange(count) == 0) * float(name != "std_error")
        values = np.column_stack([at_start, columns[name]])[:, passed]
        found[name] = np.where(unknown, np.nan, values)
    return found


def _weight_from(values: np.ndarray, weight: np.ndarray, times: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    later = np.append(np.cumsum(weight[order][::-1])[::-1], 0.0)
    return later[np.searchsorted(values[order], times)]
