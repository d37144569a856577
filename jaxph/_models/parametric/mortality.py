"""The figure of observed and fitted mortality."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxph._hazards.form import HazardForm
from jaxph._inference.abilities import Figure
from jaxph._inference.fitted import Fitted
from jaxph._models.parametric.stack import events_and_sizes


def figure(fits: Sequence[tuple[str, Fitted]], title: str = "", summary: bool = False) -> Figure:
    """Some fits to tables, by name. A lone fit has a curve for each pattern of its covariates."""
    from jaxph._report.plots.laws import misfit, mortality

    rates = [_rates(fit, name, apart=len(fits) == 1) for name, fit in fits]
    series = [part for each in rates for _, part in each.groupby("series", sort=False)]
    draw = misfit if summary else mortality
    return lambda ax: draw(series, "age, at the middle of each interval", title, ax)


def _rates(fitted: Fitted, name: str, apart: bool) -> pd.DataFrame:
    form, sample = fitted.able(HazardForm, "Plots"), fitted.rows_for("A plot of observed mortality")
    weight, _, spans, (_, period, _) = sample.rows
    events, size = events_and_sizes(spans)
    expected = form.expected_events(sample.batch, fitted.estimates)[0, 0]
    amounts = {"observed": weight * events, "fitted": weight * expected, "size": weight * size}
    cells = pd.DataFrame(amounts).assign(start=spans.start, end=spans.end, period=period)
    cells["series"] = name
    for text, members in form.curve_groups(fitted).items() if apart else ():
        cells.loc[members, "series"] = ": ".join(filter(None, [name, text]))

    def rates(keys: list[str]) -> pd.DataFrame:
        totals = cells.groupby(keys)[list(amounts)].sum()
        shares = totals[["observed", "fitted"]].div(totals["size"], axis=0)
        if spans.at_risk is not None:
            shares = -np.log1p(-shares.where(shares < 1))
        width = totals.index.get_level_values("end") - totals.index.get_level_values("start")
        return shares.div(np.asarray(width), axis=0)

    table = rates(keys := ["series", "start", "end"])
    if period is not None:
        spread = rates([*keys, "period"])["observed"].groupby(keys)
        table = table.assign(lowest=spread.min(), highest=spread.max())
    table = table.reset_index()
    return table.assign(age=(table["start"] + table["end"]) / 2)
