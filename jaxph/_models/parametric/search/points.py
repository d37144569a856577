"""Rows of data as the points at which a law is evaluated.

Rows that share their ages and covariates share a point, and neighbouring age groups share their
common bound, so nine years of single ages cost one evaluation an age.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

# A sheet holds one data set as (chunks, lines, LEAD + length). Each chunk opens with the two
# anchors, middle then old, and the point before its first.
ANCHORS, LEAD = 2, 3
# The lines of a sheet. An age group ends at its point, and starts at the point before if LINKED is
# 1, and at age 0 otherwise. RESPONSE and WEIGHT are, by criterion:
#   "q": the mean probability of death, and its estimated precision
#   "counts", "life_table": events, and size
#   "records": events, and exits less entries
AGE, LINKED, RESPONSE, WEIGHT, COVARIATES = range(5)
MANY_POINTS = 8192


class Points(NamedTuple):
    """The points of some rows, and the point at which each row ends and each record enters."""

    ages: np.ndarray
    covariates: np.ndarray
    linked: np.ndarray
    of_end: np.ndarray
    of_entry: np.ndarray  # -1 for entry at time 0, and in tables

    def totals(self, events: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The response and the weight of a likelihood at each point."""
        count = len(self.ages)
        entries = np.bincount(self.of_entry + 1, size, count + 1)[1:]
        exits = np.bincount(self.of_end, size, count)
        return np.bincount(self.of_end, events, count), exits - entries


def place_records(start: np.ndarray, end: np.ndarray, covariates: np.ndarray) -> Points:
    """Give each exit, and each late entry, its point."""
    late = np.flatnonzero(start > 0)
    source = np.concatenate([np.arange(len(end)), late])
    ages = np.concatenate([end, start[late]])
    codes, _ = pd.factorize(ages)
    for values in covariates:
        if codes.max() + 1 == len(codes):
            break
        inner, levels = pd.factorize(values[source])
        codes, _ = pd.factorize(codes * len(levels) + inner)
    example = np.empty(codes.max() + 1, dtype=np.intp)
    example[codes] = np.arange(len(codes))
    of_entry = np.full(len(end), -1)
    of_entry[late] = codes[len(end) :]
    own = covariates.take(source[example], axis=1)
    return Points(ages[example], own, np.zeros(len(example)), codes[: len(end)], of_entry)


def place_groups(start: np.ndarray, end: np.ndarray, covariates: np.ndarray) -> Points:
    """Give each age group its point, in order of covariates and then of age."""
    keys = np.vstack([end, start, covariates])
    order = np.lexsort(keys)
    keys = keys[:, order]
    new = np.ones(len(order), dtype=bool)
    new[1:] = (keys[:, 1:] != keys[:, :-1]).any(axis=0)
    end, start, covariates = keys[0, new], keys[1, new], keys[2:, new]
    follows = np.zeros(len(end), dtype=bool)
    follows[1:] = (start[1:] == end[:-1]) & (covariates[:, 1:] == covariates[:, :-1]).all(axis=0)
    # A group that follows no other needs a point of its own for its start.
    counts = 1 + (~follows & (start > 0))
    position = np.cumsum(counts) - 1
    ages, linked = np.repeat(start, counts), np.zeros(position[-1] + 1)
    ages[position], linked[position] = end, start > 0
    of_end = np.empty_like(order)
    of_end[order] = position[np.cumsum(new) - 1]
    covariates = np.repeat(covariates, counts, axis=1)
    return Points(ages, covariates, linked, of_end, np.full(len(order), -1))


def chunk_shape(n_points: int) -> tuple[int, int]:
    """The number and length of chunks, from few shapes. Empty chunks cost memory but no time."""
    if n_points <= 128:
        return 1, 32 * -(-n_points // 32)
    if n_points <= MANY_POINTS:
        return 8 if n_points <= 2048 else 32, 256
    return 1 << ((n_points - 1) // 2048).bit_length(), 2048


def fill_sheet(
    sheet: np.ndarray, points: Points, anchors: np.ndarray, response: np.ndarray, weight: np.ndarray
) -> None:
    """Write one data set on a sheet of zeros."""
    length = sheet.shape[-1] - LEAD
    sheet[:, AGE] = anchors[1]
    sheet[:, AGE, 0] = anchors[0]
    lines = np.vstack([points.ages, points.linked, response, weight, points.covariates])
    for chunk, first in zip(sheet, range(0, lines.shape[1], length), strict=False):
        before = min(first, 1)
        part = lines[:, first - before : first + length]
        chunk[:, LEAD - before : LEAD - before + part.shape[1]] = part
