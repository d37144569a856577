"""The mean hazard of the rows at risk at each time, which is what an observed curve estimates.

Where rows enter late, as spells do, that is not the hazard of the same rows set out together: those
whose covariates belong to late spells would be counted from the start.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._formulas.outcomes import FollowUp
from jaxph._hazards.curves import cumulative_hazard
from jaxph._hazards.jumps import Jumps
from jaxph._hazards.lifetimes import Lifetime, Stepped
from jaxph._hazards.subjects import OfSubject, Span, Subjects
from jaxph._inference.estimates import Estimates
from jaxph._inference.predictions import values_and_slopes
from jaxph._inference.sample import Rows
from jaxph._records import map_arrays, take_rows
from jaxph._solvers.settings import own_settings
from jaxph._solvers.shapes import Tensor

_INTERVALS, _MEMBERS, _CANDIDATES = 128, 32, 65_536


class _Linear(NamedTuple):
    """Log hazards (cause, interval) near some terms. That is all that the delta method needs."""

    log_hazards: Tensor
    slopes: Tensor
    terms: Tensor
    edges: Tensor


def _lifetime(terms: Array, _: Array, near: _Linear) -> Stepped:
    moves = jnp.where(jnp.isfinite(near.terms), terms - near.terms, 0.0)
    return Stepped(
        near.log_hazards + near.slopes @ moves, near.edges, 0 * near.edges, near.edges[0]
    )


def _by_cause(life: Lifetime, span: Span) -> Array:
    return life.accrued(span.end)


def _smoothed(life: Lifetime, span: Span) -> Array:
    """Jumps are spread over their windows, or most short spans would have no hazard."""
    if not isinstance(life, Jumps):
        return life.accrued(span.end)
    return life.hazards((span.start + span.end) / 2) * (span.end - span.start)


@dataclass(frozen=True)
class _MeanAccrued:
    """Each cause's cumulative hazard over a span, as a weighted sum over some subjects."""

    of_subject: Callable[[Array, Any, Any], Array]

    def __call__(self, terms: Array, point: tuple[Any, Array, Span], shared: Any) -> Array:
        traits, weights, span = point
        return weights @ jax.vmap(lambda own: self.of_subject(terms, (own, span), shared))(traits)


def among_those_at_risk(
    subjects: Subjects,
    estimates: Estimates[Any],
    members: np.ndarray,
    rows: Rows[FollowUp, Any],
    times: np.ndarray,
    kind: str,
) -> Subjects:
    """One subject with the mean hazards of the `members` at risk, who share their terms."""
    if len(members) > _CANDIDATES:
        some = np.random.default_rng(0).choice(len(members), _CANDIDATES, replace=False)
        members, rows = members[some], take_rows(rows._replace(covariates=None), some)
    kept, terms = subjects.kept(), estimates.values[0]
    edges = _edges(subjects, members, rows, times)
    risks = subjects.values(
        cumulative_hazard, terms, members, Span(edges[0], edges[-1], kept, kept)
    )
    chosen, weights = _stand_ins(rows, np.clip(np.nan_to_num(risks, nan=1.0), 1e-12, 1e12), edges)
    subsets = subjects.subsets
    if subsets is not None:
        terms = terms[subsets.terms[subsets.of_point[members[0]]]]
        subsets = subsets._replace(of_point=subsets.of_point[members[:1]])
    masks = np.tile(kept.astype(float), (_INTERVALS, 1))
    traits = map_arrays(lambda v: np.asarray(v[members[chosen]]), subjects.traits)
    points = traits, weights, Span(edges[:-1], edges[1:], masks, masks)
    function = _MeanAccrued(
        OfSubject(subjects.lifetime, _smoothed if kind == "hazard" else _by_cause)
    )
    with own_settings():
        accrued, slopes = map(
            np.asarray, values_and_slopes(function, terms, points, subjects.shared)
        )
    with np.errstate(all="ignore"):  # Where nobody is at risk, nothing happens.
        logs = np.where(weights.any(axis=1), np.log(accrued.T / np.diff(edges)), -np.inf)
        slopes = np.nan_to_num(slopes / accrued[..., None], posinf=0, neginf=0).swapaxes(0, 1)
    near = _Linear(logs, slopes, terms, edges)
    return replace(subjects, lifetime=_lifetime, traits=np.zeros(1), shared=near, subsets=subsets)


def _edges(subjects: Subjects, members: np.ndarray, rows: Rows, times: np.ndarray) -> np.ndarray:
    """Short intervals that keep the hazard's own steps, or a table's. Spare ones are empty."""
    first, last, spans = times[0], times[-1], rows.outcome
    last = min(spans.end.max(), last + (last - first) / _INTERVALS)
    steps = subjects.steps(members[0]) if subjects.steps else np.zeros(0)
    steps = steps if spans.exposure is None else np.union1d(steps, spans.start)
    steps = steps[(steps > first) & (steps < last)]
    steps = steps[: len(steps) * (len(steps) < _INTERVALS)]
    edges = np.union1d(steps, np.linspace(first, last, _INTERVALS + 1 - len(steps)))
    return np.pad(edges, (0, _INTERVALS + 1 - len(edges)), mode="edge")


def _stand_ins(rows: Rows, risks: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each interval a few rows, and weights with which their hazards sum to the mean.

    They are chosen in proportion to their expected events, so under proportional hazards the sum is
    exact.
    """
    order, spans = np.argsort(risks), rows.outcome
    start, end, risks = spans.start[order], np.minimum(spans.end[order], edges[-1]), risks[order]
    present = rows.weight[order]
    if spans.exposure is not None:
        present = present * spans.exposure[order] / np.where(end > start, end - start, np.inf)
    chosen, weights = np.zeros((_INTERVALS, _MEMBERS), dtype=int), np.zeros((_INTERVALS, _MEMBERS))
    for i in range(_INTERVALS):
        time = present * np.maximum(np.minimum(end, edges[i + 1]) - np.maximum(start, edges[i]), 0)
        if (events := np.cumsum(time * risks))[-1] > 0:
            chosen[i] = np.searchsorted(events, (np.arange(_MEMBERS) + 0.5) / _MEMBERS * events[-1])
            weights[i] = events[-1] / time.sum() / _MEMBERS / risks[chosen[i]]
    return order[chosen], weights
