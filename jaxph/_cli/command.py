"""What every command shares: groups of options, early checks, the cache, notes and output."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, get_args

import typer

from jaxph._cli import terminal
from jaxph._cli.output import Output, check_destinations, output_options
from jaxph._cli.result import Result
from jaxph._cli.wording import in_flags
from jaxph._errors import ConvergenceError, DataError, DataWarning

Command = Callable[..., Result]

_READ = ("fit", "data", "hmd_exposures", "standard", "totals")
_WRITTEN = ("save", "output", "report", "plot")


def add_command(
    app: typer.Typer, *, tables: Sequence[str] = (), figures: Sequence[str] = ()
) -> Callable[[Command], Command]:
    """Make a command of a function that returns a result with some of `tables` and `figures`.

    A parameter whose type is a dataclass stands for its fields, so commands can share options.
    """

    def add(function: Command) -> Command:
        written = output_options(tables, figures)
        parameters = [*_flattened(function), *written]

        def callback(**given: Any) -> None:
            output = Output(**{parameter.name: given[parameter.name] for parameter in written})
            output.check(tables, figures)
            check_destinations(_paths(given, _WRITTEN), _paths(given, _READ))
            _carry_out(function, given, output)

        callback.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        callback.__annotations__ = {each.name: each.annotation for each in parameters}
        app.command(function.__name__.replace("_", "-"), help=inspect.getdoc(function))(callback)
        return function

    return add


def _flattened(function: Callable[..., Any]) -> Iterator[inspect.Parameter]:
    for parameter in inspect.signature(function).parameters.values():
        if _is_group(parameter):
            yield from _flattened(parameter.annotation)
        else:
            yield parameter.replace(kind=parameter.KEYWORD_ONLY)


def _is_group(parameter: inspect.Parameter) -> bool:
    return not get_args(parameter.annotation) and dataclasses.is_dataclass(parameter.annotation)


def _call(function: Callable[..., Any], given: dict[str, Any]) -> Any:
    return function(
        **{
            name: _call(parameter.annotation, given) if _is_group(parameter) else given[name]
            for name, parameter in inspect.signature(function).parameters.items()
        }
    )


def _paths(given: dict[str, Any], names: Sequence[str]) -> list[tuple[str, str]]:
    listed = {name: v if isinstance(v := given.get(name), list) else [v] for name in names}
    return [(name, path) for name in names for path in listed[name] if path is not None]


def _carry_out(function: Command, given: dict[str, Any], output: Output) -> None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        notes: list[str] = []
        try:
            result = _call(function, given)
            notes = [str(each.message) for each in caught if each.category is DataWarning]
            output.write(result.reworded(notes, lambda text: in_flags(text, given)))
        except BrokenPipeError as error:
            raise terminal.PipeClosed from error
        except (DataError, ConvergenceError) as error:
            raise type(error)(in_flags(str(error), given)) from error
        finally:
            # Before an error, the notes so far often explain it.
            _tell_the_rest(caught, notes, given)


def _tell_the_rest(
    caught: list[warnings.WarningMessage], told: list[str], given: dict[str, Any]
) -> None:
    lines = []
    for each in caught:
        text = str(each.message)
        if each.category is DataWarning:
            lines += [("Note", in_flags(text, given))] * (text not in told)
        elif "missing from font" in text:
            lines.append(("Warning", "The figure's font lacks some characters of the labels."))
        else:
            lines.append(("Warning", _cache_advice(text) or text))
    for line in dict.fromkeys(lines):
        terminal.tell(*line)


def use_cache() -> None:
    """Turn the cache on, or say why the command goes on without it."""
    from jaxph._solvers.cache import enable_compilation_cache

    try:
        enable_compilation_cache()
    except (DataError, RuntimeError) as error:  # The second means that there is no home folder.
        advice = "XDG_CACHE_HOME sets its place."
        terminal.tell("Note", f"Going on without the compilation cache. {error} {advice}")


def _cache_advice(warning: str) -> str | None:
    """One message in place of JAX's warning on each entry that it cannot read or write."""
    if "persistent compilation cache" not in warning:
        return None
    import jax

    folder = jax.config.values["jax_compilation_cache_dir"]
    return (
        f"The compilation cache {folder!r} is damaged, full or "
        "read-only. That costs only time, and the folder is safe to delete."
    )
