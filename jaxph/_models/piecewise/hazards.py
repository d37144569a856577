"""A piecewise fit's hazards for any rows, and Vanderhoeft's relative risks (3.58 and 3.75)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxph._formulas.in_time import Movement
from jaxph._formulas.moving import Moving
from jaxph._hazards.curves import Summary
from jaxph._hazards.lifetimes import FOR_EVER, Lifetime, Stepped
from jaxph._hazards.moving import log_risks
from jaxph._hazards.subjects import Clock, Span, Subjects
from jaxph._inference import predictions
from jaxph._inference.estimates import Estimates
from jaxph._inference.predictions import Output, Quantity, Subsets, prediction_labels
from jaxph._models.piecewise.shifts.plan import row_shifts
from jaxph._models.piecewise.terms import Covered, Placed, Structure
from jaxph._records import map_arrays
from jaxph._solvers.shapes import Tensor

_GAPS = (
    "Some results are NaN: they need an interval in which nobody of that stratum was observed. Ask "
    "for other times. With late entry, begin later: by start= in a prediction, or by the first of "
    "times= in a life table."
)
_NO_VALUE = (
    "Some results are NaN: they need a term in time() where it has no value, such as a spline "
    "outside the range that was fitted."
)


class _Traits(NamedTuple):
    x: Any  # (row, column), which may be made on demand
    fixed_shift: Tensor
    moved_by: Tensor  # marks the estimated shifts that apply
    moving: Moving | None


class _Frame(NamedTuple):
    positions: Tensor  # as in `Effects`
    effects: Tensor  # where they are among a subject's terms
    edges: Tensor
    slack: Tensor


def _log_risks(effects: Array, x: Tensor, positions: Tensor) -> Array:
    return jnp.append(effects, 0.0)[positions] @ x


def _lifetime(terms: Array, traits: _Traits, frame: _Frame) -> Stepped:
    """`terms` are one stratum's log hazards, then the effects and the shifts."""
    last = len(terms) - len(traits.moved_by)
    baseline = terms[: last - len(frame.effects)].reshape(-1, len(frame.edges) - 1)
    by_cause = _log_risks(terms[frame.effects], traits.x, frame.positions)
    shift = traits.fixed_shift + lax.stop_gradient(terms[last:]) @ traits.moved_by
    return Stepped(baseline + by_cause[:, None], frame.edges + shift, frame.slack, frame.edges[0])


@dataclass(frozen=True)
class _LifetimeInTime:
    movement: Movement
    times: tuple[float, ...]  # what time() is in each interval

    def __call__(self, terms: Array, traits: _Traits, frame: _Frame) -> Stepped:
        assert traits.moving is not None
        baseline = terms[: len(terms) - len(frame.effects)].reshape(-1, len(self.times))
        coefficients = jnp.append(terms[frame.effects], 0.0)[frame.positions]
        logs = log_risks(
            self.movement, coefficients, traits.x, traits.moving, jnp.array(self.times)
        )
        return Stepped(baseline + logs, frame.edges, frame.slack, frame.edges[0])


def subjects_of(structure: Structure, rows: Placed, estimates: Estimates[Covered]) -> Subjects:
    """`rows` in a fit's strata, and on its baseline's time scale."""
    timeline, own, m, plan = structure.timeline, structure.own, structure.n_hazards, structure.plan
    moved_by = (rows.shifted[..., None] == np.arange(len(plan.terms))).sum(axis=0, dtype=float)
    fixed = row_shifts(plan.fixed, rows.shifted[None])[0]
    traits = _Traits(rows.x.T, fixed, moved_by, map_arrays(np.transpose, rows.moving))
    hazards = np.arange(m).reshape(structure.shape)
    subset, strata = pd.factorize(rows.stratum)
    others = np.tile(np.arange(m, structure.shift_terms.stop), (len(strata), 1))
    terms = np.hstack([hazards[:, strata].swapaxes(0, 1).reshape(len(strata), -1), others])
    effects = hazards[:, 0].size + np.arange(len(structure.effects))
    edges = np.minimum(timeline.edges, FOR_EVER)
    frame = _Frame(structure.effects.positions, effects, edges, timeline.slack)
    unknown = np.isnan(estimates.values[0, hazards]).any(axis=0)

    def steps(row: int) -> np.ndarray:
        shift = structure.shifts(estimates)[0, rows.shifted[:, row]].sum()
        return timeline.edges[unknown[rows.stratum[row]].argmin() :] + shift

    clock = Clock(own.edges[0], own.edges[-1], own.edges, own.slack.max())
    causes, active = structure.causes or (None,), estimates.support.active[0]
    subsets, gap_note = Subsets(terms, subset), _GAPS if unknown.any() else None
    lifetime: Any = _lifetime
    if structure.moving is not None:
        lifetime = _LifetimeInTime(structure.moving.movement, tuple(timeline.middles.tolist()))
        gap_note = gap_note or _NO_VALUE
    return Subjects(lifetime, traits, frame, clock, causes, active, subsets, gap_note, steps)


def _actuarial_share(life: Lifetime, span: Span) -> Array:
    """The share of a life table's entrants whose events, over their exposure, give the hazard."""
    accrued = life.accrued(span.end)
    return accrued @ span.which / jnp.maximum(1 + accrued.sum() / 2, accrued.sum())


ACTUARIAL_SHARE = Summary(_actuarial_share, Output("log", lambda share: np.minimum(share, 1)))


def _risk_ratio(effects: Array, pairs: tuple[Any, Any], positions: Tensor) -> Array:
    """The summed risks of some causes at one row, over those of others at another."""
    (x, reference), (which, versus) = pairs
    above = jnp.where(which > 0, _log_risks(effects, x, positions), -jnp.inf)
    below = jnp.where(versus > 0, _log_risks(effects, reference, positions), -jnp.inf)
    top = lax.stop_gradient(below.max())
    return jnp.exp(above - top).sum() / jnp.exp(below - top).sum()


def relative_risks(
    structure: Structure, estimates: Estimates[Covered], rows: Placed, index: pd.Index, level: float
) -> pd.DataFrame:
    """Each measure that the model holds constant over time, for each of `rows`.

    A row's reference is the first row with its stratum and shifts. For omega and lambda it is the
    first row with its stratum, that is, with the same baseline.
    """
    subjects, row = subjects_of(structure, rows, estimates), np.arange(len(index))
    alike = _first_alike(np.vstack([rows.stratum, structure.shifts(estimates)[0][rows.shifted]]))
    origin = _first_alike(rows.stratum[None])
    each, causes = subjects.masks(subjects.kept(), True)
    every = each.sum(axis=0, keepdims=True)
    # A measure is: its rows, their causes and labels, and the rows and causes that they are over.
    measures = {"tau": (row, each, causes, alike, each)}
    if structure.effects.baseline != "separate" and len(each) > 1:
        measures["gamma"] = (row, each, causes, row, each[:1])
        measures["theta"] = (row, each, causes, row, every)
        measures["beta"] = (row, every, np.array([None]), alike, every)
        measures["lambda"] = (row, each, causes, origin, each[:1])
    if structure.plan.levels:
        measures["omega"] = (np.unique(alike), each, causes, origin, each)
    frames, terms = [], np.arange(structure.n_hazards, structure.effect_terms.stop)[None]
    for name, (chosen, which, labels, reference, versus) in measures.items():
        subject, cause = np.repeat(chosen, len(which)), np.tile(np.arange(len(which)), len(chosen))
        x = rows.x.T[np.column_stack([subject, reference[subject]])]
        masks = np.stack(np.broadcast_arrays(which, versus), axis=1)[cause]
        keys = prediction_labels(index[subject], name, labels[cause])
        output = {"estimate": Output("logit" if name == "theta" else "log")}
        positions, subsets = structure.effects.positions, Subsets(terms, 0 * subject)
        quantity = Quantity(_risk_ratio, (x, masks), positions, keys, output, subsets)
        frame = predictions.with_intervals(quantity, estimates, level)
        found, value = predictions.evaluate(quantity, estimates), frame["estimate"]
        error = found.errors[:, 0] * value * (1 - value if name == "theta" else 1)
        frame.insert(4, "std_error", np.where(found.ends[:, 0] == 0, error, np.nan))
        frames.append(frame)
    return pd.concat(frames, ignore_index=True).rename(columns={"time": "measure"})


def _first_alike(keys: np.ndarray) -> np.ndarray:
    _, first, position = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    return first[position.ravel()]
