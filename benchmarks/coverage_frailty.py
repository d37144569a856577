"""Bias, and how often 95% intervals hold the truth, in data simulated with a shared frailty."""

import argparse

import numpy as np
import pandas as pd

import jaxph as jp

EFFECT, VARIANCE, GROUP_SIZE = 0.5, 0.5, 5
SURVIVAL, BREAKS = "Surv(time, event) ~ x", [0, 0.5, 1, 2]


def simulate(data_sets: int, n_groups: int, family: str, variance: float) -> pd.DataFrame:
    """Records with a constant hazard, of which about 60% end in the event, and counts."""
    random, n = np.random.default_rng(1), data_sets * n_groups * GROUP_SIZE
    size, group, x = n // GROUP_SIZE, np.arange(n) // GROUP_SIZE, random.normal(size=n)
    frailty = np.ones(size)
    if variance:
        gamma, normal = random.gamma(1 / variance, variance, size), random.normal(size=size)
        frailty = gamma if family == "gamma" else np.exp(variance**0.5 * normal)
    rate = frailty[group] * np.exp(EFFECT * x)
    time, end = random.exponential(size=n) / rate, random.uniform(0.5, 2, n)
    outcomes = {"time": np.minimum(time, end), "event": time < end, "count": random.poisson(rate)}
    return pd.DataFrame({"data_set": group // n_groups, "group": group, "x": x, **outcomes})


def model(host: str, family: str | None) -> jp.Poisson | jp.Parametric | jp.PiecewiseExponential:
    frailty = family and jp.Frailty("group", family=family)
    if host == "Poisson":
        return jp.Poisson("count ~ x", frailty=frailty)
    if host == "Weibull":
        return jp.Parametric(SURVIVAL, frailty=frailty)
    return jp.PiecewiseExponential(SURVIVAL, breaks=BREAKS, frailty=frailty)


def row(host: str, family: str, n_groups: int, data_sets: int) -> str:
    fits = model(host, family).fit_by(simulate(data_sets, n_groups, family, VARIANCE), "data_set")
    summary, cells = fits.summary(), []
    for term, truth in {"x": EFFECT, "frailty:group": VARIANCE}.items():
        own = summary[summary["term"] == term]
        # A fit with no interval, as at a variance of 0, counts as a miss.
        held = ((own["lower"] <= truth) & (truth <= own["upper"])).mean()
        cells += [f"{own['estimate'].mean() - truth:+.3f}", f"{100 * held:.1f}"]
    at_zero, failed = (own["estimate"] == 0).sum(), (fits.statistics["status"] == "failed").sum()
    return f"| {host} | {family} | {n_groups} | {' | '.join(cells)} | {at_zero} | {failed} |"


def size_of_test(n_groups: int, data_sets: int) -> str:
    data = simulate(data_sets, n_groups, "gamma", 0.0)
    fits = [model("Piecewise", family).fit_by(data, "data_set") for family in (None, "gamma")]
    gain = fits[1].statistics["loglik"] - fits[0].statistics["loglik"]
    # Half a chi-square on 1 df passes this in 5% of samples.
    return f"{100 * (2 * gain > 2.7055).mean():.1f}% with {n_groups} groups"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=1000)
    data_sets = parser.parse_args().data_sets
    columns = "Effect: bias | Coverage | Variance: bias | Coverage | At 0 | Failed"
    print(f"| Model | Frailty | Groups | {columns} |\n|---|---|{'---:|' * 7}")
    cases = [("Piecewise", "gamma"), ("Piecewise", "lognormal"), ("Weibull", "gamma")]
    for host, family in [*cases, ("Poisson", "gamma")]:
        for n_groups in (15, 200):
            print(row(host, family, n_groups, data_sets), flush=True)
    sizes = " and ".join(size_of_test(n_groups, data_sets) for n_groups in (15, 200))
    print(f"\nWithout any frailty, the test at 5% rejects in {sizes}.")


if __name__ == "__main__":
    main()
