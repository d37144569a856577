"""The product-limit estimator for one group, with Greenwood's, Aalen's or the robust variance."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from jaxph._errors import DataError
from jaxph._formulas.outcomes import TIME_TOLERANCE, FollowUp
from jaxph._inference.sample import Rows
from jaxph._inference.scales import critical_value
from jaxph._limits import count_cores
from jaxph._observed.timeline import time_slack

Group = Rows[FollowUp, Any]
Columns = dict[str, Any]  # of a result
Spans = tuple[np.ndarray, np.ndarray]  # The first and last step at which each record is at risk.

_STEPS_AT_ONCE = 16_384  # So that the arrays in between stay in the cache.


def observed_curves(
    rows: Group,
    causes: Sequence[Any] | None,
    times: Any,
    level: float,
    notes: list[str],
    survey: bool = False,
    start: float | None = None,
) -> Columns:
    """The numbers of `empirical`, each (curve, time), for rows that reach `start`.

    The first curve is survival, and each cause's incidence follows. Notes are added to `notes`.
    """
    is_table = rows.outcome.exposure is not None
    if is_table:
        steps, events, size = _table_steps(rows, notes)
    elif not (survey or causes or rows.outcome.start.any()) and (rows.weight == 1).all():
        steps, events, size = _counted_steps(rows.outcome)
    else:
        steps, events, size, spans = record_steps(rows, notes)
    if causes:
        events = np.vstack([events.sum(axis=0), events])
        steps = {name: np.tile(values, (len(events), 1)) for name, values in steps.items()}
    shares = events / size
    np.minimum(shares, 1.0, out=shares)
    columns = {name: np.atleast_2d(values) for name, values in steps.items()}
    columns["events"] = events
    if is_table:
        columns |= {"hazard": events / steps["exposure"], "q": shares}
    path = np.ones(len(size) + 1)
    staying = 1 - shares[0]
    alive, survival = path[:-1], np.cumprod(staying, out=path[1:])
    inverse = np.multiply(size, staying, out=staying)
    np.divide(1, inverse, out=inverse, where=inverse != 0)
    estimate = survival[None]
    if causes or survey:
        failed = np.cumsum(alive * shares, axis=1)
        # A sole cause that has taken everybody is at 1, whatever the rounding.
        estimate = np.where((survival == 0) & (failed == failed[0]), 1.0, np.minimum(failed, 1.0))
        estimate[0], failed[0] = survival, -survival  # Only differences count; these keep digits.
    if survey:
        variance = _robust_variance(rows, spans, failed, shares, alive / size, inverse)
        size = size**2 / _in_spans(*spans, rows.weight**2, len(size))  # Kish's effective size.
    else:
        variance = _greenwood(survival, shares[0], inverse)[None]
        if causes:
            variance = np.vstack([variance, _aalen(failed, shares, alive, size, inverse)])
    variance[(variance < 0) | (estimate == 0) | (estimate == 1)] = 0.0
    columns |= {"estimate": estimate, "std_error": np.sqrt(variance, out=variance)}
    with np.errstate(divide="ignore", over="ignore"):
        trials = np.divide(size, alive, out=inverse)
    np.minimum.accumulate(trials, out=trials)  # The sample's size, if nobody is censored.
    if times is not None:
        columns, trials = _at_times(columns, trials, rows, times, survey, start)
    return columns | _limits(columns, trials, level)


def _greenwood(survival: np.ndarray, share: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """The variance of survival. `inverse` is 1 / a step's survivors."""
    variance = share * inverse
    np.cumsum(variance, out=variance)
    variance *= survival
    variance *= survival
    return variance


def _aalen(
    failed: np.ndarray, shares: np.ndarray, alive: np.ndarray, size: np.ndarray, inverse: np.ndarray
) -> np.ndarray:
    """The variance of each cause's incidence, by the delta method."""
    greenwood, failed, shares = shares[0] * inverse, failed[1:], shares[1:]

    def summed(terms: np.ndarray, power: int) -> np.ndarray:
        return np.cumsum(terms * failed**power, axis=1)

    mixed = alive * shares / size
    return (
        failed**2 * summed(greenwood, 0)
        - 2 * failed * summed(greenwood, 1)
        + summed(greenwood, 2)
        + summed(alive * mixed * (1 - shares), 0)
        - 2 * (failed * summed(mixed, 0) - summed(mixed, 1))
    )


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
    estimate, error = columns["estimate"], columns["std_error"]
    lower, upper = np.empty(estimate.shape), np.empty(estimate.shape)
    reach = critical_value(level)

    @np.errstate(all="ignore")
    def of_survival(first: int) -> None:
        part = slice(first, first + _STEPS_AT_ONCE)
        log_left = np.log(estimate[0, part])
        factor = np.exp(reach * error[0, part] / (estimate[0, part] * log_left))
        np.exp(log_left / factor, out=lower[0, part])
        np.exp(log_left * factor, out=upper[0, part])

    if len(firsts := range(0, estimate.shape[1], _STEPS_AT_ONCE)) == 1:
        of_survival(0)
    else:  # On a long curve, these logarithms and powers are a third of all the work.
        with ThreadPoolExecutor(min(count_cores(), 8)) as pool:
            list(pool.map(of_survival, firsts))
    with np.errstate(all="ignore"):
        log_left = np.log1p(-estimate[1:])
        factor = np.exp(reach * error[1:] / (np.exp(log_left) * log_left))
        lower[1:], upper[1:] = -np.expm1(log_left * factor), -np.expm1(log_left / factor)
        edge = np.divmod(np.flatnonzero((estimate == 0) | (estimate == 1)), estimate.shape[1])
        exact, none = np.log((1 - level) / 2) / trials[edge[1]], estimate[edge] == 0
    lower[edge] = np.where(none, 0.0, np.exp(exact))
    upper[edge] = np.where(none, -np.expm1(exact), 1.0)
    if "q" in columns:  # An open interval with events outlasts everybody, by assumption.
        upper[0, np.isinf(columns["time"][0]) & (estimate[0] == 0)] = 0.0
    return {"lower": lower, "upper": upper}


def _in_spans(first: np.ndarray, last: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` steps, the sum of `values` whose span, ends included, holds it."""
    net = np.bincount(last + 1, values, count + 1) - np.bincount(first, values, count + 1)
    return np.cumsum(net[::-1])[::-1][1:]


def _apart(times: np.ndarray) -> np.ndarray:
    """Whether each of sorted `times` and the next differ by more than rounding."""
    apart = np.empty(len(times) - 1, dtype=bool)
    for first in range(0, len(apart), _STEPS_AT_ONCE):
        part = times[first : first + _STEPS_AT_ONCE + 1]
        apart[first : first + _STEPS_AT_ONCE] = np.diff(part) > TIME_TOLERANCE * np.abs(part[:-1])
    return apart


def merged_times(*times: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The distinct times, with those that differ by rounding as one, and each time's position."""
    distinct, position = np.unique(np.concatenate(times), return_inverse=True)
    new = np.append(True, _apart(distinct))
    return distinct[new], np.split(
        (np.cumsum(new) - 1)[position], np.cumsum([*map(len, times[:-1])])
    )


def _counted_steps(records: FollowUp) -> tuple[Columns, np.ndarray, np.ndarray]:
    """The steps of unweighted records that all enter at 0, for which a plain sort is enough."""
    # Floats from 0 up sort as their bits do, and the unused sign leaves a bit for the event.
    keys = records.end.view(np.uint64) << 1
    keys |= records.events[0] > 0
    keys.sort()
    died = keys.astype(np.uint8) & 1
    keys >>= 1
    times = keys.view(np.float64)
    new = np.append(True, _apart(times))
    firsts = np.flatnonzero(new)
    size = np.subtract(len(times), firsts, dtype=np.float64)
    if 2 * len(size) < len(times):
        events = np.add.reduceat(died, firsts, dtype=np.float64)
    else:  # Few are tied, so it is quicker to add just those to their steps.
        events, tied = died[new].astype(np.float64), np.flatnonzero(~new)
        np.add.at(events, tied - np.arange(len(tied)) - 1, died[tied].astype(np.float64))
    return {"time": times[new], "at_risk": size}, events[None], size


def record_steps(rows: Group, notes: list[str]) -> tuple[Columns, np.ndarray, np.ndarray, Spans]:
    """The steps, each cause's events, the numbers at risk, and each record's span of steps."""
    start = rows.outcome.start
    times, (entry, exit) = merged_times(
        start[:1] if (start == start[0]).all() else start, rows.outcome.end
    )
    entry = np.broadcast_to(entry, exit.shape)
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
    bounds, (first, last) = merged_times(rows.outcome.start, rows.outcome.end)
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
    steps, slack = columns["time"][0], time_slack(times)
    passed = np.searchsorted(steps, times + slack, "right")
    unknown = (times - slack > steps[-1]) & (columns["estimate"][0, -1] > 0)
    entry, weight = rows.outcome.start, rows.weight
    if start is not None:
        unknown |= times + slack < start
    if "start" in columns:
        following = np.append(columns["start"][0], np.inf)[passed]
        unknown |= times - slack > following
    count = len(columns["time"])
    found = {"time": np.tile(times, (count, 1))}

    def at_risk(weight: np.ndarray) -> np.ndarray:
        waiting = _weight_from(entry, weight * (entry > entry.min()), times - slack)
        left = np.maximum(_weight_from(rows.outcome.end, weight, times - slack) - waiting, 0.0)
        return left * (times + slack >= entry.min())

    if rows.outcome.exposure is None:
        found["at_risk"] = np.tile(at_risk(weight), (count, 1))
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
