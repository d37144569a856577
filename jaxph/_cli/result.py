"""What a command found, before it is written in any form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

if TYPE_CHECKING:
    import pandas as pd

    from jaxph._report.document import Document


class Figure(NamedTuple):
    """A heading, and a function that draws on the axes that it is given."""

    title: str
    draw: Callable[[Any], Any]


@dataclass(frozen=True)
class Result:
    """A `document` for readers, `tables` by fixed names for programs, and `figures` by kind."""

    document: "Document"
    tables: dict[str, "pd.DataFrame"]
    figures: dict[str, Figure] = field(default_factory=dict)
    save: Callable[[], None] | None = None

    @classmethod
    def of_table(
        cls, name: str, table: "pd.DataFrame", title: str, facts: Sequence[str], heading: str
    ) -> Self:
        """A result that is one table. Readers are spared its empty columns of labels."""
        from jaxph._report.document import Document

        labels = (name for name in ("note", "time", "cause") if name in table)
        empty = [name for name in labels if (table[name].isna() | table[name].eq("")).all()]
        return cls(
            Document(title, list(facts), {heading: table.drop(columns=empty)}), {name: table}
        )

    def with_figure(self, kind: str, title: str, draw: Callable[[Any], Any]) -> Self:
        """The result with one more figure."""
        return replace(self, figures={**self.figures, kind: Figure(title, draw)})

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
