"""Simulated areas, each with a table like road_deaths."""

import numpy as np
import pandas as pd

import jaxph as jp

TERMS = "t + age_group * sex"
FORMULA = f"deaths ~ {TERMS}"


def simulate(
    groups: int, *, uneven: bool = False, own_times: bool = False, alpha: float = 0.0
) -> pd.DataFrame:
    """Areas with 5% to 100% of Australia's people, each with its own level and trend.

    An area has 11 years of 6 cells, or 4 to 60 years if `uneven`. With `own_times`, no two areas
    have the same design matrix. `alpha` overdisperses the deaths.
    """
    random = np.random.default_rng(1)
    cells = jp.datasets.load("road_deaths").query("year == 1990")
    years = (4 * 15 ** random.random(groups)).astype(int) if uneven else np.full(groups, 11)
    sizes = years * len(cells)
    area = np.repeat(np.arange(groups), sizes)
    t, cell = np.divmod(np.arange(len(area)) - (np.cumsum(sizes) - sizes)[area], len(cells))
    if own_times:
        t = t + random.random(len(t))
    share = (0.05 * 20 ** random.random(groups))[area]
    level, trend = random.normal(0, 0.2, groups), random.normal(-0.02, 0.01, groups)
    mean = cells["deaths"].to_numpy()[cell] * share * np.exp(level[area] + trend[area] * t)
    if alpha:
        mean *= random.gamma(1 / alpha, alpha, len(mean))
    return pd.DataFrame(
        {
            "area": area,
            "t": t,
            "age_group": cells["age_group"].array.take(cell),
            "sex": cells["sex"].array.take(cell),
            "deaths": random.poisson(mean),
            "person_years": cells["person_years"].to_numpy()[cell] * share,
        }
    )
