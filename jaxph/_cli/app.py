"""The tree of commands, and the exit status of a run."""

import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from jaxph._cli import (
    cohort_commands,
    cox_commands,
    life_tables,
    model_commands,
    multistate,
    predict,
    rate_commands,
    source,
    terminal,
)
from jaxph._cli.command import add_command
from jaxph._errors import ConvergenceError, DataError
from jaxph._version import __version__

_BAD_INPUT, _BAD_USAGE, _PIPE_CLOSED = 1, 2, 141
_HELP = """Hazard and rate models, fitted by maximum likelihood.

Examples:
  jaxph datasets
  jaxph fit piecewise example:mgus "Surv(followup, death) ~ age + sex" \\
    --breaks 0,12,24,60,120,240,432

Each command's --help has its own examples.
"""

app = typer.Typer(
    name="jaxph",
    help=_HELP,
    add_completion=False,
    rich_markup_mode="rich",
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxph {__version__}")
        raise typer.Exit


_VERSION = typer.Option("--version", metavar="", callback=_print_version, help="Show the version.")


@app.callback()
def _options(version: Annotated[bool, _VERSION] = False) -> None:
    """Options that come before any command."""


add_command(model_commands.app, tables=cox_commands.TABLES, figures=cox_commands.FIGURES)(
    cox_commands.cox
)
add_command(model_commands.app, **multistate.RESULTS)(multistate.multistate)
app.add_typer(model_commands.app, name="fit")
app.add_typer(rate_commands.app, name="standardize")
add_command(app, tables=["laws"], figures=["mortality", "heatmap"])(model_commands.laws)
add_command(app, tables=life_tables.TABLES, figures=["life_expectancy"])(life_tables.life_table)
add_command(app, figures=["rates"])(rate_commands.trend)
add_command(app, figures=["predictions"])(predict.predict)
add_command(app, figures=["curves"])(cox_commands.adjust)
add_command(app, figures=["curves"])(cox_commands.contrast)
add_command(app)(cox_commands.logrank)
add_command(app)(cohort_commands.split)
add_command(app)(cohort_commands.tabulate)
add_command(app, tables=["summary", "curves"], figures=["curves"])(cohort_commands.empirical)
add_command(app)(source.datasets)


def run(arguments: Sequence[str]) -> int:
    """Carry out one command line, and return its exit status."""
    if list(arguments) in ([], ["fit"], ["standardize"]):
        arguments = [*arguments, "--help"]
    try:
        command = typer.main.get_command(app)
        return command.main(list(arguments), "jaxph", standalone_mode=False) or 0
    except terminal.PipeClosed:
        return _PIPE_CLOSED
    except (DataError, ConvergenceError) as error:
        terminal.tell("Error", str(error))
    except MemoryError:
        terminal.tell("Error", "There is not enough memory. Use fewer rows, terms or replicates.")
    except Exception as error:
        # typer's usage errors have no public class that all its versions share.
        if hasattr(error, "format_message"):
            path = getattr(getattr(error, "ctx", None), "command_path", "jaxph")
            problem = error.format_message().rstrip(".")
            terminal.tell("Error", f"{problem}{'.' * (problem[-1] != '?')} See '{path} --help'.")
            return _BAD_USAGE
        if sys.flags.dev_mode:
            raise
        advice = "To see where, run the command again with PYTHONDEVMODE=1."
        terminal.tell("Error", f"jaxph itself failed ({type(error).__name__}: {error}). {advice}")
    return _BAD_INPUT
