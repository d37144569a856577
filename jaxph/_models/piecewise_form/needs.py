"""What the rows need from the likelihood, and the rows and shifts that it cannot take."""

import numpy as np

from jaxph import _limits
from jaxph._data.table import Table
from jaxph._limits import check_limit
from jaxph._models.piecewise_form.layout import Layout
from jaxph._models.piecewise_form.problems import Problems
from jaxph._models.shifting.plan import row_shifts
from jaxph._models.shifts import Shift
from jaxph._solvers.shapes import Arrays


def checked_problems(layout: Layout, table: Table, rows: Arrays) -> Problems:
    """The way to fit `rows`. Anything that the reader should know goes in the table's notes."""
    plan, instant = layout.plan, (rows["end"] <= rows["start"]) & rows["events"].any(axis=0)
    table.note(instant, "Kept the events of {} whose exit equals the entry, with no exposure.")
    late = bool(plan.levels) or bool((rows["start"] != layout.own.edges[0]).any())
    spread = False
    if isinstance(plan.shift, Shift):
        spread = layout.outcome.is_table and _may_straddle(layout, plan.shift, rows)
        if _moves_breaks(layout, plan.shift, rows):
            table.account.add(
                "These shifts move a group's breaks off the others', inside the data's own "
                "intervals. Unless the hazard truly is constant between breaks, that alone can "
                "suggest a shift, and its interval is far too narrow. Use evenly spaced breaks "
                "with a step of whole intervals, or fit a table on its own bounds (see tabulate)."
            )
    elif layout.outcome.is_table and plan.levels:
        spread = _straddles(layout, table, rows)
    if spread:
        remedy = "Use shifts that are whole intervals, or fewer strata and intervals."
        size = layout.n_hazards + len(layout.effects)
        check_limit(size, _limits.COEFFICIENTS, "Parameters with such shifts", remedy)
    if instant.any() and not plan.estimated:
        _refuse_stranded(layout, table, rows)
    return Problems(layout, late, spread, bool(instant.any()))


def _straddles(layout: Layout, table: Table, rows: Arrays) -> bool:
    """Whether the fixed shifts put a row of the table across a break."""
    shift = row_shifts(layout.plan.fixed, rows["shifted"][None])[0]
    across = layout.timeline.straddled(rows["start"] - shift, rows["end"] - shift)
    across &= np.isfinite(rows["end"])
    example = np.zeros(len(layout.strata))
    example[rows["stratum"]] = shift
    varies = np.bincount(rows["stratum"], shift != example[rows["stratum"]]) > 0
    table.refuse(
        across & ~varies[rows["stratum"]],
        "A whole stratum has one shift, which leaves its hazards undetermined,",
        "A stratum's own baseline fits any shift: leave out the shift or the stratum.",
    )
    return bool(across.any())


def _may_straddle(layout: Layout, shift: Shift, rows: Arrays) -> bool:
    """Whether some candidate puts a row of the table across a break."""
    if shift.step is None:
        return True
    first, last = np.trunc(np.divide(layout.plan.extent, shift.step) * (1 + 1e-9))
    closed = np.isfinite(rows["end"])
    spans = np.unique(rows["start"][closed] + 1j * rows["end"][closed])
    sizes = np.arange(first, last + 1)[:, None] * shift.step
    return bool(layout.timeline.straddled(spans.real - sizes, spans.imag - sizes).any())


def _moves_breaks(layout: Layout, shift: Shift, rows: Arrays) -> bool:
    """Whether a candidate can gain merely by cutting a smooth hazard into other steps."""
    own = layout.own
    if layout.outcome.is_table:
        lengths, widths = rows["end"] - rows["start"], np.diff(own.edges)[own.ending(rows["end"])]
        if np.allclose(lengths, widths, rtol=1e-6, atol=0):
            return False
    if shift.step is None or np.isinf(own.edges[-1]):
        return True
    even = np.allclose(own.widths, own.widths[0], rtol=1e-6, atol=0)
    intervals = shift.step / own.widths[0]
    return not (even and abs(intervals - round(intervals)) < 1e-6 * intervals)


def _refuse_stranded(layout: Layout, table: Table, rows: Arrays) -> None:
    batch = {name: values[None] for name, values in rows.items()}
    located = layout.locate(batch, layout.plan.fixed)
    unexposed = ~layout.exposed(batch, located)[0, located["exit_cell"][0]]
    problem = "There is an event in an interval in which nobody spends any time,"
    table.refuse(unexposed & rows["events"].any(axis=0), problem, "Use wider intervals.")
