"""The product-limit estimator for one group, with Greenwood's, Aalen's or the robust variance."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxph._errors import DataError
from jaxph._formulas.outcomes import TIME_TOLERANCE, FollowUp
from jaxph._inference.sample import Rows
from jaxph._inference.scales import critical_value

Group = Rows[FollowUp, Any]
Columns = dict[str, Any]  # of a result
Spans = tuple[np.ndarray, np.ndarray]  # The first and last step at which each record is at risk.


def observed_curves(
    rows: Group,
    causes: Sequence[Any] | None,
    times: Any,
    level: float,
    notes: list[str],
    survey: bool = False,
    start: float | None = None,
) -> Columns:
    """The columns of `empirical`, for rows that reach `start`. Notes are added to `notes`."""
    is_table = rows.outcome.exposure is not None
    if is_table:
        steps, events, size = _table_steps(rows, notes)
    else:
        steps, events, size, spans = _record_steps(rows, notes)
    events = np.vstack([events.sum(axis=0), events if causes else events[:0]])
    shares = np.minimum(events / size, 1.0)
    columns = {name: np.broadcast_to(values, events.shape) for name, values in steps.items()}
    columns["events"] = events
    if is_table:
        columns |= {"hazard": events / steps["exposure"], "q": shares}
    survival = np.cumprod(1 - shares[0])
    alive = np.append(1.0, survival[:-1])
    failed = np.cumsum(alive * shares, axis=1)
    # A sole cause that has taken everybody is at 1, whatever the rounding.
    estimate = np.where((survival == 0) & (failed == failed[0]), 1.0, np.minimum(failed, 1.0))
    estimate[0], failed[0] = survival, -survival  # Only differences count, and these keep digits.
    inverse = np.divide(1, size * (1 - shares[0]), out=np.zeros(len(size)), where=shares[0] < 1)
    if survey:
        variance = _robust_variance(rows, spans, failed, shares, alive / size, inverse)
        size = size**2 / _in_spans(*spans, rows.weight**2, len(size))  # Kish's effective size.
    else:
        variance = _variance(failed, shares, alive, size, inverse)
    columns["estimate"] = estimate
    columns["std_error"] = np.sqrt(np.maximum(variance, 0.0)) * (estimate % 1 > 0)
    with np.errstate(divide="ignore", over="ignore"):
        trials = np.minimum.accumulate(size / alive)  # The sample's size, if nobody is censored.
    if times is not None:
        columns, trials = _at_times(columns, trials, rows, times, survey, start)
    columns |= _limits(columns, trials, level)
    count = columns["time"].shape[1]
    return {
        "kind": np.repeat(["survival"] + ["incidence"] * (len(events) - 1), count).astype(object),
        "cause": np.repeat(np.array([None, *(causes or ())], dtype=object), count),
        **{name: values.ravel() for name, values in columns.items()},
    }


def _variance(
    failed: np.ndarray, shares: np.ndarray, alive: np.ndarray, size: np.ndarray, inverse: np.ndarray
) -> np.ndarray:
    """By the delta method, for any cause and then each. `inverse` is 1 / a step's survivors."""

    def summed(terms: np.ndarray, power: int) -> np.ndarray:
        return np.cumsum(terms * failed**power, axis=1)

    greenwood, mixed = shares[0] * inverse, alive * shares / size
    variance = (
        failed**2 * summed(greenwood, 0)
        - 2 * failed * summed(greenwood, 1)
        + summed(greenwood, 2)
        + summed(alive * mixed * (1 - shares), 0)
        - 2 * (failed * summed(mixed, 0) - summed(mixed, 1))
    )
    variance[0] = failed[0] ** 2 * np.cumsum(greenwood)
    return variance


def _robust_variance(
    rows: Group,
    spans: Spans,
    failed: np.ndarray,
    shares: np.ndarray,
    jump: np.ndarray,
    inverse: np.ndarray,
) -> np.ndarray:
    """The infinitesimal jackknife: the sum over records of (weight x influence) squared.

    A record's influence on a curve F is a - F b, where a and b sum its events less its expected
    events, each with a factor. Both stand still after its exit. Until then they are their value
    at entry less a running total that all share, so the squares too are running totals.
    """
    (first, last), count = spans, len(jump)
    square, any_event = rows.weight**2, rows.outcome.events.sum(axis=0)

    def path(expected: np.ndarray, event: np.ndarray) -> tuple[np.ndarray, ...]:
        total = np.append(0.0, np.cumsum(expected))
        return total[1:], total[first], total[first] - total[last + 1] + event

    def spread(a: np.ndarray, b: np.ndarray, curve: np.ndarray, total: Any) -> np.ndarray:
        return total(a * a) - 2 * curve * total(a * b) + curve**2 * total(b * b)

    def gone(values: Any) -> np.ndarray:
        return np.cumsum(np.bincount(last, square * values, count))

    def staying(values: Any) -> np.ndarray:
        return _in_spans(first, last - 1, square * values, count)

    b, b_entry, b_exit = path(shares[0] * inverse, any_event * inverse[last])
    variance = []
    for curve, share, event in zip(failed, shares, [any_event, *rows.outcome.events], strict=False):
        own = event * jump[last] + any_event * (curve * inverse)[last]
        a, a_entry, a_exit = path(share * jump + curve * shares[0] * inverse, own)
        shared = a - curve * b
        variance.append(
            spread(a_exit, b_exit, curve, gone)
            + spread(a_entry, b_entry, curve, staying)
            - 2 * shared * (staying(a_entry) - curve * staying(b_entry))
            + shared**2 * staying(1.0)
        )
    return np.stack(variance)


def _limits(columns: Columns, trials: np.ndarray, level: float) -> Columns:
    """Limits on the log(-log) scale. At 0 and 1, the exact ones for none or all of `trials`."""
    estimate = columns["estimate"]
    with np.errstate(all="ignore"):
        log_left = np.vstack([np.log(estimate[:1]), np.log1p(-estimate[1:])])
        reach = critical_value(level) * columns["std_error"] / (np.exp(log_left) * log_left)
        ends = log_left * np.exp(np.stack([reach, -reach]))
        lower, upper = np.concatenate([np.exp(ends[::-1, :1]), -np.expm1(ends[:, 1:])], axis=1)
        exact = np.log((1 - level) / 2) / trials
    edges = [estimate == 0, estimate == 1]
    lower = np.select(edges, [0.0, np.exp(exact)], lower)
    upper = np.select(edges, [-np.expm1(exact), 1.0], upper)
    if "q" in columns:  # An open interval with events outlasts everybody, by assumption.
        upper[0, np.isinf(columns["time"][0]) & (estimate[0] == 0)] = 0.0
    return {"lower": lower, "upper": upper}


def _in_spans(first: np.ndarray, last: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` steps, the sum of `values` whose span, ends included, holds it."""
    net = np.bincount(last + 1, values, count + 1) - np.bincount(first, values, count + 1)
    return np.cumsum(net[::-1])[::-1][1:]


def _merged(*times: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The distinct times, with those that differ by rounding as one, and each time's position."""
    distinct, position = np.unique(np.concatenate(times), return_inverse=True)
    new = np.append(True, np.diff(distinct) > TIME_TOLERANCE * np.abs(distinct[:-1]))
    return distinct[new], np.split((np.cumsum(new) - 1)[position], len(times))


def _record_steps(rows: Group, notes: list[str]) -> tuple[Columns, np.ndarray, np.ndarray, Spans]:
    times, (entry, exit) = _merged(rows.outcome.start, rows.outcome.end)
    weight, count = rows.weight, len(times)
    # A record is at risk after its entry. One with no follow-up is at risk at that moment, and
    # so is everybody who enters at the very start.
    first = np.where(entry == 0, 0, np.minimum(entry + 1, exit))
    if ((entry == exit) & (entry > 0) & rows.outcome.events.any(axis=0)).any():
        notes.append("Records whose exit equals their entry count as at risk at that moment.")
    shown = np.bincount(exit, minlength=count) > 0
    events = np.stack([np.bincount(exit, e * weight, count) for e in rows.outcome.events])[:, shown]
    heads = _in_spans(first, exit, np.ones(len(weight)), count)
    everyone = heads[shown] == np.bincount(exit, rows.outcome.events.sum(axis=0), count)[shown]
    size = np.where(everyone, events.sum(axis=0), _in_spans(first, exit, weight, count)[shown])
    if (heads[1:] == 0).any() or everyone[:-1].any():
        notes.append(
            "Late entry leaves times with nobody at risk. The curve assumes no events then."
        )
    step: np.ndarray = np.cumsum(shown) - shown
    return {"time": times[shown], "at_risk": size}, events, size, (step[first], step[exit])


def _table_steps(rows: Group, notes: list[str]) -> tuple[Columns, np.ndarray, np.ndarray]:
    bounds, (first, last) = _merged(rows.outcome.start, rows.outcome.end)
    spans, position = np.unique(first * len(bounds) + last, return_inverse=True)
    first, last = np.divmod(spans, len(bounds))
    if (first[1:] < last[:-1]).any():
        raise DataError("Intervals of one group overlap. Name the columns that tell them apart.")
    if (first[1:] > last[:-1]).any():
        notes.append("The intervals leave gaps. The curve assumes no events in them.")

    def total(values: Any) -> np.ndarray:
        return np.bincount(position, values * rows.weight)

    events = np.stack([total(e) for e in rows.outcome.events])
    exposure = total(rows.outcome.exposure)
    steps = {"start": bounds[first], "time": bounds[last], "exposure": exposure}
    if rows.outcome.at_risk is not None:
        steps["at_risk"] = total(rows.outcome.at_risk)
        return steps, events, total(rows.outcome.entrants)
    # The number of entrants who would have these events at this constant rate (Chiang).
    deaths, width = events.sum(axis=0), bounds[last] - bounds[first]
    with np.errstate(all="ignore"):
        size = deaths / -np.expm1(-width * deaths / exposure)
    return steps, events, np.where(deaths > 0, size, np.maximum(exposure / width, 1e-300))


def _at_times(
    columns: Columns,
    trials: np.ndarray,
    rows: Group,
    times: np.ndarray,
    survey: bool,
    start: float | None,
) -> tuple[Columns, np.ndarray]:
    """The curves and `trials` at `times`.

    They are NaN before `start`, inside a table's interval, and past the data with anyone left.
    """
    steps, slack = columns["time"][0], TIME_TOLERANCE * np.abs(np.nan_to_num(times, posinf=0))
    passed = np.searchsorted(steps, times + slack, "right")
    unknown = (times - slack > steps[-1]) & (columns["estimate"][0, -1] > 0)
    entry, weight = rows.outcome.start, rows.weight
    if start is not None:
        unknown |= times + slack < start
    if "start" in columns:
        following = np.append(columns["start"][0], np.inf)[passed]
        unknown |= times - slack > following
    count = len(columns["time"])
    found = {"time": np.broadcast_to(times, (count, len(times)))}

    def at_risk(weight: np.ndarray) -> np.ndarray:
        waiting = _weight_from(entry, weight * (entry > entry.min()), times - slack)
        left = np.maximum(_weight_from(rows.outcome.end, weight, times - slack) - waiting, 0.0)
        return left * (times + slack >= entry.min())

    if rows.outcome.exposure is None:
        found["at_risk"] = np.broadcast_to(at_risk(weight), found["time"].shape)
    for name, first in (("estimate", np.arange(count) == 0), ("std_error", np.zeros(count))):
        found[name] = np.where(unknown, np.nan, np.column_stack([first, columns[name]])[:, passed])
    trials = np.append(np.inf, trials)[passed]
    if rows.outcome.exposure is None:  # Some may have left since the last step.
        size = found["at_risk"][0]
        with np.errstate(all="ignore"):
            size = np.nan_to_num(size**2 / at_risk(weight**2), posinf=0) if survey else size
            begun = times - slack > (entry.min() if start is None else start)
            trials = np.fmin(trials, np.where(begun, size / found["estimate"][0], np.inf))
    return found, trials


def _weight_from(values: np.ndarray, weight: np.ndarray, times: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    later = np.append(np.cumsum(weight[order][::-1])[::-1], 0.0)
    return later[np.searchsorted(values[order], times)]
