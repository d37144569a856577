"""The predictions that `jaxph fit` adds, for one fit or for all its groups at once."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from jaxph._cli import arguments
from jaxph._cli.arguments import Text, Texts, numbers, option
from jaxph._cli.predict import new_rows
from jaxph._cli.result import Result, draw_along, draw_curves
from jaxph._cli.source import Source

if TYPE_CHECKING:
    import pandas as pd

# The names of their tables and figures.
RESULTS = ("predictions", "annual_change", "life_expectancy")

_option = partial(option, panel="Predictions")


@dataclass(frozen=True)
class Predicting:
    """The options that ask for predictions."""

    predict: Annotated[Text, _option("KIND", "Also predict this, such as survival or rate.")] = None
    times: Annotated[Text, _option("TIMES", "When to predict, as in 12,60,120.")] = None
    predict_from: Annotated[Text, _option("TIME", "Given survival to this time.")] = None
    annual_change: Annotated[
        Text, _option("COLUMN", "Also give the percent change in the rate for a unit of this.")
    ] = None
    life_expectancy: Annotated[
        Text, _option("AGES", "Also give the mean remaining life at these ages.")
    ] = None
    new: Annotated[
        Texts, _option("COLUMN=VALUES", "The rows for these, as in age=60,70. Repeat for more.")
    ] = None

    def check(self) -> None:
        if self.predict is None:
            arguments.refuse_without("--predict", times=self.times, predict_from=self.predict_from)
        if not self._asked:
            needed = "--predict, --annual-change or --life-expectancy"
            arguments.refuse_without(needed, new=self.new or None)

    def rows(self, model: Any, source: Source) -> "pd.DataFrame | None":
        """The rows of --new, if any are needed. They are checked before the fit is made."""
        if not self.new and self._asked.keys() <= {"annual_change"}:
            return None
        text = [name for name in arguments.items(source.text) if name in self._typed_columns]
        return new_rows(model, None, self.new, Source(dates=source.dates, text=text), [])

    def added(self, result: Result, fit: Any, rows: Any, level: float, along: Text) -> Result:
        """`result` with what was asked of a `Fit` or of `Fits`. Its figures come first."""
        figures: dict[str, Any] = {}
        for name, (method, what, options) in self._asked.items():
            table = getattr(fit, method)(new=rows, level=level, keep=rows is not None, **options)
            table = table.reset_index(drop=table.index.name != "term")
            if name == "annual_change" and rows is not None:
                table = table.drop(columns="time")  # It repeats one of the rows' columns.
            given = f", given survival to {self.predict_from}" * ("start" in options)
            heading = f"{what}{given}, with {level * 100:g}% intervals"
            result = result.joined(own := Result.of_table(name, table, "", [], heading))
            figures[name] = heading, _figure(own.document.tables[heading], what, along)
        return replace(result, figures=figures | result.figures)

    @property
    def _typed_columns(self) -> list[str]:
        return list(arguments.pairs("--new", self.new, "age=60,70"))

    @property
    def _asked(self) -> dict[str, tuple[str, str, dict[str, Any]]]:
        """By the name of its result: a method, what it gives, and its arguments."""
        asked: dict[str, tuple[str, str, dict[str, Any]]] = {}
        if (kind := self.predict) is not None:
            start = self.predict_from and arguments.number("--predict-from", self.predict_from)
            options = arguments.given(kind=kind, times=numbers("--times", self.times), start=start)
            asked["predictions"] = "predict", kind.replace("_", " ").capitalize(), options
        if (time := self.annual_change) is not None:
            asked["annual_change"] = "annual_change", "Annual change in percent", {"time": time}
        if (ages := numbers("--life-expectancy", self.life_expectancy)) is not None:
            asked["life_expectancy"] = "life_expectancy", "Life expectancy", {"ages": ages}
        return asked


def _figure(table: "pd.DataFrame", what: str, along: Text) -> Any:
    """Curves if there are several times; otherwise the groups along a time, or side by side."""
    named = [name for name in table.columns[: table.columns.get_loc("estimate")] if name != "row"]
    keys = [name for name in named if table[name].nunique() > 1 or name == along] or named[:1]
    table = table.drop_duplicates(keys) if keys else table
    if "time" in keys and along is None:
        return partial(draw_curves, table, [key for key in keys if key != "time"], what)
    return partial(draw_along, table, keys, what, along)
