"""Kannisto's law in place of the oldest rates: logit(rate) is linear in age.

As in the Human Mortality Database, it is fitted by Poisson likelihood at the middle of each year of
age. The ages are few and the populations many, so all are scored at once.
"""

from typing import NamedTuple

import numpy as np

from jaxph._errors import DataError
from jaxph._records import map_arrays, runs, take_rows
from jaxph._standardize.life_tables.ages import OLD, AgeGroups

# The law takes over at the first old age with so few deaths, and at the latest at the second.
_FEW_DEATHS, _LATEST = 100, 95
_OPEN_AGE = 110
# Ages are counted in decades from here, so that both parameters are of order one.
_CENTRE, _DECADE = 85.0, 10.0
_MOST_STEPS, _TOLERANCE = 200, 1e-10


class _Law(NamedTuple):
    """By population. The parameters of one that could not be fitted are NaN."""

    theta: np.ndarray  # (2, population): the logit at the centre, and its rise in a decade
    root: np.ndarray  # (2, 2, population): times its transpose, their covariance

    def at(self, population: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates, and their `slopes` as in `AgeGroups`."""
        rate, root = _rate(self.theta[:, population], x), self.root[..., population]
        return rate, rate * (1 - rate) * (root[0] + root[1] * x)


@np.errstate(all="ignore")  # A population whose numbers overflow is left as it was.
def closed_by_kannisto(rows: AgeGroups, count: int) -> tuple[AgeGroups, np.ndarray]:
    """The rows with the law's single years up to 110+, and which populations it could close."""
    old = rows.start >= OLD
    informs = old & (rows.end < np.inf) & (rows.exposure > 0)
    if np.bincount(rows.population[informs], minlength=1).max() < 2:
        raise DataError(
            f"close='kannisto' fits the law from age {OLD}, and needs two age groups from there "
            "besides the open one. Give finer or older ages, in years, or leave close out."
        )
    data = rows.where(informs)
    law = _fitted(data, count)
    closed = law.theta[1] > 0

    takeover, breaks = np.full(count, np.inf), rows.breaks()
    unfit = old & ((rows.deaths < _FEW_DEATHS) | (rows.start >= _LATEST) | (rows.end > _OPEN_AGE))
    unfit |= old & ~informs
    np.minimum.at(takeover, rows.population[unfit], rows.start[unfit])
    breaks = breaks[rows.end[breaks] >= OLD]
    np.minimum.at(takeover, rows.population[breaks], rows.end[breaks])

    slopes, seen = np.zeros((2, len(old))), law.at(data.population, _ages(law.theta, data))[1]
    slopes[:, informs] = np.where(closed[data.population], seen, 0.0)
    rows = rows._replace(fitted=np.zeros(len(old), dtype=bool), slopes=slopes)
    rows = rows.where(~closed[rows.population] | (rows.start < takeover[rows.population]))

    n_years = np.ceil(np.maximum(_OPEN_AGE - takeover, 0)).astype(int)
    population, year = runs((n_years + 1) * closed)
    first = takeover[population]
    start = np.minimum(first + year, np.maximum(first, _OPEN_AGE))
    end = np.where(year < n_years[population], np.minimum(start + 1, _OPEN_AGE), np.inf)
    middle = start + np.minimum(end - start, 1) / 2
    rate, slopes = law.at(population, (middle - _CENTRE) / _DECADE)
    added = AgeGroups(population, start, end, rate, np.ones(len(rate)), rate > -1, slopes)
    both = map_arrays(lambda *parts: np.concatenate(parts, axis=-1), rows, added)
    return take_rows(both, np.argsort(both.population, kind="stable")), closed


def _rate(theta: np.ndarray, x: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-theta[0] - theta[1] * x))


def _ages(theta: np.ndarray, rows: AgeGroups) -> np.ndarray:
    """Where each row's exposure is centred: in a group of several years, before its middle."""
    width = rows.end - rows.start
    x = (rows.start + width / 2 - _CENTRE) / _DECADE
    wide = np.flatnonzero(width > 1)
    passed = width[wide] * _rate(theta[:, rows.population[wide]], x[wide]) + 1e-4
    x[wide] += (1 / passed - 1 / np.expm1(passed) - 0.5) * width[wide] / _DECADE
    return x


def _fitted(rows: AgeGroups, count: int) -> _Law:
    def summed(rows: AgeGroups, *values: np.ndarray) -> list[np.ndarray]:
        return [np.bincount(rows.population, each, count) for each in values]

    theta, moving = np.tile([[-2.0], [1.0]], count), rows
    settled = np.zeros(count, dtype=bool)
    for _ in range(_MOST_STEPS):
        x = _ages(theta, moving)
        rate = _rate(theta[:, moving.population], x)
        excess = (moving.deaths - moving.exposure * rate) * (1 - rate)
        # The larger of the expected and the observed curvature, so that steps do not overshoot.
        weight = rate * (moving.exposure * (1 - rate) ** 2 + np.maximum(excess, 0))
        u, v, a, b, c = summed(moving, excess, excess * x, weight, weight * x, weight * x * x)
        step = np.array([c * u - b * v, a * v - b * u]) / (a * c - b * b)
        length = np.where(a * c - b * b > 1e-10 * a * c, np.abs(step).max(axis=0), np.nan)
        theta += np.where(length > 0, step / np.maximum(length, 1), 0.0)
        settled |= length < _TOLERANCE
        if not (going := length[moving.population] >= _TOLERANCE).any():
            break
        moving = moving.where(going)
    x = _ages(theta, rows)
    rate = _rate(theta[:, rows.population], x)
    weight = rows.exposure * rate * (1 - rate) ** 2
    a, b, c = summed(rows, weight, weight * x, weight * x * x)
    slope_error = (c - b * b / a) ** -0.5
    root = np.array([[a**-0.5, -b / a * slope_error], [np.zeros(count), slope_error]])
    return _Law(np.where(settled & np.isfinite(slope_error), theta, np.nan), root)
