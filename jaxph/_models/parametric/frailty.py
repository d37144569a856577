"""A law as the host of a shared frailty, which multiplies its whole hazard."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._errors import DataError
from jaxph._formulas.outcomes import hazard_formula
from jaxph._inference.estimates import Coordinates, Estimates
from jaxph._models.frailty.description import Frailty, checked_frailty
from jaxph._models.frailty.estimation import Placement
from jaxph._models.frailty.form import Hosted
from jaxph._models.frailty.hazards import FrailHazards
from jaxph._models.frailty.kernel import HostRows, LinearHost
from jaxph._models.parametric.form import LawForm
from jaxph._models.parametric.parametrization import Parametrization
from jaxph._models.parametric.search.layout import HEIGHT
from jaxph._models.parametric.stack import ObservedRows, events_and_sizes
from jaxph._records import unshared
from jaxph._solvers.kernel import weighted

# Stands for a log or a logit that is infinite in the plain fit.
_NEAR_LIMIT = 40.0


def frailty_of(model: Any) -> Frailty | None:
    """A model's checked argument."""
    kind = hazard_formula(model.formula)[0].kind
    if (frailty := checked_frailty(model.frailty, kind == "Surv")) is None:
        return None
    if kind == "LifeTable" or model.within != "even":
        raise DataError(
            "A frailty multiplies a law's hazard over a known exposure. Use Surv, or Counts with "
            "within='even'. For a LifeTable, use PiecewiseExponential."
        )
    if model.period is not None or model.start:
        raise DataError(
            "A law with a frailty is fitted by its likelihood, from the fit without one. Leave "
            "out period=, criterion= and start=."
        )
    return frailty


@dataclass(frozen=True)
class LawHost(LinearHost):
    """The predictor is added to log L, and holds the law's `level`. The scalars are the others."""

    law: Parametrization
    level: int

    def of_predictor(self, linear: Array, scalars: Array, rows: HostRows) -> tuple[Array, Array]:
        law = self.law.law_at(jnp.insert(scalars, self.level, 0.0), jnp.zeros(0)).law
        start, end, size = rows.at
        total = law.cumulative_hazard(end, linear)
        total = total if start is None else total - law.cumulative_hazard(start, linear)
        if size is None:
            return weighted(law.log_hazard(end, linear), rows.events), total
        return weighted(jnp.log(size * total), rows.events), size * total


class FrailLaw(FrailHazards):
    host_type = LawForm
    predicts_in_batches = False  # Each group's population sets out at its own first age.

    def placed(self, rows: ObservedRows, coordinates: Coordinates, plain: Estimates) -> Placement:
        """The search's coordinates, made linear about its centre. They then have no bounds."""
        estimator, own = self.host.estimator, plain.solved.coordinates
        own = own._replace(support=own.support._replace(sides=0 * own.support.sides))
        centre = estimator.space(own.scaling.gauges).centre[:, estimator.positions]
        values, slopes = estimator.terms_at(centre, own.scaling)
        free = unshared(estimator.anchoring(own.scaling).free, len(values))
        transform = np.where(free[:, :, None] & free[:, None], slopes, np.eye(free.shape[1]))
        finite = np.nan_to_num([values, plain.values], posinf=_NEAR_LIMIT, neginf=-_NEAR_LIMIT)
        origin, found = np.linalg.solve(np.nan_to_num(transform), finite[..., None])[..., 0]
        return Placement(own, transform, origin, found, free)

    def hosted(self, rows: ObservedRows, placement: Placement) -> Hosted:
        estimator, spans, transform = self.host.estimator, rows.outcome, placement.transform
        level, n_own = estimator.positions.index(HEIGHT), estimator.n_own
        to_columns = transform[:, [level, *range(n_own, transform.shape[1])]]
        size = None if spans.exposure is None else events_and_sizes(spans)[1]
        at = spans.start if spans.start.any() else None, spans.end, size
        scalars = np.delete(transform[:, :n_own], level, axis=1)
        x = to_columns.mT @ rows.covariates.design
        return LawHost(None, self.host.law, level), x, at, None, scalars
