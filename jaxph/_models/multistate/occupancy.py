"""Subjects who start in a state: their stay in it, and their occupancy of every state."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxph._columns.table import Table
from jaxph._hazards import curves
from jaxph._hazards.subjects import Span, Subjects
from jaxph._inference.abilities import Request
from jaxph._inference.predictions import Output, Quantity, cross
from jaxph._models.multistate.markov import Chain, Graph
from jaxph._observed.states import States
from jaxph._solvers.shapes import Tensor

KINDS = {"occupancy": Output("logit"), "time_in_state": Output("log")}
_GAPS = (
    "Some results are NaN: they need the exits from a state in an interval in which nobody of that "
    "stratum was observed in it. Ask for other times, or fit with wider intervals."
)


class _Traits(NamedTuple):
    own: Any  # those of a piecewise model
    state: Tensor


@dataclass(frozen=True)
class _Staying:
    """The `lifetime` of a piecewise model, with only the exits from the subject's state."""

    lifetime: Any

    def __call__(self, terms: Array, traits: _Traits, shared: tuple[Any, Graph]) -> Any:
        exits = jnp.asarray(shared[1].leaves)[:, traits.state]
        return self.lifetime(terms, traits.own, shared[0]).only(exits)


@dataclass(frozen=True)
class _Moving:
    """The same, as a chain that goes on from state to state."""

    lifetime: Any

    def __call__(self, terms: Array, traits: _Traits, shared: tuple[Any, Graph]) -> Any:
        marks = (jnp.arange(len(shared[1].leads_to)) == traits.state).astype(float)
        return Chain(self.lifetime(terms, traits.own, shared[0]), shared[1], marks)


def in_states(plain: Subjects, states: States, state: np.ndarray, moving: bool) -> Subjects:
    """A piecewise model's subjects, who start in `state`. Unless `moving`, an exit is their end."""
    marks = np.eye(len(states))
    graph = Graph(marks[states.origins], marks[states.destinations], states.leads_to.astype(float))
    return replace(
        plain,
        lifetime=(_Moving if moving else _Staying)(plain.lifetime),
        traits=_Traits(plain.traits, state),
        shared=(plain.shared, graph),
        gap_note=plain.gap_note and _GAPS,
    )


def shares(chain: Any, span: Span) -> Array:
    """The occupancy of every state."""
    return chain.walk(span.end)[0]


def _of_state(chain: Any, span: Span) -> Array:
    """The span's extra is a place among the KINDS by state, so that one program serves both."""
    return jnp.concatenate(chain.walk(span.end))[span.extra]


def by_state(subjects: Subjects, states: States, table: Table, request: Request) -> Quantity:
    """One of KINDS for subjects who are moving: by row, then time, then state."""
    # The rows' starts and times are those of any other curve.
    plain = curves.curves(subjects, table, request._replace(kind="survival"))
    span, kind = plain.points[1], str(request.kind)
    point, state = cross(point=len(plain.labels), state=len(states))
    row = point // (len(plain.labels) // len(table))
    place = list(KINDS).index(kind) * len(states) + state
    span = Span(span.start[point], span.end[point], span.kept[0], span.kept[0], place)
    labels = plain.labels[["row", "time"]].iloc[point].reset_index(drop=True)
    labels["state"] = pd.Series(states.labels).array.take(state)
    quantity = subjects.quantity(_of_state, row, span, labels, {"estimate": KINDS[kind]})
    return replace(quantity, void=None if plain.void is None else plain.void[point])
