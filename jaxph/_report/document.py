"""A result laid out for reading, whatever it is then written as."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Document:
    """A title, lines about the data, tables by title, lines of statistics, and notes."""

    title: str
    facts: list[str] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    statistics: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class Displayed:
    """A result that prints, and shows in a notebook, as its document."""

    def _document(self) -> Document:
        raise NotImplementedError

    def __repr__(self) -> str:
        from jaxph._report.text import as_text

        return as_text(self._document())

    def _repr_html_(self) -> str:
        from jaxph._report.html import as_fragment

        return as_fragment(self._document())


def is_numeric(values: pd.Series) -> bool:
    """Whether a column is aligned on the right."""
    return values.dtype.kind in "iuf"


def cells(values: pd.Series) -> list[str]:
    """A column as text. Its numbers share their decimals where their sizes allow."""
    if values.dtype.kind != "f":
        return ["" if pd.isna(value) else str(value) for value in values]
    numbers = values.to_numpy(dtype=np.float64, na_value=np.nan)
    if values.name == "p_value":
        return ["" if p != p else "<0.0001" if p < 1e-4 else f"{p:.4f}" for p in numbers]
    sizes = np.abs(numbers[np.isfinite(numbers) & (numbers != 0)])
    if (sizes == np.round(sizes)).all() and sizes.max(initial=0) < 1e12:
        pattern = ".0f"
    else:
        smallest, largest = np.floor(np.log10([sizes.min(), sizes.max()])).astype(int)
        decimals = max(3 - largest, 2 - smallest, 1)
        pattern = f".{decimals}f" if decimals + max(largest, 0) <= 8 else ".4g"
    return ["" if number != number else format(number + 0.0, pattern) for number in numbers]


def shortened(table: pd.DataFrame, most: int | None) -> tuple[pd.DataFrame, str]:
    """The first `most` rows, and a line that counts the others."""
    if most is None or len(table) <= most:
        return table, ""
    return table.iloc[:most], f"... and {len(table) - most:,} more rows"
