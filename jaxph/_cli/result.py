"""What a command found, and figures for any table of estimates, before either is written."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

from jaxph._report.document import Document

if TYPE_CHECKING:
    import pandas as pd


# A heading, and a function that draws on the axes that it is given.
Figure = tuple[str, Callable[[Any], Any]]

_MOST_MARKS = 300


@dataclass(frozen=True)
class Result:
    """A `document` for readers, `tables` by fixed names for programs, and `figures` by kind."""

    document: Document
    tables: dict[str, "pd.DataFrame"]
    figures: dict[str, Figure] = field(default_factory=dict)
    save: Callable[[], None] | None = None

    @classmethod
    def of_table(
        cls, name: str, table: "pd.DataFrame", title: str, facts: Sequence[str], heading: str
    ) -> Self:
        """A result that is one table. Readers are spared its empty columns of labels."""
        labels = (name for name in ("note", "time", "cause") if name in table)
        empty = [name for name in labels if (table[name].isna() | table[name].eq("")).all()]
        document = Document(title, list(facts), {heading: table.drop(columns=empty)})
        return cls(document, {name: table})

    def with_figure(self, kind: str, title: str, draw: Callable[[Any], Any]) -> Self:
        return replace(self, figures={**self.figures, kind: (title, draw)})

    def reworded(self, earlier: Sequence[str], reword: Callable[[str], str]) -> Self:
        """The result with `earlier` notes before its own, each once and reworded."""
        notes = [reword(note) for note in dict.fromkeys([*earlier, *self.document.notes])]
        return replace(self, document=replace(self.document, notes=notes))

    def joined(self, other: "Result") -> Self:
        """The result with that of a further analysis of the same fit below it."""
        first, second = self.document, other.document
        document = replace(
            first,
            facts=first.facts + second.facts,
            tables=first.tables | second.tables,
            statistics=first.statistics + second.statistics,
            notes=first.notes + second.notes,
        )
        tables, figures = self.tables | other.tables, self.figures | other.figures
        return replace(self, document=document, tables=tables, figures=figures)


def draw_rows(table: "pd.DataFrame", keys: list[str], label: str, ratios: bool, ax: Any) -> None:
    """A forest plot of `estimate`, `lower` and `upper`, with the rows named by `keys`."""
    from jaxph._report.plots.trends import side_by_side

    # A limit of 0 has no place on the log scale of ratios.
    ratios = ratios and not (table["lower"] <= 0).any()
    side_by_side(table, keys, _worded(label), ratios, ax)


def draw_along(
    table: "pd.DataFrame", keys: list[str], label: str, along: str | None, ax: Any
) -> None:
    """The same as lines `along` one of the keys or, for None, along any that is a time."""
    from jaxph._report.plots.trends import across_groups

    across_groups(table, keys, _worded(label), False, along, ax)


def draw_curves(table: "pd.DataFrame", keys: list[str], label: str, ax: Any) -> None:
    """A curve along `time`, with its band, for each value of `keys`."""
    from jaxph._report.labels import named, row_names
    from jaxph._report.order import in_age_order
    from jaxph._report.plots.curves import curves

    table = in_age_order(table[[*keys, "time", "estimate", "lower", "upper"]])
    rows = table.drop(columns=keys).assign(series=row_names(table[keys]))
    curves(rows.sort_values("time", kind="stable"), None, named("time"), _worded(label), ax=ax)
    if len(rows) < _MOST_MARKS:  # Only the marked points were computed.
        for line in (line for panel in ax.figure.axes for line in panel.lines):
            line.set(marker="o", markersize=3)


def _worded(label: str) -> str:
    from jaxph._report.labels import own_label

    return own_label("estimate") or label
