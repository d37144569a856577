"""The strata of a baseline: the combinations of some columns' levels that occur."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxph._data.levels import Level, find_levels, match_levels
from jaxph._data.table import Table
from jaxph._errors import listing


@dataclass(frozen=True)
class Strata:
    """`members` (stratum, column) holds positions in each column's `levels`."""

    columns: list[str]
    levels: list[list[Level]]
    members: np.ndarray

    @classmethod
    def learn(cls, columns: Sequence[str], table: Table) -> tuple["Strata", np.ndarray]:
        """The strata, and each row's. Without columns there is one."""
        codes = np.zeros(len(table), dtype=np.int32)
        levels: list[list[Level]] = []
        members = np.zeros((1, 0), dtype=np.int64)
        for name in columns:
            inner, found = find_levels(table[name])
            if levels:
                codes, pairs = pd.factorize(codes.astype(np.int64) * len(found) + inner, sort=True)
            else:
                codes, pairs = inner, np.arange(len(found))
            members = np.column_stack([members[pairs // len(found)], pairs % len(found)])
            levels.append(found)
        return cls(list(columns), levels, members), codes.astype(np.int32, copy=False)

    def __len__(self) -> int:
        return len(self.members)

    @property
    def prefixes(self) -> list[str]:
        """What the names of each stratum's terms start with."""
        return [
            "".join(
                f"{name}[{levels[i]}]:"
                for name, levels, i in zip(self.columns, self.levels, member, strict=True)
            )
            for member in self.members.tolist()
        ]

    def keys(self, which: np.ndarray) -> pd.DataFrame:
        """The columns' values in the strata `which`."""
        columns = {
            name: pd.Series(levels).array.take(self.members[which, i])
            for i, (name, levels) in enumerate(zip(self.columns, self.levels, strict=True))
        }
        return pd.DataFrame(columns, index=pd.RangeIndex(len(which)))

    def match(self, table: Table, seen: np.ndarray) -> np.ndarray:
        """The stratum of each new row. One that was not `seen` is refused."""
        if not self.columns:
            return np.zeros(len(table), dtype=np.int32)
        table.refuse_missing(self.columns)
        codes = [
            match_levels(table, table[name], levels, name)
            for name, levels in zip(self.columns, self.levels, strict=True)
        ]
        known = pd.MultiIndex.from_arrays(list(self.members.T))
        found = known.get_indexer(pd.MultiIndex.from_arrays(codes)).astype(np.int32)
        problem = f"There is a new stratum of {listing(map(repr, self.columns))}"
        table.refuse((found < 0) | ~seen[found], problem, "The fit has no baseline for it.")
        return found
