"""Simulated coverage of the 95% limits of Kaplan-Meier's median and restricted mean.

Lifetimes are Weibull with shape 1.5 and scale 10, and censoring is uniform on (0, 30) after entry.
An unknown limit of the median is taken as open. The table is in Markdown.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import integrate, stats

import jaxph as jp

LAW, END = stats.weibull_min(1.5, scale=10), 10.0
DESIGNS = {
    "25 records": (25, "plain"),
    "100 records": (100, "plain"),
    "500 records": (500, "plain"),
    "100 records, half of whom enter late": (100, "late"),
    "200 records, sampled by their lifetime, with `survey_weights`": (200, "survey"),
}


def records(size: int, design: str, draws: int, random: np.random.Generator) -> pd.DataFrame:
    n = size * draws
    entry, weight, left = np.zeros(n), np.ones(n), random.random(n)
    if design == "late":
        entry = random.uniform(0, 5, n) * (np.arange(n) % 2)
    if design == "survey":  # The shorter half of the lives is three times as likely to be drawn.
        short = random.random(n) < 0.75
        left, weight = (left + short) / 2, np.where(short, 1.0, 3.0)
    life, limit = LAW.isf(left * LAW.sf(entry)), entry + random.uniform(0, 30, n)
    columns = {"entry": entry, "exit": np.minimum(life, limit), "died": life <= limit}
    return pd.DataFrame({"draw": np.arange(n) // size, **columns, "weight": weight})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=4_000)
    draws = parser.parse_args().draws
    warnings.simplefilter("ignore", jp.DataWarning)
    random = np.random.default_rng(1)
    truths = {"quantile": LAW.median(), "restricted_mean": integrate.quad(LAW.sf, 0, END)[0]}
    print("| Each data set | Median | Restricted mean | Sets without one |\n|---|---:|---:|---:|")
    for name, (size, design) in DESIGNS.items():
        found = jp.empirical(
            "Surv(entry, exit, died) ~ draw",
            records(size, design, draws, random),
            quantile=0.5,
            restricted_mean=END,
            survey_weights="weight" if design == "survey" else None,
        )
        given = found[found["estimate"].notna() | (found["kind"] == "quantile")]
        truth = given["kind"].map(truths)
        held = ~((given["lower"] > truth) | (given["upper"] < truth))
        shares = " | ".join(f"{100 * share:.1f}" for share in held.groupby(given["kind"]).mean())
        print(f"| {name} | {shares} | {len(found) - len(given)} |")


if __name__ == "__main__":
    main()
