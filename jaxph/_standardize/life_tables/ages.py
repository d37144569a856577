"""The age groups of many populations, put in order and given an open end."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxph._columns.table import Table
from jaxph._formulas.outcomes import TIME_TOLERANCE
from jaxph._records import runs, take_rows

# From this age so little life is left that age groups may be merged, or follow one law.
OLD = 80


class AgeGroups(NamedTuple):
    """Rows by population and then by age. The last two fields come with a fitted law."""

    population: np.ndarray
    start: np.ndarray
    end: np.ndarray
    deaths: np.ndarray
    exposure: np.ndarray
    fitted: np.ndarray | None = None  # where the rate is the law's
    # (2, row): the law's rate differentiated by its parameters, scaled to a unit covariance.
    slopes: np.ndarray | None = None

    def where(self, kept: np.ndarray) -> "AgeGroups":
        return self if kept.all() else take_rows(self, np.flatnonzero(kept))

    def breaks(self) -> np.ndarray:
        """The rows that the next does not continue, as the last of each population."""
        apart = self.population[1:] != self.population[:-1]
        rows = np.flatnonzero(apart | (self.start[1:] != self.end[:-1]))
        start = self.start[rows + 1]
        rounding = np.abs(start - self.end[rows]) <= TIME_TOLERANCE * np.abs(start)
        return np.append(rows[apart[rows] | ~rounding], len(self.start) - 1)

    def ends_population(self, rows: np.ndarray) -> np.ndarray:
        following = self.population.take(rows + 1, mode="clip")
        return (following != self.population[rows]) | (rows == len(self.start) - 1)


def in_order(rows: AgeGroups, table: Table) -> AgeGroups:
    """The rows of `table` sorted, with those of one age group added up."""
    if not len(_out_of_step(rows)):
        return rows
    age, ages = pd.factorize(rows.start, sort=True)
    order = np.argsort(rows.population.astype(np.int64) * len(ages) + age, kind="stable")
    rows = take_rows(rows, order)
    early = _out_of_step(rows)
    repeats = (rows.start[early] == rows.start[early - 1]) & (
        rows.end[early] == rows.end[early - 1]
    )

    def marked(positions: np.ndarray) -> np.ndarray:
        return np.bincount(order[np.append(positions - 1, positions)], minlength=len(order)) > 0

    table.refuse(
        marked(early[~repeats]),
        "Age groups of one population overlap",
        "Remove any totals, and name each column that tells populations apart after the ~.",
    )
    if not len(early):
        return rows
    table.note(
        marked(early),
        "Added up the deaths and exposure of {} that share a population and an age group. To keep "
        "years or sexes apart, name them after the ~.",
    )
    firsts = np.delete(np.arange(len(order)), early)
    deaths, exposure = (np.add.reduceat(values, firsts) for values in (rows.deaths, rows.exposure))
    return take_rows(rows, firsts)._replace(deaths=deaths, exposure=exposure)


def _out_of_step(rows: AgeGroups) -> np.ndarray:
    """The rows that begin before the one above them has ended."""
    above = rows.breaks()[:-1]
    step = rows.population[above + 1] - rows.population[above]
    return 1 + above[(step < 0) | ((step == 0) & (rows.start[above + 1] < rows.end[above]))]


def with_open_ends(rows: AgeGroups, count: int) -> tuple[AgeGroups, np.ndarray, np.ndarray]:
    """Each of `count` populations with an open last group that has deaths, if its old ages allow.

    That group starts at the last age with deaths, or before any old age that lacks exposure. Also
    gives the populations whose ages were merged for it, and those whose last was only opened.
    """
    breaks, exposed = rows.breaks(), rows.exposure > 0
    lasts = breaks[rows.ends_population(breaks)]
    merged, opened = np.zeros((2, count), dtype=bool)
    if exposed.all() and ((rows.end[breaks] == np.inf) & (rows.deaths[breaks] > 0)).all():
        return rows, merged, opened
    stops = np.union1d(breaks, np.flatnonzero(~exposed[1:]))
    stops = stops[exposed[stops] & (rows.start[stops] >= OLD)]
    first_stop = np.full(count, len(exposed))
    np.minimum.at(first_stop, rows.population[stops], stops)
    dying = np.append(-1, np.flatnonzero(rows.deaths > 0))
    own, last_death = rows.population[lasts], dying[np.searchsorted(dying, lasts, "right") - 1]
    opening = np.minimum(first_stop[own], last_death)
    able = (opening >= 0) & (rows.population[opening] == own) & exposed[opening]
    able &= (rows.start[opening] >= OLD) & ((opening < lasts) | (rows.end[lasts] < np.inf))
    opening, lasts = opening[able], lasts[able]
    merged[own[able]], opened[own[able]] = opening < lasts, opening == lasts
    end, deaths, exposure = rows.end.copy(), rows.deaths.copy(), rows.exposure.copy()
    owner, older = runs(lasts - opening)
    older += opening[owner] + 1
    for values in (deaths, exposure):
        values[opening] += np.bincount(owner, values[older], len(opening))
    end[opening], kept = np.inf, np.ones(len(end), dtype=bool)
    kept[older] = False
    return rows._replace(end=end, deaths=deaths, exposure=exposure).where(kept), merged, opened
