"""Directly standardised rates with gamma intervals for many simulated groups of 19 ages.

The peer is a pandas groupby-apply of the same formulas. It is given every advantage that keeps
it one: weights joined beforehand and untimed, NumPy arrays inside, and scipy.special.
"""

import argparse

import numpy as np
import pandas as pd
from harness import compare, timed
from scipy.special import gammaincinv

import jaxph as jp

COLUMNS = ["estimate", "std_error", "lower", "upper"]


def simulate(groups: int) -> pd.DataFrame:
    """Areas of 5,000 to 500,000 people with Gompertz mortality, and each age's US 2000 weight."""
    standard = jp.datasets.load("standard_populations").query("standard == 'us_2000'")
    start, end = standard["age_start"].to_numpy(), standard["age_end"].to_numpy()
    labels = [
        f"{a}+" if np.isnan(b) else f"{a}-{b - 1:.0f}" for a, b in zip(start, end, strict=True)
    ]
    weight = standard["weight"].to_numpy() / standard["weight"].sum()
    random = np.random.default_rng(1)
    people = 5000 * 100 ** random.random((groups, 1))
    exposure = people * weight * random.uniform(0.7, 1.3, (groups, len(weight)))
    deaths = random.poisson(exposure * (3e-4 + 5e-5 * np.exp(0.09 * start)))
    return pd.DataFrame(
        {
            "area": np.repeat(np.arange(groups), len(weight)),
            "age": labels * groups,
            "deaths": deaths.ravel(),
            "person_years": exposure.ravel(),
            "weight": np.tile(weight, groups),
        }
    )


def with_jaxph(data: pd.DataFrame) -> pd.DataFrame:
    return jp.standardize_direct(
        data, events="deaths", exposure="person_years", strata="age", standard="us_2000", by="area"
    )


def one_area(rows: pd.DataFrame) -> pd.Series:
    unit = rows["weight"].to_numpy() / rows["person_years"].to_numpy()
    deaths = rows["deaths"].to_numpy()
    rate, variance, largest = unit @ deaths, unit**2 @ deaths, unit.max()
    lower = variance / rate * gammaincinv(rate**2 / variance, 0.025) if rate else 0.0
    mean, spread = rate + largest, variance + largest**2
    upper = spread / mean * gammaincinv(mean**2 / spread, 0.975)
    return pd.Series([rate, np.sqrt(variance), lower, upper], index=COLUMNS)


def with_pandas(data: pd.DataFrame) -> pd.DataFrame:
    return data.groupby("area")[["deaths", "person_years", "weight"]].apply(one_area)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", type=int, default=100_000)
    groups = parser.parse_args().groups
    data = simulate(groups)
    with_jaxph(data.head(19))  # Imports are not timed.
    ours, result = timed(lambda: with_jaxph(data), repeats=5)
    theirs, expected = timed(lambda: with_pandas(data))
    np.testing.assert_allclose(result[COLUMNS], expected, rtol=1e-11)
    compare(f"{groups:,} groups of 19 ages", ours, "pandas groupby-apply", theirs)


if __name__ == "__main__":
    main()
