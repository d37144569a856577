"""What public results share: how they print, and the one door to what they hold."""

from typing import Generic, TypeVar

from jaxph._report.document import Document

Held = TypeVar("Held")


class Front(Generic[Held]):
    """A public object. Its public names are kept for ever, so what it holds has none."""

    def __init__(self, held: Held) -> None:
        self._held = held


def contents(front: Front[Held]) -> Held:
    """What a front holds, for jaxph's own use."""
    return front._held  # noqa: SLF001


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


def document_of(result: Displayed) -> Document:
    return result._document()  # noqa: SLF001
