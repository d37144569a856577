"""How often 95% intervals hold the truth, in data simulated from each regression model."""

import argparse

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxph as jp

TRUTH = {"Intercept": 0.5, "x": 0.4, "treated": -0.3}
TERMS = "x + treated"


def simulate(data_sets: int, rows: int) -> pd.DataFrame:
    """An outcome for each model, all from the linear predictor in `TRUTH`."""
    random, n = np.random.default_rng(1), data_sets * rows
    x, treated, time = random.normal(size=n), np.arange(n) % 2, random.uniform(1, 4, n)
    linear = TRUTH["Intercept"] + TRUTH["x"] * x + TRUTH["treated"] * treated
    mean = time * np.exp(linear)
    lifetime = (random.exponential(size=n) * np.exp(-linear)) ** (1 / 1.5)
    shared = random.gamma(2, 0.5, n // 5 + 1)[np.arange(n) // 5]
    columns = {
        "count": random.poisson(mean),
        "spread": random.poisson(mean * random.gamma(2, 0.5, n)),
        "clustered": random.poisson(mean * shared),
        "zeros": random.poisson(mean) * (random.random(n) > 0.3),
        "flag": random.logistic(size=n) < linear,
        "value": random.normal(linear),
        "measured": random.normal(linear, time),
        "followup": np.minimum(lifetime, time / 2),
        "death": lifetime < time / 2,
    }
    places = {"data_set": np.arange(n) // rows, "family": np.arange(n) // 5}
    return pd.DataFrame({"x": x, "treated": treated, "time": time, **places, **columns})


def weibull(p, columns):
    linear = p["Intercept"] + p["x"] * columns["x"] + p["treated"] * columns["treated"]
    log_cumulative = linear + jnp.exp(p["log_shape"]) * jnp.log(columns["followup"])
    log_hazard = log_cumulative + p["log_shape"] - jnp.log(columns["followup"])
    return columns["death"] * log_hazard - jnp.exp(log_cumulative)


def counts(model_type, outcome):
    return model_type(f"{outcome} ~ {TERMS}", exposure="time")


# Each case has its model, the arguments of its fit, and the truth of its own parameter.
CASES = {
    "Poisson": (counts(jp.Poisson, "count"), {}, {}),
    "Poisson, overdispersed counts": (counts(jp.Poisson, "spread"), {}, {}),
    "Poisson, overdispersed counts, robust": (counts(jp.Poisson, "spread"), {"robust": True}, {}),
    "Poisson, clusters of 5": (counts(jp.Poisson, "clustered"), {"cluster": "family"}, {}),
    "NegativeBinomial": (counts(jp.NegativeBinomial, "spread"), {}, {"alpha": 0.5}),
    "ZeroInflatedPoisson": (
        counts(jp.ZeroInflatedPoisson, "zeros"),
        {},
        {"inflation:Intercept": np.log(0.3 / 0.7)},
    ),
    "Logistic": (jp.Logistic(f"flag ~ {TERMS}"), {}, {}),
    "LeastSquares": (jp.LeastSquares(f"value ~ {TERMS}"), {}, {}),
    "LeastSquares, known sd": (jp.LeastSquares(f"measured ~ {TERMS}", sd="time"), {}, {}),
    "Custom, a censored Weibull": (
        jp.Custom(weibull, dict.fromkeys([*TRUTH, "log_shape"], 0.0)),
        {},
        {"log_shape": np.log(1.5)},
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=4000)
    data_sets = parser.parse_args().data_sets
    print("| Model | Rows | Intercept | x | treated | Own parameter | Not converged |")
    print("|---|---:|---:|---:|---:|---:|---:|")
    samples = {rows: simulate(data_sets, rows) for rows in (50, 500)}
    for name, (model, options, own) in CASES.items():
        for rows, data in samples.items():
            fits = model.fit_by(data, "data_set", **options)
            summary = fits.summary()
            truth = summary["term"].map(TRUTH | own)
            # A fit with no interval counts as a miss.
            held = truth.between(summary["lower"], summary["upper"]).groupby(summary["term"]).mean()
            cells = [f"{100 * held[term]:.1f}" for term in TRUTH | own] + [""] * (not own)
            others = (fits.statistics["status"] != "converged").sum()
            print(f"| {name} | {rows} | {' | '.join(cells)} | {others} |")


if __name__ == "__main__":
    main()
