"""The Aalen-Johansen estimate of the share in each state, with its Greenwood-type variance."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxph import _limits
from jaxph._columns.frames import beside_keys
from jaxph._columns.notes import with_notes
from jaxph._columns.table import as_times
from jaxph._errors import listing
from jaxph._inference.scales import critical_value
from jaxph._limits import check_limit
from jaxph._observed.product_limit import merged_times
from jaxph._observed.states import Spells, States
from jaxph._observed.timeline import time_slack
from jaxph._populations.strata import name_key
from jaxph._records import take_rows

Steps = tuple[np.ndarray, ...]  # each with the step as first axis


def observed_occupancy(
    spells: Spells,
    states: States,
    group: np.ndarray,
    keys: pd.DataFrame,
    times: Any,
    start: float | None,
    level: float,
    notes: list[str],
) -> pd.DataFrame:
    """The frame of `empirical`, by group, then state, then time."""
    check_limit(len(keys), _limits.CURVES, "Curves", "Group the columns' values first.")
    chosen, parts, ended = None if times is None else as_times(times, "times"), {}, []
    for key, members in pd.Series(group).groupby(group).indices.items():
        if start is not None:
            members = members[spells.outcome.end[members] >= start - time_slack(start)]
        if len(members):
            own = take_rows(spells, members)
            parts[key] = occupancy_curves(own, states, chosen, start, level, notes)
        else:
            ended.append(f"({name_key(keys, key)})")
    if ended:
        notes.insert(0, f"Left out the groups that end before start={start:g}: {listing(ended)}.")
    frame = pd.concat(parts.values(), ignore_index=True)
    keys = keys.iloc[np.repeat(list(parts), [len(part) for part in parts.values()])]
    columns = {name: values.array for name, values in frame.items()}
    return with_notes(beside_keys(keys, columns), list(dict.fromkeys(notes)))


def setting_out(spells: Spells, start: float | None = None) -> np.ndarray:
    """Which spells give the shares at the start.

    They are those under way then or, if others enter before the first transition, at that.
    """
    entry, exit = spells.outcome.start, spells.outcome.end
    begin = entry.min() if start is None else max(start, entry.min())
    waiting = entry >= begin - time_slack(begin)
    waiting &= entry > entry.min() + time_slack(entry.min())
    moves = exit[spells.outcome.events.any(axis=0)]
    if len(moves) and (early := waiting & (entry < moves.min() - time_slack(moves.min()))).any():
        return (early | ~waiting) & (exit >= moves.min() - time_slack(moves.min()))
    return ~waiting


def occupancy_curves(
    spells: Spells,
    states: States,
    times: np.ndarray | None,
    start: float | None,
    level: float,
    notes: list[str],
) -> pd.DataFrame:
    """One group's curves, for spells that reach `start`. Notes are added to `notes`."""
    size, state, weight = len(states), spells.covariates, spells.weight
    distinct, (entry, exit) = merged_times(spells.outcome.start, spells.outcome.end)
    # Each time has two moments, so that a spell of no length ends after the move that began it.
    first, last = 2 * entry + 1, 2 * exit + (entry == exit)
    ended_in = states.ended_in(spells)
    moved = ended_in != state
    steps, step = np.unique(last[moved], return_inverse=True)
    cells = (len(steps) + 1.0) * size**2
    check_limit(cells, _limits.PREDICTIONS, "Times, times states squared", "Round the times.")

    def under_way(values: np.ndarray) -> np.ndarray:
        shape = 2 * len(distinct) + 1, size
        ends = (np.bincount(at * size + state, values, np.prod(shape)) for at in (last + 1, first))
        return np.cumsum(np.subtract(*ends).reshape(shape)[::-1], axis=0)[-2::-1]

    present = under_way(np.ones(len(state)))
    at_risk = np.where(occupied := present > 0, under_way(weight), 0.0)
    slots, whole = (step * size + state[moved]) * size + ended_in[moved], len(steps) * size**2
    counts = np.bincount(slots, weight[moved], whole).reshape(-1, size, size)
    heads = np.bincount(slots // size, minlength=len(steps) * size).reshape(-1, size)
    everyone = heads == present[steps]
    sizes = np.where(everyone, counts.sum(axis=2), at_risk[steps])
    initial = np.bincount(state, weight * setting_out(spells, start), size)
    # Whoever moves on at the very start is under way in two spells.
    at_once = np.bincount(ended_in, weight * (moved & (exit == 0)), size)
    initial = np.maximum(initial - at_once, np.bincount(state, weight * (exit == 0), size))
    shares, variances = _product(initial, counts, sizes)

    shown = distinct[np.unique(exit)] if times is None else times
    slack = time_slack(shown)
    passed = np.searchsorted(distinct[steps // 2], shown + slack, "right")
    ever_left = occupied.any(axis=0)
    unknown = (shown - slack > distinct[-1]) & shares[-1, ever_left].any()
    unknown |= shown + slack < (distinct[0] if start is None else start)
    # The moment that stands for the time after each distinct one.
    between = np.arange(1, 2 * len(distinct) - 1, 2)
    unwatched = ~occupied[between + 1] & (shares[np.searchsorted(steps, between, "right")] > 0)
    asked = (distinct[:-1] < shown.max()) & (distinct[1:] > (-np.inf if start is None else start))
    if len(empty := np.flatnonzero(unwatched[asked].any(axis=0) & ever_left)):
        names = listing(repr(states.labels[i]) for i in empty)
        notes.append(f"At times nobody is at risk in {names}. The curves assume no exits then.")

    moment = 2 * np.searchsorted(distinct, shown - slack)
    moment += (moment == 0) & (shown + slack >= distinct[0])
    followed = np.pad(at_risk, ((0, 1), (0, 0)))[moment]
    # The sample's size, if nobody is censored.
    known = np.inf if np.count_nonzero(initial) == 1 else initial.sum()
    begun = shown - slack > (distinct[0] if start is None else start)
    with np.errstate(all="ignore"):
        trials = sizes.sum(axis=1) / (shares[:-1] * (sizes > 0)).sum(axis=1)
        lately = followed.sum(axis=1) / (shares[passed] * (followed > 0)).sum(axis=1)
    trials = np.fmin.accumulate(np.append(known, trials))[passed]
    trials = np.fmin(trials, np.where(begun, lately, np.inf))
    estimate = np.where(unknown, np.nan, shares[passed].T)
    error = np.where(unknown, np.nan, np.sqrt(variances[passed].T))
    lower, upper = _logit_limits(estimate, error, trials, level)
    columns = {"time": np.tile(shown, size), "at_risk": followed.T}
    columns |= {"estimate": estimate, "std_error": error, "lower": lower, "upper": upper}
    labels = pd.Series(states.labels).array.take(np.repeat(np.arange(size), len(shown)))
    numbers = {name: v.ravel() for name, v in columns.items()}
    return pd.DataFrame({"kind": "occupancy", "state": labels, **numbers})


def _product(
    initial: np.ndarray, counts: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The shares (step, state) at the start and after each step, and their variances.

    In a step, the `sizes` (step, state) at risk make multinomial `counts` (step, from, to).
    The start is one more step, from a state that holds everybody.
    """
    diagonal, per_head = np.arange(len(initial)), 1 / np.where(sizes > 0, sizes, np.inf)
    moves = counts * per_head[..., None]
    staying = np.maximum(sizes - counts.sum(axis=2), 0.0) * per_head
    moves[:, diagonal, diagonal] = np.where(counts.any(axis=2), staying, 1.0)
    moves = np.concatenate([np.tile(initial / initial.sum(), (1, len(initial), 1)), moves])
    shares = _running(lambda early, late: (early @ late,), (moves,))[0][:, 0]
    spread = np.vstack([(diagonal == 0) / initial.sum(), shares[:-1] ** 2 * per_head])
    scaled = moves * spread[..., None]
    noise = -scaled.mT @ moves
    noise[:, diagonal, diagonal] = (scaled * (1 - moves)).sum(axis=1)
    variances = _running(_with_noise, (moves, noise))[1][:, diagonal, diagonal]
    shares /= shares.sum(axis=1, keepdims=True)
    return shares, np.where((shares == 0) | (shares == 1), 0.0, np.maximum(variances, 0.0))


def _running(join: Callable[..., Steps], steps: Steps) -> Steps:
    """Each step joined with all before it. In pairs, a million take a few dozen operations."""

    def part(arrays: Steps, *bounds: int | None) -> Steps:
        return tuple(values[slice(*bounds)] for values in arrays)

    if (count := len(steps[0])) < 2:
        return steps
    odd = _running(join, join(*part(steps, 0, -1, 2), *part(steps, 1, None, 2)))
    even = join(*part(odd, (count - 1) // 2), *part(steps, 2, None, 2))
    found = tuple(values.copy() for values in steps)
    for values, odds, evens in zip(found, odd, even, strict=True):
        values[1::2], values[2::2] = odds, evens
    return found


def _with_noise(early: np.ndarray, noise: np.ndarray, late: np.ndarray, more: np.ndarray) -> Steps:
    """Two steps' moves as one, with the covariance that they leave in the shares."""
    return early @ late, late.mT @ noise @ late + more


@np.errstate(all="ignore")
def _logit_limits(
    share: np.ndarray, error: np.ndarray, trials: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """At 0 and 1 they are the exact ones for none or all of `trials`."""
    factor = np.exp(critical_value(level) * error / (share * (1 - share)))
    lower, upper = share / (share + (1 - share) * factor), share / (share + (1 - share) / factor)
    exact, edges = ((1 - level) / 2) ** (1 / trials), [share == 0, share == 1]
    return np.select(edges, [0.0, exact], lower), np.select(edges, [1 - exact, 1.0], upper)
