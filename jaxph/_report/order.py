"""Age labels in the order of their ages, where they had been sorted as text."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxph._populations.ages import parse_age_label

_MOST_AGE_LABELS = 500


def are_ages(labels: Sequence[Any]) -> bool:
    """Whether distinct `labels` are ages in words, but for a few such as "unknown"."""
    if len(labels) > _MOST_AGE_LABELS or not all(isinstance(label, str) for label in labels):
        return False
    return 3 * sum(parse_age_label(label) is not None for label in labels) >= 2 * len(labels) > 2


def age_ranks(labels: Sequence[Any]) -> np.ndarray:
    """The place of each distinct label. An order that is not the text's was chosen, and stays."""
    if not are_ages(labels) or list(labels) != sorted(labels):
        return np.arange(len(labels))
    bounds = [parse_age_label(label) or (math.inf, 0) for label in labels]
    return np.argsort(np.lexsort(np.transpose(bounds)[::-1]))


def in_age_order(table: pd.DataFrame) -> pd.DataFrame:
    """`table` with each run of rows that is sorted by the text of ages sorted by the ages."""
    for j, kind in enumerate(table.dtypes):
        if kind.kind not in "OU":
            continue
        try:
            codes, found = pd.factorize(table.iloc[:, j])
            if (codes < 0).any() or not are_ages(labels := found.tolist()):
                continue
            earlier = [pd.factorize(table.iloc[:, i])[0] for i in range(j)]
        except TypeError:  # A column of lists is no key.
            break
        codes = np.argsort(np.argsort(labels))[codes]
        starts = np.any(
            [np.zeros(len(table) - 1), *np.diff(np.reshape(earlier, (j, len(table))))], 0
        )
        if ((np.diff(codes) >= 0) | starts).all():
            runs = np.append(0, np.cumsum(starts))
            table = table.iloc[np.lexsort([age_ranks(sorted(labels))[codes], runs])]
    return table
