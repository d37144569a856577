"""The piecewise model as the host of a shared frailty. Its baseline is then not eliminated."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxph._columns.table import Table
from jaxph._errors import DataError
from jaxph._formulas.outcomes import hazard_formula
from jaxph._inference.abilities import HasBaseline
from jaxph._inference.estimates import Coordinates, Estimates
from jaxph._inference.fitted import Fitted
from jaxph._inference.whiten import whitened
from jaxph._models.frailty.description import Frailty, checked_frailty
from jaxph._models.frailty.estimation import Placement
from jaxph._models.frailty.form import Hosted
from jaxph._models.frailty.hazards import FrailHazards
from jaxph._models.frailty.kernel import Constants, Derivatives, Host, HostRows, held
from jaxph._models.piecewise.form import PiecewiseForm
from jaxph._models.piecewise.likelihood import exposure_in_cells
from jaxph._models.piecewise.terms import PiecewiseRows
from jaxph._observed.exposure import Located, cover, locate_records
from jaxph._records import unshared
from jaxph._solvers.kernel import weighted


def frailty_of(model: Any) -> Frailty | None:
    """A model's checked argument."""
    frailty = checked_frailty(model.frailty, not hazard_formula(model.formula)[0].is_table)
    if frailty is not None and model.shift is not None:
        raise DataError(
            "A frailty does not go with shift=. Subtract known shifts from the times, or keep the "
            "shift and give cluster= when fitting."
        )
    if frailty is not None and hazard_formula(model.formula)[1].reads_time:
        raise DataError(
            "A frailty does not go with time(). Cut the records with split, and fit the change "
            "as a column; or keep time() and give cluster= when fitting."
        )
    return frailty


@dataclass(frozen=True)
class StepHost(Host):
    """Theta is the log hazards (stratum, interval), then the effects. The widths are its own."""

    n_strata: int
    is_table: bool

    def terms(self, theta: Array, rows: HostRows, shared: Constants) -> tuple[Array, Array]:
        logs, linear = self._parts(theta, rows, shared)
        hazard, (cell, time) = jnp.exp(logs), rows.at.moments[0]
        total, log_rate = hazard[cell] * time, logs[cell] + linear
        if self.is_table:
            log_rate += jnp.log(time)
        else:
            passed = lax.cumsum(hazard.reshape(self.n_strata, -1) * shared.own, 1)
            before = jnp.pad(passed[:, :-1], ((0, 0), (1, 0))).ravel()
            whole = before[cell]
            for cell, time in rows.at.moments[1:]:
                whole, total = whole - before[cell], total - hazard[cell] * time
            total += whole
        return weighted(log_rate, rows.events), jnp.exp(linear) * total

    def derivatives(
        self, theta: Array, rows: HostRows, shared: Constants, weights: Array
    ) -> Derivatives:
        (logs, linear), x = self._parts(theta, rows, shared), self.columns(rows, shared)[1:]
        at_events, cumulative = self.terms(theta, rows, shared)
        ends_in = jnp.arange(len(logs))[:, None] == rows.at.exit_cell
        times = ends_in * rows.at.exit_time
        if not self.is_table:
            times = exposure_in_cells(rows, shared.own, self.n_strata)  # type: ignore[arg-type]
        by_cell = weighted(times * jnp.exp(logs)[:, None] * jnp.exp(linear), rows.weight != 0)
        slopes = jnp.vstack([by_cell, weighted(cumulative, rows.weight != 0) * x])
        events, pull = rows.events * weights[0], slopes @ weights[1]
        counts = jnp.zeros(len(logs)).at[rows.at.exit_cell].add(events)
        by_effect = slopes @ (x * weights[1]).T
        by_hazard = jnp.vstack([jnp.diag(pull[: len(logs)]), by_effect[: len(logs)].T])
        gradient = jnp.concatenate([counts, x @ events]) + pull
        return Derivatives(at_events, slopes, gradient, jnp.hstack([by_hazard, by_effect]))

    def _parts(self, theta: Array, rows: HostRows, shared: Constants) -> tuple[Array, Array]:
        """The log hazards and the linear predictor, whose constant the baseline absorbs."""
        count = self.n_strata * len(shared.own)
        return theta[:count], self.predictor(jnp.pad(theta[count:], (1, 0)), rows, shared)


class FrailPiecewise(FrailHazards, HasBaseline):
    host_type = PiecewiseForm

    def __init__(self, host: PiecewiseForm, frailty: Frailty) -> None:
        super().__init__(host, frailty)
        self.structure, self.breaks, self.origin = host.structure, host.breaks, host.breaks[0]
        order = self.structure.n_hazards + self.structure.effects.alias_order()
        self.alias_order = order.tolist()

    def check(self, table: Table, rows: PiecewiseRows) -> None:
        if not self.frailty.truncated:
            return
        timeline, (start, end, *_) = self.structure.timeline, rows.outcome
        strata = table.row_groups * len(self.structure.strata) + rows.covariates.stratum
        located = locate_records(timeline, strata, start[None], end[None])
        size = (int(strata.max()) + 1) * len(timeline)
        unseen = cover(timeline, located, (end > start)[None], size).reshape(-1, len(timeline)) == 0
        table.refuse(
            np.logical_or.accumulate(unseen, axis=1).ravel()[located.exit_cell[0]],
            "truncated=True needs the hazard before entry, but nobody of the stratum is observed "
            "in an earlier interval than those",
            "Widen the first intervals, or use Parametric.",
        )
        if self.origin != 0:
            table.account.add(
                f"The frailty's law is that among those alive at the first break, {self.origin:g}."
            )

    def placed(self, rows: PiecewiseRows, coordinates: Coordinates, plain: Estimates) -> Placement:
        count, m = len(plain.status), self.structure.n_hazards
        moves, effects = coordinates.transform, plain.solved.theta
        cells = np.broadcast_to(np.eye(moves.shape[1], m), (*moves.shape[:2], m))
        logs = plain.values[:, :m] - (moves[:, :m] @ effects[..., None])[..., 0]
        logs = np.where(np.isnan(logs), -np.inf, logs)
        records = rows.outcome
        time = records.end - records.start if records.exposure is None else records.exposure
        crude = np.vecdot(rows.weight, self.events(records)) / np.vecdot(rows.weight, time)
        origin = np.where(np.isfinite(logs), np.log(crude)[:, None], -np.inf)
        return Placement(
            coordinates,
            np.concatenate([cells, moves], axis=2),
            np.hstack([origin, np.zeros(effects.shape)]),
            np.hstack([logs, effects]),
            np.hstack([np.isfinite(logs), unshared(coordinates.scaling.free, count)]),
        )

    def hosted(self, rows: PiecewiseRows, placement: Placement) -> Hosted:
        structure, scaling, exposure = self.structure, placement.host.scaling, rows.outcome.exposure
        at = structure.locate(rows, scaling.shift, bool((rows.outcome.start > self.origin).any()))
        at = at if exposure is None else Located(at.exit_cell, exposure)
        layout, x, mapping = held(whitened(rows.covariates.x, scaling.whitening))
        host = StepHost(layout, len(structure.strata), exposure is not None)
        return host, x, at, mapping, structure.timeline.widths[None]

    def baseline(self, fitted: Fitted, level: float) -> pd.DataFrame:
        return self.host.baseline(self.host_fit(fitted), level)

    def shifts(self, fitted: Fitted, level: float) -> None:
        return None

    def shift_profile(self, fitted: Fitted) -> pd.DataFrame:
        return self.host.shift_profile(self.host_fit(fitted))

    def relative_risks(self, fitted: Fitted, table: Table, level: float) -> pd.DataFrame:
        return self.host.relative_risks(self.host_fit(fitted), table, level)
