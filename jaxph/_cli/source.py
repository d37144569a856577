"""The rows that a command works on: which file, how it is read, and which rows of it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from jaxph._cli import terminal
from jaxph._cli.arguments import items, option
from jaxph._errors import DataError, counted

if TYPE_CHECKING:
    import pandas as pd

_EXAMPLE = "example:"


def _option(metavar: str, text: str) -> Any:
    return option(metavar, text, "Data")


@dataclass(frozen=True)
class Source:
    """The options for reading DATA."""

    where: Annotated[str | None, _option("TEST", "Keep these rows, as in 'year >= 2000'.")] = None
    hmd_exposures: Annotated[
        str | None, _option("FILE", "The HMD Exposures file, where DATA is its Deaths file.")
    ] = None
    encoding: Annotated[str | None, _option("NAME", "The code page, such as cp1250.")] = None
    decimal: Annotated[str | None, _option("MARK", "The decimal mark: . or ,")] = None
    dates: Annotated[str | None, _option("ORDER", "dmy or mdy, for 01/02/2024.")] = None
    sheet: Annotated[str | None, _option("NAME", "The sheet of a workbook.")] = None
    header: Annotated[int | None, _option("LINE", "The line of the column names.")] = None
    missing: Annotated[
        list[str] | None, _option("VALUE", "A code for missing, such as -99. Repeat for more.")
    ] = None
    text: Annotated[list[str] | None, _option("COLUMNS", "Keep as text, as for ICD codes.")] = None

    def read(self, data: str, columns: Iterable[str | None]) -> "pd.DataFrame":
        """The chosen rows, with each of `columns` that they have spelled as it is given."""
        from jaxph._cli.columns import respelled

        with terminal.status("Reading"):
            frame = self._frame(data)
        return respelled(frame if self.where is None else _kept(frame, self.where), columns)

    def read_beside(self, path: str, columns: Iterable[str | None]) -> "pd.DataFrame":
        """A further table, such as a standard population, written by the same conventions."""
        from jaxph._cli.columns import respelled
        from jaxph._files.header import name_key

        columns = list(columns)
        keys = {name_key(name) for name in columns if name}
        text = tuple(name for name in items(self.text) if name_key(name) in keys)
        frame = _read_file(path, self.encoding, self.decimal, self.dates, text=text)
        return respelled(frame, columns)

    def _frame(self, data: str) -> "pd.DataFrame":
        from jaxph import datasets
        from jaxph._files import read_hmd
        from jaxph._files.options import as_spellings
        from jaxph._files.table import numbered

        if self.hmd_exposures is not None:
            self.refuse_options("a pair of HMD files", "where", "hmd_exposures")
            return numbered(read_hmd(data, self.hmd_exposures))
        if data.startswith(_EXAMPLE):
            self.refuse_options("a bundled data set", "where", "encoding", "decimal", "dates")
            return numbered(datasets.load(data.removeprefix(_EXAMPLE)))
        layout = (self.sheet, self.header, as_spellings(self.missing), tuple(items(self.text)))
        return _read_file(data, self.encoding, self.decimal, self.dates, *layout)

    def refuse_options(self, subject: str, *allowed: str) -> None:
        """Refuse every option that was given but those `allowed`."""
        for name, value in vars(self).items():
            if value is not None and name not in allowed:
                flag = f"--{name.replace('_', '-')}"
                raise DataError(f"{flag} does not apply to {subject}. Leave it out.")


def _read_file(path: str, *options: Any, **named: Any) -> "pd.DataFrame":
    from jaxph._files.options import Options
    from jaxph._files.table import read_numbered

    return read_numbered(path, Options(*options, **named))


def _kept(frame: "pd.DataFrame", where: str) -> "pd.DataFrame":
    import numpy as np

    from jaxph._cli.columns import respelled
    from jaxph._columns.notes import warn
    from jaxph._columns.table import Table, any_gap
    from jaxph._formulas.expressions import Expression

    try:
        test = Expression.parse(where)
    except DataError as error:
        raise DataError(f"--where takes a test such as \"sex == 'male'\". {error}") from error
    tested = respelled(frame, test.columns)
    keep = np.asarray(test.evaluate(Table(tested)))
    if keep.dtype != bool or keep.shape != (len(frame),):
        raise DataError(f"--where must test a column, as in 'year >= 2000', not {where!r}.")
    unknown = any_gap(test.gaps(Table(tested)), len(tested))
    keep = keep & ~unknown
    if not keep.any():
        raise DataError(f"No row meets --where {where!r}.")
    lost = f" Those left out include {unknown.sum():,} with a missing value there."
    rows = f"{keep.sum():,} of {counted(len(frame), 'row')}"
    warn(f"Kept {rows}, where {where.strip()}.{lost if unknown.any() else ''}")
    return frame[keep]
