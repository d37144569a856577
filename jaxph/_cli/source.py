"""The rows that a command works on: a file or a bundled data set, how it is read, which rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated

import jaxph
from jaxph._cli import terminal
from jaxph._cli.arguments import Text, Texts, argument, flag_of, items, option
from jaxph._cli.result import Result
from jaxph._errors import DataError
from jaxph._report.document import Document

if TYPE_CHECKING:
    import pandas as pd


_EXAMPLE = "example:"
_option = partial(option, panel="Data")


@dataclass(frozen=True)
class Source:
    """The options for reading DATA."""

    where: Annotated[Text, _option("TEST", "Keep these rows, as in 'year >= 2000'.")] = None
    hmd_exposures: Annotated[
        Text, _option("FILE", "The HMD Exposures file, where DATA is its Deaths file.")
    ] = None
    encoding: Annotated[Text, _option("NAME", "The code page, such as cp1250.")] = None
    decimal: Annotated[Text, _option("MARK", "The decimal mark: . or ,")] = None
    dates: Annotated[Text, _option("ORDER", "dmy or mdy, for 01/02/2024.")] = None
    sheet: Annotated[Text, _option("NAME", "The sheet of a workbook.")] = None
    header: Annotated[int | None, _option("LINE", "The line of the column names.")] = None
    missing: Annotated[
        Texts, _option("VALUE", "A code for missing, such as -99. Repeat for more.")
    ] = None
    text: Annotated[Texts, _option("COLUMNS", "Keep as text, as for ICD codes.")] = None
    names: Annotated[Texts, _option("COLUMNS", "The names, for a file without a header.")] = None

    def read(self, data: str, columns: Iterable[str | None]) -> "pd.DataFrame":
        """The chosen rows, with each of `columns` that they have spelled as it is given."""
        from jaxph._cli.frames import kept, respelled

        with terminal.status("Reading"):
            frame = self._frame(data)
        return respelled(frame if self.where is None else kept(frame, self.where), columns)

    def read_beside(self, path: str, columns: list[str]) -> "pd.DataFrame":
        """A further table, such as a standard population, written by the same conventions."""
        from jaxph._cli.frames import respelled
        from jaxph._files.grid import name_key
        from jaxph._files.options import Options
        from jaxph._files.table import read_numbered

        keys = {name_key(name) for name in columns if name}
        text = tuple(name for name in items(self.text) if name_key(name) in keys)
        options = Options(self.encoding, self.decimal, self.dates, text=text)
        return respelled(read_numbered(path, options), columns)

    def _frame(self, data: str) -> "pd.DataFrame":
        from jaxph._files.options import Options, as_spellings
        from jaxph._files.table import numbered, read_numbered

        if self.hmd_exposures is not None:
            self.refuse_options("a pair of HMD files", "where", "hmd_exposures")
            return numbered(jaxph.read_hmd(data, self.hmd_exposures))
        if data.startswith(_EXAMPLE):
            self.refuse_options("a bundled data set", "where", "encoding", "decimal", "dates")
            return numbered(jaxph.datasets.load(data.removeprefix(_EXAMPLE)))
        lists = as_spellings(self.missing), tuple(items(self.text)), tuple(items(self.names))
        layout = (self.sheet, self.header, *lists)
        return read_numbered(data, Options(self.encoding, self.decimal, self.dates, *layout))

    def refuse_options(self, subject: str, *allowed: str) -> None:
        """Refuse every option that was given but those `allowed`."""
        for name, value in vars(self).items():
            if value is not None and name not in allowed:
                raise DataError(f"{flag_of(name)} does not apply to {subject}. Leave it out.")


def datasets(
    name: Annotated[Text, argument("NAME", "Give this data set's rows.")] = None,
) -> Result:
    """List the bundled data sets, or write one out.

    Any command reads one as example:NAME.

    Examples:
      jaxph datasets
      jaxph datasets mgus --output mgus.csv
    """
    listed = jaxph.datasets.catalog()
    if name is None:
        entries = listed.itertuples(index=False)
        lines = [line for n, text, by in entries for line in (n, f"  {text}", f"  Credit: {by}")]
        document = Document("The bundled data sets. Read one as example:NAME.", statistics=lines)
        return Result(document, {"datasets": listed})
    name = name.removeprefix(_EXAMPLE)
    rows = jaxph.datasets.load(name)
    entry = listed.set_index("name").loc[name]
    document = Document(entry["content"], tables={name: rows}, notes=[f"Credit: {entry['credit']}"])
    return Result(document, {"data": rows})
