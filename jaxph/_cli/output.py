"""A result as text, CSV, JSON or xlsx, a report or a figure, in files that are checked first."""

import contextlib
import inspect
import os
import stat
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Annotated, Any

import typer

from jaxph._cli import terminal
from jaxph._cli.arguments import Text, Texts, flag_of, pairs
from jaxph._cli.result import Result
from jaxph._errors import DataError, check_choice, listing

_FORMATS = {"txt": "text", "csv": "csv", "json": "json", "xlsx": "xlsx"}
_IMAGES = ("png", "svg", "pdf")


def output_options(tables: Sequence[str], figures: Sequence[str]) -> list[inspect.Parameter]:
    """The options of `Output` that suit a command with these tables and kinds of figure."""
    described = {
        "output": ("FILE", "Write the result here: .txt, .csv, .json or .xlsx."),
        "format": ("NAME", "text, csv, json or xlsx. By default the file's ending, or text."),
        "table": ("NAME", f"Write this table alone: {', '.join(tables)}."),
        "report": ("FILE", "Also write an HTML page with the tables, notes and figures."),
        "plot": ("FILE", "Also write a figure: .png, .svg or .pdf."),
        "plot_kind": ("KIND", f"Which figure: {', '.join(figures)}."),
        "label": ("NAME=WORDS", "Your words for a column, level or term in figures and reports."),
    }
    wanted = {"table": tables[1:], "report": figures, "plot": figures, "plot_kind": figures[1:]}
    wanted["label"] = figures
    options = []
    for name, (metavar, text) in described.items():
        if wanted.get(name, True):
            flags = [flag_of(name), *["-o"] * (name == "output")]
            option = typer.Option(*flags, metavar=metavar, help=text, rich_help_panel="Output")
            annotation = Annotated[Texts, option] if name == "label" else Annotated[Text, option]
            kind = inspect.Parameter.KEYWORD_ONLY
            options.append(inspect.Parameter(name, kind, default=None, annotation=annotation))
    return options


@dataclass(frozen=True)
class Output:
    """Where a result goes, and in what form."""

    output: str | None = None
    format: str | None = None
    table: str | None = None
    report: str | None = None
    plot: str | None = None
    plot_kind: str | None = None
    label: Texts = None

    def check(self, tables: Sequence[str], figures: Sequence[str]) -> None:
        """Refuse at once what could not be written at the end."""
        if self.format is not None:
            check_choice("--format", self.format, _FORMATS.values())
        if self.output is not None:
            by_name = _FORMATS.get(_ending(self.output))
            if not (by_name or self.format):
                raise DataError("End --output in .txt, .csv, .json or .xlsx, or give --format.")
            if by_name not in (None, "text", self._format):
                raise DataError(f"--format {self.format} does not suit the name {self.output!r}.")
        elif self.format == "xlsx" and sys.stdout and sys.stdout.isatty():
            raise DataError("A workbook needs a file. Name it with --output.")
        if self.table is not None:
            check_choice("--table", self.table, tables)
        if self.plot is not None and _ending(self.plot) not in _IMAGES:
            raise DataError("End --plot in .png, .svg or .pdf.")
        if self._labels and self.plot is None and self.report is None:
            raise DataError("--label needs --plot or --report, in which its words appear.")
        if self.plot_kind is not None:
            check_choice("--plot-kind", self.plot_kind, figures)
            if self.plot is None:
                raise DataError("--plot-kind needs --plot, which names the file.")

    def write(self, result: Result) -> None:
        """Write everything asked for. What can be written is, even if another part fails."""
        from jaxph._report.labels import labelled

        failures: list[Exception] = []
        for part in (self._write_tables, _save, self._write_report, self._write_plot):
            try:
                with labelled(self._labels):
                    part(result)
            except (DataError, BrokenPipeError) as error:
                failures.append(error)
        if problems := [str(error) for error in failures if isinstance(error, DataError)]:
            raise DataError(" ".join(dict.fromkeys(problems)))
        if failures:
            raise failures[0]

    @property
    def _labels(self) -> dict[str, str]:
        return pairs("--label", self.label, "'dodm=date of diagnosis'")

    @property
    def _format(self) -> Any:
        return self.format or _FORMATS[_ending(self.output or "output.txt")]

    def _write_tables(self, result: Result) -> None:
        from jaxph._report.atomic import write_atomically
        from jaxph._report.tables import render_tables
        from jaxph._report.text import as_text

        document, tables = result.document, result.tables
        # Unless the notes are in plain view, they also go to whoever is watching.
        if self._format != "text" or self.output is not None:
            for note in document.notes:
                terminal.tell("Note", note)
        if self.table is not None:
            tables = {self.table: _chosen(tables, self.table, "table")}
            document = replace(document, tables=tables, statistics=[])
        if self._format == "csv" and len(tables) > 1:
            first, *others = tables
            terminal.tell("Note", f"CSV holds one table, {first}. --table gives {listing(others)}.")
        content: str | bytes
        if self._format == "text":
            content = as_text(document, most_rows=None) + "\n"
        else:
            content = render_tables(tables, document.notes, self._format)
            if self._format == "csv" and not terminal.is_plain_file(self.output):
                content = terminal.without_controls(content)
        if self.output is None:
            terminal.write(content)
        else:
            write_atomically(self.output, content.encode() if isinstance(content, str) else content)

    def _write_report(self, result: Result) -> None:
        from jaxph._report.atomic import write_atomically
        from jaxph._report.html import as_page

        if self.report is not None:
            with terminal.status("Drawing"):
                page = as_page(result.document, dict(result.figures.values()))
            write_atomically(self.report, page)

    def _write_plot(self, result: Result) -> None:
        from jaxph._report.atomic import write_atomically
        from jaxph._report.html import as_image

        if self.plot is not None:
            if not result.figures:
                raise DataError("This result has no figure for --plot.")
            kind = self.plot_kind or next(iter(result.figures))
            _, draw = _chosen(result.figures, kind, "figure")
            with terminal.status("Drawing"):
                image = as_image(draw, _ending(self.plot))
            write_atomically(self.plot, image)


def _save(result: Result) -> None:
    if result.save is not None:
        result.save()


def _chosen(parts: dict[str, Any], name: str, noun: str) -> Any:
    if name not in parts:
        raise DataError(f"This result has no {noun} {name!r}, only {listing(parts, 12)}.")
    return parts[name]


def _ending(path: str) -> str:
    return PurePath(path).suffix.lower().removeprefix(".")


def check_destinations(written: Sequence[tuple[str, str]], read: Sequence[tuple[str, str]]) -> None:
    """Refuse a file that cannot be written, is an input, or is named twice. Each has its option."""
    for position, (option, path) in enumerate(written):
        if problem := _obstacle(os.path.expanduser(path)):
            raise DataError(f"Cannot write --{option} {path!r}: {problem}.")
        if any(_same_file(path, other) for _, other in read):
            raise DataError(f"--{option} {path!r} would overwrite the input. Choose another name.")
        for earlier, other in written[:position]:
            if _same_file(path, other):
                both = f"--{earlier} and --{option} both name {path!r}"
                raise DataError(f"{both}. Give each its own.")


def _obstacle(path: str) -> str | None:
    if not path or "\0" in path or path.endswith(("/", os.sep)):
        return "it is not the name of a file"
    try:
        mode = os.stat(path).st_mode
    except (FileNotFoundError, NotADirectoryError):
        mode = None
    except OSError as error:
        return str(error.strerror).lower()
    if mode is not None and stat.S_ISDIR(mode):
        return "it is a folder. Add a file name"
    if mode is not None and not os.access(path, os.W_OK):
        return "it is read-only"
    if mode is not None and not stat.S_ISREG(mode):
        return None
    folder = os.path.dirname(os.path.realpath(path))
    if not os.path.isdir(folder):
        return f"there is no folder {folder!r}. Create it, or choose another"
    return None if os.access(folder, os.W_OK | os.X_OK) else f"the folder {folder!r} is read-only"


def _same_file(first: str, second: str) -> bool:
    first, second = os.path.expanduser(first), os.path.expanduser(second)
    with contextlib.suppress(OSError, ValueError):
        if not os.path.exists(first):
            return os.path.realpath(first) == os.path.realpath(second)
        return os.path.isfile(first) and os.path.samefile(first, second)
    return False
