"""Outcomes drawn from a fitted law."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxph._inference.estimates import Estimates
from jaxph._models.hazard_draws import censoring, draw_table, dying_once
from jaxph._models.law_fitting.coordinates import Coordinates
from jaxph._models.law_fitting.lifetimes import Lifetime
from jaxph._models.law_form.stack import one_fit
from jaxph._solvers.problem import map_fits
from jaxph._solvers.shapes import Arrays, pad_rows, padded_size

if TYPE_CHECKING:
    from jaxph._models.law_form.form import LawForm


def simulator(
    form: "LawForm", rows: Arrays, estimates: Estimates
) -> Callable[[np.random.Generator], Arrays]:
    """A function that draws a table's "events", or the "end" and "events" of records."""
    own = one_fit(rows, 0)
    if form.outcome.is_table:
        expected = form.expected(rows, estimates)
        return lambda rng: {"events": draw_table(rng, own, expected)["events"][0]}
    follow_up, count = censoring({**own, "events": rows["events"]}), len(own["end"])
    fitted = (form.shared(estimates.basis), {"theta": estimates.theta})

    def draw(rng: np.random.Generator) -> Arrays:
        last = follow_up(rng)
        drawn = {"start": rows["start"], "x": rows["x"], "total": rng.exponential(size=(1, count))}
        arrays = (pad_rows(drawn, padded_size(count)), *fitted)
        times = map_fits(event_times, form.coordinates, arrays)[0, :count]
        return {"end": np.minimum(times, last), "events": (times < last).astype(np.float64)}

    return dying_once({**own, "events": rows["events"]}, draw)


def event_times(
    coordinates: Coordinates, _: Any, rows: Arrays, shared: Arrays, at: Arrays
) -> Array:
    """The time at which each row's cumulative hazard since its start reaches its "total"."""
    law, log_ratios = coordinates.at(at["theta"], shared, rows["x"])

    def one(log_ratio: Array, start: Array, total: Array) -> Array:
        return start + Lifetime([(law, log_ratio)], start).wait(total)

    return jax.vmap(one)(log_ratios, rows["start"], rows["total"])
