"""The steps of a Cox baseline, one for each stratum and time with events, and what each adds.

Step 0 is none: it takes whatever lies before a stratum's first event.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxph._formulas.outcomes import TIME_TOLERANCE
from jaxph._solvers.shapes import padded_size

# Stirling's series holds every digit once its argument is raised by this much.
_RAISED = 8
_LOG_GAMMA = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)


class Steps(NamedTuple):
    """A row is at risk in the steps after its `entry` in its stratum, up to its `exit`."""

    exit: np.ndarray  # (fit, row); 0 for a row that is never at risk
    entry: np.ndarray | None  # None if every row is at risk from its stratum's first step
    time: np.ndarray  # (fit, step)
    stratum: np.ndarray  # (fit, step); -1 for step 0 and for padding
    order: np.ndarray  # (fit, any): the first fit's rows by exit, among higher numbers

    @property
    def joined(self) -> np.ndarray:
        """Whether the next step is in the same stratum."""
        return (self.stratum == np.roll(self.stratum, -1, axis=-1)) & (self.stratum >= 0)


def locate(start: np.ndarray | None, end: np.ndarray, event: np.ndarray, stratum: Any) -> Steps:
    """The steps of records (fit, row). Times that differ by rounding alone are tied."""
    count, n_rows = max(len(end), len(event), len(stratum)), end.shape[1]
    moments = [end] if start is None else [end, start]

    def each(*parts: np.ndarray | np.bool) -> np.ndarray:
        whole = [np.broadcast_to(part, (count, n_rows)) for part in parts]
        return whole[0] if len(whole) == 1 else np.hstack(whole)

    times = each(*moments)
    order = np.argsort(times, axis=1)
    offsets = np.arange(count)[:, None] * times.shape[1]
    order += offsets
    times, codes = times.ravel().take(order), np.zeros((1, 1), dtype=np.int32)
    fresh = np.ones(times.shape, dtype=bool)
    fresh[:, 1:] = np.diff(times) > TIME_TOLERANCE * np.abs(times[:, 1:])
    if stratified := bool(stratum.any()):
        codes = each(*[stratum] * len(moments)).ravel().take(order)
        keys = codes * np.int64(times.shape[1] + 1) + np.cumsum(fresh, axis=1)
        again = np.argsort(keys, axis=1) + offsets
        order, times, codes, keys = (v.ravel().take(again) for v in (order, times, codes, keys))
        fresh[:, 1:] = np.diff(keys) > 0

    moment = np.cumsum(fresh, dtype=np.int32) - np.int32(1)
    is_event = each(event, *[np.False_] * (len(moments) - 1)).ravel().take(order.ravel())
    has_event = np.zeros(moment[-1] + 1, dtype=bool)
    has_event[moment[is_event]] = True
    firsts = np.flatnonzero(fresh)[has_event]
    fit = firsts // times.shape[1]
    sizes = np.bincount(fit, minlength=count)
    before = (np.cumsum(sizes) - sizes).astype(np.int32)
    passed = (
        np.cumsum(has_event, dtype=np.int32).take(moment).reshape(times.shape) - before[:, None]
    )

    shape = count, _padded(int(sizes.max()) + 1, count)
    time, of_step = np.zeros(shape), np.full(shape, -1, dtype=np.int32)
    places = np.arange(1, len(firsts) + 1) - before[fit] + fit * shape[1]
    time.ravel()[places] = times.ravel()[firsts]
    of_step.ravel()[places] = codes.ravel()[firsts] if stratified else 0
    if stratified:
        passed *= np.take_along_axis(of_step, passed, axis=1) == codes
    step = np.empty_like(passed)
    step.ravel()[order.ravel()] = passed.ravel()
    if start is None:
        return Steps(step, None, time, of_step, order)
    at_risk = step[:, :n_rows] > step[:, n_rows:]
    return Steps(step[:, :n_rows] * at_risk, step[:, n_rows:] * at_risk, time, of_step, order)


def _padded(n_steps: int, n_fits: int) -> int:
    """Many steps, or many fits, repay a program for a closer size."""
    if n_steps > 2**16:
        unit = 2 ** (n_steps.bit_length() - 4)
        return -(-n_steps // unit) * unit
    return -(-padded_size(n_steps, tight=n_fits > 1) // 32) * 32


class StepTerms(NamedTuple):
    """What each step adds to the partial likelihood and its derivatives, for each event in it.

    Under Breslow's rule, or with one event, the last four are None.
    """

    log_risk: Any  # (step,)
    hazard: Any  # the baseline's jump, for all the events together
    mean: Any  # (step, column): what an event's design is compared with
    spared: Any = None  # the part of the jump that those with the event are not exposed to
    gap: Any = None  # (step, column): the mean of all at risk, less that of those with the event
    slope: Any = None  # of Efron's correction, by the log of all risk over theirs
    curve: Any = None

    @classmethod
    def of(cls, xp: Any, at_risk: Any, events: Any, tied: Any = None, count: Any = None) -> Any:
        """From the sums of risk x design over all `at_risk`, and over the `count` who are `tied`.

        The design's first column is 1.
        """
        some = events > 0
        total = xp.where(some, at_risk[:, 0], 1.0)
        mean = at_risk * xp.where(some, 1 / total, 0.0)[:, None]
        if tied is None:
            return cls(xp.log(total), events / total, mean)
        own, count = xp.where(some, tied[:, 0], 1.0), xp.where(some, count, 1.0)
        gap = mean - tied / own[:, None]
        value, slope, curve = _efron(xp, xp.clip(count * total / own, count, 1e30), count)
        hazard, mean = events * (1 + slope) / total, mean + slope[:, None] * gap
        return cls(xp.log(total) + value, hazard, mean, events * slope / own, gap, slope, curve)

    def between(self, events: Any) -> Any:
        """What the information loses because the baseline is not known: (column, column)."""
        found = (self.mean.T * events) @ self.mean
        if self.gap is None:
            return found
        return (
            found
            - (self.gap.T * (events * (self.slope * (1 + self.slope) + self.curve))) @ self.gap
        )


def _efron(xp: Any, z: Any, d: Any) -> tuple[Any, Any, Any]:
    """The mean of log(1 - k / z) over k < d, and its first two derivatives by log z.

    It is a difference of log gammas, so a weight of a million costs what one event does. Each
    difference is written out, to keep its digits where z is large.
    """
    low, high = z - d + 1 + _RAISED, z + 1 + _RAISED
    growth, ratio = xp.log1p(d / low), 1.0
    first, second = growth + d / (2 * low * high), -d / (low * high)
    second -= d * (low + high) / (2 * (low * high) ** 2)
    for j in range(1, _RAISED + 1):
        a, b = z - d + j, z + j
        inverse = 1 / (a * b)
        ratio, first = ratio * b * b * inverse, first + d * inverse
        second -= d * (a + b) * inverse**2
    value = (low - 0.5) * growth + d * xp.log1p((1 + _RAISED) / z) - d - xp.log(ratio)
    for x, sign in ((1 / high, 1), (1 / low, -1)):
        power = sign * x
        for i, coefficient in enumerate(_LOG_GAMMA):
            n = 2 * i + 1
            value, first = value + coefficient * power, first - n * coefficient * power * x
            second, power = second + n * (n + 1) * coefficient * power * x * x, power * x * x
    return value / d, z * first / d - 1, z * (first + z * second) / d
