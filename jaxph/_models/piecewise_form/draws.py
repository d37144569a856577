"""Outcomes drawn from a piecewise fit."""

import numpy as np

from jaxph._data.table import Table
from jaxph._errors import DataError
from jaxph._inference.estimates import Estimates
from jaxph._models.hazard_draws import (
    Draw,
    censoring,
    draw_table,
    dying_once,
    rows_without_events,
)
from jaxph._models.piecewise_form.fitted import expected_events, hazards_and_risks
from jaxph._models.piecewise_form.layout import Layout
from jaxph._models.piecewise_form.subjects import Subjects, new_rows
from jaxph._models.piecewise_form.unknowns import differ, moved
from jaxph._models.shifting.plan import row_shifts
from jaxph._solvers.shapes import Arrays


def rows_to_simulate(layout: Layout, table: Table, estimates: Estimates) -> Arrays:
    """New rows. A record without an entry starts at the first break, and none passes the last."""
    first, last = layout.own.edges[[0, -1]]
    rows = new_rows(layout, estimates.basis, table)
    rows |= rows_without_events(layout.outcome, table, layout.effects.n_causes, last)
    if not layout.outcome.is_table:
        rows["end"] = np.minimum(rows["end"], last)
        if "entry" not in layout.outcome.arguments:
            rows["start"] = np.maximum(rows["start"], first)
    subjects = Subjects.of(layout, estimates, rows)
    subjects.check_times(np.concatenate([rows["start"], rows["end"]]))
    if layout.outcome.kind == "LifeTable":
        table.refuse(np.isinf(rows["end"]), "The interval is open", "Give it an end.")
    unknown = subjects.unknown(np.arange(len(table)), rows["start"], rows["end"])
    problem = "Nobody of that stratum was observed at some of the times"
    table.refuse(unknown, problem, "End their follow-up earlier, or begin it later.")
    aliased = np.isnan(rows["x"][0])
    if np.any(step := estimates.basis.get("alias", 0)):
        closed = np.maximum(rows["start"], layout.timeline.edges[-2] + subjects.shift) + 1
        spans = {**rows, "end": np.where(np.isinf(rows["end"]), closed, rows["end"])}
        batch = {name: v[None] for name, v in {**spans, "exposure": np.ones(len(table))}.items()}
        both = (expected_events(layout, batch, e)[0] for e in (estimates, moved(estimates, step)))
        aliased |= differ(*both).any(axis=0)
    table.refuse(aliased, "An aliased term has a new value", "Leave them out.")
    return rows


def simulator(layout: Layout, rows: Arrays, estimates: Estimates) -> Draw:
    """A function that draws the outcome of one fit's rows."""
    one = {name: values[0] for name, values in rows.items()}
    if not layout.outcome.is_table:
        return dying_once(one, _record_simulator(layout, rows, estimates))
    if layout.outcome.kind == "Counts":
        expected = expected_events(layout, rows, estimates)[0]
    else:
        # These counts, over the actuarial exposure that they leave, give back the hazard.
        whole_width = {**rows, "exposure": rows["end"] - rows["start"]}
        passed = expected_events(layout, whole_width, estimates)[0]
        expected = (one["at_risk"] - one["withdrawn"] / 2) * passed / (1 + passed.sum(axis=0) / 2)
    return lambda rng: draw_table(rng, one, expected)


def _record_simulator(layout: Layout, rows: Arrays, estimates: Estimates) -> Draw:
    """Each cause gets a time by inverting its cumulative hazard, and the first one wins."""
    timeline, one = layout.timeline, {name: values[0] for name, values in rows.items()}
    hazard, risk = (part[0] for part in hazards_and_risks(layout, rows, estimates))
    hazard = np.broadcast_to(hazard, (len(risk), layout.n_cells))
    hazard = hazard.reshape(len(risk), len(layout.strata), -1)
    before = np.zeros_like(hazard)
    before[..., 1:] = np.cumsum(hazard * timeline.widths, axis=-1)[..., :-1]
    shift = row_shifts(estimates.basis["shift"], rows["shifted"])[0]
    stratum, cause = one["stratum"], np.arange(len(risk))[:, None]
    entry = timeline.starting(one["start"] - shift)
    spent = one["start"] - shift - timeline.edges[entry]
    at_entry = before[:, stratum, entry] + hazard[:, stratum, entry] * spent
    follow_up = censoring(one)

    def draw(rng: np.random.Generator) -> Arrays:
        with np.errstate(divide="ignore"):
            target = at_entry + rng.exponential(size=risk.shape) / risk
            interval = np.zeros(risk.shape, dtype=np.intp)
            for power in range((len(timeline) - 1).bit_length() - 1, -1, -1):
                later = np.minimum(interval + (1 << power), len(timeline) - 1)
                interval = np.where(before[cause, stratum, later] < target, later, interval)
            cell = cause, stratum, interval
            times = timeline.edges[interval] + shift + (target - before[cell]) / hazard[cell]
        end = np.minimum(np.maximum(times.min(axis=0), one["start"]), limit := follow_up(rng))
        if np.isinf(end).any():
            raise DataError("The last hazard is 0, so some records never end. Give each an exit.")
        events = (cause == times.argmin(axis=0)) & (end < limit)
        return {"end": end, "events": events.astype(np.float64)}

    return draw
