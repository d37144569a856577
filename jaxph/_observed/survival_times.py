"""Quantiles and restricted means of one group's product-limit curves."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxph._formulas.outcomes import TIME_TOLERANCE
from jaxph._inference.scales import critical_value
from jaxph._observed.product_limit import Columns, Group, observed_curves, record_steps

_SAME_SHARE = 1.5e-8  # As in R, a curve this near p is flat at p.


class Summary(NamedTuple):
    """A row of the result. `cause` is None for an event of any kind."""

    kind: str
    cause: Any
    p: float
    time: float
    estimate: float
    std_error: float
    lower: float
    upper: float


def quantiles(curves: Columns, causes: Sequence[Any], shares: np.ndarray) -> Iterator[Summary]:
    """The times at which each curve, and each edge of its band, first reaches each share."""
    times = curves["time"][0]
    for k, cause in enumerate([None, *causes]):
        failed, most, least = (curves[name][k] for name in ("estimate", "upper", "lower"))
        if k == 0:
            failed, most, least = 1 - failed, 1 - least, 1 - most
        # R has no band at 0 and 1, so the exact limits there are not used.
        inside = (failed > 0) & (failed < 1)
        for p in shares.tolist():
            estimate = _reaching(times, failed, p)
            lower, upper = (_reaching(times, edge * inside, p) for edge in (most, least))
            yield Summary("quantile", cause, p, np.nan, estimate, np.nan, lower, upper)


def _reaching(times: np.ndarray, failed: np.ndarray, p: float) -> float:
    """Where the curve is flat at `p`, the middle of that stretch, as for a sample's median."""
    slack = _SAME_SHARE * min(2 * p, 1.0)
    reached, passed = failed >= p - slack, failed > p + slack
    if not reached.any():
        return np.nan
    return float(times[reached.argmax()] + times[passed.argmax() if passed.any() else -1]) / 2


def restricted_means(
    rows: Group,
    curves: Columns,
    causes: Sequence[Any],
    ends: np.ndarray,
    origin: float,
    level: float,
    survey: bool,
) -> Iterator[Summary]:
    """The areas from `origin` to `ends`: under survival, and under each cause's incidence."""
    times, size, survival = curves["time"][0], curves["at_risk"][0], curves["estimate"][0]
    shares = np.minimum(curves["events"] / size, 1.0)  # Of any event, then of each cause.
    by_cause = shares[1:] if causes else shares
    spans = record_steps(rows, [])[3] if survey else None
    for k, cause in enumerate([None, *causes]):
        kind, curve = "time_lost" if k else "restricted_mean", curves["estimate"][k]
        for end in ends.tolist():
            if end - TIME_TOLERANCE * abs(end) > times[-1] and survival[-1] > 0:
                yield Summary(kind, cause, np.nan, end, *[np.nan] * 4)
                continue
            bounds = np.clip(np.append(times, end), origin, end)
            left = end - bounds[:-1]
            later = np.cumsum((curve * np.diff(bounds))[::-1])[::-1]
            area = later[0] + (k == 0) * (bounds[0] - origin)
            # The area's slope in each cause's share of events at each step.
            gained, staying = later - (k > 0) * curve * left, 1 - shares[0]
            slope = np.divide(-gained, staying, out=np.zeros_like(later), where=staying > 0)
            slopes = np.tile(slope, (len(by_cause), 1))
            if k:
                slopes[k - 1] += np.append(1.0, survival[:-1]) * left
            mean = (slopes * by_cause).sum(axis=0)
            if spans is None:
                variance = (((slopes**2 * by_cause).sum(axis=0) - mean**2) / size).sum()
            else:  # The infinitesimal jackknife: each record's events less those expected.
                (first, last), expected = spans, np.append(0.0, np.cumsum(mean / size))
                own = (slopes[:, last] * rows.outcome.events).sum(axis=0) / size[last]
                variance = ((rows.weight * (own - expected[last + 1] + expected[first])) ** 2).sum()
            error, span = np.sqrt(max(variance, 0.0)), end - origin
            lower, upper = np.clip(
                area + critical_value(level) * error * np.array([-1, 1]), 0, span
            )
            if not shares[k] @ left:  # With no event yet, the curve's exact limit bounds the area.
                before = np.array([end - 10 * TIME_TOLERANCE * abs(end)])
                band = observed_curves(rows, causes, before, level, [], survey, origin)
                lower, upper = (span * band[name][k, 0] for name in ("lower", "upper"))
            yield Summary(kind, cause, np.nan, end, area, error, lower, upper)
