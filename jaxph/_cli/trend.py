"""`jaxph trend`."""

from typing import TYPE_CHECKING, Annotated, Any

import jaxph
from jaxph._cli.arguments import By, Data, Events, Exposure, Trials, items, option
from jaxph._cli.result import Result
from jaxph._cli.source import Source
from jaxph._errors import DataError, listing

if TYPE_CHECKING:
    import pandas as pd


def trend(
    data: Data,
    *,
    events: Events,
    score: Annotated[str, option("COLUMN", "What the trend runs along, such as the year.")],
    exposure: Exposure = None,
    trials: Trials = None,
    method: Annotated[str | None, option("NAME", "One test, such as cuzick, and not all.")] = None,
    order: Annotated[
        list[str] | None, option("LABELS", "The labels of a score that is text, lowest first.")
    ] = None,
    by: By = None,
    source: Source,
) -> Result:
    """Test for a trend in rates or proportions.

    Give --exposure for rates or --trials for proportions. With neither, a row is one person and
    the events are 0 or 1. Only rates have a figure.

    Examples:
      jaxph trend example:road_deaths --events deaths \\
        --exposure person_years --score year --by sex
      jaxph trend example:mgus --events death --score sex --order female,male
    """
    groups = items(by)
    frame = source.read(data, [events, score, exposure, trials, *groups])
    if order is not None:
        frame = _ordered(frame, score, items(order))
    elif score in frame and frame[score].dtype.kind == "O" and not hasattr(frame[score], "cat"):
        raise DataError(f"{score!r} holds text. Give its labels from lowest up with --order.")
    counts: dict[str, Any] = {"events": events, "exposure": exposure}
    tests = jaxph.trend_test(frame, **counts, score=score, trials=trials, method=method, by=groups)
    size = exposure or trials
    title = f"Trend in {events}{f' over {size}' if size else ''} with {score}"
    result = Result.of_table("tests", tests, title, [], "Chi-square tests")
    if exposure is None:
        return result

    def draw(ax: Any) -> None:
        from jaxph._report.plots.trends import plot_trend

        rates = jaxph.rates(frame, **counts, by=[*groups, score])
        plot_trend(rates, score, by=groups, ax=ax).set_ylabel("Rate")

    return result.with_figure("rates", "Rates, with 95% intervals", draw)


def _ordered(frame: "pd.DataFrame", score: str, order: list[str]) -> "pd.DataFrame":
    import pandas as pd

    from jaxph._cli.columns import label_in

    labels = [label_in(frame, score, text) for text in order]
    if len(set(labels)) < len(labels):
        raise DataError("--order names a label twice.")
    if absent := [
        label for label in frame[score].dropna().unique().tolist() if label not in labels
    ]:
        raise DataError(f"--order lacks {listing(map(repr, absent))}, which {score!r} has.")
    frame = frame.copy(deep=False)
    frame[score] = pd.Categorical(frame[score], labels, ordered=True)
    return frame
