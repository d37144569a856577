"""A batch of the engine's rows as the stack of data sets that the search takes."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from jaxph._inference.whiten import null_vectors, whitening
from jaxph._models.law_fitting.crude import crude_curve
from jaxph._models.law_fitting.grid import Points, place_groups, place_records
from jaxph._models.law_fitting.periods import Periods
from jaxph._models.law_fitting.series import Gauges, Series
from jaxph._solvers.shapes import Arrays, count_fits

_PLACING = ("start", "end", "x")


def one_fit(rows: Arrays, i: int) -> Arrays:
    """The arrays of fit `i`, without the fit's axis."""
    return {name: values[i if len(values) > 1 else 0] for name, values in rows.items()}


def place(kind: str, rows: Arrays) -> Points:
    """The points of one fit's rows."""
    return (place_records if kind == "records" else place_groups)(*(rows[n] for n in _PLACING))


def periods_of(kind: str, rows: Arrays, points: Points) -> Periods:
    """One fit's probabilities of death by period."""
    events, size, draws = rows["weight"] * [rows["events"], rows["size"], 1 / rows["pooled"]]
    return Periods.of(points, rows["period"], events, size, draws, from_rates=kind == "counts")


def measured(rows: Arrays, present: np.ndarray, infant: bool, held: Mapping[int, float]) -> Arrays:
    """The part of each fit's basis that all laws share. `held` are fixed coefficients by column."""
    count, (_, width, n_rows) = count_fits(rows), rows["x"].shape
    crudes = []
    for i in range(count):
        own = one_fit(rows, i)
        used, weight = own["weight"] > 0, own["weight"][own["weight"] > 0]
        start, end, events, size = (own[n][used] for n in ("start", "end", "events", "size"))
        crude = crude_curve(start, end, weight * events, weight * size, infant)
        crudes.append((*crude, events[end == crude.last_age].any()))
    anchors, heights, last_age, last_dies = map(np.array, zip(*crudes, strict=True))

    present = np.broadcast_to(present, (count, width))
    searched = present & ~np.isin(np.arange(width), list(held))
    coding, free = np.zeros((count, 1 + width, width)), searched
    null = np.zeros((count, 1 + width, 1 + width))
    if width:
        design = np.concatenate([np.ones((len(rows["x"]), 1, n_rows)), rows["x"]], axis=1)
        columns = np.insert(searched, 0, True, axis=1)
        found = whitening(design, rows["weight"], columns)
        coding, free = found.transform[..., 1:].copy(), found.free[:, 1:]
        null = null_vectors(design, rows["weight"], columns, found)
    effects = np.where(free, np.nan, 0.0)
    used = rows["weight"] > 0
    for column, value in held.items():
        coding[:, 0, column] = -(rows["x"][:, column] * used).sum(axis=1) / used.sum(axis=1)
        coding[:, 1 + column, column], effects[:, column] = 1.0, value
    return {
        "anchors": anchors,
        "heights": heights,
        "first_age": np.where(used, rows["start"], np.inf).min(axis=1),
        "last_age": last_age,
        "last_dies": last_dies,
        "coding": coding,
        "null": null,
        "held_effects": effects,
        "aliased_effects": searched & ~free,
    }


def gauges_of(basis: Arrays, count: int) -> Gauges:
    """The gauges of `count` fits."""
    parts = [*(basis[name] for name in ("anchors", "heights", "last_age")), basis["coding"][:, 0]]
    parts.append(basis["held_effects"])
    return Gauges(*(np.broadcast_to(part, (count, *part.shape[1:])) for part in parts))


class Stack:
    """The fits of a batch, with the data for each criterion made when it is first needed."""

    def __init__(self, kind: str, rows: Arrays, basis: Arrays) -> None:
        self.kind, self.rows, self.basis = kind, rows, basis
        self.fits = [one_fit(rows, i) for i in range(count_fits(rows))]
        self.gauges = gauges_of(basis, len(self.fits))
        alike = all(len(rows[name]) == 1 for name in _PLACING) and len(basis["coding"]) == 1
        # Points are found before the coding, whose rounding could tell equal rows apart.
        self.points = []
        for i, own in enumerate(self.fits[: 1 if alike else None]):
            points, coding = place(kind, own), one_fit(basis, i)["coding"]
            coded = coding[1:].T @ points.covariates + coding[0, :, None]
            self.points.append(points._replace(covariates=coded))
        self.points *= len(self.fits) // len(self.points)

    def series(self, criterion: str) -> Series:
        return self._for_q if criterion == "q" else self._for_likelihood

    @cached_property
    def periods(self) -> list[Periods]:
        return [periods_of(self.kind, *pair) for pair in zip(self.fits, self.points, strict=True)]

    @cached_property
    def moments(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [periods.moments() for periods in self.periods]

    @cached_property
    def n_varying(self) -> np.ndarray:
        """The age groups that count in Q."""
        return np.array([np.count_nonzero(weight) for _, weight in self.moments])

    @cached_property
    def saturated(self) -> tuple[np.ndarray, np.ndarray]:
        """A table's log-likelihood if each row were fitted exactly, and if each point were."""
        from scipy.special import gammaln, xlogy

        events, size, weight = (self.rows[name] for name in ("events", "size", "weight"))
        rest = -(weight * (events + gammaln(events + 1))).sum(axis=1)
        pooled = [xlogy(d, d / np.where(n > 0, n, 1.0)).sum() for d, n in self._totals]
        by_row = (weight * xlogy(events, events)).sum(axis=1)
        return by_row + rest, pooled + (weight * xlogy(events, size)).sum(axis=1) + rest

    def q_rows(self) -> Arrays:
        """What gives each row its share of Q's gradient, its effect on the weights included."""
        found = []
        for own, points, periods, (mean, weight) in zip(
            self.fits, self.points, self.periods, self.moments, strict=True
        ):
            total = np.maximum(periods.draws.sum(axis=0), 1)
            spread = periods.probability - mean
            squares = (periods.draws * spread**2).sum(axis=0)
            precision = weight * (2 / total - spread**2 / np.where(weight > 0, squares, 1.0))
            cell = np.unique(own["period"], return_inverse=True)[1], points.of_end
            pull = weight * spread / total
            found.append(
                [mean[cell[1]], precision[cell] / own["pooled"], pull[cell] / own["pooled"]]
            )
        return dict(zip(("mean", "precision", "pull"), np.swapaxes(found, 0, 1), strict=True))

    @cached_property
    def _totals(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [
            points.totals(own["weight"] * own["events"], own["weight"] * own["size"])
            for own, points in zip(self.fits, self.points, strict=True)
        ]

    @cached_property
    def _for_likelihood(self) -> Series:
        return Series.of(self.kind, self.points, self._totals, self.gauges)

    @cached_property
    def _for_q(self) -> Series:
        return Series.of("q", self.points, self.moments, self.gauges)
