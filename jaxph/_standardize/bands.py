"""Strata that come with their ends, as `tabulate` gives them, matched to a standard by bounds."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxph._columns.frames import as_frame, column
from jaxph._columns.values import as_numbers, refuse_rows
from jaxph._errors import DataError, listing
from jaxph._populations.ages import age_bounds
from jaxph._populations.standards import Counts, Match, match_standard
from jaxph._populations.strata import BOUNDS, AgeRange, Strata, is_named_age, split_strata
from jaxph._records import runs

_PERIOD_NAME = re.compile(r"(calendar[_ ]?)?(year|period)(_start)?", re.IGNORECASE)
_YEARS = re.compile(r"\s*([0-9]{4})(?:\s*[-\u2010-\u2015]\s*([0-9]{4}|[0-9]{2}))?\s*")

Ends = dict[str, pd.Series]  # For each column of bands, their ends by their starts.


def _end_column(name: str) -> str:
    return "end" if name == "start" else f"{name.removesuffix('_start')}_end"


def _given_bounds(frame: pd.DataFrame, name: str) -> np.ndarray | None:
    """Each row's start and end, if both are columns of numbers. An empty end is open."""
    names = name, _end_column(name)
    if not all(n in frame.columns and column(frame, n).dtype.kind in "iuf" for n in names):
        return None
    start, end = (as_numbers(column(frame, n), n) for n in names)
    return np.column_stack([start, np.where(np.isnan(end), np.inf, end)])


def read_ends(frame: pd.DataFrame, names: list[str], notes: list[str]) -> Ends:
    """The strata whose rows also have an exclusive end: `age_end` for `age`, `end` for `start`."""
    ends = {}
    for name in names:
        if name not in frame.columns and _PERIOD_NAME.fullmatch(name) and "start" in frame.columns:
            raise DataError(
                f"There is no column {name!r}. If the periods are in 'start', name that in strata: "
                f"it meets a standard's {name!r}."
            )
        if name == BOUNDS[0] or (bounds := _given_bounds(frame, name)) is None:
            continue
        start, end = pd.DataFrame(bounds).dropna().drop_duplicates().sort_values(0).to_numpy().T
        inclusive = len(start) > 2 and (start[1:] == end[:-1] + 1).all()
        if not inclusive and (start < end).all() and (start[1:] >= end[:-1]).all():
            ends[name] = pd.Series(end, start)
        elif not (inclusive and (end <= start + 1).all()):
            notes.append(
                f"{_end_column(name)!r} is not used: it does not hold the exclusive ends of "
                f"separate bands of {name!r}."
            )
    return ends


def split_with_ends(values: pd.DataFrame, ends: Ends, need_ages: bool) -> Strata:
    """`split_strata`, but an age that has an end is a band and not a single year."""
    ages = [name for name in ends if is_named_age(name)]
    if not ages or BOUNDS[0] in values:
        strata = split_strata(values, need_ages)
        if not (ages := [name for name in ends if name not in strata.labels]):
            return strata
    return _with_ages(values, ages[0], ends)


def _bands(values: pd.DataFrame, name: str, ends: Ends) -> np.ndarray:
    start = as_numbers(values[name], name)
    return np.column_stack([start, ends[name].loc[start]])


def _with_ages(values: pd.DataFrame, name: str, ends: Ends) -> Strata:
    return Strata(values, values.drop(columns=name), _bands(values, name, ends))


def match_bands(
    standard: Any, strata: Strata, ends: Ends, needs: str, ages: AgeRange | None, counts: Counts
) -> Match:
    """`match_standard`, with periods and other bands of time matched as ages are."""
    if not ends or (isinstance(standard, str) and needs == "rate"):
        return match_standard(standard, strata, needs, ages, counts)
    notes: list[str] = []
    table = pd.DataFrame(columns=BOUNDS) if isinstance(standard, str) else as_frame(standard)
    if not isinstance(standard, str) and not len(table):
        raise DataError("The standard has no rows.")
    periods = {n: _counterpart(n, table, strata) for n in ends if n in strata.labels}
    for name, theirs in list(periods.items()):
        if strata.bands is None and is_named_age(theirs):
            notes.append(f"The data's {name!r} is taken as the standard's age.")
            strata = _with_ages(strata.values, name, ends)
            del periods[name]
    age = next((name for name in ends if name not in strata.labels), None)
    if age is not None and strata.bands is not None and not isinstance(standard, str):
        theirs = _age_counterpart(age, table, strata)
        bounds = _their_bounds(table, theirs, strata.bands, notes)
        standard = table.assign(**dict(zip(BOUNDS, bounds.T, strict=True)))
        if needs == "rate":
            _require_cover(strata.bands, bounds, age, theirs)
    if needs == "weight" or not periods:
        match = match_standard(standard, strata, needs, ages, counts)
        return replace(match, notes=notes + match.notes)

    # Each stratum becomes a piece for each of the standard's periods that it meets.
    owner, labels = np.arange(len(strata)), strata.labels.drop(columns=list(periods))
    for name, theirs in periods.items():
        ours = _bands(strata.values, name, ends)
        bounds = _their_bounds(table, theirs, ours, notes)
        _require_cover(ours, bounds, name, theirs)
        distinct, row, which = np.unique(bounds, return_index=True, return_inverse=True, axis=0)
        first, count = _periods_met(ours[owner], distinct, name, theirs)
        piece, place = runs(count)
        met = first[piece] + place
        spelt = column(table, theirs).array.take(row)
        standard = as_frame(standard).assign(**{theirs: spelt.take(which.ravel())})
        owner, labels = owner[piece], labels.iloc[piece].assign(**{theirs: spelt.take(met)})
    pieces = replace(strata.take(owner), labels=labels)
    match = match_standard(standard, pieces, needs, ages, counts)
    return _merged(match, owner, list(periods), notes)


def _counterpart(name: str, table: pd.DataFrame, strata: Strata) -> str:
    """The standard's column for bands. `start` meets the year or age that no other stratum does."""
    stem = name.removesuffix("_start")
    for own in (name, stem, f"{stem}_start"):
        if own in table.columns:
            return own
    others = [other for other in strata.values if other != name]
    free = [str(c) for c in table if c not in others and not str(c).endswith("_end")]
    found = []
    if not any(map(_PERIOD_NAME.fullmatch, others)) and (
        name == "start" or _PERIOD_NAME.fullmatch(name)
    ):
        found += list(filter(_PERIOD_NAME.fullmatch, free))
    if name == "start" and strata.bands is None:
        found += list(filter(is_named_age, free))[:1]
    if len(found) != 1:
        raise DataError(
            f"Cannot tell which column of the standard holds the bands of {name!r}. It has "
            f"{listing(map(repr, table), 12)}. Call that column {name!r}, or if the standard does "
            "not vary with it, take it out of strata."
        )
    return found[0]


def _age_counterpart(name: str, table: pd.DataFrame, strata: Strata) -> str:
    named = [str(c) for c in table if is_named_age(c) and not str(c).endswith("_end")]
    for own in [*BOUNDS[:1] * (BOUNDS[1] in table.columns), name, *named]:
        if own in table.columns and own not in strata.labels:
            return own
    raise DataError(
        f"The standard needs a column {name!r}. It has {listing(map(repr, table), 12)}."
    )


def _their_bounds(table: pd.DataFrame, name: str, ours: np.ndarray, notes: list[str]) -> np.ndarray:
    """The bounds of each of the standard's rows: from its ends, its labels, or its spacing."""
    values, is_age = column(table, name), is_named_age(name)
    missing = values.isna().to_numpy()
    refuse_rows(table.index, missing, "The standard has a missing stratum", "Fill it in.")
    if (given := _given_bounds(table, name)) is not None:
        problem = f"The standard's {_end_column(name)!r} is not above its {name!r}"
        refuse_rows(table.index, given[:, 1] <= given[:, 0], problem, "An end is exclusive.")
        return given
    if values.dtype.kind not in "iuf":
        return age_bounds(values).to_numpy() if is_age else _year_bounds(values)
    start, which = np.unique(as_numbers(values, name), return_inverse=True)
    steps = np.diff(start)
    single = not len(steps) or (np.median(steps) == 1 and steps.min() == 1)
    end = start + 1 if single else np.append(start[1:], start[-1] + steps[-1])
    if is_age and (oldest := ours[ours[:, 0] == start[-1], 1]).size and oldest[0] > end[-1]:
        end[-1] = oldest[0]
        if single:
            notes.append(f"The standard's last age, {start[-1]:g}, stands for all ages above too.")
    bounds = np.column_stack([start, end])
    if not single and not {*map(tuple, ours)} <= {*map(tuple, bounds)}:
        notes.append(
            f"The standard's {name!r} is taken as the starts of bands, of which the last ends at "
            f"{end[-1]:g}. If it is not, give it a column {_end_column(name)!r}."
        )
    return bounds[which]


def _year_bounds(labels: pd.Series) -> np.ndarray:
    which, distinct = pd.factorize(labels)
    bounds = []
    for label in map(str, distinct):
        if not (found := _YEARS.fullmatch(label)):
            raise DataError(
                f"The standard's {labels.name!r} must hold numbers, or years such as '1990-1994', "
                f"but has {label!r}."
            )
        first, last = int(found[1]), int(found[2] or found[1])
        bounds.append((first, (last if last >= 100 else first + (last - first) % 100) + 1))
    return np.array(bounds, dtype=np.float64)[which]


def _require_cover(ours: np.ndarray, theirs: np.ndarray, name: str, own: str) -> None:
    if ours.min() < theirs.min() or ours.max() > theirs.max():
        on_ages = " ages= also narrows them. If the last band is open, write it as in '85+'."
        on_ages *= is_named_age(own)
        raise DataError(
            f"The standard's rates do not cover the data: {name!r} runs from {ours.min():g} up to "
            f"{ours.max():g}, and the standard's {own!r} from {theirs.min():g} up to "
            f"{theirs.max():g}. Add rates, or keep the table's breaks within theirs.{on_ages}"
        )


def _periods_met(
    ours: np.ndarray, theirs: np.ndarray, name: str, own: str
) -> tuple[np.ndarray, np.ndarray]:
    """The first of the standard's sorted periods that each band meets, and how many it does."""

    def span(band: np.ndarray) -> str:
        return f"{band[0]:g} up to {band[1]:g}"

    if (clash := theirs[1:, 0] < theirs[:-1, 1]).any():
        one, other = map(span, theirs[clash.argmax() :][:2])
        raise DataError(
            f"The standard's {own!r} has overlapping bands: {one}, and {other}. A label such as "
            "'1990-1994' includes its last year."
        )
    first = theirs[:, 1].searchsorted(ours[:, 0], "right")
    last = theirs[:, 0].searchsorted(ours[:, 1]) - 1
    gaps = np.append(0, np.cumsum(theirs[1:, 0] > theirs[:-1, 1]))
    start, end = theirs[first, 0], theirs[last, 1]
    if (bare := (start > ours[:, 0]) | (end < ours[:, 1]) | (gaps[last] != gaps[first])).any():
        raise DataError(
            f"The standard's rates do not cover the data: its {own!r} has a gap in "
            f"{span(ours[bare.argmax()])}. Add the rates, or leave those rows out."
        )
    if (cut := (last > first) & ((start != ours[:, 0]) | (end != ours[:, 1]))).any():
        met = listing(map(span, theirs[first[cut.argmax()] : last[cut.argmax()] + 1]))
        raise DataError(
            f"The data's {name!r} from {span(ours[cut.argmax()])} does not fit the standard's "
            f"{met}. Put the table's breaks on the standard's bounds."
        )
    return first, last - first + 1


def _merged(match: Match, owner: np.ndarray, names: list[str], notes: list[str]) -> Match:
    """The match of the strata, from that of their pieces."""
    assert match.rate is not None
    firsts = np.unique(owner, return_index=True)[1]
    rate, weight = match.rate[match.common[firsts]], None
    if match.weight is not None:
        share = match.weight[match.common]
        events = np.bincount(owner, np.where(share > 0, share * match.rate[match.common], 0))
        weight, several = np.bincount(owner, share), np.bincount(owner) > 1
        rate = np.where(several, events / np.where(weight > 0, weight, np.nan), rate)
    elif len(owner) > len(firsts):
        raise DataError(
            f"The standard has several rates within one band of {listing(map(repr, names))}. Put "
            "the table's breaks on the standard's bounds, or add a column 'weight', its "
            "population, so that they can be merged."
        )
    same = np.column_stack([match.common[firsts], np.nan_to_num(rate, nan=-1.0)])
    _, one, common = np.unique(same, return_index=True, return_inverse=True, axis=0)
    weight = None if weight is None else weight[one] / weight[one].sum()
    return Match(common.ravel(), weight, rate[one], notes + match.notes)
