"""What the figure of observed and fitted mortality shows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxph._data.frames import group_codes
from jaxph._inference.fit import Fit
from jaxph._models.law_form.parts import label

# With more combinations of covariates than this, they are pooled.
_MOST_CURVES = 7


def arguments(fits: Mapping[str, Fit], *, name_laws: bool = False) -> dict[str, Any]:
    """The arguments of `plots.laws.mortality` for some fits to tables, by name."""
    frames = []
    for name, fit in fits.items():
        form: Any = fit._form
        family, transform = map(label, form.coordinates.recipe)
        names = [name, f"{family} {transform}" * name_laws]
        frames.append(_rates(fit, ": ".join(filter(None, names)), apart=len(fits) == 1))
    return {"rates": pd.concat(frames), "xlabel": "age, at the middle of each interval"}


def patterns(fit: Fit) -> dict[str, np.ndarray]:
    """The rows of each combination of covariates by its name or, if they are many, all rows."""
    form: Any = fit._form
    sample, columns = fit._rows("A plot of what was observed"), list(form.design.terms.columns)
    codes, keys = group_codes(sample.frame.iloc[sample.positions], columns)
    if len(keys) > _MOST_CURVES or (codes < 0).any():
        return {"": np.arange(len(sample))}
    names = (", ".join(f"{n} {keys[n][i]}" for n in columns) for i in range(len(keys)))
    return {name: np.flatnonzero(codes == i) for i, name in enumerate(names)}


def _rates(fit: Fit, name: str, apart: bool) -> pd.DataFrame:
    form: Any = fit._form
    sample = fit._rows("A plot of observed mortality")
    rows = sample.rows
    cells = pd.DataFrame({key: rows[key] for key in ("start", "end")}).assign(
        series=name,
        period=rows.get("period", 0),
        observed=rows["weight"] * rows["events"],
        fitted=rows["weight"] * form.expected(sample.batch(), fit._estimates)[0],
        size=rows["weight"] * rows["size"],
    )
    for text, members in patterns(fit).items() if apart else ():
        cells.loc[members, "series"] = ": ".join(filter(None, [name, text]))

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
