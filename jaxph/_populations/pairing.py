"""Pairing the strata of the data with those of a standard, ages by their bounds."""

import numpy as np

from jaxph._columns.frames import group_codes
from jaxph._errors import DataError, listing
from jaxph._populations.ages import band_label
from jaxph._populations.strata import AgeRange, Strata, age_range, locate

_BAND_ADVICE = (
    "Each band must hold whole bands of the other side or lie within one. A bare number is a "
    "single age, so write wider bands as '5-9' or '85+', or give 'age_start' and 'age_end'."
)


def pair_strata(ours: Strata, theirs: Strata) -> tuple[np.ndarray, np.ndarray]:
    """For the rows of each side, the standard's first row in their common stratum, or -1."""
    their_label, labels = group_codes(theirs.labels, list(theirs.labels))
    our_label = locate(ours.labels, labels)
    order = np.argsort(their_label, kind="stable")
    if theirs.bands is not None:
        order = np.lexsort((theirs.bands[:, 0], their_label))
    rows_of_label = np.split(order, np.cumsum(np.bincount(their_label))[:-1])
    ours_to, theirs_to = np.full(len(ours), -1), np.full(len(theirs), -1)
    for row, label in enumerate(our_label):
        met = rows_of_label[label] if label >= 0 else order[:0]
        if ours.bands is not None and theirs.bands is not None:
            start, end = ours.bands[row]
            met = met[(theirs.bands[met, 0] < end) & (theirs.bands[met, 1] > start)]
            if len(met) and not _nested(ours.bands[row], theirs.bands[met]):
                bands = listing(band_label(*band) for band in theirs.bands[met])
                raise DataError(
                    f"The data's {ours.name(row)} does not fit the standard's {bands}. "
                    + _BAND_ADVICE
                )
        if not len(met):
            known = listing(theirs.name(other) for other in range(min(len(theirs), 3)))
            raise DataError(
                f"The standard has no stratum for {ours.name(row)}; it begins with {known}. "
                "Add the stratum, or leave its rows out (ages= does so for a range of ages)."
            )
        ours_to[row] = theirs_to[met] = met[0]
    return ours_to, theirs_to


def _nested(band: np.ndarray, met: np.ndarray) -> bool:
    inside = len(met) == 1 and met[0, 0] <= band[0] and band[1] <= met[0, 1]
    return inside or _tiles(met, *band)


def _tiles(bands: np.ndarray, start: float, end: float) -> bool:
    """Whether disjoint bands cover [start, end) exactly."""
    starts, ends = np.sort(bands, axis=0).T
    return bool(starts[0] == start and ends[-1] == end and (starts[1:] == ends[:-1]).all())


def check_all_used(
    ours: Strata,
    theirs: Strata,
    ours_to: np.ndarray,
    theirs_to: np.ndarray,
    weighted: np.ndarray,
    ages: AgeRange | None,
) -> list[str]:
    """Refuse a weight without data, except at the youngest and oldest ages, which get notes."""
    notes: list[str] = []
    unused = weighted & (theirs_to < 0)
    if ours.bands is not None and theirs.bands is not None:
        start, end = theirs.bands.T
        first, last = age_range(ages)
        if (cut := (theirs_to >= 0) & ((start < first) | (end > last))).any():
            raise DataError(
                f"ages={ages!r} cuts through the standard's {theirs.name(int(cut.argmax()))}. "
                "Start and end the range where the standard's bands do."
            )
        notes = _check_bands_filled(ours.bands, theirs, ours_to)
        youngest, oldest = ours.bands.min(), ours.bands.max()
        beyond = (end <= youngest) | (start >= oldest)
        if (unused & beyond & (end > first) & (start < last)).any():
            span = band_label(youngest, oldest)
            notes.append(
                f"The data cover ages {span} only, so the standard is cut to those ages and the "
                f"rates hold for them alone. Give ages={span!r} if that is meant."
            )
        unused &= ~beyond
    if unused.any():
        lacking = listing(map(theirs.name, np.flatnonzero(unused).tolist()))
        raise DataError(
            f"The data lack the standard's {lacking}. "
            "Add those rows, with zero events if there were none, or take them out of the standard."
        )
    return notes


def note_skipped_ages(ours: Strata, theirs: Strata, theirs_to: np.ndarray) -> list[str]:
    """A note if single ages such as 0, 10, 20 pass over rates, for they may stand for bands."""
    if ours.bands is None or theirs.bands is None:
        return []
    single = np.unique(ours.bands[ours.bands[:, 1] - ours.bands[:, 0] == 1, 0])
    if len(single) < 3 or np.median(np.diff(single)) <= 1:
        return []
    between = (theirs.bands[:, 0] > single[0]) & (theirs.bands[:, 0] < single[-1])
    if np.isin(theirs.bands[between, 0], theirs.bands[theirs_to >= 0, 0]).all():
        return []
    return [
        f"Ages {listing(f'{age:g}' for age in single)} are taken as single years, so the "
        "standard's rates between them are not used. If they start bands, write them as '5-9'."
    ]


def _check_bands_filled(bands: np.ndarray, theirs: Strata, ours_to: np.ndarray) -> list[str]:
    """Data finer than the standard must fill its bands, though an open one may end early."""
    assert theirs.bands is not None
    notes = set()
    for row in np.unique(ours_to):
        (start, end), parts = theirs.bands[row], bands[ours_to == row]
        if parts.max() >= end and _tiles(parts, start, parts.max()):
            continue
        if end < np.inf or not _tiles(parts, start, bands.max()):
            held = listing(band_label(*part) for part in np.sort(parts, axis=0))
            raise DataError(
                f"The data fill only part of the standard's {theirs.name(row)}: they have {held}. "
                + _BAND_ADVICE
            )
        notes.add(
            f"The data have no open age band, so the rate at ages {band_label(start, bands.max())} "
            f"takes the standard's weight for {band_label(start, end)}."
        )
    return sorted(notes)
