"""Harrell's concordance: how often the one who has the event first has the higher risk."""

import numpy as np
import pandas as pd

from jaxph._errors import DataError
from jaxph._inference.sample import Weighting
from jaxph._inference.sandwich import Units
from jaxph._models.cox.estimation import CoxRows, step_before_first
from jaxph._models.cox.risk_sets import RiskSets


def concordance(sets: RiskSets, rows: CoxRows, weighting: Weighting) -> pd.Series:
    """The estimate, and its standard error by the infinitesimal jackknife.

    Events at one time are not compared, and equal risks count a half.
    """
    steps, event, weight = sets.steps, sets.event, rows.weight
    size = np.abs(sets.predictor).max() or 1.0
    rank = np.unique(np.round(sets.predictor / size, 12), return_inverse=True)[1]
    before, own = step_before_first(steps), steps.exit[event]

    # An event meets those who leave after it, less those who have yet to enter.
    ever = (weight * (steps.exit > 0), rank)
    unbounded = np.full(len(own), 2 * len(steps.time))
    later = _below(2 * steps.exit + ~event, *ever, 2 * own, unbounded, rank[event])
    later -= _below(before, *ever, own - 1, unbounded, rank[event])
    # And each row meets the events that came while it was at risk.
    earlier = _below(own, weight[event], rank[event], before, steps.exit - event, rank)

    agreeing, met = earlier[1] - earlier[0], earlier[1]
    agreeing[event] += later[0]
    met[event] += later[1]
    if (total := weight @ met / 2) <= 1e-9 * weight.min() ** 2:
        raise DataError("No event can be compared with anyone who outlasted it.")
    estimate = weight @ agreeing / 2 / total
    influence = (agreeing - estimate * met)[:, None] / total
    spread = Units(weight, rows.cluster, weighting.is_survey).totals(influence)
    return pd.Series({"estimate": estimate, "std_error": np.linalg.norm(spread)})


def _below(
    key: np.ndarray,
    weight: np.ndarray,
    rank: np.ndarray,
    after: np.ndarray,
    until: np.ndarray,
    versus: np.ndarray,
) -> np.ndarray:
    """For each range (after, until] of keys: the weight ranked below `versus`, and all its weight.

    The items are split by one bit of their rank after another, and each range follows its own.
    """
    order = np.argsort(key)
    weight, rank = weight[order], rank[order]
    low, high = (np.searchsorted(key[order], end, "right") for end in (after, until))

    def within(values: np.ndarray) -> np.ndarray:
        sums = np.append(0.0, np.cumsum(values))
        return sums[high] - sums[low]

    below, whole = np.zeros(len(versus)), within(weight)
    for bit in reversed(range(int(max(rank.max(), versus.max())).bit_length())):
        clear, is_set = (rank >> bit) & 1 == 0, (versus >> bit) & 1 == 1
        below += is_set * within(weight * clear)
        counts = np.append(0, np.cumsum(clear))
        low, high = (np.where(is_set, counts[-1] + i - counts[i], counts[i]) for i in (low, high))
        weight, rank = (np.concatenate([v[clear], v[~clear]]) for v in (weight, rank))
    return np.stack([below + within(weight) / 2, whole])
