"""Simulated coverage of the 95% intervals for life expectancy, as a Markdown table.

Deaths are Poisson in a stationary population whose hazard is Kannisto's, with a constant and an
infant term. The truth is the integral of its survival, and owes nothing to a life table's formulas.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxph as jp

STEP = 0.001
AGES = (0, 65)
TABLES = {
    "Single ages to 110+": (np.arange(111), None),
    'The same, `close="kannisto"`': (np.arange(111), "kannisto"),
    "0, 1-4, 5-9 ... 90+": (np.array([0, 1, *range(5, 95, 5)]), None),
}


def population() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A fine grid of ages, with the hazard and the survival at each."""
    t = np.arange(0, 130, STEP) + STEP / 2
    hazard = 0.035 * np.exp(-7 * t) + 3e-4 + expit(-2.8 + 0.11 * (t - 80))
    return t, hazard, np.exp(-STEP * (np.cumsum(hazard) - hazard / 2))


def coverage(starts: np.ndarray, close: str | None, people: int, draws: int) -> list[str]:
    t, hazard, alive = population()
    group, share = np.searchsorted(starts, t) - 1, people * alive / alive.sum()
    deaths = np.random.default_rng(1).poisson(
        np.bincount(group, share * hazard), (draws, len(starts))
    )
    data = {
        "draw": np.repeat(np.arange(draws), len(starts)),
        "start": np.tile(starts, draws),
        "end": np.tile(np.append(starts[1:], np.inf), draws),
        "deaths": deaths.ravel(),
        "exposure": np.tile(np.bincount(group, share), draws),
    }
    formula = "Counts(start, end, deaths, exposure) ~ draw"
    tables, cells = jp.life_table(formula, pd.DataFrame(data), close=close), []
    for age in AGES:
        truth = STEP * alive[t > age].sum() / np.exp(-STEP * hazard[t < age].sum())
        rows = tables[tables["start"] == age]
        held = (rows["ex_lower"] <= truth) & (truth <= rows["ex_upper"])
        cells += [f"{100 * held.sum() / draws:.1f}", f"{rows['ex'].mean() - truth:+.2f}"]
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10_000)
    draws = parser.parse_args().draws
    warnings.simplefilter("ignore", jp.DataWarning)  # Sparse old ages are the point.
    print("| Ages | Person-years | Coverage at 0 | Bias, years | Coverage at 65 | Bias, years |")
    print("|---|" + "---:|" * 5)
    for name, (starts, close) in TABLES.items():
        for people in (1_000, 5_000, 50_000, 5_000_000):
            print(
                f"| {name} | {people:,} |", " | ".join(coverage(starts, close, people, draws)), "|"
            )
            name = ""


if __name__ == "__main__":
    main()
