"""`jaxph datasets`."""

from typing import Annotated

import typer

from jaxph._cli.result import Result


def datasets(
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="Give this data set's rows.")
    ] = None,
) -> Result:
    """List the bundled data sets, or write one out.

    Any command reads one as example:NAME.

    Examples:
      jaxph datasets
      jaxph datasets mgus --output mgus.csv
    """
    from jaxph._report.document import Document
    from jaxph.datasets import catalog, load

    listed = catalog()
    if name is None:
        entries = listed.itertuples(index=False)
        lines = [line for n, text, by in entries for line in (n, f"  {text}", f"  Credit: {by}")]
        document = Document("The bundled data sets. Read one as example:NAME.", statistics=lines)
        return Result(document, {"datasets": listed})
    name = name.removeprefix("example:")
    rows = load(name)
    entry = listed.set_index("name").loc[name]
    document = Document(entry["content"], tables={name: rows}, notes=[f"Credit: {entry['credit']}"])
    return Result(document, {"data": rows})
