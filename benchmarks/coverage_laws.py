"""How often the 95% intervals of parametric laws hold the truth, on simulated data.

The data and the true values come from formulas in NumPy and SciPy, not from jaxph.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.integrate import quad

import jaxph as jp

TABLE = "Counts(age, age + 1, deaths, exposure) ~ 1"
Hits = Iterator[dict[str, bool]]


def holds(interval: pd.DataFrame, truth: float, prefix: str = "") -> bool:
    return interval[f"{prefix}lower"].iloc[0] <= truth <= interval[f"{prefix}upper"].iloc[0]


def parameters_held(fit: jp.Fit, truth: dict[str, float]) -> dict[str, bool]:
    summary = fit.summary()
    return {term: holds(summary.loc[[term]], value) for term, value in truth.items()}


def mean_life(cumulative: Callable, age: float) -> float:
    return quad(lambda t: np.exp(cumulative(age) - cumulative(t)), age, 400, limit=200)[0]


def tables(cumulative: Callable, count: int, random: np.random.Generator) -> pd.DataFrame:
    """Nine years of ages 40 to 99, with 5,000 people at 40."""
    sample, year, age = np.indices((count, 9, 60)).reshape(3, -1)
    age = age + 40
    exposure = 5000 * np.exp(cumulative(40) - cumulative(age + 0.5))
    deaths = random.poisson(exposure * (cumulative(age + 1) - cumulative(age)))
    columns = {"sample": sample, "year": year, "age": age, "deaths": deaths, "exposure": exposure}
    return pd.DataFrame(columns)


def weibull_records(count: int, random: np.random.Generator) -> Hits:
    """300 records with a covariate, late entry and censoring."""
    truth, size = {"alpha": -4.0, "beta": 1.5, "x": 0.5}, count * 300
    x, entry = random.normal(size=size), random.uniform(0, 5, size)
    death = (entry**1.5 + random.exponential(size=size) * np.exp(4 - 0.5 * x)) ** (1 / 1.5)
    last = entry + random.uniform(0, 30, size)
    data = {"entry": entry, "exit": np.minimum(death, last), "died": death < last, "x": x}
    model = jp.Parametric("Surv(entry, exit, died) ~ x")
    new, median = {"x": [1.0]}, (np.log(2) * np.exp(3.5)) ** (1 / 1.5)
    for fit in model.fit_by({**data, "sample": np.arange(size) // 300}, "sample").values():
        lower, upper = fit.profile("beta")
        yield {
            **parameters_held(fit, truth),
            "beta, by profile": lower <= 1.5 <= upper,
            "survival": holds(fit.predict(new, times=10, start=0), np.exp(-np.exp(-3.5) * 10**1.5)),
            "median": holds(fit.quantile(new, start=0), median),
        }


def gamma_gompertz(count: int, random: np.random.Generator, **criterion: str) -> Hits:
    truth = {"alpha": -10.5, "k": 0.1, "rho2": 0.15}

    def cumulative(t):
        return np.log1p(0.15 * np.exp(-10.5) * np.expm1(0.1 * t) / 0.1) / 0.15

    model = jp.Parametric(TABLE, family="gamma", transform="gompertz", **criterion)
    at_65 = mean_life(cumulative, 65)
    for i, fit in model.fit_by(tables(cumulative, count, random), "sample").items():
        yield {
            **parameters_held(fit, truth),
            "k, by bootstrap": holds(fit.bootstrap(200, seed=i).summary().loc[["k"]], 0.1),
            "life expectancy": holds(fit.life_expectancy(ages=65), at_65),
        }


def two_causes(count: int, random: np.random.Generator) -> Hits:
    """500 records from birth, with two Gompertz causes, censored at 90."""
    laws, size = {"a": (-10.0, 0.09), "b": (-8.0, 0.05)}, count * 500

    def cumulative(t, causes=tuple(laws)):
        return sum(np.exp(laws[c][0]) * np.expm1(laws[c][1] * t) / laws[c][1] for c in causes)

    times = [np.log1p(k * random.exponential(size=size) / np.exp(a)) / k for a, k in laws.values()]
    times = np.stack([*times, np.full(size, 90.0)])
    data = {"age": times.min(axis=0), "cause": times.argmin(axis=0)}
    data["sample"] = np.arange(size) // 500
    fits = {
        cause: jp.Parametric(f"Surv(age, cause == {i}) ~ 1", transform="gompertz").fit_by(
            data, "sample"
        )
        for i, cause in enumerate(laws)
    }
    incidence = quad(lambda t: np.exp(-10 + 0.09 * t - cumulative(t)), 0, 80)[0]
    spared = mean_life(lambda t: cumulative(t, ["a"]), 0)
    gain = spared - mean_life(cumulative, 0)
    for i in range(count):
        both = jp.combine_causes({cause: own[i] for cause, own in fits.items()})
        life = both.life_expectancy(without="b")
        yield {
            "crude incidence": holds(both.predict(times=80), incidence),
            "life expectancy without a cause": holds(life, spared),
            "its gain": holds(life, gain, "gain_"),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    count = parser.parse_args().samples
    cases = {
        "Weibull, 300 records": weibull_records,
        "Gamma-Gompertz table": gamma_gompertz,
        "Gamma-Gompertz, minimum Q": partial(gamma_gompertz, criterion="q", period="year"),
        "Two causes, 500 records": two_causes,
    }
    for seed, (name, case) in enumerate(cases.items()):
        shares = 100 * pd.DataFrame(case(count, np.random.default_rng(seed))).mean()
        print(f"{name}: " + ", ".join(f"{what} {share:.1f}" for what, share in shares.items()))


if __name__ == "__main__":
    main()
