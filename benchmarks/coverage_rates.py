"""Simulated coverage of the 95% intervals for a directly standardised rate, as a Markdown table.

Deaths are Poisson in the 19 age bands of the US 2000 standard, with Gompertz rates. One population
has the standard's age structure. In the younger one the few old people weigh heavily, and in the
older one the few children do.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import jaxph as jp

METHODS = ["gamma", "tiwari", "dobson", "factors", "normal"]
# The yearly fall with age in the population's size, relative to the standard's.
POPULATIONS = {"as the standard": 0.0, "younger": 0.03, "older": -0.03}


def coverage(fall: float, expected: float, draws: int, random: np.random.Generator) -> list[float]:
    standard = jp.datasets.load("standard_populations").query("standard == 'us_2000'")
    age, weight = standard["age_start"].to_numpy(), standard["weight"].to_numpy()
    rate = 3e-4 + 5e-5 * np.exp(0.09 * age)
    truth = np.average(rate, weights=weight)
    exposure = weight * np.exp(-fall * age)
    exposure *= expected / (exposure @ rate)
    data = pd.DataFrame(
        {
            "draw": np.repeat(np.arange(draws), len(age)),
            "age_start": np.tile(age, draws),
            "age_end": np.tile(standard["age_end"], draws),
            "deaths": random.poisson(exposure * rate, (draws, len(age))).ravel(),
            "exposure": np.tile(exposure, draws),
        }
    )
    shares = []
    for method in METHODS:
        result = jp.standardize_direct(
            data,
            events="deaths",
            exposure="exposure",
            strata="age_start",
            standard="us_2000",
            by="draw",
            method=method,
        )
        shares.append(((result["lower"] <= truth) & (truth <= result["upper"])).mean())
    return shares


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=50_000)
    draws = parser.parse_args().draws
    warnings.simplefilter("ignore", jp.DataWarning)  # Small strata are the point.
    random = np.random.default_rng(1)
    print("| Population | Expected deaths |", " | ".join(f"`{name}`" for name in METHODS), "|")
    print("|---|" + "---:|" * (len(METHODS) + 1))
    for name, fall in POPULATIONS.items():
        for expected in (2, 10, 100):
            shares = coverage(fall, expected, draws, random)
            print(f"| {name} | {expected} |", " | ".join(f"{100 * s:.1f}" for s in shares), "|")


if __name__ == "__main__":
    main()
