"""The groups of a frame that are fitted apart, and the keys by which users ask for them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from jaxph._columns.frames import group_codes
from jaxph._columns.table import Account, Table
from jaxph._columns.values import plain_key
from jaxph._errors import DataError, counted


@dataclass(frozen=True, eq=False)
class Groups:
    """`keys` has a row for each group. Without columns there is one, whose label is None."""

    keys: pd.DataFrame
    account: Account
    n_unplaced: int

    @classmethod
    def of(cls, frame: pd.DataFrame, names: Sequence[str]) -> tuple["Groups", Table]:
        """The groups, and a table in which a bad row fails its group alone."""
        codes, keys = group_codes(frame, names)
        if len(frame) and not len(keys):
            raise DataError(f"Every row has a missing value in {list(names)}.")
        table = Table(frame, codes if names else None, len(keys))
        table.used &= codes >= 0
        return cls(keys, table.account, int((codes < 0).sum())), table

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def labels(self) -> list[Any]:
        """Each group's value, or its tuple of values."""
        columns = [values.tolist() for _, values in self.keys.items()] or [[None]]
        return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))

    def find(self, key: Any) -> int | None:
        """The position of the group that a user names."""
        key = tuple(map(plain_key, key)) if isinstance(key, tuple | list) else plain_key(key)
        single = isinstance(key, tuple) and len(key) == 1 == self.keys.shape[1]
        return self._positions.get(key[0] if single else key)

    def notes(self, noun: str) -> list[str]:
        """The notes on all groups together."""
        unplaced = f"Left out {counted(self.n_unplaced, 'row')} in no {noun}."
        return [unplaced] * bool(self.n_unplaced) + self.account.notes(None)

    @cached_property
    def _positions(self) -> dict[Any, int]:
        return {label: group for group, label in enumerate(self.labels)}
