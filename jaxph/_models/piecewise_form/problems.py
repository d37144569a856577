"""From rows and shifts to the solver's problem, and from its solution to estimates."""

from dataclasses import dataclass, replace

import numpy as np

from jaxph._inference.estimates import Estimates, Status
from jaxph._inference.whiten import null_vectors, whitened, whitening
from jaxph._models.piecewise_form.cells import cell_totals
from jaxph._models.piecewise_form.kernel import Eliminating, SharedRows
from jaxph._models.piecewise_form.layout import Layout
from jaxph._models.piecewise_form.spread import Spread, crude_log_hazards
from jaxph._solvers.blocks import run_blocks
from jaxph._solvers.newton import Newton
from jaxph._solvers.problem import Problem, Stop
from jaxph._solvers.shapes import Arrays, count_fits, take_fits

_SCREENING = Newton(tolerance=1e-7)
_ROWS_PER_BLOCK = 2**17
_FEW_PRODUCTS = 256


@dataclass(frozen=True)
class Problems:
    """The flags say what the data need, so that plain data pay for none of it."""

    layout: Layout
    # Whether some record starts after the baseline's first edge.
    late: bool = True
    # Whether some shifted row of a table lies across a break.
    spread: bool = False
    # Whether some event has no time before it.
    instants: bool = False

    def completed(self, rows: Arrays, basis: Arrays) -> Arrays:
        """`basis` with its coordinates. Terms that the strata alias are found anew by each fit."""
        layout, effects = self.layout, self.layout.effects
        if "transform" not in basis:
            present = layout.design.present(basis["seen"])
            found = whitening(rows["x"], rows["weight"], present)
            null = null_vectors(rows["x"], rows["weight"], present, found)
            free = effects.select(found.free, basis["active"])
            basis = {**basis, "transform": found.transform, "free": free, "null": null}
        aliased = np.zeros((len(basis["free"]), basis["present"].shape[1]), dtype=bool)
        aliased[:, layout.effect_terms] = basis["present"][:, layout.effect_terms] & ~basis["free"]
        return {**basis, "aliased": aliased}

    def whitened(self, rows: Arrays, basis: Arrays) -> Arrays:
        """`rows` with the design in the solver's coordinates."""
        return {**rows, "x": whitened(rows["x"], basis["transform"])}

    def at_shifts(self, rows: Arrays, basis: Arrays, start: np.ndarray | None = None) -> Problem:
        """The problem for `whitened` rows, at the shifts in `basis`."""
        layout, free = self.layout, basis["free"]
        located = layout.locate(rows, basis["shift"], self.late)
        arrays = {name: rows[name] for name in ("x", "events", "weight")}
        shared = {
            "map": layout.effects.map(basis["transform"], basis["active"]),
            "offset": np.where(basis["active"], 0.0, -np.inf),
            "widths": layout.timeline.widths[None],
        }
        shape = layout.effects.n_baselines, len(layout.strata)
        if self.spread:
            crude = crude_log_hazards(layout.timeline, located, rows, shape[0], layout.n_cells)
            free = np.hstack(
                [np.isfinite(crude), np.broadcast_to(free, (len(crude), free.shape[1]))]
            )
            first = np.pad(crude, ((0, 0), (0, len(layout.effects))))
            return Problem(Spread(*shape), {**arrays, **located}, first, free, shared, cold=False)
        if layout.outcome.is_table:
            located = {"exit_cell": located["exit_cell"], "exit_time": rows["exposure"]}
        few = layout.effects.width * (layout.n_cells + layout.effects.width) <= _FEW_PRODUCTS
        alike = count_fits(arrays) > 1 and count_fits(located, {"x": rows["x"]}) == 1
        kernel = (SharedRows if few and alike else Eliminating)(*shape, layout.outcome.is_table)
        first = np.zeros((1, free.shape[1])) if start is None else start
        return Problem(kernel, {**arrays, **located}, first, free, shared, cold=start is None)

    def profile_logliks(
        self,
        rows: Arrays,
        basis: Arrays,
        start: np.ndarray | None,
        owners: np.ndarray,
        shifts: np.ndarray,
    ) -> np.ndarray:
        """The maximum for each fit in `owners` at its `shifts`, or -inf where there is none."""
        basis = {name: basis[name] for name in ("transform", "active", "free")}
        most = _ROWS_PER_BLOCK // max(rows["weight"].shape[1], self.layout.n_hazards)
        most = min(most, 8 if self.spread else 64 if len(owners) < 1024 else 256)
        size = 1 << (max(most, 1).bit_length() - 1)
        parts = [slice(first, first + size) for first in range(0, len(owners), size)]
        blocks = (
            (take_fits(rows, owners[i]), {**take_fits(basis, owners[i]), "shift": shifts[i]}, start)
            for i in parts
        )
        sizes = [len(owners[part]) for part in parts]
        return np.concatenate(run_blocks(self._maxima, blocks, sizes, label="Trying shifts"))

    def _maxima(self, rows: Arrays, basis: Arrays, start: np.ndarray | None) -> np.ndarray:
        found = _SCREENING._solve(self.at_shifts(rows, basis, start))
        valid = (found.stop == Stop.STATIONARY) & ~self.stranded(rows, basis["shift"]).any(axis=1)
        return np.where(valid, found.quadratic.value, -np.inf)

    def stranded(self, rows: Arrays, shift: np.ndarray) -> np.ndarray:
        """Which cells (fit, cell) have events but no exposure, so that no hazard is too high."""
        if not self.instants:
            return np.zeros((1, 1), dtype=bool)
        located = self.layout.locate(rows, shift, self.late)
        events = rows["events"].sum(axis=1) * rows["weight"]
        has_events = cell_totals(located["exit_cell"], events, self.layout.n_cells) > 0
        return has_events & ~self.layout.exposed(rows, located)

    def settled(self, rows: Arrays, estimates: Estimates) -> Estimates:
        """`estimates` with the cells that are exposed. One that has no events is on a limit."""
        layout, basis = self.layout, estimates.basis
        empty = estimates.params[:, : layout.n_hazards] == -np.inf
        exposed = np.ones((len(estimates), layout.n_cells), dtype=bool)
        if len(unsure := np.flatnonzero(empty.any(axis=1))):
            part = take_fits({name: v for name, v in rows.items() if name != "x"}, unsure)
            shift = basis["shift"][unsure if layout.plan.estimated else [0]]
            exposed[unsure] = layout.exposed(part, layout.locate(part, shift, self.late))
        present = basis["present"].copy()
        present[:, : layout.n_hazards] = layout.hazards_present(exposed, basis["active"])
        on_limit = (empty & present[:, : layout.n_hazards]).any(axis=1)
        status = estimates.status.copy()
        status[on_limit & (status == Status.CONVERGED)] = Status.BOUNDARY
        stranded = self.stranded(rows, basis["shift"]).any(axis=1)
        status = np.where(stranded, Status.NOT_FINITE, status)
        seen = exposed.reshape(len(exposed), len(layout.strata), -1).any(axis=2)
        basis = {**basis, "present": present, "exposed": exposed, "seen_stratum": seen}
        return replace(estimates, basis=basis, status=status)
