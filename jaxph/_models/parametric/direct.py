"""Laws with one optimum, which need no search: Newton's method goes straight to it.

Where the cumulative hazard is L and no shape is free, log H = height + rise u + effects' x, with u
a known function of age. The log hazard is then linear in height + log rise, the rise and the
effects, so the likelihood of records is concave in these, with late entry too.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._inference.scales import SCALES
from jaxph._models.parametric.parametrization import Parametrization
from jaxph._models.parametric.search.layout import HEIGHT, RISE
from jaxph._models.parametric.stack import ObservedRows, Scaling, mean_and_deviation
from jaxph._records import count_fits
from jaxph._solvers.kernel import Kernel, Quadratic, Sweep, weighted
from jaxph._solvers.maximize import maximize
from jaxph._solvers.newton import Newton
from jaxph._solvers.problem import Problem, Solution, map_fits
from jaxph._solvers.shapes import Tensor, aligned_zeros, padded_size
from jaxph.laws import FAMILIES
from jaxph.laws._law import with_slope

# A fit that takes longer is on its way to a limit, and the others in its batch wait for it.
_MOST_STEPS = 25
# The length in u of a follow-up from age 0. It is finite, so that 0 times its square is 0.
_FROM_BIRTH = 1e100


def has_one_optimum(law: Parametrization, criterion: str, fixed: Mapping[str, float]) -> bool:
    """Whether the height is free, and nothing else but the rise and the effects."""
    free = {slot.position for name, slot in law.slots.items() if name not in fixed}
    proportional = law.recipe.family is FAMILIES["weibull"] and not (law.infant or law.makeham)
    return criterion == "records" and proportional and free - {RISE} == {HEIGHT}


class LogLinearRows(NamedTuple):
    weight: Tensor
    events: Tensor
    design: Tensor  # (column, row): 1, u at the exit, and the coded covariates
    length: Tensor | None  # of the follow-up in u; None where all enter at age 0


@dataclass(frozen=True)
class LogLinearKernel(Kernel[LogLinearRows, Any]):
    """The log-likelihood in the height, the rise and the effects, less the events' log du / dt."""

    may_eliminate = False
    needs_no_tuning = True

    def loglik(self, params: Array, rows: LogLinearRows, shared: Any) -> Array:
        log_total = params @ rows.design
        share = 1.0 if rows.length is None else -jnp.expm1(-params[RISE] * rows.length)
        return rows.events * (log_total + jnp.log(params[RISE])) - jnp.exp(log_total) * share

    def prepare(self, shared: Any, sweep: Sweep, tilt: Tensor | None = None) -> Array:
        """The design summed over the events."""
        return sweep(lambda rows: rows.design @ (rows.weight * rows.events))

    def quadratic(self, theta: Array, shared: Array, sweep: Sweep) -> Quadratic:
        rise, along = theta[RISE], np.eye(len(theta))[RISE]

        def moments(rows: LogLinearRows) -> Array:
            """The design's products, summed over the exits less the entries by their H."""
            design = jnp.asarray(rows.design)
            total = weighted(jnp.exp(theta @ design), rows.weight)
            if rows.length is None:
                return (design * total) @ design.T
            # An entry differs from its exit only in u.
            moved = total * jnp.exp(-rise * rows.length) * rows.length
            mixed = jnp.outer(along, design @ moved - along * (moved @ rows.length) / 2)
            return (design * (total * -jnp.expm1(-rise * rows.length))) @ design.T + mixed + mixed.T

        second, events = sweep(moments), shared[HEIGHT]
        expected, own = second[HEIGHT, HEIGHT], events * jnp.log(rise)
        return Quadratic.dense(
            theta @ shared + own - expected,
            shared + along * events / rise - second[HEIGHT],
            second + np.diag(along) * events / rise**2,
            jnp.abs(theta * shared).sum() + jnp.abs(own) + expected,
        )


@np.errstate(all="ignore")  # A fit whose numbers overflow goes to the search.
def by_newton(
    law: Parametrization,
    fixed: Mapping[str, float],
    rows: ObservedRows,
    scaling: Scaling,
    solver: Newton,
    start: np.ndarray | None,
) -> Solution:
    """Where the solver ends. Like `start`, that is in the height, the log rise and the effects."""
    count = rows.weight.shape[1]
    size = padded_size(count, tight=count_fits(rows) > 1)
    spans, x, coding, gauges = rows.outcome, rows.covariates.design, scaling.coding, scaling.gauges
    shapes = np.zeros((1, len(law.slots)))
    for i, (name, slot) in enumerate(law.slots.items()):
        if slot.domain.role == "shape":
            shapes[0, i] = SCALES[law.scales[i]].to_line(np.array(fixed[name]))

    def scaled(ages: np.ndarray) -> Any:
        padded = np.pad(ages, [(0, 0), (0, size - count)], constant_values=1.0)
        u, growth, unit = map_fits(_scaled_ages, law, (padded, gauges.anchors, shapes))
        return u[:, :count], growth[:, :count], unit

    u, growth, unit = scaled(spans.end)
    design = aligned_zeros((count_fits((u, x, coding)), 1 + x.shape[1], size))
    design[:, HEIGHT, :count], design[:, RISE, :count] = 1.0, u
    np.matmul(coding.mT, x, out=design[:, 2:, :count])
    length = None
    if (late := spans.start > 0).any():
        length = np.where(late, u - scaled(np.where(late, spans.start, spans.end))[0], _FROM_BIRTH)
    data = LogLinearRows(rows.weight, spans.events[:, 0], design, length)
    events = rows.weight * spans.events[:, 0]

    theta = np.zeros((count_fits(data), design.shape[1]))
    free = np.ones(theta.shape, dtype=bool)
    theta[:, 2:], free[:, 2:] = np.nan_to_num(gauges.held_effects), np.isnan(gauges.held_effects)
    slope = next((name for name, slot in law.slots.items() if slot.position == RISE), "")
    if not slope or slope in fixed:
        theta[:, RISE], free[:, RISE] = fixed.get(slope, 1.0) * unit, False
    elif start is None:
        # Among the events, log H has a standard deviation of 1 to 1.3, by how many are censored.
        theta[:, RISE] = 1.2 / mean_and_deviation(u, events)[1]
    if start is None:
        total = np.exp(theta[:, RISE, None] * u)
        if length is not None:
            total *= -np.expm1(-theta[:, RISE, None] * length)
        theta[:, HEIGHT] = np.log(events.sum(axis=1) / np.vecdot(rows.weight, total))
    else:
        theta = np.where(
            free, np.where(np.arange(len(free.T)) == RISE, np.exp(start), start), theta
        )

    problem = Problem(LogLinearKernel(), data, None, theta, free, cold=start is None)
    found = maximize(replace(solver, max_steps=min(solver.max_steps, _MOST_STEPS)), problem)
    return _in_log_rise(found, np.vecdot(events, np.log(growth)))


def _scaled_ages(law: Parametrization, _: object, ages: Array, anchors: Array, terms: Array) -> Any:
    """u, which is -1 and 0 at the anchors; du / dt; and the rise that a slope of 1 gives."""
    log_l = law.law_at(terms, jnp.zeros(0)).law.transform.log_l
    (middle, old), (values, slopes) = log_l(anchors), with_slope(log_l, ages)
    return (values - old) / (old - middle), slopes / (old - middle), old - middle


def _in_log_rise(found: Solution, constant: np.ndarray) -> Solution:
    """The maximum, where the gradient is 0, in the search's coordinates."""
    theta, stretch = found.theta + found.step, np.ones_like(found.theta)
    stretch[:, RISE] = theta[:, RISE]
    theta[:, RISE] = np.log(theta[:, RISE])
    information = found.quadratic.information * stretch[:, :, None] * stretch[:, None]
    quadratic = found.quadratic._replace(
        value=found.quadratic.value + constant,
        information=information,
        scale=np.einsum("fii->fi", information),
    )
    return found._replace(theta=theta, step=np.zeros_like(theta), quadratic=quadratic)
