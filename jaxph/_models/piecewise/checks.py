"""What the rows need from the likelihood, and the rows and shifts that it cannot take."""

import numpy as np

from jaxph import _limits
from jaxph._columns.table import Table
from jaxph._limits import check_limit
from jaxph._models.piecewise.estimation import Estimator
from jaxph._models.piecewise.shifts.plan import Shift, row_shifts
from jaxph._models.piecewise.terms import PiecewiseRows, Structure
from jaxph._records import as_batch


def checked_estimator(structure: Structure, table: Table, rows: PiecewiseRows) -> Estimator:
    """The way to fit `rows`. Anything that the reader should know goes in the table's notes."""
    plan, instant = (
        structure.plan,
        (rows.outcome.end <= rows.outcome.start) & rows.outcome.events.any(axis=0),
    )
    table.note(instant, "Kept the events of {} whose exit equals the entry, with no exposure.")
    late = bool(plan.levels) or bool((rows.outcome.start != structure.own.edges[0]).any())
    spread = False
    if isinstance(plan.shift, Shift):
        spread = structure.outcome.is_table and _may_straddle(structure, plan.shift, rows)
        if _moves_breaks(structure, plan.shift, rows):
            table.account.add(
                "These shifts move a group's breaks off the others', inside the data's own "
                "intervals. Unless the hazard truly is constant between breaks, that alone can "
                "suggest a shift, and its interval is far too narrow. Use evenly spaced breaks "
                "with a step of whole intervals, or fit a table on its own bounds (see tabulate)."
            )
    elif structure.outcome.is_table and plan.levels:
        spread = _straddles(structure, table, rows)
    if spread:
        remedy = "Use shifts that are whole intervals, or fewer strata and intervals."
        size = structure.n_hazards + len(structure.effects)
        check_limit(size, _limits.COEFFICIENTS, "Parameters with such shifts", remedy)
    if instant.any() and not plan.estimated:
        _refuse_stranded(structure, table, rows)
    return Estimator(structure, late, spread, bool(instant.any()))


def _straddles(structure: Structure, table: Table, rows: PiecewiseRows) -> bool:
    """Whether the fixed shifts put a row of the table across a break."""
    shift = row_shifts(structure.plan.fixed, rows.covariates.shifted[None])[0]
    across = structure.timeline.straddled(rows.outcome.start - shift, rows.outcome.end - shift)
    across &= np.isfinite(rows.outcome.end)
    example = np.zeros(len(structure.strata))
    example[rows.covariates.stratum] = shift
    varies = np.bincount(rows.covariates.stratum, shift != example[rows.covariates.stratum]) > 0
    table.refuse(
        across & ~varies[rows.covariates.stratum],
        "A whole stratum has one shift, which leaves its hazards undetermined,",
        "A stratum's own baseline fits any shift: leave out the shift or the stratum.",
    )
    return bool(across.any())


def _may_straddle(structure: Structure, shift: Shift, rows: PiecewiseRows) -> bool:
    """Whether some candidate puts a row of the table across a break."""
    if shift.step is None:
        return True
    first, last = np.trunc(np.divide(structure.plan.extent, shift.step) * (1 + 1e-9))
    closed = np.isfinite(rows.outcome.end)
    spans = np.unique(rows.outcome.start[closed] + 1j * rows.outcome.end[closed])
    sizes = np.arange(first, last + 1)[:, None] * shift.step
    return bool(structure.timeline.straddled(spans.real - sizes, spans.imag - sizes).any())


def _moves_breaks(structure: Structure, shift: Shift, rows: PiecewiseRows) -> bool:
    """Whether a candidate can gain merely by cutting a smooth hazard into other steps."""
    own = structure.own
    if structure.outcome.is_table:
        lengths, widths = (
            rows.outcome.end - rows.outcome.start,
            np.diff(own.edges)[own.ending(rows.outcome.end)],
        )
        if np.allclose(lengths, widths, rtol=1e-6, atol=0):
            return False
    if shift.step is None or np.isinf(own.edges[-1]):
        return True
    even = np.allclose(own.widths, own.widths[0], rtol=1e-6, atol=0)
    intervals = shift.step / own.widths[0]
    return not (even and abs(intervals - round(intervals)) < 1e-6 * intervals)


def _refuse_stranded(structure: Structure, table: Table, rows: PiecewiseRows) -> None:
    batch = as_batch(rows)
    located = structure.locate(batch, structure.plan.fixed)
    unexposed = ~structure.exposed(batch, located)[0, located.exit_cell[0]]
    problem = "There is an event in an interval in which nobody spends any time,"
    table.refuse(unexposed & rows.outcome.events.any(axis=0), problem, "Use wider intervals.")
