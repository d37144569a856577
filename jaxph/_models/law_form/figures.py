"""What the figure of observed and fitted mortality shows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxph._inference.fit import Fit
from jaxph._models.law_form.parts import label

# With more combinations of covariates than this, they are pooled.
_MOST_CURVES = 7


def mortality(fits: Mapping[str, Fit], *, name_laws: bool = False) -> dict[str, Any]:
    """The arguments of `plots.laws.mortality` for some fits to tables, by name."""
    frames = []
    for name, fit in fits.items():
        form: Any = fit._form
        family, transform = map(label, form.coordinates.recipe)
        names = [name, f"{family} {transform}" * name_laws]
        frames.append(_rates(fit, ": ".join(filter(None, names)), apart=len(fits) == 1))
    return {"rates": pd.concat(frames), "xlabel": form.outcome.arguments["start"].text}


def _rates(fit: Fit, name: str, apart: bool) -> pd.DataFrame:
    form: Any = fit._form
    sample = fit._rows("A plot of observed mortality")
    rows, columns = sample.rows, list(form.design.terms.columns)
    cells = pd.DataFrame({key: rows[key] for key in ("start", "end")}).assign(
        series=name,
        period=rows.get("period", 0),
        observed=rows["weight"] * rows["events"],
        fitted=rows["weight"] * form.expected(sample.batch(), fit._estimates)[0],
        size=rows["weight"] * rows["size"],
    )
    covariates = sample.frame[columns].iloc[sample.positions]
    if columns and apart and len(covariates.drop_duplicates()) <= _MOST_CURVES:
        texts = (", ".join(map(str, values)) for values in covariates.itertuples(index=False))
        cells["series"] = [": ".join(filter(None, [name, text])) for text in texts]

    def rates(keys: list[str]) -> pd.DataFrame:
        totals = cells.groupby(keys)[["observed", "fitted", "size"]].sum()
        shares = totals[["observed", "fitted"]].div(totals["size"], axis=0)
        if form.kind == "life_table":
            shares = -np.log1p(-shares.where(shares < 1))
        width = totals.index.get_level_values("end") - totals.index.get_level_values("start")
        return shares.div(np.asarray(width), axis=0)

    keys = ["series", "start", "end"]
    table = rates(keys)
    if "period" in rows:
        spread = rates([*keys, "period"])["observed"].groupby(keys)
        table = table.assign(lowest=spread.min(), highest=spread.max())
    table = table.reset_index()
    return table.assign(age=(table["start"] + table["end"]) / 2)
